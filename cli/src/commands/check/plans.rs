//! A trial as a test of the engine.

use std::time::Duration;

use ringperf_engine::{
    BitRate, Direction, Error, Length, Rate, SizeMix, Spin, StreamGroup, TestPlan, Transport,
};

use crate::gate::check::history::History;
use crate::gate::check::trial::{FRAMING, Step, Trial, scaled};
use crate::results::check::Way;
use crate::run::trials::RETRY_PAUSE;

/// A connection that takes this much longer than its round trips is on a dead flow, and another port is tried.
const CONNECT_WAIT: Duration = Duration::from_millis(300);
/// A TCP stream gets no other port, so it has time to send its SYN again.
const PATIENT_CONNECT_WAIT: Duration = Duration::from_millis(1300);
/// A server that has answered once is worth more tries.
const FIRST_RETRIES: u32 = 7;
const LATER_RETRIES: u32 = 20;
/// Up to this contracted rate, checking every byte does not slow TCP.
const MOST_VERIFIED: BitRate = BitRate(1_000_000_000);
/// TCP's header, with its timestamps.
pub const TCP_HEADER: u64 = 32;

/// `route` says how to reach the server.
pub fn plan_of(trial: &Trial, route: &TestPlan, history: &History) -> Result<TestPlan, Error> {
    let terms = &history.terms;
    let mut plan = route.clone();
    plan.survey = true;
    plan.direction = match trial.ways[..] {
        [Way::Forward] => Direction::Forward,
        [Way::Reverse] => Direction::Reverse,
        _ => Direction::FullDuplex,
    };
    plan.streams = trial.flows;
    plan.length = Length::Time(trial.time);
    plan.local.port = trial.port;
    plan.latency = trial.is_probed();
    plan.follow_receiver = true;
    plan.measure.interval = Some(trial.slice());
    // Many light streams share the cores better when none is pinned or spins.
    plan.engine.pin = false;
    plan.engine.spin = Spin::Never;
    plan.connect_retries =
        if history.round_trip().is_some() && !trial.is_tcp() { LATER_RETRIES } else { FIRST_RETRIES };
    plan.retry_pause = RETRY_PAUSE;
    plan.connect_timeout = match history.round_trip() {
        Some(round_trip) if !trial.is_tcp() => CONNECT_WAIT + round_trip * 2,
        round_trip => PATIENT_CONNECT_WAIT + round_trip.unwrap_or_default() * 2,
    };

    let streams = f64::from(trial.flows) * trial.markings.len().max(1) as f64;
    let each = |payload_share: f64| trial.rate.map(|rate| Rate::Bits(scaled(rate, payload_share / streams)));
    if trial.is_tcp() {
        plan.socket.mss = trial.largest_packet().map(|packet| terms.segment(packet));
        let frame = (trial.largest_packet().map_or(1500, |packet| packet.0) + FRAMING.0) as f64;
        plan.rate = each(1.0 - (terms.ip_header().0 + TCP_HEADER + FRAMING.0) as f64 / frame);
        plan.verify = trial.rate.or(terms.rate).is_some_and(|rate| rate <= MOST_VERIFIED);
        return Ok(plan);
    }

    plan.transport = Transport::Udp;
    plan.socket.dont_fragment = true;
    plan.rate = each(1.0 - terms.udp_headers().0 as f64 / trial.mean_frame());
    let parts: Vec<_> = trial.packets.iter().map(|&(size, weight)| (terms.payload(size), weight)).collect();
    match parts[..] {
        [(only, _)] if trial.step != Step::Sizes => plan.block_size = Some(only),
        _ => plan.mix = Some(SizeMix::new(&parts)?),
    }
    plan.classic.trip_times = trial.times_delay;
    plan.verify = matches!(trial.step, Step::Spread | Step::Alone | Step::Watch);
    plan.outages = trial.step == Step::Watch;
    // The first marking is none, and is the test's own.
    for &tos in trial.markings.iter().skip(1) {
        let mut group = StreamGroup::new(Transport::Udp, plan.direction);
        group.streams = plan.streams;
        group.rate = plan.rate;
        group.block_size = plan.block_size;
        group.socket.tos = Some(tos);
        plan.groups.push(group);
    }
    Ok(plan)
}
