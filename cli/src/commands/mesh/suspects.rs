//! Which tests of a round may have been held back by the others, and so are run again alone.

use std::collections::{HashMap, HashSet};

use super::findings::smallest_lost_frame;
use super::outliers::{self, is_worse};
use super::pattern::Route;
use crate::gate::Assertion;
use crate::results::mesh::{Grid, Mesh, Pair};
use crate::results::{Metric, Summary};

/// In a round where a test was held back, so may one have been that is this little below its best.
const SLIGHTLY_SLOW: f64 = 0.97;
/// The links of a host that stands out that are tested again. They show whether it is the host.
const LINKS_OF_A_HOST: usize = 3;
/// In seconds. The figures of a shorter test are those of its start, and say nothing of sharing.
const SHORTEST_TEST: f64 = 0.05;

pub fn holds(assertion: &Assertion, run: &Summary) -> bool {
    assertion.judge(&[run]).iter().all(|verdict| verdict.passed)
}

pub fn value(run: &Summary, metric: Metric) -> Option<f64> {
    run.directions[0].value(metric)
}

pub fn rate(run: &Summary) -> f64 {
    value(run, Metric::Rate).unwrap_or(0.0)
}

/// What is known of a pair that has the network to itself.
pub fn unhindered(pair: &Pair) -> &Summary {
    pair.alone().unwrap_or(&pair.summary)
}

/// The route of each of a mesh's pairs.
pub fn routes(mesh: &Mesh) -> Vec<Route> {
    let places: HashMap<&str, usize> = mesh.hosts.iter().map(|host| &*host.name).zip(0..).collect();
    mesh.pairs.iter().map(|pair| (places[&*pair.from], places[&*pair.to])).collect()
}

/// The best figure of each host, as a sender and as a receiver.
pub struct Bests {
    metric: Metric,
    of_hosts: Vec<[Option<f64>; 2]>,
}

impl Bests {
    pub fn of(metric: Metric, hosts: usize, figures: impl Iterator<Item = (Route, f64)>) -> Self {
        let better = if metric.higher_is_better() { f64::max } else { f64::min };
        let mut of_hosts = vec![[None; 2]; hosts];
        for ((from, to), value) in figures {
            for (role, host) in [from, to].into_iter().enumerate() {
                let best: &mut Option<f64> = &mut of_hosts[host][role];
                *best = Some(best.map_or(value, |best| better(best, value)));
            }
        }
        Self { metric, of_hosts }
    }

    pub fn of_pairs(metric: Metric, mesh: &Mesh, routes: &[Route]) -> Self {
        let figures = routes.iter().zip(&mesh.pairs);
        let figures = figures.filter_map(|(&route, pair)| Some((route, value(unhindered(pair), metric)?)));
        Self::of(metric, mesh.hosts.len(), figures)
    }

    /// What both ends of a route have shown that they can do.
    pub fn expected(&self, (from, to): Route) -> Option<f64> {
        let worse = if self.metric.higher_is_better() { f64::min } else { f64::max };
        Some(worse(self.of_hosts[from][0]?, self.of_hosts[to][1]?))
    }

    /// How much of the expected a run achieved: less than 1 if it is worse.
    pub fn share(&self, route: Route, run: &Summary) -> Option<f64> {
        let (own, expected) = (value(run, self.metric)?, self.expected(route)?);
        Some(if self.metric.higher_is_better() { own / expected } else { expected / own })
    }

    pub fn is_missed_by(&self, route: Route, value: f64) -> bool {
        self.expected(route).is_some_and(|expected| is_worse(self.metric, value, expected))
    }
}

pub fn is_behind(run: &Summary, route: Route, bests: &[Bests; 2]) -> bool {
    bests.iter().any(|bests| value(run, bests.metric).is_some_and(|own| bests.is_missed_by(route, own)))
}

/// What makes one run of a pair worse than another.
pub struct Standard<'a> {
    pub main: Metric,
    pub assertions: &'a [Assertion],
}

