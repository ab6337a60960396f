//! All that a mesh has to report. A fault that shows on many links is one finding, and those links are not named again.

use std::collections::{BTreeMap, BTreeSet};

use super::cuts::Cut;
use super::groups::{range_of, sorted_values};
use super::outliers::{self, is_worse};
use super::pattern::{Pattern, Route};
use super::retest::Bottleneck;
use super::suspects::{self, Bests, rate, unhindered, value};
use crate::gate::pooling::overall;
use crate::report::short_rate;
use crate::results::mesh::{Finding, Grid, Mesh, Outcome, Outlier, Pair, some_names};
use crate::results::{Metric, Tally};

/// Ethernet's header and checksum, which an MTU leaves out.
const ETHERNET: u64 = 18;
/// A size is too large if chance would lose all its frames less often than this, at the loss of the smaller ones.
const BY_CHANCE: f64 = 1e-3;
const LEAST_ASSUMED_LOSS: f64 = 0.1;

type Links = BTreeSet<Route>;

/// The smallest size of which nothing arrived, nor of any larger one, and the size below it, which did arrive.
pub fn smallest_lost_frame(tests: &[&Pair]) -> Option<(u64, u64)> {
    let mut sizes = BTreeMap::<u64, Tally>::new();
    for size in tests.iter().flat_map(|test| &test.frame_sizes).filter(|size| size.packets > 0) {
        let lost = sizes.entry(size.frame_bytes).or_default();
        *lost = lost.plus(Tally { count: size.lost_packets, total: size.packets });
    }
    let (&passing, passed) = sizes.iter().rfind(|(_, lost)| lost.count < lost.total)?;
    let larger = || sizes.iter().filter(|&(&size, _)| size > passing);
    let frames: f64 = larger().map(|(_, lost)| lost.total as f64).sum();
    let chance = (passed.percent() / 100.0).max(LEAST_ASSUMED_LOSS).powf(frames);
    larger().next().filter(|_| chance < BY_CHANCE).map(|(&size, _)| (size, passing))
}

/// Where a fault lies.
enum Place {
    Everywhere,
    /// As a sender, and as a receiver.
    Host(usize, [bool; 2]),
    Across(Cut),
    Link(Route),
}

/// The cuts with a direction in which every link is `faulty`, each with the links of such directions.
fn faulty_cuts(grid: &Grid<'_>, faulty: &Links) -> Vec<(Cut, Links)> {
    let hosts = grid.names.len();
    let tested: Links =
        grid.cells.iter().filter(|(_, cell)| !cell.pairs.is_empty()).map(|(&link, _)| link).collect();
    let is_sound = |link: Route| tested.contains(&link) && !faulty.contains(&link);
    let mut unplaced: BTreeSet<usize> = (0..hosts).collect();
    let mut explained = Links::new();
    let mut cuts = Vec::new();
    while let Some(seed) = unplaced.pop_first().filter(|_| !faulty.is_empty()) {
        let mut inside = vec![false; hosts];
        let mut reached = vec![seed];
        while let Some(host) = reached.pop() {
            inside[host] = true;
            unplaced.retain(|&other| {
                let joins = is_sound((host, other)) && is_sound((other, host));
                reached.extend(joins.then_some(other));
                !joins
            });
        }
        let Some(cut) = Cut::around(&inside) else { continue };
        let lanes = [0, 1].map(|lane| {
            tested.iter().copied().filter(|&link| cut.lane(link) == Some(lane)).collect::<Links>()
        });
        let links: Links =
            lanes.into_iter().filter(|lane| lane.len() >= 4 && lane.is_subset(faulty)).flatten().collect();
        if !links.is_subset(&explained) {
            explained.extend(&links);
            cuts.push((cut, links));
        }
    }
    cuts
}

