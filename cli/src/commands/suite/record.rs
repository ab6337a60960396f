//! The runs of one test of a suite. Each has the test's name as its title, also one that never began.

use serde_json::Value;

use super::file::Test;
use crate::failure::Failure;
use crate::report::json::{self, Document};
use crate::results::{Ending, Summary};
use crate::run::{INTERRUPTED, Series};

#[derive(Default)]
pub struct Record {
    pub documents: Vec<Document>,
    /// In the same order.
    pub runs: Vec<Summary>,
    /// Whether a search missed, or a run or a trial found damage.
    pub missed: bool,
}

impl Record {
    fn push(&mut self, test: &Test, mut document: Document, run: Summary) {
        document["title"] = test.name.as_str().into();
        if !test.tolerances.is_empty() {
            let percent = |share: ringperf_engine::Share| json::number((share.percent() * 1e6).round() / 1e6);
            let tolerances = test.tolerances.iter().map(|&(metric, share)| (metric.name(), percent(share)));
            document["ringperf"]["tolerance_percent"] = tolerances.collect::<Value>();
        }
        self.documents.push(document);
        self.runs.push(Summary {
            title: Some(test.name.clone()),
            tolerances: test.tolerances.clone(),
            ..run
        });
    }

    pub fn add_failure(&mut self, test: &Test, failure: &Failure) {
        let document = json::failed_run(failure);
        let run = Summary::read(&document, Default::default());
        self.push(test, document, run);
    }

    pub fn add(&mut self, test: &Test, series: Series) {
        self.missed |= series.missed;
        for (mut document, mut run) in series.documents.into_iter().zip(series.runs) {
            // A file cannot hold a complete run that has no totals.
            if run.is_complete() && !run.has_totals() && run.doubt().is_none() {
                let reason = "its receiver did not report";
                document["error"] = reason.into();
                run.ending = Ending::Failed(reason.to_owned());
            }
            if run.ending == Ending::Interrupted {
                document["error"] = INTERRUPTED.into();
            }
            self.push(test, document, run);
        }
        let failure = if series.cancelled { Some(Failure::other(INTERRUPTED)) } else { series.failure };
        if let Some(failure) = failure.filter(|_| !self.has_failed()) {
            self.add_failure(test, &failure);
        }
    }

    /// Whether a run did not complete.
    pub fn has_failed(&self) -> bool {
        self.runs.iter().any(|run| !run.is_complete())
    }

    pub fn was_interrupted(&self) -> bool {
        self.runs.iter().any(|run| run.ending == Ending::Interrupted)
    }
}
