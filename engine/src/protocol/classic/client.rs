//! A classic test, from the client's side.

use std::sync::Arc;
use std::time::Duration;

use super::calls;
use super::flows::Connections;
use super::proposal::Proposal;
use super::tcp::ANSWER_WAIT;
use super::udp;
use crate::error::{Error, ErrorKind, Result};
use crate::plan::{Direction, Length, Transport, is_global};
use crate::protocol::arrival::{Arrival, Hello};
use crate::protocol::context::ClientContext;
use crate::protocol::io::{Command, SocketId, Wanted};
use crate::protocol::liveness::{GRACE, LEAST_WATCH};
use crate::protocol::machine::{Machine, Step};
use crate::protocol::packed::offer::Offer;
use crate::protocol::packed::peer_stats::PeerStats;
use crate::protocol::packed::side::Side;
use crate::protocol::packed::side_connection::SideRequest;
use crate::protocol::session::Session;
use crate::report::{End, Event, Flow};
use crate::task::Order;
use crate::units::Moment;
use crate::wire::datagram::Layout;

const TOKEN_WAIT: Duration = Duration::from_millis(200);
const TOKEN_TRIES: u32 = 3;
const CALL_WAIT: Duration = Duration::from_secs(4);

enum Phase {
    /// A ringperf server sends UDP to a routable address only once the client has shown that it is there.
    Token {
        tries: u32,
        asked_at: Moment,
    },
    Connecting(Vec<SocketId>),
    Offering(Offer),
    /// The server takes up the connections, and makes its calls, before any traffic competes for the cores.
    Preparing,
    Running {
        start: Moment,
        first_half: bool,
    },
    /// A ringperf server is asked what it measured. Without its answer, the report has this end's figures alone.
    PeerStats {
        socket: SocketId,
        asked: bool,
    },
}

pub(crate) struct Client {
    context: ClientContext,
    proposal: Proposal,
    phase: Phase,
    /// When the phase began, or the last call came.
    since: Moment,
    connections: Connections,
    /// The streams that the test has begun without, each with its number.
    unconnected: Vec<(SocketId, u32)>,
    /// Why one of those will never begin. The others go on.
    connect_failure: Option<Error>,
    calls: Vec<(SocketId, Arrival)>,
    missing_calls: u32,
}

impl Client {
    pub fn new(context: ClientContext, session: &mut Session) -> Self {
        let (plan, peer) = (&context.plan, context.dial.peer.ip());
        let port = context.listening.first().map_or(plan.port, |listening| listening.address.port());
        let start = session.wall.stamp(context.start_at.unwrap_or_default().max(session.now));
        let mut proposal = Proposal::new(plan, &context.dial, port, context.test_id(), start);
        if plan.transport == Transport::Tcp {
            proposal.own.token = context.host_proof(&proposal.own.test.to_be_bytes());
        }
        proposal.header_sent = context.header_sent;
        proposal.spec.describe(Arc::make_mut(&mut session.info));
        let gets_datagrams = plan.direction.server_sends() || plan.needs_ringperf();
        let forgeable = plan.transport == Transport::Udp && gets_datagrams && !plan.classic.compatibility;
        let routed = is_global(peer)
            || session.socket(context.first).info.is_some_and(|info| is_global(info.local.ip()));
        Self {
            phase: Phase::Token {
                tries: if forgeable && routed { TOKEN_TRIES } else { 0 },
                asked_at: session.now - TOKEN_WAIT,
            },
            missing_calls: if plan.direction.calls_back() { plan.stream_count() } else { 0 },
            context,
            proposal,
            since: session.now,
            connections: Connections::default(),
            unconnected: Vec::new(),
            connect_failure: None,
            calls: Vec::new(),
        }
    }

    /// A real server never answers, and needs no token.
    fn fetch_token(&mut self, session: &mut Session, tries: u32, asked_at: Moment) -> Result<Option<Phase>> {
        let socket = self.context.first;
        if let Some(closed) =
            udp::take_error(session, socket).filter(|error| error.kind() == ErrorKind::Refused)
        {
            return Err(closed);
        }
        let answer = session.socket(socket).datagrams.drain(..).find_map(|datagram| Side::decode(&datagram));
        match answer {
            Some(Side::Token(token)) => self.proposal.own.token = token,
            _ if !session.reached(asked_at + TOKEN_WAIT) => return Ok(None),
            _ if tries > 0 => {
                session.socket(socket).wanted_datagrams = Some(Wanted::All);
                session.send(socket, Side::TokenRequest.encode(Layout::Id64));
                return Ok(Some(Phase::Token { tries: tries - 1, asked_at: session.now }));
            }
            _ => {}
        }
        let plan = &self.context.plan;
        self.context.probe_idle(session, Some(plan.transport), None);
        self.context.listening.iter().for_each(|listening| session.post(Event::Listening(listening.clone())));
        session.announce();
        let others = (1..plan.stream_count()).map(|index| self.context.connect_stream(session, index));
        Ok(Some(Phase::Connecting([socket].into_iter().chain(others).collect())))
    }

