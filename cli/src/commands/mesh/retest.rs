//! After the rounds of `pairs`: suspects are run again alone, and those that are better for it are explained.
//!
//! A bottleneck is believed only once tests chosen to cross it have filled it again. A round that none explains is
//! run again as it was, which tells contention from a passing fault.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::cuts::{self, Cut, FULL, Flow, OVERLOADED};
use super::groups::range_of;
use super::pattern::Route;
use super::suspects::{self, Bests, Standard, rate, unhindered};
use crate::gate::Assertion;
use crate::results::Metric;
use crate::results::mesh::{Mesh, Outcome, Pair, Trial, TrialKind};

/// The rounds that test one cut.
const MAX_PROBES: usize = 6;
/// One late retransmission costs a short test a fifth of its rate, so a mild shortfall must show this many times.
const POOR_RUNS: usize = 3;
/// Cuts that may be tested, beside one for each two hosts.
const SPARE_CUTS: usize = 8;
/// TCP shares unevenly, but a test with less than this of an even share each time is starved.
const STARVED: f64 = 0.45;
/// A test with less than this of its rate is not slow by chance.
const BADLY_SLOWED: f64 = 0.5;
const PROBING: &str = "loading a shared bottleneck";

pub trait Tester {
    /// Runs these tests at once, and lists in `mesh` those that fail. `None` once it is cancelled.
    fn test(&mut self, mesh: &mut Mesh, routes: &[Route], purpose: &str) -> Option<Vec<Pair>>;
}

pub struct Bottleneck {
    pub cut: Cut,
    /// The directions in which it was full.
    pub lanes: [bool; 2],
    /// The places of the pairs that it slowed.
    pub slowed: Vec<usize>,
    /// The median of those, alone.
    pub alone: f64,
    /// Several tests carry less together than one does alone, which sharing does not explain.
    pub collapses: bool,
}

struct Retests<'a> {
    mesh: &'a mut Mesh,
    tester: &'a mut dyn Tester,
    standard: Standard<'a>,
    routes: Vec<Route>,
    /// The pattern's rounds, and then those that were added.
    rounds: Vec<Vec<Flow>>,
    /// For each of the pattern's rounds that was run again, the places of those runs in `rounds`.
    replays: BTreeMap<usize, Vec<usize>>,
    bottlenecks: Vec<Bottleneck>,
}

/// Gives each suspect its outcome, and the figures that count. At most `limit` are run alone.
pub fn run(
    mesh: &mut Mesh,
    tester: &mut dyn Tester,
    assertions: &[Assertion],
    limit: usize,
) -> Vec<Bottleneck> {
    let mut retests = Retests {
        standard: Standard { main: mesh.main_metric(), assertions },
        routes: suspects::routes(mesh),
        mesh,
        tester,
        rounds: Vec::new(),
        replays: BTreeMap::new(),
        bottlenecks: Vec::new(),
    };
    if limit > 0 && retests.test_alone(limit).is_some() {
        retests.explain();
    }
    retests.bottlenecks
}

