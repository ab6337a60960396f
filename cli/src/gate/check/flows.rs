//! Loss under a light load, and whether it falls on all flows alike.
//!
//! Many flows at once name the best and the worst, and each of those is tried again by itself. If the best loses, all
//! do. If only the worst does, the flows differ. Loss that the trial's own bursts made is gone in both.

use std::time::Duration;

use ringperf_engine::{BitRate, ByteCount, Share};
use serde_json::json;

use super::capacity::{self, Holder};
use super::history::{History, Seen};
use super::item::{Fault, Item, Outcome, all_alike, flags_of, listed, missing, show_rate, show_share};
use super::mtu;
use super::trial::{FlowCounts, Leg, Outage, Step, Tally, Trial, rate_of, ratio, scaled};
use crate::gate::search::flows::FLOWS;
use crate::report::json::number;
use crate::results::check::{Kind, Way};

pub const LOSSY: Share = Share(0.001);
/// A flow is worse than the others if it loses this much, and twice what they do.
pub const WORSE: Share = Share(0.005);
pub const SMALL_PACKET: ByteCount = ByteCount(128);

/// Of the capacity. No hash is so uneven that it fills a healthy member of a bundle at this load.
const LOAD: f64 = 1.0 / 3.0;
/// Where a host set the rate, it must have plenty to spare.
const HOST_LOAD: f64 = 0.1;
const MOST_HOST_LOAD: BitRate = BitRate(200_000_000);
const WANTED_PACKETS: f64 = 10_000.0;
/// Fewer lost packets than this prove nothing.
const FEW: u64 = 3;
const MAX_SPREADS: usize = 3;
/// A flow that loses this much may be on a slow member, which only the load of all its flows fills.
const HEAVY: Share = Share(0.05);
/// Loss that only the load of all flows brings on counts from this share of nearly each flow.
const BY_LOAD: Share = Share(0.01);
/// A slice that loses this share of its packets, beyond twice the usual, holds an outage.
const SUDDEN: f64 = 0.15;

/// Well under the capacity.
pub fn light_load(history: &History, way: Way) -> BitRate {
    let load = match capacity::best(history, way) {
        Some(flood) if matches!(flood.holder, Holder::Host(_)) && !flood.filled_queue() => {
            scaled(flood.carried, HOST_LOAD).min(MOST_HOST_LOAD)
        }
        Some(flood) => scaled(flood.carried, LOAD),
        None => BitRate(1_000_000),
    };
    history.terms.capped(load.max(BitRate(100_000)))
}

/// The slices in which all flows lost much at once.
pub fn sudden_losses(seen: Seen<'_>) -> Vec<(Outage, u64)> {
    // The last one also has the dead flows' packets.
    let has_dead = seen.leg.flows.iter().any(FlowCounts::is_dead);
    let slices = &seen.leg.slices[..seen.leg.slices.len().saturating_sub(has_dead.into())];
    let mut shares: Vec<f64> =
        slices.iter().filter(|slice| slice.tally.sent > 0).map(|slice| slice.tally.loss().0).collect();
    shares.sort_by(f64::total_cmp);
    let usual = shares.get(shares.len() / 2).copied().unwrap_or(0.0);
    let pace = seen.leg.live_tally().sent as f64 / seen.trial.time.as_secs_f64();
    let in_slice = pace * seen.trial.slice().as_secs_f64();
    let is_sudden = |lost: u64| lost as f64 > FEW as f64 + in_slice * (SUDDEN + 2.0 * usual);
    let sudden: Vec<(Outage, u64)> = (slices.iter().filter(|slice| is_sudden(slice.tally.lost)))
        .map(|slice| {
            let length = Duration::from_secs_f64((slice.tally.lost as f64 / pace.max(1.0)).min(1e6));
            let start = ((slice.start + slice.end) / 2).saturating_sub(length);
            (Outage { start, length }, slice.tally.lost)
        })
        .collect();
    let each =
        sudden.iter().map(|&(_, lost)| lost).sum::<u64>() / seen.leg.live_flows().count().max(1) as u64;
    if seen.leg.live_flows().all(|flow| flow.tally.lost >= each / 2) { sudden } else { Vec::new() }
}

