//! A client's whole command: its runs, their verdicts, and what is saved.

use ringperf_engine::{Cancel, Error, ErrorKind, Protocol, TestPlan, TestReport, Transport};
use serde_json::json;

use super::loopback::Loopback;
use super::pid_file::PidFile;
use super::runner::{Runner, note_interrupt};
use super::series::Series;
use super::{auto_streams, search, trials};
use crate::console::{Console, complain};
use crate::failure::{Failure, Status};
use crate::gate::{self, Gate, Verdict};
use crate::options::{ClientOptions, Setting};
use crate::report::{Json, json, unanswered_lines};
use crate::results::{Ending, Metric, SaveFile, Summary, save_interrupted, saved_result};
use crate::{Dialect, hidden, sys};

pub const INTERRUPTED: &str = "interrupt - the test was stopped";

/// What comes before the first run.
enum Prelude {
    None {
        udp_if_refused: bool,
        /// As in iperf, a UDP receiver that never reports is only a warning.
        needs_no_report: bool,
    },
    /// Another test, which the server may still be closing.
    Test,
    /// Those of `-P auto`, and what they chose.
    Trials(auto_streams::Choice),
}

/// A test that has its server and its frame sizes.
struct Ready {
    /// Only a search has more than one.
    plans: Vec<TestPlan>,
    _server: Option<Loopback>,
}

impl Ready {
    fn of(options: &ClientOptions) -> Result<Self, Failure> {
        let ClientOptions { setting: Setting { style, .. }, loopback, frame_sizes, gate, .. } = options;
        let mut plan = options.plan.clone();
        let server = loopback.map(|port| Loopback::start(&mut plan, port, style)).transpose();
        let server = server.map_err(|error| Failure::engine(&error, style.dialect))?;
        let uses_sizes = gate.search.is_some() || frame_sizes.is_mix();
        let plans = if uses_sizes { frame_sizes.plans(&plan, style.dialect)? } else { vec![plan] };
        Ok(Self { plans, _server: server })
    }

    fn run(&self, runner: &mut Runner<'_>, gate: &Gate, prelude: Prelude, series: &mut Series) {
        let mut plan = self.plans[0].clone();
        match &gate.search {
            Some(options) => search::run(runner, &self.plans, options, series),
            None if gate.auto_streams => match auto_streams::choose(runner, &mut plan) {
                Ok(choice) => repeat(runner, plan, gate.repeat, Prelude::Trials(choice), series),
                Err(failure) => series.failure = Some(failure),
            },
            None => repeat(runner, plan, gate.repeat, prelude, series),
        }
        series.missed |= runner.saw_damage;
    }
}

/// Runs one test among others, and leaves it to the caller to judge and to save.
pub fn run_once(options: &ClientOptions, console: &mut Console, cancel: &Cancel) -> Series {
    let mut series = Series::default();
    let mut runner =
        Runner { style: &options.setting.style, console, cancel, records: true, saw_damage: false };
    match Ready::of(options) {
        Ok(ready) => ready.run(&mut runner, &options.gate, Prelude::Test, &mut series),
        Err(failure) => series.failure = Some(failure),
    }
    series.cancelled = cancel.is_cancelled();
    series
}

