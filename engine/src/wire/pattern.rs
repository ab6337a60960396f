//! A payload that follows from a seed and its position, so that a receiver can check every byte.
//!
//! A datagram has a key, and its payload is the little-endian words `key + n * STEP`. A TCP stream repeats one long
//! run of random bytes, so that its sender has nothing to compute.

use serde::{Deserialize, Serialize};

use super::datagram::HEADER_LEN;
use super::fields::Fields;

/// A TCP stream is checked, and its damage counted, in blocks of this size.
pub(crate) const BLOCK_LEN: usize = 1024;
/// A prime, so that no size of a buffer or a segment shifts the stream onto itself.
const PERIOD: usize = 131_071;
const STEP: u64 = 0x9E37_79B9_7F4A_7C15;

/// What a test's payload follows from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seed(pub u64);

#[derive(Clone, Copy)]
struct Key(u64);

/// The bytes of a TCP stream, from a position on.
pub(crate) struct StreamPattern {
    seed: Seed,
    /// One period, and as much of the next as is ever taken at once; or only room for what is taken.
    bytes: Vec<u8>,
    pub position: u64,
}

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
    fn words(self) -> impl Iterator<Item = [u8; 8]> {
        (0u64..).map(move |index| self.0.wrapping_add(STEP.wrapping_mul(index)).to_le_bytes())
    }

    #[inline]
    fn fill(self, payload: &mut [u8]) {
        let ((words, tail), mut next) = (payload.as_chunks_mut::<8>(), self.0);
        for word in words {
            (*word, next) = (next.to_le_bytes(), next.wrapping_add(STEP));
        }
        tail.iter_mut().zip(next.to_le_bytes()).for_each(|(byte, right)| *byte = right);
    }

    #[inline]
    fn fits(self, payload: &[u8]) -> bool {
        let ((words, tail), mut next, mut wrong) = (payload.as_chunks::<8>(), self.0, 0);
        for &word in words {
            (wrong, next) = (wrong | (u64::from_le_bytes(word) ^ next), next.wrapping_add(STEP));
        }
        wrong == 0 && next.to_le_bytes().starts_with(tail)
    }
}

impl StreamPattern {
    pub const MOST: usize = 128 << 10;

    pub fn new(seed: Seed) -> Self {
        let mut bytes = vec![0; PERIOD + Self::MOST];
        seed.fill_stream(&mut bytes, 0);
        Self { seed, bytes, position: 0 }
    }

    /// One that computes up to `most` bytes as they are taken.
    pub fn unstored(seed: Seed, most: usize) -> Self {
        Self { seed, bytes: vec![0; most.min(Self::MOST)], position: 0 }
    }

    pub fn most(&self) -> usize {
        self.bytes.len().min(Self::MOST)
    }

    /// The next bytes, of up to [`Self::most`].
    #[inline]
    pub fn take(&mut self, length: usize) -> &[u8] {
        let offset = (self.position % PERIOD as u64) as usize;
        self.position += length as u64;
        if self.bytes.len() > Self::MOST {
            return &self.bytes[offset..offset + length];
        }
        self.seed.fill_stream(&mut self.bytes[..length], offset);
        &self.bytes[..length]
    }
}

impl Seed {
    /// Writes a TCP stream's bytes from `offset` in its period on.
    fn fill_stream(self, mut bytes: &mut [u8], mut offset: usize) {
        while !bytes.is_empty() {
            let word = &Key(self.0).with(offset as u64 / 8).0.to_le_bytes()[offset % 8..];
            let (filled, rest) = bytes.split_at_mut(word.len().min(PERIOD - offset).min(bytes.len()));
            filled.copy_from_slice(&word[..filled.len()]);
            (bytes, offset) = (rest, (offset + filled.len()) % PERIOD);
        }
    }

    /// It covers the header and the length, so that damage to those shows too.
    #[inline]
    fn datagram_key(self, datagram: &[u8]) -> Key {
        Key(self.0 ^ datagram.len() as u64).with(datagram.u64_at(0)).with(datagram.u64_at(8))
    }

    /// Fills the datagrams of `size` bytes in `batch`, behind their finished headers.
    #[inline]
    pub(crate) fn fill_datagrams(self, batch: &mut [u8], size: usize) {
        for datagram in batch.chunks_mut(size) {
            self.datagram_key(datagram).fill(datagram.get_mut(HEADER_LEN..).unwrap_or_default());
        }
    }

    #[inline]
    pub(crate) fn check_datagram(self, datagram: &[u8]) -> Condition {
        let (key, payload) = (self.datagram_key(datagram), datagram.get(HEADER_LEN..).unwrap_or_default());
        if key.fits(payload) && !payload.is_empty() {
            return Condition::Intact;
        }
        let right: Vec<bool> =
            payload.iter().zip(key.words().flatten()).map(|(&byte, right)| byte == right).collect();
        match right.iter().position(|&right| !right) {
            Some(offset) if right.chunks(4).any(|four| four == [true; 4]) => {
                Condition::DamagedAt(HEADER_LEN + offset)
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
        let (mut pattern, start) = (StreamPattern::new(Seed(0)), 0xE220_A839_7B1D_CDAFu64.to_le_bytes());
        assert_eq!(pattern.take(StreamPattern::MOST)[PERIOD], start[0]);
        assert_eq!(pattern.take(7), &start[1..]);
    }

    proptest! {
        #![proptest_config(crate::seeded())]
        #[test]
        fn an_unstored_pattern_is_the_same(position in prop_oneof![130_000u64..131_100, any::<u32>().prop_map(u64::from)], length in 0usize..2000) {
            static STORED: std::sync::LazyLock<Vec<u8>> = std::sync::LazyLock::new(|| StreamPattern::new(Seed(7)).bytes);
            let mut unstored = StreamPattern { position, ..StreamPattern::unstored(Seed(7), 2000) };
            prop_assert_eq!(unstored.take(length), &STORED[position as usize % PERIOD..][..length]);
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
