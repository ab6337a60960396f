//! An iperf3 test, from the client's side.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::amount::{AwaitedAmount, Receipt};
use super::control::{Control, frame};
use super::jobs::{Side, Slot, Streams};
use super::messages::{Cookie, MAX_PARAMETERS_LEN, Results, State, UDP_HELLO, code};
use super::spreading::sockets_of;
use super::{parameters, results};
use crate::error::{Error, ErrorKind, Result};
use crate::plan::{Dial, Length, Transport};
use crate::protocol::channel::datagram::Secret;
use crate::protocol::channel::hellos::{Hellos, no_answer_on_udp};
use crate::protocol::channel::message::{Message, needs_channel};
use crate::protocol::channel::spread::{self, SpreadOffer};
use crate::protocol::context::ClientContext;
use crate::protocol::io::{Command, SocketId, StreamId, Wanted};
use crate::protocol::liveness::{GRACE, KEEPALIVE, TICK};
use crate::protocol::machine::{Machine, Step};
use crate::protocol::packed::iperf3::Note;
use crate::protocol::session::Session;
use crate::protocol::state::StreamState;
use crate::report::{Flow, ServerOutput, TestReport};
use crate::task::Order;
use crate::units::Moment;
use crate::wire::pattern::Seed;

/// How long a server may take over its first word. A classic one never says it.
const GREETING_WAIT: Duration = Duration::from_secs(5);
/// A server takes the UDP tests of one address in turn.
const SETUP_WAIT: Duration = Duration::from_secs(30);
const END_WAIT: Duration = Duration::from_secs(3);
const RESULTS_WAIT: Duration = Duration::from_secs(8);
/// A real server stops reading when it is told of the end, so the last data gets this long to be read.
const SETTLE: Duration = Duration::from_millis(3);
const MAX_RESULTS_LEN: usize = 64 << 20;

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Greeting,
    Answer,
    /// Streams connect one after another, since both ends number them by their order.
    Connecting(SocketId),
    /// A UDP stream repeats its hello at that moment.
    Hello(SocketId, Moment),
    /// On the channel, the UDP streams say hello together.
    Hellos,
    /// Where the streams are spread: waits to learn the queues of those that it receives.
    Markers,
    /// The server says which streams to open again.
    Spreading,
    /// The settled streams get their threads.
    Launching,
    /// Waits for this state.
    Starting(State),
    /// The test is to end at that moment.
    Running(Moment),
    Settling,
    /// The server's call for results waits behind what it still has to send.
    Ending,
    Finishing,
    Results,
    Goodbye,
    /// The server's reason may be just behind the broken stream.
    Broken,
}

pub(crate) struct Client {
    context: ClientContext,
    control: Control,
    cookie: Cookie,
    streams: Streams,
    slots: Vec<Slot>,
    /// The socket of each slot that has one.
    sockets: Vec<(Slot, SocketId)>,
    /// The places of the streams that are still to be opened in this round, and the rounds before it.
    unopened: VecDeque<usize>,
    round: usize,
    /// The streams get their threads only once the server has spread them over the receive queues.
    spreads: bool,
    /// The sockets of this round.
    unmarked: Vec<SocketId>,
    /// What the server has asked to be opened again.
    to_reopen: Option<Vec<u32>>,
    hellos: Hellos,
    phase: Phase,
    since: Moment,
    /// Whether the server has more of the amount to send, if it tells.
    sending: Option<bool>,
    /// The server has agreed to what only ringperf can do.
    agreed: bool,
    awaited: Option<AwaitedAmount>,
    /// The streams whose sockets are still open.
    open: Vec<StreamId>,
    started: bool,
    remote: Option<Results>,
}

impl Client {
    pub fn new(context: ClientContext, session: &mut Session) -> Self {
        let plan = &context.plan;
        let mut cookie = Cookie::from_random(context.random);
        if let Some(key) = &plan.classic.permit_key {
            cookie = cookie.with_key(key);
        }
        let control = Control::new(session, context.first, "server", plan.socket.control_keepalive);
        session.send(control.socket, cookie.encode());
        let control_mss = session.socket(control.socket).info.and_then(|info| info.mss);
        let (streams, block) = parameters::streams_of(plan, control_mss, Seed(context.test_id()));
        let info = Arc::make_mut(&mut session.info);
        streams.spec().describe(info);
        (info.block_size, info.cookie, info.control_mss) = (block, Some(cookie.0.clone()), control_mss);
        info.extra_data.clone_from(&plan.iperf3.extra_data);
        streams.describe_groups(session);
        let (phase, since) = (Phase::Greeting, session.now);
        let slots = streams.slots();
        Self {
            context,
            control,
            sockets: Vec::new(),
            unopened: (0..slots.len()).collect(),
            slots,
            round: 0,
            spreads: false,
            unmarked: Vec::new(),
            to_reopen: None,
            hellos: Hellos::new(Secret::of(&cookie.0), streams.spec().survey),
            cookie,
            streams,
            phase,
            since,
            sending: None,
            agreed: false,
            awaited: None,
            open: Vec::new(),
            started: false,
            remote: None,
        }
    }

