//! An iperf3 test, from the client's side.

use std::time::Duration;

use super::amount::{AwaitedAmount, Receipt};
use super::{Attempt, parameters};
use crate::error::{Context, Error, ErrorKind, Result};
use crate::iperf3::{Channel, Streams, USUAL_DATAGRAM, USUAL_TCP_BLOCK, auth, create_output, results};
use crate::latency::Prober;
use crate::net::{self, Dialer};
use crate::plan::{MAX_DATAGRAM, Transport};
use crate::report::{Flow, ServerOutput, TestReport};
use crate::session::{Session, TICK, Terms};
use crate::stream::{Ending, GRACE, NoHandshake, Order};
use crate::sys::{self, Interest, Link, clock};
use crate::units::{ByteCount, Moment};
use crate::wire::iperf3::{Cookie, MAX_PARAMETERS_LEN, Note, Results, State, UDP_HELLO, code};

/// How long a server may take over its first word. A classic one never says it.
const GREETING_WAIT: Duration = Duration::from_secs(5);
/// A server takes the UDP tests of one address in turn.
const SETUP_WAIT: Duration = Duration::from_secs(30);
const END_WAIT: Duration = Duration::from_secs(3);
const MAX_END_WAIT: Duration = Duration::from_secs(30);
const RESULTS_WAIT: Duration = Duration::from_secs(8);
const HELLO_PAUSE: Duration = Duration::from_secs(1);
/// A real server stops reading when it is told of the end, so the last data gets this long to be read.
const SETTLE: Duration = Duration::from_millis(3);
const MAX_RESULTS_LEN: usize = 64 << 20;

/// The control connection, and what the server has revealed on it.
struct Server {
    channel: Channel,
    ringperf: bool,
    /// Whether it has more of the amount to send, if it tells.
    sending: Option<bool>,
}

impl Server {
    /// Passes on a state of the test, and deals with the others.
    fn interpret(&mut self, state: State) -> Result<Option<State>> {
        match state {
            State::Ringperf => {
                self.ringperf = true;
                let note: Note = self.channel.read_document("a note", MAX_PARAMETERS_LEN)?;
                self.sending = note.sending.or(self.sending);
                note.refusal.map_or(Ok(None), |reason| Err(Error::refused_by_server(reason)))
            }
            State::AccessDenied => {
                Err(Error::new(ErrorKind::Denied, "the server is busy running a test. try again later"))
            }
            State::ServerTerminate => Err(Error::new(ErrorKind::PeerGone, "the server has terminated")),
            State::ServerError => {
                let number = self.channel.read_number("an error's number")?;
                Err(Error::refused_by_server(
                    code::describe(number).map_or(format!("iperf3 error {number}"), str::to_owned),
                ))
            }
            state => Ok(Some(state)),
        }
    }

    fn expect(&mut self, wanted: State, what: &str, limit: Duration) -> Result<()> {
        self.channel.limit = limit;
        // A ringperf server sends at most two notes.
        for _ in 0..3 {
            let state = self.channel.state_of(self.channel.read_byte(what)?)?;
            match self.interpret(state)? {
                Some(state) if state == wanted => return Ok(()),
                Some(_) => break,
                None => {}
            }
        }
        Err(self.channel.malformed(format_args!("something else in place of {what}")))
    }

    /// The next state of the test, if one comes in time.
    fn poll(&mut self, patience: Duration) -> Result<Option<State>> {
        self.channel.poll_state(patience)?.map_or(Ok(None), |state| self.interpret(state))
    }

    /// While the traffic runs, a server sends no state but to end it.
    fn check(&mut self) -> Result<()> {
        match self.poll(Duration::ZERO)? {
            Some(_) => Err(self.channel.malformed("a control message in the middle of the test")),
            None => Ok(()),
        }
    }
}

