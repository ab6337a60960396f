//! iperf3's control connection: one-byte states, and documents behind their length.

use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::messages::State;
use crate::error::{Error, ErrorKind, Result};
use crate::plan::Keepalive;
use crate::protocol::channel::message::{self, Message};
use crate::protocol::io::{Command, SocketId};
use crate::protocol::liveness::KEEPALIVE;
use crate::protocol::session::Session;
use crate::units::Moment;

/// As many unanswered keepalives as every system allows.
const KEEPALIVE_COUNT: u32 = 127;
/// What is read at once, where no long document is awaited.
const READ_AHEAD: usize = 4096;

pub(super) struct Control {
    pub socket: SocketId,
    /// `client` or `server`, for messages.
    peer: &'static str,
    flood: Option<Flood>,
}

/// This end's datagrams may have filled a queue, in which its next message then waits. They show nothing of it.
#[derive(Clone, Copy)]
struct Flood {
    began: Moment,
    /// The peer sends keepalives of its own, which take the other direction.
    peer_keeps_alive: bool,
}

/// A document behind its length, and behind a state if it needs one.
pub(super) fn frame(prefix: Option<State>, document: &impl Serialize) -> Vec<u8> {
    let text = serde_json::to_vec(document).unwrap_or_default();
    prefix.map(|state| state as u8).into_iter().chain((text.len() as u32).to_be_bytes()).chain(text).collect()
}

impl Control {
    pub fn new(
        session: &mut Session,
        socket: SocketId,
        peer: &'static str,
        keepalive: Option<Keepalive>,
    ) -> Self {
        session.socket(socket).wanted = READ_AHEAD;
        session.commands.extend(keepalive.map(|settings| Command::KeepAlive {
            socket,
            settings,
            required: true,
        }));
        Self { socket, peer, flood: None }
    }

    /// Has the kernel probe the path while UDP traffic runs, unless the user has `chosen` keepalives.
    pub fn watch_udp(&mut self, session: &mut Session, chosen: bool, sends: bool, peer_is_ringperf: bool) {
        // The kernel must not give up on the connection before the idle timeout does.
        let period = KEEPALIVE
            .max(Duration::from_secs(session.timeouts.idle.as_secs().div_ceil(KEEPALIVE_COUNT.into())));
        if !chosen {
            let settings =
                Keepalive { idle: Some(period), interval: Some(period), count: Some(KEEPALIVE_COUNT) };
            session.command(Command::KeepAlive { socket: self.socket, settings, required: false });
            session.socket(self.socket).keepalive = Some(period);
            session.path.saw_keepalive(period);
        }
        self.flood =
            sends.then_some(Flood { began: session.now, peer_keeps_alive: peer_is_ringperf && !chosen });
    }

    /// Whether the peer has been silent since `since` for longer than `limit` and the path explain.
    pub fn is_silent(&self, session: &Session, since: Moment, limit: Duration) -> bool {
        let (sample, path) = (session.sockets[self.socket.0].sample, &session.path);
        match self.flood.filter(|_| sample.undelivered.is_none_or(|bytes| bytes.0 > 0)) {
            // The peer's kernel has the message, so keepalives prove nothing more.
            None => path.is_silent(since, limit),
            Some(flood)
                if (flood.peer_keeps_alive && sample.segments_in.is_some())
                    || path.last_keepalive() > flood.began + KEEPALIVE / 2 =>
            {
                path.is_silent(since.max(path.last_keepalive()), limit)
            }
            // Nothing has got through the queue yet, so it may be of any depth.
            Some(_) => path.is_silent(since, path.idle_limit()),
        }
    }

    pub fn malformed(&self, what: impl std::fmt::Display) -> Error {
        Error::new(ErrorKind::Malformed, format!("the {} sent {what}", self.peer))
    }

    pub fn timed_out(&self, what: &str, waited: Duration) -> Error {
        let message = format!("the {} did not send {what} within {:.1} s", self.peer, waited.as_secs_f64());
        Error::new(ErrorKind::TimedOut, message)
    }

    pub fn send_state(&self, session: &mut Session, state: State) {
        session.send(self.socket, vec![state as u8]);
    }

    pub fn send_message(&self, session: &mut Session, message: &Message) {
        session.send(self.socket, frame(Some(State::Channel), &message.encode()));
    }

    /// Takes the channel's message that the unread bytes start with, once it is all here.
    pub fn take_message(&self, session: &mut Session) -> Result<Option<Message>> {
        let Some(value) = self.take_document(session, 1, "a message", message::MAX_LEN)? else {
            return Ok(None);
        };
        Message::decode(value).map(Some).map_err(|what| self.malformed(what))
    }

    /// The first `length` unread bytes, once they are here.
    pub fn peek<'a>(&self, session: &'a mut Session, length: usize) -> Result<Option<&'a [u8]>> {
        session.connected(self.socket)?;
        let socket = session.socket(self.socket);
        // A look at the first byte must not stop the reading of a long message that it starts.
        socket.wanted = socket.wanted.max(length);
        let gone = |how: &str| Error::new(ErrorKind::PeerGone, format!("the {} {how}", self.peer));
        match &socket.error {
            _ if socket.bytes.len() >= length => Ok(Some(&socket.bytes[..length])),
            Some(cause) => {
                Err(gone(&format!("broke the control connection: {}", cause.kind())).caused_by(cause))
            }
            None if socket.eof => Err(gone("closed the control connection")),
            None => Ok(None),
        }
    }

    pub fn consume(&self, session: &mut Session, length: usize) {
        let socket = session.socket(self.socket);
        socket.bytes.drain(..length);
        socket.wanted = READ_AHEAD;
    }

    pub fn peek_state(&self, session: &mut Session) -> Result<Option<State>> {
        let Some(&[byte]) = self.peek(session, 1)? else { return Ok(None) };
        State::from_byte(byte)
            .map(Some)
            .ok_or_else(|| self.malformed(format_args!("the unknown control message {byte}")))
    }

    /// The number that follows `skipped` unread bytes.
    pub fn peek_number(&self, session: &mut Session, skipped: usize) -> Result<Option<u32>> {
        Ok(self
            .peek(session, skipped + 4)?
            .and_then(|bytes| bytes.last_chunk())
            .copied()
            .map(u32::from_be_bytes))
    }

    /// Takes a JSON document of at most `most` bytes that follows `skipped` others, once it is all here.
    pub fn take_document<T: DeserializeOwned>(
        &self,
        session: &mut Session,
        skipped: usize,
        what: &str,
        most: usize,
    ) -> Result<Option<T>> {
        let Some(length) = self.peek_number(session, skipped)?.map(|length| length as usize) else {
            return Ok(None);
        };
        if length > most {
            return Err(self.malformed(format_args!("{what} of {length} bytes; the most is {most}")));
        }
        let Some(bytes) = self.peek(session, skipped + 4 + length)? else { return Ok(None) };
        // A title in a legacy encoding is no reason to refuse a test.
        let document = serde_json::from_str(&String::from_utf8_lossy(&bytes[skipped + 4..]));
        self.consume(session, skipped + 4 + length);
        document.map(Some).map_err(|cause| {
            self.malformed(format_args!("{what} that cannot be read: {:.120}", cause.to_string()))
        })
    }
}
