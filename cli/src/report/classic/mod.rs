//! iperf 2's report, as text or as CSV. This file decides when there is something to print, and the generation's
//! templates decide what.

mod destinations;
mod extras;
mod fields;
mod rows;
mod template;

use std::collections::HashMap;
use std::net::SocketAddr;

use ringperf_engine::{
    Direction, Event, Figures, Flow, Protocol, Role, StreamInfo, StreamReport, TestInfo, TestReport,
    Transport,
};

use super::{Reporter, Style, notes, push_line};
use destinations::Destinations;
use fields::Scope;
use rows::{Kind, Row, Sample};
use template::Templates;

pub struct Classic {
    style: Style,
    templates: Templates,
    /// The headings that have been printed, the latest last.
    headings: Vec<String>,
    /// The number of each open connection, by its test and its two ends.
    serials: HashMap<(u64, SocketAddr, SocketAddr), u64>,
    connections: u64,
    /// The tests whose client banner has been printed. It waits for a stream, whose buffer size it names.
    announced: Vec<u64>,
    /// With `--sum-dstip`, these take the place of each test's sums.
    destinations: Option<Destinations>,
}

/// What `iperf -s -D` says as it goes to the background.
pub fn daemon_lines(style: &Style) -> Vec<String> {
    Templates::parse(style.generation.files).all("daemon", &Scope::new(style))
}

/// What iperf says if the receiver of a UDP test never reports.
pub fn unanswered_lines(style: &Style, report: &TestReport) -> Vec<String> {
    let templates = Templates::parse(style.generation.files);
    let sent = report.streams.iter().filter(|stream| stream.info.flow == Flow::Sending);
    let line = |(stream, serial): (&StreamReport, u64)| {
        templates.first(
            "unanswered",
            &Scope { stream: Some(&stream.info), serial: Some(serial), ..Scope::new(style) },
        )
    };
    sent.zip(1..).filter_map(line).collect()
}

/// Whether every test gets the enhanced report.
pub fn is_enhanced(style: &Style) -> bool {
    Templates::parse(style.generation.files).holds("enhanced", &Scope::new(style))
}

impl Classic {
    pub fn new(style: Style) -> Self {
        let templates = Templates::parse(style.generation.files);
        Self {
            destinations: style.sums_by_destination.then(Destinations::default),
            style,
            templates,
            headings: Vec::new(),
            serials: HashMap::new(),
            connections: 0,
            announced: Vec::new(),
        }
    }

