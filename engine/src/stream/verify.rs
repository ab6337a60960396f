//! Checks what a receiver gets against the test's seed, and keeps the damage.

use crate::report::Damage;
use crate::wire::datagram::{HEADER_LEN, Header, is_beside_stream};
use crate::wire::pattern::{BLOCK_LEN, Condition, Seed};

pub(super) struct Verifier {
    seed: Seed,
    /// On TCP: of the next byte, and of the first after the last damaged block.
    position: u64,
    damaged_until: u64,
    pub damage: Damage,
}

impl Verifier {
    pub fn new(seed: Seed) -> Self {
        Self { seed, position: 0, damaged_until: 0, damage: Damage::none() }
    }

    /// Checks the next bytes of a TCP stream.
    #[inline]
    pub fn check_bytes(&mut self, bytes: &[u8]) {
        self.seed.check_stream(self.position, bytes, |wrong| {
            // Two reads can share a block.
            if wrong >= self.damaged_until {
                self.damaged_until = (wrong + 1).next_multiple_of(BLOCK_LEN as u64);
                self.damage.record(None, wrong);
            }
        });
        self.position += bytes.len() as u64;
    }

    /// Checks a datagram, and says whether its `header` can be trusted.
    #[inline]
    pub fn check_datagram(&mut self, datagram: &[u8], header: Header) -> bool {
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

    #[test]
    fn a_block_counts_once_and_the_first_places_are_kept() {
        let (mut bytes, mut verifier) = (vec![0; 20 * BLOCK_LEN], Verifier::new(Seed(1)));
        Seed(1).fill_stream(0, &mut bytes);
        bytes[1030..].iter_mut().step_by(100).for_each(|byte| *byte ^= 1);
        bytes.chunks(333).for_each(|read| verifier.check_bytes(read));
        let offsets: Vec<u64> = verifier.damage.first.iter().map(|place| place.offset).collect();
        assert_eq!((verifier.damage.count, &offsets[..2], offsets.len()), (19, &[1030, 2130][..], 8));
    }

    #[test]
    fn a_damaged_number_neither_ends_a_stream_nor_hides() {
        let format = HeaderFormat { layout: Layout::Id64, first_id: 0, unused_length: None };
        let (mut verifier, mut data, mut fin) = (Verifier::new(Seed(1)), [0; 100], [0; 100]);
        let mut check = |datagram: &[u8]| verifier.check_datagram(datagram, format.decode(datagram, 5));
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
