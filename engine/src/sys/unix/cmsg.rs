//! The one place that builds and reads control messages.

use std::mem;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};

use libc::{IPPROTO_IP, IPPROTO_IPV6, SOL_SOCKET, c_int};

use crate::sys::types::Ancillary;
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

/// The option that asks for each datagram's type of service, and the message that then tells it.
#[cfg(target_os = "linux")]
pub(super) const TOS: Option<(c_int, c_int)> = Some((libc::IP_RECVTOS, libc::IP_TOS));
#[cfg(any(target_os = "freebsd", target_vendor = "apple"))]
pub(super) const TOS: Option<(c_int, c_int)> = Some((libc::IP_RECVTOS, libc::IP_RECVTOS));
#[cfg(not(any(target_os = "linux", target_os = "freebsd", target_vendor = "apple")))]
pub(super) const TOS: Option<(c_int, c_int)> = None;

/// Room for a stamp, a segment size, a destination, a type of service and a count of drops.
pub(crate) const LEN: usize = 144;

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

/// The value at the start of `bytes`, if they are enough for it.
///
/// # Safety
/// Any bytes are a valid `T`.
unsafe fn value<T>(bytes: &[u8]) -> Option<T> {
    // SAFETY: the read lies within `bytes`, and the caller vouches for the type.
    (bytes.len() >= mem::size_of::<T>()).then(|| unsafe { bytes.as_ptr().cast::<T>().read_unaligned() })
}

/// Takes the first control message off `control`, if it is whole: its level and type, and its data.
#[inline]
#[allow(clippy::unnecessary_cast, reason = "the length's type differs between systems")]
fn take_message<'a>(control: &mut &'a [u8]) -> Option<((c_int, c_int), &'a [u8])> {
    // SAFETY: a header is plain numbers, and the macro only does arithmetic.
    let (header, start) = unsafe { (value::<libc::cmsghdr>(control)?, libc::CMSG_LEN(0)) };
    let data = control.get(start as usize..header.cmsg_len as usize)?;
    // SAFETY: the macro only does arithmetic.
    let space = unsafe { libc::CMSG_SPACE(u16::try_from(data.len()).ok()?.into()) };
    *control = control.get(space as usize..).unwrap_or_default();
    Some(((header.cmsg_level, header.cmsg_type), data))
}

/// Reads the control messages in `control`, up to the first that is not whole.
#[inline]
#[allow(clippy::unnecessary_cast, reason = "the times' types differ between systems")]
pub(crate) fn read(mut control: &[u8]) -> Ancillary {
    let mut found = Ancillary::default();
    let v4 = |address: libc::in_addr| SocketAddr::from((Ipv4Addr::from(address.s_addr.to_ne_bytes()), 0));
    let stamp = |seconds: i64, nanos: i64| Stamp(seconds.saturating_mul(1_000_000_000).saturating_add(nanos));
    while let Some((kind, data)) = take_message(&mut control) {
        // SAFETY: every value read is a C structure of plain numbers.
        unsafe {
            match kind {
                #[cfg(fast_path)]
                (SOL_SOCKET, libc::SCM_TIMESTAMPNS) => {
                    let time = value::<libc::timespec>(data);
                    found.stamp = time.map(|time| stamp(time.tv_sec as i64, time.tv_nsec as i64));
                }
                #[cfg(fast_path)]
                (libc::SOL_UDP, libc::UDP_GRO) => {
                    found.segment = value::<c_int>(data).filter(|&size| size > 0).map(|size| size as usize);
                }
                #[cfg(fast_path)]
                (IPPROTO_IP, libc::IP_RECVERR) | (IPPROTO_IPV6, libc::IPV6_RECVERR) => {
                    found.error = value::<c_int>(data);
                }
                (SOL_SOCKET, libc::SCM_TIMESTAMP) => {
                    let time = value::<libc::timeval>(data);
                    found.stamp = time
                        .map(|time| stamp(time.tv_sec as i64, (time.tv_usec as i64).saturating_mul(1000)));
                }
                #[cfg(any(target_os = "linux", target_vendor = "apple"))]
                (IPPROTO_IP, DESTINATION_OPTION) => {
                    found.to = value::<libc::in_pktinfo>(data).map(|info| v4(info.ipi_addr));
                }
                #[cfg(not(any(target_os = "linux", target_vendor = "apple")))]
                (IPPROTO_IP, DESTINATION_OPTION) => found.to = value::<libc::in_addr>(data).map(v4),
                (IPPROTO_IPV6, libc::IPV6_PKTINFO) => {
                    found.to = value::<libc::in6_pktinfo>(data).map(|info| {
                        SocketAddrV6::new(
                            Ipv6Addr::from(info.ipi6_addr.s6_addr),
                            0,
                            0,
                            info.ipi6_ifindex as u32,
                        )
                        .into()
                    });
                }
                (IPPROTO_IP, kind) if TOS.is_some_and(|(_, message)| kind == message) => {
                    found.tos = data.first().copied();
                }
                (IPPROTO_IPV6, libc::IPV6_TCLASS) => {
                    found.tos = value::<c_int>(data).map(|class| class as u8)
                }
                #[cfg(target_os = "linux")]
                (SOL_SOCKET, libc::SO_RXQ_OVFL) => found.drops = value::<u32>(data).unwrap_or(0),
                _ => {}
            }
        }
    }
    found
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn stamped_and_addressed(to: SocketAddr) -> Vec<u8> {
        let time = libc::timeval { tv_sec: 7, tv_usec: 5 };
        let mut bytes = Buffer::default().write(SOL_SOCKET, libc::SCM_TIMESTAMP, time).to_vec();
        bytes.extend(Buffer::default().write_source(to));
        bytes
    }

    #[test]
    fn only_whole_messages_are_read_wherever_they_lie() {
        let to: SocketAddr = "[fd00::1]:0".parse().unwrap();
        let shifted = [&[0][..], &stamped_and_addressed(to)].concat();
        let (whole, cut) = (read(&shifted[1..]), read(&shifted[1..shifted.len() - 8]));
        assert_eq!((whole.stamp, whole.to), (Some(Stamp(7_000_005_000)), Some(to)));
        assert_eq!((cut.stamp, cut.to), (whole.stamp, None));
    }

    proptest! {
        #![proptest_config(crate::seeded())]
        #[test]
        fn damaged_messages_are_read_within_their_bytes(place in 0usize..56, byte: u8, length in 0usize..56) {
            let mut bytes = stamped_and_addressed("[fd00::1]:0".parse().unwrap());
            bytes[place] = byte;
            let before = read(&bytes[..length]);
            bytes[length..].fill(0xFF);
            let after = read(&bytes[..length]);
            prop_assert_eq!((before.stamp, before.to), (after.stamp, after.to));
        }
    }
}
