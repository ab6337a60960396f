//! Checks what a receiver gets against the test's seed, and keeps the damage.

use crate::report::Damage;
use crate::wire::datagram::{HEADER_LEN, Header, is_beside_stream};
use crate::wire::pattern::{BLOCK_LEN, Condition, Seed, StreamPattern};

pub(super) struct ByteVerifier {
    pattern: StreamPattern,
    /// The position of the first byte after the last damaged block.
    damaged_until: u64,
    pub damage: Damage,
}

pub(super) struct DatagramVerifier {
    seed: Seed,
    pub damage: Damage,
}

impl ByteVerifier {
    pub fn new(pattern: StreamPattern) -> Self {
        Self { pattern, damaged_until: 0, damage: Damage::none() }
    }

    /// Checks the next bytes of a TCP stream.
    #[inline]
    pub fn check(&mut self, bytes: &[u8]) {
        for piece in bytes.chunks(self.pattern.most()) {
            let (start, right) = (self.pattern.position, self.pattern.take(piece.len()));
            let mut from =
                if piece == right { piece.len() } else { self.damaged_until.saturating_sub(start) as usize };
            while let Some(wrong) = (from..piece.len()).find(|&at| piece[at] != right[at]) {
                self.damage.record(None, start + wrong as u64);
                self.damaged_until = (start + wrong as u64 + 1).next_multiple_of(BLOCK_LEN as u64);
                from = (self.damaged_until - start) as usize;
            }
        }
    }
}

impl DatagramVerifier {
    pub fn new(seed: Seed) -> Self {
        Self { seed, damage: Damage::none() }
    }

    /// Checks a datagram, and says whether its `header` can be trusted.
    #[inline]
    pub fn check(&mut self, datagram: &[u8], header: Header) -> bool {
        // The end of a stream is padded with zeros, of which some may be damaged too.
        let is_blank = || {
            let padding = datagram.get(HEADER_LEN..).unwrap_or_default();
            padding.iter().filter(|&&byte| byte == 0).count() * 2 >= padding.len()
        };
        match (self.seed.check_datagram(datagram), header) {
            (Condition::Intact, _) => {}
            (Condition::DamagedAt(offset), Header::Data { sequence, .. }) => {
                self.damage.record(Some(sequence), offset as u64);
            }
            (_, Header::Fin { .. }) if is_blank() => {}
            (_, Header::Other) if is_beside_stream(datagram) => {}
            _ => {
                self.damage.record(None, 0);
                return false;
            }
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::Stamp;
    use crate::wire::datagram::{HeaderFormat, Layout};
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(ProptestConfig { cases: 48, ..crate::seeded() })]
        #[test]
        fn each_damaged_block_counts_once_however_the_stream_is_cut(
            seed: u64, write in 500usize..131_072, read in 1usize..300_000, wrong in prop::collection::btree_set(125_000usize..145_000, 0..30),
        ) {
            let (mut pattern, mut verifier) = (StreamPattern::new(Seed(seed)), ByteVerifier::new(StreamPattern::new(Seed(seed))));
            let mut bytes: Vec<u8> = (0..300_000 / write).flat_map(|_| pattern.take(write).to_vec()).collect();
            wrong.iter().for_each(|&at| bytes[at] ^= 1);
            bytes.chunks(read).for_each(|read| verifier.check(read));
            let mut firsts: Vec<u64> = wrong.into_iter().map(|at| at as u64).collect();
            firsts.dedup_by_key(|at| *at / BLOCK_LEN as u64);
            prop_assert_eq!(verifier.damage.count, firsts.len() as u64);
            prop_assert!(verifier.damage.first.iter().map(|place| place.offset).eq(firsts.into_iter().take(8)));
        }
    }

    #[test]
    fn a_damaged_number_neither_ends_a_stream_nor_hides() {
        let format = HeaderFormat { layout: Layout::Id64, first_id: 0, unused_length: None };
        let (mut verifier, mut data, mut fin) = (DatagramVerifier::new(Seed(1)), [0; 100], [0; 100]);
        let mut check = |datagram: &[u8]| verifier.check(datagram, format.decode(datagram, 5));
        Layout::Id64.stamp(&mut data, 100, 5, Stamp(0));
        Seed(1).fill_datagrams(&mut data, 100);
        Layout::Id64.stamp_fin(&mut fin, 6, Stamp(0));
        fin[50] = 7;
        assert!(check(&data) && check(&fin) && check(b"9876"));
        for field in [0..4, 8..12, 12..16] {
            let mut damaged = data;
            damaged[field].fill(0xFF);
            assert!(!check(&damaged));
        }
        assert_eq!(verifier.damage.count, 3);
    }
}
