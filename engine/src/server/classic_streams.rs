//! What one classic stream asks of the server, bounded, and the tasks that serve it.

use std::sync::Arc;
use std::time::Duration;

use super::Shared;
use super::calls::Call;
use super::classic::settings_of;
use super::limits::Refusal;
use crate::classic::udp::{Dress, Report};
use crate::classic::{Promise, tcp, udp, usual_datagram};
use crate::error::Result;
use crate::listen::{Arrival, TcpArrival, UdpFlow};
use crate::net;
use crate::plan::{
    Bounceback, DEFAULT_UDP_RATE, Direction, Isochronous, Length, MAX_BLOCK, MAX_DATAGRAM, Payload,
    SocketOptions, Transport, Workload,
};
use crate::report::Flow;
use crate::session::Terms;
use crate::stream::{BounceServer, DatagramSender, Job, NoHandshake, Source, Task};
use crate::sys::Link;
use crate::sys::clock::{self, WallOffset};
use crate::units::{ByteCount, Moment};
use crate::wire::datagram::Layout;
use crate::wire::frames::{BURST_HEADER_LEN, FrameFields};
use crate::wire::iperf3::code;
use crate::wire::opening::{self, Opening};
use crate::wire::settings::{Amount, Callback, Settings, UDP_LEN};

const MAX_BOUNCE: ByteCount = ByteCount(1 << 20);
const MAX_START_DELAY: Duration = Duration::from_secs(3600);
/// The longest stream that is sent to an address that has not been proved.
const MAX_UNPROVED: Duration = Duration::from_secs(3600);
/// The same, from a shared socket, which is not told of ICMP errors.
const MAX_UNPROVED_AND_DEAF: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub(super) struct Request {
    pub terms: Terms,
    pub direction: Direction,
    pub workload: Workload,
    /// The client's number for the stream.
    pub number: u32,
    pub settings: Settings,
    pub options: SocketOptions,
    /// When the client wants the traffic to start, if not at once.
    pub start: Option<Moment>,
    /// The longest that this end may send for, where the client's address is unproved.
    unproved_limit: Option<Duration>,
    layout: Layout,
}

fn invalid(reason: impl std::fmt::Display) -> Refusal {
    Refusal::new(code::PARAMETERS, reason)
}

impl Request {
    pub fn understand(shared: &Shared, arrival: &Arrival) -> std::result::Result<Self, Refusal> {
        let (plan, settings) = (shared.plan(), settings_of(arrival));
        let flow = if let Arrival::ClassicUdp(flow) = arrival { Some(flow) } else { None };
        let own = settings.ringperf.unwrap_or_default();
        let direction = match settings.callback {
            _ if flow.is_some_and(|flow| flow.multicast) => Direction::Forward,
            _ if settings.reverse => Direction::Reverse,
            _ if settings.full_duplex => Direction::FullDuplex,
            Some(Callback::Now) if !plan.compatibility => Direction::Dual,
            Some(Callback::Afterwards) if !plan.compatibility => Direction::Tradeoff,
            _ => Direction::Forward,
        };
        let mut terms = shared.terms(if flow.is_some() { Transport::Udp } else { Transport::Tcp });
        terms.omit = if own.omit.is_zero() { plan.omit } else { own.omit };
        terms.length = match settings.amount {
            Amount::Time(time) if time > terms.omit => Length::Time(time - terms.omit),
            Amount::Time(_) => return Err(invalid("the test is no longer than its warm-up")),
            Amount::Bytes(amount) => Length::Bytes(amount),
            Amount::Open => Length::Endless,
        };
        terms.rate = settings
            .rate
            .or(flow.filter(|_| direction.server_sends()).map(|_| DEFAULT_UDP_RATE))
            .filter(|rate| rate.0 > 0);
        terms.block = settings.block.or(flow.map(|flow| {
            if direction.server_sends() {
                usual_datagram(flow.peer.is_ipv6()).min(flow.size)
            } else {
                flow.size
            }
        }));
        terms.trip_times = settings.trip_times;
        terms.frames = settings.frames.map(|load| Isochronous {
            frame_rate: load.frame_rate,
            mean: load.mean,
            deviation: load.deviation,
        });
        terms.engine.offload &= !own.no_offload;
        terms.engine.zerocopy |= own.zerocopy;

        let sends = direction.server_sends();
        let options = SocketOptions {
            tos: plan.socket.tos.or(Some(settings.tos).filter(|&tos| tos != 0)),
            congestion: plan.socket.congestion.clone().or(settings.congestion.clone().filter(|_| sends)),
            kernel_pacing: plan.socket.kernel_pacing.or(settings.kernel_pacing.filter(|_| sends)),
            ..plan.socket.clone()
        };
        let start = Some(WallOffset::measure().moment(settings.start))
            .filter(|&start| settings.delayed_start && start > clock::now());
        if start
            .is_some_and(|start| start.since(clock::now()) > MAX_START_DELAY.min(plan.limits.max_duration))
        {
            return Err(invalid("the start time is too far ahead"));
        }
        let layout = flow.map_or(Layout::Classic16, |flow| flow.lease.layout);
        let mut request = Self {
            terms,
            direction,
            workload: Workload::Bulk,
            number: own.stream,
            settings,
            options,
            start,
            unproved_limit: None,
            layout,
        };
        if let Arrival::Tcp(TcpArrival { opening: Opening::Bounceback(bounce), .. }) = arrival {
            if bounce.size.max(bounce.reply) > MAX_BOUNCE || bounce.hold > plan.limits.idle_timeout {
                return Err(invalid(
                    "a bounceback request or reply is at most 1 MiB, and is held for at most the idle timeout",
                ));
            }
            request.workload =
                Workload::Bounceback(Bounceback { hold: bounce.hold, ..Bounceback::default() });
            (request.terms.block, request.options.no_delay) = (Some(bounce.size), true);
            request.options.tos = request.options.tos.or(bounce.tos);
        }
        if sends {
            request.bound_sending(flow.map(|flow| &**flow))?;
        }
        Ok(request)
    }