pub(super) fn run(attempt: &Attempt<'_>) -> Result<TestReport> {
    let plan = attempt.plan;
    plan.iperf3.credentials.iter().try_for_each(|credentials| auth::token(credentials).map(drop))?;
    plan.output_file.iter().try_for_each(|path| create_output(path).map(drop))?;
    let cookie = Cookie::from_random(crate::random_bytes()?);
    let (dialer, (link, _)) =
        attempt.connect_first(|dialer| dialer.for_control().connect(Transport::Tcp, 0))?;
    // Options that this system cannot set should fail here, and not halfway through the handshake.
    net::open(plan.transport, dialer.peer, dialer.device.as_deref(), &dialer.options)?;
    let control_mss = sys::mss(&link.socket);
    let channel = Channel::new(link, "server", GREETING_WAIT, attempt.cancel);
    let mut server = Server { channel, ringperf: false, sending: None };
    server.channel.keep_alive(plan.socket.control_keepalive)?;
    server.channel.send(&cookie.encode())?;
    await_greeting(&mut server)?;

    let block = plan.block_size.unwrap_or(match plan.transport {
        Transport::Udp => {
            control_mss.filter(|mss| (16..=MAX_DATAGRAM.0).contains(&mss.0)).unwrap_or(USUAL_DATAGRAM)
        }
        Transport::Tcp => USUAL_TCP_BLOCK,
    });
    let any_size = plan.block_size.is_none() && plan.transport == Transport::Tcp && plan.burst.is_none();
    let terms =
        Terms { rate: plan.bit_rate(block), ..Terms::of_plan(plan, Some(block).filter(|_| !any_size)) };
    let named_block = if any_size { parameters::block_to_name(plan, &terms) } else { block };
    server.channel.send_document(None, &parameters::of(plan, &terms, named_block)?)?;
    server.expect(State::CreateStreams, "its answer", SETUP_WAIT)?;

    let mut info = attempt.info(&dialer);
    terms.describe(&mut info);
    (info.block_size, info.cookie, info.control_mss) = (block, Some(cookie.0.clone()), control_mss);
    (info.title, info.extra_data) = (plan.iperf3.title.clone(), plan.iperf3.extra_data.clone());
    let mut session = Session::new(info, attempt.outbox.clone());
    session.announce();
    let mut prober = attempt.prober(&dialer, server.ringperf.then_some(Transport::Tcp));
    let streams = Streams {
        terms: &terms,
        count: plan.streams,
        block: named_block,
        long_counters: plan.iperf3.long_counters,
        payload: &plan.payload,
        output_file: plan.output_file.as_deref(),
        ending: Ending::Drain,
        peer_is_ringperf: server.ringperf,
    };
    let opened = open_streams(attempt, &mut session, &mut server, &dialer, &streams, &cookie);
    // The server's reason explains more than the stream that it refused.
    let mut held = opened.map_err(|error| {
        server.check().err().filter(|said| said.kind() == ErrorKind::Denied).unwrap_or(error)
    })?;

    server.channel.cancel = None;
    let end = attempt.start(&mut session, &mut prober);
    let mut awaited = AwaitedAmount::of(plan, &terms, named_block, server.ringperf, clock::now());
    let exchanged = supervise(attempt, &mut session, &mut server, end, &mut awaited).and_then(|()| {
        prober.iter().for_each(Prober::stop);
        close_unfinished(&session, &mut held, named_block);
        exchange(&mut session, &mut server, awaited.as_ref())
    });
    if let Err(error) = &exchanged {
        // The server may be gone already.
        let _ = server.channel.send_state(State::ClientTerminate);
        session.failure = Some(error.clone());
    }
    Ok(session.finish(|report| {
        report.latency = prober.map(Prober::finish);
        if let Ok(remote) = exchanged {
            results::amend(report, &remote);
            let json = remote.server_output_json.map(|json| ServerOutput::Json(json.to_string()));
            report.server_output = json
                .or(remote.server_output_text.map(ServerOutput::Text))
                .filter(|_| plan.iperf3.server_output);
        }
    }))
}

