//! How much of a precise wait is spun, and not slept.

use std::time::Duration;

const LEAST: Duration = Duration::from_micros(100);
/// This keeps a slow stream cheap, at the price of a late datagram now and then.
const MOST: Duration = Duration::from_micros(300);
/// A wait this short is spun whole: a sleep cools the caches, and one wake-up in a hundred can come late.
const SHORT_WAIT: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, Debug)]
pub(super) struct SpinMargin {
    spun_whole: Duration,
    usual_oversleep: Duration,
}

impl SpinMargin {
    /// The kernel stalls a real-time thread that never sleeps, and wakes one that does on time.
    pub fn new(realtime: bool) -> Self {
        Self { spun_whole: if realtime { LEAST } else { SHORT_WAIT }, usual_oversleep: Duration::ZERO }
    }

    /// The stretch to spin at the end of a wait.
    #[inline]
    pub fn for_wait(self, wait: Duration) -> Duration {
        if wait <= self.spun_whole { wait } else { (self.usual_oversleep * 3).clamp(LEAST, MOST) }
    }

    pub fn overslept(&mut self, by: Duration) {
        self.usual_oversleep = (self.usual_oversleep * 7 + by.min(MOST)) / 8;
    }
}

/// The sleep that ends within `wait` on a system that lets it run an eighth longer. The rest is slept next.
pub(super) fn allow_for_slack(wait: Duration) -> Duration {
    if wait > LEAST { wait - wait / 9 } else { wait }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_few_sleeps_with_the_most_slack_end_on_time() {
        for wait in [300, 2000, 10_000].map(Duration::from_micros) {
            for slack in [|_| Duration::ZERO, |nap: Duration| nap / 8] {
                let (mut slept, mut sleeps) = (Duration::ZERO, 0);
                while slept < wait {
                    let nap = allow_for_slack(wait - slept);
                    (slept, sleeps) = (slept + nap + slack(nap), sleeps + 1);
                }
                assert!(slept - wait <= LEAST / 8 && sleeps <= 4, "{slept:?} in {sleeps}");
            }
        }
    }

    #[test]
    fn a_short_wait_is_spun_whole_and_a_long_one_never() {
        let (mut margin, long) = (SpinMargin::new(false), Duration::from_millis(10));
        assert_eq!((margin.for_wait(SHORT_WAIT), margin.for_wait(long)), (SHORT_WAIT, LEAST));
        (0..100).for_each(|_| margin.overslept(Duration::from_secs(5)));
        assert_eq!(margin.for_wait(long), MOST);
        assert_eq!(SpinMargin::new(true).for_wait(SHORT_WAIT), LEAST);
    }
}
