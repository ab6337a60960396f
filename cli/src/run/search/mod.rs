//! `--find-rate`: trials, until the highest rate within each allowed loss is known.

mod blame;
mod finding;
mod flows;
mod frames;
mod measurer;
mod mtu;
mod rate;
mod trial;

use std::time::Duration;

use ringperf_engine::{BitRate, Latency, Share, TestPlan, host};
use serde_json::{Value, json};

use super::runner::Runner;
use super::series::Series;
use crate::failure::Failure;
use crate::gate::SearchOptions;
use crate::gate::search::Load;
use crate::report::json::number;
use finding::{Finding, HEADING};
use measurer::Measurer;
use mtu::PathMtu;
use rate::{RateSearch, Stop};
use trial::max_loss_percent;

/// The trial that measures the round trip lasts this long, unless `--latency` asks for a full-length one.
const PROBE_TIME: Duration = Duration::from_millis(400);
/// About what the probes take on the wire: 200 frames of 100 bytes a second.
const PROBE_LOAD: BitRate = BitRate(160_000);

struct Search<'a, 'b> {
    rates: RateSearch<'a, 'b>,
    series: &'a mut Series,
    /// Each row's JSON.
    results: Vec<Value>,
    /// Whether the far end has answered probes so far.
    probes: bool,
}

impl Search<'_, '_> {
    fn search_size(&mut self, plan: &TestPlan) -> Result<(), Failure> {
        let goals = self.rates.goals;
        let mut unprobed = plan.clone();
        unprobed.latency = false;
        let searched = self.rates.run_trials(&unprobed).and_then(|measured| {
            let flows = flows::check(&mut self.rates, &unprobed, &measured)?;
            Ok((measured, flows))
        });
        let mut previous = None::<Finding<'_>>;
        for &goal in goals {
            let mut finding = match &searched {
                Ok((measured, flows)) => Finding::of(measured, flows.as_ref(), goal),
                Err(Stop::TooLarge(too_large, attempt)) => Finding::too_large(*too_large, attempt, goal),
                Err(Stop::Failed(failure)) => return Err(failure.clone()),
            };
            (finding.latency, finding.round_trips) =
                match previous.filter(|previous| previous.rate() == finding.rate()) {
                    Some(previous) => (previous.latency, previous.round_trips),
                    None => self.latency(plan, &finding)?,
                };
            self.report(plan, &finding);
            previous = Some(finding);
        }
        Ok(())
    }

    fn report(&mut self, plan: &TestPlan, finding: &Finding<'_>) {
        let runner = &mut self.rates.measurer.runner;
        if runner.style.json.is_none() {
            let heading = if self.results.is_empty() { HEADING } else { "" };
            runner.console.report(&(heading.to_owned() + &finding.row(self.rates.goals.len() > 1)));
        }
        let link = link_speed(plan);
        let result = finding.json(link);
        let mut document = finding.attempt.document.clone();
        // A short trial's tail is too noisy for `compare`, which reads this key.
        if plan.latency && !finding.latency.is_null() {
            document["ringperf"]["latency"] = finding.latency.clone();
        }
        document["ringperf"]["find_rate"] = json!({ "results": [result] });
        self.results.push(result);
        self.series.documents.push(document);
        self.series.runs.push(finding.summary(link, plan.latency));
        self.series.missed |= !finding.passes();
    }

    /// The round trip at the found rate. The probes take the place of some of the load, or they would overload the link.
    fn latency(
        &mut self,
        plan: &TestPlan,
        finding: &Finding<'_>,
    ) -> Result<(Value, Option<Latency>), Failure> {
        let Some(rate) = finding.rate().filter(|_| self.probes) else { return Ok((Value::Null, None)) };
        let measurer = &mut self.rates.measurer;
        let probes = Share::of(PROBE_LOAD.0 as f64, finding.size.wire_rate(rate).0 as f64);
        if probes.0 > 0.5 {
            measurer
                .runner
                .console
                .note("latency was not measured: the probes would be most of the found rate");
            return Ok((Value::Null, None));
        }
        let goal = self.rates.goals[0];
        let duration = if plan.latency { goal.duration } else { goal.duration.min(PROBE_TIME) };
        let load = Load::Paced(BitRate((rate.0 as f64 * (1.0 - probes.0)) as u64));
        let mut probed = plan.clone();
        probed.latency = true;
        let attempt = measurer.attempt(&probed, goal.step(load, duration)).and_then(|attempt| {
            let failure = attempt.report.failure.as_ref().map(|error| measurer.failure(plan, error));
            failure.map_or(Ok(attempt), Err)
        });
        let latency = match attempt {
            Ok(attempt) => (attempt.document["ringperf"]["latency"].clone(), attempt.report.latency),
            Err(failure) if measurer.runner.cancel.is_cancelled() => return Err(failure),
            Err(failure) => {
                measurer.runner.console.note(&format!("latency was not measured: {}", failure.message()));
                (Value::Null, None)
            }
        };
        self.probes = latency.1.is_some();
        Ok(latency)
    }
}

/// The speed of the card that leads to the server. A virtual one claims a speed that it does not keep to.
fn link_speed(plan: &TestPlan) -> Option<BitRate> {
    let interface = host::interfaces(Some(&plan.host)).ok()?.pop()?;
    let is_route = plan.local.device.as_ref().is_none_or(|device| *device == interface.name);
    interface.nic.speed.filter(|_| is_route && !interface.interrupts.is_empty())
}

pub fn run(runner: &mut Runner<'_>, plans: &[TestPlan], options: &SearchOptions, series: &mut Series) {
    let rates =
        RateSearch { measurer: Measurer::new(runner), goals: &options.goals, mtu: PathMtu::default() };
    let mut search = Search { rates, series, results: Vec::new(), probes: true };
    search.series.failure = plans.iter().try_for_each(|plan| search.search_size(plan)).err();
    let max_loss = options.goals.first().map(|&goal| number(max_loss_percent(goal)));
    let summary = json!({ "max_loss_percent": max_loss, "results": search.results });
    series.summary.insert("find_rate".into(), summary);
}
