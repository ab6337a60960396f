//! A client's wait for the server to agree to what only ringperf can do. The protocol has no handshake of its own.

use super::side::Side;
use crate::error::{Error, ErrorKind, Result};
use crate::plan::Transport;
use crate::protocol::classic::opening::Greeting;
use crate::protocol::classic::udp;
use crate::protocol::extras::Extras;
use crate::protocol::io::{SocketId, Wanted};
use crate::protocol::liveness::{GRACE, TICK};
use crate::protocol::session::Session;
use crate::units::Moment;

pub(crate) struct Offer {
    pub sockets: Vec<SocketId>,
    /// Each with the message that asks.
    unanswered: Vec<(SocketId, Vec<u8>)>,
    since: Moment,
    next_send: Moment,
}

/// The greeting stays where it is, for the connection to take.
fn is_accepted_on_tcp(session: &mut Session, socket: SocketId, extras: &Extras) -> Result<bool> {
    let state = session.socket(socket);
    match Greeting::read(&state.bytes) {
        Greeting::Need(length) if !state.eof && state.error.is_none() => {
            state.wanted = length;
            Ok(false)
        }
        Greeting::Ack { answers, .. } if answers.extras => Ok(true),
        Greeting::Ack { ringperf: true, .. } => Err(extras.not_served("the server is too old a one")),
        Greeting::Refusal(reason) => Err(Error::refused_by_server(reason)),
        Greeting::Iperf3 => Err(extras.not_served("the server is iperf3")),
        _ => Err(extras.not_served("the server did not answer as one")),
    }
}

fn is_accepted_on_udp(session: &mut Session, socket: SocketId) -> Result<bool> {
    if let Some(closed) = udp::take_error(session, socket).filter(|error| error.kind() == ErrorKind::Refused)
    {
        return Err(closed);
    }
    let state = session.socket(socket);
    state.wanted_datagrams = Some(Wanted::All);
    let answer = state.datagrams.drain(..).find_map(|datagram| match Side::decode(&datagram)? {
        Side::Accepted => Some(Ok(true)),
        Side::Refusal(reason) => Some(Err(Error::refused_by_server(reason))),
        _ => None,
    });
    answer.unwrap_or(Ok(false))
}

impl Offer {
    /// It is made at `start`.
    pub fn new(messages: Vec<(SocketId, Vec<u8>)>, start: Moment) -> Self {
        let sockets = messages.iter().map(|&(socket, _)| socket).collect();
        Self { sockets, unanswered: messages, since: start, next_send: start }
    }

    /// Says whether the test may begin.
    pub fn step(&mut self, session: &mut Session, extras: &Extras) -> Result<bool> {
        let udp = session.info.transport == Transport::Udp;
        for (socket, message) in std::mem::take(&mut self.unanswered) {
            match if udp {
                is_accepted_on_udp(session, socket)
            } else {
                is_accepted_on_tcp(session, socket, extras)
            }? {
                true => self.since = session.now,
                false => self.unanswered.push((socket, message)),
            }
        }
        if session.reached(self.next_send) {
            self.unanswered.iter().for_each(|(socket, message)| session.send(*socket, message.clone()));
            let pause = (session.now.since(self.since) / 4).max(TICK);
            self.next_send = if udp { session.now + pause } else { Moment::NEVER };
        }
        if !self.unanswered.is_empty() && session.path.is_silent(self.since, GRACE * 2) {
            // The server agrees, so the other flows are dead. The test is to show that.
            if udp && self.unanswered.len() < self.sockets.len() {
                return Ok(true);
            }
            return Err(extras
                .not_served("the server did not answer: it is iperf, an older ringperf, or out of reach"));
        }
        Ok(self.unanswered.is_empty())
    }
}
