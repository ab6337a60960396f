//! `suite`: runs the tests of a file, judges them, and compares them with a baseline.

mod file;
mod flags;
mod options;
mod planner;
mod record;
mod report;
mod verdicts;

use std::path::{Path, PathBuf};
use std::time::SystemTime;

use clap::ArgMatches;
use ringperf_engine::Cancel;

use super::compare::{self, DEFAULT_TOLERANCE};
use super::output::check_output;
use crate::console::Console;
use crate::failure::{Failure, Status};
use crate::results::{self, Detail, Results, SaveFile, save_interrupted, saved_result};
use crate::run::{self, trials};
use crate::{Dialect, sys};
use file::Test;
use record::Record;
use report::{Format, Report};

pub use options::command;

fn read_baseline(path: &Path) -> Result<Results, Failure> {
    let baseline = results::read_runs(path, Detail::Intervals, "--baseline")?;
    match baseline.last_failure() {
        Some(problem) => Err(Failure::other(format_args!("'{}' {problem}", path.display()))),
        None => Ok(baseline),
    }
}

/// The files to write, which must be neither inputs nor each other.
fn check_outputs(outputs: &[&PathBuf], inputs: &[&PathBuf]) -> Result<Vec<SaveFile>, Failure> {
    let mut files = Vec::new();
    for path in outputs {
        let file = check_output(path, inputs.iter().copied())?;
        if files.iter().any(|other| file.is_same(other)) {
            return Err(Failure::usage(format_args!(
                "'{}' is named twice as an output; give each its own file",
                path.display()
            )));
        }
        files.push(file);
    }
    Ok(files)
}

fn run_tests(tests: &[Test], console: &mut Console, cancel: &Cancel) -> Vec<Record> {
    let mut records: Vec<Record> = tests.iter().map(|_| Record::default()).collect();
    for turn in planner::turns(&tests.iter().map(|test| test.repeat).collect::<Vec<_>>()) {
        let (test, record) = (&tests[turn.test], &mut records[turn.test]);
        // More runs cannot save a test that has failed, and each would wait for its timeouts.
        if record.has_failed() {
            continue;
        }
        if cancel.is_cancelled() {
            record.add_failure(test, &Failure::other(run::INTERRUPTED));
            continue;
        }
        console.note(&format!("{}: run {} of {}", test.name, turn.round + 1, test.repeat));
        record.add(test, run::run_once(&test.options, console, cancel));
        trials::pause();
    }
    records
}

pub fn run(matches: &ArgMatches, dialect: Dialect) -> Result<Status, Failure> {
    let path: PathBuf = matches.get_one("FILE").cloned().unwrap_or_default();
    let [save_path, baseline_path] = ["save", "baseline"].map(|name| matches.get_one::<PathBuf>(name));
    let report_paths: Vec<&PathBuf> = matches.get_many("output").into_iter().flatten().collect();
    let formats = report_paths.iter().map(|path| Format::of(path)).collect::<Result<Vec<_>, _>>()?;
    let outputs: Vec<&PathBuf> = report_paths.into_iter().chain(save_path).collect();
    let inputs: Vec<&PathBuf> = baseline_path.into_iter().chain([&path]).collect();
    let mut files = check_outputs(&outputs, &inputs)?;
    let save_file = files.pop_if(|_| save_path.is_some());
    let label: Option<String> = matches.get_one("label").cloned();
    let read_inputs = || -> Result<_, Failure> {
        let suite = file::read(&path, &options::shared_flags(matches, dialect)?)?;
        Ok((suite, baseline_path.map(|path| read_baseline(path)).transpose()?))
    };
    // An earlier job's reports must not stay in place, and show green.
    let (suite, baseline) = read_inputs().inspect_err(|failure| {
        let report = Report::not_started(label.clone(), failure);
        files.iter().zip(&formats).for_each(|(file, &format)| drop(file.write(&report.render(format))));
    })?;

    let mut console = Console::open(dialect.into(), None, None)?;
    for warning in &suite.warnings {
        console.note(&format!("warning: {warning}"));
    }
    sys::make_room_for_descriptors();
    let cancel = Cancel::new();
    sys::cancel_on_signal(&cancel, None::<fn()>)?;
    let started = SystemTime::now();
    let records = run_tests(&suite.tests, &mut console, &cancel);

    let checks = suite.tests.iter().zip(&records).flat_map(|(test, record)| verdicts::of(test, record));
    let mut report = Report { label, checks: checks.collect(), comparison: None };
    if let Some(baseline) = baseline {
        let runs = records.iter().flat_map(|record| record.runs.clone()).collect();
        let mut comparison =
            compare::runs::compare(&baseline, &Results { runs, ..Results::default() }, DEFAULT_TOLERANCE);
        comparison.strict = matches.get_flag("strict");
        comparison.warnings.extend(compare::history_warning(&baseline));
        comparison.warnings.extend(baseline.warnings);
        for warning in &comparison.warnings {
            console.note(&format!("warning: {warning}"));
        }
        report.add_comparison(comparison);
    }
    console.data(&report.text());

    // One file that cannot be written must not cost the others.
    let mut written = Vec::new();
    if let Some(file) = save_file {
        let documents: Vec<_> = records.iter().flat_map(|record| &record.documents).collect();
        let mut summary = report.summary(started);
        written.push(if records.iter().any(Record::was_interrupted) {
            summary["interrupted"] = true.into();
            save_interrupted(&file, &saved_result(&documents, &summary)).map(|line| console.note(&line))
        } else {
            file.write(&saved_result(&documents, &summary))
        });
    }
    written.extend(files.iter().zip(formats).map(|(file, format)| file.write(&report.render(format))));
    written.into_iter().collect::<Result<(), _>>()?;
    let status = if records.iter().any(Record::has_failed) {
        Status::Failed
    } else if report.passed() {
        Status::Success
    } else {
        Status::Missed
    };
    Ok(console.close(status))
}
