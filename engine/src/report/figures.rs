//! What one end measured of a stream, over an interval or in all.

use std::time::Duration;

use crate::stats::{Histogram, Spread};
use crate::units::{BitRate, ByteCount, Seconds, Share};
use crate::wire::account::{Account, DELAY_BIAS, Entry};

/// One end's measurements over a span of time.
#[derive(Clone, Debug, Default)]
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
    /// The histogram of the round trips, or else of the delay.
    pub histogram: Option<Histogram>,
}

/// Counts of datagrams. A receiver's `total` is exactly those received plus those lost.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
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
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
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
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct FrameFigures {
    /// Frames sent, or received whole.
    pub count: u64,
    /// Frames that the sender had no time for, or that did not arrive whole.
    pub missed: u64,
    /// Frames that the sender began after their period was over.
    pub slipped: u64,
    /// From when a frame was due to when its last byte arrived.
    pub delay: Spread,
    /// The histogram of that delay.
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

    /// Parallel streams as one: counts add up, jitter and round-trip time are means, and there is no histogram.
    pub fn sum<'a>(streams: impl IntoIterator<Item = &'a Self>) -> Option<Self> {
        let mut streams = streams.into_iter();
        let mut sum = Self { histogram: None, ..streams.next()?.clone() };
        let mut count = 1;
        for part in streams {
            count += 1;
            (sum.start, sum.end) = (sum.start.min(part.start), sum.end.max(part.end));
            sum.bytes = sum.bytes + part.bytes;
            sum.calls += part.calls;
            sum.write_errors += part.write_errors;
            sum.read_eighths = std::array::from_fn(|bin| sum.read_eighths[bin] + part.read_eighths[bin]);
            merge(&mut sum.delay, &part.delay, Spread::merge);
            merge(&mut sum.round_trip, &part.round_trip, Spread::merge);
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
        sum.datagrams.iter_mut().for_each(|datagrams| datagrams.jitter /= count);
        sum.tcp.iter_mut().for_each(|tcp| tcp.rtt /= count);
        sum.frames.iter_mut().for_each(|frames| frames.histogram = None);
        Some(sum)
    }
}

/// What one end can say about where a stream's limit lay. Shares are of the stream's time.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Evidence {
    /// Working, or waiting for a core; not spinning.
    pub busy: Option<Share>,
    /// Waiting for room in the send buffer.
    pub blocked: Option<Share>,
    /// Datagrams that the sending host dropped, or messages that the receiving socket did.
    pub drops: Option<u64>,
    /// The datagrams that each drop stands for, where batches make the count inexact.
    pub drop_weight: Option<f64>,
    /// The socket buffer, where the user fixed its size.
    pub fixed_buffer: Option<ByteCount>,
    pub window_limited: Option<Share>,
    pub buffer_limited: Option<Share>,
    /// TCP had data out.
    pub sending: Option<Share>,
}

/// One end's totals, with its evidence.
#[derive(Clone, Debug, Default)]
pub(crate) struct End {
    pub figures: Figures,
    pub evidence: Evidence,
}

impl End {
    pub fn to_account(&self) -> Account {
        let (figures, evidence) = (&self.figures, &self.evidence);
        let millionths = |share: Option<Share>| share.map(|share| (share.0 * 1e6) as u64);
        let mut account = Account::default();
        account.set(Entry::Bytes, figures.bytes.0);
        account.set(Entry::Duration, figures.duration().as_nanos() as u64);
        if let Some(datagrams) = figures.datagrams {
            account.set(Entry::Datagrams, datagrams.total);
            account.set(Entry::Lost, datagrams.lost);
            account.set(Entry::Reordered, datagrams.reordered);
            account.set(Entry::Duplicates, datagrams.duplicates);
            account.set(Entry::Jitter, datagrams.jitter.as_nanos() as u64);
        }
        account.set(Entry::Retransmits, figures.tcp.map(|tcp| tcp.retransmits));
        account.set(Entry::Rtt, figures.tcp.map(|tcp| tcp.rtt.as_nanos() as u64));
        if let Some(delay) = figures.delay {
            let biased = |time: Seconds| ((time.0 * 1e9) as i64).saturating_add(DELAY_BIAS) as u64;
            account.set(Entry::DelayCount, delay.count());
            account.set(Entry::DelayMean, biased(delay.mean()));
            account.set(Entry::DelayMin, biased(delay.min()));
            account.set(Entry::DelayMax, biased(delay.max()));
            account.set(Entry::DelayDeviation, (delay.deviation().0 * 1e9) as u64);
        }
        account.set(Entry::Busy, millionths(evidence.busy));
        account.set(Entry::Blocked, millionths(evidence.blocked));
        account.set(Entry::Drops, evidence.drops);
        account.set(Entry::DropWeight, evidence.drop_weight.map(|weight| (weight * 1e3) as u64));
        account.set(Entry::FixedBuffer, evidence.fixed_buffer.map(|size| size.0));
        account.set(Entry::WindowLimited, millionths(evidence.window_limited));
        account.set(Entry::BufferLimited, millionths(evidence.buffer_limited));
        account.set(Entry::Sending, millionths(evidence.sending));
        account
    }

    pub fn from_account(account: &Account) -> Self {
        let count = |entry: Entry| account.get(entry).unwrap_or(0);
        let time = |entry: Entry| Duration::from_nanos(count(entry));
        let share =
            |entry: Entry| account.get(entry).map(|millionths| Share((millionths as f64 / 1e6).min(1.0)));
        let figures = Figures {
            end: time(Entry::Duration),
            bytes: ByteCount(count(Entry::Bytes)),
            datagrams: account.get(Entry::Datagrams).map(|total| DatagramFigures {
                total,
                lost: count(Entry::Lost).min(total),
                reordered: count(Entry::Reordered),
                duplicates: count(Entry::Duplicates),
                jitter: time(Entry::Jitter),
            }),
            tcp: account.get(Entry::Retransmits).map(|retransmits| {
                let rtt = time(Entry::Rtt);
                TcpFigures { retransmits, rtt, ..TcpFigures::default() }
            }),
            delay: account.get(Entry::DelayCount).map(|samples| {
                let unbiased = |entry: Entry| Seconds((count(entry) as i64 - DELAY_BIAS) as f64 / 1e9);
                let [mean, min, max] = [Entry::DelayMean, Entry::DelayMin, Entry::DelayMax].map(unbiased);
                Spread::from_summary(
                    samples.min(1 << 44),
                    [mean, min, max, Seconds(time(Entry::DelayDeviation).as_secs_f64())],
                )
            }),
            ..Figures::default()
        };
        let evidence = Evidence {
            busy: share(Entry::Busy),
            blocked: share(Entry::Blocked),
            drops: account.get(Entry::Drops),
            drop_weight: account.get(Entry::DropWeight).map(|thousandths| thousandths as f64 / 1e3),
            fixed_buffer: account.get(Entry::FixedBuffer).map(ByteCount),
            window_limited: share(Entry::WindowLimited),
            buffer_limited: share(Entry::BufferLimited),
            sending: share(Entry::Sending),
        };
        Self { figures, evidence }
    }
}
