//! What happens now and then to steady traffic: reordering, duplicates, damage and outages.

use std::time::Duration;

use ringperf_engine::Share;
use serde_json::{Value, json};

use super::flows::{self, SMALL_PACKET};
use super::history::{History, Seen};
use super::item::{
    Fault, Item, Outcome, all_alike, flags_of, listed, millis, missing, seconds, show_share, show_time,
};
use super::trial::{FlowCounts, Outage, Slice, Step, Trial, rate_of, scaled};
use crate::report::json::number;
use crate::results::check::{Kind, Way};

pub const KINDS: [Kind; 4] = [Kind::Reordering, Kind::Duplicates, Kind::Damage, Kind::Outage];
/// Hosts reorder a few packets themselves, as when a thread changes its core.
pub const REORDERED: Share = Share(0.003);
pub const DUPLICATED: Share = Share(0.0001);
pub const SHORTEST_OUTAGE: Duration = Duration::from_millis(20);

const MOST_PACKETS_PER_SECOND: f64 = 4000.0;
/// Not even heavy loss takes this many in a row by chance.
const IN_A_ROW: f64 = 16.0;
/// The trial of many flows tells an outage only by its slices.
const SHORTEST_IN_SPREAD: Duration = Duration::from_millis(200);
const LISTED_OUTAGES: usize = 1000;

fn watched(history: &History, way: Way) -> Option<Seen<'_>> {
    history.seen(Step::Watch, way).rfind(|seen| seen.leg.live_flows().next().is_some())
}

pub fn next(history: &History, time: Duration) -> Option<Trial> {
    let ways: Vec<Way> = Way::BOTH.into_iter().filter(|&way| watched(history, way).is_none()).collect();
    let first = *ways.first().filter(|_| history.terms.wants(&KINDS))?;
    let earlier = history.seen(Step::Watch, first).count();
    // Among dead flows, each direction is watched by itself on one that is known to work.
    let is_choosy = history.has_dead_flows() || earlier > 0;
    let ways = if is_choosy { &ways[..1] } else { &ways[..] };
    let load = ways.iter().map(|&way| flows::light_load(history, way)).min()?;
    (earlier < 3).then(|| Trial {
        port: flows::best_port(history, first).filter(|_| is_choosy && earlier < 2),
        rate: Some(scaled(load, 0.4).min(rate_of(MOST_PACKETS_PER_SECOND, SMALL_PACKET))),
        packets: vec![(SMALL_PACKET, 1)],
        ..Trial::new(Step::Watch, ways, if history.has_dead_flows() { time / 2 } else { time })
    })
}

/// The trials that ran under a light load.
fn light(history: &History, way: Way) -> impl Iterator<Item = Seen<'_>> + Clone {
    history
        .seen(Step::Spread, way)
        .chain(history.seen(Step::Alone, way))
        .chain(history.seen(Step::Watch, way))
}

/// Something that a receiver counts of the packets that arrive.
struct Oddity {
    verb: &'static str,
    key: &'static str,
    threshold: Share,
    /// Fewer prove nothing.
    least: u64,
    of_flow: fn(&FlowCounts) -> u64,
    of_slice: fn(&Slice) -> u64,
}

const REORDERING: Oddity = Oddity {
    verb: "arrive out of order",
    key: "reordered",
    threshold: REORDERED,
    least: 10,
    of_flow: |flow| flow.reordered,
    of_slice: |slice| slice.reordered,
};

const DUPLICATES: Oddity = Oddity {
    verb: "arrive twice",
    key: "duplicates",
    threshold: DUPLICATED,
    least: 2,
    of_flow: |flow| flow.duplicates,
    of_slice: |slice| slice.duplicates,
};

impl Oddity {
    fn judge(&self, history: &History, way: Way, watched: Seen<'_>) -> Outcome {
        let count = |seen: Seen<'_>| seen.leg.flows.iter().map(self.of_flow).sum::<u64>();
        let share = |seen: Seen<'_>| Share::of(count(seen) as f64, seen.leg.tally().arrived() as f64);
        let telling =
            light(history, way).filter(|&seen| count(seen) >= self.least && share(seen) >= self.threshold);
        let Some(seen) = telling.max_by_key(|&seen| count(seen)) else {
            return Outcome::Passed(format!("{} of {}", count(watched), watched.leg.tally().arrived()));
        };
        let mut slices = seen.leg.slices.iter().filter(|slice| (self.of_slice)(slice) > 0);
        let first = slices.next();
        let from = seen.began + first.map_or(Duration::ZERO, |slice| slice.start);
        let to = seen.began + slices.next_back().or(first).map_or(seen.trial.time, |slice| slice.end);
        let arrived = seen.leg.tally().arrived();
        let mut figures = json!({ "packets": arrived, "start_s": seconds(from), "end_s": seconds(to) });
        figures[self.key] = count(seen).into();
        figures[format!("{}_percent", self.key)] = number(share(seen).percent());
        Outcome::Failed(Fault {
            measured: show_share(share(seen)),
            text: format!(
                "{} of the packets {}: {} of {arrived}, from {:.1} to {:.1} s into the check.",
                show_share(share(seen)),
                self.verb,
                count(seen),
                from.as_secs_f64(),
                to.as_secs_f64()
            ),
            flags: format!("{} --assert '{}<=0'", flags_of(seen.trial, &history.terms), self.key),
            figures,
        })
    }
}

