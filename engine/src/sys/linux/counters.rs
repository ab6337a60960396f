//! Reads the counters of the host and of a socket that tell where packets were dropped, or held up.

use std::fs::read_to_string;
use std::net::{IpAddr, SocketAddr};
use std::os::unix::thread::JoinHandleExt;
use std::thread::JoinHandle;

use socket2::{Socket, Type};

use super::netlink::{NetDevice, Netlink};
use super::{cgroup, nic};
use crate::sys::counters::{CoreTicks, Counts, Device, HostCounters, without_queue};
use crate::sys::family::RawOption;
use crate::sys::peer_socket::PeerSocket;
use crate::units::{BitRate, ByteCount};

const SO_INCOMING_NAPI_ID: libc::c_int = 56;
const SO_BINDTOIFINDEX: libc::c_int = 62;
/// Bounds the walk from an interface down to its cards.
const MAX_DEVICES: usize = 16;

/// Where to look for the counters that bear on a stream.
#[derive(Clone, Copy, Debug)]
pub(crate) struct CounterSource {
    local: IpAddr,
    peer: IpAddr,
    /// The interface, where the socket or its address names one.
    bound_to: Option<u32>,
    udp: bool,
    receives: bool,
}

/// An interface, and all that it is built on. `ports` gives those whose master an interface is.
fn with_those_below(
    top: NetDevice,
    interface: impl Fn(u32) -> Option<NetDevice>,
    ports: impl Fn(u32) -> Vec<NetDevice>,
) -> Vec<NetDevice> {
    let (mut found, mut next) = (vec![top], 0);
    while let Some(upper) = found.get(next).filter(|_| next < MAX_DEVICES) {
        let mut below = match upper.kind.as_str() {
            // A card has no kind, and may have a port too: Azure's hv_netvsc hides a virtual function.
            "bond" | "team" | "bridge" | "" => ports(upper.index),
            "vlan" | "macvlan" | "ipvlan" => Vec::from_iter(upper.parent.and_then(&interface)),
            _ => Vec::new(),
        };
        // A bridge's veths and taps lead to containers and guests, whose drops are their own.
        let leads_to_card = |port: &NetDevice| !matches!(port.kind.as_str(), "veth" | "tun");
        if below.iter().any(leads_to_card) || below.len() > 2 {
            below.retain(leads_to_card);
        }
        found[next].device.is_lowest = below.is_empty();
        found.extend(below);
        next += 1;
    }
    found
}

impl CounterSource {
    pub fn of(socket: &PeerSocket, receives: bool) -> Option<Self> {
        let (local, peer) = socket.addresses().ok()?;
        let scope = if let SocketAddr::V6(peer) = peer { peer.scope_id() } else { 0 };
        let device = RawOption::get(&socket.raw, libc::SOL_SOCKET, SO_BINDTOIFINDEX);
        let device = device.and_then(|option| option.u32_at(0)).unwrap_or(0) as u32;
        Some(Self {
            local: local.ip().to_canonical(),
            peer: peer.ip().to_canonical(),
            bound_to: [device, scope].into_iter().find(|&index| index != 0),
            udp: socket.raw.r#type().ok()? == Type::DGRAM,
            receives,
        })
    }

    /// The largest packet that TCP builds on this path.
    pub(super) fn gso_max_size(&self) -> Option<ByteCount> {
        let netlink = Netlink::open()?;
        let top = self.bound_to.or_else(|| netlink.route(self.local, self.peer))?;
        netlink.interface(top)?.gso_max_size[usize::from(self.peer.is_ipv6())]
    }

    fn interfaces(&self, netlink: &Netlink) -> Option<Vec<NetDevice>> {
        let top = self.bound_to.or_else(|| netlink.route(self.local, self.peer))?;
        Some(with_those_below(
            netlink.interface(top)?,
            |index| netlink.interface(index),
            |index| netlink.ports(index),
        ))
    }