/// The flows that got anything through, without what outages took. The worst is last.
fn steady_flows(seen: Seen<'_>) -> Vec<FlowCounts> {
    let mut flows: Vec<FlowCounts> = seen.leg.live_flows().copied().collect();
    let sudden: u64 = sudden_losses(seen).iter().map(|&(_, lost)| lost).sum();
    let each = sudden.div_ceil(flows.len().max(1) as u64);
    for flow in &mut flows {
        let taken = each.min(flow.tally.lost);
        flow.tally = Tally { sent: flow.tally.sent - taken, lost: flow.tally.lost - taken };
    }
    flows.sort_by(|first, second| first.tally.loss().0.total_cmp(&second.tally.loss().0));
    flows
}

fn pooled<'a>(flows: impl IntoIterator<Item = &'a FlowCounts>) -> Tally {
    flows.into_iter().map(|flow| flow.tally).sum()
}

/// Whether chance does not explain so much loss, on a path that loses `usual`.
pub fn exceeds(tally: Tally, usual: Share, deviations: f64) -> bool {
    let expected = tally.sent as f64 * usual.0;
    tally.lost as f64 > expected + deviations * expected.sqrt()
}

pub fn is_damaged(leg: &Leg) -> bool {
    leg.altered > 0 || leg.bad_checksums >= FEW
}

/// The many flows of one direction, and those that were tried again.
struct Survey<'a> {
    history: &'a History,
    way: Way,
    seen: Seen<'a>,
    flows: Vec<FlowCounts>,
    dead: Vec<u16>,
}

impl<'a> Survey<'a> {
    fn of(history: &'a History, way: Way) -> Option<Self> {
        Some(Self::of_trial(history, way, history.last(Step::Spread, way)?))
    }

    fn of_trial(history: &'a History, way: Way, seen: Seen<'a>) -> Self {
        let dead = seen.leg.flows.iter().filter(|flow| flow.is_dead()).map(|flow| flow.port).collect();
        Self { history, way, seen, flows: steady_flows(seen), dead }
    }

    /// Some flows lose all the time, and others nothing.
    fn is_split(&self) -> bool {
        let slices = &self.seen.leg.slices;
        let is_steady = slices.iter().filter(|slice| slice.tally.lost > 0).count() * 3 >= slices.len();
        let clean = self.flows.iter().filter(|flow| flow.tally.lost == 0).count();
        is_steady
            && clean * 4 >= self.flows.len()
            && self.is_uneven()
            && self.may_differ()
            && !self.seen.leg.overran_receiver()
    }

    /// A port does not always choose the path: NAT changes it, and some hashes take a flow label. Then the worst
    /// flow cannot be tried again, and other flows must split as these did.
    fn is_split_again(&self) -> bool {
        let earlier = self.history.seen(Step::Spread, self.way).rev().nth(1);
        self.is_split() && earlier.is_some_and(|seen| Self::of_trial(self.history, self.way, seen).is_split())
    }

    fn alone(&self, flow: Option<&FlowCounts>) -> Option<(Seen<'a>, Tally)> {
        let port = flow?.port;
        let seen = self.history.seen(Step::Alone, self.way).rfind(|seen| seen.trial.port == Some(port))?;
        let tally =
            Some(pooled(&steady_flows(seen))).filter(|tally| tally.sent > 0).unwrap_or(seen.leg.tally());
        Some((seen, tally))
    }

    fn is_explained_by_damage(&self) -> bool {
        let leg = self.seen.leg;
        is_damaged(leg) && leg.bad_checksums * 5 >= pooled(&self.flows).lost * 2
    }

