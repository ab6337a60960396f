//! The socket options and TCP statistics of macOS and the BSDs.

use std::fs::File;
use std::io::{self, Write};
use std::net::SocketAddrV6;
use std::time::Duration;

use libc::{IPPROTO_IPV6, c_int};
use socket2::Socket;

use super::family::set_option;
use super::types::{TcpState, unsupported};
use crate::units::ByteCount;

/// macOS takes only hints, and Apple's own processors not even those.
pub(crate) const CAN_PIN: bool = cfg!(any(target_os = "freebsd", target_os = "netbsd"));

/// Two sockets may bind the very same address only with `SO_REUSEPORT`. It spreads nothing here:
/// a unicast datagram goes to the best match, which is the connected socket.
pub(crate) fn share_port(socket: &Socket) -> io::Result<()> {
    socket.set_reuse_address(true)?;
    socket.set_reuse_port(true)
}

#[cfg(target_vendor = "apple")]
pub(crate) fn bind_to_device(socket: &Socket, name: &str, ipv6: bool) -> io::Result<()> {
    let index = super::interfaces::index_of(name).and_then(std::num::NonZeroU32::new);
    let index = Some(index.ok_or_else(|| io::Error::from_raw_os_error(libc::ENXIO))?);
    if ipv6 { socket.bind_device_by_index_v6(index) } else { socket.bind_device_by_index_v4(index) }
}

#[cfg(not(target_vendor = "apple"))]
pub(crate) fn bind_to_device(_socket: &Socket, _name: &str, _ipv6: bool) -> io::Result<()> {
    unsupported()
}

pub(crate) fn join_source_group_v6(
    socket: &Socket,
    group: SocketAddrV6,
    source: SocketAddrV6,
) -> io::Result<()> {
    const MCAST_JOIN_SOURCE_GROUP: c_int = 82;
    if !cfg!(any(target_vendor = "apple", target_os = "freebsd")) {
        return unsupported();
    }
    set_option(socket, IPPROTO_IPV6, MCAST_JOIN_SOURCE_GROUP, super::types::SourceGroup::new(group, source))
}

pub(crate) fn forbid_fragments(socket: &Socket, ipv6: bool) -> io::Result<()> {
    match ipv6 {
        true => set_option(socket, IPPROTO_IPV6, libc::IPV6_DONTFRAG, 1 as c_int),
        #[cfg(any(target_vendor = "apple", target_os = "freebsd"))]
        false => set_option(socket, libc::IPPROTO_IP, libc::IP_DONTFRAG, 1 as c_int),
        #[cfg(not(any(target_vendor = "apple", target_os = "freebsd")))]
        false => unsupported(),
    }
}

/// These options count whole seconds.
pub(crate) fn set_send_timeout(socket: &Socket, timeout: Duration) -> io::Result<()> {
    const APPLE_TCP_RXT_CONNDROPTIME: c_int = 0x80;
    const FREEBSD_TCP_MAXUNACKTIME: c_int = 68;
    let option = match (cfg!(target_vendor = "apple"), cfg!(target_os = "freebsd")) {
        (true, _) => APPLE_TCP_RXT_CONNDROPTIME,
        (_, true) => FREEBSD_TCP_MAXUNACKTIME,
        _ => return unsupported(),
    };
    set_option(socket, libc::IPPROTO_TCP, option, timeout.as_secs_f64().ceil() as c_int)
}

/// The bytes that the peer has not acknowledged yet.
#[cfg(target_vendor = "apple")]
pub(crate) fn unacknowledged(socket: &Socket) -> Option<ByteCount> {
    super::family::RawOption::get(socket, libc::SOL_SOCKET, libc::SO_NWRITE)?.u32_at(0).map(ByteCount)
}

#[cfg(any(target_os = "freebsd", target_os = "netbsd"))]
pub(crate) fn unacknowledged(socket: &Socket) -> Option<ByteCount> {
    use std::os::fd::AsRawFd;
    let mut queued: c_int = 0;
    // SAFETY: this request writes one `int`.
    super::family::check(unsafe { libc::ioctl(socket.as_raw_fd(), libc::FIONWRITE, &raw mut queued) })
        .ok()?;
    Some(ByteCount(queued as u64))
}

