//! What befalls TCP and not UDP: streams that stall or fail, large segments that vanish, loss and damage.
//!
//! A full link makes TCP lose and wait by itself, so many streams are also paced well under the capacity.

use std::time::Duration;

use ringperf_engine::{BitRate, ByteCount, Share};
use serde_json::json;

use super::contract::ENOUGH_TCP;
use super::history::{History, Seen};
use super::item::{Fault, Item, Outcome, flags_of, listed, seconds, show_rate, show_share};
use super::trial::{Step, Trial, rate_of, ratio, scaled};
use super::{capacity, flows, mtu, tcp};
use crate::report::json::number;
use crate::results::check::{Kind, Way};

const KINDS: [Kind; 4] = [Kind::MtuBlackHole, Kind::Loss, Kind::BadFlows, Kind::Damage];
const TIME: Duration = Duration::from_secs(2);
const STREAMS: u32 = 16;
const LEAST_LOAD: BitRate = BitRate(600_000);
/// Up to this, a write is a segment or two, and so overflows no queue.
const MOST_LOAD: BitRate = BitRate(20_000_000);
/// Nor does a window of so many segments.
const WINDOW: f64 = 24.0;
const SEGMENT: ByteCount = ByteCount(1500);
/// TCP also sends again what was only late, so this is well above UDP's threshold.
const RESENT: Share = Share(0.01);
/// Fewer segments prove nothing.
const FEW: u64 = 6;
/// What stops a stream on a path that has nothing against TCP, and what else makes it send again.
const STOPPING: [Kind; 3] = [Kind::BadFlows, Kind::Loss, Kind::Outage];
const RESENDING: [Kind; 3] = [Kind::Damage, Kind::Reordering, Kind::Duplicates];

fn cause_among(kinds: &[Kind], found: &[Kind]) -> Option<Kind> {
    kinds.iter().copied().find(|kind| found.contains(kind))
}

/// The paced trials of many streams.
fn paced(history: &History, way: Way) -> impl Iterator<Item = Seen<'_>> {
    history.seen(Step::PacedTcp, way).filter(|seen| seen.trial.flows > 1)
}

fn paced_alone(history: &History, way: Way) -> Option<Seen<'_>> {
    history.seen(Step::PacedTcp, way).find(|seen| seen.trial.flows == 1)
}

fn stalling(history: &History, way: Way) -> Vec<Seen<'_>> {
    tcp::all(history, way).filter(|seen| seen.leg.stalled().next().is_some()).collect()
}

/// Why TCP trials failed, where the path may have done it.
fn failures(history: &History) -> Vec<&String> {
    let records = history.records.iter().filter(|record| record.trial.is_tcp() && record.may_be_path);
    records.filter_map(|record| record.outcome.as_ref().err()).collect()
}

fn resent(seen: Seen<'_>) -> Share {
    Share::of(seen.leg.retransmits as f64, (seen.leg.segments + seen.leg.retransmits) as f64)
}

/// The paced trial of many streams, if they all ran and sent much again.
fn lossy(history: &History, way: Way) -> Option<Seen<'_>> {
    paced(history, way).find(|&seen| seen.leg.stalled().next().is_none() && is_lossy(seen))
}

fn is_lossy(seen: Seen<'_>) -> bool {
    seen.leg.retransmits >= FEW && resent(seen) >= RESENT
}

fn trial(history: &History, ways: &[Way], streams: u32) -> Trial {
    let round_trip = history.round_trip().unwrap_or_default().max(Duration::from_millis(1));
    let by_window = rate_of(WINDOW * f64::from(streams) / round_trip.as_secs_f64(), SEGMENT);
    // A box that holds TCP to a rate must not be taken for loss.
    let by_tcp = |way| tcp::best(history, way).map(|seen| scaled(tcp::rate(seen), 1.0 / 3.0).max(LEAST_LOAD));
    let loads = ways.iter().flat_map(|&way| by_tcp(way).into_iter().chain([flows::light_load(history, way)]));
    Trial {
        flows: streams,
        rate: Some(loads.fold(MOST_LOAD.min(by_window), BitRate::min)),
        packets: Vec::from_iter(mtu::tcp_limit(history, ways).map(|size| (size, 1))),
        ..Trial::new(Step::PacedTcp, ways, if streams == 1 { TIME * 3 / 2 } else { TIME })
    }
}

