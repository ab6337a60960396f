//! The steps around the streams of one classic TCP connection. Either end can be the sender.

use std::time::Duration;

use super::announced::{Announced, reason_to_give};
use super::opening::{self, Greeting, LEAST_LEN};
use super::settings;
use crate::error::{Error, ErrorKind, Result};
use crate::plan::{Length, Payload, Workload};
use crate::protocol::io::{Command, SocketId, StreamId};
use crate::protocol::liveness::GRACE;
use crate::protocol::session::Session;
use crate::protocol::spec::StreamSpec;
use crate::protocol::state::{StreamState, Told};
use crate::task::{ByteSender, Ending, Job, Order, Start, Task};
use crate::units::{ByteCount, Moment};

/// An old server reads one connection's header before it accepts the next, and has a backlog of five.
pub(super) const HELD_CONNECTIONS: u32 = 4;
/// How long a server may take to begin a stream that it was asked for.
pub(super) const ANSWER_WAIT: Duration = Duration::from_secs(5);

/// `header_data` is how much of the header, in `preamble` or sent earlier, counts as data.
pub(super) fn sender(
    spec: &StreamSpec,
    payload: &Payload,
    preamble: Vec<u8>,
    header_data: usize,
    ending: Ending,
) -> Task {
    spec.task(Job::SendBytes(ByteSender {
        preamble,
        header_data: ByteCount(header_data as u64),
        ..spec.byte_sender(spec.load(), payload, ending)
    }))
}

/// A client's wait for the stream that it asks for: a greeting, perhaps settings, then data.
pub(super) struct Awaited {
    /// Empty if the connection's sender asks.
    pub request: Vec<u8>,
    pub bursts: bool,
}

pub(super) struct TcpConnection {
    pub socket: SocketId,
    pub sender: Option<StreamId>,
    pub receiver: Option<StreamId>,
    pub announced: Option<Announced>,
    pub awaited: Option<Awaited>,
    /// The sender reads a refusal, should its stream be ended early.
    pub hears_refusal: bool,
    /// Whether the peer is ringperf, once it has shown that.
    pub ringperf: Option<bool>,
    /// Its sender makes requests, and reads the replies itself.
    requests: bool,
    resets_on_close: bool,
    ended_at: Option<Moment>,
}

fn has_cut_requests_short(session: &Session, id: StreamId) -> bool {
    matches!(session.info.workload, Workload::Bounceback(_)) && session.streams[id.0].told != Told::Nothing
}

impl TcpConnection {
    pub fn new(socket: SocketId) -> Self {
        Self {
            socket,
            sender: None,
            receiver: None,
            announced: None,
            awaited: None,
            hears_refusal: false,
            ringperf: None,
            requests: false,
            resets_on_close: false,
            ended_at: None,
        }
    }

    pub fn sending(socket: SocketId, sender: StreamId) -> Self {
        Self { sender: Some(sender), ..Self::new(socket) }
    }

    pub fn requesting(socket: SocketId, requester: StreamId) -> Self {
        Self { requests: true, ..Self::sending(socket, requester) }
    }

    /// What a requester got in place of a reply says why.
    fn check_replies(&self, session: &mut Session, requester: StreamId) -> Result<bool> {
        let Some(outcome) = &mut session.stream(requester).outcome else { return Ok(true) };
        let unanswered = outcome.wrong_reply.take();
        let why = match outcome.requests.as_ref().is_some_and(|log| log.answered > 0) {
            true => "the server stopped answering requests",
            false => "the server did not answer a request; bounceback needs iperf 2.1.7 or later",
        };
        match unanswered.as_deref().map(Greeting::read) {
            None => Ok(true),
            Some(Greeting::Refusal(reason)) => Err(Error::refused_by_server(reason)),
            Some(_) => Err(Error::new(ErrorKind::PeerGone, why)),
        }
    }

    /// Takes the peer's acknowledgement, and reads no further than it: data may follow.
    fn read_greeting(&mut self, session: &mut Session) -> Result<()> {
        let socket = &mut session.sockets[self.socket.0];
        // A ringperf server may follow its greeting with a refusal.
        while self.ringperf.is_none() || (self.receiver.is_none() && self.ringperf == Some(true)) {
            match Greeting::read(&socket.bytes) {
                Greeting::Need(length) if !socket.eof => {
                    socket.wanted = length;
                    break;
                }
                Greeting::Need(_) | Greeting::None => {
                    self.ringperf.get_or_insert(false);
                    break;
                }
                Greeting::Ack { length, ringperf, answers } => {
                    session.commands.extend(answers.same_host.then_some(Command::PeerIsLocal));
                    socket.bytes.drain(..length);
                    socket.wanted = 0;
                    self.ringperf.get_or_insert(ringperf);
                }
                Greeting::Refusal(reason) => return Err(Error::refused_by_server(reason)),
                Greeting::Iperf3 => {
                    let message = "the server speaks iperf3's protocol, not iperf 2's";
                    return Err(Error::new(ErrorKind::WrongProtocol, message));
                }
            }
        }
        let dropped =
            |cause| Error::io("the peer dropped the connection", cause).with_kind(ErrorKind::PeerGone);
        socket.error.as_ref().map(dropped).map_or(Ok(()), Err)
    }

