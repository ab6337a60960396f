//! Options that only some versions of iperf have.

use super::links;
use crate::support::*;

#[test]
fn an_option_of_another_version_is_refused_before_any_traffic() {
    let links = links();
    let (listener, port) = tcp_listener();
    listener.set_nonblocking(true).unwrap();
    for option in ["--bounceback-quickack", "--bounceback-quickack=1", "--bounceback-qu"] {
        run(&links.path("iperf"), &format!("-c 127.0.0.1 -p {port} -t 1 --bounceback {option}"))
            .exited(1)
            .complained("--bounceback-quickack, of iperf builds before 2.1.7, is not supported");
    }
    assert!(listener.accept().is_err());
}

#[test]
fn a_receiver_that_never_reports_is_a_warning_only_to_a_plain_iperf() {
    let (links, board) = (links(), udp_socket());
    let iperf = links.path("iperf");
    let start = |program: &str, port: u16, flags: &str| {
        Host::LOCAL.start(program, &format!("-c 127.0.0.1 -p {port} -u -t 0.1 {flags}"))
    };
    let port = board.local_addr().unwrap().port();
    let plain = start(&iperf, port, "");
    let strict =
        [start(RINGPERF, port, ""), start(&iperf, port, "--assert rate>=1"), start(&iperf, free_port(), "")];
    plain.finish().succeeded().complained("[  3] WARNING: did not receive ack of last datagram");
    for client in strict {
        client.finish().exited(1);
    }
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
