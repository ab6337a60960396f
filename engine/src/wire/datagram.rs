//! The header of a test datagram, in every layout.

use super::fields::{Fields, FieldsMut, MAGIC};
use crate::units::Stamp;

/// The most bytes that any layout's header takes.
pub const HEADER_LEN: usize = 16;

/// How near a 32-bit id must be to the expected one to count as data although it is negative.
const WRAP_ZONE: i64 = 1 << 20;
/// No sender gets this far ahead: it would take 15 hours at 20 million datagrams a second.
const MAX_JUMP: u64 = 1 << 40;

/// Where a datagram keeps its number and its time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layout {
    /// A signed 32-bit id, seconds, microseconds.
    Id32,
    /// The same, then the id's upper half.
    Id64,
    /// Room for the upper half, but no promise that it is filled in.
    Id32Padded,
    /// Seconds, microseconds, a 32-bit count from 1.
    Count32,
    /// The same, with a 64-bit count.
    Count64,
}

/// What a datagram's header says. Sequence numbers count from 0 in every layout.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Header {
    Data {
        sequence: u64,
        sent: Stamp,
    },
    /// A negative id: the end of a stream of `total` datagrams. Some senders count this one among them.
    Fin {
        total: u64,
        sent: Stamp,
        counted: bool,
    },
    /// Not part of the stream.
    Other,
}

/// How one sender uses a layout.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HeaderFormat {
    pub layout: Layout,
    pub first_id: u64,
    /// A length that holds the header, and that this sender never uses.
    pub unused_length: Option<usize>,
}

impl Layout {
    /// Where the low 32 bits of a datagram's number are.
    pub(crate) fn counter_offset(self) -> usize {
        match self {
            Self::Id32 | Self::Id64 | Self::Id32Padded => 0,
            Self::Count32 => 8,
            Self::Count64 => 12,
        }
    }

    /// Numbers the datagrams of `size` bytes that fill `batch`, from `sequence`, all with one time.
    #[inline]
    pub fn stamp(self, batch: &mut [u8], size: usize, sequence: u64, sent: Stamp) {
        let mut time = [0u8; 8];
        time.put_stamp(0, sent);
        let numbered = batch.chunks_mut(size).zip(sequence..);
        match self {
            Self::Id32 => numbered.for_each(|(datagram, id)| {
                datagram.put_u32(0, id as u32);
                datagram.put(4, &time);
            }),
            Self::Id64 | Self::Id32Padded => numbered.for_each(|(datagram, id)| {
                datagram.put_u32(12, (id >> 32) as u32);
                datagram.put_u32(0, id as u32);
                datagram.put(4, &time);
            }),
            Self::Count32 => numbered.for_each(|(datagram, id)| {
                datagram.put_u32(8, (id + 1) as u32);
                datagram.put(0, &time);
            }),
            Self::Count64 => numbered.for_each(|(datagram, id)| {
                datagram.put_u64(8, id + 1);
                datagram.put(0, &time);
            }),
        }
    }

    /// Makes `datagram` the end of a stream of `total` datagrams.
    pub(crate) fn stamp_fin(self, datagram: &mut [u8], total: u64, sent: Stamp) {
        // The negated id of an empty stream would be data.
        let id = total.max(1).wrapping_neg();
        datagram.put_u32(0, id as u32);
        datagram.put_stamp(4, sent);
        if self != Self::Id32 {
            datagram.put_u32(12, (id >> 32) as u32);
        }
    }
}

/// Whether a datagram that is not part of a stream is a protocol's own, and not damaged data.
pub(crate) fn is_beside_stream(datagram: &[u8]) -> bool {
    datagram.len() < 12 || datagram.u32_at(4) == MAGIC
}

/// The number nearest `expected` whose low 32 bits are `low`.
#[inline]
fn unwrap_near(low: u32, expected: u64) -> i64 {
    (expected as i64).wrapping_add(i64::from(low.wrapping_sub(expected as u32) as i32))
}

impl HeaderFormat {
    /// Reads a header. `expected` is the next sequence number, which places a 32-bit id past its wrap.
    #[inline]
    pub fn decode(self, datagram: &[u8], expected: u64) -> Header {
        if datagram.len() < 12 {
            return Header::Other;
        }
        let next = expected + self.first_id;
        let (id, time_offset) = match self.layout {
            Layout::Id64 => {
                ((u64::from(datagram.u32_at(12)) << 32 | u64::from(datagram.u32_at(0))) as i64, 4)
            }
            Layout::Id32 | Layout::Id32Padded => (Self::widen_id(datagram.u32_at(0), next), 4),
            Layout::Count32 => {
                let near = unwrap_near(datagram.u32_at(8), next);
                (if near < 0 { near + (1 << 32) } else { near }, 0)
            }
            Layout::Count64 => ((datagram.u64_at(8) as i64).max(0), 0),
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
            Layout::Id64 => numbered
                .take_while(|&(datagram, id)| {
                    (datagram.u32_at(12), datagram.u32_at(0)) == ((id >> 32) as u32, id as u32)
                })
                .count(),
            Layout::Id32 | Layout::Id32Padded => {
                numbered.take_while(|&(datagram, id)| datagram.u32_at(0) == id as u32).count()
            }
            Layout::Count32 => numbered.take_while(|&(datagram, id)| datagram.u32_at(8) == id as u32).count(),
            Layout::Count64 => numbered.take_while(|&(datagram, id)| datagram.u64_at(8) == id).count(),
        }
    }

    /// A negative 32-bit id ends a stream, unless the stream has just counted up to it.
    #[inline]
    fn widen_id(low: u32, next: u64) -> i64 {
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
    const FORMATS: [HeaderFormat; 5] = [
        HeaderFormat { layout: Layout::Id32, first_id: 0, unused_length: None },
        HeaderFormat { layout: Layout::Id64, first_id: 0, unused_length: None },
        HeaderFormat { layout: Layout::Id32Padded, first_id: 0, unused_length: None },
        HeaderFormat { layout: Layout::Count32, first_id: 1, unused_length: None },
        HeaderFormat { layout: Layout::Count64, first_id: 1, unused_length: None },
    ];

    #[test]
    fn the_end_is_read_after_any_length_of_stream() {
        for format in &FORMATS[..3] {
            for total in [1, 87, 3_000_000_000, 5_000_000_000] {
                let mut datagram = [0; 18];
                format.layout.stamp_fin(&mut datagram, total, SENT);
                let fin = Header::Fin { total, sent: SENT, counted: false };
                assert_eq!(format.decode(&datagram, total - 1), fin, "{format:?}");
            }
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]
        #[test]
        fn numbers_survive_both_wraps(wrap in 0usize..4, offset in 0u64..2000, skew in 0u64..2000) {
            let base = [0, (1 << 31) - 1000, (1 << 32) - 1000, (1 << 33) - 1000][wrap];
            for format in FORMATS {
                let mut batch = [0; 36];
                format.layout.stamp(&mut batch, 18, base + offset, SENT);
                prop_assert_eq!(batch.u32_at(format.layout.counter_offset()), (base + offset + format.first_id) as u32);
                let second = Header::Data { sequence: base + offset + 1, sent: SENT };
                prop_assert_eq!(format.decode(&batch[18..], base + skew), second);
                prop_assert_eq!(format.count_in_order(&batch, 18, base + skew), if skew == offset { 2 } else { 0 });
            }
        }
    }
}
