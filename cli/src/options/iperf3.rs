//! The meaning of iperf3's flags.

use std::time::Duration;

use ringperf_engine::{
    BitRate, Credentials, Direction, Family, Keepalive, Length, LocalAddress, Padding, Payload, Protocol,
    Rate, ServerAuth, ServerPlan, SocketOptions, TestPlan, Transport, host,
};

use super::{Invocation, ServerOptions, Setting, shared, traffic};
use crate::console::{LogFile, format_now};
use crate::failure::Failure;
use crate::flags::values::{self, Allowed, integer, positive_millis, positive_seconds, size};
use crate::flags::{Args, Side};
use crate::report::{Style, Units};

const RECEIVE_TIMEOUT: Duration = Duration::from_secs(120);
const RATE_WINDOW: Duration = Duration::from_secs(5);
/// With `-i 0`, iperf3 reports the whole test as one interval.
const ONE_INTERVAL: Duration = Duration::from_secs(1 << 30);

pub fn interpret(args: &Args, side: Side) -> Result<Invocation, Failure> {
    args.at_most_one(&["server", "client"])?;
    args.advise_unless(args.has("json-stream"), &["json-stream-full-output"], "without --json-stream");
    args.advise_unless(false, &["no-fq-socket-pacing"], "here or in iperf3, which has deprecated it");
    Ok(match side {
        Side::Server => Invocation::Server(Box::new(ServerOptions {
            plan: server(args)?,
            setting: setting(args)?,
            daemon: args.has("daemon"),
            metrics: args.get("metrics", crate::metrics::address)?,
        })),
        Side::Client => Invocation::Client(Box::new(shared::client(args, client(args)?, setting(args)?)?)),
    })
}

fn setting(args: &Args) -> Result<Setting, Failure> {
    let mut style = Style::new(args.program.dialect);
    style.units = args.get("format", Units::parse)?.unwrap_or_default();
    (style.detailed, style.json) = (args.has("verbose") || args.has("debug"), shared::json(args));
    (style.advises, style.drop_in, style.one_off) =
        (args.advises(), args.program.is_drop_in(), args.has("one-off"));
    style.block_size = args.get("length", size(1..=u64::MAX)).unwrap_or_default();
    args.warn_unless(style.json.is_none(), &["format"], "on JSON");
    args.advise_unless(style.json.is_none(), &["timestamps"], "on JSON");
    let timestamps =
        args.text("timestamps").map(|format| if format.is_empty() { "%c ".to_owned() } else { format });
    args.get("timestamps", |format| {
        format_now(format).map_err(|_| "a strftime format, such as '%F %T '".into())
    })?;
    let log = args.path("logfile").map(|path| LogFile { path, append: true });
    Ok(Setting {
        program: args.program,
        style,
        log,
        timestamps,
        pid_file: args.path("pidfile"),
        warnings: Vec::new(),
    })
}

fn family(args: &Args) -> Family {
    args.last_of(&["version4", "version6"])
        .map_or(Family::Any, |flag| if flag == "version4" { Family::V4 } else { Family::V6 })
}

fn interval(args: &Args) -> Result<Option<Duration>, Failure> {
    Ok(Some(
        args.get("interval", values::interval)?
            .map_or(Duration::from_secs(1), |interval| interval.unwrap_or(ONE_INTERVAL)),
    ))
}

fn padding(args: &Args) -> Padding {
    if args.has("use-pkcs1-padding") { Padding::Pkcs1 } else { Padding::Oaep }
}

fn local(args: &Args, local: &mut LocalAddress) -> Result<(), Failure> {
    let (host, device) = args.get("bind", values::host)?.unzip();
    (local.host, local.device) = (host, args.text("bind-dev").or(device.flatten()).or(local.device.take()));
    Ok(())
}

/// This end's core, and the server's.
fn affinity(text: &str) -> Result<(Vec<usize>, Option<usize>), Allowed> {
    let (own, server) = text.split_once(',').map_or((text, None), |(own, server)| (own, Some(server)));
    let allowed = |_| {
        let cores = host::pinnable_cores();
        format!("N or N,M, where N is this end's CPU (one of {cores:?}) and M is the server's")
    };
    Ok((values::cores(own).map_err(allowed)?, server.map(integer(0..=1024)).transpose().map_err(allowed)?))
}

fn keepalive(text: &str) -> Result<Keepalive, Allowed> {
    let number =
        |part: &str| Some(part).filter(|part| !part.is_empty()).map(str::parse::<u16>).transpose().ok();
    match text.split('/').map(number).collect::<Option<Vec<_>>>().filter(|numbers| numbers.len() <= 3) {
        Some(numbers) => {
            let nth = |index: usize| numbers.get(index).copied().flatten().filter(|&number| number > 0);
            let time = |index: usize| nth(index).map(|seconds| Duration::from_secs(seconds.into()));
            let mut keepalive = Keepalive::default();
            (keepalive.idle, keepalive.interval, keepalive.count) = (time(0), time(1), nth(2).map(u32::from));
            Ok(keepalive)
        }
        None => Err("IDLE/INTERVAL/COUNT in whole numbers, each optional".into()),
    }
}

