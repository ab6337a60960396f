//! Two meshes, compared pair by pair.

use std::collections::{BTreeMap, HashMap, HashSet};

use ringperf_engine::Share;

use super::comparison::{Comparison, Row, Verdict};
use super::judge::{Test, rows_of};
use crate::gate::pooling::overall;
use crate::results::mesh::{Cell, Finding, Grid, Mesh, Outcome, Outlier, some_names};
use crate::results::{Metric, Summary};

/// How much the rate of several tests together varies between runs, as a share of it.
const PEAK_NOISE: f64 = 0.08;
/// A link that a mesh has proven faulty is a regression if it has changed by this share, whatever its noise.
const PROVEN_CHANGE: f64 = 0.15;

/// Of two files' last results; `None` if neither is a mesh.
pub fn compare(base: Option<&Mesh>, new: Option<&Mesh>, tolerance: Share) -> Option<Comparison> {
    let mut comparison = Comparison { tolerance, ..Comparison::default() };
    comparison.refusal = match (base, new) {
        (None, None) => return None,
        (Some(base), Some(new)) => compare_pairs(base, new, &mut comparison).err(),
        _ => Some("one is of a mesh, and the other of a single test".to_owned()),
    };
    Some(comparison)
}

fn compare_pairs(base: &Mesh, new: &Mesh, comparison: &mut Comparison) -> Result<(), String> {
    let Comparison { rows, warnings, tolerance, .. } = comparison;
    for difference in base.setup().differences(&new.setup()) {
        if difference.essential {
            return Err(format!("they are different tests ({})", difference.text));
        }
        warnings.push(format!("the files are from different tests: {}", difference.text));
    }
    // Any other error comes with the pairs that it cost.
    if let Some(error) = new.error.as_ref().filter(|_| new.is_interrupted() || new.failed_pairs.is_empty()) {
        rows.push(Row::without_figures("the mesh".to_owned(), Verdict::Failed, error));
    }
    warnings.extend(base.error.iter().map(|error| format!("the base file is incomplete: {error}")));
    rows.extend(bottleneck_rows(base, new, *tolerance));
    let findings = &new.outliers;
    let main = new.main_metric();
    let (base, new) = (Grid::of(base), Grid::of(new));
    let mut unmatched: BTreeMap<_, _> =
        base.named_cells().filter(|(_, cell)| !cell.pairs.is_empty()).collect();
    let in_base = unmatched.len();
    let mut tests = Vec::new();
    // The finding of many pairs that accounts for a row, by the row's name.
    let mut causes = HashMap::new();
    let mut proven = HashSet::new();
    let mut doubts = Vec::new();
    for (ends @ [from, to], cell) in new.named_cells() {
        let label = format!("{from} -> {to}: ");
        let name = format!("{label}{}", Metric::Rate.name());
        match (unmatched.remove(&ends).map(|cell| cell.runs()), cell.error) {
            (Some(base), None) => {
                if let Some(finding) = cell.outlier().filter(|&finding| finding < findings.len()) {
                    causes.extend(
                        [Metric::Rate, Metric::Loss]
                            .map(|metric| (format!("{label}{}", metric.name()), finding)),
                    );
                }
                if is_proven_faulty(ends, cell, findings) {
                    proven.insert(format!("{label}{}", main.name()));
                }
                if cell.has_outcome(Outcome::Once) {
                    let reason = "it did badly once, and well when tested again";
                    let row = Row::without_figures(format!("{label}first test"), Verdict::Unsettled, reason);
                    let first: Vec<_> = cell.pairs.iter().map(|pair| pair.first()).collect();
                    let worst = |runs: &[&Summary]| {
                        let values = runs.iter().filter_map(|run| Some(run.reading(main, 0)?.value));
                        values.reduce(if main.higher_is_better() { f64::min } else { f64::max })
                    };
                    let (base, new) = (worst(&base), worst(&first));
                    let verdict =
                        if new == Some(0.0) && base > new { Verdict::Regression } else { row.verdict };
                    doubts.push(Row { metric: main, base, new, verdict, ..row });
                }
                tests.push(Test { label, base, new: cell.runs() });
            }
            // A link that has stopped working must not pass for want of a figure.
            (Some(base), Some(error)) => {
                let row = Row::without_figures(name, Verdict::Regression, error);
                rows.push(Row { base: overall(Metric::Rate, &base), ..row });
            }
            (None, Some(error)) => rows.push(Row::without_figures(name, Verdict::Failed, error)),
            (None, None) => {
                let row = Row::without_figures(name, Verdict::Missing, "only in the new file");
                rows.push(Row { new: overall(Metric::Rate, &cell.runs()), ..row });
            }
        }
    }
    if unmatched.len() == in_base {
        return Err("they have no pair of hosts in common".to_owned());
    }
    let is_blind = |row: &Row| row.metric == Metric::Rate && row.new.is_some() && row.margin.is_none();
    let mut of_pairs = rows_of(&tests, *tolerance);
    // A short test's intervals scatter widely, but its retests have shown that the fault is no chance.
    for row in
        of_pairs.iter_mut().filter(|row| row.verdict == Verdict::Unsettled && proven.contains(&row.name))
    {
        if row.base.zip(row.new).is_some_and(|(base, new)| (new - base).abs() > base * PROVEN_CHANGE) {
            row.verdict = Verdict::Regression;
            row.reason = Some("the new mesh confirmed it as a finding".to_owned());
        }
    }
    if of_pairs.iter().any(is_blind) {
        warnings.push(
            "the tests are short, so their noise is unknown and only the tolerance applies; use --repeat"
                .into(),
        );
    }
    rows.splice(..0, merge_regressions(of_pairs, &causes, findings));
    rows.extend(doubts);
    for ([from, to], cell) in unmatched {
        let name = format!("{from} -> {to}: {}", Metric::Rate.name());
        let row = Row::without_figures(name, Verdict::Missing, "only in the base file");
        rows.push(Row { base: overall(Metric::Rate, &cell.runs()), ..row });
    }
    Ok(())
}

