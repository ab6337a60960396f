//! The one place that admits a test, on any protocol: what is in range, whose options win, and the server's limits.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::context::ServerContext;
use super::io::Refusal;
use super::iperf3::messages::code;
use super::limits::{too_fast, too_long};
use super::spec::StreamSpec;
use crate::plan::{Direction, Limits, MAX_BLOCK, MAX_DATAGRAM, ServerPlan, Transport, Workload};
use crate::report::RefusalReason;
use crate::units::{BitRate, ByteCount};
use crate::wire::datagram::HEADER_LEN;
use crate::wire::frames::{BURST_HEADER_LEN, SMALLEST_IN_FRAME};

const MAX_WINDOW: ByteCount = ByteCount(512 << 20);
const MAX_BURST: u32 = 1000;
const TCP_REQUESTS: RangeInclusive<u64> = 64..=1 << 20;
const UDP_REQUESTS: RangeInclusive<u64> = 18..=MAX_DATAGRAM.0;
/// No sum of a test's times overflows below this.
const LONGEST: Duration = Duration::from_secs(1 << 32);

fn invalid(reason: impl std::fmt::Display) -> Refusal {
    Refusal::new(RefusalReason::Parameters, reason)
}

/// A real classic client names any size for what it sends itself, and that binds the server to nothing.
fn block_sizes(spec: &StreamSpec) -> RangeInclusive<u64> {
    match (spec.transport, spec.workload) {
        (Transport::Udp, Workload::Bounceback(_)) => UDP_REQUESTS,
        (Transport::Tcp, Workload::Bounceback(_)) => TCP_REQUESTS,
        _ if !spec.direction.server_sends() => 1..=u32::MAX.into(),
        (Transport::Udp, _) if spec.marked_frames().is_some() => SMALLEST_IN_FRAME as u64..=MAX_DATAGRAM.0,
        (Transport::Udp, _) => HEADER_LEN as u64..=MAX_DATAGRAM.0,
        (Transport::Tcp, _) if spec.has_bursts() => BURST_HEADER_LEN as u64..=MAX_BLOCK.0,
        (Transport::Tcp, _) => 1..=MAX_BLOCK.0,
    }
}

fn check_sizes(spec: &StreamSpec, limits: &Limits) -> Result<(), Refusal> {
    let sizes = block_sizes(spec);
    let (least, most) = (sizes.start(), sizes.end());
    let fits = |size: ByteCount| sizes.contains(&size.0);
    match spec.workload {
        Workload::Bounceback(bounce)
            if !spec.block.is_some_and(fits)
                || !bounce.reply.is_none_or(fits)
                || bounce.hold > limits.idle_timeout =>
        {
            Err(invalid(format_args!(
                "a bounceback request or reply is {least} to {most} bytes long, and is held for at most the idle timeout"
            )))
        }
        _ if !spec.block.is_none_or(fits) => {
            Err(invalid(format_args!("a block of this test is {least} to {most} bytes long"))
                .with_code(code::BLOCK_SIZE))
        }
        _ => Ok(()),
    }
}

fn check_sense(spec: &StreamSpec, groups: usize, can_use_core: fn(usize) -> bool) -> Result<(), Refusal> {
    let udp = spec.transport == Transport::Udp;
    let needs_plain_test = spec.seed.is_some() || spec.mix.is_some();
    let contradicts = match spec.workload {
        Workload::Bulk => needs_plain_test && (spec.direction.calls_back() || spec.has_bursts()),
        Workload::Isochronous(_) => needs_plain_test,
        Workload::Bounceback(bounce) => {
            needs_plain_test || spec.direction != Direction::Forward || (udp && bounce.reconnect)
        }
        Workload::ConnectOnly(_) => true,
    };
    let rules = [
        (contradicts, code::PARAMETERS, "the settings contradict each other"),
        (
            spec.mix.is_some_and(|mix| !udp || spec.block != Some(mix.block())),
            code::PARAMETERS,
            "the mix of sizes is not valid",
        ),
        (
            spec.socket.sctp
                && (udp || spec.workload != Workload::Bulk || spec.block.is_none() || groups > 1),
            code::PARAMETERS,
            "SCTP carries only a plain test",
        ),
        (spec.streams == 0, code::STREAMS, "a test has at least one stream"),
        (spec.rate == Some(BitRate(0)), code::PARAMETERS, "a rate is above zero"),
        (spec.socket.window > Some(MAX_WINDOW), code::BUFFER_SIZE, "the socket buffer is at most 512 MiB"),
        (
            spec.burst.is_some_and(|burst| !(1..=MAX_BURST).contains(&burst)),
            code::PARAMETERS,
            "a burst is at most 1000 blocks",
        ),
        (
            spec.direction.server_sends() && spec.frames().is_some_and(|load| !load.is_in_range()),
            code::PARAMETERS,
            "the frame rate or the load is out of range",
        ),
        (
            !spec.engine.cores.iter().all(|&core| can_use_core(core)),
            code::AFFINITY,
            "the server cannot use that core",
        ),
    ];
    match rules.iter().find(|(broken, ..)| *broken) {
        Some(&(_, code, reason)) => Err(invalid(reason).with_code(code)),
        None => Ok(()),
    }
}

