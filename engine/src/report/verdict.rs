//! What a test's figures mean: who lost the datagrams, and what set the rate.

use std::time::Duration;

use super::{End, Evidence, Figures, Flow};
use crate::units::{BitRate, ByteCount, Share};

/// A thread that works this much has no time to spare.
const SATURATED: f64 = 0.85;
/// A limit that held for this much of the time is the one to lift first.
const HELD_BACK: f64 = 0.3;
/// Loss below this does not set the rate.
const SLIGHT_LOSS: f64 = 1e-3;
/// A shorter test is mostly its start, and says nothing of a limit.
const TELLING_TIME: Duration = Duration::from_millis(100);
/// A fixed buffer below this keeps its thread busy with waking up, so the buffer is the thing to change.
const SMALL_BUFFER: ByteCount = ByteCount(256 << 10);
const RATE_REACHED: f64 = 0.99;

/// The streams of one direction, as one.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct DirectionReport {
    /// What this end did.
    pub flow: Flow,
    /// The senders' sum, if every stream has that end's figures.
    pub sender: Option<Figures>,
    /// The receivers' sum, likewise.
    pub receiver: Option<Figures>,
    /// The rate that all streams together were asked for, if the sender fell short of it.
    pub missed_rate: Option<BitRate>,
    /// Where lost datagrams were lost.
    pub loss: Option<LossSplit>,
    /// What set the rate.
    pub limit: Limit,
}

/// Lost datagrams by the place of their loss. A share that no counter tells is `None`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LossSplit {
    /// Dropped on the sending host.
    pub sender: Option<u64>,
    /// Lost in between.
    pub path: Option<u64>,
    /// Dropped at the receiver's socket.
    pub receiver: Option<u64>,
    /// `sender` is a lower bound: a queue can drop part of a GSO batch unseen.
    pub sender_is_bound: bool,
    /// `receiver` is an estimate: the socket counts a dropped GRO batch as one.
    pub receiver_is_estimate: bool,
}

/// What set the rate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Limit {
    /// The sending thread had no time to spare.
    SenderCore,
    /// The receiving thread had no time to spare.
    ReceiverCore,
    /// TCP's receive window, or a UDP receiver's socket buffer.
    ReceiveWindow,
    /// The sender's socket buffer.
    SendBuffer,
    /// The rate that was asked for was reached.
    AskedRate,
    /// The links between the two, the sender's own among them.
    Path,
    /// The evidence does not say.
    Unknown,
}

/// Round-trip times before the traffic, and during it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Latency {
    /// `tcp-echo`, `udp-echo` or `icmp`.
    pub method: &'static str,
    /// Before the traffic.
    pub idle: Option<RoundTrips>,
    /// During it.
    pub loaded: Option<RoundTrips>,
}

/// The times of the probes that were answered.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct RoundTrips {
    /// How many were answered.
    pub count: u64,
    /// How many were not.
    pub unanswered: u64,
    /// The median.
    pub p50: Duration,
    /// The 99th percentile.
    pub p99: Duration,
    /// The longest.
    pub max: Duration,
}

/// The sender and the receiver of one stream.
pub(crate) type Ends<'a> = (Option<&'a End>, Option<&'a End>);

impl LossSplit {
    /// Whether each known share is a count, and neither an estimate nor a bound.
    pub fn is_exact(&self) -> bool {
        !self.sender_is_bound && !self.receiver_is_estimate
    }

    fn of_stream((sender, receiver): Ends<'_>) -> Option<Self> {
        let lost = receiver?.figures.datagrams?.lost;
        let (near, far) = (sender.map(|end| end.evidence).unwrap_or_default(), receiver?.evidence);
        let none_lost = (lost == 0).then_some(0);
        let at_sender = near.drops.map(|drops| drops.min(lost)).or(none_lost);
        let rest = lost - at_sender.unwrap_or(0);
        let weighed = far.drops.map(|drops| (drops as f64 * far.drop_weight.unwrap_or(1.0)).round() as u64);
        let at_receiver = weighed.map(|drops| drops.min(rest)).or((rest == 0).then_some(0));
        let path = at_receiver.map(|drops| rest - drops).filter(|&path| path == 0 || at_sender.is_some());
        Some(Self {
            sender: at_sender,
            path,
            receiver: at_receiver,
            sender_is_bound: near.drop_weight.is_some() && path != Some(0),
            receiver_is_estimate: far.drop_weight.is_some() && at_receiver.is_some_and(|drops| drops > 0),
        })
    }

