//! The retests and the findings, on modelled networks with planted faults.

use std::collections::BTreeSet;

use serde_json::json;

use super::pattern::{Pattern, Route};
use super::retest::{self, Tester};
use super::{conclusion, findings};
use crate::gate::parse_assertions;
use crate::results::mesh::{Finding, FrameLoss, Grid, Host, Mesh, Pair};
use crate::results::{Metric, Summary};

/// In Mbit/s, as are all rates here.
const PORT: f64 = 30.0;

/// Gets a test, all tests of its round, the round's number and the test's rate. Returns the rate with the fault.
type Fault = Box<dyn Fn(Route, &[Route], usize, f64) -> f64>;

struct Network {
    hosts: usize,
    /// The hosts behind each trunk, and its rate in each direction.
    trunks: Vec<(Vec<usize>, f64)>,
    fault: Fault,
    /// What each test offers, if it is UDP.
    offered: Option<f64>,
    random: fastrand::Rng,
}

impl Network {
    fn new(hosts: usize, trunks: &[(&[usize], f64)]) -> Self {
        let trunks = trunks.iter().map(|&(behind, rate)| (behind.to_vec(), rate)).collect();
        let fault = Box::new(|_, _: &[Route], _, rate| rate);
        Self { hosts, trunks, fault, offered: None, random: fastrand::Rng::with_seed(27) }
    }

    fn with_fault(self, fault: impl Fn(Route, &[Route], usize, f64) -> f64 + 'static) -> Self {
        Self { fault: Box::new(fault), ..self }
    }

    /// All grow, at uneven speeds, until their port or a trunk is full.
    fn rates(&mut self, routes: &[Route]) -> Vec<f64> {
        let speeds: Vec<f64> = routes.iter().map(|_| 0.05 + 0.1 * self.random.f64()).collect();
        let mut rates = vec![0.0; routes.len()];
        loop {
            let mut may_grow: Vec<bool> =
                rates.iter().map(|&rate| rate < self.offered.unwrap_or(PORT)).collect();
            for (behind, capacity) in &self.trunks {
                for outward in [true, false] {
                    let crosses = |&test: &usize| {
                        behind.contains(&routes[test].0) == outward
                            && behind.contains(&routes[test].1) != outward
                    };
                    let crossing = || (0..routes.len()).filter(crosses);
                    if crossing().map(|test| rates[test]).sum::<f64>() >= *capacity {
                        for test in crossing() {
                            may_grow[test] = false;
                        }
                    }
                }
            }
            if !may_grow.contains(&true) {
                return rates;
            }
            for test in (0..routes.len()).filter(|&test| may_grow[test]) {
                rates[test] += speeds[test];
            }
        }
    }

    fn round(&mut self, routes: &[Route], round: usize) -> Vec<Pair> {
        let rates = self.rates(routes);
        let pair = |(&route, rate): (&Route, f64)| {
            let rate = (self.fault)(route, routes, round, rate);
            let loss = self.offered.map(|offered| (Metric::Loss, (100.0 - 100.0 * rate / offered).max(0.0)));
            let rate = rate * 1e6 * (1.0 - 0.02 * self.random.f64());
            let mut summary =
                Summary::with(&[(Metric::Rate, rate)].into_iter().chain(loss).collect::<Vec<_>>());
            summary.directions[0].seconds = 1.0;
            summary.directions[0].bytes = (rate / 8.0) as u64;
            Pair::new(route.0.to_string().into(), route.1.to_string().into(), round, summary)
        };
        routes.iter().zip(rates).map(pair).collect()
    }

    fn first_rounds(&mut self, pattern: Pattern) -> Mesh {
        let hosts = (0..self.hosts).map(|host| Host { name: host.to_string().into(), ..Host::default() });
        let mut mesh = Mesh { hosts: hosts.collect(), rounds: pattern.rounds(self.hosts), ..Mesh::default() };
        for round in 0..mesh.rounds {
            mesh.pairs.extend(self.round(&pattern.routes(self.hosts, round), round + 1));
        }
        mesh
    }

