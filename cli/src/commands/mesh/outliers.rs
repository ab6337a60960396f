//! The hosts and links that stand out from their peers, by a low rate, by loss or by a long round trip.

use std::collections::{BTreeMap, HashSet};

use crate::gate::pooling::{Pool, overall};
use crate::results::Metric;
use crate::results::mesh::{Cell, Grid, Outlier, commonest};

/// This many median absolute deviations are three standard deviations.
const DEVIATIONS: f64 = 4.5;
/// However alike or unlike its peers are, a rate stands out when it is this much lower.
const RATE_SHORTFALL: (f64, f64) = (0.15, 0.5);
/// In percentage points.
const LEAST_EXTRA_LOSS: f64 = 0.5;
/// In microseconds. A round trip must also be twice the usual one.
const LEAST_EXTRA_DELAY: f64 = 100.0;
/// Against a single other link, there is no telling which of the two is the usual one.
pub const LEAST_PEERS: usize = 2;

/// What is usual among some figures, and how far from it is still usual.
#[derive(Clone, Copy)]
struct Norm {
    metric: Metric,
    usual: f64,
    slack: f64,
}

/// Of only two values the better one, since of two hosts it is the worse that stands out.
fn median(metric: Metric, values: &mut [f64]) -> Option<f64> {
    values.sort_by(f64::total_cmp);
    match *values {
        [lower, higher] => Some(if metric == Metric::Rate { higher } else { lower }),
        _ => Some(values[values.len().checked_sub(1)? / 2].midpoint(values[values.len() / 2])),
    }
}

/// The least by which a figure must be worse than `usual` to matter.
fn least_slack(metric: Metric, usual: f64) -> f64 {
    match metric {
        Metric::Rate => usual * RATE_SHORTFALL.0,
        Metric::Loss => LEAST_EXTRA_LOSS,
        _ => usual.max(LEAST_EXTRA_DELAY),
    }
}

/// Whether `value` is worse than `usual` by enough to matter.
pub fn is_worse(metric: Metric, value: f64, usual: f64) -> bool {
    Norm { metric, usual, slack: least_slack(metric, usual) }.is_missed_by(value)
}

impl Norm {
    fn of(metric: Metric, values: impl Iterator<Item = f64>) -> Option<Self> {
        let mut values: Vec<f64> = values.collect();
        let usual = median(metric, &mut values)?;
        values.iter_mut().for_each(|value| *value = (*value - usual).abs());
        let spread = DEVIATIONS * median(Metric::Loss, &mut values)?;
        let most = if metric == Metric::Rate { usual * RATE_SHORTFALL.1 } else { f64::INFINITY };
        let slack = spread.max(least_slack(metric, usual)).min(most);
        Some(Self { metric, usual, slack })
    }

    fn is_missed_by(self, value: f64) -> bool {
        (if self.metric == Metric::Rate { self.usual - value } else { value - self.usual }) > self.slack
    }

    fn outlier(self, ends: [Option<&str>; 2], value: f64, limit: &str) -> Outlier {
        let (subject, verb) = match ends {
            [Some(from), Some(to)] => (format!("link {from} -> {to}"), "carries"),
            [Some(from), None] => (format!("host {from}"), "sends"),
            [None, to] => (format!("host {}", to.unwrap_or_default()), "receives"),
        };
        let [shown, usual] = [value, self.usual].map(|value| self.metric.show(value));
        let finding = match self.metric {
            Metric::Rate => format!("{verb} {shown}"),
            Metric::P50 if ends[0].is_none() => format!("answers in {shown}"),
            Metric::P50 => format!("has a round trip of {shown}"),
            _ => format!("loses {shown} of what it {}", verb.replace("receives", "is sent")),
        };
        let [from, to] = ends.map(|name| name.map(str::to_owned));
        let cause = match self.metric {
            Metric::P50 => String::new(),
            _ => format!("; limit: {}", limit.replace('_', " ")),
        };
        Outlier {
            text: format!("{subject} {finding}, against {usual} for its peers{cause}"),
            from,
            to,
            figure: self.metric.key().to_owned(),
            value,
            usual: self.usual,
            limit: limit.to_owned(),
            ..Outlier::default()
        }
    }
}

