//! Windows: Winsock in place of the Unix calls.

use std::fs::File;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6, TcpListener, TcpStream};
use std::os::windows::io::AsRawSocket;
use std::time::Duration;

use socket2::Socket;
use windows_sys::Win32::Foundation::FILETIME;
use windows_sys::Win32::Networking::WinSock as winsock;
use windows_sys::Win32::System::Threading as threading;

use super::types::{Ancillary, Envelope, Interest, Route, TcpState, unsupported};
use crate::units::{ByteCount, CpuTime};

/// Which of two sockets on one port gets a datagram is undefined here, so all peers share one socket.
pub(crate) const CONNECTED_UDP_SHARES_PORT: bool = false;
pub(crate) const SEND_FLAGS: i32 = 0;
pub(super) const DONT_WAIT: i32 = 0;
pub(super) const PEEK: i32 = winsock::MSG_PEEK;
pub(super) const MORE: i32 = 0;
pub(crate) const CAN_PIN: bool = true;

/// The errors with which a host refuses a datagram.
pub(super) const SEND_ERRORS: &[(i32, &str)] = &[
    (winsock::WSAENETUNREACH, "WSAENETUNREACH"),
    (winsock::WSAEHOSTUNREACH, "WSAEHOSTUNREACH"),
    (winsock::WSAENETDOWN, "WSAENETDOWN"),
    (winsock::WSAEHOSTDOWN, "WSAEHOSTDOWN"),
    (winsock::WSAEACCES, "WSAEACCES"),
    (winsock::WSAEADDRNOTAVAIL, "WSAEADDRNOTAVAIL"),
    (winsock::WSAEINVAL, "WSAEINVAL"),
    (winsock::WSAEMSGSIZE, "WSAEMSGSIZE"),
];

fn check(result: i32) -> io::Result<i32> {
    if result == winsock::SOCKET_ERROR { Err(io::Error::last_os_error()) } else { Ok(result) }
}

fn handle(socket: &Socket) -> winsock::SOCKET {
    socket.as_raw_socket() as winsock::SOCKET
}

fn set_option<T>(socket: &Socket, level: i32, name: i32, value: T) -> io::Result<()> {
    let length = size_of::<T>() as i32;
    // SAFETY: Winsock reads `length` bytes of `value`, which outlives the call.
    check(unsafe { winsock::setsockopt(handle(socket), level, name, (&raw const value).cast(), length) })
        .map(drop)
}

pub(crate) fn socket_pair() -> io::Result<(Socket, Socket)> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let near = TcpStream::connect(listener.local_addr()?)?;
    near.set_nodelay(true)?;
    loop {
        // Another program may have connected first.
        let (far, peer) = listener.accept()?;
        if peer == near.local_addr()? {
            return Ok((near.into(), far.into()));
        }
    }
}

pub(super) type PollEntry = winsock::WSAPOLLFD;

pub(super) fn poll(entries: &mut [winsock::WSAPOLLFD], timeout: Option<Duration>) -> io::Result<()> {
    let millis = timeout.map_or(-1, |span| span.as_micros().div_ceil(1000).min(i32::MAX as u128) as i32);
    // SAFETY: the pointer and the count describe `entries`.
    check(unsafe { winsock::WSAPoll(entries.as_mut_ptr(), entries.len() as u32, millis) }).map(drop)
}

pub(super) fn poll_entry(socket: &Socket, interest: Interest) -> winsock::WSAPOLLFD {
    let events = if interest == Interest::Read { winsock::POLLRDNORM } else { winsock::POLLWRNORM };
    winsock::WSAPOLLFD { fd: handle(socket), events, revents: 0 }
}

pub(crate) fn receive_message(socket: &Socket, buffer: &mut [u8]) -> io::Result<Envelope> {
    let room = buffer.len();
    // SAFETY: the layouts are the same, and Winsock writes only initialised bytes.
    let space = unsafe { &mut *(std::ptr::from_mut(buffer) as *mut [std::mem::MaybeUninit<u8>]) };
    // Unlike the plain call, this one cuts a long datagram short without an error, as Unix does.
    match socket.recv_from_vectored(&mut [socket2::MaybeUninitSlice::new(space)]) {
        Ok((len, _, from)) => {
            Ok(Envelope { len: len.min(room), from: from.as_socket(), ancillary: Ancillary::default() })
        }
        // An ICMP error for any one peer is reported to the socket that all of them share.
        Err(error) if error.kind() == io::ErrorKind::ConnectionReset && socket.peer_addr().is_err() => {
            Err(io::ErrorKind::Interrupted.into())
        }
        Err(error) => Err(error),
    }
}

/// The routing table chooses the source address.
pub(crate) fn send_along(socket: &Socket, bytes: &[u8], route: Route) -> io::Result<usize> {
    socket.send_to(bytes, &route.peer.into())
}

/// Arrivals are stamped when they are read.
pub(crate) fn stamp_arrivals(_socket: &Socket) -> bool {
    false
}

/// Datagrams are read without their control messages.
pub(crate) fn report_marks(_socket: &Socket, _ipv6: bool) -> bool {
    false
}

pub(crate) fn report_overflows(_socket: &Socket) -> bool {
    false
}

/// Nothing is asked for: see [`send_along`].
pub(crate) fn report_destinations(_socket: &Socket, _ipv6: bool) -> io::Result<()> {
    Ok(())
}

