//! What a suite found, as text, JUnit, Markdown or HTML.

use std::path::Path;
use std::time::{SystemTime, UNIX_EPOCH};

use ringperf_engine::printable;
use serde_json::{Value, json};

use super::verdicts::Check;
use crate::commands::compare::comparison::{Comparison, Row, Verdict};
use crate::commands::compare::{self, tables};
use crate::commands::junit::{self, Case, Outcome};
use crate::commands::output::escape_markup;
use crate::commands::plot::page;
use crate::commands::table::{self, Colour, escape_markdown};
use crate::failure::Failure;
use crate::report::push_line;

const HEADINGS: [&str; 4] = ["Test", "Check", "Verdict", "Found"];

#[derive(Clone, Copy)]
pub enum Format {
    Text,
    Junit,
    Markdown,
    Html,
}

impl Format {
    pub fn of(path: &Path) -> Result<Self, Failure> {
        match path.extension().unwrap_or_default().to_ascii_lowercase().to_str() {
            Some("txt") => Ok(Self::Text),
            Some("xml") => Ok(Self::Junit),
            Some("md") => Ok(Self::Markdown),
            Some("html" | "htm") => Ok(Self::Html),
            _ => Err(Failure::usage(format_args!(
                "the name '{}' gives no format; end it in .xml, .md, .html or .txt, or use --save for JSON",
                path.display()
            ))),
        }
    }
}

pub struct Report {
    pub label: Option<String>,
    pub checks: Vec<Check>,
    pub comparison: Option<Comparison>,
}

fn cells(check: &Check) -> [String; 4] {
    let verdict = if check.passed { "PASS" } else { "FAIL" };
    [&check.test, &check.what, verdict, &check.found].map(str::to_owned)
}

fn failed(test: &str, what: &str, found: String) -> Check {
    Check { test: test.to_owned(), what: what.to_owned(), passed: false, found, json: None }
}

impl Report {
    pub fn not_started(label: Option<String>, failure: &Failure) -> Self {
        Self { label, checks: vec![failed("the suite", "starts", failure.message())], comparison: None }
    }

    /// A baseline that was asked for and says nothing is no pass.
    pub fn add_comparison(&mut self, comparison: Comparison) {
        match &comparison.refusal {
            Some(reason) => self.checks.push(failed("the baseline", "can be compared", reason.clone())),
            None => self.comparison = Some(comparison),
        }
    }

    pub fn passed(&self) -> bool {
        self.checks.iter().all(|check| check.passed) && self.comparison.iter().all(Comparison::passed)
    }

    fn conclusion(&self) -> String {
        let failed = self.checks.iter().filter(|check| !check.passed).count();
        let mut findings =
            vec![format!("{} of {} checks passed", self.checks.len() - failed, self.checks.len())];
        if let Some(comparison) = &self.comparison {
            let counts = [Verdict::Regression, Verdict::Failed, Verdict::Unsettled, Verdict::Missing]
                .map(|verdict| comparison.count(verdict));
            let words = ["regression(s)", "failed against the baseline", "unsettled", "missing"];
            let found = counts.into_iter().zip(words).filter(|&(count, _)| count > 0);
            findings.extend(found.map(|(count, words)| format!("{count} {words}")));
        }
        format!("The suite {}: {}.", if self.passed() { "passed" } else { "FAILED" }, findings.join(", "))
    }

    fn title(&self) -> String {
        self.label.as_ref().map_or("ringperf suite".to_owned(), |label| format!("ringperf suite: {label}"))
    }

    fn rows(&self) -> Vec<[String; 4]> {
        self.checks.iter().map(cells).collect()
    }

    /// What is saved beside the runs.
    pub fn summary(&self, started: SystemTime) -> Value {
        let assertions: Vec<&Value> = self.checks.iter().flat_map(|check| &check.json).collect();
        let suite = json!({ "timesecs": started.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs(), "passed": self.passed() });
        json!({ "label": self.label, "suite": suite, "assertions": assertions })
    }

    pub fn text(&self) -> String {
        let heading = self.label.as_ref().map_or(String::new(), |_| printable(&self.title()) + "\n");
        let comparison =
            self.comparison.as_ref().map_or(String::new(), |found| format!("\n{}\n", tables::text(found)));
        format!("{heading}{}{comparison}{}\n", table::text(HEADINGS, &self.rows()), self.conclusion())
    }

    fn junit(&self) -> String {
        let case = |check: &Check| Case {
            name: format!("{}: {}", check.test, check.what),
            outcome: match (check.passed, &check.json) {
                (true, _) => Outcome::Passed,
                (false, Some(_)) => Outcome::Failed("assertion"),
                (false, None) => Outcome::Failed("failed"),
            },
            message: check.found.clone(),
        };
        let cases = self.checks.iter().map(case).collect();
        let mut suites = vec![junit::Suite { name: "ringperf suite", cases, warnings: Vec::new() }];
        suites.extend(self.comparison.iter().map(compare::junit::suite));
        junit::render(&suites)
    }

    fn markdown(&self) -> String {
        let mut out = format!("### {}\n\n**{}**\n\n", escape_markdown(&self.title()), self.conclusion());
        out += &table::markdown(HEADINGS, 0..0, &self.rows());
        if let Some(comparison) = &self.comparison {
            out += &format!("\n#### Against the baseline\n\n{}", tables::markdown(comparison));
        }
        out
    }

    fn html(&self) -> String {
        let row = |check: &Check| (if check.passed { Colour::Pass } else { Colour::Fail }, cells(check));
        let mut body = format!("<p class=\"conclusion\">{}</p>\n", self.conclusion());
        body += &table::html(HEADINGS, 2, self.checks.iter().map(row));
        if let Some(comparison) = &self.comparison {
            let row = |row: &Row| {
                let colour = match row.verdict {
                    _ if comparison.fails(row) => Colour::Fail,
                    Verdict::Unchanged | Verdict::Improvement => Colour::Pass,
                    Verdict::Information => Colour::None,
                    _ => Colour::Open,
                };
                (colour, tables::cells(row))
            };
            push_line!(body, "<h2>Against the baseline</h2><p>{}</p>", comparison.conclusion());
            body += &table::html(tables::HEADINGS, 5, comparison.rows.iter().map(row));
            for warning in &comparison.warnings {
                push_line!(body, "<p>Warning: {}</p>", escape_markup(warning));
            }
        }
        page(&self.title(), table::STYLE, &body)
    }

    pub fn render(&self, format: Format) -> String {
        match format {
            Format::Text => self.text(),
            Format::Junit => self.junit(),
            Format::Markdown => self.markdown(),
            Format::Html => self.html(),
        }
    }
}
