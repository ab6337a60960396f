//! Limits that the test sets up, and what ringperf makes of them.

use ringperf_testbed::Pair;

use super::*;

/// How far the counter of that name moved at one end.
pub fn moved(result: &Value, end: &str, name: &str) -> u64 {
    let counters = at(result, &format!("ringperf.hosts.{end}.counters")).as_array().unwrap();
    counters.iter().find(|counter| counter["name"] == name).map_or(0, |counter| count(counter, "count"))
}

/// Frames cross one by one into a ring of 256, which a thread of the receiver's empties, as with a card.
fn pair_with_rings() -> Pair {
    let pair = Pair::new();
    pair.on_both(
        "ethtool -K link0 tx-udp-segmentation off tso off gro on
         unshare -m sh -c 'mount -t sysfs none /sys && echo 1 > /sys/class/net/link0/threaded'",
    );
    pair
}

#[test]
#[ignore = "needs network namespaces and tc"]
fn a_shaper_on_the_sender_is_named_with_the_command_that_removes_it() {
    let pair = Pair::new();
    pair.on_both("tc qdisc add dev link0 root tbf rate 20mbit burst 128k latency 20ms");
    let server = Server::on(&pair.server, RINGPERF, "--any");
    for (program, flags) in [(RINGPERF, "-b 0"), (RINGPERF, "-b 0 -R -P 3"), (RINGPERF3, "-b 60M -R -O 0.2")]
    {
        let result = json(across(&pair, &server, program, &format!("-J -u -t 0.5 {flags}")).succeeded());
        assert_eq!(at(&result, "ringperf.limit"), "sender_queue", "{flags}: {result}");
        assert_eq!(at(&result, "ringperf.hosts.sender.qdisc"), "tbf");
        assert!(moved(&result, "sender", "qdisc overlimits") > 0, "{result}");
    }
    for (program, detailed) in [(RINGPERF, "-e"), (RINGPERF3, "-V")] {
        across(&pair, &server, program, &format!("{detailed} -u -b 0 -t 0.3"))
            .succeeded()
            .printed("sending host: qdisc overlimits +")
            .printed("`tc qdisc del dev link0 root`");
    }
}

#[test]
#[ignore = "needs network namespaces and tc"]
fn the_qdisc_below_a_bridge_is_found() {
    let pair = Pair::new();
    pair.client.shell(&format!(
        "ip link add bridge0 address 02:00:00:00:00:01 up type bridge; ip link set link0 master bridge0
         ip address flush link0; ip address add {}/24 dev bridge0
         tc qdisc add dev link0 root tbf rate 20mbit burst 128k latency 20ms",
        Pair::CLIENT
    ));
    let server = Server::on(&pair.server, RINGPERF3, "");
    let result = json(across(&pair, &server, RINGPERF3, "-J -u -b 60M -t 0.5").succeeded());
    assert_eq!(at(&result, "ringperf.hosts.sender.interface"), "link0");
    assert_eq!(at(&result, "ringperf.limit"), "sender_queue", "{result}");
}

#[test]
#[ignore = "needs network namespaces"]
fn the_kernels_pacing_is_the_asked_rate() {
    let pair = Pair::new();
    let server = Server::on(&pair.server, RINGPERF, "--any");
    for (program, flags) in [(RINGPERF, ""), (RINGPERF3, "-R -P 2")] {
        let result =
            json(across(&pair, &server, program, &format!("-J --fq-rate 5M -t 1 {flags}")).succeeded());
        assert_eq!(at(&result, "ringperf.limit"), "asked_rate", "{result}");
    }
}

