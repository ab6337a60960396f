//! What a search speaks of: goals, trials and bounds.

use std::time::Duration;

use ringperf_engine::{BitRate, ByteCount, Share};

/// A failed trial is tried once more, as in ETSI's TST009.
pub const DEFAULT_EXCEED_RATIO: Share = Share(0.5);
const LONGEST_DURATION_SUM: f64 = 20.0;
const SHORTEST_TRIAL: Duration = Duration::from_millis(200);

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

    pub(super) fn short_duration(self) -> Duration {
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
    pub(super) fn due(&self) -> f64 {
        self.rate().0 as f64 * (1.0 - self.loss.0)
    }

    /// How many of its frames a trial of this rate and length has.
    pub(super) fn frames_in(&self, rate: f64, duration: Duration) -> f64 {
        rate * duration.as_secs_f64() / 8.0 / self.frame.0 as f64
    }
}
