//! What an iperf3 client's parameters ask of the server.

use std::time::Duration;

use super::jobs::{Streams, USUAL_DATAGRAM};
use super::messages::{Parameters, code};
use crate::plan::{
    Direction, EngineOptions, Length, MAX_BLOCK, MAX_DATAGRAM, Payload, ServerPlan, SizeMix, SocketOptions,
    Transport, USUAL_TCP_BLOCK,
};
use crate::protocol::admission;
use crate::protocol::context::ServerContext;
use crate::protocol::io::Refusal;
use crate::protocol::spec::StreamSpec;
use crate::report::{RefusalReason, TestInfo};
use crate::task::{ByteSender, Pace};
use crate::units::{BitRate, ByteCount};
use crate::wire::pattern::Seed;

fn invalid(code: u32, reason: &str) -> Refusal {
    Refusal::new(RefusalReason::Parameters, reason).with_code(code)
}

fn named(value: u64) -> Option<u64> {
    Some(value).filter(|&value| value > 0)
}

fn exact(nanos: u64, seconds: Option<u32>) -> Duration {
    named(nanos).map_or(Duration::from_secs(seconds.unwrap_or(0).into()), Duration::from_nanos)
}

/// The streams that the parameters ask for, and the block that they name.
fn asked_spec(asked: &Parameters) -> Result<(StreamSpec, ByteCount), Refusal> {
    let own = asked.ringperf.clone().unwrap_or_default();
    let (transport, usual, sizes) = match asked.udp {
        true => (Transport::Udp, USUAL_DATAGRAM, 16..=MAX_DATAGRAM.0),
        false => (Transport::Tcp, USUAL_TCP_BLOCK, 1..=MAX_BLOCK.0),
    };
    let block = named(asked.len).map_or(usual, ByteCount);
    let parts: Vec<_> = own.mix.iter().map(|&(size, weight)| (ByteCount(size), weight)).collect();
    let mix = SizeMix::new(&parts).ok();
    if mix.is_none() && !parts.is_empty() {
        return Err(invalid(code::PARAMETERS, "the mix of sizes is not valid"));
    }
    if asked.sctp {
        return Err(invalid(code::NO_SCTP, "SCTP is not supported; use TCP or UDP"));
    }
    if !sizes.contains(&block.0) {
        return Err(invalid(code::BLOCK_SIZE, "the block size is out of range"));
    }
    let rate = named(asked.bandwidth).map(BitRate);
    // A real client names iperf3's default size whether or not its user did. It counts only whole blocks, so
    // smaller writes would leave much of a slow stream uncounted.
    let slow = ByteSender::choose_block(Pace::at(rate, None), false) < usual;
    let leaves_size_open =
        if asked.ringperf.is_some() { own.any_block_size } else { block == usual && !slow };
    let size = Some(block).filter(|_| asked.udp || asked.burst > 0 || !leaves_size_open);
    let mut engine = EngineOptions {
        offload: !own.no_offload,
        zerocopy: asked.zerocopy != 0,
        cores: asked.server_affinity.iter().map(|&core| core as usize).collect(),
        ..EngineOptions::default()
    };
    engine.restrict(own.restrictions);
    let spec = StreamSpec {
        transport,
        direction: match (asked.bidirectional, asked.reverse) {
            (true, _) => Direction::FullDuplex,
            (_, true) => Direction::Reverse,
            _ => Direction::Forward,
        },
        streams: asked.parallel.unwrap_or(1),
        block: size,
        read_size: size,
        rate,
        burst: Some(asked.burst).filter(|&burst| burst > 0),
        length: match (asked.num, asked.blockcount, exact(own.time_ns, asked.time)) {
            (1.., ..) => Length::Bytes(ByteCount(asked.num)),
            (_, 1.., _) => Length::Blocks(asked.blockcount),
            (.., time) if time.is_zero() => Length::Endless,
            (.., time) => Length::Time(time),
        },
        omit: exact(own.omit_ns, asked.omit),
        seed: own.verify.map(Seed),
        mix: mix.map(|mix| mix.with_window(own.mix_window)),
        socket: SocketOptions {
            window: named(asked.window).map(ByteCount),
            mss: named(asked.mss.into()).map(ByteCount),
            no_delay: asked.nodelay,
            tos: Some(asked.tos).filter(|&tos| tos != 0),
            congestion: asked.congestion.clone(),
            kernel_pacing: named(asked.fqrate).map(BitRate),
            dont_fragment: asked.dont_fragment != 0,
            ..SocketOptions::default()
        },
        engine,
        ..StreamSpec::default()
    };
    Ok((spec, block))
}

fn check_file(plan: &ServerPlan, spec: &StreamSpec) -> Result<(), Refusal> {
    match plan.file {
        Some(_) if spec.seed.is_some() => {
            Err(invalid(code::PARAMETERS, "the server has a file, which cannot be verified"))
        }
        Some(_) if spec.transport == Transport::Udp => {
            Err(invalid(code::UDP_FILE, "the server has a file to transfer, which needs TCP"))
        }
        Some(_) if spec.direction == Direction::FullDuplex => {
            Err(invalid(code::PARAMETERS, "the server has one file, for one direction at a time"))
        }
        _ => Ok(()),
    }
}

/// Admits the test, and describes it in `info`.
pub(super) fn agree(
    context: &mut ServerContext,
    asked: &Parameters,
    info: &mut TestInfo,
) -> Result<Streams, Refusal> {
    let (spec, block) = asked_spec(asked)?;
    check_file(&context.plan, &spec)?;
    let spec = admission::admit(context, vec![spec])?.remove(0);
    let file = context.plan.file.clone();
    spec.describe(info);
    info.block_size = spec.block.unwrap_or(USUAL_TCP_BLOCK);
    (info.file, info.title, info.extra_data) = (file.clone(), asked.title.clone(), asked.extra_data.clone());
    let pattern = if asked.repeating_payload != 0 { Payload::Digits } else { Payload::Random };
    let ringperf = asked.ringperf.is_some();
    Ok(Streams {
        count: spec.streams,
        spec,
        block,
        long_counters: asked.udp_counters_64bit != 0,
        payload: file.clone().map_or(pattern, Payload::File),
        output_file: file,
        peer_is_ringperf: ringperf,
        peer_decides: !ringperf,
    })
}