    fn plus(self, other: Self) -> Self {
        let add = |first: Option<u64>, second: Option<u64>| Some(first?.saturating_add(second?));
        Self {
            sender: add(self.sender, other.sender),
            path: add(self.path, other.path),
            receiver: add(self.receiver, other.receiver),
            sender_is_bound: self.sender_is_bound || other.sender_is_bound,
            receiver_is_estimate: self.receiver_is_estimate || other.receiver_is_estimate,
        }
    }
}

/// The ends of one side of a direction; empty unless every stream has one.
struct Side<'a>(Vec<&'a End>);

impl<'a> Side<'a> {
    fn of(ends: impl Iterator<Item = Option<&'a End>>) -> Self {
        Self(ends.collect::<Option<_>>().unwrap_or_default())
    }

    fn sum(&self) -> Option<Figures> {
        Figures::sum(self.0.iter().map(|end| &end.figures))
    }

    fn mean(&self, pick: fn(&Evidence) -> Option<Share>) -> Option<f64> {
        let total: Option<f64> = self.0.iter().map(|end| pick(&end.evidence).map(|share| share.0)).sum();
        total.filter(|_| !self.0.is_empty()).map(|total| total / self.0.len() as f64)
    }

    fn exceeds(&self, pick: fn(&Evidence) -> Option<Share>, level: f64) -> bool {
        self.mean(pick).is_some_and(|share| share > level)
    }

    fn is_saturated(&self) -> bool {
        self.exceeds(|evidence| evidence.busy, SATURATED)
    }

    fn has_fixed_buffer(&self) -> bool {
        self.0.iter().any(|end| end.evidence.fixed_buffer.is_some())
    }

    /// The path would take more than a small fixed send buffer holds. The kernel's own timer misses
    /// this when the whole buffer is in flight at once.
    fn has_unused_congestion_window(&self) -> bool {
        self.0.iter().any(|end| {
            let sizes = end.evidence.fixed_buffer.zip(end.figures.tcp);
            sizes.is_some_and(|(buffer, tcp)| buffer < SMALL_BUFFER.min(tcp.congestion_window))
        })
    }

    /// What held back a receiver that could not take more.
    fn receiver_limit(&self) -> Limit {
        let cramped =
            self.0.iter().any(|end| end.evidence.fixed_buffer.is_some_and(|size| size < SMALL_BUFFER));
        if self.is_saturated() && !cramped { Limit::ReceiverCore } else { Limit::ReceiveWindow }
    }
}

