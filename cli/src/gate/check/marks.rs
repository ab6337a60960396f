//! What becomes of each standard class, and of ECN's marks.

use std::time::Duration;

use ringperf_engine::{BitRate, ByteCount, Share};
use serde_json::{Value, json};

use super::flows;
use super::history::History;
use super::item::{Fault, Item, Outcome, listed, missing, show_share};
use super::trial::{Marked, Step, Trial};
use crate::results::check::{Kind, Way};

const CLASSES: [(u8, &str); 23] = [
    (46, "EF"),
    (44, "VA"),
    (34, "AF41"),
    (36, "AF42"),
    (38, "AF43"),
    (26, "AF31"),
    (28, "AF32"),
    (30, "AF33"),
    (18, "AF21"),
    (20, "AF22"),
    (22, "AF23"),
    (10, "AF11"),
    (12, "AF12"),
    (14, "AF13"),
    (56, "CS7"),
    (48, "CS6"),
    (40, "CS5"),
    (32, "CS4"),
    (24, "CS3"),
    (16, "CS2"),
    (8, "CS1"),
    (1, "LE"),
    (0, "CS0"),
];
/// By their values, which are also their type-of-service bytes.
const ECN: [&str; 4] = ["Not-ECT", "ECT(1)", "ECT(0)", "CE"];
const CAPABLE: [u8; 2] = [2, 1];

/// Besides the unmarked flows, which each trial has as its control.
const IN_ONE_TRIAL: usize = 12;
const PACKET: ByteCount = ByteCount(100);
const RATE: BitRate = BitRate(600_000);
const PACKETS_PER_FLOW: f64 = 10.0;
/// Of each marking that is tried again.
const PACKETS_IN_DOUBT: f64 = 120.0;
/// A marking of which this share arrives as another was changed.
const CHANGED: f64 = 0.1;
/// A marking loses clearly more than unmarked packets from this share on, and from three times theirs.
const THINNED: Share = Share(0.08);

enum Fate<'a> {
    Untried,
    /// Its one flow lost more than unmarked ones, which may be chance or that flow's fault.
    Doubtful,
    Dropped,
    /// Several of its flows lost clearly more than unmarked ones.
    Thinned(&'a Marked),
    Arrived(&'a Marked),
}

fn class_name(dscp: u8) -> String {
    CLASSES.iter().find(|&&(known, _)| known == dscp).map_or(dscp.to_string(), |(_, name)| (*name).to_owned())
}

fn class_markings() -> impl Iterator<Item = u8> {
    CLASSES.into_iter().map(|(dscp, _)| dscp << 2)
}

fn fate(history: &History, way: Way, tos: u8) -> Fate<'_> {
    let mut fate = Fate::Untried;
    for seen in history.seen(Step::Marks, way) {
        let of = |tos| seen.leg.marks.iter().find(|marked| marked.tos == tos);
        let Some(marked) = of(tos) else { continue };
        let passed = |marked: &Marked| marked.tally.arrived() as f64 / marked.tally.sent.max(1) as f64;
        let control = of(0).map_or(0.0, passed);
        // Where some flows are dead, any that arrives clears its marking.
        let least = if history.has_dead_flows() { 0.0 } else { control * 0.4 };
        if passed(marked) > least {
            let lost = marked.tally.lost;
            if lost == 0 || tos == 0 || history.has_dead_flows() {
                return Fate::Arrived(marked);
            }
            let usual = Share(flows::worst_loss(history, way).0.max(1.0 - control));
            let is_clear = lost >= 8 && marked.tally.loss().0 >= THINNED.0.max(3.0 * usual.0);
            match (seen.trial.flows, flows::exceeds(marked.tally, usual, 3.0)) {
                (1, true) => fate = Fate::Doubtful,
                (_, true) if is_clear => return Fate::Thinned(marked),
                _ => return Fate::Arrived(marked),
            }
            continue;
        }
        let is_proof = seen.trial.flows > 1 && control > 0.0 && marked.tally.sent > 0;
        fate = if is_proof { Fate::Dropped } else { Fate::Doubtful };
    }
    fate
}

