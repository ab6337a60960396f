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

#[test]
#[ignore = "boots an emulated machine"]
fn a_large_buffer_opens_the_window_as_far_as_with_iperf3() {
    Guest::SMALL.run(|| {
        let pair = Pair::cabled(Driver::VirtioNet);
        Host::LOCAL.shell("for limit in /proc/sys/net/core/[rw]mem_max; do echo 16777216 > $limit; done");
        pair.client.shell("tc qdisc replace dev link0 root netem delay 20ms limit 10000");
        // More than the send buffer holds: iperf3 ends once it has written the amount.
        let widest = |server: &Server, program: &str| {
            let result = json(across(&pair, server, program, "-J -w 4M -n 12M -i 0.1").succeeded());
            let intervals = at(&result, "intervals").as_array().unwrap();
            intervals.iter().map(|interval| count(interval, "streams.0.snd_wnd")).max().unwrap()
        };
        let control = widest(&real_server(&pair), "iperf3");
        assert!(control > 1 << 20, "{control}");
        let server = Server::on(&pair.server, RINGPERF3, "");
        for program in [RINGPERF3, "iperf3"] {
            let window = widest(&server, program);
            assert!(
                window > control / 2,
                "{program} saw a window of {window}, and of {control} at iperf3's server"
            );
        }
    });
}