fn timeouts(args: &Args, socket: &mut SocketOptions) -> Result<(), Failure> {
    socket.send_timeout = args.get("snd-timeout", values::millis)?.filter(|time| !time.is_zero());
    (socket.control_keepalive, socket.mptcp) = (args.get("cntl-ka", keepalive)?, args.has("mptcp"));
    Ok(())
}

/// `-X`, as often as it was given.
fn sctp_addresses(args: &Args) -> Result<Vec<String>, Failure> {
    let names = |list: &str| list.split(',').map(|name| Ok(values::host(name)?.0)).collect();
    Ok(args.get("xbind", names)?.unwrap_or_default())
}

fn sctp(args: &Args, plan: &mut TestPlan) -> Result<(), Failure> {
    for other in ["udp", "find-rate", "mptcp"] {
        args.at_most_one(&["sctp", other])?;
    }
    plan.socket.sctp = args.has("sctp");
    plan.socket.sctp_streams = args.get("nstreams", integer(0..=u16::MAX))?.filter(|&count| count > 0);
    plan.socket.sctp_addresses = sctp_addresses(args)?;
    args.advise_unless(plan.socket.sctp, &["nstreams", "xbind"], "without --sctp");
    args.advise_unless(
        !plan.socket.sctp,
        &["congestion", "zerocopy", "snd-timeout", "skip-rx-copy"],
        "on SCTP",
    );
    plan.engine.zerocopy &= !plan.socket.sctp;
    Ok(())
}

/// `RATE[/NUMBER]`.
fn rate_and<T>(
    text: &str,
    second: impl Fn(&str) -> Result<T, Allowed>,
) -> Result<(BitRate, Option<T>), Allowed> {
    let (rate, rest) = text.split_once('/').map_or((text, None), |(rate, rest)| (rate, Some(rest)));
    Ok((
        values::bit_rate(rate)?,
        rest.map(second).transpose().map_err(|allowed| format!("after the slash, {allowed}"))?,
    ))
}

/// Both of two flags, or neither.
fn both<A, B>(
    args: &Args,
    longs: [&str; 2],
    values: (Option<A>, Option<B>),
) -> Result<Option<(A, B)>, Failure> {
    match values {
        (Some(first), Some(second)) => Ok(Some((first, second))),
        (None, None) => Ok(None),
        _ => Err(Failure::usage(format_args!(
            "authentication needs both {} and {}",
            args.source(longs[0]),
            args.source(longs[1])
        ))),
    }
}

fn server(args: &Args) -> Result<ServerPlan, Failure> {
    let mut plan =
        ServerPlan::new(args.get("port", integer(1..=u16::MAX))?.unwrap_or(Protocol::Iperf3.default_port()));
    (plan.classic_udp, plan.family, plan.file) = (args.has("any"), family(args), args.path("file"));
    local(args, &mut plan.local)?;
    timeouts(args, &mut plan.socket)?;
    plan.socket.sctp_addresses = sctp_addresses(args)?;
    (plan.engine, plan.limits, plan.measure.interval) =
        (shared::engine(args)?, shared::limits(args)?, interval(args)?);
    let (cores, second) = args.get("affinity", affinity)?.unwrap_or_default();
    args.warn_unless(second.is_none(), &["affinity"], "after its comma, on a server");
    plan.engine.cores = cores;
    if args.has("one-off") {
        (plan.stop_after_tests, plan.stop_when_idle) = (Some(1), args.get("idle-timeout", positive_seconds)?);
    }
    let idle = args.get("rcv-timeout", positive_millis)?.or(args.get("idle-timeout", positive_seconds)?);
    plan.limits.idle_timeout = idle.unwrap_or(RECEIVE_TIMEOUT);
    args.at_most_one(&["max-rate", "server-bitrate-limit"])?;
    args.at_most_one(&["max-duration", "server-max-duration"])?;
    if let Some((rate, window)) = args.get("server-bitrate-limit", |text| rate_and(text, positive_seconds))? {
        (plan.limits.max_rate, plan.limits.rate_window) =
            (Some(rate).filter(|rate| rate.0 > 0), window.unwrap_or(RATE_WINDOW));
    }
    if let Some(most) = args.get("server-max-duration", values::seconds)?.filter(|most| !most.is_zero()) {
        (plan.limits.max_duration, plan.limits.require_duration) = (most, true);
    }
    let files = ["rsa-private-key-path", "authorized-users-path"];
    if let Some((key, users)) = both(args, files, (args.path(files[0]), args.path(files[1])))? {
        let auth = plan.auth.insert(ServerAuth::new(key, users));
        (auth.padding, auth.max_skew) =
            (padding(args), args.get("time-skew-threshold", positive_seconds)?.unwrap_or(auth.max_skew));
    }
    args.advise_unless(
        plan.auth.is_some(),
        &["time-skew-threshold", "use-pkcs1-padding"],
        "without authentication",
    );
    Ok(plan)
}

