//! Loss that the test causes, and links that fail.

mod refused_sends;
mod request_blackouts;

use ringperf_testbed::Pair;

use super::*;

#[test]
#[ignore = "needs network namespaces, nft and ethtool"]
fn the_reported_loss_is_what_the_rule_dropped() {
    let pair = Pair::new();
    pair.make_datagrams_cross_alone(true);
    for backend in backends() {
        let server = Server::on(&pair.server, RINGPERF, &format!("--any --backend {backend}"));
        for (program, reverse) in [(RINGPERF, ""), (RINGPERF, "-R"), (RINGPERF3, ""), (RINGPERF3, "-R")] {
            for dropped in ["mod 10 == 3", "mod 100000 { 0, 1, 250, 495-499 }"] {
                let receiver = if reverse.is_empty() { &pair.server } else { &pair.client };
                // The end of a classic stream has a negative id, and is no data.
                let data = if program == RINGPERF { "@th,64,8 < 128" } else { "" };
                filter(receiver, &format!("udp length 1008 {data} numgen inc {dropped} counter drop"));
                let flags = format!("-J -u -b 50M -l 1000 --blockcount 500 {reverse} --backend {backend}");
                let result = json(across(&pair, &server, program, &flags).succeeded());
                let lost = count(&result, "end.sum_received.lost_packets");
                assert_eq!(
                    (lost, count(&result, "end.sum_received.packets")),
                    (counted(receiver, "packets"), 500),
                    "{program} {flags}"
                );
                assert!(lost >= 8 && count(&result, "ringperf.loss.path") == lost, "{result}");
                receiver.shell("nft flush ruleset");
            }
        }
    }
}

#[test]
#[ignore = "needs network namespaces and nft"]
fn a_lost_end_or_report_changes_nothing() {
    let pair = Pair::new();
    for backend in backends() {
        let server = Server::on(&pair.server, RINGPERF, &format!("-u --backend {backend}"));
        filter(&pair.server, "meta l4proto udp @th,64,8 >= 128 numgen inc mod 100 < 2 counter drop");
        filter(&pair.client, "meta l4proto udp numgen inc mod 100 < 2 counter drop");
        let client =
            across(&pair, &server, RINGPERF, &format!("-u -b 10M -n 147000 --backend {backend}")).succeeded();
        assert_eq!(
            (losses(&client), counted(&pair.server, "packets"), counted(&pair.client, "packets")),
            (vec![(0, 100)], 2, 2)
        );
    }
}

#[test]
#[ignore = "needs network namespaces, nft and iperf"]
fn real_iperf_agrees_on_the_loss_in_each_role() {
    let pair = Pair::new();
    pair.make_datagrams_cross_alone(true);
    for (serving, asking) in [(RINGPERF, "iperf"), ("iperf", RINGPERF)] {
        let port = free_port();
        let server = pair.server.start(serving, &format!("-s -u -p {port}"));
        pair.server.await_port(port);
        filter(&pair.server, "udp length 1478 @th,64,8 < 128 numgen inc mod 10 == 5 counter drop");
        let client =
            pair.client.run(asking, &format!("-c {} -p {port} -u -b 2M -n 147000", Pair::SERVER)).succeeded();
        assert_eq!((losses(&client)[0].0, counted(&pair.server, "packets")), (10, 10), "{client}");
        assert_eq!(losses(&server.await_text("%)")), losses(&client));
    }
}

#[test]
#[ignore = "needs network namespaces and nft"]
fn a_dead_link_shows_zeros_and_ends_the_client_on_time() {
    for backend in backends() {
        for fault in ["down", "drop"] {
            let pair = Pair::new();
            let server = Server::on(&pair.server, RINGPERF, &format!("--any --backend {backend}"));
            let kinds =
                ["", "-R", "-u", "-u -R"].into_iter().flat_map(|kind| BOTH.map(|program| (program, kind)));
            let start = |(program, kind)| {
                let flags = format!("{kind} -b 2M -t 4 -i 0.25 --json-stream --backend {backend}");
                (kind, start_across(&pair, &server, program, &flags))
            };
            let clients: Vec<(&str, Process)> = kinds.map(start).collect();
            clients.iter().for_each(|(_, client)| await_traffic(client));
            match fault {
                "down" => drop(pair.client.shell("ip link set link0 down")),
                _ => [&pair.client, &pair.server].into_iter().for_each(|host| filter(host, "drop")),
            }
            for (kind, client) in clients {
                let client = client.finish().exited(1);
                let intervals: Vec<Value> =
                    documents(&client).into_iter().filter(|event| event["event"] == "interval").collect();
                assert!((16..=17).contains(&intervals.len()), "{fault}: {client}");
                // A UDP sender cannot see a drop on the path.
                assert!(kind == "-u" || count(&intervals[15], "data.sum.bytes") == 0, "{fault}: {client}");
            }
        }
    }
}

#[test]
#[ignore = "needs network namespaces"]
fn an_unreachable_or_unknown_host_gives_one_line() {
    let host = Host::isolated();
    for program in BOTH {
        for (target, reason) in [
            ("198.18.9.9", "unreachable"),
            ("198.18.9.9 -u", "unreachable"),
            ("no-such-host.invalid", "no-such-host.invalid"),
        ] {
            let output = host.run(program, &format!("-c {target}")).exited(1).complained(reason);
            assert_eq!(output.stderr.lines().count(), 1, "{output}");
        }
    }
}

#[test]
#[ignore = "needs network namespaces"]
#[cfg(not(feature = "portable"))]
fn gso_that_fails_at_send_time_falls_back_and_says_so() {
    let pair = Pair::new();
    let server = Server::on(&pair.server, RINGPERF, "-u");
    for backend in ["uring", "mmsg"] {
        // The kernel does not segment into datagrams that it would have to fragment.
        let result = json(
            across(
                &pair,
                &server,
                RINGPERF,
                &format!("-J -u -b 0 -l 2000 --blockcount 50 --backend {backend}"),
            )
            .succeeded(),
        );
        assert!(at(&result, "ringperf.fallbacks").to_string().contains("GSO is off"), "{result}");
        assert_eq!(count(&result, "end.sum_received.bytes"), 100_000);
    }
}

#[test]
#[ignore = "needs network namespaces, nftables and iperf3"]
fn the_wait_for_lost_datagrams_is_not_part_of_a_real_servers_time() {
    undisturbed(|| {
        let pair = Pair::new();
        filter(&pair.client, "udp length > 500 numgen inc mod 1000 >= 600 drop");
        let _server = pair.server.start("iperf3", "-s -1");
        pair.server.await_port(5201);
        let flags = format!("-c {} -J -u -R -b 8M/10 -l 1000 -k 1000", Pair::SERVER);
        let result = json(pair.client.run(RINGPERF3, &flags).succeeded());
        assert_eq!(count(&result, "end.sum_received.lost_packets"), 400, "{result}");
        assert_timing!((number(&result, "end.sum_sent.bits_per_second") / 8e6 - 1.0).abs() < 0.1, "{result}");
    });
}