    /// Launches the streams that have connected since the last step, and says whether there were any.
    fn launch_connected(&mut self, session: &mut Session) -> bool {
        let before = session.streams.len();
        for (socket, index) in std::mem::take(&mut self.unconnected) {
            match session.connected(socket) {
                Ok(Some(_)) => self.proposal.launch(session, socket, index, &mut self.connections),
                Ok(None) => self.unconnected.push((socket, index)),
                Err(error) => {
                    self.connect_failure.get_or_insert(error);
                    self.missing_calls = self.missing_calls.saturating_sub(1);
                    session.close(socket);
                }
            }
        }
        session.streams.len() > before
    }

    fn are_closed(&self) -> bool {
        self.connections.are_closed() && self.unconnected.is_empty()
    }

    fn answer_calls(&mut self, session: &mut Session) {
        for (socket, arrival) in std::mem::take(&mut self.calls) {
            let expected = matches!(arrival.hello, Hello::ClassicTcp(..) | Hello::ClassicUdp(_));
            if expected && self.missing_calls > 0 && arrival.peer.ip() == self.context.dial.peer.ip() {
                calls::answer(session, socket, arrival, &self.proposal.spec, &mut self.connections);
                (self.missing_calls, self.since) = (self.missing_calls - 1, session.now);
            } else {
                session.close(socket);
            }
        }
    }

    fn is_prepared(&mut self, session: &mut Session) -> bool {
        self.connections.step(session, None);
        let direction = self.context.plan.direction;
        if !self.proposal.sends_headers_ahead() || session.cancel_asked || session.failure.is_some() {
            return session.is_ready();
        }
        // Any server answers a full-duplex test, so there a slow ringperf need not be taken for a real iperf.
        let unanswered = self.connections.tcp.first().is_some_and(|first| first.ringperf.is_none());
        let first_awaited =
            direction == Direction::FullDuplex && unanswered && !session.path.is_late(self.since, GRACE);
        let others_awaited =
            self.connections.await_greetings() && !session.path.is_silent(self.since, ANSWER_WAIT);
        let calls_ahead =
            self.connections.greeted && direction == Direction::Dual && !self.proposal.own.header_uncounted;
        if calls_ahead {
            self.answer_calls(session);
        }
        let calls_awaited =
            calls_ahead && self.missing_calls > 0 && !session.path.is_silent(self.since, LEAST_WATCH);
        session.is_ready() && !first_awaited && !others_awaited && !calls_awaited
    }

    fn run(&mut self, session: &mut Session, start: Moment, first_half: bool) -> Option<Phase> {
        if self.launch_connected(session) {
            session.start_together(start.max(session.now));
        }
        self.connections.step(session, Some(start));
        session.cancelled |= session.cancel_asked;
        let ending = session.cancelled || session.failure.is_some();
        if ending {
            // Behind a warm-up, a TCP server cannot tell that an amount fell short, so it has to see a reset.
            let test = &session.info;
            let hides_shortfall = test.transport == Transport::Tcp
                && !test.omit.is_zero()
                && matches!(test.length, Length::Bytes(_) | Length::Blocks(_));
            session
                .order_all(Some(Flow::Sending), if hides_shortfall { Order::ABORT } else { Order::FINISH });
            session.order_all(Some(Flow::Receiving), Order::ABORT);
            self.missing_calls = 0;
            for (socket, _) in self.unconnected.drain(..) {
                session.close(socket);
            }
        }
        if first_half && self.are_closed() {
            session.summarise();
            return Some(Phase::Running { start, first_half: false });
        }
        if !first_half {
            self.answer_calls(session);
        }
        let waiting_since = self.since.max(start).max(session.path.last_keepalive().min(start + CALL_WAIT));
        if !first_half
            && self.missing_calls > 0
            && session.path.is_late(waiting_since.max(session.last_received()), CALL_WAIT)
        {
            let mut message =
                format!("the server did not connect back to port {}", self.proposal.settings.port);
            let all = self.context.plan.stream_count();
            if self.missing_calls < all {
                message += &format!(" for {} of {all} streams", self.missing_calls);
            }
            session.fail(Error::new(ErrorKind::NoCallback, message));
            session.step_again();
        }
        if !session.is_running(None) && self.missing_calls == 0 {
            session.command(Command::StopProbing);
        }
        None
    }

