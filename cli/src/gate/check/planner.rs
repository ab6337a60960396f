//! Picks the next trial from the results so far, within the check's time.

use std::time::Duration;

use ringperf_engine::{BitRate, ByteCount};

use super::diagnosis::{found_by_udp, found_in_traffic};
use super::history::History;
use super::trial::{Step, Trial};
use super::{capacity, contract, duplex, flows, marks, mtu, streams, tcp, watch};
use crate::results::check::{Kind, Way};

/// No trial starts that would end after this, but for the time that `-t` adds.
const BUDGET: Duration = Duration::from_secs(57);
/// One that runs late is ended this long after that.
const OVERTIME: Duration = Duration::from_secs(2);
const USUAL_WATCH: Duration = Duration::from_secs(8);
const SHORTEST_WATCH: Duration = Duration::from_secs(2);
const AFTER_FLOODS: Duration = Duration::from_secs(8);
/// A trial that fails is tried again, on other ports.
const ATTEMPTS: usize = 3;

fn idle(history: &History) -> Option<Trial> {
    history.last(Step::Idle, Way::Forward).is_none().then(|| Trial {
        flows: 16,
        rate: Some(BitRate(400_000)),
        packets: vec![(ByteCount(100), 1)],
        times_delay: true,
        ..Trial::new(Step::Idle, &Way::BOTH, Duration::from_secs(1))
    })
}

/// The time that a trial takes beyond its traffic: its handshakes, and the wait for flows that are dead.
pub fn overhead(history: &History, trial: &Trial) -> Duration {
    let round_trip = history.round_trip().unwrap_or_default();
    let connects = if trial.is_tcp() { trial.flows * trial.ways.len() as u32 } else { 0 };
    let stragglers =
        if history.has_dead_flows() { Duration::from_secs(1) + round_trip * 8 } else { Duration::ZERO };
    Duration::from_millis(500) + round_trip * (8 + connects) + stragglers
}

fn time_left(history: &History) -> Duration {
    let watched = history.records.iter().filter(|record| record.trial.step == Step::Watch);
    let chosen = watched.filter(|_| history.terms.watch.is_some()).map(|record| record.trial.time);
    (BUDGET + chosen.sum::<Duration>()).saturating_sub(history.elapsed())
}

fn is_chosen(history: &History, trial: &Trial) -> bool {
    trial.step == Step::Watch && history.terms.watch.is_some()
}

/// The longest that this trial may take, so that the check ends in time. A watch that the user chose has no such limit.
pub fn time_allowed(history: &History, trial: &Trial) -> Option<Duration> {
    (!is_chosen(history, trial)).then(|| time_left(history) + OVERTIME)
}

/// As long as the user chose, or else as the time allows.
fn watch(history: &History) -> Option<Trial> {
    let mut trial = watch::next(history, history.terms.watch.unwrap_or(USUAL_WATCH))?;
    if history.terms.watch.is_none() {
        let later = Way::BOTH.into_iter().find_map(|way| contract::next(history, way, &slowing_tcp(history)));
        let reserve = later.map_or(Duration::ZERO, |later| later.time + overhead(history, &later) * 2);
        let spare = time_left(history).saturating_sub(overhead(history, &trial) + reserve);
        trial.time = trial.time.min(spare.max(SHORTEST_WATCH));
    }
    Some(trial)
}

fn is_feasible(history: &History, trial: &Trial) -> bool {
    // TCP is the step that dead flows fail the most, and the one that the verdicts need the least.
    let attempts = if trial.is_tcp() && history.has_dead_flows() { 1 } else { ATTEMPTS };
    // A search for the capacity that drags on must leave time for the steps that follow it.
    let reserve = match trial.step {
        Step::Flood if history.last(Step::Flood, trial.ways[0]).is_some() => {
            AFTER_FLOODS + overhead(history, trial) * 2
        }
        Step::PacedTcp | Step::Duplex if history.terms.watch.is_none() => {
            watch::next(history, SHORTEST_WATCH * 2)
                .map_or(Duration::ZERO, |watch| watch.time + overhead(history, &watch))
        }
        _ => Duration::ZERO,
    };
    trial.ways.iter().all(|&way| history.failures(trial.step, way).count() < attempts)
        && (is_chosen(history, trial)
            || trial.time + overhead(history, trial) + reserve <= time_left(history))
}

/// The steps in their order: each needs those before it, or matters less.
const STEPS: [fn(&History) -> Option<Trial>; 15] = [
    mtu::next,
    |history| tcp::first(history, Way::Forward),
    |history| tcp::first(history, Way::Reverse),
    |history| capacity::next(history, Way::Forward),
    |history| capacity::next(history, Way::Reverse),
    flows::spread,
    |history| flows::retry_alone(history, Way::Forward),
    |history| flows::retry_alone(history, Way::Reverse),
    marks::next,
    |history| streams::next(history, &found_by_udp(history)),
    duplex::next,
    watch,
    |history| contract::next(history, Way::Forward, &slowing_tcp(history)),
    |history| contract::next(history, Way::Reverse, &slowing_tcp(history)),
    tcp::both_ways,
];

fn slowing_tcp(history: &History) -> Vec<Kind> {
    Way::BOTH.into_iter().flat_map(|way| found_in_traffic(history, way)).collect()
}

/// `None` once the check is over.
pub fn next(history: &History) -> Option<Trial> {
    if let Some(trial) = idle(history) {
        return is_feasible(history, &trial).then_some(trial);
    }
    STEPS.iter().filter_map(|step| step(history)).find(|trial| is_feasible(history, trial))
}
