//! A classic test, from the server's side.

use std::sync::Arc;

use super::bounce;
use super::calls::Call;
use super::dead_flows;
use super::flows::Connections;
use super::opening::{self, Opening};
use super::request::Request;
use super::settings::{Amount, Callback};
use super::udp;
use crate::error::{Error, ErrorKind, Result};
use crate::plan::{Direction, Transport};
use crate::protocol::arrival::{Arrival, Hello};
use crate::protocol::context::ServerContext;
use crate::protocol::io::{Command, Refusal, SocketId};
use crate::protocol::limits::LimitCheck;
use crate::protocol::liveness::{GRACE, LEAST_WATCH};
use crate::protocol::machine::{Machine, Step};
use crate::protocol::session::Session;
use crate::report::Flow;
use crate::units::{BitRate, Moment};

/// What the streams of one test have in common. Real clients do not name their test.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Shape {
    pub transport: Transport,
    pub test: Option<u64>,
    pub streams: Option<u32>,
    asks: (Option<Callback>, bool, bool, bool, Amount, Option<BitRate>),
    bounce: Option<bounce::Request>,
}

impl Shape {
    pub fn of(hello: &Hello) -> Self {
        let settings = hello.settings();
        Self {
            transport: if matches!(hello, Hello::ClassicUdp(_)) { Transport::Udp } else { Transport::Tcp },
            test: settings.ringperf.map(|own| own.test),
            streams: Some(settings.ringperf.map_or(settings.streams, |own| own.streams))
                .filter(|&streams| streams > 0),
            asks: (
                settings.callback,
                settings.reverse,
                settings.full_duplex,
                settings.trip_times,
                settings.amount,
                settings.rate,
            ),
            bounce: if let Hello::ClassicTcp(Opening::Bounceback(request), _) = hello {
                Some(*request)
            } else {
                None
            },
        }
    }
}

