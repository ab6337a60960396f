//! Socket options that several systems set alike, and that the others lack.

use std::io;
use std::net::Ipv4Addr;
use std::time::Duration;

use socket2::{Socket, TcpKeepalive};

use crate::units::ByteCount;

#[cfg(any(target_os = "linux", target_vendor = "apple"))]
fn as_int(size: ByteCount) -> libc::c_int {
    size.0.try_into().unwrap_or(libc::c_int::MAX)
}

/// Bounds the data that waits to be sent. The data in flight is not bounded, so no path is capped. Where the system
/// cannot, the stream only takes longer to drain.
#[allow(unused_variables, reason = "some systems have no such option")]
pub(crate) fn limit_unsent(socket: &Socket, size: Option<ByteCount>) {
    #[cfg(target_os = "linux")]
    const TCP_NOTSENT_LOWAT: libc::c_int = libc::TCP_NOTSENT_LOWAT;
    #[cfg(target_vendor = "apple")]
    const TCP_NOTSENT_LOWAT: libc::c_int = 0x201;
    #[cfg(any(target_os = "linux", target_vendor = "apple"))]
    let _ = super::set_option(socket, libc::IPPROTO_TCP, TCP_NOTSENT_LOWAT, size.map_or(0, as_int));
}

#[allow(unused_variables, reason = "some systems have no such option")]
pub(crate) fn clamp_window(socket: &Socket, size: ByteCount) -> io::Result<()> {
    #[cfg(not(target_os = "linux"))]
    return super::types::unsupported();
    #[cfg(target_os = "linux")]
    super::set_option(socket, libc::IPPROTO_TCP, libc::TCP_WINDOW_CLAMP, as_int(size))
}

/// Windows takes this option, and ignores it.
#[allow(unused_variables, reason = "some systems have no such option")]
pub(crate) fn forbid_routing(socket: &Socket) -> io::Result<()> {
    #[cfg(windows)]
    return super::types::unsupported();
    #[cfg(unix)]
    super::set_option(socket, libc::SOL_SOCKET, libc::SO_DONTROUTE, 1 as libc::c_int)
}

#[allow(unused_variables, reason = "some systems have no such option")]
pub(crate) fn set_congestion(socket: &Socket, name: &str) -> io::Result<()> {
    #[cfg(not(any(target_os = "linux", target_os = "freebsd")))]
    return super::types::unsupported();
    #[cfg(any(target_os = "linux", target_os = "freebsd"))]
    socket.set_tcp_congestion(name.as_bytes())
}

#[allow(unused_variables, reason = "some systems have no such option")]
pub(crate) fn congestion(socket: &Socket) -> Option<String> {
    #[cfg(not(any(target_os = "linux", target_os = "freebsd")))]
    return None;
    #[cfg(any(target_os = "linux", target_os = "freebsd"))]
    socket.tcp_congestion().ok().map(|name| String::from_utf8_lossy(&name).trim_end_matches('\0').to_owned())
}

#[allow(unused_variables, reason = "some systems have no such option")]
pub(crate) fn set_priority(socket: &Socket, priority: u8) -> io::Result<()> {
    #[cfg(not(target_os = "linux"))]
    return super::types::unsupported();
    #[cfg(target_os = "linux")]
    socket.set_priority(priority.into())
}

pub(crate) fn keepalive_probes(
    base: TcpKeepalive,
    interval: Option<Duration>,
    count: Option<u32>,
) -> io::Result<TcpKeepalive> {
    match (interval, count) {
        (None, None) => Ok(base),
        #[cfg(target_os = "openbsd")]
        _ => super::types::unsupported(),
        #[cfg(not(target_os = "openbsd"))]
        _ => {
            let base = interval.into_iter().fold(base, TcpKeepalive::with_interval);
            Ok(count.into_iter().fold(base, TcpKeepalive::with_retries))
        }
    }
}

#[allow(unused_variables, reason = "some systems have no such option")]
pub(crate) fn join_source_group_v4(
    socket: &Socket,
    source: Ipv4Addr,
    group: Ipv4Addr,
    interface: Ipv4Addr,
) -> io::Result<()> {
    #[cfg(any(target_os = "netbsd", target_os = "openbsd", target_os = "dragonfly"))]
    return super::types::unsupported();
    #[cfg(not(any(target_os = "netbsd", target_os = "openbsd", target_os = "dragonfly")))]
    socket.join_ssm_v4(&source, &group, &interface)
}
