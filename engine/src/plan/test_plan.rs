//! The description of one test.

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::group::StreamGroup;
use super::increments::Increments;
use super::mix::SizeMix;
use super::options::{EngineOptions, Family, LocalAddress, Measurements, SocketOptions};
use super::server::Padding;
use crate::units::{BitRate, ByteCount, PacketRate};

/// The family of iperf that a test speaks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Protocol {
    /// iperf 1.7 and 2.
    Classic,
    /// iperf 3.
    Iperf3,
}

/// What carries the test's traffic.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Transport {
    /// TCP.
    Tcp,
    /// UDP.
    Udp,
}

/// Who sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Direction {
    /// The client.
    Forward,
    /// The server, over connections that the client opens.
    Reverse,
    /// Both at once, over connections that the client opens.
    FullDuplex,
    /// Both at once; the server connects back. Classic only.
    Dual,
    /// The client, then the server, which connects back. Classic only.
    Tradeoff,
}

/// When a sender stops. An amount is for each stream in a classic test, and for all together in iperf3.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Length {
    /// After this time.
    Time(Duration),
    /// After this much data.
    Bytes(ByteCount),
    /// After this many datagrams or writes.
    Blocks(u64),
    /// When cancelled, or at the end of the input.
    Endless,
}

/// How fast each stream sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Rate {
    /// As fast as it can.
    Unlimited,
    /// Payload bits a second.
    Bits(BitRate),
    /// Datagrams or writes a second.
    Packets(PacketRate),
    /// A datagram or a write after each of these times.
    Gap(Duration),
}

/// The bytes that are sent.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Payload {
    /// `0123456789`, repeated.
    Digits,
    /// Bytes that do not compress.
    Random,
    /// A file; each stream sends all of it.
    File(PathBuf),
    /// Standard input.
    Stdin,
}

/// The shape of the traffic. An iperf3 server takes only `Bulk`, and `ConnectOnly` is classic only.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Workload {
    /// A steady stream.
    Bulk,
    /// A burst at a fixed frame rate, like video.
    Isochronous(Isochronous),
    /// Requests, each answered before the next.
    Bounceback(Bounceback),
    /// TCP handshakes alone: this many rounds, or until the test's time is up.
    ConnectOnly(Option<u32>),
}

/// Frames whose sizes follow a log-normal distribution, or bursts of one size.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Isochronous {
    /// Frames a second.
    pub frame_rate: f64,
    /// The mean load.
    pub mean: BitRate,
    /// The load's standard deviation.
    pub deviation: BitRate,
    /// The time between the datagrams of a frame.
    pub gap: Duration,
    /// The size of each, for iperf 2's periodic bursts. Over TCP the receiver times each; over UDP it sees plain datagrams.
    pub burst: Option<ByteCount>,
}

/// Request and response traffic.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Bounceback {
    /// Requests in each period.
    pub burst: u32,
    /// The time between bursts; zero for none.
    pub period: Duration,
    /// How long the server holds each request.
    pub hold: Duration,
    /// The size of a reply, where it differs from the request's.
    pub reply: Option<ByteCount>,
    /// Whether both ends acknowledge at once.
    pub quick_ack: bool,
    /// Open a TCP connection for each request. The server must be ringperf, as it must for requests over UDP.
    pub reconnect: bool,
}

/// Settings of the classic protocol.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ClassicOptions {
    /// Send nothing that an old peer would misread.
    pub compatibility: bool,
    /// The port that the server connects back to: the server's by default, any free one for 0.
    pub listen_port: Option<u16>,
    /// The key that the server demands.
    pub permit_key: Option<String>,
    /// Put send times in the traffic, for one-way delay. It works on iperf3's protocol too, against ringperf.
    pub trip_times: bool,
    /// Have the server set its TCP streams up before `start_at`. Only ringperf leaves that wait out of its time.
    pub prepare_server: bool,
    /// How the streams' addresses differ.
    pub increments: Increments,
    /// Each stream starts once it is connected, and does not wait for the others.
    pub no_connect_sync: bool,
    /// Ask for no report of what this end sends over UDP, so that the server sends nothing. The loss is then unknown.
    pub no_report: bool,
    /// TCP streams that load the path while the test runs. They are a test of their own to the server, so it may be
    /// iperf. Their events and their report are those of the plan's first group.
    pub working_load: Option<StreamGroup>,
}

