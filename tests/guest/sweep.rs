//! Every backend, direction and protocol, on each driver.

use super::*;

const TCP_BYTES: u64 = 300_001;
/// Few enough for the smallest ring, so that none may be lost.
const DATAGRAMS: u64 = 60;
const DATAGRAM_BYTES: u64 = 1400;

/// `may_be_untold` is whether this end may not learn what its peer received.
fn check_sums(result: &Value, udp: bool, both_ways: bool, may_be_untold: bool, case: &str) {
    let sums = ["sum_sent", "sum_received", "sum_sent_bidir_reverse", "sum_received_bidir_reverse"];
    let sums = &sums[..if both_ways { 4 } else { 2 }];
    let known: Vec<&Value> = sums.iter().filter_map(|sum| result["end"].get(sum)).collect();
    assert!(known.len() + usize::from(may_be_untold) >= sums.len(), "{case}");
    for sum in known {
        assert_eq!(count(sum, "bytes"), if udp { DATAGRAMS * DATAGRAM_BYTES } else { TCP_BYTES }, "{case}");
        assert!(!udp || (count(sum, "packets"), count(sum, "lost_packets")) == (DATAGRAMS, 0), "{case}");
    }
}

fn sweep(driver: Driver) {
    let pair = Pair::cabled(driver);
    let tcp = format!("-n {TCP_BYTES}");
    let udp = format!("-u -b 0 -l {DATAGRAM_BYTES} --blockcount {DATAGRAMS}");
    for backend in ["uring", "mmsg", "poll"] {
        let server = Server::on(&pair.server, RINGPERF, &format!("--any -J --backend {backend}"));
        let ways = [(RINGPERF, "--full-duplex"), (RINGPERF3, "--bidir")].into_iter();
        let ways = ways.flat_map(|(program, both)| ["", "-R", both].map(|way| (program, way)));
        for (done, ((program, way), transport)) in ways.flat_map(|way| [(way, &tcp), (way, &udp)]).enumerate()
        {
            let flags = format!("-J --backend {backend} {transport} {way}");
            let client = json(across(&pair, &server, program, &flags).succeeded());
            let served = server.results(done + 1).remove(done);
            // The classic protocol has no report from a client that receives.
            let untold = program == RINGPERF && !way.is_empty();
            for (role, result, untold) in [("client", &client, false), ("server", &served, untold)] {
                let case = format!("the {role} of {program} {flags}: {} {}", result["end"], result["error"]);
                assert_eq!(at(result, "ringperf.complete"), true, "{case}");
                assert_eq!(at(result, "ringperf.backend"), backend, "{case}");
                check_sums(result, *transport == udp, way.starts_with("--"), untold, &case);
            }
        }
    }
}

#[test]
#[ignore = "boots an emulated machine"]
fn both_ends_count_exactly_on_virtio_net() {
    Guest::SMALL.run(|| sweep(Driver::VirtioNet));
}

#[test]
#[ignore = "boots an emulated machine"]
fn both_ends_count_exactly_on_e1000e() {
    Guest::SMALL.run(|| sweep(Driver::E1000e));
}