impl DirectionReport {
    /// `asked` is the rate of each stream, and `planned` the time that it was to be held for.
    pub(crate) fn judge(
        flow: Flow,
        streams: &[Ends<'_>],
        asked: Option<BitRate>,
        planned: Option<Duration>,
    ) -> Self {
        let senders = Side::of(streams.iter().map(|ends| ends.0));
        let receivers = Side::of(streams.iter().map(|ends| ends.1));
        let (sender, receiver) = (senders.sum(), receivers.sum());
        let asked = asked.map(|rate| BitRate(rate.0.saturating_mul(streams.len() as u64)));
        let reached = asked.zip(sender.as_ref().or(receiver.as_ref())).and_then(|(asked, sent)| {
            // TCP's time includes the last round trip, in which nothing was to be sent.
            let time = planned.map_or(sent.duration(), |planned| planned.min(sent.duration()));
            let reached = sent.bytes.per(time).0 as f64 >= asked.0 as f64 * RATE_REACHED;
            // A UDP receiver alone cannot tell a slow sender from loss.
            (reached || sender.is_some() || sent.datagrams.is_none_or(|counts| counts.lost == 0))
                .then_some(reached)
        });
        let splits: Option<Vec<_>> = streams.iter().copied().map(LossSplit::of_stream).collect();
        let loss = splits.and_then(|splits| splits.into_iter().reduce(LossSplit::plus));
        let udp = sender.iter().chain(&receiver).any(|figures| figures.datagrams.is_some());
        let lossy =
            receiver.as_ref().and_then(|sum| sum.datagrams).is_some_and(|sum| sum.loss().0 > SLIGHT_LOSS);
        let limit = match loss {
            Some(split) if lossy => blame_loss(split, &receivers),
            _ if reached == Some(true) => Limit::AskedRate,
            _ if sender.iter().chain(&receiver).all(|figures| figures.duration() < TELLING_TIME) => {
                Limit::Unknown
            }
            _ if udp => udp_limit(&senders),
            _ => tcp_limit(&senders, &receivers),
        };
        Self { flow, sender, receiver, missed_rate: asked.filter(|_| reached == Some(false)), loss, limit }
    }
}

fn blame_loss(split: LossSplit, receivers: &Side<'_>) -> Limit {
    let elsewhere = split.sender.unwrap_or(0).saturating_add(split.path.unwrap_or(0));
    match (split.receiver, split.path) {
        (Some(at_receiver), Some(_)) if at_receiver > elsewhere => receivers.receiver_limit(),
        // A drop on the sending host is its link's queue running over.
        (Some(_), Some(_)) | (Some(0), None) => Limit::Path,
        _ => Limit::Unknown,
    }
}

fn udp_limit(senders: &Side<'_>) -> Limit {
    if senders.exceeds(|evidence| evidence.blocked, HELD_BACK) {
        Limit::Path
    } else if senders.is_saturated() {
        Limit::SenderCore
    } else {
        Limit::Unknown
    }
}

fn tcp_limit(senders: &Side<'_>, receivers: &Side<'_>) -> Limit {
    if senders.exceeds(|evidence| evidence.window_limited, HELD_BACK) {
        receivers.receiver_limit()
    } else if senders.exceeds(|evidence| evidence.buffer_limited, HELD_BACK)
        || senders.has_unused_congestion_window()
    {
        Limit::SendBuffer
    } else if senders.is_saturated() {
        Limit::SenderCore
    } else if receivers.is_saturated() {
        Limit::ReceiverCore
    } else if senders.exceeds(|evidence| evidence.sending, SATURATED) && !senders.has_fixed_buffer() {
        Limit::Path
    } else {
        Limit::Unknown
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::DatagramFigures;
    use crate::units::ByteCount;

    fn udp(lost: u64, drops: Option<u64>, drop_weight: Option<f64>, busy: f64) -> End {
        let figures = Figures {
            end: Duration::from_secs(1),
            bytes: ByteCount((10_000 - lost) * 125),
            datagrams: Some(DatagramFigures { total: 10_000, lost, ..DatagramFigures::default() }),
            ..Figures::default()
        };
        End {
            figures,
            evidence: Evidence { drops, drop_weight, busy: Some(Share(busy)), ..Evidence::default() },
        }
    }

    fn judge(sender: &End, receiver: &End, asked: u64) -> DirectionReport {
        DirectionReport::judge(Flow::Sending, &[(Some(sender), Some(receiver))], Some(BitRate(asked)), None)
    }

    #[test]
    fn loss_is_split_by_the_counters() {
        let report = judge(&udp(0, Some(10), None, 0.1), &udp(500, Some(40), None, 0.1), 10_000_000);
        let split = report.loss.unwrap();
        assert_eq!((split.sender, split.path, split.receiver), (Some(10), Some(450), Some(40)));
        assert_eq!((split.is_exact(), report.limit), (true, Limit::Path));
    }

    #[test]
    fn dropped_batches_are_weighed_and_called_an_estimate() {
        let report = judge(&udp(0, Some(0), None, 0.1), &udp(3840, Some(96), Some(40.0), 0.95), 10_000_000);
        let split = report.loss.unwrap();
        assert_eq!((split.path, split.receiver, split.receiver_is_estimate), (Some(0), Some(3840), true));
        assert_eq!(report.limit, Limit::ReceiverCore);
    }

    #[test]
    fn without_the_receivers_counter_no_one_is_blamed() {
        let report = judge(&udp(0, Some(0), None, 0.1), &udp(500, None, None, 0.1), 10_000_000);
        assert_eq!((report.loss.unwrap().path, report.limit), (None, Limit::Unknown));
    }

    #[test]
    fn a_rate_is_reached_or_said_to_be_missed() {
        let (sender, receiver) = (udp(0, Some(0), None, 0.99), udp(0, Some(0), None, 0.1));
        let (reached, missed) =
            (judge(&sender, &receiver, 10_000_000), judge(&sender, &receiver, 20_000_000));
        assert_eq!((reached.limit, reached.missed_rate), (Limit::AskedRate, None));
        assert_eq!((missed.limit, missed.missed_rate), (Limit::SenderCore, Some(BitRate(20_000_000))));
    }
}
