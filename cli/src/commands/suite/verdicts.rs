//! Whether each test of a suite completed, and met its assertions.

use serde_json::Value;

use super::file::Test;
use super::record::Record;
use crate::gate::figures::{DAMAGED, Figure, TestRuns, tests_of};

/// One line of the report.
pub struct Check {
    pub test: String,
    /// The assertion, or `completes`.
    pub what: String,
    pub passed: bool,
    pub found: String,
    /// Of an assertion, for the saved result.
    pub json: Option<Value>,
}

fn completes(test: &TestRuns<'_>, has_damage: bool) -> Check {
    let failure = test.failure().or(has_damage.then_some(DAMAGED));
    let shown = |figure: Figure| format!("{} {}", figure.name(), figure.metric.show(figure.value));
    let figures = test.figures().into_iter().filter(Figure::is_news).map(shown);
    Check {
        test: test.label.clone(),
        what: "completes".to_owned(),
        passed: failure.is_none(),
        found: failure.map(str::to_owned).into_iter().chain(figures).collect::<Vec<_>>().join(", "),
        json: None,
    }
}

/// The rows of a search are different tests, so each must pass.
pub fn of(test: &Test, record: &Record) -> Vec<Check> {
    let rows = tests_of(&record.runs);
    // A search's trials may find damage too, and only its rows are kept.
    let has_damage = record.missed && record.runs.iter().all(|run| run.doubt().is_none());
    let mut checks = Vec::new();
    for row in &rows {
        checks.push(completes(row, has_damage));
        for assertion in &test.options.gate.assertions {
            let verdicts = match row.fault() {
                Some(_) => vec![assertion.unproven("the test failed")],
                None => assertion.judge(&row.runs),
            };
            checks.extend(verdicts.into_iter().map(|mut verdict| {
                verdict.json["test"] = row.label.as_str().into();
                Check {
                    test: row.label.clone(),
                    what: verdict.subject,
                    passed: verdict.passed,
                    found: verdict.found,
                    json: Some(verdict.json),
                }
            }));
        }
    }
    checks
}
