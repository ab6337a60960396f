//! How the addresses of parallel streams differ.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

/// What counts up by one from each stream to the next. With none of these, a source port that was named does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Increments {
    /// The local address, which must be named.
    pub source_address: bool,
    /// The source port, if it was named.
    pub source_port: bool,
    /// The server's address.
    pub destination_address: bool,
    /// The server's port.
    pub destination_port: bool,
}

impl Increments {
    pub(crate) fn has_addresses(self) -> bool {
        self.source_address || self.destination_address
    }

    /// Whether the streams differ in more than their source ports.
    pub(crate) fn has_other_ends(self) -> bool {
        self.has_addresses() || self.destination_port
    }

    pub(crate) fn counts_source_port(self) -> bool {
        self.source_port || !self.has_other_ends()
    }
}

/// The address that is `steps` further on, unless that is past the last of its kind.
pub(crate) fn address_after(address: IpAddr, steps: u32) -> Option<IpAddr> {
    let next: IpAddr = match address {
        IpAddr::V4(address) => Ipv4Addr::from_bits(address.to_bits().checked_add(steps)?).into(),
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits().checked_add(steps.into())?).into(),
    };
    let kind = |address: IpAddr| (address.is_multicast(), address.is_loopback(), address.is_unspecified());
    (kind(next) == kind(address)).then_some(next)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_carries_over_and_keeps_its_kind() {
        let after =
            |text: &str, steps| address_after(text.parse().unwrap(), steps).map(|next| next.to_string());
        assert_eq!(after("198.18.0.255", 2).as_deref(), Some("198.18.1.1"));
        assert_eq!(after("fd00::ffff", 1).as_deref(), Some("fd00::1:0"));
        for last in ["127.255.255.255", "239.255.255.255", "255.255.255.255", "::1", "0.0.0.0"] {
            assert_eq!(after(last, 1), None, "{last}");
        }
    }
}
