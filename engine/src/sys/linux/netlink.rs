//! Routes, interfaces and qdiscs, from rtnetlink. Reading them takes no privilege, and follows the network namespace.

use std::io::Read;
use std::net::IpAddr;
use std::time::Duration;

use netlink_packet_core::{DefaultNla, Emitable, NetlinkBuffer, NetlinkHeader, NlasIterator};
use socket2::{Domain, Protocol, Socket, Type};

use crate::sys::counters::{Device, Qdisc, Traffic};
use crate::units::ByteCount;

/// The lengths of `rtmsg`, `ifinfomsg` and `tcmsg`, which the attributes follow.
pub(super) const ROUTE_LEN: usize = 12;
pub(super) const LINK_LEN: usize = 16;
const QDISC_LEN: usize = 20;
const IFLA_GSO_IPV4_MAX_SIZE: u16 = 63;
const TC_H_ROOT: u32 = 0xFFFF_FFFF;
const TC_H_INGRESS: u32 = 0xFFFF_FFF1;
const IFLA_GSO_MAX_SIZE: u16 = 41;
const IFLA_TSO_MAX_SIZE: u16 = 59;
const TCA_STATS_BASIC: u16 = 1;
const TCA_STATS_QUEUE: u16 = 3;
const TCA_STATS_PKT64: u16 = 8;
/// Places in `rtnl_link_stats64`.
const LINK_COUNTERS: [(usize, &str); 9] = [
    (5, "tx_errors"),
    (6, "rx_dropped"),
    (7, "tx_dropped"),
    (10, "rx_length_errors"),
    (11, "rx_over_errors"),
    (12, "rx_crc_errors"),
    (13, "rx_frame_errors"),
    (14, "rx_fifo_errors"),
    (15, "rx_missed_errors"),
];

pub(super) struct Netlink(pub(super) Socket);

/// An interface, and its place among the others.
pub(super) struct NetDevice {
    pub index: u32,
    /// Such as `bond` or `veth`; empty for a card and for the loopback.
    pub kind: String,
    /// What it is built on, if that is in the same namespace.
    pub parent: Option<u32>,
    /// The largest packet that TCP builds for it, over IPv4 and over IPv6.
    pub gso_max_size: [Option<ByteCount>; 2],
    pub device: Device,
    /// As in [`NicState`](crate::sys::NicState).
    pub packet_limits: Option<(ByteCount, ByteCount)>,
}

pub(super) fn u32_at(bytes: &[u8], offset: usize) -> Option<u32> {
    bytes.get(offset..)?.first_chunk().copied().map(u32::from_ne_bytes)
}

fn u64_at(bytes: &[u8], offset: usize) -> Option<u64> {
    bytes.get(offset..)?.first_chunk().copied().map(u64::from_ne_bytes)
}

pub(super) fn attribute(attributes: &[u8], kind: u16) -> Option<&[u8]> {
    NlasIterator::new(attributes).ok()?.find(|found| found.kind_bare() == kind).map(|found| found.value())
}

pub(super) fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).trim_end_matches('\0').into()
}

pub(super) fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

impl Netlink {
    pub fn open() -> Option<Self> {
        let protocol = Some(Protocol::from(libc::NETLINK_ROUTE));
        let socket = Socket::new(Domain::from(libc::AF_NETLINK), Type::DGRAM, protocol).ok()?;
        // The kernel answers within the call; a sandbox that stands in for it may never.
        socket.set_read_timeout(Some(Duration::from_millis(100))).ok()?;
        Some(Self(socket))
    }

    /// The payload of each answer.
    pub fn ask(
        &self,
        kind: u16,
        dump: bool,
        header: &[u8],
        attributes: &[DefaultNla],
    ) -> Option<Vec<Vec<u8>>> {
        self.request(kind, if dump { libc::NLM_F_DUMP } else { 0 }, header, attributes)
    }

    pub fn request(
        &self,
        kind: u16,
        flags: i32,
        header: &[u8],
        attributes: &[DefaultNla],
    ) -> Option<Vec<Vec<u8>>> {
        let dump = flags == libc::NLM_F_DUMP;
        let flags = flags | libc::NLM_F_REQUEST;
        let mut body = header.to_vec();
        attributes.emit(&mut body).ok()?;
        let mut request = Vec::new();
        let length = (NetlinkHeader::LEN + body.len()) as u32;
        NetlinkHeader::from_wire(length, kind, flags as u16, 0, 0).emit(&mut request).ok()?;
        self.0.send(&[request, body].concat()).ok()?;
        let (mut buffer, mut answers) = (vec![0; 32 << 10], Vec::new());
        loop {
            let length = (&self.0).read(&mut buffer).ok().filter(|&length| length > 0)?;
            let mut rest = &buffer[..length];
            while !rest.is_empty() {
                let message = NetlinkBuffer::new(rest).ok()?;
                match i32::from(message.message_type()) {
                    libc::NLMSG_ERROR => return None,
                    libc::NLMSG_DONE => return Some(answers),
                    _ => answers.push(message.payload().to_vec()),
                }
                rest = rest.get((message.length() as usize).next_multiple_of(4)..).unwrap_or_default();
            }
            if !dump {
                return Some(answers);
            }
        }
    }

