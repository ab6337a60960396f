//! How a set of delays is distributed.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::units::{Seconds, Share};

/// The count, mean, extremes and standard deviation of some times.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Spread {
    count: u64,
    mean: f64,
    min: f64,
    max: f64,
    /// The sum of squared deviations from the mean.
    squares: f64,
}

impl Spread {
    pub(crate) fn from_summary(count: u64, [mean, min, max, deviation]: [Seconds; 4]) -> Self {
        let squares = deviation.0.powi(2) * count.saturating_sub(1) as f64;
        Self { count, mean: mean.0, min: min.0, max: max.0, squares }
    }

    pub(crate) fn record(&mut self, time: Seconds) {
        self.merge(&Self { count: 1, mean: time.0, min: time.0, max: time.0, squares: 0.0 });
    }

    pub(crate) fn merge(&mut self, other: &Self) {
        if self.count == 0 {
            *self = *other;
        } else if other.count > 0 {
            let weight = other.count as f64 / (self.count + other.count) as f64;
            let shift = other.mean - self.mean;
            self.squares += other.squares + shift * shift * self.count as f64 * weight;
            self.mean += shift * weight;
            self.count += other.count;
            self.min = self.min.min(other.min);
            self.max = self.max.max(other.max);
        }
    }

    /// The number of times; the other figures are zero when this is.
    pub fn count(&self) -> u64 {
        self.count
    }

    /// Their mean.
    pub fn mean(&self) -> Seconds {
        Seconds(self.mean)
    }

    /// The shortest.
    pub fn min(&self) -> Seconds {
        Seconds(self.min)
    }

    /// The longest.
    pub fn max(&self) -> Seconds {
        Seconds(self.max)
    }

    /// Their sample standard deviation.
    pub fn deviation(&self) -> Seconds {
        Seconds((self.squares / (self.count.max(2) - 1) as f64).sqrt())
    }
}

/// Times counted in bins of equal width from zero, as iperf 2 prints them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Histogram {
    width: Duration,
    bins: Vec<u64>,
    below: u64,
    above: u64,
}

impl Histogram {
    pub(crate) fn new(width: Duration, bins: u32) -> Self {
        Self { width, bins: vec![0; bins as usize], below: 0, above: 0 }
    }

    pub(crate) fn record(&mut self, time: Seconds) {
        match self.bins.get_mut((time.0 / self.width.as_secs_f64()) as usize) {
            _ if time.0 < 0.0 => self.below += 1,
            Some(bin) => *bin += 1,
            None => self.above += 1,
        }
    }

    pub(crate) fn merge(&mut self, other: &Self) {
        self.bins.iter_mut().zip(&other.bins).for_each(|(bin, more)| *bin += more);
        (self.below, self.above) = (self.below + other.below, self.above + other.above);
    }

    pub(crate) fn clear(&mut self) {
        self.bins.fill(0);
        (self.below, self.above) = (0, 0);
    }

    pub(crate) fn memory(&self) -> usize {
        size_of_val(&self.bins[..])
    }

    /// The width of a bin.
    pub fn width(&self) -> Duration {
        self.width
    }

    /// The bins that are not empty: each one's number, from 1, and its count.
    pub fn bins(&self) -> impl Iterator<Item = (usize, u64)> + '_ {
        (1..).zip(self.bins.iter().copied()).filter(|&(_, count)| count > 0)
    }

    /// How many times were below zero, and how many beyond the last bin.
    pub fn out_of_bounds(&self) -> (u64, u64) {
        (self.below, self.above)
    }

    /// The number of times, those out of bounds too.
    pub fn count(&self) -> u64 {
        self.below + self.above + self.bins.iter().sum::<u64>()
    }

    /// The number of the bin by which this share of the times is reached.
    pub fn bin_at(&self, share: Share) -> usize {
        let wanted = share.0 * self.count() as f64;
        let mut so_far = self.below;
        let reached = self.bins().find(|&(_, count)| {
            so_far += count;
            so_far as f64 >= wanted
        });
        reached.map_or(self.bins.len(), |(number, _)| number)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn times_fall_in_their_bins() {
        let mut histogram = Histogram::new(Duration::from_millis(1), 10);
        for millis in [-1.0, 0.5, 0.7, 2.5, 99.0] {
            histogram.record(Seconds(millis / 1e3));
        }
        assert_eq!(histogram.bins().collect::<Vec<_>>(), [(1, 2), (3, 1)]);
        assert_eq!((histogram.out_of_bounds(), histogram.count()), ((1, 1), 5));
        assert_eq!([0.5, 0.8, 1.0].map(|share| histogram.bin_at(Share(share))), [1, 3, 10]);
    }

    proptest! {
        #![proptest_config(crate::seeded())]
        #[test]
        fn merged_spreads_match_the_textbook(times in proptest::collection::vec(-5.0f64..5.0, 2..60), cut in 0usize..60) {
            let (mut first, mut second) = (Spread::default(), Spread::default());
            for (index, &time) in times.iter().enumerate() {
                if index < cut { &mut first } else { &mut second }.record(Seconds(time));
            }
            first.merge(&second);
            let mean = times.iter().sum::<f64>() / times.len() as f64;
            let variance = times.iter().map(|time| (time - mean).powi(2)).sum::<f64>() / (times.len() - 1) as f64;
            prop_assert!((first.mean().0 - mean).abs() < 1e-9 && (first.deviation().0 - variance.sqrt()).abs() < 1e-9);
            prop_assert_eq!(first.max().0, times.iter().copied().fold(f64::MIN, f64::max));
        }
    }
}
