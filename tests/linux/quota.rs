//! Paced streams under a CPU quota.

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
