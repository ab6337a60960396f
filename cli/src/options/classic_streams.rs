//! The meaning of iperf 2's flags for parallel streams, and for the streams that load a path.

use ringperf_engine::{Direction, ServerPlan, StreamGroup, TestPlan, Transport};

use crate::failure::Failure;
use crate::flags::Args;
use crate::flags::values::{Allowed, integer};

/// `up|down|bidir[,N]`.
fn working_load(text: &str) -> Result<StreamGroup, Allowed> {
    let allowed = || "up, down or bidir, and after a comma 1 to 1000 streams, such as down,4".to_owned();
    let (way, count) = text.split_once(',').unwrap_or((text, "1"));
    let direction = match way.to_ascii_lowercase().as_str() {
        "up" => Direction::Forward,
        "down" => Direction::Reverse,
        "bidir" | "" => Direction::FullDuplex,
        _ => return Err(allowed()),
    };
    let mut load = StreamGroup::new(Transport::Tcp, direction);
    load.streams = integer(1..=1000)(count).map_err(|_| allowed())?;
    Ok(load)
}

/// The plan has its direction and its sockets' options.
pub fn client(args: &Args, plan: &mut TestPlan) -> Result<(), Failure> {
    if args.has("incr-srcip") && plan.local.host.is_none() {
        return Err(Failure::usage("--incr-srcip counts up from an address; give the first with -B"));
    }
    args.warn_unless(plan.local.port.is_some(), &["incr-srcport"], "without a port in -B ADDRESS:PORT");
    let increments = &mut plan.classic.increments;
    increments.source_address = args.has("incr-srcip");
    increments.source_port = args.has("incr-srcport");
    increments.destination_address = args.has("incr-dstip");
    increments.destination_port = args.has("incr-dstport");
    plan.classic.no_connect_sync = args.has("no-connect-sync");

    if args.has("no-udp-fin") && plan.transport != Transport::Udp {
        return Err(Failure::usage("--no-udp-fin is for UDP; add -u"));
    }
    for needs_reports in ["find-rate", "latency"] {
        args.at_most_one(&["no-udp-fin", needs_reports])?;
    }
    let shares_socket = matches!(plan.direction, Direction::Reverse | Direction::FullDuplex);
    args.advise_unless(!shares_socket, &["no-udp-fin"], "with -R or --full-duplex");
    plan.classic.no_report = args.has("no-udp-fin") && !shares_socket;

    args.at_most_one(&["working-load", "find-rate"])?;
    args.advise_unless(args.has("working-load"), &["working-load-cca"], "without --working-load");
    plan.classic.working_load = args.get("working-load", working_load)?;
    if let Some(load) = &mut plan.classic.working_load {
        load.socket.congestion = args.text("working-load-cca").or(args.text("tcp-congestion"));
        load.socket.window = plan.socket.window;
        load.socket.mss = plan.socket.mss;
        load.socket.local_only = plan.socket.local_only;
    }
    Ok(())
}

/// The plan has its sockets' options.
pub fn server(args: &Args, plan: &mut ServerPlan) -> Result<(), Failure> {
    let is_bare = |text: &str| match text {
        "" => Ok(()),
        _ => Err("no value on a server, since the client chooses the load".to_owned()),
    };
    args.get("working-load", is_bare)?;
    args.advise_unless(plan.tcp, &["working-load-cca"], "without --working-load");
    plan.socket.congestion = plan.socket.congestion.take().or(args.text("working-load-cca"));
    Ok(())
}
