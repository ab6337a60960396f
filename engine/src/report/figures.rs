//! What one end measured of a stream, over an interval or in all.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::stats::{Histogram, Spread};
use crate::units::{BitRate, ByteCount, Share};

/// One end's measurements over a span of time.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Figures {
    /// The span's start, from the stream's start or from the end of its warm-up.
    pub start: Duration,
    /// The span's end.
    pub end: Duration,
    /// Whether the span lies in the warm-up.
    pub omitted: bool,
    /// Payload that arrived, that the kernel accepted (UDP), or that the peer acknowledged (TCP).
    pub bytes: ByteCount,
    /// Reads or writes that moved data; on UDP, datagrams.
    pub calls: u64,
    /// Writes that failed.
    pub write_errors: u64,
    /// TCP reads by their length, in eighths of the read size.
    pub read_eighths: [u64; 8],
    /// UDP's counts.
    pub datagrams: Option<DatagramFigures>,
    /// A TCP sender's state, where the system tells it.
    pub tcp: Option<TcpFigures>,
    /// One-way delay, with trip times.
    pub delay: Option<Spread>,
    /// The round trips of bounceback requests.
    pub round_trip: Option<Spread>,
    /// Isochronous frames.
    pub frames: Option<FrameFigures>,
    /// How long a TCP sender's writes took, where that was asked for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub write_time: Option<Spread>,
    /// The histogram of the round trips, or else of the delay, or else of the writes' times.
    #[serde(skip)]
    pub histogram: Option<Histogram>,
    /// The histogram of the differences in transit time from one datagram to the next.
    #[serde(skip)]
    pub jitter_histogram: Option<Histogram>,
}

/// Counts of datagrams. A receiver's `total` is exactly those received plus those lost.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct DatagramFigures {
    /// Datagrams sent.
    pub total: u64,
    /// Those that never arrived. A sender reports none.
    pub lost: u64,
    /// Those that arrived after a later one.
    pub reordered: u64,
    /// Extra copies, which no other figure counts.
    pub duplicates: u64,
    /// RFC 3550's jitter, at the span's end.
    pub jitter: Duration,
}

/// A TCP sender's state at the end of a span.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct TcpFigures {
    /// Segments sent again within the span.
    pub retransmits: u64,
    /// Reorderings seen within the span.
    pub reorderings: u64,
    /// The congestion window; in a total, its peak.
    pub congestion_window: ByteCount,
    /// The receiver's window; in a total, its peak.
    pub send_window: ByteCount,
    /// The segment size.
    pub mss: ByteCount,
    /// The path's MTU.
    pub path_mtu: ByteCount,
    /// The smoothed round-trip time; in a total, the mean over the intervals.
    pub rtt: Duration,
    /// Its least and greatest value over the intervals.
    pub rtt_range: (Duration, Duration),
    /// Its variation.
    pub rtt_variation: Duration,
}

/// Counts of isochronous frames.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct FrameFigures {
    /// Frames sent, or received whole.
    pub count: u64,
    /// Frames that the sender had no time for, or that did not arrive whole.
    pub missed: u64,
    /// Frames that the sender began after their period was over.
    pub slipped: u64,
    /// From when a frame was due to when its last byte arrived. A periodic burst is timed from its first byte's arrival,
    /// or with trip times from its sending.
    pub delay: Spread,
    /// The histogram of that delay.
    #[serde(skip)]
    pub histogram: Option<Histogram>,
}

impl DatagramFigures {
    /// The share of the datagrams that were lost.
    pub fn loss(&self) -> Share {
        Share::of(self.lost as f64, self.total as f64)
    }

    /// The datagrams that arrived.
    pub fn received(&self) -> u64 {
        self.total.saturating_sub(self.lost)
    }

    /// Counts datagrams that were sent after the last one that arrived.
    pub(crate) fn lose_tail(&mut self, count: u64) {
        self.total = self.total.saturating_add(count);
        self.lost = self.lost.saturating_add(count);
    }
}

