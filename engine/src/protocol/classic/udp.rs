//! The steps around the streams of one classic UDP socket: asking for a stream, ending it, and the report.

use std::time::Duration;

use super::announced::{Announced, reason_to_give};
use super::datagram::{self, OWN_FORMAT, SMALLEST, UDP_LEN, bare_header, from_ringperf, recognise};
use super::pending::FlowRequest;
use super::server_report::{self, ServerReport};
use super::settings::Settings;
use super::tcp::ANSWER_WAIT;
use crate::error::{Error, ErrorKind, Result};
use crate::plan::Payload;
use crate::protocol::io::{ClosedFlow, Command, SocketId, StreamId, Wanted};
use crate::protocol::liveness::{KEEPALIVE, LEAST_WATCH, TICK};
use crate::protocol::packed::side::{self, Side};
use crate::protocol::session::Session;
use crate::protocol::spec::StreamSpec;
use crate::protocol::state::Told;
use crate::report::{End, Flow, Role};
use crate::task::{DatagramReceiver, DatagramSender, Entry, Fin, Order, Start};
use crate::units::{ByteCount, Moment, Stamp};
use crate::wire::datagram::{Header, Layout};

/// The pause between repeats of a stream's end. It grows with the wait, to spare a slow link.
const FIN_PAUSE: Duration = Duration::from_millis(250);
/// In pauses: the longest pause, and the silence after which a report is given up.
const FIN_TRIES: u32 = 10;
/// The same silence where the peer may never answer, and the repeats where it cannot.
const BLIND_FINS: u32 = 3;
const BLIND_PAUSE: Duration = Duration::from_millis(10);

/// How a stream's datagrams begin.
#[derive(Clone, Debug)]
pub(super) struct HeaderTemplate {
    pub layout: Layout,
    pub header: Vec<u8>,
}

impl HeaderTemplate {
    /// With all of `settings` if the datagrams hold them and no offer has carried them, and else with none.
    pub fn new(settings: &Settings, spec: &StreamSpec) -> Self {
        let carries = spec.load().block.as_usize() >= UDP_LEN && !spec.extras().any();
        if carries { Self { layout: Layout::Id64, header: settings.to_udp() } } else { Self::bare() }
    }

    pub fn bare() -> Self {
        Self { layout: Layout::Id64, header: bare_header() }
    }

    /// `version` is the receiver's.
    pub fn sender(&self, spec: &StreamSpec, payload: &Payload, version: Option<[u16; 3]>) -> DatagramSender {
        DatagramSender {
            smallest: if spec.marked_frames().is_some() { UDP_LEN } else { SMALLEST },
            frame_fields: spec.marked_frames().map(|_| datagram::frame_fields(version)),
            trip_times: spec.trip_times,
            ..DatagramSender::new(spec.load(), payload, self.layout, self.header.clone())
        }
    }
}

/// `version` is the sender's.
pub(super) fn receiver(spec: &StreamSpec, version: Option<[u16; 3]>) -> DatagramReceiver {
    let frames = spec.marked_frames().map(|_| datagram::frame_fields(version));
    let receiver = spec.datagram_receiver(if spec.extras().any() { |_| OWN_FORMAT } else { recognise });
    DatagramReceiver { starts_on_arrival: true, frames, ..receiver }
}

/// Takes the socket's error. Only a closed port is sure to last.
pub(crate) fn take_error(session: &mut Session, socket: SocketId) -> Option<Error> {
    let error = Error::io("cannot reach the peer", &session.socket(socket).error.take()?);
    Some(if matches!(error.kind(), ErrorKind::Refused | ErrorKind::PeerGone) {
        Error::udp_port_closed()
    } else {
        error
    })
}

/// Tells a sender why it is not served, now and while it keeps sending.
pub(super) fn refuse(socket: SocketId, flow: &FlowRequest, reason: &str) -> Vec<Command> {
    let Some(first) = flow.first_refusal(reason) else { return Vec::new() };
    vec![Command::CloseFlow(socket, ClosedFlow::Refused(flow.refusal(reason))), Command::Send(socket, first)]
}

/// What the receiver's answer to the end of a stream is to its sender.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Report {
    Required,
    /// Required only of ringperf.
    Optional,
    /// It only shows that the end has arrived.
    Receipt,
    None,
}

