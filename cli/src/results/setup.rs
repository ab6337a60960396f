//! What a run tested, and whether two runs tested the same.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use ringperf_engine::{Direction, Length, TestReport, Workload};
use serde_json::Value;

use super::format::count;
use crate::report::{extras, frame_headers, json};

/// Runs that differ in one of these measure different things, so no figure of theirs can be compared.
const ESSENTIAL: [&str; 4] = ["protocol", "direction", "test type", "pattern"];
const BLOCK_SIZE: &str = "block size";

/// The UDP lengths that are used without `-l`, which a result does not tell from chosen ones.
const DEFAULT_DATAGRAMS: [&str; 15] = [
    "8192", "1470", // iperf3 before 3.2, and iperf 2
    "1460", "1448", "1440", "1428", // later iperf3: the TCP MSS at an MTU of 1500,
    "8960", "8948", "8940", "8928", // at 9000,
    "32768", "32741", "32731", "16332", "16312", // and on loopback
];

/// Runs can be pooled if their setups are equal.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Setup {
    /// One for each of `SETTINGS`. It is `None` where the program that ran the test does not record it.
    values: Arc<[Option<String>]>,
    real_iperf3: bool,
}

/// The settings of a search.
pub struct SearchGoal {
    pub max_loss_percent: f64,
    pub exceed_ratio_percent: f64,
    pub trial: Duration,
}

/// A setting in which two setups differ.
pub struct Difference {
    pub essential: bool,
    pub text: String,
}

