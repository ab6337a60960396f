//! What a search found for one size and one goal, as text and as JSON.

use ringperf_engine::{BitRate, ByteCount, Share};
use serde_json::{Value, json};

use super::blame::Blame;
use super::frames::FrameSize;
use super::trial::Measured;
use crate::gate::search::{self, Goal, Trial};
use crate::report::json::number;
use crate::report::{percent, short_rate};

pub const HEADING: &str =
    "Frame  Payload     Packets/s    Payload rate       Wire rate      Loss  Trials  Limited by\n";

pub struct Finding {
    goal: Goal,
    /// The index of the trial that stands for it: the best one, or the slowest if none passed.
    pub index: usize,
    trial: Trial,
    pub size: FrameSize,
    /// With loss allowed, it is what was offered; without, what was delivered is the same.
    pub rate: Option<BitRate>,
    /// The lowest rate above it that failed.
    upper: Option<BitRate>,
    limit: Blame,
    trials: usize,
    /// The loss at much higher rates, if the trial at this rate had too few frames to show it.
    hidden_loss: Option<Share>,
    too_large: Option<ByteCount>,
    /// The `latency` object of a trial at the rate.
    pub latency: Value,
}

/// The failure closest to the answer that has evidence.
fn blame(measured: &[Measured], failures: &[usize], goal: Goal) -> Option<Blame> {
    let mut from_the_top = failures.iter().rev().map(|&index| &measured[index]);
    let first = from_the_top.next()?.limit;
    Some(from_the_top.fold(first, |limit, next| {
        // A late end alone says nothing of where the queue was.
        let lost = next.trial.loss.is_none_or(|loss| loss > goal.max_loss);
        let has_evidence = lost || next.limit.place != "path" || limit.place == "unknown";
        if has_evidence && !matches!(next.limit.place, "unknown" | "asked rate") { next.limit } else { limit }
    }))
}

impl Finding {
    /// `measured` is not empty.
    pub fn of(measured: &[Measured], goal: Goal) -> Self {
        let trials: Vec<_> = measured.iter().map(|measured| measured.trial).collect();
        let search::Bounds { lower, failures } = search::bounds(&trials, goal);
        let lossy = failures.iter().find(|&&index| trials[index].loss > Some(goal.max_loss));
        let index = lower.or(lossy.or(failures.first()).copied()).unwrap_or(0);
        let (rate, size) = (lower.map(|index| trials[index].offered), measured[index].size);
        let nearest = failures.first().map(|&index| trials[index].step.load);
        Self {
            goal,
            index,
            trial: trials[index],
            size,
            rate,
            upper: trials.iter().filter(|trial| Some(trial.step.load) == nearest).map(Trial::rate).max(),
            limit: blame(measured, &failures, goal).unwrap_or(measured[index].limit),
            trials: trials.len(),
            hidden_loss: rate
                .and_then(|rate| search::hidden_loss(&trials, goal, rate, size.packet_rate(rate))),
            too_large: measured[index]
                .too_large
                .or(failures.iter().find_map(|&index| measured[index].too_large).filter(|_| rate.is_none())),
            latency: Value::Null,
        }
    }

    /// Without the error of dividing by 100 and multiplying again.
    pub fn max_loss_percent(goal: Goal) -> f64 {
        (goal.max_loss.percent() * 1e12).round() / 1e12
    }

    fn remarks(&self, names_goal: bool) -> String {
        let time = |key: &str| self.latency["loaded"][key].as_f64();
        let remarks = [
            self.rate.is_none().then(|| "no rate was within the allowed loss".to_owned()),
            self.too_large.map(|frame| {
                format!("frames of {} bytes were all lost, so check the MTU along the path", frame.0)
            }),
            self.hidden_loss.map(|loss| {
                format!(
                    "may be luck, with too few frames to show the {}% that far higher rates lost",
                    percent(loss)
                )
            }),
            self.size.is_mix.then(|| "the mean sizes of a mix".to_owned()),
            names_goal.then(|| format!("allowed loss {}%", Self::max_loss_percent(self.goal))),
            self.rate.and(self.upper).map(|upper| format!("failed at {}", short_rate(upper.0 as f64))),
            time("p50_ms")
                .zip(time("p99_ms"))
                .map(|(p50, p99)| format!("round trip {p50:.3} ms, p99 {p99:.3} ms")),
        ];
        remarks.iter().flatten().flat_map(|remark| ["; ", remark]).collect()
    }

    pub fn row(&self, names_goal: bool) -> String {
        let (size, rate) = (self.size, self.rate.unwrap_or_default());
        let [payload_rate, wire_rate] = [rate, size.wire_rate(rate)].map(|rate| short_rate(rate.0 as f64));
        format!(
            "{:5}  {:7}  {:12}  {payload_rate:>14}  {wire_rate:>14}  {:>8}  {:6}  {}{}{}\n",
            size.frame.0,
            size.payload.0,
            size.packet_rate(rate).0,
            self.trial.loss.map_or("-".to_owned(), |loss| percent(loss) + "%"),
            self.trials,
            self.limit.place,
            self.limit.counter.map_or(String::new(), |name| format!(" ({name})")),
            self.remarks(names_goal)
        )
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
            "found": self.rate.is_some(),
        });
        let more = json!({
            "lost_percent": self.trial.loss.map(|loss| number(loss.percent())),
            "hidden_loss_percent": self.hidden_loss.map(|loss| number(loss.percent())),
            "trials": self.trials,
            "limited_by": self.limit.place.replace(' ', "_"),
            "counter": self.limit.counter,
            "max_loss_percent": number(Self::max_loss_percent(self.goal)),
            "trial_seconds": number(self.goal.duration.as_secs_f64()),
            "upper_bound": self.upper.map(rates),
            "latency": self.latency,
            "link_bits_per_second": link.map(|speed| speed.0),
        });
        for part in [rates(self.rate.unwrap_or_default()), more] {
            crate::report::json::extend(&mut result, part);
        }
        result
    }
}
