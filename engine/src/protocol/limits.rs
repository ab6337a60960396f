//! A server's room for tests, and its watch over those that run.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::io::Refusal;
use crate::lock::lock;
use crate::plan::Limits;
use crate::report::RefusalReason;
use crate::units::{BitRate, ByteCount, Moment};

/// A test that keeps to its announced length may take this much longer, to start and to drain.
const DURATION_SLACK: Duration = Duration::from_millis(750);
/// Blocks do not line up with the window, so a rate at the limit measures a little above it.
const RATE_SLACK: f64 = 1.1;

#[derive(Debug, Default)]
pub(crate) struct Occupancy {
    pub clients: u32,
    streams: u32,
}

/// Whether a test is past its login and its limits. Until then, its client is a stranger to the listener.
#[derive(Clone, Debug, Default)]
pub(crate) struct Admission(Arc<AtomicBool>);

impl Admission {
    pub fn grant(&self) {
        self.0.store(true, Ordering::Release);
    }

    pub fn is_granted(&self) -> bool {
        self.0.load(Ordering::Acquire)
    }
}

/// One test's share of the server, until dropped.
pub(crate) struct Ticket {
    occupancy: Arc<Mutex<Occupancy>>,
    streams: u32,
    pub admission: Admission,
}

impl Ticket {
    pub fn issue(occupancy: &Arc<Mutex<Occupancy>>, limits: &Limits) -> Result<Self, Refusal> {
        let (mut now, most) = (lock(occupancy), limits.max_clients);
        if now.clients >= most {
            let reason = format!("the server is busy: it runs {most} test(s) at once; try again later");
            return Err(Refusal::new(RefusalReason::Busy, reason));
        }
        now.clients += 1;
        Ok(Self { occupancy: Arc::clone(occupancy), streams: 0, admission: Admission::default() })
    }

    /// Makes the ticket good for this many streams in all.
    pub fn cover(&mut self, streams: u32, limits: &Limits) -> Result<(), Refusal> {
        let (mut occupancy, most) = (lock(&self.occupancy), limits.max_streams);
        let more = streams.saturating_sub(self.streams);
        if occupancy.streams.saturating_add(more) > most {
            let reason =
                format!("{streams} stream(s) would pass the server's limit of {most} streams at once");
            return Err(Refusal::new(
                if streams > most { RefusalReason::Streams } else { RefusalReason::Busy },
                reason,
            ));
        }
        occupancy.streams += more;
        self.streams += more;
        self.admission.grant();
        Ok(())
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut occupancy = lock(&self.occupancy);
        occupancy.clients -= 1;
        occupancy.streams -= self.streams;
    }
}

pub(super) fn too_long(limits: &Limits) -> Refusal {
    let reason =
        format!("the server's limit on a test's duration is {} s", limits.max_duration.as_secs_f64());
    Refusal::new(RefusalReason::Duration, reason)
}

pub(super) fn too_fast(most: BitRate) -> Refusal {
    Refusal::new(RefusalReason::Rate, format_args!("the server's limit on a test's rate is {} bit/s", most.0))
}

/// Watches a running test, whatever it announced.
pub(super) struct LimitCheck {
    deadline: Moment,
    window_start: (Moment, ByteCount),
}

impl LimitCheck {
    /// A test that runs its directions in turn has two `halves`.
    pub fn new(limits: &Limits, now: Moment, halves: u32) -> Self {
        let allowed = limits.max_duration.saturating_add(DURATION_SLACK).saturating_mul(halves);
        Self { deadline: now + allowed, window_start: (now, ByteCount(0)) }
    }

    pub fn check(&mut self, limits: &Limits, now: Moment, bytes: ByteCount) -> Result<(), Refusal> {
        if now > self.deadline {
            return Err(too_long(limits));
        }
        let (since, before) = self.window_start;
        let Some(most) = limits.max_rate else { return Ok(()) };
        let elapsed = now.since(since);
        // A test that has used up the window's worth early need not be watched to the window's end.
        if bytes.0.saturating_sub(before.0) as f64
            > most.bytes_in(elapsed.max(limits.rate_window)).0 as f64 * RATE_SLACK + (256 << 10) as f64
        {
            return Err(too_fast(most));
        }
        if elapsed >= limits.rate_window {
            self.window_start = (now, bytes);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_test_at_the_limit_passes_and_one_above_it_does_not() {
        let limits = Limits { max_rate: Some(BitRate(80_000_000)), ..Limits::default() };
        for (bytes_a_millisecond, passes) in [(10_000, true), (12_000, false)] {
            let mut limit_check = LimitCheck::new(&limits, Moment(0), 1);
            let mut checks = (0..3000).map(|millis| {
                limit_check.check(
                    &limits,
                    Moment(millis * 1_000_000),
                    ByteCount(millis as u64 * bytes_a_millisecond),
                )
            });
            assert_eq!(checks.all(|check| check.is_ok()), passes);
        }
    }
}
