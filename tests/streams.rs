//! Every backend, with both transports and both protocols.

mod amounts;
mod odd_senders;

use crate::support::*;

#[test]
fn tcp_delivers_the_exact_amount_each_way() {
    for backend in backends() {
        for (program, direction) in [(RINGPERF, ""), (RINGPERF, "-R"), (RINGPERF3, ""), (RINGPERF3, "-R")] {
            let server = Server::start(program, &format!("-J --backend {backend}"));
            let result = json(
                server.client(program, &format!("-J -n 3000001 --backend {backend} {direction}")).succeeded(),
            );
            assert_eq!(at(&result, "ringperf.backend"), backend);
            assert_eq!(at(&server.result(), "ringperf.backend"), backend);
            assert_eq!(count(&result, "end.sum_sent.bytes"), 3_000_001, "{program} {direction}");
            assert_eq!(count(&result, "end.sum_received.bytes"), 3_000_001, "{program} {direction}");
        }
    }
}

#[test]
fn udp_counts_every_datagram_each_way() {
    for backend in backends() {
        let server = Server::start(RINGPERF, &format!("--any --backend {backend}"));
        for program in BOTH {
            for (flags, size) in
                [("", 1400), ("-R", 1400), ("--no-offload", 200), ("", 18), ("-R", 18), ("", 9000)]
            {
                let flags = format!("-J -u -b 0 -l {size} --blockcount 20 --backend {backend} {flags}");
                let result = json(server.client(program, &flags).succeeded());
                let counts = ["packets", "lost_packets", "bytes"]
                    .map(|key| count(&result, &format!("end.sum_received.{key}")));
                assert_eq!(counts, [20, 0, 20 * size], "{program} {flags}");
            }
        }
    }
}

#[test]
fn an_odd_amount_of_udp_arrives_whole_however_it_is_sent() {
    for backend in backends() {
        for flags in ["-b 0", "-b 0 --full-duplex", "-b 0 --trip-times", "-b 20M", "-b 20M --full-duplex"] {
            for amount in [30_005, 30_700] {
                let flags = format!("--loopback -J -u -l 1200 -n {amount} --backend {backend} {flags}");
                let result = json(run(RINGPERF, &flags).succeeded());
                let counts =
                    ["packets", "bytes"].map(|key| count(&result, &format!("end.sum_received.{key}")));
                assert_eq!(counts, [26, amount], "{flags}");
            }
        }
    }
}

#[test]
fn a_flood_accounts_for_every_datagram() {
    for backend in backends() {
        for program in BOTH {
            let result = json(
                run(program, &format!("--loopback -J -u -b 0 -l 100 -t 0.2 --backend {backend}")).succeeded(),
            );
            let (sent, lost) =
                (count(&result, "end.sum_sent.packets"), count(&result, "end.sum_received.lost_packets"));
            assert_eq!(count(&result, "end.sum_received.bytes") / 100 + lost, sent, "{backend} {program}");
        }
    }
}

#[test]
fn intervals_add_up_to_the_total() {
    for flags in ["-b 50M", "-u -b 5M", "-b 50M -R", "-u -b 5M -R", "-b 10M -P 3"] {
        let result = json(run(RINGPERF, &format!("--loopback -J -t 0.6 -i 0.2 {flags}")).succeeded());
        let intervals = at(&result, "intervals").as_array().unwrap();
        let total = count(
            &result,
            if flags.contains("-R") { "end.sum_received.bytes" } else { "end.sum_sent.bytes" },
        );
        assert!(intervals.len() >= 3, "{flags}");
        assert_eq!(
            intervals.iter().map(|interval| count(interval, "sum.bytes")).sum::<u64>(),
            total,
            "{flags}"
        );
    }
}

#[test]
fn a_paced_stream_sends_at_its_rate_and_never_above() {
    undisturbed(|| {
        let result = json(run(RINGPERF, "--loopback -J -u -b 1000pps -t 0.5").succeeded());
        let sent = count(&result, "end.sum_sent.packets");
        assert!(sent <= 500, "{result}");
        assert_timing!(sent >= 450, "{result}");
    });
}

