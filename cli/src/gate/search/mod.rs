//! Which trial to run next, in the search for the highest rate that passes. It follows the IETF's MLRsearch.
//!
//! Short trials come close, and full-length ones decide. A glitch can fail a trial but cannot pass one, so any pass
//! stands, and a failure has to be confirmed.

use std::collections::BTreeSet;
use std::time::Duration;

use ringperf_engine::{BitRate, ByteCount, PacketRate, Share};

/// How close a pass and a failure must be: with full-length trials, and with short ones.
const RESOLUTION: f64 = 0.005;
const SHORT_RESOLUTION: f64 = 0.02;
/// The failures that confirm each other: full-length, short, and full-length on a path that has shown a glitch.
const TRIES: usize = 3;
const SHORT_TRIES: usize = 2;
const TRIES_AFTER_A_GLITCH: usize = 5;
const SHORTEST_TRIAL: Duration = Duration::from_millis(200);
/// The share of an overloaded trial's delivered rate that is tried next.
const GUESS: f64 = 0.999;
const LONGEST_STRIDE: f64 = 4.0;
/// No rate is taken to pass below this share of the most that was delivered, or below `LOWEST_RATE`.
const HOPELESS: f64 = 1e-3;
const LOWEST_RATE: BitRate = BitRate(1000);
/// A trial in which this many losses are expected has none once in a thousand times.
const TELLING_LOSSES: f64 = 7.0;
/// Ends a search whose trials never agree.
const MAX_TRIALS_PER_GOAL: usize = 80;

#[derive(Debug)]
pub struct SearchOptions {
    /// The lowest loss first.
    pub goals: Vec<Goal>,
}

/// What a rate must keep to, and for how long.
#[derive(Clone, Copy, Debug)]
pub struct Goal {
    pub max_loss: Share,
    pub duration: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Load {
    Paced(BitRate),
    /// The rate of `-b`, or a flood.
    Top,
}

/// A trial to run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    pub load: Load,
    pub duration: Duration,
}

/// A trial that has run.
#[derive(Clone, Copy, Debug)]
pub struct Trial {
    pub step: Step,
    pub offered: BitRate,
    pub delivered: BitRate,
    /// The payload of one frame from each stream.
    pub frame: ByteCount,
    /// `None` if the receiver's report was lost.
    pub loss: Option<Share>,
    /// The share that a growing queue held at the end. A longer trial would have lost it.
    pub backlog: Share,
    /// Whether the sender reached the rate.
    pub sustained: bool,
}

/// The trials that enclose the answer, by their index.
pub struct Bounds {
    /// The fastest full-length one that passed.
    pub lower: Option<usize>,
    /// Those above it that failed, the slowest first.
    pub failures: Vec<usize>,
}

impl Goal {
    fn short_duration(self) -> Duration {
        (self.duration / 10).max(SHORTEST_TRIAL)
    }
}

impl Trial {
    /// The rate that it stands for.
    pub fn rate(&self) -> BitRate {
        if let Load::Paced(rate) = self.step.load { rate } else { self.offered }
    }

    /// What would have been delivered, had the receiver ended on time.
    fn due(&self) -> f64 {
        self.rate().0 as f64 * (1.0 - self.loss.unwrap_or_default().0)
    }

    pub fn is_within(&self, max_loss: Share) -> bool {
        self.sustained && self.loss.is_some_and(|loss| loss.0 + self.backlog.0 <= max_loss.0)
    }
}

/// The next trial for any of the goals, which share all trials. `None` ends the search.
pub fn next(trials: &[Trial], goals: &[Goal]) -> Option<Step> {
    let for_goal = |&goal: &Goal| {
        let full = Phase { trials, goal, duration: goal.duration };
        full.short().and_then(|short| short.next()).or_else(|| full.next())
    };
    goals.iter().skip(trials.len() / MAX_TRIALS_PER_GOAL).find_map(for_goal)
}

pub fn bounds(trials: &[Trial], goal: Goal) -> Bounds {
    Phase { trials, goal, duration: goal.duration }.bounds()
}

/// The least loss of the trials that delivered far more than `found`, if a trial at that rate could miss it by chance.
pub fn hidden_loss(trials: &[Trial], goal: Goal, found: BitRate, frames: PacketRate) -> Option<Share> {
    let far_above = trials.iter().filter(|trial| trial.delivered.0 as f64 >= found.0 as f64 * LONGEST_STRIDE);
    let least = far_above
        .filter_map(|trial| trial.loss)
        .map(|loss| loss.0)
        .filter(|&loss| loss > goal.max_loss.0)
        .reduce(f64::min)?;
    let expected = frames.0 as f64 * goal.duration.as_secs_f64() * (least - goal.max_loss.0);
    (expected < TELLING_LOSSES).then_some(Share(least))
}

