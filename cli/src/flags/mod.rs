//! The flags of both commands, as tables. clap parses by them; help, man pages and completions come from them.

mod args;
pub mod classic;
pub mod hints;
mod iperf3;
mod other_versions;
mod released;
mod row;
mod shared;
mod spelling;
mod traffic;
pub mod values;

use clap::Command;

use crate::Dialect;
use crate::program::Program;

pub use args::Args;
pub use row::{Flag, Side};
use row::{Group, Takes, flag};
use spelling::Spelling;

fn groups(dialect: Dialect) -> &'static [Group] {
    match dialect {
        Dialect::Classic => classic::GROUPS,
        Dialect::Iperf3 => iperf3::GROUPS,
    }
}

fn all_flags(dialect: Dialect) -> impl Iterator<Item = &'static Flag> {
    groups(dialect).iter().flat_map(|(_, flags)| flags.iter())
}

/// Each example's arguments, and what it does.
pub fn examples(dialect: Dialect) -> &'static [(&'static str, &'static str)] {
    if dialect == Dialect::Classic { classic::EXAMPLES } else { iperf3::EXAMPLES }
}

/// Each environment variable that stands for a flag, and that flag.
pub fn variables(dialect: Dialect) -> impl Iterator<Item = (&'static str, String)> {
    all_flags(dialect)
        .filter(|flag| !flag.help.is_empty())
        .filter_map(|flag| Some((flag.variable?, flag.name())))
}

fn end_of_help(program: Program) -> String {
    let suffixes = if program.stands_in_for(Dialect::Classic) {
        "The suffixes K, M and G count by 1024, and k, m and g by 1000."
    } else {
        "The suffixes K, M and G count by 1024 in a size, and by 1000 in a rate."
    };
    let usage = if program == Dialect::Classic.into() { "; 2 wrong usage" } else { ", or wrong usage" };
    let examples: String = examples(program.dialect)
        .iter()
        .map(|(arguments, purpose)| format!("\n  {} {arguments:42} {purpose}", program.name))
        .collect();
    format!(
        "{suffixes}\nExit status: 0 the test ran; 1 it failed{usage}; 3 it missed a threshold.\n\nExamples:{examples}"
    )
}

/// The command, without its subcommands: a host may be called `plot`.
pub fn command(started_as: Program) -> Command {
    let Program { dialect, name: program } = started_as;
    let about = if dialect == Dialect::Classic { classic::ABOUT } else { iperf3::ABOUT };
    Command::new(program)
        .version(env!("CARGO_PKG_VERSION"))
        .about(about)
        .override_usage(format!(
            "{program} -s [OPTIONS]\n       {program} -c HOST [OPTIONS]\n       {program} --loopback [OPTIONS]\n       \
             {program} check|doctor|compare|plot|mesh [ARGUMENTS]"
        ))
        .after_help(end_of_help(started_as))
        .max_term_width(120)
        .disable_help_flag(true)
        .disable_version_flag(true)
        .infer_long_args(true)
        .args_override_self(true)
        .args(groups(dialect).iter().flat_map(|&(heading, flags)| flags.iter().map(move |flag| flag.to_arg(heading))))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_tables_make_a_sound_command() {
        for dialect in [Dialect::Classic, Dialect::Iperf3] {
            command(dialect.into()).debug_assert();
            assert_eq!(command(dialect.into()).get_arguments().count(), all_flags(dialect).count());
        }
    }
}
