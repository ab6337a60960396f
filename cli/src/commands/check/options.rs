//! `check`'s command line.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};
use ringperf_engine::{BitRate, Family, LocalAddress, Protocol, TestPlan};

use crate::Dialect;
use crate::flags::values::{self, Allowed};
use crate::gate::check::history::Terms;
use crate::results::check::Kind;

/// The probes and the smallest trials need this much.
const LEAST_CAP: BitRate = BitRate(1_000_000);
const LONGEST_WATCH: Duration = Duration::from_secs(86_400);

const EXAMPLES: &str = "\
Examples:
  ringperf check HOST
  ringperf check HOST --rate 1G -o report.html
  ringperf check HOST -b 20M -t 600 --skip dscp_remarked,ecn_bleached";

fn expecting<T>(parse: fn(&str) -> Result<T, Allowed>) -> impl Fn(&str) -> Result<T, String> + Clone {
    move |text| parse(text).map_err(|allowed| format!("expected {allowed}"))
}

fn rate(text: &str) -> Result<BitRate, Allowed> {
    let rate = values::bit_rate(text)?;
    if rate < LEAST_CAP { Err("a rate of 1M or more, such as 100M or 2.5G".into()) } else { Ok(rate) }
}

fn watch(text: &str) -> Result<Duration, Allowed> {
    let time =
        values::seconds(text).ok().filter(|time| (Duration::from_secs(1)..=LONGEST_WATCH).contains(time));
    time.ok_or_else(|| "seconds, from 1 to 86400".into())
}

fn local_address(text: &str) -> Result<LocalAddress, Allowed> {
    let local = values::local_address(text)?;
    if local.port.is_some() {
        Err("an address without a port, since many ports are tried".into())
    } else {
        Ok(local)
    }
}

fn kind_names() -> String {
    Kind::ALL.map(Kind::name).join(", ")
}

fn kind(text: &str) -> Result<Kind, Allowed> {
    let name = text.trim().to_ascii_lowercase().replace('-', "_");
    Kind::ALL.into_iter().find(|kind| kind.name() == name).ok_or_else(|| format!("some of {}", kind_names()))
}

pub fn command() -> Command {
    let valued = |name: &'static str, value: &'static str| Arg::new(name).long(name).value_name(value);
    let switch =
        |name: &'static str, short: char| Arg::new(name).long(name).short(short).action(ArgAction::SetTrue);
    Command::new("check")
        .about("Say what is wrong with the link to a host, in under a minute; exit 3 on any finding")
        .after_help(EXAMPLES)
        .arg(
            Arg::new("HOST")
                .required(true)
                .value_parser(expecting(values::host))
                .help("A host that runs ringperf -s"),
        )
        .arg(
            valued("rate", "RATE")
                .value_parser(expecting(rate))
                .help("The contracted rate, which each direction must carry, such as 1G"),
        )
        .arg(
            valued("output", "FILE")
                .short('o')
                .value_parser(value_parser!(PathBuf))
                .help("Also write a report, as one HTML file"),
        )
        .arg(
            valued("bitrate", "RATE")
                .short('b')
                .alias("bandwidth")
                .value_parser(expecting(rate))
                .help("Send no more than this in each direction, on a link that is in use"),
        )
        .arg(
            valued("time", "SECONDS")
                .short('t')
                .value_parser(expecting(watch))
                .help("Watch this long for outages, reordering, duplicates and damage [default: 8]"),
        )
        .arg(
            valued("skip", "KINDS")
                .value_delimiter(',')
                .action(ArgAction::Append)
                .value_parser(expecting(kind))
                .help(format!("Leave out what the path does not promise: {}", kind_names())),
        )
        .arg(
            Arg::new("live")
                .long("live")
                .action(ArgAction::SetTrue)
                .help("Draw each step in the terminal while it runs"),
        )
        .arg(switch("json", 'J').help("Print JSON"))
        .arg(
            valued("save", "FILE")
                .value_parser(value_parser!(PathBuf))
                .help("Write the result to a file, for compare"),
        )
        .arg(
            valued("port", "PORT")
                .short('p')
                .value_parser(value_parser!(u16).range(1..))
                .help("The server's port [default: 5001, or 5201 for ringperf3]"),
        )
        .arg(
            valued("bind", "ADDRESS[%DEVICE]")
                .short('B')
                .value_parser(expecting(local_address))
                .help("Send from this address, or through this interface"),
        )
        .arg(switch("ipv4", '4').conflicts_with("ipv6").help("Use IPv4"))
        .arg(switch("ipv6", '6').help("Use IPv6"))
}

/// Before the host is resolved, so for IPv4.
pub fn terms(matches: &ArgMatches) -> Terms {
    Terms {
        rate: matches.get_one("rate").copied(),
        cap: matches.get_one("bitrate").copied(),
        watch: matches.get_one("time").copied(),
        skipped: matches.get_many("skip").into_iter().flatten().copied().collect(),
        ipv6: false,
    }
}

/// The way to the server, as this command's plain tests would take it.
pub fn route(matches: &ArgMatches, dialect: Dialect) -> TestPlan {
    let (host, device): (String, Option<String>) = matches.get_one("HOST").cloned().unwrap_or_default();
    let protocol = if dialect == Dialect::Classic { Protocol::Classic } else { Protocol::Iperf3 };
    let mut plan = TestPlan::new(protocol, host);
    plan.port = matches.get_one("port").copied().unwrap_or(plan.port);
    plan.local = matches.get_one("bind").cloned().unwrap_or_default();
    plan.local.device = plan.local.device.take().or(device);
    if matches.get_flag("ipv4") {
        plan.family = Family::V4;
    } else if matches.get_flag("ipv6") {
        plan.family = Family::V6;
    }
    plan
}
