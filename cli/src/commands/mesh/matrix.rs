//! A mesh's result as text.

use std::collections::{BTreeMap, HashSet};

use ringperf_engine::printable;

use super::outliers::LEAST_PEERS;
use super::pattern::Pattern;
use crate::gate::pooling::overall;
use crate::report::{push_line, short_rate};
use crate::results::mesh::{FailedPair, Grid, Mesh, commonest};
use crate::results::{Metric, Tally};

/// A larger matrix has a digit for each pair, and one that is larger still fits no terminal.
const MAX_HOSTS_IN_FIGURES: usize = 16;
const MAX_HOSTS_IN_DIGITS: usize = 128;
const MAX_LINES: usize = 40;

/// The first lines of a long list, and the number of the others.
pub fn abridge(mut lines: Vec<String>) -> Vec<String> {
    let more = lines.drain(MAX_LINES.min(lines.len())..).count();
    lines.extend((more > 0).then(|| format!("and {more} more; -J lists them all")));
    lines
}

pub fn render(mesh: &Mesh, grid: &Grid<'_>, pattern: Pattern) -> String {
    let (mut out, planned) = (String::new(), pattern.pairs(grid.names.len()));
    let mut rates: Vec<f64> =
        grid.cells.values().filter_map(|cell| overall(Metric::Rate, &cell.runs())).collect();
    rates.sort_by(f64::total_cmp);
    let (Some(&slowest), Some(&fastest)) = (rates.first(), rates.last()) else { return out };
    table(grid, fastest, &mut out);
    let median = rates[(rates.len() - 1) / 2].midpoint(rates[rates.len() / 2]);
    let [slowest, median, fastest] = [slowest, median, fastest].map(short_rate);
    let limit = commonest(mesh.pairs.iter().map(|pair| pair.limit())).replace('_', " ");
    push_line!(
        out,
        "\n{} of {planned} pairs in {} round(s){}: slowest {slowest}, median {median}, fastest {fastest}; usual limit: {}",
        rates.len(),
        mesh.rounds,
        if mesh.error.is_some() { ", incomplete" } else { "" },
        printable(&limit)
    );
    mesh.total_bits_per_second.iter().for_each(|&rate| push_line!(out, "Together: {}", short_rate(rate)));
    let losses = mesh.pairs.iter().filter_map(|pair| pair.measured().reading(Metric::Loss)?.tally);
    if let Some(lost) = losses.reduce(Tally::plus).filter(|lost| lost.total > 0) {
        push_line!(
            out,
            "Lost: {} of {} datagrams ({})",
            lost.count,
            lost.total,
            Metric::Loss.show(lost.percent())
        );
    }
    let latencies =
        mesh.pairs.iter().filter_map(|pair| Some((pair.measured().value(Metric::Latency)?, pair)));
    if let Some((time, pair)) = latencies.max_by(|first, second| first.0.total_cmp(&second.0)) {
        let route = printable(&format!("{} -> {}", pair.from, pair.to));
        push_line!(out, "Highest p99 latency under load: {} ({route})", Metric::Latency.show(time));
    }
    let outliers = abridge(mesh.outliers.iter().map(|outlier| printable(&outlier.text)).collect());
    outliers.iter().for_each(|line| push_line!(out, "{line}"));
    if outliers.is_empty() && rates.len() > LEAST_PEERS {
        push_line!(out, "No measured host or link stands out.");
    } else if !outliers.is_empty() && matches!(pattern, Pattern::All | Pattern::Incast(_)) {
        push_line!(
            out,
            "These tests share links, and may share them unevenly; confirm with --pattern pairs."
        );
    }
    out
}

