//! How a direction's datagrams arrived, in words: outages, and marks that the path changed.

use std::time::Duration;

use ringperf_engine::{DirectionReport, Outages, TestReport};

use super::extras;

/// The outages whose times one line gives.
const NAMED: usize = 5;

fn outages_line(outages: &Outages) -> String {
    let millis = |time: Duration| format!("{:.1} ms", time.as_secs_f64() * 1e3);
    let named = outages.list.iter().take(NAMED);
    let mut times: Vec<String> = named
        .map(|outage| format!("{} at {:.3} s", millis(outage.duration), outage.start.as_secs_f64()))
        .collect();
    if outages.count > NAMED as u64 {
        times.push("...".to_owned());
    }
    match outages.count {
        0 => "outages: none".to_owned(),
        count => format!(
            "outages: {count}, the longest {}, {} in all ({})",
            millis(outages.longest),
            millis(outages.total),
            times.join(", ")
        ),
    }
}

/// The values that are not the `sent` one, if there are any.
fn changes(counts: &[(u8, u64)], sent: u8, name: impl Fn(u8) -> String) -> Option<String> {
    let all = counts.iter().fold(0u64, |sum, &(_, count)| sum.saturating_add(count));
    let changed = counts.iter().filter(|&&(value, _)| value != sent);
    let parts: Vec<String> = changed.map(|&(value, count)| format!("{count} as {}", name(value))).collect();
    (!parts.is_empty())
        .then(|| format!("of {all} datagrams sent as {}, there arrived {}", name(sent), parts.join(", ")))
}

fn remarked_line(direction: &DirectionReport) -> Option<String> {
    let (counts, tos) = direction.reception.dscp.as_ref().zip(direction.sent_tos)?;
    Some(format!("remarked: {}", changes(counts, tos >> 2, |dscp| format!("DSCP {dscp}"))?))
}

fn ecn_line(direction: &DirectionReport) -> Option<String> {
    let (counts, tos) = direction.reception.ecn.as_ref().zip(direction.sent_tos)?;
    let name = |ecn: u8| ["Not-ECT", "ECT(1)", "ECT(0)", "CE"][usize::from(ecn & 0b11)].to_owned();
    Some(format!("ECN: {}", changes(counts, tos & 0b11, name)?))
}

pub fn lines(report: &TestReport) -> Vec<String> {
    let mut lines = Vec::new();
    for direction in &report.directions {
        let found =
            [direction.outages.as_ref().map(outages_line), remarked_line(direction), ecn_line(direction)];
        lines.extend(found.into_iter().flatten().map(|line| line + &extras::which(report, direction)));
    }
    lines
}