    fn hear(&mut self, session: &mut Session, message: Message) -> Result<()> {
        match message {
            Message::Accepted { feeds, spreads } if self.phase == Phase::Answer => {
                self.spreads = spreads;
                self.streams.on_channel = true;
                session.feedback.awaits_receiver = feeds;
                Arc::make_mut(&mut session.info).feedback |= feeds;
            }
            Message::Reopen { streams } if self.phase == Phase::Spreading => self.to_reopen = Some(streams),
            Message::Opened { streams } => self.hellos.heard(session, streams),
            Message::Intervals { first, received } => session.feedback.received(first, received),
            Message::Totals { stream, end } => results::take_totals(session, stream, *end),
            Message::Unknown => {}
            _ => return Err(self.control.malformed("a message out of its turn")),
        }
        Ok(())
    }

    /// The results have no state before them, and their length starts with a small byte. A server that has failed
    /// since its call for results says so in their place.
    fn are_results_next(&self, session: &mut Session) -> Result<bool> {
        let first = self.control.peek(session, 1)?.map(|bytes| bytes[0]);
        Ok(self.phase == Phase::Results && first.is_some_and(|byte| byte < State::Ringperf as u8))
    }

    /// Takes the next state of the test, and deals with the other messages.
    fn next_state(&mut self, session: &mut Session) -> Result<Option<State>> {
        loop {
            if self.are_results_next(session)? {
                return Ok(None);
            }
            match self.control.peek_state(session)? {
                Some(State::Ringperf) => {
                    let note =
                        self.control.take_document::<Note>(session, 1, "a note", MAX_PARAMETERS_LEN)?;
                    let Some(note) = note else { return Ok(None) };
                    (self.streams.peer_is_ringperf, self.sending) = (true, note.sending.or(self.sending));
                    (session.peer_stops_on_time, self.agreed) = (true, self.agreed || note.extras);
                    session.commands.extend(note.same_host.then_some(Command::PeerIsLocal));
                    note.refusal.map_or(Ok(()), |reason| Err(Error::refused_by_server(reason)))?;
                }
                Some(State::Channel) => match self.control.take_message(session)? {
                    Some(message) => self.hear(session, message)?,
                    None => return Ok(None),
                },
                Some(State::AccessDenied) => {
                    return Err(Error::new(
                        ErrorKind::Denied,
                        "the server is busy running a test. try again later",
                    ));
                }
                Some(State::ServerTerminate) => {
                    return Err(Error::new(ErrorKind::PeerGone, "the server has terminated"));
                }
                Some(State::ServerError) => {
                    let Some(number) = self.control.peek_number(session, 1)? else { return Ok(None) };
                    let reason =
                        code::describe(number).map_or(format!("iperf3 error {number}"), str::to_owned);
                    return Err(Error::refused_by_server(reason));
                }
                state => return Ok(state.inspect(|_| self.control.consume(session, 1))),
            }
        }
    }

    /// Says whether `wanted` has come.
    fn expect(&mut self, session: &mut Session, wanted: State, what: &str, limit: Duration) -> Result<bool> {
        match self.next_state(session)? {
            Some(state) if state == wanted => Ok(true),
            Some(_) => Err(self.control.malformed(format_args!("something else in place of {what}"))),
            None if session.path.is_late(self.since, limit) => Err(self.control.timed_out(what, limit)),
            None => Ok(false),
        }
    }

    /// While the traffic runs, a server sends no state but to end it.
    fn expect_nothing(&mut self, session: &mut Session) -> Result<()> {
        let unexpected = self.next_state(session)?;
        unexpected
            .map_or(Ok(()), |_| Err(self.control.malformed("a control message in the middle of the test")))
    }

