//! How much of a precise wait is spun, and not slept.

use std::time::Duration;

const LEAST: Duration = Duration::from_micros(100);
/// This keeps a slow stream cheap, at the price of a late datagram now and then.
const MOST: Duration = Duration::from_micros(300);
/// A wait this short is spun whole while the host wakes its sleepers late.
const SHORT_WAIT: Duration = Duration::from_millis(2);
/// The waits over which a late wake-up fades. It makes them rarer than one in a hundred.
const MEMORY: u32 = 512;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct SpinMargin {
    worst_oversleep: Duration,
}

impl SpinMargin {
    /// The stretch to spin at the end of the next wait.
    #[inline]
    pub fn for_wait(&mut self, wait: Duration) -> Duration {
        self.worst_oversleep -= self.worst_oversleep / MEMORY;
        (self.worst_oversleep * 2).clamp(LEAST, if wait <= SHORT_WAIT { SHORT_WAIT } else { MOST })
    }

    pub fn overslept(&mut self, by: Duration) {
        self.worst_oversleep = self.worst_oversleep.max(by.min(SHORT_WAIT / 2));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MILLISECOND: Duration = Duration::from_millis(1);

    #[test]
    fn a_late_wake_up_ends_short_sleeps_for_a_while_and_never_long_ones() {
        let mut margin = SpinMargin::default();
        assert_eq!(margin.for_wait(MILLISECOND), LEAST);
        margin.overslept(Duration::from_secs(5));
        assert_eq!(margin.for_wait(MILLISECOND * 10), MOST);
        let spun_whole = (0..2000).filter(|_| margin.for_wait(MILLISECOND) >= MILLISECOND).count();
        assert!((200..500).contains(&spun_whole), "{spun_whole}");
        assert_eq!(margin.for_wait(MILLISECOND), LEAST);
    }
}
