//! Reads a history's files, and keeps only the figures of each.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use crate::failure::Failure;
use crate::gate::figures::{Figure, tests_of};
use crate::results::naming::TestId;
use crate::results::{self, Detail, SavedPart, Summary};

/// One result of a history, such as that of a commit.
pub struct Entry {
    pub label: String,
    pub started: Option<SystemTime>,
    pub tests: Vec<TestResult>,
    /// What is wrong with the runs that cannot be read.
    pub unreadable: Vec<String>,
}

pub struct TestResult {
    pub id: TestId,
    /// Among the tests of its entry.
    pub label: String,
    pub figures: Vec<Figure>,
    pub fault: Option<String>,
}

impl Entry {
    fn of(label: String, runs: &[Summary]) -> Self {
        let tests = tests_of(runs).into_iter().map(|test| {
            let figures = test.figures();
            let fault = test.failure().map(str::to_owned);
            TestResult { id: test.id, label: test.label, figures, fault }
        });
        let started = runs.iter().filter_map(|run| run.started).min();
        Self { label, started, tests: tests.collect(), unreadable: Vec::new() }
    }
}

/// Each saved result in a file is an entry. A log's runs are one entry, unless the log is the whole history.
fn read_file(path: &Path, is_alone: bool) -> Result<Vec<Entry>, Failure> {
    let file = results::read_runs(path, Detail::Totals, "trend")?;
    let logged = |runs: Range<usize>| {
        file.runs[runs].chunks(if is_alone { 1 } else { usize::MAX }).map(|runs| (None, runs))
    };
    let mut parts: Vec<(Option<&SavedPart>, &[Summary])> = Vec::new();
    let mut next = 0;
    for part in &file.parts {
        parts.extend(logged(next..part.runs.start));
        parts.push((Some(part), &file.runs[part.runs.clone()]));
        next = part.runs.end;
    }
    parts.extend(logged(next..file.runs.len()));
    let name = path.display();
    let mut entries = Vec::new();
    for (&(part, runs), number) in parts.iter().zip(1_u32..) {
        let unlabelled = || if parts.len() > 1 { format!("{name} #{number}") } else { name.to_string() };
        let mut entry = Entry::of(part.and_then(|part| part.label.clone()).unwrap_or_else(unlabelled), runs);
        entry.started = part.and_then(|part| part.suite_started).or(entry.started);
        entries.push(entry);
    }
    // Their places in the file are not known, only that they are not its last.
    if let Some(first) = entries.first_mut() {
        first.unreadable = file.unreadable.iter().map(|problem| format!("'{name}' {problem}")).collect();
    }
    Ok(entries)
}

pub fn read(paths: &[&PathBuf]) -> Result<Vec<Entry>, Failure> {
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    let read_some = |some: &[&PathBuf]| -> Result<Vec<Vec<Entry>>, Failure> {
        some.iter().map(|path| read_file(path, paths.len() == 1)).collect()
    };
    std::thread::scope(|scope| {
        let shares = paths.chunks(paths.len().div_ceil(threads));
        let readers: Vec<_> = shares.map(|some| scope.spawn(move || read_some(some))).collect();
        let mut entries = Vec::new();
        for reader in readers {
            let files = reader.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
            entries.extend(files.into_iter().flatten());
        }
        Ok(entries)
    })
}

pub fn sort_by_date(entries: &mut [Entry]) -> Result<(), Failure> {
    if let Some(entry) = entries.iter().find(|entry| entry.started.is_none()) {
        return Err(Failure::other(format_args!(
            "the result '{}' has no date; give the files in order, without --by-date",
            entry.label
        )));
    }
    entries.sort_by_key(|entry| entry.started);
    Ok(())
}
