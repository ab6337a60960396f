//! Tests that follow each other at once, as the trials of a search do.

use std::time::Duration;

use ringperf_engine::{Error, ErrorKind, Operation};

use crate::Dialect;
use crate::failure::Failure;

const RETRIES: u32 = 4;
pub const RETRY_PAUSE: Duration = Duration::from_millis(50);

/// A real server is busy, or closed, for a moment between two tests.
pub fn pause() {
    std::thread::sleep(RETRY_PAUSE);
}

/// Starts a test that follows another.
pub fn follow<T>(mut start: impl FnMut() -> Result<T, Error>) -> Result<T, Error> {
    let may_pass =
        |error: &Error| matches!(error.kind(), ErrorKind::Refused | ErrorKind::Denied | ErrorKind::PeerGone);
    for _ in 0..RETRIES {
        match start() {
            Err(error) if may_pass(&error) => pause(),
            result => return result,
        }
    }
    start()
}

/// The failure of a test that never began.
pub fn not_begun(error: &Error, dialect: Dialect) -> Failure {
    match Failure::engine(error, dialect) {
        // Scripts look for iperf3's words.
        Failure::Other(message)
            if dialect == Dialect::Iperf3 && error.operation() == Some(Operation::Connect) =>
        {
            Failure::Other(message.replacen("cannot connect to", "unable to connect to server", 1))
        }
        failure => failure,
    }
}

/// Why a trial of `flag` failed, when `earlier` ones had run.
pub fn failure(error: &Error, earlier: usize, flag: &str, dialect: Dialect) -> Failure {
    if earlier == 0 || error.kind() != ErrorKind::Refused {
        return not_begun(error, dialect);
    }
    Failure::other(format_args!(
        "the server went away after {earlier} trial(s), and {flag} runs several tests; \
         start it without -1/--one-off, -P or -t, or use ringperf if it has crashed ({error})"
    ))
}
