//! The send and receive loops: written once, generic over the backend, and blind to the protocol's handshakes.

mod bounce;
mod bulk;
mod cadence;
mod control;
mod cues;
mod evidence;
mod host_change;
mod host_watch;
mod inbox;
mod ledger;
mod meter;
mod payload;
mod receive_bytes;
mod receive_datagrams;
mod run;
mod send_bytes;
mod send_datagrams;
mod send_queue;
mod spin;
mod stage;
mod stride;
mod worker;

use std::time::Duration;

use crate::error::{Error, Result};
use crate::plan::{EngineOptions, Measurements};
use crate::report::{DatagramFigures, End, EngineReport, Figures, Flow};
use crate::sys::{CpuTime, Link};
use crate::units::{ByteCount, Moment, Stamp};
use crate::wire::datagram::Layout;

pub(crate) use bounce::{BounceClient, BounceServer};
pub(crate) use cadence::{Load, Pace};
pub(crate) use control::{Control, Order};
pub(crate) use cues::Cues;
pub(crate) use inbox::{Inbox, Mailbox, Parcel};
pub(crate) use payload::Source;
pub(crate) use receive_bytes::ByteReceiver;
pub(crate) use receive_datagrams::DatagramReceiver;
pub(crate) use run::{GRACE, Watch};
pub(crate) use send_bytes::{ByteSender, Ending};
pub(crate) use send_datagrams::{DatagramSender, Entry};
pub(crate) use worker::Worker;

/// The loop that a stream runs.
pub(crate) enum Job {
    SendBytes(ByteSender),
    ReceiveBytes(ByteReceiver),
    SendDatagrams(DatagramSender),
    ReceiveDatagrams(DatagramReceiver),
    Bounce(BounceClient),
    Echo(BounceServer),
}

impl Job {
    pub fn flow(&self) -> Flow {
        match self {
            Self::SendBytes(_) | Self::SendDatagrams(_) | Self::Bounce(_) => Flow::Sending,
            Self::ReceiveBytes(_) | Self::ReceiveDatagrams(_) | Self::Echo(_) => Flow::Receiving,
        }
    }
}

/// A protocol's own steps on a stream's socket, run on the stream's thread around its loop.
pub(crate) trait Handshake: Send {
    /// Before the loop. One that had to wait for the peer returns the data that it read meanwhile,
    /// and the stream's time then starts when it returns.
    fn open(&mut self, _link: &Link, _control: &Control) -> Result<Option<ByteCount>> {
        Ok(None)
    }

    /// A few times a second, and when the loop fails: has the peer said something that ends the test?
    fn check(&mut self, _link: &Link) -> Result<()> {
        Ok(())
    }

    /// Whether another thread may send on the socket while the loop runs.
    fn shares_socket(&self) -> bool {
        false
    }

    /// After the figures are final.
    fn close(&mut self, _link: &Link, _control: &Control, _outcome: &mut Outcome) -> Result<()> {
        Ok(())
    }
}

/// For a protocol that does all its talking elsewhere.
pub(crate) struct NoHandshake;

impl Handshake for NoHandshake {}

/// The times that govern a stream.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Timing {
    /// When its clock starts; by default, with the session's other streams.
    pub start: Option<Moment>,
    pub omit: Duration,
    /// How long it is to last after the warm-up.
    pub planned: Option<Duration>,
    pub idle_timeout: Duration,
}

/// Everything that a stream's thread needs.
pub(crate) struct Task {
    pub link: Link,
    pub job: Job,
    pub handshake: Box<dyn Handshake>,
    pub timing: Timing,
    pub engine: EngineOptions,
    pub measure: Measurements,
    /// The user fixed the socket's buffers.
    pub fixed_buffer: bool,
    pub connect_time: Option<Duration>,
}

/// How a stream went.
#[derive(Clone, Debug, Default)]
pub(crate) struct Outcome {
    pub local: End,
    pub remote: Option<End>,
    /// When the part that counts began.
    pub zero: Moment,
    /// What the warm-up took, which `local` leaves out.
    pub omitted: Omitted,
    pub engine: EngineReport,
    pub cpu: CpuTime,
    pub mss: Option<ByteCount>,
    pub congestion: Option<String>,
    pub read_lengths: Vec<(ByteCount, u64)>,
    /// A classic UDP stream's end: the one to send, or the one that came.
    pub fin: Option<Fin>,
    pub peer_is_ringperf: bool,
    pub failure: Option<Error>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Omitted {
    pub bytes: ByteCount,
    pub datagrams: DatagramFigures,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Fin {
    pub layout: Layout,
    pub total: u64,
    pub sent: Stamp,
    /// The datagram's length.
    pub length: usize,
}

/// What a stream's thread tells its session.
pub(crate) enum Note {
    Ready,
    Interval(Box<Figures>),
    /// No more intervals will come.
    Measured,
    Done(Box<Outcome>),
}
