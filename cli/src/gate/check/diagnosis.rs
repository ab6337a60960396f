//! From the trials to the verdicts, with one finding for one cause.

use ringperf_engine::Share;

use super::history::{History, Terms};
use super::item::{Item, Outcome, amend, millis, show_rate, show_share, show_time};
use super::trial::scaled;
use super::{capacity, contract, duplex, flows, marks, mtu, streams, tcp, watch};
use crate::results::check::{Check, Finding, Grade, Kind, Link, Remark, Verdict, Way, WayFigures};

fn udp_items(history: &History, way: Way) -> Vec<Item> {
    [flows::judge(history, way), watch::judge(history, way)].concat()
}

fn failed(items: Vec<Item>) -> impl Iterator<Item = Kind> {
    items.into_iter().filter(|item| matches!(item.1, Outcome::Failed(_))).map(|(kind, _)| kind)
}

/// The faults of lightly loaded UDP in either direction, which TCP meets too.
pub fn found_by_udp(history: &History) -> Vec<Kind> {
    Way::BOTH.into_iter().flat_map(|way| failed(udp_items(history, way))).collect()
}

/// The verdicts that need no full link.
fn traffic_items(history: &History, way: Way) -> Vec<Item> {
    let found = found_by_udp(history);
    let mut items = [mtu::judge(history, way), udp_items(history, way)].concat();
    amend(&mut items, streams::judge(history, way, &found));
    if found.is_empty() {
        amend(&mut items, watch::unexplained(history, way));
    }
    items
}

/// The faults of lightly loaded traffic that are reported, and so may stand for their effects.
pub fn found_in_traffic(history: &History, way: Way) -> Vec<Kind> {
    failed(traffic_items(history, way)).filter(|&kind| history.terms.wants(&[kind])).collect()
}

/// `found` are the faults of lightly loaded traffic, by [`Way`].
fn items(history: &History, way: Way, found: &[Vec<Kind>; 2]) -> Vec<Item> {
    // A fault of either direction slows TCP, but only this one's takes from its capacity.
    let mut items = contract::judge(history, way, &found[way as usize], &found.concat());
    amend(&mut items, duplex::judge(history, way));
    if flows::has_loss_by_load(history, way) {
        amend(&mut items, [(Kind::Policer, Outcome::Covered(Kind::Loss))]);
    }
    items.push(capacity::judge_queue(history, way));
    items.extend(traffic_items(history, way));
    items.extend(marks::judge(history, way));
    items.sort_by_key(|&(kind, _)| kind);
    items
}

/// What passes.
fn threshold(kind: Kind, terms: &Terms) -> String {
    let part = |share: f64| match terms.rate {
        Some(rate) => show_rate(scaled(rate, share)),
        None => format!("{} of --rate", show_share(Share(share))),
    };
    match kind {
        Kind::Mtu => "that of the interfaces".to_owned(),
        Kind::MtuBlackHole => "ICMP tells of a smaller MTU".to_owned(),
        Kind::BelowRate => format!("at least {}, TCP {}", part(capacity::ENOUGH), part(contract::ENOUGH_TCP)),
        Kind::Policer | Kind::HostLimit => format!("none below {}", part(capacity::ENOUGH)),
        Kind::Bufferbloat => format!("at most +{}", show_time(capacity::BLOATED)),
        Kind::Loss => format!("under {} at a light load", show_share(flows::LOSSY)),
        Kind::BadFlows => format!("none loses {} and twice the others' share", show_share(flows::WORSE)),
        Kind::DscpRemarked => "no class is changed".to_owned(),
        Kind::DscpDropped => "no class is dropped".to_owned(),
        Kind::EcnBleached => "no mark is cleared".to_owned(),
        Kind::Reordering => format!("under {}", show_share(watch::REORDERED)),
        Kind::Duplicates => format!("under {}", show_share(watch::DUPLICATED)),
        Kind::Damage => "none".to_owned(),
        Kind::Outage => format!("none of {} or more", show_time(watch::SHORTEST_OUTAGE)),
    }
}

fn figures(history: &History, way: Way) -> WayFigures {
    let capacity = capacity::figure(history, way);
    let loaded = capacity::most_delayed(history, way).and_then(|seen| seen.observation.loaded_round_trip);
    WayFigures {
        capacity_bits_per_second: capacity.map(|(rate, _)| rate.0),
        capacity_is_lower_bound: capacity.is_some_and(|(_, is_bound)| is_bound),
        tcp_bits_per_second: tcp::best(history, way).map(|seen| tcp::rate(seen).0),
        mtu: mtu::exact(history, way).map(|mtu| mtu.0),
        loaded_round_trip_ms: loaded.map(millis),
    }
}

/// All of the result but its `start`. `client` begins each command that shows a finding again.
pub fn diagnose(history: &History, client: &str) -> Check {
    let terms = &history.terms;
    let link = Link {
        round_trip_ms: history.round_trip().map(millis),
        forward: figures(history, Way::Forward),
        reverse: figures(history, Way::Reverse),
    };
    let mut check = Check { link, ..Check::default() };
    let found = Way::BOTH.map(|way| found_in_traffic(history, way));
    for direction in Way::BOTH {
        for (kind, outcome) in items(history, direction, &found) {
            let (verdict, text) = match outcome {
                _ if !terms.wants(&[kind]) => (Grade::Skipped, "left out with --skip".to_owned()),
                Outcome::Passed(measured) => (Grade::Passed, measured),
                Outcome::Covered(cause) if terms.wants(&[cause]) => {
                    (Grade::Covered, format!("see {}", cause.name()))
                }
                Outcome::Covered(cause) => (Grade::Skipped, format!("it follows from {}", cause.name())),
                Outcome::Untested(reason) => (Grade::Untested, reason),
                Outcome::Missing(reason) => {
                    check.error.get_or_insert(format!(
                        "{} {} is untested, as {reason}",
                        direction.name(),
                        kind.name()
                    ));
                    (Grade::Untested, reason)
                }
                Outcome::Failed(fault) => {
                    let is_reversed = direction == Way::Reverse && !fault.flags.ends_with("--bidir");
                    let reverse = if is_reversed { " -R" } else { "" };
                    check.findings.push(Finding {
                        kind,
                        direction,
                        text: fault.text,
                        command: format!("{client}{reverse} {}", fault.flags),
                        figures: fault.figures.as_object().cloned().unwrap_or_default(),
                    });
                    (Grade::Failed, fault.measured)
                }
            };
            if verdict == Grade::Untested {
                check.untested.push(Remark { kind, direction, text: text.clone() });
            }
            check.verdicts.push(Verdict {
                kind,
                direction,
                verdict,
                text,
                threshold: threshold(kind, terms),
            });
        }
        let is_found =
            check.verdict(Kind::HostLimit, direction).is_some_and(|found| found.verdict == Grade::Failed);
        let note = contract::note(history, direction).filter(|_| !is_found);
        check.notes.extend(note.map(|text| Remark { kind: Kind::HostLimit, direction, text }));
        let note = contract::transports_note(history, direction, &found.concat());
        check.notes.extend(note.map(|text| Remark { kind: Kind::BelowRate, direction, text }));
    }
    if let Some(text) = duplex::note(history) {
        check.notes.extend(Way::BOTH.map(|direction| Remark {
            kind: Kind::BelowRate,
            direction,
            text: text.clone(),
        }));
    }
    check.notes.sort_by_key(|note| note.kind);
    check.findings.sort_by_key(|finding| finding.kind);
    // A link with a finding has its answer, whatever else that fault kept from being tested.
    check.error.take_if(|_| !check.findings.is_empty());
    check
}