impl Retests<'_> {
    /// Runs the pairs at these places at once, and returns those that have a result.
    fn test(&mut self, places: &[usize], kind: TrialKind, purpose: &str) -> Option<Vec<usize>> {
        let routes: Vec<Route> = places.iter().map(|&place| self.routes[place]).collect();
        let mut tested = Vec::new();
        for result in self.tester.test(self.mesh, &routes, purpose)? {
            let pairs = &mut self.mesh.pairs;
            let place = *places.iter().find(|&&place| pairs[place].from == result.from)?;
            pairs[place].add_trial(Trial { kind, round: result.round, summary: result.summary });
            tested.push(place);
        }
        Some(tested)
    }

    /// Adds a round of these pairs to what is known, and returns its place.
    fn test_together(&mut self, places: &[usize], kind: TrialKind, purpose: &str) -> Option<usize> {
        let tested = self.test(places, kind, purpose)?;
        let wanted: BTreeSet<usize> = tested.iter().copied().collect();
        let first_flows: HashMap<usize, Flow> = (self.rounds[..self.mesh.rounds].iter().flatten())
            .filter(|flow| wanted.contains(&flow.pair))
            .map(|&flow| (flow.pair, flow))
            .collect();
        let flow = |place: &usize| {
            let pair = &self.mesh.pairs[*place];
            let (first, run) = (first_flows[place], &pair.trials.last()?.summary);
            let slowed = self.standard.is_worse(run, unhindered(pair)) || rate(run) < first.expected * FULL;
            Some(Flow { rate: rate(run), slowed, open: false, ..first })
        };
        let flows = tested.iter().filter_map(flow).collect();
        self.rounds.push(flows);
        Some(self.rounds.len() - 1)
    }

    /// What one test does alone may show that others can do better too, so there are several waves.
    fn test_alone(&mut self, mut limit: usize) -> Option<()> {
        loop {
            let suspects = self.standard.suspects(self.mesh, &self.routes);
            for &place in &suspects {
                self.mesh.pairs[place].retest = Some(Outcome::Unconfirmed);
            }
            let count = suspects.len().min(limit);
            if count == 0 {
                return Some(());
            }
            limit -= count;
            let bests = self.standard.bests(self.mesh, &self.routes);
            for (number, &place) in suspects[..count].iter().enumerate() {
                let purpose = format!("suspect {} of {count}, alone", number + 1);
                loop {
                    let has_result = !self.test(&[place], TrialKind::Alone, &purpose)?.is_empty();
                    if !has_result || self.is_clear(place, &bests) {
                        break;
                    }
                }
                let pair = &self.mesh.pairs[place];
                if pair.alone().is_some() && !self.standard.was_hindered(pair) {
                    self.settle(place, Outcome::SameAlone);
                }
            }
        }
    }

    /// Whether the runs of a pair so far say how it does alone.
    fn is_clear(&self, place: usize, bests: &[Bests; 2]) -> bool {
        let route = self.routes[place];
        let [first, alone @ ..] = &self.mesh.pairs[place].trials[..] else { return true };
        let poor = alone.iter().filter(|trial| self.standard.is_poor(&trial.summary, route, bests)).count();
        let earlier = &alone.iter().nth_back(1).unwrap_or(first).summary;
        let last = &alone.last().unwrap_or(first).summary;
        let agree = !self.standard.is_worse(earlier, last) && !self.standard.is_worse(last, earlier);
        let is_far_behind = bests[0].share(route, last).is_some_and(|share| share < BADLY_SLOWED);
        let is_mild = suspects::is_behind(last, route, bests) && !is_far_behind;
        poor * 2 < alone.len() || poor == POOR_RUNS || (poor == alone.len() && agree && !is_mild)
    }

    fn settle(&mut self, place: usize, outcome: Outcome) {
        let pair = &mut self.mesh.pairs[place];
        pair.retest = Some(outcome);
        let keeps_first = outcome == Outcome::Contention;
        pair.summary = if keeps_first { pair.first() } else { unhindered(pair) }.clone();
    }

    /// The pairs of a round of the pattern that were better alone, with no outcome yet.
    fn unexplained(&self, round: usize) -> Vec<usize> {
        let is_unexplained = |&place: &usize| {
            let pair = &self.mesh.pairs[place];
            pair.retest == Some(Outcome::Unconfirmed) && pair.alone().is_some()
        };
        self.rounds[round].iter().map(|flow| flow.pair).filter(is_unexplained).collect()
    }

    /// The place in `rounds` of a round's replay with this number, from 0. Each is run once, for all its pairs.
    fn replay(&mut self, round: usize, number: usize) -> Option<usize> {
        if self.replays.entry(round).or_default().len() == number {
            let places: Vec<usize> = self.rounds[round].iter().map(|flow| flow.pair).collect();
            let replay =
                self.test_together(&places, TrialKind::Replay, &format!("round {} again", round + 1))?;
            self.replays.entry(round).or_default().push(replay);
        }
        Some(self.replays[&round][number])
    }

    /// For each flow of a round that crossed a sound bottleneck which was full, by its pair: an even share of that.
    fn even_shares(&self, round: usize) -> HashMap<usize, f64> {
        let mut shares = HashMap::new();
        for Bottleneck { cut, lanes, .. } in self.bottlenecks.iter().filter(|found| !found.collapses) {
            let fitted = cut.fit(&self.rounds);
            for lane in (0..2).filter(|&lane| lanes[lane] && fitted[lane].full.contains(&round)) {
                let crossing = || self.rounds[round].iter().filter(|flow| cut.lane(flow.route) == Some(lane));
                let even = fitted[lane].capacity / crossing().count() as f64;
                for flow in crossing() {
                    let share = shares.entry(flow.pair).or_insert(even);
                    *share = even.min(*share);
                }
            }
        }
        shares
    }

    /// Runs a pair's round again until it is clear why it did better alone. Without a result it stays unconfirmed.
    fn judge_by_replays(&mut self, round: usize, place: usize) -> Option<Outcome> {
        let mut poor = 0;
        for number in 0.. {
            let replay = self.replay(round, number)?;
            let flows = &self.rounds[replay];
            let Some(own) = flows.iter().find(|flow| flow.pair == place) else { break };
            let shares = self.even_shares(replay);
            // A fault of contention may hit another test each time.
            let is_badly_slowed =
                |flow: &Flow| flow.rate < flow.expected * BADLY_SLOWED && !shares.contains_key(&flow.pair);
            if flows.iter().any(is_badly_slowed) && (own.slowed || self.bottlenecks.is_empty()) {
                return Some(Outcome::Contention);
            }
            let has_its_share = shares.get(&place).is_some_and(|even| own.rate > even * STARVED);
            if has_its_share && rate(self.mesh.pairs[place].first()) > 0.0 {
                return Some(Outcome::Shared);
            }
            poor += usize::from(own.slowed);
            if poor == POOR_RUNS {
                return Some(Outcome::Contention);
            } else if poor * 2 <= number {
                return Some(Outcome::Once);
            }
        }
        Some(Outcome::Unconfirmed)
    }

    fn explain(&mut self) -> Option<()> {
        let bests = Bests::of_pairs(Metric::Rate, self.mesh, &self.routes);
        self.rounds = vec![Vec::new(); self.mesh.rounds];
        for (place, (pair, &route)) in self.mesh.pairs.iter().zip(&self.routes).enumerate() {
            let own = rate(pair.first());
            let slowed = pair.retest == Some(Outcome::Unconfirmed)
                && (pair.alone().is_some() || bests.is_missed_by(route, own));
            let guess = bests.expected(route).filter(|_| slowed).unwrap_or(own);
            let expected = pair.alone().map_or(guess, rate);
            self.rounds[pair.round - 1].push(Flow {
                route,
                pair: place,
                rate: own,
                expected,
                slowed,
                open: slowed,
            });
        }
        // A lone slowed test is more often chance than a bottleneck, and a replay is the cheaper way to know.
        for round in 0..self.mesh.rounds {
            let is_lone = self.rounds[round].iter().filter(|flow| flow.open).count() == 1;
            if is_lone && !self.unexplained(round).is_empty() {
                let replay = self.replay(round, 0)?;
                let recurs = self.rounds[replay].iter().any(|flow| flow.slowed);
                for flow in &mut self.rounds[round] {
                    flow.open &= recurs;
                }
            }
        }
        if self.standard.main == Metric::Rate && self.rounds.iter().flatten().any(|flow| flow.open) {
            self.find_bottlenecks()?;
        }
        for round in 0..self.mesh.rounds {
            for place in self.unexplained(round) {
                match self.judge_by_replays(round, place)? {
                    Outcome::Unconfirmed => {}
                    outcome => self.settle(place, outcome),
                }
            }
        }
        Some(())
    }

    fn find_bottlenecks(&mut self) -> Option<()> {
        let hosts = &self.mesh.hosts;
        let names: BTreeSet<&String> = hosts.iter().filter_map(|host| host.group.as_ref()).collect();
        let members = |name: &String| hosts.iter().map(|host| host.group.as_ref() == Some(name)).collect();
        let candidates =
            cuts::candidates(hosts.len(), names.into_iter().map(members).collect(), &self.rounds);
        // Few tests that were better alone warrant few probes, whatever the suspects that were not tested again.
        let hindered = self.mesh.pairs.iter().filter(|pair| self.standard.was_hindered(pair)).count();
        let most = (SPARE_CUTS + hosts.len() / 2).min(hindered * 2);
        let mut probed = BTreeMap::<Cut, [bool; 2]>::new();
        let mut settled = BTreeSet::new();
        // Probes add to what is known, so a cut must be the best both before and after its own.
        while let Some(cut) = cuts::best(&candidates, &settled, &self.rounds) {
            if let Some(&lanes) = probed.get(&cut) {
                let lanes = self.beyond_the_known(&cut, lanes)?;
                self.accept(&cut, lanes);
                settled.insert(cut);
            } else if probed.len() < most {
                let lanes = self.probe(&cut)?;
                probed.insert(cut, lanes);
            } else {
                break;
            }
        }
        Some(())
    }

    /// Loads a cut as fully as its hosts can, in both directions. Returns those in which tests were slowed.
    fn probe(&mut self, cut: &Cut) -> Option<[bool; 2]> {
        let lanes = cut.fit(&self.rounds);
        let first = usize::from(lanes[1].explained > lanes[0].explained);
        let crossing =
            |round: usize| self.rounds[round].iter().filter(|flow| cut.lane(flow.route) == Some(first));
        let worst = lanes[first]
            .full
            .iter()
            .max_by_key(|&&round| crossing(round).filter(|flow| flow.open).count())?;
        // The first probe repeats tests that were slowed. The others pair the hosts anew, until each has had a turn.
        let mut routes: Vec<Route> = crossing(*worst).map(|flow| flow.route).collect();
        let mut sides = cut.sides(self.mesh.hosts.len());
        let senders: BTreeSet<usize> = self.routes.iter().map(|route| route.0).collect();
        for side in &mut sides {
            side.retain(|host| senders.contains(host));
        }
        let places: HashMap<Route, usize> = self.routes.iter().copied().zip(0..).collect();
        let mut turns = vec![[0; 2]; self.mesh.hosts.len()];
        let mut slowed = [false; 2];
        for probe in 0..MAX_PROBES {
            let lane = (first + probe) % 2;
            if *cut != Cut::Everything {
                let [senders, mut receivers] = [lane, 1 - lane].map(|side| {
                    let mut idle = sides[side].clone();
                    idle.retain(|&host| routes.iter().all(|route| route.0 != host && route.1 != host));
                    idle.sort_by_key(|&host| turns[host][lane]);
                    idle
                });
                receivers.truncate(senders.len());
                receivers.reverse();
                routes.extend(senders.into_iter().zip(receivers));
            }
            for &(from, to) in &routes {
                turns[from][lane] += 1;
                turns[to][lane] += 1;
            }
            let tests: Vec<usize> =
                routes.drain(..).filter_map(|route| places.get(&route).copied()).collect();
            let round = self.test_together(&tests, TrialKind::Probe, PROBING)?;
            slowed[lane] |= self.rounds[round].iter().any(|flow| flow.slowed);
            let is_refuted = !slowed[first] || cut.fit(&self.rounds)[first].explained == 0;
            let all_had_a_turn = sides.iter().flatten().all(|&host| !turns[host].contains(&0));
            if is_refuted || all_had_a_turn || *cut == Cut::Everything {
                break;
            }
        }
        Some(if slowed[first] { slowed } else { [false; 2] })
    }

    /// The lanes that are overloaded by other tests too than those which were slowed, and with no known bottleneck
    /// overloaded. Else one bad link, or a known bottleneck, would pass for this one.
    fn beyond_the_known(&mut self, cut: &Cut, mut lanes: [bool; 2]) -> Option<[bool; 2]> {
        for (lane, is_proven) in lanes.iter_mut().enumerate() {
            if *is_proven && cut.fit(&self.rounds)[lane].explained > 0 {
                let tests = self.fresh_tests(cut, lane);
                *is_proven = tests.len() > 1 && {
                    let round = self.test_together(&tests, TrialKind::Probe, PROBING)?;
                    let sum = |figure: fn(&Flow) -> f64| self.rounds[round].iter().map(figure).sum::<f64>();
                    sum(|flow| flow.rate) < sum(|flow| flow.expected) * OVERLOADED
                };
            }
        }
        Some(lanes)
    }

    /// As many tests in a lane as fit the known bottlenecks. They leave out the one that was slowed the most.
    fn fresh_tests(&self, cut: &Cut, lane: usize) -> Vec<usize> {
        let mut room: Vec<[f64; 2]> = self
            .bottlenecks
            .iter()
            .map(|found| found.cut.fit(&self.rounds).map(|lane| lane.capacity))
            .collect();
        let mut used = BTreeSet::new();
        let known = |route: Route| {
            let lanes = self.bottlenecks.iter().enumerate();
            lanes.filter_map(move |(place, found)| {
                Some((place, found.cut.lane(route).filter(|&lane| found.lanes[lane])?))
            })
        };
        let mut flows: Vec<&Flow> = self.rounds[..self.mesh.rounds]
            .iter()
            .flatten()
            .filter(|flow| cut.lane(flow.route) == Some(lane))
            .collect();
        let share = |flow: &&&Flow| flow.rate / flow.expected;
        let worst =
            flows.iter().filter(|flow| flow.open).min_by(|one, other| share(one).total_cmp(&share(other)));
        let worst = worst.map(|flow| flow.route);
        // The other hosts must not pair off so that only that one is left.
        let is_free = |flow: &Flow| worst.is_none_or(|worst| flow.route.0 != worst.0);
        flows.sort_by_cached_key(|flow| (known(flow.route).count(), is_free(flow), flow.open));
        let mut busy = BTreeSet::new();
        let mut tests = Vec::new();
        for &Flow { route: route @ (from, to), pair, expected, .. } in flows {
            let fits = known(route)
                .all(|(found, lane)| !used.contains(&(found, lane)) || room[found][lane] >= expected);
            if fits && Some(route) != worst && !busy.contains(&from) && !busy.contains(&to) {
                busy.extend([from, to]);
                for (found, lane) in known(route) {
                    used.insert((found, lane));
                    room[found][lane] -= expected;
                }
                tests.push(pair);
            }
        }
        tests
    }

    fn accept(&mut self, cut: &Cut, confirmed: [bool; 2]) {
        let fitted = cut.fit(&self.rounds);
        let lanes = [0, 1].map(|lane| confirmed[lane] && !fitted[lane].full.is_empty());
        if (0..2).all(|lane| !lanes[lane] || fitted[lane].explained == 0) {
            return;
        }
        let mut found =
            Bottleneck { cut: cut.clone(), lanes, slowed: Vec::new(), alone: 0.0, collapses: false };
        for lane in (0..2).filter(|&lane| lanes[lane]) {
            let mut shares = Vec::new();
            for &round in fitted[lane].full.iter().filter(|&&round| round < self.mesh.rounds) {
                let crossing =
                    self.rounds[round].iter_mut().filter(|flow| cut.lane(flow.route) == Some(lane));
                let crossing: Vec<&mut Flow> = crossing.collect();
                let even_share = fitted[lane].capacity / crossing.len() as f64;
                for flow in crossing.into_iter().filter(|flow| flow.slowed) {
                    flow.open = false;
                    shares.push((*flow, even_share));
                }
            }
            let mut alone: Vec<f64> = shares.iter().map(|(flow, _)| flow.expected).collect();
            alone.sort_by(f64::total_cmp);
            let alone = range_of(&alone).map_or(0.0, |[_, median, _]| median);
            let collapses = fitted[lane].capacity < alone * FULL;
            found.alone = found.alone.max(alone);
            found.collapses |= collapses;
            for (flow, even_share) in shares {
                if flow.rate <= if collapses { 0.0 } else { even_share * STARVED } {
                    continue;
                }
                found.slowed.push(flow.pair);
                if self.mesh.pairs[flow.pair].alone().is_some() {
                    self.settle(flow.pair, if collapses { Outcome::Contention } else { Outcome::Shared });
                }
            }
        }
        self.bottlenecks.push(found);
    }
}
