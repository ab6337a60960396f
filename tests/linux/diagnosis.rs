//! Limits that the test sets up, and what ringperf makes of them.

use ringperf_testbed::Pair;

use super::*;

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
            assert!(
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
        assert!((shaped / 200e6 - 1.0).abs() < 0.03, "{found}");
        assert_eq!(at(found, "limited_by"), "path");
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
            assert!(median("loaded") > median("idle") + 3.0, "{}", result["ringperf"]);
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
        assert!(passed >= 19, "{passed} of 20");
        shape(&pair, "170mbit", "20ms");
        compare(&scratch.path("base"), &measure("slow")).exited(3);
    });
}
