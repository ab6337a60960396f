//! Linux's socket options and TCP statistics.

mod cgroup;
mod counters;
mod netlink;
#[cfg(xdp)]
pub(crate) mod next_hop;
mod nic;
pub(crate) mod sctp;
mod waiting;
mod zerocopy;

use std::io;
use std::net::SocketAddrV6;
use std::os::fd::AsRawFd;
use std::time::Duration;

use libc::{IPPROTO_IP, IPPROTO_IPV6, IPPROTO_TCP, SOL_SOCKET, c_int};
use socket2::{Protocol, Socket};

use super::family::{RawOption, check, set_option};
use super::types::{LimitedTimes, TcpState};
use crate::units::{BitRate, ByteCount};

pub(crate) use cgroup::cpu_quota;
pub(crate) use counters::{
    CounterSource, move_off_this_core, pacing_rate, reassembled_datagrams, receive_queue,
};
pub(crate) use nic::query_nic;
#[cfg(xdp)]
pub(crate) use nic::{is_running, transmit_queues};
pub(crate) use waiting::time_waiting_for_core;
pub(crate) use zerocopy::{anonymous_file, current_core, send_file, sendfile_shrinks_packets};

pub(crate) const CAN_PIN: bool = true;
/// `ENOBUFS` means that a queue dropped the datagram. Elsewhere it means "not now".
pub(crate) const OUT_OF_BUFFERS_IS_A_DROP: bool = true;

/// The same in every container, and new with each boot.
pub(crate) fn boot_id() -> Option<String> {
    std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()
}

/// `SO_REUSEPORT` would spread the listener's clients over all of the port's sockets.
pub(crate) fn share_port(socket: &Socket) -> io::Result<()> {
    socket.set_reuse_address(true)
}

pub(crate) fn bind_to_device(socket: &Socket, name: &str, _ipv6: bool) -> io::Result<()> {
    socket.bind_device(Some(name.as_bytes()))
}

/// Linux otherwise hands a socket every group that any socket of the host has joined.
pub(crate) fn hear_only_own_groups(socket: &Socket, ipv6: bool) {
    // The socket is bound to its group, so on a kernel without the option little else gets through.
    let _ = if ipv6 { socket.set_multicast_all_v6(false) } else { socket.set_multicast_all_v4(false) };
}

pub(crate) fn join_source_group_v6(
    socket: &Socket,
    group: SocketAddrV6,
    source: SocketAddrV6,
) -> io::Result<()> {
    set_option(
        socket,
        IPPROTO_IPV6,
        libc::MCAST_JOIN_SOURCE_GROUP,
        super::types::SourceGroup::new(group, source),
    )
}

pub(crate) fn set_kernel_pacing(socket: &Socket, rate: BitRate) -> io::Result<()> {
    set_option(socket, SOL_SOCKET, libc::SO_MAX_PACING_RATE, (rate.0 / 8).max(1))
}

pub(crate) fn forbid_fragments(socket: &Socket, ipv6: bool) -> io::Result<()> {
    if ipv6 {
        set_option(socket, IPPROTO_IPV6, libc::IPV6_DONTFRAG, 1 as c_int)
    } else {
        set_option(socket, IPPROTO_IP, libc::IP_MTU_DISCOVER, libc::IP_PMTUDISC_DO)
    }
}

/// Leases the label, and puts it into the address to connect to.
pub(crate) fn set_flow_label(socket: &Socket, peer: &mut SocketAddrV6, label: u32) -> io::Result<()> {
    /// `in6_flowlabel_req`: destination, label, action, sharing, flags, expiry, linger, padding.
    #[repr(C)]
    struct Request([u8; 16], u32, u8, u8, u16, u16, u16, u32);
    const SHARE_WITH_ANY: u8 = 255;
    const CREATE: u16 = 1;
    let request = Request(peer.ip().octets(), label.to_be(), 0, SHARE_WITH_ANY, CREATE, 0, 0, 0);
    set_option(socket, IPPROTO_IPV6, libc::IPV6_FLOWLABEL_MGR, request)?;
    peer.set_flowinfo(label.to_be());
    set_option(socket, IPPROTO_IPV6, libc::IPV6_FLOWINFO_SEND, 1 as c_int)
}

