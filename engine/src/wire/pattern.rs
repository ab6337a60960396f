//! A payload that follows from a seed and its position, so that a receiver can check every byte.
//!
//! Each block or datagram has a key. Its bytes are the little-endian words `key + n * STEP`.

use super::datagram::HEADER_LEN;
use super::fields::Fields;

/// A TCP stream is checked, and its damage counted, in blocks of this size.
pub(crate) const BLOCK_LEN: usize = 1024;
const STEP: u64 = 0x9E37_79B9_7F4A_7C15;

/// What a test's payload follows from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Seed(pub u64);

#[derive(Clone, Copy)]
struct Key(u64);

/// What a receiver finds in a datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Condition {
    Intact,
    /// The header is sound, and this is the offset of the first wrong byte.
    DamagedAt(usize),
    /// Nothing of the payload fits the header, so that cannot be trusted.
    Garbled,
}

impl Key {
    /// SplitMix64's finaliser.
    #[inline]
    fn with(self, value: u64) -> Self {
        let mixed = (self.0 ^ value).wrapping_add(STEP);
        let mixed = (mixed ^ mixed >> 30).wrapping_mul(0xBF58_476D_1CE4_E5B9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94D0_49BB_1331_11EB);
        Self(mixed ^ mixed >> 31)
    }

    #[inline]
    fn word(self, offset: usize) -> u64 {
        self.0.wrapping_add(STEP.wrapping_mul(offset as u64 / 8))
    }

    #[inline]
    fn byte(self, offset: usize) -> u8 {
        self.word(offset).to_le_bytes()[offset % 8]
    }

    /// Writes the bytes from `offset` on.
    #[inline]
    fn fill(self, offset: usize, bytes: &mut [u8]) {
        let (head, rest) = bytes.split_at_mut((offset.wrapping_neg() % 8).min(bytes.len()));
        head.iter_mut().zip(offset..).for_each(|(byte, offset)| *byte = self.byte(offset));
        let ((words, tail), mut next) = (rest.as_chunks_mut::<8>(), self.word(offset + head.len()));
        for word in words {
            (*word, next) = (next.to_le_bytes(), next.wrapping_add(STEP));
        }
        tail.iter_mut().zip(next.to_le_bytes()).for_each(|(byte, right)| *byte = right);
    }

    /// The offset of the first wrong byte, of those from `offset` on.
    #[inline]
    fn first_wrong(self, offset: usize, bytes: &[u8]) -> Option<usize> {
        let scan = |from: usize, bytes: &[u8]| {
            (from..).zip(bytes).find(|&(offset, &byte)| byte != self.byte(offset)).map(|(offset, _)| offset)
        };
        let (head, rest) = bytes.split_at((offset.wrapping_neg() % 8).min(bytes.len()));
        let ((words, tail), mut next, mut wrong) = (rest.as_chunks::<8>(), self.word(offset + head.len()), 0);
        for &word in words {
            (wrong, next) = (wrong | u64::from_le_bytes(word) ^ next, next.wrapping_add(STEP));
        }
        if wrong != 0 {
            return scan(offset, bytes);
        }
        scan(offset, head).or_else(|| scan(offset + bytes.len() - tail.len(), tail))
    }
}

impl Seed {
    /// The key of the block that holds this byte of a stream, and the byte's offset in it.
    #[inline]
    fn block_at(self, position: u64) -> (Key, usize) {
        (Key(self.0).with(position / BLOCK_LEN as u64), (position % BLOCK_LEN as u64) as usize)
    }

    /// It covers the header and the length, so that damage to those shows too.
    #[inline]
    fn datagram_key(self, datagram: &[u8]) -> Key {
        Key(self.0 ^ datagram.len() as u64).with(datagram.u64_at(0)).with(datagram.u64_at(8))
    }

