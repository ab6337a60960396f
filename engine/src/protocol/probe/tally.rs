//! The spread of many times, in memory that does not grow with their number.

use std::time::Duration;

use hdrhistogram::Histogram;

use crate::report::RoundTrips;
use crate::units::nanos;

pub(super) struct Tally(Histogram<u64>);

impl Tally {
    pub fn new() -> Self {
        Self(Histogram::new(3).expect("three digits are a valid precision"))
    }

    pub fn record(&mut self, time: Duration) {
        // It grows to any time below 146 years.
        let _ = self.0.record(nanos(time) as u64);
    }

    pub fn count(&self) -> u64 {
        self.0.len()
    }

    /// The median, the 99th percentile and the longest, if there is any.
    pub fn quantiles(&self) -> Option<[Duration; 3]> {
        let at = |quantile: f64| Duration::from_nanos(self.0.value_at_quantile(quantile));
        (self.count() > 0).then(|| [0.5, 0.99, 1.0].map(at))
    }

    /// These are the answers to `sent` probes, each of which has been `waited` for at least so long.
    pub fn round_trips(&self, sent: u64, waited: Duration) -> Option<RoundTrips> {
        let [p50, p99, max] = self.quantiles().unwrap_or([waited; 3]);
        let count = self.count();
        (sent > 0).then(|| RoundTrips { count, unanswered: sent - count, p50, p99, max })
    }
}