    /// Checks what decides the size and the length of the stream that this end sends.
    fn bound_sending(&mut self, flow: Option<&UdpFlow>) -> std::result::Result<(), Refusal> {
        let terms = &mut self.terms;
        if terms.frames.is_some_and(|load| !(0.01..=10_000.0).contains(&load.frame_rate) || load.mean.0 == 0)
        {
            return Err(invalid("the frame rate or the load is out of range"));
        }
        let least = match flow {
            Some(_) if terms.frames.is_some() => UDP_LEN,
            Some(_) => 18,
            None if terms.has_bursts() => BURST_HEADER_LEN,
            None => 1,
        };
        let most = if flow.is_some() { MAX_DATAGRAM } else { MAX_BLOCK };
        if terms.block.is_some_and(|size| size.as_usize() < least || size > most) {
            return Err(invalid(format_args!("a block of this test is {least} to {} bytes long", most.0)));
        }
        let Some(flow) = flow.filter(|flow| !flow.proved) else { return Ok(()) };
        if flow.lease.reply_limit != usize::MAX {
            let reason = "the server sends UDP to a routable address only if the client is ringperf, or is named in its allow list";
            return Err(Refusal::new(code::AUTH, reason));
        }
        let deaf = flow.link.route.is_some() && !self.direction.calls_back();
        let limit = *self.unproved_limit.insert(if deaf { MAX_UNPROVED_AND_DEAF } else { MAX_UNPROVED });
        if terms.length.time().unwrap_or_default().saturating_add(terms.omit) > limit {
            let reason =
                format!("the server sends UDP to an unproved address for at most {} s", limit.as_secs());
            return Err(Refusal::new(code::DURATION, reason));
        }
        Ok(())
    }

    /// Sets what the client asked for on the stream's socket.
    pub fn configure(&self, shared: &Shared, arrival: &Arrival) -> Result<()> {
        let (link, peer) = match arrival {
            Arrival::Tcp(call) => (&call.link, call.peer),
            Arrival::ClassicUdp(flow) if flow.link.route.is_none() => (&flow.link, flow.peer),
            _ => return Ok(()),
        };
        // The socket has these from the listener, and some systems refuse them on a connection.
        let inherited = &shared.plan().socket;
        let congestion = self.options.congestion.clone().filter(|_| inherited.congestion.is_none());
        net::apply(
            &link.socket,
            self.terms.transport,
            peer.is_ipv6(),
            &SocketOptions { window: None, mss: None, congestion, ..self.options.clone() },
        )
    }

    /// Senders that began one by one would keep the cores from the streams still to be opened. Only ringperf's
    /// client is sure to open them all without an answer.
    pub fn holds_its_sender(&self) -> bool {
        let several = self.settings.ringperf.is_some_and(|own| own.streams > 1);
        several
            && matches!(self.direction, Direction::Reverse | Direction::FullDuplex)
            && self.terms.transport == Transport::Tcp
    }

    /// The stream's tasks, and the call back that it asks for.
    pub fn tasks(&self, shared: &Shared, arrival: Arrival, late: bool) -> Result<(Vec<Task>, Option<Call>)> {
        let (link, at, mut tasks) = match arrival {
            Arrival::Tcp(call) => {
                (call.link.clone(), if late { clock::now() } else { call.at }, self.tcp_tasks(shared, call)?)
            }
            Arrival::ClassicUdp(flow) => (flow.link.clone(), flow.at, self.udp_tasks(*flow)?),
            Arrival::Oddity(_) => return Ok((Vec::new(), None)),
        };
        for task in &mut tasks {
            task.timing.start = self.start.or(match task.job.flow() {
                Flow::Sending => Some(clock::now()).filter(|_| !self.holds_its_sender()),
                _ => Some(at),
            });
        }
        let call = self.direction.calls_back().then(|| Call::new(shared, self, &link)).transpose()?;
        Ok((tasks, call))
    }

