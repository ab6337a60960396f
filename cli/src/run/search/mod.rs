//! `--find-rate`: trials, until the highest rate within each allowed loss is known.

mod blame;
mod finding;
mod frames;
mod trial;

use std::time::Duration;

use ringperf_engine::{BitRate, Share, TestPlan, host};
use serde_json::{Value, json};

use super::runner::Runner;
use super::series::Series;
use crate::failure::Failure;
use crate::gate::SearchOptions;
use crate::gate::search::{self, Goal, Load, Step, Trial};
use crate::report::json::number;
use finding::{Finding, HEADING};
use trial::Measured;

/// The trial that measures the round trip lasts this long, unless `--latency` asks for a full-length one.
const PROBE_TIME: Duration = Duration::from_millis(400);
/// About what the probes take on the wire: 200 frames of 100 bytes a second.
const PROBE_LOAD: BitRate = BitRate(160_000);

struct Search<'a, 'b> {
    runner: &'a mut Runner<'b>,
    goals: &'a [Goal],
    /// Those of all sizes.
    trials_run: usize,
    /// Whether the far end has answered probes so far.
    probes: bool,
}

impl Search<'_, '_> {
    fn trial(&mut self, plan: &TestPlan, step: Step) -> Result<Measured, Failure> {
        self.trials_run += 1;
        trial::run(self.runner, plan, step, self.trials_run - 1)
    }

    fn run_trials(&mut self, plan: &TestPlan) -> Result<Vec<Measured>, Failure> {
        let (mut plan, mut trials, mut all) = (plan.clone(), Vec::new(), Vec::new());
        plan.latency = false;
        while let Some(step) = search::next(&trials, self.goals) {
            let measured = self.trial(&plan, step)?;
            trials.push(measured.trial);
            if self.runner.style.detailed && self.runner.style.json.is_none() {
                let (figures, verdict) = (measured.describe(), self.verdict(&trials, measured.trial));
                self.runner.console.note(&format!("trial {}: {figures}: {verdict}", trials.len()));
            }
            all.push(measured);
        }
        Ok(all)
    }

    fn verdict(&self, trials: &[Trial], last: Trial) -> String {
        let lost = last.loss.is_none_or(|loss| loss > self.goals[0].max_loss);
        match self.goals.iter().position(|&goal| search::last_passed(trials, goal)) {
            Some(0) => "passed".to_owned(),
            Some(index) => format!("passed within {}%", Finding::max_loss_percent(self.goals[index])),
            None if lost => "failed".to_owned(),
            None if last.sustained => "failed (a queue grew)".to_owned(),
            None => "failed (the rate was not reached)".to_owned(),
        }
    }

    /// The round trip at the found rate. The probes take the place of some of the load, or they would overload the link.
    fn latency(&mut self, plan: &TestPlan, finding: &Finding) -> Result<Value, Failure> {
        let Some(rate) = finding.rate.filter(|_| self.probes) else { return Ok(Value::Null) };
        let probes = Share::of(PROBE_LOAD.0 as f64, finding.size.wire_rate(rate).0 as f64);
        if probes.0 > 0.5 {
            self.runner.console.note("latency was not measured: the probes would be most of the found rate");
            return Ok(Value::Null);
        }
        let (full, mut probed) = (self.goals[0].duration, plan.clone());
        let duration = if plan.latency { full } else { full.min(PROBE_TIME) };
        probed.latency = true;
        let load = Load::Paced(BitRate((rate.0 as f64 * (1.0 - probes.0)) as u64));
        let latency = match self.trial(&probed, Step { load, duration }) {
            Ok(measured) => measured.document["ringperf"]["latency"].clone(),
            Err(failure) if self.runner.cancel.is_cancelled() => return Err(failure),
            Err(failure) => {
                self.runner.console.note(&format!("latency was not measured: {}", failure.message()));
                Value::Null
            }
        };
        self.probes = !latency.is_null();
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
    let mut results = Vec::new();
    let search = Search { runner, goals: &options.goals, trials_run: 0, probes: true };
    series.failure = search_all(search, plans, options, series, &mut results).err();
    let max_loss = options.goals.first().map(|&goal| number(Finding::max_loss_percent(goal)));
    series.summary.insert("find_rate".into(), json!({ "max_loss_percent": max_loss, "results": results }));
}

fn search_all(
    mut search: Search<'_, '_>,
    plans: &[TestPlan],
    options: &SearchOptions,
    series: &mut Series,
    results: &mut Vec<Value>,
) -> Result<(), Failure> {
    let style = search.runner.style;
    for plan in plans {
        let (link, measured) = (link_speed(plan), search.run_trials(plan)?);
        let mut previous = None::<Finding>;
        for &goal in &options.goals {
            let mut finding = Finding::of(&measured, goal);
            finding.latency = match previous.filter(|previous| previous.rate == finding.rate) {
                Some(previous) => previous.latency,
                None => search.latency(plan, &finding)?,
            };
            if style.json.is_none() {
                let heading = if results.is_empty() { HEADING } else { "" };
                search.runner.console.report(&(heading.to_owned() + &finding.row(options.goals.len() > 1)));
            }
            let (result, mut document) = (finding.json(link), measured[finding.index].document.clone());
            // A short trial's tail is too noisy for `compare` and `--assert`, which read this key.
            if plan.latency && !finding.latency.is_null() {
                document["ringperf"]["latency"] = finding.latency.clone();
            }
            document["ringperf"]["find_rate"] = json!({ "results": [result] });
            results.push(result);
            series.documents.push(document);
            series.missed |= finding.rate.is_none();
            previous = Some(finding);
        }
    }
    Ok(())
}
