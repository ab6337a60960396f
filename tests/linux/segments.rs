//! Paced TCP fills its segments, so it meets what ordinary traffic meets.

use ringperf_testbed::Pair;

use super::*;

const PACED: &str = "-J -b 1000000 -t 1";

/// Runs every pairing at once, with real servers too, and returns what each client printed.
fn run_all(pair: &Pair) -> Vec<(String, Output)> {
    let own = Server::on(&pair.server, RINGPERF, "--any");
    let real = [("iperf", 5001), ("iperf3", 5201), ("iperf3", 5202)];
    let _servers = real.map(|(program, port)| pair.server.start(program, &format!("-s -p {port}")));
    real.into_iter().for_each(|(_, port)| pair.server.await_port(port));
    let with_own = BOTH.into_iter().flat_map(|program| ["", "-R"].map(|way| (program, own.port, way)));
    let with_real = [(RINGPERF, 5001, ""), (RINGPERF3, 5201, ""), (RINGPERF3, 5202, "-M 1400")];
    let start = |(program, port, flags)| {
        let arguments = format!("-c {} -p {port} {PACED} {flags}", Pair::SERVER);
        (format!("{program} {arguments}"), pair.client.start(program, &arguments))
    };
    let clients: Vec<(String, Process)> = with_own.chain(with_real).map(start).collect();
    clients.into_iter().map(|(command, client)| (command, client.finish())).collect()
}

#[test]
#[ignore = "needs network namespaces, nft, iperf and iperf3"]
fn a_path_that_drops_full_segments_carries_no_paced_stream() {
    let pair = Pair::new();
    [&pair.client, &pair.server].into_iter().for_each(|host| filter(host, "ip length > 1280 drop"));
    for (command, output) in run_all(&pair) {
        let result = json(output);
        let moved = ["sum_sent", "sum_received"].map(|sum| result["end"][sum]["bytes"].as_u64());
        // Only a header can have passed.
        let delivered = if command.contains("-R") { moved[1] } else { moved[0] };
        assert!(delivered.is_some_and(|bytes| bytes < 1000), "{command}: {result}");
    }
}

#[test]
#[ignore = "needs network namespaces, iperf and iperf3"]
fn whole_segments_keep_the_rate_exact_and_a_real_server_counts_them_all() {
    undisturbed(|| {
        for (command, output) in run_all(&Pair::new()) {
            let result = json(output.succeeded());
            let sent = count(&result, "end.sum_sent.bytes");
            // A real iperf3 gets whole blocks of 1 KiB.
            assert!(sent < 125_000 + 1024, "{command}: {sent}");
            assert_timing!(sent >= 125_000, "{command}: {sent}");
            assert_timing!(
                command.contains("-p 5001") || count(&result, "end.sum_received.bytes") == sent,
                "{result}"
            );
        }
    });
}
