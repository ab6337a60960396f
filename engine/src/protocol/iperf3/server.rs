//! An iperf3 test, from the server's side.

use std::sync::Arc;
use std::time::Duration;

use super::arrivals::Arrivals;
use super::control::{Control, frame};
use super::jobs::{Side, Slot, Streams};
use super::messages::{Cookie, MAX_PARAMETERS_LEN, Parameters, Results, State, code};
use super::spreading::{Spreading, sockets_of};
use super::{request, results};
use crate::error::{Error, ErrorKind};
use crate::plan::Transport;
use crate::protocol::arrival::{Arrival, Hello};
use crate::protocol::channel::datagram::Secret;
use crate::protocol::channel::feed::{self, Feed};
use crate::protocol::channel::message::Message;
use crate::protocol::channel::spread;
use crate::protocol::context::ServerContext;
use crate::protocol::io::{Command, Refusal, SocketId, StreamId};
use crate::protocol::limits::LimitCheck;
use crate::protocol::liveness::{GRACE, TICK};
use crate::protocol::machine::{Machine, Step};
use crate::protocol::packed::iperf3::{EXTENSION_VERSION, Note};
use crate::protocol::session::Session;
use crate::protocol::state::StreamState;
use crate::report::{Event, Flow, RefusalReason, ServerOutput, TestReport};
use crate::task::Order;
use crate::units::Moment;

const RESULTS_LEN_PER_STREAM: usize = 4 << 10;

type Result<T> = std::result::Result<T, Refusal>;

fn tell(note: Note) -> Vec<u8> {
    frame(Some(State::Ringperf), &Note { version: EXTENSION_VERSION, ..note })
}

/// ringperf's client is told why. A real one gets the nearest of iperf3's error numbers.
pub(crate) fn refusal_message(refusal: &Refusal, ringperf: bool) -> Vec<u8> {
    let code = refusal.code.unwrap_or(match refusal.kind {
        RefusalReason::Busy => code::DENIED,
        RefusalReason::NotAllowed => code::AUTH,
        RefusalReason::Streams => code::STREAMS,
        RefusalReason::Duration => code::DURATION,
        RefusalReason::Rate => code::RATE,
        RefusalReason::Parameters => code::PARAMETERS,
        RefusalReason::Failure => code::INIT,
    });
    match code {
        _ if ringperf => tell(Note { refusal: Some(refusal.reason.clone()), ..Note::default() }),
        code::DENIED => vec![State::AccessDenied as u8],
        code => [&[State::ServerError as u8][..], &code.to_be_bytes(), &[0; 4]].concat(),
    }
}

fn failure(reason: impl std::fmt::Display) -> Refusal {
    Refusal::new(RefusalReason::Failure, reason)
}

/// The client's next state. A message that has come only in part is none.
fn next_state(session: &mut Session, control: &Control) -> Result<Option<State>> {
    Ok(control.peek_state(session)?.filter(|&state| state != State::Channel))
}

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Phase {
    /// A UDP stream's hello does not name its test, so the tests of one address open their streams in turn.
    Turn,
    Accepting,
    Configuring,
    Preparing,
    Running,
    /// The client's word explains more than a broken stream, so it gets a moment to come.
    Broken,
    Draining,
    Results,
    Finishing,
    Goodbye,
}

/// A test whose parameters are agreed.
struct Test {
    streams: Streams,
    phase: Phase,
    arrivals: Arrivals,
    spreading: Option<Spreading>,
    /// Each stream's, once all have come.
    sockets: Vec<(Slot, SocketId)>,
    /// The length of the intervals that the client is told of, and those on their way.
    feed: Option<(Duration, Feed)>,
    limit_check: Option<LimitCheck>,
    /// When the client ought to end the test, once that is known.
    due: Moment,
    owes_note: bool,
    /// The client has cut it short. The two ends still exchange what they measured.
    is_stopped: bool,
    /// The streams whose sockets are still open.
    open: Vec<StreamId>,
}

impl Test {
    fn spreading(&mut self, control: &Control) -> Result<&mut Spreading> {
        self.spreading.as_mut().ok_or_else(|| control.malformed("a message out of its turn").into())
    }

