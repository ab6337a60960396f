//! The flags that mean the same in both dialects.

use std::net::IpAddr;
use std::time::Duration;

use ringperf_engine::{
    BackendKind, ByteCount, EngineOptions, Length, Limits, Protocol, Rate, Share, Spin, Technique, TestPlan,
    Transport, Tuning,
};

use super::{ClientOptions, FrameSizes, Setting};
use crate::console::Console;
use crate::failure::Failure;
use crate::flags::Args;
use crate::flags::values::{self, Allowed, integer, positive_seconds};
use crate::gate::search::{DEFAULT_EXCEED_RATIO, Goal};
use crate::gate::{self, Gate, SearchOptions};
use crate::report::Json;

const TRIAL_TIME: Duration = Duration::from_secs(2);

fn backend(text: &str) -> Result<Option<BackendKind>, Allowed> {
    match BackendKind::ALL.iter().chain([&BackendKind::Xdp]).find(|kind| kind.name() == text) {
        None if text != "auto" => Err("auto, uring, mmsg, poll or xdp".into()),
        found => Ok(found.copied()),
    }
}

fn spin(text: &str) -> Result<Spin, Allowed> {
    match text {
        "auto" => Ok(Spin::Auto),
        "always" => Ok(Spin::Always),
        "never" => Ok(Spin::Never),
        _ => Err("auto, always or never".into()),
    }
}

fn tuning(text: &str) -> Result<Tuning, Allowed> {
    let named = |name: &str| Tuning::AUTO.iter().find(|technique| technique.name() == name.trim());
    let names = || {
        let in_use = Tuning::AUTO.iter().filter(|technique| !technique.is_retired());
        in_use.map(Technique::name).collect::<Vec<_>>().join(",")
    };
    match text {
        "auto" => Ok(Tuning::AUTO),
        "plain" => Ok(Tuning::PLAIN),
        list => list
            .split(',')
            .map(named)
            .collect::<Option<_>>()
            .ok_or_else(|| format!("auto, plain, or some of {}", names())),
    }
}

/// `None` for `auto`.
fn streams(text: &str) -> Result<Option<u32>, Allowed> {
    let count = Some(text).filter(|&text| text != "auto").map(integer(1..=10_000));
    count.transpose().map_err(|allowed| format!("{allowed}, or auto"))
}

pub fn engine(args: &Args) -> Result<EngineOptions, Failure> {
    args.at_most_one(&["affinity", "no-pin"])?;
    let mut engine = EngineOptions::default();
    engine.backend = args.get("backend", backend)?.flatten();
    (engine.offload, engine.pin) = (!args.has("no-offload"), !args.has("no-pin"));
    (engine.zerocopy, engine.busy_poll) = (args.has("zerocopy"), args.has("busy-poll"));
    engine.spin = args.get("spin", spin)?.unwrap_or(engine.spin);
    engine.tuning = args.get("tuning", tuning)?.unwrap_or(engine.tuning);
    if args.get("tuning", |text| Ok::<_, Allowed>(text != "auto"))? == Some(true) {
        for retired in engine.tuning.iter().filter(|technique| technique.is_retired()) {
            args.warn(format!("--tuning {} has no effect: that technique was removed", retired.name()));
        }
    }
    if engine.spin == Spin::Never {
        args.at_most_one(&["spin", "busy-poll"])?;
    }
    Ok(engine)
}

pub fn limits(args: &Args) -> Result<Limits, Failure> {
    let mut limits = Limits::default();
    limits.max_clients = args.get("max-clients", integer(1..=1_000_000))?.unwrap_or(limits.max_clients);
    limits.max_streams = args.get("max-streams", integer(1..=1_000_000))?.unwrap_or(limits.max_streams);
    limits.max_duration = args.get("max-duration", positive_seconds)?.unwrap_or(limits.max_duration);
    limits.max_rate = args.get("max-rate", values::bit_rate)?.filter(|rate| rate.0 > 0);
    limits.handshake_timeout =
        args.get("handshake-timeout", positive_seconds)?.unwrap_or(limits.handshake_timeout);
    limits.idle_timeout = args.get("idle-timeout", positive_seconds)?.unwrap_or(limits.idle_timeout);
    args.get("allow", |list| {
        let allowed = list.split(',').try_for_each(|network| limits.allow(network.trim()));
        allowed.map_err(|_| "addresses or networks with commas between, such as 192.0.2.0/24,::1".into())
    })?;
    Ok(limits)
}

