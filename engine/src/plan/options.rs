//! Settings that clients and servers share.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::tuning::{Spin, Tuning};
use crate::backend::xdp::Attachments;
use crate::units::{BitRate, ByteCount};

/// The IP version to use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Family {
    /// A client takes what the name resolves to; a server takes both.
    #[default]
    Any,
    /// IPv4 alone.
    V4,
    /// IPv6 alone.
    V6,
}

/// The local end of a socket. What is left out, the system chooses.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct LocalAddress {
    /// A local address or name; on a UDP server, also a multicast group to join.
    pub host: Option<String>,
    /// A client's first source port; further streams count up from it.
    pub port: Option<u16>,
    /// The network interface.
    pub device: Option<String>,
}

/// Options for the sockets that carry traffic. One that the system lacks is an error.
// A field that serde skips is for one end alone.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct SocketOptions {
    /// A fixed size for the send and receive buffers.
    pub window: Option<ByteCount>,
    /// TCP's maximum segment size.
    pub mss: Option<ByteCount>,
    /// Turn Nagle's algorithm off.
    pub no_delay: bool,
    /// The type-of-service byte.
    pub tos: Option<u8>,
    /// The time to live; 1 for multicast by default.
    #[serde(skip)]
    pub ttl: Option<u8>,
    /// TCP's congestion control.
    pub congestion: Option<String>,
    /// A rate for the kernel's own pacing.
    pub kernel_pacing: Option<BitRate>,
    /// Never fragment a datagram.
    pub dont_fragment: bool,
    /// The packets' priority in this host's queues, from 0 to 6. Linux only, and the server must be ringperf.
    pub priority: Option<u8>,
    /// A TCP receiver acknowledges at once. Linux only.
    pub quick_ack: bool,
    /// A TCP sender writes only once less than this waits to be sent; zero leaves that to the kernel. By default the
    /// bound follows the rate. Linux and macOS only.
    pub write_prefetch: Option<ByteCount>,
    /// The largest window that a TCP receiver offers. Linux only.
    #[serde(skip)]
    pub window_clamp: Option<ByteCount>,
    /// Send through no router.
    #[serde(skip)]
    pub local_only: bool,
    /// The IPv6 flow label.
    #[serde(skip)]
    pub flow_label: Option<u32>,
    /// Use Multipath TCP.
    #[serde(skip)]
    pub mptcp: bool,
    /// Use SCTP in place of TCP, on iperf3's protocol. Linux only.
    pub sctp: bool,
    /// The outgoing streams that an SCTP association asks for. The traffic uses the first.
    #[serde(skip)]
    pub sctp_streams: Option<u16>,
    /// The names of the only local addresses that an SCTP association has.
    #[serde(skip)]
    pub sctp_addresses: Vec<String>,
    /// How long TCP data may stay unacknowledged.
    #[serde(skip)]
    pub send_timeout: Option<Duration>,
    /// Keepalive probes on iperf3's control connection.
    #[serde(skip)]
    pub control_keepalive: Option<Keepalive>,
}

/// TCP keepalive settings. What is left out keeps the system's value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Keepalive {
    /// The silence before the first probe.
    pub idle: Option<Duration>,
    /// The time between probes.
    pub interval: Option<Duration>,
    /// The unanswered probes that end the connection.
    pub count: Option<u32>,
}

/// A way to move bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BackendKind {
    /// Linux's io_uring.
    Uring,
    /// Linux's `sendmmsg` and `recvmmsg`.
    Mmsg,
    /// What every system has.
    Poll,
    /// Linux's AF_XDP and XDP, for UDP. It attaches a program to a card, so it is used only where it is named.
    Xdp,
}

/// How the streams run.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct EngineOptions {
    /// The backend, which must then work. By default, the fastest that does.
    #[serde(skip)]
    pub backend: Option<BackendKind>,
    /// Use UDP segmentation and receive offloads where they work.
    pub offload: bool,
    /// Pin each stream's thread to a core.
    #[serde(skip)]
    pub pin: bool,
    /// The cores to pin to, in turn. By default, free ones near the interface.
    pub cores: Vec<usize>,
    /// Send TCP data without copying it.
    pub zerocopy: bool,
    /// Receivers spin and do not sleep.
    #[serde(skip)]
    pub busy_poll: bool,
    /// Run the streams in the real-time scheduling class.
    #[serde(skip)]
    pub realtime: bool,
    /// When a paced sender busy-waits. A client's choice also holds for a server that has made none.
    pub spin: Spin,
    /// The techniques that may be used. One that either end leaves out is used by neither.
    pub tuning: Tuning,
    #[serde(skip)]
    pub(crate) attachments: Attachments,
}