/// Settings of the iperf3 protocol.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Iperf3Options {
    /// A label for the test, on either protocol.
    pub title: Option<String>,
    /// Text for both ends' JSON.
    pub extra_data: Option<String>,
    /// Ask for the server's report.
    pub server_output: bool,
    /// Number datagrams with 64 bits.
    pub long_counters: bool,
    /// The core that the server should use.
    pub server_core: Option<usize>,
    /// Ask a real iperf3 server to use UDP offloads.
    pub server_offload: bool,
    /// Ask a real iperf3 server not to copy what it receives.
    pub server_skips_copy: bool,
    /// The pacing period of an old iperf3 server.
    pub server_pacing_timer: Option<Duration>,
    /// Who to log in as.
    pub credentials: Option<Credentials>,
}

/// A login for a server that authenticates.
#[derive(Clone)]
#[cfg_attr(not(feature = "auth"), allow(dead_code, reason = "only a login reads them"))]
pub struct Credentials {
    pub(crate) user: String,
    pub(crate) password: String,
    pub(crate) public_key: PathBuf,
    pub(crate) padding: Padding,
}

/// What a client is to do. Start from [`TestPlan::new`] and change fields.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct TestPlan {
    /// The server's name or address, or a multicast group.
    pub host: String,
    /// The server's first port.
    pub port: u16,
    /// How many consecutive ports to use, each with `streams` streams.
    pub port_count: u16,
    /// The protocol to speak.
    pub protocol: Protocol,
    /// TCP or UDP.
    pub transport: Transport,
    /// Who sends.
    pub direction: Direction,
    /// Parallel streams in each direction.
    pub streams: u32,
    /// When to stop.
    pub length: Length,
    /// A warm-up before `length` starts to count, left out of the totals.
    pub omit: Duration,
    /// The rate of each stream. By default TCP is unlimited and UDP sends 1,048,576 bit/s.
    pub rate: Option<Rate>,
    /// The standard deviation of a rate that is drawn anew each tenth of a second, from a log-normal distribution.
    pub rate_deviation: Option<BitRate>,
    /// Blocks to send back to back. By default, the fewest that hold the rate.
    pub burst: Option<u32>,
    /// The size of a datagram, a write or a request. By default the engine chooses.
    pub block_size: Option<ByteCount>,
    /// Datagrams of several sizes, in place of `block_size`. The server must be ringperf.
    pub mix: Option<SizeMix>,
    /// The bytes to send.
    pub payload: Payload,
    /// Send bytes that the receiver checks, in place of `payload`. The server must be ringperf.
    pub verify: bool,
    /// A file that takes what a TCP stream of an iperf3 test receives.
    pub output_file: Option<PathBuf>,
    /// The shape of the traffic.
    pub workload: Workload,
    /// When to start the traffic; at once by default.
    pub start_at: Option<SystemTime>,
    /// The IP version.
    pub family: Family,
    /// The local end of the sockets.
    pub local: LocalAddress,
    /// How long one attempt to connect may take.
    pub connect_timeout: Duration,
    /// Further attempts to connect, after the first fails.
    pub connect_retries: u32,
    /// The least time between attempts.
    pub retry_pause: Duration,
    /// How long a stream may make no progress before the test fails.
    pub idle_timeout: Duration,
    /// Probe the round trip, idle and under load.
    pub latency: bool,
    /// Time the outages of a paced UDP test. Unless the server alone sends, it must be ringperf.
    pub outages: bool,
    /// Follow the receiver while the test runs, where the server is a ringperf that can tell of it: each interval
    /// gets an [`Event::Feedback`](crate::Event::Feedback).
    pub follow_receiver: bool,
    /// Further streams, of other kinds. The server must be ringperf.
    pub groups: Vec<StreamGroup>,
    /// The streams are samples of a path that may be broken, and the test is to go on if it can. A reverse UDP stream
    /// that cannot be opened then sends nothing, paced UDP streams take turns instead of sending together, and the
    /// control connection keeps to segments that any path takes. Cancelling ends it at once, as a failure. The server
    /// must be ringperf.
    pub survey: bool,
    /// Socket options.
    pub socket: SocketOptions,
    /// Backend, offloads and cores.
    pub engine: EngineOptions,
    /// What to measure besides the totals.
    pub measure: Measurements,
    /// Settings of the classic protocol.
    pub classic: ClassicOptions,
    /// Settings of the iperf3 protocol.
    pub iperf3: Iperf3Options,
    /// A classic test has moved to iperf3's control connection.
    pub(crate) is_on_channel: bool,
}

