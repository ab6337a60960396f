//! The commands besides a client and a server. Each is the first word on the command line.

mod check;
pub mod compare;
mod doctor;
mod export;
mod junit;
mod manuals;
mod mesh;
mod output;
mod plot;
mod suite;
mod table;
mod trend;

use std::ffi::OsString;

use clap::{ArgMatches, Command};

use crate::failure::{Failure, Status};
use crate::program::Program;
use crate::{Dialect, console, flags};

type Action = fn(&ArgMatches, Dialect) -> Result<Status, Failure>;

fn all() -> [(Command, Action); 9] {
    [
        (check::command(), check::run),
        (doctor::command(), doctor::run),
        (suite::command(), suite::run),
        (compare::command(), compare::run),
        (trend::command(), trend::run),
        (export::command(), export::run),
        (plot::command(), plot::run),
        (mesh::command(), mesh::run),
        (manuals::command(), |matches, _| manuals::run(matches, &all().map(|(command, _)| command))),
    ]
}

/// `None` if the command line names no such command.
pub fn run(dialect: Dialect, arguments: &[OsString]) -> Option<Result<Status, Failure>> {
    let word = arguments.get(1)?.to_str().filter(|word| !word.starts_with('-'))?;
    let (command, action) = all().into_iter().find(|(command, _)| command.get_name() == word)?;
    let name = format!("{} {word}", dialect.program());
    let takes_client_flags = command.get_arguments().any(clap::Arg::is_last_set);
    Some(match command.bin_name(&name).try_get_matches_from(&arguments[1..]) {
        Ok(matches) => action(&matches, dialect),
        Err(help) if !help.use_stderr() => console::print(&help.to_string()),
        Err(error) => {
            let text = error.to_string();
            let cause: Vec<&str> = text.lines().take_while(|line| !line.is_empty()).map(str::trim).collect();
            let misplaced = takes_client_flags && error.kind() == clap::error::ErrorKind::UnknownArgument;
            let fix = if misplaced { "a client's flags go after --; " } else { "" };
            Err(Failure::usage(format_args!(
                "{}; {fix}see {name} --help",
                cause.join(" ").trim_start_matches("error: ")
            )))
        }
    })
}

/// The error for a command line that is neither a client's nor a server's. `word` is its first operand.
pub fn no_role(word: Option<&str>, program: Program) -> Failure {
    let name = program.name;
    let names = all().map(|(command, _)| command.get_name().to_owned());
    Failure::usage(match word {
        Some(word) => flags::hints::for_word(word, name, &names),
        None => format!(
            "give -s to run a server, -c HOST to run a client, or --loopback to test this host; see {name} --help"
        ),
    })
}
