//! Counts a server's events. Every label has a fixed set of values, and every series exists from the start.

use std::collections::HashMap;

use prometheus::core::Collector;
use prometheus::{IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry};
use ringperf_engine::{
    DirectionReport, Event, Figures, Flow, Protocol, StreamInfo, TestInfo, TestReport, Transport,
};

/// A label's name, and its values.
type Label = (&'static str, &'static [&'static str]);

const PROTOCOL: Label = ("protocol", &["classic", "iperf3"]);
const TRANSPORT: Label = ("transport", &["tcp", "udp"]);
const OUTCOME: Label = ("outcome", &["completed", "failed", "cancelled"]);
const DIRECTION: Label = ("direction", &["received", "sent"]);
const PLACE: Label = ("place", &["sender", "path", "receiver", "unknown"]);
const REASON: Label =
    ("reason", &["busy", "not_allowed", "streams", "duration", "rate", "parameters", "failure"]);

/// Of what a client sends, only its word tells how much was lost. That is believed up to this many for each datagram
/// that arrived, and this many more for each second of the test.
const LOST_FOR_EACH_RECEIVED: u64 = 1000;
const LOST_EACH_SECOND: f64 = 100_000.0;

pub struct Metrics {
    registry: Registry,
    tests: IntCounterVec,
    refusals: IntCounterVec,
    bytes: IntCounterVec,
    lost_datagrams: IntCounterVec,
    running_tests: IntGauge,
    running_streams: IntGauge,
    dropped_events: IntCounter,
    /// The bytes that have been counted of each stream of each running test.
    running: HashMap<u64, HashMap<u32, u64>>,
}

fn registered<C: Collector + Clone + 'static>(
    registry: &Registry,
    made: prometheus::Result<C>,
) -> prometheus::Result<C> {
    made.and_then(|collector| registry.register(Box::new(collector.clone())).map(|()| collector))
}

fn protocol(protocol: Protocol) -> &'static str {
    if protocol == Protocol::Classic { "classic" } else { "iperf3" }
}

fn transport(test: &TestInfo) -> &'static str {
    if test.transport == Transport::Udp { "udp" } else { "tcp" }
}

fn direction(flow: Flow) -> &'static str {
    if flow == Flow::Sending { "sent" } else { "received" }
}

/// A direction's lost datagrams, as far as this server's own counts and clock can bear them out.
fn credible_loss(report: &TestReport, way: &DirectionReport) -> u64 {
    let claimed =
        way.receiver.as_ref().and_then(|received| received.datagrams).map_or(0, |counts| counts.lost);
    let streams = report.streams.iter().filter(|stream| stream.info.flow == way.flow);
    let handled: u64 =
        streams.filter_map(|stream| stream.local.datagrams).map(|counts| counts.received()).sum();
    if way.flow == Flow::Sending {
        return claimed.min(handled);
    }
    let seconds = report.info.started.elapsed().unwrap_or_default().as_secs_f64();
    claimed.min(
        handled.saturating_mul(LOST_FOR_EACH_RECEIVED).saturating_add((seconds * LOST_EACH_SECOND) as u64),
    )
}