    fn may_all_lose(&self) -> bool {
        let all = pooled(&self.flows);
        let better = pooled(&self.flows[..self.flows.len() / 4]);
        // So many flows cannot all have been lucky.
        let some_are_clean =
            better.lost == 0 && better.sent >= 2000 && all.lost >= 5 * self.flows.len() as u64;
        all.lost >= FEW && all.loss().0 >= LOSSY.0 * 0.7 && !some_are_clean && !self.is_explained_by_damage()
    }

    /// Pearson's test of equal shares.
    fn is_uneven(&self) -> bool {
        let share = pooled(&self.flows).loss().0;
        let deviation = |flow: &FlowCounts| {
            let expected = (flow.tally.sent as f64 * share).max(1e-9);
            (flow.tally.lost as f64 - expected).powi(2) / expected
        };
        let freedom = self.flows.len().saturating_sub(1) as f64;
        self.flows.iter().map(deviation).sum::<f64>() > freedom + 3.0 * (2.0 * freedom).sqrt()
    }

    /// What the best flow lost by itself, if that bears out the loss of all.
    fn common_loss(&self) -> Option<(Seen<'a>, Tally)> {
        let usual = pooled(&self.flows[..self.flows.len().div_ceil(2)]).loss().0.max(LOSSY.0);
        let (seen, again) = self.alone(self.flows.first())?;
        // It may have taken another path than before.
        let is_odd = self.is_uneven()
            && again.loss().0 > pooled(&self.flows[..self.flows.len() * 3 / 4]).loss().0 * 4.0;
        (again.lost >= 2 && again.loss().0 >= usual / 3.0 && !is_odd).then_some((seen, again))
    }

    /// What the best flow lost by itself, if nearly all lose all the time, but only together. A limit on packets a
    /// second does that. The trial's own bursts come only now and then.
    fn loss_by_load(&self) -> Option<(Seen<'a>, Tally)> {
        let leg = self.seen.leg;
        let is_steady =
            leg.slices.iter().filter(|slice| slice.tally.lost > 0).count() * 3 >= leg.slices.len() * 2;
        let is_common = self.flows.get(self.flows.len() / 8)?.tally.loss() >= BY_LOAD;
        let is_paths = !leg.overran_receiver() && !self.is_explained_by_damage();
        self.alone(self.flows.first())
            .filter(|_| is_steady && is_common && is_paths && self.common_loss().is_none())
    }

    fn may_differ(&self) -> bool {
        let is_suspect = |flow: &FlowCounts| flow.tally.lost >= 2 && flow.tally.loss() >= WORSE;
        self.flows.len() > 1
            && self.flows.last().is_some_and(is_suspect)
            && !self.is_explained_by_damage()
            && self.loss_by_load().is_none()
            && (self.is_uneven() || self.common_loss().is_none())
    }

    fn trial_alone(&self, flow: &FlowCounts) -> Trial {
        let spread = self.seen.trial;
        let load = spread.rate.unwrap_or_default();
        // One flow must not fill a member of a bundle of eight, even as it catches up after a stall. A slow link is
        // no bundle, and needs the packets.
        let light = ratio(BitRate(5_000_000), load).clamp(0.18, 0.75);
        let heavy = self.flows.iter().filter(|flow| flow.tally.loss() > HEAVY).count() as f64;
        let may_be_slow = flow.tally.loss() > HEAVY && self.is_uneven();
        let share = if may_be_slow { (heavy / self.flows.len() as f64).min(0.6).max(light) } else { light };
        let mut trial = Trial {
            rate: Some(scaled(load, share)),
            packets: spread.packets.clone(),
            port: Some(flow.port),
            ..Trial::new(Step::Alone, &[self.way], Duration::ZERO)
        };
        let loss = flow.tally.loss().0.max(pooled(&self.flows).loss().0).max(LOSSY.0);
        trial.time = Duration::from_secs_f64((30.0 / loss / trial.packets_per_second()).clamp(1.5, 4.0));
        trial
    }