    fn await_greeting(&mut self, session: &mut Session) -> Result<Option<Phase>> {
        let classic = |what: &str| Error::new(ErrorKind::WrongProtocol, what);
        if self.control.peek(session, 1)? == Some(&[0]) {
            return Err(classic("the server speaks iperf 2's protocol, not iperf3's"));
        }
        match self.expect(session, State::ParameterExchange, "its first message", GREETING_WAIT) {
            Err(error) if error.kind() == ErrorKind::TimedOut => Err(classic(
                "the server accepted the connection and said nothing: it has hung, or it is an iperf 2 server",
            )),
            Ok(true) => {
                let token =
                    self.context.login.as_ref().map(|login| login.token(session.wall_time())).transpose()?;
                let host_proof = self.context.host_proof(self.cookie.0.as_bytes());
                let offer = SpreadOffer { sees_queues: self.sees_queues(session) };
                let offer = self.context.plan.may_spread().then_some(offer);
                let parameters = parameters::of(&self.context.plan, &self.streams, token, host_proof, offer);
                session.send(self.control.socket, frame(None, &parameters));
                Ok(Some(Phase::Answer))
            }
            other => other.map(|_| None),
        }
    }

    fn await_answer(&mut self, session: &mut Session) -> Result<Option<Phase>> {
        if !self.expect(session, State::CreateStreams, "its answer", SETUP_WAIT)? {
            return Ok(None);
        }
        if let Some(error) = self.not_served() {
            self.control.send_state(session, State::ClientTerminate);
            return Err(error);
        }
        session.announce();
        let echo = self.streams.peer_is_ringperf.then_some(Transport::Tcp);
        self.context.probe_idle(session, echo, self.streams.on_channel.then(|| Secret::of(&self.cookie.0)));
        Ok(Some(self.connect_next(session)))
    }

    /// Why this server cannot run the test that it has agreed to.
    fn not_served(&self) -> Option<Error> {
        let evidence = if self.streams.peer_is_ringperf {
            "the server is too old a one"
        } else {
            "the server is iperf3"
        };
        let extras = self.streams.spec().extras();
        match self.context.plan.channel_feature() {
            _ if self.streams.on_channel => None,
            Some(feature) => Some(needs_channel(feature, evidence)),
            None => (extras.any() && !self.agreed).then(|| extras.not_served(evidence)),
        }
    }

    fn dial_of(&self, slot: Slot, index: u32) -> Dial {
        let spec = &self.streams.groups[slot.group];
        let mut dial = Dial { transport: spec.transport, ..self.context.dial.for_stream(index, u32::MAX) };
        if slot.group > 0 {
            dial.options = spec.socket.clone();
        }
        // The hello must arrive even if the way to the server drops this marking.
        if spec.survey && spec.transport == Transport::Udp && !slot.is_forward {
            dial.options.tos = None;
        }
        dial
    }

    fn connect_next(&self, session: &mut Session) -> Phase {
        let Some(&place) = self.unopened.front() else { return Phase::Hellos };
        let dial = self.dial_of(self.slots[place], place as u32);
        Phase::Connecting(session.connect(dial, self.context.plan.connect_timeout))
    }

    fn launch(&mut self, session: &mut Session, place: usize) {
        let (slot, socket) = self.sockets[place];
        let key = (self.cookie.number(), place as u32);
        let mut task = self.streams.task(slot, Side::Client(&self.dial_of(slot, place as u32)), key);
        if self.spreads {
            task.interrupts = spread::interrupt_cores(session, socket, &sockets_of(&self.sockets, false));
        }
        self.open.push(session.launch(socket, task));
    }

    /// Puts the stream that has been opened in its place, and connects the next.
    fn take_opened(&mut self, session: &mut Session, socket: SocketId) -> Phase {
        let Some(place) = self.unopened.pop_front() else { return Phase::Hellos };
        let slot = self.slots[place];
        match self.sockets.get_mut(place) {
            // It stayed open until now, so that its port was not drawn again.
            Some((_, former)) => session.close(std::mem::replace(former, socket)),
            None => self.sockets.push((slot, socket)),
        }
        session.socket(socket).stop_reading();
        if self.spreads {
            self.unmarked.push(socket);
        } else {
            self.launch(session, place);
        }
        if self.streams.on_channel && slot.transport == Transport::Udp {
            let flow = if slot.is_forward { Flow::Sending } else { Flow::Receiving };
            self.hellos.add(session, (self.round * self.slots.len() + place) as u32, socket, flow);
        }
        self.connect_next(session)
    }

