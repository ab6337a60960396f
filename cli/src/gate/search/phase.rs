//! The search for one goal, with trials of one length.

use std::collections::BTreeSet;
use std::time::Duration;

use ringperf_engine::{BitRate, Share};

use super::classify::{Class, TrialTimes};
use super::steady_loss::{could_miss, loss_far_above};
use super::{Bounds, DEFAULT_EXCEED_RATIO, Goal, Load, LowerBound, Step, Trial};

/// How close a pass and a failure must be: with full-length trials, and with short ones.
const RESOLUTION: f64 = 0.005;
const SHORT_RESOLUTION: f64 = 0.02;
/// The share of an overloaded trial's delivered rate that is tried next.
const GUESS: f64 = 0.999;
const LONGEST_STRIDE: f64 = 4.0;
/// No rate is taken to pass below this share of the most that was delivered, or below `LOWEST_RATE`.
const HOPELESS: f64 = 1e-3;
const LOWEST_RATE: BitRate = BitRate(1000);
/// A count of losses strays no further from its mean than this many standard deviations.
const CHANCE: f64 = 3.0;

#[derive(Clone, Copy)]
pub struct Phase<'a> {
    trials: &'a [Trial],
    goal: Goal,
    duration: Duration,
}

impl<'a> Phase<'a> {
    pub fn full(trials: &'a [Trial], goal: Goal) -> Self {
        Self { trials, goal, duration: goal.duration }
    }

    /// The phase before this one, unless it would save little. It only comes close, so it repeats a trial at most once.
    pub fn short(self) -> Option<Self> {
        let duration = self.goal.short_duration();
        let exceed_ratio = if self.goal.exceed_ratio.0 == 0.0 { Share(0.0) } else { DEFAULT_EXCEED_RATIO };
        let goal = Goal { exceed_ratio, ..self.goal };
        (duration * 2 <= self.duration).then_some(Self { duration, goal, ..self })
    }

    fn resolution(self, duration: Duration) -> f64 {
        if duration < self.goal.duration { SHORT_RESOLUTION } else { RESOLUTION }
    }

    /// Rates that are closer than this send as many frames in a trial of this length.
    fn one_frame(self) -> f64 {
        self.trials.first().map_or(0.0, |trial| (trial.frame.per(self.duration).0 * trial.streams) as f64)
    }

    /// A stricter goal may go down to trials so small that a frame or two decide. They are not held against this one.
    fn counts(self, trial: &Trial) -> bool {
        let frames = trial.frames_in(trial.offered.0 as f64, trial.step.duration);
        let allowed = frames * self.goal.max_loss.0;
        let excess = frames * trial.loss.0 - allowed;
        let is_chance = excess > 0.0 && excess < CHANCE * allowed.sqrt();
        trial.step.duration <= self.duration && !(is_chance && trial.step.max_loss < self.goal.max_loss)
    }

    fn counted(self) -> impl Iterator<Item = (usize, &'a Trial)> {
        self.trials.iter().enumerate().filter(move |(_, trial)| self.counts(trial))
    }

