//! A path that loses a share at any rate. A trial with few enough frames passes there by chance.

use std::time::Duration;

use ringperf_engine::{BitRate, Share};

use super::{Goal, Trial};

/// A trial in which this many losses are expected has none once in a thousand times.
const TELLING_LOSSES: f64 = 7.0;
/// A trial that delivered this many times a rate shows that the path has room for that rate.
const FAR_ABOVE: f64 = 4.0;

/// The least loss of the trials that delivered far more than `rate`, if each of them lost too much.
pub fn loss_far_above(trials: &[Trial], goal: Goal, rate: f64) -> Option<Share> {
    let far_above = trials.iter().filter(|trial| trial.delivered.0 as f64 >= rate * FAR_ABOVE);
    let least = far_above.map(|trial| trial.loss.0).reduce(f64::min)?;
    (least > goal.max_loss.0).then_some(Share(least))
}

/// Whether a trial like `like`, but of this rate and length, has too few frames to show `loss`.
pub fn could_miss(loss: Share, goal: Goal, like: &Trial, rate: f64, duration: Duration) -> bool {
    like.frames_in(rate, duration) * (loss.0 - goal.max_loss.0) < TELLING_LOSSES
}

/// The loss of far higher rates, if a full-length trial at `rate` could miss it by chance.
pub fn hidden_loss(trials: &[Trial], goal: Goal, rate: BitRate) -> Option<Share> {
    let rate = rate.0 as f64;
    loss_far_above(trials, goal, rate).filter(|&loss| could_miss(loss, goal, &trials[0], rate, goal.duration))
}
