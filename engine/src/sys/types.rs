//! What every system's calls take and return.

use std::io;
use std::net::{SocketAddr, SocketAddrV6};
use std::time::Duration;

use socket2::{SockAddr, SockAddrStorage};

use crate::units::{BitRate, ByteCount, Stamp};

/// Where a datagram goes from a socket that is not connected.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Route {
    pub peer: SocketAddr,
    /// The address to send from, where the socket is bound to a wildcard.
    pub source: Option<SocketAddr>,
}

/// Whether the call only needs to be made again.
pub(crate) fn is_transient(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted)
}

/// A send's error in the system's words, with the name that manuals know it by.
pub(crate) fn describe_error(error: &io::Error) -> String {
    let text = error.to_string();
    let known = super::family::SEND_ERRORS.iter().find(|(code, _)| error.raw_os_error() == Some(*code));
    match (known, text.split_once(" (os error")) {
        (Some((_, name)), Some((words, _))) => format!("{words} ({name})"),
        _ => text,
    }
}

/// What a wait is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Interest {
    Read,
    Write,
}

/// What the kernel says about a received message.
#[derive(Clone, Copy, Debug, Default)]
pub struct Ancillary {
    /// When it arrived.
    pub stamp: Option<Stamp>,
    /// The size of each datagram, where several were joined.
    pub segment: Option<usize>,
    /// The address that it was sent to, with port 0.
    pub to: Option<SocketAddr>,
    /// Its IP header's type of service, or traffic class.
    pub tos: Option<u8>,
    /// The messages that the socket had dropped before it.
    pub drops: u32,
    /// The `errno` of an entry in the error queue.
    #[cfg(fast_path)]
    pub error: Option<i32>,
}

/// Spares a receiver the payload that no one reads. The kernel checks that a batch of joined datagrams is numbered
/// in order, and hands over only its first bytes; how many tells the count.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Truncation {
    /// The size of each datagram; at least [`Truncation::SMALLEST`].
    pub size: usize,
    /// Where a datagram has the low 32 bits of its number.
    #[cfg_attr(not(fast_path), allow(dead_code, reason = "only Linux joins datagrams"))]
    pub counter_offset: usize,
    /// What is kept of a datagram that comes alone. The sender must never use this length.
    pub lone_head: Option<usize>,
}

impl Truncation {
    /// A smaller datagram is cheaper to copy than to check.
    pub const SMALLEST: usize = 1 << 10;
    pub(super) const HEAD: usize = 64;

    /// The length that a message had, if it was truncated. A whole batch is longer than its segments.
    #[inline]
    pub fn whole_length(self, length: usize, segment: Option<usize>) -> Option<usize> {
        if Some(length) == self.lone_head {
            return Some(self.size);
        }
        (segment == Some(self.size) && (Self::HEAD + 2..self.size).contains(&length))
            .then(|| (length - Self::HEAD) * self.size)
    }
}

/// One message from `receive_message`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Envelope {
    pub len: usize,
    pub from: Option<SocketAddr>,
    pub ancillary: Ancillary,
}

/// `group_source_req`, which Apple packs.
#[cfg_attr(target_vendor = "apple", repr(C, packed(4)))]
#[cfg_attr(not(target_vendor = "apple"), repr(C))]
pub(super) struct SourceGroup(u32, SockAddrStorage, SockAddrStorage);

impl SourceGroup {
    pub fn new(group: SocketAddrV6, source: SocketAddrV6) -> Self {
        Self(group.scope_id(), SockAddr::from(group).as_storage(), SockAddr::from(source).as_storage())
    }
}

/// A TCP connection's state.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct TcpState {
    pub retransmits: u64,
    pub congestion_window: ByteCount,
    pub send_window: ByteCount,
    pub mss: ByteCount,
    pub path_mtu: ByteCount,
    pub rtt: Duration,
    pub rtt_variation: Duration,
    pub reorderings: u64,
    pub limited: Option<LimitedTimes>,
    pub receiver_rtt: Duration,
    /// Data segments that reached either end, in order or not.
    pub data_segments: Option<u64>,
    pub segments_in: Option<u64>,
}

/// How long a TCP sender had data out, and for how much of that each limit held it.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct LimitedTimes {
    pub sending: Duration,
    pub by_window: Duration,
    pub by_buffer: Duration,
}

/// The CPU time that a control group may use in each period, on all cores together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct CpuQuota {
    pub runtime: Duration,
    pub period: Duration,
}

impl CpuQuota {
    /// How many cores it can keep busy.
    pub fn cores(self) -> f64 {
        self.runtime.div_duration_f64(self.period)
    }
}

/// What a driver says about its interface.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct NicState {
    /// The largest IP packet.
    pub mtu: Option<ByteCount>,
    /// The link's speed.
    pub speed: Option<BitRate>,
    /// The receive ring's size, and its largest size.
    pub receive_ring: Option<(u32, u32)>,
    /// The largest packet that TCP hands the driver (`gso_max_size`), and the largest that the card could take.
    pub packet_limits: Option<(ByteCount, ByteCount)>,
    /// IPv4's own limit (`gso_ipv4_max_size`), from Linux 6.3.
    pub ipv4_packet_limit: Option<ByteCount>,
    /// Each offload by its `ethtool -K` name, and whether it is on.
    pub offloads: Vec<(&'static str, bool)>,
}

#[cfg(not(target_os = "linux"))]
pub(super) fn unsupported<T>() -> io::Result<T> {
    Err(io::Error::new(io::ErrorKind::Unsupported, "this system does not have that option; leave it out"))
}