    /// Says whether there is nothing more to wait for.
    fn fetch_peer_stats(&mut self, session: &mut Session, socket: SocketId, asked: bool) -> bool {
        let (count, silent) = (session.streams.len(), session.path.is_silent(self.since, GRACE * 2));
        match session.connected(socket) {
            Ok(Some(_)) if !asked => {
                session.send(socket, SideRequest::PeerStats(self.proposal.own.test).encode().to_vec());
                self.phase = Phase::PeerStats { socket, asked: true };
            }
            Ok(_) => {}
            Err(_) => return true,
        }
        let state = session.socket(socket);
        state.wanted = count * PeerStats::LEN * 4;
        if !state.eof {
            return silent || state.error.is_some() || state.bytes.len() >= state.wanted;
        }
        let (bytes, mut all_stats) = (std::mem::take(&mut state.bytes), Vec::new());
        let mut rest = &bytes[..];
        while let Some((peer_stats, after)) = PeerStats::decode(rest) {
            all_stats.push(peer_stats);
            rest = after;
        }
        // The server lists what it received, then what it sent.
        let (sent, received): (Vec<_>, Vec<_>) =
            session.streams.iter_mut().partition(|stream| stream.flow == Flow::Sending);
        for (stream, peer_stats) in
            sent.into_iter().chain(received).zip(&all_stats).filter(|_| all_stats.len() == count)
        {
            stream
                .outcome
                .iter_mut()
                .for_each(|outcome| outcome.remote = Some(End::from_peer_stats(peer_stats)));
        }
        true
    }
}

impl Machine for Client {
    fn arrive(&mut self, _: &mut Session, socket: SocketId, arrival: Arrival) {
        self.calls.push((socket, arrival));
    }

    fn step(&mut self, session: &mut Session) -> Result<Step> {
        let direction = self.context.plan.direction;
        let syncs = !self.context.plan.classic.no_connect_sync;
        let accepted = match &mut self.phase {
            Phase::Offering(offer) => offer.step(session, &self.proposal.own.extras)?,
            _ => false,
        };
        let next = match self.phase {
            Phase::Token { .. } | Phase::Connecting(_) | Phase::Offering(_) if session.cancel_asked => {
                return Err(Error::cancelled());
            }
            Phase::Token { tries, asked_at } => self.fetch_token(session, tries, asked_at)?,
            Phase::Connecting(ref sockets) if syncs && !session.all_connected(sockets)? => None,
            Phase::Connecting(ref sockets) if self.proposal.own.extras.any() => {
                let messages =
                    sockets.iter().zip(0..).map(|(&socket, index)| (socket, self.proposal.offer(index)));
                let start = self.context.start_at.unwrap_or_default().max(session.now);
                Some(Phase::Offering(Offer::new(messages.collect(), start)))
            }
            Phase::Offering(_) if !accepted => None,
            Phase::Connecting(ref sockets) | Phase::Offering(Offer { ref sockets, .. }) => {
                self.unconnected = sockets.iter().copied().zip(0..).collect();
                self.launch_connected(session);
                Some(Phase::Preparing)
            }
            Phase::Preparing => self.is_prepared(session).then(|| {
                let (start, _) = self.context.start(session);
                Phase::Running { start, first_half: direction == Direction::Tradeoff }
            }),
            Phase::Running { start, first_half } => match self.run(session, start, first_half) {
                None if self.are_closed() && self.missing_calls == 0 => {
                    if let Some(error) = self.connect_failure.take() {
                        session.fail(error);
                    }
                    let in_order =
                        session.failure.is_none() && (!session.cancelled || direction == Direction::Forward);
                    // The server lists its figures by the streams' numbers, and these may have begun in any order.
                    if !in_order || !self.connections.greeted || !syncs {
                        return Ok(Step::Done);
                    }
                    Some(Phase::PeerStats {
                        socket: session.connect(self.context.dial.for_control(), GRACE),
                        asked: false,
                    })
                }
                next => next,
            },
            Phase::PeerStats { socket, asked } => {
                return Ok(if self.fetch_peer_stats(session, socket, asked) {
                    Step::Done
                } else {
                    Step::Pending
                });
            }
        };
        if let Some(next) = next {
            (self.phase, self.since) = (next, session.now);
            session.step_again();
        }
        Ok(Step::Pending)
    }
}
