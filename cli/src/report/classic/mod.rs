//! The text report of iperf 1.7 and 2.0.5, and with `-e` that of 2.1.

mod banner;
mod columns;
mod extras;

use ringperf_engine::{Direction, Event, Flow, Protocol, Role, StreamInfo, StreamReport, TestInfo, Workload};

use super::{Reporter, Row, Style, notes, push_line};
use columns::Columns;
pub(super) use columns::{decimals, per_second};

pub struct Classic {
    style: Style,
    /// The heading that the last line stood under.
    heading: Option<String>,
    /// A client's banner waits for its first stream, whose buffer size it names.
    banner_due: bool,
}

impl Classic {
    pub fn new(style: Style) -> Self {
        Self { style, heading: None, banner_due: false }
    }

    fn label(&self, test: &TestInfo, info: &StreamInfo) -> String {
        // iperf 2.1 stars the streams from the server to the client.
        let starred = !test.is_forward(info.flow)
            && (self.style.is_enhanced(test) || test.direction == Direction::FullDuplex);
        format!("[{:>3}]", format!("{}{}", if starred { "*" } else { "" }, info.id))
    }

    fn row(&mut self, test: &TestInfo, row: &Row, flow: Flow, whole: bool, out: &mut String) {
        let columns = Columns::of(&self.style, test, &row.figures, flow);
        let (label, first) = match row.sum_of {
            Some(count) if self.style.sum_only => (format!("[SUM-{count}]"), "[SUM-cnt]"),
            Some(_) => ("[SUM]".to_owned(), "[ ID]"),
            None => (self.label(test, &row.info), "[ ID]"),
        };
        // The old layout has one heading for a test, even if its lines are of two kinds.
        let heading = format!("{first} {}", columns.heading);
        if self.heading.as_ref().is_none_or(|last| *last != heading && self.style.is_enhanced(test)) {
            push_line!(out, "{}", self.heading.insert(heading));
        }
        let (start, note) =
            (format!("{label} {}", columns.span), if row.figures.omitted { " (omitted)" } else { "" });
        push_line!(out, "{start}  {}{note}", columns.values);
        extras::disorder(&start, &row.figures, out);
        extras::histograms(&self.style, &start, &row.figures, whole, out);
    }

    fn summary(&mut self, test: &TestInfo, streams: &[StreamReport], out: &mut String) {
        for row in self.style.rows(test, streams.iter().map(|stream| (&stream.info, &stream.local))) {
            self.row(test, &row, row.info.flow, true, out);
            let label =
                row.sum_of.map_or_else(|| self.label(test, &row.info), |count| format!("[SUM-{count}]"));
            let counts_sent = row.info.flow == Flow::Sending && (row.sum_of.is_none() || self.style.sum_only);
            if let Some(counts) = row.figures.datagrams.filter(|_| counts_sent) {
                push_line!(out, "{label} Sent {} datagrams", counts.total);
            }
            let stream =
                streams.iter().find(|stream| stream.info == row.info).filter(|_| row.sum_of.is_none());
            stream
                .filter(|_| self.style.print_mss)
                .into_iter()
                .for_each(|stream| extras::segments(&label, stream, out));
        }
        for row in self.style.server_rows(test, streams) {
            if row.sum_of.is_none() || self.style.sum_only {
                push_line!(
                    out,
                    "{} Server Report:",
                    row.sum_of.map_or_else(|| self.label(test, &row.info), |count| format!("[SUM-{count}]"))
                );
            }
            self.row(test, &row, Flow::Receiving, true, out);
        }
        if self.style.detailed {
            notes::engine_lines(streams).iter().for_each(|line| push_line!(out, "{line}"));
        }
    }

    fn connected(&mut self, test: &TestInfo, stream: &StreamInfo, out: &mut String) {
        if std::mem::take(&mut self.banner_due) && !self.style.exclusions.settings {
            banner::client(&self.style, test, stream, out);
        }
        self.heading = None;
        let second_half = test.direction == Direction::FullDuplex
            && !test.is_forward(stream.flow)
            && test.protocol == Protocol::Classic;
        if self.style.exclusions.connection || self.style.sum_only || second_half {
            return;
        }
        let (local, peer) = (stream.local, stream.peer);
        let marks = [
            (test.direction == Direction::Reverse, " (reverse)".to_owned()),
            (test.direction == Direction::FullDuplex, " (full-duplex)".to_owned()),
            (matches!(test.workload, Workload::Isochronous(_)), " (isoch)".to_owned()),
            (test.trip_times, " (trip-times)".to_owned()),
            (
                stream.connect_time.is_some() && self.style.is_enhanced(test),
                format!(" (ct={:.2} ms)", stream.connect_time.unwrap_or_default().as_secs_f64() * 1e3),
            ),
        ];
        let marks: String = marks.into_iter().filter_map(|(shown, mark)| shown.then_some(mark)).collect();
        push_line!(
            out,
            "[{:3}] local {} port {} connected with {} port {}{marks}",
            stream.id,
            local.ip(),
            local.port(),
            peer.ip(),
            peer.port()
        );
    }
}

impl Reporter for Classic {
    fn report(&mut self, event: &Event, out: &mut String) {
        match event {
            Event::Listening(port) if !self.style.exclusions.settings => {
                banner::server(&self.style, port, out)
            }
            Event::Started(test) => self.banner_due = test.role == Role::Client,
            Event::Connected(test, stream) => self.connected(test, stream, out),
            Event::Interval(test, samples) => {
                self.style
                    .interval_rows(test, samples)
                    .iter()
                    .for_each(|row| self.row(test, row, row.info.flow, false, out));
            }
            Event::Summary(test, streams) => self.summary(test, streams, out),
            Event::Finished(report) => {
                report.connects.iter().for_each(|(times, failures)| extras::connects(times, *failures, out));
                if self.style.detailed {
                    notes::findings(report, true).iter().for_each(|line| push_line!(out, "{line}"));
                }
            }
            _ => {}
        }
    }
}