    /// Each stream's socket, once all have one that stays.
    fn settled_sockets(&mut self, session: &mut Session, control: &Control) -> Option<Vec<(Slot, SocketId)>> {
        let sockets = self.arrivals.all()?;
        let Some(spreading) = &mut self.spreading else { return Some(sockets) };
        let streams = spreading.step(session, &sockets)?;
        self.arrivals.reopen(session, &streams);
        let is_settled = streams.is_empty();
        control.send_message(session, &Message::Reopen { streams });
        is_settled.then_some(sockets)
    }

    /// Takes the client's messages on the channel.
    fn hear(&mut self, session: &mut Session, control: &Control) -> Result<()> {
        let is_next = |session: &mut Session| {
            session.socket(control.socket).bytes.first() == Some(&(State::Channel as u8))
        };
        while is_next(session) {
            match (control.take_message(session)?, session.socket(control.socket).info) {
                (None, _) => break,
                (Some(Message::Unopened { streams }), Some(info)) if self.phase == Phase::Accepting => {
                    self.arrivals.stand_in(session, info, &self.streams.groups, &streams);
                }
                (Some(Message::Queues { queues }), _) if self.phase == Phase::Accepting => {
                    self.spreading(control)?.told = Some((queues, session.now));
                }
                (Some(Message::Ready), _) => self.spreading(control)?.is_client_ready = true,
                (Some(Message::Totals { stream, end }), _) if self.phase == Phase::Results => {
                    results::take_totals(session, stream, *end);
                }
                (Some(Message::Stopped), _) => self.is_stopped = true,
                // The last hellos may have come after all.
                (Some(Message::Unopened { .. } | Message::Unknown), _) => {}
                _ => return Err(control.malformed("a message out of its turn").into()),
            }
        }
        Ok(())
    }

    /// Tells the client of the intervals that have ended. One message is under way at a time.
    fn feed_client(&mut self, session: &mut Session, control: &Control) {
        let Some((_, feed)) = &mut self.feed else { return };
        while let Some(figures) = session.take_fed_interval() {
            feed.push(figures);
        }
        feed.keep_at_most(session.interval_room);
        let socket = session.socket(control.socket);
        let is_clear = socket.unwritten == 0 && socket.sample.undelivered.is_none_or(|bytes| bytes.0 == 0);
        if is_clear && let Some(message) = feed.take_affordable(session.now, session.bytes_so_far(None)) {
            control.send_message(session, &message);
        }
    }
}

pub(crate) struct Server {
    context: ServerContext,
    control: Option<Control>,
    parameters: Parameters,
    test: Option<Test>,
    /// When the phase began, or the last stream came.
    since: Moment,
    remote: Option<Results>,
}

impl Server {
    pub fn new(context: ServerContext, now: Moment) -> Self {
        Self {
            context,
            control: None,
            parameters: Parameters::default(),
            test: None,
            since: now,
            remote: None,
        }
    }

