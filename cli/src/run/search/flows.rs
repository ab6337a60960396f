//! Confirms a found rate over many flows, and searches again on one that does not hold it.

use std::time::Duration;

use ringperf_engine::{BitRate, Error, ErrorKind, Rate, TestPlan};
use serde_json::{Value, json};

use super::measurer::{Measurer, NotRun};
use super::rate::{RateSearch, Stop};
use super::trial::{Measured, received, streams, trials_of};
use crate::failure::Failure;
use crate::gate::search::flows::{self, FLOWS, Flow};
use crate::gate::search::{self, Goal, Step, Trial};
use crate::report::json::number;
use crate::report::{percent, short_rate};

/// A real iperf 2 mixes up UDP streams that start together, and needs a pause between tests.
const FLOWS_IN_TURN: u32 = 8;
const SHORTEST_PART: Duration = Duration::from_millis(100);
const PORTS_IN_A_ROW: usize = 6;

/// What many flows showed of one frame size.
pub struct FlowCheck {
    tried: Vec<Flow>,
    pub worse: Option<WorseFlow>,
}

/// A flow that failed by itself, well below the rate that others held.
pub struct WorseFlow {
    port: u16,
    pub alone: Trial,
    /// The search on it, up to the load of `alone`.
    pub measured: Vec<Measured>,
    /// What the search had found before, for the strictest goal that has a rate.
    found: BitRate,
}

impl WorseFlow {
    pub fn holds(&self, goal: Goal) -> bool {
        flows::is_cleared(&trials_of(&self.measured), &self.alone, self.found, goal)
    }
}

/// All at once, or as many at a time as the server allows.
fn try_many(measurer: &mut Measurer<'_, '_>, plan: &TestPlan, step: Step) -> Result<Vec<Flow>, Failure> {
    let is_denied = |error: &Error| error.kind() == ErrorKind::Denied;
    let mut many = plan.clone();
    let mut wanted = FLOWS;
    if measurer.may_be_iperf2(plan) {
        wanted = FLOWS_IN_TURN;
    } else {
        many.streams = plan.streams.max(FLOWS.div_ceil(plan.port_count.into()));
    }
    let mut tried = Vec::new();
    while tried.len() < wanted as usize {
        let part = step.duration.mul_f64((streams(&many) as f64 / f64::from(wanted)).min(1.0));
        let result = measurer.try_attempt(&many, Step { duration: part.max(SHORTEST_PART), ..step });
        let error = match &result {
            Ok(attempt) => attempt.report.failure.as_ref(),
            Err(NotRun::Engine(error)) => Some(error),
            Err(NotRun::Failed(_)) => None,
        };
        if error.is_some_and(is_denied) && many.streams > plan.streams {
            many.streams = (many.streams / 2).max(plan.streams);
            continue;
        }
        let attempt = result.map_err(|cause| measurer.not_run(plan, cause))?;
        // Flows without a report, among others that have one, are suspects.
        let has_dead_flows = received(&attempt.report) > 0 && attempt.flows().any(|flow| flow.loss.0 == 1.0);
        if let Some(error) = attempt.report.failure.as_ref().filter(|_| !has_dead_flows) {
            return Err(measurer.failure(plan, error));
        }
        if attempt.fragmented {
            return Err(Failure::other(format_args!(
                "flows differ: some of {} from the server {} arrived in fragments; check the MTU of each path",
                streams(&many),
                plan.host
            )));
        }
        tried.extend(attempt.flows());
    }
    Ok(tried)
}

/// `None` if there is no rate to confirm, or if the plan names its source port and so means that flow.
pub fn check(
    search: &mut RateSearch<'_, '_>,
    plan: &TestPlan,
    measured: &[Measured],
) -> Result<Option<FlowCheck>, Stop> {
    let trials = trials_of(measured);
    let with_rate = |&goal: &Goal| Some((goal, trials[search::bounds(&trials, goal).lower?.trial]));
    let strictest = search.goals.iter().find_map(with_rate);
    let Some((goal, found)) = strictest.filter(|_| plan.local.port.is_none_or(|port| port == 0)) else {
        return Ok(None);
    };
    let step = flows::step(&trials, &found, goal);
    let tried = try_many(&mut search.measurer, plan, step)?;
    let lossy = flows::lossy(tried.iter().copied(), goal);
    search.measurer.explain(&format!("{} flows: {} lost too much", tried.len(), lossy.len()));
    let outdone = measured.iter().filter(|measured| flows::was_outdone(&measured.trial, &trials, goal));
    let of_search = flows::lossy(outdone.flat_map(|measured| measured.attempt.flows()), goal);
    for port in flows::suspects(&lossy, &of_search) {
        let mut pinned = plan.clone();
        pinned.local.port = Some(port);
        let alone = search.trial(&pinned, step, true)?;
        search.measurer.explain(&format!("port {port} alone: {}", alone.describe()));
        if alone.trial.loss <= goal.max_loss {
            continue;
        }
        pinned.rate = Some(Rate::Bits(BitRate(alone.trial.rate().0.div_ceil(streams(plan)))));
        let worse = WorseFlow {
            port,
            alone: alone.trial,
            measured: search.run_trials(&pinned)?,
            found: found.offered,
        };
        if !worse.holds(goal) {
            return Ok(Some(FlowCheck { tried, worse: Some(worse) }));
        }
    }
    Ok(Some(FlowCheck { tried, worse: None }))
}

impl FlowCheck {
    /// The flow that sets this goal's rate, if one does.
    pub fn worse_for(&self, goal: Goal) -> Option<&WorseFlow> {
        self.worse.as_ref().filter(|worse| !worse.holds(goal))
    }

    /// `others` is the rate that the search had found before.
    pub fn remark(&self, goal: Goal, others: Option<BitRate>) -> String {
        let lossy = flows::lossy(self.tried.iter().copied(), goal);
        let mut ports: Vec<String> =
            lossy.iter().take(PORTS_IN_A_ROW).map(|flow| flow.port.to_string()).collect();
        ports.extend((lossy.len() > PORTS_IN_A_ROW).then(|| "...".to_owned()));
        let tried = self.tried.len();
        let of_many = format!("{} of {tried} flows lost (ports {})", lossy.len(), ports.join(", "));
        let Some(worse) = self.worse_for(goal) else {
            return match lossy.is_empty() {
                true => format!("confirmed over {tried} flows"),
                false => format!("{of_many}, but the worst held when tried again alone"),
            };
        };
        format!(
            "flows differ: port {} alone lost {}% at {}{}{}",
            worse.port,
            percent(worse.alone.loss),
            short_rate(worse.alone.rate().0 as f64),
            others
                .map_or(String::new(), |rate| format!(", where another held {}", short_rate(rate.0 as f64))),
            if lossy.is_empty() { String::new() } else { format!("; {of_many}") }
        )
    }

    pub fn json(&self, goal: Goal) -> Value {
        let worse = self.worse_for(goal);
        let lossy = flows::lossy(self.tried.iter().copied(), goal);
        json!({
            "tried": self.tried.len(),
            "differ": worse.is_some(),
            "lossy_ports": lossy.iter().map(|flow| flow.port).collect::<Vec<_>>(),
            "worse_port": worse.map(|worse| worse.port),
            "worse_lost_percent": worse.map(|worse| number(worse.alone.loss.percent())),
        })
    }
}