impl Metrics {
    pub(super) fn new() -> prometheus::Result<Self> {
        let registry = Registry::new_custom(Some("ringperf".into()), None)?;
        let family = |name: &str, help: &str, labels: &[Label]| {
            let names: Vec<&str> = labels.iter().map(|label| label.0).collect();
            let family = registered(&registry, IntCounterVec::new(Opts::new(name, help), &names))?;
            let series = labels.iter().fold(vec![Vec::new()], |series, (_, values)| {
                series
                    .iter()
                    .flat_map(|start| values.iter().map(|&value| [&start[..], &[value]].concat()))
                    .collect()
            });
            series
                .iter()
                .try_for_each(|values| family.get_metric_with_label_values(values).map(drop))
                .map(|()| family)
        };
        let gauge = |name: &str, help: &str| registered(&registry, IntGauge::new(name, help));
        let build =
            IntGaugeVec::new(Opts::new("build_info", "Always 1; the label has the version."), &["version"]);
        registered(&registry, build)?.with_label_values(&[env!("CARGO_PKG_VERSION")]).set(1);
        let dropped = IntCounter::new(
            "dropped_events_total",
            "Events that went uncounted because the log was not read.",
        );
        Ok(Self {
            tests: family("tests_total", "Tests that have ended.", &[PROTOCOL, TRANSPORT, OUTCOME])?,
            refusals: family("refusals_total", "Tests and streams that were refused.", &[PROTOCOL, REASON])?,
            bytes: family(
                "payload_bytes_total",
                "Payload that the tests measured.",
                &[TRANSPORT, DIRECTION],
            )?,
            lost_datagrams: family("lost_datagrams_total", "Datagrams lost, by where.", &[DIRECTION, PLACE])?,
            running_tests: gauge("running_tests", "Tests that are running.")?,
            running_streams: gauge("running_streams", "Streams of the tests that are running.")?,
            dropped_events: registered(&registry, dropped)?,
            running: HashMap::new(),
            registry,
        })
    }

    pub(super) fn registry(&self) -> Registry {
        self.registry.clone()
    }

    pub fn record(&mut self, event: &Event) {
        match event {
            Event::Started(test) => drop(self.running.entry(test.id).or_default()),
            Event::Connected(test, stream) => {
                let known = self.running.entry(test.id).or_default().insert(stream.id, 0);
                self.running_streams.add(known.is_none().into());
            }
            Event::Interval(test, samples) => {
                for (stream, figures) in samples.iter().filter(|(_, figures)| !figures.omitted) {
                    let streams = self.running.get_mut(&test.id);
                    if let Some(counted) = streams.and_then(|streams| streams.get_mut(&stream.id)) {
                        *counted += figures.bytes.0;
                        self.count_bytes(test, stream, figures, 0);
                    }
                }
            }
            Event::Finished(report) => self.finish(report),
            Event::Refused(refused) => {
                self.refusals.with_label_values(&[protocol(refused.protocol), refused.reason.name()]).inc()
            }
            Event::Dropped(count) => self.dropped_events.inc_by(*count),
            _ => {}
        }
        self.running_tests.set(self.running.len() as i64);
    }

    fn count_bytes(&self, test: &TestInfo, stream: &StreamInfo, figures: &Figures, counted: u64) {
        let bytes = figures.bytes.0.saturating_sub(counted);
        self.bytes.with_label_values(&[transport(test), direction(stream.flow)]).inc_by(bytes);
    }

    /// The places add up to the loss, and what no counter explains has a place of its own.
    fn count_loss(&self, way: &DirectionReport, mut lost: u64) {
        let known = way.loss.map_or([None; 3], |split| [split.sender, split.path, split.receiver]);
        for (place, share) in PLACE.1.iter().zip(known.into_iter().chain([Some(u64::MAX)])) {
            let share = share.unwrap_or(0).min(lost);
            self.lost_datagrams.with_label_values(&[direction(way.flow), place]).inc_by(share);
            lost -= share;
        }
    }

    fn finish(&mut self, report: &TestReport) {
        let test = &*report.info;
        let counted = self.running.remove(&test.id).unwrap_or_default();
        self.running_streams.sub(counted.len() as i64);
        for group in std::iter::once(report).chain(&report.groups) {
            for stream in &group.streams {
                let counted = counted.get(&stream.info.id).copied().unwrap_or(0);
                self.count_bytes(&group.info, &stream.info, &stream.local, counted);
            }
            for way in &group.directions {
                self.count_loss(way, credible_loss(group, way));
            }
        }
        let outcome = match report.failure {
            _ if report.cancelled => "cancelled",
            Some(_) => "failed",
            None => "completed",
        };
        self.tests.with_label_values(&[protocol(test.protocol), transport(test), outcome]).inc();
    }
}
