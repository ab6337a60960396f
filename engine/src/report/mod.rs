//! What tests tell their caller: events while they run, and a report at the end.

mod counters;
mod evidence;
mod extras;
mod figures;
mod flow;
mod host;
mod latency;
mod verdict;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use crate::error::Error;
use crate::plan::{
    BackendKind, Direction, Length, Protocol, SizeMix, SocketOptions, Transport, Tuning, Workload,
};
use crate::units::{BitRate, ByteCount, Share};

pub use counters::{Cause, Counter};
pub(crate) use evidence::{Bypassed, End, Evidence};
pub(crate) use extras::SizeCounts;
pub use extras::{Damage, DamagedAt, Requests, ResponseTimes, SizeFigures};
pub use figures::{DatagramFigures, Figures, FrameFigures, TcpFigures};
pub use flow::Flow;
pub use host::{CardLimits, CardSetting, CoreLoad, HostReport};
pub use latency::{DelayRise, Latency, ProbeFlow, Rise, RoundTrips};
pub use verdict::{Accuracy, DirectionReport, Limit, LossSplit};

/// Something that happened. The events of one test come in order; those of a server's tests interleave.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Event {
    /// A server, or the client of a two-way test, waits for connections.
    Listening(Listening),
    /// A test was agreed on.
    Started(Arc<TestInfo>),
    /// A stream was connected.
    Connected(Arc<TestInfo>, StreamInfo),
    /// An interval ended: each stream's figures for it.
    Interval(Arc<TestInfo>, Vec<(StreamInfo, Figures)>),
    /// The rate of all streams together, over the last moment.
    Progress(Arc<TestInfo>, BitRate),
    /// These streams ended. A test that runs its directions in turn has two of these.
    Summary(Arc<TestInfo>, Vec<StreamReport>),
    /// The test is over, whether it completed or not.
    Finished(Box<TestReport>),
    /// One line for the user that belongs to no result, such as a refused client.
    Notice(String),
    /// This many events were dropped, because the caller took too long over earlier ones.
    Dropped(u64),
    /// A server turned a test, or one of its streams, away. Unlike the notice of it, none is left out under a flood.
    Refused(Refused),
    /// A TCP connection was closed before it had sent anything, as a check that the port is open is.
    EmptyConnection {
        /// The server's address.
        local: SocketAddr,
        /// The other end's address.
        peer: SocketAddr,
    },
    /// What the client has since heard of an interval. One follows each interval, in order, if the test
    /// [has feedback](TestInfo::feedback).
    Feedback(Arc<TestInfo>, Box<Feedback>),
    /// An event of one of the plan's further [`groups`](crate::TestPlan::groups), by its index there.
    Group(usize, Box<Event>),
    /// A TCP receiver has all of a [periodic burst](crate::Isochronous::burst). Several that end within 5 ms are one.
    Burst(Arc<TestInfo>, StreamInfo, Box<Figures>),
}

/// What became of the client's traffic in one interval.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Feedback {
    /// The interval's start, as in its [`Figures`].
    pub start: Duration,
    /// Its end.
    pub end: Duration,
    /// Whether it lies in the warm-up.
    pub omitted: bool,
    /// The sum of the server's receivers, where it said. A datagram is lost in the interval in which a later one
    /// shows that. The last interval has all that arrived after it, too.
    pub received: Option<Figures>,
    /// The latency probes that were sent in it.
    pub round_trips: Option<RoundTrips>,
}

/// A client that was turned away.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Refused {
    /// The protocol that it spoke.
    pub protocol: Protocol,
    /// Its address.
    pub peer: SocketAddr,
    /// Why.
    pub reason: RefusalReason,
}

/// Why a server turns a client away.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RefusalReason {
    /// It has no room at the moment.
    Busy,
    /// The address, the permit key or the login is not accepted.
    NotAllowed,
    /// The test has more streams than the limit.
    Streams,
    /// The test is longer than the limit.
    Duration,
    /// The test is faster than the limit.
    Rate,
    /// What the client asked for is malformed, or cannot be done.
    Parameters,
    /// The handshake failed, or the server did.
    Failure,
}

impl RefusalReason {
    /// Its name in snake case.
    pub fn name(self) -> &'static str {
        match self {
            Self::Busy => "busy",
            Self::NotAllowed => "not_allowed",
            Self::Streams => "streams",
            Self::Duration => "duration",
            Self::Rate => "rate",
            Self::Parameters => "parameters",
            Self::Failure => "failure",
        }
    }
}

