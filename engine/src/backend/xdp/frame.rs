//! Ethernet frames around UDP datagrams, and their checksums. It does no I/O.

use std::net::{IpAddr, SocketAddr};

use super::checksum::{fold, sum};
use crate::sys::next_hop::{Mac, VlanTag};

pub(super) const ETHERNET_LEN: usize = 14;
pub(super) const VLAN_LEN: usize = 4;
pub(super) const IPV4_LEN: usize = 20;
pub(super) const IPV6_LEN: usize = 40;
pub(super) const UDP_LEN: usize = 8;

pub(super) const ETHERTYPE_IPV4: u16 = 0x0800;
pub(super) const ETHERTYPE_IPV6: u16 = 0x86DD;
/// 802.1Q and 802.1ad.
pub(super) const ETHERTYPES_VLAN: [u16; 2] = [0x8100, 0x88A8];
pub(super) const PROTOCOL_UDP: u8 = 17;
const DONT_FRAGMENT: u16 = 0x4000;

/// Ethernet's least, which is 64 bytes with its checksum. These frames come fastest, so they get code in which every
/// length is a constant: untagged IPv4, and a payload that fills the rest.
pub(super) const SMALLEST_FRAME: usize = 60;
pub(super) const SMALLEST_HEADERS: usize = ETHERNET_LEN + IPV4_LEN + UDP_LEN;
pub(super) const SMALLEST_PAYLOAD: usize = SMALLEST_FRAME - SMALLEST_HEADERS;

/// One direction of a UDP socket. Both addresses are of one family.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct UdpFlow {
    pub from: SocketAddr,
    pub to: SocketAddr,
}

/// What the kernel would put into a flow's headers besides its addresses.
#[derive(Clone, Copy, Debug)]
pub(super) struct HeaderFields {
    pub source: Mac,
    pub next_hop: Mac,
    pub vlan: Option<VlanTag>,
    pub tos: u8,
    pub ttl: u8,
    pub flow_label: u32,
}

impl UdpFlow {
    /// The source's address, then the destination's, as both IP headers have them.
    pub fn addresses(self) -> Vec<u8> {
        let octets = |address: SocketAddr| match address.ip() {
            IpAddr::V4(address) => address.octets().to_vec(),
            IpAddr::V6(address) => address.octets().to_vec(),
        };
        [octets(self.from), octets(self.to)].concat()
    }

    pub fn ports(self) -> [u8; 4] {
        (u32::from(self.from.port()) << 16 | u32::from(self.to.port())).to_be_bytes()
    }

    pub fn ip_header_len(self) -> usize {
        if self.to.is_ipv4() { IPV4_LEN } else { IPV6_LEN }
    }

    /// The sum of UDP's pseudo-header, but for the length.
    fn pseudo_sum(self) -> u64 {
        sum(&self.addresses()) + u64::from(u16::from(PROTOCOL_UDP).to_be())
    }
}

/// The headers of a flow's frames, for one size of payload at a time.
#[derive(Clone, Debug)]
pub(super) struct Framer {
    flow: UdpFlow,
    headers: Vec<u8>,
    payload_len: usize,
    /// What UDP's checksum covers that is the same at every size.
    flow_sum: u64,
    /// All that it covers besides the payload.
    header_sum: u64,
}

