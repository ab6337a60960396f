//! Linux's data path: offloads, drop counters, and the placing of threads.

#[path = "affinity.rs"]
mod affinity;
#[path = "filter.rs"]
mod filter;
#[path = "sysfs.rs"]
mod sysfs;

use std::fs;
use std::io;
use std::os::fd::AsRawFd;

use libc::{IPPROTO_IP, IPPROTO_IPV6, SOL_SOCKET, c_int};
use socket2::Socket;

use crate::sys::family::{RawOption, cmsg, empty_message, set_option};
use crate::units::ByteCount;

pub(crate) use affinity::{cpuset, lock_core, locks_are_host_wide};
pub(crate) use filter::{ignore_senders, join_port_group, lead_port_group, truncate_batches};
pub(crate) use sysfs::{cards, cores};

fn as_int(size: ByteCount) -> c_int {
    c_int::try_from(size.0).unwrap_or(c_int::MAX)
}

/// Lets one read return several datagrams, and says whether the kernel can.
pub(crate) fn set_udp_gro(socket: &Socket, on: bool) -> bool {
    set_option(socket, libc::SOL_UDP, libc::UDP_GRO, c_int::from(on)).is_ok() && on
}

/// An old kernel would ignore the control message, and send a whole batch as one datagram.
pub(crate) fn can_segment(socket: &Socket) -> bool {
    RawOption::get(socket, libc::SOL_UDP, libc::UDP_SEGMENT).is_some()
}

/// Has every send cut into datagrams of `size` bytes; with 0, none.
#[cfg(any(uring, test))]
pub(crate) fn segment_sends(socket: &Socket, size: usize) -> io::Result<()> {
    set_option(socket, libc::SOL_UDP, libc::UDP_SEGMENT, size as c_int)
}

/// Makes a send fail when this host's queue drops the datagram; it otherwise reports success.
pub(crate) fn report_local_drops(socket: &Socket, on: bool) -> bool {
    let ipv6 = socket.local_addr().is_ok_and(|address| address.is_ipv6());
    let (level, name) =
        if ipv6 { (IPPROTO_IPV6, libc::IPV6_RECVERR) } else { (IPPROTO_IP, libc::IP_RECVERR) };
    set_option(socket, level, name, c_int::from(on)).is_ok()
}

/// Empties the queue that [`report_local_drops`] fills, and returns the last error in it.
pub(crate) fn take_queued_error(socket: &Socket) -> Option<io::Error> {
    let mut last = None;
    for _ in 0..1024 {
        let (mut control, mut message) = (cmsg::Buffer::default(), empty_message());
        control.lend_to(&mut message);
        // SAFETY: the only buffer in `message` is `control`, which outlives the call.
        if unsafe { libc::recvmsg(socket.as_raw_fd(), &raw mut message, libc::MSG_ERRQUEUE) } < 0 {
            break;
        }
        last = cmsg::read(control.filled(&message)).error.or(last);
    }
    last.map(io::Error::from_raw_os_error)
}

/// The messages that the socket had no room for. A batch of joined datagrams counts as one.
pub(crate) fn socket_drops(socket: &Socket) -> Option<u64> {
    const SO_MEMINFO: c_int = 55;
    RawOption::get(socket, SOL_SOCKET, SO_MEMINFO)?.u32_at(4 * libc::SK_MEMINFO_DROPS as usize)
}

/// Goes past `net.core.rmem_max`, which takes `CAP_NET_ADMIN`.
pub(crate) fn force_receive_buffer(socket: &Socket, size: ByteCount) -> bool {
    set_option(socket, SOL_SOCKET, libc::SO_RCVBUFFORCE, as_int(size)).is_ok()
}

/// Wakes a TCP reader only once this much has arrived, or the window is about to close.
pub(crate) fn set_rcvlowat(socket: &Socket, size: ByteCount) -> bool {
    set_option(socket, SOL_SOCKET, libc::SO_RCVLOWAT, as_int(size)).is_ok()
}

/// Lets reads poll the driver's queue.
pub(crate) fn poll_driver(socket: &Socket) {
    // Before Linux 6.4 this takes a privilege; the thread spins either way.
    let _ = socket.set_busy_poll(50);
}

/// Makes the calling thread wait for its turn when it is woken. Many receivers otherwise keep taking the core from the
/// kernel's thread that empties the card's ring, which then overflows. A policy that the user chose stays.
pub(crate) fn stop_preempting() {
    // SAFETY: a `sched_param` of zeros is valid, and the calls take nothing else but the current thread.
    unsafe {
        let (mut policy, mut parameters): (c_int, libc::sched_param) = (-1, std::mem::zeroed());
        libc::pthread_getschedparam(libc::pthread_self(), &raw mut policy, &raw mut parameters);
        if policy == libc::SCHED_OTHER {
            libc::pthread_setschedparam(libc::pthread_self(), libc::SCHED_BATCH, &raw const parameters);
        }
    }
}

/// The name of the CPU's counter, if the kernel found it steady and equal on all cores.
pub(crate) fn trusted_counter() -> Option<&'static str> {
    let source =
        fs::read_to_string("/sys/devices/system/clocksource/clocksource0/current_clocksource").ok()?;
    match source.trim() {
        "tsc" if cfg!(target_arch = "x86_64") => Some("tsc"),
        "arch_sys_counter" if cfg!(target_arch = "aarch64") => Some("cntvct"),
        _ => None,
    }
}
