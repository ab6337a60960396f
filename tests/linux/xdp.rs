//! The XDP backend on veth, where it sends in copy mode. Every program is attached inside a test's own namespaces.

mod safety;

use ringperf_testbed::Pair;

use super::*;

pub const XDP: &str = "--backend xdp";

/// The datagrams that were sent, and those of them that were lost.
pub fn sent_and_lost(result: &Value) -> (u64, u64) {
    (count(result, "end.sum_sent.packets"), count(result, "end.sum_received.lost_packets"))
}

/// Whether each of this end's streams used XDP, and for most of its datagrams.
#[track_caller]
pub fn assert_bypassed(result: &Value) {
    let streams = at(result, "ringperf.streams").as_array().unwrap();
    assert!(!streams.is_empty() && streams.iter().all(|stream| stream["backend"] == "xdp"), "{result}");
    assert!(!result["ringperf"]["fallbacks"].to_string().contains("through the socket"), "{result}");
}

/// The datagrams that the host's UDP sockets have received and sent, over both families.
pub fn through_sockets(host: &Host) -> u64 {
    let table = host.shell("nstat -asz UdpInDatagrams UdpOutDatagrams Udp6InDatagrams Udp6OutDatagrams");
    table.lines().filter_map(|line| line.split_whitespace().nth(1)?.parse::<u64>().ok()).sum()
}

/// Checks with tcpdump, on `host`, that `send` causes 20 frames which have right checksums and contain `expected`.
pub fn assert_valid_frames(host: &Host, filter: &str, expected: &[&str], send: impl FnOnce()) {
    let capture =
        host.start("tcpdump", &format!("-Z root -i link0 -Q in -nevv --immediate-mode -c 20 {filter}"));
    capture.await_text("listening on");
    send();
    let capture = capture.finish().succeeded();
    assert!(!capture.stdout.contains("bad "), "{capture}");
    for text in expected.iter().chain(&["udp sum ok"]) {
        assert_eq!(capture.stdout.matches(text).count(), 20, "{text} in {capture}");
    }
}

#[test]
#[ignore = "needs root, and a kernel with XDP"]
fn each_kind_of_udp_test_counts_every_datagram() {
    let pair = Pair::with_queues(3);
    let server = Server::on(&pair.server, RINGPERF, &format!("--any -J {XDP}"));
    let cases = [
        (RINGPERF, Pair::SERVER, "-b 400K -l 18", 1),
        (RINGPERF, Pair::SERVER_V6, "-b 20M -V -l 1001 --verify", 1),
        (RINGPERF, Pair::SERVER, "-b 2M -l 100 -R -S 0xb9", 1),
        (RINGPERF, Pair::SERVER, "-b 2M -l 100 --full-duplex", 1),
        (RINGPERF, Pair::SERVER, "-b 2M -l 100 -P 3", 3),
        (RINGPERF3, Pair::SERVER, "-b 8M --frame-sizes imix", 1),
        (RINGPERF3, Pair::SERVER_V6, "-b 2M -l 200 -R -P 3 --verify -S 0xb9", 1),
        (RINGPERF3, Pair::SERVER, "-b 30M -l 1472 --bidir", 1),
        (RINGPERF3, Pair::SERVER, "-b 2M -l 100 --outages", 1),
    ];
    for (index, (program, address, flags, amounts)) in cases.into_iter().enumerate() {
        let before = [&pair.client, &pair.server].map(through_sockets);
        let flags = format!("-c {address} -p {} -J -u --blockcount 600 {flags} {XDP}", server.port);
        let result = json(pair.client.run(program, &flags).succeeded());
        assert_eq!(sent_and_lost(&result), (600 * amounts, 0), "{flags}: {result}");
        assert_bypassed(&result);
        assert_bypassed(&server.results(index + 1)[index]);
        let after = [&pair.client, &pair.server].map(through_sockets);
        assert!(after[0] - before[0] < 300 && after[1] - before[1] < 300, "{flags}: {before:?} to {after:?}");
        if flags.contains("-S") {
            let marks = ["dscp.46", "ecn.1"].map(|name| count(&result, &format!("ringperf.received_{name}")));
            assert_eq!(marks, [600; 2], "{flags}: {result}");
        }
        let copied = result["ringperf"]["fallbacks"].to_string().contains("copy mode");
        assert_eq!(copied, !flags.contains("-R"), "{result}");
    }
}

