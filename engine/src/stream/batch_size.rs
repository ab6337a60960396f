//! How much of a full batch an unpaced sender takes at once.

use std::time::Duration;

/// A batch has one time stamp, so a long one shows as jitter. On a ring it is slower too.
const LONG_BATCH: Duration = Duration::from_millis(1);
const SHORTENING: u32 = 4;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct BatchSize {
    shortened: bool,
}

impl BatchSize {
    fn divisor(self) -> u32 {
        if self.shortened { SHORTENING } else { 1 }
    }

    #[inline]
    pub fn of(self, batch: usize) -> usize {
        batch.div_ceil(self.divisor() as usize)
    }

    #[inline]
    pub fn took(&mut self, cost: Duration) {
        self.shortened = cost * self.divisor() > LONG_BATCH;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn batches_are_short_for_as_long_as_a_full_one_would_be_slow() {
        let mut batch_size = BatchSize::default();
        let next_batches = [150, 5000, 900, 40, 900].map(|micros| {
            batch_size.took(Duration::from_micros(micros));
            (batch_size.of(4096), batch_size.of(1))
        });
        assert_eq!(next_batches, [(4096, 1), (1024, 1), (1024, 1), (4096, 1), (4096, 1)]);
    }
}
