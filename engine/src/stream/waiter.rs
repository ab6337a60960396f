//! A sender's wait for its turn: slept, and spun at its end if it is to be precise.

use std::time::Duration;

use super::run::Run;
use crate::backend::stream_io::{StreamClock, TIMER_SLACK_GROWS};
use crate::units::Moment;

const LEAST: Duration = Duration::from_micros(100);
/// This keeps a slow stream cheap, at the price of a late datagram now and then.
const MOST: Duration = Duration::from_micros(300);
/// A wait this short is spun whole: a sleep cools the caches, and one wake-up in a hundred can come late.
const SHORT_WAIT: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, Debug)]
pub(super) struct Waiter {
    spun_whole: Duration,
    usual_oversleep: Duration,
}

impl Waiter {
    /// The kernel stalls a real-time thread that never sleeps, and wakes one that does on time.
    pub fn new(realtime: bool) -> Self {
        Self { spun_whole: if realtime { LEAST } else { SHORT_WAIT }, usual_oversleep: Duration::ZERO }
    }

    /// Waits until `due`, and returns the time; `None` if the sender is to stop instead.
    #[inline]
    pub fn until(
        &mut self,
        clock: &mut StreamClock,
        run: &mut Run<'_>,
        due: Moment,
        precisely: bool,
    ) -> Option<Moment> {
        let mut now = clock.now();
        clock.stalls.wait_begins(now);
        let spins = precisely && now < due && clock.may_spin();
        let margin = if spins { self.margin(due.since(now)) } else { Duration::ZERO };
        while now < due {
            if due.since(now) <= margin {
                return Some(clock.spin(now, due));
            }
            if !run.keep_sending(now) {
                return None;
            }
            now = clock.now();
            let nap = due.since(now + margin).min(run.timeout(clock, now));
            let nap = if precisely && TIMER_SLACK_GROWS { allow_for_slack(nap) } else { nap };
            clock.sleep(nap);
            let woken = clock.now();
            self.overslept(woken.since(now + nap));
            now = woken;
        }
        Some(now)
    }

    /// The stretch to spin at the end of a wait.
    #[inline]
    fn margin(self, wait: Duration) -> Duration {
        if wait <= self.spun_whole { wait } else { (self.usual_oversleep * 3).clamp(LEAST, MOST) }
    }

    fn overslept(&mut self, by: Duration) {
        self.usual_oversleep = (self.usual_oversleep * 7 + by.min(MOST)) / 8;
    }
}

/// The sleep that ends within `wait` on a system that lets it run an eighth longer. The rest is slept next.
fn allow_for_slack(wait: Duration) -> Duration {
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
        let (mut waiter, long) = (Waiter::new(false), Duration::from_millis(10));
        assert_eq!((waiter.margin(SHORT_WAIT), waiter.margin(long)), (SHORT_WAIT, LEAST));
        (0..100).for_each(|_| waiter.overslept(Duration::from_secs(5)));
        assert_eq!(waiter.margin(long), MOST);
        assert_eq!(Waiter::new(true).margin(SHORT_WAIT), LEAST);
    }
}