/// What the server's own options make of what was asked.
fn granted(plan: &ServerPlan, asked: StreamSpec) -> StreamSpec {
    StreamSpec {
        socket: plan.socket.or(&asked.socket),
        engine: plan.engine.or(&asked.engine),
        read_size: plan.block_size.or(asked.read_size),
        read_rate: plan.read_rate,
        peer_tos: asked.socket.tos,
        measure: plan.measure.clone(),
        ..asked
    }
}

/// The most that the streams say they will carry together. Zero if they name no rate.
fn announced_rate(spec: &StreamSpec) -> u64 {
    let paces = [spec.frames().map(|load| load.mean).or(spec.rate), spec.socket.kernel_pacing];
    let each = paces.into_iter().flatten().min().unwrap_or_default();
    each.0.saturating_mul(spec.streams_at_once().into())
}

fn check_limits(groups: &[StreamSpec], limits: &Limits) -> Result<(), Refusal> {
    for spec in groups {
        let time = spec.length.time();
        if time.unwrap_or_default().saturating_add(spec.omit) > limits.max_duration.min(LONGEST)
            || (time.is_none() && limits.require_duration)
        {
            return Err(too_long(limits));
        }
    }
    let rate = groups.iter().map(announced_rate).fold(0, u64::saturating_add);
    match limits.max_rate {
        Some(most) if rate > most.0 => Err(too_fast(most)),
        _ => Ok(()),
    }
}

/// Checks the groups of streams that a client asks for, makes room for them, and says what this end is to do. A test
/// that grows may be admitted again.
pub(super) fn admit(context: &mut ServerContext, asked: Vec<StreamSpec>) -> Result<Vec<StreamSpec>, Refusal> {
    let plan = &*context.plan;
    let groups: Vec<_> = asked.into_iter().map(|asked| granted(plan, asked)).collect();
    for spec in &groups {
        check_sense(spec, groups.len(), context.can_use_core)?;
        check_sizes(spec, &plan.limits)?;
    }
    check_limits(&groups, &plan.limits)?;
    if let Some(ticket) = &mut context.ticket {
        let streams = groups.iter().map(StreamSpec::streams_at_once).fold(0, u32::saturating_add);
        ticket.cover(streams, &plan.limits)?;
    }
    Ok(groups)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::SocketOptions;

    #[test]
    fn the_slower_of_the_two_paces_of_all_groups_is_held_against_the_limit() {
        let limits = Limits { max_rate: Some(BitRate(100)), ..Limits::default() };
        let group = |rate: Option<u64>, kernel_pacing: Option<u64>| StreamSpec {
            streams: 2,
            rate: rate.map(BitRate),
            socket: SocketOptions { kernel_pacing: kernel_pacing.map(BitRate), ..SocketOptions::default() },
            ..StreamSpec::default()
        };
        let refusal = |groups: &[StreamSpec]| check_limits(groups, &limits).err().map(|refusal| refusal.kind);
        assert_eq!(refusal(&[group(Some(50), None)]), None);
        assert_eq!(refusal(&[group(Some(500), Some(50))]), None);
        assert_eq!(refusal(&[group(None, Some(51))]), Some(RefusalReason::Rate));
        assert_eq!(refusal(&[group(Some(30), None), group(Some(30), None)]), Some(RefusalReason::Rate));
    }
}
