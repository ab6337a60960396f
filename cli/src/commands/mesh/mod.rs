//! `mesh`: tests between many hosts. This controller starts an agent on each through the user's launcher, and
//! talks to it over that process's standard input and output.

mod agent;
mod client_flags;
mod clock;
mod conclusion;
mod cuts;
mod findings;
mod fleet;
mod groups;
mod hosts;
mod launcher;
mod matrix;
mod messages;
mod outliers;
mod pattern;
mod retest;
mod rounds;
mod servers;
#[cfg(test)]
mod simulator;
mod suspects;

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};
use ringperf_engine::{Cancel, Length, Workload};
use serde_json::{Value, json};

use crate::console::Console;
use crate::failure::{Failure, Status};
use crate::options::{ClientOptions, FrameSizes};
use crate::report::json::{self, number};
use crate::results::mesh::{Finding, Grid, Mesh, total_rate};
use crate::{Dialect, results, sys};
use fleet::Fleet;
use launcher::Launcher;
use pattern::Pattern;
use rounds::Rounds;

/// The client's flags that may also stand before the `--`.
const GATE_FLAGS: [(&str, &str, &str); 3] = [
    ("assert", "LIST", "Exit 3 unless every pair holds these, as in 'rate>=9G,retransmits<=10'"),
    ("save", "FILE", "Write the result to a file, for compare and plot"),
    ("repeat", "N", "Run the pattern N times, and take each pair's median"),
];

const EXAMPLES: &str = "\
Examples:
  ringperf mesh hosts.txt -- -t 2 -P 4
  ringperf mesh 'node[01-06]' -- --bounceback -t 2
  ringperf mesh hosts.txt -- --frame-sizes 64,1518,9018 -b 10M -t 1
  ringperf mesh \"$SLURM_JOB_NODELIST\" --via 'srun -N1 -n1 --ntasks-per-node=1 --whole --overlap -w {host}'
  ringperf mesh hosts.txt --pattern incast:node1 --save incast.json
  ringperf mesh pods.txt --via 'kubectl exec -i {host} --' --assert 'rate>=9G'";

pub fn command() -> Command {
    let valued = |(name, value, help): (&'static str, &'static str, &'static str)| {
        Arg::new(name).long(name).value_name(value).help(help)
    };
    Command::new("mesh")
        .about("Test between many hosts, through ssh or another launcher")
        .after_help(EXAMPLES)
        .arg(
            Arg::new("HOSTS")
                .required_unless_present("agent")
                .value_parser(value_parser!(PathBuf))
                .help("A file with a line NAME [ADDRESS] [GROUP] for each host, - for standard input, or a list such as node[01-06],gpu1"),
        )
        .arg(
            valued(("via", "TEMPLATE", "The command that runs a command on {host}"))
                .default_value("ssh {host}"),
        )
        .arg(valued(("pattern", "PATTERN", "pairs, serial, all, ring or incast:NAME")).default_value("pairs"))
        .arg(
            valued(("retests", "N", "Test at most N suspects of each run of pairs again, alone"))
                .value_parser(value_parser!(u32))
                .default_value("256"),
        )
        .arg(valued(("ringperf", "PATH", "Where ringperf is on the hosts")).default_value("ringperf"))
        .arg(
            valued(("timeout", "SECONDS", "Give up a host that is silent for this long"))
                .value_parser(value_parser!(u64).range(1..=86_400))
                .default_value("30"),
        )
        .arg(Arg::new("json").short('J').long("json").action(ArgAction::SetTrue).help("Print JSON"))
        .args(GATE_FLAGS.map(valued))
        .arg(Arg::new("agent").long("agent").action(ArgAction::SetTrue).exclusive(true).hide(true))
        .arg(
            Arg::new("CLIENT FLAGS")
                .num_args(0..)
                .last(true)
                .help("The flags of each test, such as -t 2 -P 4"),
        )
}

