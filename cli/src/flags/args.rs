//! What the user gave, by flag or by variable. Every value is read through here, so every error names its source.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::path::PathBuf;

use clap::builder::ValueParser;
use clap::error::{ContextKind, ErrorKind};
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Command};

use super::values::Allowed;
use super::{Flag, Side, Spelling, Takes, all_flags, classic, command, hints, other_versions, released};
use crate::Dialect;
use crate::failure::Failure;
use crate::program::Program;

const OPERANDS: &str = "operands";

#[derive(Debug)]
struct Given {
    flag: &'static Flag,
    /// The flag or the variable, for messages.
    source: String,
    value: OsString,
    /// The plain form of a value that is spelled as only iperf would take it.
    respelled: Option<String>,
    /// The place on the command line; `None` for a variable.
    position: Option<usize>,
}

#[derive(Debug)]
pub struct Args {
    pub program: Program,
    given: Vec<Given>,
    operands: Vec<String>,
    warnings: RefCell<Vec<String>>,
}

fn culprit(error: &clap::Error) -> String {
    error.get(ContextKind::InvalidArg).map(ToString::to_string).unwrap_or_default()
}

fn one_line(error: &clap::Error, program: Program) -> Failure {
    let culprit = culprit(error);
    let similar = error.get(ContextKind::SuggestedArg).map(|flag| format!("did you mean {flag}?"));
    let hint = hints::for_flag(&culprit, program.dialect)
        .or(similar)
        .unwrap_or(format!("see {} --help", program.name));
    Failure::usage(match error.kind() {
        ErrorKind::UnknownArgument => format!("unknown or ambiguous flag '{culprit}'; {hint}"),
        ErrorKind::InvalidValue => format!("{culprit} needs a value; {hint}"),
        _ => format!(
            "{}; {hint}",
            error.to_string().lines().next().unwrap_or_default().trim_start_matches("error: ")
        ),
    })
}

/// Makes each abbreviation in `arguments` that a release took another name of its flag.
fn with_released_abbreviations(mut command: Command, dialect: Dialect, arguments: &[OsString]) -> Command {
    let long_name =
        |word: &OsString| Some(word.to_string_lossy().strip_prefix("--")?.split('=').next()?.to_owned());
    let words: BTreeSet<String> = arguments.iter().filter_map(long_name).collect();
    let named = |name: &str| all_flags(dialect).find(|flag| flag.is_named(name));
    for word in words.into_iter().filter(|word| named(word).is_none()) {
        if let Some(flag) = released::meaning(dialect, &word).and_then(named) {
            command = command.mut_arg(flag.long, |arg| arg.alias(word));
        }
    }
    command
}

/// Whether `culprit` is no flag's name, and no ambiguous abbreviation either.
fn is_unknown(culprit: &str, dialect: Dialect) -> bool {
    !all_flags(dialect).flat_map(Flag::long_names).any(|name| format!("--{name}").starts_with(culprit))
}

/// iperf 2 warns of a flag that it does not know and goes on, so under its name such a flag becomes a warning.
fn find_matches(
    program: Program,
    mut arguments: Vec<OsString>,
    warnings: &mut Vec<String>,
) -> Result<ArgMatches, Failure> {
    let operands = Arg::new(OPERANDS).action(ArgAction::Append).value_parser(ValueParser::os_string());
    let mut command =
        with_released_abbreviations(command(program), program.dialect, &arguments).arg(operands);
    if program.stands_in_for(Dialect::Classic) {
        // The letters of several -x add up.
        command = command.mut_arg("reportexclude", |flag| flag.action(ArgAction::Append));
    }
    loop {
        let error = match command.try_get_matches_from_mut(&arguments) {
            Ok(matches) => return Ok(matches),
            Err(error) => error,
        };
        let culprit = culprit(&error);
        let failure = one_line(&error, program);
        let is_unknown = error.kind() == ErrorKind::UnknownArgument && is_unknown(&culprit, program.dialect);
        if is_unknown
            && program.dialect == Dialect::Classic
            && let Some(refusal) = culprit.strip_prefix("--").and_then(other_versions::refusal)
        {
            return Err(Failure::usage(refusal));
        }
        let is_culprit = |word: &OsString| word.to_string_lossy().split('=').next() == Some(&culprit);
        match arguments.iter().position(is_culprit) {
            Some(place) if is_unknown && program.stands_in_for(Dialect::Classic) => arguments.remove(place),
            _ => return Err(failure),
        };
        warnings.push(format!("ignoring the {}", failure.message()));
    }
}

