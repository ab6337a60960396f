//! When requests are due, and how long their replies took.

use std::time::Duration;

use hdrhistogram::Histogram;

use super::request_outages::{RequestOutages, Silence};
use crate::units::{Moment, nanos};

/// In nanoseconds: times are kept to three digits between these.
const SHORTEST: u64 = 8;
const LONGEST: u64 = 3600 * 1_000_000_000;
/// A backlog is recorded in at most this many steps.
const BACKLOG_STEPS: u64 = 1000;

#[derive(Clone, Debug)]
pub(crate) struct RequestLog {
    times: Histogram<u64>,
    pub answered: u64,
    pub lost: u64,
    pub unsent: u64,
    pub outages: RequestOutages,
}

/// Bursts of requests at a fixed period. None is skipped, however late the replies are.
pub(crate) struct RequestSchedule {
    burst: u64,
    period: Duration,
    /// Of the current burst.
    pub due: Moment,
    /// How far past that time the requests before it ran. A timer that fires late is not the path's doing.
    pub behind: Duration,
    done: u64,
}

impl RequestLog {
    pub fn new() -> Self {
        let times = Histogram::new_with_bounds(SHORTEST, LONGEST, 3).expect("the bounds are valid");
        Self { times, answered: 0, lost: 0, unsent: 0, outages: RequestOutages::default() }
    }

    #[inline]
    pub fn record(&mut self, time: Duration) {
        self.times.saturating_record(nanos(time) as u64);
        self.answered += 1;
    }

    fn record_unsent(&mut self, waited_nanos: u64, count: u64) {
        self.times.saturating_record_n(waited_nanos, count);
        self.unsent = self.unsent.saturating_add(count);
    }

    pub fn merge(&mut self, other: &Self) {
        self.times.add(&other.times).expect("the bounds are the same");
        self.answered += other.answered;
        self.lost += other.lost;
        self.unsent += other.unsent;
    }

    pub fn quantile(&self, share: f64) -> Duration {
        Duration::from_nanos(self.times.value_at_quantile(share))
    }
}

impl RequestSchedule {
    pub fn new(start: Moment, burst: u32, period: Duration) -> Self {
        Self { burst: burst.into(), period, due: start, behind: Duration::ZERO, done: 0 }
    }

    /// A request was answered, or given up, at `now`.
    #[inline]
    pub fn advance(&mut self, now: Moment) {
        self.done += 1;
        let past_period = now.since(self.due + self.period);
        match self.done == self.burst {
            _ if self.period.is_zero() => {}
            true => (self.due, self.done, self.behind) = (self.due + self.period, 0, past_period),
            false => self.behind = self.behind.max(past_period),
        }
    }

    /// The requests that are still to be made, and were due by `moment`.
    fn due_by(&self, moment: Moment) -> u64 {
        let bursts = (moment.since(self.due).as_nanos() / self.period.as_nanos()) as u64 + 1;
        if moment < self.due { 0 } else { bursts.saturating_mul(self.burst) - self.done }
    }

    /// Gives up the requests that fell due in an outage, but at most `most`. Returns how many, and how many of them
    /// were due from `zero` on.
    pub fn skip(&mut self, outage: Silence, most: u64, zero: Moment, now: Moment) -> (u64, u64) {
        let backlog = (outage.behind.as_nanos() / self.period.as_nanos()) as u64;
        let skipped = self.due_by(outage.last).saturating_sub(backlog.saturating_mul(self.burst)).min(most);
        let counted = skipped.saturating_sub(self.due_by(zero - Duration::from_nanos(1)));
        let done = self.done.saturating_add(skipped);
        self.due += Duration::from_nanos((nanos(self.period) as u64).saturating_mul(done / self.burst));
        self.done = done % self.burst;
        self.behind = now.since(if self.done == 0 { self.due } else { self.due + self.period });
        (skipped, counted)
    }

    /// Records the bursts that were due from `zero` to `end`, and that replies held up until `now`, with that wait.
    pub fn record_backlog(&self, zero: Moment, end: Moment, now: Moment, log: &mut RequestLog) {
        let period = nanos(self.period) as u64;
        let before = |moment: Moment| (nanos(moment.since(self.due)) as u64).div_ceil(period.max(1));
        if self.behind.is_zero() {
            return;
        }
        if self.done > 0 {
            log.record_unsent(nanos(self.behind) as u64, self.burst - self.done);
        }
        let bursts = before(zero).max((self.done > 0).into())..before(end.min(now));
        let step = bursts.end.saturating_sub(bursts.start).div_ceil(BACKLOG_STEPS).max(1);
        for first in bursts.clone().step_by(step as usize) {
            let count = step.min(bursts.end - first).saturating_mul(self.burst);
            log.record_unsent(nanos(now.since(self.due)) as u64 - first * period, count);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    const MILLI: Duration = Duration::from_millis(1);

    /// A second with one request each millisecond, whose replies take 0.1 ms but for one.
    fn with_stall(at: u64, stall: Duration) -> RequestLog {
        let (mut schedule, mut log) = (RequestSchedule::new(Moment(0), 1, MILLI), RequestLog::new());
        let (mut now, end) = (Moment(0), Moment(0) + MILLI * 1000);
        while now.max(schedule.due) < end {
            let time = if log.answered == at { stall } else { MILLI / 10 };
            log.record(time + schedule.behind);
            now = now.max(schedule.due) + time;
            schedule.advance(now);
        }
        schedule.record_backlog(Moment(0), end, now, &mut log);
        log
    }

    #[test]
    fn a_late_reply_counts_against_the_requests_behind_it() {
        for (at, unsent) in [(100, 0), (800, 199)] {
            let log = with_stall(at, MILLI * 200);
            assert_eq!((log.unsent, log.quantile(0.5).as_micros()), (unsent, 100));
            assert!((188..=192).contains(&log.quantile(0.99).as_millis()), "{:?}", log.quantile(0.99));
        }
    }

    #[test]
    fn a_burst_that_outlasts_its_period_holds_up_its_own_rest() {
        let (mut schedule, mut log) = (RequestSchedule::new(Moment(0), 10, MILLI * 1000), RequestLog::new());
        (1..=4).for_each(|replies| schedule.advance(Moment(0) + MILLI * 300 * replies));
        schedule.record_backlog(Moment(0), Moment(0) + MILLI * 1000, Moment(0) + MILLI * 1200, &mut log);
        assert_eq!((log.unsent, log.quantile(1.0).as_millis()), (6, 200));
    }

    #[test]
    fn an_outage_takes_the_requests_that_fell_due_in_it() {
        let at = |millis| Moment(0) + MILLI * millis;
        let (mut schedule, mut outages) =
            (RequestSchedule::new(at(0), 2, MILLI * 10), RequestOutages::default());
        for sent in [0, 5, 20, 40, 95] {
            outages.missed(at(sent), Duration::ZERO, 1);
            schedule.advance(at(sent));
        }
        assert!(outages.end_silence());
        assert_eq!(schedule.skip(outages.take().unwrap(), u64::MAX, at(50), at(103)), (15, 10));
        assert_eq!((schedule.due, schedule.behind), (at(100), MILLI * 3));
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 64, ..crate::seeded() })]
        #[test]
        fn every_request_that_was_due_is_accounted_for(at in 0u64..1000, stall in 0u64..3_000_000) {
            let log = with_stall(at, Duration::from_micros(stall));
            prop_assert_eq!((log.answered + log.unsent, log.times.len()), (1000, 1000));
        }
    }
}
