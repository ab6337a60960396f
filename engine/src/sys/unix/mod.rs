//! What all Unix systems share.

pub(crate) mod cmsg;

use std::ffi::CStr;
use std::io::{self, IoSlice};
use std::mem::{self, MaybeUninit};
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::time::Duration;

use libc::c_int;
use socket2::{Domain, MsgHdr, SockAddr, SockAddrStorage, Socket, Type};

use super::types::{Envelope, Interest, Route};
use crate::units::{ByteCount, CpuTime};

/// A connected UDP socket takes its peer's datagrams from a wildcard socket on the same port.
pub(crate) const CONNECTED_UDP_SHARES_PORT: bool = true;

/// socket2 sets `SO_NOSIGPIPE` on Apple's systems.
#[cfg(target_vendor = "apple")]
pub(crate) const SEND_FLAGS: c_int = 0;
#[cfg(not(target_vendor = "apple"))]
pub(crate) const SEND_FLAGS: c_int = libc::MSG_NOSIGNAL;

/// A sender may make its socket block, which the socket's other users must not notice.
pub(super) const DONT_WAIT: c_int = libc::MSG_DONTWAIT;
pub(super) const PEEK: c_int = libc::MSG_PEEK;
#[cfg(target_os = "linux")]
pub(super) const MORE: c_int = libc::MSG_MORE;
#[cfg(not(target_os = "linux"))]
pub(super) const MORE: c_int = 0;

/// The errors with which a host refuses a datagram.
pub(super) const SEND_ERRORS: &[(c_int, &str)] = &[
    (libc::ENETUNREACH, "ENETUNREACH"),
    (libc::EHOSTUNREACH, "EHOSTUNREACH"),
    (libc::ENETDOWN, "ENETDOWN"),
    (libc::EHOSTDOWN, "EHOSTDOWN"),
    (libc::EPERM, "EPERM"),
    (libc::EACCES, "EACCES"),
    (libc::EADDRNOTAVAIL, "EADDRNOTAVAIL"),
    (libc::EINVAL, "EINVAL"),
    (libc::EMSGSIZE, "EMSGSIZE"),
    (libc::ENODEV, "ENODEV"),
    (libc::ENXIO, "ENXIO"),
    (libc::EIO, "EIO"),
];

pub(crate) fn check<T: PartialOrd + Default>(result: T) -> io::Result<T> {
    if result < T::default() { Err(io::Error::last_os_error()) } else { Ok(result) }
}

pub(crate) fn set_option<T>(socket: &Socket, level: c_int, name: c_int, value: T) -> io::Result<()> {
    let length = mem::size_of::<T>() as libc::socklen_t;
    // SAFETY: the kernel reads `length` bytes of `value`, which outlives the call.
    check(unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, (&raw const value).cast(), length) })
        .map(drop)
}

/// An option that is a C structure, read field by field so that any kernel's length of it will do.
#[cfg(not(target_os = "dragonfly"))]
pub(crate) struct RawOption([u8; 256], usize);

#[cfg(not(target_os = "dragonfly"))]
impl RawOption {
    pub fn get(socket: &Socket, level: c_int, name: c_int) -> Option<Self> {
        let (mut bytes, mut length) = ([0u8; 256], 256 as libc::socklen_t);
        // SAFETY: the kernel writes at most `length` bytes, which is the size of `bytes`.
        let result = unsafe {
            libc::getsockopt(socket.as_raw_fd(), level, name, bytes.as_mut_ptr().cast(), &mut length)
        };
        (result == 0).then_some(Self(bytes, (length as usize).min(256)))
    }

    pub fn field<const N: usize>(&self, offset: usize) -> Option<[u8; N]> {
        self.0[..self.1].get(offset..)?.first_chunk().copied()
    }

    pub fn u32_at(&self, offset: usize) -> Option<u64> {
        self.field(offset).map(|bytes| u32::from_ne_bytes(bytes).into())
    }
}

pub(crate) fn socket_pair() -> io::Result<(Socket, Socket)> {
    Socket::pair(Domain::UNIX, Type::STREAM, None)
}

pub(super) type PollEntry = libc::pollfd;

