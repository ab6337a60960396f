//! What a search found for one size and one goal, as text and as JSON.

use ringperf_engine::{BitRate, Latency, Share};
use serde_json::{Value, json};

use super::blame::Blame;
use super::flows::FlowCheck;
use super::frames::{ETHERNET, FrameSize};
use super::mtu::TooLarge;
use super::trial::{Attempt, Measured, exact_percent, max_loss_percent, trials_of};
use crate::gate::search::{self, Bounds, Goal, LowerBound, flows};
use crate::report::json::number;
use crate::report::{percent, short_rate};
use crate::results::{Evidence, FoundRate, SearchGoal, Summary, Timelines};

pub const HEADING: &str =
    "Frame  Payload     Packets/s    Payload rate       Wire rate      Loss  Trials  Limited by\n";

pub struct Finding<'a> {
    goal: Goal,
    /// The trial that stands for it: that of the conditional throughput, or the slowest if no rate held.
    pub attempt: &'a Attempt,
    pub size: FrameSize,
    loss: Option<Share>,
    pub held: Option<Held>,
    /// The relevant upper bound.
    upper: Option<BitRate>,
    limit: Blame,
    trials: usize,
    /// The loss at higher rates, if the trial at this rate had too few frames to show it.
    hidden_loss: Option<Share>,
    too_large: Option<TooLarge>,
    flows: Option<&'a FlowCheck>,
    /// What other flows held, where a worse one sets the rate.
    others: Option<BitRate>,
    /// The `latency` object of a trial at the rate.
    pub latency: Value,
    /// The same, as the engine gave it.
    pub round_trips: Option<Latency>,
}

/// The relevant lower bound.
#[derive(Clone, Copy)]
pub struct Held {
    /// With loss allowed, it is what was offered; without, what was delivered is the same.
    pub rate: BitRate,
    conditional_throughput: BitRate,
    bound: LowerBound,
}

/// The failure closest to the answer that has evidence.
fn blame(measured: &[Measured], failures: &[usize], goal: Goal) -> Option<Blame> {
    let mut from_the_top = failures.iter().rev().map(|&index| &measured[index]);
    let first = from_the_top.next()?.limit;
    Some(from_the_top.fold(first, |limit, next| {
        // A late end alone says nothing of where the queue was.
        let lost = next.trial.loss > goal.max_loss;
        let has_evidence = lost || next.limit.place != "path" || limit.place == "unknown";
        if has_evidence && !matches!(next.limit.place, "unknown" | "asked rate") { next.limit } else { limit }
    }))
}

impl<'a> Finding<'a> {
    fn without_rate(attempt: &'a Attempt, goal: Goal) -> Self {
        Self {
            goal,
            attempt,
            size: attempt.size(),
            loss: None,
            held: None,
            upper: None,
            limit: Blame { place: "path", counter: None },
            trials: 1,
            hidden_loss: None,
            too_large: None,
            flows: None,
            others: None,
            latency: Value::Null,
            round_trips: None,
        }
    }

    pub fn too_large(too_large: TooLarge, attempt: &'a Attempt, goal: Goal) -> Self {
        Self { too_large: Some(too_large), ..Self::without_rate(attempt, goal) }
    }

    /// `measured` is not empty.
    fn of_trials(measured: &'a [Measured], goal: Goal) -> Self {
        let trials = trials_of(measured);
        let Bounds { lower, upper, failures } = search::bounds(&trials, goal);
        let lossy = failures.iter().find(|&&index| trials[index].loss > goal.max_loss);
        let index = lower.map(|lower| lower.trial).or(lossy.or(failures.first()).copied()).unwrap_or(0);
        let trial = trials[index];
        let held = lower.map(|bound| Held {
            rate: trial.offered,
            conditional_throughput: trial.forwarding_rate(),
            bound,
        });
        Self {
            loss: Some(trial.loss),
            held,
            upper,
            limit: blame(measured, &failures, goal).unwrap_or(measured[index].limit),
            trials: trials.len(),
            hidden_loss: held.and_then(|held| search::hidden_loss(&trials, goal, held.rate)),
            ..Self::without_rate(&measured[index].attempt, goal)
        }
    }

    pub fn of(measured: &'a [Measured], flows: Option<&'a FlowCheck>, goal: Goal) -> Self {
        let drawn = Self::of_trials(measured, goal);
        let Some(others) = drawn.rate() else { return drawn };
        let Some(worse) = flows.and_then(|flows| flows.worse_for(goal)) else {
            return Self { flows, ..drawn };
        };
        let own = Self::of_trials(&worse.measured, goal);
        let may_be_luck = own.rate().is_some_and(|rate| flows::may_be_luck(&worse.alone, goal, rate));
        Self {
            trials: drawn.trials + own.trials,
            hidden_loss: own.hidden_loss.or(may_be_luck.then_some(worse.alone.loss)),
            flows,
            others: Some(others),
            ..own
        }
    }

    pub fn rate(&self) -> Option<BitRate> {
        self.held.map(|held| held.rate)
    }

    /// Whether there is evidence that a rate holds.
    pub fn passes(&self) -> bool {
        self.held.is_some() && self.hidden_loss.is_none()
    }

