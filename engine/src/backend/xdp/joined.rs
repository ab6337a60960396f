//! Lays small datagrams that came back to back end to end, as the kernel's GRO does, so that they are counted together.

/// Copying a larger datagram would cost what counting it alone does.
const LARGEST: usize = 128;
/// They share the first one's time of arrival.
const MOST: usize = 64;
/// A datagram that comes this long after the one before it keeps its own time.
const GAP_NANOS: u64 = 2000;

/// One datagram, or several of one size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Datagrams<'a> {
    pub bytes: &'a [u8],
    pub size: usize,
    pub tos: u8,
    /// Nanoseconds on `CLOCK_MONOTONIC`.
    pub arrived: i64,
}

pub(super) struct Joined {
    bytes: Box<[u8; LARGEST * MOST]>,
    length: usize,
    /// The length at which it is full; 0 while it is empty.
    full_at: usize,
    size: usize,
    tos: u8,
    first: i64,
    last: i64,
}

impl Joined {
    pub fn new() -> Self {
        Self {
            bytes: Box::new([0; LARGEST * MOST]),
            length: 0,
            full_at: 0,
            size: 0,
            tos: 0,
            first: 0,
            last: 0,
        }
    }

    /// Adds a datagram if it belongs with those that are here, and says whether it did.
    #[inline(always)]
    pub fn append(&mut self, payload: &[u8], tos: u8, arrived: i64) -> bool {
        let is_next = payload.len() == self.size
            && tos == self.tos
            && self.length < self.full_at
            && (arrived.wrapping_sub(self.last) as u64) < GAP_NANOS;
        if is_next {
            self.bytes[self.length..self.length + payload.len()].copy_from_slice(payload);
            (self.length, self.last) = (self.length + payload.len(), arrived);
        }
        is_next
    }

    /// Begins anew, after [`Joined::take`], and says whether the datagram is one to join others to.
    pub fn begin(&mut self, payload: &[u8], tos: u8, arrived: i64) -> bool {
        (self.size, self.tos, self.first, self.last) = (payload.len(), tos, arrived, arrived);
        self.full_at = if payload.len() <= LARGEST { payload.len() * MOST } else { 0 };
        self.append(payload, tos, arrived)
    }

    pub fn take(&mut self) -> Option<Datagrams<'_>> {
        self.full_at = 0;
        let bytes = &self.bytes[..std::mem::take(&mut self.length)];
        (!bytes.is_empty()).then_some(Datagrams {
            bytes,
            size: self.size,
            tos: self.tos,
            arrived: self.first,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::seeded())]
        #[test]
        fn each_datagram_comes_out_once_in_order_with_its_mark_and_nearly_its_time(
            runs in proptest::collection::vec(
                (proptest::sample::select(vec![0usize, 15, 18, 24, 128, 129]), 0u8..2, -500i64..4000, 1usize..150),
                1..6,
            ),
        ) {
            let (mut joined, mut now) = (Joined::new(), 0);
            let (mut sent, mut received) = (Vec::new(), Vec::new());
            let split = |run: Option<Datagrams<'_>>| -> Vec<_> {
                run.iter().flat_map(|run| run.bytes.chunks(run.size).map(|one| (one.to_vec(), run.tos, run.arrived))).collect()
            };
            for (size, tos, gap, count) in runs {
                for _ in 0..count {
                    now += gap;
                    let payload: Vec<u8> = (0..size).map(|place| (sent.len() + place) as u8).collect();
                    if !joined.append(&payload, tos, now) {
                        received.extend(split(joined.take()));
                        if !joined.begin(&payload, tos, now) {
                            received.push((payload.clone(), tos, now));
                        }
                    }
                    sent.push((payload, tos, now, gap));
                }
            }
            received.extend(split(joined.take()));
            prop_assert_eq!(received.len(), sent.len());
            for ((payload, tos, arrived, gap), out) in sent.into_iter().zip(received) {
                prop_assert_eq!((payload, tos), (out.0, out.1));
                let most_early = if (0..2000).contains(&gap) { 64 * 2000 } else { 0 };
                prop_assert!((0..=most_early).contains(&(arrived - out.2)));
            }
        }
    }
}