/// A port that is open.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Listening {
    /// TCP or UDP.
    pub transport: Transport,
    /// The first address and port.
    pub address: SocketAddr,
    /// How many consecutive ports.
    pub port_count: u16,
    /// The receive buffer that a stream will get.
    pub buffer: ByteCount,
}

/// Which end of a test this is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// The end that asked for the test.
    Client,
    /// The end that was asked.
    Server,
}

/// A test, as far as this end knows it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct TestInfo {
    /// Counts this server's tests from 1.
    pub id: u64,
    /// This end.
    pub role: Role,
    /// The protocol.
    pub protocol: Protocol,
    /// TCP or UDP.
    pub transport: Transport,
    /// Who sends.
    pub direction: Direction,
    /// The peer, as the plan named it.
    pub peer_name: String,
    /// The peer's address.
    pub peer: SocketAddr,
    /// Streams in each direction.
    pub streams: u32,
    /// The announced length.
    pub length: Length,
    /// The warm-up.
    pub omit: Duration,
    /// The time between intervals.
    pub interval: Option<Duration>,
    /// The size of a datagram, a write or a request.
    pub block_size: ByteCount,
    /// The sizes of a mix, whose mean is then the `block_size`.
    pub mix: Option<SizeMix>,
    /// Whether the receiver checks the payload.
    pub verify: bool,
    /// The asked rate of each stream.
    pub rate: Option<BitRate>,
    /// The shape of the traffic.
    pub workload: Workload,
    /// Whether one-way delay is measured.
    pub trip_times: bool,
    /// Whether outages are timed.
    pub outages: bool,
    /// Whether the receiver of a classic UDP test was asked to send no report.
    pub no_report: bool,
    /// The socket options that were asked for.
    pub socket: SocketOptions,
    /// Whether UDP offloads are to be tried.
    pub offload: bool,
    /// The file that this end sends, or receives into.
    pub file: Option<PathBuf>,
    /// When the test began.
    pub started: SystemTime,
    /// iperf3's name for the test.
    pub cookie: Option<String>,
    /// The segment size of iperf3's control connection.
    pub control_mss: Option<ByteCount>,
    /// The client's label. It may hold any character.
    pub title: Option<String>,
    /// The client's text for the JSON. It may hold any character.
    pub extra_data: Option<String>,
    /// Whether an [`Event::Feedback`] follows each interval.
    pub feedback: bool,
    /// The streams of all its groups, where it may have several.
    pub(crate) threads_of_all_groups: Option<u32>,
}

/// One direction of one connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct StreamInfo {
    /// A small number that no other running stream of this client or server has.
    pub id: u32,
    /// What this end does.
    pub flow: Flow,
    /// This end's address.
    pub local: SocketAddr,
    /// The other end's address.
    pub peer: SocketAddr,
    /// The socket's send buffer, at the start.
    pub send_buffer: ByteCount,
    /// The socket's receive buffer, at the start.
    pub receive_buffer: ByteCount,
    /// TCP's segment size, at the start.
    pub mss: Option<ByteCount>,
    /// How long TCP's handshake took.
    pub connect_time: Option<Duration>,
}

/// How a stream ran on this host.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct EngineReport {
    /// The backend; `None` if none could be opened.
    pub backend: Option<BackendKind>,
    /// Whether the kernel segmented what was sent (GSO), or could join what was received (GRO).
    pub offload: bool,
    /// Whether sends copied nothing.
    pub zerocopy: bool,
    /// `tsc`, `cntvct` or `monotonic`.
    pub clock: &'static str,
    /// The core that the thread was pinned to.
    pub core: Option<usize>,
    /// The datagrams that a paced stream sent back to back, on average.
    pub burst: Option<u64>,
    /// The share of the time that the thread worked or waited for its core. Spinning is left out.
    pub busy: Option<Share>,
    /// The techniques that the stream was given.
    pub tuning: Tuning,
    /// What was tried and given up, and why.
    pub fallbacks: Vec<String>,
    /// Those of the fallbacks in which an option was not followed.
    pub declined: Vec<String>,
    /// Those of the fallbacks in which a whole backend could not run.
    pub skipped_backends: Vec<Error>,
}

