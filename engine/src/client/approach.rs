//! Takes a classic test to ringperf's channel, if it needs that or is the better for it, and the server has one.

use std::io;
use std::time::Duration;

use super::Client;
use crate::cancel::Cancel;
use crate::driver::{Connection, Outbox};
use crate::error::{Context, ErrorKind, Operation, Result};
use crate::net;
use crate::plan::{Dial, Protocol, Transport};
use crate::protocol::channel::message::needs_channel;
use crate::protocol::channel::question::{QUESTION_LEN, question, read_answer};
use crate::protocol::classic::opening::{INVITATION_LEN, read_invitation};
use crate::protocol::classic::proposal::paused_header;
use crate::protocol::endpoints;
use crate::report::TestReport;
use crate::sys::{self, Interest, PeerSocket, clock};

/// How long a test that can do without the channel waits for its connection.
const CHANNEL_WAIT: Duration = Duration::from_millis(1500);

/// The wait after each question by datagram. Real iperf never answers, so a test against it starts this much later.
const WAITS: [Duration; 3] =
    [Duration::from_millis(50), Duration::from_millis(100), Duration::from_millis(200)];
/// Every test of several streams pays this one.
const WAITS_TO_SPREAD: [Duration; 1] = [Duration::from_millis(100)];
/// What an invitation may take beyond a round trip. A real server counts it in the first stream's time.
const PAUSE: Duration = Duration::from_millis(10);

/// If the server has the channel: whether this host sees receive queues on the way from it.
fn ask_by_datagram(
    dial: &Dial,
    has_key: bool,
    waits: &[Duration],
    cancel: &Cancel,
) -> io::Result<Option<bool>> {
    let dial = Dial { transport: Transport::Udp, ..dial.for_control() };
    let (socket, _) = net::connect(&dial, CHANNEL_WAIT, cancel).map_err(io::Error::other)?;
    for &wait in waits {
        socket.send_all(&question(has_key), wait)?;
        let mut answer = [0; QUESTION_LEN];
        match socket.with_timeout(Interest::Read, wait, || socket.receive(&mut answer)) {
            Ok(length) => {
                let has_channel = read_answer(&answer[..length]) == Some(true);
                return Ok(has_channel.then(|| sys::receive_queue(&socket.raw).is_some()));
            }
            Err(error) if sys::is_transient(&error) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(None)
}

/// If the server has the channel: whether it sees receive queues. A real server would log a connection that only asks,
/// count it against its `-P`, and may crash on it. So this sends the start of the first stream's `header`, and listens.
/// What comes stays unread.
fn ask_by_pausing(socket: &PeerSocket, header: &[u8], wait: Duration) -> io::Result<Option<bool>> {
    socket.send_all(header, wait)?;
    let mut answer = [0; INVITATION_LEN];
    // The test meets any error again, and says what it means.
    let length = socket.with_timeout(Interest::Read, wait, || socket.peek(&mut answer)).unwrap_or(0);
    Ok(read_invitation(&answer[..length]))
}

impl Client {
    pub(super) fn approach(&self, cancel: &Cancel, outbox: Outbox) -> Result<TestReport> {
        let plan = &self.plan;
        if let Some(feature) = plan.channel_feature().filter(|_| plan.protocol == Protocol::Classic) {
            return self.insist_on_channel(feature, cancel, outbox);
        }
        let is_preferred = plan.prefers_channel();
        if !(is_preferred || (plan.may_spread() && plan.may_move_to_channel())) {
            return self.run_test(cancel, outbox);
        }
        let dial = net::dials(plan)?.swap_remove(0);
        if !is_preferred && dial.peer.ip().is_loopback() {
            return self.run_test(cancel, outbox);
        }
        // It comes first on TCP too, since no server's clock runs meanwhile.
        let waits: &[Duration] = if is_preferred { &WAITS } else { &WAITS_TO_SPREAD };
        let is_closed = |error: &io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
        match (ask_by_datagram(&dial, plan.classic.permit_key.is_some(), waits, cancel), plan.transport) {
            (Ok(Some(sees_queues)), _) if is_preferred || sees_queues => {
                self.run_on_channel(dial, cancel, outbox)
            }
            // The idle probes would lengthen the pause, until a released server took the header for data.
            (_, Transport::Tcp) if plan.latency && plan.direction.server_sends() => {
                self.run_test(cancel, outbox)
            }
            (_, Transport::Tcp) => self.run_after_pause(is_preferred, cancel, outbox),
            // A server without a UDP port opens one for a test on its channel.
            (Err(error), _) if is_preferred && is_closed(&error) => {
                match self.run_on_channel(dial, cancel, outbox.clone()) {
                    Err(error) if error.kind() != ErrorKind::Denied => self.run_test(cancel, outbox),
                    result => result,
                }
            }
            _ => self.run_test(cancel, outbox),
        }
    }

    fn run_after_pause(&self, is_preferred: bool, cancel: &Cancel, outbox: Outbox) -> Result<TestReport> {
        let (dial, first) = self.connect_first(cancel)?;
        let Some(header) = paused_header(&self.plan, &dial, clock::wall_offset().stamp(clock::now())) else {
            return self.run_connected(Some((dial, first)), 0, cancel, outbox);
        };
        let info = first.info()?;
        let wait = info.connect_time.unwrap_or_default() + PAUSE;
        let invitation = ask_by_pausing(&first.socket, &header, wait).doing("the connection was lost")?;
        let can_spread = |server_sees_queues: bool| {
            if self.plan.direction.client_sends() { server_sees_queues } else { info.receive_queue.is_some() }
        };
        if !invitation.is_some_and(|sees_queues| is_preferred || can_spread(sees_queues)) {
            return self.run_connected(Some((dial, first)), header.len(), cancel, outbox);
        }
        // The user may have fixed its port, which a close in good order would hold.
        first.socket.reset_on_close();
        drop(first);
        self.run_on_channel(dial, cancel, outbox)
    }

    fn run_on_channel(&self, dial: Dial, cancel: &Cancel, outbox: Outbox) -> Result<TestReport> {
        // A firewall may pass only the test's own transport.
        let wait = self.plan.connect_timeout.min(CHANNEL_WAIT);
        let Ok((socket, time)) = net::connect(&dial.for_control(), wait, cancel) else {
            return self.run_test(cancel, outbox);
        };
        let on_channel = Self { plan: endpoints::on_channel(&self.plan, dial.peer) };
        let control = Connection::dialled(socket, Transport::Tcp, time);
        on_channel.run_connected(Some((dial, control)), 0, cancel, outbox)
    }

    fn insist_on_channel(&self, feature: &str, cancel: &Cancel, outbox: Outbox) -> Result<TestReport> {
        let on_channel = Self { plan: endpoints::on_channel(&self.plan, self.peer()?) };
        on_channel.run_test(cancel, outbox).map_err(|error| match error.kind() {
            ErrorKind::WrongProtocol => needs_channel(feature, "the server is iperf 2"),
            ErrorKind::Refused if error.operation() == Some(Operation::Connect) => {
                needs_channel(feature, "nothing listens on its TCP port, as with `-s -u`")
            }
            _ => error,
        })
    }
}
