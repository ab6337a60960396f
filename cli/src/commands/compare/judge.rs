//! Which figures of a test got worse, by more than the tolerance and by more than their noise.

use ringperf_engine::Share;

use super::comparison::{Row, Verdict};
use crate::gate::pooling::Pool;
use crate::gate::statistics::{Estimate, chance_of_top_ranks};
use crate::results::{Judged, Metric, Pooling, Reading, Summary, Trace, directions};

/// How often noise alone may raise an alarm by the t-test: on the rates of all tests together, and on all their
/// other figures together. That leaves room under 5% for the test of ranks, and for noise that is not normal.
const RATE_ALARMS: Share = Share(0.0125);
const OTHER_ALARMS: Share = Share(0.0075);

/// A link that carries nothing for this long, or loses this share of a run, has broken down. That is no noise.
const BLACKOUT_SECONDS: f64 = 0.9;
const MOST_LOST_PERCENT: f64 = 50.0;

/// The runs of one test in each file.
pub struct Test<'a> {
    /// What the names of its rows start with.
    pub label: String,
    pub base: Vec<&'a Summary>,
    pub new: Vec<&'a Summary>,
}

/// One file's side of a figure.
struct Side {
    shown: f64,
    /// Of each run.
    values: Vec<f64>,
    estimate: Estimate,
}

/// A single run's figure in each of its steady intervals.
fn intervals(metric: Metric, run: &Summary, place: usize) -> Option<Vec<f64>> {
    let direction = run.directions.get(place)?;
    // The end that wrote the file has them for every test. The other end's come only with some.
    let sent = direction.timeline.has(Trace::Sent);
    let (trace, scale) = match metric {
        // Requests are all of one size, so their number varies as the rate does.
        Metric::Rate | Metric::Requests => (
            if sent { Trace::Sent } else { Trace::Received },
            direction.value(metric)? / direction.value(Metric::Rate).filter(|&rate| rate > 0.0)?,
        ),
        Metric::Loss if !sent => (Trace::Loss, 1.0),
        Metric::Jitter if !sent => (Trace::Jitter, 1.0),
        _ => return None,
    };
    let values: Vec<f64> = direction.timeline.whole(trace, 0.5).map(|sample| sample.value * scale).collect();
    // The first interval holds TCP's slow start.
    Some(values[usize::from(values.len() > 3)..].to_vec())
}

/// How near the worst of these runs came to a breakdown that shows in this figure: 1 or more if it had one.
fn breakdown(metric: Metric, runs: &[&Summary], place: usize) -> f64 {
    let of_run = |run: &&Summary| {
        let direction = run.directions.get(place)?;
        if metric == Metric::Loss {
            return Some(direction.value(metric)? / MOST_LOST_PERCENT);
        }
        let timeline = Some(&direction.timeline).filter(|_| metric.higher_is_better())?;
        let trace = if timeline.has(Trace::Received) { Trace::Received } else { Trace::Sent };
        let empty = timeline.trace(trace).filter(|sample| sample.value == 0.0);
        Some(empty.map(|sample| sample.seconds()).sum::<f64>() / BLACKOUT_SECONDS)
    };
    runs.iter().filter_map(of_run).fold(0.0, f64::max)
}

impl Side {
    fn of(metric: Metric, pool: &Pool, runs: &[&Summary], place: usize) -> Self {
        let values = pool.values();
        let estimate = match runs {
            [only] => Estimate::of_one(values[0], &intervals(metric, only, place).unwrap_or_default()),
            _ => Estimate::of(&values),
        };
        let shown = match metric.pooling() {
            Pooling::Share | Pooling::Maximum => pool.overall().value,
            _ => estimate.mean,
        };
        Self { shown, values, estimate }
    }

    /// The share of a round trip's probes or requests that had no answer, in percent.
    fn unanswered(pool: &Pool) -> Self {
        let share = |reading: &Reading| match reading.tally {
            Some(tally) => tally.percent(),
            None if reading.value.is_infinite() => 100.0,
            None => 0.0,
        };
        let values: Vec<f64> = pool.readings().iter().map(share).collect();
        let estimate = Estimate::of(&values);
        Self { shown: estimate.mean, values, estimate }
    }
}

/// The standard that one figure is held to.
#[derive(Clone, Copy)]
struct Standard {
    metric: Metric,
    tolerance: Share,
    /// How often noise alone may cross it.
    chance: Share,
}

impl Standard {
    fn worsening(self, base: f64, new: f64) -> f64 {
        if self.metric.higher_is_better() { base - new } else { new - base }
    }

    /// The least change from `base` that matters.
    fn slack(self, base: f64) -> f64 {
        let floor = if let Judged::Beyond(floor) = self.metric.judged() { floor } else { 0.0 };
        (base * self.tolerance.0).max(floor)
    }

    /// How many new runs lie far outside the baseline's, if those are too many to be chance.
    ///
    /// A fault often scatters the runs, and a t-test takes that scatter for noise. The baseline shows what the
    /// noise really is.
    fn outlying_runs(self, base: &Side, new: &Side) -> Option<usize> {
        let one_more =
            base.estimate.margin(Estimate::of(&[0.0]), self.chance).filter(|_| base.values.len() > 1)?;
        let is_outlying = |&&value: &&f64| {
            base.values.iter().all(|&usual| self.worsening(usual, value) > self.slack(usual).max(one_more))
        };
        let count = new.values.iter().filter(is_outlying).count();
        // Equal builds give such ranks this often, and about a third as often with such a gap.
        let allowed = match self.metric {
            Metric::Loss => 0.1,
            metric if metric.higher_is_better() => 0.0501,
            _ => self.chance.0,
        };
        (chance_of_top_ranks(count, new.values.len(), base.values.len()).0 <= allowed).then_some(count)
    }

