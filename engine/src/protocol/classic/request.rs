//! What one classic stream asks of the server, and the streams that serve it.

use std::sync::Arc;
use std::time::Duration;

use super::announced::{Announced, Began};
use super::datagram::{self, SMALLEST, UDP_LEN};
use super::flows::Connections;
use super::opening::{self, Opening};
use super::pending::FlowRequest;
use super::settings::{Amount, Callback, Settings};
use super::tcp::{self, TcpConnection};
use super::udp::{self, HeaderTemplate, Report, UdpConnection};
use crate::plan::{
    Bounceback, DEFAULT_UDP_RATE, Direction, EngineOptions, Length, Payload, ServerPlan, SocketOptions,
    Transport, Workload,
};
use crate::protocol::admission;
use crate::protocol::arrival::{Arrival, Hello};
use crate::protocol::context::ServerContext;
use crate::protocol::io::Refusal;
use crate::protocol::io::{SocketId, SocketInfo};
use crate::protocol::packed::acknowledgement::Answers;
use crate::protocol::packed::extension::Extension;
use crate::protocol::session::Session;
use crate::protocol::spec::StreamSpec;
use crate::reconnect::Replies;
use crate::report::RefusalReason;
use crate::task::{DatagramSender, Ending, Exchange, Job, Responder, Start, Task};
use crate::units::{ByteCount, Moment};
use crate::wire::datagram::Layout;

const MAX_START_DELAY: Duration = Duration::from_secs(3600);
/// The longest stream that is sent to an address that has not been proved.
const MAX_UNPROVED: Duration = Duration::from_secs(3600);
/// The same, from a shared socket, which is not told of ICMP errors.
const MAX_UNPROVED_AND_DEAF: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub(super) struct Request {
    pub spec: StreamSpec,
    pub settings: Settings,
    /// When the client wants the traffic to start, if not at once.
    pub start: Option<Moment>,
    /// The longest that this end may send for, where the client's address is unproved.
    unproved_limit: Option<Duration>,
    layout: Layout,
}

fn invalid(reason: impl std::fmt::Display) -> Refusal {
    Refusal::new(RefusalReason::Parameters, reason)
}

fn direction_of(plan: &ServerPlan, settings: &Settings, flow: Option<&FlowRequest>) -> Direction {
    match settings.callback {
        _ if flow.is_some_and(|flow| flow.multicast) => Direction::Forward,
        _ if settings.reverse => Direction::Reverse,
        _ if settings.full_duplex => Direction::FullDuplex,
        Some(Callback::Now) if !plan.compatibility => Direction::Dual,
        Some(Callback::Afterwards) if !plan.compatibility => Direction::Tradeoff,
        _ => Direction::Forward,
    }
}

fn workload_of(settings: &Settings, transport: Transport) -> Workload {
    match (settings.extras().replies, settings.frames) {
        (Some(Replies { size, hold }), _) => Workload::Bounceback(Bounceback {
            hold,
            reply: Some(size),
            reconnect: transport == Transport::Tcp,
            ..Bounceback::default()
        }),
        (None, Some(load)) => Workload::Isochronous(load),
        (None, None) => Workload::Bulk,
    }
}

/// What a stream's first bytes ask for.
fn asked_spec(
    plan: &ServerPlan,
    socket: &SocketInfo,
    settings: &Settings,
    flow: Option<&FlowRequest>,
) -> Result<StreamSpec, Refusal> {
    let own = settings.ringperf.unwrap_or_default();
    let direction = direction_of(plan, settings, flow);
    let sends = direction.server_sends();
    let omit = if own.omit.is_zero() { plan.omit } else { own.omit };
    let length = match settings.amount {
        Amount::Time(time) if time > omit => Length::Time(time - omit),
        Amount::Time(_) => return Err(invalid("the test is no longer than its warm-up")),
        Amount::Bytes(amount) => Length::Bytes(amount),
        Amount::Open => Length::Endless,
    };
    let usual = datagram::usual_size(socket.peer.is_ipv6());
    let mut engine =
        EngineOptions { offload: !own.no_offload, zerocopy: own.zerocopy, ..EngineOptions::default() };
    engine.restrict(own.restrictions);
    Ok(StreamSpec {
        transport: socket.transport,
        direction,
        block: settings.block.or(flow.map(|flow| if sends { flow.size.min(usual) } else { flow.size })),
        rate: settings.rate.or(flow.filter(|_| sends).map(|_| DEFAULT_UDP_RATE)).filter(|rate| rate.0 > 0),
        length,
        omit,
        workload: workload_of(settings, socket.transport),
        trip_times: settings.trip_times,
        seed: own.extras.seed,
        mix: own.extras.mix,
        no_report: settings.no_report,
        socket: SocketOptions {
            tos: Some(settings.tos).filter(|&tos| tos != 0),
            congestion: settings.congestion.clone().filter(|_| sends),
            kernel_pacing: settings.kernel_pacing.filter(|rate| rate.0 > 0),
            dont_fragment: own.extras.mix.is_some() && sends,
            quick_ack: settings.quick_ack,
            write_prefetch: settings.write_prefetch,
            ..SocketOptions::default()
        },
        engine,
        ..StreamSpec::default()
    })
}