    fn negotiate(&mut self, session: &mut Session, control: &Control) -> Result<Option<Test>> {
        let limit = session.timeouts.handshake;
        let Some(parameters) = control.take_document(session, 0, "parameters", MAX_PARAMETERS_LEN)? else {
            let late = session.path.is_late(self.since, limit);
            return if late { Err(control.timed_out("parameters", limit).into()) } else { Ok(None) };
        };
        (self.parameters, self.since) = (parameters, session.now);
        if let Some((verifier, users)) = &self.context.verifier {
            let (token, now) = (self.parameters.authtoken.as_deref(), session.wall_time());
            let login = users.clone().and_then(|users| verifier.verify(token, &users, now));
            login.map_err(|error| Refusal::new(RefusalReason::NotAllowed, error))?;
        }
        let request = request::channel_request(&self.parameters)?;
        let streams = request::agree(&mut self.context, &self.parameters, request.as_ref(), session)?;
        let cookie = session.info.cookie.clone().unwrap_or_default();
        let owes_note = self.parameters.ringperf.as_ref().is_some_and(|own| own.awaits_amount);
        if let Some(own) = &self.parameters.ringperf {
            let same_host = self.context.check_host_proof(session, cookie.as_bytes(), own.host_proof);
            let (sending, extras) = (owes_note.then_some(true), streams.spec().extras().any());
            session.send(control.socket, tell(Note { sending, extras, same_host, ..Note::default() }));
        }
        let feed = request.as_ref().and_then(|request| request.feed);
        let feed = feed.filter(|&interval| feed::is_affordable(interval, streams.spec().streams));
        let sees_queues = spread::queue_of(session, control.socket).is_some();
        let offer = request.as_ref().and_then(|request| request.spread);
        let spreading =
            offer.and_then(|offer| Spreading::agree(offer, &streams, sees_queues, Secret::of(&cookie)));
        if streams.on_channel {
            control.send_message(
                session,
                &Message::Accepted { feeds: feed.is_some(), spreads: spreading.is_some() },
            );
        }
        let needs_udp = streams.has_udp() || request.is_some_and(|request| request.probes);
        match session.socket(control.socket).info {
            Some(info) if streams.spec().socket.sctp => {
                let hello = Hello::Iperf3Tcp(Cookie(cookie));
                session.command(Command::AcceptSctp { port: info.local.port(), hello });
            }
            Some(info) if needs_udp => {
                let secret = streams.on_channel.then(|| Secret::of(&cookie));
                session.command(Command::AcceptUdp { port: info.local.port(), peer: info.peer, secret });
            }
            _ => session.accepting = Some(Ok(())),
        }
        Ok(Some(Test {
            arrivals: Arrivals::new(streams.slots(), streams.on_channel),
            spreading,
            sockets: Vec::new(),
            feed: feed.map(|interval| (interval, Feed::new(session.now))),
            streams,
            phase: Phase::Turn,
            limit_check: None,
            due: Moment::NEVER,
            owes_note,
            is_stopped: false,
            open: Vec::new(),
        }))
    }

    /// Fails if the client has spoken or gone, or `limit` has passed.
    fn check_setup(
        &self,
        session: &mut Session,
        control: &Control,
        limit: Duration,
        late: &str,
    ) -> Result<Option<Phase>> {
        if next_state(session, control)?.is_some() {
            return Err(failure("the client gave up before its streams were open"));
        }
        if session.path.is_late(self.since, limit) { Err(failure(late)) } else { Ok(None) }
    }

    fn accept(&mut self, session: &mut Session, control: &Control, test: &mut Test) -> Result<Option<Phase>> {
        let udp = test.streams.has_udp();
        test.arrivals.welcome_again(session);
        if !test.arrivals.unacknowledged.is_empty() {
            let streams = std::mem::take(&mut test.arrivals.unacknowledged);
            control.send_message(session, &Message::Opened { streams });
        }
        let Some(sockets) = test.settled_sockets(session, control) else {
            if let Some(Err(error)) = session.accepting.take() {
                return Err(failure(error));
            }
            // A client that does not open its next UDP stream holds up the others of its address, so it gets less time.
            let limit = session.timeouts.handshake;
            let (limit, late) = match udp {
                true => (
                    limit.min(GRACE * 2),
                    "the client's UDP streams did not arrive in time; is the port open in the firewall?",
                ),
                false => (limit, "the client did not open its streams in time"),
            };
            return self.check_setup(session, control, limit, late);
        };
        session.command(Command::StopAccepting);
        for &(slot, socket) in &sockets {
            let spec = &test.streams.groups[slot.group];
            session.socket(socket).stop_reading();
            if session.socket(socket).info.is_some_and(|info| !info.shared) {
                session.command(Command::Configure(socket, Box::new(spec.socket.clone())));
                if slot.transport == Transport::Udp {
                    session.command(Command::SizeBuffers(socket, spec.rate));
                }
            }
        }
        test.sockets = sockets;
        Ok(Some(Phase::Configuring))
    }

