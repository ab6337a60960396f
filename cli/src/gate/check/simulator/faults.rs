//! Plants a fault of random size.

use fastrand::Rng;

use super::path::{Outages, Route};
use super::{log_uniform, uniform};
use crate::results::check::Kind;

/// Whether one direction can show both. What holds the rate back keeps a later queue empty, and hides the next limit.
pub fn can_coexist(first: Kind, second: Kind) -> bool {
    let both_of = |kinds: &[Kind]| kinds.contains(&first) && kinds.contains(&second);
    first != second
        && !both_of(&[Kind::Mtu, Kind::MtuBlackHole])
        && !both_of(&[Kind::BelowRate, Kind::Policer, Kind::HostLimit])
        && !both_of(&[Kind::Bufferbloat, Kind::Policer, Kind::HostLimit])
}

fn scale(route: &mut Route, rate: f64) {
    let factor = rate / route.rate();
    for member in &mut route.members {
        member.rate *= factor;
    }
}

/// `rate` is the contracted one.
pub fn plant(kind: Kind, route: &mut Route, rate: f64, random: &mut Rng) {
    let part = rate * uniform(random, 0.2, 0.88);
    match kind {
        Kind::Mtu | Kind::MtuBlackHole => {
            route.mtu = random.u64(1000..route.mtu);
            route.sends_icmp = kind == Kind::Mtu;
        }
        Kind::BelowRate => scale(route, part),
        Kind::Policer => route.policer = Some((part, (part * log_uniform(random, 0.005, 0.5)).max(120e3))),
        Kind::HostLimit if random.bool() => route.sender_most = part,
        Kind::HostLimit => route.receiver_most = part,
        Kind::Bufferbloat => {
            route.queue = log_uniform(random, 0.06, 2.0);
            route.is_fair = false;
        }
        Kind::Loss => route.loss = log_uniform(random, 0.003, 0.1),
        Kind::BadFlows => {
            route.divide(route.rate(), [2, 4, 4, 8][random.usize(..4)]);
            let member = &mut route.members[0];
            match random.u8(..3) {
                0 => member.loss = 1.0,
                1 => member.loss = log_uniform(random, 0.02, 0.4),
                _ => member.rate *= 0.1,
            }
        }
        Kind::DscpRemarked if random.bool() => route.remarked = (1..64).map(|dscp| (dscp, 0)).collect(),
        Kind::DscpRemarked => {
            route.remarked = vec![([46, 34, 26, 8][random.usize(..4)], [0, 10][random.usize(..2)])]
        }
        Kind::DscpDropped => route.dropped_classes = [48, 56, 40, 1][..random.usize(1..=4)].to_vec(),
        Kind::EcnBleached => route.bleaches_ecn = true,
        Kind::Reordering => route.reordering = log_uniform(random, 0.006, 0.25),
        Kind::Duplicates => route.duplication = log_uniform(random, 0.002, 0.1),
        Kind::Damage => {
            route.damage = log_uniform(random, 0.002, 0.03);
            route.is_damage_caught = random.bool();
        }
        Kind::Outage => {
            let period = uniform(random, 3.0, 8.0);
            let length = log_uniform(random, 0.05, 1.0);
            route.outages = Some(Outages { first: uniform(random, 0.0, period), period, length });
        }
    }
}
