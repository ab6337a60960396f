//! The meaning of iperf 2's flags for sockets, on a client and on a server.

use ringperf_engine::{BackendKind, BitRate, EngineOptions, Rate, SocketOptions, host};

use crate::failure::Failure;
use crate::flags::Args;
use crate::flags::values::{self, Allowed, integer, size};

fn is_on(text: &str) -> Result<bool, Allowed> {
    if text.is_empty() { Ok(true) } else { integer(0..=1)(text).map(|number| number == 1) }
}

/// `has_tcp` says whether any of the traffic is TCP.
pub fn read(args: &Args, socket: &mut SocketOptions, has_tcp: bool) -> Result<(), Failure> {
    let tcp_flags = [
        "tcp-congestion",
        "zerocopy",
        "tcp-quickack",
        "tcp-write-prefetch",
        "tcp-rx-window-clamp",
        "skip-rx-copy",
    ];
    args.warn_unless(has_tcp, &tcp_flags, "on UDP");
    args.advise_unless(has_tcp, &["mss", "nodelay", "print_mss", "tcp-write-times"], "on UDP");
    let is_linux = cfg!(target_os = "linux");
    args.warn_unless(is_linux, &["tcp-quickack"], "on this system");
    args.warn_unless(is_linux || cfg!(target_vendor = "apple"), &["tcp-write-prefetch"], "on this system");
    args.at_most_one(&["tcp-quickack", "bounceback-no-quickack"])?;
    socket.mss = args.get("mss", size(88..=32_767))?;
    socket.no_delay = args.has("nodelay");
    socket.congestion = args.text("tcp-congestion");
    socket.ttl = args.get("ttl", integer(0..=255))?;
    socket.local_only = args.get("local-only", is_on)?.unwrap_or(false);
    socket.quick_ack = has_tcp && args.has("tcp-quickack");
    socket.write_prefetch = args.get("tcp-write-prefetch", size(0..=512 << 20))?.filter(|_| has_tcp);
    socket.window_clamp = args.get("tcp-rx-window-clamp", size(1..=1 << 30))?.filter(|_| has_tcp);
    Ok(())
}

/// Warns of the flags that ask for what the engine does anyway, or cannot do.
pub fn check_engine(args: &Args, engine: &EngineOptions) {
    let discards = args.has("skip-rx-copy")
        && engine.backend != Some(BackendKind::Poll)
        && host::check_backend(BackendKind::Mmsg).is_ok();
    args.warn_unless(discards, &["skip-rx-copy"], "with the poll backend");
    args.warn_unless(
        false,
        &["NUM_REPORT_STRUCTS"],
        "here, and is not needed: reports never hold up the traffic",
    );
}

/// A server's `-b`. An inherited `IPERF_BANDWIDTH` is meant for clients, and would cap what they measure.
pub fn read_rate(args: &Args, has_tcp: bool) -> Result<Option<BitRate>, Failure> {
    args.advise_unless(has_tcp, &["bandwidth"], "on a UDP server");
    let is_given = args.is_on_command_line("bandwidth");
    args.advise_unless(is_given || !has_tcp, &["bandwidth"], "on a server; give -b to limit its reading");
    if !is_given || !has_tcp {
        return Ok(None);
    }
    let rate = args.get("bandwidth", |text| match values::rate(text) {
        Ok(Rate::Bits(rate)) => Ok(Some(rate)),
        Ok(Rate::Unlimited) => Ok(None),
        _ => Err("on a server, the bits a second to read, such as 10M".into()),
    })?;
    Ok(rate.flatten())
}
