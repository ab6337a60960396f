//! What a mesh's results come to: the total, the warnings and the verdicts.

use serde_json::{Value, json};

use super::matrix::abridge;
use crate::gate::Assertion;
use crate::results::mesh::{Grid, Mesh, Pair};
use crate::results::{DirectionSummary, Metric, Trace};

/// Streams that start within this many milliseconds start together.
const TOGETHER_MS: f64 = 20.0;

/// The rate of tests that ran at once. Some take longer to drain, so their rates cannot simply be added. Each of
/// the two ways here can only fall short: the first by a test that ends late, the second by data that is not yet
/// acknowledged in order.
fn rate_together(round: &[Pair]) -> f64 {
    let tests = || round.iter().map(Pair::measured);
    let longest = tests().map(|test| test.seconds).fold(0.0, f64::max);
    let overall = tests().map(|test| test.bytes as f64 * 8.0).sum::<f64>() / longest;
    // A UDP sender's intervals do not say what arrived.
    let sampled = |test: &DirectionSummary| match test.reading(Metric::Loss) {
        None => test.timeline.trace(Trace::Sent).count(),
        Some(_) => 0,
    };
    let common = tests().map(sampled).min().unwrap_or(0);
    let samples = tests().flat_map(|test| test.timeline.trace(Trace::Sent).take(common));
    overall.max(samples.map(|sample| sample.value).sum::<f64>() / common.max(1) as f64)
}

/// The mean of the rounds.
pub fn total_rate(mesh: &Mesh) -> Option<f64> {
    let rates: Vec<f64> =
        mesh.pairs.chunk_by(|first, second| first.round == second.round).map(rate_together).collect();
    Some(rates.iter().sum::<f64>() / rates.len() as f64).filter(|rate| rate.is_finite())
}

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
    [late, unsure, short, uncounted].into_iter().flatten().collect()
}

pub struct Verdicts {
    pub lines: Vec<String>,
    pub json: Value,
    pub missed: bool,
}

/// Judges every pair, on all its repeats. One with a failed test never passes, and neither does part of a mesh.
pub fn judge(assertions: &[Assertion], grid: &Grid<'_>, is_whole: bool) -> Verdicts {
    let (mut lines, mut entries) = (Vec::new(), Vec::new());
    for assertion in assertions {
        let (mut missed, mut failures) = (Vec::new(), Vec::new());
        for (&(from, to), cell) in &grid.cells {
            let (from, to) = (grid.names[from], grid.names[to]);
            let runs = if cell.error.is_some() { Vec::new() } else { cell.runs() };
            for verdict in assertion.judge(&runs).into_iter().filter(|verdict| !verdict.passed) {
                let failed = |error| format!("FAIL {}: its test failed: {error}", assertion.text());
                missed.push(format!("{} ({from} -> {to})", cell.error.map_or(verdict.line, failed)));
                failures.push(json!({ "from": from, "to": to, "measured": verdict.json["measured"] }));
            }
        }
        let text = assertion.text();
        let pairs = grid.cells.len();
        let passed = is_whole && missed.is_empty() && pairs > 0;
        let outcome = if passed { "PASS" } else { "FAIL" };
        let rest = if is_whole { "" } else { ", but not all tests were run" };
        let summary =
            format!("{outcome} {text}: it holds for {} of {pairs} pairs{rest}", pairs - missed.len());
        lines.extend(abridge(missed).into_iter().chain([summary]));
        entries.push(json!({ "assertion": text, "passed": passed, "failures": failures }));
    }
    Verdicts { lines, missed: entries.iter().any(|entry| entry["passed"] == false), json: entries.into() }
}

#[cfg(test)]
mod tests {
    use super::*;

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
        assert_eq!(total_rate(&mesh), Some(560.0));
    }
}
