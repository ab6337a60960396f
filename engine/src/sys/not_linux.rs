//! What is the same on every system but Linux, mostly because only Linux has it.

use std::io;
use std::net::SocketAddrV6;
use std::thread::JoinHandle;
use std::time::Duration;

use socket2::{Protocol, Socket};

use super::counters::HostCounters;
use super::peer_socket::PeerSocket;
use super::types::{CpuQuota, NicState, unsupported};
use crate::units::BitRate;

/// `ENOBUFS` means that the interface's queue is full, and that the datagram may be offered again.
pub(crate) const OUT_OF_BUFFERS_IS_A_DROP: bool = false;

/// A socket hears only the groups that it joined itself.
pub(crate) fn hear_only_own_groups(_socket: &Socket, _ipv6: bool) {}

pub(crate) fn set_kernel_pacing(_socket: &Socket, _rate: BitRate) -> io::Result<()> {
    unsupported()
}

pub(crate) fn set_flow_label(_socket: &Socket, _peer: &mut SocketAddrV6, _label: u32) -> io::Result<()> {
    unsupported()
}

pub(crate) fn multipath_tcp() -> io::Result<Protocol> {
    unsupported()
}

/// Other systems' SCTP has other options, and is not used.
pub(crate) mod sctp {
    use std::io;
    use std::net::SocketAddr;

    use socket2::{Protocol, Socket};

    use super::unsupported;
    use crate::units::ByteCount;

    pub(crate) fn protocol() -> io::Result<Protocol> {
        unsupported()
    }

    pub(crate) fn is_missing(_error: &io::Error) -> bool {
        true
    }

    pub(crate) fn set_no_delay(_socket: &Socket) -> io::Result<()> {
        unsupported()
    }

    pub(crate) fn set_segment_size(_socket: &Socket, _size: ByteCount) -> io::Result<()> {
        unsupported()
    }

    pub(crate) fn set_streams(_socket: &Socket, _outgoing: u16) -> io::Result<()> {
        unsupported()
    }

    pub(crate) fn add_address(_socket: &Socket, _address: SocketAddr) -> io::Result<()> {
        unsupported()
    }
}

/// The window follows the buffer.
pub(crate) fn open_receive_window(_socket: &Socket) {}

/// There is no such hint to give.
pub(crate) fn acknowledge_at_once(_socket: &Socket) {}

/// Nor this one.
pub(crate) fn confirm_neighbour(_socket: &Socket) {}

/// macOS lets a timer fire late by an eighth of its length, and FreeBSD by a twentieth.
pub(crate) const TIMER_SLACK_GROWS: bool = cfg!(unix);

/// No thread can turn that off for its sleeps.
pub(crate) fn sharpen_timers() {}

/// No system but Linux tells, so a thread that shares its core is never named as the limit.
pub(crate) fn time_waiting_for_core(_pinned_to: Option<usize>) -> Duration {
    Duration::ZERO
}

/// Nothing is tuned for two ends on one host.
pub(crate) fn boot_id() -> Option<String> {
    None
}

/// Control groups are Linux's.
pub(crate) fn cpu_quota() -> Option<CpuQuota> {
    None
}

pub(crate) fn query_nic(_name: &str) -> NicState {
    NicState::default()
}

/// Only Linux's counters are read, so there is never one of these.
#[derive(Clone, Copy, Debug)]
pub(crate) enum CounterSource {}

impl CounterSource {
    pub fn of(_socket: &PeerSocket, _receives: bool) -> Option<Self> {
        None
    }

    pub fn read(&self, _wanted: fn(&str) -> bool) -> Option<HostCounters> {
        match *self {}
    }

    pub fn has_backlog(&self) -> bool {
        match *self {}
    }
}

pub(crate) fn reassembled_datagrams() -> Option<u64> {
    None
}

/// Only the thread that reads Linux's counters is moved.
pub(crate) fn move_off_this_core<T>(_thread: &JoinHandle<T>) {}

pub(crate) fn pacing_rate(_socket: &Socket) -> Option<BitRate> {
    None
}

pub(crate) fn receive_queue(_socket: &Socket) -> Option<u64> {
    None
}

pub(crate) fn receiving_core(_socket: &Socket) -> Option<usize> {
    None
}

pub(crate) fn current_core() -> Option<usize> {
    None
}

pub(crate) fn sendfile_shrinks_packets(_socket: &PeerSocket) -> bool {
    false
}