impl Request {
    /// Admits a stream, of a test that then has `streams` in each direction.
    pub fn admit(
        context: &mut ServerContext,
        session: &Session,
        socket: &SocketInfo,
        hello: &Hello,
        streams: u32,
    ) -> Result<Self, Refusal> {
        let (plan, settings) = (&*context.plan, hello.settings());
        let flow = if let Hello::ClassicUdp(flow) = hello { Some(&**flow) } else { None };
        let mut spec = StreamSpec { streams, ..asked_spec(plan, socket, &settings, flow)? };
        if let Hello::ClassicTcp(Opening::Bounceback(request), _) = hello {
            let (hold, reply) = (request.hold, Some(request.reply));
            spec.workload = Workload::Bounceback(Bounceback { hold, reply, ..Bounceback::default() });
            spec.block = Some(request.size);
            spec.socket = SocketOptions { no_delay: true, tos: request.tos, ..SocketOptions::default() };
        }
        if spec.extras().any() && socket.shared {
            return Err(Refusal::shared_socket());
        }
        if spec.extras().any() && plan.compatibility {
            return Err(invalid("the server is in compatibility mode, and does only what iperf can"));
        }
        let start = Some(session.wall.moment(settings.start))
            .filter(|&start| settings.delayed_start && start > session.now);
        if start.is_some_and(|start| start.since(session.now) > MAX_START_DELAY.min(plan.limits.max_duration))
        {
            return Err(invalid("the start time is too far ahead"));
        }
        let layout = flow.map_or(Layout::Id64, |flow| flow.layout);
        let mut request = Self { spec, settings, start, unproved_limit: None, layout };
        if request.spec.direction.server_sends() || request.spec.replies().is_some() {
            request.bound_sending(flow, socket.shared)?;
        }
        request.spec = admission::admit(context, vec![request.spec])?.remove(0);
        Ok(request)
    }

    /// Checks the datagrams that this end is to send, to an address that only a datagram has named.
    fn bound_sending(&mut self, flow: Option<&FlowRequest>, shared: bool) -> Result<(), Refusal> {
        let spec = &self.spec;
        if flow.is_some() && spec.block.is_some_and(|size| size.as_usize() < SMALLEST) {
            return Err(invalid(format_args!("a block of this test is at least {SMALLEST} bytes long")));
        }
        let Some(flow) = flow.filter(|flow| !flow.proved) else { return Ok(()) };
        if flow.reply_limit.is_some() {
            let reason = "the server sends UDP to a routable address only if the client is ringperf, or is named in its allow list";
            return Err(Refusal::new(RefusalReason::NotAllowed, reason));
        }
        let deaf = shared && !self.spec.direction.calls_back();
        let limit = *self.unproved_limit.insert(if deaf { MAX_UNPROVED_AND_DEAF } else { MAX_UNPROVED });
        if spec.length.time().unwrap_or_default().saturating_add(spec.omit) > limit {
            let reason = format!(
                "the server sends UDP to an address that it has not validated for at most {} s",
                limit.as_secs()
            );
            return Err(Refusal::new(RefusalReason::Duration, reason));
        }
        Ok(())
    }

