//! The ways to move batches of bytes. They know no protocol.

mod interface;
#[cfg(fast_path)]
mod messages;
#[cfg(fast_path)]
mod mmsg;
mod payload_file;
mod poll;
pub(crate) mod stream_io;
#[cfg(uring)]
mod uring;
#[cfg_attr(not(xdp), path = "without_xdp.rs")]
pub(crate) mod xdp;

use std::io;

use crate::cancel::Cancel;
use crate::error::{Error, ErrorKind, Operation};
use crate::plan::BackendKind;
use crate::printable;
use crate::sys::PeerSocket;

pub use interface::{
    Backend, ByteBackend, Capabilities, DatagramBackend, Footprint, Message, Rejected, Work,
};
pub(crate) use interface::{MAX_MESSAGE, RingOptions};
#[cfg(feature = "internals")]
pub use payload_file::payload_file;

/// Something to do with whichever backend was opened. It is compiled once for each.
pub trait BackendUser {
    type Output;
    fn run(self, backend: impl Backend, kind: BackendKind) -> Self::Output;

    /// The same with one that moves only datagrams, which is opened only for such work.
    #[cfg_attr(not(xdp), allow(dead_code, reason = "only XDP is such a backend"))]
    fn run_datagrams(self, _backend: impl DatagramBackend) -> Self::Output
    where
        Self: Sized,
    {
        unreachable!("the backend was opened for other work")
    }
}

/// A backend that is ready for its work, on the thread that opened it.
pub enum Opened {
    #[cfg(uring)]
    Uring(Box<uring::Uring>),
    #[cfg(fast_path)]
    Mmsg(Box<mmsg::Mmsg>),
    Poll(poll::Poll),
    #[cfg(xdp)]
    Xdp(Box<xdp::Xdp>),
}

impl Opened {
    pub fn new(kind: BackendKind, socket: &PeerSocket, work: Work, footprint: Footprint) -> io::Result<Self> {
        let lacking = |why: &str| Err(io::Error::new(io::ErrorKind::Unsupported, why));
        match kind {
            BackendKind::Poll => Ok(Self::Poll(poll::Poll::new(socket.clone(), work, footprint))),
            BackendKind::Xdp => lacking("it needs an attached program"),
            _ if socket.route.is_some() => lacking("it needs a socket of its own"),
            #[cfg(uring)]
            BackendKind::Uring => {
                uring::Uring::new(socket.clone(), work, footprint).map(|ring| Self::Uring(Box::new(ring)))
            }
            #[cfg(fast_path)]
            BackendKind::Mmsg => Ok(Self::Mmsg(Box::new(mmsg::Mmsg::new(socket.clone(), work, footprint)))),
            #[cfg(not(uring))]
            _ => probe(kind).and_then(|()| lacking("it is not built")),
        }
    }

    pub(crate) fn capabilities(&self) -> Capabilities {
        match self {
            #[cfg(uring)]
            Self::Uring(backend) => backend.capabilities(),
            #[cfg(fast_path)]
            Self::Mmsg(backend) => backend.capabilities(),
            Self::Poll(backend) => backend.capabilities(),
            #[cfg(xdp)]
            Self::Xdp(backend) => backend.capabilities(),
        }
    }

    pub fn hand_to<U: BackendUser>(self, user: U) -> U::Output {
        match self {
            #[cfg(uring)]
            Self::Uring(backend) => user.run(*backend, BackendKind::Uring),
            #[cfg(fast_path)]
            Self::Mmsg(backend) => user.run(*backend, BackendKind::Mmsg),
            Self::Poll(backend) => user.run(backend, BackendKind::Poll),
            #[cfg(xdp)]
            Self::Xdp(backend) => user.run_datagrams(*backend),
        }
    }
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
    match kind {
        BackendKind::Uring => cfg!(uring),
        BackendKind::Mmsg => cfg!(fast_path),
        BackendKind::Poll => true,
        BackendKind::Xdp => cfg!(xdp),
    }
}

/// Whether the backend can run here, and if not, why.
pub(crate) fn probe(kind: BackendKind) -> io::Result<()> {
    match kind {
        BackendKind::Xdp => xdp::probe(),
        _ if !is_built(kind) => {
            let why = if cfg!(fast_path) {
                "the build for this processor lacks it"
            } else {
                "only the full Linux build has it"
            };
            Err(io::Error::new(io::ErrorKind::Unsupported, why))
        }
        #[cfg(uring)]
        BackendKind::Uring => uring::probe(),
        _ => Ok(()),
    }
}

pub(crate) fn xdp_result<T>(result: io::Result<T>) -> Result<T, Error> {
    result.map_err(|cause| cannot_run(BackendKind::Xdp, &cause))
}

/// Says that attaching has restarted a link, if it has, and waits for it.
pub(crate) fn await_link(
    restart: Option<xdp::Restart>,
    cancel: &Cancel,
    say: impl FnOnce(String),
) -> Result<(), Error> {
    let Some(restart) = restart else { return Ok(()) };
    say(printable(&restart.notice()));
    xdp_result(restart.wait(cancel))
}

/// What is attached is no part of what a plan asks for.
impl PartialEq for xdp::Attachments {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for xdp::Attachments {}

impl std::fmt::Debug for xdp::Attachments {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Attachments").finish_non_exhaustive()
    }
}
