//! `-P auto`: how many streams to try next, and how many to choose.

use std::time::Duration;

use ringperf_engine::BitRate;

/// Totals this close to the best one are as good.
const AS_GOOD: f64 = 0.96;
/// A real iperf3 server takes no more.
pub const MAX_STREAMS: u32 = 128;

/// The total that a number of streams reached.
#[derive(Clone, Copy, Debug)]
pub struct Trial {
    pub streams: u32,
    pub total: BitRate,
    /// The least difference that the trial can show. It matters on a slow link, where a trial has few packets.
    pub resolution: BitRate,
}

impl Trial {
    pub fn is_coarse(self) -> bool {
        self.resolution.0 as f64 > self.total.0 as f64 * (1.0 - AS_GOOD)
    }

    fn is_as_good_as(self, best: BitRate) -> bool {
        let is_unresolved = self.total > BitRate(0) && self.total.0 + self.resolution.0 >= best.0;
        is_unresolved || self.total.0 as f64 >= best.0 as f64 * AS_GOOD
    }
}

/// The fewest streams that were as good as any.
pub fn choose(trials: &[Trial]) -> Option<Trial> {
    let best = trials.iter().map(|trial| trial.total).max()?;
    trials.iter().filter(|trial| trial.is_as_good_as(best)).min_by_key(|trial| trial.streams).copied()
}

/// Doubles up to `most` while that gains, halves the gap below the choice, and doubles once more. `None` ends the trials.
pub fn next(trials: &[Trial], most: u32) -> Option<u32> {
    let Some(Trial { streams: chosen, .. }) = choose(trials) else { return Some(1) };
    let counts = || trials.iter().map(|trial| trial.streams);
    let highest = counts().max()?;
    let double_below = |bound: u32| (highest < bound && highest * 2 <= most).then_some(highest * 2);
    let fewer = counts().filter(|&count| count < chosen).max();
    let between =
        fewer.filter(|fewer| chosen - fewer > (chosen / 8).max(1)).map(|fewer| fewer.midpoint(chosen));
    // One doubling may gain nothing by chance: a glitch, or two flows hashed to one queue or link.
    double_below(chosen + 1).or(between).or(double_below(chosen * 4))
}

/// What each trial took to connect and to drain, with its streams.
#[derive(Default)]
pub struct Overheads(Vec<(u32, Duration)>);

impl Overheads {
    pub fn record(&mut self, streams: u32, overhead: Duration) {
        self.0.push((streams, overhead));
    }

    /// More streams than any trial had may take longer in proportion.
    pub fn expected(&self, streams: u32) -> Duration {
        let next_above = self.0.iter().filter(|&&(count, _)| count >= streams).min();
        let known = next_above.or(self.0.iter().max());
        known.map_or(Duration::ZERO, |&(count, overhead)| overhead * streams.max(count) / count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    /// The choice, and the counts that were tried.
    fn search(most: u32, total: impl Fn(u32) -> u32) -> (u32, Vec<u32>) {
        let mut trials = Vec::new();
        while let Some(streams) = next(&trials, most) {
            trials.push(Trial { streams, total: BitRate(total(streams).into()), resolution: BitRate(2) });
        }
        (choose(&trials).unwrap().streams, trials.iter().map(|trial| trial.streams).collect())
    }

    #[test]
    fn a_link_that_one_stream_fills_gets_one() {
        assert_eq!(search(MAX_STREAMS, |streams| 1000 + 10 * streams), (1, vec![1, 2, 4]));
    }

    #[test]
    fn a_gain_of_a_packet_or_two_is_none_unless_nothing_had_arrived() {
        assert_eq!(search(MAX_STREAMS, |streams| if streams == 1 { 7 } else { 9 }).0, 1);
        assert_eq!(search(MAX_STREAMS, |streams| if streams == 1 { 0 } else { 1 }).0, 2);
    }

    #[test]
    fn flows_capped_at_a_fifth_need_five() {
        let found = search(MAX_STREAMS, |streams| streams.min(5) * 200);
        assert_eq!(found, (5, vec![1, 2, 4, 8, 16, 6, 5, 32]));
    }

    #[test]
    fn one_doubling_without_gain_does_not_end_the_trials() {
        assert_eq!(search(MAX_STREAMS, |streams| if streams < 3 { 500 } else { 1000 }).0, 3);
    }

    #[test]
    fn no_more_are_tried_than_the_server_takes() {
        assert_eq!(search(7, |streams| streams * 100), (4, vec![1, 2, 4, 3]));
    }

    #[test]
    fn a_trials_overhead_is_expected_from_the_nearest_with_as_many_streams() {
        let mut overheads = Overheads::default();
        for (streams, millis) in [(8, 200), (16, 300), (5, 150)] {
            overheads.record(streams, Duration::from_millis(millis));
        }
        assert_eq!([6, 12, 32].map(|streams| overheads.expected(streams).as_millis()), [200, 300, 600]);
    }

    proptest! {
        #![proptest_config(crate::seeded())]
        #[test]
        fn the_link_is_filled_with_few_streams_to_spare(cap in 8u32..1500) {
            let (chosen, tried) = search(MAX_STREAMS, |streams| (streams * cap).min(1000));
            prop_assert!(chosen * cap >= 960 && (chosen - 1) * cap < 1100 && tried.len() <= 12, "{:?}", tried);
        }
    }
}
