//! SCTP's one-to-one sockets, which read and write as TCP's do. The layouts are those of `linux/sctp.h`.

use std::io;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::time::Duration;

use libc::{IPPROTO_SCTP, SOL_SOCKET, c_int};
use socket2::{Protocol, SockAddr, Socket};

use crate::sys::family::{RawOption, check, set_option};
use crate::sys::types::TcpState;
use crate::units::ByteCount;

const INITMSG: c_int = 2;
const NODELAY: c_int = 3;
const MAXSEG: c_int = 13;
const STATUS: c_int = 14;
const BINDX_ADD: c_int = 100;
const ASSOCIATION_STATS: c_int = 112;

pub(crate) fn protocol() -> io::Result<Protocol> {
    Ok(Protocol::SCTP)
}

pub(crate) fn is_missing(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EPROTONOSUPPORT | libc::ESOCKTNOSUPPORT))
}

pub(crate) fn set_no_delay(socket: &Socket) -> io::Result<()> {
    set_option(socket, IPPROTO_SCTP, NODELAY, 1 as c_int)
}

pub(crate) fn set_segment_size(socket: &Socket, size: ByteCount) -> io::Result<()> {
    // The association's number, which a one-to-one socket ignores, and the value.
    set_option(socket, IPPROTO_SCTP, MAXSEG, [0, u32::try_from(size.0).unwrap_or(u32::MAX)])
}

pub(crate) fn set_streams(socket: &Socket, outgoing: u16) -> io::Result<()> {
    // A zero keeps the other three settings of the handshake.
    set_option(socket, IPPROTO_SCTP, INITMSG, [outgoing, 0, 0, 0])
}

/// Binds the socket to one more address. Port 0 is the port that it has, or any.
pub(crate) fn add_address(socket: &Socket, address: SocketAddr) -> io::Result<()> {
    let address = SockAddr::from(address);
    // SAFETY: the pointer and the length describe `address`, which outlives the call.
    check(unsafe {
        libc::setsockopt(socket.as_raw_fd(), IPPROTO_SCTP, BINDX_ADD, address.as_ptr().cast(), address.len())
    })
    .map(drop)
}

/// The memory of what the peer has not acknowledged, which is more than its bytes.
pub(super) fn queued_memory(socket: &Socket) -> Option<ByteCount> {
    const SO_MEMINFO: c_int = 55;
    let memory = RawOption::get(socket, SOL_SOCKET, SO_MEMINFO)?;
    memory.u32_at(4 * libc::SK_MEMINFO_WMEM_QUEUED as usize).map(ByteCount)
}

/// Of the association's primary path.
pub(super) fn state(socket: &Socket) -> Option<TcpState> {
    let status = RawOption::get(socket, IPPROTO_SCTP, STATUS)?;
    let counts = RawOption::get(socket, IPPROTO_SCTP, ASSOCIATION_STATS)?;
    Some(TcpState {
        retransmits: counts.field(176).map(u64::from_ne_bytes)?,
        send_window: ByteCount(status.u32_at(8)?),
        mss: ByteCount(status.u32_at(20)?),
        congestion_window: ByteCount(status.u32_at(160)?),
        rtt: Duration::from_millis(status.u32_at(164)?),
        path_mtu: ByteCount(status.u32_at(172)?),
        ..TcpState::default()
    })
}
