//! Lets a fast TCP stream's data pile up in the socket between reads. Waking a sleeping receiver costs the
//! sender more than the read costs the receiver.

use std::time::Duration;

use super::run::Run;
use crate::sys::fast;
use crate::units::{ByteCount, Moment};

const WINDOW: Duration = Duration::from_millis(5);
/// The time's worth of data to wait for. It bounds how late a byte is counted.
const HOLD: Duration = Duration::from_micros(500);
const MIN_THRESHOLD: u64 = 64 << 10;
/// Under a threshold the kernel acknowledges every segment. From this one on that costs more than a nap.
const MAX_THRESHOLD: u64 = 1 << 20;
const LONGEST_NAP: Duration = Duration::from_micros(100);
/// A nap's worth of data fills no more of the socket than this, so that it never closes the window.
const NAPS_IN_BUFFER: u32 = 4;

pub(super) struct Bulk {
    allowed: bool,
    /// The bytes that wake the receiver.
    threshold: u64,
    nap: Duration,
    window_start: Moment,
    bytes_before: u64,
}

impl Bulk {
    pub fn new(allowed: bool, start: Moment) -> Self {
        Self { allowed, threshold: 1, nap: Duration::ZERO, window_start: start, bytes_before: 0 }
    }

    /// Follows the stream's rate, and naps if that is high. Called after each read.
    #[inline]
    pub fn rest(&mut self, run: &Run<'_>, now: Moment) {
        if self.allowed && now.since(self.window_start) >= WINDOW {
            self.adapt(run, now);
        }
        if !self.nap.is_zero() {
            std::thread::sleep(self.nap);
        }
    }

    fn adapt(&mut self, run: &Run<'_>, now: Moment) {
        let rate = ByteCount(run.meter.counts.bytes - self.bytes_before).per(now.since(self.window_start));
        let (worth, socket) = (rate.bytes_in(HOLD).0, &run.link.socket);
        let threshold = if (MIN_THRESHOLD..MAX_THRESHOLD).contains(&worth) { 1 << worth.ilog2() } else { 1 };
        if threshold != self.threshold {
            self.allowed = fast::wake_after(socket, ByteCount(threshold));
            self.threshold = if self.allowed { threshold } else { 1 };
        }
        self.nap = Duration::ZERO;
        if worth >= MAX_THRESHOLD && fast::SLEEPS_ARE_SHARP && !run.engine.busy_poll {
            let holds = HOLD.mul_f64(socket.recv_buffer_size().unwrap_or(0) as f64 / worth as f64);
            self.nap = (holds / NAPS_IN_BUFFER).min(LONGEST_NAP);
        }
        (self.window_start, self.bytes_before) = (now, run.meter.counts.bytes);
    }

    /// Data below the threshold wakes no one, so the wait for it is cut short.
    #[inline]
    pub fn bound(&self, patience: Duration) -> Duration {
        if self.threshold > 1 { patience.min(HOLD * 2) } else { patience }
    }
}