    fn next(&self) -> Option<Trial> {
        let best = self.flows.first().filter(|_| self.may_all_lose());
        let worst = self.flows.last().filter(|_| self.dead.is_empty() && self.may_differ());
        if self.is_split_again() {
            return None;
        }
        if let Some(untried) = best.into_iter().chain(worst).find(|&flow| self.alone(Some(flow)).is_none()) {
            return Some(self.trial_alone(untried));
        }
        let is_open = self.dead.is_empty() && self.is_split() && self.worse_flows().is_none();
        (is_open && self.history.seen(Step::Spread, self.way).count() < MAX_SPREADS)
            .then(|| Trial { ways: vec![self.way], ..self.seen.trial.clone() })
    }

    /// The flows that lose more than the others, if the worst did so again by itself.
    fn worse_flows(&self) -> Option<(Vec<FlowCounts>, Seen<'a>, Tally)> {
        let (seen, again) = self.alone(self.flows.last()).filter(|_| self.may_differ())?;
        let better = pooled(&self.flows[..self.flows.len() / 4]);
        let others = self.alone(self.flows.first()).map_or(better, |(_, tally)| tally);
        let usual = Share::of(others.lost as f64 + (others.lost as f64).sqrt(), others.sent as f64);
        let is_worse = again.lost >= FEW
            && again.loss().0 >= (WORSE.0 / 2.0).max(2.0 * usual.0)
            && exceeds(again, usual, 4.0);
        let least = again.loss().0.min(self.flows.last()?.tally.loss().0) / 4.0;
        let worse =
            self.flows.iter().filter(|flow| flow.tally.loss().0 >= least && exceeds(flow.tally, usual, 2.0));
        let worse: Vec<FlowCounts> = worse.copied().collect();
        // What all flows suffer is no fault of some.
        (is_worse && (1..self.flows.len()).contains(&worse.len())).then_some((worse, seen, again))
    }

    fn loss_by_load_fault(&self, alone: Seen<'_>, again: Tally) -> Outcome {
        let trial = self.seen.trial;
        let tally = pooled(&self.flows);
        let load = trial.rate.unwrap_or_default();
        Outcome::Failed(Fault {
            measured: format!("{} lost", show_share(tally.loss())),
            text: format!(
                "{} of the packets are lost at only {}, or {:.0} packets a second, on all flows. One flow of {:.0} \
                 packets a second loses {}, so the path may limit the rate of packets.",
                show_share(tally.loss()),
                show_rate(load),
                trial.packets_per_second(),
                alone.trial.packets_per_second(),
                show_share(again.loss())
            ),
            flags: flags_of(trial, &self.history.terms) + " -t 3",
            figures: json!({
                "lost_percent": number(tally.loss().percent()),
                "lost_packets": tally.lost,
                "packets": tally.sent,
                "load_bits_per_second": load.0,
            }),
        })
    }

    fn loss_outcome(&self) -> Outcome {
        let worse = self.worse_flows().map(|(flows, ..)| flows).unwrap_or_default();
        let alike = self.flows.iter().filter(|flow| worse.iter().all(|bad| bad.port != flow.port));
        let tally = pooled(alike.clone());
        let measured = format!("{} of {} lost", tally.lost, tally.sent);
        let terms = &self.history.terms;
        let load = self.seen.trial.rate.unwrap_or_default();
        if self.flows.is_empty() {
            return Outcome::Missing("nothing arrived on any flow".into());
        }
        if self.is_explained_by_damage() && tally.loss() >= LOSSY {
            return Outcome::Covered(Kind::Damage);
        }
        if self.is_split_again() {
            return Outcome::Passed("some flows lose nothing".into());
        }
        if self.may_all_lose() && self.alone(self.flows.first()).is_none() {
            return missing(self.history, Step::Alone, self.way);
        }
        if let Some((alone, again)) = self.loss_by_load() {
            return self.loss_by_load_fault(alone, again);
        }
        let Some((_, again)) = self.common_loss().filter(|_| self.may_all_lose()) else {
            let reason = format!("{measured} on many flows, but one flow alone did not bear it out");
            let is_unexplained = self.may_all_lose() && tally.loss() >= LOSSY && tally.lost >= 3 * FEW;
            return match is_unexplained && worse.is_empty() {
                true if tally.loss() >= HEAVY => Outcome::Missing(reason),
                true => Outcome::Untested(reason),
                false => Outcome::Passed(measured),
            };
        };
        let share = [tally, again].into_iter().sum::<Tally>().loss();
        if share < LOSSY {
            return Outcome::Passed(measured);
        }
        let leg = self.seen.leg;
        let place = match leg.dropped_by_sender * 2 > leg.live_tally().lost {
            true => " The sending host counted them as its own drops.",
            false if leg.overran_receiver() => " The receiving host counted them as its own drops.",
            false => "",
        };
        Outcome::Failed(Fault {
            measured: format!("{} lost", show_share(share)),
            text: format!(
                "{} of the packets are lost at only {}: {} of {} on {} flows alike, and {} of {} on the best of \
                 them alone.{place}",
                show_share(share),
                show_rate(load),
                tally.lost,
                tally.sent,
                alike.count(),
                again.lost,
                again.sent
            ),
            flags: flags_of(&Trial { flows: 1, ..self.seen.trial.clone() }, terms),
            figures: json!({
                "lost_percent": number(share.percent()),
                "lost_packets": tally.lost + again.lost,
                "packets": tally.sent + again.sent,
                "load_bits_per_second": load.0,
            }),
        })
    }

