//! Senders whose data is cut short, or whose stamps are wrong.

use std::io::{Read, Write};
use std::time::Duration;

use crate::support::*;

#[test]
fn a_short_reply_to_trip_times_is_an_error_and_no_panic() {
    for length in [8, 92, 100, 120, 199] {
        let (listener, port) = tcp_listener();
        let client = Host::LOCAL.start(RINGPERF, &format!("-c 127.0.0.1 -p {port} -R --trip-times -t 5"));
        let (mut connection, _) = listener.accept().unwrap();
        assert!(connection.read(&mut [0; 4096]).unwrap() > 0);
        // It begins as an acknowledgement of 200 bytes would.
        let mut reply = vec![0; length];
        reply[..8].copy_from_slice(&[0, 0, 0, 2, 0, 0, 0, 200]);
        connection.write_all(&reply).unwrap();
        drop(connection);
        client.finish().exited(1);
    }
}

#[test]
fn stamps_that_stand_still_do_not_stretch_the_idle_timeout() {
    let server = Server::start(RINGPERF, "-u --idle-timeout 0.5");
    let socket = udp_socket();
    for id in 0..40u32 {
        let mut datagram = [0; 100];
        datagram[..4].copy_from_slice(&id.to_be_bytes());
        datagram[4..8].copy_from_slice(&1_700_000_000u32.to_be_bytes());
        socket.send_to(&datagram, ("127.0.0.1", server.port)).unwrap();
        std::thread::sleep(Duration::from_millis(100));
    }
    const SILENT: &str = "nothing arrived for ";
    let log = server.process.await_text(SILENT);
    let text = log.stdout + &log.stderr;
    let seconds: f64 = text.split_once(SILENT).unwrap().1.split(' ').next().unwrap().parse().unwrap();
    // The stamps claim a queue of 4 s.
    assert!((1.0..3.5).contains(&seconds), "{text}");
}
