//! Tells a blackout from scattered loss, in a stream that makes one request at a time.
//!
//! Such a stream makes few requests while it gets no replies, so the share of them that is lost would hide the
//! blackout. The requests that it kept from being made count as lost too.

use std::time::Duration;

use crate::units::Moment;

/// A shorter silence costs no more than the requests that were lost in it.
const SHORTEST: Duration = Duration::from_millis(20);
/// A run of misses is an outage if scattered loss would make it this rarely.
const CHANCE: f64 = 1e-6;
/// The scattered loss that is allowed for, at the least and at the most.
const SCATTERED: (f64, f64) = (0.05, 0.9);

/// Tries in a row that got no answer.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Silence {
    /// When the first and the last were made.
    pub first: Moment,
    pub last: Moment,
    /// How far the stream was behind its schedule before.
    pub behind: Duration,
    tries: u32,
    /// Those that were requests, and so count as lost already.
    pub requests: u64,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct RequestOutages {
    open: Option<Silence>,
    ended: Option<Silence>,
    answered: u64,
    scattered: u64,
}

impl RequestOutages {
    /// A try that was made at `sent` is overdue. It stands for `requests`: one, or none if it only probed the path.
    pub fn missed(&mut self, sent: Moment, behind: Duration, requests: u64) {
        let silence =
            self.open.get_or_insert(Silence { first: sent, last: sent, behind, tries: 0, requests: 0 });
        silence.last = sent;
        silence.tries = silence.tries.saturating_add(1);
        silence.requests += requests;
    }

    /// The request that was made at `sent` has its reply.
    #[inline]
    pub fn answered(&mut self, sent: Moment) {
        self.answered += 1;
        match &mut self.open {
            Some(silence) if sent > silence.last => _ = self.end_silence(),
            // Up to here the path was only slow.
            Some(silence) if sent >= silence.first => {
                silence.first = sent;
                silence.tries = silence.tries.saturating_sub(1);
                silence.requests = silence.requests.saturating_sub(1);
            }
            _ => {}
        }
    }

    /// The silence was a delay, and lost nothing.
    pub fn forget_silence(&mut self) {
        self.open = None;
    }

    /// Says whether it was an outage.
    #[cold]
    pub fn end_silence(&mut self) -> bool {
        let Some(silence) = self.open.take() else { return false };
        let loss = self.scattered as f64 / (self.scattered + self.answered).max(1) as f64;
        let chance = loss.clamp(SCATTERED.0, SCATTERED.1).powf(silence.tries.into());
        let is_outage = chance < CHANCE && silence.last.since(silence.first) >= SHORTEST;
        if is_outage {
            self.ended = Some(silence);
        } else {
            self.scattered += u64::from(silence.tries);
        }
        is_outage
    }

    /// The outage that has just ended.
    #[inline]
    pub fn take(&mut self) -> Option<Silence> {
        self.ended.take()
    }
}

/// The outages of a stream that has no schedule, and goes as fast as its replies come.
#[derive(Debug, Default)]
pub(crate) struct Downtime {
    time: Duration,
    requests: u64,
}

impl Downtime {
    /// Only the time from `zero` on counts.
    pub fn add(&mut self, outage: Silence, zero: Moment) {
        if outage.last > zero {
            self.time += outage.last.since(outage.first.max(zero));
            self.requests += outage.requests;
        }
    }

    /// The further requests that a stream would have made, which made `made` within `time`.
    pub fn requests_not_made(&self, made: u64, time: Duration) -> u64 {
        let uptime = time.saturating_sub(self.time).max(SHORTEST);
        let due = made.saturating_sub(self.requests) as f64 * self.time.div_duration_f64(uptime);
        (due as u64).saturating_sub(self.requests)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::stats::ReplyTimeout;
    use proptest::prelude::*;

    const TIME: Duration = Duration::from_secs(5);

    /// The requests that were answered, lost, and not made.
    fn run(round_trip: Duration, mut loses: impl FnMut(Moment) -> bool) -> [u64; 3] {
        let (mut outages, mut timeout) = (RequestOutages::default(), ReplyTimeout::default());
        let (mut downtime, mut now, mut lost) = (Downtime::default(), Moment(0), 0);
        while now < Moment(0) + TIME {
            if loses(now) {
                outages.missed(now, Duration::ZERO, 1);
                now += timeout.value();
                timeout.missed();
                lost += 1;
            } else {
                outages.answered(now);
                now += round_trip;
                timeout.answered_after(round_trip);
            }
            if let Some(outage) = outages.take() {
                downtime.add(outage, Moment(0));
            }
        }
        [outages.answered, lost, downtime.requests_not_made(outages.answered + lost, TIME)]
    }

    #[test]
    fn late_replies_make_no_outage() {
        let (mut outages, sent) = (RequestOutages::default(), (0..30).map(|step| Moment(step * 10_000_000)));
        for at in sent.clone() {
            outages.missed(at, Duration::ZERO, 1);
        }
        for at in sent.chain([Moment(1_000_000_000)]) {
            outages.answered(at);
        }
        assert!(outages.take().is_none());
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 32, ..crate::seeded() })]
        #[test]
        fn a_blackout_loses_about_its_share_of_the_time(micros in 200u64..20_000, from in 100i64..2000, length in 500i64..2000) {
            let blackout = Moment(from * 1_000_000)..Moment((from + length) * 1_000_000);
            let [answered, lost, not_made] = run(Duration::from_micros(micros), |now| blackout.contains(&now));
            let share = (lost + not_made) as f64 / (answered + lost + not_made) as f64 / (length as f64 / 5000.0);
            prop_assert!((0.85..1.02).contains(&share), "{}", share);
        }

        #[test]
        fn scattered_loss_adds_nothing(micros in 200u64..20_000, percent in 0u32..30, seed: u64) {
            let mut random = fastrand::Rng::with_seed(seed);
            prop_assert_eq!(run(Duration::from_micros(micros), |_| random.u32(..100) < percent)[2], 0);
        }
    }
}
