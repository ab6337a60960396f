//! Picks the state machine for a plan or for an arrival, and says which arrivals are of one test.

use std::net::{IpAddr, SocketAddr};

use super::arrival::{Arrival, Hello};
use super::classic::connect_only::ConnectOnly;
use super::classic::opening::Opening;
use super::classic::server::Shape;
use super::context::{ClientContext, ServerContext};
use super::io::{Command, Refusal, SocketId, SocketInfo};
use super::iperf3::messages::Cookie;
use super::machine::Endpoint;
use super::session::{Session, Timeouts};
use super::{classic, iperf3};
use crate::plan::{Payload, Protocol, TestPlan, Transport, Workload};
use crate::protocol::packed::side_connection::SideRequest;
use crate::report::{Role, TestInfo};
use crate::units::{Moment, WallOffset};

/// What tells one test of a server from another.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum TestKey {
    Classic(IpAddr, Shape),
    Iperf3(Cookie),
}

/// What an arrival is to a server.
pub(crate) enum Purpose {
    /// A new test, or a stream of a running one.
    Stream(TestKey),
    /// A question about the test of this name.
    Question(u64),
}

impl Purpose {
    pub fn of(arrival: &Arrival) -> Self {
        match &arrival.hello {
            Hello::Iperf3Tcp(cookie) => Self::Stream(TestKey::Iperf3(cookie.clone())),
            Hello::ClassicTcp(Opening::Side(SideRequest::PeerStats(test)), _) => Self::Question(*test),
            hello => Self::Stream(TestKey::Classic(arrival.peer.ip(), Shape::of(hello))),
        }
    }
}

impl TestKey {
    pub fn protocol(&self) -> Protocol {
        if matches!(self, Self::Classic(..)) { Protocol::Classic } else { Protocol::Iperf3 }
    }

    /// The shape of a test whose every stream counts as a connection, and which another test may share.
    pub fn shape(&self) -> Option<&Shape> {
        if let Self::Classic(_, shape) = self { Some(shape) } else { None }
    }

    /// A classic test on the channel shows its permit key in its cookie.
    pub fn shows_permit_key(&self, key: &str) -> bool {
        matches!(self, Self::Iperf3(cookie) if cookie.shows_key(key))
    }

    /// Whether its client can be left to wait, where tests take turns.
    pub fn can_wait(&self) -> bool {
        self.shape().is_some_and(|shape| shape.transport == Transport::Tcp)
    }
}

/// Tells a client why it is not served, as far as its protocol can.
pub(crate) fn refuse(socket: SocketId, hello: &Hello, refusal: &Refusal) -> Vec<Command> {
    match hello {
        Hello::Iperf3Tcp(cookie) => {
            vec![Command::Send(
                socket,
                iperf3::server::refusal_message(refusal, cookie.is_probably_ringperf()),
            )]
        }
        hello => classic::server::refuse(socket, hello, &refusal.reason),
    }
}

/// A classic test as it runs on the channel.
pub(crate) fn on_channel(plan: &TestPlan, server: SocketAddr) -> TestPlan {
    plan.on_channel(classic::proposal::block_size(plan, server.is_ipv6()))
}

pub(crate) fn client(context: ClientContext, first: SocketInfo, now: Moment, wall: WallOffset) -> Endpoint {
    let plan = &context.plan;
    let info = TestInfo {
        direction: plan.direction,
        peer_name: plan.host.clone(),
        streams: plan.stream_count(),
        workload: plan.workload,
        socket: plan.socket.clone(),
        title: plan.iperf3.title.clone(),
        feedback: plan.follow_receiver && plan.latency,
        file: if let Payload::File(path) = &plan.payload {
            Some(path.clone())
        } else {
            plan.output_file.clone()
        },
        ..TestInfo::new(Role::Client, plan.protocol, plan.transport, context.dial.peer)
    };
    let mut session =
        Session::new(info, now, wall, Timeouts { handshake: plan.connect_timeout, idle: plan.idle_timeout });
    session.adopt(first);
    match (plan.wire_protocol(), plan.workload) {
        (Protocol::Iperf3, _) => Endpoint::new(iperf3::client::Client::new(context, &mut session), session),
        (_, Workload::ConnectOnly(rounds)) => {
            Endpoint::new(ConnectOnly::new(context, rounds, &mut session), session)
        }
        _ => Endpoint::new(classic::client::Client::new(context, &mut session), session),
    }
}

/// Test number `id` of a server. Its first arrival is still to be given to it.
pub(crate) fn server(
    context: ServerContext,
    key: &TestKey,
    id: u64,
    peer: SocketAddr,
    now: Moment,
    wall: WallOffset,
) -> Endpoint {
    let (limits, transport) =
        (&context.plan.limits, key.shape().map_or(Transport::Tcp, |shape| shape.transport));
    let info = TestInfo {
        id,
        socket: context.plan.socket.clone(),
        ..TestInfo::new(Role::Server, key.protocol(), transport, peer)
    };
    let session = Session::new(
        info,
        now,
        wall,
        Timeouts { handshake: limits.handshake_timeout, idle: limits.idle_timeout },
    );
    match key.shape() {
        Some(shape) => Endpoint::new(classic::server::Server::new(context, shape.clone(), now), session),
        None => Endpoint::new(iperf3::server::Server::new(context, now), session),
    }
}
