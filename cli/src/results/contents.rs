//! What a file of results holds, once it is read.

use std::collections::HashMap;
use std::ops::Range;
use std::path::Path;
use std::time::SystemTime;

use serde_json::Value;

use super::check::Check;
use super::mesh::Mesh;
use super::summary::{Ending, Summary};
use crate::failure::Failure;

#[derive(Default)]
pub struct Results {
    /// Those that failed or were interrupted too. Empty where there is a mesh.
    pub runs: Vec<Summary>,
    /// The file's last result, if that is of a mesh.
    pub mesh: Option<Mesh>,
    /// The same of a check.
    pub check: Option<Check>,
    /// What is wrong with each earlier run that cannot be read, in words that follow "it".
    pub unreadable: Vec<String>,
    /// How many of `runs` stand before each of those.
    pub unreadable_places: Vec<usize>,
    /// The assertions that were saved with the runs.
    pub verdicts: Vec<SavedVerdict>,
    /// Whether it is one result from `--save`, and no log of several.
    pub is_saved_alone: bool,
    /// The results from `--save` that it is made of.
    pub parts: Vec<SavedPart>,
    /// About what was skipped.
    pub warnings: Vec<String>,
}

/// What one `--save` wrote.
pub struct SavedPart {
    pub label: Option<String>,
    /// The places of its runs in the file.
    pub runs: Range<usize>,
    /// The same of its runs that cannot be read.
    pub unreadable: Range<usize>,
    /// When it began, if it is of a suite.
    pub suite_started: Option<SystemTime>,
}

pub struct SavedVerdict {
    pub assertion: String,
    pub passed: bool,
    /// What was measured, in words. Files of the first releases lack it.
    pub found: Option<String>,
    /// Whether it is of a two-way test's second direction.
    pub is_second: bool,
    /// The last of the runs that it judged, by its place in the file.
    pub run: usize,
}

impl SavedVerdict {
    pub fn list(conclusions: &Value, run: usize) -> Vec<Self> {
        let verdict = |entry: &Value| {
            let test = entry["test"].as_str().map_or(String::new(), |test| format!("{test}: "));
            Some(Self {
                assertion: test + entry["assertion"].as_str()?,
                passed: entry["passed"].as_bool()?,
                found: entry["found"].as_str().map(str::to_owned),
                is_second: entry["bidir_reverse"] == true,
                run,
            })
        };
        conclusions["assertions"].as_array().into_iter().flatten().filter_map(verdict).collect()
    }
}

impl Results {
    /// That it is a history, in words that follow the file's name. The runs of different commits are no repeats.
    pub fn mixed_labels(&self) -> Option<String> {
        let mut labels = HashMap::new();
        for part in &self.parts {
            let Some(label) = &part.label else { continue };
            for title in self.runs[part.runs.clone()].iter().flat_map(|run| &run.title) {
                let first = *labels.entry(title).or_insert(label);
                if first != label {
                    return Some(format!(
                        "is a history: it has the test {title} under the labels '{first}' and '{label}'"
                    ));
                }
            }
        }
        None
    }

    /// Taken together, the older results of a history would hide what the newest one shows.
    pub fn refuse_history(&self, path: &Path) -> Result<(), Failure> {
        self.mixed_labels().map_or(Ok(()), |problem| {
            Err(Failure::other(format_args!(
                "'{}' {problem}; give one result, or give this file to trend",
                path.display()
            )))
        })
    }

    /// Why the last run is no complete result, in words that follow the file's name.
    pub fn last_failure(&self) -> Option<String> {
        let suite =
            self.parts.last().filter(|part| part.suite_started.is_some() && part.runs.end == self.runs.len());
        // A suite goes on after a test has failed, so its last run says nothing of the others.
        let has_others =
            suite.is_some_and(|part| self.runs[part.runs.clone()].iter().any(Summary::is_complete));
        match &self.runs.last()?.ending {
            Ending::Complete => None,
            Ending::Failed(_) if has_others => None,
            Ending::Interrupted => Some("is from an interrupted run; let the test finish".to_owned()),
            Ending::Failed(reason) => Some(format!("is from a failed run ({reason}); run the test again")),
        }
    }
}
