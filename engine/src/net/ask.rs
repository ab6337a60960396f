//! Finds out whether a server of iperf 2's kind has ringperf's channel.

use std::io;
use std::time::Duration;

use super::dial::connect;
use crate::cancel::Cancel;
use crate::plan::{Dial, Transport};
use crate::protocol::channel::question::{QUESTION_LEN, question, read_answer};
use crate::sys::{self, Interest};

/// Real iperf never answers a datagram, so a test against it starts this much later.
const UDP_WAITS: [Duration; 3] =
    [Duration::from_millis(50), Duration::from_millis(100), Duration::from_millis(200)];
const CONNECT_WAIT: Duration = Duration::from_secs(2);
/// On TCP the handshake has shown the round trip, and an answer may take this much longer than a few of those.
const TCP_WAIT: Duration = Duration::from_millis(500);

fn ask(dial: &Dial, transport: Transport, has_key: bool, cancel: &Cancel) -> io::Result<bool> {
    let dial = Dial { transport, ..dial.for_control() };
    let (socket, round_trip) = connect(&dial, CONNECT_WAIT, cancel).map_err(io::Error::other)?;
    let waits = round_trip.map_or(UDP_WAITS.to_vec(), |round_trip| vec![TCP_WAIT + round_trip * 4]);
    for wait in waits {
        socket.send_all(&question(transport, has_key), wait)?;
        let mut answer = [0; QUESTION_LEN];
        match socket.with_timeout(Interest::Read, wait, || socket.receive(&mut answer)) {
            Ok(length) => return Ok(read_answer(&answer[..length]) == Some(true)),
            Err(error) if sys::is_transient(&error) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(false)
}

/// It asks on the test's own transport, so that no other server on that port is disturbed.
pub(crate) fn has_channel(dial: &Dial, has_key: bool, cancel: &Cancel) -> bool {
    match ask(dial, dial.transport, has_key, cancel) {
        // A server without a UDP port opens one for a test on its channel.
        Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
            ask(dial, Transport::Tcp, has_key, cancel).unwrap_or(false)
        }
        answer => answer.unwrap_or(false),
    }
}
