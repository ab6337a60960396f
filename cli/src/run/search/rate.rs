//! The trials of one frame size, until each goal has its bounds.

use ringperf_engine::{ErrorKind, TestPlan};

use super::measurer::Measurer;
use super::mtu::{Cause, PathMtu, TooLarge, missing_size};
use super::trial::{Attempt, Measured, max_loss_percent, trials_of};
use crate::failure::Failure;
use crate::gate::search::{self, Goal, Step, Trial};

/// How often a trial is run before the lack of its report ends the search.
const TRIES: usize = 3;

pub struct RateSearch<'a, 'b> {
    pub measurer: Measurer<'a, 'b>,
    pub goals: &'a [Goal],
    pub mtu: PathMtu,
}

/// Why a size has no trials to judge.
pub enum Stop {
    TooLarge(TooLarge, Box<Attempt>),
    Failed(Failure),
}

impl From<Failure> for Stop {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

impl RateSearch<'_, '_> {
    /// There is at least one.
    pub fn run_trials(&mut self, plan: &TestPlan) -> Result<Vec<Measured>, Stop> {
        let mut all = Vec::new();
        while let Some(step) = search::next(&trials_of(&all), self.goals) {
            let measured = self.trial(plan, step, !all.is_empty())?;
            let figures = measured.describe();
            all.push(measured);
            self.measurer.explain(&format!(
                "trial {}: {figures}: {}",
                all.len(),
                self.verdict(&trials_of(&all))
            ));
        }
        Ok(all)
    }

    /// A trial without a report is no evidence about the rate, so it is run again if the server is still there.
    pub fn trial(&mut self, plan: &TestPlan, step: Step, size_has_arrived: bool) -> Result<Measured, Stop> {
        let mut tries = 0;
        loop {
            let attempt = self.measurer.attempt(plan, step)?;
            let error = attempt.report.failure.clone();
            let failure = match &error {
                Some(error) => self.measurer.failure(plan, error),
                None => Failure::other(format_args!(
                    "the search is incomplete: the server {} reported no datagrams that arrived whole",
                    plan.host
                )),
            };
            let is_gone = |kind| matches!(kind, ErrorKind::PeerGone | ErrorKind::TimedOut);
            if size_has_arrived && error.as_ref().is_some_and(|error| is_gone(error.kind())) {
                return Err(failure.into());
            }
            let cause = match missing_size(&attempt) {
                Some(size) => Some(self.mtu.cause(&mut self.measurer, plan, &attempt.report, size)?),
                None => None,
            };
            if let Some(Cause::TooLarge(too_large)) = cause {
                return Err(Stop::TooLarge(too_large, Box::new(attempt)));
            }
            if let Some(measured) = attempt.measure(plan, step) {
                return Ok(measured);
            }
            tries += 1;
            let lacks_only_report = error.is_none_or(|error| error.kind() == ErrorKind::NoReport);
            if tries == TRIES || !lacks_only_report || matches!(cause, Some(Cause::NothingArrives)) {
                return Err(failure.into());
            }
        }
    }

    fn verdict(&self, trials: &[Trial]) -> String {
        let last = trials[trials.len() - 1];
        match self.goals.iter().position(|&goal| search::last_passed(trials, goal)) {
            Some(0) => "passed".to_owned(),
            Some(index) => format!("passed within {}%", max_loss_percent(self.goals[index])),
            None if last.loss > self.goals[0].max_loss => "failed".to_owned(),
            None if last.sustained => "failed (a queue grew)".to_owned(),
            None => "failed (the rate was not reached)".to_owned(),
        }
    }
}
