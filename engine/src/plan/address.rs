//! Kinds of address.

use std::net::IpAddr;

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
