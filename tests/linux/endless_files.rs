//! Input without an end is refused, in little memory.

use super::*;

/// `script` has the command as `$0`, and 1 GB of address space.
fn limited(script: &str, arguments: &[&str]) -> Output {
    let mut shell = std::process::Command::new("sh");
    shell.args(["-c", &format!("ulimit -v 1000000; {script}"), RINGPERF]).args(arguments);
    Process::start(shell).finish()
}

#[test]
fn an_endless_member_of_a_result_is_refused() {
    let scratch = Scratch::new();
    let long_text = "x".repeat(999);
    for (start, repeated, limit) in [
        (r#"{"end":{"streams":["#, r#"{"sender":{"bytes":1}},"#, "250000 values"),
        (r#"{"start":{"a":["#, "0,", "250000 values"),
        (r#"{"intervals":[{"streams":["#, "{},", "250000 values"),
        (r#"{"pairs":[{"interval_bits_per_second":["#, "0,", "250000 values"),
        (r#"{"ringperf_result":1,"runs":["#, r#"{"error":1},"#, "100000 runs"),
        (r#"{"title":""#, &long_text, "64 MiB"),
    ] {
        let script = r#"{ printf %s "$1"; yes "$2" | tr -d '\n'; } | "$0" plot /dev/stdin -o "$3""#;
        limited(script, &[start, repeated, &scratch.path("page.html")]).exited(1).complained(limit);
    }
}

#[test]
fn an_endless_list_of_hosts_is_refused() {
    limited(r#""$0" mesh /dev/zero --via 'false {host}'"#, &[]).exited(2).complained("larger than 1 MiB");
}

#[test]
#[cfg(feature = "auth")]
fn an_endless_key_or_list_of_users_is_refused() {
    let scratch = Scratch::new();
    let (file, port) = (scratch.write("file", "text"), free_port());
    let server = format!("-s -B 127.0.0.1 -p {port}");
    for flags in [
        format!("{server} --rsa-private-key-path /dev/zero --authorized-users-path {file}"),
        format!("{server} --rsa-private-key-path {file} --authorized-users-path /dev/zero"),
        format!("-c 127.0.0.1 -p {port} --username a --rsa-public-key-path /dev/zero"),
    ] {
        let script = format!(r#"IPERF3_PASSWORD=a "$1" {flags}"#);
        limited(&script, &[RINGPERF3]).exited(1).complained("larger than 16 MiB");
    }
}
