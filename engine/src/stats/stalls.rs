//! Stops a thread's spinning once that has cost it its core. A CPU quota that the process cannot see shows only so.

use std::time::Duration;

use crate::units::Moment;

/// A group that has used its quota up is stopped for the rest of a period, which is usually 100 ms.
const STALL: Duration = Duration::from_millis(15);
/// A busy host stalls a thread now and then. A quota does so in every period.
const RECURRENCE: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Stalls {
    /// When the last spin ended, until the next wait begins.
    spin_ended: Option<Moment>,
    last: Option<Moment>,
    recurred: bool,
}

impl Stalls {
    /// A spin until `due` has ended at `now`.
    #[inline]
    pub fn spun(&mut self, due: Moment, now: Moment) {
        self.check(due, now);
        self.spin_ended = Some(now);
    }

    /// A stall may also fall between two waits.
    #[inline]
    pub fn wait_begins(&mut self, now: Moment) {
        if let Some(ended) = self.spin_ended.take() {
            self.check(ended, now);
        }
    }

    #[inline]
    fn check(&mut self, expected: Moment, now: Moment) {
        if now > expected + STALL {
            self.recurred |= self.last.replace(now).is_some_and(|last| now.since(last) < RECURRENCE);
        }
    }

    #[inline]
    pub fn allow_spinning(&self) -> bool {
        !self.recurred
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn allows_after(stalls_at: &[u64]) -> bool {
        let mut stalls = Stalls::default();
        for (index, &millis) in stalls_at.iter().enumerate() {
            let [due, late] = [millis, millis + 75].map(|millis| Moment(0) + Duration::from_millis(millis));
            stalls.spun(due, if index % 2 == 0 { late } else { due });
            stalls.wait_begins(late);
        }
        stalls.allow_spinning()
    }

    #[test]
    fn stalls_in_every_period_stop_the_spinning_and_rare_ones_do_not() {
        assert_eq!([&[25][..], &[25, 1000, 3000], &[25, 125]].map(allows_after), [true, true, false]);
    }
}
