//! The meaning of iperf 1.7's and 2's flags.

use std::net::{IpAddr, ToSocketAddrs};
use std::time::{Duration, SystemTime};

use ringperf_engine::{
    BackendKind, Direction, Family, HistogramShape, Length, Measurements, Payload, Protocol, ServerPlan,
    SocketOptions, TestPlan, Transport,
};

use super::{
    Invocation, ServerOptions, Setting, classic_shapes, classic_sockets, classic_streams, classic_values,
    shared,
};
use crate::console::LogFile;
use crate::failure::Failure;
use crate::flags::values::{self, integer, positive_seconds, seconds, size};
use crate::flags::{self, Args, Side};
use crate::report::{Generation, Style, Units};

const KEY_LIFETIME: Duration = Duration::from_secs(20);
/// As in iperf, each of these turns the enhanced report on.
const ENHANCED_FLAGS: &[&str] = &[
    "enhanced",
    "jitter-histograms",
    "tcp-write-prefetch",
    "skip-rx-copy",
    "tcp-write-times",
    "working-load",
    "burst-period",
];

pub fn interpret(args: &Args, side: Side) -> Result<Invocation, Failure> {
    if let Some(flag) = flags::classic::UNSUPPORTED.iter().find(|flag| args.has(flag.long)) {
        let name = args.source(flag.long);
        return Err(Failure::usage(format_args!(
            "{name} is not supported; leave it out (docs/compatibility.md lists what to use instead)"
        )));
    }
    match side {
        Side::Server if cfg!(windows) && args.has("reverse") => Ok(Invocation::RemoveService),
        Side::Server => server(args).map(|server| Invocation::Server(Box::new(server))),
        Side::Client => {
            let (plan, udp_if_refused) = client(args)?;
            let mut setting = setting(args, side, &plan.socket)?;
            setting.style.working_load.clone_from(&plan.classic.working_load);
            let client = super::ClientOptions { udp_if_refused, ..shared::client(args, plan, setting)? };
            Ok(Invocation::Client(Box::new(client)))
        }
    }
}

fn setting(args: &Args, side: Side, socket: &SocketOptions) -> Result<Setting, Failure> {
    let csv = |text: &str| {
        if text.eq_ignore_ascii_case("c") { Ok(()) } else { Err("C, for comma-separated values".into()) }
    };
    let mut style = Style::new(args.program.dialect);
    (style.generation, style.advises) = (generation(args)?, args.advises());
    args.warn_unless(style.generation.has_enhanced, &["enhanced"], "on the report of iperf 2.0.5");
    style.units = args.get_or_warn("format", Units::parse)?.unwrap_or_default();
    style.detailed = style.generation.has_enhanced && ENHANCED_FLAGS.iter().any(|flag| args.has(flag));
    (style.print_mss, style.sum_only) = (args.has("print_mss"), args.has("sum-only"));
    (style.hides_addresses, style.utc) = (args.has("hide-ips"), args.has("utc"));
    (style.skips_copy, style.overrides_tos) = (args.has("skip-rx-copy"), args.has("tos-override"));
    style.times_writes = args.has("tcp-write-times");
    style.sums_by_destination = args.has("sum-dstip");
    style.listens_for_load = side == Side::Server && args.has("working-load") && args.has("udp");
    style.jitter_histogram = args.get("jitter-histograms", classic_values::jitter_histogram)?;
    (style.csv, style.json) = (args.get_or_warn("reportstyle", csv)?.is_some(), shared::json(args));
    style.exclusions = args.get_or_warn("reportexclude", classic_values::exclusions)?.unwrap_or_default();
    let (histogram, percentiles) = args.get("histograms", classic_values::histograms)?.unzip();
    (style.histogram, style.percentiles) = (histogram, percentiles.unwrap_or(style.percentiles));
    style.interval = interval(args, false)?;
    style.bound = args.get("bind", values::local_address)?.and_then(|local| local.host);
    (style.socket, style.block_size) = (socket.clone(), args.get("len", size(1..=16 << 20))?);
    style.one_at_a_time = args.has("singleclient");
    args.warn_unless(!style.csv || style.json.is_some() || args.has("save"), &["title"], "on CSV");
    let text_flags = ["format", "print_mss", "reportstyle", "reportexclude", "sum-only", "sum-dstip"];
    args.warn_unless(style.json.is_none(), &text_flags, "on JSON");
    args.advise_unless(
        style.json.is_none() && !style.csv,
        &["histograms", "jitter-histograms"],
        "on JSON or CSV",
    );
    args.warn_unless(
        style.json.is_none() || !args.is_on_command_line("report-as"),
        &["report-as"],
        "on JSON",
    );
    let log = args.path("output").map(|path| LogFile { path, append: side == Side::Server });
    Ok(Setting {
        program: args.program,
        style,
        log,
        timestamps: None,
        pid_file: args.path("pidfile"),
        warnings: Vec::new(),
    })
}

