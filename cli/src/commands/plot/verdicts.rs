//! Each file's date, and how its tests ended and were judged.

use std::time::SystemTime;

use crate::commands::output::escape_markup;
use crate::report::push_line;
use crate::results::mesh::Mesh;
use crate::results::{Ending, Results, SavedVerdict};

pub const STYLE: &str = ".file{margin-bottom:16px}.file h2{overflow-wrap:anywhere}.file h2 span{font-weight:400;color:#59636e;margin-left:12px}\
.file ul{list-style:none;padding:0;margin:4px 0}.file li{margin:2px 0}\
.file b{display:inline-block;min-width:5ch;padding:0 8px;border-radius:4px;text-align:center;font-size:13px;color:#fff;print-color-adjust:exact}\
.pass{background:#1a7f37}.fail{background:#cf222e}.open{background:#9a6700}";

/// A log of many runs gets only so many lines, the bad ones first.
const MAX_LINES: usize = 40;

pub fn date(time: SystemTime) -> String {
    jiff::Timestamp::try_from(time).unwrap_or_default().strftime("%Y-%m-%d %H:%M:%S UTC").to_string()
}

struct Line {
    class: &'static str,
    mark: &'static str,
    text: String,
}

fn assertion(verdict: &SavedVerdict, is_two_way: bool) -> Line {
    let which = match (verdict.is_second, is_two_way) {
        (true, _) => " (server to client)",
        (false, true) => " (client to server)",
        (false, false) => "",
    };
    let found = verdict.found.as_ref().map_or(String::new(), |found| format!(": {found}"));
    let (class, mark) = if verdict.passed { ("pass", "PASS") } else { ("fail", "FAIL") };
    Line { class, mark, text: format!("{}{which}{found}", verdict.assertion) }
}

fn of_runs(file: &Results) -> Vec<Line> {
    let mut lines = Vec::new();
    for (run, number) in file.runs.iter().zip(1_u32..) {
        let subject = if file.runs.len() > 1 { format!("Run {number}") } else { "The test".to_owned() };
        lines.extend(match &run.ending {
            Ending::Complete => run.doubt().map(|doubt| {
                let size = run.found.as_ref().map_or(0.0, |found| found.frame_bytes);
                Line { class: "fail", mark: "FAIL", text: format!("Frames of {size} bytes: {doubt}") }
            }),
            Ending::Interrupted => Some(Line {
                class: "open",
                mark: "INTERRUPTED",
                text: format!("{subject} was stopped before its end"),
            }),
            Ending::Failed(reason) => {
                Some(Line { class: "fail", mark: "INCOMPLETE", text: format!("{subject} failed: {reason}") })
            }
        });
    }
    for problem in &file.unreadable {
        lines.push(Line { class: "fail", mark: "INCOMPLETE", text: format!("An earlier run {problem}") });
    }
    for verdicts in file.verdicts.chunk_by(|first, second| first.run == second.run) {
        let is_alone = verdicts.len() == file.verdicts.len();
        for verdict in verdicts {
            let is_two_way =
                verdicts.iter().any(|other| other.is_second && other.assertion == verdict.assertion);
            let mut line = assertion(verdict, is_two_way);
            if !is_alone {
                line.text = format!("Run {}: {}", verdict.run + 1, line.text);
            }
            lines.push(line);
        }
    }
    lines
}

fn of_mesh(mesh: &Mesh) -> Vec<Line> {
    let (class, mark) = if mesh.is_interrupted() { ("open", "INTERRUPTED") } else { ("fail", "INCOMPLETE") };
    let ending = mesh.error.iter().map(|error| Line { class, mark, text: error.clone() });
    ending
        .chain(SavedVerdict::list(&mesh.ringperf, 0).iter().map(|verdict| assertion(verdict, false)))
        .collect()
}

pub fn section(name: &str, file: &Results) -> String {
    let (date, mut lines) = match &file.mesh {
        Some(mesh) => (mesh.start["timestamp"]["time"].as_str().map(str::to_owned), of_mesh(mesh)),
        None => (file.runs.iter().find_map(|run| run.started).map(date), of_runs(file)),
    };
    let mut out = format!(
        "<section class=\"file\"><h2>{}<span>{}</span></h2><ul>\n",
        escape_markup(name),
        escape_markup(&date.unwrap_or_default())
    );
    if lines.len() > MAX_LINES {
        lines.sort_by_key(|line| line.class == "pass");
    }
    for Line { class, mark, text } in lines.iter().take(MAX_LINES) {
        push_line!(out, "<li><b class=\"{class}\">{mark}</b> {}", escape_markup(text));
    }
    if lines.len() > MAX_LINES {
        push_line!(out, "<li>and {} more", lines.len() - MAX_LINES);
    }
    out + "</ul></section>\n"
}
