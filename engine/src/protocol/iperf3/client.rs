//! An iperf3 test, from the client's side.

use std::sync::Arc;
use std::time::Duration;

use super::amount::{AwaitedAmount, Receipt};
use super::control::{Control, frame};
use super::jobs::Streams;
use super::messages::{Cookie, MAX_PARAMETERS_LEN, Note, Results, State, UDP_HELLO, code};
use super::{parameters, results};
use crate::error::{Error, ErrorKind, Result};
use crate::plan::Transport;
use crate::protocol::context::ClientContext;
use crate::protocol::io::{Command, SocketId, StreamId};
use crate::protocol::liveness::{GRACE, KEEPALIVE, TICK};
use crate::protocol::machine::{Machine, Step};
use crate::protocol::session::Session;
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
        let (plan, cookie) = (&context.plan, Cookie::from_random(context.random));
        let control = Control::new(session, context.first, "server", plan.socket.control_keepalive);
        session.send(control.socket, cookie.encode());
        let control_mss = session.socket(control.socket).info.and_then(|info| info.mss);
        let (streams, block) = parameters::streams_of(plan, control_mss, Seed(context.test_id()));
        let info = Arc::make_mut(&mut session.info);
        streams.spec.describe(info);
        (info.block_size, info.cookie, info.control_mss) = (block, Some(cookie.0.clone()), control_mss);
        (info.title, info.extra_data) = (plan.iperf3.title.clone(), plan.iperf3.extra_data.clone());
        let (phase, since) = (Phase::Greeting, session.now);
        Self {
            context,
            control,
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

    /// Takes the next state of the test, and deals with the other messages.
    fn next_state(&mut self, session: &mut Session) -> Result<Option<State>> {
        loop {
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
                session.send(
                    self.control.socket,
                    frame(None, &parameters::of(&self.context.plan, &self.streams, token, host_proof)),
                );
                Ok(Some(Phase::Answer))
            }
            other => other.map(|_| None),
        }
    }

    fn await_answer(&mut self, session: &mut Session) -> Result<Option<Phase>> {
        if !self.expect(session, State::CreateStreams, "its answer", SETUP_WAIT)? {
            return Ok(None);
        }
        let (extras, ringperf) = (self.streams.spec.extras(), self.streams.peer_is_ringperf);
        if extras.any() && !self.agreed {
            self.control.send_state(session, State::ClientTerminate);
            return Err(extras.not_served(if ringperf {
                "the server is too old a one"
            } else {
                "the server is iperf3"
            }));
        }
        session.announce();
        self.context.probe_idle(session, ringperf.then_some(Transport::Tcp));
        Ok(Some(self.next_stream(session, None)))
    }

    /// Launches the stream that has been opened, if any, and connects the next.
    fn next_stream(&mut self, session: &mut Session, opened: Option<SocketId>) -> Phase {
        let (plan, mut index) = (&self.context.plan, session.streams.len() as u32);
        if let Some(socket) = opened {
            let flow = if plan.direction.client_sends() && index < plan.streams {
                Flow::Sending
            } else {
                Flow::Receiving
            };
            session.socket(socket).wanted = 0;
            self.open.push(session.launch(socket, self.streams.task(flow, index % plan.streams)));
            index += 1;
        }
        match index < session.info.threads() {
            true => Phase::Connecting(self.context.connect_stream(session, index)),
            false => Phase::Starting(State::TestStart),
        }
    }

    fn open_stream(&mut self, session: &mut Session, socket: SocketId) -> Result<Option<Phase>> {
        if session.connected(socket)?.is_none() {
            return Ok(None);
        }
        if self.context.plan.transport == Transport::Udp {
            session.command(Command::SizeBuffers(socket, self.streams.spec.rate));
            session.socket(socket).wanted = UDP_HELLO.len();
            return Ok(Some(Phase::Hello(socket, session.now)));
        }
        session.send(socket, self.cookie.encode());
        Ok(Some(self.next_stream(session, Some(socket))))
    }

    fn say_hello(&mut self, session: &mut Session, socket: SocketId, next: Moment) -> Result<Option<Phase>> {
        if let Some(cause) = &session.socket(socket).error {
            return Err(Error::io("cannot open a UDP stream", cause));
        }
        // If the answer was lost, the server shows that it has moved on.
        if !session.socket(socket).datagrams.is_empty() || self.control.peek(session, 1)?.is_some() {
            return Ok(Some(self.next_stream(session, Some(socket))));
        }
        if session.path.is_late(self.since, self.context.plan.connect_timeout.max(GREETING_WAIT)) {
            let message = "the server did not answer on UDP; is that port open in the firewall?";
            return Err(Error::new(ErrorKind::Unreachable, message));
        }
        if session.reached(next) {
            session.send(socket, UDP_HELLO.to_vec());
            self.phase = Phase::Hello(socket, session.now + KEEPALIVE);
        }
        Ok(None)
    }

    fn start(&mut self, session: &mut Session) -> Phase {
        let (plan, (start, end)) = (&self.context.plan, self.context.start(session));
        if plan.transport == Transport::Udp {
            let chosen = plan.socket.control_keepalive.is_some();
            self.control.watch_udp(
                session,
                chosen,
                plan.direction.client_sends(),
                self.streams.peer_is_ringperf,
            );
        }
        (self.awaited, self.started) = (AwaitedAmount::of(plan, &self.streams, start), true);
        Phase::Running(end)
    }

    /// A real server's thread spins on a closed stream, which delays its end of the test, and its sender fails
    /// on one. But only a close makes it count a last block that is not whole.
    fn close_ended_streams(&mut self, session: &mut Session, at_the_end: bool) {
        let Streams { peer_is_ringperf, block, ref spec, .. } = self.streams;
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

    fn await_results(&mut self, session: &mut Session) -> Result<Option<Phase>> {
        // A server that has failed since its call for results says so in their place.
        if self.control.peek(session, 1)?.is_some_and(|first| first[0] >= State::Ringperf as u8) {
            return self.expect_nothing(session).map(|()| None);
        }
        let Some(remote) =
            self.control.take_document::<Results>(session, 0, "its results", MAX_RESULTS_LEN)?
        else {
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
            _ if session.cancel_asked && !self.started => Err(Error::cancelled()),
            (Phase::Greeting, _) => self.await_greeting(session),
            (Phase::Answer, _) => self.await_answer(session),
            (_, Some(error)) if !self.started => Err(error.clone()),
            (Phase::Connecting(socket), _) => self.open_stream(session, socket),
            (Phase::Hello(socket, next), _) => self.say_hello(session, socket, next),
            (Phase::Starting(_), _) if !session.is_ready() => Ok(None),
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
            (Phase::Finishing, _) => Ok((!session.is_running(None)).then(|| {
                session.send(
                    self.control.socket,
                    frame(None, &results::of_session(session, self.streams.peer_is_ringperf, false)),
                );
                Phase::Results
            })),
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
