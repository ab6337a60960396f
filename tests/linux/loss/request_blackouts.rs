//! Requests across a path that goes dark for a while.

use std::time::Duration;

use ringperf_testbed::Pair;

use super::*;

const KINDS: [&str; 6] = [
    "-u",
    "-u --bounceback-period 0.002 --bounceback=1",
    "-u --bounceback-period 0 --bounceback-hold 1",
    "--reconnect",
    "--reconnect --bounceback-period 0.005 --bounceback=1",
    "--reconnect --bounceback-period 0 --bounceback-hold 2",
];

/// Each kind's exit status and requests, when `disturb` runs in the middle of 4 s.
fn disturbed(disturb: impl Fn(&Pair, &Server)) -> [(Option<i32>, Value); 6] {
    let pair = Pair::new();
    let server = Server::on(&pair.server, RINGPERF, "--any");
    let clients = KINDS.map(|kind| {
        let flags = format!("--bounceback {kind} -t 4 -i 0.5 --json-stream --assert loss<=1%");
        start_across(&pair, &server, RINGPERF, &flags)
    });
    for client in &clients {
        client.await_text("\"interval\"");
    }
    disturb(&pair, &server);
    clients
        .map(Process::finish)
        .map(|client| (client.code, at(&end_event(&client), "ringperf.requests").clone()))
}

#[test]
#[ignore = "needs network namespaces and nft"]
fn a_blackout_loses_its_share_of_the_requests() {
    let results = disturbed(|pair, _| {
        filter(&pair.server, "drop");
        pair.server.shell("sleep 1.3; nft flush ruleset");
    });
    for (kind, (code, requests)) in KINDS.into_iter().zip(results) {
        assert_eq!(code, Some(3), "{kind}: {requests}");
        assert!((15.0..75.0).contains(&number(&requests, "lost_percent")), "{kind}: {requests}");
    }
}

#[test]
#[ignore = "needs network namespaces"]
fn a_stalled_server_loses_none() {
    let results = disturbed(|_, server| server.process.pause(Duration::from_millis(1300)));
    for (kind, (code, requests)) in KINDS.into_iter().zip(results) {
        assert_eq!((code, count(&requests, "lost")), (Some(0), 0), "{kind}: {requests}");
    }
}
