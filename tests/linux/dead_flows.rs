//! Some of a UDP test's flows are dropped whole, as by one dead member of a bundle.

use ringperf_testbed::Pair;

use super::*;

const PORT: u16 = 5001;
/// Eight streams of 20 datagrams, from the ports 6000 to 6007.
const EIGHT: &str = "-u -P 8 -B 198.18.0.1:6000 -l 1000 -b 100K -n 20000";
const ODD: [u64; 4] = [6001, 6003, 6005, 6007];
const ODD_SET: &str = "{ 6001, 6003, 6005, 6007 }";

fn client(pair: &Pair, port: u16, flags: &str) -> Output {
    pair.client.run(RINGPERF, &format!("-c {} -p {port} {EIGHT} {flags}", Pair::SERVER)).exited(1)
}

fn ports(result: &Value, list: &str, end: &str) -> Vec<u64> {
    let streams = result["ringperf"][list].as_array().into_iter().flatten();
    let mut ports: Vec<u64> = streams.map(|stream| count(stream, end)).collect();
    ports.sort_unstable();
    ports
}

#[track_caller]
fn assert_half_lost(result: &Value, end: &str) {
    assert_eq!(ports(result, "dead_streams", end), ODD, "{result}");
    let counts = ["lost_packets", "packets"].map(|key| count(result, &format!("end.sum_received.{key}")));
    assert_eq!(counts, [80, 160], "{result}");
    assert_eq!(at(result, "ringperf.complete"), false);
}

#[test]
#[ignore = "needs network namespaces and nft"]
fn dead_flows_are_named_and_counted_as_lost() {
    std::thread::scope(|scope| {
        for flags in ["", "--verify"] {
            scope.spawn(move || {
                let pair = Pair::new();
                filter(&pair.server, &format!("udp sport {ODD_SET} drop"));
                let server = Server::on(&pair.server, RINGPERF, "-u -J");
                assert_half_lost(&json(client(&pair, server.port, &format!("-J {flags}"))), "local_port");
                assert!(server.result()["error"].to_string().contains("4 of its 8 streams never arrived"));
            });
        }
        scope.spawn(|| {
            let pair = Pair::new();
            filter(&pair.server, &format!("udp sport {ODD_SET} drop"));
            let server = Server::on(&pair.server, RINGPERF, "-u");
            let output =
                client(&pair, server.port, "").complained("4 of 8 streams are counted as wholly lost");
            assert_eq!(losses(&output).last(), Some(&(80, 160)), "{output}");
            output.complained(&format!("local port 6003 with port {}", server.port));
        });
    });
}

#[test]
#[ignore = "needs network namespaces and nft"]
fn dead_flows_from_the_server_are_named_and_counted_as_lost() {
    std::thread::scope(|scope| {
        for loses_requests in [false, true] {
            scope.spawn(move || {
                let pair = Pair::new();
                let (host, end) =
                    if loses_requests { (&pair.server, "sport") } else { (&pair.client, "dport") };
                filter(host, &format!("udp {end} {ODD_SET} drop"));
                let server = Server::on(&pair.server, RINGPERF, "-u -J");
                let result = json(client(&pair, server.port, "-J -R"));
                assert_half_lost(&result, "local_port");
                // The wait for them is no part of the time.
                assert!(number(&result, "end.sum_received.seconds") < 5.0, "{result}");
                if !loses_requests {
                    assert_half_lost(&server.result(), "remote_port");
                }
            });
        }
    });
}

#[test]
#[ignore = "needs network namespaces, nft and iperf"]
fn dead_flows_to_a_real_server_are_named_and_counted_as_lost() {
    let pair = Pair::new();
    filter(&pair.server, &format!("udp sport {ODD_SET} drop"));
    let _server = pair.server.start("iperf", &format!("-s -u -p {PORT}"));
    pair.server.await_port(PORT);
    let result = json(client(&pair, PORT, "-J"));
    // On a busy host it may miss a stream by itself.
    let dead = ports(&result, "dead_streams", "local_port");
    assert!(ODD.iter().all(|port| dead.contains(port)), "{result}");
    assert!(count(&result, "end.sum_received.lost_packets") >= 20 * dead.len() as u64, "{result}");
}

#[test]
#[ignore = "needs network namespaces and nft"]
fn a_stream_whose_report_is_lost_is_not_called_lost() {
    let pair = Pair::new();
    // The server's keepalives are shorter than its reports.
    filter(&pair.client, &format!("udp dport {ODD_SET} udp length gt 100 drop"));
    let server = Server::on(&pair.server, RINGPERF, "-u");
    let result = json(client(&pair, server.port, "-J -n 40000"));
    assert_eq!(ports(&result, "unreported_streams", "local_port"), ODD, "{result}");
    assert!(
        result["ringperf"]["dead_streams"].is_null() && result["end"]["sum_received"].is_null(),
        "{result}"
    );
}