    fn bad_flows_outcome(&self) -> Outcome {
        let tried = self.seen.leg.flows.len();
        let fault = |mut ports: Vec<u16>, what: &str, evidence: String, flags: String, loss: Share| {
            ports.sort_unstable();
            let some = listed(ports.iter().map(u16::to_string), 6);
            Outcome::Failed(Fault {
                measured: format!("{} of {tried} flows", ports.len()),
                text: format!(
                    "{} of {tried} flows {what}, as over one bad member of a bundle: client ports {some}.{evidence}",
                    ports.len()
                ),
                flags,
                figures: json!({ "ports": ports, "flows": tried, "lost_percent": number(loss.percent()) }),
            })
        };
        let terms = &self.history.terms;
        match (self.dead.len(), self.worse_flows()) {
            _ if self.flows.is_empty() => Outcome::Missing("nothing arrived on any flow".into()),
            // One alone may have been unlucky with its first packets.
            (1, _) if self.history.dead_flows(self.way) == 1 => {
                Outcome::Untested(format!("the flow from port {} was dead, and no other was", self.dead[0]))
            }
            (1.., _) => {
                let flags = flags_of(self.seen.trial, terms) + " -t 3";
                fault(self.dead.clone(), "get nothing through", String::new(), flags, Share(1.0))
            }
            (0, Some((worse, alone, again))) => {
                let loss = pooled(&worse).loss();
                let offered = alone.trial.rate.unwrap_or_default();
                let evidence = format!(
                    " Alone, port {} loses {} of {}, and so carries {}.",
                    alone.trial.port.unwrap_or_default(),
                    show_share(again.loss()),
                    show_rate(offered),
                    show_rate(scaled(offered, 1.0 - again.loss().0))
                );
                let ports = worse.iter().map(|flow| flow.port).collect();
                fault(
                    ports,
                    &format!("lose {}", show_share(loss)),
                    evidence,
                    flags_of(alone.trial, terms),
                    loss,
                )
            }
            (0, None) if self.is_split_again() => {
                let worse: Vec<&FlowCounts> =
                    self.flows.iter().filter(|flow| flow.tally.loss() >= WORSE).collect();
                let loss = pooled(worse.iter().copied()).loss();
                let evidence = " Others lose nothing, and a second set of flows split likewise.".to_owned();
                let ports = worse.iter().map(|flow| flow.port).collect();
                fault(
                    ports,
                    &format!("lose {}", show_share(loss)),
                    evidence,
                    flags_of(self.seen.trial, terms),
                    loss,
                )
            }
            (0, None) if self.may_differ() && self.alone(self.flows.last()).is_none() => {
                missing(self.history, Step::Alone, self.way)
            }
            (0, None) if self.may_differ() && self.is_uneven() && pooled(&self.flows).loss() >= WORSE => {
                Outcome::Untested("the flows lost unevenly, but the worst alone did not bear it out".into())
            }
            (0, None) => Outcome::Passed(format!("{tried} flows alike")),
        }
    }
}