    /// The findings, and whether the assertions pass.
    fn run(mut self, pattern: Pattern, assertions: &str, limit: usize) -> (Vec<String>, bool) {
        let assertions = parse_assertions(assertions).unwrap();
        let mut mesh = self.first_rounds(pattern);
        let bottlenecks = retest::run(&mut mesh, &mut self, &assertions, limit);
        findings::add(&mut mesh, pattern, &bottlenecks);
        let verdicts = conclusion::judge(&assertions, &Grid::of(&mesh), &mesh.outliers, true);
        (found(&mesh), !verdicts.missed)
    }

    fn pairs(self, assertions: &str) -> (Vec<String>, bool) {
        self.run(Pattern::Pairs, assertions, 256)
    }
}

impl Tester for Network {
    fn test(&mut self, mesh: &mut Mesh, routes: &[Route], _: &str) -> Option<Vec<Pair>> {
        let busy: BTreeSet<usize> = routes.iter().flat_map(|&(from, to)| [from, to]).collect();
        assert_eq!(busy.len(), routes.len() * 2, "a host is in two tests of {routes:?}");
        mesh.retest_rounds += 1;
        Some(self.round(routes, mesh.rounds + mesh.retest_rounds))
    }
}

/// A finding with sides goes by the side without host 0.
fn found(mesh: &Mesh) -> Vec<String> {
    let words = mesh.outliers.iter().map(|found| match (&found.sides, found.kind) {
        (Some(sides), kind) => format!("{kind:?} {}", sides[1].join(",")),
        (None, Finding::Contention | Finding::Unconfirmed) => format!("{:?}", found.kind),
        (None, kind) => {
            format!("{kind:?} {}>{}", found.from.as_deref().unwrap_or(""), found.to.as_deref().unwrap_or(""))
        }
    });
    words.collect::<BTreeSet<_>>().into_iter().collect()
}

fn trunk(hosts: usize, behind: &[usize]) -> String {
    let side = (0..hosts).filter(|host| behind.contains(host) != behind.contains(&0));
    format!("Bottleneck {}", side.map(|host| host.to_string()).collect::<Vec<_>>().join(","))
}

fn two_racks(rate: f64) -> Network {
    Network::new(6, &[(&[3, 4, 5], rate)])
}

fn outcome(findings: &[&str], passes: bool) -> (Vec<String>, bool) {
    (findings.iter().map(|&finding| finding.to_owned()).collect(), passes)
}

fn crossing(routes: &[Route], (from, to): Route) -> usize {
    routes
        .iter()
        .filter(|route| (route.0 < 3, route.1 < 3) == (from < 3, to < 3) && (from < 3) != (to < 3))
        .count()
}

/// Racks of these sizes, with their hosts in any order, and an uplink each. Returns how many of `runs` are exactly right.
fn sweep(sizes: &[usize], runs: u64) -> u64 {
    let hosts: usize = sizes.iter().sum();
    let is_right = |&seed: &u64| {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut order: Vec<usize> = (0..hosts).collect();
        random.shuffle(&mut order);
        let racks: Vec<Vec<usize>> = sizes.iter().map(|&size| order.drain(..size).collect()).collect();
        let racks = &racks[usize::from(sizes.len() == 2)..];
        let trunks: Vec<(&[usize], f64)> =
            racks.iter().map(|rack| (&rack[..], 36.0 + 8.0 * random.f64())).collect();
        let (found, passes) = Network { random, ..Network::new(hosts, &trunks) }.pairs("rate>=25M");
        let expected: BTreeSet<String> = racks.iter().map(|rack| trunk(hosts, rack)).collect();
        // The rounds need not ever load a trunk with two tests at once.
        let is_right = passes && found.iter().all(|finding| expected.contains(finding));
        if !is_right || found.len() < expected.len() {
            println!("{sizes:?}, seed {seed}: {found:?} for {expected:?}; passes: {passes}");
        }
        is_right
    };
    (0..runs).filter(is_right).count() as u64
}

#[test]
fn a_trunk_is_one_finding_in_any_order_of_hosts() {
    assert_eq!(two_racks(40.0).pairs("rate>=25M"), outcome(&["Bottleneck 3,4,5"], true));
    assert_eq!(two_racks(40.0).pairs("rate>=1"), outcome(&["Bottleneck 3,4,5"], true));
    assert_eq!([&[3, 3], &[2, 4], &[4, 5], &[8, 8]].map(|sizes| sweep(sizes, 20)), [20; 4]);
}

