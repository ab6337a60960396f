//! A mesh's figures by the groups of its hosts, such as racks.

use std::collections::BTreeMap;

use super::matrix::abridge;
use super::pattern::Pattern;
use crate::gate::pooling::overall;
use crate::report::{push_line, short_rate};
use crate::results::Metric;
use crate::results::mesh::{Cell, Grid, GroupPair, Mesh, Pair, total_rate};

/// Of the hosts without one, in a list where others have one.
const NO_GROUP: &str = "(none)";

pub fn sorted_values<'a>(cells: impl Iterator<Item = &'a Cell<'a>>, metric: Metric) -> Vec<f64> {
    let mut values: Vec<f64> = cells.filter_map(|cell| overall(metric, &cell.runs())).collect();
    values.sort_by(f64::total_cmp);
    values
}

/// The lowest, the median and the highest of sorted values.
pub fn range_of(values: &[f64]) -> Option<[f64; 3]> {
    let (&lowest, &highest) = values.first().zip(values.last())?;
    Some([lowest, values[(values.len() - 1) / 2].midpoint(values[values.len() / 2]), highest])
}

/// In the order of the list of hosts. Empty if it names no group.
pub fn sum_up(mesh: &Mesh, pattern: Pattern) -> Vec<GroupPair> {
    if mesh.hosts.iter().all(|host| host.group.is_none()) {
        return Vec::new();
    }
    let groups: Vec<&str> = mesh.hosts.iter().map(|host| host.group.as_deref().unwrap_or(NO_GROUP)).collect();
    // A group goes by its first host.
    let firsts: Vec<usize> =
        groups.iter().filter_map(|own| groups.iter().position(|group| group == own)).collect();
    let grid = Grid::of(mesh);
    let mut cells = BTreeMap::<(usize, usize), Vec<&Cell<'_>>>::new();
    for (&(from, to), cell) in &grid.cells {
        cells.entry((firsts[from], firsts[to])).or_default().push(cell);
    }
    let metric = mesh.main_metric();
    let sum = |((from, to), cells): ((usize, usize), Vec<&Cell<'_>>)| {
        let range = range_of(&sorted_values(cells.iter().copied(), metric));
        let [lowest, median, highest] = [0, 1, 2].map(|place| Some(range?[place]));
        let mut tests: Vec<&Pair> = cells.iter().flat_map(|cell| cell.pairs.iter().copied()).collect();
        tests.sort_by_key(|pair| pair.round);
        GroupPair {
            from: groups[from].to_owned(),
            to: groups[to].to_owned(),
            pairs: cells.len(),
            failed_pairs: cells.iter().filter(|cell| cell.error.is_some()).count(),
            figure: metric.key(),
            lowest,
            median,
            highest,
            total_bits_per_second: total_rate(tests).filter(|_| pattern.is_one_round()),
        }
    };
    cells.into_iter().map(sum).collect()
}

pub fn render(mesh: &Mesh, out: &mut String) {
    let metric = mesh.main_metric();
    let label = |sum: &GroupPair| format!("{} -> {}:", sum.from, sum.to);
    let Some(width) = mesh.groups.iter().map(|sum| label(sum).chars().count()).max() else { return };
    let line = |sum: &GroupPair| {
        let mut line = format!("{:width$} {} pair(s)", label(sum), sum.pairs);
        if sum.failed_pairs > 0 {
            line += &format!(", {} failed", sum.failed_pairs);
        }
        for (word, value) in [("lowest", sum.lowest), ("median", sum.median), ("highest", sum.highest)] {
            line.extend(value.map(|value| format!(", {word} {}", metric.show(value))));
        }
        line.extend(sum.total_bits_per_second.map(|rate| format!(", together {}", short_rate(rate))));
        line
    };
    push_line!(out, "\nBy group");
    for line in abridge(mesh.groups.iter().map(line).collect()) {
        push_line!(out, "{line}");
    }
}
