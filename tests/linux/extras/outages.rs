//! `--outages`, across a link that is cut, and across some that only look so.

use std::time::Duration;

use ringperf_testbed::Pair;

use super::*;

/// A datagram each 5 ms, which a busy host can keep up.
const PACED: &str = "--outages -u -b 1600K -l 1000";
const DATA: &str = "udp length 1008";

/// Both commands in both directions at once, each with its own hosts and with the backends in turn.
fn in_each_way(test: impl Fn(&Pair, &Host, &Host, &dyn Fn(&str) -> Process, &Server) + Sync) {
    let ways = [(RINGPERF, ""), (RINGPERF, "-R"), (RINGPERF3, ""), (RINGPERF3, "-R")];
    std::thread::scope(|scope| {
        for ((program, reverse), backend) in ways.into_iter().zip(backends().into_iter().cycle()) {
            let test = &test;
            scope.spawn(move || {
                let pair = Pair::new();
                pair.make_datagrams_cross_alone(true);
                let server = Server::on(&pair.server, RINGPERF, &format!("--any --backend {backend}"));
                let start = |flags: &str| {
                    start_across(
                        &pair,
                        &server,
                        program,
                        &format!("{PACED} {reverse} --backend {backend} {flags}"),
                    )
                };
                let [sender, receiver] = if reverse.is_empty() {
                    [&pair.client, &pair.server]
                } else {
                    [&pair.server, &pair.client]
                };
                test(&pair, sender, receiver, &start, &server);
            });
        }
    });
}

#[track_caller]
fn outages(client: Process) -> Value {
    let client = client.finish().succeeded();
    let end = documents(&client).pop().unwrap();
    let own = end.get("ringperf").cloned().unwrap_or_else(|| end_event(&client)["ringperf"].take());
    assert!(own["outages"].is_object(), "{client}");
    own["outages"].clone()
}

#[test]
#[ignore = "needs network namespaces, nft and ethtool"]
fn cuts_at_the_start_within_and_at_the_end_are_timed() {
    in_each_way(|_, _, receiver, start, _| {
        // The end of an iperf 2 stream has a negative id, or else no time.
        let is_data = "@th,64,8 < 128";
        filter(
            receiver,
            &format!("{DATA} {is_data} numgen inc mod 9000 {{ 0-39, 120-179, 220, 280-299 }} drop"),
        );
        let found = outages(start("-J --blockcount 300"));
        assert_eq!(count(&found, "count"), 3, "{found}");
        // On a busy host, so many datagrams can take more time or less.
        for (index, millis) in [200.0, 300.0, 100.0].into_iter().enumerate() {
            let duration = number(&found, &format!("list.{index}.duration_ms"));
            assert!((millis / 3.0..=millis * 5.0).contains(&duration), "{found}");
        }
    });
}

#[test]
#[ignore = "needs network namespaces, nft and ethtool"]
fn one_cut_of_all_streams_is_one_outage_and_has_its_line() {
    in_each_way(|_, _, receiver, start, _| {
        filter(receiver, &format!("{DATA} numgen inc mod 9000 300-599 drop"));
        let client = start("-P 3 --blockcount 900 -i 0").finish().succeeded();
        assert!((client.stdout.clone() + &client.stderr).contains("outages: 1, the longest "), "{client}");
    });
}

#[test]
#[ignore = "needs network namespaces and ethtool"]
#[cfg(not(feature = "portable"))]
fn a_missing_route_and_a_link_that_holds_traffic_are_outages() {
    in_each_way(|pair, sender, _, start, _| {
        // Without its neighbour's address, a host holds what it has for it.
        let (peer, number) =
            if std::ptr::eq(sender, &pair.client) { (Pair::SERVER, 2) } else { (Pair::CLIENT, 1) };
        pair.on_both("echo 8 > /proc/sys/net/ipv4/conf/link0/arp_ignore; echo 9000000 > /proc/sys/net/ipv4/neigh/link0/unres_qlen_bytes");
        let client = start("--json-stream -i 0.2 -t 4");
        await_traffic(&client);
        sender.shell(&format!(
            "sleep 0.2; ip rule add ipproto udp unreachable; sleep 0.3; ip rule del ipproto udp unreachable; sleep 0.3
             ip neighbour del {peer} dev link0; sleep 0.3
             ip neighbour replace {peer} lladdr 02:00:00:00:00:0{number} dev link0"
        ));
        let found = outages(client);
        let long = at(&found, "list")
            .as_array()
            .unwrap()
            .iter()
            .filter(|outage| outage["duration_ms"].as_f64() > Some(200.0));
        assert_eq!(long.count(), 2, "{found}");
    });
}

#[test]
#[ignore = "needs network namespaces, nft and ethtool"]
fn a_policer_and_scattered_loss_are_none() {
    in_each_way(|_, _, receiver, start, _| {
        for rule in ["numgen inc mod 12 >= 4", "numgen inc mod 17 { 3, 4, 9 }"] {
            filter(receiver, &format!("{DATA} @th,64,8 < 128 {rule} drop"));
            let found = outages(start("-J --blockcount 200"));
            // A host that is busy can hold a datagram up for real.
            assert!(count(&found, "count") <= 1, "{rule}: {found}");
        }
    });
}

#[test]
#[ignore = "needs network namespaces and ethtool"]
fn a_stall_of_either_end_is_none() {
    in_each_way(|_, _, _, start, server| {
        // The receiver's socket overflows.
        let client = start("--json-stream -i 0.2 -t 3 -w 16K");
        await_traffic(&client);
        for end in [&server.process, &client] {
            std::thread::sleep(Duration::from_millis(200));
            end.pause(Duration::from_millis(500));
        }
        let found = outages(client);
        assert!(number(&found, "longest_ms") < 200.0, "{found}");
    });
}
