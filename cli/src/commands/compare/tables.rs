//! A comparison as a table, in plain text or in Markdown.

use ringperf_engine::printable;

use super::comparison::{Comparison, Row, Verdict};
use crate::commands::table::{self, escape_markdown};
use crate::report::push_line;
use crate::results::Metric;

pub const HEADINGS: [&str; 6] = ["Figure", "Base", "New", "Change", "Noise", "Verdict"];

/// A longer table, such as a mesh's, shows only what has changed.
const MAX_FULL_TABLE: usize = 60;

/// The rows to show, and the conclusion.
fn shown(comparison: &Comparison) -> (Vec<[String; 6]>, String) {
    let (rows, conclusion) = (&comparison.rows, comparison.conclusion());
    let has_changed = |row: &Row| !matches!(row.verdict, Verdict::Unchanged | Verdict::Information);
    let shown: Vec<_> =
        rows.iter().filter(|row| rows.len() <= MAX_FULL_TABLE || has_changed(row)).map(cells).collect();
    match rows.len() - shown.len() {
        0 => (shown, conclusion),
        hidden => (shown, format!("{conclusion} {hidden} other figures are ok or not judged.")),
    }
}

pub fn cells(row: &Row) -> [String; 6] {
    // A rate changes by a share of itself; the others lie near zero, where shares say little.
    let amount = |difference: f64| match (row.metric, row.base) {
        (Metric::Rate, Some(base)) if base > 0.0 => format!("{:.1}%", difference / base * 100.0),
        (metric, _) => metric.show(difference),
    };
    let figure = |value: Option<f64>| value.map_or("no result".to_owned(), |value| row.metric.show(value));
    let change = row.base.zip(row.new).map(|(base, new)| new - base).filter(|change| change.is_finite());
    let reason = row.reason.as_ref().map_or(String::new(), |reason| format!(": {}", printable(reason)));
    [
        printable(&row.name),
        if row.verdict == Verdict::Failed && row.base.is_none() { "-".to_owned() } else { figure(row.base) },
        figure(row.new),
        change.map_or("unknown".to_owned(), |change| {
            format!("{}{}", if change < 0.0 { '-' } else { '+' }, amount(change.abs()))
        }),
        row.margin.map_or("unknown".to_owned(), |margin| format!("+/-{}", amount(margin))),
        row.verdict.words().to_owned() + &reason,
    ]
}

pub fn text(comparison: &Comparison) -> String {
    let (rows, conclusion) = shown(comparison);
    table::text(HEADINGS, &rows) + &conclusion + "\n"
}

pub fn markdown(comparison: &Comparison) -> String {
    let (rows, conclusion) = shown(comparison);
    let mut out = table::markdown(HEADINGS, 1..5, &rows);
    push_line!(out, "\n**{conclusion}**");
    for warning in &comparison.warnings {
        push_line!(out, "\n> Warning: {}", escape_markdown(warning));
    }
    out
}