pub fn client(options: ClientOptions) -> Result<Status, Failure> {
    let ClientOptions { setting, udp_if_refused, gate, .. } = &options;
    let style = &setting.style;
    let mut console = Console::open(setting.program, setting.log.as_ref(), setting.timestamps.clone())?;
    console.hides_addresses = style.hides_addresses;
    setting.warnings.iter().for_each(|warning| console.note(&format!("warning: {warning}")));
    sys::make_room_for_descriptors();
    let (cancel, mut series) = (Cancel::new(), Series::default());
    let mut prepare = || {
        let save = gate.save.as_deref().map(SaveFile::check).transpose()?;
        let pid_file =
            setting.pid_file.as_deref().map(|path| PidFile::create(path, setting.program)).transpose()?;
        sys::cancel_on_signal(&cancel, pid_file.as_ref().map(PidFile::remover))?;
        let ready = Ready::of(&options)?;
        if style.live {
            console.start_live(&cancel)?;
        }
        Ok((save, pid_file, ready))
    };
    let prepared = prepare().inspect_err(|failure: &Failure| series.failure = Some(failure.clone())).ok();
    let wants_document = matches!(style.json, Some(Json::Document | Json::Stream { with_document: true }));
    let records = wants_document
        || gate.save.is_some()
        || gate.repeat > 1
        || gate.search.is_some()
        || !gate.assertions.is_empty();
    let mut runner = Runner { style, console: &mut console, cancel: &cancel, records, saw_damage: false };
    if let Some((.., ready)) = &prepared {
        // Whoever judges or keeps the result needs all of it.
        let needs_no_report = setting.program.stands_in_for(Dialect::Classic)
            && !records
            && style.json.is_none()
            && options.plan.classic.working_load.is_none();
        ready.run(
            &mut runner,
            gate,
            Prelude::None { udp_if_refused: *udp_if_refused, needs_no_report },
            &mut series,
        );
    }
    console.end_live();
    series.cancelled = cancel.is_cancelled();
    judge(gate, &mut series, &mut console);
    let saved = prepared
        .as_ref()
        .and_then(|(save, ..)| save.as_ref())
        .map(|file| save(file, &mut series, &mut console));
    match (style.json, &series.failure) {
        (Some(format), _) => print_json(format, &mut series, &mut console),
        (None, Some(failure)) => console.error(failure),
        (None, None) => {}
    }
    note_interrupt(&cancel, setting, "client", &mut console);
    saved.transpose()?;
    let missed = if series.missed { Status::Missed } else { Status::Success };
    Ok(console.close(series.failure.map_or(missed, |failure| failure.status(setting.program))))
}

/// Where some streams got their reports, the others show a fault of the path.
fn lacks_only_reports(report: &TestReport) -> bool {
    let is_no_report = |error: &Error| error.kind() == ErrorKind::NoReport;
    report.failure.as_ref().is_some_and(is_no_report)
        && report
            .streams
            .iter()
            .all(|stream| stream.remote.is_none() && stream.failure.as_ref().is_some_and(is_no_report))
}

fn repeat(runner: &mut Runner<'_>, mut plan: TestPlan, times: u32, prelude: Prelude, series: &mut Series) {
    let dialect = runner.style.dialect;
    for round in 0..times {
        // The last run's end waits for the verdicts on them all.
        if let Some((Json::Stream { .. }, earlier)) = runner.style.json.zip(series.documents.last()) {
            let mut text = String::new();
            json::closing_events(earlier, &mut text);
            runner.console.data(&text);
        }
        let mut result = match prelude {
            Prelude::None { .. } => runner.measure(&plan),
            Prelude::Test | Prelude::Trials(_) => trials::follow(|| runner.measure(&plan)),
        };
        let udp_if_refused = matches!(prelude, Prelude::None { udp_if_refused: true, .. });
        let refused = result.as_ref().is_err_and(|error| error.kind() == ErrorKind::Refused);
        if refused && udp_if_refused && round == 0 && plan.protocol == Protocol::Classic {
            runner
                .console
                .note("the server refused TCP, so -b runs UDP, as in iperf 1.7; add -u to ask for that");
            plan.transport = Transport::Udp;
            result = runner.measure(&plan);
        }
        series.cancelled = runner.cancel.is_cancelled();
        match result {
            Ok((report, mut document, mut summary)) => {
                if let Prelude::Trials(choice) = &prelude {
                    document["ringperf"]["auto_streams"] = choice.json.clone();
                    summary.setup = summary.setup.with_auto_streams();
                }
                let incomplete = |error| {
                    Failure::other(format_args!(
                        "the test is incomplete: {}",
                        Failure::engine(error, dialect).message()
                    ))
                };
                if matches!(prelude, Prelude::None { needs_no_report: true, .. })
                    && lacks_only_reports(&report)
                {
                    unanswered_lines(runner.style, &report).iter().for_each(|line| complain(line));
                } else {
                    series.failure = report.failure.as_ref().map(incomplete);
                }
                series.documents.push(document);
                series.runs.push(summary);
            }
            Err(error) => {
                series.failure = Some(match &prelude {
                    Prelude::Trials(choice) if round == 0 => choice.failure(&error, dialect),
                    _ => trials::not_begun(&error, dialect),
                });
            }
        }
        if series.failure.is_some() || series.cancelled {
            return;
        }
    }
}