#[test]
#[ignore = "needs root, a kernel with XDP, iperf, iperf3 and tcpdump"]
fn real_iperf_is_counted_and_counts_frames_that_are_valid() {
    let pair = Pair::new();
    // The kernel has to be asked for the next hop.
    pair.client.shell("ip neighbour flush dev link0 nud all");
    let classic = pair.server.start("iperf", "-s -u -V");
    pair.server.await_port(5001);
    for (address, expected) in
        [(Pair::SERVER, ["tos 0xb8", "length 101"]), ("fd00::2 -V", ["class 0xb8", "length 101"])]
    {
        assert_valid_frames(&pair.server, "udp and greater 140 and less 170", &expected, || {
            let flags = format!("-c {address} -u -b 1M -l 101 -n 10100 -S 0xb8 {XDP}");
            assert_eq!(losses(&pair.client.run(RINGPERF, &flags).succeeded()), [(0, 100)]);
        });
    }
    drop(classic);

    let _iperf3 = pair.server.start("iperf3", "-s");
    pair.server.await_port(5201);
    for reverse in ["", "-R"] {
        let flags = format!("-c {} -J -u -b 1M -l 100 -k 2500 {reverse} {XDP}", Pair::SERVER);
        let result = json(pair.client.run(RINGPERF3, &flags).succeeded());
        assert_bypassed(&result);
        assert!(
            count(&result, "end.sum_received.packets") > 100 && sent_and_lost(&result).1 == 0,
            "{result}"
        );
    }

    let server = Server::on(&pair.server, RINGPERF, &format!("--any -J {XDP}"));
    for (index, (program, flags)) in [("iperf", "-t 2"), ("iperf3", "-k 2500")].into_iter().enumerate() {
        across(&pair, &server, program, &format!("-u -b 1M -l 100 {flags}")).succeeded();
        let result = server.results(index + 1).remove(index);
        assert_bypassed(&result);
        assert_eq!(count(&result, "end.sum_received.lost_packets"), 0, "{result}");
    }
}

#[test]
#[ignore = "needs root, a kernel with XDP, and nft"]
fn what_a_router_does_to_the_smallest_frames_is_counted_exactly() {
    let (pair, router) = Pair::routed();
    // Only the gateway's address leads to the server. A veth would leave the sockets' checksums unfinished.
    pair.client.shell(
        "ip neighbour flush dev link0 nud all; ip route add 198.18.0.2 via 198.18.0.254 dev link0 onlink
         ethtool -K link0 tx off",
    );
    let server = Server::on(&pair.server, RINGPERF, &format!("--any {XDP}"));
    let through = |rules: &[&str], flags: &str| {
        router.shell(
            "nft flush ruleset; nft add table netdev t
             nft 'add chain netdev t in { type filter hook ingress device port0 priority 0; }'",
        );
        for rule in rules {
            router.shell(&format!("nft 'add rule netdev t in udp length 26 {rule}'"));
        }
        json(across(&pair, &server, RINGPERF3, &format!("-J -u -l 18 -k 500 {flags}")).succeeded())
    };
    // It gives a datagram another one's number, and takes its checksum away.
    let renumber =
        |from: u32, to: u32| format!("@nh,288,32 {from} @nh,288,32 set {to} @nh,208,16 set 0 accept");
    let faults = [
        "@nh,288,32 { 1, 2, 200-209, 496-500 } drop",
        "@nh,288,32 { 30, 31, 400 } dup to port1",
        &renumber(100, 103),
        &renumber(103, 100),
        // This hook mends no checksum.
        "@nh,288,32 { 50, 300-303 } @nh,352,16 set 0x1234",
        "@nh,288,32 { 60-69, 71 } ip dscp set 10 ip ecn set ce",
    ];
    // The receiver counts the datagrams of a burst together.
    for flags in [&format!("-b 400K {XDP}"), "-b 400K/25"] {
        let result = through(&faults, flags);
        let figures = ["loss.path", "loss.damaged", "duplicates", "reordered"];
        let figures = figures.map(|name| count(&result, &format!("ringperf.{name}")));
        assert_eq!((sent_and_lost(&result), figures), ((500, 22), [22, 5, 3, 3]), "{flags}: {result}");
        let marks =
            ["dscp.0", "dscp.10", "ecn.3"].map(|name| count(&result, &format!("ringperf.received_{name}")));
        assert_eq!(marks, [467, 11, 11], "{flags}: {result}");
    }

    let result = through(&["@nh,288,32 200-299 drop"], &format!("-b 144K --outages {XDP}"));
    let outages = at(&result, "ringperf.outages");
    assert_eq!(count(outages, "count"), 1, "{result}");
    assert!(number(outages, "longest_ms") >= 90.0, "{result}");
}

/// A test of 3000 datagrams in 3 s, during which `disturb` runs.
fn disturbed(pair: &Pair, server: &Server, disturb: impl FnOnce()) -> Value {
    let frames =
        || pair.server.shell("awk '/link0/ { print $3 }' /proc/net/dev").trim().parse::<u64>().unwrap();
    let before = frames();
    let client =
        start_across(pair, server, RINGPERF3, &format!("-J -u -b 800K -l 100 -k 3000 --outages {XDP}"));
    eventually("the traffic flows", || frames() > before + 100);
    disturb();
    json(client.finish().succeeded())
}

