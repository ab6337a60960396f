//! Whether the link carries `--rate`, and what holds it back if not.

use std::time::Duration;

use ringperf_engine::{BitRate, Limit, Share};
use serde_json::json;

use super::capacity::{self, Flood, Holder, falls_short, is_hosts};
use super::history::History;
use super::item::{Fault, Item, Outcome, all_alike, flags_of, missing, show_rate, show_share, show_time};
use super::trial::{Step, Trial, ratio, scaled};
use super::{flows, tcp};
use crate::report::notes::limit_name;
use crate::results::check::{Kind, Way};

const KINDS: [Kind; 3] = [Kind::BelowRate, Kind::Policer, Kind::HostLimit];
/// The share of `--rate` that TCP must reach.
pub const ENOUGH_TCP: f64 = 0.7;
/// An uneven hash alone takes no link below this share of its capacity.
const NEARLY: f64 = 0.85;
/// Traffic that waits less than this under overload has met no queue.
const NO_QUEUE: Duration = Duration::from_millis(1);
/// The faults that slow TCP on a link that has the capacity, the likeliest first.
const SLOW_TCP: [Kind; 5] = [Kind::Loss, Kind::BadFlows, Kind::Damage, Kind::Reordering, Kind::Outage];

fn host_cause(limit: Limit) -> &'static str {
    match limit {
        Limit::SenderCore => "the sending host's CPU",
        Limit::ReceiverCore => "the receiving host's CPU",
        Limit::SenderQuota => "the sending host's CPU quota",
        Limit::ReceiverQuota => "the receiving host's CPU quota",
        Limit::SenderQueue => "a shaper or a queue on the sending host",
        Limit::ReceiverQueue => "the receiving host's ring, backlog or ingress filter",
        Limit::ReceiveWindow => "the receiving host's socket buffers",
        Limit::SendBuffer => "the sending host's socket buffers",
        _ => "the sending host",
    }
}

/// Why the capacity is only a lower bound.
pub fn note(history: &History, way: Way) -> Option<String> {
    let best = capacity::best(history, way)?;
    let cause = match best.holder {
        Holder::Link if best.is_barely_loaded() => host_cause(Limit::SenderCore),
        Holder::Host(limit) => host_cause(limit),
        Holder::Cap => "-b",
        Holder::Link | Holder::Nothing => return None,
    };
    Some(format!("The capacity is a lower bound: {cause}, and not the link, set the rate."))
}

/// That TCP and UDP differ widely, where no verdict says so. `found` are the faults of either direction.
pub fn transports_note(history: &History, way: Way, found: &[Kind]) -> Option<String> {
    let udp = capacity::best(history, way).filter(Flood::filled_queue)?.carried;
    let seen = tcp::best(history, way).filter(|_| slowed_by(found).is_none())?;
    let tcp = tcp::rate(seen);
    let rates = format!("TCP reaches {} and UDP {}", show_rate(tcp), show_rate(udp));
    if ratio(udp, tcp) < ENOUGH_TCP {
        return Some(format!("{rates}: something on the path may hold UDP back, and the capacity is UDP's."));
    }
    let cause = match seen.leg.limit.filter(|&limit| is_hosts(limit)) {
        Some(limit) => format!("{} held TCP back", host_cause(limit)),
        None => match tcp::excuse(history, seen, udp) {
            Some(excuse) => format!("that proves nothing of TCP, as {excuse}"),
            None => "something on the path may hold TCP back, and --rate would judge that".to_owned(),
        },
    };
    (history.terms.rate.is_none() && ratio(tcp, udp) < ENOUGH_TCP).then(|| format!("{rates}: {cause}."))
}

fn slowed_by(found: &[Kind]) -> Option<Kind> {
    SLOW_TCP.into_iter().find(|kind| found.contains(kind))
}

