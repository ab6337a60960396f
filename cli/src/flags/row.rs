//! One row of a table of flags.

use clap::builder::ValueParser;
use clap::{Arg, ArgAction, ValueHint};

use super::spelling::Spelling;

/// Whose flag it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Client,
    Server,
}

#[derive(Clone, Copy, Debug)]
pub enum Takes {
    Nothing,
    Value(&'static str),
    /// Only as `--flag=VALUE`, as with getopt.
    OptionalValue(&'static str),
}

#[derive(Clone, Copy, Debug)]
pub struct Flag {
    /// Also its name in the code.
    pub long: &'static str,
    pub(super) short: Option<char>,
    pub(super) aliases: &'static [&'static str],
    pub(super) takes: Takes,
    pub(super) spelling: Spelling,
    /// Whether iperf reads a 0 as if the flag had not been given.
    pub(super) zero_is_default: bool,
    pub(super) variable: Option<&'static str>,
    /// Whether its values add up, with commas between. Otherwise the last wins.
    pub(super) repeats: bool,
    pub(super) side: Option<Side>,
    /// Empty for a flag that help leaves out.
    pub(super) help: &'static str,
}

pub type Group = (&'static str, &'static [Flag]);

pub const fn flag(long: &'static str, help: &'static str) -> Flag {
    Flag {
        long,
        short: None,
        aliases: &[],
        takes: Takes::Nothing,
        spelling: Spelling::Exact,
        zero_is_default: false,
        variable: None,
        repeats: false,
        side: None,
        help,
    }
}

impl Flag {
    pub(super) const fn short(self, short: char) -> Self {
        Self { short: Some(short), ..self }
    }

    pub(super) const fn aliases(self, aliases: &'static [&'static str]) -> Self {
        Self { aliases, ..self }
    }

    pub(super) const fn takes(self, name: &'static str) -> Self {
        Self { takes: Takes::Value(name), ..self }
    }

    pub(super) const fn reads(self, name: &'static str, spelling: Spelling) -> Self {
        Self { spelling, ..self.takes(name) }
    }

    pub(super) const fn or_zero(self) -> Self {
        Self { zero_is_default: true, ..self }
    }

    pub(super) const fn may_take(self, name: &'static str) -> Self {
        Self { takes: Takes::OptionalValue(name), ..self }
    }

    pub(super) const fn variable(self, variable: &'static str) -> Self {
        Self { variable: Some(variable), ..self }
    }

    pub(super) const fn repeats(self) -> Self {
        Self { repeats: true, ..self }
    }

    pub(super) const fn client(self) -> Self {
        Self { side: Some(Side::Client), ..self }
    }

    pub(super) const fn server(self) -> Self {
        Self { side: Some(Side::Server), ..self }
    }

    pub(super) fn long_names(&self) -> impl Iterator<Item = &'static str> {
        std::iter::once(self.long).chain(self.aliases.iter().copied())
    }

    pub(super) fn is_named(&self, long: &str) -> bool {
        self.long_names().any(|name| name == long)
    }

    /// `-l/--len`, for messages.
    pub(super) fn name(&self) -> String {
        self.short.map_or(format!("--{}", self.long), |short| format!("-{short}/--{}", self.long))
    }

    pub(super) fn to_arg(self, heading: &'static str) -> Arg {
        let help =
            self.variable.map_or(self.help.to_owned(), |variable| format!("{} [${variable}]", self.help));
        let arg = Arg::new(self.long).long(self.long).short(self.short).aliases(self.aliases.iter().copied());
        let arg = arg.help(help).help_heading(heading).hide(self.help.is_empty());
        let with_value = |arg: Arg, name: &'static str| {
            let hint = if name == "FILE" { ValueHint::FilePath } else { ValueHint::Other };
            arg.action(if self.repeats { ArgAction::Append } else { ArgAction::Set })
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
