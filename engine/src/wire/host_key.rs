//! Lets two ends find out whether one kernel runs them both, without telling anyone which.

use siphasher::sip::SipHasher24;

/// A secret that all processes under one running kernel can read, whatever their containers.
#[derive(Clone, Copy, Debug)]
pub(crate) struct HostKey(u128);

impl HostKey {
    /// From the text of a UUID.
    pub fn from_boot_id(text: &str) -> Option<Self> {
        u128::from_str_radix(&text.trim().replace('-', ""), 16).ok().filter(|&id| id != 0).map(Self)
    }

    /// It differs for each test, so it cannot be used to follow a host.
    pub fn proof(self, test: &[u8]) -> u64 {
        SipHasher24::new_with_key(&self.0.to_be_bytes()).hash(test)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The value is the first of SipHash-2-4's reference vectors.
    #[test]
    fn a_proof_follows_from_the_boot_id_and_the_test() {
        let key = HostKey::from_boot_id("00010203-0405-0607-0809-0a0b0c0d0e0f\n").unwrap();
        let other = HostKey::from_boot_id("10010203-0405-0607-0809-0a0b0c0d0e0f").unwrap();
        assert_eq!(key.proof(b""), 0x726f_db47_dd0e_0e31);
        assert!(key.proof(b"a") != key.proof(b"b") && key.proof(b"a") != other.proof(b"a"));
    }

    #[test]
    fn a_boot_id_that_is_masked_is_no_key() {
        for text in ["", "00000000-0000-0000-0000-000000000000", "none"] {
            assert!(HostKey::from_boot_id(text).is_none(), "{text}");
        }
    }
}
