//! What the link carries of more UDP than it can, and what its queue does meanwhile.

use std::time::Duration;

use ringperf_engine::{BitRate, ByteCount, Limit};
use serde_json::json;

use super::history::{History, Seen};
use super::item::{Fault, Item, Outcome, flags_of, millis, missing, show_time};
use super::trial::{Outage, SLICE, Step, Trial, mean, rate_of, ratio, scaled};
use super::{gaps, mtu, tcp};
use crate::results::check::{Kind, Way};

/// The share of `--rate` that the link must carry.
pub const ENOUGH: f64 = 0.95;
pub const BLOATED: Duration = Duration::from_millis(50);

const TIME: Duration = Duration::from_secs(2);
/// For a trial that only looks for the order of magnitude.
const SHORT_TIME: Duration = Duration::from_millis(800);
const LEAST_OFFER: BitRate = BitRate(2_000_000);
/// This fills every member of a bundle, and soon drains a policer's burst of one second's worth.
const OVERLOAD: f64 = 2.5;
const MOST_OVERLOAD: f64 = 6.0;
const LEAP: f64 = 10.0;
const MAX_FLOODS: usize = 5;
const FLOWS: u32 = 32;
/// To confirm a shortfall, which an uneven hash may have caused.
const MORE_FLOWS: u32 = 64;
/// A receiver that drops this share of what reaches it sets the rate.
const OVERRUN: f64 = 0.05;
/// A link that passes less than this share of what was sent is full. The second is for when no more can be sent.
const FULL: f64 = 0.8;
const JUST_FULL: f64 = 0.93;

/// What set a flood's rate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Holder {
    Link,
    Host(Limit),
    /// `-b`.
    Cap,
    /// All that was offered arrived.
    Nothing,
}

#[derive(Clone, Copy)]
pub struct Flood<'a> {
    pub seen: Seen<'a>,
    pub carried: BitRate,
    pub holder: Holder,
}

pub fn is_hosts(limit: Limit) -> bool {
    !matches!(limit, Limit::Path | Limit::AskedRate | Limit::Unknown)
}

/// Once a burst is spent, and the traffic has arrived.
fn steady_rates(seen: Seen<'_>) -> Vec<BitRate> {
    seen.leg.rates_within(seen.trial.time / 2, seen.trial.time)
}

/// A stall at either end only lowers a slice's rate, so those a little above the median stand for the link. A burst
/// that lasted into them does not count.
fn carried(rates: &[BitRate], packet: ByteCount) -> BitRate {
    let at_the_end = rates[rates.len() / 2..].iter().copied().max().unwrap_or_default();
    let mut sorted = rates.to_vec();
    sorted.sort_unstable();
    let level = mean(&sorted[sorted.len() / 2..sorted.len() - sorted.len() / 5]).min(at_the_end);
    // A slow link's slices differ by whole packets, which only their mean evens out.
    let packet = ratio(rate_of(1.0 / SLICE.as_secs_f64(), packet), level);
    sorted.retain(|&rate| (ratio(rate, level) - 1.0).abs() < 0.03 + 8.0 * packet);
    if sorted.is_empty() { level } else { mean(&sorted) }
}

/// What a UDP trial carried once it had settled.
pub fn steady_rate(seen: Seen<'_>) -> BitRate {
    carried(&steady_rates(seen), seen.trial.largest_packet().unwrap_or_default())
}

