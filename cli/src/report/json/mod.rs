//! iperf3's JSON, for tests of either protocol, as one document or as a stream of events.

mod document;
mod end;
mod interval;
mod own;
mod start;
mod values;
mod write;

use std::collections::{HashMap, VecDeque};

use ringperf_engine::{Event, ServerOutput, StreamInfo, TestReport};
use serde_json::{Value, json};

use super::numbers::socket_number;
use super::{Style, push_line};
use crate::failure::Failure;
use crate::{Dialect, hidden};

pub use document::Document;
pub use end::congestion;
use interval::{Interval, Intervals};
pub use values::{VERSION, extend, http_time, number};
use values::{loss, loss_of, object, span, span_of, suffix};
pub use write::{compact, pretty, print, write_pretty};

/// More than the engine lets wait for their feedback, so it matters only if that was dropped.
const MAX_HELD: usize = 8192;

pub fn event_line(name: &str, data: &Value, out: &mut String) {
    push_line!(out, "{}", compact(&json!({ "event": name, "data": data })));
}

/// The document of a run that never began.
pub fn failed_run(failure: &Failure) -> Document {
    let members = json!({
        "start": start::bare(),
        "intervals": [],
        "end": {},
        "error": failure.message(),
        "ringperf": own::bare(false),
    });
    Document { members, ..Document::default() }
}

/// The last events of a stream, from its finished document.
pub fn closing_events(document: &Value, out: &mut String) {
    for key in ["error", "server_output_json", "server_output_text"] {
        document.get(key).iter().for_each(|data| event_line(key, data, out));
    }
    let mut end = document["end"].clone();
    extend(&mut end, json!({ "ringperf": document["ringperf"] }));
    event_line("end", &end, out);
}

#[derive(Default)]
struct Draft {
    connected: Vec<StreamInfo>,
    intervals: Intervals,
    /// Those whose feedback has yet to come.
    held: VecDeque<Interval>,
    start_streamed: bool,
}

/// Gathers each test's events into its document.
pub struct Recorder {
    dialect: Dialect,
    hides_addresses: bool,
    /// Write the start and the intervals as they come.
    streams: bool,
    /// Keep the intervals for the document.
    keeps: bool,
    drafts: HashMap<u64, Draft>,
}

impl Recorder {
    pub fn new(&Style { dialect, hides_addresses, .. }: &Style, streams: bool, keeps: bool) -> Self {
        Self { dialect, hides_addresses, streams, keeps, drafts: HashMap::new() }
    }

    /// Takes an event, and returns the document of a test that it finishes.
    pub fn record(&mut self, event: &Event, out: &mut String) -> Option<Document> {
        let (test, complete) = match event {
            Event::Connected(test, stream) => {
                let connected = &mut self.drafts.entry(test.id).or_default().connected;
                connected.push(*stream);
                let directions = if test.direction == ringperf_engine::Direction::FullDuplex { 2 } else { 1 };
                (test, connected.len() as u32 == test.streams * directions)
            }
            Event::Interval(test, _) | Event::Feedback(test, _) => (test, true),
            Event::Finished(report) => (&report.info, true),
            _ => return None,
        };
        let draft = self.drafts.entry(test.id).or_default();
        if self.streams && complete && !std::mem::replace(&mut draft.start_streamed, true) {
            let mut start = start::of(test, &draft.connected);
            if self.hides_addresses {
                hidden::in_json(&mut start);
            }
            event_line("start", &start, out);
        }
        let whole = match event {
            Event::Interval(_, samples) => {
                draft.held.push_back(Interval::of(test, samples));
                draft.held.len().saturating_sub(if test.feedback { MAX_HELD } else { 0 })
            }
            // The feedback of earlier ones was dropped, if any are left.
            Event::Feedback(_, feedback) => draft
                .held
                .iter_mut()
                .position(|held| held.take_feedback(feedback))
                .map_or(0, |place| place + 1),
            Event::Finished(_) => draft.held.len(),
            _ => 0,
        };
        for interval in draft.held.drain(..whole) {
            if self.streams {
                event_line("interval", &interval.json(), out);
            }
            if self.keeps {
                draft.intervals.push(&interval);
            }
        }
        let Event::Finished(report) = event else { return None };
        self.drafts.remove(&test.id).map(|draft| self.document(report, draft))
    }

    fn document(&self, report: &TestReport, draft: Draft) -> Document {
        let test = &*report.info;
        let mut document = object([
            ("start", start::of(test, &draft.connected)),
            ("intervals", json!([])),
            ("end", end::of(report)),
        ]);
        let interrupted = report.cancelled.then(|| "interrupt - the test was stopped".to_owned());
        let error = report
            .failure
            .as_ref()
            .map(|error| Failure::engine(error, self.dialect).message())
            .or(interrupted);
        for (key, text) in
            [("title", test.title.clone()), ("extra_data", test.extra_data.clone()), ("error", error)]
        {
            text.into_iter().for_each(|text| document[key] = text.into());
        }
        match &report.server_output {
            Some(ServerOutput::Text(text)) => document["server_output_text"] = text.as_str().into(),
            Some(ServerOutput::Json(text)) => {
                document["server_output_json"] = serde_json::from_str(text).unwrap_or_default()
            }
            _ => {}
        }
        document["ringperf"] = own::of(report);
        if self.hides_addresses {
            hidden::in_json(&mut document);
        }
        Document { members: document, intervals: draft.intervals }
    }
}
