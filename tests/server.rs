//! One server, many clients, and its limits.

mod strangers;

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::support::*;

/// An iperf3 client that has been asked for its parameters.
fn greet(server: &Server) -> TcpStream {
    greet_with(server, &(0..36).map(|_| fastrand::lowercase()).collect::<String>())
}

fn greet_with(server: &Server, cookie: &str) -> TcpStream {
    let mut connection = TcpStream::connect(("127.0.0.1", server.port)).unwrap();
    connection.set_read_timeout(Some(std::time::Duration::from_secs(30))).unwrap();
    connection.write_all(format!("{cookie}\0").as_bytes()).unwrap();
    let mut state = [0];
    connection.read_exact(&mut state).unwrap();
    assert_eq!(state, [9]);
    connection
}

fn framed(text: &str) -> Vec<u8> {
    [&(text.len() as u32).to_be_bytes(), text.as_bytes()].concat()
}

#[test]
fn an_old_iperf3_client_may_have_any_host_name() {
    let server = Server::start(RINGPERF3, "--any");
    for name in ["b\u{fc}ro-pc", "\u{6d4b}\u{8bd5}\u{673a}", "plain"] {
        greet_with(&server, &format!("{name}.1700000000.123456.1a2b3c4d5e6f7a8b9c0d")[..36]);
    }
}

#[test]
fn a_health_check_is_not_a_test() {
    for program in BOTH {
        let server = Server::start(program, "-J");
        for check in
            ["", "GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n", "PROXY TCP4 127.0.0.1 127.0.0.1 1 2\r\n"]
        {
            let mut connection = TcpStream::connect(("127.0.0.1", server.port)).unwrap();
            connection.write_all(check.as_bytes()).unwrap();
            // The server may have closed already.
            let _ = connection.shutdown(std::net::Shutdown::Write);
            assert_eq!(connection.read(&mut [0]).unwrap_or(0), 0);
        }
        server.client(program, "-n 131072").succeeded();
        assert_eq!(count(&server.result(), "end.sum_received.bytes"), 131_072);
        assert_eq!(server.process.output().stderr, "");
    }
}

#[test]
fn clients_of_every_kind_are_served_at_once_and_never_mixed_up() {
    let server = Server::start(RINGPERF3, "--any");
    let start = |index: u64| {
        let kind = ["", "-u", "-u -R", "-R"][index as usize / 2 % 4];
        let flags = format!("-J {kind} -b 1M -l 1000 --blockcount {}", 20 + index);
        (index, server.start_client(BOTH[index as usize % 2], &flags))
    };
    for (index, client) in (0..24).map(start).collect::<Vec<_>>() {
        assert_eq!(count(&json(client.finish().succeeded()), "end.sum_received.bytes"), (20 + index) * 1000);
    }
}

#[test]
fn one_client_at_a_time_restores_the_busy_answer() {
    let server = Server::start(RINGPERF3, "--max-clients 1");
    let first = server.start_client(RINGPERF3, "-t 60 -b 1M");
    first.await_text("connected");
    server.client(RINGPERF3, "-n 1M").exited(1).complained("busy");
    server.client(RINGPERF, "-t 5 -b 1M").exited(1).complained("busy");
    first.kill();
    eventually("the place is free", || server.client(RINGPERF3, "-n 1M").code == Some(0));
}

#[test]
fn a_test_past_a_limit_is_refused_with_the_reason() {
    let cases = [
        ("--max-streams 2", "-P 3 -t 20 -b 1M", "streams"),
        ("--max-duration 5", "-t 20 -b 1M", "duration"),
        ("--max-rate 10M", "-t 20 -b 20M", "rate"),
        ("--allow 192.0.2.0/24", "-t 20 -b 1M", "not allowed"),
    ];
    for (limit, flags, reason) in cases {
        let server = Server::start(RINGPERF, &format!("--any {limit}"));
        for program in BOTH {
            for transport in ["", "-u"] {
                server.client(program, &format!("{flags} {transport}")).exited(1).complained(reason);
            }
        }
    }
}

#[test]
fn a_test_that_announces_no_end_is_ended_at_the_limit() {
    let server = Server::start(RINGPERF, "--max-duration 0.5");
    for program in BOTH {
        assert_ne!(server.client(program, "-n 100M -b 1M").code, Some(0));
    }
}

#[test]
fn a_malformed_or_stalled_client_ends_only_its_own_test() {
    let server = Server::start(RINGPERF3, "--handshake-timeout 2");
    let bystander = server.start_client(RINGPERF3, "-J -b 1M -l 1000 -k 200");
    let messages = [
        u32::MAX.to_be_bytes().to_vec(),
        framed("not json"),
        framed("[1]"),
        framed(r#"{"tcp":true,"parallel":1000000000,"len":1000}"#),
        framed(r#"{"tcp":true,"parallel":1,"len":99999999999}"#),
        framed(r#"{"udp":true,"parallel":-1,"time":1e300}"#),
        // These stall: in the parameters, and before the streams.
        vec![0, 0, 0, 50, b'{'],
        framed(r#"{"tcp":true,"parallel":1,"len":1000,"time":1}"#),
        framed(r#"{"udp":true,"parallel":1,"len":1000,"time":1}"#),
    ];
    let connections = messages.map(|message| {
        let mut connection = greet(&server);
        connection.write_all(&message).unwrap();
        connection
    });
    for mut connection in connections {
        let ended = connection.read_to_end(&mut Vec::new());
        assert!(
            ended.is_ok() || ended.is_err_and(|error| error.kind() == std::io::ErrorKind::ConnectionReset)
        );
    }
    assert_eq!(count(&json(bystander.finish().succeeded()), "end.sum_received.bytes"), 200_000);
    server.client(RINGPERF3, "-n 1M").succeeded();
    assert!(!server.process.await_text("the client").stderr.contains("panicked"));
}

#[test]
#[cfg(target_os = "linux")]
fn stray_datagrams_and_silent_connections_cost_no_thread() {
    let server = Server::start(RINGPERF, "--any");
    server.client(RINGPERF, "-n 1K").succeeded();
    let threads = server.process.status("Threads").unwrap();
    let silent: Vec<_> = (0..200).map(|_| TcpStream::connect(("127.0.0.1", server.port)).unwrap()).collect();
    let mut random = fastrand::Rng::with_seed(7);
    for length in 0..200 {
        let stray: Vec<u8> = (0..length).map(|_| random.u8(..)).collect();
        udp_socket().send_to(&stray, ("127.0.0.1", server.port)).unwrap();
    }
    server.client(RINGPERF, "-u -b 10M -n 14700").succeeded();
    eventually("the threads are as before", || server.process.status("Threads").unwrap() <= threads);
    drop(silent);
    assert!(server.process.output().stderr.lines().count() < 20);
}
