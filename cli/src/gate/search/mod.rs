//! Which trial to run next, in the search for the highest rate that passes. It follows MLRsearch (RFC 9971).
//!
//! Short trials come close, and full-length ones decide. The goal's exceed ratio says how many of a load's trials may
//! fail, and a load that has failed outweighs any higher one that has passed.

mod classify;
pub mod flows;
mod phase;
mod steady_loss;

use std::time::Duration;

use ringperf_engine::{BitRate, ByteCount, Share};

use phase::Phase;
pub use steady_loss::hidden_loss;

/// A failed trial is tried once more, as in ETSI's TST009.
pub const DEFAULT_EXCEED_RATIO: Share = Share(0.5);
const LONGEST_DURATION_SUM: f64 = 20.0;
const SHORTEST_TRIAL: Duration = Duration::from_millis(200);
/// Ends a search whose trials never agree.
const MAX_LOADS_PER_GOAL: usize = 40;

#[derive(Debug)]
pub struct SearchOptions {
    /// The lowest loss first.
    pub goals: Vec<Goal>,
}

/// What a rate must keep to, and for how long.
#[derive(Clone, Copy, Debug)]
pub struct Goal {
    pub max_loss: Share,
    /// The share of a load's trials that may fail. It is below 1.
    pub exceed_ratio: Share,
    pub duration: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Load {
    Paced(BitRate),
    /// The rate of `-b`, or a flood.
    Top,
}

/// A trial to run.
#[derive(Clone, Copy, Debug)]
pub struct Step {
    pub load: Load,
    pub duration: Duration,
    /// That of the goal that it is run for.
    pub max_loss: Share,
}

/// A trial that has run, and whose receiver has reported.
#[derive(Clone, Copy, Debug)]
pub struct Trial {
    pub step: Step,
    pub offered: BitRate,
    pub delivered: BitRate,
    /// The payload of one frame.
    pub frame: ByteCount,
    pub streams: u64,
    pub loss: Share,
    /// The share that a growing queue held at the end. A longer trial would have lost it.
    pub backlog: Share,
    /// Whether the sender reached the rate.
    pub sustained: bool,
}

/// What the trials say of one goal. Trials are named by their index.
pub struct Bounds {
    /// The relevant lower bound: the highest load below `upper` that held.
    pub lower: Option<LowerBound>,
    /// The relevant upper bound: the lowest load that did not hold.
    pub upper: Option<BitRate>,
    /// The trials above `lower` that failed, the slowest first.
    pub failures: Vec<usize>,
}

#[derive(Clone, Copy, Debug)]
pub struct LowerBound {
    /// The trial that the conditional throughput is taken from.
    pub trial: usize,
    /// The full-length trials at its load.
    pub trials: usize,
    pub failed: usize,
}

impl Goal {
    /// The full-length trials that are sure to decide a load: the fewest in which the exceed ratio has room for a
    /// whole failure, and for a whole pass.
    pub fn duration_sum(self) -> u32 {
        if self.exceed_ratio.0 == 0.0 {
            return 1;
        }
        let rarer = self.exceed_ratio.0.min(1.0 - self.exceed_ratio.0);
        (1.0 / rarer - 1e-6).ceil().min(LONGEST_DURATION_SUM) as u32
    }

    pub fn step(self, load: Load, duration: Duration) -> Step {
        Step { load, duration, max_loss: self.max_loss }
    }

    fn short_duration(self) -> Duration {
        (self.duration / 10).max(SHORTEST_TRIAL)
    }
}

impl Trial {
    /// The rate that it stands for.
    pub fn rate(&self) -> BitRate {
        if let Load::Paced(rate) = self.step.load { rate } else { self.offered }
    }

    /// What was offered, less the share that was lost.
    pub fn forwarding_rate(&self) -> BitRate {
        BitRate((self.offered.0 as f64 * (1.0 - self.loss.0)).round() as u64)
    }

    pub fn is_within(&self, max_loss: Share) -> bool {
        self.sustained && self.loss.0 + self.backlog.0 <= max_loss.0
    }

    /// What would have been delivered, had the receiver ended on time.
    fn due(&self) -> f64 {
        self.rate().0 as f64 * (1.0 - self.loss.0)
    }

    /// How many of its frames a trial of this rate and length has.
    fn frames_in(&self, rate: f64, duration: Duration) -> f64 {
        rate * duration.as_secs_f64() / 8.0 / self.frame.0 as f64
    }
}

/// The next trial for any of the goals, which share all trials. `None` ends the search.
pub fn next(trials: &[Trial], goals: &[Goal]) -> Option<Step> {
    let for_goal = |&goal: &Goal| {
        let full = Phase::full(trials, goal);
        full.short().and_then(|short| short.next()).or_else(|| full.next())
    };
    let per_goal = MAX_LOADS_PER_GOAL * goals.first()?.duration_sum().max(2) as usize;
    goals.iter().skip(trials.len() / per_goal).find_map(for_goal)
}

pub fn bounds(trials: &[Trial], goal: Goal) -> Bounds {
    Phase::full(trials, goal).bounds()
}

/// Whether the latest trial passed, as far as the trials so far tell.
pub fn last_passed(trials: &[Trial], goal: Goal) -> bool {
    trials.last().is_some_and(|last| Phase::full(trials, goal).passes(last))
}

#[cfg(test)]
mod tests;
