//! The figures of one run, from its JSON document. `None` is a figure that was not measured.

use std::sync::Arc;

use serde_json::Value;

use super::Setup;

/// What follows `sum` in the keys of each direction.
const SUFFIXES: [&str; 2] = ["", "_bidir_reverse"];

/// One direction over one interval. Rates are in bit/s, loss in percent, and times in milliseconds.
#[derive(Clone, Copy, Debug)]
pub struct Point {
    pub start: f64,
    pub end: f64,
    pub rate: f64,
    pub loss: Option<f64>,
    pub jitter: Option<f64>,
    pub rtt: Option<f64>,
    pub retransmits: Option<f64>,
}

/// One direction, as its receiver saw it. The units are those of a [`Point`].
#[derive(Clone, Debug)]
pub struct Way {
    /// Whether this is a two-way test's direction from the server.
    pub second: bool,
    pub rate: Option<f64>,
    pub loss: Option<f64>,
    pub jitter: Option<f64>,
    pub retransmits: Option<f64>,
    pub seconds: f64,
    pub intervals: Arc<[Point]>,
}

#[derive(Clone, Debug)]
pub struct Run {
    pub setup: Setup,
    pub title: Option<String>,
    pub ways: Vec<Way>,
    /// The median, the 99th percentile and the longest round trip under load, in milliseconds.
    pub latency: Option<[f64; 3]>,
    pub found: Option<FoundRate>,
    pub damaged: Option<f64>,
    pub requests: Option<Requests>,
}

#[derive(Clone, Copy, Debug)]
pub struct Requests {
    pub per_second: f64,
    /// In percent.
    pub loss: f64,
    /// The 50th, 99th and 99.9th, in microseconds.
    pub percentiles: [Option<f64>; 3],
}

fn requests(object: &Value) -> Option<Requests> {
    let percentiles = ["p50_us", "p99_us", "p99_9_us"].map(|key| figure(object, key));
    Some(Requests {
        per_second: figure(object, "per_second")?,
        loss: figure(object, "lost_percent")?,
        percentiles,
    })
}

/// What `--find-rate` found for one size and one allowed loss. The units are those of a [`Point`].
#[derive(Clone, Copy, Debug)]
pub struct FoundRate {
    pub frame_bytes: f64,
    pub packets_per_second: f64,
    pub wire_rate: f64,
    /// The speed of the client's card.
    pub link_rate: Option<f64>,
    /// The median.
    pub round_trip: Option<f64>,
}

fn found_rate(result: &Value) -> Option<FoundRate> {
    Some(FoundRate {
        frame_bytes: figure(result, "frame_bytes")?,
        packets_per_second: figure(result, "packets_per_second")?,
        wire_rate: figure(result, "wire_bits_per_second")?,
        link_rate: figure(result, "link_bits_per_second"),
        round_trip: figure(&result["latency"]["loaded"], "p50_ms"),
    })
}

/// The intervals of each direction.
#[derive(Default)]
pub struct Intervals([Vec<Point>; 2]);

impl Intervals {
    /// Returns whether it is an interval. One of the warm-up (`-O`) is, but is not kept.
    pub fn push(&mut self, interval: &Value) -> bool {
        self.0.iter_mut().zip(SUFFIXES).for_each(|(points, suffix)| points.extend(point(interval, suffix)));
        interval["sum"].is_object()
    }
}

/// Some tools that rewrite JSON put its numbers in quotes.
pub(super) fn figure(object: &Value, key: &str) -> Option<f64> {
    let value = &object[key];
    value.as_f64().or_else(|| value.as_str()?.parse().ok()).filter(|number| (0.0..1e30).contains(number))
}

fn point(interval: &Value, suffix: &str) -> Option<Point> {
    let sum = interval.get(format!("sum{suffix}")).filter(|sum| sum["omitted"] != true)?;
    let streams = interval["streams"]
        .as_array()
        .into_iter()
        .flatten()
        .filter(|stream| stream["sender"] == sum["sender"]);
    let rtts: Vec<f64> = streams.filter_map(|stream| figure(stream, "rtt")).collect();
    Some(Point {
        start: figure(sum, "start")?,
        end: figure(sum, "end")?,
        rate: figure(sum, "bits_per_second")?,
        loss: figure(sum, "lost_percent"),
        jitter: figure(sum, "jitter_ms"),
        rtt: (!rtts.is_empty()).then(|| rtts.iter().sum::<f64>() / rtts.len() as f64 / 1e3),
        retransmits: figure(sum, "retransmits"),
    })
}

fn way(document: &Value, suffix: &str, intervals: Vec<Point>) -> Option<Way> {
    let end = &document["end"];
    let (sent, received, sum) = (
        &end[format!("sum_sent{suffix}")],
        &end[format!("sum_received{suffix}")],
        &end[format!("sum{suffix}")],
    );
    let (totals, rate) = match figure(received, "bits_per_second") {
        Some(rate) => (received, Some(rate)),
        // Before 3.11, iperf3 gives a UDP test's sent rate, with the receiver's loss.
        None => (
            sum,
            figure(sum, "bits_per_second")
                .zip(figure(sum, "lost_percent"))
                .map(|(rate, loss)| rate * (1.0 - loss / 100.0)),
        ),
    };
    // A real iperf3 server that sent has the receiver's keys, but no figures in them.
    let unreported = rate == Some(0.0)
        && document["start"].get("accepted_connection").is_some()
        && figure(sent, "bytes") > Some(0.0);
    let counted = figure(totals, "packets") != Some(0.0) && !unreported;
    (totals.is_object() || sent.is_object()).then(|| Way {
        second: !suffix.is_empty(),
        rate: rate.filter(|_| !unreported),
        loss: figure(totals, "lost_percent").filter(|_| counted),
        jitter: figure(totals, "jitter_ms").filter(|_| counted && rate > Some(0.0)),
        retransmits: figure(sent, "retransmits"),
        seconds: figure(totals, "seconds").unwrap_or(0.0),
        intervals: intervals.into(),
    })
}

impl Run {
    /// `None` if the document has no receiver's rate.
    pub(super) fn complete(document: &Value, intervals: Intervals) -> Option<Self> {
        Some(Self::new(document, intervals)).filter(|run| run.ways.iter().any(|way| way.rate.is_some()))
    }

    /// Whatever totals the document has, without its intervals.
    pub fn partial(document: &Value) -> Self {
        Self::new(document, Intervals::default())
    }

    fn new(document: &Value, intervals: Intervals) -> Self {
        let loaded = &document["ringperf"]["latency"]["loaded"];
        let latency =
            || Some([figure(loaded, "p50_ms")?, figure(loaded, "p99_ms")?, figure(loaded, "max_ms")?]);
        Self {
            setup: Setup::of(document),
            title: document["title"].as_str().map(str::to_owned),
            ways: SUFFIXES
                .into_iter()
                .zip(intervals.0)
                .filter_map(|(suffix, points)| way(document, suffix, points))
                .collect(),
            latency: latency(),
            damaged: figure(&document["ringperf"], "damaged"),
            requests: requests(&document["ringperf"]["requests"]),
            found: found_rate(&document["ringperf"]["find_rate"]["results"][0]),
        }
    }

    pub fn way(&self, second: bool) -> Option<&Way> {
        self.ways.iter().find(|way| way.second == second)
    }
}
