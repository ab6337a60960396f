//! What a stream is to do, and what it tells while it runs and when it has ended. It names no protocol.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use crate::error::Error;
use crate::plan::{Dial, EngineOptions, Isochronous, Measurements, Payload, SizeMix};
use crate::reconnect::{Reconnecting, Replies};
use crate::report::{DatagramFigures, End, EngineReport, Figures, Flow};
use crate::stats::RequestLog;
use crate::sys::topology::InterruptCores;
use crate::units::{BitRate, ByteCount, CpuTime, Moment, Stamp};
use crate::wire::datagram::{HEADER_LEN, HeaderFormat, Layout};
use crate::wire::frames::FrameFields;
use crate::wire::pattern::Seed;

/// The most that one write takes from a built-in payload.
pub(crate) const PATTERN_LEN: usize = 1 << 20;
/// What a paced stream writes at once, where the user names no size: this much time's worth.
const PACED_WRITE: Duration = Duration::from_millis(1);
const MIN_PACED_WRITE: u64 = 1 << 10;
/// A timed burst's size, where the user names none.
const BURST: ByteCount = ByteCount(128 << 10);

#[derive(Clone, Copy, Debug)]
pub(crate) enum Pace {
    Flat,
    Steady { rate: BitRate, burst: Option<u32> },
    Frames(Isochronous),
}

/// What a sender is to send.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Load {
    pub pace: Pace,
    /// Of a steady pace whose rate is drawn anew now and then.
    pub deviation: Option<BitRate>,
    /// From the stream's start to that of a steady pace.
    pub delay: Duration,
    pub block: ByteCount,
    /// The engine chose the block's size, so a TCP write may be larger.
    pub any_block: bool,
    /// The peer counts only whole blocks of this size.
    pub peer_block: Option<ByteCount>,
    /// How much, after the warm-up.
    pub amount: Option<ByteCount>,
    /// Each datagram then stands for a block in the pace and the amount, whatever its size.
    pub mix: Option<SizeMix>,
    /// The payload follows from this, for the receiver to check.
    pub seed: Option<Seed>,
}

pub(crate) struct ByteSender {
    pub load: Load,
    pub payload: Payload,
    /// The protocol's header, which goes first.
    pub preamble: Vec<u8>,
    /// How much of the header, sent here or earlier, counts as data.
    pub header_data: ByteCount,
    /// Start each block, or each frame, with a header that carries its time.
    pub bursts: bool,
    pub ending: Ending,
    /// The user's bound on what waits to be sent.
    pub prefetch: Option<ByteCount>,
    /// Each write is a message of SCTP, which does not tell how many bytes are unacknowledged.
    pub sends_messages: bool,
}

/// What a TCP sender does after its last write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    /// Sends a FIN, and waits until all is acknowledged.
    HalfClose,
    /// The same, until the peer hangs up: it reads only for a set time. What it had acknowledged by then counts.
    HalfCloseUntilDropped,
    /// The same, until told to finish: the peer has stopped counting by then, but may be blocked in a read.
    HalfCloseUntilTold,
    /// Waits until all is acknowledged.
    Drain,
}

pub(crate) struct ByteReceiver {
    pub read_size: Option<ByteCount>,
    /// The data is made of bursts with headers.
    pub bursts: bool,
    pub trip_times: bool,
    pub frames: Option<Isochronous>,
    pub output: Option<OutputFile>,
    pub quick_ack: bool,
    /// Read no faster than this.
    pub rate: Option<BitRate>,
    pub seed: Option<Seed>,
    /// End once more than this has come.
    pub most: Option<ByteCount>,
}

pub(crate) struct OutputFile {
    pub path: PathBuf,
    /// Of several streams that append to it, one empties it first.
    pub truncate: bool,
}

#[derive(Clone)]
pub(crate) struct DatagramSender {
    pub load: Load,
    pub payload: Payload,
    /// The protocol's datagrams, which go first and are not counted.
    pub preamble: Vec<Vec<u8>>,
    pub layout: Layout,
    /// The start of every datagram. Its number and time are filled in.
    pub header: Vec<u8>,
    /// The least that a datagram may be cut to.
    pub smallest: usize,
    pub frame_fields: Option<FrameFields>,
    /// The receiver takes each datagram's delay, so none may wait behind other messages with its time stamped.
    pub trip_times: bool,
    /// Any ICMP error ends the stream, since nothing proves that the peer wants it.
    pub stops_on_icmp: bool,
    /// Nothing else is sent on the socket while the stream runs.
    pub sole_sender: bool,
    pub entry: Option<Entry>,
}

/// How one of several streams enters a server that takes them one by one.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Entry {
    /// The wait before each of the first two sends. It is part of the stream's time.
    pub hold: Duration,
}

