//! The `intervals` array. A long test's is kept packed, in about a tenth of the size of its text.

use std::ops::Range;
use std::time::Duration;

use ringperf_engine::{Feedback, Figures, Flow, StreamInfo, TestInfo};
use serde::{Deserialize, Serialize, Serializer};
use serde_json::{Value, json};

use super::{extend, loss_of, object, socket_number, span_of, suffix};
use crate::report::flows;

/// The figures of one stream, or of a direction's sum.
#[derive(Serialize, Deserialize)]
struct Entry {
    socket: Option<u32>,
    time: Range<Duration>,
    bytes: u64,
    detail: Detail,
    omitted: bool,
    sender: bool,
}

#[derive(Serialize, Deserialize)]
enum Detail {
    None,
    UdpSender { packets: u64 },
    UdpReceiver { jitter: Duration, lost: u64, packets: u64 },
    TcpSum { retransmits: u64 },
    TcpStream(TcpState),
}

/// The names are the JSON's keys. Times are in microseconds.
#[derive(Serialize, Deserialize)]
struct TcpState {
    retransmits: u64,
    snd_cwnd: u64,
    snd_wnd: u64,
    rtt: u64,
    rttvar: u64,
    pmtu: u64,
    reorder: u64,
}

impl Entry {
    fn of(stream: Option<&StreamInfo>, flow: Flow, figures: &Figures) -> Self {
        let detail = match (figures.datagrams, flow, figures.tcp) {
            (Some(counts), Flow::Sending, _) => Detail::UdpSender { packets: counts.total },
            (Some(counts), Flow::Receiving, _) => {
                Detail::UdpReceiver { jitter: counts.jitter, lost: counts.lost, packets: counts.total }
            }
            (None, _, Some(tcp)) if stream.is_some() => Detail::TcpStream(TcpState {
                retransmits: tcp.retransmits,
                snd_cwnd: tcp.congestion_window.0,
                snd_wnd: tcp.send_window.0,
                rtt: tcp.rtt.as_micros() as u64,
                rttvar: tcp.rtt_variation.as_micros() as u64,
                pmtu: tcp.path_mtu.0,
                reorder: tcp.reorderings,
            }),
            (None, _, Some(tcp)) => Detail::TcpSum { retransmits: tcp.retransmits },
            (None, _, None) => Detail::None,
        };
        Self {
            socket: stream.map(socket_number),
            time: figures.start..figures.end,
            bytes: figures.bytes.0,
            detail,
            omitted: figures.omitted,
            sender: flow == Flow::Sending,
        }
    }

    fn json(&self) -> Value {
        let mut entry = span_of(self.socket, self.time.clone(), self.bytes);
        let detail = match &self.detail {
            Detail::None => json!({}),
            Detail::UdpSender { packets } => json!({ "packets": packets }),
            Detail::UdpReceiver { jitter, lost, packets } => loss_of(*jitter, *lost, *packets),
            Detail::TcpSum { retransmits } => json!({ "retransmits": retransmits }),
            Detail::TcpStream(state) => json!(state),
        };
        extend(&mut entry, detail);
        extend(&mut entry, json!({ "omitted": self.omitted, "sender": self.sender }));
        entry
    }
}

/// What one direction's receivers got. The names are the JSON's keys, and `None` is not known.
#[derive(Default, Serialize, Deserialize)]
struct Received {
    received_bits_per_second: Option<u64>,
    lost_packets: Option<u64>,
    packets: Option<u64>,
    jitter_ms: Option<f64>,
}

/// The names are the JSON's keys.
#[derive(Serialize, Deserialize)]
struct RoundTripCounts {
    latency_p50_ms: Option<f64>,
    latency_max_ms: Option<f64>,
    lost_probes: u64,
}

impl Received {
    fn of(figures: &Figures) -> Self {
        Self {
            received_bits_per_second: Some(figures.rate().0),
            lost_packets: figures.datagrams.map(|counts| counts.lost),
            packets: figures.datagrams.map(|counts| counts.total),
            jitter_ms: figures.datagrams.map(|counts| counts.jitter.as_secs_f64() * 1e3),
        }
    }

    /// What this end knows by itself. A TCP sender that has the kernel's state counts what was acknowledged.
    fn seen_here(test: &TestInfo, flow: Flow, sum: &Figures) -> Self {
        let is_acknowledged = sum.tcp.is_some() && !test.socket.sctp && sum.round_trip.is_none();
        if flow == Flow::Receiving || is_acknowledged { Self::of(sum) } else { Self::default() }
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct Interval {
    streams: Vec<Entry>,
    /// Each direction's sum, after the suffix of its key.
    sums: Vec<(String, Entry, Received)>,
    round_trips: Option<RoundTripCounts>,
}

impl Interval {
    pub fn of(test: &TestInfo, samples: &[(StreamInfo, Figures)]) -> Self {
        let mut interval = Self::default();
        for flow in flows(test) {
            let of_flow = samples.iter().filter(|(stream, _)| stream.flow == flow);
            interval
                .streams
                .extend(of_flow.clone().map(|(stream, figures)| Entry::of(Some(stream), flow, figures)));
            if let Some(sum) = Figures::sum(of_flow.map(|(_, figures)| figures)) {
                let suffix = suffix(test, flow).to_owned();
                interval.sums.push((
                    suffix,
                    Entry::of(None, flow, &sum),
                    Received::seen_here(test, flow, &sum),
                ));
            }
        }
        interval
    }

    /// Says whether the feedback is this interval's, and takes it if so.
    pub fn take_feedback(&mut self, feedback: &Feedback) -> bool {
        let is_its = |entry: &Entry| (entry.time.start, entry.omitted) == (feedback.start, feedback.omitted);
        if !self.streams.iter().any(is_its) {
            return false;
        }
        let sent = self.sums.iter_mut().find(|(_, sum, _)| sum.sender);
        if let Some(((.., received), figures)) = sent.zip(feedback.received.as_ref()) {
            *received = Received::of(figures);
        }
        self.round_trips = feedback.round_trips.map(|trips| {
            let millis = |time: Duration| (trips.count > 0).then_some(time.as_secs_f64() * 1e3);
            RoundTripCounts {
                latency_p50_ms: millis(trips.p50),
                latency_max_ms: millis(trips.max),
                lost_probes: trips.unanswered,
            }
        });
        true
    }

    pub fn json(&self) -> Value {
        let mut interval = object([("streams", self.streams.iter().map(Entry::json).collect())]);
        let mut own = json!(Received::default());
        for (suffix, sum, received) in &self.sums {
            interval[format!("sum{suffix}")] = sum.json();
            match suffix.strip_prefix('_') {
                Some(second_direction) => own[second_direction] = json!(received),
                None => extend(&mut own, json!(received)),
            }
        }
        extend(&mut own, json!(self.round_trips));
        interval["ringperf"] = own;
        interval
    }
}

/// It serializes as the JSON array, with one interval unpacked at a time.
#[derive(Clone, Default)]
pub struct Intervals(Vec<Box<[u8]>>);

impl Intervals {
    pub fn push(&mut self, interval: &Interval) {
        // Packing plain numbers into memory cannot fail, and neither can unpacking them.
        self.0.extend(postcard::to_allocvec(interval).map(|packed| packed[..].into()));
    }
}

impl Serialize for Intervals {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let intervals = self.0.iter().flat_map(|packed| postcard::from_bytes::<Interval>(packed));
        serializer.collect_seq(intervals.map(|interval| interval.json()))
    }
}
