//! Enough of TCP to fill a queue, to fall silent for a retransmission timeout, and to come back.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use super::network::{Body, MSS, Network, Segment};
use crate::protocol::io::SocketSample;
use crate::units::{BitRate, ByteCount, Moment};

const FIRST_TIMEOUT: Duration = Duration::from_secs(1);
const LEAST_TIMEOUT: Duration = Duration::from_millis(200);
const LONGEST_TIMEOUT: Duration = Duration::from_secs(120);
/// In segments.
const INITIAL_WINDOW: f64 = 10.0;
const RECEIVE_BUFFER: u64 = 64;

#[derive(Debug, Default)]
pub struct Tcp {
    pub established: bool,
    pub error: Option<io::ErrorKind>,
    /// Its owner has closed it, so data is answered with a reset.
    pub orphaned: bool,
    pub keepalive: Option<Duration>,
    segment: u64,
    /// The FIN takes up one number after the bytes.
    pub written: u64,
    pub closed: bool,
    literals: Vec<(u64, Vec<u8>)>,
    next: u64,
    pub acknowledged: u64,
    window: f64,
    threshold: f64,
    duplicates: u32,
    /// The highest number that was out at the last loss.
    recovery: u64,
    rtt: Option<(Duration, Duration)>,
    backoff: u32,
    retransmit_at: Option<Moment>,
    last_heard: Moment,
    echo: Option<Moment>,
    received: u64,
    read: u64,
    out_of_order: BTreeMap<u64, u64>,
    heard_literals: BTreeMap<u64, Vec<u8>>,
    fin_at: Option<u64>,
    counts: SocketSample,
}

/// The two ends of a connection, as one of them sees it.
pub type Ends = (SocketAddr, SocketAddr);

impl Tcp {
    pub fn new(network: &Network) -> Self {
        let counts = SocketSample { data_segments: Some(0), segments_in: Some(0), ..SocketSample::default() };
        let segment = network.batch(MSS, BitRate(u64::MAX)) * MSS;
        Self {
            segment,
            window: INITIAL_WINDOW,
            threshold: f64::MAX,
            counts,
            last_heard: network.now,
            ..Self::default()
        }
    }

    fn emit(&self, network: &mut Network, (local, peer): Ends, segment: Segment) {
        let acknowledged = self.established.then_some(self.received);
        network.send(
            local,
            peer,
            Body::Tcp(Segment { acknowledged, sent: network.now, echo: self.echo, ..segment }),
        );
    }

    fn timeout(&self) -> Duration {
        let usual =
            self.rtt.map_or(FIRST_TIMEOUT, |(mean, variation)| mean + LEAST_TIMEOUT.max(variation * 4));
        (usual * (1 << self.backoff.min(10))).min(LONGEST_TIMEOUT)
    }

    pub fn connect(&mut self, network: &mut Network, ends: Ends) {
        self.emit(network, ends, Segment { syn: true, ..Segment::default() });
        self.retransmit_at = Some(network.now + self.timeout());
    }

    pub fn reset(&mut self, network: &mut Network, ends: Ends) {
        self.emit(network, ends, Segment { reset: true, ..Segment::default() });
        self.error = Some(io::ErrorKind::ConnectionReset);
    }

    pub fn write(&mut self, bytes: Vec<u8>) {
        self.written += bytes.len() as u64;
        self.literals.push((self.written - bytes.len() as u64, bytes));
    }

    /// The test data that a sender may add now.
    pub fn room(&self) -> u64 {
        (2 * self.segment).saturating_sub(self.written.saturating_sub(self.next))
    }

    pub fn unacknowledged(&self) -> u64 {
        self.written.saturating_sub(self.acknowledged)
    }

    pub fn unread(&self) -> u64 {
        self.received.min(self.fin_at.unwrap_or(u64::MAX)) - self.read
    }

    pub fn is_at_eof(&self) -> bool {
        self.fin_at == Some(self.read) && self.received > self.read
    }

    pub fn discard(&mut self) -> u64 {
        let length = self.unread();
        self.read += length;
        length
    }

    pub fn read(&mut self, most: usize) -> Vec<u8> {
        let mut bytes = vec![b'0'; self.unread().min(most as u64) as usize];
        for (&at, literal) in &self.heard_literals {
            let (skipped, from) =
                (self.read.saturating_sub(at) as usize, at.saturating_sub(self.read) as usize);
            bytes
                .iter_mut()
                .skip(from)
                .zip(literal.iter().skip(skipped))
                .for_each(|(byte, heard)| *byte = *heard);
        }
        self.read += bytes.len() as u64;
        bytes
    }

    pub fn sample(&self) -> SocketSample {
        let undelivered = Some(ByteCount(self.unacknowledged()));
        SocketSample { undelivered, rtt: self.rtt.unwrap_or_default().0, ..self.counts }
    }

    fn send_from(&mut self, network: &mut Network, ends: Ends, sequence: u64) -> u64 {
        let length = self.segment.min(self.written.saturating_sub(sequence));
        let fin = self.closed && sequence + length == self.written;
        let within =
            |(at, bytes): &&(u64, Vec<u8>)| *at < sequence + length && at + bytes.len() as u64 > sequence;
        let literals = self.literals.iter().filter(within).cloned().collect();
        self.emit(network, ends, Segment { sequence, length, fin, literals, ..Segment::default() });
        self.retransmit_at.get_or_insert(network.now + self.timeout());
        sequence + length + u64::from(fin)
    }

