//! A client's UDP streams, until the server says that their hellos have reached it.

use std::time::Duration;

use super::datagram::{ChannelDatagram, Secret};
use crate::error::{Error, ErrorKind, Result};
use crate::protocol::io::{SocketId, Wanted};
use crate::protocol::liveness::TICK;
use crate::protocol::session::Session;
use crate::report::Flow;
use crate::units::Moment;

/// Once some streams are open, one that stays unheard for this long is on a path that drops it whole.
const STRAGGLER_WAIT: Duration = Duration::from_millis(1500);
/// A survey is one of many short tests.
const SURVEY_WAIT: Duration = Duration::from_millis(700);

struct Unheard {
    /// The number in its hello.
    stream: u32,
    socket: SocketId,
    flow: Flow,
    proof: u64,
    error: Option<Error>,
}

pub(crate) struct Hellos {
    secret: Secret,
    /// The test goes on without the streams that the server cannot send.
    is_survey: bool,
    unheard: Vec<Unheard>,
    /// When the server last heard one.
    heard_at: Option<Moment>,
    next_send: Moment,
}

fn port_of(session: &Session, socket: SocketId) -> u16 {
    session.sockets[socket.0].info.map_or(0, |info| info.local.port())
}

impl Hellos {
    pub fn new(secret: Secret, is_survey: bool) -> Self {
        Self { secret, is_survey, unheard: Vec::new(), heard_at: None, next_send: Moment(0) }
    }

    pub fn add(&mut self, session: &mut Session, stream: u32, socket: SocketId, flow: Flow) {
        // A stream that is opened again gets as long as the first ones did.
        self.heard_at = self.heard_at.map(|_| session.now);
        self.next_send = self.next_send.min(session.now);
        session.socket(socket).wanted_datagrams = Some(Wanted::Messages);
        self.unheard.push(Unheard { stream, socket, flow, proof: 0, error: None });
    }

    pub fn heard(&mut self, session: &mut Session, mut streams: Vec<u32>) {
        streams.sort_unstable();
        let is_heard = |hello: &mut Unheard| streams.binary_search(&hello.stream).is_ok();
        for hello in self.unheard.extract_if(.., is_heard) {
            session.socket(hello.socket).stop_reading();
            self.heard_at = Some(session.now);
        }
    }

    fn repeat(&mut self, session: &mut Session, since: Moment) {
        let is_due = session.reached(self.next_send);
        for hello in &mut self.unheard {
            let socket = hello.socket;
            let state = session.socket(socket);
            if let Some(cause) = state.error.take() {
                hello.error = Some(Error::io("cannot open a UDP stream", &cause));
            }
            let before = hello.proof;
            for datagram in state.datagrams.drain(..) {
                if let Some(ChannelDatagram::Challenge(number)) = ChannelDatagram::decode(&datagram) {
                    hello.proof = number;
                }
            }
            if is_due || hello.proof != before {
                let (secret, stream, proof) = (self.secret, hello.stream, hello.proof);
                session.send(socket, ChannelDatagram::Hello { secret, stream, proof }.encode());
            }
        }
        if is_due {
            // On a slow link, hellos that are only queued must not be buried under their repeats.
            let waited = session.now.since(self.heard_at.unwrap_or(since));
            self.next_send = session.now + TICK.max(waited / 4).max(session.path.allowance() / 4);
        }
    }

    /// Once there is nothing more to wait for: the streams that were never heard, each with its port. Those that
    /// send go on, and lose all. The wait began at `since`, and lasts for `limit` if none is heard.
    pub fn step(
        &mut self,
        session: &mut Session,
        since: Moment,
        limit: Duration,
    ) -> Result<Option<Vec<(u32, u16)>>> {
        // The server's word may be held up while its traffic is not. That is left unread.
        let has_traffic =
            |hello: &Unheard| session.sockets[hello.socket.0].datagrams.iter().any(Vec::is_empty);
        if self.unheard.iter().any(has_traffic) {
            let all = self.unheard.iter().map(|hello| hello.stream).collect();
            self.heard(session, all);
        }
        self.repeat(session, since);
        let Some(first) = self.unheard.first() else { return Ok(Some(Vec::new())) };
        let Some(heard_at) = self.heard_at else {
            let all_failed = self.unheard.iter().all(|hello| hello.error.is_some());
            return match &first.error {
                Some(error) if all_failed => Err(error.clone()),
                _ if session.path.is_late(since, limit) => Err(no_answer_on_udp()),
                _ => Ok(None),
            };
        };
        if !session.path.is_late(heard_at, if self.is_survey { SURVEY_WAIT } else { STRAGGLER_WAIT }) {
            return Ok(None);
        }
        let mut unopened = Vec::new();
        let mut unserved = Vec::new();
        for Unheard { stream, socket, flow, .. } in self.unheard.drain(..) {
            session.socket(socket).stop_reading();
            match flow {
                Flow::Receiving if !self.is_survey => unserved.push(port_of(session, socket).to_string()),
                _ => unopened.push((stream, port_of(session, socket))),
            }
        }
        if unserved.is_empty() {
            return Ok(Some(unopened));
        }
        let message = format!(
            "nothing from UDP port(s) {:.200} reaches the server, while other ports do, so it cannot send those streams; \
             the path drops some flows whole",
            unserved.join(", ")
        );
        Err(Error::new(ErrorKind::Unreachable, message))
    }
}

pub(crate) fn no_answer_on_udp() -> Error {
    Error::new(ErrorKind::Unreachable, "the server did not answer on UDP; is that port open in the firewall?")
}