pub(super) struct Sender {
    stream: StreamId,
    header: Vec<u8>,
    report: Report,
    /// Answer the report with this end's figures.
    pub shares_peer_stats: bool,
    /// A closed port at the start is only a server between two listening sockets.
    entering: bool,
    stops_on_icmp: bool,
    /// It has waited since then for the client's word to start.
    pub held_since: Option<Moment>,
    /// The receiver has said that the stream was arriving.
    heard: bool,
    /// The stream that is to come back has not begun, so it is still unknown whether the peer reports.
    awaits_peer: bool,
    ending: Option<Ending>,
}

struct Ending {
    began: Moment,
    /// When the wait last had a reason to go on.
    since: Moment,
    next: Moment,
    sent: u32,
    length: usize,
    least_queued: Option<ByteCount>,
    /// A report that was cut short.
    partial: Option<ServerReport>,
}

pub(super) struct Receiver {
    pub stream: StreamId,
    announced: Option<Announced>,
    /// A client's request for the stream (empty if its sender asks), until the stream begins.
    pub request: Option<Vec<u8>>,
    pub reports: bool,
    /// Wait for a ringperf server's figures.
    pub wants_peer_stats: bool,
    next_send: Moment,
    ended_at: Option<Moment>,
}

pub(super) struct UdpConnection {
    pub socket: SocketId,
    pub sender: Option<Sender>,
    pub receiver: Option<Receiver>,
    /// What the peer began with, if it came through a listener.
    flow: Option<Box<FlowRequest>>,
    pub ringperf: bool,
    /// The peer's offer is to be accepted, once the streams are ready.
    owes_acceptance: bool,
    /// The answer to each repeat of the peer's end.
    report: Option<Vec<u8>>,
    /// Its sender, if that has ended without any word from the receiver.
    pub unheard: Option<StreamId>,
}

impl Sender {
    pub fn new(stream: StreamId, job: &DatagramSender, report: Report) -> Self {
        let (header, entering, stops_on_icmp) = (job.header.clone(), job.entry.is_some(), job.stops_on_icmp);
        Self { header, report, entering, stops_on_icmp, ..Self::requesting(stream) }
    }

    pub fn requesting(stream: StreamId) -> Self {
        let (header, report) = (bare_header(), Report::Required);
        Self {
            stream,
            header,
            report,
            shares_peer_stats: false,
            entering: false,
            stops_on_icmp: false,
            held_since: None,
            heard: false,
            awaits_peer: false,
            ending: None,
        }
    }

    fn take_report(&mut self, session: &mut Session, socket: SocketId, report: &ServerReport) {
        let Some(outcome) = &mut session.stream(self.stream).outcome else { return };
        outcome.remote = (self.report != Report::Receipt).then(|| report.to_end());
        let peer_stats = Side::PeerStats(Box::new(outcome.local.to_peer_stats()));
        if let Some(fin) = outcome.fin.filter(|_| self.shares_peer_stats) {
            // The client does without it if it is lost.
            session.send(socket, peer_stats.encode(fin.layout));
        }
    }

    /// A keepalive that comes long after the stream's end shows a queue, which its repeats of that end wait in.
    fn hear_keepalive(&mut self, session: &mut Session) {
        self.heard = true;
        if let Some(ending) = &self.ending {
            let usual = KEEPALIVE + session.stream(self.stream).timing.gap;
            session.path.saw_overrun(session.now.since(ending.began + usual));
        }
    }

    /// Says whether this was the report.
    fn hear(&mut self, session: &mut Session, socket: SocketId, answer: &[u8]) -> bool {
        let (Some(ending), report) = (&mut self.ending, ServerReport::decode(answer)) else { return false };
        // A server cuts its answer to an unproved address down to the size of the question.
        let longer = session.info.verify || session.info.mix.is_some();
        let whole = if longer { server_report::MAX_LEN } else { server_report::FULL_LEN };
        if answer.len() == ending.length && ending.length < whole {
            (ending.partial, ending.length) = (report, whole);
            (ending.since, ending.next) = (session.now, session.now);
            return false;
        }
        report.inspect(|report| self.take_report(session, socket, report)).is_some()
    }

