//! A CPU quota, in each cgroup version. Emulation is too slow to judge a rate by; `linux/quota.rs` does that.

use ringperf_testbed::Cgroup;

use super::*;

/// A receiver that polls an almost silent socket spins exactly where a paced sender or a fast TCP receiver would.
fn the_quota_is_not_spent_on_spinning() {
    let sleeps = |start: &dyn Fn(&str) -> Process| {
        let server = Server::launch(|own| start(&format!("{own} -u --busy-poll -i 0.5")));
        let _client = server.start_client(RINGPERF, "-u -b 20K -l 100 -t 80");
        let count_after = |intervals: usize| {
            server.process.await_output("an interval", |output| rate_lines(output).len() >= intervals);
            pinned_threads(&server.process)[0].1
        };
        let before = count_after(1);
        count_after(rate_lines(&server.process.output()).len() + 2) - before
    };
    let group = Cgroup::with_quota(90);
    group.start(RINGPERF, "doctor 127.0.0.1").finish().succeeded().printed("0.90 core(s)");
    let free = sleeps(&|flags| Host::LOCAL.start(RINGPERF, flags));
    let limited = sleeps(&|flags| group.start(RINGPERF, flags));
    assert!(free < 5 && limited >= 5, "it slept {free} times without a quota, and {limited} times with one");
}

#[test]
#[ignore = "boots an emulated machine"]
fn cgroup_v2_stops_the_spinning() {
    Guest::SMALL.run(the_quota_is_not_spent_on_spinning);
}

#[test]
#[ignore = "boots an emulated machine"]
fn cgroup_v1_stops_the_spinning() {
    // A controller serves one version at a time, and no test in this machine gives it to v2.
    TWO_NODES.run(|| {
        Host::LOCAL.shell(
            "mount -t tmpfs none /sys/fs/cgroup; mkdir /sys/fs/cgroup/cpu
             mount -t cgroup -o cpu,cpuacct none /sys/fs/cgroup/cpu",
        );
        the_quota_is_not_spent_on_spinning();
    });
}
