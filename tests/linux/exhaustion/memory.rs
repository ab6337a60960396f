//! What a server takes for its clients, and tests that do not fit.

use super::*;

fn start_within(mebibytes: libc::rlim_t, arguments: &str) -> Process {
    start_after(arguments, move || limit(libc::RLIMIT_AS, mebibytes << 20))
}

#[test]
fn a_servers_memory_does_not_grow_with_its_clients_sizes() {
    let mix: Vec<String> = (0..16).map(|index| format!("{}:1", 20_000 + index)).collect();
    for (program, flags) in [
        (RINGPERF, "-R --trip-times -l 1M -n 1M".to_owned()),
        (RINGPERF, "--bounceback=1 -l 1M -n 1M".to_owned()),
        (RINGPERF3, "--verify -l 16M -n 30M".to_owned()),
        (RINGPERF3, "--verify -R -n 3M".to_owned()),
        (RINGPERF3, format!("-u -R -b 100K -k 300 --frame-sizes {}", mix.join(","))),
    ] {
        let server = Server::start(RINGPERF, "--any");
        server.client(program, &format!("-P 300 {flags}")).succeeded();
        // With a block for each, these streams would take from 75 MiB to gigabytes more.
        let peak = server.process.status("VmHWM").unwrap() >> 10;
        assert!(peak < 110, "{peak} MiB for {flags}");
    }
}

#[test]
fn a_client_that_cannot_fit_says_so_before_it_connects() {
    let (_listener, port) = tcp_listener();
    let client = start_within(1000, &format!("-c 127.0.0.1 -p {port} -P 5000")).finish();
    client.exited(1).complained("ulimit -v").complained("of the 5000 streams; use fewer");
    start_within(300, "--loopback -P 20 -n 1M").finish().succeeded();
}

#[test]
fn a_server_refuses_the_test_that_does_not_fit_and_goes_on() {
    let server = Server::launch(|own| start_within(250, &format!("{own} --any")));
    for (program, flags) in [(RINGPERF, ""), (RINGPERF3, "-R --verify"), (RINGPERF3, "-u")] {
        server.client(program, &format!("-P 400 -t 20 -b 10K {flags}")).exited(1).complained("ulimit -v");
        eventually("the server goes on", || server.client(program, "-P 10 -n 1M").code == Some(0));
    }
}
