//! `suite`'s command line.

use std::path::PathBuf;

use clap::builder::NonEmptyStringValueParser;
use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};

use super::flags::SharedFlags;
use crate::Dialect;
use crate::failure::Failure;

const EXAMPLES: &str = r#"The file, in TOML:
  repeat = 3                      # flags, assert and tolerance may stand here too

  [[test]]
  name = "bulk"
  flags = "-P 4 -t 5"

  [[test]]
  name = "voice"
  flags = "-u -b 1M -l 200 -t 5"
  assert = "loss<=0.1%,jitter<=1ms"
  tolerance = { jitter = "50%" }  # against the baseline; the default is 5%

Examples:
  ringperf suite bench.toml --loopback
  ringperf suite bench.toml -c HOST --save new.json --label v1.2 --baseline base.json -o junit.xml"#;

pub fn command() -> Command {
    let valued = |name: &'static str, value: &'static str| Arg::new(name).long(name).value_name(value);
    let path = |name: &'static str| valued(name, "FILE").value_parser(value_parser!(PathBuf));
    let switch = |name: &'static str| Arg::new(name).long(name).action(ArgAction::SetTrue);
    Command::new("suite")
        .about("Run the tests of a file, judge them, and compare them with a baseline")
        .after_help(EXAMPLES)
        .arg(Arg::new("FILE").required(true).value_parser(value_parser!(PathBuf)).help("The tests, in TOML"))
        .arg(valued("client", "HOST").short('c').help("The server, for each test that names none of its own"))
        .arg(switch("loopback").conflicts_with("client").help("Run against a built-in server"))
        .arg(
            valued("port", "PORT")
                .short('p')
                .value_parser(value_parser!(u16).range(1..))
                .help("The server's port [default: 5001, or 5201 for ringperf3]"),
        )
        .arg(
            path("save")
                .help("Save all the runs in one file, for --baseline, compare, trend, export and plot"),
        )
        .arg(
            valued("label", "TEXT")
                .value_parser(NonEmptyStringValueParser::new())
                .help("What was tested, such as a commit. It is saved, and heads the reports"),
        )
        .arg(path("baseline").help("Compare with this saved result, and exit 3 on a regression"))
        .arg(
            switch("strict")
                .requires("baseline")
                .help("Also exit 3 if a test or a figure is missing, or is worse but within the noise"),
        )
        .arg(path("output").short('o').action(ArgAction::Append).help(
            "Also write JUnit (.xml), Markdown (.md), HTML (.html) or text (.txt). It may be given again",
        ))
        .arg(
            Arg::new("FLAGS")
                .last(true)
                .num_args(1..)
                .help("A client's flags for every test, such as -B ADDRESS"),
        )
}

pub fn shared_flags(matches: &ArgMatches, dialect: Dialect) -> Result<SharedFlags, Failure> {
    let host = matches.get_one::<String>("client").map(|host| format!("--client={host}"));
    let loopback = matches.get_flag("loopback").then(|| "--loopback".to_owned());
    let port = matches.get_one::<u16>("port").map(|port| format!("--port={port}"));
    let others = matches.get_many::<String>("FLAGS").into_iter().flatten().cloned();
    SharedFlags::new(dialect, [host, loopback, port].into_iter().flatten().chain(others).collect())
}
