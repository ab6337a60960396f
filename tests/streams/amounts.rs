//! Tests by amount report that amount, also after a warm-up and with a mix of sizes.

use crate::support::*;

/// The bytes sent and received, for each command and direction.
fn totals(server: &Server, flags: &str) -> Vec<(u64, u64, String)> {
    let kinds = BOTH.into_iter().flat_map(|program| [(program, ""), (program, "-R")]);
    let clients = kinds.map(|(program, reverse)| server.client(program, &format!("-J {flags} {reverse}")));
    let totals = clients.map(|client| {
        let (command, result) = (client.command.clone(), json(client.succeeded()));
        (count(&result, "end.sum_sent.bytes"), count(&result, "end.sum_received.bytes"), command)
    });
    totals.collect()
}

#[test]
fn the_amount_after_a_warm_up_is_exact_at_both_ends() {
    let server = Server::start(RINGPERF, "--any");
    for (flags, amount) in [
        ("-b 20M -n 200K", 204_800),
        ("-n 1M", 1 << 20),
        ("--verify -b 2M -n 1000", 1000),
        ("-u --verify -b 2M -l 500 -n 1000", 1000),
    ] {
        for (sent, received, command) in totals(&server, &format!("--omit 0.3 {flags}")) {
            assert_eq!((sent, received), (amount, amount), "{command}");
        }
    }
}

#[test]
fn a_mix_sends_whole_datagrams_until_the_amount_is_reached() {
    let server = Server::start(RINGPERF, "--any");
    for (sent, received, command) in totals(&server, "-u --frame-sizes imix -n 1000") {
        assert_eq!((sent, received), (3 * 18 + 2 * 524, sent), "{command}");
    }
    for (sent, received, command) in totals(&server, "-u --frame-sizes imix -n 1000 --omit 0.3") {
        assert!(sent >= 1000 && received == sent, "{sent} and {received} in {command}");
    }
}
