//! How a host's monotonic clock stands to the controller's. No wall clock is involved.

use std::time::Duration;

/// How fast two crystals can drift apart.
const DRIFT: f64 = 100e-6;

/// A reading of the host's clock, made between a question and its answer on the controller's.
#[derive(Clone, Copy, Debug)]
pub struct ClockReading {
    pub asked: Duration,
    pub remote: Duration,
    pub answered: Duration,
}

impl ClockReading {
    pub fn round_trip(self) -> Duration {
        self.answered.saturating_sub(self.asked)
    }

    /// The most that [`Self::to_remote`] is wrong by.
    pub fn error(self, now: Duration) -> Duration {
        self.round_trip() / 2 + now.saturating_sub(self.answered).mul_f64(DRIFT)
    }

    /// An answer that waited behind a test's traffic does not replace a good older one.
    pub fn or_better(self, older: Option<Self>) -> Self {
        older.filter(|older| older.error(self.answered) < self.error(self.answered)).unwrap_or(self)
    }

    pub fn to_remote(self, local: Duration) -> Duration {
        self.remote.saturating_add(local).saturating_sub(self.asked + self.round_trip() / 2)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reading(millis: [u64; 3]) -> ClockReading {
        let [asked, remote, answered] = millis.map(Duration::from_millis);
        ClockReading { asked, remote, answered }
    }

    #[test]
    fn a_time_is_converted_whichever_clock_is_ahead() {
        let later = Duration::from_millis(5000);
        assert_eq!(reading([4000, 10, 4020]).to_remote(later), Duration::from_millis(1000));
        assert_eq!(reading([4000, 9010, 4020]).to_remote(later), Duration::from_millis(10_000));
    }

    #[test]
    fn a_quick_reading_holds_until_drift_outweighs_it() {
        let quick = Some(reading([0, 1, 2]));
        assert_eq!(reading([10_000, 7, 10_040]).or_better(quick).remote, Duration::from_millis(1));
        assert_eq!(reading([900_000, 7, 900_040]).or_better(quick).remote, Duration::from_millis(7));
    }
}
