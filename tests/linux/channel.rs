//! The channel, on paths that fail.

use std::time::Duration;

use ringperf_testbed::Pair;

use super::*;

#[test]
#[ignore = "needs network namespaces and nft"]
fn what_an_outage_holds_up_arrives_in_its_own_intervals() {
    let pair = Pair::new();
    let server = Server::on(&pair.server, RINGPERF, "--any");
    for program in BOTH {
        let client = start_across(&pair, &server, program, "-u -b 800K -l 1000 -t 4 -i 0.25 --json-stream");
        client.await_output("an interval", |output| documents(output).len() > 1);
        for host in [&pair.server, &pair.client] {
            filter(host, "drop");
        }
        std::thread::sleep(Duration::from_secs(1));
        pair.on_both("nft flush ruleset");
        let output = client.finish().succeeded();
        let events = documents(&output);
        let intervals: Vec<_> = events.iter().filter(|event| event["event"] == "interval").collect();
        let column = |path: &str| Vec::from_iter(intervals.iter().map(|interval| count(interval, path)));
        let received = column("data.ringperf.received_bits_per_second");
        let dark: Vec<_> = (0..received.len()).filter(|&place| received[place] == 0).collect();
        assert!(intervals.len() == 16 && dark.len() >= 3 && dark[0] > 0, "{received:?}");
        // The loss shows when the first datagram comes through again.
        let lost = column("data.ringperf.lost_packets");
        assert_eq!(lost[dark[dark.len() - 1] + 1], count(&end_event(&output), "sum_received.lost_packets"));
        assert!(dark.iter().all(|&place| column("data.sum.bytes")[place] > 0));
    }
}

#[test]
#[ignore = "needs network namespaces and nft"]
fn a_flow_that_is_dropped_whole_is_lost_at_both_ends_and_the_others_go_on() {
    let pair = Pair::new();
    let server = Server::on(&pair.server, RINGPERF3, "-J");
    let flags = "-u -P 4 -b 800K -l 1000 -k 200 --cport 40000 -J";
    let losses = |result: &Value, end: &str| {
        let streams = at(result, "end.streams").as_array().unwrap();
        assert_eq!(count(result, "end.sum_received.lost_packets"), 50, "at the {end}: {result}");
        Vec::from_iter(streams.iter().map(|stream| count(stream, "udp.lost_packets")))
    };
    filter(&pair.server, "udp sport 40002 drop");
    let result = json(across(&pair, &server, RINGPERF3, flags));
    assert_eq!([losses(&result, "client"), losses(&server.result(), "server")], [[0, 0, 50, 0]; 2]);
    across(&pair, &server, RINGPERF3, &format!("{flags} -R")).exited(1).printed("port(s) 40002 reaches");

    pair.server.shell("nft flush ruleset");
    filter(&pair.client, "udp dport 40001 drop");
    let result = json(across(&pair, &server, RINGPERF3, &format!("{flags} -R")));
    assert_eq!(losses(&result, "client"), [0, 50, 0, 0]);
}

#[test]
#[ignore = "needs network namespaces and nft"]
fn a_test_that_can_do_without_the_channel_runs_where_tcp_is_blocked() {
    let pair = Pair::new();
    let server = Server::on(&pair.server, RINGPERF, "--any");
    filter(&pair.server, "meta l4proto tcp drop");
    let result = json(across(&pair, &server, RINGPERF, "-u --blockcount 20 -J").succeeded());
    assert_eq!(count(&result, "end.sum_received.packets"), 20);
}

#[test]
#[ignore = "needs iperf"]
fn asking_for_the_channel_starts_no_test_on_real_iperf() {
    let server = Server::real("iperf", "-u");
    let result = json(server.client(RINGPERF, "-u --blockcount 20 -J --title t").succeeded());
    assert_eq!((count(&result, "end.sum_received.packets"), &result["title"]), (20, &"t".into()));
    assert_eq!(server.process.await_text("0/20").stdout.matches("connected with").count(), 1);
    let server = Server::real("iperf", "");
    server.client(RINGPERF, "-b 1M -t 0.2 --title t").succeeded();
    server.client(RINGPERF, "-u --outages").exited(1).complained("the server is iperf 2");
}

#[test]
#[ignore = "needs network namespaces and nft"]
fn a_priority_is_set_at_both_ends() {
    let pair = Pair::new();
    let server = Server::on(&pair.server, RINGPERF, "");
    for (program, both_ways) in [(RINGPERF, "--full-duplex"), (RINGPERF3, "--bidir")] {
        pair.on_both(
            "nft flush ruleset; nft add table inet t; nft 'add chain inet t out { type filter hook output priority 0; }'
             nft add rule inet t out udp length 1008 meta priority 0:5 counter",
        );
        let flags = format!("-u -l 1000 --blockcount 20 --no-offload --priority 5 {both_ways}");
        across(&pair, &server, program, &flags).succeeded();
        assert_eq!([counted(&pair.client, "packets"), counted(&pair.server, "packets")], [20, 20]);
    }
}
