//! A server's log of what anyone can cause at will.

use std::time::Duration;

use crate::protocol::budget::Budget;
use crate::units::Moment;

const LOG_BURST: u32 = 10;
const LOG_PERIOD: Duration = Duration::from_secs(1);

/// Lets a burst of log lines through, and then one a second.
#[derive(Debug)]
pub(crate) struct LogBudget {
    lines: Budget,
    skipped: u64,
}

impl Default for LogBudget {
    fn default() -> Self {
        Self { lines: Budget::new(LOG_PERIOD, LOG_BURST), skipped: 0 }
    }
}

impl LogBudget {
    /// The lines that were skipped since the last one, if this one may be written.
    pub fn spend(&mut self, now: Moment) -> Option<u64> {
        if !self.lines.spend(now) {
            self.skipped += 1;
            return None;
        }
        Some(std::mem::take(&mut self.skipped))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_is_logged_once_a_second() {
        let mut budget = LogBudget::default();
        let written: Vec<u64> =
            (0..5000).filter_map(|millis| budget.spend(Moment(millis * 1_000_000))).collect();
        assert_eq!((written.len(), written.last()), (15, Some(&999)));
    }
}