    /// Writes a stream's bytes from `position` on.
    pub(crate) fn fill_stream(self, mut position: u64, mut bytes: &mut [u8]) {
        while !bytes.is_empty() {
            let (key, offset) = self.block_at(position);
            let (piece, rest) = bytes.split_at_mut((BLOCK_LEN - offset).min(bytes.len()));
            key.fill(offset, piece);
            (position, bytes) = (position + piece.len() as u64, rest);
        }
    }

    /// Tells the position of the first wrong byte in each block, or part of one, of the bytes from `position` on.
    pub(crate) fn check_stream(self, mut position: u64, mut bytes: &[u8], mut wrong_at: impl FnMut(u64)) {
        while !bytes.is_empty() {
            let (key, offset) = self.block_at(position);
            let (piece, rest) = bytes.split_at((BLOCK_LEN - offset).min(bytes.len()));
            if let Some(wrong) = key.first_wrong(offset, piece) {
                wrong_at(position + (wrong - offset) as u64);
            }
            (position, bytes) = (position + piece.len() as u64, rest);
        }
    }

    /// Fills the datagrams of `size` bytes in `batch`, behind their finished headers.
    #[inline]
    pub(crate) fn fill_datagrams(self, batch: &mut [u8], size: usize) {
        for datagram in batch.chunks_mut(size) {
            self.datagram_key(datagram).fill(HEADER_LEN, datagram.get_mut(HEADER_LEN..).unwrap_or_default());
        }
    }

    #[inline]
    pub(crate) fn check_datagram(self, datagram: &[u8]) -> Condition {
        let (key, payload) = (self.datagram_key(datagram), datagram.get(HEADER_LEN..).unwrap_or_default());
        let is_right = |(offset, piece): (usize, &[u8])| key.first_wrong(offset, piece).is_none();
        match key.first_wrong(HEADER_LEN, payload) {
            None if !payload.is_empty() => Condition::Intact,
            Some(offset) if (HEADER_LEN..).step_by(4).zip(payload.chunks_exact(4)).any(is_right) => {
                Condition::DamagedAt(offset)
            }
            _ => Condition::Garbled,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn the_pattern_is_the_same_in_every_release() {
        let mut bytes = [0; 10];
        Seed(0).fill_stream(0, &mut bytes);
        assert_eq!(bytes, [0xAF, 0xCD, 0x1D, 0x7B, 0x39, 0xA8, 0x20, 0xE2, 0xC4, 0x49]);
    }

    proptest! {
        #![proptest_config(crate::seeded())]
        #[test]
        fn any_wrong_byte_of_a_stream_is_found_however_it_is_cut(
            seed: u64, start in 0u64..1 << 50, write in 1usize..3000, read in 1usize..3000, at in 0usize..5000, flip in 1u8..,
        ) {
            let (mut bytes, mut found) = (vec![0; 5000], Vec::new());
            (start..).step_by(write).zip(bytes.chunks_mut(write)).for_each(|(at, piece)| Seed(seed).fill_stream(at, piece));
            bytes[at] ^= flip;
            for (at, piece) in (start..).step_by(read).zip(bytes.chunks(read)) {
                Seed(seed).check_stream(at, piece, |wrong| found.push(wrong));
            }
            prop_assert_eq!(found, [start + at as u64]);
        }

        #[test]
        fn any_change_to_a_datagram_is_found(seed: u64, header: [u8; 16], size in 24usize..2000, at: prop::sample::Index, flip in 1u8..) {
            let (mut datagram, at) = ([&header[..], &vec![0; size - 16]].concat(), at.index(size));
            Seed(seed).fill_datagrams(&mut datagram, size);
            prop_assert_eq!(Seed(seed).check_datagram(&datagram), Condition::Intact);
            prop_assert_eq!(Seed(seed).check_datagram(&datagram[..size - 1]), Condition::Garbled);
            datagram[at] ^= flip;
            let expected = if at < HEADER_LEN { Condition::Garbled } else { Condition::DamagedAt(at) };
            prop_assert_eq!(Seed(seed).check_datagram(&datagram), expected);
        }
    }
}
