//! Addresses, and sockets opened as a plan wants them.

mod dial;
mod options;

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};

use crate::error::{Error, ErrorKind, Result};
use crate::plan::Family;

pub(crate) use dial::{Connection, Dialer, scoped};
pub(crate) use options::{apply, join_group, open, size_udp_buffers};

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

/// Whether the Internet routes to this address, by IANA's registries of special-purpose addresses.
pub(crate) fn is_global(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(address) => !matches!(
            address.octets(),
            [0 | 10 | 127 | 224..=255, ..]
                | [100, 64..=127, ..]
                | [169, 254, ..]
                | [172, 16..=31, ..]
                | [192, 168, ..]
                | [192, 0, 0 | 2, _]
                | [198, 18 | 19, ..]
                | [198, 51, 100, _]
                | [203, 0, 113, _]
        ),
        IpAddr::V6(address) => match address.segments() {
            [0x2001, 0xDB8, ..] | [0x2001, 2, 0, ..] | [0x3FFF, 0..=0xFFF, ..] => false,
            [0x2000..=0x3FFF, ..] | [0x64, 0xFF9B, 0, ..] => true,
            _ => false,
        },
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_routed_addresses_are_global() {
        for address in
            ["9.1.2.3", "172.32.0.1", "198.20.0.1", "2a00::1", "::ffff:9.1.2.3", "64:ff9b::901:203"]
        {
            assert!(is_global(address.parse().unwrap()), "{address}");
        }
        for address in
            ["10.0.0.1", "127.0.0.1", "172.31.0.1", "198.19.0.1", "100.64.0.1", "fd00::1", "fe80::1", "::1"]
        {
            assert!(!is_global(address.parse().unwrap()), "{address}");
        }
    }
}
