//! A direction's figures over time.

use std::ops::Range;

use ringperf_engine::{Event, Feedback, Figures, Flow, StreamInfo, TestInfo};
use serde_json::Value;

use super::format::{SUFFIXES, figure};
use super::source::{millis, place_of};

/// A figure of each interval. Rates are in bit/s, loss in percent, and times in milliseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trace {
    Sent,
    Received,
    Loss,
    Jitter,
    /// TCP's own estimate.
    Rtt,
    Retransmits,
    LatencyMedian,
    LatencyMax,
}

/// A long test has millions of these, so its times are kept short.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sample {
    trace: Trace,
    start: f32,
    seconds: f32,
    pub value: f64,
}

impl Sample {
    pub fn start(self) -> f64 {
        self.start.into()
    }

    pub fn seconds(self) -> f64 {
        self.seconds.into()
    }

    pub fn end(self) -> f64 {
        self.start() + self.seconds()
    }
}

/// The warm-up (`-O`) is left out.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Timeline(Vec<Sample>);

impl Timeline {
    pub fn add(&mut self, trace: Trace, time: &Range<f64>, value: Option<f64>) {
        let seconds = (time.end - time.start).max(0.0) as f32;
        self.0.extend(value.map(|value| Sample { trace, start: time.start as f32, seconds, value }));
    }

    fn add_received(&mut self, time: &Range<f64>, received: &Figures) {
        self.add(Trace::Received, time, Some(received.rate().0 as f64));
        let counts = received.datagrams.filter(|counts| counts.total > 0);
        self.add(Trace::Loss, time, counts.map(|counts| counts.loss().percent()));
        self.add(Trace::Jitter, time, counts.map(|counts| millis(counts.jitter)));
    }

    /// What a TCP sender saw of a recent interval gives way to the receiver's own word.
    fn forget_acknowledged(&mut self, start: f64) {
        let is_its = |sample: &Sample, trace| sample.trace == trace && sample.start == start as f32;
        if let Some(sent) = self.0.iter().rposition(|sample| is_its(sample, Trace::Sent))
            && self.0.get(sent + 1).is_some_and(|next| is_its(next, Trace::Received))
        {
            self.0.remove(sent + 1);
        }
    }

    pub fn trace(&self, trace: Trace) -> impl Iterator<Item = Sample> + Clone {
        self.0.iter().copied().filter(move |sample| sample.trace == trace)
    }

    pub fn has(&self, trace: Trace) -> bool {
        self.trace(trace).next().is_some()
    }

    /// Without the intervals that are shorter than this share of the first. A short last one is all noise.
    pub fn whole(&self, trace: Trace, share: f64) -> impl Iterator<Item = Sample> + Clone {
        let usual = self.trace(trace).next().map_or(0.0, Sample::seconds);
        self.trace(trace).filter(move |sample| sample.seconds() >= usual * share)
    }
}

/// Gathers the timeline of each direction, from a test's events or from its JSON.
#[derive(Default)]
pub struct Timelines {
    directions: [Timeline; 2],
    /// Before 3.7, iperf3 does not say whether an interval is the sender's.
    unmarked: bool,
}

impl Timelines {
    pub fn record(&mut self, event: &Event) {
        match event {
            Event::Interval(test, streams) => self.record_interval(test, streams),
            Event::Feedback(test, feedback) if !feedback.omitted => self.record_feedback(test, feedback),
            _ => {}
        }
    }

    fn record_feedback(&mut self, test: &TestInfo, feedback: &Feedback) {
        let time = feedback.start.as_secs_f64()..feedback.end.as_secs_f64();
        if let Some(received) = &feedback.received {
            let timeline = &mut self.directions[place_of(test, Flow::Sending)];
            timeline.forget_acknowledged(time.start);
            timeline.add_received(&time, received);
        }
        if let Some(trips) = feedback.round_trips.filter(|trips| trips.count > 0) {
            self.directions[0].add(Trace::LatencyMedian, &time, Some(millis(trips.p50)));
            self.directions[0].add(Trace::LatencyMax, &time, Some(millis(trips.max)));
        }
    }