impl<'a> Flood<'a> {
    fn of(history: &History, seen: Seen<'a>, way: Way) -> Self {
        let Seen { trial, leg, .. } = seen;
        let carried = steady_rate(seen);

        // A full queue can starve a flow too, so only a path known for dead flows has them.
        let useful = if history.dead_flows(way) > 0 { leg.live_tally() } else { leg.tally() };
        let idle_loss = history.idle_loss(way).0;
        let passable =
            scaled(leg.sent, useful.sent as f64 / leg.tally().sent.max(1) as f64 * (1.0 - idle_loss));
        let passed = ratio(carried, passable);
        let offered = trial.rate.unwrap_or_default();
        let opened = leg.flows.len() as f64 / f64::from(trial.flows);
        // Each flow ends on a whole packet.
        let rounding = f64::from(trial.flows) / trial.time.as_secs_f64() / trial.packets_per_second();
        let fell_short = ratio(leg.sent, offered) + 1.5 * rounding < 0.9 * opened;
        let is_capped = Some(offered) == history.terms.room();
        // A sender that stalls makes slow slices too, but neither loss nor a queue.
        let is_held = useful.loss().0 > idle_loss + 0.05 || leg.rise.is_some_and(|rise| rise > BLOATED);
        let limit = leg.limit.unwrap_or(Limit::Unknown);
        let holder = if leg.dropped_by_receiver as f64 > useful.arrived() as f64 * OVERRUN {
            Holder::Host(if is_hosts(limit) { limit } else { Limit::ReceiverQueue })
        } else if limit == Limit::SenderQueue && (passed < JUST_FULL || fell_short) {
            Holder::Host(limit)
        } else if is_held && (passed < FULL || ((fell_short || is_capped) && passed < JUST_FULL - idle_loss))
        {
            Holder::Link
        } else if fell_short {
            // A full card makes its sender wait.
            let is_waiting = limit == Limit::Path && leg.live_tally().loss().0 < 1e-3;
            if is_waiting { Holder::Link } else { Holder::Host(limit) }
        } else if is_capped {
            Holder::Cap
        } else {
            Holder::Nothing
        };
        Self { seen, carried, holder }
    }

    fn offered(&self) -> BitRate {
        self.seen.trial.rate.unwrap_or_default()
    }

    fn is_long(&self) -> bool {
        self.seen.trial.time >= TIME
    }

    /// Whether a queue on the way had reason to fill, be it that of a shaper on the sender.
    pub fn filled_queue(&self) -> bool {
        matches!(self.holder, Holder::Link | Holder::Host(Limit::SenderQueue))
    }

    /// Whether the sender fell short, and sent little more than arrived.
    pub fn is_barely_loaded(&self) -> bool {
        let leg = self.seen.leg;
        ratio(leg.sent, self.offered()) < 0.7
            && ratio(leg.sent, self.carried) < 1.5
            && leg.tally().loss().0 > 0.01
    }

    /// Whether the sender had too little to spare to fill each member of a bundle: some flows lost nothing.
    pub fn may_have_left_room(&self) -> bool {
        let Seen { trial, leg, .. } = self.seen;
        let spared = leg.flows.iter().filter(|flow| flow.tally.loss().0 < leg.tally().loss().0 / 4.0).count();
        ratio(leg.sent, self.carried) < 1.6 && spared * 20 >= trial.flows as usize
    }

    /// What arrived beyond the steady rate.
    pub fn burst(&self) -> ByteCount {
        let Seen { trial, leg, .. } = self.seen;
        let steady = self.carried.0 as f64 / 8.0 * trial.time.as_secs_f64();
        ByteCount((leg.tally().arrived() as f64 * trial.mean_frame() - steady).max(0.0) as u64)
    }
}

fn floods(history: &History, way: Way) -> Vec<Flood<'_>> {
    // An outage that takes much of the steady half is no measure of the link. The first such flood is run again.
    let is_spoilt = |seen: Seen<'_>| {
        let half = seen.trial.time / 2;
        let taken = |gap: &Outage| (gap.start + gap.length).saturating_sub(gap.start.max(half));
        gaps::in_udp(seen).iter().map(taken).sum::<Duration>() > half / 4
    };
    let spoilt = history.seen(Step::Flood, way).position(is_spoilt);
    let sound = history.seen(Step::Flood, way).enumerate().filter(|&(index, _)| Some(index) != spoilt);
    sound.map(|(_, seen)| Flood::of(history, seen, way)).collect()
}

pub fn falls_short(history: &History, rate: BitRate) -> bool {
    history.terms.rate.is_some_and(|contracted| ratio(rate, contracted) < ENOUGH)
}