#[test]
#[ignore = "needs network namespaces and ethtool"]
#[cfg(not(feature = "portable"))]
fn a_full_ring_is_blamed_on_a_host_by_a_test_and_by_the_search() {
    let pair = pair_with_rings();
    let server = Server::on(&pair.server, RINGPERF, "--any");
    for program in BOTH {
        let result = json(across(&pair, &server, program, "-J -u -b 0 -l 64 -t 0.5").succeeded());
        let lost = count(&result, "end.sum_received.lost_packets");
        assert!(moved(&result, "sender", "veth tx_dropped") > 0, "{result}");
        assert!(count(&result, "ringperf.loss.path") <= lost / 10, "{result}");
        assert_ne!(at(&result, "ringperf.limit"), "path");
    }
    let search = across(&pair, &server, RINGPERF, "-J --find-rate --max-loss 5% --frame-sizes 128 -t 0.15");
    let result = json(search);
    let found = at(&result, "ringperf.find_rate.results.0");
    assert!(at(found, "limited_by").as_str().unwrap().ends_with("_host"), "{found}");
}

#[test]
#[ignore = "needs network namespaces and ethtool"]
fn streams_that_share_a_receive_queue_are_counted() {
    let pair = pair_with_rings();
    let server = Server::on(&pair.server, RINGPERF, "--any");
    across(&pair, &server, RINGPERF, "-e -P 3 -b 5M -t 0.2")
        .succeeded()
        .printed("3 of 3 streams arrived on one");
    let result = json(across(&pair, &server, RINGPERF3, "-J -u -R -P 4 -t 0.2").succeeded());
    assert_eq!(at(&result, "ringperf.streams_per_receive_queue").to_string(), "[4]");
}

#[test]
#[ignore = "needs network namespaces, nft and tc"]
fn one_saturated_stream_among_eight_names_its_core() {
    undisturbed(|| {
        let pair = Pair::new();
        // One stream passes the shaper by, and its small writes use up its core.
        pair.client.shell(
            "tc qdisc add dev link0 root handle 1: htb default 1
             tc class add dev link0 parent 1: classid 1:1 htb rate 20mbit
             nft add table inet t; nft 'add chain inet t out { type filter hook output priority 0; }'
             nft add rule inet t out tcp sport 7000 meta priority set 1:0",
        );
        // A receiver that waits for its own core must not stop the sender.
        pair.server.shell("echo 4096 33554432 33554432 > /proc/sys/net/ipv4/tcp_rmem");
        let server = Server::on(&pair.server, RINGPERF3, "");
        let core = ringperf_engine::host::cores()[0];
        let flags = format!("-J -P 8 -l 16 -t 2 --cport 7000 -A {core}");
        let result = json(across(&pair, &server, RINGPERF3, &flags).succeeded());
        let busy: f64 =
            (0..8).map(|index| number(&result, &format!("ringperf.streams.{index}.busy_percent"))).sum();
        assert_timing!(busy / 8.0 < 85.0, "{result}");
        assert_timing!(at(&result, "ringperf.limit") == "sender_core", "{result}");
        assert_eq!(at(&result, "ringperf.limit_core"), core);
    });
}

#[test]
#[ignore = "needs network namespaces and nft"]
fn a_drop_on_the_way_is_blamed_on_the_path() {
    let pair = Pair::new();
    let server = Server::on(&pair.server, RINGPERF, "--any");
    filter(&pair.server, "udp length 1008 numgen inc mod 10 == 5 drop");
    for program in BOTH {
        let result =
            json(across(&pair, &server, program, "-J -u -b 10M -l 1000 -t 0.5 --no-offload").succeeded());
        assert_eq!(at(&result, "ringperf.limit"), "path");
        assert_eq!(
            [count(&result, "ringperf.loss.sender"), count(&result, "ringperf.loss.receiver")],
            [0, 0]
        );
        // The rule stands in for the path, and the receiver sees that it may be no more than that.
        assert_eq!(at(&result, "ringperf.loss.accuracy.path"), "upper_bound");
        assert!(moved(&result, "receiver", "IpInReceives less IpInDelivers") > 0, "{result}");
    }
}