    fn open_stream(&mut self, session: &mut Session, socket: SocketId) -> Result<Option<Phase>> {
        if session.connected(socket)?.is_none() {
            return Ok(None);
        }
        let spec = &self.streams.groups[self.slots[self.unopened[0]].group];
        match spec.transport {
            Transport::Tcp => session.send(socket, self.cookie.encode()),
            Transport::Udp => session.command(Command::SizeBuffers(socket, spec.rate)),
        }
        if spec.transport == Transport::Udp && !self.streams.on_channel {
            session.socket(socket).wanted_datagrams = Some(Wanted::Messages);
            return Ok(Some(Phase::Hello(socket, session.now)));
        }
        Ok(Some(self.take_opened(session, socket)))
    }

    fn await_hellos(&mut self, session: &mut Session) -> Result<Option<Phase>> {
        // The state that follows the last `Opened` stays unread.
        while self.control.peek_state(session)? == Some(State::Channel) {
            let Some(message) = self.control.take_message(session)? else { break };
            self.hear(session, message)?;
        }
        let limit = self.context.plan.connect_timeout.max(GREETING_WAIT);
        let has_moved_on = self.control.peek_state(session)?.is_some_and(|state| state != State::Channel);
        let Some(streams) = self.hellos.step(session, self.since, limit)? else {
            return Ok(has_moved_on.then_some(Phase::Starting(State::TestStart)));
        };
        if !streams.is_empty() {
            self.control.send_message(session, &Message::Unopened { streams });
        }
        if !self.spreads {
            return Ok(Some(Phase::Starting(State::TestStart)));
        }
        for (&(slot, socket), stream) in self.sockets.iter().zip(0..) {
            if slot.transport == Transport::Udp && slot.is_forward && self.unmarked.contains(&socket) {
                spread::send_marker(session, socket, Secret::of(&self.cookie.0), stream);
            }
        }
        self.unmarked.clear();
        Ok(Some(Phase::Markers))
    }

    fn sees_queues(&self, session: &Session) -> bool {
        spread::queue_of(session, self.control.socket).is_some()
    }

    fn tell_queues(&self, session: &mut Session) -> Option<Phase> {
        let receivers = sockets_of(&self.sockets, false);
        if self.sees_queues(session) && !spread::have_markers(session, &receivers, self.since) {
            return None;
        }
        let queue = |&(slot, socket): &(Slot, SocketId)| {
            spread::queue_of(session, socket).filter(|_| !slot.is_forward).map(|queue| queue.id)
        };
        let queues = self.sockets.iter().map(queue).collect();
        self.control.send_message(session, &Message::Queues { queues });
        Some(Phase::Spreading)
    }

    fn await_spreading(&mut self, session: &mut Session) -> Result<Option<Phase>> {
        self.expect_nothing(session)?;
        let Some(streams) = self.to_reopen.take() else {
            let late = session.path.is_late(self.since, SETUP_WAIT);
            return if late { Err(self.control.timed_out("its queues", SETUP_WAIT)) } else { Ok(None) };
        };
        if streams.is_empty() {
            for place in 0..self.sockets.len() {
                self.launch(session, place);
            }
            return Ok(Some(Phase::Launching));
        }
        self.round += 1;
        self.unopened = (0..self.slots.len()).filter(|&place| streams.contains(&(place as u32))).collect();
        if self.round > spread::MOST_REOPENED || self.unopened.len() != streams.len() {
            return Err(self.control.malformed("a call to open streams again that makes no sense"));
        }
        Ok(Some(self.connect_next(session)))
    }

    fn say_hello(&mut self, session: &mut Session, socket: SocketId, next: Moment) -> Result<Option<Phase>> {
        if let Some(cause) = &session.socket(socket).error {
            return Err(Error::io("cannot open a UDP stream", cause));
        }
        // If the answer was lost, the server shows that it has moved on.
        if !session.socket(socket).datagrams.is_empty() || self.control.peek(session, 1)?.is_some() {
            return Ok(Some(self.take_opened(session, socket)));
        }
        if session.path.is_late(self.since, self.context.plan.connect_timeout.max(GREETING_WAIT)) {
            return Err(no_answer_on_udp());
        }
        if session.reached(next) {
            session.send(socket, UDP_HELLO.to_vec());
            self.phase = Phase::Hello(socket, session.now + KEEPALIVE);
        }
        Ok(None)
    }

