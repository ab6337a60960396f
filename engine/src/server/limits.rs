//! Holding clients to a server's limits: before a test, and while it runs.

use std::sync::Arc;
use std::time::Duration;

use super::Shared;
use crate::error::{Error, ErrorKind};
use crate::lock;
use crate::plan::Limits;
use crate::session::Terms;
use crate::units::{BitRate, ByteCount, Moment};
use crate::wire::iperf3::code;

/// A test that keeps to its announced length may take this much longer, to start and to drain.
const DURATION_SLACK: Duration = Duration::from_millis(750);
/// Blocks do not line up with the window, so a rate at the limit measures a little above it.
const RATE_SLACK: f64 = 1.1;
const LOG_BURST: u32 = 10;
const LOG_PERIOD: Duration = Duration::from_secs(1);

/// Why a test is turned down.
#[derive(Clone, Debug)]
pub(super) struct Refusal {
    pub reason: String,
    /// The nearest of iperf3's error numbers.
    pub code: u32,
}

impl Refusal {
    pub fn new(code: u32, reason: impl std::fmt::Display) -> Self {
        Self { reason: reason.to_string(), code }
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        let code = if error.kind() == ErrorKind::Malformed { code::PARAMETERS } else { code::INIT };
        Self::new(code, error)
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        Self::new(ErrorKind::Denied, refusal.reason)
    }
}

#[derive(Debug, Default)]
pub(super) struct Occupancy {
    pub clients: u32,
    streams: u32,
}

/// One test's share of the server, until dropped.
pub(super) struct Ticket {
    shared: Arc<Shared>,
    streams: u32,
}

impl Ticket {
    pub fn issue(shared: &Arc<Shared>) -> Result<Self, Refusal> {
        let (mut occupancy, most) = (lock(&shared.occupancy), shared.plan().limits.max_clients);
        if occupancy.clients >= most {
            return Err(Refusal::new(
                code::DENIED,
                format_args!("the server is busy: it runs {most} test(s) at once; try again later"),
            ));
        }
        occupancy.clients += 1;
        Ok(Self { shared: Arc::clone(shared), streams: 0 })
    }

    /// Makes the ticket good for this many streams in all.
    pub fn cover(&mut self, streams: u32) -> Result<(), Refusal> {
        let (mut occupancy, most) = (lock(&self.shared.occupancy), self.shared.plan().limits.max_streams);
        let more = streams.saturating_sub(self.streams);
        if occupancy.streams.saturating_add(more) > most {
            let code = if streams > most { code::STREAMS } else { code::DENIED };
            let reason =
                format!("{streams} stream(s) would pass the server's limit of {most} streams at once");
            return Err(Refusal::new(code, reason));
        }
        occupancy.streams += more;
        self.streams += more;
        Ok(())
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut occupancy = lock(&self.shared.occupancy);
        occupancy.clients -= 1;
        occupancy.streams -= self.streams;
    }
}

fn too_long(limits: &Limits) -> Refusal {
    let reason =
        format!("the server's limit on a test's duration is {} s", limits.max_duration.as_secs_f64());
    Refusal::new(code::DURATION, reason)
}

fn too_fast(most: BitRate) -> Refusal {
    Refusal::new(code::RATE, format_args!("the server's limit on a test's rate is {} bit/s", most.0))
}

/// Checks what a client announces. `rate` is that of each of its `streams`.
pub(super) fn check_terms(
    limits: &Limits,
    terms: &Terms,
    rate: Option<BitRate>,
    streams: u32,
) -> Result<(), Refusal> {
    let time = terms.length.time();
    if time.unwrap_or_default().saturating_add(terms.omit) > limits.max_duration
        || (time.is_none() && limits.require_duration)
    {
        return Err(too_long(limits));
    }
    match limits.max_rate.zip(rate) {
        Some((most, rate)) if rate.0.saturating_mul(streams.into()) > most.0 => Err(too_fast(most)),
        _ => Ok(()),
    }
}

/// Watches a running test, whatever it announced.
pub(super) struct Warden {
    deadline: Moment,
    window_start: (Moment, ByteCount),
}

impl Warden {
    /// A test that runs its directions in turn has two `halves`.
    pub fn new(limits: &Limits, now: Moment, halves: u32) -> Self {
        let allowed = limits.max_duration.saturating_add(DURATION_SLACK).saturating_mul(halves);
        Self { deadline: now + allowed, window_start: (now, ByteCount(0)) }
    }

    pub fn check(
        &mut self,
        limits: &Limits,
        now: Moment,
        bytes: impl FnOnce() -> ByteCount,
    ) -> Result<(), Refusal> {
        if now > self.deadline {
            return Err(too_long(limits));
        }
        let (since, before) = self.window_start;
        let Some(most) = limits.max_rate else { return Ok(()) };
        let (bytes, elapsed) = (bytes(), now.since(since));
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

/// Lets a burst of log lines through, and then one a second.
#[derive(Debug, Default)]
pub(super) struct LogBudget {
    /// When the budget will be whole again.
    refilled_at: Moment,
    skipped: u64,
}

impl LogBudget {
    /// The lines that were skipped since the last one, if this one may be written.
    pub fn spend(&mut self, now: Moment) -> Option<u64> {
        if self.refilled_at.since(now) >= LOG_PERIOD * LOG_BURST {
            self.skipped += 1;
            return None;
        }
        self.refilled_at = self.refilled_at.max(now) + LOG_PERIOD;
        Some(std::mem::take(&mut self.skipped))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_is_logged_once_a_second() {
        let mut budget = LogBudget::default();
        let written: Vec<u64> =
            (0..5000).filter_map(|millis| budget.spend(Moment(millis * 1_000_000))).collect();
        assert_eq!((written.len(), written.last()), (15, Some(&999)));
    }

    #[test]
    fn a_test_at_the_limit_passes_and_one_above_it_does_not() {
        let limits = Limits { max_rate: Some(BitRate(80_000_000)), ..Limits::default() };
        for (bytes_a_millisecond, passes) in [(10_000, true), (12_000, false)] {
            let mut warden = Warden::new(&limits, Moment(0), 1);
            let mut checks = (0..3000).map(|millis| {
                warden.check(&limits, Moment(millis * 1_000_000), || {
                    ByteCount(millis as u64 * bytes_a_millisecond)
                })
            });
            assert_eq!(checks.all(|check| check.is_ok()), passes);
        }
    }
}