#[test]
#[ignore = "needs network namespaces"]
#[cfg(not(feature = "portable"))]
fn a_tiny_receive_buffer_is_blamed_on_the_receiver() {
    let pair = Pair::new();
    for (program, server_flags, flags) in [(RINGPERF, "-u -w 4K", ""), (RINGPERF3, "", "-w 4K")] {
        let server = Server::on(&pair.server, program, &format!("{server_flags} --no-offload"));
        let result = json(
            across(&pair, &server, program, &format!("-J -u -b 0 -l 1000 -t 0.5 --no-offload {flags}"))
                .succeeded(),
        );
        let lost = count(&result, "end.sum_received.lost_packets");
        assert!(lost > 0 && count(&result, "ringperf.loss.receiver") >= lost * 99 / 100, "{result}");
        assert_eq!(at(&result, "ringperf.limit"), "receive_window");
    }
}

#[test]
#[ignore = "needs network namespaces and tc"]
fn a_small_window_is_named_as_the_limit() {
    undisturbed(|| {
        let pair = Pair::new();
        for (program, server_flags, flags, limits) in [
            (RINGPERF, "-w 8K", "", &["receive_window"][..]),
            (RINGPERF, "", "-w 8K", &["send_buffer"]),
            (RINGPERF3, "", "-w 8K", &["receive_window", "send_buffer"]),
        ] {
            let server = Server::on(&pair.server, program, server_flags);
            let result = json(across(&pair, &server, program, &format!("-J -t 1 {flags}")).succeeded());
            assert_timing!(
                limits.contains(&at(&result, "ringperf.limit").as_str().unwrap()),
                "{flags}: {}",
                result["ringperf"]
            );
        }
    });
}

#[test]
#[ignore = "needs network namespaces and tc"]
fn the_rate_of_a_shaped_link_is_found() {
    undisturbed(|| {
        let pair = Pair::new();
        shape(&pair, "200mbit", "20ms");
        let server = Server::on(&pair.server, RINGPERF, "--any");
        let result = json(across(&pair, &server, RINGPERF, "-J --find-rate -t 1.5").succeeded());
        let found = at(&result, "ringperf.find_rate.results.0");
        // The shaper counts a frame without its checksum.
        let shaped = number(found, "packets_per_second") * (number(found, "frame_bytes") - 4.0) * 8.0;
        assert_timing!((shaped / 200e6 - 1.0).abs() < 0.03, "{found}");
        assert_timing!(at(found, "limited_by") == "sending_host", "{found}");
    });
}

#[test]
#[ignore = "needs network namespaces and tc"]
fn the_queue_of_a_shaped_link_shows_under_load() {
    undisturbed(|| {
        let pair = Pair::new();
        shape(&pair, "200mbit", "30ms");
        let server = Server::on(&pair.server, RINGPERF, "--any");
        for program in BOTH {
            let result =
                json(across(&pair, &server, program, "-J -u -b 0 -l 1400 -t 1 --latency").succeeded());
            let median = |phase: &str| number(&result, &format!("ringperf.latency.{phase}.p50_ms"));
            assert_timing!(median("loaded") > median("idle") + 3.0, "{}", result["ringperf"]);
        }
    });
}

#[test]
#[ignore = "needs network namespaces and tc"]
fn compare_passes_identical_set_ups_and_catches_a_slowdown() {
    undisturbed(|| {
        let (pair, scratch) = (Pair::new(), Scratch::new());
        let server = Server::on(&pair.server, RINGPERF, "");
        let measure = |name: &str| {
            across(&pair, &server, RINGPERF, &format!("-t 0.25 --repeat 4 --save {}", scratch.path(name)))
                .succeeded();
            scratch.path(name)
        };
        shape(&pair, "200mbit", "20ms");
        let compare = |base: &str, new: &str| run(RINGPERF, &format!("compare {base} {new}"));
        let passed = (0..20).filter(|_| compare(&measure("base"), &measure("new")).code == Some(0)).count();
        assert_timing!(passed >= 19, "{passed} of 20");
        shape(&pair, "170mbit", "20ms");
        let slowed = compare(&scratch.path("base"), &measure("slow"));
        assert_timing!(slowed.code != Some(0), "{slowed}");
        slowed.exited(3);
    });
}
