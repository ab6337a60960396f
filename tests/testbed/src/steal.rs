//! The time that a hypervisor gives this machine's cores to others.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::time::{Duration, Instant};

/// Linux's count of all cores' ticks at one moment.
#[derive(Clone, Copy, Debug)]
pub struct Ticks {
    stolen: f64,
    all: f64,
}

impl Ticks {
    pub fn now() -> Self {
        let statistics: String = std::fs::read_to_string("/proc/stat").unwrap_or_default();
        let kinds: Vec<f64> = statistics.split_whitespace().skip(1).take(8).flat_map(str::parse).collect();
        Self { stolen: kinds.last().copied().unwrap_or(f64::NAN), all: kinds.iter().sum() }
    }

    /// The share of the time since then that was stolen; NaN where that is not known.
    pub fn stolen_since(self) -> f64 {
        let now: Self = Self::now();
        (now.stolen - self.stolen) / (now.all - self.all)
    }
}

/// Runs a test that needs its cores. A failure stands, unless they were being stolen: then it is tried again.
pub fn undisturbed(test: impl Fn()) {
    const HARMLESS: f64 = 0.01;
    const PATIENCE: Duration = Duration::from_secs(60);
    let began: Instant = Instant::now();
    loop {
        let ticks: Ticks = Ticks::now();
        match catch_unwind(AssertUnwindSafe(&test)) {
            Ok(()) => return,
            Err(_) if ticks.stolen_since() > HARMLESS && began.elapsed() < PATIENCE => {}
            Err(failure) => resume_unwind(failure),
        }
    }
}
