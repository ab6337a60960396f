//! Paced UDP over a modelled path. Amounts are in packets.

use std::time::Duration;

use fastrand::Rng;
use ringperf_engine::{BitRate, Limit};

use super::path::{Path, Route};
use super::{Passage, TICK, binomial, median, uniform};
use crate::gate::check::trial::{FlowCounts, Leg, Marked, Outage, Slice, Step, Tally, Trial};
use crate::results::check::Way;

/// No queue is shorter than this.
const LEAST_QUEUE: f64 = 5.0 * 1518.0 * 8.0;
/// Of a sender's stall, it makes up for this much.
const CATCH_UP: f64 = 0.02;

/// What a member was offered, and what of that arrived, in one slice.
#[derive(Clone, Copy, Default)]
struct Moved {
    served: f64,
    dropped: f64,
}

struct Flowed {
    /// For each slice, and in it for each member.
    slices: Vec<Vec<Moved>>,
    waits: Vec<f64>,
    outages: Vec<Outage>,
    dropped_by_receiver: f64,
    sent: f64,
}

/// `shares` are the parts of the load that each member gets.
fn flow(path: &Path, route: &Route, trial: &Trial, shares: &[f64], began: f64, random: &mut Rng) -> Flowed {
    let bits = trial.mean_frame() * 8.0;
    let ticks = (trial.time.as_secs_f64() / TICK).round() as usize;
    let in_slice = (trial.slice().as_secs_f64() / TICK).round() as usize;
    let delay = (path.round_trip / TICK) as usize;
    let pace = trial.packets_per_second().min(route.sender_most / bits) * TICK;
    let mut flowed = Flowed {
        slices: vec![vec![Moved::default(); shares.len()]; (ticks + delay) / in_slice + 2],
        waits: Vec::with_capacity(ticks),
        outages: Vec::new(),
        dropped_by_receiver: 0.0,
        sent: 0.0,
    };
    let mut queues = vec![0.0_f64; shares.len()];
    let mut unnoticed = vec![0.0; shares.len()];
    let mut tokens = route.policer.map_or(0.0, |(_, burst)| burst / bits);
    let mut owed = 0.0_f64;
    for (tick, is_stalled) in path.stalls(ticks, random).into_iter().enumerate() {
        owed = (owed + pace).min(pace * (1.0 + CATCH_UP / TICK));
        let sent = if is_stalled { 0.0 } else { owed.min(pace * 2.0) };
        // After a stall, each flow that is due sends at once.
        let burst = (sent - pace).clamp(0.0, trial.flows.into());
        owed -= sent;
        flowed.sent += sent;

        let is_out = route.is_out(began + tick as f64 * TICK);
        let mut admitted = if is_out { 0.0 } else { sent };
        admitted = admitted.min(route.most_packets.map_or(f64::MAX, |most| most * TICK));
        if path.is_half_duplex && trial.ways.len() > 1 {
            admitted = admitted.min(route.rate() / 2.0 / bits * TICK);
        }
        if let Some((rate, depth)) = route.policer {
            admitted = admitted.min(tokens + rate / bits * TICK);
            tokens = (tokens + rate / bits * TICK - admitted).min(depth / bits);
        }
        if is_out {
            let (start, length) =
                (Duration::from_secs_f64(tick as f64 * TICK), Duration::from_secs_f64(TICK));
            match flowed.outages.last_mut() {
                Some(last) if last.start + last.length + length / 2 > start => last.length += length,
                _ => flowed.outages.push(Outage { start, length }),
            }
        }
        let mut waits = [0.0; 8];
        for (index, member) in route.members.iter().enumerate() {
            let limit = (member.rate * route.queue).max(LEAST_QUEUE) / bits;
            let arriving = admitted * shares[index];
            let overflow = (queues[index] + burst * shares[index] - limit).clamp(0.0, arriving);
            let backlog = queues[index] + arriving - overflow;
            let served = backlog.min(member.rate / bits * TICK * uniform(random, 0.97, 1.03));
            queues[index] = (backlog - served).min(limit);
            let taken = served.min(route.receiver_most / bits * TICK * shares[index]);
            flowed.dropped_by_receiver += served - taken;
            waits[index] = queues[index] * bits / member.rate;
            // A loss is noticed when the next packet arrives.
            unnoticed[index] +=
                (sent - admitted) * shares[index] + overflow + (backlog - queues[index] - taken);
            let moved = &mut flowed.slices[(tick + delay) / in_slice][index];
            moved.served += taken;
            if taken > 0.0 {
                moved.dropped += std::mem::take(&mut unnoticed[index]);
            }
        }
        // The probes are hashed too, and take turns.
        flowed.waits.push(waits[tick % shares.len()]);
    }
    for (index, moved) in flowed.slices.last_mut().into_iter().flatten().enumerate() {
        *moved = Moved { served: queues[index], dropped: unnoticed[index] };
    }
    flowed
}