fn flag_words(matches: &ArgMatches) -> Vec<String> {
    let gates = GATE_FLAGS
        .iter()
        .filter_map(|(name, ..)| Some(format!("--{name}={}", matches.get_one::<String>(name)?)));
    let given = matches.get_many::<String>("CLIENT FLAGS").into_iter().flatten().cloned();
    gates.chain(matches.get_flag("json").then(|| "--json".to_owned())).chain(given).collect()
}

pub fn run(matches: &ArgMatches, dialect: Dialect) -> Result<Status, Failure> {
    if matches.get_flag("agent") {
        return agent::run();
    }
    let text = |name: &str| matches.get_one::<String>(name).map_or("", String::as_str);
    let invalid = |name: &str, allowed: String| {
        Failure::usage(format_args!("invalid value '{}' for --{name}: expected {allowed}", text(name)))
    };
    let flags = flag_words(matches);
    let options = client_flags::read(dialect, &flags)?;
    let ClientOptions { plan, setting, gate, .. } = &options;
    let launcher = Launcher::new(text("via"), text("ringperf")).map_err(|allowed| invalid("via", allowed))?;
    let hosts = hosts::read(&matches.get_one::<PathBuf>("HOSTS").cloned().unwrap_or_default())?;
    let names: Vec<&str> = hosts.iter().map(|host| &host.name[..]).collect();
    let pattern = Pattern::parse(text("pattern"), &names).map_err(|allowed| invalid("pattern", allowed))?;
    if pattern != Pattern::Pairs && matches.value_source("retests") == Some(ValueSource::CommandLine) {
        return Err(Failure::usage("only --pattern pairs tests suspects again; leave --retests out"));
    }
    let save = gate
        .save
        .as_deref()
        .map(|path| super::output::check_output(path, matches.get_one("HOSTS").into_iter()));
    let save = save.transpose()?;
    let mut console = Console::open(dialect.into(), setting.log.as_ref(), setting.timestamps.clone())?;
    setting.warnings.iter().for_each(|warning| console.note(&format!("warning: {warning}")));
    sys::make_room_for_descriptors();
    let cancel = Cancel::new();
    sys::cancel_on_signal(&cancel, None::<fn()>)?;

    let mut mesh = Mesh { start: start_of(&options, text("pattern")), ..Mesh::default() };
    let timeout = Duration::from_secs(matches.get_one("timeout").copied().unwrap_or_default());
    let mut fleet = Fleet::new(hosts, timeout, &mut console, &cancel);
    let check_losses = |fleet: &Fleet<'_>| rounds::check_losses(fleet, pattern, gate.repeat);
    fleet.launch(&launcher, check_losses)?;
    let servers = servers::start(&mut fleet, dialect, &flags, plan.family);
    check_losses(&fleet)?;
    let mut rounds = Rounds::new(&mut fleet, &servers);
    let mut bottlenecks = Vec::new();
    if rounds.run_pattern(&mut mesh, pattern, gate.repeat).is_some() && pattern == Pattern::Pairs {
        let retests = matches.get_one::<u32>("retests").copied().unwrap_or_default();
        let limit = retests.saturating_mul(gate.repeat) as usize;
        bottlenecks = retest::run(&mut mesh, &mut rounds, &gate.assertions, limit);
    }
    for (host, member) in mesh.hosts.iter_mut().zip(&fleet.members) {
        host.error.clone_from(&member.lost);
    }
    drop(fleet);

    findings::add(&mut mesh, pattern, &bottlenecks);
    mesh.total_bits_per_second = total_rate(&mesh.pairs).filter(|_| pattern.is_one_round());
    mesh.groups = groups::sum_up(&mesh, pattern);
    let status = conclude(&mut mesh, pattern, &options, cancel.is_cancelled(), &mut console);
    match save {
        Some(_) if mesh.pairs.is_empty() => {
            console.note("nothing was saved; an earlier file of that name is unchanged")
        }
        Some(file) if mesh.is_interrupted() => console.note(&results::save_interrupted(&file, &mesh)?),
        Some(file) => file.write(&mesh)?,
        None => {}
    }
    Ok(console.close(status))
}