fn client(args: &Args) -> Result<TestPlan, Failure> {
    let mut plan = shared::plan_for_host(args, Protocol::Iperf3, family(args) == Family::V6)?;
    let udp = plan.transport == Transport::Udp;
    (plan.port, plan.family) = (args.get("port", integer(1..=u16::MAX))?.unwrap_or(plan.port), family(args));
    local(args, &mut plan.local)?;
    plan.local.port = args.get("cport", integer(1..=u16::MAX))?;
    for exclusive in [
        &["reverse", "bidir"][..],
        &["time", "bytes", "blockcount"],
        &["gsro", "no-offload"],
        &["file", "udp"],
        &["file", "bidir"],
        &["bounceback", "bitrate"],
    ] {
        args.at_most_one(exclusive)?;
    }
    plan.direction = if args.has("bidir") {
        Direction::FullDuplex
    } else if args.has("reverse") {
        Direction::Reverse
    } else {
        Direction::Forward
    };
    let amount = args
        .get("bytes", size(1..=u64::MAX))?
        .map(Length::Bytes)
        .or(args.get("blockcount", values::blocks)?.map(Length::Blocks));
    plan.length = amount.or(shared::timed(args)?).unwrap_or(plan.length);
    if let Some((rate, burst)) = args.get("bitrate", |text| rate_and(text, integer(1..=1000)))? {
        (plan.rate, plan.burst) = (Some(if rate.0 == 0 { Rate::Unlimited } else { Rate::Bits(rate) }), burst);
    }
    traffic::read(args, &mut plan)?;
    plan.block_size = shared::block_size(args, traffic::size_flag(args, "length"), &plan)?;
    plan.measure.interval = interval(args)?;
    match args.path("file") {
        Some(path) if plan.direction == Direction::Reverse => plan.output_file = Some(path),
        Some(path) => plan.payload = Payload::File(path),
        None => {}
    }
    let sends_file = matches!(plan.payload, Payload::File(_));
    if args.has("repeating-payload") && !sends_file {
        plan.payload = Payload::Digits;
    }
    args.advise_unless(!sends_file, &["repeating-payload", "zerocopy"], "with -F");
    args.advise_unless(
        !udp,
        &["set-mss", "no-delay", "congestion", "zerocopy", "mptcp", "snd-timeout"],
        "on UDP",
    );
    args.advise_unless(udp, &["udp-counters-64bit", "gsro"], "on TCP");
    plan.engine.zerocopy &= !udp && !sends_file;

    timeouts(args, &mut plan.socket)?;
    (plan.socket.mss, plan.socket.no_delay) = (args.get("set-mss", size(88..=32_767))?, args.has("no-delay"));
    plan.socket.congestion = args.text("congestion");
    sctp(args, &mut plan)?;
    plan.socket.flow_label = args.get("flowlabel", values::flow_label)?;
    plan.connect_timeout = args.get("connect-timeout", positive_millis)?.unwrap_or(plan.connect_timeout);
    plan.idle_timeout = args.get("rcv-timeout", positive_millis)?.unwrap_or(RECEIVE_TIMEOUT);

    let own = &mut plan.iperf3;
    (plan.engine.cores, own.server_core) = args.get("affinity", affinity)?.unwrap_or_default();
    (own.extra_data, own.server_output) = (args.text("extra-data"), args.has("get-server-output"));
    (own.long_counters, own.server_offload, own.server_skips_copy) =
        (args.has("udp-counters-64bit"), args.has("gsro"), args.has("skip-rx-copy"));
    own.server_pacing_timer =
        args.get("pacing-timer", size(1..=1 << 30))?.map(|micros| Duration::from_micros(micros.0));
    own.credentials = credentials(args)?;
    args.warn_unless(own.credentials.is_some(), &["use-pkcs1-padding"], "without authentication");
    Ok(plan)
}

fn credentials(args: &Args) -> Result<Option<Credentials>, Failure> {
    let longs = ["username", "rsa-public-key-path"];
    let Some((user, key)) = both(args, longs, (args.text(longs[0]), args.path(longs[1])))? else {
        return Ok(None);
    };
    let password = std::env::var("IPERF3_PASSWORD").or_else(|_| rpassword::prompt_password("Password: "));
    let password = password.map_err(|_| {
        Failure::usage("there is no terminal to ask for the password on; set IPERF3_PASSWORD")
    })?;
    Ok(Some(Credentials::new(user, password, key, padding(args))))
}
