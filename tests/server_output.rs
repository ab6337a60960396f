//! What a server writes: a peer's text in its JSON, and a log that is rotated.

use crate::support::*;

#[test]
fn a_peers_controls_are_escaped_in_all_json() {
    let (scratch, title) = (Scratch::new(), "a\u{9b}2J\u{202e}b\u{7f}é");
    let saved = scratch.path("saved.json");
    let is_escaped = |text: &str| {
        assert!(
            text.contains(r"a\u009b2J\u202eb\u007fé") && !text.contains(['\u{9b}', '\u{202e}']),
            "{text}"
        );
    };
    for format in ["-J", "--json-stream"] {
        let server = Server::start(RINGPERF3, &format!("-1 {format}"));
        let flags =
            format!("-n 1K {format} --get-server-output -T {title} --extra-data {title} --save {saved}");
        let client = server.client(RINGPERF3, &flags).succeeded();
        let served = server.process.finish().succeeded();
        if format == "-J" {
            is_escaped(&served.stdout);
            is_escaped(&client.stdout);
        }
        assert!(!(served.stdout + &client.stdout).contains(['\u{9b}', '\u{202e}']));
        is_escaped(&std::fs::read_to_string(&saved).unwrap());
    }
}

#[cfg(unix)]
#[test]
fn a_log_that_is_moved_away_is_written_anew() {
    for (program, flag) in [(RINGPERF, "-o"), (RINGPERF3, "--logfile"), (RINGPERF3, "-J --logfile")] {
        let scratch = Scratch::new();
        let (log, moved) = (scratch.path("log"), scratch.path("log.1"));
        let server = Server::start(program, &format!("{flag} {log}"));
        let has = |path: &str, kibibytes: u32| {
            let text = std::fs::read_to_string(path).unwrap_or_default();
            text.contains(&format!("{kibibytes} KBytes"))
                || text.contains(&format!("\"bytes\": {}", kibibytes << 10))
        };
        server.client(program, "-n 300K -l 1K").succeeded();
        eventually("the first test is logged", || has(&log, 300));
        std::fs::rename(&log, &moved).unwrap();
        server.client(program, "-n 700K -l 1K").succeeded();
        eventually("the second test is in a new file", || has(&log, 700));
        assert!(!has(&moved, 700));
    }
}
