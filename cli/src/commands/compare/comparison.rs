//! What a comparison found, row by row, and what that comes to.

use ringperf_engine::Share;

use crate::results::Metric;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// The test did not complete.
    Failed,
    Regression,
    /// Worse by more than the tolerance, but not by more than the noise.
    Unsettled,
    /// One of the files lacks the test or the figure.
    Missing,
    Unchanged,
    Improvement,
    /// Shown, and never judged.
    Information,
}

pub struct Row {
    pub name: String,
    pub metric: Metric,
    pub base: Option<f64>,
    pub new: Option<f64>,
    /// The difference that chance could make.
    pub margin: Option<f64>,
    pub verdict: Verdict,
    /// What the figures do not tell.
    pub reason: Option<String>,
}

#[derive(Default)]
pub struct Comparison {
    pub rows: Vec<Row>,
    pub warnings: Vec<String>,
    pub tolerance: Share,
    /// Whether some figures were held to a tolerance of their own.
    pub has_own_tolerances: bool,
    /// Whether what is unsettled or missing fails too.
    pub strict: bool,
    /// Why the files cannot be compared.
    pub refusal: Option<String>,
}

impl Verdict {
    pub fn words(self) -> &'static str {
        match self {
            Self::Failed => "FAILED",
            Self::Regression => "REGRESSION",
            Self::Unsettled => "unsettled, within the noise",
            Self::Missing => "missing",
            Self::Unchanged => "ok",
            Self::Improvement => "better",
            Self::Information => "not judged",
        }
    }

    /// Neither a pass nor a failure.
    pub fn is_open(self) -> bool {
        matches!(self, Self::Unsettled | Self::Missing)
    }
}

impl Row {
    /// A test without figures to compare.
    pub fn without_figures(name: String, verdict: Verdict, reason: &str) -> Self {
        let reason = Some(reason.to_owned());
        Self { name, metric: Metric::Rate, base: None, new: None, margin: None, verdict, reason }
    }
}

impl Comparison {
    pub fn count(&self, verdict: Verdict) -> usize {
        self.rows.iter().filter(|row| row.verdict == verdict).count()
    }

    pub fn fails(&self, row: &Row) -> bool {
        matches!(row.verdict, Verdict::Failed | Verdict::Regression) || (self.strict && row.verdict.is_open())
    }

    pub fn passed(&self) -> bool {
        !self.rows.iter().any(|row| self.fails(row))
    }

    pub fn conclusion(&self) -> String {
        let tolerance = match self.has_own_tolerances {
            true => "the tolerance".to_owned(),
            false => format!("{}%", (self.tolerance.percent() * 1e6).round() / 1e6),
        };
        let is_blind = |row: &Row| row.verdict == Verdict::Regression && row.margin.is_none();
        let noise = match self.rows.iter().any(is_blind) {
            true => ". The noise is not known for all of them",
            false => " and beyond the noise",
        };
        let findings = [
            (Verdict::Failed, "test(s) failed.".to_owned()),
            (Verdict::Regression, format!("regression(s) beyond {tolerance}{noise}.")),
            (
                Verdict::Unsettled,
                format!(
                    "figure(s) worse by over {tolerance}, but within the noise; more runs (--repeat) would settle it."
                ),
            ),
            (Verdict::Missing, "test(s) or figure(s) missing from one of the files.".to_owned()),
        ];
        let mut sentences: Vec<String> = (findings.into_iter())
            .map(|(verdict, words)| (self.count(verdict), words))
            .filter(|&(count, _)| count > 0)
            .map(|(count, words)| format!("{count} {words}"))
            .collect();
        if sentences.is_empty() {
            return format!("No regression beyond {tolerance}.");
        }
        if self.count(Verdict::Failed) + self.count(Verdict::Regression) == 0 {
            sentences.push(
                if self.strict { "--strict fails on that." } else { "--strict would fail on that." }.into(),
            );
        }
        sentences.join(" ")
    }
}
