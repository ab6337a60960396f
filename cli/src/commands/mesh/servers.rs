//! Finds each host's address, and has its agent listen there.

use std::collections::{BTreeSet, HashMap};
use std::net::{IpAddr, SocketAddr};

use ringperf_engine::Family;

use super::fleet::{Fleet, News};
use super::messages::{Order, Reply};
use crate::Dialect;

/// Waits, no longer than the timeout, until `take` has named each of `awaited` or they are lost.
fn gather(fleet: &mut Fleet<'_>, awaited: &[usize], mut take: impl FnMut(usize, Reply) -> Option<usize>) {
    let mut awaited: BTreeSet<usize> = awaited.iter().copied().collect();
    let deadline = fleet.now() + fleet.timeout;
    while !awaited.is_empty() && fleet.now() < deadline {
        let done = match fleet.next() {
            None => return,
            Some(News::Reply(host, reply)) => take(host, reply),
            Some(News::Lost(host)) => Some(host),
            Some(News::Nothing) => None,
        };
        done.map(|host| awaited.remove(&host));
    }
}

/// The controller may be on another network, so the hosts look the names up: each its own, or else its neighbour,
/// since Debian gives a host's own name a loopback address.
fn find_addresses(fleet: &mut Fleet<'_>, family: Family) -> Vec<Option<IpAddr>> {
    let mut addresses: Vec<_> = fleet.members.iter().map(|member| member.line.address.parse().ok()).collect();
    let fits = |address: &IpAddr| {
        let is_link_local = matches!(address, IpAddr::V6(address) if address.is_unicast_link_local());
        let other_family = if address.is_ipv4() { Family::V6 } else { Family::V4 };
        !address.is_loopback() && !is_link_local && family != other_family
    };
    for distance in [0, 1] {
        let (live, mut unknown) = (fleet.live(), Vec::new());
        for (place, &host) in live.iter().enumerate().filter(|&(_, &host)| addresses[host].is_none()) {
            let name = fleet.members[host].line.address.clone();
            fleet.send(live[(place + distance) % live.len()], &Order::Resolve { host, name });
            unknown.push(host);
        }
        gather(fleet, &unknown, |_, reply| match reply {
            Reply::Resolved { host, addresses: found } if unknown.contains(&host) => {
                addresses[host] = found.into_iter().filter(fits).min_by_key(IpAddr::is_ipv6);
                Some(host)
            }
            _ => None,
        });
    }
    let mut owners = HashMap::new();
    for host in fleet.live() {
        let why = match addresses[host].map(|address| (address, *owners.entry(address).or_insert(host))) {
            Some((_, owner)) if owner == host => continue,
            Some((address, owner)) => {
                format!("has the address of {}, {address}", fleet.members[owner].line.name)
            }
            None => format!("has no address: the hosts find none for '{}'", fleet.members[host].line.address),
        };
        fleet.lose(host, format!("{why}; write its ADDRESS after its name"));
    }
    addresses
}

/// Where each host listens. One that does not is lost.
pub fn start(
    fleet: &mut Fleet<'_>,
    dialect: Dialect,
    flags: &[String],
    family: Family,
) -> Vec<Option<SocketAddr>> {
    let (addresses, live) = (find_addresses(fleet, family), fleet.live());
    let allowed: Vec<IpAddr> = live.iter().filter_map(|&host| addresses[host]).collect();
    for (host, address) in live.iter().filter_map(|&host| Some((host, addresses[host]?))) {
        let (iperf3, flags, allowed) = (dialect == Dialect::Iperf3, flags.to_vec(), allowed.clone());
        fleet.send(host, &Order::Serve { iperf3, flags, address, allowed });
    }
    let (mut servers, mut behind_nat) = (vec![None; addresses.len()], BTreeSet::new());
    gather(fleet, &live, |host, reply| {
        let Reply::Listening { port, owns_address } = reply else { return None };
        servers[host] = addresses[host].map(|address| SocketAddr::new(address, port));
        behind_nat.extend((!owns_address).then_some(host));
        Some(host)
    });
    for line in behind_nat.into_iter().map(|host| &fleet.members[host].line) {
        fleet.console.note(&format!(
            "warning: {} is on no interface of host {}, so its tests work only behind NAT",
            line.address, line.name
        ));
    }
    for host in live.into_iter().filter(|&host| servers[host].is_none()) {
        fleet.lose(host, "did not start its server in time; if it is slow, raise --timeout".into());
    }
    servers
}
