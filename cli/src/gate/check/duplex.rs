//! Whether the two directions share one rate, as on a half-duplex link.
//!
//! TCP cannot tell, since its acknowledgements wait in the other direction's queue. So UDP is paced both ways at once,
//! at a rate that each direction has carried by itself.

use std::time::Duration;

use ringperf_engine::BitRate;
use serde_json::json;

use super::capacity::{self, ENOUGH, Holder, falls_short, is_hosts};
use super::history::{History, Seen};
use super::item::{Fault, Item, Outcome, flags_of, show_rate};
use super::trial::{Step, Trial, ratio, scaled};
use super::{gaps, mtu};
use crate::results::check::{Kind, Way};

const TIME: Duration = Duration::from_millis(1500);
const FLOWS: u32 = 32;
/// Directions that carry less than this together, of what one does alone, share it.
const SHARED: f64 = 1.1;

/// The slower direction's, if the link set both, and neither falls short by itself.
fn capacity(history: &History) -> Option<BitRate> {
    let of = |way| capacity::best(history, way).filter(|flood| flood.holder == Holder::Link);
    let least = of(Way::Forward)?.carried.min(of(Way::Reverse)?.carried);
    (!falls_short(history, least) && !history.has_dead_flows()).then_some(least)
}

/// What each direction carried in each trial, if that shows a shared rate.
fn shares(history: &History) -> Vec<Option<[BitRate; 2]>> {
    let of_trial = |legs: [Seen<'_>; 2]| {
        let is_sound = |seen: &Seen<'_>| {
            ratio(seen.leg.sent, seen.trial.rate.unwrap_or_default()) > 0.9
                && !seen.leg.limit.is_some_and(is_hosts)
                && gaps::in_udp(*seen).is_empty()
        };
        let carried = legs.map(capacity::steady_rate);
        let together = BitRate(carried[0].0.saturating_add(carried[1].0));
        let sent = scaled(legs[0].trial.rate?, 2.0);
        let is_shared = ratio(together, sent) < 0.9 && ratio(together, capacity(history)?) < SHARED;
        (is_shared && legs.iter().all(is_sound)).then_some(carried)
    };
    let [forward, reverse] = Way::BOTH.map(|way| history.seen(Step::Duplex, way));
    forward.zip(reverse).map(|legs| of_trial(legs.into())).collect()
}

/// A second trial confirms the first.
pub fn next(history: &History) -> Option<Trial> {
    let capacity = capacity(history).filter(|_| history.terms.wants(&[Kind::BelowRate]))?;
    let rate = history.terms.capped(scaled(history.terms.rate.unwrap_or(capacity).min(capacity), ENOUGH));
    matches!(shares(history)[..], [] | [Some(_)]).then(|| Trial {
        flows: FLOWS,
        rate: Some(rate),
        packets: vec![(mtu::for_rate(history, &Way::BOTH, rate), 1)],
        ..Trial::new(Step::Duplex, &Way::BOTH, TIME)
    })
}

/// The last trial, what it carried, and a sentence that says so, if two trials agree.
fn sharing(history: &History) -> Option<(&Trial, [BitRate; 2], String)> {
    let [Some(_), Some(carried)] = shares(history)[..] else { return None };
    let trial = history.last(Step::Duplex, Way::Forward)?.trial;
    let text = format!(
        "The two directions share one rate. Each carries {} alone, but when {} of UDP is sent both ways at once, {} \
         arrives forward and {} in reverse.",
        show_rate(capacity(history)?),
        show_rate(trial.rate?),
        show_rate(carried[0]),
        show_rate(carried[1])
    );
    Some((trial, carried, text))
}

/// Without `--rate`, a shared rate breaks no promise.
pub fn note(history: &History) -> Option<String> {
    sharing(history).filter(|_| history.terms.rate.is_none()).map(|(.., text)| text)
}

pub fn judge(history: &History, way: Way) -> Option<Item> {
    let contracted = history.terms.rate?;
    let outcome = match sharing(history) {
        Some((trial, carried, text)) => Outcome::Failed(Fault {
            measured: format!("{} both ways at once", show_rate(carried[way as usize])),
            text,
            flags: flags_of(trial, &history.terms) + " -t 3 --bidir",
            figures: json!({
                "transport": "udp",
                "shared": true,
                "bits_per_second": carried[way as usize].0,
                "rate_bits_per_second": contracted.0,
            }),
        }),
        None if shares(history).iter().any(Option::is_some) => {
            Outcome::Untested("the two directions seemed to share one rate, in one test only".into())
        }
        None => next(history).map(|_| Outcome::Untested("both directions at once were not tried".into()))?,
    };
    Some((Kind::BelowRate, outcome))
}
