//! What an iperf3 client's parameters ask of the server.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use super::jobs::{Streams, USUAL_DATAGRAM};
use super::messages::{Parameters, code};
use crate::plan::{
    Direction, EngineOptions, Length, MAX_BLOCK, MAX_DATAGRAM, MAX_GROUPS, Payload, Protocol, ServerPlan,
    SizeMix, SocketOptions, Transport, USUAL_TCP_BLOCK, Workload,
};
use crate::protocol::admission;
use crate::protocol::channel::message::{Message, TestRequest};
use crate::protocol::context::ServerContext;
use crate::protocol::io::Refusal;
use crate::protocol::session::Session;
use crate::protocol::spec::StreamSpec;
use crate::report::RefusalReason;
use crate::task::{ByteSender, Pace};
use crate::units::{BitRate, ByteCount};
use crate::wire::pattern::Seed;

const DATAGRAM_SIZES: RangeInclusive<u64> = 16..=MAX_DATAGRAM.0;
const BLOCK_SIZES: RangeInclusive<u64> = 1..=MAX_BLOCK.0;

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
        true => (Transport::Udp, USUAL_DATAGRAM, DATAGRAM_SIZES),
        false => (Transport::Tcp, USUAL_TCP_BLOCK, BLOCK_SIZES),
    };
    let block = named(asked.len).map_or(usual, ByteCount);
    let parts: Vec<_> = own.mix.iter().map(|&(size, weight)| (ByteCount(size), weight)).collect();
    let mix = SizeMix::new(&parts).ok();
    if mix.is_none() && !parts.is_empty() {
        return Err(invalid(code::PARAMETERS, "the mix of sizes is not valid"));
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
    let size = Some(block).filter(|_| asked.udp || asked.sctp || asked.burst > 0 || !leaves_size_open);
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
            sctp: asked.sctp,
            ..SocketOptions::default()
        },
        engine,
        ..StreamSpec::default()
    };
    Ok((spec, block))
}

fn check_file(plan: &ServerPlan, groups: &[StreamSpec]) -> Result<(), Refusal> {
    let spec = &groups[0];
    match plan.file {
        Some(_) if groups.len() > 1 || spec.workload != Workload::Bulk || spec.trip_times => {
            Err(invalid(code::PARAMETERS, "the server has a file to transfer, which needs a plain test"))
        }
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

/// The test as the channel asks for it, if the client has one.
pub(super) fn channel_request(asked: &Parameters) -> Result<Option<TestRequest>, Refusal> {
    let Some(message) = asked.ringperf.as_ref().and(asked.ringperf_channel.clone()) else { return Ok(None) };
    let refuse = |what: &str| Err(invalid(code::PARAMETERS, &format!("the client sent {what}")));
    let is_possible = |spec: &StreamSpec| {
        let is_udp = spec.transport == Transport::Udp;
        let sizes = if is_udp { DATAGRAM_SIZES } else { BLOCK_SIZES };
        !spec.direction.calls_back() && spec.block.map_or(!is_udp, |block| sizes.contains(&block.0))
    };
    match Message::decode(message) {
        Ok(Message::Test(request))
            if (1..=MAX_GROUPS).contains(&request.groups.len()) && request.groups.iter().all(is_possible) =>
        {
            Ok(Some(request))
        }
        Ok(_) => refuse("a test that the channel cannot carry"),
        Err(what) => refuse(&what),
    }
}

/// Admits the test, and describes it in the session.
pub(super) fn agree(
    context: &mut ServerContext,
    asked: &Parameters,
    request: Option<&TestRequest>,
    session: &mut Session,
) -> Result<Streams, Refusal> {
    let (groups, block) = match request {
        Some(request) => (request.groups.clone(), request.groups[0].block.unwrap_or(USUAL_TCP_BLOCK)),
        None => asked_spec(asked).map(|(spec, block)| (vec![spec], block))?,
    };
    check_file(&context.plan, &groups)?;
    let file = context.plan.file.clone();
    let pattern = if asked.repeating_payload != 0 { Payload::Digits } else { Payload::Random };
    let ringperf = asked.ringperf.is_some();
    let streams = Streams {
        groups: admission::admit(context, groups)?,
        protocol: request.map_or(Protocol::Iperf3, |request| request.protocol),
        block,
        long_counters: asked.udp_counters_64bit != 0,
        payload: file.clone().map_or(pattern, Payload::File),
        output_file: file.clone(),
        peer_is_ringperf: ringperf,
        peer_decides: !ringperf,
        on_channel: request.is_some(),
    };
    let info = Arc::make_mut(&mut session.info);
    streams.spec().describe(info);
    info.protocol = streams.protocol;
    info.block_size = streams.spec().block.unwrap_or(USUAL_TCP_BLOCK);
    (info.file, info.title, info.extra_data) = (file, asked.title.clone(), asked.extra_data.clone());
    streams.describe_groups(session);
    Ok(streams)
}