    /// What this end's own stream says of itself: no more than how to measure it.
    pub fn own_settings(&self) -> Settings {
        let Settings { port, trip_times, frames, .. } = self.settings;
        let ringperf = Some(Default::default());
        Settings {
            streams: 1,
            port,
            trip_times,
            frames,
            start: clock::wall(),
            ringperf,
            ..Settings::default()
        }
    }

    pub fn tcp_sender(&self, greeting: Vec<u8>) -> Result<Job> {
        let header = if self.terms.has_bursts() { self.own_settings().to_tcp() } else { Vec::new() };
        let header_data = ByteCount(header.len() as u64);
        Ok(tcp::sender(
            &self.terms,
            Source::open(&Payload::Digits)?,
            [greeting, header].concat(),
            header_data,
        ))
    }

    fn tcp_tasks(&self, shared: &Shared, call: TcpArrival) -> Result<Vec<Task>> {
        let (terms, settings, mut tasks) = (&self.terms, &self.settings, Vec::new());
        if let Opening::Bounceback(request) = call.opening {
            return Ok(vec![terms.task(
                call.link,
                Job::Echo(BounceServer { request, already_read: call.read }),
                NoHandshake,
            )]);
        }
        let (ringperf, shares_socket) =
            (settings.ringperf.is_some(), settings.reverse || settings.full_duplex);
        let greets = (ringperf || settings.wants_ack) && !shared.plan().compatibility;
        let mut greeting = if greets {
            opening::ack(settings.trip_times.then(|| (settings.start, clock::wall())))
        } else {
            Vec::new()
        };
        if !shares_socket || (self.direction == Direction::FullDuplex && self.holds_its_sender()) {
            // A client that has already closed still sent data that is to be counted.
            let _ = call.link.send(&std::mem::take(&mut greeting));
        }
        if self.direction.client_sends() {
            let from_input = settings.ringperf.is_some_and(|own| own.header_uncounted);
            let mut receiver = terms.byte_receiver();
            receiver.bursts |= settings.bursts;
            receiver.already_read = ByteCount(if from_input { 0 } else { call.read.len() as u64 });
            let handshake = tcp::Receiving {
                promise: if from_input { Promise::NONE } else { Promise::of(terms) },
                start: if ringperf {
                    tcp::Start::WithData(shared.plan().limits.handshake_timeout)
                } else {
                    tcp::Start::AtOnce
                },
                ringperf,
                hears_refusal: ringperf && !shares_socket,
            };
            tasks.push(terms.task(call.link.clone(), Job::ReceiveBytes(receiver), handshake));
        }
        if shares_socket {
            let job = self.tcp_sender(greeting)?;
            tasks.push(if settings.reverse {
                terms.task(call.link, job, tcp::Sending::default())
            } else {
                terms.task(call.link, job, NoHandshake)
            });
        }
        Ok(tasks)
    }

    pub fn udp_sender(
        &self,
        link: Link,
        report: Report,
        amend: impl FnOnce(&mut udp::Sending),
    ) -> Result<Task> {
        let mut dress = match self.layout {
            Layout::Classic12 => Dress::old(vec![0; 36]),
            _ => Dress::new(&self.own_settings(), self.terms.load().block),
        };
        dress.frame_fields = FrameFields::of_version(self.settings.version);
        let sender = dress.sender(&self.terms, Source::open(&Payload::Digits)?);
        let job =
            Job::SendDatagrams(DatagramSender { stops_on_icmp: self.unproved_limit.is_some(), ..sender });
        let mut handshake = udp::Sending {
            shares_account: self.settings.ringperf.is_some(),
            ..udp::Sending::new(dress, report)
        };
        amend(&mut handshake);
        let mut task = self.terms.task(link, job, handshake);
        task.timing.planned = task.timing.planned.or(self.unproved_limit);
        Ok(task)
    }

    fn udp_tasks(&self, flow: UdpFlow) -> Result<Vec<Task>> {
        let (terms, settings, mut tasks) = (&self.terms, &self.settings, Vec::new());
        let (lease, reading, ringperf) = (Arc::new(flow.lease), Arc::new(()), settings.ringperf.is_some());
        let duplex = self.direction == Direction::FullDuplex;
        if duplex || self.direction == Direction::Reverse {
            let report = if ringperf && !duplex { Report::Required } else { Report::None };
            tasks.push(self.udp_sender(flow.link.clone(), report, |handshake| {
                (handshake.reader, handshake._lease) = (Arc::downgrade(&reading), Some(Arc::clone(&lease)));
            })?);
        }
        if self.direction.client_sends() {
            let reports = !flow.multicast && (ringperf || !settings.no_report);
            let shared = Some(reading).filter(|_| duplex);
            let handshake = udp::Receiving {
                promise: Promise::NONE,
                request: None,
                reports,
                shared,
                wants_account: false,
                lease: Some(lease),
            };
            let job = udp::receiver(terms, Some(flow.inbox), settings.version, self.start.is_none());
            tasks.insert(0, terms.task(flow.link, job, handshake));
        }
        Ok(tasks)
    }
}
