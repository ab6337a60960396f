//! Sums (RFC 1071) and copies payloads. Sums are in the host's byte order, and so are written back without a swap.

/// The sum of `bytes`, not yet folded. A few of these can be added without a carry.
#[inline(always)]
pub(super) fn sum(bytes: &[u8]) -> u64 {
    let (words, rest) = bytes.as_chunks::<8>();
    let (mut total, mut carries) = (0u64, 0u64);
    for word in words {
        let (next, carry) = total.overflowing_add(u64::from_ne_bytes(*word));
        (total, carries) = (next, carries + u64::from(carry));
    }
    let mut total = (total >> 32) + (total & 0xFFFF_FFFF) + carries;
    let mut rest = rest;
    if let Some((word, after)) = rest.split_first_chunk() {
        (total, rest) = (total + u64::from(u32::from_ne_bytes(*word)), after);
    }
    if let Some((word, after)) = rest.split_first_chunk() {
        (total, rest) = (total + u64::from(u16::from_ne_bytes(*word)), after);
    }
    if let [last] = *rest {
        total += u64::from(u16::from_ne_bytes([last, 0]));
    }
    total
}

/// Adding a word to itself with its halves swapped leaves their sum, and its carry, in the upper half.
#[inline(always)]
pub(super) fn fold(sum: u64) -> u16 {
    let half = (sum.wrapping_add(sum.rotate_left(32)) >> 32) as u32;
    (half.wrapping_add(half.rotate_left(16)) >> 16) as u16
}

#[inline(always)]
fn add(left: u64, right: u64) -> u64 {
    let (total, carry) = left.overflowing_add(right);
    total + u64::from(carry)
}

/// A payload of 16 to 24 bytes, as the smallest frames have. It is summed and copied without a loop or a call.
#[derive(Clone, Copy)]
struct Tiny<'a> {
    head: &'a [u8; 16],
    /// It overlaps the head, unless there are 24 bytes.
    tail: &'a [u8; 8],
    length: usize,
}

impl<'a> Tiny<'a> {
    #[inline(always)]
    fn new(payload: &'a [u8]) -> Option<Self> {
        let tiny = Self { head: payload.first_chunk()?, tail: payload.last_chunk()?, length: payload.len() };
        (payload.len() <= 24).then_some(tiny)
    }

    #[inline(always)]
    fn sum_from(self, start: u64) -> u64 {
        let overlap = 8 * (24 - self.length) as u32;
        let rest = u64::from_le_bytes(*self.tail).unbounded_shr(overlap).to_le_bytes();
        let words = self.head.as_chunks().0.iter().chain([&rest]);
        words.fold(start, |total, word| add(total, u64::from_ne_bytes(*word)))
    }

    #[inline(always)]
    fn copy_to(self, place: &mut [u8]) {
        place[..16].copy_from_slice(self.head);
        place[self.length - 8..self.length].copy_from_slice(self.tail);
    }
}

/// The folded sum of `payload` and of what `start` is the sum of.
#[inline(always)]
pub(super) fn fold_with(start: u64, payload: &[u8]) -> u16 {
    fold(Tiny::new(payload).map_or_else(|| start + sum(payload), |tiny| tiny.sum_from(start)))
}

/// Copies `payload` to `place`, which is as long.
#[inline(always)]
pub(super) fn copy(place: &mut [u8], payload: &[u8]) {
    match Tiny::new(payload) {
        Some(tiny) => tiny.copy_to(place),
        None => place.copy_from_slice(payload),
    }
}
