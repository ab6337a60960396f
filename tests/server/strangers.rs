//! A server does nothing for a peer beyond what its admitted test needs.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use crate::support::*;

fn connect(server: &Server) -> TcpStream {
    let connection = TcpStream::connect(("127.0.0.1", server.port)).unwrap();
    connection.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    connection
}

/// As the released clients open it.
fn open_echo(server: &Server) -> TcpStream {
    let mut connection = connect(server);
    connection.write_all(&[b"RPF1\0\0\0\x02".as_slice(), &[0; 56]].concat()).unwrap();
    connection
}

/// How many of `most` blocks of this size come back before the server closes the connection.
fn echoed(echo: &mut TcpStream, size: usize, most: usize) -> usize {
    let mut block = vec![7; size];
    (0..most)
        .take_while(|_| echo.write_all(&block).and_then(|()| echo.read_exact(&mut block)).is_ok())
        .count()
}

#[test]
fn a_keyed_server_echoes_nothing_to_a_stranger() {
    let server = Server::start(RINGPERF, "--permit-key=sesame --permit-key-timeout 100");
    let _first_connection = connect(&server);
    assert_eq!(echoed(&mut open_echo(&server), 8, 10), 0);
}

#[test]
fn an_open_server_echoes_only_the_idle_probes_of_a_client_that_is_about_to_test() {
    let server = Server::start(RINGPERF, "--handshake-timeout 60");
    assert_eq!(echoed(&mut open_echo(&server), 8, 10), 0);
    let _first_connection = connect(&server);
    let mut echo = open_echo(&server);
    assert_eq!(echoed(&mut echo, 8, 50), 50);
    assert_eq!(echoed(&mut open_echo(&server), 8, 10), 0, "a client has one prober");
    assert_eq!(echoed(&mut echo, 8, 1000), 512 - 50);
}

#[test]
fn an_echo_ends_with_its_test_or_when_it_outruns_a_prober() {
    let server = Server::start(RINGPERF, "--permit-key=sesame --permit-key-timeout 100");
    let client = server.start_client(RINGPERF, "--permit-key=sesame -b 100K -t 60");
    server.process.await_text("connected");
    let blocks = echoed(&mut open_echo(&server), 4096, 1000);
    assert!((16..100).contains(&blocks), "{blocks}");
    std::thread::sleep(Duration::from_millis(200));
    let mut echo = open_echo(&server);
    assert_eq!(echoed(&mut echo, 8, 50), 50);
    client.kill();
    assert_eq!(echo.read(&mut [0]).unwrap(), 0);
}