impl Framer {
    pub fn new(flow: UdpFlow, fields: HeaderFields) -> Self {
        let mut headers = [fields.next_hop, fields.source].concat();
        if let Some(tag) = fields.vlan {
            headers.extend(tag.protocol.to_be_bytes());
            headers.extend(tag.id.to_be_bytes());
        }
        if flow.to.is_ipv4() {
            headers.extend(ETHERTYPE_IPV4.to_be_bytes());
            // A datagram that is never fragmented needs no identification (RFC 6864).
            headers.extend([0x45, fields.tos, 0, 0, 0, 0]);
            headers.extend(DONT_FRAGMENT.to_be_bytes());
            headers.extend([fields.ttl, PROTOCOL_UDP, 0, 0]);
        } else {
            headers.extend(ETHERTYPE_IPV6.to_be_bytes());
            headers.extend((6 << 28 | u32::from(fields.tos) << 20 | fields.flow_label).to_be_bytes());
            headers.extend([0, 0, PROTOCOL_UDP, fields.ttl]);
        }
        headers.extend(flow.addresses());
        headers.extend(flow.ports());
        headers.extend([0; 4]);
        let flow_sum = flow.pseudo_sum() + sum(&flow.ports());
        let mut framer = Self { flow, headers, payload_len: 0, flow_sum, header_sum: 0 };
        framer.resize(0);
        framer
    }

    pub fn set_next_hop(&mut self, address: Mac) {
        self.headers[..address.len()].copy_from_slice(&address);
    }

    #[inline]
    pub fn header_len(&self) -> usize {
        self.headers.len()
    }

    #[inline(never)]
    fn resize(&mut self, payload_len: usize) {
        let udp_len = (UDP_LEN + payload_len) as u16;
        let ip_at = self.headers.len() - UDP_LEN - self.flow.ip_header_len();
        let (ip, udp) = self.headers[ip_at..].split_at_mut(self.flow.ip_header_len());
        udp[4..6].copy_from_slice(&udp_len.to_be_bytes());
        if self.flow.to.is_ipv4() {
            ip[2..4].copy_from_slice(&(udp_len + IPV4_LEN as u16).to_be_bytes());
            ip[10..12].fill(0);
            let checksum = !fold(sum(ip));
            ip[10..12].copy_from_slice(&checksum.to_ne_bytes());
        } else {
            ip[4..6].copy_from_slice(&udp_len.to_be_bytes());
        }
        self.payload_len = payload_len;
        self.header_sum = self.flow_sum + 2 * u64::from(udp_len.to_be());
    }

    /// The template of the frames whose payloads have this length.
    #[inline]
    pub fn template(&mut self, payload_len: usize) -> Template<'_> {
        if payload_len != self.payload_len {
            self.resize(payload_len);
        }
        Template {
            headers: &self.headers[..self.headers.len() - 2],
            header_sum: self.header_sum,
            payload_len,
        }
    }
}

/// What the frames of one size share. A frame is the headers, its checksum, and its payload.
#[derive(Clone, Copy)]
pub(super) struct Template<'a> {
    /// Up to UDP's checksum.
    pub headers: &'a [u8],
    header_sum: u64,
    pub payload_len: usize,
}

impl Template<'_> {
    pub fn is_smallest(self) -> bool {
        (self.headers.len() + 2, self.payload_len) == (SMALLEST_HEADERS, SMALLEST_PAYLOAD)
    }

    #[inline(always)]
    pub fn checksum(self, payload: &[u8]) -> [u8; 2] {
        // Zero would say that there is no checksum.
        match !fold(self.header_sum + sum(payload)) {
            0 => [u8::MAX; 2],
            checksum => checksum.to_ne_bytes(),
        }
    }
}

/// Does for a flow's frames the checks that the kernel would have done.
#[derive(Clone, Copy, Debug)]
pub(super) struct Unframer {
    is_ipv4: bool,
    pseudo_sum: u64,
}

impl Unframer {
    pub fn new(flow: UdpFlow) -> Self {
        Self { is_ipv4: flow.to.is_ipv4(), pseudo_sum: flow.pseudo_sum() }
    }