pub(super) fn poll(entries: &mut [libc::pollfd], timeout: Option<Duration>) -> io::Result<()> {
    let millis = timeout.map_or(-1, |span| span.as_micros().div_ceil(1000).min(c_int::MAX as u128) as c_int);
    // SAFETY: the pointer and the count describe `entries`.
    match check(unsafe { libc::poll(entries.as_mut_ptr(), entries.len() as libc::nfds_t, millis) }) {
        Err(error) if error.kind() != io::ErrorKind::Interrupted => Err(error),
        _ => Ok(()),
    }
}

pub(super) fn poll_entry(socket: &Socket, interest: Interest) -> libc::pollfd {
    let events = if interest == Interest::Read { libc::POLLIN } else { libc::POLLOUT };
    libc::pollfd { fd: socket.as_raw_fd(), events, revents: 0 }
}

pub(crate) fn empty_message() -> libc::msghdr {
    // SAFETY: a `msghdr` of zeros is valid; some systems have private padding in it.
    unsafe { mem::zeroed() }
}

pub(crate) fn receive_message(socket: &Socket, buffer: &mut [u8]) -> io::Result<Envelope> {
    let mut control = cmsg::Buffer::default();
    let mut name = SockAddrStorage::zeroed();
    let mut data = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
    let mut message = empty_message();
    message.msg_namelen = name.size_of();
    message.msg_name = (&raw mut name).cast();
    message.msg_iov = &raw mut data;
    message.msg_iovlen = 1;
    control.lend_to(&mut message);
    // SAFETY: every pointer in `message` is to a live buffer of the stated length.
    let len = check(unsafe { libc::recvmsg(socket.as_raw_fd(), &raw mut message, 0) })? as usize;
    // SAFETY: the kernel wrote an address of this length.
    let from = unsafe { SockAddr::new(name, message.msg_namelen) }.as_socket();
    Ok(Envelope { len, from, ancillary: cmsg::read(control.filled(&message)) })
}

pub(crate) fn send_along(socket: &Socket, bytes: &[u8], route: Route) -> io::Result<usize> {
    let (peer, data) = (SockAddr::from(route.peer), [IoSlice::new(bytes)]);
    let mut control = cmsg::Buffer::default();
    let message = MsgHdr::new().with_addr(&peer).with_buffers(&data);
    match route.source {
        Some(source) => socket.sendmsg(&message.with_control(control.write_source(source)), 0),
        None => socket.sendmsg(&message, 0),
    }
}

/// Asks for each datagram's time of arrival, and says whether the kernel will give it.
pub(crate) fn stamp_arrivals(socket: &Socket) -> bool {
    set_option(socket, libc::SOL_SOCKET, cmsg::STAMP_OPTION, 1 as c_int).is_ok()
}

/// Asks for each datagram's type of service, and says whether the kernel will give it.
pub(crate) fn report_marks(socket: &Socket, ipv6: bool) -> bool {
    if ipv6 {
        return set_option(socket, libc::IPPROTO_IPV6, libc::IPV6_RECVTCLASS, 1 as c_int).is_ok();
    }
    cmsg::TOS.is_some_and(|(option, _)| set_option(socket, libc::IPPROTO_IP, option, 1 as c_int).is_ok())
}

/// Asks for the socket's count of drops with each datagram, and says whether the kernel will give it.
#[cfg(target_os = "linux")]
pub(crate) fn report_overflows(socket: &Socket) -> bool {
    set_option(socket, libc::SOL_SOCKET, libc::SO_RXQ_OVFL, 1 as c_int).is_ok()
}

#[cfg(not(target_os = "linux"))]
pub(crate) fn report_overflows(_socket: &Socket) -> bool {
    false
}

/// Asks for the address that each datagram was sent to.
pub(crate) fn report_destinations(socket: &Socket, ipv6: bool) -> io::Result<()> {
    if ipv6 {
        set_option(socket, libc::IPPROTO_IPV6, libc::IPV6_RECVPKTINFO, 1 as c_int)
    } else {
        set_option(socket, libc::IPPROTO_IP, cmsg::DESTINATION_OPTION, 1 as c_int)
    }
}

/// The address that a member of a multicast group binds.
pub(crate) fn group_bind_address(group: SocketAddr) -> SocketAddr {
    group
}

/// Lets a TCP listener restart while old connections linger.
pub(crate) fn allow_restart(socket: &Socket) -> io::Result<()> {
    socket.set_reuse_address(true)
}