#[test]
fn each_of_several_trunks_is_a_finding() {
    let chain = Network::new(9, &[(&[0, 1, 2], 40.0), (&[6, 7, 8], 40.0)]);
    assert_eq!(chain.pairs("rate>=25M"), outcome(&["Bottleneck 3,4,5,6,7,8", "Bottleneck 6,7,8"], true));
    assert_eq!([&[2, 2, 2][..], &[3, 3, 3], &[4, 4, 4, 4]].map(|sizes| sweep(sizes, 10)), [10; 3]);
}

#[test]
fn a_healthy_network_has_no_retest() {
    let mut network = two_racks(100.0);
    let mut mesh = network.first_rounds(Pattern::Pairs);
    assert!(retest::run(&mut mesh, &mut network, &[], 256).is_empty());
    assert_eq!(mesh.retest_rounds, 0);
}

#[test]
fn no_slow_link_hides_beside_a_trunk() {
    for slow in Pattern::All.routes(6, 0) {
        let network = two_racks(40.0)
            .with_fault(move |route, _, _, rate| if route == slow { rate.min(20.0) } else { rate });
        let link = format!("Outlier {}>{}", slow.0, slow.1);
        assert_eq!(network.pairs("rate>=25M"), outcome(&["Bottleneck 3,4,5", &link], false));
    }
}

#[test]
fn nor_does_a_slow_host() {
    let network =
        two_racks(40.0).with_fault(|route, _, _, rate| if route.0 == 4 { rate.min(15.0) } else { rate });
    assert_eq!(network.pairs("rate>=25M"), outcome(&["Bottleneck 3,4,5", "Outlier 4>"], false));
}

#[test]
fn a_trunk_that_is_slower_than_a_port_fails_as_one() {
    for pattern in [Pattern::Pairs, Pattern::Serial] {
        assert_eq!(two_racks(10.0).run(pattern, "rate>=25M", 256), outcome(&["Bottleneck 3,4,5"], false));
        let network = two_racks(10.0)
            .with_fault(|route, _, _, rate| if route == (1, 5) { rate.min(4.0) } else { rate });
        assert_eq!(
            network.run(pattern, "rate>=8M", 256),
            outcome(&["Bottleneck 3,4,5", "Outlier 1>5"], false)
        );
    }
}

#[test]
fn a_trunk_that_collapses_under_contention_does_not_pass() {
    let collapse = |route, routes: &[Route], _, rate| match crossing(routes, route) {
        0 | 1 => rate,
        tests => 8.0 / tests as f64,
    };
    assert_eq!(
        two_racks(100.0).with_fault(collapse).pairs("rate>=25M"),
        outcome(&["Bottleneck 3,4,5"], false)
    );
}

#[test]
fn a_link_that_fails_only_beside_others_does_not_pass() {
    for (trunk, left) in [(100.0, 0.5), (100.0, 5.0), (100.0, 20.0), (40.0, 0.5), (40.0, 5.0)] {
        for weak in Pattern::All.routes(6, 0) {
            let fault = move |route, routes: &[Route], _, rate: f64| {
                if route == weak && routes.len() > 1 { rate.min(left) } else { rate }
            };
            let (found, passes) = two_racks(trunk).with_fault(fault).pairs("rate>=25M");
            let expected = &["Bottleneck 3,4,5", "Contention"][usize::from(trunk > 90.0)..];
            assert_eq!(
                (found, passes),
                outcome(expected, false),
                "{weak:?} at {left} beside a trunk of {trunk}"
            );
        }
    }
}

#[test]
fn loss_is_excused_only_by_a_full_trunk() {
    let udp = |offered, network| Network { offered: Some(offered), ..network };
    assert_eq!(udp(25.0, two_racks(40.0)).pairs("loss<=0.1%"), outcome(&["Bottleneck 3,4,5"], true));
    for kept in [0.97, 0.7] {
        let lossy = move |route, routes: &[Route], _, rate| {
            if crossing(routes, route) > 1 { rate * kept } else { rate }
        };
        let (found, passes) = udp(5.0, two_racks(40.0).with_fault(lossy)).pairs("loss<=0.1%");
        assert!(!passes && found.contains(&"Contention".to_owned()), "{found:?}");
    }
}

