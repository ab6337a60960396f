//! What a classic client asks for, and the streams that it runs for that.

use std::time::Duration;

use super::announced::{Announced, Began};
use super::datagram::{self, OWN_FORMAT, TCP_LEN, bare_header};
use super::flows::Connections;
use super::opening::PAUSE_AT;
use super::settings::{self, Amount, Settings};
use super::tcp::{self, Awaited, HELD_CONNECTIONS, TcpConnection};
use super::udp::{self, HeaderTemplate, Report, UdpConnection};
use crate::plan::{
    Bounceback, Dial, Direction, Length, Payload, Rate, TestPlan, Transport, Tuning, USUAL_REQUEST,
    USUAL_TCP_BLOCK, Workload,
};
use crate::protocol::io::{Command, SocketId};
use crate::protocol::packed::extension::Extension;
use crate::protocol::packed::side::{self, Side};
use crate::protocol::requests;
use crate::protocol::session::Session;
use crate::protocol::spec::StreamSpec;
use crate::task::{DatagramSender, Ending, Entry, Job, Task};
use crate::units::{BitRate, ByteCount, Stamp};
use crate::wire::datagram::Layout;
use crate::wire::pattern::Seed;

const ENTRY_STEP: Duration = Duration::from_millis(5);
/// The pacer makes up for twice this.
const LONGEST_HOLD: Duration = Duration::from_millis(20);

pub(super) struct Proposal {
    pub plan: TestPlan,
    pub spec: StreamSpec,
    pub settings: Settings,
    pub own: Extension,
    /// The way to the server, for the first stream.
    dial: Dial,
    /// How much of the first stream's header has been sent already.
    pub header_sent: usize,
}

pub(crate) fn block_size(plan: &TestPlan, ipv6: bool) -> Option<ByteCount> {
    match (plan.transport, plan.workload, plan.length) {
        (_, Workload::Bounceback(_), _) => plan.block_size.or(Some(USUAL_REQUEST)),
        (Transport::Udp, _, length) => {
            let size = plan.block_size.unwrap_or(datagram::usual_size(ipv6));
            Some(if let Length::Bytes(amount) = length { size.min(amount) } else { size })
        }
        // Counts of blocks need a size that does not change with the engine's tuning.
        _ if matches!(plan.length, Length::Blocks(_)) || matches!(plan.rate, Some(Rate::Packets(_))) => {
            plan.block_size.or(Some(USUAL_TCP_BLOCK))
        }
        _ => plan.block_size,
    }
}

fn reads_input(plan: &TestPlan) -> bool {
    matches!(plan.payload, Payload::File(_) | Payload::Stdin)
}

/// The first stream's header as far as its pause, if it has a header. The rest does not depend on these bytes.
pub(crate) fn paused_header(plan: &TestPlan, dial: &Dial, start: Stamp) -> Option<Vec<u8>> {
    let proposal = Proposal::new(plan, dial, plan.port, 0, start);
    let has_header = !proposal.own.header_uncounted && !matches!(plan.workload, Workload::Bounceback(_));
    has_header.then(|| proposal.settings_of(0).to_tcp()[..PAUSE_AT].to_vec())
}