/// A second TCP trial, where only TCP falls short and nothing explains it.
pub fn next(history: &History, way: Way, found: &[Kind]) -> Option<Trial> {
    let contracted = history.terms.rate.filter(|_| history.terms.wants(&[Kind::BelowRate]))?;
    let has_capacity = !falls_short(history, capacity::figure(history, way)?.0);
    let is_slow = ratio(tcp::rate(tcp::best(history, way)?), contracted) < ENOUGH_TCP;
    tcp::second(history, way).filter(|_| has_capacity && is_slow && slowed_by(found).is_none())
}

fn judge_tcp(history: &History, way: Way, capacity: BitRate, contracted: BitRate, found: &[Kind]) -> Outcome {
    let untested = |why: &str| Outcome::Untested(format!("UDP carries {}, but {why}", show_rate(capacity)));
    let Some(best) = tcp::best(history, way) else {
        return match slowed_by(found) {
            Some(cause) => Outcome::Covered(cause),
            None if history.last(Step::Tcp, way).is_some() => {
                Outcome::Missing("every TCP stream stalled".into())
            }
            None => missing(history, Step::Tcp, way),
        };
    };
    let rate = tcp::rate(best);
    if ratio(rate, contracted) >= ENOUGH_TCP {
        return Outcome::Passed(format!("{}, TCP {}", show_rate(capacity), show_rate(rate)));
    }
    if let Some(cause) = slowed_by(found) {
        return Outcome::Covered(cause);
    }
    let Some(second) = tcp::moving(history, way).nth(1) else {
        return untested(&format!("TCP's {} could not be tried again", show_rate(rate)));
    };
    if let Some(limit) = second.leg.limit.filter(|&limit| is_hosts(limit)) {
        return untested(&format!("{} held TCP to {}", host_cause(limit), show_rate(rate)));
    }
    if let Some(excuse) = tcp::excuse(history, second, contracted) {
        return untested(&format!("TCP's {} proves nothing: {excuse}", show_rate(rate)));
    }
    let streams = second.trial.flows;
    Outcome::Failed(Fault {
        measured: format!("TCP {}", show_rate(rate)),
        text: format!(
            "TCP reaches only {} of {} with {streams} streams, and sends {} segments again, though UDP carries {}.",
            show_rate(rate),
            show_rate(contracted),
            second.leg.retransmits,
            show_rate(capacity)
        ),
        flags: flags_of(second.trial, &history.terms),
        figures: json!({
            "transport": "tcp",
            "bits_per_second": rate.0,
            "rate_bits_per_second": contracted.0,
            "streams": streams,
        }),
    })
}

fn host_fault(
    history: &History,
    flood: Flood<'_>,
    limit: Limit,
    reached: BitRate,
    contracted: BitRate,
) -> Outcome {
    Outcome::Failed(Fault {
        measured: show_rate(reached),
        text: format!(
            "The rate stops at {} of {} because of {}, so the link may carry more. Run `ringperf doctor` on that host.",
            show_rate(reached),
            show_rate(contracted),
            host_cause(limit)
        ),
        flags: flags_of(flood.seen.trial, &history.terms) + " -t 3 -V",
        figures: json!({
            "limit": limit_name(limit),
            "bits_per_second": reached.0,
            "rate_bits_per_second": contracted.0,
        }),
    })
}