fn judge(gate: &Gate, series: &mut Series, console: &mut Console) {
    let runs: Vec<&Summary> = series.runs.iter().filter(|run| run.is_complete()).collect();
    if gate.repeat > 1 && !runs.is_empty() {
        if runs.len() < gate.repeat as usize {
            console.note(&format!("only {} of {} runs completed", runs.len(), gate.repeat));
        }
        let (lines, summary) = gate::summarise_repeats(&runs);
        for line in lines {
            console.note(&line);
        }
        series.summary.insert("repeat".into(), summary);
    }
    if gate.assertions.is_empty() {
        return;
    }
    let on_all =
        |runs: &[&Summary]| gate.assertions.iter().flat_map(|assertion| assertion.judge(runs)).collect();
    let unproven = |reason| gate.assertions.iter().map(|assertion| assertion.unproven(reason)).collect();
    // Part of a series proves nothing. The sizes of a search are different tests, so each must pass.
    let verdicts: Vec<Verdict> = if series.cancelled {
        unproven("the test was interrupted")
    } else if series.failure.is_some() || runs.is_empty() || runs.len() < series.runs.len() {
        unproven("it needs a complete test")
    } else if gate.search.is_some() {
        let on_row = |&row: &&Summary| -> Vec<_> { row.doubt().map_or_else(|| on_all(&[row]), unproven) };
        runs.iter().flat_map(on_row).collect()
    } else {
        on_all(&runs)
    };
    for verdict in &verdicts {
        console.note(&verdict.line);
    }
    series.missed |= verdicts.iter().any(|verdict| !verdict.passed);
    series.summary.insert("assertions".into(), verdicts.into_iter().map(|verdict| verdict.json).collect());
}

fn save(file: &SaveFile, series: &mut Series, console: &mut Console) -> Result<(), Failure> {
    let has_figures = |run: &Summary| run.directions.iter().any(|direction| *direction != Default::default());
    if (series.failure.is_some() && !series.cancelled) || !series.runs.iter().any(has_figures) {
        console.note(
            "nothing was saved, since there is no complete result; an earlier file of that name is unchanged",
        );
        return Ok(());
    }
    let mut summary = json!(series.summary);
    if !series.cancelled {
        return file.write(&saved_result(&series.documents, &summary));
    }
    // Every release takes a file whose last run has an error for incomplete, so that run carries the mark.
    let between_runs = json::failed_run(&Failure::other(INTERRUPTED));
    let was_running = series.runs.last().is_some_and(|run| run.ending == Ending::Interrupted);
    if let Some(last) = series.documents.last_mut().filter(|_| was_running) {
        last["error"] = INTERRUPTED.into();
    }
    let documents: Vec<_> = series.documents.iter().chain((!was_running).then_some(&between_runs)).collect();
    summary["interrupted"] = true.into();
    console.note(&save_interrupted(file, &saved_result(&documents, &summary))?);
    Ok(())
}

/// One document for the whole command: the run that failed, or else the one with the median rate.
fn print_json(format: Json, series: &mut Series, console: &mut Console) {
    let rate = |run: &Summary| run.reading(Metric::Rate, 0).map_or(0.0, |rate| rate.value);
    let broken = series.runs.last().is_some_and(|run| !run.is_complete());
    let mut documents: Vec<_> =
        series.runs.iter().map(rate).zip(std::mem::take(&mut series.documents)).collect();
    if format == Json::Document && !broken {
        documents.sort_by(|first, second| first.0.total_cmp(&second.0));
        documents.truncate(documents.len().div_ceil(2));
    }
    let mut document = match (broken, &series.failure) {
        (false, Some(failure)) => json::failed_run(failure),
        _ => documents
            .pop()
            .map_or_else(|| json::failed_run(&Failure::other("there is no result")), |(_, run)| run),
    };
    json::extend(&mut document["ringperf"], json!(series.summary));
    if console.hides_addresses {
        hidden::in_json(&mut document);
    }
    let mut text = String::new();
    if format != Json::Document {
        json::closing_events(&document, &mut text);
    }
    console.data(&text);
    if format != (Json::Stream { with_document: false }) {
        json::print(&document, console.document());
    }
}