/// A setting's name, and how to take it from a report and from JSON.
struct Setting(&'static str, fn(&TestReport) -> Option<String>, fn(&Value) -> Option<String>);

const SETTINGS: &[Setting] = &[
    Setting(
        "protocol",
        |report| shown(report.info.transport_name()),
        |document| test_start(document, "protocol").map(|name| name.trim().to_uppercase()),
    ),
    Setting(
        "direction",
        |report| match report.info.direction {
            Direction::Forward => shown("forward"),
            Direction::Reverse => shown("reverse"),
            _ => shown("bidirectional"),
        },
        |document| match test_start(document, "reverse").as_deref() {
            _ if is_two_way(document) => shown("bidirectional"),
            Some("1") => shown("reverse"),
            _ => shown("forward"),
        },
    ),
    Setting(
        "test type",
        |report| match report.info.workload {
            Workload::Bounceback(bounce) if bounce.reconnect => shown("--bounceback --reconnect"),
            Workload::Bounceback(_) => shown("--bounceback"),
            _ => shown("throughput"),
        },
        |document| match &document["ringperf"] {
            own if own.get("find_rate").is_some() => shown("--find-rate"),
            own if own["requests"]["reconnect"] == true => shown("--bounceback --reconnect"),
            own if own["requests"].is_object() || own["round_trip"].is_object() => shown("--bounceback"),
            _ => shown("throughput"),
        },
    ),
    Setting("pattern", |_| None, |document| text(&document["start"]["pattern"])),
    Setting(
        "streams",
        |report| shown(report.info.streams),
        |document| match document["ringperf"].get("auto_streams") {
            Some(_) => shown("auto"),
            None => test_start(document, "num_streams"),
        },
    ),
    Setting(BLOCK_SIZE, |report| shown(report.info.block_size.0), |document| test_start(document, "blksize")),
    Setting(
        "mix",
        |report| {
            let parts = report.info.mix.iter().flat_map(|mix| mix.parts());
            mix(parts.map(|(payload, weight)| ((payload + frame_headers(report.info.peer)).0, weight)))
        },
        |document| {
            let parts = document["ringperf"]["frame_sizes"].as_array().into_iter().flatten();
            mix(parts.map(|part| (&part["frame_bytes"], &part["weight"])))
        },
    ),
    Setting(
        "verification",
        |report| shown(if extras::damaged(report).is_none() { "off" } else { "on" }),
        |document| shown(if document["ringperf"]["damaged"].is_null() { "off" } else { "on" }),
    ),
    Setting(
        "working load",
        |report| shown(if report.groups.is_empty() { "off" } else { "on" }),
        |document| shown(if document["ringperf"]["working_load"].is_null() { "off" } else { "on" }),
    ),
    Setting(
        "target bitrate",
        |report| shown(report.info.rate.unwrap_or_default().0),
        |document| {
            let rate = test_start(document, "target_bitrate").or(text(&document["start"]["target_bitrate"]));
            // The rate of a search is its result, and not a setting.
            rate.filter(|_| document["ringperf"].get("find_rate").is_none())
        },
    ),
    Setting("allowed loss", |_| None, |document| Some(search(document, "max_loss_percent")? + "%")),
    Setting("exceed ratio", |_| None, |document| Some(search(document, "exceed_ratio_percent")? + "%")),
    Setting(
        "duration",
        |report| shown(if let Length::Time(time) = report.info.length { time.as_secs_f64() } else { 0.0 }),
        |document| search(document, "trial_seconds").or(test_start(document, "duration")),
    ),
    Setting(
        "bytes",
        |report| shown(if let Length::Bytes(amount) = report.info.length { amount.0 } else { 0 }),
        |document| test_start(document, "bytes"),
    ),
    Setting(
        "blocks",
        |report| shown(if let Length::Blocks(count) = report.info.length { count } else { 0 }),
        |document| test_start(document, "blocks"),
    ),
    Setting("omit", |report| shown(report.info.omit.as_secs_f64()), |document| test_start(document, "omit")),
    Setting(
        "window",
        |report| shown(report.info.socket.window.unwrap_or_default().0),
        |document| text(&document["start"]["sock_bufsize"]),
    ),
    Setting(
        "type of service",
        |report| shown(report.info.socket.tos.unwrap_or(0)),
        |document| test_start(document, "tos"),
    ),
    Setting(
        "congestion control",
        |report| json::congestion(report)[0].map(str::to_owned),
        |document| text(&document["end"]["sender_tcp_congestion"]),
    ),
    Setting(
        "peer",
        |report| shown(&report.info.peer_name),
        |document| {
            let start = &document["start"];
            text(&start["connecting_to"]["host"]).or(text(&start["accepted_connection"]["host"]))
        },
    ),
];

fn shown(value: impl Display) -> Option<String> {
    Some(value.to_string())
}

fn text(value: &Value) -> Option<String> {
    value.as_str().map(str::to_owned).or(value.as_f64().and_then(shown))
}

fn test_start(document: &Value, key: &str) -> Option<String> {
    text(&document["start"]["test_start"][key])
}

fn search(document: &Value, key: &str) -> Option<String> {
    text(&document["ringperf"]["find_rate"]["results"][0][key])
}

/// From each frame size and its weight.
fn mix(parts: impl Iterator<Item = (impl Display, impl Display)>) -> Option<String> {
    let parts: Vec<_> = parts.map(|(size, weight)| format!("{size}:{weight}")).collect();
    if parts.is_empty() { shown("none") } else { Some(parts.join(",")) }
}

pub(super) fn is_two_way(document: &Value) -> bool {
    document["end"].get("sum_sent_bidir_reverse").is_some()
        || count(&document["start"]["test_start"], "bidir") == Some(1)
}

impl Setup {
    pub(super) fn of(report: &TestReport) -> Self {
        Self { values: SETTINGS.iter().map(|Setting(_, of, _)| of(report)).collect(), real_iperf3: false }
    }

    pub(super) fn read(document: &Value) -> Self {
        let values = SETTINGS.iter().map(|Setting(_, _, read)| read(document)).collect();
        Self { values, real_iperf3: document["ringperf"].is_null() }
    }

    pub fn names() -> impl Iterator<Item = &'static str> {
        SETTINGS.iter().map(|Setting(name, ..)| *name)
    }

    fn settings(&self) -> impl Iterator<Item = (&'static str, Option<&str>)> {
        SETTINGS.iter().zip(&*self.values).map(|(Setting(name, ..), value)| (*name, value.as_deref()))
    }

    pub fn get(&self, name: &str) -> &str {
        self.settings().find(|(known, _)| *known == name).and_then(|(_, value)| value).unwrap_or("unknown")
    }

    fn with(&self, changes: &[(&str, Option<String>)]) -> Self {
        let value = |(name, old): (&str, Option<&str>)| match changes.iter().find(|change| change.0 == name) {
            Some((_, new)) => new.clone(),
            None => old.map(str::to_owned),
        };
        Self { values: self.settings().map(value).collect(), ..*self }
    }

    /// What `-P auto` chose is its result, and not a setting.
    pub fn with_auto_streams(&self) -> Self {
        self.with(&[("streams", shown("auto"))])
    }

    pub(super) fn of_search(&self, goal: SearchGoal) -> Self {
        self.with(&[
            ("test type", shown("--find-rate")),
            ("target bitrate", None),
            ("allowed loss", Some(format!("{}%", goal.max_loss_percent))),
            ("exceed ratio", Some(format!("{}%", goal.exceed_ratio_percent))),
            ("duration", shown(goal.trial.as_secs_f64())),
        ])
    }

    pub fn differences(&self, other: &Self) -> Vec<Difference> {
        let is_default = |setup: &Self| {
            setup.get("protocol") == "UDP" && DEFAULT_DATAGRAMS.contains(&setup.get(BLOCK_SIZE))
        };
        let default_sizes = self.real_iperf3 != other.real_iperf3 && is_default(self) && is_default(other);
        let both = self.settings().zip(other.settings());
        both.filter_map(|((name, own), (_, other))| Some((name, own?, other?)))
            .filter(|&(name, own, other)| own != other && !(name == BLOCK_SIZE && default_sizes))
            .map(|(name, own, other)| Difference {
                essential: ESSENTIAL.contains(&name),
                text: format!("{name} {own} against {other}"),
            })
            .collect()
    }
}
