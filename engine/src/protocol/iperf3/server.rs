//! An iperf3 test, from the server's side.

use std::sync::Arc;
use std::time::Duration;

use super::control::{Control, frame};
use super::jobs::Streams;
use super::messages::{
    EXTENSION_VERSION, MAX_PARAMETERS_LEN, Note, Parameters, Results, State, UDP_WELCOME, code, is_udp_hello,
};
use super::{request, results};
use crate::error::{Error, ErrorKind};
use crate::plan::Transport;
use crate::protocol::arrival::{Arrival, Hello};
use crate::protocol::context::ServerContext;
use crate::protocol::io::{Command, Refusal, SocketId, StreamId};
use crate::protocol::limits::LimitCheck;
use crate::protocol::liveness::{GRACE, TICK};
use crate::protocol::machine::{Machine, Step};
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
    limit_check: Option<LimitCheck>,
    /// When the client ought to end the test, once that is known.
    due: Moment,
    owes_note: bool,
    /// The streams whose sockets are still open.
    open: Vec<StreamId>,
}

pub(crate) struct Server {
    context: ServerContext,
    control: Option<Control>,
    parameters: Parameters,
    test: Option<Test>,
    /// When the phase began, or the last stream came.
    since: Moment,
    /// The streams' sockets, each with its place in the order of their connecting.
    arrived: Vec<(u64, SocketId)>,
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
            arrived: Vec::new(),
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
        let streams = request::agree(&mut self.context, &self.parameters, Arc::make_mut(&mut session.info))?;
        let owes_note = self.parameters.ringperf.as_ref().is_some_and(|own| own.awaits_amount);
        if let Some(own) = &self.parameters.ringperf {
            let cookie = session.info.cookie.clone().unwrap_or_default();
            let same_host = self.context.check_host_proof(session, cookie.as_bytes(), own.host_proof);
            let (sending, extras) = (owes_note.then_some(true), streams.spec.extras().any());
            session.send(control.socket, tell(Note { sending, extras, same_host, ..Note::default() }));
        }
        if let Some(info) = session.socket(control.socket).info.filter(|_| self.parameters.udp) {
            session.command(Command::AcceptUdp { port: info.local.port(), peer: info.peer, secret: None });
        }
        Ok(Some(Test {
            streams,
            phase: Phase::Turn,
            limit_check: None,
            due: Moment::NEVER,
            owes_note,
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
        if control.peek_state(session)?.is_some() {
            return Err(failure("the client gave up before its streams were open"));
        }
        if session.path.is_late(self.since, limit) { Err(failure(late)) } else { Ok(None) }
    }

    fn accept(&mut self, session: &mut Session, control: &Control) -> Result<Option<Phase>> {
        let (wanted, limit, udp) =
            (session.info.threads() as usize, session.timeouts.handshake, self.parameters.udp);
        for &(_, socket) in self.arrived.iter().rev().take(1).filter(|_| udp) {
            // The client asks again if the welcome was lost.
            if session.socket(socket).datagrams.drain(..).any(|datagram| is_udp_hello(&datagram)) {
                session.send(socket, UDP_WELCOME.to_vec());
            }
        }
        if self.arrived.len() < wanted {
            if let Some(Err(error)) = session.accepting_udp.take() {
                return Err(failure(error));
            }
            // A client that does not open its next UDP stream holds up the others of its address, so it gets less time.
            let (limit, late) = match udp {
                true => (
                    limit.min(GRACE * 2),
                    "the client's UDP streams did not arrive in time; is the port open in the firewall?",
                ),
                false => (limit, "the client did not open its streams in time"),
            };
            return self.check_setup(session, control, limit, late);
        }
        session.command(Command::StopAccepting);
        self.arrived.sort_by_key(|&(serial, _)| serial);
        self.arrived.truncate(wanted);
        let options = session.info.socket.clone();
        for &(_, socket) in &self.arrived {
            session.socket(socket).wanted = 0;
            if session.socket(socket).info.is_some_and(|info| !info.shared) {
                session.command(Command::Configure(socket, Box::new(options.clone())));
                session.commands.extend(udp.then_some(Command::SizeBuffers(socket, session.info.rate)));
            }
        }
        Ok(Some(Phase::Configuring))
    }

    fn launch(&mut self, session: &mut Session, test: &mut Test) -> Result<Option<Phase>> {
        let code = if session.info.socket.congestion.is_some() { code::CONGESTION } else { code::INIT };
        for &(_, socket) in &self.arrived {
            let info = session.connected(socket).map_err(|error| failure(error).with_code(code))?;
            if session.info.verify && info.is_some_and(|info| info.shared) {
                return Err(Refusal::shared_socket());
            }
        }
        session.history = (self.parameters.get_server_output != 0).then(Vec::new);
        session.announce();
        let (count, receives) = (session.info.streams, session.info.direction.client_sends());
        for (&(_, socket), index) in self.arrived.iter().zip(0..) {
            let flow = if receives && index < count { Flow::Receiving } else { Flow::Sending };
            test.open.push(session.launch(socket, test.streams.task(flow, index % count)));
        }
        Ok(Some(Phase::Preparing))
    }

    fn start(&mut self, session: &mut Session, control: &mut Control, test: &mut Test) -> Phase {
        let (plan, spec) = (&self.context.plan, &test.streams.spec);
        session.send(control.socket, vec![State::TestStart as u8, State::TestRunning as u8]);
        session.start_together(session.now);
        if spec.transport == Transport::Udp {
            let (chosen, sends) =
                (plan.socket.control_keepalive.is_some(), session.info.direction.server_sends());
            control.watch_udp(session, chosen, sends, test.streams.peer_is_ringperf);
        }
        test.limit_check = Some(LimitCheck::new(&plan.limits, session.now, 1));
        test.due = spec.length.time().map_or(Moment::NEVER, |time| session.now + spec.omit + time);
        Phase::Running
    }

    /// Waits for the client to end the test.
    fn run(&mut self, session: &mut Session, control: &Control, test: &mut Test) -> Result<Option<Phase>> {
        let state = control.peek_state(session)?;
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
        let Streams { ref spec, block, .. } = test.streams;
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
        if control.peek(session, 1)? == Some(&[State::ClientTerminate as u8]) {
            return Err(failure("the client has terminated"));
        }
        let (most, limit) =
            (MAX_PARAMETERS_LEN + session.streams.len() * RESULTS_LEN_PER_STREAM, session.timeouts.handshake);
        let Some(remote) = control.take_document::<Results>(session, 0, "results", most)? else {
            let silent = control.is_silent(session, self.since, limit);
            return if silent { Err(control.timed_out("results", limit).into()) } else { Ok(None) };
        };
        for id in (0..session.streams.len()).map(StreamId) {
            test.streams.finish_receiver(session, id, results::sent_by_peer(session, &remote, id));
        }
        self.remote = Some(remote);
        Ok(Some(Phase::Finishing))
    }

    fn send_results(&mut self, session: &mut Session, control: &Control, test: &Test, remote: &Results) {
        let Streams { peer_is_ringperf, peer_decides, .. } = test.streams;
        let mut own = results::of_session(
            session,
            peer_is_ringperf,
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
            (Phase::Turn, _) => match session.accepting_udp.take() {
                Some(Err(error)) => Err(failure(error).with_code(code::LISTEN)),
                None if self.parameters.udp => {
                    let late = "other clients at this address took too long to open their streams";
                    self.check_setup(session, control, session.timeouts.handshake * 3, late)
                }
                _ => {
                    control.send_state(session, State::CreateStreams);
                    Ok(Some(Phase::Accepting))
                }
            },
            (Phase::Accepting, _) => self.accept(session, control),
            (Phase::Configuring, _) => self.launch(session, test),
            (Phase::Running | Phase::Broken, _) => self.run(session, control, test),
            // A test in which this end failed has no results to exchange.
            (_, Some(error)) => Err(error.into()),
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
        let next = self.advance(session, control, &mut test);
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
        match (arrival.hello, &self.test) {
            (Hello::Iperf3Tcp(cookie), _) if self.control.is_none() => {
                let control =
                    Control::new(session, socket, "client", self.context.plan.socket.control_keepalive);
                let mss = session.socket(socket).info.and_then(|info| info.mss);
                let info = Arc::make_mut(&mut session.info);
                (info.cookie, info.control_mss) = (Some(cookie.0), mss);
                session.command(Command::NoDelay(socket));
                control.send_state(session, State::ParameterExchange);
                self.control = Some(control);
            }
            (hello, Some(test))
                if test.phase <= Phase::Accepting && hello.is_awaited() == self.parameters.udp =>
            {
                if self.parameters.udp {
                    session.socket(socket).wanted = UDP_WELCOME.len();
                    session.send(socket, UDP_WELCOME.to_vec());
                }
                self.arrived.push((arrival.serial, socket));
                self.since = session.now;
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
    }
}
