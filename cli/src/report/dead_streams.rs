//! Names the UDP streams of which nothing arrived, and those whose receiver did not say.

use ringperf_engine::{DirectionReport, StreamReport, TestReport};
use serde_json::{Value, json};

use super::extras;
use super::numbers::socket_number;

/// The most that one line names.
const NAMED: usize = 16;

fn is_unreported(stream: &StreamReport) -> bool {
    stream.local.datagrams.is_some() && stream.receiver().is_none() && stream.failure.is_some()
}

fn of<'a>(
    report: &'a TestReport,
    direction: &DirectionReport,
) -> impl Iterator<Item = &'a StreamReport> + use<'a> {
    let flow = direction.flow;
    report.streams.iter().filter(move |stream| stream.info.flow == flow)
}

fn ports(streams: &[&StreamReport]) -> String {
    let name = |stream: &&StreamReport| {
        format!("local port {} with port {}", stream.info.local.port(), stream.info.peer.port())
    };
    let mut names: Vec<String> = streams.iter().take(NAMED).map(name).collect();
    if streams.len() > NAMED {
        names.push(format!("and {} more, which -J lists", streams.len() - NAMED));
    }
    names.join(", ")
}

pub fn lines(report: &TestReport) -> Vec<String> {
    let mut lines = Vec::new();
    for direction in &report.directions {
        let all = of(report, direction).count();
        let which = extras::which(report, direction);
        let dead: Vec<_> = of(report, direction).filter(|stream| stream.is_dead()).collect();
        if !dead.is_empty() {
            lines.push(format!(
                "{} of {all} streams are counted as wholly lost{which}: {}",
                dead.len(),
                ports(&dead)
            ));
        }
        // If none has a report, the test's error has said so.
        let unreported: Vec<_> = of(report, direction).filter(|stream| is_unreported(stream)).collect();
        if (1..all).contains(&unreported.len()) {
            let count = unreported.len();
            lines.push(format!(
                "the loss of {count} of {all} streams is unknown{which}: {}",
                ports(&unreported)
            ));
        }
    }
    lines
}

/// Adds the two lists to a direction's JSON, where they are not empty.
pub fn add_to(own: &mut Value, report: &TestReport, direction: &DirectionReport) {
    let entry = |stream: &StreamReport| {
        json!({
            "socket": socket_number(&stream.info),
            "local_port": stream.info.local.port(),
            "remote_port": stream.info.peer.port(),
        })
    };
    let dead: Vec<_> = of(report, direction).filter(|stream| stream.is_dead()).map(entry).collect();
    let unreported: Vec<_> =
        of(report, direction).filter(|stream| is_unreported(stream)).map(entry).collect();
    for (key, list) in [("dead_streams", dead), ("unreported_streams", unreported)] {
        if !list.is_empty() {
            own[key] = list.into();
        }
    }
}