fn merge<T: Clone>(sum: &mut Option<T>, part: &Option<T>, add: impl FnOnce(&mut T, &T)) {
    match (sum.as_mut(), part) {
        (Some(sum), Some(part)) => add(sum, part),
        (None, _) => sum.clone_from(part),
        (Some(_), None) => {}
    }
}

impl Figures {
    /// The span's length.
    pub fn duration(&self) -> Duration {
        self.end.saturating_sub(self.start)
    }

    /// Payload bits a second.
    pub fn rate(&self) -> BitRate {
        self.bytes.per(self.duration())
    }

    /// This span and the next as one. What describes a span's end is the later one's.
    pub(crate) fn followed_by(&self, mut later: Self) -> Self {
        let mut sum = Self::sum([self, &later]).unwrap_or_default();
        merge(&mut later.histogram, &self.histogram, Histogram::merge);
        merge(&mut later.jitter_histogram, &self.jitter_histogram, Histogram::merge);
        merge(&mut later.frames, &self.frames, |later, earlier| {
            merge(&mut later.histogram, &earlier.histogram, Histogram::merge);
        });
        sum.frames.iter_mut().zip(later.frames).for_each(|(sum, later)| sum.histogram = later.histogram);
        sum.datagrams.iter_mut().zip(later.datagrams).for_each(|(sum, later)| sum.jitter = later.jitter);
        let tcp = later.tcp.zip(self.tcp).map(|(later, earlier)| TcpFigures {
            retransmits: earlier.retransmits + later.retransmits,
            reorderings: earlier.reorderings + later.reorderings,
            ..later
        });
        Self { tcp, histogram: later.histogram, jitter_histogram: later.jitter_histogram, ..sum }
    }

    /// Parallel streams as one: counts add up, jitter and round-trip time are means, and there is no histogram.
    pub fn sum<'a>(streams: impl IntoIterator<Item = &'a Self>) -> Option<Self> {
        let mut streams = streams.into_iter();
        let mut sum = Self { histogram: None, jitter_histogram: None, ..streams.next()?.clone() };
        let mut count = 1;
        // A stream that lost everything has no jitter to add to the mean.
        let has_jitter = |part: &Self| {
            part.datagrams
                .is_none_or(|counts| counts.lost == 0 || counts.received() > 0 || !counts.jitter.is_zero())
        };
        let mut with_jitter = u32::from(has_jitter(&sum));
        for part in streams {
            count += 1;
            with_jitter += u32::from(has_jitter(part));
            (sum.start, sum.end) = (sum.start.min(part.start), sum.end.max(part.end));
            sum.bytes = sum.bytes + part.bytes;
            sum.calls += part.calls;
            sum.write_errors += part.write_errors;
            sum.read_eighths = std::array::from_fn(|bin| sum.read_eighths[bin] + part.read_eighths[bin]);
            merge(&mut sum.delay, &part.delay, Spread::merge);
            merge(&mut sum.round_trip, &part.round_trip, Spread::merge);
            merge(&mut sum.write_time, &part.write_time, Spread::merge);
            merge(&mut sum.datagrams, &part.datagrams, |sum, part| {
                sum.total = sum.total.saturating_add(part.total);
                sum.lost = sum.lost.saturating_add(part.lost);
                sum.reordered = sum.reordered.saturating_add(part.reordered);
                sum.duplicates = sum.duplicates.saturating_add(part.duplicates);
                sum.jitter = sum.jitter.saturating_add(part.jitter);
            });
            merge(&mut sum.tcp, &part.tcp, |sum, part| {
                sum.retransmits = sum.retransmits.saturating_add(part.retransmits);
                sum.congestion_window = sum.congestion_window + part.congestion_window;
                sum.rtt += part.rtt;
            });
            merge(&mut sum.frames, &part.frames, |sum, part| {
                sum.count += part.count;
                sum.missed += part.missed;
                sum.slipped += part.slipped;
                sum.delay.merge(&part.delay);
            });
        }
        sum.datagrams.iter_mut().for_each(|datagrams| datagrams.jitter /= with_jitter.max(1));
        sum.tcp.iter_mut().for_each(|tcp| tcp.rtt /= count);
        sum.frames.iter_mut().for_each(|frames| frames.histogram = None);
        Some(sum)
    }
}
