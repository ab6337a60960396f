//! Bounds what a TCP sender leaves unsent in its socket. It cannot be taken back, so it is the test's overtime.

use std::time::Duration;

use crate::units::{ByteCount, Moment};

/// The limit is this part of what was written in the last window. As much again may be written on top of it, and
/// both count as written, so a larger part would feed on itself.
const WINDOW: Duration = Duration::from_secs(1);
const PARTS: u64 = 4;
/// A fast link may slow down with the socket full, so it gets a smaller part: enough to outlast a late wake-up.
const FAST_PARTS: u64 = 64;
/// That smaller part is never less than this, or the sender would be woken for every other buffer.
const FAST_LEAST: ByteCount = ByteCount(128 << 10);
/// From here on the kernel's own limit is the smaller.
const BOUNDLESS: ByteCount = ByteCount(16 << 20);
/// A write looks at the limit only when it needs a new buffer. Until then it adds to the last one, up to this size.
const KERNEL_BUFFER: ByteCount = ByteCount(64 << 10);

/// Pure: what was written, and when, are arguments. The data in flight is not bounded, so no path is capped.
#[derive(Debug)]
pub(super) struct UnsentLimit {
    least: ByteCount,
    most: ByteCount,
    /// The most to write at once.
    step: ByteCount,
    window_start: Moment,
    /// The bytes written in the last window, and in this one.
    written: [u64; 2],
}

impl UnsentLimit {
    /// `least` lets a full segment form, and `most` is a bound for other reasons.
    pub fn new(least: ByteCount, most: Option<ByteCount>, start: Moment) -> Self {
        Self { least, most: most.unwrap_or(BOUNDLESS), step: least, window_start: start, written: [0; 2] }
    }

    #[inline]
    pub fn largest_write(&self) -> usize {
        self.step.as_usize()
    }

    /// One of so many parts of the last second's writes, rounded down so that it seldom changes.
    #[inline]
    fn part(&self, parts: u64) -> ByteCount {
        let recent = self.written[0].max(self.written[1]);
        ByteCount(1 << (recent / parts).max(1).ilog2()).max(self.least)
    }

    /// `None` leaves it to the kernel.
    pub fn limit(&self) -> Option<ByteCount> {
        let fast = self.part(FAST_PARTS).max(FAST_LEAST);
        Some(self.step.min(fast).min(self.most)).filter(|&limit| limit < BOUNDLESS)
    }

    /// Whether the limit holds only if the sender waits for room before it writes.
    #[inline]
    pub fn needs_polling(&self) -> bool {
        self.step <= KERNEL_BUFFER
    }

    /// Says whether the limit has changed.
    #[inline]
    pub fn wrote(&mut self, bytes: usize, now: Moment) -> bool {
        let before = self.limit();
        if now.since(self.window_start) >= WINDOW {
            (self.window_start, self.written) = (now, [self.written[1], 0]);
        }
        self.written[1] += bytes as u64;
        self.step = self.part(PARTS);
        self.limit() != before
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The limit after `seconds` on a link that takes this many bytes a second, and a first window at once.
    fn settled(rate: u64, seconds: u64) -> Option<u64> {
        let (mut limit, mut written) = (UnsentLimit::new(ByteCount(2896), None, Moment(0)), 0);
        for millis in 0..seconds * 1000 {
            let sent = 14_480 + rate * millis / 1000;
            while written < sent + limit.limit().map_or(4 << 20, |limit| limit.0) {
                let length = limit.largest_write().min(1 << 20);
                written += length as u64;
                limit.wrote(length, Moment(0) + Duration::from_millis(millis));
            }
        }
        limit.limit().map(|limit| limit.0)
    }

    #[test]
    fn a_slow_link_has_little_unsent_and_a_fast_one_no_bound() {
        assert_eq!(
            [settled(4000, 5), settled(125_000, 5), settled(1_250_000_000, 1)],
            [Some(2896), Some(32 << 10), None]
        );
    }

    #[test]
    fn a_link_in_between_has_a_few_milliseconds_unsent() {
        let limits = [1_250_000, 12_500_000, 125_000_000].map(|rate| settled(rate, 3));
        assert_eq!(limits, [Some(128 << 10), Some(128 << 10), Some(1 << 20)]);
    }
}