/// The fewest places that account for the `faulty` links, each with its links. Those that are `known` need none.
fn places(grid: &Grid<'_>, faulty: &Links, known: &Links) -> Vec<(Place, Links)> {
    let tested = || grid.cells.iter().filter(|(_, cell)| !cell.pairs.is_empty()).map(|(&link, _)| link);
    let mut left: Links = faulty - known;
    if left.len() > 1 && tested().all(|link| faulty.contains(&link)) {
        return vec![(Place::Everywhere, left)];
    }
    let mut own = vec![[Links::new(), Links::new()]; grid.names.len()];
    for link in tested().filter(|_| !left.is_empty()) {
        own[link.0][0].insert(link);
        own[link.1][1].insert(link);
    }
    let mut places = Vec::new();
    for (host, own) in own.iter().enumerate() {
        let roles = [0, 1].map(|role| !own[role].is_empty() && own[role].is_subset(faulty));
        let links: Links = (0..2).filter(|&role| roles[role]).flat_map(|role| &own[role] & &left).collect();
        // With one link, the fault may be at either end.
        if links.len() > 1 {
            left = &left - &links;
            places.push((Place::Host(host, roles), links));
        }
    }
    for (cut, links) in faulty_cuts(grid, faulty) {
        let links = &links & &left;
        left = &left - &links;
        places.extend((!links.is_empty()).then_some((Place::Across(cut), links)));
    }
    places.extend(left.into_iter().map(|link| (Place::Link(link), Links::from([link]))));
    places
}

struct Findings<'a> {
    mesh: &'a Mesh,
    grid: Grid<'a>,
    /// Each with the links whose figures it accounts for.
    found: Vec<(Outlier, Links)>,
}

/// Fills in `mesh.outliers`, and ties the pairs to them.
pub fn add(mesh: &mut Mesh, pattern: Pattern, bottlenecks: &[Bottleneck]) {
    let routes = suspects::routes(mesh);
    let mut findings = Findings { mesh, grid: Grid::of(mesh), found: Vec::new() };
    findings.damage();
    findings.small_mtus();
    let mut narrow = if pattern.is_one_round() { Vec::new() } else { findings.narrow_cuts() };
    for bottleneck in bottlenecks {
        let same = narrow.iter().position(|(cut, _)| *cut == bottleneck.cut);
        findings.shared(bottleneck, same.map(|same| narrow.remove(same).1), &routes);
    }
    for (cut, links) in narrow {
        findings.narrow(&cut, links);
    }
    findings.contention();
    findings.the_rest();
    let (outliers, links): (Vec<Outlier>, Vec<Links>) = findings.found.into_iter().unzip();
    let causes: BTreeMap<Route, usize> = links
        .iter()
        .enumerate()
        .rev()
        .flat_map(|(finding, links)| links.iter().map(move |&link| (link, finding)))
        .collect();
    for (pair, route) in mesh.pairs.iter_mut().zip(routes) {
        pair.outlier = causes.get(&route).copied();
    }
    mesh.outliers = outliers;
}

