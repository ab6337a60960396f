//! A server's whole command.

use ringperf_engine::{Cancel, ErrorKind, Event, Server, ServerOutput, TestReport};

use super::pid_file::PidFile;
use super::runner::{note_event, note_interrupt};
use crate::console::{Console, complain};
use crate::failure::{Failure, Status};
use crate::options::ServerOptions;
use crate::report::json::{self, Recorder};
use crate::report::{Json, Style, daemon_lines, extras};
use crate::{Dialect, sys};

/// Renders a test's events for a client that asks for the server's output.
pub fn renderer(style: Style) -> impl Fn(&[Event]) -> ServerOutput + Send + Sync {
    move |events| {
        let mut text = String::new();
        if style.json.is_some() {
            let mut recorder = Recorder::new(&style, false, true);
            return ServerOutput::Json(
                events
                    .iter()
                    .find_map(|event| recorder.record(event, &mut text))
                    .unwrap_or_default()
                    .to_string(),
            );
        }
        let mut reporter = style.text_reporter();
        events.iter().for_each(|event| reporter.report(event, &mut text));
        ServerOutput::Text(text)
    }
}

pub fn server(options: ServerOptions) -> Result<Status, Failure> {
    if options.daemon && !sys::is_daemon() {
        return sys::start_daemon();
    }
    sys::make_room_for_descriptors();
    sys::run_server(move |cancel| serve(options, cancel))
}

fn serve(options: ServerOptions, cancel: &Cancel) -> Result<Status, Failure> {
    let ServerOptions { plan, setting, .. } = options;
    let (style, dialect) = (&setting.style, setting.style.dialect);
    let mut console = Console::open(setting.program, setting.log.as_ref(), setting.timestamps.clone())?;
    console.hides_addresses = style.hides_addresses;
    setting.warnings.iter().for_each(|warning| console.note(&format!("warning: {warning}")));
    let mut server =
        Server::bind(&plan).map_err(|error| Failure::engine(&error, dialect)).inspect_err(|failure| {
            style
                .json
                .filter(|&format| format == Json::Document)
                .into_iter()
                .for_each(|_| console.data(&json::pretty(&json::failed_run(failure))));
        })?;
    server.render_output_with(renderer(style.clone()));
    let mut metrics = options.metrics.map(crate::metrics::serve).transpose()?;
    let pid_file =
        setting.pid_file.as_deref().map(|path| PidFile::create(path, setting.program)).transpose()?;
    sys::cancel_on_signal(cancel, pid_file.as_ref().map(PidFile::remover))?;
    if sys::is_daemon() && setting.program.stands_in_for(Dialect::Classic) {
        daemon_lines(style).iter().for_each(|line| complain(line));
    }
    console.report_ready()?;

    let streams = matches!(style.json, Some(Json::Stream { .. }));
    let prints_document = style.json.is_some_and(|format| format != Json::Stream { with_document: false });
    let (mut reporter, mut recorder) =
        (style.text_reporter(), Recorder::new(style, streams, prints_document));
    let mut any_incomplete = false;
    let mut any_damage = false;
    let served = server.run(cancel, |event| {
        metrics.iter_mut().for_each(|metrics| metrics.record(&event));
        let mut text = String::new();
        if style.json.is_none() {
            reporter.report(&event, &mut text);
            console.report(&text);
        } else {
            let document = recorder.record(&event, &mut text);
            if let Some(document) = document.as_ref().filter(|_| streams) {
                json::closing_events(document, &mut text);
            }
            console.data(&text);
            if let Some(document) = document.filter(|_| prints_document) {
                json::print(&document, console.document());
            }
        }
        note_event(&event, style, &mut console);
        if let Event::Finished(report) = &event {
            any_damage |= extras::damaged(report) > Some(0);
            any_incomplete |= conclude(report, style, &mut console);
        }
    });
    served.map_err(|error| Failure::engine(&error, dialect))?;
    note_interrupt(cancel, &setting, "server", &mut console);
    // A server that was there for a set number of tests answers for them.
    let finite = plan.stop_after_connections.or(plan.stop_after_tests).is_some();
    Ok(console.close(match finite {
        true if any_incomplete => Status::Failed,
        true if any_damage => Status::Missed,
        _ => Status::Success,
    }))
}

/// Marks a test that is incomplete, and says whether it failed.
fn conclude(report: &TestReport, style: &Style, console: &mut Console) -> bool {
    let Some(error) = &report.failure else { return false };
    // A real client that is interrupted, or whose file ends, closes early in just this way. iperf 2 says nothing.
    let closed_early = error.kind() == ErrorKind::EndedEarly || report.cancelled;
    let is_quiet = closed_early && !style.advises && style.dialect == Dialect::Classic;
    if style.json.is_none() && !is_quiet {
        let peer = report.info.peer;
        console.error(&Failure::other(format_args!("the test with {peer} is incomplete: {error}")));
    }
    !closed_early
}
