//! Three ways to move batches of bytes. They know no protocol.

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

use std::io;

use crate::error::{Error, ErrorKind, Operation};
use crate::plan::BackendKind;
use crate::sys::PeerSocket;

pub(crate) use interface::MAX_MESSAGE;
pub use interface::{Backend, Footprint, Message, Rejected, Work};
#[cfg(feature = "internals")]
pub use payload_file::payload_file;

/// Something to do with whichever backend was opened. It is compiled once for each.
pub trait BackendUser {
    type Output;
    fn run(self, backend: impl Backend, kind: BackendKind) -> Self::Output;
}

/// A backend that is ready for its work, on the thread that opened it.
pub enum Opened {
    #[cfg(uring)]
    Uring(Box<uring::Uring>),
    #[cfg(fast_path)]
    Mmsg(Box<mmsg::Mmsg>),
    Poll(poll::Poll),
}

impl Opened {
    pub fn new(kind: BackendKind, socket: &PeerSocket, work: Work, footprint: Footprint) -> io::Result<Self> {
        let lacking = |why: &str| Err(io::Error::new(io::ErrorKind::Unsupported, why));
        match kind {
            BackendKind::Poll => Ok(Self::Poll(poll::Poll::new(socket.clone(), work, footprint))),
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

    pub fn hand_to<U: BackendUser>(self, user: U) -> U::Output {
        match self {
            #[cfg(uring)]
            Self::Uring(backend) => user.run(*backend, BackendKind::Uring),
            #[cfg(fast_path)]
            Self::Mmsg(backend) => user.run(*backend, BackendKind::Mmsg),
            Self::Poll(backend) => user.run(backend, BackendKind::Poll),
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
    }
}

/// Whether the backend can run here, and if not, why.
pub(crate) fn probe(kind: BackendKind) -> io::Result<()> {
    match kind {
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