/// What to measure besides the totals.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Measurements {
    /// The time between interval events.
    pub interval: Option<Duration>,
    /// Report the live rate a few times a second.
    pub progress: bool,
    /// Count TCP reads by their length.
    pub read_lengths: bool,
    /// Keep histograms of delay.
    pub histogram: Option<HistogramShape>,
    /// Keep a UDP receiver's histogram of the differences in transit time that its jitter is the mean of.
    pub jitter_histogram: Option<HistogramShape>,
    /// Time a TCP sender's writes.
    pub write_times: bool,
    /// The time between the intervals that a server's receiver tells its client of.
    pub(crate) feed: Option<Duration>,
}

/// Bins of equal width, from zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct HistogramShape {
    /// The width of a bin.
    pub width: Duration,
    /// The number of bins.
    pub bins: u32,
}

impl BackendKind {
    /// Every backend that works through a socket, the usually fastest first.
    pub const ALL: &[Self] = &[Self::Uring, Self::Mmsg, Self::Poll];

    /// `uring`, `mmsg`, `poll` or `xdp`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Uring => "uring",
            Self::Mmsg => "mmsg",
            Self::Poll => "poll",
            Self::Xdp => "xdp",
        }
    }
}

impl SocketOptions {
    /// The option, if one is set, that no iperf can be told of.
    pub(crate) fn channel_feature(&self) -> Option<&'static str> {
        self.priority.map(|_| "a priority")
    }

    /// A server's options, with what they leave open taken from its client's.
    pub(crate) fn or(&self, asked: &Self) -> Self {
        Self {
            window: self.window.or(asked.window),
            mss: self.mss.or(asked.mss),
            no_delay: self.no_delay || asked.no_delay,
            tos: self.tos.or(asked.tos),
            congestion: self.congestion.clone().or(asked.congestion.clone()),
            kernel_pacing: self.kernel_pacing.or(asked.kernel_pacing),
            dont_fragment: self.dont_fragment || asked.dont_fragment,
            priority: self.priority.or(asked.priority),
            quick_ack: self.quick_ack || asked.quick_ack,
            sctp: asked.sctp,
            write_prefetch: self.write_prefetch.or(asked.write_prefetch),
            ..self.clone()
        }
    }
}

impl EngineOptions {
    /// A server's options, with what its client may choose.
    pub(crate) fn or(&self, asked: &Self) -> Self {
        Self {
            offload: self.offload && asked.offload,
            cores: if self.cores.is_empty() { &asked.cores } else { &self.cores }.clone(),
            zerocopy: self.zerocopy || asked.zerocopy,
            spin: if self.spin == Spin::Auto { asked.spin } else { self.spin },
            tuning: Tuning(self.tuning.0 & asked.tuning.0),
            ..self.clone()
        }
    }

    /// The choices that a server is told of: the techniques that are off in the low bits, and the spin in the top two.
    pub(crate) fn restrictions(&self) -> u16 {
        (self.spin as u16) << 14 | Tuning::AUTO.0 & !self.tuning.0
    }

    pub(crate) fn restrict(&mut self, restrictions: u16) {
        self.tuning.0 &= !restrictions;
        let asked = [Spin::Always, Spin::Never].into_iter().find(|&spin| spin as u16 == restrictions >> 14);
        self.spin = asked.filter(|_| self.spin == Spin::Auto).unwrap_or(self.spin);
    }
}

impl Default for EngineOptions {
    fn default() -> Self {
        Self {
            backend: None,
            offload: true,
            pin: true,
            cores: Vec::new(),
            zerocopy: false,
            busy_poll: false,
            realtime: false,
            spin: Spin::Auto,
            tuning: Tuning::AUTO,
            attachments: Attachments::default(),
        }
    }
}

impl Default for HistogramShape {
    fn default() -> Self {
        Self { width: Duration::from_micros(100), bins: 10_000 }
    }
}