pub(crate) fn set_traffic_class(socket: &Socket, class: u8) -> io::Result<()> {
    set_option(socket, libc::IPPROTO_IPV6, libc::IPV6_TCLASS, c_int::from(class))
}

/// An upper bound. Not every system keeps it through the handshake.
pub(crate) fn set_mss(socket: &Socket, mss: ByteCount) -> io::Result<()> {
    // macOS and the BSDs let the size only shrink, and before the handshake it is about 512.
    if !cfg!(target_os = "linux") && self::mss(socket).is_some_and(|current| current <= mss) {
        return Ok(());
    }
    socket.set_tcp_mss(u32::try_from(mss.0).unwrap_or(u32::MAX))
}

pub(crate) fn mss(socket: &Socket) -> Option<ByteCount> {
    socket.tcp_mss().ok().map(|mss| ByteCount(mss.into()))
}

/// Whether a send failed for want of room in the kernel.
pub(crate) fn is_out_of_buffers(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::ENOBUFS | libc::ENOMEM))
}

pub(crate) fn is_connecting(error: &io::Error) -> bool {
    error.raw_os_error() == Some(libc::EINPROGRESS)
}

pub(crate) fn is_too_long(error: &io::Error) -> bool {
    error.raw_os_error() == Some(libc::EMSGSIZE)
}

pub(crate) fn is_out_of_descriptors(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE))
}

pub(crate) fn descriptor_limit() -> usize {
    let mut limit = libc::rlimit { rlim_cur: 1024, rlim_max: 1024 };
    // SAFETY: `limit` is a live `rlimit`; it keeps its values if the call fails.
    unsafe { libc::getrlimit(libc::RLIMIT_NOFILE, &raw mut limit) };
    usize::try_from(limit.rlim_cur).unwrap_or(usize::MAX)
}

/// The calling thread's CPU time. Not every system splits a thread's, so there the process's split is applied.
pub(crate) fn thread_cpu_time() -> CpuTime {
    #[cfg(target_os = "linux")]
    const SPLIT_OF: libc::c_int = libc::RUSAGE_THREAD;
    #[cfg(not(target_os = "linux"))]
    const SPLIT_OF: libc::c_int = libc::RUSAGE_SELF;
    let (mut clock, mut usage) =
        (MaybeUninit::<libc::timespec>::zeroed(), MaybeUninit::<libc::rusage>::zeroed());
    // SAFETY: both calls fill a structure of the right type, which is valid as zeros if they fail.
    let (clock, usage) = unsafe {
        libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, clock.as_mut_ptr());
        libc::getrusage(SPLIT_OF, usage.as_mut_ptr());
        (clock.assume_init(), usage.assume_init())
    };
    let seconds = |time: libc::timeval| time.tv_sec as f64 + time.tv_usec as f64 / 1e6;
    let (user, system) = (seconds(usage.ru_utime), seconds(usage.ru_stime));
    let total = Duration::new(clock.tv_sec as u64, clock.tv_nsec as u32);
    let user = total.mul_f64(user / (user + system).max(1e-9));
    CpuTime { user, system: total.saturating_sub(user) }
}

pub(crate) fn make_thread_realtime() -> io::Result<()> {
    // SAFETY: a `sched_param` of zeros is valid, and the calls take nothing else but the current thread.
    let result = unsafe {
        let mut parameters: libc::sched_param = mem::zeroed();
        parameters.sched_priority = libc::sched_get_priority_min(libc::SCHED_RR);
        libc::pthread_setschedparam(libc::pthread_self(), libc::SCHED_RR, &raw const parameters)
    };
    if result == 0 { Ok(()) } else { Err(io::Error::from_raw_os_error(result)) }
}

/// What `uname -a` prints.
pub(crate) fn describe_system() -> String {
    // SAFETY: a `utsname` of zeros is valid, and `uname` leaves a NUL in each field.
    unsafe {
        let mut name: libc::utsname = mem::zeroed();
        libc::uname(&raw mut name);
        [&name.sysname, &name.nodename, &name.release, &name.version, &name.machine]
            .map(|field| CStr::from_ptr(field.as_ptr()).to_string_lossy().into_owned())
            .join(" ")
    }
}
