//! The path's MTU, and whether ICMP tells of it. Each round tries many sizes at once, and none is fragmented.

use std::ops::Range;
use std::time::Duration;

use ringperf_engine::{BitRate, ByteCount};
use serde_json::json;

use super::history::{History, Seen};
use super::item::{Fault, Item, Outcome, all_alike, flags_of, missing};
use super::trial::{Step, Tally, Trial, scaled};
use crate::results::check::{Kind, Way};

const KINDS: [Kind; 2] = [Kind::Mtu, Kind::MtuBlackHole];
const ETHERNET_MTU: ByteCount = ByteCount(1500);
/// No larger size is tried, whatever the interfaces take.
const JUMBO_MTU: ByteCount = ByteCount(9216);
const JUMBO_RATE: BitRate = BitRate(200_000_000);
/// Any path takes it.
const SMALL: u64 = 256;
/// Those of PPPoE and the usual tunnels, so that most searches end in their second round.
const COMMON: [u64; 12] = [576, 1000, 1280, 1360, 1400, 1420, 1440, 1450, 1460, 1476, 1492, 1500];
/// A mix has 16 sizes, and two of them are the ends of the range.
const CUTS: u64 = 14;
const MAX_ROUNDS: usize = 6;
const RATE: BitRate = BitRate(2_500_000);
/// Of each size on each flow: the second shows whether ICMP told of the first.
const COPIES: f64 = 2.3;
/// A round that loses this much more than the idle link was too fast for it, and a full queue favours small packets.
const CROWDED: f64 = 0.25;

/// The largest size that both hosts' interfaces take.
fn ceiling(history: &History) -> ByteCount {
    let of = |way| history.last(Step::Idle, way).and_then(|idle| idle.leg.interface_mtu);
    Way::BOTH.into_iter().map(|way| of(way).unwrap_or(ETHERNET_MTU)).fold(JUMBO_MTU, ByteCount::min)
}

/// Whether a size that is missing from this round is missing for its size.
fn is_telling(history: &History, round: Seen<'_>, way: Way) -> bool {
    let live = round.leg.live_flows().count() as f64 / round.leg.flows.len().max(1) as f64;
    let passing = round.leg.sizes.iter().map(|&(_, tally)| tally).filter(|tally| tally.arrived() > 0);
    let passing: Tally = passing.sum();
    let expected = passing.sent as f64 * live * (1.0 - history.idle_loss(way).0);
    passing.sent > 0 && passing.arrived() as f64 >= expected * (1.0 - CROWDED)
}

fn largest_arrived(history: &History, way: Way) -> Option<ByteCount> {
    let sizes = history.seen(Step::Sizes, way).flat_map(|round| &round.leg.sizes);
    sizes.filter(|(_, tally)| tally.arrived() > 0).map(|&(size, _)| size).max()
}

/// From the largest size that arrived to the smallest above it that did not. It is empty if the ceiling did.
fn open_range(history: &History, way: Way) -> Range<u64> {
    let fits = largest_arrived(history, way).map_or(SMALL, |size| size.0);
    let telling = history.seen(Step::Sizes, way).filter(|&round| is_telling(history, round, way));
    let tried = telling.flat_map(|round| &round.leg.sizes).filter(|(_, tally)| tally.sent > 0);
    fits..tried.map(|(size, _)| size.0).filter(|&size| size > fits).fold(ceiling(history).0, u64::min)
}

/// The exact MTU, once it is known. One below the ceiling takes two rounds that agree.
pub fn exact(history: &History, way: Way) -> Option<ByteCount> {
    let range = open_range(history, way);
    let rounds = history.seen(Step::Sizes, way).filter(|&round| is_telling(history, round, way)).count();
    (range.is_empty() || (range.end == range.start + 1 && rounds > 1)).then_some(ByteCount(range.start))
}

/// What every path of this IP version must take.
pub fn least(history: &History) -> ByteCount {
    ByteCount(if history.terms.ipv6 { 1280 } else { 576 })
}

/// The size for the other steps.
pub fn passing(history: &History, ways: &[Way]) -> ByteCount {
    let least = least(history);
    ways.iter().map(|&way| largest_arrived(history, way).unwrap_or(least)).min().unwrap_or(least)
}