    fn launch(&mut self, session: &mut Session, test: &mut Test) -> Result<Option<Phase>> {
        let code = if session.info.socket.congestion.is_some() { code::CONGESTION } else { code::INIT };
        for &(slot, socket) in &test.sockets {
            let info = session.connected(socket).map_err(|error| failure(error).with_code(code))?;
            let Some(info) = info else { return Ok(None) };
            let spec = &test.streams.groups[slot.group];
            if info.shared && (spec.seed.is_some() || spec.replies().is_some()) {
                return Err(Refusal::shared_socket());
            }
        }
        session.history = (self.parameters.get_server_output != 0).then(Vec::new);
        session.announce();
        let test_number = Cookie(session.info.cookie.clone().unwrap_or_default()).number();
        let receivers = sockets_of(&test.sockets, true);
        for (&(slot, socket), index) in test.sockets.iter().zip(0..) {
            let mut task =
                test.streams.task(slot, Side::Server(&self.context.reconnects), (test_number, index));
            if slot.group == 0 && slot.is_forward {
                task.measure.feed = test.feed.as_ref().map(|&(interval, _)| interval);
            }
            if test.spreading.is_some() {
                task.interrupts = spread::interrupt_cores(session, socket, &receivers);
            }
            test.open.push(session.launch(socket, task));
        }
        Ok(Some(Phase::Preparing))
    }

    fn start(&mut self, session: &mut Session, control: &mut Control, test: &mut Test) -> Phase {
        let (plan, spec) = (&self.context.plan, test.streams.spec());
        session.send(control.socket, vec![State::TestStart as u8, State::TestRunning as u8]);
        session.start_together(session.now);
        if test.streams.has_udp() {
            let (chosen, sends) = (plan.socket.control_keepalive.is_some(), test.streams.sends_udp(false));
            control.watch_udp(session, chosen, sends, test.streams.peer_is_ringperf);
        }
        test.limit_check = Some(LimitCheck::new(&plan.limits, session.now, 1));
        test.due = spec.length.time().map_or(Moment::NEVER, |time| session.now + spec.omit + time);
        Phase::Running
    }

    /// Waits for the client to end the test.
    fn run(&mut self, session: &mut Session, control: &Control, test: &mut Test) -> Result<Option<Phase>> {
        let state = next_state(session, control)?;
        match (state, session.failure.clone()) {
            (Some(State::ClientTerminate), _) => return Err(failure("the client has terminated")),
            (_, Some(_)) if test.phase == Phase::Running => return Ok(Some(Phase::Broken)),
            (_, Some(error)) if state.is_some() || session.reached(self.since + TICK * 2) => {
                return Err(failure(error).with_code(code::IDLE));
            }
            (Some(State::TestEnd), _) => {
                control.consume(session, 1);
                session.order_all(Some(Flow::Sending), Order::FINISH);
                return Ok(Some(Phase::Draining));
            }
            (Some(_), _) => {
                return Err(control.malformed("a control message in the middle of the test").into());
            }
            (None, Some(_)) => return Ok(None),
            (None, None) => {}
        }
        if test.owes_note && !session.is_running(Some(Flow::Sending)) {
            test.owes_note = false;
            session.send(control.socket, tell(Note { sending: Some(false), ..Note::default() }));
        }
        let (limits, bytes) = (&self.context.plan.limits, session.bytes_so_far(None));
        test.limit_check.iter_mut().try_for_each(|check| check.check(limits, session.now, bytes))?;
        // The end of a file is the end of its stream. Otherwise a real client would spin on a closed stream.
        if test.streams.peer_is_ringperf || self.context.plan.file.is_some() {
            for id in test.open.extract_if(.., |id| !session.streams[id.0].is_running()).collect::<Vec<_>>() {
                session.close(session.streams[id.0].socket);
            }
        }
        // Senders that run until they are told have done their part once the time is up, or the amount is sent.
        let (spec, block) = (test.streams.spec(), test.streams.block);
        let amount_sent = spec
            .length
            .bytes(block)
            .is_some_and(|amount| session.bytes_so_far(Some(Flow::Sending)) >= amount);
        let timed = spec.length.time().is_some();
        let at_work = |stream: &StreamState| {
            stream.is_running() && !(stream.timing.open_ended && (timed || amount_sent))
        };
        if session.streams.iter().any(at_work) {
            self.since = session.now;
        }
        let (since, limit) = if timed {
            (self.since.max(test.due), limits.handshake_timeout)
        } else {
            (self.since, limits.idle_timeout)
        };
        let overdue = match test.streams.peer_decides && session.is_running(Some(Flow::Sending)) {
            true => session.path.is_late(since, limit),
            false => control.is_silent(session, since, limit),
        };
        if overdue { Err(failure("the client did not end the test").with_code(code::IDLE)) } else { Ok(None) }
    }

