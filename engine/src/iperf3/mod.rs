//! The parts of iperf3's protocol that client and server share.

#[cfg_attr(not(feature = "auth"), path = "without_auth.rs")]
pub(crate) mod auth;
mod channel;
pub(crate) mod results;

use std::fs::File;
use std::path::Path;
use std::time::Duration;

use crate::error::{Error, Result};
use crate::plan::{Length, Payload, Transport};
use crate::report::Flow;
use crate::session::Terms;
use crate::stream::{ByteSender, DatagramReceiver, DatagramSender, Ending, Inbox, Job, Source};
use crate::units::ByteCount;
use crate::wire::datagram::{Dialect, HEADER_LEN};
use crate::wire::frames::FrameFields;

pub(crate) use channel::{Channel, frame};

/// iperf3's TCP block. It is what `-k` counts and what the JSON reports, whatever the engine writes at once.
pub(crate) const USUAL_TCP_BLOCK: ByteCount = ByteCount(128 << 10);
pub(crate) const USUAL_DATAGRAM: ByteCount = ByteCount(1460);

/// What one end's streams have in common.
pub(crate) struct Streams<'a> {
    pub terms: &'a Terms,
    /// In each direction.
    pub count: u32,
    /// The block that the parameters name.
    pub block: ByteCount,
    pub long_counters: bool,
    pub payload: &'a Payload,
    pub output_file: Option<&'a Path>,
    pub ending: Ending,
    /// The peer counts each byte as it comes, and ends the test only once all its TCP data is acknowledged.
    pub peer_is_ringperf: bool,
}

pub(crate) fn create_output(path: &Path) -> Result<File> {
    File::options().create(true).append(true).open(path).map_err(|cause| Error::file("write", path, &cause))
}

/// Stream `index`'s part of an amount that is for all streams together, in whole `unit`s.
fn part_of(amount: ByteCount, unit: u64, streams: u32, index: u32) -> ByteCount {
    let (units, streams) = (amount.0.div_ceil(unit), u64::from(streams));
    ByteCount((units / streams + u64::from(u64::from(index) < units % streams)).saturating_mul(unit))
}

impl Streams<'_> {
    /// The job of the stream that is number `index` in its direction.
    pub fn job(&self, flow: Flow, index: u32, inbox: Option<Inbox>) -> Result<Job> {
        let (terms, dialect) = (self.terms, Dialect::iperf3(self.long_counters));
        let udp = terms.transport == Transport::Udp;
        let unit = if udp || matches!(terms.length, Length::Blocks(_)) { self.block.0 } else { 1 };
        let mut load = terms.load();
        load.amount = terms.length.bytes(self.block).map(|amount| part_of(amount, unit, self.count, index));
        load.peer_block = Some(self.block).filter(|_| !self.peer_is_ringperf);
        Ok(match (flow, udp) {
            (Flow::Sending, false) => {
                let source = Source::open(self.payload)?;
                Job::SendBytes(ByteSender {
                    load,
                    source,
                    preamble: Vec::new(),
                    header_data: ByteCount(0),
                    bursts: false,
                    ending: self.ending,
                })
            }
            (Flow::Sending, true) => Job::SendDatagrams(DatagramSender {
                load,
                source: Source::open(self.payload)?,
                layout: dialect.layout,
                header: vec![0; if self.long_counters { HEADER_LEN } else { 12 }],
                // Receivers take a datagram of 12 bytes for an abridged one.
                smallest: HEADER_LEN,
                frame_fields: FrameFields::of_version(None),
                trip_times: false,
                stops_on_icmp: false,
                entry: None,
            }),
            (Flow::Receiving, false) => {
                let mut receiver = terms.byte_receiver();
                if self.peer_is_ringperf {
                    receiver.watch.linger = Duration::ZERO;
                }
                receiver.output = self.output_file.map(create_output).transpose()?;
                if let Some(file) = receiver.output.as_ref().filter(|_| index == 0) {
                    // A device or a pipe has no length to reset.
                    let _ = file.set_len(0);
                }
                Job::ReceiveBytes(receiver)
            }
            (Flow::Receiving, true) => Job::ReceiveDatagrams(DatagramReceiver {
                dialect: Some(dialect),
                starts_on_arrival: false,
                inbox,
                trip_times: false,
                frames: None,
                watch: terms.watch(),
            }),
        })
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
