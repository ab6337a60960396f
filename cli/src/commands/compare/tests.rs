use fastrand::Rng;
use ringperf_engine::Share;
use serde_json::json;

use super::comparison::{Comparison, Verdict};
use super::runs::compare;
use crate::results::{Metric, Reading, Results, Summary, Tally, Trace};

fn compared(base: Vec<Summary>, new: Vec<Summary>) -> Comparison {
    let [base, new] = [base, new].map(|runs| Results { runs, ..Results::default() });
    compare(&base, &new, Share(0.05))
}

fn runs(metric: Metric, values: &[f64]) -> Vec<Summary> {
    values.iter().map(|&value| Summary::with(&[(metric, value)])).collect()
}

fn verdict(metric: Metric, base: &[f64], new: &[f64]) -> Verdict {
    compared(runs(metric, base), runs(metric, new)).rows[0].verdict
}

fn normal(random: &mut Rng) -> f64 {
    (0..12).map(|_| random.f64()).sum::<f64>() - 6.0
}

/// How much worse than usual a run is, in units of the noise.
type Shape = fn(&mut Rng) -> f64;

const SMOOTH: [(&str, Shape); 3] = [
    ("normal", normal),
    ("uniform", |random| (random.f64() - 0.5) * 12_f64.sqrt()),
    ("heavy-tailed", |random| {
        normal(random) / ((0..4).map(|_| normal(random).powi(2)).sum::<f64>() / 4.0).sqrt()
    }),
];
const LOPSIDED: [(&str, Shape); 2] = [
    ("skewed", |random| -(1.0 - random.f64()).ln() - 1.0),
    ("glitches", |random| {
        normal(random) / 10.0 + if random.f64() < 0.1 { 2.0 + 6.0 * random.f64() } else { 0.0 }
    }),
];

/// A UDP test with probes. Each figure has noise of its own, well above its floor.
fn noisy_run(random: &mut Rng, shape: Shape, rate: f64, noise: f64) -> Summary {
    use Metric::*;
    let rate = (Rate, rate * (-noise * shape(random)).exp());
    let others = [Loss, Jitter, Reordered, Duplicates, Remarked, Outage, Latency].into_iter();
    let values: Vec<_> =
        others.map(|metric| (metric, 30.0 * (0.2 * shape(random)).exp())).chain([rate]).collect();
    Summary::with(&values)
}

/// The share of comparisons that fail.
fn alarms(times: u32, counts: (usize, usize), shape: Shape, noise: f64, drop: f64) -> f64 {
    let mut random = Rng::with_seed(7);
    let mut side = |count, rate| (0..count).map(|_| noisy_run(&mut random, shape, rate, noise)).collect();
    let failed =
        (0..times).filter(|_| !compared(side(counts.0, 1e9), side(counts.1, 1e9 * (1.0 - drop))).passed());
    failed.count() as f64 / f64::from(times)
}

#[test]
fn equal_builds_raise_an_alarm_under_5_percent_of_the_time() {
    let several = [(2, 2), (3, 3), (5, 5), (7, 7), (10, 3), (3, 10), (20, 20)];
    // One run cannot tell a fault from a glitch that the baseline happened not to have.
    let cases = (SMOOTH.iter().chain(&LOPSIDED).flat_map(|shape| several.map(|counts| (shape, counts))))
        .chain(SMOOTH[..2].iter().flat_map(|shape| [(shape, (5, 1)), (shape, (1, 5))]));
    for (&(name, shape), counts) in cases {
        let share = alarms(500, counts, shape, 0.15, 0.0);
        println!("{name} {counts:?}: {:.1}%", share * 100.0);
        assert!(share < 0.05, "{name} {counts:?}: {share}");
    }
}

#[test]
fn a_drop_of_10_percent_is_caught() {
    for (counts, noise) in [((3, 3), 0.015), ((5, 5), 0.025), ((10, 10), 0.04), ((5, 1), 0.015)] {
        let share = alarms(300, counts, normal, noise, 0.1);
        println!("{counts:?} at {noise}: {:.1}%", share * 100.0);
        assert!(share > 0.95, "{counts:?} at {noise}: {share}");
    }
}

