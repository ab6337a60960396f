//! What happens now and then to steady traffic: reordering, duplicates, damage and outages.

use std::time::Duration;

use ringperf_engine::{BitRate, Share};
use serde_json::{Value, json};

use super::flows::{self, SMALL_PACKET};
use super::history::{History, Seen};
use super::item::{
    Fault, Item, Outcome, all_alike, flags_of, listed, millis, missing, seconds, show_share, show_time,
};
use super::trial::{FlowCounts, Outage, Slice, Step, Trial, rate_of, scaled};
use super::{gaps, tcp};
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
/// Longer than two of TCP's timeouts in a row.
const TCP_PAUSE: Duration = Duration::from_millis(800);
const LISTED_OUTAGES: usize = 1000;

fn watched(history: &History, way: Way) -> Option<Seen<'_>> {
    history.seen(Step::Watch, way).rfind(|seen| seen.leg.live_flows().next().is_some())
}

fn trial(ways: &[Way], light_load: BitRate, time: Duration) -> Trial {
    Trial {
        rate: Some(scaled(light_load, 0.4).min(rate_of(MOST_PACKETS_PER_SECOND, SMALL_PACKET))),
        packets: vec![(SMALL_PACKET, 1)],
        ..Trial::new(Step::Watch, ways, time)
    }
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
        ..trial(ways, load, if history.has_dead_flows() { time / 2 } else { time })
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

fn from_start(seen: Seen<'_>, outages: impl IntoIterator<Item = Outage>) -> impl Iterator<Item = Outage> {
    let began = seen.began;
    outages.into_iter().map(move |outage| Outage { start: began + outage.start, ..outage })
}

/// The shortest outage that a watch can tell. A busy host may have sent fewer packets than it was to.
fn shortest(watched: Seen<'_>) -> Duration {
    let gap = watched.trial.time.as_secs_f64() / watched.leg.tally().sent.max(1) as f64;
    Duration::from_secs_f64(gap * IN_A_ROW).max(SHORTEST_OUTAGE)
}

fn timed_outages(watched: Seen<'_>) -> Vec<Outage> {
    let mut all = watched.leg.outages.clone().unwrap_or_default();
    if let Some(end) = watched.leg.outages_listed_until {
        let later = flows::sudden_losses(watched).into_iter().map(|(outage, _)| outage);
        all.extend(later.filter(|outage| outage.start > end));
    }
    let shortest = shortest(watched);
    from_start(watched, all).filter(|outage| outage.length >= shortest).collect()
}

/// Those of every UDP step.
fn udp_outages(history: &History, way: Way) -> Vec<Outage> {
    let watched = watched(history, way).filter(|seen| !seen.leg.overran_receiver());
    let mut all = watched.map(timed_outages).unwrap_or_default();
    for seen in
        light(history, way).filter(|seen| seen.trial.step != Step::Watch && !seen.leg.overran_receiver())
    {
        let sudden = flows::sudden_losses(seen).into_iter().map(|(outage, _)| outage);
        all.extend(from_start(seen, sudden).filter(|outage| outage.length >= gaps::SHORTEST));
    }
    for seen in [Step::Idle, Step::Flood, Step::Duplex].into_iter().flat_map(|step| history.seen(step, way)) {
        all.extend(from_start(seen, gaps::in_udp(seen)));
    }
    all
}

/// Either direction's outage stops TCP, so these count only where UDP has not shown the other's.
fn tcp_outages(history: &History, way: Way) -> Vec<Outage> {
    if Way::BOTH.into_iter().any(|other| other != way && !udp_outages(history, other).is_empty()) {
        return Vec::new();
    }
    let own = tcp::all(history, way).filter(|seen| seen.trial.ways[0] == way);
    own.flat_map(|seen| from_start(seen, gaps::in_tcp(seen))).collect()
}

/// With their times from the start of the check, and those that overlap as one.
fn outages(history: &History, way: Way) -> Vec<Outage> {
    let mut all = [udp_outages(history, way), tcp_outages(history, way)].concat();
    all.sort_by_key(|outage| outage.start);
    all.dedup_by(|later, earlier| {
        let overlaps = later.start < earlier.start + earlier.length;
        earlier.length = if overlaps { earlier.length.max(later.length) } else { earlier.length };
        overlaps
    });
    all
}

fn no_outage(history: &History, way: Way) -> Outcome {
    let Some(watched) = watched(history, way) else { return missing(history, Step::Watch, way) };
    if watched.leg.outages.is_none() {
        return Outcome::Untested("the receiver did not time them".into());
    }
    if !timed_outages(watched).is_empty() {
        return Outcome::Untested("the receiving host stalled, and dropped packets itself".into());
    }
    let time = watched.trial.time.as_secs_f64();
    Outcome::Passed(format!("none over {} in {time:.0} s", show_time(shortest(watched))))
}

/// What other steps saw of loss and outages, for when no finding explains it.
pub fn unexplained(history: &History, way: Way) -> Vec<Item> {
    let mut items = Vec::new();
    for seen in history.seen(Step::Idle, way).chain(history.seen(Step::Watch, way)) {
        let tally = seen.leg.live_tally();
        if tally.lost >= 10 && tally.loss() >= flows::WORSE {
            let (lost, sent, at) = (tally.lost, tally.sent, seen.began.as_secs_f64());
            let reason =
                format!("{lost} of {sent} small packets were lost from {at:.1} s on, but not on many flows");
            items.push((Kind::Loss, Outcome::Untested(reason)));
        }
    }
    let usual = TCP_PAUSE + history.round_trip().unwrap_or_default() * 4;
    for seen in tcp::all(history, way).filter(|seen| !seen.leg.hangs()) {
        for pause in from_start(seen, gaps::longest_pause(seen)).filter(|pause| pause.length >= usual) {
            let (length, at) = (show_time(pause.length), pause.start.as_secs_f64());
            let reason =
                format!("all TCP streams stood still for {length} at {at:.1} s, and UDP showed no outage");
            items.push((Kind::Outage, Outcome::Untested(reason)));
        }
    }
    items
}

fn judge_outages(history: &History, way: Way) -> Outcome {
    let outages = outages(history, way);
    let Some(longest) = outages.iter().map(|outage| outage.length).max() else {
        return no_outage(history, way);
    };
    let doubt = match udp_outages(history, way).is_empty() {
        true => " Only TCP and the latency probes met that, so it may have been the other direction's.",
        false => "",
    };
    let shown = match watched(history, way) {
        Some(watched) => Trial { flows: 1, ..watched.trial.clone() },
        None => trial(&[way], flows::light_load(history, way), Duration::ZERO),
    };
    let total: Duration = outages.iter().map(|outage| outage.length).sum();
    let each = outages
        .iter()
        .map(|outage| format!("{} at {:.1} s", show_time(outage.length), outage.start.as_secs_f64()));
    let entry =
        |outage: &Outage| json!({ "start_s": seconds(outage.start), "duration_ms": millis(outage.length) });
    Outcome::Failed(Fault {
        measured: format!("{}, up to {}", outages.len(), show_time(longest)),
        text: format!(
            "Nothing gets through {} time(s) during the check: for {}.{doubt}",
            outages.len(),
            listed(each, 4)
        ),
        flags: flags_of(&shown, &history.terms) + " -t 30 --outages",
        figures: json!({
            "count": outages.len(),
            "longest_ms": millis(longest),
            "total_ms": millis(total),
            "outages": outages.iter().take(LISTED_OUTAGES).map(entry).collect::<Value>(),
        }),
    })
}

pub fn judge(history: &History, way: Way) -> Vec<Item> {
    let steady = watched(history, way).or(history.last(Step::Spread, way));
    let mut items = match steady.filter(|seen| seen.leg.tally().arrived() > 0) {
        Some(steady) => vec![
            (Kind::Reordering, REORDERING.judge(history, way, steady)),
            (Kind::Duplicates, DUPLICATES.judge(history, way, steady)),
            (Kind::Damage, judge_damage(history, way)),
        ],
        None => all_alike(
            &[Kind::Reordering, Kind::Duplicates, Kind::Damage],
            &missing(history, Step::Watch, way),
        ),
    };
    items.push((Kind::Outage, judge_outages(history, way)));
    items
}