    /// What is left to set on the stream's socket. It has the rest from the listener, and some systems refuse that
    /// on a connection.
    pub fn options_to_set(&self, plan: &ServerPlan) -> SocketOptions {
        let congestion = self.spec.socket.congestion.clone().filter(|_| plan.socket.congestion.is_none());
        SocketOptions { window: None, congestion, ..self.spec.socket.clone() }
    }

    /// Senders that began one by one would keep the cores from the streams still to be opened. Only ringperf's
    /// client is sure to open them all without an answer.
    pub fn holds_its_sender(&self) -> bool {
        let several = self.settings.ringperf.is_some_and(|own| own.streams > 1);
        several && self.shares_socket() && self.spec.transport == Transport::Tcp
    }

    fn shares_socket(&self) -> bool {
        matches!(self.spec.direction, Direction::Reverse | Direction::FullDuplex)
    }

    /// What this end's own stream says of itself: no more than how to measure it.
    pub fn own_settings(&self, session: &Session) -> Settings {
        let Settings { port, trip_times, frames, .. } = self.settings;
        let (start, ringperf) = (session.wall_time(), Some(Default::default()));
        Settings { streams: 1, port, trip_times, frames, start, ringperf, ..Settings::default() }
    }

    pub fn tcp_sender(&self, session: &Session, greeting: Vec<u8>) -> Task {
        let header = if self.spec.has_bursts() { self.own_settings(session).to_tcp() } else { Vec::new() };
        let header_data = header.len();
        // A real client stops reading 2 s after its time, whatever is still on its way.
        let hangs_up =
            self.settings.ringperf.is_none() && self.shares_socket() && self.spec.length.time().is_some();
        let ending = if hangs_up { Ending::HalfCloseUntilDropped } else { Ending::HalfClose };
        tcp::sender(&self.spec, &Payload::Digits, [greeting, header].concat(), header_data, ending)
    }

    /// Without a `start` it waits at the barrier.
    pub fn launch_udp_sender(
        &self,
        session: &mut Session,
        socket: SocketId,
        report: Report,
        start: Option<Moment>,
    ) -> udp::Sender {
        let was_offered = self.spec.extras().any();
        let has_no_room = self.spec.load().block.as_usize() < UDP_LEN;
        let template = match self.layout {
            Layout::Id32 => HeaderTemplate { layout: Layout::Id32, header: vec![0; 36] },
            // A client that took this end for a real iperf would not insist on the stream's end.
            _ if has_no_room && !was_offered && self.settings.ringperf.is_some() => {
                HeaderTemplate { layout: Layout::Id64, header: datagram::marked_header() }
            }
            _ => HeaderTemplate::new(&self.own_settings(session), &self.spec),
        };
        let job = DatagramSender {
            stops_on_icmp: self.unproved_limit.is_some(),
            sole_sender: self.spec.direction != Direction::FullDuplex,
            ..template.sender(&self.spec, &Payload::Digits, self.settings.version)
        };
        let mut task = self.spec.task(Job::SendDatagrams(job.clone()));
        task.timing.planned = task.timing.planned.or(self.unproved_limit);
        // Its client has a receiver only once its offer is accepted.
        let stream = match was_offered {
            true => session.launch(socket, Task { at_barrier: false, ..task }),
            false => session.launch_at(socket, task, start.map(Start::at)),
        };
        let mut sender = udp::Sender::new(stream, &job, report);
        sender.held_since = was_offered.then_some(session.now);
        sender.shares_peer_stats = self.settings.ringperf.is_some() && report != Report::Receipt;
        sender
    }

    pub fn launch(
        &self,
        context: &ServerContext,
        session: &mut Session,
        socket: SocketId,
        arrival: Arrival,
        connections: &mut Connections,
    ) {
        let start = Start::at(self.start.unwrap_or(arrival.at));
        let sender_start = self.start.or((!self.holds_its_sender()).then_some(session.now));
        match arrival.hello {
            Hello::ClassicTcp(Opening::Bounceback(request), already_read) => {
                let (size, reply, hold, quick_ack) =
                    (request.size, request.reply, request.hold, request.quick_ack);
                let exchange = Exchange { size, reply, hold, quick_ack, codec: Arc::new(request) };
                let task = self.spec.task(Job::Respond(Responder { exchange, already_read }));
                let mut connection = TcpConnection::new(socket);
                connection.receiver = Some(session.launch_at(socket, task, Some(start)));
                connections.tcp.push(connection);
            }
            Hello::ClassicTcp(_, read) => {
                let opened = self.start.unwrap_or(arrival.opened);
                let start = Start { already_read: ByteCount(read.len() as u64), ..start };
                connections.tcp.push(self.launch_tcp(context, session, socket, opened, start, sender_start));
            }
            Hello::ClassicUdp(flow) => {
                connections.udp.push(self.launch_udp(session, socket, flow, start, sender_start))
            }
            _ => session.close(socket),
        }
    }

