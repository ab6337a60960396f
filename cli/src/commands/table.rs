//! Tables in plain text, Markdown and HTML. Whatever a cell holds stays text.

use std::ops::Range;

use ringperf_engine::printable;

use super::output::escape_markup;
use crate::report::push_line;

/// For [`html`].
pub const STYLE: &str = ".rows{overflow-x:auto}.rows th,.rows td{text-align:left;vertical-align:top}\
.rows td{overflow-wrap:break-word}section{margin-top:16px}\
.mark{padding:1px 8px;border-radius:4px;font-size:13px;color:#fff;white-space:nowrap;print-color-adjust:exact}\
.conclusion{font-size:17px;font-weight:600;color:inherit;margin:8px 0 16px}";

/// Of a verdict.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Colour {
    Pass,
    Fail,
    Open,
    None,
}

pub fn text<const COLUMNS: usize>(headings: [&str; COLUMNS], rows: &[[String; COLUMNS]]) -> String {
    let cells = rows.iter().map(|row| row.each_ref().map(|cell| printable(cell)));
    let rows: Vec<_> = [headings.map(String::from)].into_iter().chain(cells).collect();
    let widths: [usize; COLUMNS] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    let mut out = String::new();
    for row in &rows {
        let padded = row
            .iter()
            .zip(widths)
            .map(|(cell, width)| cell.clone() + &" ".repeat(width - cell.chars().count()));
        push_line!(out, "{}", padded.collect::<Vec<_>>().join("  ").trim_end());
    }
    out
}

pub fn escape_markdown(text: &str) -> String {
    let escaped = |character: char| match character {
        '<' => "&lt;".to_owned(),
        '>' => "&gt;".to_owned(),
        '&' => "&amp;".to_owned(),
        '\\' | '|' | '*' | '_' | '`' | '[' | ']' | '~' | '@' | '#' | '$' => format!("\\{character}"),
        _ => character.to_string(),
    };
    printable(text).chars().map(escaped).collect()
}

/// The columns of `numbers` are set to the right.
pub fn markdown<const COLUMNS: usize>(
    headings: [&str; COLUMNS],
    numbers: Range<usize>,
    rows: &[[String; COLUMNS]],
) -> String {
    let rule: String =
        (0..COLUMNS).map(|column| if numbers.contains(&column) { "--:|" } else { "---|" }).collect();
    let mut out = format!("| {} |\n|{rule}\n", headings.join(" | "));
    for row in rows {
        push_line!(out, "| {} |", row.each_ref().map(|cell| escape_markdown(cell)).join(" | "));
    }
    out
}

/// The cell in the `verdict` column has the row's colour, up to its first colon.
pub fn html<const COLUMNS: usize>(
    headings: [&str; COLUMNS],
    verdict: usize,
    rows: impl Iterator<Item = (Colour, [String; COLUMNS])>,
) -> String {
    let mut out = format!("<div class=\"rows\"><table><tr><th>{}\n", headings.join("<th>"));
    for (colour, row) in rows {
        let mut cells = row.map(|cell| escape_markup(&cell));
        let class = match colour {
            Colour::Pass => Some("pass"),
            Colour::Fail => Some("fail"),
            Colour::Open => Some("open"),
            Colour::None => None,
        };
        if let Some(class) = class {
            let (word, reason) = cells[verdict].split_once(':').unwrap_or((&cells[verdict], ""));
            cells[verdict] = format!("<b class=\"mark {class}\">{word}</b>{reason}");
        }
        push_line!(out, "<tr><td>{}", cells.join("<td>"));
    }
    out + "</table></div>\n"
}
