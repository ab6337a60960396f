//! Options that only some versions of iperf have.

use super::links;
use crate::support::*;

#[test]
fn an_option_of_another_version_is_refused_before_any_traffic() {
    let links = links();
    let (listener, port) = tcp_listener();
    listener.set_nonblocking(true).unwrap();
    for option in ["--bounceback-congest", "--bounceback-congest=up,2", "--bounceback-con"] {
        run(&links.path("iperf"), &format!("-c 127.0.0.1 -p {port} -t 1 --bounceback {option}"))
            .exited(1)
            .complained("--bounceback-congest, of iperf 2.1.7 and 2.1.8, is not supported");
    }
    assert!(listener.accept().is_err());
}

#[test]
fn each_refused_option_of_another_version_is_in_the_manual() {
    let source = include_str!("../../cli/src/flags/other_versions.rs");
    let page = include_str!("../../docs/compatibility.md");
    let names: Vec<&str> =
        source.lines().filter_map(|line| line.strip_prefix("    (\"")?.split('"').next()).collect();
    assert!(names.len() > 10);
    for name in names {
        assert!(page.contains(&format!("`--{name}`")), "{name}");
    }
}