/// Keeps the fraction for the next time.
fn whole(amount: f64, rest: &mut f64) -> u64 {
    *rest += amount.max(0.0);
    let count = rest.floor();
    *rest -= count;
    count as u64
}

fn random_loss(route: &Route, port: u16) -> f64 {
    1.0 - (1.0 - route.loss) * (1.0 - route.members[route.member_of(port)].loss)
}

/// The ports of the flows that could be opened.
fn ports(path: &Path, way: Way, trial: &Trial, random: &mut Rng) -> Vec<u16> {
    let pinned = trial.port.filter(|_| !path.route(way).ignores_ports);
    let drawn = (0..trial.flows).map(|_| pinned.unwrap_or_else(|| random.u16(32768..)));
    drawn.filter(|&port| way == Way::Forward || !path.route(Way::Forward).is_dead(port)).collect()
}

/// The few packets of one size or one marking on one flow, of which the queues take none.
fn trickle(route: &Route, port: u16, count: u64, passes: bool, out: f64, random: &mut Rng) -> FlowCounts {
    let damage = if route.is_damage_caught { route.damage } else { 0.0 };
    let loss = 1.0 - (1.0 - random_loss(route, port)) * (1.0 - out) * (1.0 - damage);
    let lost = if passes { binomial(random, count, loss) } else { count };
    FlowCounts { port, tally: Tally { sent: count, lost }, ..FlowCounts::default() }
}

fn share_out(route: &Route, trial: &Trial, began: f64) -> f64 {
    let moments = (0..20).map(|part| began + trial.time.as_secs_f64() * f64::from(part) / 20.0);
    moments.filter(|&moment| route.is_out(moment)).count() as f64 / 20.0
}

fn pass_sizes(path: &Path, way: Way, trial: &Trial, began: f64, random: &mut Rng) -> Leg {
    let route = path.route(way);
    let offered = trial.rate.unwrap_or_default().0 as f64;
    let overload = (1.0 - route.policer.map_or(route.rate(), |(rate, _)| rate) / offered).max(0.0);
    let out = share_out(route, trial, began).max(overload);
    let each = trial.packets_per_second() * trial.time.as_secs_f64()
        / f64::from(trial.flows)
        / trial.packets.len() as f64;
    let flows =
        ports(path, way, trial, random).into_iter().map(|port| FlowCounts { port, ..FlowCounts::default() });
    let mut leg = Leg { flows: flows.collect(), ..Leg::default() };
    for &(size, _) in &trial.packets {
        let mut of_size = Tally::default();
        for flow in &mut leg.flows {
            let tally = trickle(route, flow.port, each as u64, size.0 <= route.mtu, out, random).tally;
            flow.tally = [flow.tally, tally].into_iter().sum();
            of_size = [of_size, tally].into_iter().sum();
        }
        if size.0 > route.mtu && route.sends_icmp && trial.time.as_secs_f64() > path.round_trip {
            leg.dropped_by_sender += of_size.sent / 2;
        }
        leg.sizes.push((size, of_size));
    }
    leg
}

fn pass_marks(path: &Path, way: Way, trial: &Trial, began: f64, random: &mut Rng) -> Leg {
    let route = path.route(way);
    let out = share_out(route, trial, began);
    let each = trial.packets_per_second() * trial.time.as_secs_f64()
        / f64::from(trial.flows)
        / trial.markings.len() as f64;
    let mut leg = Leg::default();
    for &tos in &trial.markings {
        let passes = !route.dropped_classes.contains(&(tos >> 2));
        let out =
            route.lossy_class.filter(|&(dscp, _)| dscp == tos >> 2).map_or(out, |(_, loss)| loss.max(out));
        let ports = ports(path, way, trial, random);
        let tally: Tally =
            ports.iter().map(|&port| trickle(route, port, each as u64, passes, out, random).tally).sum();
        let became =
            route.remarked.iter().find(|&&(from, _)| from == tos >> 2).map_or(tos >> 2, |&(_, to)| to);
        let mut marked = Marked { tos, tally, dscp: vec![(became, tally.arrived())], ecn: [0; 4] };
        marked.ecn[if route.bleaches_ecn { 0 } else { usize::from(tos & 3) }] = tally.arrived();
        leg.marks.push(marked);
    }
    leg
}