/// The settings that all tests share, under iperf3's keys.
fn start_of(options: &ClientOptions, pattern: &str) -> Value {
    let plan = &options.plan;
    let rate = match plan.rate {
        Some(ringperf_engine::Rate::Bits(rate)) => json!(rate.0),
        Some(ringperf_engine::Rate::Packets(rate)) => json!(format!("{}pps", rate.0)),
        _ => json!(0),
    };
    let mut start = json!({
        "pattern": pattern,
        "timestamp": { "time": json::http_time(SystemTime::now()) },
        "sock_bufsize": plan.socket.window.unwrap_or_default().0,
        "test_start": {
            "protocol": plan.transport.name(),
            "num_streams": plan.streams * u32::from(plan.port_count),
            "blksize": plan.block_size.map(|size| size.0),
            "omit": number(plan.omit.as_secs_f64()),
            "duration": number(if let Length::Time(time) = plan.length { time.as_secs_f64() } else { 0.0 }),
            "bytes": if let Length::Bytes(amount) = plan.length { amount.0 } else { 0 },
            "blocks": if let Length::Blocks(count) = plan.length { count } else { 0 },
            "tos": plan.socket.tos.unwrap_or(0),
            "target_bitrate": rate,
        },
    });
    if let Workload::Bounceback(requests) = plan.workload {
        start["requests"] = json!({ "reconnect": requests.reconnect });
    }
    if let FrameSizes::Mix(parts) = &options.frame_sizes {
        start["frame_sizes"] =
            parts.iter().map(|(size, weight)| json!({ "frame_bytes": size.0, "weight": weight })).collect();
    }
    if plan.verify {
        start["verify"] = true.into();
    }
    start
}

/// Completes the result with what follows from its pairs, and prints it.
fn conclude(
    mesh: &mut Mesh,
    pattern: Pattern,
    options: &ClientOptions,
    cancelled: bool,
    console: &mut Console,
) -> Status {
    let grid = Grid::of(mesh);
    let planned = pattern.pairs(mesh.hosts.len()) * options.gate.repeat as usize;
    let is_whole = !cancelled && mesh.pairs.len() + mesh.failed_pairs.len() >= planned;
    let verdicts = conclusion::judge(&options.gate.assertions, &grid, &mesh.outliers, is_whole);
    let lost: Vec<&str> =
        mesh.hosts.iter().filter(|host| host.error.is_some()).map(|host| &*host.name).collect();
    let lost = if lost.is_empty() { String::new() } else { format!("; lost host(s): {}", lost.join(", ")) };
    mesh.error = match mesh.failed_pairs.len() {
        _ if cancelled => Some(Mesh::INTERRUPTED.to_owned()),
        0 if lost.is_empty() => None,
        failed => Some(format!("{failed} of {} tests have no result{lost}", failed + mesh.pairs.len())),
    };
    mesh.ringperf = json!({ "version": env!("CARGO_PKG_VERSION"), "complete": mesh.error.is_none(), "assertions": verdicts.json });
    if options.setting.style.json.is_some() {
        json::print(&*mesh, console.document());
    } else {
        console.report(&matrix::render(mesh, &Grid::of(mesh), pattern));
    }
    let warnings = conclusion::warnings(mesh).into_iter().map(|warning| format!("warning: {warning}"));
    warnings.chain(matrix::failures(mesh)).chain(verdicts.lines).for_each(|line| console.note(&line));
    match &mesh.error {
        Some(error) => {
            console.error(&Failure::other(error));
            Status::Failed
        }
        None if verdicts.missed || mesh.outliers.iter().any(|found| found.kind == Finding::Damage) => {
            Status::Missed
        }
        None => Status::Success,
    }
}