    /// Of a driver's counters, only those that are `wanted` are kept. `None` where the kernel does not tell.
    pub fn read(&self, wanted: fn(&str) -> bool) -> Option<HostCounters> {
        let netlink = Netlink::open()?;
        let qdiscs = netlink.qdiscs()?;
        let mut devices = Vec::new();
        for NetDevice { index, kind, mut device, .. } in self.interfaces(&netlink)? {
            if kind.is_empty() {
                // Intel's drivers bring the interface's counters up to date only when their own are read.
                let driver_counts = nic::driver_counters(&device.name, |name| wanted(without_queue(name)));
                let (is_lowest, speed) = (device.is_lowest, nic::speed(&device.name));
                device = Device { is_lowest, speed, driver_counts, ..netlink.interface(index)?.device };
            }
            device.limits = nic::limits(&device.name);
            device.qdiscs =
                qdiscs.iter().filter(|(of, _)| *of == index).map(|(_, qdisc)| qdisc.clone()).collect();
            devices.push(device);
        }
        Some(HostCounters {
            devices,
            stack: if self.receives { self.stack() } else { Counts::new() },
            cores: core_ticks(&read_to_string("/proc/stat").unwrap_or_default()),
            throttled: cgroup::throttled_time(),
        })
    }

    /// Whether packets wait in a qdisc on the way to the peer.
    pub fn has_backlog(&self) -> bool {
        let look = |netlink: Netlink| {
            let interfaces = self.interfaces(&netlink)?;
            let is_own = |index: u32| interfaces.iter().any(|interface| interface.index == index);
            Some(netlink.qdiscs()?.iter().any(|(index, qdisc)| qdisc.backlog.0 > 0 && is_own(*index)))
        };
        Netlink::open().and_then(look).unwrap_or(false)
    }

    fn stack(&self) -> Counts {
        let read = network_table;
        let (mut counts, six) = (snmp(&read("snmp")), if self.peer.is_ipv6() { "6" } else { "" });
        if self.peer.is_ipv6() {
            counts.extend(snmp6(&read("snmp6")));
        }
        let (ip, transport) = (format!("Ip{six}"), if self.udp { format!("Udp{six}") } else { "Tcp".into() });
        let is_of =
            |name: &str, group: &str| name.strip_prefix(group).is_some_and(|rest| !rest.starts_with('6'));
        counts.retain(|(name, _)| is_of(name, &ip) || is_of(name, &transport));
        counts.push((format!("{ip}InReceives less {ip}InDelivers"), undelivered(&counts, &ip)));
        counts.extend(softnet(&read("softnet_stat")));
        counts
    }
}

fn network_table(name: &str) -> String {
    read_to_string(format!("/proc/thread-self/net/{name}")).unwrap_or_default()
}

pub(crate) fn reassembled_datagrams() -> Option<u64> {
    let mut counts = snmp(&network_table("snmp"));
    counts.extend(snmp6(&network_table("snmp6")));
    counts.retain(|(name, _)| name == "IpReasmOKs" || name == "Ip6ReasmOKs");
    counts.into_iter().map(|(_, count)| count).reduce(u64::wrapping_add)
}

/// A line of names, then a line of values, both after the group's name.
fn snmp(table: &str) -> Counts {
    let lines: Vec<(&str, &str)> = table.lines().filter_map(|line| line.split_once(": ")).collect();
    let groups = lines.chunks_exact(2).flat_map(|pair| {
        let columns = pair[0].1.split(' ').zip(pair[1].1.split(' '));
        columns.filter_map(|(name, value)| Some((format!("{}{name}", pair[0].0), value.parse().ok()?)))
    });
    groups.collect()
}

fn snmp6(table: &str) -> impl Iterator<Item = (String, u64)> {
    let rows = table.lines().filter_map(|line| line.split_once(char::is_whitespace));
    rows.filter_map(|(name, value)| Some((name.to_owned(), value.trim().parse().ok()?)))
}

/// The packets that came in, and that no counter saw go on or be dropped. A firewall has no counter here.
fn undelivered(counts: &Counts, ip: &str) -> u64 {
    // The terms are not read at one instant, so their sum can be below zero. Only its change matters.
    const BIAS: u64 = 1 << 40;
    let sum = |names: &[&str]| -> u64 {
        let is_named = |name: &str| name.strip_prefix(ip).is_some_and(|rest| names.contains(&rest));
        counts.iter().filter(|(name, _)| is_named(name)).map(|(_, count)| count).sum()
    };
    let gone =
        ["InDelivers", "ForwDatagrams", "OutForwDatagrams", "InHdrErrors", "InAddrErrors", "ReasmReqds"];
    (BIAS + sum(&["InReceives", "ReasmOKs"])).saturating_sub(sum(&gone))
}

/// A line of hexadecimal columns for each core. They wrap at 32 bits, and so does their sum.
fn softnet(table: &str) -> [(String, u64); 2] {
    [(1, "softnet dropped"), (2, "softnet time_squeeze")].map(|(column, name)| {
        let counts =
            table.lines().filter_map(|line| u32::from_str_radix(line.split(' ').nth(column)?, 16).ok());
        (name.to_owned(), counts.fold(0, u32::wrapping_add).into())
    })
}

