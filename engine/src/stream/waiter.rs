//! A sender's wait for its turn: slept, and spun at its end if it is to be precise.

use std::time::Duration;

use super::run::Run;
use crate::backend::stream_io::{StreamClock, TIMER_SLACK_GROWS};
use crate::plan::Spin;
use crate::units::Moment;

/// The end of a wait is spun, since a thread wakes late: this part of it, within these bounds. A slow stream stays
/// cheap, at the price of a late datagram now and then.
const SPUN_PART: u32 = 12;
const LEAST: Duration = Duration::from_micros(60);
const MOST: Duration = Duration::from_micros(300);
/// With [`Spin::Always`]: a sleep cools the caches, and one wake-up in a hundred can come late.
const SHORT_WAIT: Duration = Duration::from_millis(1);
/// A longer sleep is one that an order can end, whose timer is coarser on some systems.
const LONGEST_NAP: Duration = Duration::from_millis(30);

#[derive(Clone, Copy, Debug)]
pub(super) struct Waiter {
    spins_short_waits: bool,
}

impl Waiter {
    /// The kernel stalls a real-time thread that never sleeps, and wakes one that does on time.
    pub fn new(clock: &StreamClock) -> Self {
        Self { spins_short_waits: clock.spin == Spin::Always && !clock.realtime }
    }

    /// Waits until `due`, and returns the time; `None` if the sender is to stop instead.
    #[inline]
    pub fn until(
        self,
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
            let nap = run.timeout_within(Duration::MAX, now).min(due.since(now + margin));
            let nap = if precisely && TIMER_SLACK_GROWS { allow_for_slack(nap) } else { nap };
            if nap <= LONGEST_NAP {
                clock.sleep(nap);
            } else {
                run.control.sleep(if precisely { nap - LONGEST_NAP / 2 } else { nap });
            }
            now = clock.now();
        }
        Some(now)
    }

    /// The stretch to spin at the end of a wait.
    #[inline]
    fn margin(self, wait: Duration) -> Duration {
        match self.spins_short_waits {
            true if wait <= SHORT_WAIT => wait,
            true => MOST,
            false if wait <= LEAST * 2 => wait,
            false => (wait / SPUN_PART).clamp(LEAST, MOST),
        }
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
    fn most_of_a_wait_is_slept_unless_it_is_too_short_or_the_user_wants_it_spun() {
        let spun = |spins_short_waits| {
            [100, 960, 50_000]
                .map(|micros| Waiter { spins_short_waits }.margin(Duration::from_micros(micros)).as_micros())
        };
        assert_eq!([false, true].map(spun), [[100, 80, 300], [100, 960, 300]]);
    }
}
