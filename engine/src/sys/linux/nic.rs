//! What a driver says about its interface. Unlike `/sys`, these requests follow the network namespace.

use std::os::fd::AsRawFd;

use socket2::{Domain, Socket, Type};

use super::netlink::Netlink;
use crate::report::{CardLimits, CardSetting};
use crate::sys::counters::Counts;
use crate::sys::interfaces;
use crate::sys::types::NicState;
use crate::units::{BitRate, ByteCount};

const GET_SETTINGS: u32 = 0x01;
const GET_RINGS: u32 = 0x10;
const GET_STRINGS: u32 = 0x1B;
const GET_STATISTICS: u32 = 0x1D;
const GET_QUEUES: u32 = 0x3C;
const GET_STRING_SET_INFO: u32 = 0x37;
const STATISTICS_SET: u32 = 1;
const NAME_WORDS: usize = 8;
const SPARE_COUNTERS: usize = 1 << 16;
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

/// # Safety
///
/// `words` starts with a command that only reads, and has room for all that it returns.
unsafe fn ethtool_into(socket: &Socket, name: &str, words: &mut [u32]) -> Option<()> {
    let mut request = request_for(name);
    request.ifr_ifru.ifru_data = words.as_mut_ptr().cast();
    // SAFETY: the caller's promise.
    (unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) } == 0).then_some(())
}

fn ethtool(socket: &Socket, name: &str, command: u32) -> Option<[u32; 16]> {
    let mut words = [0u32; 16];
    words[0] = command;
    // SAFETY: each command used here only reads settings, into a structure of at most 44 bytes.
    unsafe { ethtool_into(socket, name, &mut words) }.map(|()| words)
}

fn any_socket() -> Option<Socket> {
    Socket::new(Domain::IPV4, Type::DGRAM, None).ok()
}

pub(super) fn limits(name: &str) -> CardLimits {
    let Some(socket) = any_socket() else { return CardLimits::default() };
    // Each answer lists four largest values, and then the four present ones.
    let [rings, queues] = [GET_RINGS, GET_QUEUES].map(|command| ethtool(&socket, name, command));
    let setting =
        |words: Option<[u32; 16]>, place: usize| CardSetting::new(words?[5 + place], words?[1 + place]);
    CardLimits {
        receive_ring: setting(rings, 0),
        transmit_ring: setting(rings, 3),
        receive_queues: setting(queues, 0),
        combined_queues: setting(queues, 3),
    }
}

/// Those of `ethtool -S` that are `wanted`.
pub(super) fn driver_counters(name: &str, wanted: impl Fn(&str) -> bool) -> Counts {
    let read = |socket: Socket| {
        let mut sets = [0u32; 5];
        sets[0] = GET_STRING_SET_INFO;
        let mask = (1u64 << STATISTICS_SET).to_ne_bytes();
        (sets[2], sets[3]) =
            (u32::from_ne_bytes(*mask.first_chunk()?), u32::from_ne_bytes(*mask.last_chunk()?));
        // SAFETY: the answer has one word for each set that the mask asks for.
        unsafe { ethtool_into(&socket, name, &mut sets) }?;
        let count = Some(sets[4] as usize).filter(|&count| count > 0)?;
        // The kernel takes no length, and the count grows if queues are added meanwhile. Untouched pages cost nothing.
        let room = count + SPARE_COUNTERS;
        let (mut names, mut values) = (vec![0u32; 3 + room * NAME_WORDS], vec![0u32; 2 + room * 2]);
        (names[0], names[1], values[0]) = (GET_STRINGS, STATISTICS_SET, GET_STATISTICS);
        // SAFETY: both have room for their header, and for more counters than any driver has.
        unsafe { ethtool_into(&socket, name, &mut names).and(ethtool_into(&socket, name, &mut values)) }?;
        let bytes = |words: &[u32]| -> Vec<u8> { words.iter().flat_map(|word| word.to_ne_bytes()).collect() };
        let (named, counted) = (names[2] as usize, values[1] as usize);
        let (names, values) = (bytes(&names[3..][..count * NAME_WORDS]), bytes(&values[2..][..count * 2]));
        let counters = names.chunks(4 * NAME_WORDS).zip(values.chunks(8)).filter_map(|(name, value)| {
            let name =
                str::from_utf8(name.split(|&byte| byte == 0).next()?).ok().filter(|name| wanted(name))?;
            Some((name.to_owned(), u64::from_ne_bytes(*value.first_chunk()?)))
        });
        (named == count && counted == count).then(|| counters.collect())
    };
    any_socket().and_then(read).unwrap_or_default()
}

