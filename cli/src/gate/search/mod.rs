//! Which trial to run next, in the search for the highest rate that passes. It follows MLRsearch (RFC 9971).
//!
//! Short trials come close, and full-length ones decide. The goal's exceed ratio says how many of a load's trials may
//! fail, and a load that has failed outweighs any higher one that has passed.

mod classify;
pub mod flows;
mod phase;
mod steady_loss;
mod terms;

use phase::Phase;
pub use steady_loss::hidden_loss;
pub use terms::{Bounds, DEFAULT_EXCEED_RATIO, Goal, Load, LowerBound, Step, Trial};

/// Ends a search whose trials never agree.
const MAX_LOADS_PER_GOAL: usize = 40;

#[derive(Debug)]
pub struct SearchOptions {
    /// The lowest loss first.
    pub goals: Vec<Goal>,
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
