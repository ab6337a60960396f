//! Three ways to move batches of bytes. They know no protocol.

#[cfg(fast_path)]
mod messages;
#[cfg(fast_path)]
mod mmsg;
mod poll;
pub(crate) mod stream_io;
#[cfg(fast_path)]
mod uring;

use std::io;
use std::time::Duration;

use crate::error::{Error, ErrorKind, Operation};
use crate::plan::BackendKind;
use crate::report::EngineReport;
use crate::sys::{Ancillary, PeerSocket};

/// Room for any datagram, and for any batch that the kernel joins.
pub(crate) const MAX_MESSAGE: usize = 1 << 16;

/// The distance between receive buffers. It has room for a ring's own header, and keeps the buffers' starts
/// from sharing one set of the cache.
#[cfg(fast_path)]
const SLOT_BYTES: usize = MAX_MESSAGE + 320;

/// The messages that one receive takes; a power of two.
#[cfg(fast_path)]
fn receive_slots() -> u16 {
    if crate::sys::cores::is_oversubscribed() { 4 } else { 32 }
}

/// What a stream will ask of its backend, so that it prepares only that.
#[derive(Clone, Copy, Debug)]
pub enum Work {
    /// With `zerocopy`, every write is the start of that buffer.
    SendBytes {
        zerocopy: Option<&'static [u8]>,
    },
    ReceiveBytes,
    #[cfg_attr(not(fast_path), allow(dead_code, reason = "only the fast backends batch"))]
    SendDatagrams {
        size: usize,
        offload: bool,
        /// No other thread sends on the socket meanwhile.
        sole_sender: bool,
    },
    ReceiveDatagrams,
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

/// Moves bytes over one socket. A call that runs out of `timeout` fails with `WouldBlock`.
/// No buffer of the caller is in use once a call returns.
pub trait Backend {
    fn write(&mut self, bytes: &[u8], timeout: Duration) -> io::Result<usize>;

    fn read(&mut self, buffer: &mut [u8], timeout: Duration) -> io::Result<usize>;

    /// Reads up to `length` bytes that no one wants to see.
    fn discard(&mut self, length: usize, timeout: Duration) -> io::Result<usize>;

    /// The most datagrams that one [`Backend::send_batch`] takes.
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

    fn can_cork(&self) -> bool {
        false
    }

    /// Adds to a datagram that the kernel holds until an empty batch is sent. A failure discards all of it.
    fn cork(&mut self, _bytes: &[u8]) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Hands over what has arrived, and says whether more may be queued.
    fn receive_batch(&mut self, timeout: Duration, each: impl FnMut(Message<'_>)) -> io::Result<bool>;

    /// Whether sends are segmented by the kernel; an error if they were meant to be.
    fn segmentation(&self) -> Result<bool, String> {
        Ok(false)
    }

    /// Writes down how the data has moved, and what was given up on the way.
    fn describe(&self, report: &mut EngineReport);
}

/// Something to do with whichever backend was opened. It is compiled once for each.
pub trait BackendUser {
    type Output;
    fn run(self, backend: impl Backend, kind: BackendKind) -> Self::Output;
}

/// A backend that is ready for its work, on the thread that opened it.
pub enum Opened {
    #[cfg(fast_path)]
    Uring(Box<uring::Uring>),
    #[cfg(fast_path)]
    Mmsg(Box<mmsg::Mmsg>),
    Poll(poll::Poll),
}

impl Opened {
    pub fn new(kind: BackendKind, socket: &PeerSocket, work: Work) -> io::Result<Self> {
        let lacking = |why: &str| Err(io::Error::new(io::ErrorKind::Unsupported, why));
        match kind {
            BackendKind::Poll => Ok(Self::Poll(poll::Poll::new(socket.clone(), work))),
            _ if socket.route.is_some() => lacking("it needs a socket of its own"),
            #[cfg(fast_path)]
            BackendKind::Uring => {
                uring::Uring::new(socket.clone(), work).map(|ring| Self::Uring(Box::new(ring)))
            }
            #[cfg(fast_path)]
            BackendKind::Mmsg => Ok(Self::Mmsg(Box::new(mmsg::Mmsg::new(socket.clone(), work)))),
            #[cfg(not(fast_path))]
            _ => probe(kind).and_then(|()| lacking("it is not built")),
        }
    }

    pub fn hand_to<U: BackendUser>(self, user: U) -> U::Output {
        match self {
            #[cfg(fast_path)]
            Self::Uring(backend) => user.run(*backend, BackendKind::Uring),
            #[cfg(fast_path)]
            Self::Mmsg(backend) => user.run(*backend, BackendKind::Mmsg),
            Self::Poll(backend) => user.run(backend, BackendKind::Poll),
        }
    }
}

/// Whether the kernel or the socket does not do such a call at all, so that a plainer one is worth a try.
fn is_refusal(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::Unsupported | io::ErrorKind::InvalidInput)
}

pub(crate) fn cannot_run(kind: BackendKind, cause: &io::Error) -> Error {
    let blocked = kind == BackendKind::Uring
        && cause.raw_os_error().is_some()
        && matches!(cause.kind(), io::ErrorKind::PermissionDenied | io::ErrorKind::Unsupported);
    let why = if blocked {
        " (a seccomp filter or the sysctl kernel.io_uring_disabled refuses io_uring)"
    } else {
        ""
    };
    Error::io(format_args!("the {} backend cannot run{why}", kind.name()), cause)
        .with_kind(ErrorKind::Unsupported)
        .during(Operation::OpenBackend)
}

/// Whether this build has the backend at all.
pub(crate) fn is_built(kind: BackendKind) -> bool {
    cfg!(fast_path) || kind == BackendKind::Poll
}

/// Whether the backend can run here, and if not, why.
pub(crate) fn probe(kind: BackendKind) -> io::Result<()> {
    match kind {
        _ if !is_built(kind) => {
            Err(io::Error::new(io::ErrorKind::Unsupported, "only the full Linux build has it"))
        }
        #[cfg(fast_path)]
        BackendKind::Uring => uring::probe(),
        _ => Ok(()),
    }
}