    fn judge(self, base: &Side, new: &Side) -> (Verdict, Option<f64>, Option<String>) {
        let margin = base.estimate.margin(new.estimate, self.chance);
        let worsening = self.worsening(base.shown, new.shown);
        let is_real = (base.estimate.mean - new.estimate.mean).abs() > margin.unwrap_or(0.0);
        let verdict = match self.metric.judged() {
            Judged::OnlyShown | Judged::NotShown => Verdict::Information,
            Judged::Strictly if base.shown == 0.0 && new.shown > 0.0 => {
                return (Verdict::Regression, margin, Some("the baseline had none".to_owned()));
            }
            _ if worsening.abs() <= self.slack(base.shown) => Verdict::Unchanged,
            _ if worsening < 0.0 && is_real => Verdict::Improvement,
            _ if worsening < 0.0 => Verdict::Unchanged,
            _ if is_real => Verdict::Regression,
            _ => match self.outlying_runs(base, new) {
                Some(count) => {
                    let reason =
                        format!("{count} of {} runs lie far outside the baseline's", new.values.len());
                    return (Verdict::Regression, margin, Some(reason));
                }
                None => Verdict::Unsettled,
            },
        };
        (verdict, margin, None)
    }

    /// `None` if the baseline has no such figure.
    fn row(self, name: String, test: &Test<'_>, place: usize) -> Option<Row> {
        let metric = self.metric;
        let base_pool = Pool::of(metric, &test.base, place)?;
        let base = Side::of(metric, &base_pool, &test.base, place);
        let is_judged = metric.judged() != Judged::OnlyShown;
        let Some(new_pool) = Pool::of(metric, &test.new, place) else {
            let (verdict, reason) = match metric {
                Metric::Rate => (Verdict::Failed, "its receiver did not report"),
                _ => (Verdict::Missing, "not measured in every new run"),
            };
            let row = Row::without_figures(name, verdict, reason);
            return is_judged.then_some(Row { metric, base: Some(base.shown), ..row });
        };
        let new = Side::of(metric, &new_pool, &test.new, place);
        let (verdict, margin, reason) = if base.shown.is_infinite() || new.shown.is_infinite() {
            // There is no time to compare, so those without an answer are judged as a loss.
            let as_loss = Self { metric: Metric::Loss, ..self };
            let verdict = match as_loss.judge(&Side::unanswered(&base_pool), &Side::unanswered(&new_pool)).0 {
                _ if !is_judged => Verdict::Information,
                Verdict::Regression => Verdict::Regression,
                verdict if new.shown.is_finite() => verdict,
                _ => Verdict::Unsettled,
            };
            (verdict, None, None)
        } else if base_pool.dead().is_empty() && !new_pool.dead().is_empty() {
            let reason = format!("nothing got through in {} run(s)", new_pool.dead().len());
            (Verdict::Regression, base.estimate.margin(new.estimate, self.chance), Some(reason))
        } else {
            let broke_down =
                breakdown(metric, &test.new, place) >= 1.0 && breakdown(metric, &test.base, place) < 0.1;
            match self.judge(&base, &new) {
                (Verdict::Unsettled, margin, _) if broke_down => {
                    (Verdict::Regression, margin, Some("the link broke down in a new run".to_owned()))
                }
                judged => judged,
            }
        };
        let unanswered = metric.show_tally(new_pool.overall()).filter(|_| metric.pooling() != Pooling::Share);
        let reason = reason.or(unanswered);
        Some(Row { name, metric, base: Some(base.shown), new: Some(new.shown), margin, verdict, reason })
    }
}

/// A row for each figure that the baseline has of each test.
pub fn rows_of(tests: &[Test<'_>], tolerance: Share) -> Vec<Row> {
    let mut figures = Vec::new();
    for test in tests {
        for &(place, which) in directions(&test.base) {
            let measured = Metric::reported().filter(|&metric| test.base[0].reading(metric, place).is_some());
            figures.extend(measured.map(|metric| (test, place, which, metric)));
        }
    }
    // Each figure is one more chance of a false alarm, so they share the allowance.
    let judged =
        figures.iter().map(|&(.., metric)| metric).filter(|metric| metric.judged() != Judged::OnlyShown);
    let rates = judged.clone().filter(|metric| metric.higher_is_better()).count();
    let others = judged.count() - rates;
    let row = |(test, place, which, metric): (&Test<'_>, usize, &str, Metric)| {
        let (allowance, count) =
            if metric.higher_is_better() { (RATE_ALARMS, rates) } else { (OTHER_ALARMS, others) };
        let tolerance = test.new.first().and_then(|run| run.tolerance(metric)).unwrap_or(tolerance);
        let standard = Standard { metric, tolerance, chance: Share(allowance.0 / count.max(1) as f64) };
        let name =
            format!("{}{}{}", test.label, metric.name(), if metric.has_direction() { which } else { "" });
        standard.row(name, test, place)
    };
    figures.into_iter().filter_map(row).collect()
}
