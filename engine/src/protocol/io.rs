//! What goes into a state machine and what comes out of it. The driver and the simulator both speak this.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use super::arrival::Hello;
use super::channel::datagram::Secret;
use crate::error::{Error, ErrorKind};
use crate::plan::{Dial, Keepalive, SocketOptions, Transport};
use crate::report::{Event, Flow, RefusalReason, RoundTrips, StreamInfo};
use crate::task::{Note, Order, Progress, Start, Task};
use crate::units::{BitRate, ByteCount, Moment, Stamp};

/// A socket of one test, counted from 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SocketId(pub usize);

/// A stream of one test, counted from 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct StreamId(pub usize);

#[derive(Clone, Copy, Debug)]
pub(crate) struct SocketInfo {
    pub transport: Transport,
    pub local: SocketAddr,
    pub peer: SocketAddr,
    pub send_buffer: ByteCount,
    pub receive_buffer: ByteCount,
    pub mss: Option<ByteCount>,
    pub connect_time: Option<Duration>,
    /// It is a listener's UDP socket: it takes no options, and only a receiving stream can read it.
    pub shared: bool,
    pub receive_queue: Option<ReceiveQueue>,
}

/// The queue of this host's card that a socket's last packet came through.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ReceiveQueue {
    pub id: u64,
    /// The core that served it.
    pub core: Option<usize>,
}

/// What the kernel knows of a socket's path. A count that the system does not keep is `None`.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct SocketSample {
    /// Bytes that the peer has not acknowledged (TCP), or that have not left this host (UDP).
    pub undelivered: Option<ByteCount>,
    /// Data segments that reached either end, in order or not.
    pub data_segments: Option<u64>,
    /// All segments from the peer, keepalives among them.
    pub segments_in: Option<u64>,
    pub rtt: Duration,
    /// A receiver's estimate, which includes the sender's own pauses.
    pub receiver_rtt: Duration,
}

/// How a listener answers a UDP sender whose stream is gone.
#[derive(Clone, Debug)]
pub(crate) enum ClosedFlow {
    /// This answers each repeat of the last datagram, which was sent at `last_sent`.
    Ended { answer: Option<Vec<u8>>, last_sent: Stamp },
    /// This answers it now and then, for as long as it keeps sending.
    Refused(Vec<u8>),
}

/// Why a test is turned down, or ended.
#[derive(Clone, Debug)]
pub(crate) struct Refusal {
    pub kind: RefusalReason,
    pub reason: String,
    /// The protocol's own number for it, where that says more than the kind.
    pub code: Option<u32>,
}

/// Which of a UDP socket's datagrams a machine is given.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Wanted {
    /// Only those beside the stream. The stream's own may already be arriving, and stay for its receiver.
    Messages,
    All,
}

/// What a driver is to read from a socket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reading {
    /// Up to so many, and at least one.
    Bytes(usize),
    Datagrams(Wanted),
}

#[derive(Debug)]
pub(crate) enum Input {
    Connected(SocketId, SocketInfo),
    /// The socket could not be connected or configured.
    Unusable(SocketId, Error),
    /// Some bytes, or one datagram. An empty datagram stands for one of the stream, which was left unread.
    Received(SocketId, Vec<u8>),
    /// The queue of the message that comes next.
    CameThrough(SocketId, ReceiveQueue),
    /// The peer has closed its side of a connection.
    Eof(SocketId),
    SocketError(SocketId, io::Error),
    /// The kernel has yet to take this many of the bytes to send.
    Unwritten(SocketId, usize),
    Sampled(SocketId, SocketSample),
    /// The stream has its thread, and its number in reports.
    Launched(StreamId, StreamInfo),
    Stream(StreamId, Note),
    Progress(StreamId, Progress),
    /// The answer to [`Command::AcceptUdp`] or [`Command::AcceptSctp`]. An error comes later too, for any stream that could not be taken.
    Accepting(Result<(), Error>),
    /// The probes that were sent in the interval which ends so long after the warm-up, if any were.
    Probed {
        end: Duration,
        round_trips: Option<RoundTrips>,
    },
    /// No more [`Input::Probed`] will come. It follows every [`Command::ProbeIdle`], also if no probe could be made.
    ProbingEnded,
    Cancel,
}

/// Commands are carried out in order, and what they cause at once comes back before the next step.
pub(crate) enum Command {
    Connect(SocketId, Box<Dial>),
    Configure(SocketId, Box<SocketOptions>),
    /// Turns Nagle's algorithm off, where it can.
    NoDelay(SocketId),
    /// Sizes a UDP socket's buffers for this rate.
    SizeBuffers(SocketId, Option<BitRate>),
    /// A system that cannot do what is `required` makes the socket unusable.
    KeepAlive {
        socket: SocketId,
        settings: Keepalive,
        required: bool,
    },
    Send(SocketId, Vec<u8>),
    Close(SocketId),
    /// From now on, closing tells the peer at once and drops what is queued, also when the process is killed.
    Reset(SocketId),
    CancelReset(SocketId),
    /// Tells the kernel that a UDP socket's next hop is there, so that it need not ask.
    ConfirmNeighbour(SocketId),
    CloseFlow(SocketId, ClosedFlow),
    /// Has UDP streams arrive at this test: those whose hello shows the `secret`, or without one, those that this
    /// peer opens next. Probes that show the secret are answered until the test ends.
    AcceptUdp {
        port: u16,
        peer: SocketAddr,
        secret: Option<Secret>,
    },
    /// Has the SCTP associations that begin with this hello arrive at this test, with its sockets' options.
    AcceptSctp {
        port: u16,
        hello: Hello,
    },
    /// No more streams arrive after the next step.
    StopAccepting,
    Launch(StreamId, SocketId, Box<Task>),
    /// One kernel runs both ends.
    PeerIsLocal,
    /// Starts the streams that wait at the barrier. Those launched later wait at a new one.
    StartTogether(Moment),
    Start(StreamId, Start),
    Order(StreamId, Order),
    /// Measures the idle round trip, by the channel's probes if the server has the test's secret, or else by a ringperf
    /// server's echo if that may be tried. The transport is one that the server is known to listen on.
    ProbeIdle(Box<Dial>, Option<Transport>, Option<Secret>),
    /// Probes from the first moment to the second, or until the traffic is over.
    ProbeLoaded(Moment, Moment),
    StopProbing,
    /// Records that this client was turned away.
    Refused(SocketAddr, Refusal),
    Post(Event),
}

impl Refusal {
    pub fn new(kind: RefusalReason, reason: impl std::fmt::Display) -> Self {
        Self { kind, reason: reason.to_string(), code: None }
    }

    pub fn shared_socket() -> Self {
        Self::new(
            RefusalReason::Parameters,
            "this test needs a UDP socket of its own, and the server has one for all",
        )
    }

    pub fn with_code(self, code: u32) -> Self {
        Self { code: Some(code), ..self }
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        let malformed = error.kind() == ErrorKind::Malformed;
        Self::new(if malformed { RefusalReason::Parameters } else { RefusalReason::Failure }, error)
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        Self::new(ErrorKind::Denied, refusal.reason)
    }
}

impl SocketInfo {
    pub fn as_stream(&self, id: u32, flow: Flow) -> StreamInfo {
        let Self { local, peer, send_buffer, receive_buffer, mss, connect_time, .. } = *self;
        StreamInfo { id, flow, local, peer, send_buffer, receive_buffer, mss, connect_time }
    }
}