impl Protocol {
    /// The port that its servers listen on by default.
    pub fn default_port(self) -> u16 {
        match self {
            Self::Classic => 5001,
            Self::Iperf3 => 5201,
        }
    }
}

impl Transport {
    /// `TCP` or `UDP`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Tcp => "TCP",
            Self::Udp => "UDP",
        }
    }
}

impl Direction {
    pub(crate) fn client_sends(self) -> bool {
        self != Self::Reverse
    }

    pub(crate) fn server_sends(self) -> bool {
        self != Self::Forward
    }

    pub(crate) fn calls_back(self) -> bool {
        matches!(self, Self::Dual | Self::Tradeoff)
    }
}

impl Length {
    pub(crate) fn time(self) -> Option<Duration> {
        match self {
            Self::Time(span) => Some(span),
            _ => None,
        }
    }

    pub(crate) fn bytes(self, block: ByteCount) -> Option<ByteCount> {
        match self {
            Self::Bytes(amount) => Some(amount),
            Self::Blocks(count) => Some(ByteCount(count.saturating_mul(block.0))),
            _ => None,
        }
    }
}

impl Rate {
    /// The rate in bits, for blocks of this size; `None` without a limit.
    pub(crate) fn bits(self, block: ByteCount) -> Option<BitRate> {
        let bits = match self {
            Self::Unlimited => 0,
            Self::Bits(rate) => rate.0,
            Self::Packets(rate) => rate.0.saturating_mul(block.0.saturating_mul(8)),
            Self::Gap(gap) if gap.is_zero() => 0,
            Self::Gap(gap) => block.per(gap).0.max(1),
        };
        (bits > 0).then_some(BitRate(bits))
    }
}

impl Isochronous {
    /// A burst of this size in each period.
    pub fn bursts(size: ByteCount, period: Duration) -> Self {
        let mean = BitRate(size.per(period).0.max(1));
        Self { frame_rate: period.as_secs_f64().recip(), mean, burst: Some(size), ..Self::default() }
    }

    pub(crate) fn is_in_range(&self) -> bool {
        (0.01..=10_000.0).contains(&self.frame_rate) && self.mean.0 > 0
    }
}

impl Default for Isochronous {
    fn default() -> Self {
        Self {
            frame_rate: 60.0,
            mean: BitRate(20_000_000),
            deviation: BitRate(0),
            gap: Duration::ZERO,
            burst: None,
        }
    }
}

impl Default for Bounceback {
    fn default() -> Self {
        Self {
            burst: 10,
            period: Duration::from_secs(1),
            hold: Duration::ZERO,
            reply: None,
            quick_ack: true,
            reconnect: false,
        }
    }
}

impl Credentials {
    /// A login, to be encrypted with the server's public key, which is in the PEM file `public_key`.
    pub fn new(user: String, password: String, public_key: PathBuf, padding: Padding) -> Self {
        Self { user, password, public_key, padding }
    }
}

impl std::fmt::Debug for Credentials {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Credentials").field("user", &self.user).finish_non_exhaustive()
    }
}

