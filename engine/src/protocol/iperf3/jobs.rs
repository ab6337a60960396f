//! The streams of a test on iperf3's control connection, which are alike at both ends.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use crate::plan::{Bounceback, Dial, Length, Payload, Protocol, Transport, Workload};
use crate::protocol::classic::datagram::frame_fields;
use crate::protocol::io::StreamId;
use crate::protocol::liveness::GRACE;
use crate::protocol::requests;
use crate::protocol::session::Session;
use crate::protocol::spec::StreamSpec;
use crate::reconnect::{ReconnectTable, StreamKey};
use crate::report::TestInfo;
use crate::task::{
    ByteReceiver, DatagramReceiver, DatagramSender, Ending, Job, Load, Order, OutputFile, Responder, Task,
};
use crate::units::ByteCount;
use crate::wire::datagram::{HEADER_LEN, HeaderFormat, Layout};
use crate::wire::frames::SMALLEST_IN_FRAME;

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
    /// The test's own streams come first.
    pub groups: Vec<StreamSpec>,
    /// Whose kind of test it is.
    pub protocol: Protocol,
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
    pub on_channel: bool,
}

/// One stream's place in its test. Both ends list them in the same order.
#[derive(Clone, Copy, Debug)]
pub(super) struct Slot {
    pub group: usize,
    pub transport: Transport,
    /// The client sends it.
    pub is_forward: bool,
    /// Among those of its group and direction.
    pub index: u32,
    /// The server has no way to its client's socket, and sends nothing.
    pub is_unopened: bool,
}

