//! iperf3's control connection. Every wait on it is bounded.

use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use socket2::TcpKeepalive;

use crate::cancel::Cancel;
use crate::error::{Context, Error, ErrorKind, Result};
use crate::plan::Keepalive;
use crate::session::TICK;
use crate::sys::{self, Interest, Link, clock};
use crate::units::Moment;
use crate::wire::iperf3::State;

pub(crate) struct Channel {
    pub link: Link,
    /// `client` or `server`, for messages.
    peer: &'static str,
    /// The time that each message may take.
    pub limit: Duration,
    /// Ends waits early, while set.
    pub cancel: Option<Cancel>,
}

impl Channel {
    pub fn new(link: Link, peer: &'static str, limit: Duration, cancel: &Cancel) -> Self {
        // Without it, small messages are only slower.
        let _ = link.socket.set_tcp_nodelay(true);
        Self { link, peer, limit, cancel: Some(cancel.clone()) }
    }

    pub fn keep_alive(&self, settings: Option<Keepalive>) -> Result<()> {
        let Some(Keepalive { idle, interval, count }) = settings else { return Ok(()) };
        let keepalive = idle.into_iter().fold(TcpKeepalive::new(), TcpKeepalive::with_time);
        sys::keepalive_probes(keepalive, interval, count)
            .and_then(|keepalive| self.link.socket.set_tcp_keepalive(&keepalive))
            .doing("cannot set the control connection's keepalive")
    }

    fn gone(&self, how: impl std::fmt::Display) -> Error {
        Error::new(ErrorKind::PeerGone, format!("the {} {how}", self.peer))
    }

    pub fn malformed(&self, what: impl std::fmt::Display) -> Error {
        Error::new(ErrorKind::Malformed, format!("the {} sent {what}", self.peer))
    }

    pub fn send(&self, bytes: &[u8]) -> Result<()> {
        self.link
            .send_all(bytes, self.limit)
            .map_err(|cause| self.gone(format_args!("broke the control connection: {}", cause.kind())))
    }

    pub fn send_state(&self, state: State) -> Result<()> {
        self.send(&[state as u8])
    }

    pub fn send_document(&self, prefix: Option<State>, document: &impl Serialize) -> Result<()> {
        self.send(&frame(prefix, document))
    }

    /// Some bytes, if any come in time.
    fn read_some(&self, buffer: &mut [u8], patience: Duration) -> Result<usize> {
        match self.link.patiently(Interest::Read, patience, || self.link.receive(buffer)) {
            Ok(0) => Err(self.gone("closed the control connection")),
            Ok(length) => Ok(length),
            Err(cause) if sys::is_transient(&cause) => Ok(0),
            Err(cause) => Err(self.gone(format_args!("broke the control connection: {}", cause.kind()))),
        }
    }

    fn read_exact(&self, mut buffer: &mut [u8], deadline: Moment, what: &str) -> Result<()> {
        while !buffer.is_empty() {
            let length = self.read_some(buffer, TICK)?;
            buffer = &mut buffer[length..];
            if buffer.is_empty() {
                break;
            }
            if self.cancel.as_ref().is_some_and(Cancel::is_cancelled) {
                return Err(Error::new(ErrorKind::System, "the test was cancelled"));
            }
            if clock::now() >= deadline {
                let message =
                    format!("the {} did not send {what} within {:.1} s", self.peer, self.limit.as_secs_f64());
                return Err(Error::new(ErrorKind::Unreachable, message));
            }
        }
        Ok(())
    }

    pub fn read_byte(&self, what: &str) -> Result<u8> {
        let mut byte = [0];
        self.read_exact(&mut byte, clock::now() + self.limit, what).map(|()| byte[0])
    }

    pub fn read_number(&self, what: &str) -> Result<u32> {
        let mut bytes = [0; 4];
        self.read_exact(&mut bytes, clock::now() + self.limit, what).map(|()| u32::from_be_bytes(bytes))
    }

    pub fn state_of(&self, byte: u8) -> Result<State> {
        State::from_byte(byte)
            .ok_or_else(|| self.malformed(format_args!("the unknown control message {byte}")))
    }

    /// The next state, if one comes in time.
    pub fn poll_state(&self, patience: Duration) -> Result<Option<State>> {
        let mut byte = [0];
        if self.read_some(&mut byte, patience)? == 0 { Ok(None) } else { self.state_of(byte[0]).map(Some) }
    }

    /// Reads a JSON document of at most `most` bytes.
    pub fn read_document<T: DeserializeOwned>(&self, what: &str, most: usize) -> Result<T> {
        let deadline = clock::now() + self.limit;
        let length = self.read_number(what)? as usize;
        if length > most {
            return Err(self.malformed(format_args!("{what} of {length} bytes; the most is {most}")));
        }
        let mut text = vec![0; length];
        self.read_exact(&mut text, deadline, what)?;
        // A title in a legacy encoding is no reason to refuse a test.
        serde_json::from_str(&String::from_utf8_lossy(&text)).map_err(|cause| {
            self.malformed(format_args!("{what} that cannot be read: {:.120}", cause.to_string()))
        })
    }
}

/// A document behind its length, and behind a state if it needs one.
pub(crate) fn frame(prefix: Option<State>, document: &impl Serialize) -> Vec<u8> {
    let text = serde_json::to_vec(document).unwrap_or_default();
    prefix.map(|state| state as u8).into_iter().chain((text.len() as u32).to_be_bytes()).chain(text).collect()
}
