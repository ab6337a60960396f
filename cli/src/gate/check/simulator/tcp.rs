//! Loss-based TCP over a modelled path: slow start, a cubic's growth, and Mathis' bound under random loss.

use fastrand::Rng;
use ringperf_engine::{BitRate, Limit};

use super::path::Path;
use super::{Passage, TICK, binomial, uniform};
use crate::gate::check::trial::{self, Leg, Slice, Step, Trial};
use crate::results::check::Way;

const MOST_WINDOW: f64 = 3e6 * 8.0;

struct Stream {
    member: usize,
    /// In bits.
    window: f64,
    most: f64,
    /// Since its last loss, once it has had one.
    age: Option<f64>,
}

pub fn pass(path: &Path, way: Way, trial: &Trial, began: f64, random: &mut Rng) -> Passage {
    let route = path.route(way);
    let packet = trial.largest_packet().map_or(path.interface_mtu, |size| size.0);
    let segment = packet.min(route.mtu) as f64 * 8.0;
    let hangs = (packet > route.mtu && !route.sends_icmp) || route.tcp_mtu.is_some_and(|mtu| packet > mtu);
    let new_stream = |index| {
        let member = route.member_of(random.u16(32768..));
        let loss =
            route.loss + route.members[member].loss + route.damage + route.reordering / 20.0 + route.tcp_loss;
        let is_starved = route.starves_tcp && trial.step == Step::Tcp && index == 0;
        let hangs = hangs || is_starved || (route.tcp_stalls > 0.0 && random.f64() < route.tcp_stalls);
        let most = if hangs { 0.0 } else { (1.22 / loss.sqrt() * segment).min(MOST_WINDOW) };
        Stream { member, window: (10.0 * segment).min(most), most, age: None }
    };
    let mut streams: Vec<Stream> = (0..trial.flows).map(new_stream).collect();
    let policed = route.policer.map(|(rate, _)| rate * uniform(random, 0.6, 1.0));
    let host = route.sender_most.min(route.receiver_most) * uniform(random, 0.7, 1.0);
    let bounds = [policed, route.tcp_throttle, trial.rate.map(|rate| rate.0 as f64)];
    let most = bounds.into_iter().flatten().fold(host, f64::min);

    let ticks = (trial.time.as_secs_f64() / TICK).round() as usize;
    let mut leg = Leg::default();
    let mut rates = Vec::with_capacity(ticks);
    let mut waits = Vec::with_capacity(ticks);
    for (tick, is_stalled) in path.stalls(ticks, random).into_iter().enumerate() {
        let is_out = path.routes.iter().any(|route| route.is_out(began + tick as f64 * TICK));
        let mut rate = 0.0;
        let mut wait = 0.0;
        for (index, member) in route.members.iter().enumerate() {
            let window: f64 =
                streams.iter().filter(|stream| stream.member == index).map(|stream| stream.window).sum();
            let queued = (window / member.rate - path.round_trip).clamp(0.0, route.queue);
            let overflows = queued >= route.queue;
            rate += (window / (path.round_trip + queued)).min(member.rate);
            wait += queued / route.members.len() as f64;
            let rounds = TICK / (path.round_trip + queued);
            for stream in streams.iter_mut().filter(|stream| stream.member == index) {
                let grown = match stream.age {
                    _ if is_out => (stream.window * 0.9).max(segment),
                    age if overflows && age.is_none_or(|age| age > path.round_trip && random.f64() < 0.2) => {
                        stream.age = Some(0.0);
                        leg.retransmits += 1;
                        stream.window * 0.7
                    }
                    None => stream.window * 2.0_f64.powf(rounds.min(1.0)),
                    Some(age) => {
                        stream.age = Some(age + TICK);
                        stream.window + segment * rounds.min(10.0) + stream.window * 0.08 * TICK
                    }
                };
                stream.window = grown.max(2.0 * segment).min(stream.most);
            }
        }
        // A stream that is paced or starved fills no queue.
        waits.push(if rate > most || route.is_fair { 0.0 } else { wait });
        rates.push(if is_out || is_stalled { 0.0 } else { rate.min(most) });
    }
    let span = trial.slice();
    for (part, index) in rates.chunks((span.as_secs_f64() / TICK).round() as usize).zip(0..) {
        let rate = BitRate((part.iter().sum::<f64>() / part.len() as f64) as u64);
        leg.slices.push(Slice { start: span * index, end: span * (index + 1), rate, ..Slice::default() });
    }
    let stream = |(stream, port): (&Stream, u16)| trial::Stream { port, is_stalled: stream.most == 0.0 };
    leg.streams = streams.iter().zip(40_000..).map(stream).collect();
    leg.segments = (rates.iter().sum::<f64>() * TICK / segment) as u64;
    if trial.step == Step::PacedTcp {
        // Paced streams fill no queue. They also send again what a stalled host acknowledges late.
        let needless = if path.is_busy { 2e-3 } else { 0.0 } + route.reordering / 20.0;
        leg.retransmits = binomial(random, leg.segments, route.loss + route.tcp_loss + needless);
        leg.altered = binomial(random, leg.segments, route.tcp_damage);
    }
    leg.limit = Some(if rates.iter().any(|&rate| rate >= host) {
        Limit::SenderCore
    } else if streams.iter().all(|stream| stream.window >= MOST_WINDOW) && route.tcp_throttle.is_none() {
        Limit::SendBuffer
    } else {
        Limit::Path
    });
    Passage { leg, probe_waits: waits }
}