/// `found` are the faults that UDP has shown in either direction.
pub fn next(history: &History, found: &[Kind]) -> Option<Trial> {
    if !history.terms.wants(&KINDS) || history.has_dead_flows() || failures(history).len() > 1 {
        return None;
    }
    let is_explained = cause_among(&STOPPING, found).is_some();
    // What stalled once gets a second set of streams to show it again.
    let is_open = |way| !is_explained && stalling(history, way).len() == 1 && proof(history, way).is_none();
    let wanted = if Way::BOTH.into_iter().any(is_open) { 2 } else { 1 };
    if paced(history, Way::Forward).count() < wanted {
        return Some(trial(history, &Way::BOTH, tcp::affordable(history, &Way::BOTH, STREAMS)));
    }
    let is_due = |&way: &Way| lossy(history, way).is_some() && paced_alone(history, way).is_none();
    let way = Way::BOTH.into_iter().find(is_due)?;
    (!is_explained && cause_among(&RESENDING, found).is_none()).then(|| trial(history, &[way], 1))
}

/// The trial in which some streams stalled beside others that ran, if a full link cannot have done that.
fn proof(history: &History, way: Way) -> Option<Seen<'_>> {
    let mut split = stalling(history, way);
    split.retain(|seen| !seen.leg.hangs());
    if let Some(&seen) = split.iter().find(|seen| seen.trial.step == Step::PacedTcp) {
        return Some(seen);
    }
    // A policer or a deep queue starves streams too. A link that TCP fills with little delay does not, twice.
    let (capacity, _) = capacity::figure(history, way)?;
    split.retain(|&seen| {
        ratio(tcp::rate(seen), capacity) > 0.9 && seen.leg.rise.is_some_and(|rise| rise < capacity::BLOATED)
    });
    split.get(1).copied()
}

/// A full queue can keep a healthy stream in its timeouts for a whole trial. That is the likely cause where it
/// happened once, on a link that TCP filled, and two sets of paced streams then all ran.
fn may_have_starved(history: &History, way: Way) -> bool {
    let [seen] = stalling(history, way)[..] else { return false };
    let was_full = capacity::figure(history, way).is_some_and(|(capacity, is_lower_bound)| {
        !is_lower_bound && ratio(tcp::rate(seen), capacity) >= ENOUGH_TCP
    });
    was_full && paced(history, way).count() > 1
}

fn stalled_fault(history: &History, seen: Seen<'_>) -> Outcome {
    let mut ports: Vec<u16> = seen.leg.stalled().collect();
    ports.sort_unstable();
    let tried = seen.leg.streams.len();
    Outcome::Failed(Fault {
        measured: format!("{} of {tried} TCP streams", ports.len()),
        text: format!(
            "{} of {tried} TCP streams stall while the others run, though UDP's flows get through: client ports {}.",
            ports.len(),
            listed(ports.iter().map(u16::to_string), 6)
        ),
        flags: flags_of(seen.trial, &history.terms) + " -t 3",
        figures: json!({ "transport": "tcp", "ports": ports, "flows": tried, "lost_percent": 100 }),
    })
}

/// Two trials, of which `hung` is one, moved nothing on any stream.
fn hanging_items(history: &History, way: Way, hung: Seen<'_>) -> Vec<Item> {
    let (full, small) = (mtu::passing(history, &[way]).0, mtu::least(history));
    let flags = flags_of(hung.trial, &history.terms) + " -t 3";
    if tcp::best(history, way).is_some_and(|seen| seen.trial.largest_packet() == Some(small)) {
        let fault = Fault {
            measured: format!("TCP hangs at {full} bytes"),
            text: format!(
                "TCP hangs on every stream with packets of {full} bytes, and runs with packets of {}. UDP takes \
                 {full}, so something drops only TCP's large packets, and no ICMP message tells the sender.",
                small.0
            ),
            flags,
            figures: json!({ "transport": "tcp", "passing_bytes": small.0, "hanging_bytes": full, "icmp": false }),
        };
        return vec![
            (Kind::MtuBlackHole, Outcome::Failed(fault)),
            (Kind::Mtu, Outcome::Covered(Kind::MtuBlackHole)),
        ];
    }
    let fault = Fault {
        measured: "all of TCP".to_owned(),
        text: "TCP connects, but every stream then stalls, in two tests, though UDP gets through.".to_owned(),
        flags,
        figures: json!({ "transport": "tcp", "lost_percent": 100 }),
    };
    vec![(Kind::Loss, Outcome::Failed(fault)), (Kind::MtuBlackHole, Outcome::Covered(Kind::Loss))]
}

