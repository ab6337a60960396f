//! Peers that die or freeze, signals, and output that cannot be written.

use std::process::Stdio;
use std::time::Duration;

use crate::support::*;

const KINDS: [(&str, &str); 8] = [
    (RINGPERF, ""),
    (RINGPERF, "-R"),
    (RINGPERF, "-u"),
    (RINGPERF, "-u -R"),
    (RINGPERF3, ""),
    (RINGPERF3, "-R"),
    (RINGPERF3, "-u"),
    (RINGPERF3, "-u -R"),
];

/// Runs `fault` in the middle of each kind of test, on every backend.
fn amid_every_test(seconds: u32, fault: impl Fn(Server, Process) + Sync) {
    amid_tests("--idle-timeout 2", &format!("-b 2M -t {seconds}"), fault);
}

fn amid_tests(server_flags: &str, load: &str, fault: impl Fn(Server, Process) + Sync) {
    for backend in backends() {
        std::thread::scope(|scope| {
            for (program, kind) in KINDS {
                let fault = &fault;
                scope.spawn(move || {
                    let server =
                        Server::start(RINGPERF, &format!("--any -J {server_flags} --backend {backend}"));
                    let flags = format!("{kind} {load} -i 0.1 --json-stream --backend {backend}");
                    let client = server.start_client(program, &flags);
                    await_traffic(&client);
                    client.await_output("intervals", |output| {
                        output.stdout.matches("\"interval\"").count() >= 3
                    });
                    fault(server, client);
                });
            }
        });
    }
}

/// An end whose figures never came has none.
fn has_figures(end: &Value) -> bool {
    ["sum_sent", "sum_received"].iter().any(|sum| end[sum]["bytes"].as_u64() > Some(0))
}

#[track_caller]
fn assert_incomplete_with_figures(client: Output) {
    assert!(has_figures(&end_event(&client)), "{client}");
    client.exited(1).printed("\"error\"");
}

#[test]
fn a_client_reports_what_it_measured_when_the_server_is_killed() {
    amid_every_test(4, |server, client| {
        server.process.kill();
        assert_incomplete_with_figures(client.finish());
    });
}

#[test]
fn a_client_ends_when_the_server_freezes() {
    amid_every_test(3, |server, client| {
        server.process.signal("STOP");
        assert_incomplete_with_figures(client.finish());
    });
}

#[test]
fn an_amount_arrives_whole_though_either_end_pauses() {
    for server_pauses in [true, false] {
        amid_tests("", "-b 400000 -l 1000 -n 50000", |server, client| {
            let paused = if server_pauses { &server.process } else { &client };
            paused.pause(Duration::from_millis(800));
            let output = client.finish().succeeded();
            assert_eq!(count(&end_event(&output), "sum_received.bytes"), 50_000, "{output}");
        });
    }
}

#[test]
fn a_server_frees_the_test_of_a_client_that_is_killed_or_frozen() {
    for signal in ["KILL", "STOP"] {
        amid_every_test(3, |server, client| {
            let busy = server.process.status("Threads");
            client.signal(signal);
            let result = server.result();
            assert!(has_figures(&result["end"]), "{result}");
            assert_eq!(at(&result, "ringperf.complete"), false, "{}", client.output().command);
            eventually("the threads go", || busy.is_none() || server.process.status("Threads") < busy);
            server.client(RINGPERF, "-n 1M").succeeded();
        });
    }
}

#[test]
fn sigterm_reports_tells_the_peers_and_removes_the_pid_file() {
    amid_every_test(60, |mut server, client| {
        server.process.signal("TERM");
        assert_incomplete_with_figures(client.finish());
        assert_eq!(at(&server.result(), "ringperf.complete"), false);
        eventually("the server ends", || !server.process.is_running());
        assert!(!server.has_pid_file());
    });
}

#[test]
fn ctrl_c_prints_the_summary_so_far() {
    amid_every_test(600, |server, client| {
        client.signal("INT");
        assert!(has_figures(&end_event(&client.finish().exited(0))));
        server.result();
    });
}

fn writing_to(stdout: impl Into<Stdio>, arguments: &str) -> Process {
    let mut command = Host::LOCAL.command(RINGPERF);
    command.args(arguments.split_whitespace());
    Process::start_writing_to(command, stdout.into())
}

#[test]
fn a_closed_pipe_is_an_error_that_leaves_the_traffic_alone() {
    for backend in backends() {
        let server = Server::start(RINGPERF, "-J");
        let (_, closed) = std::io::pipe().unwrap();
        let flags = format!("-c 127.0.0.1 -p {} -n 1M -b 20M -i 0.1 --backend {backend}", server.port);
        writing_to(closed, &flags).finish().exited(1).complained("cannot write");
        assert_eq!(count(&server.result(), "end.sum_received.bytes"), 1 << 20);
    }
}

#[test]
fn a_stalled_reader_holds_up_no_traffic() {
    for backend in backends() {
        let (_unread, stalled) = std::io::pipe().unwrap();
        let server =
            Server::launch(|own| writing_to(stalled, &format!("{own} -e -i 0.005 --backend {backend}")));
        for _ in 0..2 {
            let result = json(server.client(RINGPERF, "-J -P 10 -n 100K -b 1M").succeeded());
            assert_eq!(count(&result, "end.sum_received.bytes"), 1_024_000);
        }
    }
}

#[test]
#[cfg(target_os = "linux")]
fn a_full_disk_is_an_error_that_leaves_the_traffic_alone() {
    for backend in backends() {
        let server = Server::start(RINGPERF, &format!("-o /dev/full --backend {backend}"));
        let result = json(server.client(RINGPERF, "-J -n 1M").succeeded());
        assert_eq!(count(&result, "end.sum_received.bytes"), 1 << 20);
        server.client(RINGPERF3, "-n 1M --logfile /dev/full").exited(1).complained("cannot write");
    }
}
