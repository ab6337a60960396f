//! What a mesh's results come to: the warnings and the verdicts.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::matrix::abridge;
use super::suspects::holds;
use crate::gate::Assertion;
use crate::results::Metric;
use crate::results::mesh::{Grid, Mesh, Outcome, Outlier, Pair, some_names};

/// Streams that start within this many milliseconds start together.
const TOGETHER_MS: f64 = 20.0;

pub fn warnings(mesh: &Mesh) -> Vec<String> {
    let late: Vec<f64> =
        mesh.pairs.iter().map(|pair| pair.late_ms).filter(|&late| late > TOGETHER_MS).collect();
    let short = mesh.pairs.iter().filter(|pair| pair.measured().rate_reached == Some(false)).count();
    let unsure =
        mesh.hosts.iter().max_by(|first, second| first.clock_error_ms.total_cmp(&second.clock_error_ms));
    let late = late.iter().copied().reduce(f64::max).map(|latest| {
        format!("{} test(s) connected up to {latest:.0} ms after their round's start", late.len())
    });
    let unsure = unsure.filter(|host| host.clock_error_ms > TOGETHER_MS).map(|host| {
        format!(
            "host {} answers slowly, so its starts may be up to {:.0} ms off",
            host.name, host.clock_error_ms
        )
    });
    let short = (short > 0).then(|| format!("the asked rate was not reached in {short} test(s)"));
    let lacks_count = |pair: &&Pair| {
        pair.measured()
            .reading(Metric::Latency)
            .is_some_and(|trip| trip.tally.is_none() && trip.value.is_finite())
    };
    let uncounted = mesh.pairs.iter().find(lacks_count).map(|pair| {
        format!("host {} does not count unanswered probes, so its latency leaves them out; upgrade ringperf there", pair.from)
    });
    let once = mesh.pairs.iter().filter(|pair| pair.retest == Some(Outcome::Once));
    let once: Vec<String> = once.map(|pair| format!("{} -> {}", pair.from, pair.to)).collect();
    let once = (!once.is_empty()).then(|| {
        format!(
            "{} test(s) did badly once, and well when tested again: {}; --repeat shows whether that recurs",
            once.len(),
            some_names(&once)
        )
    });
    [late, unsure, short, uncounted, once].into_iter().flatten().collect()
}

pub struct Verdicts {
    pub lines: Vec<String>,
    pub json: Value,
    pub missed: bool,
}

/// Judges every pair, on all its repeats. One with a failed test never passes, and neither does part of a mesh.
pub fn judge(assertions: &[Assertion], grid: &Grid<'_>, outliers: &[Outlier], is_whole: bool) -> Verdicts {
    let (mut lines, mut entries) = (Vec::new(), Vec::new());
    for assertion in assertions {
        let text = assertion.text();
        let (mut missed, mut failures) = (Vec::new(), Vec::new());
        let mut by_finding = BTreeMap::<usize, usize>::new();
        let mut excused = 0;
        for ([from, to], cell) in grid.named_cells() {
            let runs = if cell.error.is_some() { Vec::new() } else { cell.evidence(assertion.metric()) };
            let Some(verdict) = assertion.judge(&runs).into_iter().find(|verdict| !verdict.passed) else {
                let missed_at_first =
                    |pair: &&Pair| pair.retest == Some(Outcome::Shared) && !holds(assertion, pair.first());
                excused += usize::from(cell.pairs.iter().any(missed_at_first));
                continue;
            };
            failures.push(json!({ "from": from, "to": to, "measured": verdict.json["measured"] }));
            let explains = matches!(assertion.metric(), Metric::Rate | Metric::Loss);
            match (cell.error, cell.outlier().filter(|_| explains)) {
                (Some(error), _) => {
                    missed.push(format!("FAIL {text}: its test failed: {error} ({from} -> {to})"))
                }
                (None, Some(finding)) => *by_finding.entry(finding).or_default() += 1,
                (None, None) => missed.push(format!("{} ({from} -> {to})", verdict.line)),
            }
        }
        let pairs = grid.cells.len();
        let passed = is_whole && failures.is_empty() && pairs > 0;
        let outcome = if passed { "PASS" } else { "FAIL" };
        let alone = match excused {
            0 => String::new(),
            count => format!(" ({count} of them only when they have the shared bottleneck to themselves)"),
        };
        let rest = if is_whole { "" } else { ", but not all tests were run" };
        let shared = |(finding, count): (usize, usize)| {
            format!("FAIL {text} for {count} pair(s): {}", outliers[finding].text)
        };
        lines.extend(abridge(by_finding.into_iter().map(shared).chain(missed).collect()));
        lines.push(format!(
            "{outcome} {text}: it holds for {} of {pairs} pairs{alone}{rest}",
            pairs - failures.len()
        ));
        entries.push(json!({ "assertion": text, "passed": passed, "failures": failures }));
    }
    Verdicts { lines, missed: entries.iter().any(|entry| entry["passed"] == false), json: entries.into() }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::results::mesh::total_rate;

    #[test]
    fn a_test_that_ends_late_does_not_dilute_the_others() {
        let pair = |samples: &[u64]| {
            let (bytes, seconds) = (samples.iter().sum::<u64>() / 8, samples.len());
            let pair = json!({
                "from": "a", "to": "b", "bits_per_second": 0, "bytes": bytes, "seconds": seconds,
                "interval_bits_per_second": samples,
            });
            serde_json::from_value::<Pair>(pair).unwrap()
        };
        let mesh = Mesh { pairs: vec![pair(&[480, 480]), pair(&[80, 80, 0, 8])], ..Mesh::default() };
        assert_eq!(total_rate(&mesh.pairs), Some(560.0));
    }
}