/// Hosts first. A link is named only if neither of its hosts explains it, and nothing is named twice.
pub fn find(grid: &Grid<'_>, main: Metric) -> Vec<Outlier> {
    let (mut found, mut named) = (Vec::new(), HashSet::new());
    for metric in [main, Metric::Loss] {
        let mut links: Vec<([usize; 2], f64, &Cell<'_>)> = (grid.cells.iter())
            .filter_map(|(&(from, to), cell)| Some(([from, to], overall(metric, &cell.runs())?, cell)))
            .filter(|link| link.1.is_finite())
            .collect();
        let mut name = |norm: Norm, ends: [Option<usize>; 2], value: f64, limit: &str| {
            let names = ends.map(|end| end.map(|host| grid.names[host]));
            found.extend(named.insert(ends).then(|| norm.outlier(names, value, limit)));
        };
        // The norm among its own links, for each sender and receiver that stands out.
        let mut odd_hosts = BTreeMap::new();
        for side in [0, 1] {
            let mut by_host = BTreeMap::<usize, Vec<_>>::new();
            // A sender that is already named says nothing of its receivers.
            let telling = links.iter().filter(|link| !odd_hosts.contains_key(&(0, link.0[0])));
            telling.for_each(|link| by_host.entry(link.0[side]).or_default().push(link));
            let norms: BTreeMap<usize, Norm> = (by_host.iter())
                .filter_map(|(&host, own)| Some((host, Norm::of(metric, own.iter().map(|link| link.1))?)))
                .collect();
            let Some(peers) = Norm::of(metric, norms.values().map(|norm| norm.usual)) else { continue };
            // With one link, the fault may be at either end.
            for (host, own) in norms.into_iter().filter(|(host, _)| by_host[host].len() > 1) {
                if peers.is_missed_by(own.usual) {
                    let limit = commonest(by_host[&host].iter().map(|link| link.2.limit()));
                    name(peers, [0, 1].map(|end| (end == side).then_some(host)), own.usual, limit);
                    odd_hosts.insert((side, host), own);
                }
            }
        }
        let norms_of = |ends: [usize; 2]| {
            [0, 1]
                .into_iter()
                .filter_map(|side| odd_hosts.get(&(side, ends[side])))
                .copied()
                .collect::<Vec<_>>()
        };
        let ordinary = links.iter().filter(|link| norms_of(link.0).is_empty());
        let ordinary_count = ordinary.clone().count();
        let Some(peers) = Norm::of(metric, ordinary.map(|link| link.1)) else { continue };
        links.retain(|&(ends, value, _)| {
            let own = norms_of(ends);
            let peer_count = ordinary_count - usize::from(own.is_empty());
            peer_count >= LEAST_PEERS && own.iter().chain([&peers]).all(|norm| norm.is_missed_by(value))
        });
        links.sort_by(|first, second| {
            (second.1 - peers.usual).abs().total_cmp(&(first.1 - peers.usual).abs())
        });
        links.into_iter().for_each(|(ends, value, cell)| name(peers, ends.map(Some), value, cell.limit()));
    }
    let is_named = |from, to| {
        [[Some(from), Some(to)], [Some(from), None], [None, Some(to)]].iter().any(|ends| named.contains(ends))
    };
    for (&(from, to), cell) in grid.cells.iter().filter(|&(&(from, to), _)| !is_named(from, to)) {
        found.extend(dead_link([grid.names[from], grid.names[to]], cell));
    }
    found
}

/// A link that delivered nothing is a finding, whatever its peers and its other repeats did.
fn dead_link([from, to]: [&str; 2], cell: &Cell<'_>) -> Option<Outlier> {
    let rates = Pool::of(Metric::Rate, &cell.evidence(Metric::Rate), 0)?;
    let dead = rates.dead().len();
    (dead > 0).then(|| Outlier {
        text: format!(
            "link {from} -> {to} delivered nothing in {dead} of {} test(s)",
            rates.readings().len()
        ),
        from: Some(from.to_owned()),
        to: Some(to.to_owned()),
        figure: Metric::Rate.key().to_owned(),
        value: 0.0,
        usual: rates.overall().value,
        limit: cell.limit().to_owned(),
        ..Outlier::default()
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::commands::mesh::pattern::Pattern;
    use crate::results::mesh::{Mesh, Pair};

    /// `link` gives a rate and a loss.
    fn named(
        pattern: Pattern,
        hosts: usize,
        mut link: impl FnMut(usize, usize) -> (f64, f64),
    ) -> Vec<String> {
        let pair = |(from, to): (usize, usize)| {
            let (rate, loss) = link(from, to);
            Pair::with(&from.to_string(), &to.to_string(), &[(Metric::Rate, rate), (Metric::Loss, loss)])
        };
        let mesh =
            Mesh { pairs: pattern.routes(hosts, 0).into_iter().map(pair).collect(), ..Mesh::default() };
        let words =
            |found: Outlier| format!("{}>{}", found.from.unwrap_or_default(), found.to.unwrap_or_default());
        find(&Grid::of(&mesh), Metric::Rate).into_iter().map(words).collect()
    }

    fn slow_if(is_slow: bool) -> (f64, f64) {
        (if is_slow { 1e9 } else { 9e9 }, 0.0)
    }

    #[test]
    fn a_slow_host_is_named_in_place_of_its_links() {
        for hosts in [3, 8] {
            assert_eq!(named(Pattern::All, hosts, |from, to| slow_if(from == 2 || to == 2)), ["2>", ">2"]);
        }
        assert_eq!(
            named(Pattern::All, 8, |from, to| slow_if(from == 2 || (from, to) == (4, 5))),
            ["2>", "4>5"]
        );
    }

    #[test]
    fn a_slow_sender_does_not_make_its_receivers_look_slow() {
        let link = |from, to| if (from, to) == (0, 3) { (7.4e9, 0.0) } else { slow_if(from == 2) };
        assert!(!named(Pattern::All, 4, link).contains(&">3".to_owned()));
    }

    #[test]
    fn with_one_link_to_a_host_the_link_is_named() {
        assert_eq!(named(Pattern::Ring, 8, |from, _| slow_if(from == 7)), ["7>0"]);
        assert_eq!(named(Pattern::Incast(0), 8, |from, _| slow_if(from == 3)), ["3>0"]);
    }

    #[test]
    fn a_link_needs_two_peers_to_stand_out_from() {
        let link = |from, _| slow_if(from == 1);
        assert!(named(Pattern::All, 2, link).is_empty() && named(Pattern::Incast(0), 3, link).is_empty());
        assert_eq!(named(Pattern::Incast(0), 4, link), ["1>0"]);
    }

    #[test]
    fn loss_stands_out_where_the_rate_does_not() {
        assert_eq!(named(Pattern::All, 8, |_, to| if to == 6 { (0.97e9, 3.0) } else { (1e9, 0.0) }), [">6"]);
    }

    #[test]
    fn dead_links_are_named_even_where_they_are_the_rule() {
        assert_eq!(named(Pattern::All, 2, |_, _| (0.0, 100.0)), ["0>1", "1>0"]);
        assert_eq!(
            named(Pattern::Ring, 5, |from, _| if from < 4 { (0.0, 100.0) } else { (1e9, 0.0) }).len(),
            4
        );
    }

    #[test]
    fn noise_alone_names_no_one() {
        assert!(
            named(Pattern::Ring, 4, |from, _| ([15.29e6, 16.51e6, 18.53e6, 18.7e6][from], 0.0)).is_empty()
        );
        let mut random = fastrand::Rng::with_seed(18);
        for noise in [0.0, 0.1, 0.5] {
            assert!(named(Pattern::All, 32, |_, _| (1e9 * (1.0 - noise * random.f64()), noise)).is_empty());
        }
    }
}