fn await_greeting(server: &mut Server) -> Result<()> {
    let classic = |what: &str| Error::new(ErrorKind::WrongProtocol, what);
    let state = match server.channel.read_byte("its greeting") {
        Ok(0) => return Err(classic("the server speaks the classic protocol of iperf 2, not iperf3's")),
        Ok(byte) => server.channel.state_of(byte)?,
        Err(error) if error.kind() == ErrorKind::Unreachable => {
            return Err(classic(
                "the server accepted the connection and said nothing: it has hung, or it is a classic iperf 2",
            ));
        }
        Err(error) => return Err(error),
    };
    match server.interpret(state)? {
        Some(State::ParameterExchange) => Ok(()),
        _ => Err(server.channel.malformed("something else in place of its greeting")),
    }
}

/// Connects the streams one after another, since both ends number them by their order. Returns those that
/// send TCP to a real server, whose thread spins on a closed stream and so delays the server's end of the test.
fn open_streams(
    attempt: &Attempt<'_>,
    session: &mut Session,
    server: &mut Server,
    dialer: &Dialer,
    streams: &Streams<'_>,
    cookie: &Cookie,
) -> Result<Vec<Link>> {
    let (plan, mut held) = (attempt.plan, Vec::new());
    let flows =
        [(plan.direction.client_sends(), Flow::Sending), (plan.direction.server_sends(), Flow::Receiving)];
    for flow in flows.into_iter().filter_map(|(wanted, flow)| wanted.then_some(flow)) {
        for index in 0..plan.streams {
            let (link, _) = dialer.connect(plan.transport, session.members.len())?;
            match plan.transport {
                Transport::Tcp => {
                    link.send_all(&cookie.encode(), SETUP_WAIT).doing("cannot open a stream")?
                }
                Transport::Udp => {
                    net::size_udp_buffers(&link.socket, &plan.socket, streams.terms.rate);
                    say_hello(attempt, &link, server)?;
                }
            }
            let stays_open = !server.ringperf && (flow, plan.transport) == (Flow::Sending, Transport::Tcp);
            held.extend(stays_open.then(|| link.clone()));
            let job = streams.job(flow, index, None)?;
            session.launch(streams.terms.task(link, job, NoHandshake))?;
        }
    }
    session.await_ready();
    server.expect(State::TestStart, "the test's start", SETUP_WAIT)?;
    server.expect(State::TestRunning, "the test's start", SETUP_WAIT).map(|()| held)
}

fn say_hello(attempt: &Attempt<'_>, link: &Link, server: &Server) -> Result<()> {
    let (deadline, mut next) =
        (clock::now() + attempt.plan.connect_timeout.max(HELLO_PAUSE * 5), clock::now());
    while clock::now() < deadline && !attempt.cancel.is_cancelled() {
        if clock::now() >= next {
            link.send(&UDP_HELLO).doing("cannot open a UDP stream")?;
            next = clock::now() + HELLO_PAUSE;
        }
        let mut answer = [0; 8];
        match link.patiently(Interest::Read, TICK, || link.peek(&mut answer)) {
            Ok(4) => return link.receive(&mut answer).map(drop).doing("cannot open a UDP stream"),
            Err(cause) if !sys::is_transient(&cause) && !sys::is_too_long(&cause) => {
                return Err(Error::io("cannot open a UDP stream", &cause));
            }
            // The answer was lost, and the server has moved on.
            _ if server.channel.link.wait(Interest::Read, Duration::ZERO).unwrap_or(true) => return Ok(()),
            _ => {}
        }
    }
    Err(Error::new(
        ErrorKind::Unreachable,
        "the server did not answer on UDP; is that port open in the firewall?",
    ))
}