impl Proposal {
    /// The server calls back to `port`, and `test` names the test.
    pub fn new(plan: &TestPlan, dial: &Dial, port: u16, test: u64, start: Stamp) -> Self {
        let spec = StreamSpec::of_client(plan, block_size(plan, dial.peer.is_ipv6()), Seed(test));
        let amount = spec.load().amount;
        let too_little = amount.is_some_and(|amount| amount.as_usize() < TCP_LEN + 130);
        // A server takes the streams of each address for a test.
        let streams_of_one_test =
            if plan.classic.increments.source_address { 1 } else { plan.stream_count() };
        let own = Extension {
            test,
            streams: streams_of_one_test,
            omit: plan.omit,
            header_uncounted: reads_input(plan) || too_little,
            no_offload: !plan.engine.offload,
            zerocopy: plan.engine.zerocopy,
            restrictions: plan.engine.restrictions(),
            extras: spec.extras(),
            ..Extension::default()
        };
        let time = plan.length.time().map(|time| Amount::Time(time + plan.omit));
        // A real server takes no size of a burst from the header, and sends one block in each period.
        let server_burst =
            spec.marked_frames().and_then(|load| load.burst).filter(|_| plan.direction.server_sends());
        let settings = Settings {
            callback: match plan.direction {
                Direction::Dual => Some(settings::Callback::Now),
                Direction::Tradeoff => Some(settings::Callback::Afterwards),
                _ => None,
            },
            // iperf 2.0.5 calls back this many times for each stream.
            streams: if plan.direction.calls_back() { 1 } else { streams_of_one_test },
            port,
            block: server_burst.or(spec.block),
            rate: Some(spec.rate.unwrap_or(BitRate(0))),
            amount: time.or(amount.map(Amount::Bytes)).unwrap_or_default(),
            tos: plan.socket.tos.unwrap_or(0),
            reverse: plan.direction == Direction::Reverse,
            full_duplex: plan.direction == Direction::FullDuplex,
            no_report: plan.classic.no_report
                || (plan.transport == Transport::Udp && plan.direction == Direction::FullDuplex),
            trip_times: spec.trip_times,
            frames: spec.marked_frames(),
            start,
            kernel_pacing: plan.socket.kernel_pacing,
            congestion: plan.socket.congestion.clone().filter(|_| plan.direction.server_sends()),
            quick_ack: plan.socket.quick_ack && plan.direction.client_sends(),
            write_prefetch: plan.socket.write_prefetch.filter(|_| plan.direction.server_sends()),
            permit_key: plan.classic.permit_key.clone().map(String::into_bytes),
            ..Settings::default()
        };
        Self { plan: plan.clone(), spec, settings, own, dial: dial.clone(), header_sent: 0 }
    }

    /// Whether each connection's header goes out as it is made, and not with its first data.
    pub fn sends_headers_ahead(&self) -> bool {
        let plan = &self.plan;
        let bulk_tcp = plan.transport == Transport::Tcp && !matches!(plan.workload, Workload::Bounceback(_));
        let wanted = match plan.start_at {
            Some(_) => plan.classic.prepare_server,
            None => plan.stream_count() > HELD_CONNECTIONS && !plan.classic.no_connect_sync,
        };
        bulk_tcp && plan.direction.client_sends() && wanted
    }

    fn shares_socket(&self) -> bool {
        matches!(self.plan.direction, Direction::Reverse | Direction::FullDuplex)
    }

    fn settings_of(&self, index: u32) -> Settings {
        Settings {
            ringperf: Some(Extension { stream: index % self.own.streams, ..self.own }),
            ..self.settings.clone()
        }
    }

    fn already_sent(&self, index: u32) -> usize {
        if index == 0 { self.header_sent } else { 0 }
    }

    /// The message by which connection number `index` asks for what only ringperf can do.
    pub fn offer(&self, index: u32) -> Vec<u8> {
        match self.plan.transport {
            Transport::Tcp => self.settings_of(index).to_tcp().split_off(self.already_sent(index)),
            Transport::Udp => Side::Offer(self.settings_of(index).to_udp()).encode(Layout::Id64),
        }
    }

    /// Launches the streams of connection number `index`.
    pub fn launch(&self, session: &mut Session, socket: SocketId, index: u32, connections: &mut Connections) {
        let settings = self.settings_of(index);
        match (self.plan.transport, self.plan.workload) {
            (Transport::Udp, _) => connections.udp.push(self.launch_udp(session, socket, index, &settings)),
            (_, Workload::Bounceback(bounce)) => {
                let stream = session.launch(socket, self.requester(bounce, index));
                let connection =
                    if bounce.reconnect { TcpConnection::sending } else { TcpConnection::requesting };
                connections.tcp.push(connection(socket, stream));
            }
            _ => connections.tcp.push(self.launch_tcp(session, socket, index, &settings)),
        }
    }

    fn requester(&self, bounce: Bounceback, index: u32) -> Task {
        let way = (self.dial.for_stream(index, self.plan.streams_per_port()), (self.own.test, index));
        requests::requester(&self.spec, bounce, self.spec.load().amount, (OWN_FORMAT, &bare_header()), way)
    }