    fn at(self, load: Load) -> impl Iterator<Item = &'a Trial> {
        self.trials.iter().filter(move |trial| trial.step.load == load && self.counts(trial))
    }

    fn loads(self) -> BTreeSet<Load> {
        self.counted().map(|(_, trial)| trial.step.load).collect()
    }

    /// A flood's rate differs from trial to trial.
    fn rate(self, load: Load) -> f64 {
        let at_load = self.trials.iter().filter(|trial| trial.step.load == load);
        at_load.map(|trial| trial.rate().0).max().unwrap_or(0) as f64
    }

    /// Whether a trial as long and as fast kept to the goal, so that this one does not show what the path can carry.
    fn is_glitch(self, trial: &Trial) -> bool {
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
        let overloaded = higher.filter(|other| other.delivered.0 > 0 && !self.is_glitch(other));
        overloaded.max_by_key(|other| (other.step.duration, other.delivered)).is_some_and(|witness| {
            let limit = self.delivered(witness);
            let tolerance = self.resolution(witness.step.duration.min(trial.step.duration));
            limit < trial.rate().0 as f64 * (1.0 - self.goal.max_loss.0)
                && (self.delivered(trial) / limit - 1.0).abs() < tolerance
        })
    }

    /// On a full path, a trial that falls even a little behind loses nothing only because a queue takes the rest.
    pub fn passes(self, trial: &Trial) -> bool {
        let least = trial.due() * (1.0 - self.resolution(trial.step.duration) / 2.0);
        trial.is_within(self.goal.max_loss) && !(self.delivered(trial) < least && self.is_saturated(trial))
    }

    /// A shorter trial fails a load only by loss: one stall is enough to make it late or slow.
    fn fails(self, trial: &Trial) -> bool {
        if trial.step.duration < self.duration {
            trial.loss > self.goal.max_loss
        } else {
            !self.passes(trial)
        }
    }

    fn times(self, load: Load) -> TrialTimes {
        let mut times = TrialTimes::default();
        for trial in self.at(load) {
            let sum = match (trial.step.duration < self.duration, self.fails(trial)) {
                (false, false) => &mut times.full_passed,
                (false, true) => &mut times.full_failed,
                (true, false) if self.passes(trial) => &mut times.short_passed,
                (true, false) => continue,
                (true, true) => &mut times.short_failed,
            };
            *sum += trial.step.duration.div_duration_f64(self.duration);
        }
        times
    }

    /// A failure on a full path is not repeated, since the trials that are missing could only fail too.
    fn class(self, load: Load) -> Class {
        let is_sure = |trial: &Trial| self.fails(trial) && self.is_saturated(trial);
        match self.times(load).classify(self.goal.exceed_ratio, self.goal.duration_sum().into()) {
            Class::Undecided if self.at(load).any(is_sure) => Class::UpperBound,
            class => class,
        }
    }

    fn upper_bound(self) -> Option<Load> {
        self.loads().into_iter().find(|&load| self.class(load) == Class::UpperBound)
    }

    /// The highest load below the upper bound that `holds`.
    fn highest(self, holds: impl Fn(Load) -> bool) -> Option<Load> {
        let upper = self.upper_bound();
        self.loads().into_iter().rfind(|&load| upper.is_none_or(|upper| load < upper) && holds(load))
    }

    /// The trial is RFC 9971's (appendix B): the worst of those that the exceed ratio needs to pass.
    fn lower_bound(self, load: Load) -> LowerBound {
        let is_full = |trial: &Trial| trial.step.load == load && trial.step.duration == self.duration;
        let (mut passed, failed): (Vec<_>, Vec<_>) =
            self.counted().filter(|(_, trial)| is_full(trial)).partition(|(_, trial)| self.passes(trial));
        passed.sort_by(|(_, first), (_, second)| first.loss.0.total_cmp(&second.loss.0));
        let trials = passed.len() + failed.len();
        let whole = (trials as f64).max(self.goal.duration_sum().into());
        let needed = (whole * (1.0 - self.goal.exceed_ratio.0) - 1e-9).ceil() as usize;
        LowerBound { trial: passed[needed.clamp(1, passed.len()) - 1].0, trials, failed: failed.len() }
    }

    pub fn bounds(self) -> Bounds {
        let lower = self.highest(|load| self.class(load) == Class::LowerBound);
        let above = self.counted().filter(|(_, trial)| Some(trial.step.load) > lower && self.fails(trial));
        let mut failures: Vec<usize> = above.map(|(index, _)| index).collect();
        failures.sort_by_key(|&index| self.trials[index].step.load);
        Bounds {
            lower: lower.map(|load| self.lower_bound(load)),
            upper: self.upper_bound().map(|load| BitRate(self.rate(load) as u64)),
            failures,
        }
    }

    fn has_failure(self, load: Load) -> bool {
        self.at(load).any(|trial| self.fails(trial))
    }

    /// The loads that look set to become the bounds. They are decided only once they are close, which saves trials.
    fn bracket(self) -> [Option<Load>; 2] {
        let passed = self.highest(|load| self.times(load).is_promising(self.goal.exceed_ratio));
        [passed, self.loads().into_iter().find(|&load| Some(load) > passed && self.has_failure(load))]
    }

    fn if_undecided(self, load: Load) -> Option<Load> {
        (self.class(load) == Class::Undecided).then_some(load)
    }

    /// The paced loads that a trial of this length passed, or failed.
    fn tried(self, passed: bool) -> BTreeSet<Load> {
        let own = self.counted().map(|(_, trial)| trial).filter(|trial| trial.step.duration == self.duration);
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

    /// The moves down so far. They go on from those of short trials that found nothing.
    fn descents(self) -> usize {
        let own = self.tried(false).into_iter().filter(|&load| self.class(load) == Class::UpperBound);
        own.count() + self.short().filter(|short| short.bracket()[0].is_none()).map_or(0, Self::descents)
    }

    /// Whether `failed` lost about the share that far higher rates did, and a trial at `lower` could miss that.
    fn would_be_luck(self, failed: Load, lower: f64) -> bool {
        loss_far_above(self.trials, self.goal, self.rate(failed)).is_some_and(|loss| {
            self.at(failed).any(|trial| trial.loss.0 >= loss.0 / 2.0)
                && could_miss(loss, self.goal, &self.trials[0], lower, self.duration)
        })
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
        let lower = guess.min(rate / self.stride(self.descents())).min(rate - self.one_frame() * GUESS);
        let is_hopeless = lower < self.one_frame()
            || lower.min(rate / LONGEST_STRIDE) < (most.0 as f64 * HOPELESS).max(LOWEST_RATE.0 as f64)
            || self.would_be_luck(failed, lower);
        // A first overload is left for its guess at once. More of them may be glitches, which would lead far down.
        let follows_guess =
            self.tried(false).len() < 2 && guess * (1.0 + self.resolution(self.duration)) < rate;
        if (is_hopeless || !follows_guess) && self.class(failed) == Class::Undecided {
            return Some(failed);
        }
        (!is_hopeless).then(|| self.paced(lower))
    }

    fn climb(self, passed: BitRate, failed: Option<Load>) -> Option<Load> {
        let rate = passed.0 as f64;
        let higher = (rate * self.stride(self.tried(true).len())).max(rate + self.one_frame() * GUESS);
        let Some(failed) = failed else { return Some(self.paced(higher)) };
        if self.rate(failed) > rate + (rate * self.resolution(self.duration)).max(self.one_frame()) {
            return Some(self.paced(higher.min((rate * self.rate(failed)).sqrt())));
        }
        self.if_undecided(Load::Paced(passed)).or_else(|| self.if_undecided(failed))
    }

    pub fn next(self) -> Option<Step> {
        let [passed, failed] = self.bracket();
        let upper = self.upper_bound();
        let is_open = |&load: &Load| upper.is_none_or(|upper| load < upper) && !self.has_failure(load);
        let from_short = self.short().and_then(|short| short.bracket()[0]).filter(is_open);
        let load = match (passed, failed) {
            _ if from_short > passed => from_short,
            (None, None) => Some(Load::Top),
            (None, Some(failed)) => self.descend(failed),
            (Some(Load::Paced(passed)), _) => self.climb(passed, failed),
            (Some(Load::Top), _) => self.if_undecided(Load::Top),
        };
        load.map(|load| self.goal.step(load, self.duration))
    }
}