/// iperf's bounceback report has intervals and a histogram without being asked.
fn is_iperfs_bounceback(args: &Args) -> bool {
    args.has("bounceback") && args.has("report-as")
}

fn interval(args: &Args, is_needed: bool) -> Result<Option<Duration>, Failure> {
    let usual = (is_needed || is_iperfs_bounceback(args)).then_some(Duration::from_secs(1));
    Ok(args.get("interval", values::interval)?.unwrap_or(usual))
}

fn measure(args: &Args, measure: &mut Measurements) -> Result<(), Failure> {
    // JSON and saved results are read for their intervals.
    let recorded = shared::json(args).is_some() || args.has("save");
    measure.interval = interval(args, recorded)?;
    measure.read_lengths = args.has("print_mss") && !args.has("report-as");
    measure.histogram = args.get("histograms", classic_values::histograms)?.map(|(shape, _)| shape);
    measure.histogram = measure.histogram.or(is_iperfs_bounceback(args).then(HistogramShape::default));
    measure.jitter_histogram = args.get("jitter-histograms", classic_values::jitter_histogram)?;
    measure.write_times = args.has("tcp-write-times");
    Ok(())
}

fn server(args: &Args) -> Result<ServerOptions, Failure> {
    let (port, count) = args.get("port", values::ports)?.unwrap_or((Protocol::Classic.default_port(), 1));
    let mut plan = ServerPlan::new(port);
    plan.port_count = count;
    plan.local = args.get("bind", values::local_address)?.unwrap_or_default();
    plan.port = plan.local.port.take().unwrap_or(port);
    // Since iperf 2.1, -U implies -u.
    let udp = args.has("udp") || (args.has("single_udp") && args.program.is_drop_in());
    plan.tcp = !udp || args.has("any") || args.has("working-load");
    plan.classic_udp = udp || args.has("any");
    plan.family = args
        .last_of(&["v4", "v6"])
        .map_or(Family::Any, |flag| if flag == "v4" { Family::V4 } else { Family::V6 });
    (plan.multicast_source, plan.single_udp_socket) = (args.text("ssm-host"), args.has("single_udp"));
    (plan.compatibility, plan.one_at_a_time) = (args.has("compatibility"), args.has("singleclient"));
    plan.block_size = args.get("len", size(1..=16 << 20))?;
    plan.omit = args.get("omit", seconds)?.unwrap_or_default();
    plan.stop_after_connections =
        args.get("parallel", integer(0..=u32::MAX.into()))?.filter(|&count| count > 0);
    // An inherited IPERF_TIME is meant for clients, and would stop the server under them.
    plan.stop_after_time =
        args.get("time", seconds)?.filter(|time| !time.is_zero() && args.is_on_command_line("time"));
    args.advise_unless(
        args.is_on_command_line("time"),
        &["time"],
        "on a server; give -t to stop it after a time",
    );
    args.warn_unless(false, &["reverse"], "on a server, except to remove the Windows service");
    args.warn_unless(plan.classic_udp, &["single_udp"], "without -u");
    args.advise_unless(args.has("permit-key"), &["permit-key-timeout"], "without --permit-key");
    plan.read_rate = classic_sockets::read_rate(args, plan.tcp)?;
    plan.limits = shared::limits(args)?;
    if let Some((host, _)) = args.get("client", values::host)? {
        let unknown = |cause| {
            Failure::other(format_args!("unknown host '{host}': {cause}; check the name, or give an address"))
        };
        for address in (host.as_str(), 0).to_socket_addrs().map_err(unknown)? {
            plan.limits.allow(&address.ip().to_canonical().to_string()).map_err(Failure::usage)?;
        }
    }
    plan.engine = shared::engine(args)?;
    (plan.engine.cores, plan.engine.realtime) =
        (args.get("affinity", values::cores)?.unwrap_or_default(), args.has("realtime"));
    if plan.single_udp_socket && plan.engine.backend.is_some_and(|kind| kind != BackendKind::Poll) {
        args.at_most_one(&["single_udp", "backend"])?;
    }
    plan.socket.window = args.get("window", size(1..=512 << 20))?;
    plan.socket.tos = args.get("tos-override", values::tos)?.or(args.get("tos", values::tos)?);
    classic_sockets::read(args, &mut plan.socket, plan.tcp)?;
    classic_streams::server(args, &mut plan)?;
    classic_sockets::check_engine(args, &plan.engine);
    args.advise_unless(plan.classic_udp, &["jitter-histograms"], "without -u");
    measure(args, &mut plan.measure)?;
    plan.permit_key = match args.text("permit-key") {
        Some(key) if key.is_empty() => Some(format!("{:016x}", getrandom::u64().map_err(Failure::other)?)),
        _ => args.get("permit-key", classic_values::permit_key)?,
    };
    plan.permit_key_lifetime =
        Some(args.get("permit-key-timeout", seconds)?.unwrap_or(KEY_LIFETIME)).filter(|time| !time.is_zero());
    let mut setting = setting(args, Side::Server, &plan.socket)?;
    setting.style.permit_key = plan.permit_key.clone().map(|key| (key, plan.permit_key_lifetime));
    if plan.tcp && setting.style.names_read_size() {
        plan.block_size.get_or_insert(Style::IPERF_READ_SIZE);
    }
    Ok(ServerOptions {
        plan,
        setting,
        daemon: args.has("daemon"),
        metrics: args.get("metrics", crate::metrics::address)?,
    })
}

