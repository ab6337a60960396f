//! The path: in each direction a tail-drop queue before a link.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::net::SocketAddr;
use std::time::Duration;

use super::scenario::{CLIENT, Path};
use crate::units::{BitRate, ByteCount, Moment};

/// Ethernet, IP and transport headers.
const UDP_OVERHEAD: u64 = 42;
const TCP_OVERHEAD: u64 = 66;
/// On a fast path one packet stands for this much time's worth of real ones.
const QUANTUM: Duration = Duration::from_millis(10);
pub const MSS: u64 = 1448;

#[derive(Clone, Debug, Default)]
pub struct Segment {
    pub syn: bool,
    pub reset: bool,
    pub fin: bool,
    /// It asks for an acknowledgement, and has no data.
    pub probe: bool,
    pub sequence: u64,
    pub length: u64,
    /// The bytes that matter, each run with its place in the stream. The others are test data.
    pub literals: Vec<(u64, Vec<u8>)>,
    pub acknowledged: Option<u64>,
    /// It answers data that was taken, in order or not.
    pub answers_data: bool,
    pub sent: Moment,
    pub echo: Option<Moment>,
}

/// `count` datagrams of `size` bytes, numbered on from the first.
#[derive(Clone, Debug)]
pub struct Datagrams {
    pub start: Vec<u8>,
    pub size: usize,
    pub count: u64,
}

#[derive(Clone, Debug)]
pub enum Body {
    Tcp(Segment),
    Udp(Datagrams),
    PortUnreachable,
}

#[derive(Clone, Debug)]
pub struct Packet {
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub body: Body,
}

pub struct Network {
    pub path: Path,
    pub now: Moment,
    random: fastrand::Rng,
    /// When each direction's queue will be empty.
    idle_at: [Moment; 2],
    packets: Vec<Option<Packet>>,
    in_flight: BinaryHeap<Reverse<(Moment, usize)>>,
}

impl Datagrams {
    pub fn one(bytes: Vec<u8>) -> Self {
        Self { size: bytes.len(), start: bytes, count: 1 }
    }

    pub fn first(&self) -> Vec<u8> {
        let mut bytes = self.start.clone();
        bytes.resize(self.size, b'0');
        bytes
    }
}

impl Network {
    pub fn new(path: Path, seed: u64) -> Self {
        let (random, now) = (fastrand::Rng::with_seed(seed), Moment(0));
        Self { path, now, random, idle_at: [now; 2], packets: Vec::new(), in_flight: BinaryHeap::new() }
    }

    /// How many packets of this size a sender at this rate puts into one.
    pub fn batch(&self, size: u64, rate: BitRate) -> u64 {
        (self.path.rate.min(rate).bytes_in(QUANTUM).0 / size).max(1)
    }

    fn time_for(&self, bytes: u64) -> Duration {
        Duration::from_secs_f64(bytes as f64 * 8.0 / self.path.rate.0 as f64)
    }

    pub fn send(&mut self, from: SocketAddr, to: SocketAddr, body: Body) {
        let (bytes, may_be_late) = match &body {
            Body::Tcp(segment) => (segment.length + segment.length.div_ceil(MSS).max(1) * TCP_OVERHEAD, true),
            // The receiver takes late datagrams one by one.
            Body::Udp(datagrams) => {
                (datagrams.count * (datagrams.size as u64 + UDP_OVERHEAD), datagrams.count < 64)
            }
            Body::PortUnreachable => (TCP_OVERHEAD, false),
        };
        let (path, time, least_queue) =
            (self.path, self.time_for(bytes), self.time_for(ByteCount(4 << 10).0));
        let idle_at = &mut self.idle_at[usize::from(from.ip() == CLIENT)];
        let is_down = path.outage.is_some_and(|(from, length)| {
            (from..from.saturating_add(length)).contains(&self.now.since(Moment(0)))
        });
        if is_down || idle_at.since(self.now) + time > path.queue.max(QUANTUM * 4).max(least_queue) {
            return;
        }
        *idle_at = self.now.max(*idle_at) + time;
        let mut arrival = *idle_at + path.delay;
        if may_be_late && self.random.f64() < path.reordering.0 {
            arrival += Duration::from_micros(self.random.u64(..20_000));
        }
        if self.random.f64() >= path.loss.0 {
            self.in_flight.push(Reverse((arrival, self.packets.len())));
            self.packets.push(Some(Packet { from, to, body }));
        }
    }

    pub fn next_arrival(&self) -> Moment {
        self.in_flight.peek().map_or(Moment::NEVER, |&Reverse((at, _))| at)
    }

    pub fn take_arrived(&mut self) -> Option<Packet> {
        let Reverse((_, index)) = (self.next_arrival() <= self.now).then(|| self.in_flight.pop())??;
        self.packets[index].take()
    }
}