    /// What [`Unframer::read`] returns, if this is a smallest frame with a whole checksum.
    #[inline(always)]
    pub fn read_smallest(self, frame: &[u8]) -> Option<(&[u8; SMALLEST_PAYLOAD], u8)> {
        const UDP_LENGTH: u16 = (UDP_LEN + SMALLEST_PAYLOAD) as u16;
        let frame: &[u8; SMALLEST_FRAME] = frame.try_into().ok()?;
        let (ip, udp) = frame[ETHERNET_LEN..].split_at(IPV4_LEN);
        let is_sound = frame[ETHERNET_LEN - 2..ETHERNET_LEN] == ETHERTYPE_IPV4.to_be_bytes()
            && ip[2..4] == (IPV4_LEN as u16 + UDP_LENGTH).to_be_bytes()
            && udp[4..6] == UDP_LENGTH.to_be_bytes()
            && fold(sum(ip)) == u16::MAX
            && fold(self.pseudo_sum + u64::from(UDP_LENGTH.to_be()) + sum(udp)) == u16::MAX;
        is_sound.then_some((udp.last_chunk()?, ip[1]))
    }

    /// The payload and the TOS of a frame that has the flow's addresses and ports; `None` if a length or a checksum is wrong.
    #[inline(never)]
    pub fn read(self, frame: &[u8]) -> Option<(&[u8], u8)> {
        let (ethernet, rest) = frame.split_first_chunk::<ETHERNET_LEN>()?;
        let is_tagged = ETHERTYPES_VLAN.contains(&u16::from_be_bytes([ethernet[12], ethernet[13]]));
        let packet = if is_tagged { rest.get(VLAN_LEN..)? } else { rest };
        let carried = if self.is_ipv4 {
            let (ip, rest) = packet.split_first_chunk::<IPV4_LEN>()?;
            let length = usize::from(u16::from_be_bytes([ip[2], ip[3]])).checked_sub(IPV4_LEN)?;
            rest.get(..length).filter(|_| fold(sum(ip)) == u16::MAX)?
        } else {
            let (ip, rest) = packet.split_first_chunk::<IPV6_LEN>()?;
            rest.get(..usize::from(u16::from_be_bytes([ip[4], ip[5]])))?
        };
        let udp = carried.first_chunk::<UDP_LEN>()?;
        let length = u16::from_be_bytes([udp[4], udp[5]]);
        let payload = carried.get(UDP_LEN..usize::from(length))?;
        let pseudo_sum = self.pseudo_sum + u64::from(length.to_be());
        let is_sound = match u16::from_ne_bytes([udp[6], udp[7]]) {
            0 => self.is_ipv4,
            // A veth or a hypervisor hands a datagram over with only this much of its checksum worked out.
            checksum => {
                fold(pseudo_sum + sum(udp) + sum(payload)) == u16::MAX || checksum == fold(pseudo_sum)
            }
        };
        let tos = if self.is_ipv4 { packet[1] } else { packet[0] << 4 | packet[1] >> 4 };
        is_sound.then_some((payload, tos))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    const FIELDS: HeaderFields = HeaderFields {
        source: [2, 0, 0, 0, 0, 1],
        next_hop: [2, 0, 0, 0, 0, 2],
        vlan: None,
        tos: 0,
        ttl: 64,
        flow_label: 0,
    };

    fn frame_of(framer: &mut Framer, payload: &[u8]) -> Vec<u8> {
        let template = framer.template(payload.len());
        [template.headers, &template.checksum(payload), payload].concat()
    }

    /// RFC 1071, word by word.
    fn plain_sum(bytes: &[u8]) -> u16 {
        let word = |pair: &[u8]| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0));
        bytes.chunks(2).fold(0, |total, pair| {
            let next = u32::from(total) + word(pair);
            (next & 0xFFFF) as u16 + (next >> 16) as u16
        })
    }

    fn any_flow() -> impl Strategy<Value = UdpFlow> {
        (any::<[[u8; 16]; 2]>(), any::<[u16; 2]>(), any::<bool>()).prop_map(|(octets, ports, ipv4)| {
            let [from, to] = [0, 1].map(|end| {
                let short: [u8; 4] = *octets[end].first_chunk().unwrap();
                SocketAddr::new(if ipv4 { short.into() } else { octets[end].into() }, ports[end])
            });
            UdpFlow { from, to }
        })
    }

    #[test]
    fn a_checksum_of_zero_is_sent_as_ones() {
        let flow = UdpFlow { from: "[fd00::1]:1".parse().unwrap(), to: "[fd00::2]:2".parse().unwrap() };
        let mut framer = Framer::new(flow, FIELDS);
        let cancelling = frame_of(&mut framer, &[0, 0])[60..62].to_vec();
        let frame = frame_of(&mut framer, &cancelling);
        assert_eq!(frame[60..62], [0xFF, 0xFF]);
        assert_eq!(Unframer::new(flow).read(&frame), Some((&cancelling[..], 0)));
    }

    #[test]
    fn only_ipv4_may_go_without_a_checksum() {
        for (from, to, passes) in
            [("198.18.0.1:1", "198.18.0.2:2", true), ("[fd00::1]:1", "[fd00::2]:2", false)]
        {
            let flow = UdpFlow { from: from.parse().unwrap(), to: to.parse().unwrap() };
            let mut framer = Framer::new(flow, FIELDS);
            let mut frame = frame_of(&mut framer, b"data");
            frame[framer.header_len() - 2..][..2].fill(0);
            assert_eq!(Unframer::new(flow).read(&frame).is_some(), passes);
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]
        #[test]
        fn frames_of_any_sizes_have_right_lengths_and_checksums(
            flow in any_flow(),
            id in proptest::option::of(0u16..4096),
            tos: u8,
            payloads in proptest::collection::vec(proptest::collection::vec(prop_oneof![Just(255), any::<u8>()], 0..300), 1..4),
        ) {
            let vlan = id.map(|id| VlanTag { protocol: 0x8100, id });
            let mut framer = Framer::new(flow, HeaderFields { vlan, tos, ..FIELDS });
            for payload in payloads {
                let mut frame = frame_of(&mut framer, &payload);
                let packet = &frame[if vlan.is_some() { 18 } else { 14 }..];
                let (ip, udp) = packet.split_at(flow.ip_header_len());
                let length = (udp.len() as u16).to_be_bytes();
                prop_assert_eq!(&udp[4..6], length);
                if flow.to.is_ipv4() {
                    prop_assert_eq!((plain_sum(ip), ip[1], &ip[2..4]), (0xFFFF, tos, &(packet.len() as u16).to_be_bytes()[..]));
                } else {
                    prop_assert_eq!((ip[0] << 4 | ip[1] >> 4, &ip[4..6]), (tos, &length[..]));
                }
                prop_assert_eq!(plain_sum(&[&flow.addresses()[..], &[0, 17], &length, udp].concat()), 0xFFFF);
                // A card pads a short frame.
                frame.extend([0x55; 7]);
                prop_assert_eq!(Unframer::new(flow).read(&frame), Some((&payload[..], tos)));
            }
        }

        #[test]
        fn a_smallest_frame_is_read_as_any_other(flow in any_flow(), tos: u8, payload: [u8; SMALLEST_PAYLOAD], place in 96usize..480) {
            let mut frame = frame_of(&mut Framer::new(flow, HeaderFields { tos, ..FIELDS }), &payload);
            let unframer = Unframer::new(flow);
            prop_assert_eq!(unframer.read_smallest(&frame), flow.to.is_ipv4().then_some((&payload, tos)));
            frame[place / 8] ^= 1 << (place % 8);
            prop_assert_eq!(unframer.read_smallest(&frame), None);
        }

        #[test]
        fn a_flipped_bit_or_a_cut_is_noticed(flow in any_flow(), payload in proptest::collection::vec(any::<u8>(), 1..100), place: usize) {
            let mut framer = Framer::new(flow, FIELDS);
            let mut frame = frame_of(&mut framer, &payload);
            prop_assert_eq!(Unframer::new(flow).read(&frame[..place % frame.len()]), None);
            frame[framer.header_len() + place / 8 % payload.len()] ^= 1 << (place % 8);
            prop_assert_eq!(Unframer::new(flow).read(&frame), None);
        }
    }
}