/// Waits until the test has run its length.
fn supervise(
    attempt: &Attempt<'_>,
    session: &mut Session,
    server: &mut Server,
    end: Moment,
    awaited: &mut Option<AwaitedAmount>,
) -> Result<()> {
    loop {
        // Receivers do not say when an amount is complete.
        let patience = if awaited.is_some() { Duration::from_millis(2) } else { TICK };
        session.pump(
            Some(end.since(clock::now()))
                .filter(|left| !left.is_zero())
                .map_or(patience, |left| left.min(patience)),
        );
        server.check()?;
        if let Some(error) = session.failure.clone() {
            // The server's reason may be just behind the broken stream.
            drop(server.channel.link.wait(Interest::Read, TICK * 4));
            return server.check().and(Err(error));
        }
        if !session.cancelled && attempt.cancel.is_cancelled() {
            session.cancelled = true;
            session.order(Some(Flow::Sending), Order::Finish);
        }
        let complete = awaited.as_mut().is_some_and(|awaited| {
            // In this order, so that the bytes are no older than the moment.
            let read_until = session.read_until();
            let bytes = session.bytes_so_far(Some(Flow::Receiving));
            awaited.is_over(clock::now(), Receipt { bytes, read_until }, server.sending)
        });
        let receiving = session.is_running(Some(Flow::Receiving)) && clock::now() < end && !complete;
        if !session.is_running(Some(Flow::Sending)) && (!receiving || session.cancelled) {
            return Ok(());
        }
    }
}

/// Only a close makes a real server count a last block that is not whole. `held` are the sending streams.
fn close_unfinished(session: &Session, held: &mut Vec<Link>, block: ByteCount) {
    let mut sent = session.of_flow(Some(Flow::Sending)).map(|member| member.control.progress());
    held.retain(|_| sent.next().is_some_and(|bytes| bytes.0.is_multiple_of(block.0)));
}

/// The call waits behind what the server still has to send.
fn await_call_for_results(session: &Session, server: &mut Server) -> Result<()> {
    let began = clock::now();
    let (mut heard, mut heard_at) = (session.bytes_so_far(None), began);
    loop {
        let looked = clock::now();
        match server.poll(TICK)? {
            Some(State::ExchangeResults) => return Ok(()),
            Some(_) => {
                return Err(server.channel.malformed("something else in place of its call for results"));
            }
            None => {}
        }
        let bytes = session.bytes_so_far(None);
        if bytes > heard {
            (heard, heard_at) = (bytes, looked);
        }
        if looked > heard_at + END_WAIT || looked > began + MAX_END_WAIT {
            let silent = "the server did not answer at the end of the test, so its figures are unknown";
            return Err(Error::new(ErrorKind::PeerGone, silent));
        }
    }
}

fn exchange(session: &mut Session, server: &mut Server, awaited: Option<&AwaitedAmount>) -> Result<Results> {
    if !server.ringperf && session.info.direction.client_sends() {
        std::thread::sleep(SETTLE);
    }
    server.channel.send_state(State::TestEnd)?;
    server.channel.limit = RESULTS_WAIT;
    await_call_for_results(session, server)?;
    session.order(Some(Flow::Receiving), Order::Finish);
    session.await_end(None);
    server.channel.send_document(None, &results::of_session(session, server.ringperf))?;
    let remote: Results = server.channel.read_document("its results", MAX_RESULTS_LEN)?;
    let senders = results::of_senders(session, &remote).map(|(_, stream)| stream);
    let confirmed = awaited.map_or(Ok(false), |awaited| awaited.confirm(senders));
    let peer_idled = confirmed.map_err(|error| session.fail(error)).unwrap_or(false);
    results::merge(session, &remote, peer_idled);
    // The figures are complete, whatever becomes of the goodbye.
    let _ = server
        .expect(State::DisplayResults, "its goodbye", GRACE)
        .and_then(|()| server.channel.send_state(State::Done));
    Ok(remote)
}