impl Findings<'_> {
    fn explained(&self) -> Links {
        self.found.iter().flat_map(|(_, links)| links).copied().collect()
    }

    fn route(&self, (from, to): Route) -> String {
        format!("{} -> {}", self.grid.names[from], self.grid.names[to])
    }

    /// A finding without its figures, and words for the place.
    fn at(&self, place: &Place, kind: Finding, figure: &str) -> (Outlier, String) {
        let name = |host: usize| self.grid.names[host].to_owned();
        let mut finding =
            Outlier { kind, figure: figure.to_owned(), limit: "path".to_owned(), ..Outlier::default() };
        let words = match place {
            Place::Everywhere => "every link".to_owned(),
            &Place::Host(host, roles) => {
                [finding.from, finding.to] = roles.map(|has_role| has_role.then(|| name(host)));
                let way = match roles {
                    [true, true] => "to and from",
                    [true, false] => "from",
                    _ => "to",
                };
                format!("every link {way} host {}", name(host))
            }
            &Place::Link(link) => {
                [finding.from, finding.to] = [link.0, link.1].map(|host| Some(name(host)));
                format!("link {}", self.route(link))
            }
            Place::Across(cut) => {
                let mut sides = cut.sides(self.grid.names.len());
                for side in &mut sides {
                    side.retain(|&host| self.mesh.hosts[host].error.is_none());
                }
                let words = match cut {
                    Cut::Everything => "among all hosts".to_owned(),
                    Cut::Between(_) => {
                        format!("between {} and {}", self.side(&sides[0]), self.side(&sides[1]))
                    }
                };
                finding.sides = Some(sides.map(|side| side.into_iter().map(name).collect()));
                words
            }
        };
        (finding, words)
    }

    /// The hosts of one side, after their group if they have one and the same.
    fn side(&self, hosts: &[usize]) -> String {
        let names: Vec<&str> = hosts.iter().map(|&host| self.grid.names[host]).collect();
        let groups: BTreeSet<_> = hosts.iter().map(|&host| self.mesh.hosts[host].group.as_deref()).collect();
        match groups.first() {
            Some(Some(group)) if groups.len() == 1 => format!("{group} ({})", some_names(&names)),
            _ => format!("({})", some_names(&names)),
        }
    }

    fn damage(&mut self) {
        let count = |link: &Route| overall(Metric::Damaged, &self.grid.cells[link].evidence(Metric::Damaged));
        let faulty: Links = self.grid.cells.keys().copied().filter(|link| count(link) > Some(0.0)).collect();
        let is_udp = self.mesh.start["test_start"]["protocol"] == "UDP";
        let unit = if is_udp { "datagram(s)" } else { "block(s) of 1024 bytes" };
        for (place, links) in places(&self.grid, &faulty, &Links::new()) {
            let (finding, words) = self.at(&place, Finding::Damage, Metric::Damaged.key());
            let value: f64 = links.iter().filter_map(count).sum();
            let on = if matches!(place, Place::Across(_)) { "" } else { "on " };
            let text = format!("DAMAGED: {value} {unit} {on}{words}");
            // A link that damages data may be slow as well.
            self.found.push((Outlier { value, text, ..finding }, Links::new()));
        }
    }

    /// Size by size, so that a port is found in a network that takes no jumbo frames anywhere.
    fn small_mtus(&mut self) {
        let limits: BTreeMap<Route, (u64, u64)> = self
            .grid
            .cells
            .iter()
            .filter_map(|(&link, cell)| Some((link, smallest_lost_frame(&cell.pairs)?)))
            .collect();
        let sizes: BTreeSet<(u64, u64)> = limits.values().copied().collect();
        for (lost, passing) in sizes {
            let faulty: Links = limits
                .iter()
                .filter(|(_, limit)| **limit <= (lost, passing))
                .map(|(&link, _)| link)
                .collect();
            for (place, links) in places(&self.grid, &faulty, &self.explained()) {
                let (finding, words) = self.at(&place, Finding::Mtu, "frame_bytes");
                let (on, check) = match place {
                    Place::Host(..) => ("on ", "; check its interface and its switch port"),
                    Place::Across(_) => ("", ""),
                    _ => ("on ", ""),
                };
                let text = format!(
                    "small MTU {on}{words}: frames of {lost} bytes are lost and those of {passing} arrive, so it is below {}{check}",
                    lost.saturating_sub(ETHERNET)
                );
                self.found
                    .push((Outlier { value: passing as f64, usual: lost as f64, text, ..finding }, links));
            }
        }
    }

    fn rate_of(&self, link: Route) -> Option<f64> {
        overall(
            Metric::Rate,
            &self.grid.cells[&link].pairs.iter().map(|pair| unhindered(pair)).collect::<Vec<_>>(),
        )
    }

    fn median_rate(&self, links: impl Iterator<Item = Route>) -> f64 {
        let cells = links.map(|link| &self.grid.cells[&link]);
        range_of(&sorted_values(cells, Metric::Rate)).map_or(0.0, |[_, median, _]| median)
    }

    /// The cuts across which even one test is slower than its hosts are otherwise, with the links that they hold back.
    fn narrow_cuts(&self) -> Vec<(Cut, Links)> {
        if self.mesh.main_metric() != Metric::Rate {
            return Vec::new();
        }
        let explained = self.explained();
        let rates: Vec<(Route, f64)> = (self.grid.cells.iter())
            .filter(|(link, _)| !explained.contains(link))
            .filter_map(|(&link, _)| Some((link, self.rate_of(link)?)))
            .collect();
        let bests = Bests::of(Metric::Rate, self.grid.names.len(), rates.iter().copied());
        let slow = rates
            .iter()
            .filter(|&&(link, rate)| bests.is_missed_by(link, rate))
            .map(|&(link, _)| link)
            .collect();
        let mut cuts = faulty_cuts(&self.grid, &slow);
        for (cut, links) in &mut cuts {
            // A link that is slower still has a fault of its own, and one that was not tested alone proves nothing.
            links.retain(|link| !self.grid.cells[link].has_outcome(Outcome::Unconfirmed));
            let usual = [0, 1].map(|lane| {
                self.median_rate(links.iter().copied().filter(|&link| cut.lane(link) == Some(lane)))
            });
            links.retain(|&link| {
                let rate = self.rate_of(link).unwrap_or(0.0);
                cut.lane(link).is_some_and(|lane| rate > 0.0 && !is_worse(Metric::Rate, rate, usual[lane]))
            });
        }
        cuts.retain(|(_, links)| links.len() > 1);
        cuts
    }

    /// The median rate of the links that do not cross.
    fn rate_within(&self, cut: &Cut) -> f64 {
        self.median_rate(self.grid.cells.keys().copied().filter(|&link| cut.lane(link).is_none()))
    }

    fn narrow(&mut self, cut: &Cut, links: Links) {
        let (finding, words) = self.at(&Place::Across(cut.clone()), Finding::Bottleneck, Metric::Rate.key());
        let rates = [0, 1].map(|lane| {
            Some(self.median_rate(links.iter().copied().filter(|&link| cut.lane(link) == Some(lane))))
                .filter(|&rate| rate > 0.0)
        });
        let usual = self.rate_within(cut);
        let text = format!(
            "shared bottleneck {words}: one test carries {}, against {} on either side",
            each_way(rates),
            short_rate(usual)
        );
        self.found.push((Outlier { value: lower(rates), usual, text, ..finding }, links));
    }

    /// `narrow` has the links that it holds back even alone.
    fn shared(&mut self, bottleneck: &Bottleneck, narrow: Option<Links>, routes: &[Route]) {
        let Bottleneck { cut, lanes, slowed, alone, collapses } = bottleneck;
        let (finding, words) = self.at(&Place::Across(cut.clone()), Finding::Bottleneck, Metric::Rate.key());
        let rates = [0, 1].map(|lane| {
            let sides = finding.sides.as_ref().filter(|_| lanes[lane])?;
            self.mesh.peak_rate(&sides[lane], &sides[1 - lane])
        });
        let together = if *cut == Cut::Everything { short_rate(lower(rates)) } else { each_way(rates) };
        let one = short_rate(*alone);
        let effect = match &narrow {
            _ if *collapses => {
                format!("which is less than the {one} of one test alone, so it fails under contention")
            }
            Some(_) => {
                format!("and one alone {one}, against {} on either side", short_rate(self.rate_within(cut)))
            }
            None => format!("which slowed {} test(s) that carry {one} alone", slowed.len()),
        };
        let text = format!("shared bottleneck {words}: tests together carry {together}, {effect}");
        let failing =
            slowed.iter().filter(|&&place| self.mesh.pairs[place].retest == Some(Outcome::Contention));
        let links = failing.map(|&place| routes[place]).chain(narrow.into_iter().flatten());
        // A link that is slow alone too is named for that.
        let links = links.filter(|&link| {
            self.rate_of(link).is_some_and(|rate| !*collapses || !is_worse(Metric::Rate, rate, *alone))
        });
        let links = links.collect();
        self.found.push((Outlier { value: lower(rates), usual: *alone, text, ..finding }, links));
    }

    /// The links with a test of this outcome that no finding accounts for.
    fn with_outcome(&self, outcome: Outcome) -> Links {
        let links =
            self.grid.cells.iter().filter(|(_, cell)| cell.has_outcome(outcome)).map(|(&link, _)| link);
        &links.collect::<Links>() - &self.explained()
    }

    fn list(&self, links: &Links) -> String {
        some_names(&links.iter().map(|&link| self.route(link)).collect::<Vec<_>>())
    }

    fn contention(&mut self) {
        let links = self.with_outcome(Outcome::Contention);
        let tests = links.iter().flat_map(|link| &self.grid.cells[link].pairs);
        let tests: Vec<&Pair> =
            tests.copied().filter(|pair| pair.retest == Some(Outcome::Contention)).collect();
        let share = |pair: &Pair| rate(pair.first()) / rate(unhindered(pair));
        let Some(worst) = tests.into_iter().min_by(|first, second| share(first).total_cmp(&share(second)))
        else {
            return;
        };
        // Or else a threshold on another figure told the two apart.
        let metrics = [self.mesh.main_metric(), Metric::Loss];
        let figures =
            |metric: Metric| Some((metric, value(worst.first(), metric)?, value(unhindered(worst), metric)?));
        let differing = metrics
            .into_iter()
            .filter_map(figures)
            .find(|&(metric, own, alone)| is_worse(metric, own, alone));
        let example = differing.map_or(String::new(), |(metric, own, alone)| {
            let [own, alone] = [own, alone].map(|value| metric.show(value));
            format!("; {} -> {} has {} {own}, against {alone} alone", worst.from, worst.to, metric.name())
        });
        let (metric, value, usual) = (differing.filter(|(_, own, _)| own.is_finite())).unwrap_or((
            Metric::Rate,
            rate(worst.first()),
            rate(unhindered(worst)),
        ));
        let place =
            links.first().filter(|_| links.len() == 1).map_or(Place::Everywhere, |&link| Place::Link(link));
        let (finding, _) = self.at(&place, Finding::Contention, metric.key());
        let text = format!(
            "contention: {} link(s) are worse beside other tests than alone, and no full bottleneck explains it: {}{example}",
            links.len(),
            self.list(&links)
        );
        self.found.push((Outlier { value, usual, text, ..finding }, links));
    }

    /// Hosts and links that stand out. A suspect that was not tested alone is only counted.
    fn the_rest(&mut self) {
        let mut unconfirmed = self.with_outcome(Outcome::Unconfirmed);
        let is_dead = |link: &Route| self.grid.cells[link].pairs.iter().any(|pair| rate(pair.first()) == 0.0);
        unconfirmed.retain(|link| !is_dead(link) && self.grid.cells[link].error.is_none());
        let explained = self.explained();
        let mut rest = Grid::of(self.mesh);
        rest.cells.retain(|link, _| !explained.contains(link) && !unconfirmed.contains(link));
        let outliers = outliers::find(&rest, self.mesh.main_metric());
        self.found.extend(outliers.into_iter().map(|outlier| (outlier, Links::new())));
        if !unconfirmed.is_empty() {
            let (finding, _) = self.at(&Place::Everywhere, Finding::Unconfirmed, "pairs");
            let text = format!(
                "{} suspect link(s) were not tested again, and may be faulty: {}; raise --retests, or use --pattern serial",
                unconfirmed.len(),
                self.list(&unconfirmed)
            );
            self.found.push((Outlier { value: unconfirmed.len() as f64, text, ..finding }, unconfirmed));
        }
    }
}

fn lower(rates: [Option<f64>; 2]) -> f64 {
    rates.into_iter().flatten().reduce(f64::min).unwrap_or(0.0)
}

/// The rates from the first side and to it, in the directions that are held back.
fn each_way(rates: [Option<f64>; 2]) -> String {
    match rates.map(|rate| rate.map(short_rate)) {
        [Some(there), Some(back)] => format!("{there} one way and {back} back"),
        [Some(there), None] => format!("{there} from the first side"),
        [None, back] => format!("{} to the first side", back.unwrap_or_default()),
    }
}