pub fn next(history: &History) -> Option<Trial> {
    let terms = &history.terms;
    let classes = class_markings().filter(|_| terms.wants(&[Kind::DscpRemarked, Kind::DscpDropped]));
    let wanted = classes.chain(CAPABLE.into_iter().filter(|_| terms.wants(&[Kind::EcnBleached])));
    let wanted: Vec<u8> = wanted.collect();
    let with_fate = |is_due: fn(&Fate<'_>) -> bool| -> Vec<u8> {
        let is_due = |&tos: &u8| Way::BOTH.into_iter().any(|way| is_due(&fate(history, way, tos)));
        wanted.iter().copied().filter(is_due).collect()
    };
    let untried = with_fate(|fate| matches!(fate, Fate::Untried));
    let (mut markings, flows) = match untried.is_empty() {
        false => (untried, 1),
        true => {
            (with_fate(|fate| matches!(fate, Fate::Doubtful)), if history.has_dead_flows() { 12 } else { 4 })
        }
    };
    if markings.is_empty() || history.seen(Step::Marks, Way::Forward).count() >= 5 {
        return None;
    }
    markings.retain(|&tos| tos != 0);
    markings.truncate(IN_ONE_TRIAL);
    markings.insert(0, 0);
    let mut trial = Trial {
        flows,
        rate: Some(terms.capped(RATE)),
        packets: vec![(PACKET, 1)],
        markings,
        ..Trial::new(Step::Marks, &Way::BOTH, Duration::ZERO)
    };
    let each = if flows == 1 { PACKETS_PER_FLOW } else { PACKETS_IN_DOUBT };
    let packets = each * trial.markings.len() as f64;
    trial.time = Duration::from_secs_f64((packets / trial.packets_per_second()).clamp(0.4, 1.5));
    Some(trial)
}

/// The commonest value that a notable share arrived with, of those that are `wrong`.
fn changed_to(counts: impl Iterator<Item = (u8, u64)> + Clone, wrong: impl Fn(u8) -> bool) -> Option<u8> {
    let all: u64 = counts.clone().map(|(_, count)| count).sum();
    let (value, count) = counts.filter(|&(value, _)| wrong(value)).max_by_key(|&(_, count)| count)?;
    (count > 0 && count as f64 >= all as f64 * CHANGED).then_some(value)
}

/// Passes only if every one of the `markings` has a known fate.
fn passed(history: &History, way: Way, markings: &[u8], needs_marks: bool, measured: &str) -> Outcome {
    for &tos in markings {
        match fate(history, way, tos) {
            Fate::Untried | Fate::Doubtful => return missing(history, Step::Marks, way),
            Fate::Arrived(marked) | Fate::Thinned(marked) if needs_marks && marked.dscp.is_empty() => {
                return Outcome::Untested("the receiver's system does not tell a packet's marks".into());
            }
            Fate::Arrived(_) | Fate::Thinned(_) | Fate::Dropped => {}
        }
    }
    Outcome::Passed(measured.to_owned())
}

fn flags(tos: u8) -> String {
    format!("-u -b 500K -l 100 -t 2 -S {tos}")
}

