//! Shapers, delay and black holes between the two hosts.

use super::*;
use crate::linux::filter;

#[test]
#[ignore = "boots an emulated machine"]
fn a_shaper_on_the_sender_holds_a_flood_back() {
    Guest::SMALL.run(|| {
        let pair = Pair::cabled(Driver::VirtioNet);
        let server = Server::on(&pair.server, RINGPERF, "--any");
        // The queues of `900mbit latency 5ms` and of `100mbit latency 50ms`, at a rate that emulation carries.
        for (queue, size, streams) in [("burst 256k limit 805k", 8192, 4), ("burst 128k limit 738k", 1448, 1)]
        {
            pair.client.shell(&format!("tc qdisc replace dev link0 root tbf rate 10mbit {queue}"));
            for program in BOTH {
                let flags = format!("-J -u -b 0 -t 1.5 -l {size} -P {streams}");
                let result = json(across(&pair, &server, program, &flags).succeeded());
                let case = format!("{program} {flags}: {}", result["end"]);
                let sum = |path: &str| count(&result, &format!("end.sum_{path}"));
                assert_eq!(sum("sent.packets") * size, sum("sent.bytes"), "{case}");
                assert_eq!(
                    sum("received.bytes") / size + sum("received.lost_packets"),
                    sum("sent.packets"),
                    "{case}"
                );
                assert!(sum("received.lost_packets") * 100 < sum("sent.packets"), "{case}");
            }
        }
    });
}

#[test]
#[ignore = "boots an emulated machine"]
fn paced_tcp_meets_an_mtu_black_hole_as_iperf3_does() {
    Guest::SMALL.run(|| {
        let pair = Pair::cabled(Driver::VirtioNet);
        pair.server.shell("ethtool -K link0 gro off");
        filter(&pair.server, "ip length > 1280 drop");
        // They wait for data that never comes, so they run side by side.
        let servers = [
            real_server(&pair),
            Server::on(&pair.server, RINGPERF3, ""),
            Server::on(&pair.server, RINGPERF, ""),
        ];
        let start = |(server, program)| start_through(&pair, server, "", program, "-J -b 1M -t 1");
        let clients: Vec<Process> = servers.iter().zip(["iperf3", RINGPERF3, RINGPERF]).map(start).collect();
        for client in clients {
            let result = json(client.finish());
            // A classic test's header is small enough to arrive.
            assert!(result["end"]["sum_received"]["bytes"].as_u64().unwrap_or(0) < 1280, "{result}");
            assert!(count(&result, "end.sum_sent.retransmits") > 0, "{result}");
        }
    });
}