    /// Ends the stream, and says whether that is done.
    fn step(
        &mut self,
        session: &mut Session,
        socket: SocketId,
        ringperf: bool,
        error: Option<&Error>,
    ) -> Result<bool> {
        let (now, stream) = (session.now, &session.streams[self.stream.0]);
        let Some(outcome) = &stream.outcome else {
            if self.held_since.is_some_and(|since| session.path.is_late(since, session.timeouts.handshake)) {
                return Err(Error::new(
                    ErrorKind::PeerGone,
                    "the client did not start the stream that it asked for",
                ));
            }
            let entering =
                self.entering && stream.progress.began.is_none_or(|at| now < at + Entry::GRACE + TICK);
            let fatal =
                |error: &&Error| self.stops_on_icmp || (error.kind() == ErrorKind::Refused && !entering);
            return error.filter(fatal).cloned().map_or(Ok(false), Err);
        };
        let Some(fin) = outcome.fin.filter(|_| outcome.failure.is_none()) else { return Ok(true) };
        let (aborted, trouble, state) =
            (stream.told == Told::Abort, outcome.trouble.clone(), &session.sockets[socket.0]);
        let blind = self.report == Report::None || aborted || state.info.is_some_and(|info| info.shared);
        let new = Ending {
            began: now,
            since: now,
            next: now,
            sent: 0,
            length: fin.length,
            least_queued: None,
            partial: None,
        };
        let stopped = aborted && ringperf && session.info.role == Role::Server;
        let refusal = stopped.then(|| Side::Refusal(reason_to_give(session, self.stream)).encode(fin.layout));
        let ending = self.ending.get_or_insert(new);
        // While this host's own queue is still draining, the receiver has not seen the end.
        if state
            .sample
            .undelivered
            .is_some_and(|queued| ending.least_queued.is_none_or(|least| queued < least))
        {
            (ending.least_queued, ending.since) = (state.sample.undelivered, now);
        }
        let sure = ending.partial.is_none() && (self.report == Report::Required || ringperf);
        let since = ending.since.max(session.path.last_keepalive());
        let silent = !self.awaits_peer
            && session.path.is_silent(since, FIN_PAUSE * if sure { FIN_TRIES } else { BLIND_FINS });
        let closed = error.filter(|error| error.kind() == ErrorKind::Refused);
        if closed.is_none() && !silent && session.reached(ending.next) {
            // The reason goes first: the client takes the end alone for that of a whole stream.
            session.commands.extend(refusal.map(|refusal| Command::Send(socket, refusal)));
            let mut datagram = self.header.clone();
            datagram.resize(ending.length, 0);
            fin.layout.stamp_fin(&mut datagram, fin.total, fin.sent);
            session.send(socket, datagram);
            let pause = (now.since(ending.began) / FIN_TRIES).clamp(FIN_PAUSE, FIN_PAUSE * FIN_TRIES);
            (ending.sent, ending.next) = (ending.sent + 1, now + if blind { BLIND_PAUSE } else { pause });
            session.reached(ending.next);
        }
        if closed.is_none() && !silent {
            return Ok(blind && ending.sent >= BLIND_FINS);
        }
        match ending.partial.take() {
            Some(report) => self.take_report(session, socket, &report),
            None if blind
                || !(self.report == Report::Required || (self.report == Report::Optional && ringperf)) => {}
            None => {
                let unanswered = match self.heard {
                    true => "datagrams arrived, but no report came from the receiver, so the loss is unknown",
                    false => "no report came from the receiver, so the loss is unknown",
                };
                // A route that was missing for a while matters only now that the stream has not ended well.
                return Err(trouble
                    .or(closed.cloned())
                    .unwrap_or_else(|| Error::new(ErrorKind::NoReport, unanswered)));
            }
        }
        Ok(true)
    }
}

impl Receiver {
    /// `since` is when the stream's first datagram came.
    pub fn new(stream: StreamId, announced: Option<Announced>, since: Option<Moment>) -> Self {
        let next_send = since.map_or(Moment(0), |since| since + KEEPALIVE);
        Self {
            stream,
            announced,
            request: None,
            reports: true,
            wants_peer_stats: false,
            next_send,
            ended_at: None,
        }
    }

    fn ask(&mut self, session: &mut Session, socket: SocketId, start: Moment) -> Result<()> {
        if let Some(began) = session.stream(self.stream).progress.began {
            (self.request, self.next_send) = (None, began + KEEPALIVE);
        } else if session
            .path
            .is_late(start.max(session.path.last_keepalive()).max(session.last_received()), ANSWER_WAIT)
        {
            let message = "the server sent nothing back, as is usual before iperf 2.1";
            return Err(Error::new(ErrorKind::Unreachable, message));
        }
        let request = self.request.as_ref().filter(|request| !request.is_empty());
        if let Some(request) = request.filter(|_| session.reached(self.next_send.max(start))) {
            // One datagram alone starts nothing on a ringperf server.
            (0..2).for_each(|_| session.send(socket, request.clone()));
            self.next_send = session.now + (session.now.since(start) / 2).max(TICK);
        }
        Ok(())
    }

