//! Paced streams under a CPU quota, and beside busy processes.

use ringperf_testbed::Cgroup;

use crate::support::*;

#[test]
#[ignore = "needs root, for a cgroup, and iperf3"]
fn a_quarter_of_a_core_sends_the_asked_rate_as_with_iperf3() {
    let (group, server) = (Cgroup::with_quota(25), Server::start(RINGPERF, "--any"));
    let rate = |program: &str| {
        let client =
            group.start(program, &format!("-c 127.0.0.1 -p {} -J -u -b 20M -l 1448 -t 1", server.port));
        number(&json(client.finish().succeeded()), "end.sum_sent.bits_per_second")
    };
    undisturbed(|| {
        let control = rate("iperf3").min(20e6);
        for program in BOTH {
            let rate = rate(program);
            assert_timing!(rate > control * 0.95, "{program} sent {rate} bit/s, and iperf3 {control}");
        }
    });
}

#[test]
#[ignore = "keeps every core busy"]
fn a_busy_host_sends_the_asked_rate() {
    let server = Server::start(RINGPERF, "--any");
    let cores = std::thread::available_parallelism().unwrap().get();
    let _busy: Vec<Process> = (0..4 * cores).map(|_| Host::LOCAL.start("sha256sum", "/dev/zero")).collect();
    undisturbed(|| {
        let result = json(server.client(RINGPERF3, "-J -u -b 20M -l 1448 -t 3").succeeded());
        let rate = number(&result, "end.sum_sent.bits_per_second");
        assert_timing!(rate > 19.4e6, "it sent {rate} bit/s");
    });
}
