//! How the kernel would send a datagram: by which card, with which VLAN tag, and to which MAC address.

use std::io::{self, Read};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use netlink_packet_core::{DefaultNla, NetlinkBuffer};

use super::netlink::{LINK_LEN, Netlink, ROUTE_LEN, attribute, octets, text, u32_at};

/// The length of `ndmsg`.
const NEIGHBOUR_LEN: usize = 12;
const RTA_IP_PROTO: u16 = 27;
const RTA_SPORT: u16 = 28;
const RTA_DPORT: u16 = 29;
const RTA_VIA: u16 = 18;
const RTA_ENCAP: u16 = 22;
const IFLA_VLAN_ID: u16 = 1;
const IFLA_VLAN_PROTOCOL: u16 = 5;
const IFLA_XDP_ATTACHED: u16 = 2;
/// The kernel asks three times, a second apart.
const RESOLVE_WAIT: Duration = Duration::from_millis(3500);

/// The most notices of changes that are read at once.
const NOTICES: usize = 64;

pub(crate) type Mac = [u8; 6];

#[derive(Clone, Copy, Debug)]
pub(crate) struct VlanTag {
    pub protocol: u16,
    pub id: u16,
}

/// An interface.
#[derive(Clone, Debug)]
pub(crate) struct Link {
    pub index: u32,
    pub name: String,
    pub is_ethernet: bool,
    pub address: Mac,
    pub mtu: usize,
    /// It is up, and has a carrier.
    pub is_running: bool,
    /// The kernel knows this at once, and may take a second to call the interface running.
    pub has_carrier: bool,
    pub carrier_changes: Option<u32>,
    pub has_xdp_program: bool,
    /// A VLAN's tag, and the index of the interface beneath it if that is in the same namespace.
    pub vlan: Option<(VlanTag, Option<u32>)>,
}

/// What policy rules and multipath routes choose by.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RouteQuery {
    pub from: Option<SocketAddr>,
    pub to: SocketAddr,
    pub device: Option<u32>,
    pub tos: u8,
}

#[derive(Clone, Debug)]
pub(crate) struct Path {
    /// The route's interface: the card, or a VLAN on it.
    pub interface: Link,
    pub card: Link,
    /// The gateway, or the peer itself.
    pub neighbour: IpAddr,
    query: RouteQuery,
}

fn refusal(why: String) -> io::Error {
    io::Error::new(io::ErrorKind::Unsupported, why)
}

fn netlink() -> io::Result<Netlink> {
    Netlink::open().ok_or_else(|| io::Error::other("the kernel's routes cannot be read"))
}

fn family_of(address: IpAddr) -> u8 {
    (if address.is_ipv4() { libc::AF_INET } else { libc::AF_INET6 }) as u8
}

fn address_from(octets: &[u8]) -> Option<IpAddr> {
    <[u8; 4]>::try_from(octets).map(IpAddr::from).or(<[u8; 16]>::try_from(octets).map(IpAddr::from)).ok()
}

fn parse_link(message: &[u8]) -> Option<Link> {
    let find = |kind: u16| attribute(message.get(LINK_LEN..)?, kind);
    let number = |kind: u16| u32_at(find(kind)?, 0);
    let vlan_tag = |info: &[u8]| {
        attribute(info, libc::IFLA_INFO_KIND).filter(|kind| text(kind) == "vlan")?;
        let field =
            |kind: u16| attribute(attribute(info, libc::IFLA_INFO_DATA)?, kind)?.first_chunk().copied();
        Some(VlanTag {
            protocol: u16::from_be_bytes(field(IFLA_VLAN_PROTOCOL)?),
            id: u16::from_ne_bytes(field(IFLA_VLAN_ID)?),
        })
    };
    let parent = number(libc::IFLA_LINK).filter(|_| find(libc::IFLA_LINK_NETNSID).is_none());
    let running = (libc::IFF_RUNNING | libc::IFF_LOWER_UP) as u32;
    let xdp_mode = find(libc::IFLA_XDP).and_then(|xdp| attribute(xdp, IFLA_XDP_ATTACHED));
    Some(Link {
        index: u32_at(message, 4)?,
        name: text(find(libc::IFLA_IFNAME)?),
        is_ethernet: message.get(2..4)? == libc::ARPHRD_ETHER.to_ne_bytes(),
        address: find(libc::IFLA_ADDRESS).and_then(|address| address.try_into().ok()).unwrap_or_default(),
        mtu: number(libc::IFLA_MTU)? as usize,
        is_running: u32_at(message, 8)? & running == running,
        has_carrier: u32_at(message, 8)? & libc::IFF_LOWER_UP as u32 != 0,
        carrier_changes: number(libc::IFLA_CARRIER_CHANGES),
        has_xdp_program: xdp_mode.is_some_and(|mode| mode != [0]),
        vlan: find(libc::IFLA_LINKINFO).and_then(vlan_tag).map(|tag| (tag, parent)),
    })
}