/// The result of one stream.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct StreamReport {
    /// The stream.
    pub info: StreamInfo,
    /// What this end measured.
    pub local: Figures,
    /// What the other end measured, where it said.
    pub remote: Option<Figures>,
    /// How it ran.
    pub engine: EngineReport,
    /// The techniques of the other end's stream, where it said.
    pub remote_tuning: Option<Tuning>,
    /// TCP's segment size, at the end.
    pub mss: Option<ByteCount>,
    /// TCP's congestion control.
    pub congestion: Option<String>,
    /// Each length that a TCP read returned, and how often, where that was asked for.
    pub read_lengths: Vec<(ByteCount, u64)>,
    /// Why the stream is incomplete.
    pub failure: Option<Error>,
}

/// CPU time as shares of one core.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct CpuUse {
    /// In user mode.
    pub user: Share,
    /// In the kernel.
    pub system: Share,
}

/// An iperf3 server's own report, for the client. It may hold any character.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum ServerOutput {
    /// Lines of text.
    Text(String),
    /// A JSON document.
    Json(String),
}

/// The result of a test.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct TestReport {
    /// The test.
    pub info: Arc<TestInfo>,
    /// Its streams.
    pub streams: Vec<StreamReport>,
    /// The totals and the verdict of each direction, the client's sending first.
    pub directions: Vec<DirectionReport>,
    /// What this end's streams used.
    pub cpu: CpuUse,
    /// What the other end used, where it said.
    pub remote_cpu: Option<CpuUse>,
    /// The other end's congestion control, where it said.
    pub remote_congestion: Option<String>,
    /// Round trips, where they were probed.
    pub latency: Option<Latency>,
    /// The times of the handshakes of a connect-only test, and how many failed.
    pub connects: Option<(crate::stats::Spread, u64)>,
    /// A bounceback client's requests.
    pub requests: Option<Requests>,
    /// The server's report, where it was asked for.
    pub server_output: Option<ServerOutput>,
    /// The report of each of the plan's further [`groups`](crate::TestPlan::groups).
    pub groups: Vec<TestReport>,
    /// Whether this end's caller cancelled the test.
    pub cancelled: bool,
    /// Why the test is incomplete. The figures then cover what was measured.
    pub failure: Option<Error>,
}

impl TestInfo {
    /// A single plain stream from the client, for the caller to amend.
    pub(crate) fn new(role: Role, protocol: Protocol, transport: Transport, peer: SocketAddr) -> Self {
        Self {
            id: 1,
            role,
            protocol,
            transport,
            direction: Direction::Forward,
            peer_name: peer.ip().to_string(),
            peer,
            streams: 1,
            length: Length::Endless,
            omit: Duration::ZERO,
            interval: None,
            block_size: ByteCount(0),
            mix: None,
            verify: false,
            rate: None,
            workload: Workload::Bulk,
            trip_times: false,
            outages: false,
            no_report: false,
            socket: SocketOptions::default(),
            offload: false,
            file: None,
            started: SystemTime::UNIX_EPOCH,
            cookie: None,
            control_mss: None,
            title: None,
            extra_data: None,
            feedback: false,
            threads_of_all_groups: None,
        }
    }

    /// `TCP`, `UDP` or `SCTP`.
    pub fn transport_name(&self) -> &'static str {
        if self.socket.sctp { "SCTP" } else { self.transport.name() }
    }

    /// Whether streams of this flow go from the client to the server.
    pub fn is_forward(&self, flow: Flow) -> bool {
        (self.role == Role::Client) == (flow == Flow::Sending)
    }

    /// The streams of both directions.
    pub(crate) fn threads(&self) -> u32 {
        let both = self.direction.client_sends() && self.direction.server_sends();
        self.threads_of_all_groups.unwrap_or(self.streams.saturating_mul(if both { 2 } else { 1 }))
    }
}

impl StreamReport {
    /// The sender's figures, whichever end that is.
    pub fn sender(&self) -> Option<&Figures> {
        if self.info.flow == Flow::Sending { Some(&self.local) } else { self.remote.as_ref() }
    }

    /// Whether datagrams were sent, and all are counted as lost.
    pub fn is_dead(&self) -> bool {
        let counts = |end: Option<&Figures>| end.and_then(|figures| figures.datagrams);
        let sent = counts(self.sender()).map_or(0, |counts| counts.total);
        counts(self.receiver()).is_some_and(|counts| counts.received() == 0 && counts.total.max(sent) > 0)
    }

    /// The receiver's figures, whichever end that is.
    pub fn receiver(&self) -> Option<&Figures> {
        if self.info.flow == Flow::Receiving { Some(&self.local) } else { self.remote.as_ref() }
    }
}
