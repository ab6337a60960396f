//! A mesh's result as text.

use std::collections::{BTreeMap, HashSet};

use ringperf_engine::printable;

use super::groups::{self, range_of, sorted_values};
use super::outliers::LEAST_PEERS;
use super::pattern::Pattern;
use crate::gate::pooling::overall;
use crate::report::{push_line, short_rate};
use crate::results::mesh::{Cell, FailedPair, Finding, Grid, Mesh, commonest};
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
    let main = mesh.main_metric();
    let values = sorted_values(grid.cells.values(), main);
    let Some(figures) = range_of(&values) else { return out };
    table(grid, main, &mut out);
    if grid.cells.values().any(|cell| overall(Metric::LatencyMedian, &cell.runs()).is_some()) {
        out.push('\n');
        table(grid, Metric::LatencyMedian, &mut out);
    }
    groups::render(mesh, &mut out);
    let [lowest, median, highest] = figures.map(|value| main.show(value));
    let limit = commonest(mesh.pairs.iter().map(|pair| pair.limit())).replace('_', " ");
    let range = match main {
        Metric::Rate => {
            format!(
                "slowest {lowest}, median {median}, fastest {highest}; usual limit: {}",
                printable(&limit)
            )
        }
        _ => format!("shortest round trip {lowest}, median {median}, longest {highest}"),
    };
    push_line!(
        out,
        "\n{} of {planned} pairs in {} round(s){}: {range}",
        values.len(),
        mesh.rounds,
        if mesh.error.is_some() { ", incomplete" } else { "" },
    );
    let retested = mesh.pairs.iter().filter(|pair| pair.alone().is_some()).count();
    if retested > 0 {
        push_line!(out, "Retests: {retested} suspect(s) alone, in {} more round(s)", mesh.retest_rounds);
    }
    mesh.total_bits_per_second.iter().for_each(|&rate| push_line!(out, "Together: {}", short_rate(rate)));
    let losses = mesh.pairs.iter().filter_map(|pair| pair.measured().reading(Metric::Loss)?.tally);
    if let Some(lost) = losses.reduce(Tally::plus).filter(|lost| lost.total > 0) {
        push_line!(
            out,
            "Lost: {} of {} {} ({})",
            lost.count,
            lost.total,
            if main == Metric::Rate { "datagrams" } else { "requests" },
            Metric::Loss.show(lost.percent())
        );
    }
    frame_sizes(mesh, &mut out);
    for (metric, what) in [(Metric::Latency, "latency under load"), (Metric::P99, "round trip")] {
        let times = mesh.pairs.iter().filter_map(|pair| Some((pair.measured().value(metric)?, pair)));
        if let Some((time, pair)) = times.max_by(|first, second| first.0.total_cmp(&second.0)) {
            let route = printable(&format!("{} -> {}", pair.from, pair.to));
            push_line!(out, "Highest p99 {what}: {} ({route})", metric.show(time));
        }
    }
    let verified = mesh.pairs.iter().filter(|pair| pair.measured().value(Metric::Damaged).is_some()).count();
    if verified > 0 && mesh.outliers.iter().all(|found| found.kind != Finding::Damage) {
        push_line!(out, "Verified: all that arrived in {verified} test(s) is intact");
    }
    let outliers = abridge(mesh.outliers.iter().map(|outlier| printable(&outlier.text)).collect());
    outliers.iter().for_each(|line| push_line!(out, "{line}"));
    if outliers.is_empty() && values.len() > LEAST_PEERS {
        push_line!(out, "No measured host or link stands out.");
    } else if pattern.is_one_round() && mesh.outliers.iter().any(|found| found.kind == Finding::Outlier) {
        push_line!(
            out,
            "These tests share links, and may share them unevenly; confirm with --pattern pairs."
        );
    }
    out
}

fn frame_sizes(mesh: &Mesh, out: &mut String) {
    let mut sizes = BTreeMap::<u64, Tally>::new();
    for size in mesh.pairs.iter().flat_map(|pair| &pair.frame_sizes) {
        let lost = sizes.entry(size.frame_bytes).or_default();
        *lost = lost.plus(Tally { count: size.lost_packets, total: size.packets });
    }
    for (size, lost) in sizes {
        let share = Metric::Loss.show(lost.percent());
        push_line!(out, "  frames of {size} bytes: {} of {} ({share})", lost.count, lost.total);
    }
}

/// What a matrix's figures are divided by, and its title. `top` is the highest of them.
fn scale_and_title(metric: Metric, top: f64, in_figures: bool) -> (f64, String) {
    let (what, units): (&str, &[(f64, &str)]) = match metric {
        Metric::Rate => ("Received", &[(1e9, "Gbit/s"), (1e6, "Mbit/s"), (1e3, "Kbit/s"), (1.0, "bit/s")]),
        Metric::P50 => ("Median round trip", &[(1e3, "ms"), (1.0, "us")]),
        _ => ("Median latency under load", &[(1.0, "ms")]),
    };
    let (scale, unit) = *units.iter().find(|&&(scale, _)| top >= scale).unwrap_or(&units[units.len() - 1]);
    let title = match metric {
        _ if !in_figures => format!("{what}, in whole tenths of {} (# is 9 or 10)", metric.show(top)),
        Metric::Rate => format!("{unit} received"),
        _ => format!("{what} in {unit}"),
    };
    (scale, title)
}

fn table(grid: &Grid<'_>, metric: Metric, out: &mut String) {
    let (hosts, in_figures) = (grid.names.len(), grid.names.len() <= MAX_HOSTS_IN_FIGURES);
    if hosts > MAX_HOSTS_IN_DIGITS {
        return push_line!(
            out,
            "{hosts} hosts are too many for a matrix here; use --save and `ringperf plot`."
        );
    }
    let value = |cell: &Cell<'_>| overall(metric, &cell.runs()).filter(|value| value.is_finite());
    let top = grid.cells.values().filter_map(value).fold(0.0, f64::max);
    let (scale, title) = scale_and_title(metric, top, in_figures);
    let failed = if grid.cells.values().any(|cell| value(cell).is_none()) { "; x has no result" } else { "" };
    push_line!(out, "{title}, from the row's host to the column's{failed}");
    let cell = |from: usize, to: usize| match grid.cells.get(&(from, to)).map(value) {
        None => "-".to_owned(),
        Some(None) => "x".to_owned(),
        Some(Some(value)) if in_figures => {
            format!("{:.*}", 3 - ((value / scale).max(1.0).log10() as usize).min(3), value / scale)
        }
        Some(Some(value)) if value > 0.0 && value >= top * 0.9 => "#".to_owned(),
        Some(Some(value)) => ((value / top * 10.0) as u8).to_string(),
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
        mesh.outliers = outliers::find(&Grid::of(&mesh), Metric::Rate);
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
