//! Which rate to try next, in the search for the highest one that passes.

use ringperf_engine::{BitRate, ByteCount, Share};

/// The search ends when the highest pass and the lowest failure are this close.
const RESOLUTION: f64 = 0.005;
const FIRST_STEP: f64 = 0.01;
const MAX_TRIALS: u32 = 24;
/// Below this share of the first guess, no rate is taken to pass.
const HOPELESS: f64 = 1e-3;

#[derive(Debug)]
pub struct SearchOptions {
    pub max_loss: Share,
    /// Ethernet frames, with their checksum. Empty for the plan's own size.
    pub frame_sizes: Vec<ByteCount>,
}

/// Starts at a guess, strides away from it until a pass and a failure enclose the answer, and then halves.
#[derive(Debug)]
pub struct Search {
    guess: f64,
    /// The rate of the first trial, which failed.
    ceiling: f64,
    passed: Option<f64>,
    failed: Option<f64>,
    step: f64,
    trials: u32,
}

impl Search {
    /// `offered` failed, and `delivered` of it got through.
    pub fn new(offered: BitRate, delivered: BitRate) -> Self {
        let ceiling = offered.0 as f64;
        let guess = if delivered.0 == 0 {
            ceiling / 2.0
        } else {
            (delivered.0 as f64).min(ceiling * (1.0 - FIRST_STEP))
        };
        Self { guess, ceiling, passed: None, failed: None, step: FIRST_STEP / 2.0, trials: 0 }
    }

    pub fn next(&self) -> Option<BitRate> {
        let rate = match (self.passed, self.failed) {
            _ if self.trials >= MAX_TRIALS => None,
            (None, None) => Some(self.guess),
            (None, Some(failed)) => {
                Some(failed / (1.0 + self.step)).filter(|&rate| rate > self.guess * HOPELESS)
            }
            (Some(passed), None) if passed * (1.0 + self.step) < self.ceiling => {
                Some(passed * (1.0 + self.step))
            }
            (Some(passed), failed) => Some(failed.unwrap_or(self.ceiling))
                .filter(|failed| failed / passed > 1.0 + RESOLUTION)
                .map(|failed| (passed * failed).sqrt()),
        };
        rate.map(|rate| BitRate(rate as u64)).filter(|rate| rate.0 > 0)
    }

    pub fn record(&mut self, rate: BitRate, passed: bool) {
        *(if passed { &mut self.passed } else { &mut self.failed }) = Some(rate.0 as f64);
        (self.step, self.trials) = (self.step * if self.trials == 0 { 2.0 } else { 3.0 }, self.trials + 1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn find(capacity: u64, delivered: u64) -> Option<u64> {
        let (mut search, mut best) = (Search::new(BitRate(100_000_000_000), BitRate(delivered)), None);
        while let Some(rate) = search.next() {
            search.record(rate, rate.0 <= capacity);
            best = best.max(Some(rate.0).filter(|&rate| rate <= capacity));
        }
        best
    }

    #[test]
    fn a_path_that_always_loses_has_no_rate() {
        assert_eq!(find(0, 1_000_000_000), None);
    }

    proptest! {
        #![proptest_config(crate::seeded())]
        #[test]
        fn the_capacity_is_found_to_half_a_percent(capacity in 1_000_000u64..99_000_000_000, skew in 0.05f64..20.0) {
            let found = find(capacity, (capacity as f64 * skew) as u64).unwrap();
            prop_assert!(found <= capacity && found as f64 >= capacity as f64 * 0.995, "{}", found);
        }
    }
}