    fn launch_tcp(
        &self,
        session: &mut Session,
        socket: SocketId,
        index: u32,
        settings: &Settings,
    ) -> TcpConnection {
        let (plan, spec, uncounted) = (&self.plan, &self.spec, self.own.header_uncounted);
        let needs_header =
            plan.direction != Direction::Forward || spec.has_bursts() || settings.permit_key.is_some();
        let mut header = match plan.classic.compatibility {
            true if needs_header => settings.to_base(),
            // Less than a header's worth is sent as it is, so that any server counts it exactly.
            false if needs_header || !uncounted || reads_input(plan) => settings.to_tcp(),
            _ => Vec::new(),
        };
        let (header_data, mut connection) =
            (if uncounted { 0 } else { header.len() }, TcpConnection::new(socket));
        header.drain(..self.already_sent(index));
        if self.own.extras.any() {
            // It went as the offer.
            header.clear();
        } else if self.sends_headers_ahead() {
            session.send(socket, std::mem::take(&mut header));
        }
        if plan.direction.client_sends() {
            let task =
                tcp::sender(spec, &plan.payload, std::mem::take(&mut header), header_data, Ending::HalfClose);
            connection.sender = Some(session.launch(socket, task));
        }
        if self.shares_socket() {
            let task = Task { at_barrier: false, ..spec.task(Job::ReceiveBytes(spec.byte_receiver())) };
            connection.receiver = Some(session.launch(socket, task));
            connection.announced = Some(Announced::of(spec, Began::NotBefore(session.now)));
            connection.awaited = Some(Awaited { request: header, bursts: spec.has_bursts() });
        }
        connection
    }

    /// A real server gives its listening socket to each new stream, and opens another. Streams that begin
    /// within that moment are refused or mixed up, so each holds its first datagram a little longer.
    fn entry(&self, index: u32) -> Option<Entry> {
        let count = self.plan.stream_count();
        let longest = self.plan.length.time().map_or(LONGEST_HOLD, |time| LONGEST_HOLD.min(time / 200));
        let hold = ENTRY_STEP.min(longest / count.saturating_sub(1).max(1)) * index;
        (count > 1 && !self.dial.peer.ip().is_multicast() && !self.own.extras.any()).then_some(Entry { hold })
    }

    fn launch_udp(
        &self,
        session: &mut Session,
        socket: SocketId,
        index: u32,
        settings: &Settings,
    ) -> UdpConnection {
        let (plan, spec, old) = (&self.plan, &self.spec, self.plan.classic.compatibility);
        session.command(Command::SizeBuffers(socket, spec.rate));
        let (mut connection, offered) = (UdpConnection::new(socket, None), self.own.extras.any());
        connection.ringperf = offered;
        if let Workload::Bounceback(bounce) = plan.workload {
            connection.sender =
                Some(udp::Sender::requesting(session.launch(socket, self.requester(bounce, index))));
        } else if plan.direction.client_sends() {
            let template = if old && plan.direction.calls_back() {
                // 1.7's header has no way to say "no limit".
                let settings = Settings { rate: spec.rate.or(Some(BitRate(u64::MAX))), ..settings.clone() };
                HeaderTemplate { layout: Layout::Id32, header: settings.to_old_udp() }
            } else {
                if old || reads_input(plan) {
                    HeaderTemplate::bare()
                } else {
                    HeaderTemplate::new(settings, spec)
                }
            };
            let restricts_receiver = plan.engine.tuning != Tuning::AUTO || !plan.engine.offload;
            let settings_matter = plan.direction != Direction::Forward
                || spec.trip_times
                || plan.classic.no_report
                || !plan.omit.is_zero()
                || restricts_receiver;
            // Twice, because a lost one would leave the server with other settings.
            let openers =
                if !old && !offered && settings_matter && template.header == bare_header() { 2 } else { 0 };
            let job = DatagramSender {
                preamble: vec![side::opener(settings.to_udp()); openers],
                entry: self.entry(index),
                sole_sender: !self.shares_socket(),
                ..template.sender(spec, &plan.payload, None)
            };
            let report = match self.shares_socket() {
                _ if self.dial.peer.ip().is_multicast() || plan.classic.no_report => Report::None,
                true => Report::Optional,
                false => Report::Required,
            };
            let stream = session.launch(socket, spec.task(Job::SendDatagrams(job.clone())));
            connection.sender = Some(udp::Sender::new(stream, &job, report));
        }
        if self.shares_socket() {
            let alone = plan.direction == Direction::Reverse;
            let stream = session.launch(socket, spec.task(Job::ReceiveDatagrams(udp::receiver(spec, None))));
            let receiver = connection.receiver.insert(udp::Receiver::new(
                stream,
                Some(Announced::of(spec, Began::NotBefore(session.now))),
                None,
            ));
            receiver.request = Some(match alone {
                _ if offered => Side::Start.encode(Layout::Id64),
                true => side::lone_opener(settings.to_udp()),
                false => Vec::new(),
            });
            (receiver.reports, receiver.wants_peer_stats) = (alone, alone);
        }
        connection
    }
}
