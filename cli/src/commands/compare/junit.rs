//! A comparison as JUnit XML: a test case for each figure. What is unsettled or missing is skipped, and not passed.

use super::comparison::{Comparison, Row, Verdict};
use super::tables::cells;
use crate::commands::junit::{self, Case, Outcome, Suite};

pub fn suite(comparison: &Comparison) -> Suite {
    let case = |row: &Row| {
        let [name, base, new, change, noise, verdict] = cells(row);
        let outcome = match row.verdict {
            verdict if verdict.is_open() && !comparison.fails(row) => Outcome::Skipped,
            Verdict::Failed => Outcome::Failed("failed"),
            Verdict::Unsettled => Outcome::Failed("unsettled"),
            Verdict::Missing => Outcome::Failed("missing"),
            Verdict::Regression => Outcome::Failed("regression"),
            Verdict::Unchanged | Verdict::Improvement | Verdict::Information => Outcome::Passed,
        };
        Case { name, outcome, message: format!("{verdict}: {base} to {new} ({change}, noise {noise})") }
    };
    let judged = comparison.rows.iter().filter(|row| row.verdict != Verdict::Information);
    Suite {
        name: "ringperf compare",
        cases: judged.map(case).collect(),
        warnings: comparison.warnings.clone(),
    }
}

pub fn render(comparison: &Comparison) -> String {
    junit::render(&[suite(comparison)])
}
