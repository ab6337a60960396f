//! The header of a test datagram, in every layout.

use super::{Fields, FieldsMut};
use crate::units::Stamp;

/// The most bytes that any layout's header takes.
pub const HEADER_LEN: usize = 16;

/// In the flags word at byte 16: ids have 64 bits.
pub(super) const LONG_IDS: u32 = 0x0800_0000;
/// In the same word: it carries the header's length. Only 2.1 and later set it.
pub(super) const HAS_LENGTH: u32 = 0x0001_0000;
/// In the same word: a datagram too small for settings asks for trip times.
pub(super) const SMALL_TRIP_TIMES: u32 = 0x0002_0000;
/// The payload pattern, where a sender left it in a header field.
const PATTERN_AT_12: u32 = u32::from_be_bytes(*b"2345");

/// How near a 32-bit id must be to the expected one to count as data although it is negative.
const WRAP_ZONE: i64 = 1 << 20;
/// No sender gets this far ahead: it would take 15 hours at 20 million datagrams a second.
const MAX_JUMP: u64 = 1 << 40;

/// Where a datagram keeps its number and its time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layout {
    /// iperf 1.7 and 2.0.5: a 32-bit id, seconds, microseconds.
    Classic12,
    /// 2.0.13 and later: the same, then the id's upper half.
    Classic16,
    /// Room for the upper half, but no promise that it is filled in.
    Classic16Short,
    /// iperf3: seconds, microseconds, a 32-bit count from 1.
    Iperf3,
    /// The same, with a 64-bit count.
    Iperf3Long,
}

/// What a datagram's header says. Sequence numbers count from 0 in every layout.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Header {
    Data {
        sequence: u64,
        sent: Stamp,
    },
    /// The end of a classic stream of `total` datagrams. iperf 2.1 and later count this one among them.
    Fin {
        total: u64,
        sent: Stamp,
        counted: bool,
    },
    /// Not part of the stream.
    Other,
}

/// A layout, with the id of the first datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dialect {
    pub layout: Layout,
    pub first_id: u64,
}

impl Layout {
    /// Where the classic test settings and the server's report start.
    pub(crate) fn body_offset(self) -> usize {
        if self == Self::Classic12 { 12 } else { 16 }
    }

    /// Where the low 32 bits of a datagram's number are.
    pub(crate) fn counter_offset(self) -> usize {
        match self {
            Self::Classic12 | Self::Classic16 | Self::Classic16Short => 0,
            Self::Iperf3 => 8,
            Self::Iperf3Long => 12,
        }
    }

    /// Numbers the datagrams of `size` bytes that fill `batch`, from `sequence`, all with one time.
    #[inline]
    pub fn stamp(self, batch: &mut [u8], size: usize, sequence: u64, sent: Stamp) {
        let mut time = [0u8; 8];
        time.put_stamp(0, sent);
        let numbered = batch.chunks_mut(size).zip(sequence..);
        match self {
            Self::Classic12 => numbered.for_each(|(datagram, id)| {
                datagram.put_u32(0, id as u32);
                datagram.put(4, &time);
            }),
            Self::Classic16 | Self::Classic16Short => numbered.for_each(|(datagram, id)| {
                datagram.put_u32(12, (id >> 32) as u32);
                datagram.put_u32(0, id as u32);
                datagram.put(4, &time);
            }),
            Self::Iperf3 => numbered.for_each(|(datagram, id)| {
                datagram.put_u32(8, (id + 1) as u32);
                datagram.put(0, &time);
            }),
            Self::Iperf3Long => numbered.for_each(|(datagram, id)| {
                datagram.put_u64(8, id + 1);
                datagram.put(0, &time);
            }),
        }
    }

    /// Makes `datagram` the end of a classic stream of `total` datagrams.
    pub(crate) fn stamp_fin(self, datagram: &mut [u8], total: u64, sent: Stamp) {
        // The negated id of an empty stream would be data.
        let id = total.max(1).wrapping_neg();
        datagram.put_u32(0, id as u32);
        datagram.put_stamp(4, sent);
        if self != Self::Classic12 {
            datagram.put_u32(12, (id >> 32) as u32);
        }
    }
}

/// The flags word at byte 16, of which an 18-byte datagram has the upper half.
pub(super) fn flags_of(datagram: &[u8]) -> u32 {
    u32::from(datagram.u16_at(16)) << 16 | u32::from(datagram.u16_at(18))
}

/// The number nearest `expected` whose low 32 bits are `low`.
#[inline]
fn unwrap_near(low: u32, expected: u64) -> i64 {
    (expected as i64).wrapping_add(i64::from(low.wrapping_sub(expected as u32) as i32))
}

impl Dialect {
    pub fn iperf3(long_counters: bool) -> Self {
        Self { layout: if long_counters { Layout::Iperf3Long } else { Layout::Iperf3 }, first_id: 1 }
    }

    /// Tells the generation of a classic sender from any one of its datagrams.
    pub fn recognise(datagram: &[u8]) -> Self {
        let (word_12, flags) = (datagram.u32_at(12), flags_of(datagram));
        let upper_half = (-256..256).contains(&(word_12 as i32));
        let (layout, first_id) = if datagram.len() < 18 {
            (Layout::Classic12, 0)
        } else if flags & LONG_IDS != 0 && (upper_half || word_12 == PATTERN_AT_12) {
            let from_one = flags & HAS_LENGTH != 0 && !super::settings::from_ringperf(datagram);
            (Layout::Classic16, u64::from(from_one))
        } else if !upper_half || (1..=0xFFFF).contains(&flags) || (flags == 0 && datagram.len() < 24) {
            // Byte 12 starts 1.7's settings (flags, then a small stream count), or its payload.
            (Layout::Classic12, 0)
        } else {
            // Empty settings are Zephyr's. Payload at byte 16 is a 2.1 sender that has no settings.
            (Layout::Classic16Short, u64::from(flags != 0))
        };
        Self { layout, first_id: if datagram.u32_at(0) == 0 { 0 } else { first_id } }
    }

