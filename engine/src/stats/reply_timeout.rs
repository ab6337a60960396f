//! How long to wait for a reply, by RFC 6298's estimate of the round trip.

use std::time::Duration;

/// The wait for a reply before any has come.
const FIRST_WAIT: Duration = Duration::from_millis(100);
/// The least wait. A precise timer slows each request, so the short one is only for so many after one was overdue.
const LEAST_WAIT: Duration = Duration::from_millis(10);
const LEAST_WAIT_WITH_LOSS: Duration = Duration::from_millis(1);
const REQUESTS_AFTER_LOSS: u32 = 2000;
const LONGEST_BACKOFF: Duration = Duration::from_secs(1);
/// In an outage each wait is this part of those before it, which is how well its length is known.
const OUTAGE_PART: u32 = 8;

#[derive(Default)]
pub(crate) struct ReplyTimeout {
    hold: Duration,
    /// The smoothed round trip, and its variation.
    estimate: Option<(Duration, Duration)>,
    /// The waits in a row that ran out, and their sum.
    misses: u32,
    waited: Duration,
    short_waits_left: u32,
}

impl ReplyTimeout {
    /// The peer holds each reply for `hold`.
    pub fn new(hold: Duration) -> Self {
        Self { hold, ..Self::default() }
    }

    pub fn value(&self) -> Duration {
        let usual =
            self.estimate.map_or(FIRST_WAIT + self.hold, |(mean, variation)| mean + mean.max(variation * 4));
        let usual = usual.max(if self.short_waits_left > 0 { LEAST_WAIT_WITH_LOSS } else { LEAST_WAIT });
        let backoff = match self.estimate {
            Some(_) => self.waited / OUTAGE_PART,
            // The path may be so slow that further requests would only fill its queue.
            None => usual * (1 << self.misses.saturating_sub(2).min(10)),
        };
        usual.max(backoff.min(LONGEST_BACKOFF))
    }

    /// The wait for the stream's last reply.
    pub fn last_value(&self) -> Duration {
        (self.value() * 4).max(self.waited).clamp(FIRST_WAIT, LONGEST_BACKOFF)
    }

    pub fn answered_after(&mut self, time: Duration) {
        let (mean, variation) = self.estimate.unwrap_or((time, time / 2));
        self.estimate = Some(((mean * 7 + time) / 8, (variation * 3 + mean.abs_diff(time)) / 4));
        (self.misses, self.waited) = (0, Duration::ZERO);
        self.short_waits_left = self.short_waits_left.saturating_sub(1);
    }

    pub fn missed(&mut self) {
        self.waited += self.value();
        self.misses = self.misses.saturating_add(1);
        self.short_waits_left = REQUESTS_AFTER_LOSS;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_wait_follows_the_path_and_backs_off_only_in_an_outage() {
        let waits = |round_trip, answers| {
            let mut timeout = ReplyTimeout::default();
            for _ in 0..answers {
                timeout.answered_after(Duration::from_micros(round_trip));
            }
            [0, 2, 2, 16, 99].map(|more| {
                for _ in 0..more {
                    timeout.missed();
                }
                timeout.value().as_millis()
            })
        };
        assert_eq!(waits(20, 50), [10, 1, 1, 11, 1000]);
        assert_eq!(waits(40_000, 50), [80, 80, 80, 328, 1000]);
        assert_eq!(waits(900_000, 50), [1800; 5]);
        assert_eq!(waits(0, 0), [100, 100, 400, 1000, 1000]);
    }
}
