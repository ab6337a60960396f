//! Two checks of a link, compared figure by figure and finding by finding.

use ringperf_engine::Share;

use super::comparison::{Comparison, Row, Verdict};
use crate::results::Metric;
use crate::results::check::{Check, Grade, Kind, Way};

/// A round trip must grow by this many milliseconds too, since a short one varies by a large share.
const LEAST_DELAY: f64 = 1.0;

/// `None` if neither file is of a check.
pub fn compare(base: Option<&Check>, new: Option<&Check>, tolerance: Share) -> Option<Comparison> {
    let mut comparison = Comparison { tolerance, ..Comparison::default() };
    match (base, new) {
        (None, None) => return None,
        (Some(base), Some(new)) => compare_checks(base, new, &mut comparison),
        _ => comparison.refusal = Some("one is of a check, and the other is not".to_owned()),
    }
    Some(comparison)
}

/// `is_worse` takes the base value first.
fn figure(
    name: String,
    metric: Metric,
    values: [Option<f64>; 2],
    is_worse: impl Fn(f64, f64) -> bool,
) -> Row {
    let [base, new] = values;
    let verdict = match base.zip(new) {
        None => Verdict::Missing,
        Some((base, new)) if is_worse(base, new) => Verdict::Regression,
        Some((base, new)) if is_worse(new, base) => Verdict::Improvement,
        Some(_) => Verdict::Unchanged,
    };
    Row { name, metric, base, new, margin: None, verdict, reason: None }
}

fn only_shown(row: Row) -> Row {
    Row { verdict: Verdict::Information, ..row }
}

fn figures(checks: [&Check; 2], way: Way, tolerance: Share) -> [Row; 4] {
    let sides = checks.map(|check| check.link.way(way));
    let name = |what: &str| format!("{} {what}", way.name());
    let real = |count: Option<u64>| count.map(|count| count as f64);
    let is_lower = |base: f64, new: f64| new < base * (1.0 - tolerance.0);

    let rates = sides.map(|side| real(side.capacity_bits_per_second));
    let mut capacity = figure(name("capacity"), Metric::Rate, rates, is_lower);
    // A lower bound that is lower than the other figure says nothing of the link.
    let lower_side = match capacity.verdict {
        Verdict::Regression => Some((sides[1], Verdict::Unsettled)),
        Verdict::Improvement => Some((sides[0], Verdict::Information)),
        _ => None,
    };
    if let Some((_, verdict)) = lower_side.filter(|(side, _)| side.capacity_is_lower_bound) {
        capacity.verdict = verdict;
        capacity.reason = Some("the link was not filled".to_owned());
    }
    let tcp = sides.map(|side| real(side.tcp_bits_per_second));
    let loaded = sides.map(|side| side.loaded_round_trip_ms);
    [
        capacity,
        only_shown(figure(name("TCP"), Metric::Rate, tcp, is_lower)),
        figure(name("MTU"), Metric::Retransmits, sides.map(|side| real(side.mtu)), |base, new| new < base),
        only_shown(figure(name("loaded round trip"), Metric::LatencyMedian, loaded, |_, _| false)),
    ]
}

/// `None` where the two agree that there is nothing to find, or neither looked.
fn finding(checks: [&Check; 2], kind: Kind, way: Way) -> Option<Row> {
    let verdicts = checks.map(|check| check.verdict(kind, way));
    let counts = verdicts.map(|verdict| match verdict?.verdict {
        Grade::Failed => Some(1.0),
        Grade::Passed | Grade::Covered => Some(0.0),
        Grade::Untested | Grade::Skipped => None,
    });
    let verdict = match counts {
        [None, None] | [Some(0.0), Some(0.0)] => return None,
        [Some(1.0), Some(1.0)] => Verdict::Information,
        [_, Some(1.0)] => Verdict::Regression,
        [Some(1.0), Some(_)] if verdicts[1]?.verdict == Grade::Passed => Verdict::Improvement,
        [Some(1.0), Some(_)] => Verdict::Information,
        _ => Verdict::Missing,
    };
    let told = if counts[0].is_none() && verdict == Verdict::Missing { verdicts[0] } else { verdicts[1] };
    Some(Row {
        name: format!("{} {} findings", way.name(), kind.name()),
        metric: Metric::Retransmits,
        base: counts[0],
        new: counts[1],
        margin: None,
        verdict,
        reason: told.map(|verdict| verdict.text.clone()),
    })
}

fn compare_checks(base: &Check, new: &Check, comparison: &mut Comparison) {
    let Comparison { rows, warnings, tolerance, .. } = comparison;
    let checks = [base, new];
    let differences = [
        ("servers", base.start.server.address != new.start.server.address),
        ("--rate", base.start.rate_bits_per_second != new.start.rate_bits_per_second),
        ("-b", base.start.cap_bits_per_second != new.start.cap_bits_per_second),
    ];
    for (what, _) in differences.into_iter().filter(|&(_, differs)| differs) {
        warnings.push(format!("the checks had different {what}"));
    }
    warnings.extend(base.error.iter().map(|error| format!("the base file is incomplete: {error}")));
    rows.extend(
        new.error.iter().map(|error| Row::without_figures("the check".to_owned(), Verdict::Failed, error)),
    );
    let is_longer = |base: f64, new: f64| new > base * (1.0 + tolerance.0) && new > base + LEAST_DELAY;
    let round_trips = checks.map(|check| check.link.round_trip_ms);
    rows.push(figure("idle round trip".to_owned(), Metric::LatencyMedian, round_trips, is_longer));
    for way in Way::BOTH {
        rows.extend(figures(checks, way, *tolerance));
        rows.extend(Kind::ALL.into_iter().filter_map(|kind| finding(checks, kind, way)));
    }
}
