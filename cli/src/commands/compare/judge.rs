//! Which figures got worse, by more than the tolerance and by more than their noise.

use ringperf_engine::Share;

use super::pairing::{Pairing, label};
use crate::gate::statistics::Estimate;
use crate::gate::{Metric, directions};
use crate::results::{Point, Run};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Regression,
    /// Worse by more than the tolerance, but not by more than the noise.
    Noise,
    Unchanged,
    Improvement,
    /// Shown, and never judged.
    Information,
}

pub struct Row {
    pub name: String,
    pub metric: Metric,
    pub base: f64,
    /// `None` if the test failed.
    pub new: Option<f64>,
    /// The difference that chance could make.
    pub margin: Option<f64>,
    pub verdict: Verdict,
}

pub struct Comparison {
    pub rows: Vec<Row>,
    pub warnings: Vec<String>,
    pub tolerance: Share,
    /// Why the files cannot be compared.
    pub refusal: Option<String>,
}

impl Verdict {
    pub fn words(self) -> &'static str {
        match self {
            Self::Regression => "REGRESSION",
            Self::Noise => "within the noise",
            Self::Unchanged => "ok",
            Self::Improvement => "better",
            Self::Information => "not judged",
        }
    }
}

impl Comparison {
    pub fn regressions(&self) -> usize {
        self.rows.iter().filter(|row| row.verdict == Verdict::Regression).count()
    }

    pub fn conclusion(&self) -> String {
        let tolerance = format!("{}%", (self.tolerance.percent() * 1e6).round() / 1e6);
        match self.regressions() {
            0 if self.rows.iter().any(|row| row.verdict == Verdict::Noise) => {
                format!(
                    "No regression shown: a result is over {tolerance} worse, but within the noise. More runs (--repeat) would settle it."
                )
            }
            0 => format!("No regression beyond {tolerance}."),
            count
                if self.rows.iter().any(|row| row.verdict == Verdict::Regression && row.margin.is_none()) =>
            {
                format!("{count} regression(s) beyond {tolerance}. The noise is not known for all of them.")
            }
            count => format!("{count} regression(s) beyond {tolerance} and beyond the noise."),
        }
    }
}

/// The least worsening that counts, since figures near zero change by large shares for no reason.
/// `None` for a figure that is not judged: retransmits and the furthest tail vary tenfold between identical runs.
fn floor(metric: Metric) -> Option<f64> {
    match metric {
        Metric::Rate | Metric::Requests | Metric::Damaged => Some(0.0),
        Metric::Loss => Some(0.5),
        Metric::P50 => Some(10.0),
        Metric::P99 => Some(100.0),
        Metric::Retransmits | Metric::P999 => None,
        _ => Some(1.0),
    }
}

fn estimate(metric: Metric, runs: &[Run], second: bool) -> Option<Estimate> {
    let values = metric.of_all(runs, second)?;
    let [only] = runs else { return Some(Estimate::of(&values)) };
    let intervals = &only.way(second)?.intervals;
    let usual = intervals.first().map_or(0.0, |first| first.end - first.start);
    // The first interval holds TCP's slow start, and a short last one is all noise.
    let steady = intervals
        .iter()
        .skip(usize::from(intervals.len() > 3))
        .filter(|point| point.end - point.start > usual / 2.0);
    // Requests are all of one size, so their number varies as the rate does.
    let of_interval = |point: &Point| match metric {
        Metric::Requests => Some(values[0] * point.rate / only.way(second)?.rate.filter(|&rate| rate > 0.0)?),
        _ => metric.of_interval(point),
    };
    Some(Estimate::of_one(values[0], &steady.filter_map(of_interval).collect::<Vec<_>>()))
}

fn verdict(metric: Metric, base: f64, new: f64, margin: Option<f64>, tolerance: Share) -> Verdict {
    let Some(floor) = floor(metric) else { return Verdict::Information };
    let worsening = if matches!(metric, Metric::Rate | Metric::Requests) { base - new } else { new - base };
    let (matters, is_real) =
        (worsening.abs() > (base * tolerance.0).max(floor), worsening.abs() > margin.unwrap_or(0.0));
    match (matters, is_real, worsening > 0.0) {
        (true, true, true) => Verdict::Regression,
        (true, false, true) => Verdict::Noise,
        (true, true, false) => Verdict::Improvement,
        _ => Verdict::Unchanged,
    }
}

