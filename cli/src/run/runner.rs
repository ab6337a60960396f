//! Runs one test for a client, and reports it.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use ringperf_engine::{Cancel, Client, Error, Event, Length, Role, TestPlan, TestReport};

use crate::Dialect;
use crate::console::Console;
use crate::options::Setting;
use crate::report::json::{Document, Recorder};
use crate::report::{Json, Style, extras, notes, short_rate};
use crate::results::{Summary, Timelines};

/// A test shorter than this shows no progress line.
const PROGRESS_AFTER: Duration = Duration::from_millis(900);

pub struct Runner<'a> {
    pub style: &'a Style,
    pub console: &'a mut Console,
    pub cancel: &'a Cancel,
    /// Whether documents keep their intervals.
    pub records: bool,
    /// In any run or trial.
    pub saw_damage: bool,
}

/// The notes that an event calls for, whatever the format of the report.
pub fn note_event(event: &Event, style: &Style, console: &mut Console) {
    match event {
        Event::Notice(line) => console.note(line),
        // Only where the report imitates an iperf that does so: a load balancer's checks would fill the log.
        Event::EmptyConnection { peer, .. } if !style.advises && style.generation.notes_empty_connections => {
            console.note(&format!("{peer} connected and closed without a test"))
        }
        Event::Dropped(count) => console.lose_output(format_args!(
            "{count} report(s) were dropped, because the output is not being read"
        )),
        // The classic banner has this warning.
        Event::Summary(test, streams) if style.dialect == Dialect::Iperf3 && style.json.is_none() => {
            let granted =
                streams.iter().map(|stream| stream.info.send_buffer.min(stream.info.receive_buffer)).min();
            if let Some((asked, granted)) =
                test.socket.window.zip(granted).filter(|(asked, granted)| granted < asked)
            {
                console.note(&format!(
                    "warning: the system granted socket buffers of {} bytes, not {}; see `ringperf doctor`",
                    granted.0, asked.0
                ));
            }
        }
        // Pinning and offloads fall back in ordinary tests, so only the details name those.
        Event::Finished(report) if style.json.is_none() && style.advises && !style.explains_in_report() => {
            let skipped = report.streams.iter().flat_map(|stream| &stream.engine.skipped_backends);
            let declined = report.streams.iter().flat_map(|stream| stream.engine.declined.clone());
            let fallbacks: BTreeSet<String> = skipped.map(Error::to_string).chain(declined).collect();
            fallbacks.iter().for_each(|fallback| console.note(&format!("fell back: {fallback}")));
            if report.info.role == Role::Server && extras::damaged(report) > Some(0) {
                extras::damage_lines(report).iter().for_each(|line| console.note(line));
            }
        }
        _ => {}
    }
}

/// iperf3 says so when a signal ends it, and scripts look for its words.
pub fn note_interrupt(cancel: &Cancel, setting: &Setting, role: &str, console: &mut Console) {
    if cancel.is_cancelled()
        && setting.program.stands_in_for(Dialect::Iperf3)
        && setting.style.json.is_none()
        && setting.log.is_none()
    {
        console.note(&format!("interrupt - the {role} has terminated"));
    }
}

impl Runner<'_> {
    /// Returns the report and its JSON document. A trial of a search has a label, and is not reported.
    pub fn run(&mut self, plan: &TestPlan, trial: Option<&str>) -> Result<(TestReport, Document), Error> {
        self.run_watched(plan, trial, |_| {})
    }

    /// Runs and reports a test that is no trial, and sums it up.
    pub fn measure(&mut self, plan: &TestPlan) -> Result<(TestReport, Document, Summary), Error> {
        let mut timelines = Timelines::default();
        let records = self.records;
        let (report, document) = self.run_watched(plan, None, |event| {
            if records {
                timelines.record(event);
            }
        })?;
        let summary = Summary::of(&report, timelines);
        Ok((report, document, summary))
    }

    /// Damage sets the exit status, in whatever test it is found.
    pub fn note_damage(&mut self, report: &TestReport, trial: Option<&str>) {
        if extras::damaged(report) > Some(0) {
            self.saw_damage = true;
            // No report of a trial would tell of it.
            if let Some(trial) = trial {
                for line in extras::damage_lines(report) {
                    self.console.note(&format!("{trial}{line}"));
                }
            }
        }
    }

    fn run_watched(
        &mut self,
        plan: &TestPlan,
        trial: Option<&str>,
        mut watch: impl FnMut(&Event),
    ) -> Result<(TestReport, Document), Error> {
        let streams = matches!(self.style.json, Some(Json::Stream { .. })) && trial.is_none();
        let mut recorder = Recorder::new(self.style, streams, self.records);
        let mut reporter = (self.style.json.is_none() && trial.is_none()).then(|| self.style.text_reporter());
        let (began, mut document) = (Instant::now(), Document::default());
        let report = Client::new(plan.clone())?.run(self.cancel, |event| {
            watch(&event);
            self.console.watch(&event);
            let (mut text, mut data) = (String::new(), String::new());
            let is_drawn =
                self.console.holds_report() && matches!(event, Event::Interval(..) | Event::Feedback(..));
            if let Some(reporter) = reporter.as_mut().filter(|_| !is_drawn) {
                reporter.report(&event, &mut text);
            }
            if streams || self.records {
                document = recorder.record(&event, &mut data).unwrap_or(std::mem::take(&mut document));
            }
            self.console.report(&text);
            self.console.data(&data);
            note_event(&event, self.style, self.console);
            if let Event::Progress(test, rate) = event
                && (trial.is_some() || began.elapsed() > PROGRESS_AFTER)
            {
                let whole = if let Length::Time(time) = test.length {
                    format!(" of {:.0}", (time + test.omit).as_secs_f64())
                } else {
                    String::new()
                };
                self.console.progress(&format!(
                    "{}{:.0}{whole} s: {}",
                    trial.unwrap_or(""),
                    began.elapsed().as_secs_f64(),
                    short_rate(rate.0 as f64)
                ));
            }
        })?;
        if trial.is_none() && self.style.json.is_none() && !self.style.explains_in_report() {
            // All advice is about a direction. What is left was asked for, with a flag such as --latency.
            let lines = if self.style.advises {
                notes::findings(&report, false)
            } else {
                notes::asked_for(&report, false)
            };
            lines.iter().for_each(|line| self.console.note(line));
        }
        self.note_damage(&report, trial);
        Ok((report, document))
    }
}
