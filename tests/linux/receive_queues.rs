//! Streams that are spread over a card's receive queues.

use super::*;

/// How many streams each queue had, and whether the receivers list the technique.
fn spread(pair: &Pair, server: &Server, program: &str, flags: &str) -> (String, bool) {
    let result = json(across(pair, server, program, &format!("-J -t 0.05 -b 2M {flags}")).succeeded());
    if flags.contains("-u") {
        assert_eq!(count(&result, "end.sum_received.lost_packets"), 0, "{result}");
    }
    assert_eq!(count(&result, "end.sum_sent.bytes"), count(&result, "end.sum_received.bytes"), "{result}");
    let is_listed = at(&result, "ringperf.tuning.receiver").to_string().contains("spread-queues");
    (at(&result, "ringperf.streams_per_receive_queue").to_string(), is_listed)
}

#[test]
#[ignore = "needs network namespaces and ethtool"]
fn four_streams_each_get_one_of_eight_queues() {
    let pair = Pair::with_queues(8);
    let server = Server::on(&pair.server, RINGPERF, "--any");
    for program in BOTH {
        for flags in ["-P 4", "-P 4 -R", "-P 4 -u", "-P 4 -u -R"] {
            // By chance, three runs in a row would pass once in fourteen times.
            for _ in 0..3 {
                // A classic client waits only so long to hear of the channel.
                undisturbed(|| {
                    let found = spread(&pair, &server, program, flags);
                    assert_timing!(found == ("[1,1,1,1]".into(), true), "{program} {flags}: {found:?}");
                });
            }
        }
    }
}

#[test]
#[ignore = "needs network namespaces and ethtool"]
fn more_streams_than_queues_share_them_evenly() {
    let pair = Pair::with_queues(2);
    let server = Server::on(&pair.server, RINGPERF, "--any");
    for flags in ["-P 8", "-P 8 -u -R", "-P 8 --bidir", "-P 8 -u --bidir"] {
        assert_eq!(spread(&pair, &server, RINGPERF3, flags).0, "[4,4]", "{flags}");
    }
}

#[test]
#[ignore = "needs network namespaces and ethtool"]
fn plain_tuning_and_fixed_ports_leave_the_streams_where_they_are() {
    let pair = Pair::with_queues(8);
    let server = Server::on(&pair.server, RINGPERF, "--any");
    let plain_server = Server::on(&pair.server, RINGPERF, "--any --tuning plain");
    let first_port = format!("-B {}:21000", Pair::CLIENT);
    for (program, fixed) in [(RINGPERF, first_port.as_str()), (RINGPERF3, "--cport 22000")] {
        assert!(!spread(&pair, &server, program, "-P 4 --tuning plain").1, "{program}");
        assert!(!spread(&pair, &plain_server, program, "-P 4").1, "{program}");
        assert!(!spread(&pair, &server, program, &format!("-P 4 {fixed}")).1, "{program}");
    }
}

#[test]
#[ignore = "needs network namespaces and ethtool"]
fn a_server_without_a_udp_port_invites_its_client_to_the_channel() {
    let pair = Pair::with_queues(8);
    let server = Server::on(&pair.server, RINGPERF, "");
    for flags in ["-P 4", "-P 4 -R"] {
        until_on_time(|| {
            let (streams_by_queue, is_listed) = spread(&pair, &server, RINGPERF, flags);
            assert_timing!(is_listed, "{flags} was not spread");
            assert_eq!(streams_by_queue, "[1,1,1,1]");
        });
    }
}

/// The invitation is dropped once, so it comes after the client has gone on without the channel.
#[test]
#[ignore = "needs network namespaces, ethtool and nft"]
fn a_late_invitation_is_not_taken_for_data() {
    let pair = Pair::with_queues(8);
    let server = Server::on(&pair.server, RINGPERF, "");
    for flags in ["", "-R", "-R --verify", "--trip-times"] {
        filter(&pair.client, "tcp flags & psh == psh numgen inc mod 1000000 0 drop");
        let result = json(across(&pair, &server, RINGPERF, &format!("-J -P 2 -n 100K {flags}")).succeeded());
        assert_eq!(count(&result, "end.sum_received.bytes"), 200 << 10, "{flags}: {result}");
    }
}

#[test]
#[ignore = "needs network namespaces, ethtool and iperf"]
fn a_real_server_sees_only_the_streams() {
    let pair = Pair::with_queues(8);
    for (port, transport) in [(5001, ""), (5002, "-u")] {
        let server = pair.server.start("iperf", &format!("-s -p {port} -P 2 {transport}"));
        pair.server.await_port(port);
        let flags = format!("-c {} -p {port} -P 2 -b 2M -t 0.3 {transport}", Pair::SERVER);
        pair.client.run(RINGPERF, &flags).succeeded();
        let log =
            server.await_output("both streams' totals", |log| log.stdout.matches("Mbits/sec").count() >= 2);
        assert_eq!(log.stdout.matches(" local ").count(), 2, "{log}");
    }
}