/// The plan, and whether to run UDP if TCP is refused.
fn client(args: &Args) -> Result<(TestPlan, bool), Failure> {
    let wants_v6 = args.last_of(&["v4", "v6", "ipv6_domain"]).is_some_and(|flag| flag != "v4");
    let mut plan = shared::plan_for_host(args, Protocol::Classic, wants_v6)?;
    let address: Option<IpAddr> = plan.host.parse().ok();
    plan.family = match args.last_of(&["v4", "v6", "ipv6_domain"]) {
        Some("v4") => Family::V4,
        Some("ipv6_domain") if address.is_some() => Family::Any,
        Some(_) => Family::V6,
        None => Family::Any,
    };
    (plan.port, plan.port_count) = args.get("port", values::ports)?.unwrap_or((plan.port, 1));
    let device = plan.local.device.take();
    plan.local = args.get("bind", values::local_address)?.unwrap_or_default();
    plan.local.device = plan.local.device.or(device);
    plan.classic.compatibility = args.has("compatibility");
    classic_shapes::rate(args, &mut plan)?;
    if plan.rate.is_some()
        && (plan.classic.compatibility || address.is_some_and(|address| address.is_multicast()))
    {
        plan.transport = Transport::Udp;
    }
    let tcp = plan.transport == Transport::Tcp;
    direction(args, &mut plan)?;
    classic_shapes::workload(args, &mut plan)?;
    plan.block_size = shared::block_size(args, classic_shapes::size_flag(args, &plan), &plan)?;
    length(args, &mut plan)?;
    connecting(args, &mut plan)?;
    classic_sockets::read(args, &mut plan.socket, tcp)?;
    classic_streams::client(args, &mut plan)?;
    classic_sockets::check_engine(args, &plan.engine);
    measure(args, &mut plan.measure)?;
    let sends_bytes = tcp && plan.direction != Direction::Reverse && !args.has("bounceback");
    args.advise_unless(sends_bytes || !tcp, &["tcp-write-times"], "with -R or --bounceback");
    let times_writes = sends_bytes && plan.measure.write_times;
    if times_writes && plan.rate.is_none() {
        // The times are then those of iperf's writes.
        plan.block_size.get_or_insert(Style::IPERF_READ_SIZE);
    }
    args.advise_unless(!args.has("bounceback"), &["tcp-write-prefetch"], "with --bounceback");
    let receives = plan.direction != Direction::Forward;
    args.warn_unless(
        receives && !tcp,
        &["jitter-histograms"],
        "on a client that receives no UDP; give it to the server",
    );
    args.advise_unless(
        receives || !tcp,
        &["skip-rx-copy"],
        "on a client that only sends; give it to the server",
    );
    plan.engine.zerocopy &= tcp;
    (plan.engine.cores, plan.engine.realtime) =
        (args.get("affinity", values::cores)?.unwrap_or_default(), args.has("realtime"));
    let receives_times =
        receives && (plan.classic.trip_times || args.has("isochronous") || args.has("burst-period"));
    args.advise_unless(
        receives_times || times_writes || args.has("bounceback"),
        &["histograms"],
        "on a client that only sends; give it to the server",
    );
    args.warn_unless(
        receives || args.has("bounceback") || args.has("loopback"),
        &["busy-poll"],
        "on a client that only sends",
    );
    let udp_if_refused =
        tcp && plan.rate.is_some() && plan.classic.permit_key.is_none() && !plan.engine.zerocopy;
    Ok((plan, udp_if_refused))
}

