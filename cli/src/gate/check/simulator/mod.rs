//! Runs the real planner and diagnosis against a modelled path, in virtual time.
//!
//! The engine's simulator moves single packets, which is too slow for a minute at 10 Gbit/s. Here traffic is a fluid
//! that moves in steps of 10 ms through a token bucket, hashed members and their queues, and each count is drawn at
//! random from it. The model knows none of the diagnosis' thresholds.

mod faults;
mod path;
mod sweep;
mod tcp;
mod udp;

use std::time::Duration;

use fastrand::Rng;

use super::history::{History, Record, Terms};
use super::trial::{Observation, Trial};
use super::{diagnose, planner};
use crate::results::check::{Check, Way};
use path::Path;

/// In seconds.
const TICK: f64 = 0.01;
/// Of all trials, for no reason that lasts.
const FAILING: f64 = 0.005;

fn uniform(random: &mut Rng, least: f64, most: f64) -> f64 {
    least + (most - least) * random.f64()
}

/// Each order of magnitude is as likely as any other.
fn log_uniform(random: &mut Rng, least: f64, most: f64) -> f64 {
    uniform(random, least.ln(), most.ln()).exp()
}

fn binomial(random: &mut Rng, count: u64, chance: f64) -> u64 {
    if chance > 0.5 {
        return count - binomial(random, count, 1.0 - chance);
    }
    let mean = count as f64 * chance;
    if mean <= 0.0 {
        return 0;
    }
    if mean > 20.0 {
        let normal = (-2.0 * (1.0 - random.f64()).ln()).sqrt() * (std::f64::consts::TAU * random.f64()).cos();
        return ((mean + normal * (mean * (1.0 - chance)).sqrt()).round() as u64).min(count);
    }
    let mut hits = 0;
    let mut place = 0.0;
    loop {
        place += ((1.0 - random.f64()).ln() / (1.0 - chance).ln()).floor() + 1.0;
        if place > count as f64 {
            return hits;
        }
        hits += 1;
    }
}

/// What a trial did in one direction.
struct Passage {
    leg: super::trial::Leg,
    /// What a probe waited in each tick, in seconds.
    probe_waits: Vec<f64>,
}

fn median(values: &[f64]) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted.get(sorted.len() / 2).copied().unwrap_or(0.0)
}

/// Returns the seconds that it takes to set the trial up, and whether that succeeds.
fn set_up(path: &Path, trial: &Trial, random: &mut Rng) -> (f64, bool) {
    let is_dead = |random: &mut Rng| path.is_dead_either_way(random.u16(32768..));
    let mut seconds =
        0.03 + 5.0 * path.round_trip + if trial.is_probed() { 0.25 + path.round_trip } else { 0.0 };
    while is_dead(random) {
        seconds += 2.0 * path.round_trip + if trial.is_tcp() { 1.3 } else { 0.3 };
    }
    let streams = trial.flows as usize * trial.ways.len() * trial.markings.len().max(1);
    let has_dead_stream = trial.port.is_none() && (0..streams).any(|_| is_dead(random));
    if trial.is_tcp() {
        seconds += streams as f64 * path.round_trip + if has_dead_stream { 1.3 } else { 0.0 };
    } else if has_dead_stream || path.drops_any(&trial.markings) {
        seconds += 0.7 + 8.0 * path.round_trip;
    }
    (seconds, !(trial.is_tcp() && has_dead_stream) && random.f64() > FAILING)
}

fn run_trial(path: &Path, trial: Trial, now: Duration, random: &mut Rng) -> Record {
    let (setting_up, succeeds) = set_up(path, &trial, random);
    let began = now + Duration::from_secs_f64(setting_up);
    if !succeeds {
        return Record {
            trial,
            began,
            ended: began,
            outcome: Err("no answer".to_owned()),
            may_be_path: true,
        };
    }
    let noise = |random: &mut Rng| random.f64() * if path.is_busy { 4e-3 } else { 1e-4 };
    let idle = path.round_trip + noise(random);
    let mut observation = Observation::default();
    let mut loaded = idle;
    for &way in &trial.ways {
        let pass = if trial.is_tcp() { tcp::pass } else { udp::pass };
        let Passage { mut leg, probe_waits } = pass(path, way, &trial, began.as_secs_f64(), random);
        let rise = median(&probe_waits) + noise(random);
        leg.rise = trial.is_probed().then(|| Duration::from_secs_f64(rise));
        leg.interface_mtu = Some(ringperf_engine::ByteCount(path.interface_mtu));
        observation.legs[way as usize] = Some(leg);
        loaded += rise;
    }
    if trial.is_probed() {
        observation.idle_round_trip = Some(Duration::from_secs_f64(idle));
        observation.loaded_round_trip = Some(Duration::from_secs_f64(loaded));
    }
    let mut ended = (began + trial.time).as_secs_f64() + 0.06 + loaded + 2.0 * path.round_trip;
    if observation.legs.iter().flatten().any(|leg| leg.stalled().next().is_some()) {
        ended += 3.0 + 4.0 * loaded;
    }
    let starts = (0..trial.time.div_duration_f64(trial.slice()) as u32).map(|index| trial.slice() * index);
    let is_out = |time: Duration| path.routes.iter().any(|route| route.is_out((began + time).as_secs_f64()));
    observation.unanswered = starts.filter(|&start| is_out(start) && is_out(start + trial.slice())).collect();
    // The control connection sends again what was lost.
    for way in Way::BOTH {
        let route = path.route(way);
        if route.is_out(ended) || random.f64() < route.loss * 8.0 {
            ended += 0.2 + path.round_trip + route.outages.map_or(0.0, |outages| outages.length);
        }
    }
    Record {
        trial,
        began,
        ended: Duration::from_secs_f64(ended),
        outcome: Ok(observation),
        may_be_path: false,
    }
}

fn simulate(path: &Path, terms: Terms, random: &mut Rng) -> (Check, History) {
    let mut history = History { terms, records: Vec::new() };
    while let Some(trial) = planner::next(&history) {
        let last_moment = planner::time_allowed(&history, &trial).map(|time| history.elapsed() + time);
        let mut record = run_trial(path, trial, history.elapsed(), random);
        if let Some(ended) = last_moment.filter(|&moment| moment < record.ended) {
            record = Record { ended, outcome: Err("too late".to_owned()), may_be_path: false, ..record };
        }
        history.records.push(record);
    }
    (diagnose(&history, "ringperf3 -c HOST"), history)
}