fn judge_damage(history: &History, way: Way) -> Outcome {
    let all = light(history, way);
    let packets: u64 = all.clone().map(|seen| seen.leg.live_tally().sent).sum();
    let Some(first) = all.clone().find(|seen| flows::is_damaged(seen.leg)) else {
        return Outcome::Passed(format!("0 of {packets}"));
    };
    let altered: u64 = all.clone().map(|seen| seen.leg.altered).sum();
    let bad_checksums: u64 = all.map(|seen| seen.leg.bad_checksums).sum();
    let share = Share::of((altered + bad_checksums) as f64, packets as f64);
    let from = first.began + first.leg.first_altered.unwrap_or_default();
    Outcome::Failed(Fault {
        measured: show_share(share),
        text: format!(
            "{} of the packets are damaged, from {:.1} s into the check: of {packets}, {bad_checksums} fail their \
             checksum, and {altered} pass it with wrong bytes.",
            show_share(share),
            from.as_secs_f64()
        ),
        flags: flags_of(first.trial, &history.terms) + " --verify",
        figures: json!({
            "damaged": altered + bad_checksums,
            "damaged_percent": number(share.percent()),
            "bad_checksums": bad_checksums,
            "packets": packets,
            "start_s": seconds(from),
        }),
    })
}

/// With their times from the start of the check, and those that overlap as one.
fn outages(history: &History, way: Way, watched: Seen<'_>, shortest: Duration) -> Vec<Outage> {
    let timed = watched.leg.outages.iter().flatten().filter(|outage| outage.length >= shortest);
    let mut all: Vec<Outage> =
        timed.map(|&outage| Outage { start: watched.began + outage.start, ..outage }).collect();
    if let Some(end) = watched.leg.outages_listed_until {
        let later = flows::sudden_losses(watched).into_iter().map(|(outage, _)| outage);
        let later = later.filter(|outage| outage.start > end && outage.length >= shortest);
        all.extend(later.map(|outage| Outage { start: watched.began + outage.start, ..outage }));
    }
    for seen in
        light(history, way).filter(|seen| seen.trial.step != Step::Watch && !seen.leg.overran_receiver())
    {
        let sudden = flows::sudden_losses(seen).into_iter().map(|(outage, _)| outage);
        let long = sudden.filter(|outage| outage.length >= SHORTEST_IN_SPREAD);
        all.extend(long.map(|outage| Outage { start: seen.began + outage.start, ..outage }));
    }
    all.sort_by_key(|outage| outage.start);
    all.dedup_by(|later, earlier| {
        let overlaps = later.start < earlier.start + earlier.length;
        earlier.length = if overlaps { earlier.length.max(later.length) } else { earlier.length };
        overlaps
    });
    all
}

fn judge_outages(history: &History, way: Way, watched: Seen<'_>) -> Outcome {
    let Seen { trial, leg, .. } = watched;
    // A busy host may have sent fewer than it was to.
    let gap = trial.time.as_secs_f64() / leg.tally().sent.max(1) as f64;
    let shortest = Duration::from_secs_f64(gap * IN_A_ROW).max(SHORTEST_OUTAGE);
    let outages = outages(history, way, watched, shortest);
    let Some(longest) = outages.iter().map(|outage| outage.length).max() else {
        return match leg.outages {
            Some(_) => Outcome::Passed(format!(
                "none over {} in {:.0} s",
                show_time(shortest),
                trial.time.as_secs_f64()
            )),
            None => Outcome::Untested("the receiver did not time them".into()),
        };
    };
    if leg.overran_receiver() {
        return Outcome::Untested("the receiving host stalled, and dropped packets itself".into());
    }
    let total: Duration = outages.iter().map(|outage| outage.length).sum();
    let each = outages
        .iter()
        .map(|outage| format!("{} at {:.1} s", show_time(outage.length), outage.start.as_secs_f64()));
    let entry =
        |outage: &Outage| json!({ "start_s": seconds(outage.start), "duration_ms": millis(outage.length) });
    Outcome::Failed(Fault {
        measured: format!("{}, up to {}", outages.len(), show_time(longest)),
        text: format!(
            "Nothing gets through {} time(s) during the check: for {}.",
            outages.len(),
            listed(each, 4)
        ),
        flags: flags_of(&Trial { flows: 1, ..trial.clone() }, &history.terms) + " -t 30 --outages",
        figures: json!({
            "count": outages.len(),
            "longest_ms": millis(longest),
            "total_ms": millis(total),
            "outages": outages.iter().take(LISTED_OUTAGES).map(entry).collect::<Value>(),
        }),
    })
}

pub fn judge(history: &History, way: Way) -> Vec<Item> {
    let watched = watched(history, way);
    let Some(steady) =
        watched.or(history.last(Step::Spread, way)).filter(|seen| seen.leg.tally().arrived() > 0)
    else {
        return all_alike(&KINDS, &missing(history, Step::Watch, way));
    };
    let outages =
        watched.map_or_else(|| missing(history, Step::Watch, way), |seen| judge_outages(history, way, seen));
    vec![
        (Kind::Reordering, REORDERING.judge(history, way, steady)),
        (Kind::Duplicates, DUPLICATES.judge(history, way, steady)),
        (Kind::Damage, judge_damage(history, way)),
        (Kind::Outage, outages),
    ]
}
