//! What the options for sockets do to the packets.

use super::*;

#[test]
#[ignore = "needs network namespaces, and tc"]
fn a_prefetch_keeps_the_senders_own_queue_out_of_the_trip_times() {
    let (pair, _switch) = Pair::shaped("tbf rate 20mbit burst 16k latency 10ms");
    let server = Server::on(&pair.server, RINGPERF, "");
    undisturbed(|| {
        let [bounded, unbounded] = ["8K", "0"].map(|size| {
            let flags = format!("-J --trip-times -l 4K -Z reno -w 256K -t 1.5 --tcp-write-prefetch {size}");
            number(
                &json(across(&pair, &server, RINGPERF, &flags).succeeded()),
                "ringperf.one_way_delay.mean_ms",
            )
        });
        assert_timing!(bounded < 35.0 && unbounded > 2.0 * bounded, "{bounded} {unbounded}");
    });
}

#[test]
#[ignore = "needs network namespaces"]
fn a_clamp_bounds_the_window_that_the_sender_sees() {
    let pair = Pair::new();
    let server = Server::on(&pair.server, RINGPERF, "-w 200K --tcp-rx-window-clamp 40K");
    let result = json(across(&pair, &server, RINGPERF, "-J -t 0.5 -i 0.1").succeeded());
    assert!((20_000..=41_984).contains(&count(&result, "end.streams.0.sender.max_snd_wnd")), "{result}");
}

#[test]
#[ignore = "needs network namespaces, and strace"]
fn a_client_has_the_receiver_acknowledge_at_once() {
    let pair = Pair::new();
    for (flag, is_set) in [("", false), ("--tcp-quickack", true)] {
        let server = Server::launch(|own| {
            pair.server.start("strace", &format!("-fe setsockopt {RINGPERF} {own} -P 1"))
        });
        across(&pair, &server, RINGPERF, &format!("-b 1M -n 20K {flag}")).succeeded();
        let calls = server.process.finish().stderr.matches("TCP_QUICKACK").count();
        assert_eq!(calls > 1, is_set, "{calls}");
    }
}

#[test]
#[ignore = "needs network namespaces, nft and iperf3"]
fn what_a_server_sends_has_its_mark_from_the_first_datagram() {
    let pair = Pair::new();
    let server = Server::on(&pair.server, RINGPERF, "-u --tos-override cs1");
    filter(&pair.client, "udp length > 1000 ip dscp cs1 counter");
    across(&pair, &server, RINGPERF, "-u -R -S ef -b 10M --blockcount 20").succeeded();
    assert!(counted(&pair.client, "packets") >= 20);

    let server = Server::on(&pair.server, RINGPERF3, "");
    filter(&pair.client, "udp length 12 ip dscp ef counter");
    across(&pair, &server, "iperf3", "-u -S 184 -k 5").succeeded();
    assert_eq!(counted(&pair.client, "packets"), 1);
}

#[test]
#[ignore = "needs network namespaces"]
fn local_only_reaches_a_neighbour_and_nothing_behind_a_router() {
    let pair = Pair::new();
    pair.server.shell("ip address add 198.19.0.2/32 dev lo");
    pair.client.shell("ip route add 198.19.0.2 via 198.18.0.2");
    let server = Server::on(&pair.server, RINGPERF, "");
    let to = |address: &str, flag: &str| {
        pair.client.run(RINGPERF, &format!("-c {address} -p {} -n 1K {flag}", server.port))
    };
    to(Pair::SERVER, "--local-only").succeeded();
    to(Pair::SERVER_V6, "--local-only").succeeded();
    to("198.19.0.2", "--local-only=0").succeeded();
    to("198.19.0.2", "--local-only").exited(1).complained("unreachable");
}

#[test]
#[ignore = "needs strace"]
fn a_system_without_sctp_says_so() {
    let denial = "-e trace=socket -e inject=socket:error=EPROTONOSUPPORT -o /dev/null";
    run("strace", &format!("{denial} {RINGPERF3} -c 127.0.0.1 --sctp")).exited(1).complained("has no SCTP");
}