    fn scope<'a>(&'a self, test: &'a TestInfo, stream: &'a StreamInfo) -> Scope<'a> {
        let serial = self.serials.get(&(test.id, stream.local, stream.peer)).copied();
        Scope {
            test: Some(test),
            stream: Some(stream),
            ends: Some((stream.local, stream.peer)),
            serial: serial.or(Some(0)),
            ..Scope::new(&self.style)
        }
    }

    /// The lines that stand around the table. CSV has none.
    fn lines(&self, section: &str, scope: &Scope<'_>, out: &mut String) {
        let lines = if self.style.csv { Vec::new() } else { self.templates.all(section, scope) };
        lines.iter().for_each(|line| push_line!(out, "{line}"));
    }

    fn connected(&mut self, test: &TestInfo, stream: &StreamInfo, out: &mut String) {
        if let Some(destinations) = &mut self.destinations {
            destinations.connected(test, stream);
        }
        self.serials.entry((test.id, stream.local, stream.peer)).or_insert_with(|| {
            self.connections += 1;
            self.connections
        });
        let (scope, exclusions) = (self.scope(test, stream), self.style.exclusions);
        let announces = !self.announced.contains(&test.id) && self.templates.holds("connects", &scope);
        if announces && !exclusions.settings {
            self.lines("client_banner", &scope, out);
        }
        let second_half = test.direction == Direction::FullDuplex
            && !test.is_forward(stream.flow)
            && test.protocol == Protocol::Classic;
        if !exclusions.connection && !self.style.sum_only && !second_half {
            self.lines("connected", &scope, out);
        }
        if self.templates.holds("connection_repeats_headings", &scope) {
            self.headings.clear();
        }
        self.announced.extend(announces.then_some(test.id));
    }

    fn empty_connection(&mut self, ends: (SocketAddr, SocketAddr), out: &mut String) {
        let (scope, exclusions) =
            (Scope { ends: Some(ends), ..Scope::new(&self.style) }, self.style.exclusions);
        if !exclusions.connection {
            self.lines("empty_connection", &scope, out);
        }
        let Some(text) = self.templates.first("empty_row", &scope).filter(|_| !exclusions.data) else {
            return;
        };
        let (heading, line) = text.split_once('\n').unwrap_or(("", &text));
        push_line!(out, "{}", if self.headings.is_empty() { &text } else { line });
        self.headings.extend(self.headings.is_empty().then(|| heading.to_owned()));
    }

    /// `totals` are the streams' reports, if the row is a total.
    fn row(&mut self, test: &TestInfo, row: &Row, totals: Option<&[StreamReport]>, out: &mut String) {
        let scope = Scope { row: Some(row), is_total: totals.is_some(), ..self.scope(test, &row.info) };
        let (templates, exclusions) = (&self.templates, self.style.exclusions);
        let excluded = match row.kind {
            _ if row.relayed && exclusions.server => true,
            Kind::Stream | Kind::Burst => exclusions.data && !row.relayed,
            _ => exclusions.sums,
        };
        let section = if self.style.csv { "csv_row" } else { "row" };
        let shown = !excluded && templates.holds("shown", &scope);
        let Some(text) = shown.then(|| templates.first(section, &scope)).flatten() else { return };
        self.lines("above_row", &scope, out);
        let (heading, line) = text.split_once('\n').unwrap_or(("", &text));
        let is_due = !heading.is_empty()
            && match templates.first("heading_rule", &scope).as_deref() {
                Some("only the first") => self.headings.is_empty(),
                Some("each once") => !self.headings.iter().any(|printed| printed == heading),
                _ => self.headings.last().is_none_or(|last| last != heading),
            };
        push_line!(out, "{}", if is_due { &text } else { line });
        if !self.style.csv {
            let start = templates.first("note_start", &scope).unwrap_or_default();
            extras::disorder(&start, &row.figures, out);
            extras::histograms(
                &self.style,
                &start,
                &row.figures,
                templates.holds("final_histogram", &scope),
                out,
            );
            self.lines("below_row", &scope, out);
        }
        if let Some(label) = templates.first("mss_label", &scope).filter(|label| !label.is_empty()) {
            let stream = totals.into_iter().flatten().find(|stream| stream.info == row.info);
            stream.into_iter().for_each(|stream| extras::segments(&label, stream, out));
        }
        if is_due {
            self.headings.retain(|printed| printed != heading);
            self.headings.push(heading.to_owned());
        }
    }

    /// The rows of this end's own figures.
    fn table(
        &mut self,
        test: &TestInfo,
        samples: &[Sample<'_>],
        totals: Option<&[StreamReport]>,
        out: &mut String,
    ) {
        let sums = self.destinations.as_mut().map(|sums| sums.take(test, samples, totals.is_some()));
        for row in rows::of(test, samples, false) {
            if sums.is_none() || matches!(row.kind, Kind::Stream | Kind::Pair) {
                self.row(test, &row, totals, out);
            }
        }
        for (row, is_total) in sums.into_iter().flatten() {
            self.row(test, &row, totals.filter(|_| is_total), out);
        }
    }

    /// There are no rows for a test's last sliver, or for a test that is shorter than an interval.
    fn interval(&mut self, test: &TestInfo, samples: &[(StreamInfo, Figures)], out: &mut String) {
        let is_shown = |figures: &Figures| {
            let least = if figures.start.is_zero() && !figures.omitted { 0.9 } else { 0.1 };
            figures.duration() >= test.interval.unwrap_or_default().mul_f64(least)
        };
        let shown: Vec<Sample<'_>> = samples
            .iter()
            .map(|(info, figures)| (info, figures))
            .filter(|sample| is_shown(sample.1))
            .collect();
        self.table(test, &shown, None, out);
    }

    fn summary(&mut self, test: &TestInfo, streams: &[StreamReport], out: &mut String) {
        let own: Vec<Sample<'_>> = streams.iter().map(|stream| (&stream.info, &stream.local)).collect();
        let sent = streams.iter().filter(|stream| stream.info.flow == Flow::Sending);
        let relayed: Vec<Sample<'_>> = sent
            .filter(|_| test.protocol == Protocol::Classic)
            .filter_map(|stream| Some((&stream.info, stream.remote.as_ref()?)))
            .collect();
        self.table(test, &own, Some(streams), out);
        for row in &rows::of(test, &relayed, true) {
            self.row(test, row, Some(streams), out);
        }
        if self.style.explains_in_report() {
            notes::engine_lines(streams).iter().for_each(|line| push_line!(out, "{line}"));
        }
    }

    fn finished(&mut self, report: &TestReport, out: &mut String) {
        let test = &*report.info;
        self.serials.retain(|key, _| key.0 != test.id);
        self.announced.retain(|&id| id != test.id);
        if let Some(destinations) = &mut self.destinations {
            destinations.finished(test);
        }
        if self.templates.holds("connect_summary", &Scope { test: Some(test), ..Scope::new(&self.style) }) {
            let opened = |stream: &&StreamReport| {
                test.role == Role::Client && test.is_forward(stream.info.flow)
                    || test.direction == Direction::Reverse
            };
            let times: Vec<_> =
                report.streams.iter().filter(opened).filter_map(|stream| stream.info.connect_time).collect();
            match &report.connects {
                Some((times, failures)) => extras::connects(times, *failures, out),
                None => connect_summary(&times, out),
            }
        }
        if self.style.explains_in_report() {
            notes::findings(report, true).iter().for_each(|line| push_line!(out, "{line}"));
        }
    }
}

