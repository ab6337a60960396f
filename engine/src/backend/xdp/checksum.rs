//! The Internet checksum (RFC 1071). Sums are in the host's byte order, and so are written back without a swap.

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
