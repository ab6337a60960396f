//! A comparison as a table, in plain text or in Markdown.

use ringperf_engine::printable;

use super::judge::{Comparison, Row};
use crate::gate::Metric;
use crate::report::push_line;

const HEADINGS: [&str; 6] = ["Figure", "Base", "New", "Change", "Noise", "Verdict"];

pub fn cells(row: &Row) -> [String; 6] {
    // A rate changes by a share of itself; the others lie near zero, where shares say little.
    let amount = |difference: f64| match row.metric {
        Metric::Rate if row.base > 0.0 => format!("{:.1}%", difference / row.base * 100.0),
        metric => metric.show(difference),
    };
    [
        printable(&row.name),
        row.metric.show(row.base),
        row.metric.show(row.new),
        format!("{}{}", if row.new < row.base { '-' } else { '+' }, amount((row.new - row.base).abs())),
        row.margin.map_or("unknown".to_owned(), |margin| format!("+/-{}", amount(margin))),
        row.verdict.words().to_owned(),
    ]
}

pub fn text(comparison: &Comparison) -> String {
    let rows: Vec<[String; 6]> =
        [HEADINGS.map(String::from)].into_iter().chain(comparison.rows.iter().map(cells)).collect();
    let widths: [usize; 6] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    let mut out = String::new();
    for row in &rows {
        let padded: Vec<String> =
            row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        push_line!(out, "{}", padded.join("  ").trim_end());
    }
    out + &comparison.conclusion() + "\n"
}

fn escape(text: &str) -> String {
    let escaped = |character: char| match character {
        '<' => "&lt;".to_owned(),
        '>' => "&gt;".to_owned(),
        '&' => "&amp;".to_owned(),
        '\\' | '|' | '*' | '_' | '`' | '[' | ']' | '~' | '@' | '#' | '$' => format!("\\{character}"),
        _ => character.to_string(),
    };
    printable(text).chars().map(escaped).collect()
}

pub fn markdown(comparison: &Comparison) -> String {
    let mut out = format!("| {} |\n|---|--:|--:|--:|--:|---|\n", HEADINGS.join(" | "));
    comparison
        .rows
        .iter()
        .for_each(|row| push_line!(out, "| {} |", cells(row).map(|cell| escape(&cell)).join(" | ")));
    push_line!(out, "\n**{}**", comparison.conclusion());
    comparison.warnings.iter().for_each(|warning| push_line!(out, "\n> Warning: {}", escape(warning)));
    out
}
