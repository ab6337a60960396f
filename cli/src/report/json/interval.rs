//! The `intervals` array. A long test's is kept packed, in about a tenth of the size of its text.

use std::ops::Range;
use std::time::Duration;

use ringperf_engine::{Figures, Flow, StreamInfo, TestInfo};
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

#[derive(Default, Serialize, Deserialize)]
pub struct Interval {
    streams: Vec<Entry>,
    /// Each direction's sum, after the suffix of its key.
    sums: Vec<(String, Entry)>,
}

impl Interval {
    pub fn of(test: &TestInfo, samples: &[(StreamInfo, Figures)]) -> Self {
        let mut interval = Self::default();
        for flow in flows(test) {
            let of_flow = samples.iter().filter(|(stream, _)| stream.flow == flow);
            interval
                .streams
                .extend(of_flow.clone().map(|(stream, figures)| Entry::of(Some(stream), flow, figures)));
            let sum = Figures::sum(of_flow.map(|(_, figures)| figures));
            interval.sums.extend(sum.map(|sum| (suffix(test, flow).to_owned(), Entry::of(None, flow, &sum))));
        }
        interval
    }

    pub fn json(&self) -> Value {
        let mut interval = object([("streams", self.streams.iter().map(Entry::json).collect())]);
        self.sums.iter().for_each(|(suffix, sum)| interval[format!("sum{suffix}")] = sum.json());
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
