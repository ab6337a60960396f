//! The marks that datagrams arrive with, across a path that rewrites some.

use ringperf_testbed::Pair;
use serde_json::json;

use super::*;

/// Has the host rewrite the marks of every fourth datagram.
fn rewrite(host: &Host, statement: &str) {
    filter(host, &format!("udp length 1108 @th,64,8 < 128 numgen inc mod 4 == 1 {statement}"));
}

#[test]
#[ignore = "needs network namespaces, nft and ethtool"]
fn remarked_datagrams_are_counted_by_code_point() {
    let pair = Pair::new();
    pair.make_datagrams_cross_alone(true);
    let ways =
        [(RINGPERF, "", "ip"), (RINGPERF, "-R", "ip6"), (RINGPERF3, "", "ip6"), (RINGPERF3, "-R", "ip")];
    for backend in backends() {
        let server = Server::on(&pair.server, RINGPERF, &format!("--any --backend {backend}"));
        for (program, reverse, family) in ways {
            rewrite(
                if reverse.is_empty() { &pair.server } else { &pair.client },
                &format!("{family} dscp set 10"),
            );
            let address = if family == "ip" { Pair::SERVER } else { Pair::SERVER_V6 };
            let flags = format!(
                "-c {address} -p {} -u -b 20M -l 1100 --blockcount 400 -S 0xb8 {reverse} --backend {backend}",
                server.port
            );
            let result = json(pair.client.run(program, &format!("{flags} -J")).succeeded());
            assert_eq!(
                at(&result, "ringperf.received_dscp"),
                &json!({ "46": 300, "10": 100 }),
                "{program} {flags}"
            );
            assert_eq!(count(&result, "ringperf.remarked"), 100);
            if backend == "poll" {
                let line = "remarked: of 400 datagrams sent as DSCP 46, there arrived 100 as DSCP 10";
                pair.client.run(program, &flags).succeeded().complained(line);
            }
        }
    }
}

#[test]
#[ignore = "needs network namespaces, nft and ethtool"]
fn congestion_marks_are_counted_by_ecn_value() {
    let pair = Pair::new();
    pair.make_datagrams_cross_alone(true);
    let server = Server::on(&pair.server, RINGPERF, "--any");
    for (program, reverse) in [(RINGPERF, "-R"), (RINGPERF3, "")] {
        rewrite(if reverse.is_empty() { &pair.server } else { &pair.client }, "ip ecn set ce");
        let flags = format!("-u -b 20M -l 1100 --blockcount 400 -S 2 {reverse}");
        let result = json(across(&pair, &server, program, &format!("{flags} -J")).succeeded());
        assert_eq!(at(&result, "ringperf.received_ecn"), &json!({ "2": 300, "3": 100 }), "{program}");
        assert_eq!(count(&result, "ringperf.remarked"), 0);
        let line = "ECN: of 400 datagrams sent as ECT(0), there arrived 100 as CE";
        across(&pair, &server, program, &flags).succeeded().complained(line);
    }
}

#[test]
fn batches_and_what_the_listener_read_count_as_their_datagrams() {
    for (backend, sockets) in backends().into_iter().map(|backend| (backend, "")).chain([("poll", "-U")]) {
        let server = Server::start(RINGPERF, &format!("-u -J --backend {backend} {sockets}"));
        // As iperf, the client keeps to iperf's protocol, whose first datagrams reach the listener.
        let flags = "-u -b 0 -l 1100 --blockcount 3000 -S 0xb8 --report-as 2.1";
        server.client(RINGPERF, flags).succeeded();
        let result = server.result();
        let received = count(&result, "end.sum_received.bytes") / 1100;
        assert_eq!(at(&result, "ringperf.received_dscp"), &json!({ "46": received }), "{backend} {sockets}");
    }
}

#[test]
fn tcp_has_no_marks() {
    let result = json(run(RINGPERF, "--loopback -J -R -n 1000").succeeded());
    assert!(at(&result, "ringperf.received_dscp").is_null() && at(&result, "ringperf.remarked").is_null());
}
