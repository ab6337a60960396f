//! What TCP makes of the link.

use std::time::Duration;

use ringperf_engine::{BitRate, ByteCount};

use super::history::{History, Seen};
use super::mtu;
use super::trial::{Step, Trial, mean, ratio, scaled};
use crate::results::check::Way;

const TIME: Duration = Duration::from_secs(3);
pub const LONG_TIME: Duration = Duration::from_secs(5);
/// Streams connect one after another, a round trip each, and may take this long.
const CONNECTING: Duration = Duration::from_millis(800);
/// A stream reaches this window without tuning, and in spite of the rare loss of a healthy path.
const USUAL_WINDOW: ByteCount = ByteCount(512 << 10);
/// A rate that grows by this much from one quarter of a trial to the next has not settled.
const CLIMBING: f64 = 1.1;

/// As many streams as can connect in time.
pub fn affordable(history: &History, ways: &[Way], most_streams: u32) -> u32 {
    let round_trip = history.round_trip().unwrap_or_default().max(Duration::from_millis(1));
    let connecting = CONNECTING * most_streams / 8 / ways.len() as u32;
    (connecting.div_duration_f64(round_trip) as u32).clamp(2, most_streams)
}

fn trial(history: &History, step: Step, ways: &[Way], time: Duration, most_streams: u32) -> Trial {
    // One stream that cannot connect fails the trial.
    let is_risky = history.has_dead_flows() || history.failures(step, ways[0]).next().is_some();
    // Where all streams have hung, small packets may pass.
    let has_hung = ways.iter().any(|&way| history.seen(Step::Tcp, way).any(|seen| seen.leg.hangs()));
    let size = if has_hung { Some(mtu::least(history)) } else { mtu::tcp_limit(history, ways) };
    Trial {
        flows: if is_risky { 1 } else { affordable(history, ways, most_streams) },
        rate: history.terms.room(),
        packets: Vec::from_iter(size.map(|size| (size, 1))),
        ..Trial::new(step, ways, time)
    }
}

/// The trials of every TCP step.
pub fn all(history: &History, way: Way) -> impl Iterator<Item = Seen<'_>> {
    [Step::Tcp, Step::PacedTcp, Step::TcpBoth].into_iter().flat_map(move |step| history.seen(step, way))
}

/// The trials of this direction alone that have a rate.
pub fn moving(history: &History, way: Way) -> impl Iterator<Item = Seen<'_>> {
    history.seen(Step::Tcp, way).filter(|seen| !seen.leg.hangs())
}

pub fn first(history: &History, way: Way) -> Option<Trial> {
    let is_due = moving(history, way).next().is_none() && history.seen(Step::Tcp, way).count() < 2;
    is_due.then(|| trial(history, Step::Tcp, &[way], TIME, 8))
}

/// More streams for longer, where the first trial fell short.
pub fn second(history: &History, way: Way) -> Option<Trial> {
    let is_due = moving(history, way).count() == 1 && history.seen(Step::Tcp, way).count() < 3;
    is_due.then(|| trial(history, Step::Tcp, &[way], LONG_TIME, 24))
}

pub fn both_ways(history: &History) -> Option<Trial> {
    let is_due = history.last(Step::TcpBoth, Way::Forward).is_none();
    is_due.then(|| trial(history, Step::TcpBoth, &Way::BOTH, TIME, 8))
}

/// Over the trial's second half.
pub fn rate(seen: Seen<'_>) -> BitRate {
    mean(&seen.leg.rates_within(seen.trial.time / 2, seen.trial.time))
}

pub fn best(history: &History, way: Way) -> Option<Seen<'_>> {
    moving(history, way).max_by_key(|&seen| rate(seen))
}

/// Whether a trial had the streams for more than it reached.
pub fn could_fill(history: &History, seen: Seen<'_>) -> bool {
    excuse(history, seen, scaled(rate(seen), 1.2)).is_none()
        || history.round_trip() < Some(Duration::from_millis(5))
}

/// Why this trial's shortfall from `wanted` says nothing of the link.
pub fn excuse(history: &History, seen: Seen<'_>, wanted: BitRate) -> Option<&'static str> {
    let time = seen.trial.time;
    let [third, fourth] =
        [2, 3].map(|quarter| mean(&seen.leg.rates_within(time * quarter / 4, time * (quarter + 1) / 4)));
    let in_flight = wanted.0 as f64 / 8.0 * history.round_trip().unwrap_or_default().as_secs_f64();
    if seen.trial.flows == 1 || in_flight > USUAL_WINDOW.0 as f64 * f64::from(seen.trial.flows) {
        Some("it had too few streams for this path")
    } else if ratio(fourth, third) > CLIMBING {
        Some("it was still gaining speed")
    } else {
        None
    }
}