    /// Asks for the stream, and starts its receiver once all that precedes the data is read.
    fn await_stream(
        &mut self,
        session: &mut Session,
        receiver: StreamId,
        start: Option<Moment>,
    ) -> Result<()> {
        self.read_greeting(session)?;
        let (Some(awaited), Some(start)) = (&mut self.awaited, start.filter(|&start| session.reached(start)))
        else {
            return Ok(());
        };
        if !awaited.request.is_empty() {
            session.send(self.socket, std::mem::take(&mut awaited.request));
        }
        let (socket, mut counted) = (session.socket(self.socket), None);
        if self.ringperf.is_some() {
            let settings_len = settings::leading_len(&socket.bytes);
            socket.wanted = if awaited.bursts { settings_len.max(LEAST_LEN) } else { 0 };
            let skipped =
                if awaited.bursts { settings_len.min(socket.bytes.len()) } else { socket.bytes.len() };
            counted = (socket.bytes.len() >= socket.wanted || socket.eof).then_some(skipped);
        }
        if let Some(skipped) = counted {
            let read = std::mem::take(&mut socket.bytes);
            let (already_read, burst_start) = (ByteCount(read.len() as u64), read[skipped..].to_vec());
            (socket.wanted, self.awaited) = (0, None);
            session.start(receiver, Start { at: session.now, with_data: true, already_read, burst_start });
        } else if session.path.is_late(start.max(session.last_received()), ANSWER_WAIT) {
            let message = "the server sent nothing back; that needs iperf 2.1 or later";
            return Err(Error::new(ErrorKind::PeerGone, message));
        }
        Ok(())
    }

    /// A sender that has the connection to itself waits for the peer's close. Closing first, with something
    /// unread, would reset the connection under a receiver that is still reading.
    fn await_close(&mut self, session: &mut Session, sender: StreamId) -> Result<bool> {
        self.read_greeting(session)?;
        let socket = session.socket(self.socket);
        if self.ringperf.is_some() && !matches!(Greeting::read(&socket.bytes), Greeting::Need(_)) {
            socket.bytes.clear();
        }
        socket.wanted = Greeting::MAX_LEN;
        let closed = socket.eof || has_cut_requests_short(session, sender);
        let stream = session.stream(sender);
        let (running, in_order) = (stream.is_running(), !stream.has_failed() && stream.told != Told::Abort);
        if running || closed || !in_order {
            return Ok(!running);
        }
        let (told, ended_at) = (stream.told, *self.ended_at.get_or_insert(session.now));
        let late = session.path.is_late(ended_at, GRACE);
        if late && self.ringperf == Some(true) && told == Told::Nothing {
            return Err(Error::new(ErrorKind::PeerGone, "the server did not confirm the end of the stream"));
        }
        Ok(late)
    }

    /// Says whether the connection is done, and closed. `start` is a client's, once it has started.
    pub fn step(&mut self, session: &mut Session, start: Option<Moment>) -> bool {
        if !std::mem::replace(&mut self.resets_on_close, true) {
            // The kernel would close a killed process's connection in good order, as if its stream were whole.
            session.command(Command::Reset(self.socket));
        }
        let (stream, stepped) = match (self.sender, self.receiver) {
            (_, Some(receiver))
                if self.awaited.is_some() && session.stream(receiver).told == Told::Nothing =>
            {
                (receiver, self.await_stream(session, receiver, start).map(|()| true))
            }
            (_, Some(receiver)) => (receiver, Ok(true)),
            (Some(requester), None) if self.requests => (requester, self.check_replies(session, requester)),
            (Some(sender), None) => (sender, self.await_close(session, sender)),
            (None, None) => return true,
        };
        if let Err(error) = &stepped {
            session.fail_stream(stream, error.clone());
        }
        if let Some(receiver) = self.receiver {
            if let Some(announced) = self.announced {
                announced.check(session, receiver, start);
            }
            // The peer learns of a failure only from the reset, which must not wait for the other direction.
            let both = self.sender.into_iter().chain([receiver]);
            if both.clone().any(|id| session.stream(id).has_failed()) {
                both.for_each(|id| session.order(id, Order::ABORT));
            }
        }
        let mut streams = self.sender.into_iter().chain([stream]).map(|id| &session.streams[id.0]);
        if stepped == Ok(false) || streams.clone().any(|stream| stream.is_running()) {
            return false;
        }
        // A client that chose to end early needs no telling.
        let ended_early = |stream: &StreamState| {
            stream.outcome.as_ref().and_then(|outcome| outcome.failure.as_ref()).map(Error::kind)
                == Some(ErrorKind::EndedEarly)
        };
        let broken =
            streams.any(|stream| (stream.has_failed() && !ended_early(stream)) || stream.told == Told::Abort);
        if broken && self.hears_refusal {
            session.send(self.socket, opening::refusal(&reason_to_give(session, stream)));
        }
        // Requests announce no length, so only a reset tells the server that some are missing.
        let left_out = has_cut_requests_short(session, stream) && session.info.length != Length::Endless;
        if !broken && !left_out {
            session.command(Command::CancelReset(self.socket));
        }
        session.close(self.socket);
        true
    }
}