#[test]
fn a_passing_dip_names_no_one_but_its_loss_and_an_outage_count() {
    let dip = |left: f64| {
        two_racks(100.0).with_fault(
            move |route, _, round, rate| if route == (0, 4) && round <= 10 { rate * left } else { rate },
        )
    };
    assert_eq!(dip(0.3).pairs("rate>=25M"), outcome(&[], true));
    assert_eq!(Network { offered: Some(5.0), ..dip(0.3) }.pairs("loss<=1%"), outcome(&[], false));
    assert_eq!(dip(0.0).pairs("rate>=25M"), outcome(&["Outlier 0>4"], false));
    let stall = two_racks(100.0).with_fault(|_, _, round, rate| if round == 3 { rate / 2.0 } else { rate });
    assert_eq!(stall.pairs("rate>=25M"), outcome(&[], true));
}

#[test]
fn one_poor_retest_names_no_one() {
    let stall = two_racks(40.0).with_fault(|_, _, round, rate| if round == 12 { rate * 0.7 } else { rate });
    assert_eq!(stall.pairs("rate>=25M"), outcome(&["Bottleneck 3,4,5"], true));
}

#[test]
fn frequent_mild_dips_seldom_name_a_link() {
    let is_right = |&seed: &u64| {
        let dips = std::cell::RefCell::new(fastrand::Rng::with_seed(seed));
        let dip =
            move |_, _: &[Route], _, rate| if dips.borrow_mut().f64() < 0.07 { rate * 0.79 } else { rate };
        let found = two_racks(40.0).with_fault(dip).pairs("rate>=25M");
        println!("seed {seed}: {found:?}");
        found == outcome(&["Bottleneck 3,4,5"], true)
    };
    let right = (0..100).filter(is_right).count();
    assert!(right >= 97, "{right}");
}

#[test]
fn suspects_past_the_limit_are_neither_blamed_nor_passed() {
    let behind: Vec<usize> = (16..32).collect();
    let (found, passes) = Network::new(32, &[(&behind, 100.0)]).run(Pattern::Pairs, "rate>=25M", 20);
    assert_eq!((found, passes), outcome(&[&trunk(32, &behind), "Unconfirmed"], false));
}

#[test]
fn a_small_mtu_is_named_where_it_is() {
    let named = |pattern, largest: fn(Route) -> u64| {
        let mut mesh = two_racks(100.0).first_rounds(pattern);
        for (route, pair) in super::suspects::routes(&mesh).into_iter().zip(&mut mesh.pairs) {
            let size = |frame_bytes| FrameLoss {
                frame_bytes,
                packets: 9,
                lost_packets: if frame_bytes > largest(route) { 9 } else { 1 },
            };
            pair.frame_sizes = [64, 1518, 9018].map(size).into();
        }
        findings::add(&mut mesh, pattern, &[]);
        found(&mesh)
    };
    let port = |(from, to)| if from == 2 || to == 2 { 1400 } else { 9018 };
    assert_eq!([named(Pattern::Pairs, port), named(Pattern::Ring, port)], [["Mtu 2>2"]; 2]);
    assert_eq!(named(Pattern::Pairs, |(_, to)| if to == 2 { 1400 } else { 1518 }), ["Mtu >", "Mtu >2"]);
    assert_eq!(
        named(Pattern::Pairs, |(from, to)| if (from < 3) == (to < 3) { 9018 } else { 1518 }),
        ["Mtu 3,4,5"]
    );
    assert_eq!(named(Pattern::Pairs, |route| if route == (1, 4) { 1518 } else { 9018 }), ["Mtu 1>4"]);
}

#[test]
fn a_long_round_trip_stands_out_and_damage_is_never_outvoted() {
    let mut mesh = two_racks(100.0).first_rounds(Pattern::Serial);
    mesh.start = json!({ "requests": {} });
    for pair in &mut mesh.pairs {
        let time = if &*pair.to == "1" { 900.0 } else { 40.0 + pair.round as f64 };
        let damaged = f64::from(pair.round == 1);
        pair.summary = Summary::with(&[(Metric::Rate, 8e3), (Metric::P50, time), (Metric::Damaged, damaged)]);
    }
    findings::add(&mut mesh, Pattern::Serial, &[]);
    assert_eq!(found(&mesh), ["Damage 0>1", "Outlier >1"]);
}
