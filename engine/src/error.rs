//! The engine's one error type.

use std::fmt::Display;
use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use crate::sys;
use crate::text::printable;

/// Why a test could not run, or did not finish. Its text is one line, and safe to print.
/// Where the system failed, its error is the [`source`](std::error::Error::source).
#[derive(Clone, Debug)]
pub struct Error {
    kind: ErrorKind,
    message: String,
    operation: Option<Operation>,
    source: Option<Arc<io::Error>>,
}

/// What failed, where an [`ErrorKind`] has several causes with different remedies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Operation {
    /// Connecting to the peer.
    Connect,
    /// Sending to the peer's UDP port.
    SendDatagram,
    /// Opening a backend.
    OpenBackend,
}

/// The cause of an [`Error`], for callers that react to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The plan contradicts itself, or holds a value out of range.
    InvalidPlan,
    /// A host name did not resolve.
    UnknownHost,
    /// Nothing listens on the server's port.
    Refused,
    /// There is no route, or no answer.
    Unreachable,
    /// The local port is taken.
    AddressInUse,
    /// This system or build lacks what was asked for.
    Unsupported,
    /// The server turned the test down.
    Denied,
    /// The peer speaks the other iperf protocol.
    WrongProtocol,
    /// The peer sent something malformed.
    Malformed,
    /// The peer closed, died or went silent mid-test.
    PeerGone,
    /// The sender closed in good order, but before the end that it had announced.
    EndedEarly,
    /// A UDP receiver never sent its report.
    NoReport,
    /// The server did not connect back for the second half of a two-way test.
    NoCallback,
    /// A file could not be read or written.
    File,
    /// Any other failure of the operating system.
    System,
    /// The peer was connected, and did not send its next message in time.
    TimedOut,
    /// The caller cancelled the test before it began.
    Cancelled,
}

pub(crate) type Result<T> = std::result::Result<T, Error>;

impl ErrorKind {
    pub(crate) fn of(cause: &io::Error) -> Self {
        use io::ErrorKind as Io;
        match cause.kind() {
            Io::ConnectionRefused => Self::Refused,
            Io::HostUnreachable | Io::NetworkUnreachable | Io::NetworkDown | Io::TimedOut => {
                Self::Unreachable
            }
            Io::AddrInUse => Self::AddressInUse,
            Io::Unsupported => Self::Unsupported,
            Io::ConnectionReset | Io::ConnectionAborted | Io::BrokenPipe | Io::UnexpectedEof => {
                Self::PeerGone
            }
            // After a reset, that is what calls other than a read or a write give.
            Io::NotConnected => Self::PeerGone,
            _ => Self::System,
        }
    }
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl Display) -> Self {
        Self { kind, message: printable(&message.to_string()), operation: None, source: None }
    }

    /// An operating system error, behind what was being done: `cannot bind port 5001: ...`.
    pub(crate) fn io(doing: impl Display, cause: &io::Error) -> Self {
        let kind = ErrorKind::of(cause);
        let text = cause.to_string();
        let text = text.split(" (os error").next().unwrap_or_default();
        let fix = if sys::is_out_of_descriptors(cause) { "; raise the limit with `ulimit -n`" } else { "" };
        Self::new(kind, format!("{doing}: {text}{fix}")).caused_by(cause)
    }

    pub(crate) fn connect(peer: SocketAddr, cause: &io::Error) -> Self {
        Self::io(format_args!("cannot connect to {} port {}", peer.ip(), peer.port()), cause)
            .during(Operation::Connect)
    }

    pub(crate) fn cancelled() -> Self {
        Self::new(ErrorKind::Cancelled, "the test was cancelled")
    }

    pub(crate) fn caused_by(self, cause: &io::Error) -> Self {
        let copy = cause
            .raw_os_error()
            .map_or_else(|| io::Error::new(cause.kind(), cause.to_string()), io::Error::from_raw_os_error);
        Self { source: Some(Arc::new(copy)), ..self }
    }

    pub(crate) fn during(self, operation: Operation) -> Self {
        Self { operation: Some(operation), ..self }
    }

    pub(crate) fn refused_by_server(reason: impl Display) -> Self {
        Self::new(ErrorKind::Denied, format!("the server refused or ended the test: {reason}"))
    }

    pub(crate) fn udp_port_closed() -> Self {
        Self::new(ErrorKind::Refused, "connection refused: nothing listens on the peer's UDP port")
            .during(Operation::SendDatagram)
    }

    pub(crate) fn datagrams_too_long() -> Self {
        Self::new(
            ErrorKind::InvalidPlan,
            "the datagrams are too long for this path or this system; use a smaller size",
        )
    }

    pub(crate) fn file(doing: &str, path: &Path, cause: &io::Error) -> Self {
        Self::io(format!("cannot {doing} '{}'", path.display()), cause).with_kind(ErrorKind::File)
    }

    pub(crate) fn with_kind(self, kind: ErrorKind) -> Self {
        Self { kind, ..self }
    }

    /// The cause.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// What failed, where that is one of the operations that callers tell apart.
    pub fn operation(&self) -> Option<Operation> {
        self.operation
    }
}

impl Display for Error {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(&self.message)
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.source.as_deref().map(|source| source as _)
    }
}

impl PartialEq for Error {
    fn eq(&self, other: &Self) -> bool {
        (self.kind, &self.message) == (other.kind, &other.message)
    }
}

impl Eq for Error {}

// The source is never changed, and is a number or a text.
impl std::panic::UnwindSafe for Error {}
impl std::panic::RefUnwindSafe for Error {}

pub(crate) trait Context<T> {
    fn doing(self, what: impl Display) -> Result<T>;
}

impl<T> Context<T> for io::Result<T> {
    fn doing(self, what: impl Display) -> Result<T> {
        self.map_err(|cause| Error::io(what, &cause))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_systems_error_is_kept() {
        let error = Error::connect(([127, 0, 0, 1], 1).into(), &io::Error::from_raw_os_error(2));
        let source = std::error::Error::source(&error).and_then(|source| source.downcast_ref::<io::Error>());
        assert_eq!((source.unwrap().raw_os_error(), error.operation()), (Some(2), Some(Operation::Connect)));
    }

    #[test]
    fn messages_are_one_harmless_line() {
        let error = Error::new(ErrorKind::Denied, "né\x1b[2J\nx");
        assert_eq!(error.to_string(), "né\\u{1b}[2J\\nx");
    }
}
