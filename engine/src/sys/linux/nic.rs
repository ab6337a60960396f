//! What a driver says about its interface. Unlike `/sys`, these requests follow the network namespace.

use std::os::fd::AsRawFd;

use socket2::{Domain, Socket, Type};

use crate::sys::NicState;
use crate::units::{BitRate, ByteCount};

const GET_SETTINGS: u32 = 0x01;
const GET_RINGS: u32 = 0x10;
/// `ethtool -K` names, and the request that reads each.
const OFFLOADS: [(&str, u32); 6] =
    [("rx", 0x14), ("tx", 0x16), ("sg", 0x18), ("tso", 0x1E), ("gso", 0x23), ("gro", 0x2B)];

fn request_for(name: &str) -> libc::ifreq {
    // SAFETY: an `ifreq` of zeros is valid.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    for (slot, byte) in request.ifr_name.iter_mut().zip(name.bytes().take(libc::IFNAMSIZ - 1)) {
        *slot = byte as libc::c_char;
    }
    request
}

fn ethtool(socket: &Socket, name: &str, command: u32) -> Option<[u32; 16]> {
    let mut words = [0u32; 16];
    words[0] = command;
    let mut request = request_for(name);
    request.ifr_ifru.ifru_data = words.as_mut_ptr().cast();
    // SAFETY: each command used here only reads settings, into a structure of at most 44 bytes.
    (unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) } == 0)
        .then_some(words)
}

pub(crate) fn query_nic(name: &str) -> NicState {
    let Ok(socket) = Socket::new(Domain::IPV4, Type::DGRAM, None) else { return NicState::default() };
    let mut request = request_for(name);
    // SAFETY: this request fills the MTU member of `request`, which is then the one to read.
    let mtu = unsafe {
        (libc::ioctl(socket.as_raw_fd(), libc::SIOCGIFMTU as _, &raw mut request) == 0)
            .then_some(request.ifr_ifru.ifru_mtu)
    };
    let first_half =
        |word: u32| u64::from(u16::from_ne_bytes([word.to_ne_bytes()[0], word.to_ne_bytes()[1]]));
    let megabits =
        ethtool(&socket, name, GET_SETTINGS).map(|words| first_half(words[3]) | first_half(words[7]) << 16);
    NicState {
        mtu: mtu.map(|mtu| ByteCount(mtu as u64)),
        speed: megabits
            .filter(|speed| (1..0xFFFF_FFFF).contains(speed))
            .map(|speed| BitRate(speed * 1_000_000)),
        receive_ring: ethtool(&socket, name, GET_RINGS).map(|words| (words[5], words[1])),
        offloads: OFFLOADS
            .iter()
            .filter_map(|&(offload, command)| Some((offload, ethtool(&socket, name, command)?[1] != 0)))
            .collect(),
    }
}
