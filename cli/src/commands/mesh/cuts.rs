//! Where a shared bottleneck lies. It cuts the hosts in two, and the tests that cross it in one direction never
//! carry more together than it does. The cut to believe is the one that was full whenever tests were slowed.

use std::collections::BTreeSet;

use super::pattern::Route;

/// A round fills a bottleneck if it carries this share of the most that any did.
pub const FULL: f64 = 0.8;
/// It must also carry this share of what any round got across with no test slowed.
const FULL_OF_UNHINDERED: f64 = 0.95;
/// Unless some round got less than this share of what its tests carry alone, no limit was reached.
pub const OVERLOADED: f64 = 0.9;
/// Of so few hosts every cut is tried.
const MAX_HOSTS_FOR_ALL_CUTS: usize = 12;
/// Of more hosts only the groups are, since the search takes the cube of their number.
const MAX_HOSTS_FOR_SEARCH: usize = 256;
const MAX_RACKS_TO_JOIN: usize = 8;

/// One test in a round.
#[derive(Clone, Copy)]
pub struct Flow {
    pub route: Route,
    /// Its place in the mesh's pairs.
    pub pair: usize,
    pub rate: f64,
    /// What it carries alone.
    pub expected: f64,
    pub slowed: bool,
    /// It was slowed in the pattern, and nothing explains that yet.
    pub open: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cut {
    /// Which hosts are on the side of the first.
    Between(Vec<bool>),
    /// What all tests share, such as a backplane or a hypervisor.
    Everything,
}

/// One direction across a cut.
#[derive(Default)]
pub struct Lane {
    pub capacity: f64,
    /// The rounds in which it was full.
    pub full: Vec<usize>,
    /// The open flows of those.
    pub explained: usize,
}

#[derive(Clone, Copy, Default)]
struct Load {
    flows: usize,
    rate: f64,
    expected: f64,
    slowed: bool,
    open: usize,
}

impl Cut {
    /// `None` unless each side has two hosts. What holds a single host back is that host's own.
    pub fn around(inside: &[bool]) -> Option<Self> {
        let count = inside.iter().filter(|&&inside| inside).count();
        (count >= 2 && inside.len() - count >= 2)
            .then(|| Self::Between(inside.iter().map(|&side| side == inside[0]).collect()))
    }

    /// The direction in which a route crosses: 0 from the first host's side.
    pub fn lane(&self, (from, to): Route) -> Option<usize> {
        match self {
            Self::Between(sides) => (sides[from] != sides[to]).then_some(usize::from(sides[to])),
            Self::Everything => Some(0),
        }
    }

    /// The senders of each lane.
    pub fn sides(&self, hosts: usize) -> [Vec<usize>; 2] {
        [true, false].map(|first| match self {
            Self::Between(sides) => (0..hosts).filter(|&host| sides[host] == first).collect(),
            Self::Everything => (0..hosts).collect(),
        })
    }

    pub fn fit(&self, rounds: &[Vec<Flow>]) -> [Lane; 2] {
        let mut loads = vec![[Load::default(); 2]; rounds.len()];
        for (loads, round) in loads.iter_mut().zip(rounds) {
            for flow in round {
                let Some(lane) = self.lane(flow.route) else { continue };
                let load = &mut loads[lane];
                load.flows += 1;
                load.rate += flow.rate;
                load.expected += flow.expected;
                load.slowed |= flow.slowed;
                load.open += usize::from(flow.open);
            }
        }
        [0, 1].map(|lane| {
            let shared =
                || loads.iter().map(|loads| loads[lane]).enumerate().filter(|(_, load)| load.flows > 1);
            let capacity = shared().map(|(_, load)| load.rate).fold(0.0, f64::max);
            let unhindered =
                shared().filter(|(_, load)| !load.slowed).map(|(_, load)| load.rate).fold(0.0, f64::max);
            let least = (capacity * FULL).max(unhindered * FULL_OF_UNHINDERED);
            let full = || shared().filter(|(_, load)| load.slowed && load.rate >= least);
            if capacity <= 0.0 || !full().any(|(_, load)| load.rate < load.expected * OVERLOADED) {
                return Lane::default();
            }
            Lane {
                capacity,
                full: full().map(|(round, _)| round).collect(),
                explained: full().map(|(_, load)| load.open).sum(),
            }
        })
    }