#[test]
fn both_directions_of_one_connection_are_timed_from_their_first_data() {
    undisturbed(|| {
        let result = json(run(RINGPERF, "--loopback -J -b 1M -l 1250 -t 1 --full-duplex").succeeded());
        for sum in ["sum_received", "sum_received_bidir_reverse"] {
            assert_timing!((number(&result, &format!("end.{sum}.seconds")) - 1.0).abs() < 0.06, "{result}");
        }
    });
}

#[test]
fn ipv6_works_with_both_protocols() {
    let server = Server::start(RINGPERF, "--any -V");
    for program in BOTH {
        for flags in ["-n 100000", "-u -b 50M -l 1000 -n 100000"] {
            for host in ["::1", "127.0.0.1"] {
                let result =
                    json(run(program, &format!("-c {host} -p {} -J {flags}", server.port)).succeeded());
                assert_eq!(count(&result, "end.sum_received.bytes"), 100_000);
            }
        }
    }
}

#[test]
fn more_streams_than_cores_all_finish() {
    let result = json(run(RINGPERF, "--loopback -J -P 40 -n 100K").succeeded());
    assert_eq!(count(&result, "end.sum_received.bytes"), 40 * 102_400);
}

#[test]
#[cfg(any(target_os = "linux", target_os = "macos", target_os = "freebsd"))]
fn zero_copy_sends_deliver_the_exact_amount() {
    for backend in backends() {
        let result =
            json(run(RINGPERF, &format!("--loopback -J -n 20M --zerocopy --backend {backend}")).succeeded());
        assert_eq!(count(&result, "end.sum_received.bytes"), 20 << 20);
        assert_eq!(at(&result, "ringperf.streams.0.zerocopy"), true);
    }
}

#[cfg(all(target_os = "linux", not(feature = "portable")))]
#[test]
fn a_flat_out_tcp_stream_within_one_host_is_tuned_for_that() {
    let server = Server::start(RINGPERF, "--any");
    for program in BOTH {
        for (flags, expected) in [
            ("", "naps"),
            ("-R", "naps"),
            ("--verify -R", "naps"),
            ("-b 1G", "rcvlowat"),
            ("-b 1G -R", "rcvlowat"),
            ("--tuning rcvlowat", "rcvlowat"),
        ] {
            let result = json(server.client(program, &format!("-J -n 1M {flags}")).succeeded());
            assert_eq!(
                *at(&result, "ringperf.tuning.receiver"),
                serde_json::json!([expected]),
                "{program} {flags}"
            );
        }
        // A classic sender hears of its peer while it sends, so the test must outlast a stall.
        for (flags, is_forced) in [("", false), ("--zerocopy", true), ("--tuning sendfile", true)] {
            let result = json(server.client(program, &format!("-J -t 0.5 {flags}")).succeeded());
            let congestion = at(&result, "end.sender_tcp_congestion").as_str().unwrap();
            let zerocopy = is_forced || !congestion.starts_with("bbr");
            let listed =
                at(&result, "ringperf.tuning.sender").as_array().unwrap().contains(&"sendfile".into());
            assert_eq!(listed, zerocopy, "{program} {flags}");
            assert_eq!(at(&result, "ringperf.streams.0.zerocopy"), zerocopy, "{program} {flags}");
        }
    }
    let dual = json(server.client(RINGPERF, &format!("-J -t 0.5 -d -L {}", free_port())).succeeded());
    assert_eq!(*at(&dual, "ringperf.tuning.receiver"), serde_json::json!(["naps"]));
}

#[test]
fn plain_tuning_on_the_client_turns_every_technique_off_at_both_ends() {
    let server = Server::start(RINGPERF, "--any");
    let techniques = |program, flags: &str| {
        let result = json(server.client(program, &format!("-J {flags}")).succeeded());
        ["sender", "receiver"]
            .map(|end| at(&result, &format!("ringperf.tuning.{end}")).as_array().unwrap().len())
    };
    for program in BOTH {
        for traffic in ["-n 1M", "-n 1M -R", "-u -b 10M --blockcount 20 --spin never"] {
            assert_eq!(
                techniques(program, &format!("{traffic} --tuning plain")),
                [0, 0],
                "{program} {traffic}"
            );
        }
        if cfg!(all(target_os = "linux", not(feature = "portable"))) {
            assert_eq!(techniques(program, "-n 1M --tuning notsent-lowat,rcvlowat"), [1, 1], "{program}");
        }
    }
}
