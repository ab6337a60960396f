//! What an iperf3 client asks of its server.

use std::time::Duration;

use super::amount;
use super::jobs::{Streams, USUAL_DATAGRAM};
use super::messages::Parameters;
use crate::plan::{
    Direction, Length, MAX_DATAGRAM, Payload, Protocol, TestPlan, Transport, USUAL_REQUEST, USUAL_TCP_BLOCK,
    Workload,
};
use crate::protocol::channel::message::{Message, TestRequest};
use crate::protocol::channel::spread::SpreadOffer;
use crate::protocol::packed::iperf3::{ClientExtension, EXTENSION_VERSION};
use crate::protocol::spec::StreamSpec;
use crate::units::ByteCount;
use crate::wire::pattern::Seed;

const USUAL_SCTP_MESSAGE: ByteCount = ByteCount(64 << 10);

/// A real server counts only whole blocks. Where the user leaves the size open, this one leaves little over.
fn block_to_name(plan: &TestPlan, spec: &StreamSpec) -> ByteCount {
    match plan.length {
        Length::Bytes(amount) if plan.direction == Direction::Forward && plan.omit.is_zero() => {
            let part = (amount.0 / u64::from(plan.streams)).max(1);
            ByteCount(part / part.div_ceil(USUAL_TCP_BLOCK.0))
        }
        Length::Time(_) | Length::Endless if plan.direction.client_sends() => {
            spec.load().block.min(USUAL_TCP_BLOCK)
        }
        _ => USUAL_TCP_BLOCK,
    }
}

/// A plan's streams, and the block size to report. By default a datagram is as long as a segment on this path.
fn spec_of(plan: &TestPlan, control_mss: Option<ByteCount>, seed: Seed) -> (StreamSpec, ByteCount) {
    let block = plan.block_size.unwrap_or(match (plan.transport, plan.workload) {
        (_, Workload::Bounceback(_)) => USUAL_REQUEST,
        (Transport::Udp, _) => {
            control_mss.filter(|mss| (16..=MAX_DATAGRAM.0).contains(&mss.0)).unwrap_or(USUAL_DATAGRAM)
        }
        (Transport::Tcp, _) if plan.socket.sctp => USUAL_SCTP_MESSAGE,
        (Transport::Tcp, _) => USUAL_TCP_BLOCK,
    });
    let mut spec = StreamSpec::of_client(plan, Some(block), seed);
    if plan.block_size.is_none() && block == USUAL_TCP_BLOCK && plan.burst.is_none() {
        spec.block = None;
    }
    (spec, block)
}

/// The plan's streams, and the block size to report.
pub(super) fn streams_of(
    plan: &TestPlan,
    control_mss: Option<ByteCount>,
    seed: Seed,
) -> (Streams, ByteCount) {
    let (spec, block) = spec_of(plan, control_mss, seed);
    let further = plan.group_plans().map(|group| spec_of(&group, control_mss, seed).0);
    let streams = Streams {
        block: spec.block.unwrap_or_else(|| block_to_name(plan, &spec)),
        groups: [spec].into_iter().chain(further).collect(),
        protocol: plan.protocol,
        long_counters: plan.iperf3.long_counters,
        payload: plan.payload.clone(),
        output_file: plan.output_file.clone(),
        peer_is_ringperf: false,
        peer_decides: false,
        on_channel: false,
    };
    (streams, block)
}

/// The test as the channel asks for it.
fn channel_request(plan: &TestPlan, streams: &Streams, spread: Option<SpreadOffer>) -> Message {
    let mut groups = streams.groups.clone();
    for spec in &mut groups {
        spec.engine.cores = plan.iperf3.server_core.into_iter().collect();
        // To iperf 2 these are each end's own.
        if plan.protocol == Protocol::Classic {
            spec.socket.window = None;
            spec.socket.congestion.take_if(|_| !spec.direction.server_sends());
        }
    }
    let feed = plan.measure.interval.filter(|_| plan.follow_receiver && plan.direction.client_sends());
    Message::Test(TestRequest { protocol: plan.protocol, groups, feed, probes: plan.latency, spread })
}

pub(super) fn of(
    plan: &TestPlan,
    streams: &Streams,
    authtoken: Option<String>,
    host_proof: u64,
    spread: Option<SpreadOffer>,
) -> Parameters {
    let (spec, block) = (streams.spec(), streams.block);
    let (own, socket, udp) = (&plan.iperf3, &plan.socket, plan.transport == Transport::Udp);
    let whole_seconds = |span: Duration| Some(span.as_secs_f64().ceil() as u32);
    let offload = u32::from(udp && own.server_offload);
    let time = plan.length.time().unwrap_or_default();
    Parameters {
        tcp: !udp && !socket.sctp,
        udp,
        omit: whole_seconds(plan.omit),
        time: whole_seconds(time),
        num: if let Length::Bytes(amount) = plan.length { amount.0 } else { 0 },
        blockcount: if let Length::Blocks(count) = plan.length { count } else { 0 },
        parallel: Some(plan.streams),
        reverse: plan.direction == Direction::Reverse,
        bidirectional: plan.direction == Direction::FullDuplex,
        server_affinity: own.server_core.map(|core| core as u32),
        mss: socket.mss.map_or(0, |mss| mss.0 as u32),
        nodelay: socket.no_delay,
        mptcp: socket.mptcp,
        window: socket.window.unwrap_or_default().0,
        len: block.0,
        bandwidth: spec.rate.unwrap_or_default().0,
        fqrate: socket.kernel_pacing.unwrap_or_default().0,
        pacing_timer: own.server_pacing_timer.map_or(1000, |period| period.as_micros() as u32),
        burst: plan.burst.unwrap_or(0),
        gso: offload,
        gso_dg_size: offload * block.0 as u32,
        gso_bf_size: offload * ((MAX_DATAGRAM.0 / block.0).min(128) * block.0) as u32,
        gro: offload,
        gro_bf_size: offload * MAX_DATAGRAM.0 as u32,
        tos: socket.tos.unwrap_or(0),
        flowlabel: socket.flow_label.unwrap_or(0),
        title: own.title.clone(),
        extra_data: own.extra_data.clone(),
        congestion: socket.congestion.clone(),
        get_server_output: own.server_output.into(),
        udp_counters_64bit: own.long_counters.into(),
        repeating_payload: (plan.payload == Payload::Digits).into(),
        zerocopy: plan.engine.zerocopy.into(),
        dont_fragment: socket.dont_fragment.into(),
        skip_rx_copy: own.server_skips_copy.into(),
        authtoken,
        client_version: Some(format!("3.21 (ringperf {})", env!("CARGO_PKG_VERSION"))),
        ringperf: Some(ClientExtension {
            version: EXTENSION_VERSION,
            no_offload: !plan.engine.offload,
            any_block_size: spec.block.is_none(),
            time_ns: time.as_nanos() as u64,
            omit_ns: plan.omit.as_nanos() as u64,
            awaits_amount: amount::from_server(plan, block).is_some(),
            restrictions: plan.engine.restrictions(),
            verify: spec.extras().seed.map(|seed| seed.0),
            mix: plan.mix.iter().flat_map(|mix| mix.parts()).map(|(size, weight)| (size.0, weight)).collect(),
            mix_window: plan.mix.map_or(0, |mix| mix.window()),
            host_proof,
        }),
        ringperf_channel: Some(channel_request(plan, streams, spread).encode()),
        sctp: socket.sctp,
    }
}
