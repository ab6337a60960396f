//! The verdict on one kind of fault in one direction.

use std::time::Duration;

use ringperf_engine::{BitRate, Share};
use serde_json::Value;

use super::history::{History, Terms};
use super::trial::{FRAMING, Step, Trial, scaled};
use crate::report::json::number;
use crate::report::{percent, short_rate};
use crate::results::check::{Kind, Way};

pub type Item = (Kind, Outcome);

#[derive(Clone, Debug)]
pub enum Outcome {
    /// With what was measured.
    Passed(String),
    Failed(Fault),
    /// A finding of that kind is the cause, or says it better.
    Covered(Kind),
    /// This link, these hosts or the user's terms do not allow the test.
    Untested(String),
    /// The test was to run, and did not.
    Missing(String),
}

#[derive(Clone, Debug)]
pub struct Fault {
    /// A few words, for a table.
    pub measured: String,
    /// A sentence, with the evidence.
    pub text: String,
    /// The flags of a plain test that shows it again, in the forward direction.
    pub flags: String,
    pub figures: Value,
}

/// The outcome of what rests on a step that has no result.
pub fn missing(history: &History, step: Step, way: Way) -> Outcome {
    match history.failures(step, way).last() {
        Some(failure) => Outcome::Missing(format!("its test failed: {failure}")),
        None => Outcome::Missing("the check ended before its turn".to_owned()),
    }
}

/// Adds what another step saw. A pass never stands against it, and a finding replaces all but another.
pub fn amend(items: &mut [Item], more: impl IntoIterator<Item = Item>) {
    let weight = |outcome: &Outcome| match outcome {
        Outcome::Passed(_) => 0,
        Outcome::Untested(_) => 1,
        Outcome::Covered(_) => 2,
        Outcome::Missing(_) => 3,
        Outcome::Failed(_) => 4,
    };
    for (kind, outcome) in more {
        if let Some(item) = items.iter_mut().find(|item| item.0 == kind && weight(&item.1) < weight(&outcome))
        {
            item.1 = outcome;
        }
    }
}

pub fn all_alike(kinds: &[Kind], outcome: &Outcome) -> Vec<Item> {
    kinds.iter().map(|&kind| (kind, outcome.clone())).collect()
}

pub fn show_rate(rate: BitRate) -> String {
    short_rate(rate.0 as f64)
}

pub fn show_share(share: Share) -> String {
    format!("{}%", percent(share))
}

pub fn show_millis(millis: f64) -> String {
    let decimals = if millis < 1.0 { 2 } else { usize::from(millis < 100.0) };
    format!("{millis:.decimals$} ms")
}

pub fn show_time(time: Duration) -> String {
    show_millis(time.as_secs_f64() * 1e3)
}

/// To the microsecond.
pub fn millis(time: Duration) -> f64 {
    time.as_micros() as f64 / 1e3
}

/// To the millisecond.
pub fn seconds(time: Duration) -> Value {
    number(time.as_millis() as f64 / 1e3)
}

/// A rate as a flag takes it.
fn rate_flag(rate: BitRate) -> String {
    let (unit, suffix) = if rate.0 >= 10_000_000 { (1_000_000, "M") } else { (1_000, "K") };
    format!("{}{suffix}", rate.0.div_ceil(unit))
}

/// The flags of a plain test with a trial's flows, sizes and rate.
pub fn flags_of(trial: &Trial, terms: &Terms) -> String {
    if trial.is_tcp() {
        let segment = trial.largest_packet().map(|packet| format!(" -M {}", terms.segment(packet).0));
        let pace =
            trial.rate.map(|rate| format!(" -b {}", rate_flag(scaled(rate, 1.0 / f64::from(trial.flows)))));
        return format!("-P {}{}{}", trial.flows, segment.unwrap_or_default(), pace.unwrap_or_default());
    }
    let frame = trial.mean_frame();
    let headers = terms.udp_headers().0 as f64;
    let each = scaled(trial.rate.unwrap_or_default(), (frame - headers) / frame / f64::from(trial.flows));
    let mut flags = format!("-u -b {}", rate_flag(each));
    match trial.packets[..] {
        [(only, _)] => flags += &format!(" -l {}", terms.payload(only).0),
        _ => {
            let parts =
                trial.packets.iter().map(|&(size, weight)| format!("{}:{weight}", (size + FRAMING).0));
            flags += &format!(" --frame-sizes {}", parts.collect::<Vec<_>>().join(","));
        }
    }
    if trial.flows > 1 {
        flags += &format!(" -P {}", trial.flows);
    }
    if let Some(port) = trial.port {
        flags += &format!(" --cport {port}");
    }
    flags
}

/// The first few, and how many more there are.
pub fn listed(words: impl IntoIterator<Item = String>, most: usize) -> String {
    let words: Vec<String> = words.into_iter().collect();
    match words.len().saturating_sub(most) {
        0 | 1 => words.join(", "),
        more => format!("{} and {more} more", words[..most].join(", ")),
    }
}