fn ask_link(index: u32, attributes: &[DefaultNla]) -> io::Result<Option<Link>> {
    let mut header = [0; LINK_LEN];
    header[4..8].copy_from_slice(&index.to_ne_bytes());
    let answers = netlink()?.ask(libc::RTM_GETLINK, false, &header, attributes);
    Ok(answers.and_then(|answers| parse_link(answers.first()?)))
}

pub(crate) fn link(index: u32) -> io::Result<Link> {
    ask_link(index, &[])?.ok_or_else(|| refusal("the interface has gone".to_owned()))
}

/// The Ethernet card that an interface is, or is a VLAN on.
fn card_of(interface: &Link) -> io::Result<Link> {
    let name = &interface.name;
    let card = match interface.vlan {
        Some((_, Some(parent))) => link(parent)?,
        Some((_, None)) => {
            return Err(refusal(format!("the card of {name} is in another network namespace")));
        }
        None => interface.clone(),
    };
    if card.vlan.is_some() {
        return Err(refusal(format!("{name} is a VLAN within a VLAN, and it takes one tag")));
    }
    if !card.is_ethernet {
        return Err(refusal(format!("it needs an Ethernet card, and {name} is none")));
    }
    Ok(card)
}

pub(crate) fn card_named(name: &str) -> io::Result<Link> {
    // An address's label, such as `eth0:1`, starts with its interface's name.
    let name = name.split(':').next().unwrap_or(name);
    let found = match name.parse() {
        Ok(index) => ask_link(index, &[]),
        Err(_) => ask_link(0, &[DefaultNla::new(libc::IFLA_IFNAME, format!("{name}\0").into())]),
    };
    card_of(&found?.ok_or_else(|| refusal(format!("there is no interface {name}")))?)
}

pub(crate) fn path(query: RouteQuery) -> io::Result<Path> {
    let peer = query.to.ip().to_canonical();
    let bits = 8 * octets(peer).len() as u8;
    let mut header = [0; ROUTE_LEN];
    // IPv6 takes no class here, and neither family takes the ECN bits.
    header[..4].copy_from_slice(&[family_of(peer), bits, 0, if peer.is_ipv4() { query.tos & !3 } else { 0 }]);
    let mut attributes = vec![
        DefaultNla::new(libc::RTA_DST, octets(peer)),
        DefaultNla::new(RTA_IP_PROTO, vec![libc::IPPROTO_UDP as u8]),
        DefaultNla::new(RTA_DPORT, query.to.port().to_be_bytes().into()),
    ];
    if let Some(from) = query.from.filter(|from| !from.ip().is_unspecified()) {
        header[2] = bits;
        attributes.push(DefaultNla::new(libc::RTA_SRC, octets(from.ip())));
        attributes.push(DefaultNla::new(RTA_SPORT, from.port().to_be_bytes().into()));
    }
    let scope = if let SocketAddr::V6(peer) = query.to { Some(peer.scope_id()) } else { None };
    if let Some(device) = query.device.or(scope).filter(|&index| index != 0) {
        attributes.push(DefaultNla::new(libc::RTA_OIF, device.to_ne_bytes().into()));
    }
    let no_route =
        || io::Error::new(io::ErrorKind::NetworkUnreachable, format!("there is no route to {peer}"));
    let answers = netlink()?.ask(libc::RTM_GETROUTE, false, &header, &attributes);
    let route = answers.and_then(|mut answers| answers.pop()).ok_or_else(no_route)?;
    let find = |kind: u16| attribute(route.get(ROUTE_LEN..)?, kind);
    match route.get(7).copied() {
        Some(libc::RTN_LOCAL) => {
            return Err(refusal(format!("{peer} is this host, so no card is on the way")));
        }
        Some(libc::RTN_UNICAST) if find(RTA_ENCAP).is_none() => {}
        _ => return Err(refusal(format!("the route to {peer} is not a plain unicast one"))),
    }
    let interface = link(find(libc::RTA_OIF).and_then(|index| u32_at(index, 0)).ok_or_else(no_route)?)?;
    // A gateway of the other family follows its family's number.
    let gateway = find(libc::RTA_GATEWAY).or_else(|| find(RTA_VIA)?.get(2..)).and_then(address_from);
    Ok(Path { card: card_of(&interface)?, interface, neighbour: gateway.unwrap_or(peer), query })
}

