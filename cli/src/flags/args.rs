//! What the user gave, by flag or by variable. Every value is read through here, so every error names its source.

use std::cell::RefCell;
use std::ffi::OsString;
use std::path::PathBuf;

use clap::error::{ContextKind, ErrorKind};
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches};

use super::values::Allowed;
use super::{Flag, Side, Takes, all_flags, command};
use crate::Dialect;
use crate::failure::Failure;

const OPERANDS: &str = "operands";

#[derive(Debug)]
struct Given {
    flag: &'static Flag,
    /// The flag or the variable, for messages.
    source: String,
    value: OsString,
    /// The place on the command line; `None` for a variable.
    position: Option<usize>,
}

#[derive(Debug)]
pub struct Args {
    pub dialect: Dialect,
    given: Vec<Given>,
    warnings: RefCell<Vec<String>>,
}

fn one_line(error: &clap::Error, program: &str) -> Failure {
    let context = |kind: ContextKind| error.get(kind).map(ToString::to_string);
    let culprit = context(ContextKind::InvalidArg).unwrap_or_default();
    let hint = context(ContextKind::SuggestedArg)
        .map_or(format!("see {program} --help"), |flag| format!("did you mean {flag}?"));
    Failure::usage(match error.kind() {
        ErrorKind::UnknownArgument => format!("unknown or ambiguous flag '{culprit}'; {hint}"),
        ErrorKind::InvalidValue => format!("{culprit} needs a value; {hint}"),
        _ => format!(
            "{}; {hint}",
            error.to_string().lines().next().unwrap_or_default().trim_start_matches("error: ")
        ),
    })
}

fn from_command_line(flag: &'static Flag, matches: &ArgMatches) -> Option<Given> {
    (matches.value_source(flag.long) == Some(ValueSource::CommandLine)).then(|| {
        let value =
            if matches!(flag.takes, Takes::Nothing) { None } else { matches.get_one::<OsString>(flag.long) };
        let position = matches.indices_of(flag.long).and_then(Iterator::last).or(Some(0));
        Given { flag, source: flag.name(), value: value.cloned().unwrap_or_default(), position }
    })
}

fn from_variable(
    flag: &'static Flag,
    lookup: &dyn Fn(&str) -> Option<OsString>,
) -> Result<Option<Given>, Failure> {
    let Some((name, value)) =
        flag.variable.and_then(|name| Some((name, lookup(name).filter(|value| !value.is_empty())?)))
    else {
        return Ok(None);
    };
    let given = Given { flag, source: name.to_owned(), value, position: None };
    match given.value.to_string_lossy().trim().to_ascii_lowercase().as_str() {
        _ if !matches!(flag.takes, Takes::Nothing) => Ok(Some(given)),
        "1" | "true" | "yes" | "y" | "on" => Ok(Some(given)),
        "0" | "false" | "no" | "n" | "off" => Ok(None),
        _ => Err(given.invalid("1, true, yes or on, or else 0, false, no or off")),
    }
}

impl Given {
    fn invalid(&self, allowed: &str) -> Failure {
        Failure::usage(format_args!(
            "invalid value '{}' for {}: expected {allowed}",
            self.value.display(),
            self.source
        ))
    }
}

impl Args {
    /// A flag beats its variable, which `lookup` finds.
    pub fn parse(
        dialect: Dialect,
        arguments: &[OsString],
        lookup: &dyn Fn(&str) -> Option<OsString>,
    ) -> Result<Self, Failure> {
        let operands = Arg::new(OPERANDS)
            .action(ArgAction::Append)
            .value_parser(clap::builder::ValueParser::os_string());
        let parsed = command(dialect).arg(operands).try_get_matches_from(arguments);
        let matches = parsed.map_err(|error| one_line(&error, dialect.program()))?;
        let only_prints = ["help", "version"].iter().any(|flag| matches.get_flag(flag));
        let mut given = Vec::new();
        for flag in all_flags(dialect) {
            match from_command_line(flag, &matches) {
                None if !only_prints => given.extend(from_variable(flag, lookup)?),
                found => given.extend(found),
            }
        }
        let stray = matches.get_many::<OsString>(OPERANDS).into_iter().flatten();
        let warnings =
            stray.map(|operand| format!("ignoring the extra argument '{}'", operand.display())).collect();
        Ok(Self { dialect, given, warnings: RefCell::new(warnings) })
    }