fn direction(args: &Args, plan: &mut TestPlan) -> Result<(), Failure> {
    let calls_back = args.last_of(&["dualtest", "tradeoff"]);
    args.at_most_one(&["reverse", "full-duplex", calls_back.unwrap_or("dualtest")])?;
    plan.direction = match calls_back {
        Some("dualtest") => Direction::Dual,
        Some(_) => Direction::Tradeoff,
        None if args.has("reverse") => Direction::Reverse,
        None if args.has("full-duplex") => Direction::FullDuplex,
        None => Direction::Forward,
    };
    let short_numbers = plan.classic.compatibility && calls_back.is_some();
    args.warn_unless(!short_numbers, &["udp-counters-64bit"], "with -C and -d or -r");
    args.advise_unless(calls_back.is_some(), &["listenport"], "without -d or -r");
    plan.classic.listen_port =
        args.get("listenport", integer(1..=u16::MAX))?.or(args.has("loopback").then_some(0));
    Ok(())
}

fn length(args: &Args, plan: &mut TestPlan) -> Result<(), Failure> {
    plan.payload = match args.last_of(&["fileinput", "stdin"]) {
        Some("stdin") => Payload::Stdin,
        _ => args.path("fileinput").map_or(Payload::Digits, Payload::File),
    };
    let least = if plan.transport == Transport::Udp { plan.min_block_size().0 } else { 1 };
    let (amount, blocks, time) = (
        args.get("num", size(least..=u64::MAX))?,
        args.get("blockcount", values::blocks)?,
        shared::timed(args)?,
    );
    let asked = match args.last_of(&["num", "blockcount", "time"]) {
        Some("num") => amount.map(Length::Bytes),
        Some("blockcount") => blocks.map(Length::Blocks),
        _ => time,
    };
    let ends_with_input = plan.payload != Payload::Digits && plan.direction == Direction::Forward;
    plan.length = asked.unwrap_or(if ends_with_input { Length::Endless } else { plan.length });
    Ok(())
}

fn connecting(args: &Args, plan: &mut TestPlan) -> Result<(), Failure> {
    args.at_most_one(&["txstart-time", "txdelay-time"])?;
    let delayed = args.get("txdelay-time", seconds)?.map(|delay| SystemTime::now() + delay);
    plan.start_at = args.get("txstart-time", classic_values::start_time)?.or(delayed);
    if args.has("txstart-time") && plan.start_at < Some(SystemTime::now()) {
        args.warn("the time of --txstart-time has passed, so the test starts now".into());
    }
    plan.retry_pause = args.get("connect-retry-timer", positive_seconds)?.unwrap_or(plan.retry_pause);
    let by_time = args
        .get("connect-retry-time", seconds)?
        .map(|time| time.div_duration_f64(plan.retry_pause).ceil() as u32);
    plan.connect_retries = args.get("connect-retries", integer(0..=u32::MAX))?.or(by_time).unwrap_or(0);
    args.warn_unless(plan.transport == Transport::Tcp, &["connect-retries", "connect-retry-time"], "on UDP");
    args.advise_unless(
        plan.connect_retries > 0,
        &["connect-retry-timer"],
        "without --connect-retries or --connect-retry-time",
    );
    plan.idle_timeout = args.get("idle-timeout", positive_seconds)?.unwrap_or(plan.idle_timeout);
    plan.classic.permit_key = args.get("permit-key", classic_values::permit_key)?;
    Ok(())
}

/// The iperf whose report is imitated.
pub fn generation(args: &Args) -> Result<&'static Generation, Failure> {
    Ok(args.get("report-as", Generation::named)?.unwrap_or(&Generation::OWN))
}