fn from_command_line(flag: &'static Flag, matches: &ArgMatches) -> Option<Given> {
    (matches.value_source(flag.long) == Some(ValueSource::CommandLine)).then(|| {
        let values =
            if matches!(flag.takes, Takes::Nothing) { None } else { matches.get_many::<OsString>(flag.long) };
        let values: Vec<OsString> = values.into_iter().flatten().cloned().collect();
        let value = values.join(OsStr::new(if flag.repeats { "," } else { "" }));
        let position = matches.indices_of(flag.long).and_then(Iterator::last).or(Some(0));
        Given { flag, source: flag.name(), value, respelled: None, position }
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
    let given = Given { flag, source: name.to_owned(), value, respelled: None, position: None };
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
        program: Program,
        arguments: &[OsString],
        lookup: &dyn Fn(&str) -> Option<OsString>,
    ) -> Result<Self, Failure> {
        let mut warnings = Vec::new();
        let matches = find_matches(program, arguments.to_vec(), &mut warnings)?;
        let only_prints = ["help", "version"].iter().any(|flag| matches.get_flag(flag));
        let mut given = Vec::new();
        for flag in all_flags(program.dialect) {
            match from_command_line(flag, &matches) {
                None if !only_prints || flag.long == "report-as" => {
                    given.extend(from_variable(flag, lookup)?)
                }
                found => given.extend(found),
            }
        }
        let operands = matches.get_many::<OsString>(OPERANDS).into_iter().flatten();
        let operands: Vec<String> = operands.map(|operand| operand.to_string_lossy().into_owned()).collect();
        let stray = operands.iter().filter(|_| !program.stands_in_for(Dialect::Iperf3));
        warnings.extend(stray.map(|operand| format!("ignoring the extra argument '{operand}'")));
        Ok(Self { program, given, operands, warnings: RefCell::new(warnings) })
    }

    /// Reads each value as iperf would. See [`Spelling::apply`].
    pub fn respell(&mut self, case_sets_base: bool) {
        let (program, advises) = (self.program, self.advises());
        for given in &mut self.given {
            let typed = given.value.to_string_lossy();
            let Some(read) = given.flag.spelling.apply(typed.trim(), program, case_sets_base) else {
                continue;
            };
            if read.is_surprising && advises {
                let unit = if matches!(given.flag.spelling, Spelling::Rate | Spelling::PacingRate) {
                    " bits a second"
                } else {
                    ""
                };
                let warning =
                    format!("{} reads '{typed}' as iperf does: as {}{unit}", given.source, read.text);
                self.warnings.get_mut().push(warning);
            }
            given.respelled = Some(read.text);
        }
        let is_zero = |given: &Given| given.respelled.as_ref().is_some_and(|text| text.parse() == Ok(0.0));
        self.given.retain(|given| !(program.is_drop_in() && given.flag.zero_is_default && is_zero(given)));
    }

    /// Whether to say more on standard error than iperf would. Programs that run iperf take any text there for a
    /// failure, and those that ask for CSV take the last line of both streams for the result.
    pub fn advises(&self) -> bool {
        !self.program.is_drop_in() && !self.has("reportstyle")
    }

    pub fn first_operand(&self) -> Option<String> {
        self.operands.first().cloned()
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
            let typed = given.value.to_string_lossy();
            parse(given.respelled.as_deref().unwrap_or(typed.trim()))
                .map_err(|allowed| given.invalid(&allowed))
        };
        self.find(long).map(read).transpose()
    }

    /// For a flag that only styles the report: iperf 2 runs the test even if its value is wrong.
    pub fn get_or_warn<T>(
        &self,
        long: &str,
        parse: impl FnOnce(&str) -> Result<T, Allowed>,
    ) -> Result<Option<T>, Failure> {
        match self.get(long, parse) {
            Err(failure) if self.program.is_drop_in() => {
                self.warn(format!("ignoring the {}", failure.message()));
                Ok(None)
            }
            read => read,
        }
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
        let (program, advises) = (self.program, self.advises());
        let is_kept = |flag: &Flag| {
            program.stands_in_for(Dialect::Classic) && classic::ALSO_ON_A_SERVER.contains(&flag.long)
        };
        let is_misplaced =
            |given: &mut Given| given.flag.side.is_some_and(|owner| owner != side) && !is_kept(given.flag);
        for given in self.given.extract_if(.., is_misplaced) {
            let (owner, user) =
                if side == Side::Client { ("server", "client") } else { ("client", "server") };
            if program.dialect == Dialect::Iperf3 {
                return Err(Failure::usage(format_args!(
                    "{} is {owner} only; leave it out on a {user}",
                    given.source
                )));
            }
            if advises || !classic::IGNORED_ON_THE_OTHER_SIDE.contains(&given.flag.long) {
                let warning = format!("{} is for a {owner}, and a {user} ignores it", given.source);
                self.warnings.get_mut().push(warning);
            }
        }
        Ok(())
    }

    /// Warns of each of these flags that was given, unless it has an effect.
    pub fn warn_unless(&self, has_effect: bool, longs: &[&str], when: &str) {
        for given in longs.iter().filter_map(|long| self.find(long)).filter(|_| !has_effect) {
            self.warn(format!("{} has no effect {when}", given.source));
        }
    }

    /// The same, for flags that iperf lets pass without a word.
    pub fn advise_unless(&self, has_effect: bool, longs: &[&str], when: &str) {
        self.warn_unless(has_effect || !self.advises(), longs, when);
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