    fn remarks(&self, names_goal: bool) -> String {
        let time = |key: &str| self.latency["loaded"][key].as_f64();
        let show = |rate: BitRate| short_rate(rate.0 as f64);
        let remarks = [
            match self.too_large {
                Some(TooLarge { frame, mtu }) => Some(format!(
                    "frames of {} bytes do not fit the path's MTU of {}, so use {} or less",
                    frame.0,
                    mtu.0,
                    (mtu + ETHERNET).0
                )),
                None => self.held.is_none().then(|| "no rate was within the allowed loss".to_owned()),
            },
            self.hidden_loss.map(|loss| {
                format!(
                    "may be luck, with too few frames to show the {}% that higher rates lost",
                    percent(loss)
                )
            }),
            self.size.is_mix.then(|| "the mean sizes of a mix".to_owned()),
            names_goal.then(|| format!("allowed loss {}%", max_loss_percent(self.goal))),
            self.held.map(|Held { bound, conditional_throughput, .. }| {
                format!(
                    "{} of {} trial(s) at this rate failed; conditional throughput {}",
                    bound.failed,
                    bound.trials,
                    show(conditional_throughput)
                )
            }),
            self.held.and(self.upper).map(|upper| format!("failed at {}", show(upper))),
            self.flows.map(|flows| flows.remark(self.goal, self.others)),
            time("p50_ms")
                .zip(time("p99_ms"))
                .map(|(p50, p99)| format!("round trip {p50:.3} ms, p99 {p99:.3} ms")),
        ];
        remarks.iter().flatten().flat_map(|remark| ["; ", remark]).collect()
    }

    pub fn row(&self, names_goal: bool) -> String {
        let size = self.size;
        let rate = self.rate().unwrap_or_default();
        let [payload_rate, wire_rate] = [rate, size.wire_rate(rate)].map(|rate| short_rate(rate.0 as f64));
        format!(
            "{:5}  {:7}  {:12}  {payload_rate:>14}  {wire_rate:>14}  {:>8}  {:6}  {}{}{}\n",
            size.frame.0,
            size.payload.0,
            size.packet_rate(rate).0,
            self.loss.map_or("-".to_owned(), |loss| percent(loss) + "%"),
            self.trials,
            self.limit.place,
            self.limit.counter.map_or(String::new(), |name| format!(" ({name})")),
            self.remarks(names_goal)
        )
    }

    /// For the gates. A short trial's tail is too noisy to judge, so the latency counts only if it was asked for.
    pub fn summary(&self, link: Option<BitRate>, with_latency: bool) -> Summary {
        let mut report = self.attempt.report.clone();
        report.latency = self.round_trips.clone().filter(|_| with_latency);
        let rate = self.rate().unwrap_or_default();
        let loaded =
            self.round_trips.as_ref().and_then(|latency| latency.loaded).filter(|trips| trips.count > 0);
        let found = FoundRate {
            frame_bytes: self.size.frame.0 as f64,
            packets_per_second: self.size.packet_rate(rate).0 as f64,
            wire_rate: self.size.wire_rate(rate).0 as f64,
            link_rate: link.map(|speed| speed.0 as f64),
            round_trip: loaded.map(|trips| trips.p50.as_secs_f64() * 1e3),
            evidence: match self.held {
                None => Evidence::NoRate,
                Some(_) if self.passes() => Evidence::Enough,
                Some(_) => Evidence::MayBeLuck,
            },
        };
        let goal = SearchGoal {
            max_loss_percent: max_loss_percent(self.goal),
            exceed_ratio_percent: exact_percent(self.goal.exceed_ratio),
            trial: self.goal.duration,
        };
        Summary::of(&report, Timelines::default()).found_by_search(found, goal)
    }

    pub fn json(&self, link: Option<BitRate>) -> Value {
        let rates = |rate: BitRate| {
            json!({
                "packets_per_second": self.size.packet_rate(rate).0,
                "payload_bits_per_second": rate.0,
                "wire_bits_per_second": self.size.wire_rate(rate).0,
            })
        };
        let mut result = json!({
            "frame_bytes": self.size.frame.0,
            "payload_bytes": self.size.payload.0,
            "found": self.rate().is_some(),
        });
        let more = json!({
            "lost_percent": self.loss.map(|loss| number(loss.percent())),
            "hidden_loss_percent": self.hidden_loss.map(|loss| number(loss.percent())),
            "trials": self.trials,
            "limited_by": self.limit.place.replace(' ', "_"),
            "counter": self.limit.counter,
            "max_loss_percent": number(max_loss_percent(self.goal)),
            "trial_seconds": number(self.goal.duration.as_secs_f64()),
            "exceed_ratio_percent": number(exact_percent(self.goal.exceed_ratio)),
            "duration_sum_seconds": number((self.goal.duration * self.goal.duration_sum()).as_secs_f64()),
            "trials_at_rate": self.held.map(|held| held.bound.trials),
            "failed_trials_at_rate": self.held.map(|held| held.bound.failed),
            "conditional_throughput": self.held.map(|held| rates(held.conditional_throughput)),
            "flows": self.flows.map(|flows| flows.json(self.goal)),
            "mtu": self.too_large.map(|too_large| too_large.mtu.0),
            "upper_bound": self.upper.map(rates),
            "latency": self.latency,
            "link_bits_per_second": link.map(|speed| speed.0),
        });
        for part in [rates(self.rate().unwrap_or_default()), more] {
            crate::report::json::extend(&mut result, part);
        }
        result
    }
}