fn table(grid: &Grid<'_>, fastest: f64, out: &mut String) {
    let (hosts, in_figures) = (grid.names.len(), grid.names.len() <= MAX_HOSTS_IN_FIGURES);
    if hosts > MAX_HOSTS_IN_DIGITS {
        return push_line!(
            out,
            "{hosts} hosts are too many for a matrix here; use --save and `ringperf plot`."
        );
    }
    let units = [(1e9, "G"), (1e6, "M"), (1e3, "K")];
    let (scale, prefix) = units.into_iter().find(|&(scale, _)| fastest >= scale).unwrap_or((1.0, ""));
    let unit = match in_figures {
        true => format!("{prefix}bit/s received"),
        false => format!("Received, in whole tenths of {} (# is 9 or 10)", short_rate(fastest)),
    };
    let failed = if grid.cells.values().any(|cell| cell.pairs.is_empty()) { "; x has no result" } else { "" };
    push_line!(out, "{unit}, from the row's host to the column's{failed}");
    let cell = |from: usize, to: usize| match grid
        .cells
        .get(&(from, to))
        .map(|cell| overall(Metric::Rate, &cell.runs()))
    {
        None => "-".to_owned(),
        Some(None) => "x".to_owned(),
        Some(Some(rate)) if in_figures => {
            format!("{:.*}", 3 - ((rate / scale).max(1.0).log10() as usize).min(3), rate / scale)
        }
        Some(Some(rate)) if rate > 0.0 && rate >= fastest * 0.9 => "#".to_owned(),
        Some(Some(rate)) => ((rate / fastest * 10.0) as u8).to_string(),
    };
    // Columns are headed by the names where those are short, and else by the rows' numbers.
    let widest = grid.names.iter().map(|name| name.len()).max().unwrap_or(0);
    let by_name = in_figures && hosts * (widest + 2) + widest <= 120;
    let width = if by_name {
        widest.max(5) + 2
    } else if in_figures {
        7
    } else {
        1
    };
    let label = |host: usize| match by_name {
        true => format!("{:widest$}", grid.names[host]),
        false => format!("{:3} {:widest$} ", host + 1, grid.names[host]),
    };
    let heading: String = match (by_name, in_figures) {
        (true, _) => grid.names.iter().map(|name| format!("{name:>width$}")).collect(),
        (_, true) => (1..=hosts).map(|number| format!("{number:width$}")).collect(),
        _ => (1..=hosts).step_by(10).map(|number| format!("{number:<10}")).collect(),
    };
    push_line!(out, "{:indent$}{}", "", heading.trim_end(), indent = label(0).len());
    for from in 0..hosts {
        let cells: String = (0..hosts).map(|to| format!("{:>width$}", cell(from, to))).collect();
        push_line!(out, "{}{cells}", label(from));
    }
}

/// A line for each test that failed between hosts that were not lost, or one for a host with no good test.
pub fn failures(mesh: &Mesh) -> Vec<String> {
    let lost: HashSet<_> =
        mesh.hosts.iter().filter(|host| host.error.is_some()).map(|host| &host.name).collect();
    let mut failed: Vec<&FailedPair> = mesh
        .failed_pairs
        .iter()
        .filter(|pair| !lost.contains(&pair.from) && !lost.contains(&pair.to))
        .collect();
    let mut lines = Vec::new();
    for (side, word) in [(1, "to"), (0, "from")] {
        let working: HashSet<&str> =
            mesh.pairs.iter().map(|pair| &[&pair.from, &pair.to][side][..]).collect();
        let mut by_host = BTreeMap::<&str, Vec<&FailedPair>>::new();
        failed
            .into_iter()
            .for_each(|pair| by_host.entry([&pair.from, &pair.to][side]).or_default().push(pair));
        failed = Vec::new();
        for (host, own) in by_host {
            match own[..] {
                [first, _, ..] if !working.contains(host) => {
                    lines.push(format!("every test {word} host {host} failed: {}", first.error))
                }
                _ => failed.extend(own),
            }
        }
    }
    lines.extend(
        failed.iter().map(|pair| format!("link {} -> {} failed: {}", pair.from, pair.to, pair.error)),
    );
    abridge(lines)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::commands::mesh::outliers;
    use crate::results::mesh::{Host, Pair};

    /// The text of four hosts, where the others send to the first at these rates.
    fn rendered(pattern: Pattern, rates: &[f64]) -> String {
        let names = ["a", "b", "c", "d"];
        let pair = |(from, &rate): (&&str, &f64)| Pair::with(from, "a", &[(Metric::Rate, rate)]);
        let hosts = names.map(|name| Host { name: name.into(), ..Host::default() }).into();
        let mut mesh =
            Mesh { hosts, pairs: names[1..].iter().zip(rates).map(pair).collect(), ..Mesh::default() };
        mesh.outliers = outliers::find(&Grid::of(&mesh));
        render(&mesh, &Grid::of(&mesh), pattern)
    }

    #[test]
    fn the_summary_has_the_true_median_and_counts_untested_pairs() {
        let text = rendered(Pattern::Pairs, &[10e6, 20e6]);
        assert!(text.contains("2 of 12 pairs") && text.contains("median 15.00 Mbit/s"), "{text}");
        assert!(!text.contains("stands out"), "{text}");
    }

    #[test]
    fn a_finding_among_tests_that_share_links_asks_to_be_confirmed() {
        let asks =
            |pattern, rate| rendered(pattern, &[9e6, 9e6, rate]).contains("confirm with --pattern pairs");
        assert!(asks(Pattern::Incast(0), 1e6) && asks(Pattern::All, 1e6));
        assert!(!asks(Pattern::Pairs, 1e6) && !asks(Pattern::All, 9e6));
    }
}
