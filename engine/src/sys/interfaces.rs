//! This host's network interfaces.

use std::net::IpAddr;
use std::path::Path;

pub(crate) use if_addrs::Interface;

use super::fast;
use super::topology::Card;

pub(crate) fn all() -> Vec<Interface> {
    if_addrs::get_if_addrs().unwrap_or_default()
}

pub(crate) fn with_address(address: IpAddr) -> Option<Interface> {
    let owns = |interface: &Interface| {
        interface.ip() == address || (address.is_loopback() && interface.is_loopback())
    };
    all().into_iter().find(owns)
}

pub(crate) fn index_of(name: &str) -> Option<u32> {
    name.parse().ok().or_else(|| all().into_iter().find(|interface| interface.name == name)?.index)
}

/// The cards that carry an interface's traffic, where the system tells.
pub(crate) fn cards(interface: &Interface) -> Vec<Card> {
    fast::cards(Path::new("/"), &interface.name, interface.index)
}