/// The rate, the time and the flows of the flood that should follow these.
fn after(history: &History, floods: &[Flood<'_>], way: Way) -> Option<(BitRate, Duration, u32)> {
    let tcp = tcp::best(history, way);
    let tcp_rate = tcp.map(tcp::rate).unwrap_or_default();
    let contracted = history.terms.rate;
    // What is sent on dead flows fills nothing.
    let overload = if history.has_dead_flows() { OVERLOAD * 1.5 } else { OVERLOAD };
    let Some(last) = floods.last() else {
        // TCP shows the capacity only where neither loss nor its window holds it back.
        let is_guide =
            history.idle_loss(way).0 == 0.0 && tcp.is_some_and(|seen| tcp::could_fill(history, seen));
        let guess =
            if is_guide { tcp_rate } else { contracted.unwrap_or(scaled(tcp_rate, 4.0)).max(tcp_rate) };
        let is_hosts = tcp.is_some_and(|seen| seen.leg.limit.is_some_and(is_hosts));
        let is_long = (is_guide && !is_hosts) || (contracted.is_some() && ratio(tcp_rate, guess) > 0.3);
        let guess = if is_long || is_guide {
            guess
        } else {
            guess.min(scaled(tcp_rate.max(LEAST_OFFER), LEAP * LEAP))
        };
        return Some((
            scaled(guess, overload).max(LEAST_OFFER),
            if is_long { TIME } else { SHORT_TIME },
            FLOWS,
        ));
    };
    let best = best(history, way)?;
    let fair = scaled(best.carried, overload).max(scaled(LEAST_OFFER, 0.25));
    let with_flows = |flows| floods.iter().filter(|flood| flood.seen.trial.flows == flows).count();
    let by_hosts = floods.iter().filter(|flood| matches!(flood.holder, Holder::Host(_))).count();
    let is_short = falls_short(history, best.carried);
    match last.holder {
        Holder::Cap => None,
        _ if best.filled_queue()
            && is_short
            && confirming(history, way).is_none()
            && with_flows(MORE_FLOWS) < 2 =>
        {
            Some((scaled(fair, 1.0 + with_flows(MORE_FLOWS) as f64), TIME, MORE_FLOWS))
        }
        _ if best.filled_queue() && best.is_long() => {
            let is_fair = ratio(best.offered(), best.carried) <= MOST_OVERLOAD || floods.len() > 2;
            (!is_fair && with_flows(MORE_FLOWS) == 0).then_some((fair, TIME, FLOWS))
        }
        _ if last.filled_queue() => Some((fair, TIME, FLOWS)),
        Holder::Nothing if by_hosts > 0 => None,
        // It has begun to lose, or an earlier flood has shown where the limit lies.
        Holder::Nothing
            if floods.iter().any(Flood::filled_queue)
                || last.seen.leg.live_tally().loss().0 > history.idle_loss(way).0 + 0.05 =>
        {
            Some((fair.max(scaled(last.offered(), 2.0)), TIME, FLOWS))
        }
        Holder::Nothing => {
            let leap = scaled(last.offered(), LEAP);
            let contracted = contracted.map(|rate| scaled(rate, overload));
            Some((
                contracted.map_or(leap, |rate| rate.clamp(scaled(leap, 0.3), scaled(leap, LEAP))),
                SHORT_TIME,
                FLOWS,
            ))
        }
        // The host may only have stalled. A gentler flood costs it less.
        _ => {
            let reached = best.carried.max(tcp_rate);
            let is_due =
                by_hosts < 2 && (falls_short(history, reached) || ratio(best.carried, tcp_rate) < 0.5);
            let time = if falls_short(history, reached) { TIME } else { SHORT_TIME };
            is_due
                .then(|| (scaled(reached, 1.5).max(scaled(contracted.unwrap_or_default(), 1.1)), time, FLOWS))
        }
    }
}

pub fn next(history: &History, way: Way) -> Option<Trial> {
    let floods = floods(history, way);
    let (rate, time, flows) = after(history, &floods, way).filter(|_| floods.len() < MAX_FLOODS)?;
    let rate = history.terms.capped(rate);
    Some(Trial {
        flows,
        rate: Some(rate),
        packets: vec![(mtu::for_rate(history, &[way], rate), 1)],
        times_delay: flows == MORE_FLOWS,
        ..Trial::new(Step::Flood, &[way], time)
    })
}

/// The flood that stands for the capacity: the best of those that filled the link for long, or else of all.
pub fn best(history: &History, way: Way) -> Option<Flood<'_>> {
    let floods = floods(history, way);
    let most =
        floods.iter().filter(|flood| flood.is_long()).map(|flood| flood.carried).max().unwrap_or_default();
    // One that an outage cut short looks like a full link, until another carries far more.
    let is_full =
        |flood: &Flood<'_>| flood.filled_queue() && flood.is_long() && ratio(flood.carried, most) > FULL;
    let best = floods.iter().copied().max_by_key(|flood| (is_full(flood), flood.carried))?;
    // All of a gentler flood may arrive where a host could not take a stronger one.
    let is_host = |holder: &Holder| matches!(holder, Holder::Host(_));
    let host =
        floods.iter().map(|flood| flood.holder).rfind(is_host).filter(|_| best.holder == Holder::Nothing);
    Some(Flood { holder: host.unwrap_or(best.holder), ..best })
}

