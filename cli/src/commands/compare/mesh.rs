//! Two meshes, compared pair by pair.

use std::collections::BTreeMap;

use ringperf_engine::Share;

use super::comparison::{Comparison, Row, Verdict};
use super::judge::{Test, rows_of};
use crate::gate::pooling::overall;
use crate::results::Metric;
use crate::results::mesh::{Grid, Mesh};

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
    let (base, new) = (Grid::of(base), Grid::of(new));
    let mut unmatched: BTreeMap<_, _> =
        base.named_cells().filter(|(_, cell)| !cell.pairs.is_empty()).collect();
    let in_base = unmatched.len();
    let mut tests = Vec::new();
    for (ends @ [from, to], cell) in new.named_cells() {
        let label = format!("{from} -> {to}: ");
        let name = format!("{label}{}", Metric::Rate.name());
        match (unmatched.remove(&ends).map(|cell| cell.runs()), cell.error) {
            (Some(base), None) => tests.push(Test { label, base, new: cell.runs() }),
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
    rows.splice(..0, rows_of(&tests, *tolerance));
    for ([from, to], cell) in unmatched {
        let name = format!("{from} -> {to}: {}", Metric::Rate.name());
        let row = Row::without_figures(name, Verdict::Missing, "only in the base file");
        rows.push(Row { base: overall(Metric::Rate, &cell.runs()), ..row });
    }
    if rows.iter().any(|row| row.metric == Metric::Rate && row.new.is_some() && row.margin.is_none()) {
        warnings.push(
            "the tests are short, so their noise is unknown and only the tolerance applies; use --repeat"
                .into(),
        );
    }
    Ok(())
}