impl Standard<'_> {
    /// No retest takes damage back.
    fn thresholds(&self) -> impl Iterator<Item = &Assertion> {
        self.assertions.iter().filter(|assertion| assertion.metric() != Metric::Damaged)
    }

    pub fn is_worse(&self, run: &Summary, other: &Summary) -> bool {
        let by_figure = [self.main, Metric::Loss].into_iter().any(|metric| {
            value(run, metric)
                .zip(value(other, metric))
                .is_some_and(|(own, usual)| is_worse(metric, own, usual))
        });
        by_figure || self.thresholds().any(|assertion| !holds(assertion, run) && holds(assertion, other))
    }

    /// Whether a run would be held against its pair.
    pub fn is_poor(&self, run: &Summary, route: Route, bests: &[Bests; 2]) -> bool {
        is_behind(run, route, bests) || self.thresholds().any(|assertion| !holds(assertion, run))
    }

    pub fn bests(&self, mesh: &Mesh, routes: &[Route]) -> [Bests; 2] {
        [self.main, Metric::Loss].map(|metric| Bests::of_pairs(metric, mesh, routes))
    }

    /// Whether it did better alone than in its round.
    pub fn was_hindered(&self, pair: &Pair) -> bool {
        pair.alone().is_some_and(|alone| self.is_worse(pair.first(), alone))
    }

    /// The places in `mesh.pairs` of the suspects that have had no retest, with the most telling first.
    pub fn suspects(&self, mesh: &Mesh, routes: &[Route]) -> Vec<usize> {
        let bests = self.bests(mesh, routes);
        let mut round_sizes = HashMap::<usize, usize>::new();
        for round in
            mesh.pairs.iter().map(|pair| pair.round).chain(mesh.failed_pairs.iter().map(|pair| pair.round))
        {
            *round_sizes.entry(round).or_default() += 1;
        }
        let crowded: HashSet<usize> =
            mesh.pairs.iter().filter(|pair| self.was_hindered(pair)).map(|pair| pair.round).collect();
        let named = named_links(mesh, self.main);
        let share = |place: usize| bests[0].share(routes[place], &mesh.pairs[place].summary);
        let is_suspect = |&place: &usize| {
            let pair = &mesh.pairs[place];
            let is_slightly_slow = self.main == Metric::Rate
                && crowded.contains(&pair.round)
                && share(place).is_some_and(|share| share < SLIGHTLY_SLOW);
            let stands_out =
                named.contains(&place) || is_behind(&pair.summary, routes[place], &bests) || is_slightly_slow;
            let is_open = pair.retest.is_none() && round_sizes[&pair.round] > 1;
            is_open
                && smallest_lost_frame(&[pair]).is_none()
                && ((stands_out && pair.measured().seconds >= SHORTEST_TEST)
                    || self.thresholds().any(|assertion| !holds(assertion, &pair.summary)))
        };
        let mut suspects: Vec<(usize, f64)> = (0..mesh.pairs.len())
            .filter(is_suspect)
            .map(|place| (place, share(place).unwrap_or(0.0)))
            .collect();
        suspects.sort_by(|first, second| first.1.total_cmp(&second.1));
        // The worst of each host come before the rest of any, so that one host cannot use up the retests.
        let mut taken = vec![0; mesh.hosts.len()];
        let turn = |(place, _): (usize, f64)| {
            let (from, to) = routes[place];
            taken[from] += 1;
            taken[to] += 1;
            (usize::max(taken[from], taken[to]), place)
        };
        let mut turns: Vec<(usize, usize)> = suspects.into_iter().map(turn).collect();
        turns.sort_by_key(|&(turn, _)| turn);
        turns.into_iter().map(|(_, place)| place).collect()
    }
}

/// The tests behind the links that would be named now, and a few of each such host.
fn named_links(mesh: &Mesh, main: Metric) -> HashSet<usize> {
    let found = outliers::find(&Grid::of(mesh), main);
    let mut wanted: HashMap<[Option<&str>; 2], usize> = HashMap::new();
    for outlier in &found {
        let ends = [outlier.from.as_deref(), outlier.to.as_deref()];
        wanted.insert(ends, if ends.contains(&None) { LINKS_OF_A_HOST } else { usize::MAX });
    }
    let mut places = HashSet::new();
    for (place, pair) in mesh.pairs.iter().enumerate() {
        let (from, to) = (Some(&*pair.from), Some(&*pair.to));
        for ends in [[from, to], [from, None], [None, to]] {
            if let Some(left @ 1..) = wanted.get_mut(&ends) {
                *left -= 1;
                places.insert(place);
            }
        }
    }
    places
}