/// The line that sums up the handshakes of parallel streams.
fn connect_summary(times: &[std::time::Duration], out: &mut String) {
    let (millis, count) = (times.iter().map(|time| time.as_secs_f64() * 1e3), times.len());
    if count < 2 {
        return;
    }
    let mean = millis.clone().sum::<f64>() / count as f64;
    let deviation =
        (millis.clone().map(|time| (time - mean).powi(2)).sum::<f64>() / (count - 1) as f64).sqrt();
    let (least, most) = (millis.clone().fold(f64::INFINITY, f64::min), millis.fold(0.0, f64::max));
    push_line!(
        out,
        "[ CT] final connect times (min/avg/max/stdev) = {least:.3}/{mean:.3}/{most:.3}/{deviation:.3} ms (tot/err) = {count}/0"
    );
}

impl Reporter for Classic {
    fn report(&mut self, event: &Event, out: &mut String) {
        match event {
            // The UDP port's banner names it.
            Event::Listening(port) if self.style.listens_for_load && port.transport == Transport::Tcp => {}
            Event::Group(_, event) => self.report(event, out),
            Event::Listening(port) if !self.style.exclusions.settings => {
                self.lines("server_banner", &Scope { listening: Some(port), ..Scope::new(&self.style) }, out);
            }
            Event::Connected(test, stream) => self.connected(test, stream, out),
            Event::Interval(test, samples) if self.style.interval.is_some() => {
                self.interval(test, samples, out)
            }
            Event::Burst(test, info, figures) => {
                let figures = (**figures).clone();
                self.row(
                    test,
                    &Row { kind: Kind::Burst, info: *info, figures, streams: 1, relayed: false },
                    None,
                    out,
                );
            }
            Event::EmptyConnection { local, peer } => self.empty_connection((*local, *peer), out),
            Event::Summary(test, streams) => self.summary(test, streams, out),
            Event::Finished(report) => self.finished(report, out),
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::Generation;

    #[test]
    fn every_name_in_a_generation_is_one_field_or_one_section() {
        for generation in Generation::REAL.iter().chain([&Generation::OWN]) {
            assert_eq!(Templates::parse(generation.files).bad_names(), [""; 0], "{}", generation.version);
        }
    }
}
