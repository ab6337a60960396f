//! Whether each test of a suite worked, and met its assertions.

use serde_json::Value;

use super::file::Test;
use super::record::Record;
use crate::gate::figures::{Figure, TestRuns, tests_of};

/// One line of the report.
pub struct Check {
    pub test: String,
    /// The assertion, or `works`.
    pub what: String,
    pub passed: bool,
    pub found: String,
    /// Of an assertion, for the saved result.
    pub json: Option<Value>,
}

impl Check {
    pub fn works(test: &str, outcome: Result<String, String>) -> Self {
        let passed = outcome.is_ok();
        let (Ok(found) | Err(found)) = outcome;
        Self { test: test.to_owned(), what: "works".to_owned(), passed, found, json: None }
    }
}

fn outcome(test: &TestRuns<'_>) -> Result<String, String> {
    if let Some(fault) = test.fault() {
        return Err(fault.to_owned());
    }
    let figures = test.figures();
    let shown = |figure: &Figure| format!("{} {}", figure.name(), figure.metric.show(figure.value));
    let all = figures.iter().filter(|figure| figure.is_news()).map(shown).collect::<Vec<_>>().join(", ");
    figures.iter().find_map(Figure::fault).map_or(Ok(all), Err)
}

/// The rows of a search are different tests, so each must pass.
pub fn of(test: &Test, record: &Record) -> Vec<Check> {
    let rows = tests_of(&record.runs);
    // A search's trials may find damage too, and only its rows are kept.
    let has_damage = record.missed && record.runs.iter().all(|run| run.doubt().is_none());
    let mut checks = Vec::new();
    for row in &rows {
        let outcome = outcome(row).and_then(|figures| match has_damage {
            true => Err(format!("data arrived damaged; {figures}")),
            false => Ok(figures),
        });
        checks.push(Check::works(&row.label, outcome));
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