fn pass_load(path: &Path, way: Way, trial: &Trial, began: f64, random: &mut Rng) -> Passage {
    let route = path.route(way);
    let ports = ports(path, way, trial, random);
    let members: Vec<usize> = ports.iter().map(|&port| route.member_of(port)).collect();
    let on_member = |index: usize| members.iter().filter(|&&member| member == index).count() as f64;
    let counts: Vec<f64> = (0..route.members.len()).map(on_member).collect();
    let shares: Vec<f64> = counts.iter().map(|count| count / f64::from(trial.flows)).collect();
    let flowed = flow(path, route, trial, &shares, began, random);

    let bits = trial.mean_frame() * 8.0;
    let span = trial.slice();
    let slice = |index: u32| Slice { start: span * index, end: span * (index + 1), ..Slice::default() };
    let mut leg = Leg { slices: (0..flowed.slices.len() as u32).map(slice).collect(), ..Leg::default() };
    for (&port, &member) in ports.iter().zip(&members) {
        let mut flow = FlowCounts { port, ..FlowCounts::default() };
        let loss = random_loss(route, port);
        // A full queue does not treat paced flows alike. An outage does.
        let bad_luck = if route.outages.is_some() { 1.0 } else { uniform(random, 0.5, 1.5) };
        let mut rests = [random.f64(), random.f64()];
        for (slice, moved) in leg.slices.iter_mut().zip(&flowed.slices) {
            let served = whole(moved[member].served / counts[member], &mut rests[0]);
            let dropped = whole(moved[member].dropped / counts[member] * bad_luck, &mut rests[1]);
            let mut lost = binomial(random, served, loss);
            let damaged = binomial(random, served - lost, route.damage);
            if route.is_damage_caught {
                lost += damaged;
                leg.bad_checksums += damaged;
            } else if trial.step != Step::Flood {
                leg.altered += damaged;
            }
            let tally = Tally { sent: served + dropped, lost: lost + dropped };
            flow.tally = [flow.tally, tally].into_iter().sum();
            if loss < 1.0 {
                let [reordered, duplicates] = [route.reordering, route.duplication]
                    .map(|chance| binomial(random, tally.arrived(), chance));
                flow.reordered += reordered;
                flow.duplicates += duplicates;
                slice.reordered += reordered;
                slice.duplicates += duplicates;
                slice.tally = [slice.tally, tally].into_iter().sum();
                slice.rate =
                    BitRate(slice.rate.0 + (tally.arrived() as f64 * bits / span.as_secs_f64()) as u64);
            }
        }
        leg.flows.push(flow);
    }
    leg.flows.retain(|flow| flow.tally.sent > 0);
    leg.sent = BitRate((flowed.sent * shares.iter().sum::<f64>() * bits / trial.time.as_secs_f64()) as u64);
    leg.dropped_by_receiver = flowed.dropped_by_receiver as u64;
    leg.limit = Some(match leg.tally().loss().0 > 1e-3 {
        true if leg.overran_receiver() => Limit::ReceiverCore,
        true => Limit::Path,
        false if trial.rate.unwrap_or_default().0 as f64 > route.sender_most => Limit::SenderCore,
        false => Limit::AskedRate,
    });
    leg.outages = (trial.step == Step::Watch).then_some(flowed.outages);
    let jitter = uniform(random, 2e-5, if path.is_busy { 6e-4 } else { 1e-4 });
    leg.waiting = trial.times_delay.then(|| Duration::from_secs_f64(median(&flowed.waits) + jitter));
    Passage { leg, probe_waits: if route.is_fair { Vec::new() } else { flowed.waits } }
}

pub fn pass(path: &Path, way: Way, trial: &Trial, began: f64, random: &mut Rng) -> Passage {
    let leg = match trial.step {
        Step::Sizes => pass_sizes(path, way, trial, began, random),
        Step::Marks => pass_marks(path, way, trial, began, random),
        _ => {
            assert!(trial.largest_packet().is_some_and(|size| size.0 <= path.route(way).mtu), "{trial:?}");
            return pass_load(path, way, trial, began, random);
        }
    };
    Passage { leg, probe_waits: Vec::new() }
}