#[test]
#[ignore = "needs root, and a kernel with XDP"]
fn the_sender_follows_its_next_hop() {
    let (pair, router) = Pair::routed();
    let server = Server::on(&pair.server, RINGPERF, "--any");
    let known = "neighbour replace 198.18.0.2 lladdr 02:00:00:00:00:09 dev link0";
    // The kernel has yet to ask for this one's address.
    let other = "route add 198.18.0.2 via 198.18.0.254 dev link0 onlink";
    for (address, change) in [("09", known), ("0a", other)] {
        let result = disturbed(&pair, &server, || {
            router.shell(&format!("ip link set port0 address 02:00:00:00:00:{address}"));
            router.shell("ip neighbour replace 198.18.0.1 lladdr 02:00:00:00:00:01 dev port0");
            pair.client.shell(&format!("ip {change}"));
        });
        assert!(sent_and_lost(&result).1 < 1500, "{change}: {result}");
    }
}

#[test]
#[ignore = "needs root, and a kernel with XDP"]
fn an_outage_of_the_senders_own_link_lasts_as_long_as_the_link_is_down() {
    undisturbed(|| {
        let (pair, _router) = Pair::routed();
        let server = Server::on(&pair.server, RINGPERF, "--any");
        let result = disturbed(&pair, &server, || {
            pair.client.shell(
                "ip link set link0 down; sleep 0.3; ip link set link0 up
                 ip neighbour replace 198.18.0.2 lladdr 02:00:00:00:00:02 dev link0",
            );
        });
        let (lost, outage) = (sent_and_lost(&result).1 as f64, number(&result, "ringperf.outages.total_ms"));
        assert_timing!((280.0..600.0).contains(&lost) && (outage - lost).abs() < 50.0, "{result}");
    });
}

#[test]
#[ignore = "needs root, and a kernel with XDP"]
fn a_full_ring_is_the_receivers_loss() {
    let pair = Pair::new();
    let server = Server::on(&pair.server, RINGPERF, &format!("--any {XDP}"));
    let flags = format!("-J -u -b 20M -l 1400 -k 3000 -w 32k --outages {XDP}");
    let client = start_across(&pair, &server, RINGPERF3, &flags);
    let frames =
        || pair.client.shell("awk '/link0/ { print $11 }' /proc/net/dev").trim().parse::<u64>().unwrap();
    eventually("the traffic flows", || frames() > 100);
    server.process.pause(std::time::Duration::from_millis(300));
    let result = json(client.finish().succeeded());
    let (sent, lost) = sent_and_lost(&result);
    assert!(sent == 3000 && lost > 0 && count(&result, "ringperf.loss.receiver") == lost, "{result}");
    assert_eq!(at(&result, "ringperf.loss.accuracy.receiver"), "exact");
    let outages = at(&result, "ringperf.outages");
    assert!(number(outages, "longest_ms") < 250.0, "the receiver's pause is no outage: {result}");
}

#[test]
#[ignore = "needs root, and a kernel with XDP"]
fn a_stream_may_move_between_queues_and_fragments_come_through_the_socket() {
    let pair = Pair::with_queues(4);
    // A veth's frame arrives on the queue that it left from.
    let server = Server::on(&pair.server, RINGPERF, &format!("--any -J {XDP}"));
    let client = start_across(&pair, &server, RINGPERF3, "-J -u -b 800K -l 100 -k 2000 -P 2");
    for queues in [1, 4, 2, 3] {
        pair.client.shell(&format!("sleep 0.15; ethtool -L link0 tx {queues}"));
    }
    let result = json(client.finish().succeeded());
    assert_eq!(count(&result, "ringperf.loss.receiver"), 0, "{result}");
    assert_eq!(sent_and_lost(&result).1, count(&result, "ringperf.loss.sender"), "{result}");
    assert_bypassed(&server.result());

    // The last datagram is short, and so goes through the ring behind the others.
    let result = json(across(&pair, &server, RINGPERF, "-J -u -b 20M -l 4000 -n 400100").succeeded());
    assert_eq!((sent_and_lost(&result), count(&result, "ringperf.reordered")), ((101, 0), 0), "{result}");
    assert!(server.results(2)[1]["ringperf"]["fallbacks"].to_string().contains("through the socket"));
}

#[test]
#[ignore = "needs root, a kernel with XDP, and tc"]
fn the_search_finds_a_shapers_rate() {
    undisturbed(|| {
        let (pair, _switch) = Pair::shaped("tbf rate 10mbit burst 16k latency 20ms");
        let server = Server::on(&pair.server, RINGPERF, &format!("--any -J {XDP}"));
        let flags = format!("-J --find-rate -b 16M -l 1000 -t 0.5 {XDP}");
        let result = json(across(&pair, &server, RINGPERF3, &flags).succeeded());
        let found = number(&result, "ringperf.find_rate.results.0.packets_per_second");
        assert_timing!((0.8..1.2).contains(&(found / (10e6 / 8.0 / 1042.0))), "{found}");
        assert_bypassed(&server.result());
    });
}