    fn record_interval(&mut self, test: &TestInfo, streams: &[(StreamInfo, Figures)]) {
        for flow in [Flow::Sending, Flow::Receiving] {
            let own = streams.iter().filter(|(stream, _)| stream.flow == flow).map(|(_, figures)| figures);
            let Some(sum) = Figures::sum(own).filter(|sum| !sum.omitted) else { continue };
            let timeline = &mut self.directions[place_of(test, flow)];
            let time = sum.start.as_secs_f64()..sum.end.as_secs_f64();
            if flow == Flow::Sending {
                timeline.add(Trace::Sent, &time, Some(sum.rate().0 as f64));
            }
            // A TCP sender that has the kernel's state counts what was acknowledged.
            if flow == Flow::Receiving || (sum.tcp.is_some() && sum.round_trip.is_none()) {
                timeline.add_received(&time, &sum);
            }
            timeline.add(Trace::Rtt, &time, sum.tcp.map(|tcp| millis(tcp.rtt)));
            timeline.add(Trace::Retransmits, &time, sum.tcp.map(|tcp| tcp.retransmits as f64));
        }
    }

    /// Returns whether it is an interval.
    pub(super) fn read(&mut self, interval: &Value) -> bool {
        for (place, suffix) in SUFFIXES.into_iter().enumerate() {
            let sum = &interval[format!("sum{suffix}")];
            let Some((start, end)) = figure(sum, "start").zip(figure(sum, "end")) else { continue };
            if sum["omitted"] == true {
                continue;
            }
            let timeline = &mut self.directions[place];
            let time = start..end;
            let own = if place == 0 { &interval["ringperf"] } else { &interval["ringperf"]["bidir_reverse"] };
            self.unmarked |= sum["sender"].is_null();
            let receiver = if sum["sender"] == false || sum.get("lost_packets").is_some() {
                timeline.add(Trace::Received, &time, figure(sum, "bits_per_second"));
                sum
            } else {
                timeline.add(Trace::Sent, &time, figure(sum, "bits_per_second"));
                timeline.add(Trace::Received, &time, figure(own, "received_bits_per_second"));
                own
            };
            // An interval in which nothing arrived shows neither a loss nor a jitter of 0.
            if let Some(packets) = figure(receiver, "packets").filter(|&packets| packets > 0.0) {
                let loss = figure(receiver, "lost_packets").map(|lost| lost / packets * 100.0);
                timeline.add(Trace::Loss, &time, loss);
                timeline.add(Trace::Jitter, &time, figure(receiver, "jitter_ms"));
            }
            let streams = interval["streams"].as_array().into_iter().flatten();
            let streams = streams.filter(|stream| stream["sender"] == sum["sender"]);
            let micros: Vec<f64> = streams.filter_map(|stream| figure(stream, "rtt")).collect();
            let rtt = (!micros.is_empty()).then(|| micros.iter().sum::<f64>() / micros.len() as f64 / 1e3);
            timeline.add(Trace::Rtt, &time, rtt);
            timeline.add(Trace::Retransmits, &time, figure(sum, "retransmits"));
            timeline.add(Trace::LatencyMedian, &time, figure(own, "latency_p50_ms"));
            timeline.add(Trace::LatencyMax, &time, figure(own, "latency_max_ms"));
        }
        interval["sum"].is_object()
    }

    /// `receives` is whether the end that wrote the intervals received the first direction.
    pub(super) fn finish(mut self, receives: bool) -> [Timeline; 2] {
        if self.unmarked && receives {
            for sample in self.directions[0].0.iter_mut().filter(|sample| sample.trace == Trace::Sent) {
                sample.trace = Trace::Received;
            }
        }
        for timeline in &mut self.directions {
            timeline.0.sort_by(|first, second| first.start.total_cmp(&second.start));
            timeline.0.shrink_to_fit();
        }
        self.directions
    }
}