pub(super) fn speed(name: &str) -> Option<BitRate> {
    let first_half =
        |word: u32| u64::from(u16::from_ne_bytes([word.to_ne_bytes()[0], word.to_ne_bytes()[1]]));
    let words = ethtool(&any_socket()?, name, GET_SETTINGS)?;
    let megabits = first_half(words[3]) | first_half(words[7]) << 16;
    (1..0xFFFF_FFFF).contains(&megabits).then(|| BitRate(megabits * 1_000_000))
}

/// Whether the interface is up and has a carrier, or else will not say.
#[cfg(xdp)]
pub(crate) fn is_running(socket: &Socket, name: &str) -> bool {
    let mut request = request_for(name);
    // SAFETY: this request fills the flags member of `request`, which is then the one to read.
    unsafe {
        libc::ioctl(socket.as_raw_fd(), libc::SIOCGIFFLAGS as _, &raw mut request) != 0
            || libc::c_int::from(request.ifr_ifru.ifru_flags) & libc::IFF_RUNNING != 0
    }
}

/// Those of `ethtool -l` that send: alone, or combined with a receive queue.
#[cfg(xdp)]
pub(crate) fn transmit_queues(name: &str) -> Option<u32> {
    const GET_CHANNELS: u32 = 0x3C;
    ethtool(&any_socket()?, name, GET_CHANNELS).map(|words| words[6] + words[8])
}

pub(crate) fn query_nic(name: &str) -> NicState {
    let Some(socket) = any_socket() else { return NicState::default() };
    let mut request = request_for(name);
    // SAFETY: this request fills the MTU member of `request`, which is then the one to read.
    let mtu = unsafe {
        (libc::ioctl(socket.as_raw_fd(), libc::SIOCGIFMTU as _, &raw mut request) == 0)
            .then_some(request.ifr_ifru.ifru_mtu)
    };
    let device = interfaces::index_of(name).and_then(|index| Netlink::open()?.interface(index));
    NicState {
        mtu: mtu.map(|mtu| ByteCount(mtu as u64)),
        speed: speed(name),
        receive_ring: ethtool(&socket, name, GET_RINGS).map(|words| (words[5], words[1])),
        packet_limits: device.as_ref().and_then(|device| device.packet_limits),
        ipv4_packet_limit: device.and_then(|device| device.gso_max_size[0]),
        offloads: OFFLOADS
            .iter()
            .filter_map(|&(offload, command)| Some((offload, ethtool(&socket, name, command)?[1] != 0)))
            .collect(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[ignore = "needs network namespaces"]
    fn a_drivers_counter_is_read_by_its_name() {
        if std::env::var_os("HAS_VETH").is_some() {
            let counters = driver_counters("near", |name| name == "peer_ifindex");
            return assert_eq!(counters, [("peer_ifindex".into(), 77)]);
        }
        let script = "PATH=$PATH:/usr/sbin:/sbin; ip link add far index 77 type veth peer name near &&
                      HAS_VETH=1 exec \"$0\" --ignored a_drivers_counter";
        let mut again = std::process::Command::new("unshare");
        let output =
            again.args(["-rn", "sh", "-c", script]).arg(std::env::current_exe().unwrap()).output().unwrap();
        assert!(String::from_utf8_lossy(&output.stdout).contains(" 1 passed"), "{output:?}");
    }
}
