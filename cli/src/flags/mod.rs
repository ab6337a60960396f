//! The flags of both commands, as tables. clap parses by them; help, man pages and completions come from them.

mod args;
pub mod classic;
pub mod hints;
mod iperf3;
mod other_versions;
mod released;
mod shared;
mod spelling;
mod traffic;
pub mod values;

use clap::builder::ValueParser;
use clap::{Arg, ArgAction, Command, ValueHint};

use crate::Dialect;
use crate::program::Program;

pub use args::Args;
use spelling::Spelling;

/// Whose flag it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Client,
    Server,
}

#[derive(Clone, Copy, Debug)]
enum Takes {
    Nothing,
    Value(&'static str),
    /// Only as `--flag=VALUE`, as with getopt.
    OptionalValue(&'static str),
}

#[derive(Clone, Copy, Debug)]
pub struct Flag {
    /// Also its name in the code.
    pub long: &'static str,
    short: Option<char>,
    aliases: &'static [&'static str],
    takes: Takes,
    spelling: Spelling,
    /// Whether iperf reads a 0 as if the flag had not been given.
    zero_is_default: bool,
    variable: Option<&'static str>,
    side: Option<Side>,
    /// Empty for a flag that help leaves out.
    help: &'static str,
}

type Group = (&'static str, &'static [Flag]);

const fn flag(long: &'static str, help: &'static str) -> Flag {
    Flag {
        long,
        short: None,
        aliases: &[],
        takes: Takes::Nothing,
        spelling: Spelling::Exact,
        zero_is_default: false,
        variable: None,
        side: None,
        help,
    }
}

impl Flag {
    const fn short(self, short: char) -> Self {
        Self { short: Some(short), ..self }
    }

    const fn aliases(self, aliases: &'static [&'static str]) -> Self {
        Self { aliases, ..self }
    }

    const fn takes(self, name: &'static str) -> Self {
        Self { takes: Takes::Value(name), ..self }
    }

    const fn reads(self, name: &'static str, spelling: Spelling) -> Self {
        Self { spelling, ..self.takes(name) }
    }

    const fn or_zero(self) -> Self {
        Self { zero_is_default: true, ..self }
    }

    const fn may_take(self, name: &'static str) -> Self {
        Self { takes: Takes::OptionalValue(name), ..self }
    }

    const fn variable(self, variable: &'static str) -> Self {
        Self { variable: Some(variable), ..self }
    }

    const fn client(self) -> Self {
        Self { side: Some(Side::Client), ..self }
    }

    const fn server(self) -> Self {
        Self { side: Some(Side::Server), ..self }
    }

    fn long_names(&self) -> impl Iterator<Item = &'static str> {
        std::iter::once(self.long).chain(self.aliases.iter().copied())
    }

    fn is_named(&self, long: &str) -> bool {
        self.long_names().any(|name| name == long)
    }

    /// `-l/--len`, for messages.
    fn name(&self) -> String {
        self.short.map_or(format!("--{}", self.long), |short| format!("-{short}/--{}", self.long))
    }

    fn to_arg(self, heading: &'static str) -> Arg {
        let help =
            self.variable.map_or(self.help.to_owned(), |variable| format!("{} [${variable}]", self.help));
        let arg = Arg::new(self.long).long(self.long).short(self.short).aliases(self.aliases.iter().copied());
        let arg = arg.help(help).help_heading(heading).hide(self.help.is_empty());
        let with_value = |arg: Arg, name: &'static str| {
            let hint = if name == "FILE" { ValueHint::FilePath } else { ValueHint::Other };
            arg.action(ArgAction::Set)
                .value_name(name)
                .value_parser(ValueParser::os_string())
                .value_hint(hint)
        };
        match self.takes {
            Takes::Nothing => arg.action(ArgAction::SetTrue),
            Takes::Value(name) => with_value(arg, name).allow_hyphen_values(true),
            Takes::OptionalValue(name) => {
                with_value(arg, name).num_args(0..=1).require_equals(true).default_missing_value("")
            }
        }
    }
}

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
             {program} doctor|compare|plot|mesh [ARGUMENTS]"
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
