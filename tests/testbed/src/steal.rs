//! The time that this machine loses: cores that a hypervisor gives to others, and stalls.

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

/// Runs a test that needs its cores. A failure stands, unless they were stolen or the host stalled: then it is
/// tried again.
pub fn undisturbed(test: impl Fn()) {
    const HARMLESS_SHARE: f64 = 0.01;
    const HARMLESS_STALL: Duration = Duration::from_millis(50);
    const PATIENCE: Duration = Duration::from_secs(60);
    let began: Instant = Instant::now();
    loop {
        let ticks: Ticks = Ticks::now();
        let (result, stall) = watching_for_stalls(|| catch_unwind(AssertUnwindSafe(&test)));
        let disturbed: bool = ticks.stolen_since() > HARMLESS_SHARE || stall > HARMLESS_STALL;
        match result {
            Ok(()) => return,
            Err(_) if disturbed && began.elapsed() < PATIENCE => {}
            Err(failure) => resume_unwind(failure),
        }
    }
}
