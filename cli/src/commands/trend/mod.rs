//! `trend`: the lasting steps in a history of results.

mod chart;
mod history;
mod input;
mod report;

use std::path::{Path, PathBuf};

use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};
use ringperf_engine::{Share, printable};

use super::output::check_output;
use crate::failure::{Failure, Status};
use crate::flags::values;
use crate::report::json;
use crate::results::SaveFile;
use crate::{Dialect, console};
use history::History;

pub fn command() -> Command {
    let tolerance = |text: &str| values::percentage(text).map_err(|allowed| format!("expected {allowed}"));
    let switch = |name: &'static str| Arg::new(name).long(name).action(ArgAction::SetTrue);
    Command::new("trend")
        .about("Find the lasting steps in a history of results, and the first label after each")
        .arg(
            Arg::new("FILE").required(true).num_args(1..).value_parser(value_parser!(PathBuf)).help(
                "Files from --save or iperf3 -J, the oldest first. One without a --label goes by its name",
            ),
        )
        .arg(switch("by-date").help("Take the results in the order in which they were measured"))
        .arg(
            Arg::new("tolerance")
                .long("tolerance")
                .value_name("PERCENT")
                .default_value("2%")
                .value_parser(tolerance)
                .help("Leave out the steps that are no larger than this"),
        )
        .arg(switch("json").short('J').help("Print JSON"))
        .arg(
            Arg::new("output")
                .short('o')
                .long("output")
                .value_name("FILE")
                .value_parser(value_parser!(PathBuf))
                .help("Also draw each figure against the labels, in one HTML file"),
        )
}

pub fn run(matches: &ArgMatches, dialect: Dialect) -> Result<Status, Failure> {
    let paths: Vec<&PathBuf> = matches.get_many("FILE").into_iter().flatten().collect();
    let output = matches.get_one::<PathBuf>("output").map(|output| page_file(output, &paths)).transpose()?;
    let mut entries = input::read(&paths)?;
    if matches.get_flag("by-date") {
        input::sort_by_date(&mut entries)?;
    }
    let history = History::of(entries, matches.get_one("tolerance").copied().unwrap_or(Share(0.0)));
    for warning in &history.warnings {
        console::complain(&format!("{}: warning: {}", dialect.program(), printable(warning)));
    }
    if let Some(output) = output {
        output.write(&report::html(&history)?)?;
    }
    console::print(&if matches.get_flag("json") {
        json::pretty(&report::json(&history))
    } else {
        report::text(&history)
    })?;
    Ok(if history.ends_in_failure() { Status::Missed } else { Status::Success })
}

/// `-o history/*.json` would else put a page in place of the first result.
fn page_file(output: &Path, inputs: &[&PathBuf]) -> Result<SaveFile, Failure> {
    if output.extension().is_some_and(|ending| ending.eq_ignore_ascii_case("json")) {
        return Err(Failure::usage(format_args!(
            "-o writes HTML, and '{}' is named as JSON; give it a name such as trend.html, or use -J",
            output.display()
        )));
    }
    check_output(output, inputs.iter().copied())
}