/// Whether it is one of the many links of a finding, or is named and was tested again.
fn is_proven_faulty(ends: [&str; 2], cell: &Cell<'_>, findings: &[Outlier]) -> bool {
    let names_it = |found: &Outlier| {
        let named = [found.from.as_deref(), found.to.as_deref()];
        found.kind == Finding::Outlier && (0..2).all(|end| named[end].is_none_or(|name| name == ends[end]))
    };
    let was_retested = cell.pairs.iter().any(|pair| pair.alone().is_some());
    let is_faulty = cell.outlier().is_some() || (was_retested && findings.iter().any(names_it));
    is_faulty && !cell.has_outcome(Outcome::Unconfirmed)
}

/// The regressions that one finding accounts for become one row, with the figures of the first.
fn merge_regressions(rows: Vec<Row>, causes: &HashMap<String, usize>, findings: &[Outlier]) -> Vec<Row> {
    let mut merged = BTreeMap::<_, (Row, usize)>::new();
    let mut others = Vec::new();
    for row in rows {
        match causes.get(&row.name).filter(|_| row.verdict == Verdict::Regression) {
            Some(&finding) => merged.entry((finding, row.metric.name())).or_insert((row, 0)).1 += 1,
            None => others.push(row),
        }
    }
    let name = |((finding, _), (row, count)): ((usize, &str), (Row, usize))| Row {
        name: if count > 1 { format!("{} pairs, such as {}", count, row.name) } else { row.name },
        reason: Some(findings[finding].text.clone()),
        ..row
    };
    merged.into_iter().map(name).chain(others).collect()
}

/// Pairs are compared as they are alone, so what they carry together across each bottleneck is a figure of its own.
/// The baseline need not have named it: its rounds show how much got across.
fn bottleneck_rows(base: &Mesh, new: &Mesh, tolerance: Share) -> Vec<Row> {
    let mut rows = Vec::new();
    let bottlenecks = new.outliers.iter().filter(|found| found.kind == Finding::Bottleneck);
    for [one, other] in bottlenecks.filter_map(|found| found.sides.as_ref()) {
        for (senders, receivers) in
            [(one, other), (other, one)].into_iter().take(if one == other { 1 } else { 2 })
        {
            let [before, now] = [base, new].map(|mesh| mesh.peak_rate(senders, receivers));
            let Some(now) = now else { continue };
            let (verdict, reason) = match before.map(|before| 1.0 - now / before) {
                None => {
                    (Verdict::Missing, Some("the baseline never had two tests across it at once".to_owned()))
                }
                Some(drop) if drop > tolerance.0.max(PEAK_NOISE) => (Verdict::Regression, None),
                Some(drop) if drop > tolerance.0 => (Verdict::Unsettled, None),
                Some(_) => (Verdict::Unchanged, None),
            };
            let row = Row::without_figures(
                format!("bottleneck {} -> {}: rate", some_names(senders), some_names(receivers)),
                verdict,
                "",
            );
            let margin = before.map(|before| before * PEAK_NOISE);
            rows.push(Row { base: before, new: Some(now), margin, reason, ..row });
        }
    }
    rows
}