/// The load of this direction's next trial of many flows. One that overran the receiving host is repeated more gently.
fn due_load(history: &History, way: Way) -> Option<BitRate> {
    let Some(last) = history.last(Step::Spread, way) else { return Some(light_load(history, way)) };
    let was_too_fast = last.leg.overran_receiver() && last.leg.live_tally().loss() >= LOSSY;
    let has_no_flows = last.leg.live_flows().next().is_none();
    let is_due = (was_too_fast || has_no_flows) && history.seen(Step::Spread, way).count() < MAX_SPREADS;
    is_due.then(|| scaled(last.trial.rate.unwrap_or_default(), 0.25).max(BitRate(100_000)))
}

pub fn spread(history: &History) -> Option<Trial> {
    let (ways, load) = match Way::BOTH.map(|way| due_load(history, way)) {
        [Some(forward), Some(reverse)] if (0.7..1.4).contains(&ratio(forward, reverse)) => {
            (&Way::BOTH[..], forward.min(reverse))
        }
        [Some(forward), _] => (&Way::BOTH[..1], forward),
        [None, reverse] => (&Way::BOTH[1..], reverse?),
    };
    // A slow link shows more in small packets. Some faults hit only large ones.
    let full = mtu::for_rate(history, ways, load);
    let packets =
        if load < rate_of(3000.0, full) { vec![(SMALL_PACKET, 7), (full, 1)] } else { vec![(full, 1)] };
    let mut trial =
        Trial { flows: FLOWS, rate: Some(load), packets, ..Trial::new(Step::Spread, ways, Duration::ZERO) };
    trial.time = Duration::from_secs_f64((WANTED_PACKETS / trial.packets_per_second()).clamp(3.0, 5.0));
    Some(trial)
}

pub fn best_port(history: &History, way: Way) -> Option<u16> {
    Some(Survey::of(history, way)?.flows.first()?.port)
}

pub fn has_loss_by_load(history: &History, way: Way) -> bool {
    Survey::of(history, way).is_some_and(|survey| survey.loss_by_load().is_some())
}

/// What the worst of many unmarked flows lost.
pub fn worst_loss(history: &History, way: Way) -> Share {
    let worst = Survey::of(history, way).and_then(|survey| survey.flows.last().copied());
    worst.map_or(history.idle_loss(way), |flow| flow.tally.loss())
}

pub fn retry_alone(history: &History, way: Way) -> Option<Trial> {
    Survey::of(history, way)?.next()
}

/// The finding that accounts for part of the capacity, and for how much of it at most.
pub fn explained_shortfall(history: &History, way: Way, found: &[Kind]) -> Option<(Kind, Share)> {
    let survey = Survey::of(history, way)?;
    let cause = [Kind::BadFlows, Kind::Loss, Kind::Damage].into_iter().find(|kind| found.contains(kind))?;
    let heavy = survey.flows.iter().filter(|flow| flow.tally.loss() > HEAVY).count() + survey.dead.len();
    // The flows on a member are only a rough measure of its share.
    let members =
        if cause == Kind::BadFlows { 2.0 * heavy as f64 / survey.seen.leg.flows.len() as f64 } else { 0.0 };
    let lost = pooled(&survey.flows).loss().0 * 1.25;
    Some((cause, Share(lost.max(members).min(0.6))))
}

pub fn judge(history: &History, way: Way) -> Vec<Item> {
    match Survey::of(history, way) {
        Some(survey) => {
            vec![(Kind::Loss, survey.loss_outcome()), (Kind::BadFlows, survey.bad_flows_outcome())]
        }
        None => all_alike(&[Kind::Loss, Kind::BadFlows], &missing(history, Step::Spread, way)),
    }
}