    /// A sender learns nothing else of a deep queue, in which its stream's end may wait for a long time.
    fn keep_alive(&mut self, session: &mut Session, socket: SocketId) {
        let stream = &session.streams[self.stream.0];
        let hearing = !session.path.is_late(stream.last_sign(), KEEPALIVE + stream.timing.gap);
        if hearing && session.now >= self.next_send {
            // The next hop's answers to ARP wait in the same queue, and without them nothing could be sent.
            if stream.progress.queueing > LEAST_WATCH {
                session.command(Command::ConfirmNeighbour(socket));
            }
            session.send(socket, Side::Echo(0).encode(Layout::Id64));
            self.next_send = session.now + KEEPALIVE;
        }
    }
}

impl UdpConnection {
    pub fn new(socket: SocketId, flow: Option<Box<FlowRequest>>) -> Self {
        let ringperf = flow.as_ref().is_some_and(|flow| flow.settings.ringperf.is_some());
        let owes_acceptance = flow.as_ref().is_some_and(|flow| flow.settings.extras().any());
        Self {
            socket,
            sender: None,
            receiver: None,
            flow,
            ringperf,
            owes_acceptance,
            report: None,
            unheard: None,
        }
    }

    fn hear(&mut self, session: &mut Session, datagram: &[u8]) -> Result<()> {
        self.ringperf |= from_ringperf(datagram);
        let header = recognise(datagram).decode(datagram, u64::from(u32::MAX >> 1));
        match (Side::decode(datagram), &self.report) {
            (Some(Side::Refusal(reason)), _) => return Err(Error::refused_by_server(reason)),
            (Some(Side::Offer(_)), _) => self.owes_acceptance = self.flow.is_some(),
            (Some(Side::Start), _) => self.release_sender(session),
            (Some(Side::Accepted), _) => {}
            (Some(Side::Echo(_)), _) => {
                self.ringperf = true;
                session.path.saw_keepalive(KEEPALIVE);
                if let Some(sender) = &mut self.sender {
                    sender.hear_keepalive(session);
                }
            }
            (Some(Side::PeerStats(peer_stats)), _) => {
                let ended = self
                    .receiver
                    .take_if(|receiver| receiver.wants_peer_stats && receiver.ended_at.is_some());
                let outcome = ended.and_then(|receiver| session.stream(receiver.stream).outcome.as_mut());
                outcome
                    .into_iter()
                    .for_each(|outcome| outcome.remote = Some(End::from_peer_stats(&peer_stats)));
            }
            (_, Some(report)) if header != Header::Other => {
                session.send(self.socket, report.clone());
                session.path.saw_sign();
            }
            // A report echoes the header of the end that it answers.
            _ if matches!(header, Header::Data { .. }) && self.receiver.is_some() => {}
            _ => drop(self.sender.take_if(|sender| sender.hear(session, self.socket, datagram))),
        }
        Ok(())
    }

    fn release_sender(&mut self, session: &mut Session) {
        if let Some(sender) = self.sender.as_mut().filter(|sender| sender.held_since.is_some()) {
            sender.held_since = None;
            session.start(sender.stream, Start::at(session.now));
        }
    }

    /// Answers the end of the stream that was received, or says why there will be no report.
    fn answer_end(&mut self, session: &mut Session, stream: StreamId, reports: bool) -> Option<Fin> {
        let outcome = session.streams[stream.0].outcome.as_ref()?;
        let Some(fin) = outcome.fin.filter(|_| outcome.failure.is_none()) else {
            let reason = reason_to_give(session, stream);
            session.commands.extend(self.flow.iter().flat_map(|flow| refuse(self.socket, flow, &reason)));
            return None;
        };
        let mut header = [0; 16];
        fin.layout.stamp_fin(&mut header, fin.total, fin.sent);
        let mut report = ServerReport::of(&outcome.local, fin.layout).encode(fin.layout, &header);
        if session.socket(self.socket).streams.len() > 1 {
            side::mark_report(&mut report);
        }
        let answer = reports.then(|| report.clone());
        session.command(Command::CloseFlow(self.socket, ClosedFlow::Ended { answer, last_sent: fin.sent }));
        if self.flow.as_ref().is_some_and(|flow| flow.reply_limit.is_some()) {
            ServerReport::shorten(&mut report, fin.length);
        }
        self.report = reports.then_some(report);
        self.report.iter().for_each(|report| session.send(self.socket, report.clone()));
        Some(fin)
    }