pub(crate) fn set_send_timeout(socket: &Socket, timeout: Duration) -> io::Result<()> {
    socket.set_tcp_user_timeout(Some(timeout))
}

pub(crate) fn multipath_tcp() -> io::Result<Protocol> {
    Ok(Protocol::MPTCP)
}

/// Lets a connection's window grow to a buffer that was set after its handshake. Older kernels, 6.1 among them, keep
/// it to what the buffer held at that time.
pub(crate) fn open_receive_window(socket: &Socket) {
    let size = socket.recv_buffer_size().ok().and_then(|size| c_int::try_from(size).ok());
    // A Multipath socket refuses it, and has no such bound.
    let _ = size.map(|size| set_option(socket, IPPROTO_TCP, libc::TCP_WINDOW_CLAMP, size));
}

/// The kernel leaves this mode by itself, so it is set before each read.
pub(crate) fn acknowledge_at_once(socket: &Socket) {
    // It is only a hint.
    let _ = socket.set_tcp_quickack(true);
}

/// Marks a connected UDP socket's next hop as reachable, and sends nothing.
pub(crate) fn confirm_neighbour(socket: &Socket) {
    const MSG_PROBE: libc::c_int = 0x10;
    // It is only a hint.
    let _ = socket.send_with_flags(&[], libc::MSG_CONFIRM | MSG_PROBE | libc::MSG_DONTWAIT);
}

/// The core on which the kernel handled the socket's last packet.
pub(crate) fn receiving_core(socket: &Socket) -> Option<usize> {
    let core = RawOption::get(socket, SOL_SOCKET, libc::SO_INCOMING_CPU)?.u32_at(0)?;
    // Without one it is -1.
    usize::try_from(core as i32).ok()
}

/// The bytes that the peer has not acknowledged yet. SCTP tells only the memory that they take.
pub(crate) fn unacknowledged(socket: &Socket) -> Option<ByteCount> {
    let mut queued: c_int = 0;
    // SAFETY: this request writes one `int`.
    match check(unsafe { libc::ioctl(socket.as_raw_fd(), libc::TIOCOUTQ, &raw mut queued) }) {
        Ok(_) => Some(ByteCount(queued as u64)),
        Err(_) => sctp::queued_memory(socket),
    }
}

/// The offsets are those of `struct tcp_info` in `linux/tcp.h`, which only ever grows.
pub(crate) fn tcp_state(socket: &Socket) -> Option<TcpState> {
    let Some(info) = RawOption::get(socket, IPPROTO_TCP, libc::TCP_INFO) else { return sctp::state(socket) };
    let mss = info.u32_at(16)?;
    let time =
        |offset: usize| info.field(offset).map(|bytes| Duration::from_micros(u64::from_ne_bytes(bytes)));
    let limited = || Some(LimitedTimes { sending: time(168)?, by_window: time(176)?, by_buffer: time(184)? });
    Some(TcpState {
        retransmits: info.u32_at(100)?,
        congestion_window: ByteCount(info.u32_at(80)? * mss),
        send_window: ByteCount(info.u32_at(228).unwrap_or(0)),
        mss: ByteCount(mss),
        path_mtu: ByteCount(info.u32_at(60)?),
        rtt: Duration::from_micros(info.u32_at(68)?),
        rtt_variation: Duration::from_micros(info.u32_at(72)?),
        reorderings: info.u32_at(220).unwrap_or(0),
        limited: limited(),
        receiver_rtt: Duration::from_micros(info.u32_at(92)?),
        data_segments: info.u32_at(152).map(|received| received + info.u32_at(192).unwrap_or(0)),
        segments_in: info.u32_at(140),
    })
}

/// A timer's slack does not depend on its length.
pub(crate) const TIMER_SLACK_GROWS: bool = false;

/// Sleeps are otherwise stretched by up to 50 µs.
pub(crate) fn sharpen_timers() {
    // SAFETY: this request takes a plain number.
    unsafe { libc::prctl(libc::PR_SET_TIMERSLACK, 1 as libc::c_ulong) };
}
