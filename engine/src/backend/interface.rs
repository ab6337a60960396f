//! What every backend does, and the sizes that they share.

use std::io;
use std::time::Duration;

use super::stream_io::StreamSocket;
use crate::report::{Bypassed, EngineReport};
use crate::sys::{Ancillary, PeerSocket};

/// Room for any datagram, and for any batch that the kernel joins.
pub(crate) const MAX_MESSAGE: usize = 1 << 16;

/// The distance between receive buffers. It has room for a ring's own header, and keeps the buffers' starts
/// from sharing one set of the cache.
#[cfg(fast_path)]
pub(super) const SLOT_BYTES: usize = MAX_MESSAGE + 320;

/// What a stream will ask of its backend, so that it prepares only that.
#[derive(Clone, Copy, Debug)]
#[cfg_attr(not(fast_path), allow(dead_code, reason = "only the fast backends batch"))]
pub enum Work {
    /// With `zerocopy`, every write is the start of that buffer.
    SendBytes {
        zerocopy: Option<&'static [u8]>,
    },
    ReceiveBytes,
    SendDatagrams {
        size: usize,
        offload: bool,
        /// No other thread sends on the socket meanwhile.
        sole_sender: bool,
    },
    ReceiveDatagrams,
    /// Writes and reads in turn, of which the time matters more than the amount.
    Exchange,
    /// Datagrams that come one by one, since each is answered.
    ReceiveRequests,
}

/// How much memory a stream takes, whatever sizes its test names. Many streams on one core share its cache, and
/// thousands must fit the host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Footprint {
    Full,
    Small,
    Least,
}

impl Footprint {
    fn pick<T>(self, [full, small, least]: [T; 3]) -> T {
        match self {
            Self::Full => full,
            Self::Small => small,
            Self::Least => least,
        }
    }

    /// All of the following together, for any job.
    pub(crate) fn most_bytes(self) -> usize {
        self.pick([2560 << 10, 640 << 10, 96 << 10])
    }

    /// The bytes that one step moves through the stream's own memory. They should stay in the cache.
    pub(crate) fn batch_bytes(self) -> usize {
        self.pick([256 << 10, 64 << 10, 8 << 10])
    }

    /// A larger TCP block is moved in pieces.
    pub(crate) fn block_bytes(self) -> usize {
        self.pick([1 << 20, 64 << 10, 8 << 10])
    }

    /// The datagrams of all sizes of a mix.
    pub(crate) fn mix_bytes(self) -> usize {
        self.pick([2 << 20, 512 << 10, MAX_MESSAGE])
    }

    /// The runs of missing datagrams that a receiver remembers.
    pub(crate) fn gaps(self) -> usize {
        self.pick([16_384, 16_384, 512])
    }

    /// The messages that one receive takes; a power of two.
    #[cfg(fast_path)]
    pub(super) fn receive_slots(self) -> u16 {
        self.pick([32, 4, 1])
    }
}

/// How a backend with a receive ring of its own is to set it up.
#[derive(Clone, Copy, Debug)]
#[cfg_attr(not(xdp), allow(dead_code, reason = "only XDP has such a ring"))]
pub(crate) struct RingOptions {
    pub footprint: Footprint,
    /// The ring is about as large as the user made the socket's buffer.
    pub fixed_buffer: bool,
    /// Datagrams that come back to back may share a message, and so a time of arrival.
    pub joins: bool,
}

/// What one read returned: a datagram, or several of one size.
#[derive(Clone, Copy, Debug)]
pub struct Message<'a> {
    pub bytes: &'a [u8],
    pub ancillary: Ancillary,
}

/// A send that took nothing.
#[derive(Debug)]
pub struct Rejected {
    pub error: io::Error,
    /// The datagrams that the error is about.
    pub datagrams: usize,
}

/// What a datagram backend can do besides sending and receiving.
#[derive(Clone, Copy, Debug, Default)]
pub struct Capabilities {
    /// It has [`DatagramBackend::cork`].
    pub corks: bool,
    /// It gains from datagrams that the kernel has joined (GRO).
    pub takes_joined: bool,
    /// The bytes of the queue in which datagrams wait to be read, where that is its own and not the socket's.
    pub own_buffer: Option<usize>,
}

/// A socket's backend, which moves both.
pub trait Backend: ByteBackend + DatagramBackend {}

impl<B: ByteBackend + DatagramBackend> Backend for B {}

/// Moves bytes over one socket. A call that runs out of `timeout` fails with `WouldBlock`.
/// No buffer of the caller is in use once a call returns.
pub trait ByteBackend {
    fn write(&mut self, bytes: &[u8], timeout: Duration) -> io::Result<usize>;

    /// Writes copy from now on.
    fn stop_sending_file(&mut self) {}

    fn read(&mut self, buffer: &mut [u8], timeout: Duration) -> io::Result<usize>;

    /// Reads up to `length` bytes that no one wants to see.
    fn discard(&mut self, length: usize, timeout: Duration) -> io::Result<usize>;
}

/// Moves one socket's datagrams, through the socket or past it. It may own the buffers that they leave from and
/// arrive in. A call that runs out of `timeout` fails with `WouldBlock`, and no buffer of the caller is in use once a
/// call returns.
pub trait DatagramBackend {
    fn capabilities(&self) -> Capabilities;

    /// The most datagrams that one [`DatagramBackend::send_batch`] takes.
    fn batch_limit(&self) -> usize;

    /// The most that the kernel takes as one message.
    fn message_limit(&self) -> usize {
        1
    }

    /// Puts no more than this many datagrams into a message from now on.
    fn limit_messages(&mut self, _datagrams: usize) {}

    /// Sends the datagrams of `size` bytes (the last may be shorter) that fill `batch`, without waiting.
    /// Returns how many the kernel accepted, from the first on.
    fn send_batch(&mut self, batch: &[u8], size: usize) -> Result<usize, Rejected>;

    /// Waits after a send that failed with `WouldBlock`.
    fn wait_for_room(&mut self, socket: &PeerSocket, timeout: Duration) -> io::Result<()> {
        StreamSocket::new(socket).wait_for_room(timeout).map(drop)
    }

    /// Adds to a datagram that the kernel holds until an empty batch is sent. A failure discards all of it.
    fn cork(&mut self, _bytes: &[u8]) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Hands over what has arrived, and says whether more may be queued.
    fn receive_batch(&mut self, timeout: Duration, each: impl FnMut(Message<'_>)) -> io::Result<bool>;

    /// The datagrams that its own queues have dropped since the last call. A sender's had been accepted.
    #[inline]
    fn take_drops(&mut self) -> u64 {
        0
    }

    /// Ends the stream: what it has accepted leaves before anything that the socket sends next. Returns the last drops.
    fn finish(&mut self) -> u64 {
        0
    }

    /// What it has received that the host's IP layer never saw.
    fn bypassed(&self) -> Option<Bypassed> {
        None
    }

    /// Whether sends are segmented by the kernel; an error if they were meant to be.
    fn segmentation(&self) -> Result<bool, String> {
        Ok(false)
    }

    /// Writes down how the data has moved, and what was given up on the way.
    fn describe(&self, report: &mut EngineReport);
}

/// Whether the kernel or the socket does not do such a call at all, so that a plainer one is worth a try.
pub(super) fn is_refusal(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::Unsupported | io::ErrorKind::InvalidInput)
}
