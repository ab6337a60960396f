//! A test that either end is stopped in is incomplete at the other, whatever its mode.

use crate::support::*;

const INTERVAL: &str = r#"{"event":"interval""#;
const TIMED: &str = "-b 200K -l 1000 -t 60";
const COUNTED: &str = "-b 200K -l 1000 -n 10M";

fn modes(program: &str) -> Vec<String> {
    let directions: &[&str] =
        if program == RINGPERF { &["", "-R", "--full-duplex", "-d", "-r"] } else { &["", "-R", "--bidir"] };
    let mut modes = Vec::new();
    for transport in ["", "-u"] {
        for direction in directions {
            modes.extend([TIMED, COUNTED].map(|load| format!("{transport} {direction} {load}")));
        }
        // The warm-up alone holds more than the amount.
        modes.push(format!("{transport} -b 200K -l 1000 --omit 20 -n 100K"));
    }
    if program == RINGPERF {
        for carrier in ["", "-u", "--reconnect"] {
            let requests = format!("{carrier} --bounceback=1 --bounceback-period 0.05");
            modes.extend(["-t 60", "-n 1M"].map(|length| format!("{requests} {length}")));
        }
    }
    modes
}

/// A server and its client, once the traffic flows.
fn under_way(program: &str, mode: &str) -> (Server, Process) {
    // Many run at once, so none may take a core for itself.
    const MODEST: &str = "--no-pin --spin never";
    // Without a TCP port there is no channel for a classic test to move to.
    let only_udp = if program == RINGPERF && mode.starts_with("-u") { "-u" } else { "" };
    let server = Server::start(RINGPERF, &format!("{only_udp} {MODEST} -J --idle-timeout 6"));
    let calls_back = mode.contains("-d ") || mode.contains("-r ");
    let port = if calls_back { format!("-L {}", free_port()) } else { String::new() };
    let idle = if program == RINGPERF { "--idle-timeout 6" } else { "--rcv-timeout 6000" };
    let client =
        server.start_client(program, &format!("{mode} {port} {idle} {MODEST} -i 0.25 --json-stream"));
    let moved = |line: &&str| line.starts_with(INTERVAL) && !line.contains("\"bytes\":0,");
    client.await_output("traffic", |output| output.stdout.lines().filter(moved).count() >= 2);
    (server, client)
}

/// Runs `fault` in each mode. They start in turn, and wait out their ends side by side.
fn amid(modes: Vec<(&str, String)>, fault: impl Fn(Server, Process) + Sync) {
    const STARTING_AT_ONCE: usize = 8;
    std::thread::scope(|scope| {
        for batch in modes.chunks(STARTING_AT_ONCE) {
            let starting: Vec<_> =
                batch.iter().map(|(program, mode)| scope.spawn(|| under_way(program, mode))).collect();
            for started in starting {
                let (server, client) = started.join().unwrap();
                let fault = &fault;
                scope.spawn(move || fault(server, client));
            }
        }
    });
}

fn every_mode() -> Vec<(&'static str, String)> {
    BOTH.into_iter().flat_map(|program| modes(program).into_iter().map(move |mode| (program, mode))).collect()
}

#[test]
fn a_client_whose_server_is_stopped_fails() {
    for signal in ["TERM", "KILL"] {
        let endless = ["-R", "-u -R"].map(|mode| (RINGPERF, format!("{mode} -b 200K -l 1000 -t 0")));
        amid([every_mode(), endless.to_vec()].concat(), |server, client| {
            server.process.signal(signal);
            client.finish().exited(1).printed("\"error\"");
        });
    }
}

#[test]
fn a_server_whose_client_is_stopped_calls_the_test_incomplete() {
    for signal in ["TERM", "KILL"] {
        amid(every_mode(), |server, client| {
            client.signal(signal);
            assert_eq!(
                at(&server.result(), "ringperf.complete"),
                false,
                "{signal} {}",
                client.output().command
            );
        });
    }
}

#[test]
fn a_killed_client_is_noticed_though_it_announced_no_length() {
    let modes = ["-b 200K -t 0", "--bounceback=1 --bounceback-period 0.05 -t 0"];
    amid(modes.map(|mode| (RINGPERF, mode.to_owned())).to_vec(), |server, client| {
        client.signal("KILL");
        assert_eq!(at(&server.result(), "ringperf.complete"), false, "{}", client.output().command);
    });
}
