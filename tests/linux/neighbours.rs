//! A queue so deep that ARP's answers come too late.

use ringperf_testbed::Pair;

use super::*;

#[test]
#[ignore = "needs network namespaces, tc and ethtool"]
fn a_udp_test_outlasts_a_queue_that_holds_up_arp() {
    std::thread::scope(|scope| {
        for (program, seconds) in [(RINGPERF, 5), (RINGPERF, 10), (RINGPERF3, 10)] {
            scope.spawn(move || {
                let (pair, _switch) = Pair::shaped("tbf rate 250kbit burst 1600 limit 300k");
                pair.server.shell(&format!("ip neighbour change {} dev link0 nud stale", Pair::CLIENT));
                // Without a TCP port there is no channel for the test to move to.
                let server =
                    Server::on(&pair.server, RINGPERF, if program == RINGPERF { "-u -J" } else { "-J" });
                let result =
                    json(across(&pair, &server, program, &format!("-J -u -b 1M -t {seconds}")).succeeded());
                let received = count(&result, "end.sum_received.bytes");
                assert_eq!(received, count(&server.result(), "end.sum_received.bytes"));
                assert!(
                    received > 300_000 && count(&result, "end.sum_received.lost_packets") > 0,
                    "{result}"
                );
            });
        }
    });
}