    fn await_results(
        &mut self,
        session: &mut Session,
        control: &Control,
        test: &Test,
    ) -> Result<Option<Phase>> {
        let most = MAX_PARAMETERS_LEN + session.streams.len() * RESULTS_LEN_PER_STREAM;
        let limit = session.timeouts.handshake;
        let remote = match control.peek(session, 1)?.and_then(|first| State::from_byte(first[0])) {
            Some(State::ClientTerminate) => return Err(failure("the client has terminated")),
            Some(State::Channel) => None,
            _ => control.take_document::<Results>(session, 0, "results", most)?,
        };
        let Some(remote) = remote else {
            let silent = control.is_silent(session, self.since, limit);
            return if silent { Err(control.timed_out("results", limit).into()) } else { Ok(None) };
        };
        for id in (0..session.streams.len()).map(StreamId) {
            test.streams.finish_receiver(session, id, results::sent_by_peer(session, &remote, id));
        }
        self.remote = Some(remote);
        Ok(Some(Phase::Finishing))
    }

    fn send_results(&mut self, session: &mut Session, control: &Control, test: &mut Test, remote: &Results) {
        let Streams { peer_is_ringperf, peer_decides, on_channel, .. } = test.streams;
        while let Some(message) = test.feed.as_mut().and_then(|(_, feed)| feed.take_rest()) {
            control.send_message(session, &message);
        }
        if on_channel {
            results::send_totals(session, control);
        }
        let mut own = results::of_session(
            session,
            peer_is_ringperf && !on_channel,
            !peer_is_ringperf && self.parameters.is_older_than(13),
        );
        results::merge(session, remote, results::Peer { idled: false, stops_reading: peer_decides });
        session.summarise();
        if let (Some(mut events), Some(render)) = (session.history.take(), &self.context.renderer) {
            let mut report = session.report();
            results::amend(&mut report, remote);
            events.push(Event::Finished(Box::new(report)));
            match render(&events) {
                ServerOutput::Text(text) => own.server_output_text = Some(text),
                ServerOutput::Json(json) => own.server_output_json = serde_json::from_str(&json).ok(),
            }
        }
        self.context.ticket = None;
        session.send(control.socket, [frame(None, &own), vec![State::DisplayResults as u8]].concat());
    }

    /// The next phase, if this one is over.
    fn advance(
        &mut self,
        session: &mut Session,
        control: &mut Control,
        test: &mut Test,
    ) -> Result<Option<Phase>> {
        match (test.phase, session.failure.clone()) {
            (Phase::Turn, _) => match session.accepting.take() {
                Some(Err(error)) if test.streams.spec().socket.sctp => {
                    let code =
                        if error.kind() == ErrorKind::Unsupported { code::NO_SCTP } else { code::LISTEN };
                    Err(failure(error).with_code(code))
                }
                // Latency probes find another way.
                Some(Err(error)) if test.streams.has_udp() => Err(failure(error).with_code(code::LISTEN)),
                None => {
                    let late = "other clients at this address took too long to open their streams";
                    self.check_setup(session, control, session.timeouts.handshake * 3, late)
                }
                _ => {
                    control.send_state(session, State::CreateStreams);
                    Ok(Some(Phase::Accepting))
                }
            },
            (Phase::Accepting, _) => self.accept(session, control, test),
            (Phase::Configuring, _) => self.launch(session, test),
            (Phase::Running | Phase::Broken, _) => self.run(session, control, test),
            // A test in which this end failed has no results to exchange.
            (_, Some(error)) => Err(error.into()),
            (Phase::Preparing, _) if test.spreading.as_ref().is_some_and(|own| !own.is_client_ready) => {
                let late = "the client did not prepare its streams in time";
                self.check_setup(session, control, session.timeouts.handshake, late)
            }
            (Phase::Preparing, _) => Ok(session.is_ready().then(|| self.start(session, control, test))),
            (Phase::Draining, _) => Ok((!session.is_running(Some(Flow::Sending))).then(|| {
                control.send_state(session, State::ExchangeResults);
                Phase::Results
            })),
            (Phase::Results, _) => self.await_results(session, control, test),
            (Phase::Finishing, _) => Ok(self.remote.take_if(|_| !session.is_running(None)).map(|remote| {
                self.send_results(session, control, test, &remote);
                self.remote = Some(remote);
                Phase::Goodbye
            })),
            (Phase::Goodbye, _) => Ok(None),
        }
    }

