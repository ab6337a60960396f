//! Datagrams of several sizes in one stream. A datagram's number tells its size, so the loss of each size is exact.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::error::{Error, ErrorKind};
use crate::units::{BitRate, ByteCount};

pub(crate) const MAX_SIZES: usize = 16;
const SIZES: Range<u64> = SizeMix::SMALLEST.0..65_508;
const MAX_CYCLE: u32 = 1000;
/// GSO takes only datagrams of one size, and without it a core sends not many times this.
const FASTEST_EVEN: f64 = 100_000.0;
const WINDOW: u16 = 96;

/// Sizes of datagrams, and how often each comes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "ListedMix", try_from = "ListedMix")]
pub struct SizeMix {
    /// Each size with its weight. Those that are not used have none.
    parts: [(u16, u16); MAX_SIZES],
    window: u16,
}

/// A mix as it travels. It is checked when it is read.
#[derive(Serialize, Deserialize)]
struct ListedMix {
    parts: Vec<(ByteCount, u32)>,
    window: u16,
}

impl From<SizeMix> for ListedMix {
    fn from(mix: SizeMix) -> Self {
        Self { parts: mix.parts().collect(), window: mix.window }
    }
}

impl TryFrom<ListedMix> for SizeMix {
    type Error = Error;

    fn try_from(listed: ListedMix) -> Result<Self, Error> {
        Ok(Self::new(&listed.parts)?.with_window(listed.window))
    }
}

/// The order of a mix's sizes, which repeats.
pub(crate) struct MixOrder {
    /// For each datagram: its size's place in the mix, and how many of that size come in a row from it on.
    cycle: Vec<(u8, u16)>,
}

fn common_divisor(first: u32, second: u32) -> u32 {
    if second == 0 { first } else { common_divisor(second, first % second) }
}

impl SizeMix {
    /// The least payload, which holds either protocol's header.
    pub const SMALLEST: ByteCount = ByteCount(18);

    /// From the payload sizes and their weights.
    pub fn new(parts: &[(ByteCount, u32)]) -> Result<Self, Error> {
        let divisor = parts.iter().fold(0, |divisor, part| common_divisor(divisor, part.1)).max(1);
        let repeats =
            |(index, part): (usize, &(ByteCount, u32))| parts[..index].iter().any(|p| p.0 == part.0);
        let broken = if !(1..=MAX_SIZES).contains(&parts.len()) {
            "a mix has 1 to 16 sizes"
        } else if !parts.iter().all(|part| SIZES.contains(&part.0.0)) {
            "a datagram of a mix is 18 to 65507 bytes long"
        } else if parts.iter().enumerate().any(repeats) {
            "a mix names each size once"
        } else if parts.iter().any(|part| part.1 == 0)
            || parts.iter().map(|part| u64::from(part.1 / divisor)).sum::<u64>() > MAX_CYCLE.into()
        {
            "a mix's weights are above 0, and add up to at most 1000"
        } else {
            let part = |index| {
                parts.get(index).map_or((0, 0), |&(size, weight): &(ByteCount, u32)| {
                    (size.0 as u16, (weight / divisor) as u16)
                })
            };
            return Ok(Self { parts: std::array::from_fn(part), window: 1 });
        };
        Err(Error::new(ErrorKind::InvalidPlan, broken))
    }

    /// Each size with its weight, in lowest terms.
    pub fn parts(&self) -> impl Iterator<Item = (ByteCount, u32)> + Clone + '_ {
        self.parts.iter().take_while(|part| part.1 > 0).map(|part| (ByteCount(part.0.into()), part.1.into()))
    }

    /// The mean payload, in bytes.
    pub fn mean(&self) -> f64 {
        self.parts().map(|(size, weight)| size.0 * u64::from(weight)).sum::<u64>() as f64
            / f64::from(self.cycle())
    }

    /// A fast stream sends each so many datagrams sorted by size, for the kernel to segment. 1 is evenly interleaved.
    pub fn window(&self) -> u16 {
        self.window
    }

    fn cycle(&self) -> u32 {
        self.parts().map(|(_, weight)| weight).sum()
    }

    /// The size that every datagram is taken for, to pace and to count them.
    pub(crate) fn block(&self) -> ByteCount {
        ByteCount(self.mean().round() as u64)
    }

    /// A small size that it does not have, for a datagram that must pass where one of its sizes does not.
    pub(crate) fn other_size(&self) -> ByteCount {
        ByteCount((64..).find(|&size| self.place_of(size).is_none()).unwrap_or_default() as u64)
    }

    #[inline]
    pub(crate) fn place_of(&self, size: usize) -> Option<usize> {
        self.parts.iter().position(|part| usize::from(part.0) == size)
    }

    /// The fewest datagrams that carry `amount`: from a stream's first on, or else from wherever a warm-up ends.
    pub(crate) fn datagrams_for(&self, amount: ByteCount, after_warm_up: bool) -> u64 {
        let payloads: Vec<u64> = self.parts().map(|(size, _)| size.0).collect();
        let sizes: Vec<u64> = MixOrder::of(self).cycle.iter().map(|at| payloads[usize::from(at.0)]).collect();
        let in_cycle: u64 = sizes.iter().sum();
        let for_rest = |first: usize| {
            let mut rest = amount.0 % in_cycle;
            let needed = sizes.iter().cycle().skip(first).take_while(|&&size| {
                let is_needed = rest > 0;
                rest = rest.saturating_sub(size);
                is_needed
            });
            needed.count() as u64
        };
        let firsts = 0..if after_warm_up { sizes.len() } else { 1 };
        amount.0 / in_cycle * sizes.len() as u64 + firsts.map(for_rest).max().unwrap_or(0)
    }

    pub(crate) fn with_window(self, window: u16) -> Self {
        Self { window: window.clamp(1, MAX_CYCLE as u16), ..self }
    }

    /// As it is sent at this rate, or flat out.
    pub(crate) fn sent_at(self, rate: Option<BitRate>, offload: bool) -> Self {
        let fast = rate.is_none_or(|rate| rate.0 as f64 / 8.0 / self.mean() > FASTEST_EVEN);
        self.with_window(if fast && offload { WINDOW } else { 1 })
    }
}