    fn start(&mut self, session: &mut Session) -> Phase {
        let (plan, (start, end)) = (&self.context.plan, self.context.start(session));
        if self.streams.has_udp() {
            let chosen = plan.socket.control_keepalive.is_some();
            self.control.watch_udp(
                session,
                chosen,
                self.streams.sends_udp(true),
                self.streams.peer_is_ringperf,
            );
        }
        (self.awaited, self.started) = (AwaitedAmount::of(plan, &self.streams, start), true);
        Phase::Running(end)
    }

    /// A real server's thread spins on a closed stream, which delays its end of the test, and its sender fails
    /// on one. But only a close makes it count a last block that is not whole.
    fn close_ended_streams(&mut self, session: &mut Session, at_the_end: bool) {
        let Streams { peer_is_ringperf, block, .. } = self.streams;
        let spec = self.streams.spec();
        self.open.retain(|&id| {
            let stream = session.stream(id);
            let needs_close = at_the_end
                && stream.flow == Flow::Sending
                && !stream.progress.bytes.0.is_multiple_of(block.0);
            let held = !peer_is_ringperf
                && !needs_close
                && (spec.transport == Transport::Tcp || stream.flow == Flow::Receiving);
            let (stays, socket) = (stream.is_running() || held, stream.socket);
            if !stays {
                session.close(socket);
            }
            stays
        });
    }

    /// Waits until the test has run its length.
    fn run(&mut self, session: &mut Session, end: Moment) -> Result<Option<Phase>> {
        self.expect_nothing(session)?;
        let is_unanswered =
            |stream: &StreamState| stream.outcome.as_ref().is_some_and(|end| end.wrong_reply.is_some());
        if session.streams.iter().any(is_unanswered) {
            session.fail(Error::new(ErrorKind::PeerGone, "the server stopped answering requests"));
        }
        self.close_ended_streams(session, false);
        if session.failure.is_some() {
            return Ok(Some(Phase::Broken));
        }
        if session.cancel_asked {
            session.cancelled = true;
            session.order_all(Some(Flow::Sending), Order::FINISH);
        }
        let receipt = Receipt::of(session);
        let complete = self.awaited.as_mut().is_some_and(|awaited| {
            session.reached(awaited.next_look(session.now, receipt));
            awaited.is_over(session.now, receipt, self.sending)
        });
        let receiving = session.is_running(Some(Flow::Receiving)) && !session.reached(end) && !complete;
        if session.is_running(Some(Flow::Sending)) || (receiving && !session.cancelled) {
            return Ok(None);
        }
        session.command(Command::StopProbing);
        self.close_ended_streams(session, true);
        Ok(Some(Phase::Settling))
    }

    fn await_call_for_results(&mut self, session: &mut Session) -> Result<Option<Phase>> {
        if self.expect(session, State::ExchangeResults, "its request for results", Duration::MAX)? {
            (0..session.streams.len())
                .for_each(|index| self.streams.finish_receiver(session, StreamId(index), None));
            return Ok(Some(Phase::Finishing));
        }
        // A server that never stops sending is not waited for for ever.
        let endless = session.now > self.since + session.path.idle_limit() + session.path.allowance();
        if endless || self.control.is_silent(session, self.since, END_WAIT) {
            let silent = "the server did not answer at the end of the test, so its figures are unknown";
            return Err(Error::new(ErrorKind::PeerGone, silent));
        }
        Ok(None)
    }

    fn send_results(&self, session: &mut Session) -> Phase {
        let Streams { peer_is_ringperf, on_channel, .. } = self.streams;
        if on_channel {
            results::send_totals(session, &self.control);
        }
        let own = results::of_session(session, peer_is_ringperf && !on_channel, false);
        session.send(self.control.socket, frame(None, &own));
        Phase::Results
    }

    fn await_results(&mut self, session: &mut Session) -> Result<Option<Phase>> {
        self.expect_nothing(session)?;
        let remote = match self.are_results_next(session)? {
            true => self.control.take_document::<Results>(session, 0, "its results", MAX_RESULTS_LEN)?,
            false => None,
        };
        let Some(remote) = remote else {
            let silent = self.control.is_silent(session, self.since, RESULTS_WAIT);
            return if silent { Err(self.control.timed_out("its results", RESULTS_WAIT)) } else { Ok(None) };
        };
        let senders = results::of_senders(session, &remote).map(|(_, stream)| stream);
        let confirmed = self.awaited.as_ref().map_or(Ok(false), |awaited| awaited.confirm(senders));
        let peer_idled = confirmed.map_err(|error| session.fail(error)).unwrap_or(false);
        results::merge(session, &remote, results::Peer { idled: peer_idled, stops_reading: false });
        self.remote = Some(remote);
        Ok(Some(Phase::Goodbye))
    }

