//! The time that this machine loses: cores that a hypervisor gives to others, and stalls.

use std::io::Write;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

/// Linux's count of all cores' ticks at one moment.
#[derive(Clone, Copy, Debug)]
pub struct Ticks {
    stolen: f64,
    idle: f64,
    all: f64,
}

impl Ticks {
    pub fn now() -> Self {
        let statistics: String = std::fs::read_to_string("/proc/stat").unwrap_or_default();
        let kinds: Vec<f64> = statistics.split_whitespace().skip(1).take(8).flat_map(str::parse).collect();
        let idle: f64 = kinds.iter().skip(3).take(2).sum();
        Self { stolen: kinds.last().copied().unwrap_or(f64::NAN), idle, all: kinds.iter().sum() }
    }

    /// The idle time of all cores since then. A tick is a hundredth of a second.
    pub fn idle_seconds_since(self) -> f64 {
        (Self::now().idle - self.idle) / 100.0
    }

    /// The share of the time since then that was stolen; NaN where that is not known.
    pub fn stolen_since(self) -> f64 {
        let now: Self = Self::now();
        (now.stolen - self.stolen) / (now.all - self.all)
    }
}

/// Runs `work`, and also returns the longest time for which a sleeping thread could not run meanwhile.
fn watching_for_stalls<T>(work: impl FnOnce() -> T) -> (T, Duration) {
    const NAP: Duration = Duration::from_millis(20);
    let (working, done) = mpsc::channel::<()>();
    let watcher = std::thread::spawn(move || {
        let (mut longest, mut slept_at): (Duration, Instant) = (Duration::ZERO, Instant::now());
        loop {
            let ended: bool = done.recv_timeout(NAP) != Err(RecvTimeoutError::Timeout);
            let woken: Instant = Instant::now();
            (longest, slept_at) = (longest.max((woken - slept_at).saturating_sub(NAP)), woken);
            if ended {
                return longest;
            }
        }
    });
    let result: T = work();
    drop(working);
    (result, watcher.join().unwrap())
}

/// What a failed [`assert_timing!`](crate::assert_timing) panics with, before its message.
pub const TIMING_FAILURE: &str = "an assertion on timing failed: ";

/// As `assert!`, for what holds only if the test gets its cores when it needs them: a rate, a duration, or a verdict
/// that follows from them. Nothing else is tried again.
#[macro_export]
macro_rules! assert_timing {
    ($holds:expr, $($message:tt)+) => {
        assert!($holds, "{}{}", $crate::TIMING_FAILURE, format_args!($($message)+))
    };
}

/// Runs a test that needs its cores. If an assertion on timing fails while they were stolen or the host stalled, it
/// says so and tries again. Any other failure stands.
pub fn undisturbed(test: impl Fn()) {
    const HARMLESS_SHARE: f64 = 0.01;
    const HARMLESS_STALL: Duration = Duration::from_millis(50);
    retry_timing(test, |stolen, stall| stolen > HARMLESS_SHARE || stall > HARMLESS_STALL);
}

/// Runs a test that a stall too short to be seen from here can upset, so a failed assertion on timing is always tried
/// again. A server without a UDP port, for one, has only 10 ms to invite its client to the channel.
pub fn until_on_time(test: impl Fn()) {
    retry_timing(test, |_, _| true);
}

fn retry_timing(test: impl Fn(), is_disturbed: impl Fn(f64, Duration) -> bool) {
    const PATIENCE: Duration = Duration::from_secs(60);
    let began: Instant = Instant::now();
    loop {
        let ticks: Ticks = Ticks::now();
        let (result, stall) = watching_for_stalls(|| catch_unwind(AssertUnwindSafe(&test)));
        let Err(failure) = result else { return };
        let stolen: f64 = ticks.stolen_since();
        let is_timing: bool =
            failure.downcast_ref::<String>().is_some_and(|text| text.starts_with(TIMING_FAILURE));
        if !is_timing || !is_disturbed(stolen, stall) || began.elapsed() >= PATIENCE {
            resume_unwind(failure);
        }
        // The test harness would swallow `eprintln!` in a test that passes.
        let _ = writeln!(
            std::io::stderr(),
            "{}: trying again, since an assertion on timing failed with {:.1}% of the time stolen and a stall of {} ms",
            std::thread::current().name().unwrap_or("a test"),
            stolen * 100.0,
            stall.as_millis()
        );
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    /// How often a test is run whose first run does `first`, and whether it passes.
    fn outcome(disturbed: bool, first: fn()) -> (u32, bool) {
        let runs: Cell<u32> = Cell::new(0);
        let test = || {
            if runs.replace(runs.get() + 1) == 0 {
                first();
            }
        };
        let passed: bool = catch_unwind(AssertUnwindSafe(|| retry_timing(test, |_, _| disturbed))).is_ok();
        (runs.get(), passed)
    }

    #[test]
    fn only_timing_is_tried_again_and_only_on_a_disturbed_host() {
        let late: fn() = || assert_timing!(std::hint::black_box(false), "late");
        let wrong: fn() = || assert_eq!(std::hint::black_box(1), 2, "a wrong count");
        assert_eq!(outcome(true, late), (2, true));
        assert_eq!(outcome(false, late), (1, false));
        assert_eq!(outcome(true, wrong), (1, false));
    }
}