/// The neighbour's address, if the kernel knows it. If not, the kernel is asked to find it.
fn neighbour_address(netlink: &Netlink, path: &Path) -> Option<Mac> {
    let mut header = [0; NEIGHBOUR_LEN];
    header[0] = family_of(path.neighbour);
    header[4..8].copy_from_slice(&path.interface.index.to_ne_bytes());
    let wanted = [DefaultNla::new(libc::NDA_DST, octets(path.neighbour))];
    // The kernel gives an entry's address only while it is valid.
    let look_up = || {
        let entry = netlink.ask(libc::RTM_GETNEIGH, false, &header, &wanted)?.pop()?;
        Mac::try_from(attribute(entry.get(NEIGHBOUR_LEN..)?, libc::NDA_LLADDR)?).ok()
    };
    let found = look_up();
    if found.is_none() {
        header[10] = libc::NTF_USE;
        netlink.request(libc::RTM_NEWNEIGH, libc::NLM_F_CREATE | libc::NLM_F_ACK, &header, &wanted);
    }
    found
}

/// Waits for the neighbour's address.
pub(crate) fn resolve(path: &Path) -> io::Result<Mac> {
    let netlink = netlink()?;
    let began = Instant::now();
    loop {
        if let Some(address) = neighbour_address(&netlink, path) {
            return Ok(address);
        }
        if began.elapsed() > RESOLVE_WAIT {
            let why = format!("{} does not answer on {}", path.neighbour, path.interface.name);
            return Err(io::Error::new(io::ErrorKind::HostUnreachable, why));
        }
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Follows a path's gateway and its address, by the kernel's notices of routes and neighbours.
pub(crate) struct Watch {
    notices: Netlink,
    path: Path,
    /// The interface that the route has moved to, where the path cannot follow.
    pub moved_to: Option<String>,
}

impl Watch {
    pub fn new(path: &Path) -> io::Result<Self> {
        let notices = netlink()?;
        notices.0.set_nonblocking(true)?;
        let routes = if path.query.to.ip().to_canonical().is_ipv4() {
            libc::RTMGRP_IPV4_ROUTE
        } else {
            libc::RTMGRP_IPV6_ROUTE
        };
        // SAFETY: a `sockaddr_nl` of zeros is valid.
        let mut address: libc::sockaddr_nl = unsafe { std::mem::zeroed() };
        (address.nl_family, address.nl_groups) =
            (libc::AF_NETLINK as _, (libc::RTMGRP_NEIGH | routes) as u32);
        let length = size_of_val(&address) as libc::socklen_t;
        // SAFETY: the pointer and the length describe `address`.
        crate::sys::check(unsafe { libc::bind(notices.0.as_raw_fd(), (&raw const address).cast(), length) })?;
        Ok(Self { notices, path: path.clone(), moved_to: None })
    }

    fn is_of_another_neighbour(&self, notice: &[u8]) -> Option<bool> {
        let notice = NetlinkBuffer::new(notice).ok()?;
        let is_neighbour = matches!(notice.message_type(), libc::RTM_NEWNEIGH | libc::RTM_DELNEIGH);
        let address =
            attribute(notice.payload().get(NEIGHBOUR_LEN..).filter(|_| is_neighbour)?, libc::NDA_DST)?;
        Some(address_from(address) != Some(self.path.neighbour))
    }

    fn may_have_changed(&self) -> bool {
        let (mut notice, mut changed) = ([0; 256], false);
        for _ in 0..NOTICES {
            match (&self.notices.0).read(&mut notice) {
                Ok(length) => changed |= self.is_of_another_neighbour(&notice[..length]) != Some(true),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                // Notices were lost.
                Err(_) => return true,
            }
        }
        changed
    }

    /// The next hop's address, if it may have changed since the last call and is known. It waits for no neighbour.
    pub fn next_hop(&mut self) -> Option<Mac> {
        if !self.may_have_changed() {
            return None;
        }
        let now = path(self.path.query).ok()?;
        if now.interface.index != self.path.interface.index {
            self.moved_to = Some(now.interface.name);
            return None;
        }
        self.path = now;
        neighbour_address(&netlink().ok()?, &self.path)
    }
}
