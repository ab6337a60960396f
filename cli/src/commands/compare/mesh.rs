//! Two meshes, compared pair by pair.

use std::collections::HashMap;

use ringperf_engine::Share;

use super::judge::{Comparison, Row, Verdict, rows_of};
use crate::gate::Metric;
use crate::results::mesh::{Grid, Mesh};

/// Of two files' last results; `None` if neither is a mesh.
pub fn compare(base: Option<&Mesh>, new: Option<&Mesh>, tolerance: Share) -> Option<Comparison> {
    let mut comparison = Comparison { rows: Vec::new(), warnings: Vec::new(), tolerance, refusal: None };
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
    let (base, new) = (Grid::of(base), Grid::of(new));
    let mut unmatched: HashMap<_, _> =
        base.named_cells().filter(|(_, cell)| !cell.pairs.is_empty()).collect();
    let mut only_new = 0;
    for (ends @ [from, to], cell) in new.named_cells() {
        let Some(before) = unmatched.remove(&ends).map(|cell| cell.runs()) else {
            only_new += 1;
            continue;
        };
        let label = format!("{from} -> {to}: ");
        match Metric::Rate.median(&before).filter(|_| cell.error.is_some()) {
            // A link that has stopped working must not pass for want of a figure.
            Some(base) => rows.push(Row {
                name: label + Metric::Rate.name(),
                metric: Metric::Rate,
                base,
                new: None,
                margin: None,
                verdict: Verdict::Regression,
            }),
            None => rows.extend(rows_of(&label, &before, &cell.runs(), *tolerance)),
        }
    }
    for (count, file) in [(unmatched.len(), "base"), (only_new, "new")] {
        warnings.extend(
            (count > 0).then(|| format!("{count} pair(s) are only in the {file} file, and were skipped")),
        );
    }
    if rows.iter().any(|row| row.metric == Metric::Rate && row.new.is_some() && row.margin.is_none()) {
        warnings.push(
            "the tests are short, so their noise is unknown and only the tolerance applies; use --repeat"
                .into(),
        );
    }
    if rows.is_empty() { Err("they have no pair of hosts in common".to_owned()) } else { Ok(()) }
}