    fn serve(&mut self, session: &mut Session, control: &mut Control) -> Result<Step> {
        if self.test.as_ref().is_some_and(|test| test.phase == Phase::Goodbye) {
            // Closing first would make a real client report an error. The figures are complete either way.
            let waits = matches!(control.peek(session, 1), Ok(None))
                && !control.is_silent(session, self.since, GRACE);
            return Ok(if waits && !session.cancel_asked { Step::Pending } else { Step::Done });
        }
        if session.cancel_asked {
            return Err(failure("the server was stopped"));
        }
        let Some(mut test) =
            self.test.take().map_or_else(|| self.negotiate(session, control), |test| Ok(Some(test)))?
        else {
            return Ok(Step::Pending);
        };
        test.feed_client(session, control);
        let next = test.hear(session, control).and_then(|()| self.advance(session, control, &mut test));
        if let Ok(Some(phase)) = next {
            (test.phase, self.since) = (phase, session.now);
            session.step_again();
        }
        self.test = Some(test);
        next.map(|_| Step::Pending)
    }

    fn tell_client(&self, session: &mut Session, control: &Control, mut refusal: Refusal) {
        match refusal.kind {
            _ if session.cancel_asked => return control.send_state(session, State::ServerTerminate),
            RefusalReason::Duration if self.parameters.is_older_than(20) => {
                refusal.code = Some(code::OLD_DURATION)
            }
            // Whoever guesses at a login learns nothing from the answer.
            RefusalReason::NotAllowed => refusal.reason = "test authorization failed".to_owned(),
            _ => {}
        }
        session.send(control.socket, refusal_message(&refusal, self.parameters.ringperf.is_some()));
    }
}

impl Machine for Server {
    fn arrive(&mut self, session: &mut Session, socket: SocketId, arrival: Arrival) {
        match (&arrival.hello, &mut self.test) {
            (Hello::Iperf3Tcp(cookie), _) if self.control.is_none() => {
                let control =
                    Control::new(session, socket, "client", self.context.plan.socket.control_keepalive);
                let mss = session.socket(socket).info.and_then(|info| info.mss);
                let info = Arc::make_mut(&mut session.info);
                (info.cookie, info.control_mss) = (Some(cookie.0.clone()), mss);
                session.command(Command::NoDelay(socket));
                control.send_state(session, State::ParameterExchange);
                self.control = Some(control);
            }
            (_, Some(test)) if test.phase <= Phase::Accepting => {
                match test.arrivals.take(session, socket, &arrival) {
                    true => self.since = session.now,
                    false => session.close(socket),
                }
            }
            _ => session.close(socket),
        }
    }

    fn step(&mut self, session: &mut Session) -> crate::error::Result<Step> {
        let mut control = self.control.take().ok_or_else(Error::cancelled)?;
        let served = self.serve(session, &mut control);
        let refusal = match served {
            Ok(step) => return Ok(step).inspect(|_| self.control = Some(control)),
            Err(refusal) => refusal,
        };
        (self.context.ticket, self.remote) = (None, None);
        self.tell_client(session, &control, refusal.clone());
        let error = Error::new(ErrorKind::PeerGone, &refusal.reason);
        if self.test.as_ref().is_none_or(|test| test.phase < Phase::Preparing) {
            session.command(Command::Refused(session.info.peer, refusal));
            return Err(error);
        }
        (session.cancelled, session.failure) = (session.cancel_asked, Some(error));
        Ok(Step::Done)
    }

    fn amend(&mut self, report: &mut TestReport) {
        self.remote.iter().for_each(|remote| results::amend(report, remote));
        if self.test.as_ref().is_some_and(|test| test.is_stopped) {
            report.failure.get_or_insert(Error::new(ErrorKind::EndedEarly, "the client was stopped"));
        }
    }
}
