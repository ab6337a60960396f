//! Names to addresses.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};

use crate::error::{Error, ErrorKind, Result};
use crate::plan::Family;
use crate::sys::interfaces;

/// The addresses of `host` in this family. There is at least one.
pub(crate) fn resolve(host: &str, port: u16, family: Family) -> Result<Vec<SocketAddr>> {
    let bare = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(host);
    let unknown = |why: &str| Error::new(ErrorKind::UnknownHost, format!("unknown host '{host}': {why}"));
    let found = (bare, port).to_socket_addrs().map_err(|cause| {
        unknown(cause.to_string().trim_start_matches("failed to lookup address information: "))
    })?;
    let addresses: Vec<_> = found
        .map(|address| match address.ip().to_canonical() {
            IpAddr::V4(ip) => SocketAddr::from((ip, port)),
            IpAddr::V6(_) => address,
        })
        .filter(|address| family != if address.is_ipv4() { Family::V6 } else { Family::V4 })
        .collect();
    match family {
        _ if !addresses.is_empty() => Ok(addresses),
        Family::V6 => Err(unknown("it has no IPv6 address")),
        _ => Err(unknown("it has no IPv4 address")),
    }
}

/// Gives a link-local address the zone of the named interface.
pub(crate) fn scoped(mut address: SocketAddr, device: Option<&str>) -> SocketAddr {
    if let (SocketAddr::V6(address), Some(index)) = (&mut address, device.and_then(interfaces::index_of))
        && address.scope_id() == 0
        && (address.ip().is_unicast_link_local() || address.ip().is_multicast())
    {
        address.set_scope_id(index);
    }
    address
}