fn core_ticks(statistics: &str) -> Vec<CoreTicks> {
    let of_core = |line: &str| {
        let (core, times) = line.strip_prefix("cpu")?.split_once(' ')?;
        let times: Vec<u64> = times.split(' ').map_while(|ticks| ticks.parse().ok()).collect();
        let &[user, nice, system, idle, iowait, irq, softirq, steal] = times.first_chunk()?;
        let (idle, interrupts) = (idle + iowait, irq + softirq);
        Some(CoreTicks {
            core: core.parse().ok()?,
            all: user + nice + system + steal + idle + interrupts,
            idle,
            interrupts,
        })
    };
    statistics.lines().filter_map(of_core).collect()
}

/// The cap on the kernel's pacing of the socket, if it has one.
pub(crate) fn pacing_rate(socket: &Socket) -> Option<BitRate> {
    let option = RawOption::get(socket, libc::SOL_SOCKET, libc::SO_MAX_PACING_RATE)?;
    let bytes = option.field(0).map(u64::from_ne_bytes).or_else(|| option.u32_at(0))?;
    bytes.checked_mul(8).filter(|_| bytes != u64::from(u32::MAX)).map(BitRate)
}

/// Names the receive queue of the socket's last packet, if its driver polls one.
pub(crate) fn receive_queue(socket: &Socket) -> Option<u64> {
    RawOption::get(socket, libc::SOL_SOCKET, SO_INCOMING_NAPI_ID)?.u32_at(0).filter(|&id| id != 0)
}

/// Moves a thread that a pinned one has started to the process's other cores, if it has any.
pub(crate) fn move_off_this_core<T>(thread: &JoinHandle<T>) {
    let size = size_of::<libc::cpu_set_t>();
    // SAFETY: a set of zeros is valid, each call gets its size, and the handle keeps the thread's id valid.
    unsafe {
        let mut cores: libc::cpu_set_t = std::mem::zeroed();
        let here = libc::sched_getcpu() as usize;
        if libc::sched_getaffinity(libc::getpid(), size, &raw mut cores) == 0 && here < 8 * size {
            libc::CPU_CLR(here, &mut cores);
            libc::pthread_setaffinity_np(thread.as_pthread_t() as _, size, &raw const cores);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_kernels_tables_are_read_by_name() {
        let counts = snmp(
            "Ip: InReceives InDelivers ReasmReqds ReasmOKs\nIp: 100 40 60 10\nTcp: MaxConn InErrs\nTcp: -1 7\n",
        );
        assert_eq!((counts.len(), &counts[4]), (5, &("TcpInErrs".into(), 7)));
        assert_eq!(undelivered(&counts, "Ip") - undelivered(&Counts::new(), "Ip"), 10);
        assert_eq!(Vec::from_iter(snmp6("Udp6InCsumErrors    \t84\n\n")), [("Udp6InCsumErrors".into(), 84)]);
        let softnet = softnet("00000001 ffffffff 00000002 00000000\n00000001 0000000b 00000003 00000000\n");
        assert_eq!(softnet.map(|(_, count)| count), [10, 5]);
    }

    #[test]
    fn a_card_may_hide_another() {
        let device = |index: u32, kind: &str, parent| NetDevice {
            gso_max_size: [None; 2],
            index,
            kind: kind.into(),
            parent,
            device: Device::default(),
            packet_limits: None,
        };
        let ports = |master: u32| Vec::from_iter((master == 2).then(|| device(3, "", None)));
        let found =
            with_those_below(device(1, "vlan", Some(2)), |index| Some(device(index, "", None)), ports);
        let found: Vec<_> = found.iter().map(|found| (found.index, found.device.is_lowest)).collect();
        assert_eq!(found, [(1, false), (2, false), (3, true)]);
    }

    #[test]
    fn each_core_has_its_interrupt_time() {
        let ticks = core_ticks(
            "cpu  9 9 9 9 9 9 9 9 0 0\ncpu12 1 2 3 40 5 6 70 8 1 0\ncpu13 1 2\nintr 5 1 2 3 4 5 6 7 8\n",
        );
        assert_eq!(ticks, [CoreTicks { core: 12, all: 135, idle: 45, interrupts: 76 }]);
    }
}
