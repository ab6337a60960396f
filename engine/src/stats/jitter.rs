//! Interarrival jitter, as RFC 3550 defines it.

use std::time::Duration;

use crate::units::{Moment, Seconds, Stamp};

#[derive(Clone, Copy, Debug, Default)]
pub struct Jitter {
    previous: Option<(Stamp, Moment)>,
    nanos: f64,
}

impl Jitter {
    /// Takes a datagram's times. One that shares either time with the datagram before it is part of a
    /// batch: that time was not its own, so it says nothing about the path.
    ///
    /// Returns the difference in transit time, where there is one.
    #[inline]
    pub fn record(&mut self, sent: Stamp, arrived: Moment) -> Option<Seconds> {
        if self.previous.is_some_and(|(last_sent, last_arrived)| sent == last_sent || arrived == last_arrived)
        {
            return None;
        }
        let (last_sent, last_arrived) = self.previous.replace((sent, arrived))?;
        let difference = ((arrived.0 - last_arrived.0) as f64 - (sent.0 - last_sent.0) as f64).abs();
        self.nanos += (difference - self.nanos) / 16.0;
        Some(Seconds(difference / 1e9))
    }

    pub fn value(&self) -> Duration {
        Duration::from_nanos(self.nanos as u64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Batches leave every millisecond, and every other one takes 100 µs longer.
    fn jitter_of_batches(size: i64, arrival_spacing: i64) -> u128 {
        let mut jitter = Jitter::default();
        for batch in 0..500 {
            for place in 0..size {
                let arrived = batch * 1_000_000 + batch % 2 * 100_000 + place * arrival_spacing;
                jitter.record(Stamp(7_000_000_000 + batch * 1_000_000), Moment(arrived));
            }
        }
        jitter.value().as_nanos().div_ceil(1000)
    }

    #[test]
    fn batches_do_not_drag_it_to_zero() {
        assert_eq!([jitter_of_batches(1, 0), jitter_of_batches(64, 0), jitter_of_batches(64, 900)], [100; 3]);
    }

    #[test]
    fn each_sample_moves_it_by_a_sixteenth() {
        let mut jitter = Jitter::default();
        jitter.record(Stamp(0), Moment(50));
        jitter.record(Stamp(1000), Moment(2650));
        assert_eq!(jitter.value(), Duration::from_nanos(100));
    }
}