fn judge_stalls(history: &History, way: Way, found: &[Kind]) -> Vec<Item> {
    let stalling = stalling(history, way);
    let Some(&first) = stalling.first() else { return Vec::new() };
    let hung: Vec<Seen<'_>> = stalling.iter().copied().filter(|seen| seen.leg.hangs()).collect();
    let evidence = format!(
        "{} of {} TCP streams stalled at {:.1} s",
        first.leg.stalled().count(),
        first.leg.streams.len(),
        first.began.as_secs_f64()
    );
    let outcome = match (cause_among(&STOPPING, found), proof(history, way)) {
        // Dead flows can take the one stream of each trial.
        _ if hung.len() > 1 && !history.has_dead_flows() => return hanging_items(history, way, hung[0]),
        (Some(cause), _) => Outcome::Covered(cause),
        (None, Some(seen)) => stalled_fault(history, seen),
        (None, None) if may_have_starved(history, way) => {
            Outcome::Untested(format!("{evidence} on the full link, but none did at a light load"))
        }
        (None, None) => Outcome::Missing(format!("{evidence}, and no other test showed why")),
    };
    let mut items = vec![(Kind::BadFlows, outcome)];
    if !hung.is_empty() {
        let reason = "every stream of one TCP test stalled, as behind a black hole";
        items.push((Kind::MtuBlackHole, Outcome::Untested(reason.into())));
    }
    items
}

/// A failed test does not tell its direction. It counts for the one in which connections are opened.
fn judge_failures(history: &History, way: Way, found: &[Kind]) -> Option<Outcome> {
    let failures = failures(history);
    let last = failures.last()?;
    Some(match (cause_among(&STOPPING, found), failures.len(), way) {
        (Some(cause), ..) => Outcome::Covered(cause),
        (None, 1, _) => Outcome::Missing(format!("a TCP test failed, and no other showed why: {last}")),
        (None, _, Way::Reverse) => Outcome::Covered(Kind::BadFlows),
        (None, count, Way::Forward) => Outcome::Failed(Fault {
            measured: format!("{count} TCP tests failed"),
            text: format!("TCP connections fail in {count} tests, though UDP's flows get through: {last}."),
            flags: format!("-P {STREAMS} -t 3"),
            figures: json!({ "transport": "tcp", "failed_tests": count }),
        }),
    })
}

fn judge_loss(history: &History, way: Way, found: &[Kind]) -> Option<Outcome> {
    let many = lossy(history, way)?;
    if let Some(cause) = cause_among(&STOPPING, found).or(cause_among(&RESENDING, found)) {
        return Some(Outcome::Covered(cause));
    }
    let load = many.trial.rate.unwrap_or_default();
    let evidence = format!(
        "{} of its segments again at only {} on {} streams",
        show_share(resent(many)),
        show_rate(load),
        many.trial.flows
    );
    let Some(alone) = paced_alone(history, way).filter(|&seen| is_lossy(seen)) else {
        return Some(Outcome::Untested(format!(
            "TCP sent {evidence}, but one stream alone did not bear it out"
        )));
    };
    Some(Outcome::Failed(Fault {
        measured: format!("{} of TCP", show_share(resent(many))),
        text: format!(
            "TCP sends {evidence}, and {} on one stream alone, though UDP shows no such loss.",
            show_share(resent(alone))
        ),
        flags: flags_of(alone.trial, &history.terms),
        figures: json!({
            "transport": "tcp",
            "lost_percent": number(resent(many).percent()),
            "load_bits_per_second": load.0,
        }),
    }))
}

fn judge_damage(history: &History, way: Way) -> Option<Outcome> {
    let first = tcp::all(history, way).find(|seen| seen.leg.altered > 0)?;
    let blocks: u64 = tcp::all(history, way).map(|seen| seen.leg.altered).sum();
    Some(Outcome::Failed(Fault {
        measured: format!("{blocks} blocks of TCP"),
        text: format!(
            "TCP delivers wrong bytes, from {:.1} s into the check: {blocks} block(s) of 1 KiB differ from what was sent.",
            first.began.as_secs_f64()
        ),
        flags: flags_of(first.trial, &history.terms) + " --verify",
        figures: json!({ "transport": "tcp", "damaged": blocks, "start_s": seconds(first.began) }),
    }))
}

/// What TCP has to add to UDP's verdicts. `found` are the faults that UDP has shown in either direction.
pub fn judge(history: &History, way: Way, found: &[Kind]) -> Vec<Item> {
    let mut items = judge_stalls(history, way, found);
    items.extend(judge_failures(history, way, found).map(|outcome| (Kind::BadFlows, outcome)));
    items.extend(judge_loss(history, way, found).map(|outcome| (Kind::Loss, outcome)));
    items.extend(judge_damage(history, way).map(|outcome| (Kind::Damage, outcome)));
    if paced(history, way).next().is_none() {
        let untested = Outcome::Untested("only UDP was tried at a light load, and not TCP".into());
        items.extend([Kind::Loss, Kind::BadFlows, Kind::Damage].map(|kind| (kind, untested.clone())));
    }
    items
}