impl TestPlan {
    /// One TCP stream to `host` for ten seconds, on the protocol's usual port.
    pub fn new(protocol: Protocol, host: impl Into<String>) -> Self {
        Self {
            host: host.into(),
            port: protocol.default_port(),
            port_count: 1,
            protocol,
            transport: Transport::Tcp,
            direction: Direction::Forward,
            streams: 1,
            length: Length::Time(Duration::from_secs(10)),
            omit: Duration::ZERO,
            rate: None,
            rate_deviation: None,
            burst: None,
            block_size: None,
            mix: None,
            verify: false,
            payload: if protocol == Protocol::Classic { Payload::Digits } else { Payload::Random },
            output_file: None,
            workload: Workload::Bulk,
            start_at: None,
            family: Family::Any,
            local: LocalAddress::default(),
            connect_timeout: Duration::from_secs(10),
            connect_retries: 0,
            retry_pause: Duration::from_secs(1),
            idle_timeout: Duration::from_secs(60),
            latency: false,
            outages: false,
            follow_receiver: false,
            groups: Vec::new(),
            survey: false,
            is_on_channel: false,
            socket: SocketOptions::default(),
            engine: EngineOptions::default(),
            measure: Measurements::default(),
            classic: ClassicOptions::default(),
            iperf3: Iperf3Options::default(),
        }
    }

    /// The same test, with a mix's amount counted in datagrams and its rate in bits. Fragments would be other sizes.
    pub(crate) fn with_mix_resolved(mut self) -> Self {
        let Some(mix) = self.mix else { return self };
        let per_second = match self.rate {
            Some(Rate::Packets(rate)) => Some(rate.0 as f64),
            Some(Rate::Gap(gap)) if !gap.is_zero() => Some(gap.as_secs_f64().recip()),
            _ => None,
        };
        if let Some(per_second) = per_second {
            self.rate = Some(Rate::Bits(BitRate((per_second * 8.0 * mix.mean()).round() as u64)));
        }
        let mix = *self.mix.insert(mix.sent_at(self.bit_rate(mix.block()), self.engine.offload));
        if let Length::Bytes(amount) = self.length {
            // iperf3's amount is that of all streams together.
            let streams = if self.protocol == Protocol::Iperf3 { self.streams.into() } else { 1 };
            let each = mix.datagrams_for(ByteCount(amount.0.div_ceil(streams)), !self.omit.is_zero());
            self.length = Length::Blocks(each.saturating_mul(streams));
        }
        self.socket.dont_fragment = true;
        Self { block_size: Some(mix.block()), ..self }
    }

    /// Requests that are not iperf 2's: over UDP, or each on a connection of its own.
    pub(crate) fn own_requests(&self) -> Option<Bounceback> {
        let Workload::Bounceback(bounce) = self.workload else { return None };
        (bounce.reconnect || self.transport == Transport::Udp).then_some(bounce)
    }

    pub(crate) fn needs_ringperf(&self) -> bool {
        self.verify || self.mix.is_some() || self.own_requests().is_some()
    }

    pub(crate) fn stream_count(&self) -> u32 {
        self.streams.saturating_mul(u32::from(self.port_count))
    }

    /// How many streams go to each of the server's ports.
    pub(crate) fn streams_per_port(&self) -> u32 {
        match self.port_count {
            2.. => self.streams,
            _ if self.classic.increments.destination_port => 1,
            _ => u32::MAX,
        }
    }

    pub(crate) fn bit_rate(&self, block: ByteCount) -> Option<BitRate> {
        let usual =
            if self.transport == Transport::Udp { Rate::Bits(DEFAULT_UDP_RATE) } else { Rate::Unlimited };
        self.rate.unwrap_or(usual).bits(block)
    }
}

/// iperf's TCP block. It is what a count of blocks counts and what reports show, whatever the engine writes at once.
pub(crate) const USUAL_TCP_BLOCK: ByteCount = ByteCount(128 << 10);
pub(crate) const USUAL_REQUEST: ByteCount = ByteCount(100);
pub(crate) const DEFAULT_UDP_RATE: BitRate = BitRate(1 << 20);
