//! How to report, as the flags ask.

use std::time::Duration;

use ringperf_engine::{ByteCount, HistogramShape, Share, SocketOptions, StreamGroup};

use super::generation::Generation;
use super::numbers::Units;
use crate::Dialect;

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
    /// Whether the test is drawn in the terminal while it runs.
    pub live: bool,
    pub json: Option<Json>,
    /// The `-i` of a classic report. Intervals may be measured without it, for JSON.
    pub interval: Option<Duration>,
    /// Whether the server ends after its first test.
    pub one_off: bool,
    pub print_mss: bool,
    pub sum_only: bool,
    pub sums_by_destination: bool,
    pub hides_addresses: bool,
    /// Whether times of day are in UTC.
    pub utc: bool,
    pub exclusions: Exclusions,
    pub percentiles: [Share; 2],
    /// The rest is echoed in the classic banner.
    pub bound: Option<String>,
    pub socket: SocketOptions,
    pub histogram: Option<HistogramShape>,
    pub jitter_histogram: Option<HistogramShape>,
    pub times_writes: bool,
    pub skips_copy: bool,
    pub overrides_tos: bool,
    pub working_load: Option<StreamGroup>,
    /// A UDP server takes TCP for its clients' working loads.
    pub listens_for_load: bool,
    pub one_at_a_time: bool,
    pub block_size: Option<ByteCount>,
    pub permit_key: Option<(String, Option<Duration>)>,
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
            live: false,
            json: None,
            interval: None,
            one_off: false,
            print_mss: false,
            sum_only: false,
            sums_by_destination: false,
            hides_addresses: false,
            utc: false,
            exclusions: Exclusions::default(),
            percentiles: [Share(0.05), Share(0.95)],
            bound: None,
            socket: SocketOptions::default(),
            histogram: None,
            jitter_histogram: None,
            times_writes: false,
            skips_copy: false,
            overrides_tos: false,
            working_load: None,
            listens_for_load: false,
            one_at_a_time: false,
            block_size: None,
            permit_key: None,
        }
    }

    /// Whether the report itself names the backend and the limit. Otherwise advice goes to standard error.
    pub fn explains_in_report(&self) -> bool {
        self.detailed && self.advises && self.generation.is_own()
    }
}