/// Whether the latest trial passed, as far as the trials so far tell.
pub fn last_passed(trials: &[Trial], goal: Goal) -> bool {
    trials.last().is_some_and(|last| Phase { trials, goal, duration: goal.duration }.passes(last))
}

/// The search with trials of one length.
#[derive(Clone, Copy)]
struct Phase<'a> {
    trials: &'a [Trial],
    goal: Goal,
    duration: Duration,
}

impl Phase<'_> {
    /// The phase before this one, unless it would save little.
    fn short(self) -> Option<Self> {
        let duration = self.goal.short_duration();
        (duration * 2 <= self.duration).then_some(Self { duration, ..self })
    }

    fn resolution(self, duration: Duration) -> f64 {
        if duration < self.goal.duration { SHORT_RESOLUTION } else { RESOLUTION }
    }

    /// Rates that are closer than this send as many frames in a trial of this length.
    fn one_frame(self) -> f64 {
        self.trials.first().map_or(0.0, |trial| trial.frame.per(self.duration).0 as f64)
    }

    fn at(self, load: Load) -> impl Iterator<Item = Trial> {
        self.trials.iter().copied().filter(move |trial| trial.step.load == load)
    }

    /// A flood's rate differs from trial to trial.
    fn rate(self, load: Load) -> f64 {
        self.at(load).map(|trial| trial.rate().0).max().unwrap_or(0) as f64
    }

    /// Whether a trial as long and as fast kept to the goal, so that this one's failure was a glitch.
    fn is_overruled(self, trial: &Trial) -> bool {
        self.trials.iter().any(|other| {
            other.step.load >= trial.step.load
                && other.step.duration >= trial.step.duration
                && other.is_within(self.goal.max_loss)
        })
    }

    /// The delivered rate, without the lateness that all good trials of its length have. A real iperf3 adds a round
    /// trip to its time, which would pass for a queue.
    fn delivered(self, trial: &Trial) -> f64 {
        let alike = self.trials.iter().filter(|other| other.step.duration == trial.step.duration);
        let good = alike.filter(|other| other.is_within(self.goal.max_loss) && other.delivered.0 > 0);
        let on_time = good.map(|other| other.delivered.0 as f64 / other.due()).reduce(f64::max);
        trial.delivered.0 as f64 / on_time.unwrap_or(1.0).min(1.0)
    }

    /// Whether the path was full: higher loads delivered too little for this trial, and it delivered the same.
    fn is_saturated(self, trial: &Trial) -> bool {
        let higher = self.trials.iter().filter(|other| other.step.load > trial.step.load);
        let overloaded = higher.filter(|other| other.delivered.0 > 0 && !self.is_overruled(other));
        overloaded.max_by_key(|other| (other.step.duration, other.delivered)).is_some_and(|witness| {
            let limit = self.delivered(witness);
            let tolerance = self.resolution(witness.step.duration.min(trial.step.duration));
            limit < trial.rate().0 as f64 * (1.0 - self.goal.max_loss.0)
                && (self.delivered(trial) / limit - 1.0).abs() < tolerance
        })
    }

    /// On a full path, a trial that falls even a little behind loses nothing only because a queue takes the rest.
    fn passes(self, trial: &Trial) -> bool {
        let least = trial.due() * (1.0 - self.resolution(trial.step.duration) / 2.0);
        trial.is_within(self.goal.max_loss) && !(self.delivered(trial) < least && self.is_saturated(trial))
    }

    /// A shorter trial tells only if it has already lost more than one of this length may.
    fn fails(self, trial: &Trial) -> bool {
        if trial.step.duration >= self.duration {
            return !self.passes(trial);
        }
        let part = trial.step.duration.div_duration_f64(self.duration);
        trial.loss.is_some_and(|loss| loss.0 * part > self.goal.max_loss.0) && !self.is_overruled(trial)
    }

    fn bounds(self) -> Bounds {
        let (all, load) = (0..self.trials.len(), |index: &usize| self.trials[*index].step.load);
        let passes = |trial: &Trial| trial.step.duration >= self.duration && self.passes(trial);
        let lower = all.clone().filter(|&index| passes(&self.trials[index])).max_by_key(load);
        let above = all.filter(|index| Some(load(index)) > lower.as_ref().map(load));
        let mut failures: Vec<_> = above.filter(|&index| self.fails(&self.trials[index])).collect();
        failures.sort_by_key(load);
        Bounds { lower, failures }
    }

    /// The highest load that passed, and the lowest above it that failed.
    fn bracket(self) -> [Option<Load>; 2] {
        let Bounds { lower, failures } = self.bounds();
        [lower, failures.first().copied()].map(|index| index.map(|index| self.trials[index].step.load))
    }

    fn is_confirmed(self, load: Load) -> bool {
        let is_full = |trial: &Trial| trial.step.duration >= self.goal.duration;
        let was_glitch = |trial: &Trial| !trial.is_within(self.goal.max_loss) && self.is_overruled(trial);
        let tries = match self.duration < self.goal.duration {
            true => SHORT_TRIES,
            false if self.trials.iter().any(was_glitch) => TRIES_AFTER_A_GLITCH,
            false => TRIES,
        };
        let failures: Vec<_> = self.at(load).filter(|trial| self.fails(trial)).collect();
        failures.len() >= tries
            || failures.iter().filter(|trial| !is_full(trial)).count() >= SHORT_TRIES
            || failures.iter().any(|trial| self.is_saturated(trial))
    }

    /// The paced loads that a trial of this length passed, or failed.
    fn loads(self, passed: bool) -> BTreeSet<Load> {
        let own = self.trials.iter().filter(|trial| trial.step.duration == self.duration);
        let same = own.filter(|trial| trial.step.load != Load::Top && self.passes(trial) == passed);
        same.map(|trial| trial.step.load).collect()
    }

    /// The factor of the `nth` move in one direction.
    fn stride(self, nth: usize) -> f64 {
        // The first is a little under the resolution, so that rounding cannot leave the bracket open.
        let first = self.resolution(self.duration) * 0.99;
        (1.0 + first * 3f64.powi(nth.max(1) as i32 - 1)).min(LONGEST_STRIDE)
    }

    fn paced(self, rate: f64) -> Load {
        if rate < self.rate(Load::Top) { Load::Paced(BitRate(rate as u64)) } else { Load::Top }
    }

    /// Nothing has passed yet.
    fn descend(self, failed: Load) -> Option<Load> {
        let rate = self.rate(failed);
        let best = self.at(failed).max_by_key(|trial| (trial.step.duration, trial.delivered))?;
        let guess = match best.delivered {
            BitRate(0) => rate / 2.0,
            BitRate(delivered) => delivered as f64 * GUESS / (1.0 - self.goal.max_loss.0),
        };
        let most = self.trials.iter().map(|trial| trial.delivered).max()?;
        let earlier = self.loads(false);
        let confirmed = earlier.iter().filter(|&&load| self.is_confirmed(load)).count();
        let lower = guess.min(rate / self.stride(confirmed)).min(rate - self.one_frame() * GUESS);
        let is_hopeless = lower < self.one_frame()
            || lower.min(rate / LONGEST_STRIDE) < (most.0 as f64 * HOPELESS).max(LOWEST_RATE.0 as f64);
        // A first overload is left for its guess at once. More of them may be glitches, which would lead far down.
        let follows_guess = earlier.len() < 2 && guess * (1.0 + self.resolution(self.duration)) < rate;
        if (is_hopeless || !follows_guess) && !self.is_confirmed(failed) {
            return Some(failed);
        }
        (!is_hopeless).then(|| self.paced(lower))
    }

    fn climb(self, passed: f64, failed: Option<Load>) -> Option<Load> {
        let higher = (passed * self.stride(self.loads(true).len())).max(passed + self.one_frame() * GUESS);
        let Some(failed) = failed else { return Some(self.paced(higher)) };
        if self.rate(failed) > passed + (passed * self.resolution(self.duration)).max(self.one_frame()) {
            return Some(self.paced(higher.min((passed * self.rate(failed)).sqrt())));
        }
        Some(failed).filter(|_| !self.is_confirmed(failed))
    }

    fn next(self) -> Option<Step> {
        let [passed, failed] = self.bracket();
        let from_short = self.short().and_then(|short| short.bracket()[0]);
        // A stricter goal may have failed far below it, in trials so small that one datagram decides.
        let is_untried = |&load: &Load| !self.at(load).any(|trial| self.fails(&trial));
        let load = match (passed, failed) {
            _ if from_short.filter(is_untried) > passed => from_short,
            (None, None) => Some(Load::Top),
            (None, Some(failed)) => self.descend(failed),
            (Some(Load::Paced(passed)), _) => self.climb(passed.0 as f64, failed),
            (Some(Load::Top), _) => None,
        };
        load.map(|load| Step { load, duration: self.duration })
    }
}

#[cfg(test)]
mod tests;
