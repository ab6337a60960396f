//! Keeps a fast TCP stream from waking its receiver, which costs the sender more than the read costs the receiver.
//!
//! It never naps: the kernel holds acknowledgements back until the next read, so a nap would add to the sender's RTT.

use std::time::Duration;

use crate::backend::stream_io::StreamIo;
use crate::units::{ByteCount, Moment};

const WINDOW: Duration = Duration::from_millis(5);
/// The time's worth of data to wait for. It bounds how late a byte is counted.
const HOLD: Duration = Duration::from_micros(500);
const MIN_THRESHOLD: u64 = 64 << 10;
/// Under a threshold the kernel acknowledges every segment. From this one on that costs more than it saves.
const MAX_THRESHOLD: u64 = 1 << 20;
/// The spin between two looks at an empty socket, which leaves its lock to the kernel. A wake-up takes longer.
const POLL_PERIOD: Duration = Duration::from_micros(5);
/// The most windows between two trials of polling.
const TRIAL_PERIOD: u64 = 64;

/// How the receiver learns of data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Waking {
    AtOnce,
    After(ByteCount),
    /// It does not sleep.
    Never,
}

impl Waking {
    /// For a stream that brings `worth` in each [`HOLD`].
    fn choose(worth: ByteCount, may_spin: bool) -> Self {
        match worth.0 {
            MIN_THRESHOLD..MAX_THRESHOLD => Self::After(ByteCount(1 << worth.0.ilog2())),
            MAX_THRESHOLD.. if may_spin => Self::Never,
            _ => Self::AtOnce,
        }
    }

    fn threshold(self) -> ByteCount {
        if let Self::After(threshold) = self { threshold } else { ByteCount(1) }
    }
}

/// A receiver that sleeps acknowledges each segment at once. On a very short path that can hold a sender which the
/// kernel paces at a quarter of its rate, too slow ever to be polled. So polling is tried, less and less often.
struct Trials {
    /// On a longer path a trial would only burn the core.
    near: bool,
    /// The windows in a row whose rate called for a threshold.
    windows: u64,
}

impl Trials {
    /// The same as [`Waking::choose`], but for the windows of a trial.
    fn choose(&mut self, worth: ByteCount, may_spin: bool) -> Waking {
        let usual = Waking::choose(worth, may_spin);
        self.windows = if matches!(usual, Waking::After(_)) { self.windows + 1 } else { 0 };
        let spacing = self.windows.next_power_of_two().min(TRIAL_PERIOD);
        if self.near && may_spin && self.windows > 0 && self.windows.is_multiple_of(spacing) {
            Waking::Never
        } else {
            usual
        }
    }
}

pub(super) struct Bulk {
    allowed: bool,
    trials: Trials,
    waking: Waking,
    window_start: Moment,
    bytes_before: u64,
}

impl Bulk {
    pub fn new(allowed: bool, near: bool, start: Moment) -> Self {
        Self {
            allowed,
            trials: Trials { near, windows: 0 },
            waking: Waking::AtOnce,
            window_start: start,
            bytes_before: 0,
        }
    }

    /// Follows the rate of a stream that has brought `bytes`. Called after each read, which may have `emptied` the socket.
    #[inline]
    pub fn rest<B>(&mut self, io: &mut StreamIo<'_, B>, bytes: u64, now: Moment, emptied: bool) {
        if self.allowed && now.since(self.window_start) >= WINDOW {
            self.adapt(io, bytes, now);
        }
        if emptied && self.waking == Waking::Never {
            io.clock.spin(now, now + POLL_PERIOD);
        }
    }

    fn adapt<B>(&mut self, io: &StreamIo<'_, B>, bytes: u64, now: Moment) {
        let rate = ByteCount(bytes - self.bytes_before).per(now.since(self.window_start));
        // The kernel stalls a real-time thread that never sleeps.
        let waking = self.trials.choose(rate.bytes_in(HOLD), io.clock.may_spin() && !io.clock.realtime);
        let threshold = waking.threshold();
        if threshold == self.waking.threshold() || io.socket.set_rcvlowat(threshold) {
            self.waking = waking;
        } else {
            self.allowed = false;
            self.waking = Waking::AtOnce;
        }
        (self.window_start, self.bytes_before) = (now, bytes);
    }

    /// How long the next read may wait. Data below a threshold wakes no one, so the wait for it is cut short.
    #[inline]
    pub fn bound(&self, timeout: Duration) -> Duration {
        match self.waking {
            Waking::AtOnce => timeout,
            Waking::After(_) => timeout.min(HOLD * 2),
            Waking::Never => Duration::ZERO,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::BitRate;

    #[test]
    fn only_a_very_fast_stream_with_a_core_of_its_own_spins() {
        let at = |gigabits: u64, may_spin| {
            Waking::choose(BitRate(gigabits * 1_000_000_000).bytes_in(HOLD), may_spin)
        };
        assert_eq!([at(1, true), at(10, true)], [Waking::AtOnce, Waking::After(ByteCount(512 << 10))]);
        assert_eq!([at(25, true), at(25, false)], [Waking::Never, Waking::AtOnce]);
    }

    #[test]
    fn polling_is_tried_soon_after_a_stream_slows_and_then_seldom() {
        let mut far = Trials { near: false, windows: 0 };
        assert_eq!(far.choose(ByteCount(512 << 10), true), Waking::After(ByteCount(512 << 10)));
        let mut trials = Trials { near: true, windows: 0 };
        let mut polled = |gigabits: u64, windows: u64, may_spin| -> Vec<u64> {
            let worth = BitRate(gigabits * 1_000_000_000).bytes_in(HOLD);
            (1..=windows).filter(|_| trials.choose(worth, may_spin) == Waking::Never).collect()
        };
        assert_eq!(polled(8, 200, true), [1, 2, 4, 8, 16, 32, 64, 128, 192]);
        assert_eq!(polled(40, 3, true), [1, 2, 3]);
        assert_eq!(polled(8, 7, true), [1, 2, 4]);
        assert!(polled(8, 200, false).is_empty() && polled(1, 200, true).is_empty());
    }
}
