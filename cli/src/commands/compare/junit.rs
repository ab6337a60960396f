//! A comparison as JUnit XML: a test case for each figure.

use super::judge::{Comparison, Verdict};
use super::tables::cells;
use crate::commands::escape_markup;
use crate::report::push_line;

pub fn render(comparison: &Comparison) -> String {
    let judged: Vec<_> = comparison.rows.iter().filter(|row| row.verdict != Verdict::Information).collect();
    let counts = format!("tests=\"{}\" failures=\"{}\" errors=\"0\"", judged.len(), comparison.regressions());
    let mut out = format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites {counts}>\n  <testsuite name=\"ringperf compare\" {counts}>\n"
    );
    for row in judged {
        let [name, base, new, change, noise, verdict] = cells(row).map(|cell| escape_markup(&cell));
        let message = format!("{verdict}: {base} to {new} ({change}, noise {noise})");
        push_line!(out, "    <testcase classname=\"ringperf\" name=\"{name}\">");
        match row.verdict {
            Verdict::Regression => {
                push_line!(out, "      <failure type=\"regression\" message=\"{message}\"/>")
            }
            _ => push_line!(out, "      <system-out>{message}</system-out>"),
        }
        push_line!(out, "    </testcase>");
    }
    let warnings: Vec<String> = comparison.warnings.iter().map(|warning| escape_markup(warning)).collect();
    push_line!(out, "    <system-err>{}</system-err>\n  </testsuite>\n</testsuites>", warnings.join("\n"));
    out
}
