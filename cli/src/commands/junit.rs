//! JUnit XML.

use super::output::escape_markup;
use crate::report::push_line;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Passed,
    Skipped,
    /// With the failure's type.
    Failed(&'static str),
}

pub struct Case {
    pub name: String,
    pub outcome: Outcome,
    pub message: String,
}

pub struct Suite {
    pub name: &'static str,
    pub cases: Vec<Case>,
    pub warnings: Vec<String>,
}

fn counts<'a>(cases: impl Iterator<Item = &'a Case> + Clone) -> String {
    let failures = cases.clone().filter(|case| matches!(case.outcome, Outcome::Failed(_))).count();
    format!("tests=\"{}\" failures=\"{failures}\" errors=\"0\"", cases.count())
}

pub fn render(suites: &[Suite]) -> String {
    let all = counts(suites.iter().flat_map(|suite| &suite.cases));
    let mut out = format!("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites {all}>\n");
    for Suite { name, cases, warnings } in suites {
        let skipped = cases.iter().filter(|case| case.outcome == Outcome::Skipped).count();
        push_line!(out, "  <testsuite name=\"{name}\" {} skipped=\"{skipped}\">", counts(cases.iter()));
        for case in cases {
            let message = escape_markup(&case.message);
            push_line!(out, "    <testcase classname=\"ringperf\" name=\"{}\">", escape_markup(&case.name));
            match case.outcome {
                Outcome::Failed(kind) => {
                    push_line!(out, "      <failure type=\"{kind}\" message=\"{message}\"/>")
                }
                Outcome::Skipped => push_line!(out, "      <skipped message=\"{message}\"/>"),
                Outcome::Passed => push_line!(out, "      <system-out>{message}</system-out>"),
            }
            push_line!(out, "    </testcase>");
        }
        let warnings: Vec<String> = warnings.iter().map(|warning| escape_markup(warning)).collect();
        push_line!(out, "    <system-err>{}</system-err>\n  </testsuite>", warnings.join("\n"));
    }
    out + "</testsuites>\n"
}
