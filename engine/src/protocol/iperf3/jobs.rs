//! The streams of an iperf3 test, which are alike at both ends.

use std::path::PathBuf;
use std::time::Duration;

use crate::plan::{Length, Payload, Transport};
use crate::protocol::io::StreamId;
use crate::protocol::liveness::GRACE;
use crate::protocol::session::Session;
use crate::protocol::spec::StreamSpec;
use crate::report::Flow;
use crate::task::{ByteReceiver, ByteSender, DatagramSender, Ending, Job, Order, OutputFile, Task};
use crate::units::ByteCount;
use crate::wire::datagram::{HEADER_LEN, HeaderFormat, Layout};

pub(super) const USUAL_DATAGRAM: ByteCount = ByteCount(1460);
/// On a fast path, this much silence after the end of a test means that nothing more is on its way.
const LINGER: Duration = Duration::from_millis(50);
/// A slow path has its longer gaps, and this many of them make the same silence.
const GAPS_TO_LINGER: u32 = 3;

/// A sender's datagrams have at least 16 bytes.
pub const SHORT_COUNT: HeaderFormat =
    HeaderFormat { layout: Layout::Count32, first_id: 1, unused_length: Some(12) };
pub const LONG_COUNT: HeaderFormat =
    HeaderFormat { layout: Layout::Count64, first_id: 1, unused_length: None };

/// What one end's streams have in common.
pub(super) struct Streams {
    pub spec: StreamSpec,
    /// In each direction.
    pub count: u32,
    /// The block that the parameters name.
    pub block: ByteCount,
    pub long_counters: bool,
    pub payload: Payload,
    pub output_file: Option<PathBuf>,
    /// The peer counts each byte as it comes, and ends the test only once all its TCP data is acknowledged.
    pub peer_is_ringperf: bool,
    /// The peer ends the test once it has had enough, and then stops reading. It may need more than was asked for,
    /// to make up for what was lost or is still on its way.
    pub peer_decides: bool,
}

/// Stream `index`'s part of an amount that is for all streams together, in whole `unit`s.
fn part_of(amount: ByteCount, unit: u64, streams: u32, index: u32) -> ByteCount {
    let (units, streams) = (amount.0.div_ceil(unit), u64::from(streams));
    ByteCount((units / streams + u64::from(u64::from(index) < units % streams)).saturating_mul(unit))
}

impl Streams {
    /// The task of the stream that is number `index` in its direction.
    pub fn task(&self, flow: Flow, index: u32) -> Task {
        let (spec, udp) = (&self.spec, self.spec.transport == Transport::Udp);
        let unit = if udp || matches!(spec.length, Length::Blocks(_)) { self.block.0 } else { 1 };
        let mut load = spec.load();
        let amount = spec.length.bytes(self.block).filter(|_| !self.peer_decides);
        load.amount = amount.map(|amount| part_of(amount, unit, self.count, index));
        load.peer_block = Some(self.block).filter(|_| !self.peer_is_ringperf);
        let mut task = spec.task(match (flow, udp) {
            (Flow::Sending, false) => {
                let ending = if self.peer_decides { Ending::HalfCloseUntilTold } else { Ending::Drain };
                Job::SendBytes(ByteSender::new(load, &self.payload, ending))
            }
            (Flow::Sending, true) => {
                let (layout, header) =
                    if self.long_counters { (Layout::Count64, HEADER_LEN) } else { (Layout::Count32, 12) };
                Job::SendDatagrams(DatagramSender::new(load, &self.payload, layout, vec![0; header]))
            }
            (Flow::Receiving, false) => {
                let output = self.output_file.clone().map(|path| OutputFile { path, truncate: index == 0 });
                Job::ReceiveBytes(ByteReceiver { output, ..spec.byte_receiver() })
            }
            (Flow::Receiving, true) => Job::ReceiveDatagrams(spec.datagram_receiver(if self.long_counters {
                |_| LONG_COUNT
            } else {
                |_| SHORT_COUNT
            })),
        });
        task.timing.open_ended = self.peer_decides && flow == Flow::Sending;
        task
    }

    /// Has a receiver take what is still on its way, and end. A queue for each flow lets the message that the test
    /// is over overtake the data. `expected` is all that was sent: bytes on TCP, datagrams on UDP.
    pub fn finish_receiver(&self, session: &mut Session, id: StreamId, expected: Option<u64>) {
        let stream = &session.streams[id.0];
        let (progress, udp) = (stream.progress, self.spec.transport == Transport::Udp);
        let blocks = u32::try_from(progress.bytes.0 / self.block.0).unwrap_or(u32::MAX).max(1);
        let mean_gap = progress.moved_at.since(progress.began.unwrap_or(progress.moved_at)) / blocks;
        let slowness =
            if udp { mean_gap.saturating_sub(stream.timing.gap) * GAPS_TO_LINGER } else { Duration::ZERO };
        let linger =
            if self.peer_is_ringperf && !udp { Duration::ZERO } else { LINGER + slowness.min(GRACE * 2) };
        session.order(id, Order::Finish { expected, linger });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_amount_is_shared_out_whole() {
        let parts = |amount, unit| {
            (0..3).map(|index| part_of(ByteCount(amount), unit, 3, index).0).collect::<Vec<_>>()
        };
        assert_eq!(parts(1000, 1), [334, 333, 333]);
        assert_eq!(parts(1001, 100), [400, 400, 300]);
    }
}