pub(crate) struct DatagramReceiver {
    /// Tells the stream's format from any one of its datagrams.
    pub recognise: fn(&[u8]) -> HeaderFormat,
    /// The stream's time starts with its first datagram.
    pub starts_on_arrival: bool,
    pub trip_times: bool,
    pub frames: Option<FrameFields>,
    pub mix: Option<SizeMix>,
    pub seed: Option<Seed>,
    pub outages: bool,
    /// Each datagram is a request.
    pub replies: Option<Replies>,
    /// End once more than this has come.
    pub most: Option<ByteCount>,
}

/// The header of a request, which comes back as the reply.
pub(crate) trait RequestCodec: Send + Sync {
    fn write_request(&self, request: &mut [u8], id: u32, sent: Stamp);
    /// Whether the request ends the stream, and gets no reply.
    fn is_last(&self, request: &[u8]) -> bool;
    fn make_reply(&self, request: &mut [u8], received: Stamp, sent: Stamp);
    /// When the peer got the request, by its clock; `None` if these bytes are no reply.
    fn read_reply(&self, reply: &[u8]) -> Option<Stamp>;
}

/// Requests, each answered before the next.
pub(crate) struct Exchange {
    pub size: ByteCount,
    pub reply: ByteCount,
    pub hold: Duration,
    pub quick_ack: bool,
    pub codec: Arc<dyn RequestCodec>,
}

/// Requests that are numbered datagrams. A reply starts with its request's header.
pub(crate) struct DatagramExchange {
    pub request: Vec<u8>,
    pub format: HeaderFormat,
    pub replies: Replies,
}

/// Requests that each have a connection, which the peer closes behind its reply.
pub(crate) struct Reconnection {
    pub dial: Dial,
    pub request: Vec<u8>,
    pub reply: ByteCount,
}

/// What carries a stream's requests.
pub(crate) enum Carrier {
    Connection(Exchange),
    Datagrams(DatagramExchange),
    Reconnection(Box<Reconnection>),
}

pub(crate) struct Requester {
    pub carrier: Carrier,
    pub trip_times: bool,
    pub burst: u32,
    pub period: Duration,
    /// Requests to make in all.
    pub count: Option<u64>,
}

pub(crate) struct Responder {
    pub exchange: Exchange,
    /// The start of the first request, which told what the connection is for.
    pub already_read: Vec<u8>,
}

/// The loop that a stream runs.
pub(crate) enum Job {
    SendBytes(ByteSender),
    ReceiveBytes(ByteReceiver),
    SendDatagrams(DatagramSender),
    ReceiveDatagrams(DatagramReceiver),
    Request(Requester),
    Respond(Responder),
    /// Counts the requests that the listener answers, until the peer closes.
    CountRequests(Arc<Reconnecting>),
}

/// The times that govern a stream. It has no timeouts: its session tells it when to give up.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Timing {
    pub omit: Duration,
    /// How long it is to last after the warm-up.
    pub planned: Option<Duration>,
    /// How much it is to carry after the warm-up, where its sender keeps to that.
    pub amount: Option<ByteCount>,
    /// A sender goes on past its time, until it is told to finish.
    pub open_ended: bool,
    /// The time that the sender may rightly leave between two blocks.
    pub gap: Duration,
}

pub(crate) struct Task {
    pub job: Job,
    pub timing: Timing,
    /// It starts with the test's other streams, or when any of its receivers begins. Otherwise it awaits a [`Start`].
    pub at_barrier: bool,
    pub engine: EngineOptions,
    pub measure: Measurements,
    /// The user fixed the socket's buffers.
    pub fixed_buffer: bool,
    /// The type of service that its sender uses, as far as this end knows.
    pub tos: Option<u8>,
    /// Its group of streams; the test's own is 0.
    pub group: usize,
    /// Known for a receiver whose test has spread its streams over the queues.
    pub interrupts: Option<InterruptCores>,
}

/// One stream's own start.
#[derive(Clone, Debug, Default)]
pub(crate) struct Start {
    pub at: Moment,
    /// A TCP receiver's time starts with its first data, if it has to wait for that.
    pub with_data: bool,
    /// Data that was read before the stream was known for what it is.
    pub already_read: ByteCount,
    /// The part of that which belongs to the bursts.
    pub burst_start: Vec<u8>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Order {
    /// A sender ends in good order. A receiver ends once it has what is `expected` (bytes on TCP, datagrams on UDP),
    /// or after a silence of `linger`.
    Finish { expected: Option<u64>, linger: Duration },
    /// End now. `end` is where the stream's time ends, if that was earlier.
    Abort { end: Option<Moment> },
}

/// How far a running stream is.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Progress {
    pub began: Option<Moment>,
    /// With the warm-up's.
    pub bytes: ByteCount,
    /// When data last moved.
    pub moved_at: Moment,
    /// When it last found that it had to wait for its peer.
    pub waited_at: Option<Moment>,
    /// How much longer the latest datagram took to come than the first.
    pub queueing: Duration,
}

