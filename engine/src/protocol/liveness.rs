//! Whether a silent peer is gone. Every wait is a fixed part, which suits a fast path, and an allowance for what
//! this path has shown: its round trip, its queue, and the silences that it came back from.

use std::time::Duration;

use crate::units::Moment;

/// The longest time between two steps of a state machine.
pub(crate) const TICK: Duration = Duration::from_millis(100);
/// How long a peer on a fast path gets for an answer that takes no work.
pub(crate) const GRACE: Duration = Duration::from_secs(2);
/// How often an end shows that it is there, where UDP traffic would not show it.
pub(crate) const KEEPALIVE: Duration = Duration::from_secs(1);
/// An end that was held up itself has missed what the peer did meanwhile, so it watches this long to judge it.
pub(crate) const LEAST_WATCH: Duration = Duration::from_millis(500);
/// TCP's retransmission timer runs to three times the longest round trip, and doubles when it fires.
const DELAYS_ALLOWED: u32 = 8;

#[derive(Clone, Debug)]
pub(crate) struct Liveness {
    idle_timeout: Duration,
    /// The longest round trip, or time in a queue.
    delay: Duration,
    /// The longest silence that ended, beyond the peer's own pauses.
    stall: Duration,
    last_data: Option<Moment>,
    last_sign: Moment,
    last_keepalive: Option<Moment>,
    now: Moment,
    previous_look: Moment,
    watching_since: Moment,
}

impl Liveness {
    pub fn new(now: Moment, idle_timeout: Duration) -> Self {
        Self {
            idle_timeout,
            delay: Duration::ZERO,
            stall: Duration::ZERO,
            last_data: None,
            last_sign: now,
            last_keepalive: None,
            now,
            previous_look: now,
            watching_since: now - LEAST_WATCH,
        }
    }

    pub fn advance(&mut self, now: Moment) {
        if now.since(self.now) > TICK + LEAST_WATCH {
            self.watching_since = now;
        }
        self.previous_look = std::mem::replace(&mut self.now, now);
    }

    pub fn saw_delay(&mut self, delay: Duration) {
        self.delay = self.delay.max(delay);
    }

    /// Data came this long after its sender was to stop. A sender that never stops must not be waited for for ever.
    pub fn saw_overrun(&mut self, overrun: Duration) {
        self.saw_delay(overrun.min(self.idle_timeout / DELAYS_ALLOWED));
    }

    fn silence_ended(&mut self, began: Option<Moment>, usual: Duration) {
        let silence = began.map_or(Duration::ZERO, |began| self.previous_look.since(began));
        self.stall = self.stall.max(silence.saturating_sub(usual));
    }

    /// A stream moved at `at`. Its sender may rightly pause for `gap`.
    pub fn saw_data(&mut self, at: Moment, gap: Duration) {
        if Some(at) > self.last_data {
            self.silence_ended(self.last_data, gap);
            (self.last_data, self.last_sign) = (Some(at), self.last_sign.max(at));
        }
    }

    /// Something other than test traffic got through.
    pub fn saw_sign(&mut self) {
        self.last_sign = self.now;
    }

    /// The peer's host is there, whether or not the peer is.
    pub fn saw_keepalive(&mut self, period: Duration) {
        // Kernels round such timers up.
        self.silence_ended(self.last_keepalive, period + period / 4);
        self.last_keepalive = Some(self.now);
    }

    pub fn last_sign(&self) -> Moment {
        self.last_sign
    }

    pub fn last_keepalive(&self) -> Moment {
        self.last_keepalive.unwrap_or_default()
    }

    /// The time that this path may add to any wait.
    pub fn allowance(&self) -> Duration {
        self.delay.max(self.stall).saturating_mul(DELAYS_ALLOWED)
    }

    /// The longest that anything may stand still.
    pub fn idle_limit(&self) -> Duration {
        self.idle_timeout.saturating_add(self.delay)
    }

    /// Whether `limit` and the allowance have passed since `since`, whatever else went on.
    pub fn is_late(&self, since: Moment, limit: Duration) -> bool {
        let limit = limit.saturating_add(self.allowance()).min(self.idle_limit().max(limit));
        self.now.since(since) > limit && self.now.since(self.watching_since) >= LEAST_WATCH
    }

    /// The same, but anything that gets through starts the wait anew.
    pub fn is_silent(&self, since: Moment, limit: Duration) -> bool {
        self.is_late(since.max(self.last_sign), limit)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The seconds until a silence from `now` on is taken for the peer's end.
    fn timeout(mut liveness: Liveness) -> f64 {
        let since = liveness.now;
        while !liveness.is_silent(since, GRACE) {
            liveness.advance(liveness.now + TICK);
        }
        liveness.now.since(since).as_secs_f64()
    }

    #[test]
    fn a_wait_follows_the_path_up_to_the_idle_timeout() {
        let with_delay = |millis| {
            let mut liveness = Liveness::new(Moment(0), Duration::from_secs(60));
            liveness.saw_delay(Duration::from_millis(millis));
            timeout(liveness)
        };
        assert_eq!([0, 1, 1000, 30_000].map(with_delay), [2.1, 2.1, 10.1, 90.1]);
    }

    #[test]
    fn an_end_that_was_frozen_watches_before_it_judges() {
        let mut liveness = Liveness::new(Moment(0), Duration::from_secs(60));
        liveness.advance(Moment(0) + GRACE * 10);
        assert!(!liveness.is_silent(Moment(0), GRACE));
        liveness.advance(liveness.now + LEAST_WATCH);
        assert!(liveness.is_silent(Moment(0), GRACE));
    }
}