    /// The index of the interface that leads from `local` to `peer`.
    pub fn route(&self, local: IpAddr, peer: IpAddr) -> Option<u32> {
        let (family, bits) = if peer.is_ipv4() { (libc::AF_INET, 32) } else { (libc::AF_INET6, 128) };
        let mut header = [0; ROUTE_LEN];
        (header[0], header[1]) = (family as u8, bits);
        let mut attributes = vec![DefaultNla::new(libc::RTA_DST, octets(peer))];
        if !local.is_unspecified() && !local.is_multicast() {
            header[2] = bits;
            attributes.push(DefaultNla::new(libc::RTA_SRC, octets(local)));
        }
        let route = self.ask(libc::RTM_GETROUTE, false, &header, &attributes)?.pop()?;
        u32_at(attribute(route.get(ROUTE_LEN..)?, libc::RTA_OIF)?, 0)
    }

    pub fn interface(&self, index: u32) -> Option<NetDevice> {
        let mut header = [0; LINK_LEN];
        header[4..8].copy_from_slice(&index.to_ne_bytes());
        parse_interface(&self.ask(libc::RTM_GETLINK, false, &header, &[])?.pop()?)
    }

    /// The ports of a bond or a bridge.
    pub fn ports(&self, master: u32) -> Vec<NetDevice> {
        let filter = [DefaultNla::new(libc::IFLA_MASTER, master.to_ne_bytes().into())];
        let answers = self.ask(libc::RTM_GETLINK, true, &[0; LINK_LEN], &filter).unwrap_or_default();
        answers.iter().filter_map(|answer| parse_interface(answer)).collect()
    }

    /// Every qdisc, after the index of its interface.
    pub fn qdiscs(&self) -> Option<Vec<(u32, Qdisc)>> {
        let answers = self.ask(libc::RTM_GETQDISC, true, &[0; QDISC_LEN], &[])?;
        Some(answers.iter().filter_map(|answer| parse_qdisc(answer)).collect())
    }
}

fn parse_interface(message: &[u8]) -> Option<NetDevice> {
    let find = |kind: u16| attribute(message.get(LINK_LEN..)?, kind);
    let kind = find(libc::IFLA_LINKINFO).and_then(|info| attribute(info, libc::IFLA_INFO_KIND));
    let (kind, statistics) = (text(kind.unwrap_or_default()), find(libc::IFLA_STATS64)?);
    let count = |place: usize| u64_at(statistics, 8 * place).unwrap_or(0);
    // What a veth drops, the other end had no room for.
    let rename =
        |name: &str| if kind == "veth" && name == "tx_dropped" { "veth tx_dropped" } else { name }.into();
    let device = Device {
        name: text(find(libc::IFLA_IFNAME)?),
        received: Traffic { packets: count(0), bytes: ByteCount(count(2)) },
        sent: Traffic { packets: count(1), bytes: ByteCount(count(3)) },
        counts: LINK_COUNTERS.iter().map(|&(place, name)| (rename(name), count(place))).collect(),
        ..Device::default()
    };
    let parent = find(libc::IFLA_LINK).filter(|_| find(libc::IFLA_LINK_NETNSID).is_none());
    let size = |kind: u16| Some(ByteCount(u32_at(find(kind)?, 0)?.into()));
    Some(NetDevice {
        packet_limits: size(IFLA_GSO_MAX_SIZE).zip(size(IFLA_TSO_MAX_SIZE)),
        index: u32_at(message, 4)?,
        kind,
        parent: parent.and_then(|index| u32_at(index, 0)),
        gso_max_size: [IFLA_GSO_IPV4_MAX_SIZE, IFLA_GSO_MAX_SIZE]
            .map(|kind| Some(ByteCount(u32_at(find(kind)?, 0)?.into()))),
        device,
    })
}

fn parse_qdisc(message: &[u8]) -> Option<(u32, Qdisc)> {
    let (attributes, parent) = (message.get(QDISC_LEN..)?, u32_at(message, 12)?);
    let statistics = attribute(attributes, libc::TCA_STATS2)?;
    let (basic, queue) = (attribute(statistics, TCA_STATS_BASIC)?, attribute(statistics, TCA_STATS_QUEUE)?);
    let packets = attribute(statistics, TCA_STATS_PKT64).and_then(|count| u64_at(count, 0));
    let qdisc = Qdisc {
        kind: text(attribute(attributes, libc::TCA_KIND)?),
        id: (u32_at(message, 8)?, parent),
        is_root: parent == TC_H_ROOT,
        is_ingress: parent == TC_H_INGRESS,
        sent: Traffic {
            packets: packets.unwrap_or(u32_at(basic, 8)?.into()),
            bytes: ByteCount(u64_at(basic, 0)?),
        },
        backlog: ByteCount(u32_at(queue, 4)?.into()),
        dropped: u32_at(queue, 8)?.into(),
        overlimits: u32_at(queue, 16)?.into(),
    };
    Some((u32_at(message, 4)?, qdisc))
}
