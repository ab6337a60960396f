//! Whether a found rate holds on any flow. Each trial draws its own source port, and so tries one path of many.
//!
//! One trial over many flows names suspects. Their bursts fall together, which a shallow queue may drop, so a suspect
//! is tried again by itself before it counts.

use std::time::Duration;

use ringperf_engine::{BitRate, Share};

use super::steady_loss::could_miss;
use super::{Goal, Load, Step, Trial};

/// A fault that hits one flow in eight escapes this many once in 70 times, and one that hits every other flow never.
pub const FLOWS: u32 = 32;
/// Of the found rate. It leaves the path room, so that what is lost is not lost to the load.
const LOAD: f64 = 0.75;
const WANTED_FRAMES: f64 = 2000.0;
/// On a slow path the trial lasts up to this many full ones, to have those frames.
const LONGEST: u32 = 4;
const MAX_SUSPECTS: usize = 4;

/// One stream of a trial.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Flow {
    /// The client's.
    pub port: u16,
    /// All is taken for lost where the receiver did not report.
    pub loss: Share,
}

/// The trials that lost no more than the goal allows. They may have failed for being late.
fn without_loss(trials: &[Trial], goal: Goal) -> impl Iterator<Item = &Trial> {
    trials.iter().filter(move |trial| trial.loss <= goal.max_loss)
}

/// The trial for many flows, and for each suspect. `found` is the one that stands for the goal's rate.
///
/// Where stalls have pushed that rate so low that it has too few frames to show a loss, the load goes up towards what
/// other trials carried. A short one is spread over a full length for that, since a shaper's burst may have carried it.
pub fn step(trials: &[Trial], found: &Trial, goal: Goal) -> Step {
    let spread =
        |trial: &Trial| trial.delivered.0 as f64 * trial.step.duration.div_duration_f64(goal.duration);
    let carried = without_loss(trials, goal).map(spread).fold(0.0, f64::max);
    let enough = WANTED_FRAMES / found.frames_in(1.0, goal.duration);
    let rate = (found.forwarding_rate().0 as f64 * LOAD).max(enough.min(carried * LOAD));
    let wanted = WANTED_FRAMES / found.frames_in(rate, Duration::from_secs(1));
    let shortest = (goal.duration / 4).max(goal.short_duration());
    let duration = Duration::from_secs_f64(wanted.min((goal.duration * LONGEST).as_secs_f64()));
    goal.step(Load::Paced(BitRate((rate as u64).max(1))), duration.max(shortest.min(goal.duration)))
}

/// Whether another trial lost less at as high a load, so that the flow of this one may be to blame.
pub fn was_outdone(trial: &Trial, trials: &[Trial], goal: Goal) -> bool {
    without_loss(trials, goal).any(|other| other.step.load >= trial.step.load)
}

/// Those that lost more than the goal allows, the worst first.
pub fn lossy(flows: impl IntoIterator<Item = Flow>, goal: Goal) -> Vec<Flow> {
    let mut lossy: Vec<Flow> = flows.into_iter().filter(|flow| flow.loss > goal.max_loss).collect();
    lossy.sort_by(|first, second| second.loss.0.total_cmp(&first.loss.0));
    lossy
}

/// The ports to try alone: the worst of the many flows, and the worst of the search's own, which had more frames.
pub fn suspects(of_many: &[Flow], of_search: &[Flow]) -> Vec<u16> {
    let from_search = of_search.iter().take(1);
    let from_many = of_many.iter().take(MAX_SUSPECTS - from_search.len());
    from_many.chain(from_search).map(|flow| flow.port).collect()
}

/// Whether a pass at `rate` may be luck, on a flow that has lost as much as it did in `alone`.
pub fn may_be_luck(alone: &Trial, goal: Goal, rate: BitRate) -> bool {
    alone.loss > goal.max_loss && could_miss(alone.loss, goal, alone, rate.0 as f64, goal.duration)
}

/// Whether the search on a suspect clears it: it held the trial of `alone`, or surely about the rate that was `found`.
pub fn is_cleared(on_suspect: &[Trial], alone: &Trial, found: BitRate, goal: Goal) -> bool {
    super::bounds(on_suspect, goal).lower.is_some_and(|lower| {
        let held = on_suspect[lower.trial];
        let is_close = held.offered.0 as f64 >= found.0 as f64 * LOAD;
        let is_like_alone = held.step.load == Load::Top && held.step.duration >= alone.step.duration;
        is_like_alone || (is_close && !may_be_luck(alone, goal, held.offered))
    })
}