#[test]
fn a_fault_that_scatters_the_runs_is_a_regression() {
    for base in [[19e6; 3], [19.1e6, 18.9e6, 19e6], [18.5e6, 19e6, 19.5e6]] {
        assert_eq!(verdict(Metric::Rate, &base, &[10e6, 2e6, 13e6]), Verdict::Regression);
    }
    assert_eq!(verdict(Metric::Rate, &[19e6, 19.1e6, 19e6], &[17e6, 1e6, 16e6]), Verdict::Regression);
    assert_eq!(verdict(Metric::Loss, &[0.0; 7], &[0.0, 2.0, 0.0, 2.0, 0.0, 2.0, 0.0]), Verdict::Regression);
}

#[test]
fn one_slow_run_is_unsettled_and_one_dead_or_damaged_run_is_not() {
    assert_eq!(verdict(Metric::Rate, &[19e6; 3], &[19e6, 9e6, 19e6]), Verdict::Unsettled);
    assert_eq!(verdict(Metric::Rate, &[19e6; 3], &[19e6, 0.0, 19e6]), Verdict::Regression);
    assert_eq!(verdict(Metric::Damaged, &[0.0; 3], &[0.0, 1.0, 0.0]), Verdict::Regression);
}

#[test]
fn a_breakdown_is_no_noise() {
    assert_eq!(verdict(Metric::Loss, &[0.0; 3], &[0.0, 91.0, 0.0]), Verdict::Regression);
    assert_eq!(verdict(Metric::Loss, &[0.0, 20.0, 0.0], &[0.0, 91.0, 0.0]), Verdict::Unsettled);
    let dead_for = |seconds: u32| {
        let mut run = Summary::with(&[(Metric::Rate, f64::from(10 - seconds) * 1e6)]);
        for second in 0..10 {
            let rate = if (4..4 + seconds).contains(&second) { 0.0 } else { 10e6 };
            run.directions[0].timeline.add(Trace::Sent, &(second.into()..(second + 1).into()), Some(rate));
        }
        vec![run]
    };
    assert_eq!(compared(dead_for(0), dead_for(3)).rows[0].verdict, Verdict::Regression);
    assert_eq!(compared(dead_for(2), dead_for(3)).rows[0].verdict, Verdict::Unsettled);
}

#[test]
fn loss_is_over_all_the_datagrams() {
    let run = |&(lost, total): &(u64, u64)| {
        let mut run = Summary::with(&[]);
        run.directions[0].readings.push((Metric::Loss, Reading::share(lost, total).unwrap()));
        run
    };
    let comparison = compared(runs(Metric::Loss, &[0.0]), [(90, 900), (0, 100)].iter().map(run).collect());
    assert_eq!(comparison.rows[0].new, Some(9.0));
}

#[test]
fn unanswered_probes_are_a_regression_of_the_latency() {
    let mut cut = Summary::with(&[]);
    let reading = Reading { value: f64::INFINITY, tally: Some(Tally { count: 260, total: 800 }) };
    cut.directions[0].readings.push((Metric::Latency, reading));
    let row = compared(runs(Metric::Latency, &[0.5]), vec![cut.clone()]).rows.remove(0);
    assert_eq!(
        (row.verdict, row.reason.as_deref()),
        (Verdict::Regression, Some("260 of 800 probes unanswered"))
    );
    assert_eq!(compared(vec![cut.clone()], vec![cut]).rows[0].verdict, Verdict::Unsettled);
}

#[test]
fn a_figure_that_the_new_runs_lack_is_missing() {
    let base = Summary::with(&[(Metric::Rate, 9.0), (Metric::Latency, 1.0)]);
    let mut comparison = compared(vec![base], runs(Metric::Rate, &[9.0]));
    assert!(comparison.rows[1].verdict == Verdict::Missing && comparison.passed());
    comparison.strict = true;
    assert!(!comparison.passed());
}

#[test]
fn different_tests_are_compared_with_a_warning_and_never_pooled() {
    let run = |rate: f64, streams: u32| {
        let start = json!({ "test_start": { "num_streams": streams } });
        Summary::read(
            &json!({ "start": start, "end": { "sum_received": { "bits_per_second": rate } } }),
            Default::default(),
        )
    };
    assert!(compared(vec![run(9.0, 1)], vec![run(9.0, 4)]).warnings[0].contains("streams 1 against 4"));
    let mixed = compared(vec![run(9.0, 1), run(30.0, 4)], vec![run(30.0, 4), run(5.0, 1)]);
    let verdicts: Vec<_> = mixed.rows.iter().map(|row| row.verdict).collect();
    assert_eq!(verdicts, [Verdict::Unchanged, Verdict::Regression]);
}