pub fn json(args: &Args) -> Option<Json> {
    match args.has("json-stream") {
        true => Some(Json::Stream { with_document: args.has("json-stream-full-output") }),
        false => args.has("json").then_some(Json::Document),
    }
}

/// A plan with its server, and the interface after the server's `%`.
pub fn plan_for_host(args: &Args, protocol: Protocol, ipv6: bool) -> Result<TestPlan, Failure> {
    args.at_most_one(&["loopback", "incr-dstip"])?;
    if args.has("loopback") && args.is_on_command_line("client") {
        args.at_most_one(&["loopback", "client"])?;
    }
    let built_in = args.has("loopback").then(|| ((if ipv6 { "::1" } else { "127.0.0.1" }).to_owned(), None));
    let (host, device) =
        if built_in.is_some() { built_in } else { args.get("client", values::host)? }.unwrap_or_default();
    let mut plan = TestPlan::new(protocol, host);
    plan.local.device = device;
    plan.transport = if args.has("udp") || args.has("find-rate") { Transport::Udp } else { Transport::Tcp };
    plan.streams = args.get("parallel", streams)?.flatten().unwrap_or(1);
    plan.omit = args.get("omit", values::seconds)?.unwrap_or_default();
    plan.engine = engine(args)?;
    (plan.latency, plan.verify) = (args.has("latency"), args.has("verify"));
    plan.socket.window = args.get("window", values::size(1..=512 << 20))?;
    plan.socket.kernel_pacing = args.get("fq-rate", values::bit_rate)?.filter(|rate| rate.0 > 0);
    plan.socket.tos = match args.last_of(&["tos", "dscp"]) {
        Some("dscp") => args.get("dscp", values::dscp)?,
        _ => args.get("tos", values::tos)?,
    };
    Ok(plan)
}

/// `-t`, where 0 is no end.
pub fn timed(args: &Args) -> Result<Option<Length>, Failure> {
    Ok(args
        .get("time", values::seconds)?
        .map(|time| if time.is_zero() { Length::Endless } else { Length::Time(time) }))
}

/// A block size that leaves room for this test's header.
pub fn block_size(args: &Args, long: &str, plan: &TestPlan) -> Result<Option<ByteCount>, Failure> {
    args.get(long, values::size(plan.min_block_size().0..=plan.max_block_size().0))
}

fn max_losses(text: &str) -> Result<Vec<Share>, Allowed> {
    let losses = text.split(',').map(|loss| values::percentage(loss.trim())).collect::<Result<Vec<_>, _>>();
    let mut losses = losses.map_err(|allowed| format!("{allowed}, or a list such as 0,0.5%"))?;
    losses.sort_by(|first, second| first.0.total_cmp(&second.0));
    let repeats = losses.windows(2).any(|pair| pair[0] == pair[1]);
    if repeats { Err("a list that has each percentage once".into()) } else { Ok(losses) }
}

fn exceed_ratio(text: &str) -> Result<Share, Allowed> {
    let ratio = values::percentage(text).ok().filter(|ratio| ratio.0 < 1.0);
    ratio.ok_or_else(|| "0, or a percentage below 100% with its sign, such as 50%".into())
}