/// The flood that confirmed a shortfall.
pub fn confirming(history: &History, way: Way) -> Option<Flood<'_>> {
    floods(history, way)
        .into_iter()
        .rfind(|flood| flood.seen.trial.flows == MORE_FLOWS && flood.filled_queue())
}

/// The capacity, and whether it is only a lower bound.
pub fn figure(history: &History, way: Way) -> Option<(BitRate, bool)> {
    let tcp = tcp::best(history, way).map(tcp::rate);
    match best(history, way) {
        Some(flood) if flood.holder == Holder::Link && !flood.is_barely_loaded() => {
            Some((flood.carried, false))
        }
        flood => flood.map(|flood| flood.carried).max(tcp).map(|rate| (rate, true)),
    }
}

/// The trial whose load delayed this direction the most. A flood that only a host held back delays the probes in
/// that host, and does not count.
pub fn most_delayed(history: &History, way: Way) -> Option<Seen<'_>> {
    let flood = best(history, way).filter(Flood::filled_queue).map(|flood| flood.seen);
    let loaded = history.seen(Step::Tcp, way).chain(flood);
    loaded.filter(|seen| seen.leg.rise.is_some()).max_by_key(|seen| seen.leg.rise)
}

pub fn judge_queue(history: &History, way: Way) -> Item {
    (Kind::Bufferbloat, queue_outcome(history, way))
}

fn queue_outcome(history: &History, way: Way) -> Outcome {
    let Some(flood) = best(history, way) else { return missing(history, Step::Flood, way) };
    if !flood.filled_queue() {
        let why = match flood.holder {
            Holder::Cap => "-b kept the link from filling",
            Holder::Host(_) => "the hosts could not keep the link full",
            Holder::Link | Holder::Nothing => "no test filled the link",
        };
        return Outcome::Untested(why.into());
    }
    let delayed = most_delayed(history, way).and_then(|seen| Some((seen, seen.leg.rise?)));
    let (seen, rise) = match delayed {
        Some((seen, rise)) if rise > BLOATED => (seen, rise),
        Some((_, rise)) if flood.seen.leg.rise.is_some() => {
            return Outcome::Passed(format!("+{}", show_time(rise)));
        }
        _ => return Outcome::Untested("no latency probe was answered under load".into()),
    };
    let idle = history.round_trip().unwrap_or_default();
    let loaded = seen.observation.loaded_round_trip.unwrap_or(idle + rise);
    let (load, flags) = match seen.trial.is_tcp() {
        true => ("TCP", flags_of(seen.trial, &history.terms)),
        false => ("UDP", flags_of(seen.trial, &history.terms) + " -t 3"),
    };
    Outcome::Failed(Fault {
        measured: format!("+{}", show_time(rise)),
        text: format!(
            "A queue adds {} while {load} fills this direction: the round trip rises from {} to {}.",
            show_time(rise),
            show_time(idle),
            show_time(loaded)
        ),
        flags: flags + " --latency",
        figures: json!({ "rise_ms": millis(rise), "idle_ms": millis(idle), "loaded_ms": millis(loaded) }),
    })
}
