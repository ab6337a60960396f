//! The one place that builds and reads control messages.

use std::mem;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};

use libc::{IPPROTO_IP, IPPROTO_IPV6, SOL_SOCKET, c_int};

use super::empty_message;
use crate::sys::Ancillary;
use crate::units::Stamp;

#[cfg(fast_path)]
pub(super) const STAMP_OPTION: c_int = libc::SO_TIMESTAMPNS;
#[cfg(not(fast_path))]
pub(super) const STAMP_OPTION: c_int = libc::SO_TIMESTAMP;

#[cfg(any(target_os = "linux", target_vendor = "apple"))]
pub(super) const DESTINATION_OPTION: c_int = libc::IP_PKTINFO;
/// `IP_SENDSRCADDR` has the same number.
#[cfg(not(any(target_os = "linux", target_vendor = "apple")))]
pub(super) const DESTINATION_OPTION: c_int = libc::IP_RECVDSTADDR;

/// Room for a stamp, a segment size and a destination.
pub(crate) const LEN: usize = 112;

#[derive(Clone, Copy, Debug)]
#[repr(C, align(8))]
pub(crate) struct Buffer([u8; LEN]);

impl Default for Buffer {
    fn default() -> Self {
        Self([0; LEN])
    }
}

impl Buffer {
    /// Points `message` here, for the kernel to fill.
    pub fn lend_to(&mut self, message: &mut libc::msghdr) {
        message.msg_control = self.0.as_mut_ptr().cast();
        message.msg_controllen = LEN as _;
    }

    #[allow(clippy::unnecessary_cast, reason = "the length's type differs between systems")]
    pub fn filled(&self, message: &libc::msghdr) -> &[u8] {
        &self.0[..(message.msg_controllen as usize).min(LEN)]
    }

    /// Makes this one control message, and returns its bytes.
    pub fn write<T>(&mut self, level: c_int, kind: c_int, value: T) -> &[u8] {
        const { assert!(mem::size_of::<T>() + 32 <= LEN) };
        let size = mem::size_of::<T>() as u32;
        let header = self.0.as_mut_ptr().cast::<libc::cmsghdr>();
        // SAFETY: the buffer is aligned for a header, and has room for one and for the value.
        let space = unsafe {
            (*header).cmsg_len = libc::CMSG_LEN(size) as _;
            (*header).cmsg_level = level;
            (*header).cmsg_type = kind;
            libc::CMSG_DATA(header).cast::<T>().write_unaligned(value);
            libc::CMSG_SPACE(size)
        };
        &self.0[..space as usize]
    }

    /// The message that makes a datagram leave from `source`.
    pub fn write_source(&mut self, source: SocketAddr) -> &[u8] {
        match source {
            SocketAddr::V6(source) => {
                let ipi6_addr = libc::in6_addr { s6_addr: source.ip().octets() };
                let info = libc::in6_pktinfo { ipi6_addr, ipi6_ifindex: source.scope_id() as _ };
                self.write(IPPROTO_IPV6, libc::IPV6_PKTINFO, info)
            }
            SocketAddr::V4(source) => {
                let address = libc::in_addr { s_addr: u32::from_ne_bytes(source.ip().octets()) };
                #[cfg(any(target_os = "linux", target_vendor = "apple"))]
                let address = libc::in_pktinfo {
                    ipi_ifindex: 0,
                    ipi_spec_dst: address,
                    ipi_addr: libc::in_addr { s_addr: 0 },
                };
                self.write(IPPROTO_IP, DESTINATION_OPTION, address)
            }
        }
    }
}

/// The value in a control message, if the message is long enough for it.
///
/// # Safety
/// `header` points to a whole control message, and any bytes are a valid `T`.
#[allow(clippy::unnecessary_cast, reason = "the length's type differs between systems")]
unsafe fn value<T>(header: *const libc::cmsghdr) -> Option<T> {
    // SAFETY: the caller vouches for `cmsg_len` bytes, and the value is read only if it lies within them.
    unsafe {
        let fits = (*header).cmsg_len as usize >= libc::CMSG_LEN(mem::size_of::<T>() as u32) as usize;
        fits.then(|| libc::CMSG_DATA(header).cast::<T>().read_unaligned())
    }
}

/// Reads the control messages that the kernel wrote to `control`.
#[inline]
#[allow(clippy::unnecessary_cast, reason = "the times' types differ between systems")]
pub(crate) fn read(control: &[u8]) -> Ancillary {
    debug_assert!(control.as_ptr().cast::<libc::cmsghdr>().is_aligned());
    let mut message = empty_message();
    message.msg_control = control.as_ptr().cast_mut().cast();
    message.msg_controllen = control.len() as _;
    let mut found = Ancillary::default();
    let v4 = |address: libc::in_addr| SocketAddr::from((Ipv4Addr::from(address.s_addr.to_ne_bytes()), 0));
    // SAFETY: the kernel wrote well-formed messages; the macros stay within `control` and only read it;
    // every value read is a plain C structure.
    unsafe {
        let mut header = libc::CMSG_FIRSTHDR(&raw const message);
        while !header.is_null() {
            match ((*header).cmsg_level, (*header).cmsg_type) {
                #[cfg(fast_path)]
                (SOL_SOCKET, libc::SCM_TIMESTAMPNS) => {
                    let time = value::<libc::timespec>(header);
                    found.stamp =
                        time.map(|time| Stamp(time.tv_sec as i64 * 1_000_000_000 + time.tv_nsec as i64));
                }
                #[cfg(fast_path)]
                (libc::SOL_UDP, libc::UDP_GRO) => {
                    found.segment = value::<c_int>(header).filter(|&size| size > 0).map(|size| size as usize);
                }
                #[cfg(fast_path)]
                (IPPROTO_IP, libc::IP_RECVERR) | (IPPROTO_IPV6, libc::IPV6_RECVERR) => {
                    found.error = value::<c_int>(header);
                }
                (SOL_SOCKET, libc::SCM_TIMESTAMP) => {
                    let time = value::<libc::timeval>(header);
                    found.stamp = time
                        .map(|time| Stamp(time.tv_sec as i64 * 1_000_000_000 + time.tv_usec as i64 * 1000));
                }
                #[cfg(any(target_os = "linux", target_vendor = "apple"))]
                (IPPROTO_IP, DESTINATION_OPTION) => {
                    found.to = value::<libc::in_pktinfo>(header).map(|info| v4(info.ipi_addr));
                }
                #[cfg(not(any(target_os = "linux", target_vendor = "apple")))]
                (IPPROTO_IP, DESTINATION_OPTION) => found.to = value::<libc::in_addr>(header).map(v4),
                (IPPROTO_IPV6, libc::IPV6_PKTINFO) => {
                    found.to = value::<libc::in6_pktinfo>(header).map(|info| {
                        SocketAddrV6::new(
                            Ipv6Addr::from(info.ipi6_addr.s6_addr),
                            0,
                            0,
                            info.ipi6_ifindex as u32,
                        )
                        .into()
                    });
                }
                _ => {}
            }
            header = libc::CMSG_NXTHDR(&raw const message, header);
        }
    }
    found
}
