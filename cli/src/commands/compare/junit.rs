//! A comparison as JUnit XML: a test case for each figure. What is unsettled or missing is skipped, and not passed.

use super::comparison::{Comparison, Row, Verdict};
use super::tables::cells;
use crate::commands::output::escape_markup;
use crate::report::push_line;

pub fn render(comparison: &Comparison) -> String {
    let judged: Vec<_> = comparison.rows.iter().filter(|row| row.verdict != Verdict::Information).collect();
    let is_skipped = |row: &Row| row.verdict.is_open() && !comparison.fails(row);
    let counts = format!(
        "tests=\"{}\" failures=\"{}\" errors=\"0\"",
        judged.len(),
        judged.iter().filter(|row| comparison.fails(row)).count()
    );
    let skipped = judged.iter().filter(|row| is_skipped(row)).count();
    let mut out = format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites {counts}>\n  \
         <testsuite name=\"ringperf compare\" {counts} skipped=\"{skipped}\">\n"
    );
    for row in judged {
        let [name, base, new, change, noise, verdict] = cells(row).map(|cell| escape_markup(&cell));
        let message = format!("{verdict}: {base} to {new} ({change}, noise {noise})");
        push_line!(out, "    <testcase classname=\"ringperf\" name=\"{name}\">");
        if comparison.fails(row) {
            let kind = match row.verdict {
                Verdict::Failed => "failed",
                Verdict::Unsettled => "unsettled",
                Verdict::Missing => "missing",
                _ => "regression",
            };
            push_line!(out, "      <failure type=\"{kind}\" message=\"{message}\"/>");
        } else if is_skipped(row) {
            push_line!(out, "      <skipped message=\"{message}\"/>");
        } else {
            push_line!(out, "      <system-out>{message}</system-out>");
        }
        push_line!(out, "    </testcase>");
    }
    let warnings: Vec<String> = comparison.warnings.iter().map(|warning| escape_markup(warning)).collect();
    push_line!(out, "    <system-err>{}</system-err>\n  </testsuite>\n</testsuites>", warnings.join("\n"));
    out
}
