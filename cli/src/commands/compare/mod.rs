//! `compare`: tells a regression from noise.

mod check;
pub mod comparison;
mod judge;
pub mod junit;
mod mesh;
mod pairing;
pub mod runs;
pub mod tables;

use std::path::{Path, PathBuf};

use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};
use ringperf_engine::{Share, printable};

use crate::failure::{Failure, Status};
use crate::flags::values;
use crate::results::{self, Results};
use crate::{Dialect, console};
use comparison::{Comparison, Row, Verdict};

pub const DEFAULT_TOLERANCE: Share = Share(0.05);

pub fn command() -> Command {
    let file = |name: &'static str, help: &'static str| {
        Arg::new(name).required(true).value_parser(value_parser!(PathBuf)).help(help)
    };
    let tolerance = |text: &str| values::percentage(text).map_err(|allowed| format!("expected {allowed}"));
    Command::new("compare")
        .about("Compare a result with a baseline, and exit 3 on a regression or a failed test")
        .arg(file("BASE", "The baseline: a file from --save or iperf3 -J, of up to 4 GiB"))
        .arg(file("NEW", "The result to check, from the same kind of test"))
        .arg(
            Arg::new("tolerance")
                .long("tolerance")
                .value_name("PERCENT")
                .value_parser(tolerance)
                .help("How much worse a result may be and still pass [default: what the new result's suite says, or 5%]"),
        )
        .arg(
            Arg::new("strict")
                .long("strict")
                .action(ArgAction::SetTrue)
                .help("Also exit 3 if a test or a figure is missing, or is worse but within the noise"),
        )
        .arg(
            Arg::new("format")
                .long("format")
                .value_parser(["text", "markdown", "junit"])
                .help("The report's format [default: from -o's extension (.md, .xml), or text]"),
        )
        .arg(
            Arg::new("output")
                .short('o')
                .long("output")
                .value_name("FILE")
                .value_parser(value_parser!(PathBuf))
                .help("Write the report to a file"),
        )
}

/// A history as the baseline shows the noise between commits, but also levels that are long gone.
pub fn history_warning(base: &Results) -> Option<String> {
    base.mixed_labels().map(|problem| format!("the base file {problem}; all its runs count as repeats"))
}

/// Also gives the failure of the new file's last run, which has a row of its own.
fn compare_files(
    paths: &[PathBuf; 2],
    asked: Option<Share>,
) -> Result<(Comparison, Result<(), Failure>), Failure> {
    let (base, mut new) = (results::read(&paths[0])?, results::read(&paths[1])?);
    let last_failure = |path: &Path, file: &Results| match file.last_failure() {
        Some(problem) => Err(Failure::other(format_args!("'{}' {problem}", path.display()))),
        None => Ok(()),
    };
    last_failure(&paths[0], &base)?;
    new.refuse_history(&paths[1])?;
    if asked.is_some() {
        for run in &mut new.runs {
            run.tolerances.clear();
        }
    }
    let tolerance = asked.unwrap_or(DEFAULT_TOLERANCE);
    let mut comparison = check::compare(base.check.as_ref(), new.check.as_ref(), tolerance)
        .or_else(|| mesh::compare(base.mesh.as_ref(), new.mesh.as_ref(), tolerance))
        .unwrap_or_else(|| runs::compare(&base, &new, tolerance));
    let last_run = last_failure(&paths[1], &new);
    if let Some(reason) = &comparison.refusal {
        last_run?;
        return Err(Failure::usage(format_args!(
            "cannot compare '{}' with '{}': {reason}; run both tests with the same options",
            paths[0].display(),
            paths[1].display()
        )));
    }
    comparison.warnings.extend(history_warning(&base));
    comparison.warnings.extend(base.warnings.into_iter().chain(new.warnings));
    Ok((comparison, last_run))
}

pub fn run(matches: &ArgMatches, dialect: Dialect) -> Result<Status, Failure> {
    let paths: [PathBuf; 2] = ["BASE", "NEW"].map(|name| matches.get_one(name).cloned().unwrap_or_default());
    let output: Option<&PathBuf> = matches.get_one("output");
    let file = output.map(|output| super::output::check_output(output, paths.iter())).transpose()?;
    let by_ending = output.and_then(|output| Path::extension(output)?.to_str());
    let render = match matches.get_one::<String>("format").map(String::as_str).or(by_ending) {
        Some("markdown" | "md") => tables::markdown,
        Some("junit" | "xml") => junit::render,
        _ => tables::text,
    };
    let compared = compare_files(&paths, matches.get_one("tolerance").copied());
    // An earlier job's report must not stay in place, and show green.
    if let (Err(failure), Some(file)) = (&compared, &file) {
        let row = Row::without_figures("the comparison".to_owned(), Verdict::Failed, &failure.message());
        drop(file.write(&render(&Comparison { rows: vec![row], ..Comparison::default() })));
    }
    let (mut comparison, last_run) = compared?;
    comparison.strict = matches.get_flag("strict");
    comparison.warnings.iter().for_each(|warning| {
        console::complain(&format!("{}: warning: {}", dialect.program(), printable(warning)))
    });
    file.iter().try_for_each(|file| file.write(&render(&comparison)))?;
    console::print(&if file.is_some() { tables::text(&comparison) } else { render(&comparison) })?;
    last_run?;
    Ok(if comparison.passed() { Status::Success } else { Status::Missed })
}

#[cfg(test)]
mod tests;