    /// A cut through two bottlenecks explains the flows of both, and so the narrower cut counts for more.
    fn score(&self, rounds: &[Vec<Flow>]) -> f64 {
        let lanes = self.fit(rounds);
        let capacity =
            lanes.iter().filter(|lane| lane.explained > 0).map(|lane| lane.capacity).fold(0.0, f64::max);
        if capacity > 0.0 { (lanes[0].explained + lanes[1].explained) as f64 / capacity } else { 0.0 }
    }

    fn neighbours(&self) -> Vec<Self> {
        let Self::Between(sides) = self else { return Vec::new() };
        let moved = |host: usize| {
            let mut sides = sides.clone();
            sides[host] = !sides[host];
            Self::around(&sides)
        };
        (0..sides.len()).filter_map(moved).collect()
    }
}

/// Sets of hosts between which no test was slowed, and which were slowed towards the same others.
fn likely_racks(hosts: usize, rounds: &[Vec<Flow>]) -> BTreeSet<Vec<bool>> {
    let mut slowed = vec![vec![false; hosts]; hosts];
    for &Flow { route: (from, to), .. } in rounds.iter().flatten().filter(|flow| flow.slowed) {
        slowed[from][to] = true;
        slowed[to][from] = true;
    }
    let rack_of = |seed: usize| {
        let differences = |host: &usize| {
            slowed[seed].iter().zip(&slowed[*host]).filter(|(own, other)| own != other).count()
        };
        let mut nearest: Vec<usize> = (0..hosts).collect();
        nearest.sort_by_cached_key(differences);
        let mut rack = vec![false; hosts];
        for host in nearest {
            rack[host] = (0..hosts).all(|member| !(rack[member] && slowed[member][host]));
        }
        rack
    };
    (0..hosts).map(rack_of).collect()
}

/// The cuts worth a look, with the likeliest first. `groups` are those that the list of hosts names.
pub fn candidates(hosts: usize, groups: Vec<Vec<bool>>, rounds: &[Vec<Flow>]) -> Vec<Cut> {
    let mut sets = groups;
    if hosts <= MAX_HOSTS_FOR_SEARCH {
        sets.extend(likely_racks(hosts, rounds));
    }
    if hosts <= MAX_HOSTS_FOR_ALL_CUTS {
        sets.extend(
            (0..1_usize << (hosts - 1)).map(|bits| (0..hosts).map(|host| (bits >> host) & 1 == 1).collect()),
        );
    } else if sets.len() <= MAX_RACKS_TO_JOIN {
        for one in 0..sets.len() {
            for other in 0..one {
                sets.push((0..hosts).map(|host| sets[one][host] || sets[other][host]).collect());
            }
        }
    }
    let mut seen = BTreeSet::new();
    let cuts = sets.iter().filter_map(|set| Cut::around(set)).filter(|cut| seen.insert(cut.clone()));
    cuts.chain([Cut::Everything]).collect()
}

/// The cut that best explains the open flows, if any does. `settled` are out of the running.
pub fn best(candidates: &[Cut], settled: &BTreeSet<Cut>, rounds: &[Vec<Flow>]) -> Option<Cut> {
    let better_than = |least: f64, cuts: &[Cut]| {
        let scored = cuts.iter().filter(|cut| !settled.contains(cut)).map(|cut| (cut.score(rounds), cut));
        let best =
            scored.filter(|(score, _)| *score > least).min_by(|first, second| second.0.total_cmp(&first.0));
        best.map(|(score, cut)| (score, cut.clone()))
    };
    let (mut score, mut cut) = better_than(0.0, candidates)?;
    // A guessed rack may be wrong by a host or two.
    while matches!(&cut, Cut::Between(sides) if sides.len() <= MAX_HOSTS_FOR_SEARCH) {
        let Some(better) = better_than(score, &cut.neighbours()) else { break };
        (score, cut) = better;
    }
    Some(cut)
}