/// Only ringperf's client reads a reason on TCP; to a real one it could look like data.
pub(crate) fn refuse(socket: SocketId, hello: &Hello, reason: &str) -> Vec<Command> {
    match hello {
        Hello::ClassicUdp(flow) => udp::refuse(socket, flow, reason),
        Hello::ClassicTcp(Opening::Bounceback(_), _) => vec![Command::Send(socket, opening::refusal(reason))],
        _ if hello.settings().ringperf.is_some() => vec![Command::Send(socket, opening::refusal(reason))],
        _ => vec![Command::Reset(socket)],
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    /// Streams may still arrive.
    Accepting,
    /// The last of them arrive in this step.
    Closing,
    Closed,
    /// A ringperf client comes for this end's figures once its TCP streams have ended.
    PeerStats,
    Answered(SocketId),
}

pub(crate) struct Server {
    context: ServerContext,
    shape: Shape,
    phase: Phase,
    /// When a stream last came or ran, or the phase began.
    since: Moment,
    limit_check: Option<LimitCheck>,
    arrivals: Vec<(SocketId, Arrival)>,
    /// Admitted, and with their options being set.
    configuring: Vec<(SocketId, Arrival, Request)>,
    admitted: u32,
    connections: Connections,
    /// The client's number of each stream, to list their peer statistics in its order.
    numbers: Vec<u32>,
    /// The calls back that are still to be made, and those that are connecting.
    calls: Vec<(Option<SocketId>, Call)>,
    /// Senders have waited at the barrier since then, for the other streams.
    held_since: Option<Moment>,
    peer_stats_wanted_on: Option<SocketId>,
}

impl Server {
    pub fn new(context: ServerContext, shape: Shape, now: Moment) -> Self {
        Self {
            context,
            shape,
            phase: Phase::Accepting,
            since: now,
            limit_check: None,
            arrivals: Vec::new(),
            configuring: Vec::new(),
            admitted: 0,
            connections: Connections::default(),
            numbers: Vec::new(),
            calls: Vec::new(),
            held_since: None,
            peer_stats_wanted_on: None,
        }
    }

    fn turn_away(session: &mut Session, socket: SocketId, arrival: &Arrival, refusal: &Refusal) {
        session.commands.extend(refuse(socket, &arrival.hello, &refusal.reason));
        session.close(socket);
        session.command(Command::Refused(arrival.peer, refusal.clone()));
    }

    fn admit(
        &mut self,
        session: &mut Session,
        socket: SocketId,
        hello: &Hello,
    ) -> std::result::Result<Request, Refusal> {
        if let Some(error) = session.failure.clone().filter(|error| error.kind() == ErrorKind::Denied) {
            return Err(error.into());
        }
        let info = session.connected(socket)?.ok_or_else(Error::cancelled)?;
        let streams = self.shape.streams.unwrap_or(0).max(self.admitted + 1);
        let request = Request::admit(&mut self.context, session, &info, hello, streams)?;
        if !info.shared {
            session.command(Command::Configure(socket, Box::new(request.options_to_set(&self.context.plan))));
        }
        self.admitted += 1;
        Ok(request)
    }

    fn launch(&mut self, session: &mut Session, socket: SocketId, mut arrival: Arrival, request: &Request) {
        let info = match session.connected(socket) {
            Ok(info) => info,
            Err(error) => return Self::turn_away(session, socket, &arrival, &error.into()),
        };
        if self.limit_check.is_none() {
            let halves = if request.spec.direction == Direction::Tradeoff { 2 } else { 1 };
            self.limit_check = Some(LimitCheck::new(&self.context.plan.limits, session.now, halves));
            request.spec.describe(Arc::make_mut(&mut session.info));
            session.announce();
        }
        if self.context.waited_its_turn {
            arrival.at = session.now;
        }
        request.launch(&self.context, session, socket, arrival, &mut self.connections);
        self.numbers.resize(session.streams.len(), request.settings.ringperf.map_or(0, |own| own.stream));
        // In full duplex, a receiver lets the senders go.
        if request.holds_its_sender() && request.spec.direction == Direction::Reverse {
            self.held_since = Some(session.now);
        }
        let call = info
            .filter(|_| request.spec.direction.calls_back())
            .map(|info| Call::new(&self.context.plan, request, &info));
        self.calls.extend(call.map(|call| (None, call)));
    }

    fn take_arrivals(&mut self, session: &mut Session) {
        for (socket, arrival, request) in std::mem::take(&mut self.configuring) {
            self.launch(session, socket, arrival, &request);
        }
        for (socket, arrival) in std::mem::take(&mut self.arrivals) {
            match self.admit(session, socket, &arrival.hello) {
                Ok(request) => self.configuring.push((socket, arrival, request)),
                Err(refusal) => Self::turn_away(session, socket, &arrival, &refusal),
            }
            session.step_again();
        }
    }

    /// Makes the calls that are due, and gives each a stream once it is connected.
    fn call_back(&mut self, session: &mut Session, due: bool) -> Result<()> {
        let (mut calls, timeout) =
            (std::mem::take(&mut self.calls), self.context.plan.limits.handshake_timeout);
        for (socket, call) in calls.iter_mut().filter(|(socket, _)| due && socket.is_none()) {
            *socket = Some(session.connect(call.dial.clone(), timeout));
        }
        for (socket, call) in calls {
            match socket {
                Some(socket) if session.connected(socket)?.is_some() => {
                    call.launch(session, socket, &mut self.connections);
                    // In a dual test the client's first data lets the senders go.
                    if call.starts_with_others() && session.info.direction == Direction::Tradeoff {
                        self.held_since = Some(session.now);
                    }
                }
                _ => self.calls.push((socket, call)),
            }
        }
        self.numbers.resize(session.streams.len(), u32::MAX);
        Ok(())
    }

    fn check_limits(&mut self, session: &mut Session) -> Result<()> {
        session.cancelled = session.cancel_asked;
        if session.cancelled {
            return Err(Error::new(ErrorKind::Denied, "the server was stopped"));
        }
        let (limits, bytes) = (&self.context.plan.limits, session.bytes_so_far(None));
        Ok(self.limit_check.iter_mut().try_for_each(|check| check.check(limits, session.now, bytes))?)
    }

    fn enter(&mut self, session: &mut Session, phase: Phase) {
        (self.phase, self.since) = (phase, session.now);
        session.step_again();
    }

    /// Says whether the streams are over.
    fn run(&mut self, session: &mut Session) -> bool {
        self.take_arrivals(session);
        self.connections.step(session, None);
        let idle = self.connections.are_closed() && self.configuring.is_empty();
        let second_half =
            self.phase == Phase::Closed && idle && self.calls.iter().any(|(socket, _)| socket.is_none());
        if second_half && session.failure.is_none() {
            session.summarise();
            // Later streams would share the first half's start.
            session.start_together(session.now);
        }
        if session.failure.is_some() {
            self.calls.clear();
        }
        let calls_due = second_half || session.info.direction == Direction::Dual;
        if let Err(error) = self.check_limits(session).and_then(|()| self.call_back(session, calls_due)) {
            session.cut_short(error);
        }
        let awaits_more = self.limit_check.is_some()
            && session.failure.is_none()
            && self.phase == Phase::Accepting
            && self.shape.streams.is_some_and(|all| self.admitted < all);
        if let Some(since) = self.held_since {
            let greeted = !self.connections.await_greetings() || session.path.is_silent(since, GRACE);
            let all_here =
                self.configuring.is_empty() && (!awaits_more || session.path.is_late(since, LEAST_WATCH));
            if all_here && self.calls.is_empty() && greeted && session.is_ready() {
                session.start_together(session.now);
                self.held_since = None;
            }
        }
        let idle = self.connections.are_closed() && self.configuring.is_empty();
        // A UDP stream that lost all its data shows only by the repeats of its end.
        let straggler_wait = if self.shape.test.is_some() { GRACE } else { LEAST_WATCH };
        match self.phase {
            Phase::Closing => self.enter(session, Phase::Closed),
            _ if !idle => self.since = session.now,
            Phase::Accepting if !awaits_more || session.path.is_late(self.since, straggler_wait) => {
                session.command(Command::StopAccepting);
                self.enter(session, Phase::Closing);
            }
            phase => return phase == Phase::Closed && self.calls.is_empty(),
        }
        false
    }

    /// Only ringperf's client numbers its streams.
    fn missing_streams(&self) -> Option<Error> {
        let all = self.shape.test.and(self.shape.streams)?;
        dead_flows::missing(self.numbers.iter().copied().filter(|&number| number < all).collect(), all)
    }

    fn all_stats(&self, session: &Session) -> Vec<u8> {
        let mut streams: Vec<_> = session.streams.iter().zip(&self.numbers).collect();
        streams.sort_by_key(|&(stream, number)| (stream.flow == Flow::Sending, number));
        let outcomes = streams.iter().filter_map(|(stream, _)| stream.outcome.as_ref());
        outcomes.flat_map(|outcome| outcome.local.to_peer_stats().encode()).collect()
    }
}

impl Machine for Server {
    fn arrive(&mut self, _: &mut Session, socket: SocketId, arrival: Arrival) {
        match arrival.hello {
            Hello::ClassicTcp(Opening::Side(_), _) => self.peer_stats_wanted_on = Some(socket),
            _ => self.arrivals.push((socket, arrival)),
        }
    }

    fn step(&mut self, session: &mut Session) -> Result<Step> {
        let given_up = session.cancel_asked || session.path.is_silent(self.since, GRACE);
        match (self.phase, self.peer_stats_wanted_on) {
            (Phase::PeerStats, Some(socket)) => {
                session.send(socket, self.all_stats(session));
                self.enter(session, Phase::Answered(socket));
            }
            (Phase::PeerStats | Phase::Answered(_), _) if given_up => return Ok(Step::Done),
            (Phase::Answered(socket), _) if session.socket(socket).unwritten == 0 => return Ok(Step::Done),
            (Phase::PeerStats | Phase::Answered(_), _) => {}
            _ if self.run(session) => {
                self.context.ticket = None;
                if self.limit_check.is_none() {
                    return Err(Error::cancelled());
                }
                if let Some(error) = self.missing_streams() {
                    session.fail(error);
                }
                session.summarise();
                let in_order =
                    session.failure.as_ref().is_none_or(|error| error.kind() == ErrorKind::EndedEarly);
                let named = self.shape.test.is_some() && self.shape.transport == Transport::Tcp;
                if !in_order || !named || self.context.plan.compatibility {
                    return Ok(Step::Done);
                }
                self.enter(session, Phase::PeerStats);
            }
            _ => {}
        }
        Ok(Step::Pending)
    }
}