    pub fn next_timer(&self) -> Moment {
        let idle = self.keepalive.map(|period| self.last_heard + period + period / 16);
        self.retransmit_at.or(idle).filter(|_| self.error.is_none()).unwrap_or(Moment::NEVER)
    }

    /// Sends what the window and the timers allow.
    pub fn transmit(&mut self, network: &mut Network, ends: Ends) {
        if self.error.is_some() {
            return;
        }
        if network.now >= self.next_timer() && self.retransmit_at.take().is_none() {
            self.emit(network, ends, Segment { probe: true, ..Segment::default() });
            self.last_heard = network.now;
        } else if self.retransmit_at.is_none() && !self.established {
            self.backoff += 1;
            return self.connect(network, ends);
        } else if self.retransmit_at.is_none() && self.next > self.acknowledged {
            (self.threshold, self.window, self.backoff) =
                ((self.window / 2.0).max(2.0), 1.0, self.backoff + 1);
            (self.recovery, self.next) = (self.next, self.acknowledged);
        }
        let end = self.written + u64::from(self.closed);
        while self.established
            && self.next < end
            && ((self.next - self.acknowledged) as f64) < self.window * self.segment as f64
        {
            self.next = self.send_from(network, ends, self.next);
        }
    }

    fn take_acknowledgement(&mut self, network: &mut Network, ends: Ends, segment: &Segment, up_to: u64) {
        let lost = if up_to > self.acknowledged {
            if let Some(sample) = segment.echo.map(|echo| network.now.since(echo)) {
                let smoothed = |(mean, variation): (Duration, Duration)| {
                    ((mean * 7 + sample) / 8, (variation * 3 + mean.abs_diff(sample)) / 4)
                };
                self.rtt = Some(self.rtt.map_or((sample, sample / 2), smoothed));
            }
            self.window += if self.window < self.threshold { 1.0 } else { 1.0 / self.window };
            (self.acknowledged, self.next, self.duplicates, self.backoff) =
                (up_to, self.next.max(up_to), 0, 0);
            self.retransmit_at = (self.next > up_to).then(|| network.now + self.timeout());
            up_to < self.recovery && self.next >= self.recovery
        } else {
            self.duplicates += u32::from(segment.answers_data && self.next > up_to);
            self.duplicates == 3 && segment.answers_data && up_to >= self.recovery
        };
        if lost && up_to >= self.recovery {
            (self.threshold, self.recovery) = ((self.window / 2.0).max(2.0), self.next);
            self.window = self.threshold;
        }
        if lost {
            self.send_from(network, ends, self.acknowledged);
        }
    }

    /// Says whether there was room for it.
    fn take_data(&mut self, now: Moment, segment: &Segment) -> bool {
        if self.unread() > RECEIVE_BUFFER * self.segment {
            return false;
        }
        let end = segment.sequence + segment.length;
        self.fin_at = self.fin_at.or(segment.fin.then_some(end));
        self.heard_literals.extend(segment.literals.iter().cloned());
        let known = self.out_of_order.entry(segment.sequence).or_default();
        *known = (end + u64::from(segment.fin)).max(*known);
        while let Some(first) = self.out_of_order.first_entry().filter(|first| *first.key() <= self.received)
        {
            self.received = self.received.max(first.remove());
        }
        if let Some(echo) = segment.echo.filter(|_| segment.length >= MSS) {
            self.counts.receiver_rtt = (self.counts.receiver_rtt * 7 + now.since(echo)) / 8;
        }
        true
    }

    pub fn receive(&mut self, network: &mut Network, ends: Ends, segment: &Segment) {
        if self.error.is_some() || (self.orphaned && segment.sequence + segment.length > self.received) {
            return if !segment.reset {
                self.reset(network, ends)
            };
        }
        if segment.reset {
            self.error = Some(if self.established {
                io::ErrorKind::ConnectionReset
            } else {
                io::ErrorKind::ConnectionRefused
            });
            return;
        }
        self.counts.segments_in = self.counts.segments_in.map(|count| count + 1);
        let (has_data, newly) =
            (segment.length > 0 || segment.fin, !std::mem::replace(&mut self.established, true));
        if newly {
            (self.retransmit_at, self.backoff) = (None, 0);
            self.rtt = segment.echo.map(|echo| (network.now.since(echo), network.now.since(echo) / 2));
        }
        if let Some(up_to) = segment.acknowledged.filter(|_| !segment.probe) {
            self.last_heard = network.now;
            self.take_acknowledgement(network, ends, segment, up_to);
        }
        let answers_data = has_data && self.take_data(network.now, segment);
        self.counts.data_segments = self
            .counts
            .data_segments
            .map(|count| count + u64::from(answers_data) + u64::from(segment.answers_data));
        self.echo = Some(segment.sent);
        if has_data || segment.probe || segment.syn {
            let syn = segment.syn && segment.acknowledged.is_none();
            self.emit(network, ends, Segment { syn, answers_data, ..Segment::default() });
        }
    }
}