fn judge_remarked(history: &History, way: Way) -> Outcome {
    let became = |tos: u8| {
        let (Fate::Arrived(marked) | Fate::Thinned(marked)) = fate(history, way, tos) else { return None };
        Some((tos >> 2, changed_to(marked.dscp.iter().copied(), |dscp| dscp != tos >> 2)?))
    };
    let changes: Vec<(u8, u8)> = class_markings().filter_map(became).collect();
    let Some(&(first, first_became)) = changes.first() else {
        return passed(history, way, &Vec::from_iter(class_markings()), true, "23 classes unchanged");
    };
    let what = if changes.len() > 3 && changes.iter().all(|&(_, became)| became == first_became) {
        let classes = listed(changes.iter().map(|&(dscp, _)| class_name(dscp)), 8);
        format!("{classes} all arrive as {}", class_name(first_became))
    } else {
        let each = changes
            .iter()
            .map(|&(dscp, became)| format!("{} arrives as {}", class_name(dscp), class_name(became)));
        listed(each, 6)
    };
    let class = |&(dscp, became): &(u8, u8)| json!({ "dscp": dscp, "name": class_name(dscp), "became": became, "became_name": class_name(became) });
    Outcome::Failed(Fault {
        measured: format!("{} of 23 classes", changes.len()),
        text: format!("The path rewrites {} of the 23 standard classes: {what}.", changes.len()),
        flags: flags(first << 2) + " -V",
        figures: json!({ "classes": changes.iter().map(class).collect::<Value>() }),
    })
}

fn judge_dropped(history: &History, way: Way) -> Outcome {
    let loss = |tos: u8| match fate(history, way, tos) {
        Fate::Dropped => Some((tos >> 2, None)),
        Fate::Thinned(marked) => Some((tos >> 2, Some(marked.tally.loss()))),
        _ => None,
    };
    let dropped: Vec<(u8, Option<Share>)> = class_markings().filter_map(loss).collect();
    let Some(&(first, _)) = dropped.first() else {
        return passed(history, way, &Vec::from_iter(class_markings()), false, "23 classes arrive");
    };
    let name = |&(dscp, loss): &(u8, Option<Share>)| match loss {
        Some(loss) => format!("{} ({} lost)", class_name(dscp), show_share(loss)),
        None => class_name(dscp),
    };
    let class = |&(dscp, _): &(u8, Option<Share>)| json!({ "dscp": dscp, "name": class_name(dscp) });
    Outcome::Failed(Fault {
        measured: format!("{} of 23 classes", dropped.len()),
        text: format!(
            "The path drops packets of class {}, on several flows, while unmarked ones arrive.",
            listed(dropped.iter().map(name), 8)
        ),
        flags: flags(first << 2),
        figures: json!({ "classes": dropped.iter().map(class).collect::<Value>() }),
    })
}

fn judge_ecn(history: &History, way: Way) -> Outcome {
    // A queue that marks congestion does as it should.
    let became = |tos: u8| match fate(history, way, tos) {
        Fate::Arrived(marked) => changed_to((0..).zip(marked.ecn), |value| value != tos && value != 3)
            .map(|value| (tos, Some(value))),
        Fate::Dropped | Fate::Thinned(_) => Some((tos, None)),
        Fate::Untried | Fate::Doubtful => None,
    };
    let changes: Vec<(u8, Option<u8>)> = CAPABLE.into_iter().filter_map(became).collect();
    let Some(&(first, _)) = changes.first() else {
        return passed(history, way, &CAPABLE, true, "both marks unchanged");
    };
    let name = |value: u8| ECN[usize::from(value)];
    let words = changes.iter().map(|&(sent, became)| match became {
        Some(became) => format!("{} arrives as {}", name(sent), name(became)),
        None => format!("{} is dropped", name(sent)),
    });
    let mark =
        |&(sent, became): &(u8, Option<u8>)| json!({ "ecn": sent, "name": name(sent), "became": became });
    Outcome::Failed(Fault {
        measured: format!("{} of 2 marks", changes.len()),
        text: format!("ECN does not survive the path: {}.", listed(words, 2)),
        flags: flags(first) + " -V",
        figures: json!({ "marks": changes.iter().map(mark).collect::<Value>() }),
    })
}

pub fn judge(history: &History, way: Way) -> Vec<Item> {
    vec![
        (Kind::DscpRemarked, judge_remarked(history, way)),
        (Kind::DscpDropped, judge_dropped(history, way)),
        (Kind::EcnBleached, judge_ecn(history, way)),
    ]
}
