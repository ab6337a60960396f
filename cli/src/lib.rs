//! The `ringperf` and `ringperf3` commands. This library exists for those two binaries; programs that want
//! to run tests use `ringperf-engine`.

#![forbid(unsafe_code)]

mod commands;
mod console;
mod failure;
mod flags;
mod gate;
mod hidden;
mod live;
mod metrics;
mod options;
mod program;
mod report;
mod results;
mod run;
mod sys;

use std::ffi::OsString;
use std::process::ExitCode;

use failure::{Failure, Status};
use options::Invocation;
use program::Program;

/// Whose flags and report a command has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Dialect {
    /// iperf 1.7's and 2's.
    Classic,
    /// iperf3's.
    Iperf3,
}

impl Dialect {
    fn program(self) -> &'static str {
        match self {
            Self::Classic => "ringperf",
            Self::Iperf3 => "ringperf3",
        }
    }
}

/// The parsers, for the fuzzer. Not a stable API.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals {
    pub use crate::fuzzing::*;
}
#[cfg(feature = "internals")]
mod fuzzing;

/// Runs the command line of this process. A link named `iperf` or `iperf3` overrides `dialect`.
#[doc(hidden)]
pub fn main(dialect: Dialect) -> ExitCode {
    let arguments: Vec<OsString> = sys::arguments();
    let program = Program::started_as(&arguments.first().cloned().unwrap_or_default(), dialect);
    let outcome = commands::run(program.dialect, &arguments).unwrap_or_else(|| start(program, &arguments));
    let status = outcome.unwrap_or_else(|failure| {
        console::complain(&failure.line(program));
        failure.status(program)
    });
    ExitCode::from(status as u8)
}

fn start(program: Program, arguments: &[OsString]) -> Result<Status, Failure> {
    match options::read(program, arguments)? {
        Invocation::Print(text) => console::print(&text),
        Invocation::Complain(text) => {
            console::complain(text.trim_end());
            Ok(Status::Failed)
        }
        Invocation::NoRole(word) => Err(commands::no_role(word.as_deref(), program)),
        Invocation::Client(client) => run::client(*client),
        Invocation::Server(server) => run::server(*server),
        Invocation::RemoveService => sys::remove_service(),
    }
}

/// Property tests try the same cases on every run.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { rng_seed: RngSeed::Fixed(5201), failure_persistence: None, ..Config::default() }
}