/// Windows does not bind to a group's address.
pub(crate) fn group_bind_address(group: SocketAddr) -> SocketAddr {
    let port = group.port();
    if group.is_ipv6() { (Ipv6Addr::UNSPECIFIED, port).into() } else { (Ipv4Addr::UNSPECIFIED, port).into() }
}

/// Windows allows a restart anyway, and `SO_REUSEADDR` would let another program take the port.
pub(crate) fn allow_restart(_socket: &Socket) -> io::Result<()> {
    Ok(())
}

pub(crate) fn share_port(socket: &Socket) -> io::Result<()> {
    socket.set_reuse_address(true)
}

pub(crate) fn bind_to_device(socket: &Socket, name: &str, ipv6: bool) -> io::Result<()> {
    let index = super::interfaces::index_of(name).ok_or(io::ErrorKind::NotFound)?;
    if ipv6 {
        set_option(socket, winsock::IPPROTO_IPV6, winsock::IPV6_UNICAST_IF, index)
    } else {
        set_option(socket, winsock::IPPROTO_IP, winsock::IP_UNICAST_IF, index.to_be())
    }
}

pub(crate) fn join_source_group_v6(
    socket: &Socket,
    group: SocketAddrV6,
    source: SocketAddrV6,
) -> io::Result<()> {
    set_option(
        socket,
        winsock::IPPROTO_IPV6,
        winsock::MCAST_JOIN_SOURCE_GROUP as i32,
        super::types::SourceGroup::new(group, source),
    )
}

pub(crate) fn forbid_fragments(socket: &Socket, ipv6: bool) -> io::Result<()> {
    if ipv6 {
        set_option(socket, winsock::IPPROTO_IPV6, winsock::IPV6_DONTFRAG, 1u32)
    } else {
        set_option(socket, winsock::IPPROTO_IP, winsock::IP_DONTFRAGMENT, 1u32)
    }
}

pub(crate) fn set_send_timeout(socket: &Socket, timeout: Duration) -> io::Result<()> {
    set_option(socket, winsock::IPPROTO_TCP, winsock::TCP_MAXRT, timeout.as_secs_f64().ceil() as u32)
}

pub(crate) fn set_traffic_class(_socket: &Socket, _class: u8) -> io::Result<()> {
    unsupported()
}

pub(crate) fn set_mss(_socket: &Socket, _mss: ByteCount) -> io::Result<()> {
    unsupported()
}

pub(crate) fn anonymous_file(_contents: &[u8]) -> io::Result<File> {
    unsupported()
}

pub(crate) fn send_file(_socket: &Socket, _file: &File, _length: usize) -> io::Result<usize> {
    unsupported()
}

pub(crate) fn mss(socket: &Socket) -> Option<ByteCount> {
    let (mut mss, mut length) = (0u32, size_of::<u32>() as i32);
    // SAFETY: Winsock writes at most `length` bytes, which is the size of `mss`.
    let result = unsafe {
        winsock::getsockopt(
            handle(socket),
            winsock::IPPROTO_TCP,
            winsock::TCP_MAXSEG,
            (&raw mut mss).cast(),
            &raw mut length,
        )
    };
    (result == 0 && mss > 0).then_some(ByteCount(mss.into()))
}

pub(crate) fn unacknowledged(_socket: &Socket) -> Option<ByteCount> {
    None
}

/// Windows counts retransmitted bytes, not segments, so it has no figure that compares.
pub(crate) fn tcp_state(_socket: &Socket) -> Option<TcpState> {
    None
}

/// Whether a send failed for want of room in the kernel.
pub(crate) fn is_out_of_buffers(error: &io::Error) -> bool {
    error.raw_os_error() == Some(winsock::WSAENOBUFS)
}

pub(crate) fn is_connecting(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::WouldBlock
}

pub(crate) fn is_too_long(error: &io::Error) -> bool {
    error.raw_os_error() == Some(winsock::WSAEMSGSIZE)
}

pub(crate) fn is_out_of_descriptors(error: &io::Error) -> bool {
    error.raw_os_error() == Some(winsock::WSAEMFILE)
}

/// Only memory limits sockets.
pub(crate) fn descriptor_limit() -> usize {
    usize::MAX
}

pub(crate) fn thread_cpu_time() -> CpuTime {
    let [mut created, mut ended, mut system, mut user] = [FILETIME::default(); 4];
    // SAFETY: the handle is the calling thread's, and each pointer is to a live `FILETIME`.
    unsafe {
        threading::GetThreadTimes(
            threading::GetCurrentThread(),
            &raw mut created,
            &raw mut ended,
            &raw mut system,
            &raw mut user,
        )
    };
    let span = |time: FILETIME| {
        Duration::from_nanos((u64::from(time.dwHighDateTime) << 32 | u64::from(time.dwLowDateTime)) * 100)
    };
    CpuTime { user: span(user), system: span(system) }
}

pub(crate) fn make_thread_realtime() -> io::Result<()> {
    // SAFETY: the handle is the calling thread's.
    let done = unsafe {
        threading::SetThreadPriority(threading::GetCurrentThread(), threading::THREAD_PRIORITY_TIME_CRITICAL)
    };
    if done == 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

pub(crate) fn describe_system() -> String {
    format!("Windows {} {}", std::env::var("COMPUTERNAME").unwrap_or_default(), std::env::consts::ARCH)
}
