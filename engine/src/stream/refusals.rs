//! The datagrams that a sender's own host refuses, as it does without a route. Pure: time is an argument.
//!
//! A paced stream loses those that are due. An unpaced one has no schedule, and a refusal takes next to no time, so it
//! loses what it would have sent at its mean rate.

use std::time::Duration;

use crate::units::Moment;

/// The time between tries while no datagram has left, so that there is no rate to go by.
const UNRATED_GAP: Duration = Duration::from_millis(10);

#[derive(Debug, Default)]
pub(super) struct Refusals {
    pub count: u64,
    /// The last datagram whose send was tried again.
    retried: Option<u64>,
    /// The datagram after the last refused one.
    next: Option<u64>,
    /// What each refused datagram of the present run stands for, if that is known, and where they have got to.
    gap: Option<Duration>,
    due: Moment,
    /// The time that all refused datagrams stand for.
    lost_time: Duration,
    /// When the first datagram could leave, if others were refused before it.
    unrated_until: Moment,
}

impl Refusals {
    /// Whether a failed send is worth another try. An ICMP error about an earlier datagram fails one too, but once.
    pub fn retries(&mut self, sequence: u64) -> bool {
        self.next != Some(sequence) && self.retried.replace(sequence) != Some(sequence)
    }

    /// Records that `count` datagrams from `sequence` on were refused, in a stream that began at `start`. Returns when
    /// an unpaced sender would have been through with them.
    pub fn record(&mut self, sequence: u64, count: u64, start: Moment, now: Moment) -> Moment {
        if self.next.replace(sequence + count) != Some(sequence) {
            (self.gap, self.due) = (self.mean_gap(sequence, start, now), now);
        }
        let time = self.gap.unwrap_or(UNRATED_GAP).mul_f64(count as f64);
        self.count += count;
        self.lost_time += time;
        self.due += time;
        if self.gap.is_none() {
            self.unrated_until = self.due;
        }
        self.due
    }

    fn mean_gap(&self, sequence: u64, start: Moment, now: Moment) -> Option<Duration> {
        let left = sequence.saturating_sub(self.count);
        (left > 0).then(|| now.since(start).saturating_sub(self.lost_time).div_f64(left as f64))
    }

    /// What an unpaced stream of `total` datagrams would have sent from `zero` on, before it had a rate to go by.
    pub fn unrated(&self, total: u64, [start, zero, end]: [Moment; 3]) -> u64 {
        let time = self.unrated_until.since(zero);
        let gap = self.mean_gap(total, start, end).filter(|gap| !gap.is_zero());
        let due = gap.map_or(0.0, |gap| time.div_duration_f64(gap));
        (due - time.div_duration_f64(UNRATED_GAP)) as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn a_send_is_tried_again_once_and_not_within_a_run_of_refusals() {
        let mut refusals = Refusals::default();
        assert_eq!([refusals.retries(7), refusals.retries(7)], [true, false]);
        refusals.record(7, 2, Moment(0), Moment(700));
        assert_eq!([refusals.retries(9), refusals.retries(10)], [false, true]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 48, ..crate::seeded() })]
        #[test]
        fn an_unpaced_sender_loses_the_share_of_the_time_without_a_route(
            micros in 20u64..2000, from in prop_oneof![Just(0i64), 100i64..3000], length in 500i64..3000, batch in 1u64..9,
        ) {
            let [start, down, up, end] = [0, from, from + length, 6000].map(|millis| Moment(millis * 1_000_000));
            let (mut refusals, mut now, mut sequence) = (Refusals::default(), start, 0);
            while now < end {
                if (down..up).contains(&now) {
                    now = refusals.record(sequence, batch, start, now);
                } else {
                    now += Duration::from_micros(micros * batch);
                }
                sequence += batch;
            }
            let unrated = refusals.unrated(sequence, [start, start, end]);
            let loss = (refusals.count + unrated) as f64 / (sequence + unrated) as f64;
            prop_assert!((loss - length as f64 / 6000.0).abs() < 0.02, "{}", loss);
        }
    }
}