    fn find(&self, long: &str) -> Option<&Given> {
        debug_assert!(
            [Dialect::Classic, Dialect::Iperf3].into_iter().flat_map(all_flags).any(|flag| flag.long == long),
            "{long}"
        );
        self.given.iter().find(|given| given.flag.long == long)
    }

    pub fn has(&self, long: &str) -> bool {
        self.find(long).is_some()
    }

    pub fn is_on_command_line(&self, long: &str) -> bool {
        self.find(long).is_some_and(|given| given.position.is_some())
    }

    /// The flag or variable that gave this, for messages.
    pub fn source(&self, long: &str) -> String {
        self.find(long).map_or(format!("--{long}"), |given| given.source.clone())
    }

    /// Of flags that exclude each other, the one that wins: the last on the command line, or else the first variable.
    pub fn last_of<'a>(&self, longs: &[&'a str]) -> Option<&'a str> {
        longs
            .iter()
            .rev()
            .filter_map(|&long| Some((self.find(long)?.position, long)))
            .max_by_key(|found| found.0)
            .map(|found| found.1)
    }

    pub fn get<T>(
        &self,
        long: &str,
        parse: impl FnOnce(&str) -> Result<T, Allowed>,
    ) -> Result<Option<T>, Failure> {
        let read = |given: &Given| {
            parse(given.value.to_string_lossy().trim()).map_err(|allowed| given.invalid(&allowed))
        };
        self.find(long).map(read).transpose()
    }

    /// A value that may be any text.
    pub fn text(&self, long: &str) -> Option<String> {
        self.find(long).map(|given| given.value.to_string_lossy().into_owned())
    }

    pub fn path(&self, long: &str) -> Option<PathBuf> {
        self.find(long).map(|given| PathBuf::from(&given.value))
    }

    /// Sets the other side's flags aside: with a warning as in iperf 2, or with an error as in iperf3.
    pub fn keep_side(&mut self, side: Side) -> Result<(), Failure> {
        for given in self.given.extract_if(.., |given| given.flag.side.is_some_and(|owner| owner != side)) {
            let (owner, user) =
                if side == Side::Client { ("server", "client") } else { ("client", "server") };
            if self.dialect == Dialect::Iperf3 {
                return Err(Failure::usage(format_args!(
                    "{} is {owner} only; leave it out on a {user}",
                    given.source
                )));
            }
            self.warnings
                .get_mut()
                .push(format!("{} is for a {owner}, and a {user} ignores it", given.source));
        }
        Ok(())
    }

    /// Warns of each of these flags that was given, unless it has an effect.
    pub fn warn_unless(&self, has_effect: bool, longs: &[&str], when: &str) {
        for given in longs.iter().filter_map(|long| self.find(long)).filter(|_| !has_effect) {
            self.warn(format!("{} has no effect {when}", given.source));
        }
    }

    pub fn warn(&self, warning: String) {
        self.warnings.borrow_mut().push(warning);
    }

    /// Fails if more than one of these was given.
    pub fn at_most_one(&self, longs: &[&str]) -> Result<(), Failure> {
        match longs.iter().filter_map(|long| self.find(long)).collect::<Vec<_>>()[..] {
            [first, second, ..] => Err(Failure::usage(format_args!(
                "{} and {} exclude each other; give one",
                first.source, second.source
            ))),
            _ => Ok(()),
        }
    }

    pub fn take_warnings(&self) -> Vec<String> {
        self.warnings.take()
    }
}