impl MixOrder {
    pub fn of(mix: &SizeMix) -> Self {
        let (total, window) = (mix.cycle() as usize, usize::from(mix.window));
        // Smooth weighted round robin: the size that is furthest behind its share goes next.
        let mut credits: Vec<i64> = mix.parts().map(|_| 0).collect();
        let mut next = |_| {
            credits
                .iter_mut()
                .zip(mix.parts())
                .for_each(|(credit, (_, weight))| *credit += i64::from(weight));
            let place = (0..credits.len()).rev().max_by_key(|&place| credits[place]).unwrap_or(0);
            credits[place] -= total as i64;
            place as u8
        };
        let mut places: Vec<u8> = (0..window.next_multiple_of(total)).map(&mut next).collect();
        places.chunks_mut(window).for_each(<[u8]>::sort_unstable);
        let runs = places.chunk_by(u8::eq);
        Self { cycle: runs.flat_map(|run| (1..=run.len() as u16).rev().map(|left| (run[0], left))).collect() }
    }

    /// The place of this datagram's size in the mix, and how many of that size come in a row from it on.
    #[inline]
    pub fn run_at(&self, sequence: u64) -> (usize, usize) {
        let (place, left) = self.cycle[(sequence % self.cycle.len() as u64) as usize];
        (place.into(), left.into())
    }

    /// How many of these datagrams have the size at this place.
    pub fn count(&self, place: usize, sequences: Range<u64>) -> u64 {
        let length = self.cycle.len() as u64;
        let among = |first: u64| {
            self.cycle[..first as usize].iter().filter(|at| usize::from(at.0) == place).count() as u64
        };
        let before = |end: u64| end / length * among(length) + among(end % length);
        before(sequences.end) - before(sequences.start)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn mix(parts: &[(u64, u32)]) -> Result<SizeMix, Error> {
        SizeMix::new(&parts.iter().map(|&(size, weight)| (ByteCount(size), weight)).collect::<Vec<_>>())
    }

    #[test]
    fn imix_is_evenly_interleaved_until_it_is_too_fast_for_that() {
        let imix = mix(&[(18, 70), (524, 40), (1472, 10)]).unwrap();
        let order = MixOrder::of(&imix.sent_at(Some(BitRate(100_000_000)), true));
        assert_eq!(std::array::from_fn(|at| order.run_at(at as u64).0), [0, 1, 0, 0, 1, 0, 2, 0, 1, 0, 1, 0]);
        assert_eq!([true, false].map(|offload| imix.sent_at(None, offload).window()), [WINDOW, 1]);
    }

    #[test]
    fn a_mix_that_cannot_be_sent_is_refused() {
        let many: Vec<_> = (20..37).map(|size| (size, 1)).collect();
        let bad: [&[_]; 7] = [
            &[],
            &many,
            &[(17, 1)],
            &[(65_508, 1)],
            &[(20, 1), (20, 2)],
            &[(20, 0)],
            &[(20, u32::MAX), (30, 2)],
        ];
        bad.iter().for_each(|parts| assert!(mix(parts).is_err(), "{parts:?}"));
    }

    proptest! {
        #![proptest_config(crate::seeded())]
        #[test]
        fn an_amount_takes_the_fewest_datagrams_that_carry_it(amount in 1u64..100_000, window in 1u16..200, first in 0u64..500) {
            let sizes = [18, 524, 1472];
            let imix = mix(&[(18, 7), (524, 4), (1472, 1)]).unwrap().with_window(window);
            let order = MixOrder::of(&imix);
            let bytes = |first, count| (first..first + count).map(|at| sizes[order.run_at(at).0]).sum::<u64>();
            let count = imix.datagrams_for(ByteCount(amount), false);
            prop_assert!(bytes(0, count) >= amount && bytes(0, count - 1) < amount);
            prop_assert!(bytes(first, imix.datagrams_for(ByteCount(amount), true)) >= amount);
        }

        #[test]
        fn counts_agree_with_the_order_and_keep_the_weights(
            weights in prop::collection::vec(1u32..60, 1..=MAX_SIZES), window in 1u16..300, first in 0u64..1 << 50, length in 0u64..2000,
        ) {
            let mix = mix(&(20..).zip(weights).collect::<Vec<_>>()).unwrap().with_window(window);
            let order = MixOrder::of(&mix);
            for (place, (_, weight)) in mix.parts().enumerate() {
                let sent = (first..first + length).filter(|&at| order.run_at(at).0 == place).count() as u64;
                prop_assert_eq!(order.count(place, first..first + length), sent);
                let whole = order.cycle.len() as u64;
                prop_assert_eq!(order.count(place, first..first + whole) * u64::from(mix.cycle()), whole * u64::from(weight));
            }
            let (place, left) = order.run_at(first);
            prop_assert!((first..first + left as u64).all(|at| order.run_at(at).0 == place));
        }
    }
}