/// What an end needs for requests that each have a connection.
#[derive(Clone, Copy)]
pub(super) enum Side<'a> {
    Client(&'a Dial),
    Server(&'a ReconnectTable),
}

/// Stream `index`'s part of an amount that is for all streams together, in whole `unit`s.
fn part_of(amount: ByteCount, unit: u64, streams: u32, index: u32) -> ByteCount {
    let (units, streams) = (amount.0.div_ceil(unit), u64::from(streams));
    ByteCount((units / streams + u64::from(u64::from(index) < units % streams)).saturating_mul(unit))
}

impl Streams {
    pub fn spec(&self) -> &StreamSpec {
        &self.groups[0]
    }

    pub fn slots(&self) -> Vec<Slot> {
        let mut slots = Vec::new();
        for (group, spec) in self.groups.iter().enumerate() {
            let directions = [(true, spec.direction.client_sends()), (false, spec.direction.server_sends())];
            for (is_forward, _) in directions.into_iter().filter(|&(_, is_used)| is_used) {
                let transport = spec.transport;
                slots.extend((0..spec.streams).map(|index| Slot {
                    group,
                    transport,
                    is_forward,
                    index,
                    is_unopened: false,
                }));
            }
        }
        slots
    }

    pub fn has_udp(&self) -> bool {
        self.groups.iter().any(|spec| spec.transport == Transport::Udp)
    }

    /// Whether the client (`forward`) or the server sends datagrams.
    pub fn sends_udp(&self, forward: bool) -> bool {
        self.slots().iter().any(|slot| slot.transport == Transport::Udp && slot.is_forward == forward)
    }

    /// Gives each further group a description, from the test's.
    pub fn describe_groups(&self, session: &mut Session) {
        Arc::make_mut(&mut session.info).threads_of_all_groups = Some(self.slots().len() as u32);
        for spec in &self.groups[1..] {
            let mut info = TestInfo { feedback: false, ..TestInfo::clone(&session.info) };
            spec.describe(&mut info);
            session.groups.push(Arc::new(info));
        }
    }

    fn load(&self, slot: Slot) -> Load {
        let spec = &self.groups[slot.group];
        // iperf3 sends only whole datagrams, and iperf 2 cuts its last one short.
        let whole_datagrams = spec.transport == Transport::Udp && self.protocol == Protocol::Iperf3;
        let unit = if whole_datagrams || matches!(spec.length, Length::Blocks(_)) { self.block.0 } else { 1 };
        let amount = spec.length.bytes(self.block).filter(|_| !self.peer_decides);
        let amount = amount.map(|amount| part_of(amount, unit, spec.streams, slot.index));
        Load {
            amount: if slot.is_unopened { Some(ByteCount(0)) } else { amount },
            delay: spec.first_turn(slot.index),
            peer_block: Some(self.block).filter(|_| !self.peer_is_ringperf),
            ..spec.load()
        }
    }

    fn format(&self) -> HeaderFormat {
        if self.long_counters { LONG_COUNT } else { SHORT_COUNT }
    }

    fn sender(&self, spec: &StreamSpec, load: Load) -> Job {
        if spec.transport == Transport::Tcp {
            let ending = if self.peer_decides { Ending::HalfCloseUntilTold } else { Ending::Drain };
            return Job::SendBytes(spec.byte_sender(load, &self.payload, ending));
        }
        let header = vec![0; if self.long_counters { HEADER_LEN } else { 12 }];
        Job::SendDatagrams(DatagramSender {
            smallest: spec.marked_frames().map_or(HEADER_LEN, |_| SMALLEST_IN_FRAME),
            frame_fields: spec.marked_frames().map(|_| frame_fields(None)),
            trip_times: spec.trip_times,
            ..DatagramSender::new(load, &self.payload, self.format().layout, header)
        })
    }

    fn receiver(&self, spec: &StreamSpec, index: u32) -> Job {
        if spec.transport == Transport::Tcp {
            let output = self.output_file.clone().map(|path| OutputFile { path, truncate: index == 0 });
            return Job::ReceiveBytes(ByteReceiver { output, ..spec.byte_receiver() });
        }
        let receiver =
            spec.datagram_receiver(if self.long_counters { |_| LONG_COUNT } else { |_| SHORT_COUNT });
        Job::ReceiveDatagrams(DatagramReceiver {
            frames: spec.marked_frames().map(|_| frame_fields(None)),
            ..receiver
        })
    }

    fn responder(
        &self,
        spec: &StreamSpec,
        bounce: Bounceback,
        table: &ReconnectTable,
        key: StreamKey,
    ) -> Job {
        match (spec.transport, spec.replies()) {
            (Transport::Udp, _) => self.receiver(spec, 0),
            (Transport::Tcp, Some(replies)) => {
                Job::CountRequests(table.admit(key, spec.load().block, replies))
            }
            (Transport::Tcp, None) => Job::Respond(Responder {
                exchange: requests::exchange(spec, bounce),
                already_read: Vec::new(),
            }),
        }
    }

    /// `key` names the stream to the server's listener.
    pub fn task(&self, slot: Slot, side: Side<'_>, key: StreamKey) -> Task {
        let (spec, load) = (&self.groups[slot.group], self.load(slot));
        let sends = slot.is_forward == matches!(side, Side::Client(_));
        let mut task = match (spec.workload, side) {
            (Workload::Bounceback(bounce), Side::Client(dial)) => {
                let datagrams = (self.format(), &[][..]);
                requests::requester(spec, bounce, load.amount, datagrams, (dial.clone(), key))
            }
            (Workload::Bounceback(bounce), Side::Server(table)) => {
                spec.task(self.responder(spec, bounce, table, key))
            }
            _ if sends => spec.task(self.sender(spec, load)),
            _ => spec.task(self.receiver(spec, slot.index)),
        };
        task.group = slot.group;
        task.timing.amount = load.amount.filter(|_| self.peer_is_ringperf || sends);
        task.timing.open_ended = self.peer_decides && sends;
        task
    }

    /// Has a receiver take what is still on its way, and end. A queue for each flow lets the message that the test
    /// is over overtake the data. `expected` is all that was sent: bytes on TCP, datagrams on UDP.
    pub fn finish_receiver(&self, session: &mut Session, id: StreamId, expected: Option<u64>) {
        let stream = &session.streams[id.0];
        let (progress, spec) = (stream.progress, &self.groups[stream.group]);
        let udp = spec.transport == Transport::Udp;
        let blocks = u32::try_from(progress.bytes.0 / spec.load().block.0).unwrap_or(u32::MAX).max(1);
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
