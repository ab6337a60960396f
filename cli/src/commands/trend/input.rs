//! Reads a history's files, and keeps only the figures of each.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use crate::failure::Failure;
use crate::gate::figures::{Figure, tests_of};
use crate::results::naming::TestId;
use crate::results::{self, Detail, Results, SavedPart, Summary};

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

/// What one entry is made of, by places in its file.
struct Piece<'a> {
    saved: Option<&'a SavedPart>,
    runs: Range<usize>,
    unreadable: Range<usize>,
}

/// Each saved result in a file is a piece. A log's runs are one piece, unless the log is the whole history.
fn pieces(file: &Results, is_alone: bool) -> Vec<Piece<'_>> {
    let mut pieces: Vec<Piece<'_>> = Vec::new();
    let mut parts = file.parts.iter().peekable();
    let (mut run, mut damaged) = (0, 0);
    while run < file.runs.len() || damaged < file.unreadable.len() {
        let saved = parts.next_if(|part| (part.runs.start, part.unreadable.start) == (run, damaged));
        let (runs, unreadable) = match saved {
            Some(part) => (part.runs.clone(), part.unreadable.clone()),
            None if file.unreadable_places.get(damaged).is_some_and(|&place| place <= run) => {
                (run..run, damaged..damaged + 1)
            }
            None => (run..run + 1, damaged..damaged),
        };
        (run, damaged) = (runs.end, unreadable.end);
        match pieces.last_mut().filter(|last| !is_alone && last.saved.or(saved).is_none()) {
            Some(log) => (log.runs.end, log.unreadable.end) = (run, damaged),
            None => pieces.push(Piece { saved, runs, unreadable }),
        }
    }
    pieces
}

fn read_file(path: &Path, is_alone: bool) -> Result<Vec<Entry>, Failure> {
    let file = results::read_runs(path, Detail::Totals, "trend")?;
    let pieces = pieces(&file, is_alone);
    let (name, count) = (path.display(), pieces.len());
    let mut entries: Vec<Entry> = Vec::new();
    for (Piece { saved, runs, unreadable }, number) in pieces.into_iter().zip(1_u32..) {
        let unlabelled = || if count > 1 { format!("{name} #{number}") } else { name.to_string() };
        let label = saved.and_then(|part| part.label.clone()).unwrap_or_else(unlabelled);
        let mut entry = Entry::of(label, &file.runs[runs]);
        entry.started = saved.and_then(|part| part.suite_started).or(entry.started);
        entry.unreadable =
            file.unreadable[unreadable].iter().map(|problem| format!("'{name}' {problem}")).collect();
        entries.push(entry);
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
    if let Some(entry) = entries.iter().find(|entry| entry.started.is_none() && !entry.tests.is_empty()) {
        return Err(Failure::other(format_args!(
            "the result '{}' has no date; give the files in order, without --by-date",
            entry.label
        )));
    }
    // What cannot be read has no date, and stays before the result that follows it.
    for place in (1..entries.len()).rev() {
        entries[place - 1].started = entries[place - 1].started.or(entries[place].started);
    }
    entries.sort_by_key(|entry| entry.started);
    Ok(())
}
