//! What the planner asks for, and what comes back. Sizes are of IP packets, and rates count Ethernet frames.

use std::time::Duration;

use ringperf_engine::{BitRate, ByteCount, Limit, Share};

use crate::results::check::Way;

/// Ethernet's header and checksum.
pub const FRAMING: ByteCount = ByteCount(18);
/// The length of a [`Slice`], but in a long watch.
pub const SLICE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// A trickle on many flows, for the round trip.
    Idle,
    /// Packets of many sizes.
    Sizes,
    Tcp,
    /// TCP in both directions at once.
    TcpBoth,
    /// TCP well under the capacity.
    PacedTcp,
    /// More UDP than the link is thought to carry.
    Flood,
    /// UDP in both directions at once, at what each carries alone.
    Duplex,
    /// Many flows, well under the capacity.
    Spread,
    /// One of those flows by itself.
    Alone,
    /// A few packets of each marking.
    Marks,
    /// A steady flow, for a long time.
    Watch,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Trial {
    pub step: Step,
    pub ways: Vec<Way>,
    /// In each direction, and of each marking.
    pub flows: u32,
    pub time: Duration,
    /// Of all flows of one direction. TCP may have none.
    pub rate: Option<BitRate>,
    /// Each size with its weight. TCP has one only where it must not exceed it.
    pub packets: Vec<(ByteCount, u32)>,
    /// The client's, to try a flow again.
    pub port: Option<u16>,
    /// Type-of-service bytes.
    pub markings: Vec<u8>,
    /// Whether the traffic's own delay is measured.
    pub times_delay: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Observation {
    /// By [`Way`].
    pub legs: [Option<Leg>; 2],
    /// Medians, before the traffic and during it.
    pub idle_round_trip: Option<Duration>,
    pub loaded_round_trip: Option<Duration>,
    /// The median of each slice, by its start.
    pub round_trips: Vec<(Duration, Duration)>,
    /// The starts of the slices in which probes were sent, and none was answered.
    pub unanswered: Vec<Duration>,
}

/// What became of one direction's traffic.
#[derive(Clone, Debug, Default)]
pub struct Leg {
    pub sent: BitRate,
    /// UDP's. One that could not be opened, and so sent nothing, is left out.
    pub flows: Vec<FlowCounts>,
    /// TCP's.
    pub streams: Vec<Stream>,
    /// At the receiver.
    pub slices: Vec<Slice>,
    /// The engine's verdict.
    pub limit: Option<Limit>,
    pub dropped_by_sender: u64,
    pub dropped_by_receiver: u64,
    /// Those that arrived with wrong bytes.
    pub altered: u64,
    /// Those that the receiving host threw away as damaged. They count as lost too.
    pub bad_checksums: u64,
    /// When the first altered one was sent.
    pub first_altered: Option<Duration>,
    /// TCP's that arrived, and those that it sent again.
    pub segments: u64,
    pub retransmits: u64,
    pub sizes: Vec<(ByteCount, Tally)>,
    pub marks: Vec<Marked>,
    /// `None` if they were not timed.
    pub outages: Option<Vec<Outage>>,
    /// Where that list ends, if there were more than it holds.
    pub outages_listed_until: Option<Duration>,
    /// The median rise of this direction's delay, by the probes.
    pub rise: Option<Duration>,
    /// How far the traffic's usual delay lay above its least.
    pub waiting: Option<Duration>,
    /// Of the sender's interface.
    pub interface_mtu: Option<ByteCount>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub sent: u64,
    pub lost: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct FlowCounts {
    /// The client's.
    pub port: u16,
    pub tally: Tally,
    pub reordered: u64,
    pub duplicates: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct Stream {
    /// The client's.
    pub port: u16,
    /// It moved nothing from the middle of the trial on, however long it was waited for.
    pub is_stalled: bool,
}

/// A short span of a trial. A packet is lost in the one in which a later packet shows that.
#[derive(Clone, Copy, Debug, Default)]
pub struct Slice {
    pub start: Duration,
    pub end: Duration,
    pub rate: BitRate,
    pub tally: Tally,
    pub reordered: u64,
    pub duplicates: u64,
}

/// The packets that were sent with one marking.
#[derive(Clone, Debug, Default)]
pub struct Marked {
    pub tos: u8,
    pub tally: Tally,
    /// How many arrived with each code point. Empty if the receiver cannot tell.
    pub dscp: Vec<(u8, u64)>,
    /// How many arrived with each value of the ECN field.
    pub ecn: [u64; 4],
}

#[derive(Clone, Copy, Debug)]
pub struct Outage {
    pub start: Duration,
    pub length: Duration,
}

pub fn scaled(rate: BitRate, factor: f64) -> BitRate {
    BitRate((rate.0 as f64 * factor).round() as u64)
}

pub fn ratio(part: BitRate, whole: BitRate) -> f64 {
    part.0 as f64 / whole.0.max(1) as f64
}

/// The rate of so many packets of this size in a second.
pub fn rate_of(packets_per_second: f64, packet: ByteCount) -> BitRate {
    BitRate((packets_per_second * (packet + FRAMING).0 as f64 * 8.0) as u64)
}

impl Trial {
    /// One flow, of no rate or size yet.
    pub fn new(step: Step, ways: &[Way], time: Duration) -> Self {
        Self {
            step,
            ways: ways.to_vec(),
            flows: 1,
            time,
            rate: None,
            packets: Vec::new(),
            port: None,
            markings: Vec::new(),
            times_delay: false,
        }
    }

    pub fn is_tcp(&self) -> bool {
        matches!(self.step, Step::Tcp | Step::TcpBoth | Step::PacedTcp)
    }

    /// Whether the round trip is probed.
    pub fn is_probed(&self) -> bool {
        self.is_tcp() || matches!(self.step, Step::Idle | Step::Flood)
    }

    /// In bytes.
    pub fn mean_frame(&self) -> f64 {
        let weights: u32 = self.packets.iter().map(|&(_, weight)| weight).sum();
        let bytes: u64 = self.packets.iter().map(|&(size, weight)| size.0 * u64::from(weight)).sum();
        bytes as f64 / f64::from(weights.max(1)) + FRAMING.0 as f64
    }

    /// Of all flows of one direction.
    pub fn packets_per_second(&self) -> f64 {
        self.rate.unwrap_or_default().0 as f64 / 8.0 / self.mean_frame()
    }

    pub fn largest_packet(&self) -> Option<ByteCount> {
        self.packets.iter().map(|&(size, _)| size).max()
    }

    /// A long trial has longer slices, so that their number stays bounded.
    pub fn slice(&self) -> Duration {
        SLICE * (self.time.as_secs() / 60 + 1) as u32
    }
}

impl Observation {
    pub fn leg(&self, way: Way) -> Option<&Leg> {
        self.legs[way as usize].as_ref()
    }
}

impl Tally {
    pub fn arrived(self) -> u64 {
        self.sent.saturating_sub(self.lost)
    }

    pub fn loss(self) -> Share {
        Share::of(self.lost as f64, self.sent as f64)
    }
}

impl std::iter::Sum for Tally {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |sum, part| Self {
            sent: sum.sent.saturating_add(part.sent),
            lost: sum.lost.saturating_add(part.lost),
        })
    }
}

impl FlowCounts {
    pub fn is_dead(&self) -> bool {
        self.tally.arrived() == 0
    }
}

impl Leg {
    pub fn live_flows(&self) -> impl Iterator<Item = &FlowCounts> + Clone {
        self.flows.iter().filter(|flow| !flow.is_dead())
    }

    /// The ports of the TCP streams that stalled.
    pub fn stalled(&self) -> impl Iterator<Item = u16> {
        self.streams.iter().filter(|stream| stream.is_stalled).map(|stream| stream.port)
    }

    /// Whether all of them did.
    pub fn hangs(&self) -> bool {
        !self.streams.is_empty() && self.stalled().count() == self.streams.len()
    }

    pub fn tally(&self) -> Tally {
        self.flows.iter().map(|flow| flow.tally).sum()
    }

    pub fn live_tally(&self) -> Tally {
        self.live_flows().map(|flow| flow.tally).sum()
    }

    /// Whether the receiver's own queues dropped most of what was lost.
    pub fn overran_receiver(&self) -> bool {
        self.dropped_by_receiver * 2 > self.live_tally().lost
    }

    /// The rates of the slices that lie within this span, in order.
    pub fn rates_within(&self, from: Duration, to: Duration) -> Vec<BitRate> {
        let within = self.slices.iter().filter(|slice| slice.start >= from && slice.end <= to);
        within.map(|slice| slice.rate).collect()
    }
}

pub fn mean(rates: &[BitRate]) -> BitRate {
    BitRate((rates.iter().map(|rate| rate.0 as f64).sum::<f64>() / rates.len().max(1) as f64) as u64)
}
