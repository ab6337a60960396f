//! Why a command failed, in one line with the fix, and its exit status.

use std::fmt::Display;

use ringperf_engine::{Error, ErrorKind, Operation, printable};

use crate::Dialect;
use crate::program::Program;

/// The exit status. Of several, the first of these that applies is the one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Usage = 2,
    Failed = 1,
    /// The test ran, and missed a threshold.
    Missed = 3,
    Success = 0,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Failure {
    /// The command line, or a variable, is wrong.
    Usage(String),
    Other(String),
}

impl Failure {
    pub fn usage(message: impl Display) -> Self {
        Self::Usage(message.to_string())
    }

    pub fn other(message: impl Display) -> Self {
        Self::Other(message.to_string())
    }

    pub fn file(doing: &str, path: &std::path::Path, cause: &std::io::Error) -> Self {
        Self::other(format_args!("cannot {doing} '{}': {cause}", path.display()))
    }

    /// An engine's error, with the flag that fixes it.
    pub fn engine(error: &Error, dialect: Dialect) -> Self {
        let classic = dialect == Dialect::Classic;
        let text = error.to_string();
        let fix = match error.kind() {
            ErrorKind::InvalidPlan => return Self::Usage(text),
            ErrorKind::UnknownHost => "check the name, or give an address",
            ErrorKind::Refused if error.operation() == Some(Operation::SendDatagram) && classic => {
                "is a server running there with -u? An iperf3 server needs `ringperf3 -c`"
            }
            ErrorKind::Refused => "is a server running there, on that port (-p)?",
            ErrorKind::Unreachable | ErrorKind::TimedOut => "check the address, the route and the firewall",
            ErrorKind::AddressInUse if classic => {
                "stop what uses the port, or choose another with -p (-L for -d and -r)"
            }
            ErrorKind::AddressInUse => "stop what uses the port, or choose another with -p",
            ErrorKind::WrongProtocol if classic => "use `ringperf3 -c` with this server",
            ErrorKind::WrongProtocol => "use `ringperf -c` with this server",
            ErrorKind::NoReport => {
                "the server or the path is down, a firewall drops UDP, or a long queue needs a lower -b"
            }
            ErrorKind::NoCallback => {
                "open that port, use -R behind NAT, or add -C for a UDP server of iperf 2.0.5"
            }
            ErrorKind::Unsupported if error.operation() == Some(Operation::OpenBackend) => {
                "try --backend auto"
            }
            _ => return Self::Other(text),
        };
        Self::Other(format!("{text}; {fix}"))
    }

    pub fn message(&self) -> String {
        let (Self::Usage(message) | Self::Other(message)) = self;
        printable(message)
    }

    pub fn line(&self, program: Program) -> String {
        let label = match (program.dialect, self) {
            (Dialect::Classic, _) => "error:",
            (Dialect::Iperf3, Self::Usage(_)) => "parameter error -",
            (Dialect::Iperf3, Self::Other(_)) => "error -",
        };
        format!("{}: {label} {}", program.name, self.message())
    }

    /// iperf and iperf3 exit 1 on wrong usage too.
    pub fn status(&self, program: Program) -> Status {
        if matches!(self, Self::Usage(_)) && program == Dialect::Classic.into() {
            Status::Usage
        } else {
            Status::Failed
        }
    }
}