/// A row for each figure that both sets of runs of one test have. Its name starts with `test`.
pub fn rows_of(test: &str, base: &[Run], new: &[Run], tolerance: Share) -> Vec<Row> {
    let row = |((second, which), metric): ((bool, &str), Metric)| {
        let both = estimate(metric, base, second).zip(estimate(metric, new, second));
        let (base, new) = both.filter(|_| !second || metric.has_direction())?;
        let margin = base.margin(new);
        Some(Row {
            name: format!("{test}{}{}", metric.name(), if metric.has_direction() { which } else { "" }),
            metric,
            base: base.mean,
            new: Some(new.mean),
            margin,
            verdict: verdict(metric, base.mean, new.mean, margin, tolerance),
        })
    };
    let figures = directions(new)
        .into_iter()
        .flat_map(|direction| Metric::reported().map(move |metric| (direction, metric)));
    figures.filter_map(row).collect()
}

pub fn compare(base: &[Run], new: &[Run], tolerance: Share) -> Comparison {
    let Pairing { pairs, mut warnings, mut refusal } = Pairing::of(base, new);
    let mut rows = Vec::<Row>::new();
    for (base, new) in &pairs {
        let test = if pairs.len() > 1 { format!("{}: ", label(&new[0].setup)) } else { String::new() };
        rows.extend(rows_of(&test, base, new, tolerance));
    }
    for Row { name, .. } in rows.iter().filter(|row| row.margin.is_none() && row.metric == Metric::Rate) {
        warnings.push(format!("each file has one short run, so the noise is unknown and only the tolerance applies to {name}; use --repeat"));
    }
    if rows.iter().all(|row| row.verdict == Verdict::Information) {
        refusal.get_or_insert_with(|| "they have no measurement in common".to_owned());
    }
    Comparison { rows, warnings, tolerance, refusal }
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    fn run(rate: f64, streams: u32) -> Run {
        Run::partial(
            &json!({ "start": { "test_start": { "num_streams": streams } }, "end": { "sum_received": { "bits_per_second": rate } } }),
        )
    }

    /// Five runs whose rates scatter by `noise` around `rate`.
    fn runs(random: &mut fastrand::Rng, rate: f64, noise: f64) -> Vec<Run> {
        let mut normal = || (0..12).map(|_| random.f64()).sum::<f64>() - 6.0;
        (0..5).map(|_| run(rate * (1.0 + noise * normal()), 1)).collect()
    }

    fn regressions_in_400(slowdown: f64, noise: f64) -> usize {
        let mut random = fastrand::Rng::with_seed(7);
        let mut pair = || {
            compare(
                &runs(&mut random, 1e9, noise),
                &runs(&mut random, 1e9 * (1.0 - slowdown), noise),
                Share(0.05),
            )
        };
        (0..400).map(|_| pair().regressions()).sum()
    }

    #[test]
    fn identical_setups_pass_however_noisy() {
        assert!([0.01, 0.05, 0.2].into_iter().all(|noise| regressions_in_400(0.0, noise) <= 16));
    }

    #[test]
    fn a_slowdown_of_15_percent_is_caught() {
        assert!(regressions_in_400(0.15, 0.04) >= 396);
    }

    #[test]
    fn different_tests_are_compared_with_a_warning_and_never_pooled() {
        assert!(
            compare(&[run(9.0, 1)], &[run(9.0, 4)], Share(0.05)).warnings[0].contains("streams 1 against 4")
        );
        let mixed = compare(&[run(9.0, 1), run(30.0, 4)], &[run(30.0, 4), run(5.0, 1)], Share(0.05));
        assert_eq!(
            mixed.rows.iter().map(|row| row.verdict).collect::<Vec<_>>(),
            [Verdict::Unchanged, Verdict::Regression]
        );
    }
}