/// What a stream tells its session. The last is always `Done`.
#[derive(Debug)]
pub(crate) enum Note {
    Ready,
    Interval(Box<Figures>),
    /// The rest of its intervals, which are short enough to be reported as one.
    LastIntervals(Vec<Figures>),
    /// A periodic burst that has arrived whole.
    Burst(Box<Figures>),
    /// The start of a receiver's first datagram, or a datagram that is not part of its stream.
    Datagram(Vec<u8>),
    Done(Box<Outcome>),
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
    /// A UDP stream's end: the one to send, or the one that came.
    pub fin: Option<Fin>,
    pub requests: Option<RequestLog>,
    /// What a requester got in place of a reply.
    pub wrong_reply: Option<Vec<u8>>,
    /// An error that the stream outlasted.
    pub trouble: Option<Error>,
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

impl Pace {
    pub fn at(rate: Option<BitRate>, burst: Option<u32>) -> Self {
        rate.map_or(Self::Flat, |rate| Self::Steady { rate, burst })
    }
}

impl Timing {
    /// Of a stream that starts at `start`.
    pub fn planned_end(&self, start: Moment) -> Moment {
        self.planned.map_or(Moment::NEVER, |planned| start + self.omit + planned)
    }
}

impl ByteSender {
    pub fn new(load: Load, payload: &Payload, ending: Ending) -> Self {
        let (payload, preamble) = (payload.clone(), Vec::new());
        Self {
            load,
            payload,
            preamble,
            header_data: ByteCount(0),
            bursts: false,
            ending,
            prefetch: None,
            sends_messages: false,
        }
    }

    /// Whether every write is the start of a built-in payload, so that it can be sent without a copy.
    pub fn sends_pattern(&self) -> bool {
        matches!(self.payload, Payload::Digits | Payload::Random) && !self.bursts && self.load.seed.is_none()
    }

    /// The size of a write, where the user names none. A paced sender rounds it to whole segments.
    pub fn choose_block(pace: Pace, bursts: bool) -> ByteCount {
        let most = if bursts { BURST.0 } else { PATTERN_LEN as u64 };
        match pace {
            Pace::Steady { rate, .. } => ByteCount(rate.bytes_in(PACED_WRITE).0.clamp(MIN_PACED_WRITE, most)),
            _ => ByteCount(most),
        }
    }
}

impl DatagramSender {
    pub fn new(load: Load, payload: &Payload, layout: Layout, header: Vec<u8>) -> Self {
        Self {
            load,
            payload: payload.clone(),
            preamble: Vec::new(),
            layout,
            header,
            smallest: HEADER_LEN,
            frame_fields: None,
            trip_times: false,
            stops_on_icmp: false,
            sole_sender: true,
            entry: None,
        }
    }
}

impl DatagramReceiver {
    /// Whether it takes more from a batch than a count.
    pub fn reads_each_datagram(&self) -> bool {
        self.trip_times
            || self.frames.is_some()
            || self.mix.is_some()
            || self.seed.is_some()
            || self.outages
            || self.replies.is_some()
    }
}

impl Entry {
    /// For this long, a closed port is only a server between two listening sockets.
    pub const GRACE: Duration = Duration::from_millis(100);
}

impl Job {
    pub fn flow(&self) -> Flow {
        match self {
            Self::SendBytes(_) | Self::SendDatagrams(_) | Self::Request(_) => Flow::Sending,
            Self::ReceiveBytes(_) | Self::ReceiveDatagrams(_) | Self::Respond(_) | Self::CountRequests(_) => {
                Flow::Receiving
            }
        }
    }

    /// Whether its loop reads the stream's socket, so that nothing else may.
    pub fn reads(&self) -> bool {
        match self {
            Self::Request(job) => !matches!(job.carrier, Carrier::Reconnection(_)),
            job => job.flow() == Flow::Receiving,
        }
    }
}

impl Start {
    pub fn at(at: Moment) -> Self {
        Self { at, ..Self::default() }
    }
}

impl Order {
    pub const FINISH: Self = Self::Finish { expected: None, linger: Duration::ZERO };
    pub const ABORT: Self = Self::Abort { end: None };
}

impl Outcome {
    pub fn failed(error: Error) -> Box<Self> {
        Box::new(Self { failure: Some(error), ..Self::default() })
    }
}