    /// The next phase, if this one is over.
    fn advance(&mut self, session: &mut Session) -> Result<Option<Phase>> {
        match (self.phase, &session.failure) {
            // A survey is cancelled when its time is up, and cannot wait for streams that may never drain.
            _ if session.cancel_asked && (!self.started || self.context.plan.survey) => {
                Err(Error::cancelled())
            }
            (Phase::Greeting, _) => self.await_greeting(session),
            (Phase::Answer, _) => self.await_answer(session),
            (_, Some(error)) if !self.started => Err(error.clone()),
            (Phase::Connecting(socket), _) => self.open_stream(session, socket),
            (Phase::Hello(socket, next), _) => self.say_hello(session, socket, next),
            (Phase::Hellos, _) => self.await_hellos(session),
            (Phase::Markers, _) => Ok(self.tell_queues(session)),
            (Phase::Spreading, _) => self.await_spreading(session),
            (Phase::Launching | Phase::Starting(_), _) if !session.is_ready() => Ok(None),
            (Phase::Launching, _) => {
                self.control.send_message(session, &Message::Ready);
                Ok(Some(Phase::Starting(State::TestStart)))
            }
            (Phase::Starting(state), _) => {
                Ok(self.expect(session, state, "the test's start", SETUP_WAIT)?.then(|| match state {
                    State::TestStart => Phase::Starting(State::TestRunning),
                    _ => self.start(session),
                }))
            }
            (Phase::Running(end), _) => self.run(session, end),
            (Phase::Settling, _) => {
                let settles = !self.streams.peer_is_ringperf && session.info.direction.client_sends();
                Ok((!settles || session.reached(self.since + SETTLE)).then(|| {
                    if self.streams.on_channel && session.cancelled && session.info.length != Length::Endless
                    {
                        self.control.send_message(session, &Message::Stopped);
                    }
                    self.control.send_state(session, State::TestEnd);
                    Phase::Ending
                }))
            }
            (Phase::Broken, Some(error)) => {
                let error = error.clone();
                self.expect_nothing(session)?;
                if session.reached(self.since + TICK) { Err(error) } else { Ok(None) }
            }
            // The server is not to take the test for complete.
            (Phase::Ending | Phase::Finishing, Some(_)) => Ok(Some(Phase::Broken)),
            (Phase::Ending, _) => self.await_call_for_results(session),
            (Phase::Finishing, _) => Ok((!session.is_running(None)).then(|| self.send_results(session))),
            (Phase::Results, _) => self.await_results(session),
            (Phase::Goodbye | Phase::Broken, _) => Ok(None),
        }
    }
}

impl Machine for Client {
    fn step(&mut self, session: &mut Session) -> Result<Step> {
        loop {
            match self.advance(session) {
                Ok(Some(phase)) => (self.phase, self.since) = (phase, session.now),
                Ok(None) if self.phase == Phase::Goodbye => break,
                Ok(None) => return Ok(Step::Pending),
                // The server's reason explains more than the stream that it refused.
                Err(error) if !self.started => {
                    return Err(self
                        .next_state(session)
                        .err()
                        .filter(|said| said.kind() == ErrorKind::Denied)
                        .unwrap_or(error));
                }
                Err(error) => {
                    self.control.send_state(session, State::ClientTerminate);
                    session.failure = Some(error);
                    return Ok(Step::Done);
                }
            }
        }
        // The figures are complete, whatever becomes of the goodbye.
        match self.expect(session, State::DisplayResults, "its last message", GRACE) {
            Ok(false) => return Ok(Step::Pending),
            Ok(true) => self.control.send_state(session, State::Done),
            Err(_) => {}
        }
        Ok(Step::Done)
    }

    fn amend(&mut self, report: &mut TestReport) {
        let Some(remote) = self.remote.take() else { return };
        results::amend(report, &remote);
        let json = remote.server_output_json.map(|json| ServerOutput::Json(json.to_string()));
        let output = json.or(remote.server_output_text.map(ServerOutput::Text));
        report.server_output = output.filter(|_| self.context.plan.iperf3.server_output);
    }
}
