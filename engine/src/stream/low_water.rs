//! Keeps a fast TCP stream from waking its receiver, which costs the sender more than the read costs the receiver.
//!
//! Under a mark the kernel acknowledges at once. A nap would hold acknowledgements back until the next read, and a spin
//! would keep the core from polling the card.

use std::time::Duration;

use crate::backend::stream_io::StreamSocket;
use crate::units::{BitRate, ByteCount, Moment};

const WINDOW: Duration = Duration::from_millis(5);
/// The time's worth of data to wait for. It bounds how late a byte is counted.
const HOLD: Duration = Duration::from_micros(500);
const LEAST_MARK: u64 = 16 << 10;
const LARGEST_MARK: u64 = 1 << 20;
const NO_MARK: ByteCount = ByteCount(1);

/// A socket's `SO_RCVLOWAT`, kept to its stream's rate.
pub(super) struct LowWaterMark {
    mark: ByteCount,
    window_start: Moment,
    bytes_before: u64,
}

fn mark_for(rate: BitRate) -> ByteCount {
    let worth = rate.bytes_in(HOLD).0.min(LARGEST_MARK);
    if worth < LEAST_MARK { NO_MARK } else { ByteCount(1 << worth.ilog2()) }
}

impl LowWaterMark {
    pub fn new(start: Moment) -> Self {
        Self { mark: NO_MARK, window_start: start, bytes_before: 0 }
    }

    /// Follows the rate of a stream that has brought `bytes`.
    #[inline]
    pub fn follow(&mut self, socket: StreamSocket<'_>, allowed: bool, bytes: u64, now: Moment) {
        if now >= self.window_start + WINDOW {
            let rate = ByteCount(bytes - self.bytes_before).per(now.since(self.window_start));
            let mark = if allowed { mark_for(rate) } else { NO_MARK };
            if mark != self.mark && socket.set_rcvlowat(mark) {
                self.mark = mark;
            }
            (self.window_start, self.bytes_before) = (now, bytes);
        }
    }

    /// How long the next read may wait. Data below the mark wakes no one, so the wait for it is cut short.
    #[inline]
    pub fn bound(&self, timeout: Duration) -> Duration {
        if self.mark == NO_MARK { timeout } else { timeout.min(HOLD * 2) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_fast_stream_has_a_mark() {
        let marks = [100, 1000, 10_000, 100_000].map(|megabits| mark_for(BitRate(megabits * 1_000_000)).0);
        assert_eq!(marks, [1, 32 << 10, 512 << 10, LARGEST_MARK]);
    }
}