    /// What the client is to send. A file may end at any time.
    fn announced(&self, began: Began) -> Option<Announced> {
        let own = self.settings.ringperf.unwrap_or_default();
        let mut announced = Announced::of(&self.spec, began);
        announced.amount_follows_warm_up &= !own.omit.is_zero();
        (!own.header_uncounted).then_some(announced)
    }

    fn launch_tcp(
        &self,
        context: &ServerContext,
        session: &mut Session,
        socket: SocketId,
        opened: Moment,
        mut start: Start,
        sender_start: Option<Moment>,
    ) -> TcpConnection {
        let (spec, settings, mut connection) = (&self.spec, &self.settings, TcpConnection::new(socket));
        let ringperf = settings.ringperf.is_some();
        let mut greeting = Vec::new();
        if (ringperf || settings.wants_ack) && !context.plan.compatibility {
            let times = settings.trip_times.then(|| (settings.start, session.wall_time()));
            let is_local =
                |own: Extension| context.check_host_proof(session, &own.test.to_be_bytes(), own.token);
            let same_host = settings.ringperf.is_some_and(is_local);
            greeting = opening::ack(times, Answers { extras: spec.extras().any(), same_host });
            if !self.shares_socket()
                || (self.spec.direction == Direction::FullDuplex && self.holds_its_sender())
            {
                session.send(socket, std::mem::take(&mut greeting));
            }
        }
        if let Some((own, replies)) = settings.ringperf.zip(spec.extras().replies) {
            let stream = context.reconnects.admit((own.test, own.stream), spec.load().block, replies);
            let stream = session.launch_at(socket, spec.task(Job::CountRequests(stream)), Some(start));
            (connection.receiver, connection.hears_refusal) = (Some(stream), true);
        } else if self.spec.direction.client_sends() {
            if settings.ringperf.is_some_and(|own| own.header_uncounted) {
                start.already_read = ByteCount(0);
            }
            start.with_data = ringperf;
            let task = spec.task(Job::ReceiveBytes(spec.byte_receiver()));
            connection.receiver = Some(session.launch_at(socket, task, Some(start)));
            connection.announced = self.announced(Began::NotBefore(opened));
            connection.hears_refusal = ringperf && !self.shares_socket();
        }
        if self.shares_socket() {
            let task = self.tcp_sender(session, greeting);
            connection.sender = Some(session.launch_at(socket, task, sender_start.map(Start::at)));
        }
        connection
    }

    fn launch_udp(
        &self,
        session: &mut Session,
        socket: SocketId,
        flow: Box<FlowRequest>,
        start: Start,
        sender_start: Option<Moment>,
    ) -> UdpConnection {
        let (ringperf, multicast) = (self.settings.ringperf.is_some(), flow.multicast);
        let mut connection = UdpConnection::new(socket, Some(flow));
        if self.spec.direction.client_sends() {
            let mut job = udp::receiver(&self.spec, self.settings.version);
            job.starts_on_arrival = self.start.is_none();
            let (since, task) = (start.at, self.spec.task(Job::ReceiveDatagrams(job)));
            let receiver = udp::Receiver::new(
                session.launch_at(socket, task, Some(start)),
                self.announced(Began::of_datagrams(&self.settings, since)),
                Some(since),
            );
            // In full duplex, ringperf's client says what iperf needs to hear, and takes a report all the same.
            let is_wanted = !self.settings.no_report || (ringperf && self.shares_socket());
            connection.receiver.insert(receiver).reports = !multicast && is_wanted;
        }
        if self.shares_socket() {
            let report = match self.spec.direction {
                _ if !ringperf => Report::None,
                Direction::FullDuplex => Report::Receipt,
                _ => Report::Required,
            };
            connection.sender = Some(self.launch_udp_sender(session, socket, report, sender_start));
        }
        connection
    }
}
