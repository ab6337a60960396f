//! What an iperf3 client's parameters ask of the server, bounded.

use std::time::Duration;

use super::jobs::{Streams, USUAL_DATAGRAM};
use super::messages::{Parameters, code};
use crate::plan::{
    Direction, Length, MAX_BLOCK, MAX_DATAGRAM, Payload, SizeMix, SocketOptions, Transport, USUAL_TCP_BLOCK,
};
use crate::protocol::context::ServerContext;
use crate::protocol::extras::Extras;
use crate::protocol::io::Refusal;
use crate::protocol::negotiated::Negotiated;
use crate::report::RefusalReason;
use crate::report::TestInfo;
use crate::task::{ByteSender, Pace};
use crate::units::{BitRate, ByteCount};
use crate::wire::pattern::Seed;

const MAX_WINDOW: u64 = 512 << 20;
const MAX_BURST: u32 = 1000;

/// Describes the test in `info`, and makes room for it.
pub(super) fn agree(
    context: &mut ServerContext,
    asked: &Parameters,
    info: &mut TestInfo,
) -> Result<Streams, Refusal> {
    let (plan, own) = (&*context.plan, asked.ringperf.clone().unwrap_or_default());
    let (transport, usual, sizes) = match asked.udp {
        true => (Transport::Udp, USUAL_DATAGRAM, 16..=MAX_DATAGRAM.0),
        false => (Transport::Tcp, USUAL_TCP_BLOCK, 1..=MAX_BLOCK.0),
    };
    let (count, block) =
        (asked.parallel.unwrap_or(1), if asked.len == 0 { usual } else { ByteCount(asked.len) });
    let core = asked.server_affinity.map(|core| core as usize).filter(|_| plan.engine.cores.is_empty());
    let parts: Vec<_> = own.mix.iter().map(|&(size, weight)| (ByteCount(size), weight)).collect();
    let mix = SizeMix::new(&parts).ok().filter(|mix| asked.udp && mix.block() == block);
    let rules = [
        (mix.is_none() && !parts.is_empty(), code::PARAMETERS, "the mix of sizes is not valid"),
        (
            own.verify.is_some() && plan.file.is_some(),
            code::PARAMETERS,
            "the server has a file, which cannot be verified",
        ),
        (asked.sctp, code::NO_SCTP, "SCTP is not supported; use TCP or UDP"),
        (count == 0, code::STREAMS, "a test has at least one stream"),
        (!sizes.contains(&block.0), code::BLOCK_SIZE, "the block size is out of range"),
        (asked.window > MAX_WINDOW, code::BUFFER_SIZE, "the socket buffer is at most 512 MiB"),
        (asked.burst > MAX_BURST, code::PARAMETERS, "a burst is at most 1000 blocks"),
        (
            asked.udp && plan.file.is_some(),
            code::UDP_FILE,
            "the server has a file to transfer, which needs TCP",
        ),
        (
            asked.bidirectional && plan.file.is_some(),
            code::PARAMETERS,
            "the server has one file, for one direction at a time",
        ),
        (
            core.is_some_and(|core| !(context.can_use_core)(core)),
            code::AFFINITY,
            "the server cannot use that core",
        ),
    ];
    if let Some(&(_, code, reason)) = rules.iter().find(|(broken, ..)| *broken) {
        return Err(Refusal::new(RefusalReason::Parameters, reason).with_code(code));
    }
    let exact = |nanos: u64, seconds: Option<u32>| match nanos {
        0 => Duration::from_secs(seconds.unwrap_or(0).into()),
        nanos => Duration::from_nanos(nanos),
    };
    let named = |value: u64| Some(value).filter(|&value| value > 0);
    let mut negotiated = Negotiated::of_server(plan, transport);
    (negotiated.rate, negotiated.burst) =
        (named(asked.bandwidth).map(BitRate), Some(asked.burst).filter(|&burst| burst > 0));
    // A real client names iperf3's default size whether or not its user did. It counts only whole blocks, so
    // smaller writes would leave much of a slow stream uncounted.
    let slow = ByteSender::choose_block(Pace::at(negotiated.rate, None), false) < usual;
    let ringperf = asked.ringperf.is_some();
    let any_size =
        !asked.udp && asked.burst == 0 && if ringperf { own.any_block_size } else { block == usual && !slow };
    negotiated.block = Some(block).filter(|_| !any_size);
    negotiated.read_size = negotiated.read_size.or(negotiated.block);
    negotiated.omit = exact(own.omit_ns, asked.omit);
    negotiated.length = match (asked.num, asked.blockcount, exact(own.time_ns, asked.time)) {
        (1.., ..) => Length::Bytes(ByteCount(asked.num)),
        (_, 1.., _) => Length::Blocks(asked.blockcount),
        (.., time) if time.is_zero() => Length::Endless,
        (.., time) => Length::Time(time),
    };
    let mix = mix.map(|mix| mix.with_window(own.mix_window));
    negotiated.extras = Extras { seed: own.verify.map(Seed), mix, replies: None };
    negotiated.engine.offload &= !own.no_offload;
    negotiated.engine.zerocopy |= asked.zerocopy != 0;
    negotiated.engine.restrict(own.restrictions);
    negotiated.engine.cores.extend(core);
    negotiated.fixed_buffer |= asked.window > 0;

    negotiated.describe(info);
    (info.transport, info.streams, info.block_size) =
        (transport, count, if any_size { usual } else { block });
    (info.file, info.title, info.extra_data) =
        (plan.file.clone(), asked.title.clone(), asked.extra_data.clone());
    info.direction = match (asked.bidirectional, asked.reverse) {
        (true, _) => Direction::FullDuplex,
        (_, true) => Direction::Reverse,
        _ => Direction::Forward,
    };
    info.socket = SocketOptions {
        window: plan.socket.window.or(named(asked.window).map(ByteCount)),
        mss: named(asked.mss.into()).map(ByteCount),
        no_delay: plan.socket.no_delay || asked.nodelay,
        tos: plan.socket.tos.or(Some(asked.tos).filter(|&tos| tos != 0)),
        congestion: plan.socket.congestion.clone().or(asked.congestion.clone()),
        kernel_pacing: plan.socket.kernel_pacing.or(named(asked.fqrate).map(BitRate)),
        dont_fragment: asked.dont_fragment != 0,
        ..plan.socket.clone()
    };
    let pattern = if asked.repeating_payload != 0 { Payload::Digits } else { Payload::Random };
    let (payload, output_file) = (plan.file.clone().map_or(pattern, Payload::File), plan.file.clone());
    context.admit(&negotiated, negotiated.rate.or(info.socket.kernel_pacing), info.threads())?;
    let long_counters = asked.udp_counters_64bit != 0;
    Ok(Streams {
        negotiated,
        count,
        block,
        long_counters,
        payload,
        output_file,
        peer_is_ringperf: ringperf,
        peer_decides: !ringperf,
    })
}