/// The same, but a low rate has too few jumbo packets to count.
pub fn for_rate(history: &History, ways: &[Way], rate: BitRate) -> ByteCount {
    let size = passing(history, ways);
    if rate < JUMBO_RATE { size.min(ETHERNET_MTU) } else { size }
}

/// The size that TCP must be held to, if any.
pub fn tcp_limit(history: &History, ways: &[Way]) -> Option<ByteCount> {
    Some(passing(history, ways)).filter(|&size| size < ceiling(history))
}

pub fn next(history: &History) -> Option<Trial> {
    let is_open =
        |&way: &Way| exact(history, way).is_none() && history.seen(Step::Sizes, way).count() < MAX_ROUNDS;
    let first = Way::BOTH.into_iter().find(is_open)?;
    let range = open_range(history, first);
    let mut ways: Vec<Way> = Way::BOTH.into_iter().filter(is_open).collect();
    ways.retain(|&way| open_range(history, way) == range);

    let mut sizes = vec![range.start, ceiling(history).0];
    if history.last(Step::Sizes, first).is_none() {
        sizes.extend(COMMON.into_iter().filter(|size| range.contains(size)));
    } else {
        let width = range.end - range.start - 1;
        sizes.extend((0..CUTS).map(|cut| range.start + 1 + width * cut / CUTS));
    }
    sizes.sort_unstable();
    sizes.dedup();

    let crowded =
        history.seen(Step::Sizes, first).filter(|&round| !is_telling(history, round, first)).count();
    let fastest = scaled(history.terms.capped(RATE), 0.4_f64.powi(crowded.min(2) as i32));
    let mut trial = Trial {
        flows: if history.has_dead_flows() { 8 } else { 4 },
        packets: sizes.into_iter().map(|size| (ByteCount(size), 1)).collect(),
        ..Trial::new(Step::Sizes, &ways, Duration::ZERO)
    };
    let bits = trial.mean_frame() * 8.0 * trial.packets.len() as f64 * f64::from(trial.flows) * COPIES;
    let for_icmp = history.round_trip().unwrap_or_default() * 3;
    trial.time =
        Duration::from_secs_f64(bits / fastest.0 as f64).max(for_icmp).max(Duration::from_millis(300));
    trial.rate = Some(BitRate((bits / trial.time.as_secs_f64()) as u64));
    Some(trial)
}

pub fn judge(history: &History, way: Way) -> Vec<Item> {
    let Some(mtu) = exact(history, way) else {
        return match history.seen(Step::Sizes, way).count() {
            MAX_ROUNDS.. => {
                all_alike(&KINDS, &Outcome::Untested("too many packets of any size were lost".into()))
            }
            _ => all_alike(&KINDS, &missing(history, Step::Sizes, way)),
        };
    };
    let (mtu, interfaces) = (mtu.0, ceiling(history).0);
    if mtu >= interfaces {
        return all_alike(&KINDS, &Outcome::Passed(format!("{mtu} bytes pass")));
    }
    // A sender that has been told refuses such packets itself.
    let is_told = history.seen(Step::Sizes, way).any(|round| round.leg.dropped_by_sender > 0);
    let shown = Trial {
        rate: Some(BitRate(500_000)),
        packets: vec![(ByteCount(mtu), 1), (ByteCount(mtu + 1), 1)],
        ..Trial::new(Step::Sizes, &[way], Duration::ZERO)
    };
    let fault = |consequence: &str| {
        Outcome::Failed(Fault {
            measured: format!("{mtu} bytes"),
            text: format!(
                "The path takes packets of {mtu} bytes and none of {}, though both interfaces take {interfaces}. \
                 {consequence}",
                mtu + 1
            ),
            flags: flags_of(&shown, &history.terms) + " -t 2",
            figures: json!({ "mtu": mtu, "interface_mtu": interfaces, "icmp": is_told }),
        })
    };
    let silent = "No ICMP message tells the sender, so its TCP connections hang.";
    let [below, black_hole] = match (is_told, history.terms.wants(&[Kind::MtuBlackHole])) {
        (true, _) => {
            [fault("The sender is told so, as by ICMP."), Outcome::Passed("the sender is told".into())]
        }
        (false, true) => [Outcome::Covered(Kind::MtuBlackHole), fault(silent)],
        (false, false) => [fault(silent), fault(silent)],
    };
    vec![(Kind::Mtu, below), (Kind::MtuBlackHole, black_hole)]
}