/// Whether `-P auto` was given, for a test that it suits.
fn auto_streams(args: &Args, plan: &TestPlan) -> Result<bool, Failure> {
    if args.get("parallel", streams)? != Some(None) {
        return Ok(false);
    }
    let flags: [(&[&str], &str); 6] = [
        (&["find-rate"], "that is a search of its own"),
        (
            &["bounceback", "connect-only", "isochronous", "burst-period", "burst-size"],
            "it looks for the highest throughput",
        ),
        (
            &["num", "bytes", "blockcount", "fileinput", "stdin", "file"],
            "its trials are timed, and send more",
        ),
        (&["dualtest", "tradeoff", "full-duplex", "bidir"], "each direction may need another number"),
        (&["txstart-time", "txdelay-time"], "its trials would send before the start"),
        (&["fq-rate"], "that rate is for each stream, so more streams only ask for more"),
    ];
    let given = flags
        .into_iter()
        .filter_map(|(longs, reason)| Some((args.source(longs.iter().find(|long| args.has(long))?), reason)));
    let is_paced = plan.rate.map_or(plan.transport == Transport::Udp, |rate| rate != Rate::Unlimited);
    let is_group = plan.host.parse().is_ok_and(|address: IpAddr| address.is_multicast());
    let settings = [
        (is_group, "a multicast group", "no receiver reports its rate"),
        (is_paced, "a paced test", "-b is for each stream, so it needs -b 0"),
        (plan.classic.working_load.is_some(), "a working load", "that takes a part of the rate"),
        (plan.classic.no_report, "--no-udp-fin", "no receiver reports its rate"),
        (plan.port_count > 1, "a range of ports", "each port already adds streams"),
        (plan.local.port.is_some(), "a source port", "TCP cannot use one again at once"),
    ];
    let set =
        settings.into_iter().filter(|setting| setting.0).map(|(_, what, reason)| (what.to_owned(), reason));
    given.chain(set).next().map_or(Ok(true), |(what, reason)| {
        Err(Failure::usage(format_args!(
            "-P auto does not go with {what}: {reason}; change that, or give -P a number"
        )))
    })
}

fn search(
    args: &Args,
    plan: &mut TestPlan,
    frame_sizes: &FrameSizes,
) -> Result<Option<SearchOptions>, Failure> {
    args.warn_unless(args.has("find-rate"), &["max-loss", "exceed-ratio"], "without --find-rate");
    args.warn_unless(
        args.has("find-rate") || frame_sizes.is_mix(),
        &["frame-sizes"],
        "without --find-rate, unless it is a mix such as 64:1,1518:1",
    );
    if !args.has("find-rate") {
        return Ok(None);
    }
    let others = [
        "repeat",
        "num",
        "bytes",
        "blockcount",
        "dualtest",
        "tradeoff",
        "full-duplex",
        "bidir",
        "isochronous",
        "bounceback",
        "fileinput",
        "stdin",
    ];
    others.into_iter().try_for_each(|other| args.at_most_one(&["find-rate", other]))?;
    ["len", "length"].into_iter().try_for_each(|size| args.at_most_one(&["frame-sizes", size]))?;
    let duration = args.get("time", positive_seconds)?.unwrap_or(TRIAL_TIME);
    plan.length = Length::Time(duration);
    let losses = args.get("max-loss", max_losses)?.unwrap_or(vec![Share(0.0)]);
    let exceed_ratio = args.get("exceed-ratio", exceed_ratio)?.unwrap_or(DEFAULT_EXCEED_RATIO);
    Ok(Some(SearchOptions {
        goals: losses.into_iter().map(|max_loss| Goal { max_loss, exceed_ratio, duration }).collect(),
    }))
}

pub fn client(args: &Args, mut plan: TestPlan, setting: Setting) -> Result<ClientOptions, Failure> {
    [
        "repeating-payload",
        "skip-rx-copy",
        "bounceback",
        "isochronous",
        "connect-only",
        "fileinput",
        "file",
        "stdin",
    ]
    .into_iter()
    .try_for_each(|other| args.at_most_one(&["verify", other]))?;
    let frame_sizes = args.get("frame-sizes", FrameSizes::parse)?.unwrap_or_default();
    let gate = Gate {
        assertions: args.get("assert", gate::parse_assertions)?.unwrap_or_default(),
        repeat: args.get("repeat", integer(1..=10_000))?.unwrap_or(1),
        save: args.path("save"),
        auto_streams: auto_streams(args, &plan)?,
        search: search(args, &mut plan, &frame_sizes)?,
    };
    gate.assertions.iter().filter_map(|assertion| assertion.warning(&plan)).for_each(|line| args.warn(line));
    if gate.repeat > 1 && plan.payload == ringperf_engine::Payload::Stdin {
        args.at_most_one(&["repeat", "stdin"])?;
    }
    let is_timed =
        plan.transport == Transport::Udp && plan.rate != Some(Rate::Unlimited) && !args.has("bounceback");
    args.warn_unless(
        is_timed || args.has("isochronous") || args.has("find-rate"),
        &["spin"],
        "without a paced UDP stream",
    );
    plan.measure.progress = args.advises() && Console::has_terminal();
    let loopback = args.has("loopback").then(|| if args.has("port") { plan.port } else { 0 });
    Ok(ClientOptions { plan, setting, loopback, udp_if_refused: false, frame_sizes, gate })
}