/// A link that two floods have filled below the contracted rate.
fn link_faults(
    history: &History,
    way: Way,
    best: Flood<'_>,
    confirming: Flood<'_>,
    contracted: BitRate,
) -> [Outcome; 2] {
    let carried = best.carried;
    let evidence = format!(
        "{} of {} ({}), when {} of UDP is sent",
        show_rate(carried),
        show_rate(contracted),
        show_share(Share(ratio(carried, contracted))),
        show_rate(best.seen.leg.sent)
    );
    let flags = flags_of(confirming.seen.trial, &history.terms) + " -t 3 --latency";
    let mut figures =
        json!({ "transport": "udp", "bits_per_second": carried.0, "rate_bits_per_second": contracted.0 });
    let below = Outcome::Failed(Fault {
        measured: show_rate(carried),
        text: format!("The link carries only {evidence}."),
        flags: flags.clone(),
        figures: figures.clone(),
    });
    // The probes do not tell, since a queue for each flow lets them pass. What the idle path varies by is no queue.
    let jitter = history.last(Step::Idle, way).and_then(|idle| idle.leg.waiting).unwrap_or_default();
    let Some(waiting) = confirming.seen.leg.waiting.map(|waiting| waiting.saturating_sub(jitter)) else {
        return [below, Outcome::Untested("the traffic's delay could not be measured".into())];
    };
    if waiting > NO_QUEUE + jitter / 2 {
        return [below, Outcome::Passed(format!("the excess waits {} in a queue", show_time(waiting)))];
    }
    let burst = best.burst().max(confirming.burst());
    figures["burst_bytes"] = burst.0.into();
    let policer = Outcome::Failed(Fault {
        measured: show_rate(carried),
        text: format!(
            "A policer passes only {evidence}. After a burst of about {} kB it drops the rest, without a queue.",
            burst.0.div_ceil(1000)
        ),
        flags,
        figures,
    });
    [if history.terms.wants(&[Kind::Policer]) { Outcome::Covered(Kind::Policer) } else { below }, policer]
}

/// `found` are the faults of this direction's lightly loaded traffic, and `either_way` those of both.
pub fn judge(history: &History, way: Way, found: &[Kind], either_way: &[Kind]) -> Vec<Item> {
    let Some(contracted) = history.terms.rate else {
        return all_alike(&KINDS, &Outcome::Untested("no --rate was given".into()));
    };
    let Some((best, (reached, _))) = capacity::best(history, way).zip(capacity::figure(history, way)) else {
        return all_alike(&KINDS, &missing(history, Step::Flood, way));
    };
    let passed = Outcome::Passed(show_rate(reached));
    let by_host = |limit| {
        let covered = match history.terms.wants(&[Kind::HostLimit]) {
            true => Outcome::Covered(Kind::HostLimit),
            false => Outcome::Untested(format!("{} set the rate", host_cause(limit))),
        };
        [covered.clone(), covered, host_fault(history, best, limit, reached, contracted)]
    };
    let link_is_limit = Outcome::Passed("the link set the rate".into());
    let is_barely_loaded = best.is_barely_loaded();
    let is_capped = history.terms.room().is_some_and(|room| falls_short(history, room));
    let explained = flows::explained_shortfall(history, way, found);
    let outcomes = match (best.holder, explained, capacity::confirming(history, way)) {
        _ if !falls_short(history, reached) => {
            [judge_tcp(history, way, reached, contracted, either_way), passed.clone(), passed]
        }
        // A host that falls short of a capped load was never asked for the rate.
        _ if is_capped && (!best.filled_queue() || is_barely_loaded) => {
            return all_alike(&KINDS, &Outcome::Untested("-b is below --rate".into()));
        }
        (Holder::Host(limit), ..) => by_host(limit),
        (Holder::Cap, ..) => {
            return all_alike(&KINDS, &Outcome::Untested("-b leaves no room above --rate".into()));
        }
        (Holder::Link, Some((cause, share)), _)
            if !falls_short(history, scaled(reached, 1.0 / (1.0 - share.0))) =>
        {
            [Outcome::Covered(cause), Outcome::Covered(cause), link_is_limit]
        }
        // A sender that stalls leaves the link idle between its bursts, and an uneven hash leaves members so.
        (Holder::Link, ..) if is_barely_loaded && falls_short(history, best.seen.leg.sent) => {
            by_host(Limit::SenderCore)
        }
        (Holder::Link, ..) if best.may_have_left_room() && ratio(reached, contracted) > NEARLY => {
            let reason = format!(
                "{} arrived, and the sender could not send enough to be sure of more",
                show_rate(reached)
            );
            return all_alike(&KINDS, &Outcome::Untested(reason));
        }
        (Holder::Link, _, Some(confirming)) => {
            let [below, policer] = link_faults(history, way, best, confirming, contracted);
            [below, policer, link_is_limit]
        }
        _ => return all_alike(&KINDS, &missing(history, Step::Flood, way)),
    };
    KINDS.into_iter().zip(outcomes).collect()
}
