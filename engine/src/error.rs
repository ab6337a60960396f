//! The engine's one error type.

use std::fmt::Display;
use std::io;
use std::path::Path;

use crate::text::printable;

/// Why a test could not run, or did not finish. Its text is one line, and safe to print.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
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
}

pub(crate) type Result<T> = std::result::Result<T, Error>;

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl Display) -> Self {
        Self { kind, message: printable(&message.to_string()) }
    }

    /// An operating system error, behind what was being done: `cannot bind port 5001: ...`.
    pub(crate) fn io(doing: impl Display, cause: &io::Error) -> Self {
        use io::ErrorKind as Io;
        let kind = match cause.kind() {
            Io::ConnectionRefused => ErrorKind::Refused,
            Io::HostUnreachable | Io::NetworkUnreachable | Io::NetworkDown | Io::TimedOut => {
                ErrorKind::Unreachable
            }
            Io::AddrInUse => ErrorKind::AddressInUse,
            Io::Unsupported => ErrorKind::Unsupported,
            Io::ConnectionReset | Io::ConnectionAborted | Io::BrokenPipe | Io::UnexpectedEof => {
                ErrorKind::PeerGone
            }
            _ => ErrorKind::System,
        };
        let cause = cause.to_string();
        Self::new(kind, format!("{doing}: {}", cause.split(" (os error").next().unwrap_or_default()))
    }

    pub(crate) fn refused_by_server(reason: impl Display) -> Self {
        Self::new(ErrorKind::Denied, format!("the server refused or ended the test: {reason}"))
    }

    pub(crate) fn udp_port_closed() -> Self {
        Self::new(ErrorKind::Refused, "connection refused: nothing listens on the peer's UDP port")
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
}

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
    fn messages_are_one_harmless_line() {
        let error = Error::new(ErrorKind::Denied, "né\x1b[2J\nx");
        assert_eq!(error.to_string(), "né\\u{1b}[2J\\nx");
    }
}