#[cfg(not(any(target_vendor = "apple", target_os = "freebsd", target_os = "netbsd")))]
pub(crate) fn unacknowledged(_socket: &Socket) -> Option<ByteCount> {
    None
}

/// The offsets are those of `struct tcp_connection_info` in `netinet/tcp.h`. The libc crate spells its
/// bit fields out as words, which moves the counters.
#[cfg(target_vendor = "apple")]
pub(crate) fn tcp_state(socket: &Socket) -> Option<TcpState> {
    let info = super::family::RawOption::get(socket, libc::IPPROTO_TCP, libc::TCP_CONNECTION_INFO)?;
    Some(TcpState {
        retransmits: u64::from_ne_bytes(info.field(104)?),
        congestion_window: ByteCount(info.u32_at(24)?),
        send_window: ByteCount(info.u32_at(28)?),
        mss: ByteCount(info.u32_at(16)?),
        rtt: Duration::from_millis(info.u32_at(44)?),
        rtt_variation: Duration::from_millis(info.u32_at(48)?),
        ..TcpState::default()
    })
}

#[cfg(any(target_os = "freebsd", target_os = "netbsd", target_os = "openbsd"))]
pub(crate) fn tcp_state(socket: &Socket) -> Option<TcpState> {
    use libc::tcp_info;
    use std::mem::offset_of;
    let info = super::family::RawOption::get(socket, libc::IPPROTO_TCP, libc::TCP_INFO)?;
    let mss = info.u32_at(offset_of!(tcp_info, tcpi_snd_mss))?;
    // NetBSD counts this window in segments, and the others in bytes.
    let unit = if cfg!(target_os = "netbsd") { mss } else { 1 };
    Some(TcpState {
        retransmits: info.u32_at(offset_of!(tcp_info, tcpi_snd_rexmitpack))?,
        congestion_window: ByteCount(info.u32_at(offset_of!(tcp_info, tcpi_snd_cwnd))? * unit),
        send_window: ByteCount(info.u32_at(offset_of!(tcp_info, tcpi_snd_wnd))?),
        mss: ByteCount(mss),
        rtt: Duration::from_micros(info.u32_at(offset_of!(tcp_info, tcpi_rtt))?),
        rtt_variation: Duration::from_micros(info.u32_at(offset_of!(tcp_info, tcpi_rttvar))?),
        ..TcpState::default()
    })
}

#[cfg(target_os = "dragonfly")]
pub(crate) fn tcp_state(_socket: &Socket) -> Option<TcpState> {
    None
}

/// A file with no name that holds `contents`, to send from without copying.
pub(crate) fn anonymous_file(contents: &[u8]) -> io::Result<File> {
    if !cfg!(any(target_vendor = "apple", target_os = "freebsd")) {
        return unsupported();
    }
    let path = std::env::temp_dir().join(format!("ringperf-{:016x}", fastrand::u64(..)));
    let mut file = File::options().read(true).write(true).create_new(true).open(&path)?;
    std::fs::remove_file(path)?;
    file.write_all(contents).map(|()| file)
}

/// A call that stops at a full socket fails with `EAGAIN`, and says beside it how much it sent.
pub(crate) fn send_file(socket: &Socket, file: &File, length: usize) -> io::Result<usize> {
    use std::os::fd::AsRawFd;
    let (socket, file, mut sent) = (socket.as_raw_fd(), file.as_raw_fd(), length as libc::off_t);
    #[cfg(target_vendor = "apple")]
    // SAFETY: both descriptors are open, `sent` is live, and there are no headers.
    let result = super::family::check(unsafe {
        libc::sendfile(file, socket, 0, &raw mut sent, std::ptr::null_mut(), 0)
    });
    #[cfg(target_os = "freebsd")]
    // SAFETY: both descriptors are open, `sent` is live, and there are no headers.
    let result = super::family::check(unsafe {
        libc::sendfile(file, socket, 0, length, std::ptr::null_mut(), &raw mut sent, 0)
    });
    #[cfg(not(any(target_vendor = "apple", target_os = "freebsd")))]
    let result = unsupported::<()>().map(|()| (socket, file, std::mem::take(&mut sent)));
    match result {
        Err(error)
            if sent == 0
                || !(super::types::is_transient(&error) || super::family::is_out_of_buffers(&error)) =>
        {
            Err(error)
        }
        _ => Ok(sent as usize),
    }
}
