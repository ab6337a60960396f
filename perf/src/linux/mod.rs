//! The command line.

mod capture;
mod ceiling;
mod commands;
mod contender;
mod delay;
mod filter;
mod guard;
mod instructions;
mod links;
mod measure;
mod neighbours;
mod report;
mod rounds;
mod samples;
mod soak;
mod targets;
mod works;
mod xdp_ceiling;

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::time::Duration;

use clap::{Args, Parser, Subcommand};

use contender::Contender;
use rounds::Rounds;

type Failure = Box<dyn std::error::Error>;

/// Without a subcommand: runs ringperf's backends, the peers and the ceiling interleaved, and prints medians,
/// spreads, ratios and the targets as Markdown
#[derive(Parser)]
#[command(args_conflicts_with_subcommands = true)]
struct Arguments {
    #[command(subcommand)]
    action: Option<Action>,
    #[command(flatten)]
    selection: Selection,
    /// Another iperf 2 or iperf3, or neper's tcp_stream, to run besides the peers on the path; may be repeated
    #[arg(long, value_name = "FILE")]
    peer: Vec<PathBuf>,
    /// The ringperf to measure [default: a release build of this checkout]
    #[arg(long, value_name = "FILE")]
    ringperf: Option<PathBuf>,
    /// Run only the contenders whose name contains one of these, joined by commas; =NAME matches a whole name
    #[arg(long, value_name = "TEXT")]
    who: Vec<String>,
    /// Write every sample and target as JSON too, after each round
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// Write the Markdown to a file too, after each round
    #[arg(long, value_name = "FILE")]
    markdown: Option<PathBuf>,
}

#[derive(Args)]
struct Selection {
    /// Rounds to run. In each, every contender runs each of its works once
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..=100))]
    rounds: u32,
    /// Run only the works whose name contains one of these, joined by commas; =NAME matches a whole name
    #[arg(long, value_name = "TEXT")]
    only: Vec<String>,
    /// Minutes that may go, in all, to repeating runs from which a hypervisor took over 5% of the cores
    #[arg(long, value_name = "MINUTES", default_value_t = 10)]
    patience: u16,
}

#[derive(Subcommand)]
enum Action {
    /// Compares two ringperf builds interleaved, and exits 3 if NEW is slower beyond the noise
    Guard {
        base: PathBuf,
        new: PathBuf,
        #[command(flatten)]
        selection: Selection,
    },
    /// Loads one server with many clients, many short tests and silent connections
    Soak {
        /// A tenth of the tests, for CI
        #[arg(long)]
        short: bool,
        #[arg(long, value_name = "FILE")]
        ringperf: Option<PathBuf>,
    },
    /// Counts the instructions for a small frame in an emulated machine, and exits 3 if XDP misses a target
    Instructions {
        #[arg(long, value_name = "FILE")]
        ringperf: Option<PathBuf>,
    },
    /// The part of `instructions` that runs in the machine
    #[command(hide = true)]
    CountInstructions { ringperf: PathBuf },
    /// One end of the bare XDP loops; `instructions` runs this itself
    #[command(hide = true)]
    XdpCeiling(xdp_ceiling::Arguments),
    /// One end of the bare loops; the comparison runs this itself
    #[command(hide = true)]
    Ceiling(ceiling::Arguments),
    /// The relay of a long path; the comparison runs this itself
    #[command(hide = true)]
    Delay { micros: u64 },
}

impl Selection {
    fn patience(&self) -> Duration {
        Duration::from_secs(60) * self.patience.into()
    }

    fn works(&self) -> Result<Vec<works::Work>, Failure> {
        Ok(filter::pick(works::all(), |work| &work.name, "--only", &self.only)?)
    }
}

fn ringperf_or_build(named: Option<PathBuf>) -> Result<PathBuf, Failure> {
    if let Some(path) = named {
        return path
            .canonicalize()
            .map_err(|cause| format!("cannot find {}: {cause}", path.display()).into());
    }
    let mut build = Command::new(env!("CARGO"));
    if !build
        .args(["build", "--quiet", "--release", "-p", "ringperf"])
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        .status()?
        .success()
    {
        return Err("ringperf does not build".into());
    }
    Ok(std::env::current_exe()?
        .parent()
        .ok_or("this program has no folder")?
        .with_file_name("release")
        .join("ringperf"))
}

fn cannot_write(path: &Path) -> impl Fn(std::io::Error) -> String {
    move |cause| format!("cannot write {}: {cause}", path.display())
}

fn compare(arguments: Arguments) -> Result<bool, Failure> {
    let known: Vec<Contender> = contender::all(&ringperf_or_build(arguments.ringperf)?, &arguments.peer)?;
    let contenders: Vec<Contender> =
        filter::pick(known, |contender| &contender.name, "--who", &arguments.who)?;
    let selection: &Selection = &arguments.selection;
    let works: Vec<works::Work> = selection.works()?;
    if !works.iter().any(|work| contenders.iter().any(|contender| contender.takes_part_in(work))) {
        return Err("--who matches no contender that runs these works; add ringperf, or widen --only".into());
    }
    for path in arguments.markdown.iter().chain(&arguments.json) {
        File::options().create(true).append(true).open(path).map_err(cannot_write(path))?;
    }
    let mut rounds: Rounds = Rounds::new(&works, &contenders, selection.patience());
    let write = |path: &Option<PathBuf>, text: String| {
        path.iter().try_for_each(|path| std::fs::write(path, &text).map_err(cannot_write(path)))
    };
    for _ in 0..selection.rounds {
        rounds.run_one();
        write(&arguments.markdown, report::markdown(&rounds.samples))?;
        write(&arguments.json, format!("{:#}\n", report::json(&rounds.samples)))?;
    }
    print!("{}", report::markdown(&rounds.samples));
    Ok(true)
}

pub fn main() -> ExitCode {
    let mut arguments: Arguments = Arguments::parse();
    let passed: Result<bool, Failure> = match arguments.action.take() {
        None => compare(arguments),
        Some(Action::Guard { base, new, selection }) => guard::run(base, new, &selection),
        Some(Action::Soak { short, ringperf }) => {
            ringperf_or_build(ringperf).and_then(|ringperf| soak::run(&ringperf, short))
        }
        Some(Action::Instructions { ringperf }) => {
            ringperf_or_build(ringperf).and_then(|ringperf| instructions::run(&ringperf))
        }
        Some(Action::CountInstructions { ringperf }) => instructions::count(&ringperf),
        Some(Action::XdpCeiling(arguments)) => {
            xdp_ceiling::run(&arguments).map(|()| true).map_err(Into::into)
        }
        Some(Action::Ceiling(arguments)) => ceiling::run(&arguments).map(|()| true).map_err(Into::into),
        Some(Action::Delay { micros }) => {
            delay::run(Duration::from_micros(micros)).map(|()| true).map_err(Into::into)
        }
    };
    match passed {
        Ok(passed) => ExitCode::from(if passed { 0 } else { 3 }),
        Err(failure) => {
            eprintln!("error: {failure}");
            ExitCode::FAILURE
        }
    }
}
