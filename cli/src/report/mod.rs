//! Reporters turn the engine's events into text. Each format is one file, and none of them does I/O.

mod classic;
mod csv;
mod hosts;
mod iperf3;
pub mod json;
pub mod notes;
mod numbers;

use std::time::Duration;

use ringperf_engine::{
    ByteCount, Event, Figures, Flow, Protocol, Share, StreamInfo, StreamReport, TestInfo, Transport, Workload,
};

use crate::Dialect;

pub use numbers::{Units, percent, short_rate};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Json {
    Document,
    Stream { with_document: bool },
}

/// The kinds of line that `-x` leaves out.
#[derive(Clone, Copy, Debug, Default)]
pub struct Exclusions {
    pub connection: bool,
    pub data: bool,
    pub sums: bool,
    pub settings: bool,
    pub server: bool,
}

/// How to report.
#[derive(Clone, Debug)]
pub struct Style {
    pub dialect: Dialect,
    pub units: Units,
    /// `-e`, or iperf3's `-V`.
    pub detailed: bool,
    pub csv: bool,
    pub json: Option<Json>,
    /// Whether the text report shows the intervals that are measured.
    pub intervals: bool,
    pub print_mss: bool,
    pub sum_only: bool,
    pub exclusions: Exclusions,
    pub percentiles: [Share; 2],
    /// These four are echoed in the classic banner.
    pub bound: Option<String>,
    pub window: Option<ByteCount>,
    pub block_size: Option<ByteCount>,
    pub permit_key: Option<(String, Option<Duration>)>,
}

pub trait Reporter {
    /// Appends whole lines to `out`.
    fn report(&mut self, event: &Event, out: &mut String);
}

impl Style {
    pub fn new(dialect: Dialect) -> Self {
        Self {
            dialect,
            units: Units::default(),
            detailed: false,
            csv: false,
            json: None,
            intervals: false,
            print_mss: false,
            sum_only: false,
            exclusions: Exclusions::default(),
            percentiles: [Share(0.05), Share(0.95)],
            bound: None,
            window: None,
            block_size: None,
            permit_key: None,
        }
    }

    /// The reporter of the text formats.
    pub fn text_reporter(&self) -> Box<dyn Reporter> {
        match self.dialect {
            Dialect::Iperf3 => Box::new(iperf3::Iperf3::new(self.clone())),
            Dialect::Classic if self.csv => Box::new(csv::Csv::new(self.clone())),
            Dialect::Classic => Box::new(classic::Classic::new(self.clone())),
        }
    }

    /// As in iperf 2, tests of delay have the enhanced columns whether or not `-e` was given.
    fn is_enhanced(&self, test: &TestInfo) -> bool {
        self.detailed || test.trip_times || test.workload != Workload::Bulk
    }

    /// The rows of an interval. A classic report has none for a test's last sliver, or for a test that is
    /// shorter than an interval.
    fn interval_rows(&self, test: &TestInfo, samples: &[(StreamInfo, Figures)]) -> Vec<Row> {
        let shown = samples.iter().filter(|(_, figures)| {
            let least = if figures.start.is_zero() && !figures.omitted { 0.9 } else { 0.1 };
            self.intervals && figures.duration() >= test.interval.unwrap_or_default().mul_f64(least)
        });
        self.rows(test, shown.map(|(info, figures)| (info, figures)))
    }

    /// The rows of the receiver's report. A plain TCP report has none: scripts read its last line as the sender's.
    fn server_rows(&self, test: &TestInfo, streams: &[StreamReport]) -> Vec<Row> {
        let wanted = !self.exclusions.server
            && test.protocol == Protocol::Classic
            && (test.transport == Transport::Udp || test.trip_times);
        let sent = streams.iter().filter(|stream| wanted && stream.info.flow == Flow::Sending);
        let style = Self { exclusions: Exclusions { data: false, ..self.exclusions }, ..self.clone() };
        style.rows(test, sent.filter_map(|stream| Some((&stream.info, stream.remote.as_ref()?))))
    }

    /// The rows of a classic table: each stream's, then each direction's sum where it has several streams.
    fn rows<'a>(
        &self,
        test: &TestInfo,
        streams: impl Iterator<Item = (&'a StreamInfo, &'a Figures)> + Clone,
    ) -> Vec<Row> {
        let mut rows = Vec::new();
        for flow in flows(test) {
            let of_flow = streams.clone().filter(|(info, _)| info.flow == flow);
            let (count, first) = (of_flow.clone().count(), of_flow.clone().next().map(|(info, _)| *info));
            if !self.sum_only && !self.exclusions.data {
                rows.extend(of_flow.clone().map(|(&info, figures)| Row {
                    info,
                    figures: figures.clone(),
                    sum_of: None,
                }));
            }
            let sum = Figures::sum(of_flow.map(|(_, figures)| figures))
                .filter(|_| (count > 1 || self.sum_only) && !self.exclusions.sums);
            rows.extend(first.zip(sum).map(|(info, figures)| Row { info, figures, sum_of: Some(count) }));
        }
        rows
    }
}

/// A line of a table.
struct Row {
    /// The stream; for a sum, the first of them.
    info: StreamInfo,
    figures: Figures,
    sum_of: Option<usize>,
}

/// Both flows, the one from the client to the server first.
fn flows(test: &TestInfo) -> [Flow; 2] {
    if test.is_forward(Flow::Sending) {
        [Flow::Sending, Flow::Receiving]
    } else {
        [Flow::Receiving, Flow::Sending]
    }
}

/// Appends a line.
macro_rules! push_line {
    ($out:expr, $($format:tt)*) => {{
        $out.push_str(&format!($($format)*));
        $out.push('\n');
    }};
}
pub(crate) use push_line;
