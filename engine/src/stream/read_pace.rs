//! Holds a TCP receiver to a rate, as a slow application would be.

use std::time::Duration;

use crate::units::{BitRate, ByteCount, Moment};

/// A read takes this much time's worth at most.
const READ_TIME: Duration = Duration::from_millis(1);
const LEAST_READ: usize = 128;
/// A reader that woke late makes up for this much. One that had nothing to read does not save up more.
const CREDIT: Duration = Duration::from_millis(50);

/// Pure: what was read, and when, are arguments.
pub(super) struct ReadPace {
    rate: BitRate,
    /// When to read next.
    pub due: Moment,
}

impl ReadPace {
    pub fn new(rate: BitRate, start: Moment) -> Self {
        Self { rate, due: start }
    }

    pub fn largest_read(&self) -> usize {
        self.rate.bytes_in(READ_TIME).as_usize().max(LEAST_READ)
    }

    pub fn took(&mut self, bytes: ByteCount, now: Moment) {
        let worth = Duration::from_secs_f64(bytes.0 as f64 * 8.0 / self.rate.0 as f64);
        self.due = self.due.max(now - CREDIT) + worth;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn late_reads_keep_the_rate_and_a_silence_earns_no_burst() {
        let mut pace = ReadPace::new(BitRate(8_000_000), Moment(0));
        for _ in 0..1000 {
            pace.took(ByteCount(1000), pace.due + Duration::from_millis(3));
        }
        assert_eq!(pace.due.since(Moment(0)).as_millis(), 1000);
        pace.took(ByteCount(1000), Moment(0) + Duration::from_secs(9));
        assert_eq!(pace.due.since(Moment(0)).as_millis(), 8951);
    }
}
