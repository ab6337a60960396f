//! The client's flags in a mesh. The controller and every agent read the same words to the same plan.

use std::ffi::OsString;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use ringperf_engine::{ByteCount, Client, EngineOptions, Family, Length, Protocol, TestPlan};

use crate::Dialect;
use crate::failure::Failure;
use crate::flags::Args;
use crate::options::{self, ClientOptions, FrameSizes, Invocation};
use crate::results::Metric;

/// How the refusal of a flag begins, in every release.
pub const NOT_TAKEN: &str = "a mesh does not take";
/// Stands for the server, until a test names it.
const NO_HOST: &str = "mesh.invalid";
/// A test's rate is sampled this often, so that `compare` knows its noise.
const SAMPLES: u32 = 10;
const SHORTEST_SAMPLE: Duration = Duration::from_millis(100);

const REFUSED: [(&[&str], &str); 6] = [
    (
        &["server", "loopback", "bind", "cport", "incr-srcip", "incr-srcport", "incr-dstip", "incr-dstport"],
        "HOSTS names the addresses",
    ),
    (
        &["reverse", "bidir", "full-duplex", "dualtest", "tradeoff"],
        "--pattern sets the directions, and `--pattern all` loads both at once",
    ),
    (&["txstart-time", "txdelay-time"], "it sets the start itself"),
    (&["username", "permit-key"], "its servers admit the hosts by their addresses"),
    (&["json-stream", "reportstyle", "hide-ips", "help", "version"], "it prints a matrix, or JSON with -J"),
    (
        &[
            "find-rate",
            "connect-only",
            "trip-times",
            "stdin",
            "fileinput",
            "file",
            "working-load",
            "no-udp-fin",
            "sctp",
        ],
        "it runs one plain test for each pair",
    ),
];

/// Flags of a single test's report, and of iperf3's wire.
const IDLE: &[&str] = &[
    "interval",
    "format",
    "enhanced",
    "verbose",
    "debug",
    "print_mss",
    "reportexclude",
    "sum-only",
    "histograms",
    "title",
    "extra-data",
    "get-server-output",
    "pidfile",
    "report-as",
    "udp-counters-64bit",
    "pacing-timer",
    "cntl-ka",
    "skip-rx-copy",
    "utc",
    "tcp-write-times",
];

/// Only the classic wire tells the server when the traffic starts. Its amounts are for each stream.
fn use_classic_wire(plan: &mut TestPlan) {
    let was_iperf3 = std::mem::replace(&mut plan.protocol, Protocol::Classic) == Protocol::Iperf3;
    let streams = if was_iperf3 { plan.streams.into() } else { 1 };
    plan.length = match plan.length {
        Length::Bytes(amount) => Length::Bytes(ByteCount(amount.0.div_ceil(streams))),
        Length::Blocks(count) => Length::Blocks(count.div_ceil(streams)),
        other => other,
    };
}

/// The plan of a host at `address`, whose IP version decides what a frame has room for.
pub fn plan_for(options: &ClientOptions, address: IpAddr, dialect: Dialect) -> Result<TestPlan, Failure> {
    let mut plan = options.plan.clone();
    plan.host = address.to_string();
    // A plan needs a port to be valid, and each test names its own.
    plan.port = plan.port.max(1);
    let mut plan = options.frame_sizes.plans(&plan, dialect)?.swap_remove(0);
    plan.port = options.plan.port;
    Ok(plan)
}

/// Sizes need UDP. Without weights they have equal shares of one test, so that a mesh takes no longer for them.
fn with_mix(args: &Args, flags: &[String]) -> Result<Option<Vec<String>>, Failure> {
    let mix = match args.get("frame-sizes", FrameSizes::parse)? {
        Some(FrameSizes::Each(sizes)) => {
            let parts: Vec<String> = sizes.iter().map(|size| format!("{}:1", size.0)).collect();
            Some(format!("--frame-sizes={}", parts.join(",")))
        }
        Some(_) => None,
        None => return Ok(None),
    };
    let added: Vec<String> = mix.into_iter().chain((!args.has("udp")).then(|| "--udp".to_owned())).collect();
    Ok((!added.is_empty()).then(|| [flags, &added].concat()))
}

fn parse(dialect: Dialect, flags: &[String]) -> Result<Args, Failure> {
    let words = [dialect.program(), "-c", NO_HOST].into_iter().chain(flags.iter().map(String::as_str));
    Args::parse(dialect.into(), &words.map(OsString::from).collect::<Vec<_>>(), &|_| None)
}

/// Variables such as `IPERF_TIME` are not read, since each host has its own.
pub fn read(dialect: Dialect, flags: &[String]) -> Result<ClientOptions, Failure> {
    let mut args = parse(dialect, flags)?;
    if let Some(flags) = with_mix(&args, flags)? {
        args = parse(dialect, &flags)?;
    }
    let refuse =
        |flag: &str, reason: &str| Failure::usage(format_args!("{NOT_TAKEN} {flag}: {reason}; leave it out"));
    for (longs, reason) in REFUSED {
        longs
            .iter()
            .find(|long| args.has(long))
            .map_or(Ok(()), |long| Err(refuse(&args.source(long), reason)))?;
    }
    if args.text("parallel").is_some_and(|streams| streams.trim() == "auto") {
        return Err(refuse("-P auto", "pairs compare only with the same number of streams"));
    }
    args.warn_unless(false, IDLE, "in a mesh");
    let has_port = args.has("port");
    let mut options = match options::interpret(args)? {
        Invocation::Client(options) if options.plan.host == NO_HOST => *options,
        _ => return Err(refuse("-c", REFUSED[0].1)),
    };
    let plan = &mut options.plan;
    (plan.measure, plan.iperf3.server_output) = Default::default();
    use_classic_wire(plan);
    if let Some(doom) = options.gate.assertions.iter().find_map(|assertion| assertion.warning(plan)) {
        return Err(Failure::usage(format_args!("{doom}; change the client flags, or leave it out")));
    }
    // Marks come over the channel, and a test with a set start moves there only to time its outages.
    if options.gate.assertions.iter().any(|assertion| assertion.metric() == Metric::Remarked) {
        if !Metric::Outage.suits(plan) {
            return Err(Failure::usage(
                "a mesh counts remarked datagrams only at a steady rate; give -b one",
            ));
        }
        plan.outages = true;
    }
    match plan.length {
        Length::Endless => return Err(refuse("-t 0", "each round must end")),
        Length::Time(time) => plan.measure.interval = Some(SHORTEST_SAMPLE.max(time / SAMPLES)),
        _ => {}
    }
    // Backends and cores are for each host to check.
    let engine = std::mem::take::<EngineOptions>(&mut plan.engine);
    // Nothing is sent to it.
    let anyone: IpAddr =
        if plan.family == Family::V6 { Ipv6Addr::LOCALHOST.into() } else { Ipv4Addr::LOCALHOST.into() };
    Client::new(plan_for(&options, anyone, dialect)?).map_err(|error| Failure::engine(&error, dialect))?;
    options.plan.engine = engine;
    // Any free port keeps clear of a server that already runs there.
    options.plan.port = if has_port { options.plan.port } else { 0 };
    Ok(options)
}