    /// A length that holds the header, and that the sender of `datagram` never uses. iperf 2 may use any.
    pub(crate) fn unused_length(self, datagram: &[u8]) -> Option<usize> {
        match self.layout {
            Layout::Classic16 if super::settings::from_ringperf(datagram) => Some(HEADER_LEN),
            Layout::Iperf3 => Some(12),
            _ => None,
        }
    }

    /// Reads a header. `expected` is the next sequence number, which places a 32-bit id past its wrap.
    #[inline]
    pub fn decode(self, datagram: &[u8], expected: u64) -> Header {
        if datagram.len() < 12 {
            return Header::Other;
        }
        let next = expected + self.first_id;
        let (id, time_offset) = match self.layout {
            Layout::Classic16 => {
                ((u64::from(datagram.u32_at(12)) << 32 | u64::from(datagram.u32_at(0))) as i64, 4)
            }
            Layout::Classic12 | Layout::Classic16Short => (Self::widen_classic(datagram.u32_at(0), next), 4),
            Layout::Iperf3 => {
                let near = unwrap_near(datagram.u32_at(8), next);
                (if near < 0 { near + (1 << 32) } else { near }, 0)
            }
            Layout::Iperf3Long => ((datagram.u64_at(8) as i64).max(0), 0),
        };
        let magnitude = id.unsigned_abs();
        // An impossible time marks ringperf's side messages, and most garbage.
        if datagram.u32_at(time_offset + 4) > 1_000_000
            || magnitude < self.first_id
            || magnitude > next + MAX_JUMP
        {
            return Header::Other;
        }
        let sent = datagram.stamp_at(time_offset);
        if id < 0 {
            Header::Fin { total: magnitude, sent, counted: self.first_id == 1 }
        } else {
            Header::Data { sequence: magnitude - self.first_id, sent }
        }
    }

    /// How many of the datagrams of `size` bytes that `batch` starts with are numbered on from `expected`.
    /// That is nearly always all of them, and this is far cheaper than decoding each.
    #[inline]
    pub fn count_in_order(self, batch: &[u8], size: usize, expected: u64) -> usize {
        let numbered = batch.chunks_exact(size).zip(expected + self.first_id..);
        match self.layout {
            _ if size < HEADER_LEN => 0,
            Layout::Classic16 => numbered
                .take_while(|&(datagram, id)| {
                    (datagram.u32_at(12), datagram.u32_at(0)) == ((id >> 32) as u32, id as u32)
                })
                .count(),
            Layout::Classic12 | Layout::Classic16Short => {
                numbered.take_while(|&(datagram, id)| datagram.u32_at(0) == id as u32).count()
            }
            Layout::Iperf3 => numbered.take_while(|&(datagram, id)| datagram.u32_at(8) == id as u32).count(),
            Layout::Iperf3Long => numbered.take_while(|&(datagram, id)| datagram.u64_at(8) == id).count(),
        }
    }

    /// A negative 32-bit id ends a stream, unless the stream has just counted up to it.
    #[inline]
    fn widen_classic(low: u32, next: u64) -> i64 {
        let as_data = unwrap_near(low, next);
        let as_fin = unwrap_near(low.wrapping_neg(), next);
        let distance = |id: i64| (id - next as i64).abs();
        let is_data = as_data >= 0
            && (distance(as_data) < WRAP_ZONE
                || if next < 1 << 31 { low as i32 >= 0 } else { distance(as_data) <= distance(as_fin) });
        if is_data { as_data } else { -as_fin.abs() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    const SENT: Stamp = Stamp(1_797_727_902_320_000_000);
    const DIALECTS: [Dialect; 5] = [
        Dialect { layout: Layout::Classic12, first_id: 0 },
        Dialect { layout: Layout::Classic16, first_id: 0 },
        Dialect { layout: Layout::Classic16Short, first_id: 0 },
        Dialect { layout: Layout::Iperf3, first_id: 1 },
        Dialect { layout: Layout::Iperf3Long, first_id: 1 },
    ];

    #[test]
    fn the_end_is_read_after_any_length_of_stream() {
        for dialect in &DIALECTS[..3] {
            for total in [1, 87, 3_000_000_000, 5_000_000_000] {
                let mut datagram = [0; 18];
                dialect.layout.stamp_fin(&mut datagram, total, SENT);
                let fin = Header::Fin { total, sent: SENT, counted: false };
                assert_eq!(dialect.decode(&datagram, total - 1), fin, "{dialect:?}");
            }
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]
        #[test]
        fn numbers_survive_both_wraps(wrap in 0usize..4, offset in 0u64..2000, skew in 0u64..2000) {
            let base = [0, (1 << 31) - 1000, (1 << 32) - 1000, (1 << 33) - 1000][wrap];
            for dialect in DIALECTS {
                let mut batch = [0; 36];
                dialect.layout.stamp(&mut batch, 18, base + offset, SENT);
                prop_assert_eq!(batch.u32_at(dialect.layout.counter_offset()), (base + offset + dialect.first_id) as u32);
                let second = Header::Data { sequence: base + offset + 1, sent: SENT };
                prop_assert_eq!(dialect.decode(&batch[18..], base + skew), second);
                prop_assert_eq!(dialect.count_in_order(&batch, 18, base + skew), if skew == offset { 2 } else { 0 });
            }
        }
    }
}