    /// Says whether the receiver is done.
    fn step_receiver(
        &mut self,
        session: &mut Session,
        receiver: &mut Receiver,
        start: Option<Moment>,
    ) -> Result<bool> {
        if session.stream(receiver.stream).is_running() {
            let may_answer = self.flow.is_none() || receiver.reports;
            match (start, &receiver.request) {
                (Some(start), Some(_)) => receiver.ask(session, self.socket, start)?,
                (_, None) if self.ringperf && may_answer => receiver.keep_alive(session, self.socket),
                _ => {}
            }
            // A real sender that awaits no report does not repeat its end, which a full queue is likely to drop.
            if !self.ringperf
                && (self.flow.is_none() || !receiver.reports)
                && session.stream(receiver.stream).has_run_its_time()
            {
                session.order(receiver.stream, Order::FINISH);
            }
            return Ok(false);
        }
        if receiver.ended_at.is_none() {
            // Only ringperf's server takes a report in full duplex.
            let reports = receiver.reports || (self.ringperf && self.flow.is_none());
            if self.answer_end(session, receiver.stream, reports).is_none() {
                return Ok(true);
            }
            if let Some(announced) = receiver.announced {
                announced.check(session, receiver.stream, start);
            }
        }
        // The sender repeats its end if the report was lost, and sends its figures once it has the report.
        let since = *receiver.ended_at.get_or_insert(session.now);
        let wait = if self.ringperf { FIN_PAUSE * FIN_TRIES } else { FIN_PAUSE };
        let can_hear = session.socket(self.socket).info.is_some_and(|info| !info.shared);
        let waited =
            session.path.is_silent(since, wait) || session.path.is_late(since, session.path.idle_limit());
        Ok(!receiver.wants_peer_stats || !can_hear || waited)
    }

    /// Late copies of the client's report would look like the end of a new stream whose data was all lost.
    fn close_reverse_flow(&self, session: &mut Session) {
        let (Some(flow), &[index]) = (&self.flow, &session.sockets[self.socket.0].streams[..]) else {
            return;
        };
        let stream = &session.streams[index];
        match stream.flow {
            Flow::Receiving => {}
            Flow::Sending if self.ringperf && (stream.has_failed() || stream.told == Told::Abort) => {
                let reason = reason_to_give(session, StreamId(index));
                session.commands.extend(refuse(self.socket, flow, &reason));
            }
            Flow::Sending => {
                let ended = ClosedFlow::Ended { answer: None, last_sent: Stamp(0) };
                session.command(Command::CloseFlow(self.socket, ended));
            }
        }
    }

    /// Says whether the socket is done, and closed. `start` is a client's, once it has started.
    pub fn step(&mut self, session: &mut Session, start: Option<Moment>) -> bool {
        session.socket(self.socket).wanted_datagrams = Some(Wanted::All);
        while let Some(datagram) = session.socket(self.socket).datagrams.pop_front() {
            if let Err(refusal) = self.hear(session, &datagram) {
                let streams = session.socket(self.socket).streams.clone();
                streams.into_iter().for_each(|index| session.fail_stream(StreamId(index), refusal.clone()));
            }
        }
        let is_ready = |&index: &usize| session.streams[index].ready;
        if self.owes_acceptance && session.sockets[self.socket.0].streams.iter().all(is_ready) {
            self.owes_acceptance = false;
            session.send(self.socket, Side::Accepted.encode(Layout::Id64));
        }
        let error = take_error(session, self.socket);
        if let Some(mut receiver) = self.receiver.take() {
            let stepped = match error.as_ref().filter(|error| error.kind() == ErrorKind::Refused) {
                Some(_) if receiver.ended_at.is_some() => Ok(true),
                Some(closed) if receiver.request.is_some() => Err(closed.clone()),
                _ => self.step_receiver(session, &mut receiver, start),
            };
            if let Err(error) = &stepped {
                session.fail_stream(receiver.stream, error.clone());
            }
            self.receiver = (stepped != Ok(true)).then_some(receiver);
        }
        self.sender.take_if(|sender| {
            let ringperf = self.ringperf || session.peer_stops_on_time;
            sender.awaits_peer = self.receiver.as_ref().is_some_and(|receiver| receiver.request.is_some());
            sender.step(session, self.socket, ringperf, error.as_ref()).unwrap_or_else(|error| {
                let is_unheard =
                    sender.ending.is_some() && !sender.heard && error.kind() != ErrorKind::Refused;
                self.unheard = is_unheard.then_some(sender.stream);
                session.fail_stream(sender.stream, error);
                !session.stream(sender.stream).is_running()
            })
        });
        let done = self.sender.is_none() && self.receiver.is_none();
        if done {
            self.close_reverse_flow(session);
            session.close(self.socket);
        }
        done
    }
}
