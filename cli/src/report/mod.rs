//! Reporters turn the engine's events into text. None of them writes anything itself.

mod classic;
mod dead_streams;
pub mod extras;
mod feedback;
mod generation;
mod hosts;
mod iperf3;
pub mod json;
pub mod notes;
mod numbers;

use std::net::SocketAddr;
use std::time::Duration;

use ringperf_engine::{ByteCount, Event, Flow, HistogramShape, Share, SocketOptions, TestInfo};

use crate::Dialect;

pub use classic::daemon_lines;
pub use generation::Generation;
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
    pub generation: &'static Generation,
    /// Whether to add ringperf's advice to what iperf would say.
    pub advises: bool,
    /// Whether to print even those lines of iperf3 that say nothing.
    pub drop_in: bool,
    pub units: Units,
    /// `-e`, or iperf3's `-V`.
    pub detailed: bool,
    pub csv: bool,
    pub json: Option<Json>,
    /// The `-i` of a classic report. Intervals may be measured without it, for JSON.
    pub interval: Option<Duration>,
    /// Whether the server ends after its first test.
    pub one_off: bool,
    pub print_mss: bool,
    pub sum_only: bool,
    pub exclusions: Exclusions,
    pub percentiles: [Share; 2],
    /// The rest is echoed in the classic banner.
    pub bound: Option<String>,
    pub socket: SocketOptions,
    pub histogram: Option<HistogramShape>,
    pub one_at_a_time: bool,
    pub block_size: Option<ByteCount>,
    pub permit_key: Option<(String, Option<Duration>)>,
}

pub trait Reporter {
    /// Appends whole lines to `out`.
    fn report(&mut self, event: &Event, out: &mut String);
}

impl Style {
    /// iperf 2's default for a TCP read.
    pub const IPERF_READ_SIZE: ByteCount = ByteCount(128 << 10);

    pub fn new(dialect: Dialect) -> Self {
        Self {
            dialect,
            generation: &Generation::OWN,
            advises: true,
            drop_in: false,
            units: Units::default(),
            detailed: false,
            csv: false,
            json: None,
            interval: None,
            one_off: false,
            print_mss: false,
            sum_only: false,
            exclusions: Exclusions::default(),
            percentiles: [Share(0.05), Share(0.95)],
            bound: None,
            socket: SocketOptions::default(),
            histogram: None,
            one_at_a_time: false,
            block_size: None,
            permit_key: None,
        }
    }

    /// The reporter of the text formats.
    pub fn text_reporter(&self) -> Box<dyn Reporter> {
        let report: Box<dyn Reporter> = match self.dialect {
            Dialect::Iperf3 => Box::new(iperf3::Iperf3::new(self.clone())),
            Dialect::Classic => Box::new(classic::Classic::new(self.clone())),
        };
        let shows_intervals = self.dialect == Dialect::Iperf3 || self.interval.is_some();
        let shows_feedback = shows_intervals && self.explains_in_report() && !self.csv;
        Box::new(feedback::Annotated { report, shows_feedback, shows_title: !self.csv })
    }

    /// Whether the report itself names the backend and the limit. Otherwise advice goes to standard error.
    pub fn explains_in_report(&self) -> bool {
        self.detailed && self.advises && self.generation.is_own()
    }

    /// Whether a server's banner gives the size of a read, which must then be known before any test.
    pub fn names_read_size(&self) -> bool {
        !self.generation.is_own() && !self.csv && self.json.is_none() && classic::is_enhanced(self)
    }
}

/// What a frame to this peer has besides its payload: the headers of UDP, IP and Ethernet, and Ethernet's checksum.
pub fn frame_headers(peer: SocketAddr) -> ByteCount {
    ByteCount(8 + if peer.is_ipv6() { 40 } else { 20 } + 18)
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
