//! A bound on how often something is done.

use std::time::Duration;

use crate::units::Moment;

/// A token bucket: it allows a burst, and then one for each period.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Budget {
    period: Duration,
    burst: u32,
    /// When the budget will be whole again.
    refilled_at: Moment,
}

impl Budget {
    pub const fn new(period: Duration, burst: u32) -> Self {
        Self { period, burst, refilled_at: Moment(0) }
    }

    /// Takes one, if one is left.
    pub fn spend(&mut self, now: Moment) -> bool {
        let is_left = self.refilled_at.since(now) < self.period * self.burst;
        if is_left {
            self.refilled_at = self.refilled_at.max(now) + self.period;
        }
        is_left
    }
}
