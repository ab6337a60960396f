//! Seeded sweeps, on paths from 5 Mbit/s to 10 Gbit/s and from 0.1 to 200 ms.

use std::collections::BTreeSet;
use std::time::Duration;

use fastrand::Rng;
use ringperf_engine::BitRate;

use super::faults::{can_coexist, plant};
use super::path::{Outages, Path};
use super::{log_uniform, simulate, uniform};
use crate::gate::check::history::{History, Terms};
use crate::gate::check::trial::Step;
use crate::results::check::{Check, Grade, Kind, Way};

type Faults = BTreeSet<(Kind, Way)>;

struct Case {
    seed: u64,
    path: Path,
    planted: Faults,
    check: Check,
    history: History,
}

fn found(check: &Check) -> Faults {
    check.findings.iter().map(|finding| (finding.kind, finding.direction)).collect()
}

/// `adjust` changes the path and the terms, given the contracted rate, once the faults are planted.
fn case(seed: u64, kinds: &[Kind], adjust: impl FnOnce(&mut Path, &mut Terms, f64)) -> Case {
    let random = &mut Rng::with_seed(seed);
    let rate = log_uniform(random, 5e6, 10e9);
    let mut path = Path::healthy(rate, random);
    let mut planted = Faults::new();
    for &kind in kinds {
        let is_free = |&way: &Way| planted.iter().all(|&(other, its)| its != way || can_coexist(kind, other));
        let ways: Vec<Way> = Way::BOTH.into_iter().filter(is_free).collect();
        let way = ways[random.usize(..ways.len())];
        plant(kind, &mut path.routes[way as usize], rate, random);
        planted.insert((kind, way));
    }
    let needs_rate =
        kinds.iter().any(|kind| [Kind::BelowRate, Kind::Policer, Kind::HostLimit].contains(kind));
    let mut terms =
        Terms { rate: (needs_rate || random.bool()).then_some(BitRate(rate as u64)), ..Terms::default() };
    adjust(&mut path, &mut terms, rate);
    let (check, history) = simulate(&path, terms, random);
    Case { seed, path, planted, check, history }
}

fn kind(number: u64) -> Kind {
    Kind::ALL[number as usize % Kind::ALL.len()]
}

impl Case {
    /// All that was planted, and nothing else.
    fn is_right(&self) -> bool {
        found(&self.check) == self.planted
    }

    fn figure(&self, key: &str) -> f64 {
        self.check.findings[0].figures[key].as_f64().unwrap()
    }

    fn route(&self) -> &super::path::Route {
        self.path.route(self.check.findings[0].direction)
    }
}

/// The share of the cases that are named rightly. Each must end in time.
fn share_right(cases: impl Iterator<Item = Case>) -> f64 {
    let (mut right, mut all, mut incomplete) = (0, 0, 0);
    let mut longest = Duration::ZERO;
    for case in cases {
        all += 1;
        right += u32::from(case.is_right());
        // The model fails some trials for no reason, and one of TCP's must leave the check incomplete.
        let tcp_failed =
            case.history.records.iter().any(|record| record.trial.is_tcp() && record.may_be_path);
        assert!(
            !tcp_failed || case.check.error.is_some() || !case.check.findings.is_empty(),
            "{}",
            case.seed
        );
        incomplete += u32::from(case.check.error.is_some() && !tcp_failed);
        longest = longest.max(case.history.elapsed());
        if !case.is_right() || case.check.error.is_some() {
            let Case { seed, path, planted, check, history } = &case;
            let (rate, round_trip) = (path.routes[0].rate() / 1e6, path.round_trip * 1e3);
            let (found, time, error) = (found(check), history.elapsed().as_secs(), &check.error);
            println!(
                "seed {seed}, {rate:.0} Mbit/s, {round_trip:.1} ms, {time} s: {planted:?} gave {found:?} {error:?}"
            );
        }
    }
    println!("{right} of {all} right, {incomplete} incomplete; the longest took {longest:.1?}");
    assert!(longest < Duration::from_secs(60) && incomplete <= (all / 100).max(1));
    f64::from(right) / f64::from(all)
}

#[test]
fn healthy_paths_get_no_finding() {
    assert!(share_right((0..500).map(|seed| case(seed, &[], |_, _, _| {}))) > 0.99);
}

#[test]
fn single_faults_are_named() {
    assert!(share_right((1000..1450).map(|seed| case(seed, &[kind(seed)], |_, _, _| {}))) >= 0.95);
}

#[test]
fn pairs_of_faults_are_named() {
    assert!(
        share_right((2000..2450).map(|seed| case(seed, &[kind(seed), kind(seed / 15)], |_, _, _| {})))
            >= 0.95
    );
}

#[test]
fn a_box_that_slows_only_tcp_is_found_and_never_passes() {
    let throttled = |seed| {
        case(seed, &[], |path, terms, rate| {
            path.routes[0].tcp_throttle = Some(rate * uniform(&mut Rng::with_seed(seed), 0.1, 0.7));
            terms.rate = Some(BitRate(rate as u64));
        })
    };
    let grade = |case: Case| case.check.verdict(Kind::BelowRate, Way::Forward).unwrap().verdict;
    let grades: Vec<Grade> = (3000..3040).map(throttled).map(grade).collect();
    assert!(
        !grades.contains(&Grade::Passed)
            && grades.iter().filter(|&&grade| grade == Grade::Failed).count() >= 36
    );
}

/// Of 60 paths with this fault in the forward direction: the share that are given just the `expected` findings.
fn share_named(expected: &[(Kind, Way)], plant: impl Fn(&mut Path, f64)) -> f64 {
    let with_fault = |seed| {
        let planted = |path: &mut Path, terms: &mut Terms, rate: f64| {
            terms.rate = Some(BitRate(rate as u64));
            plant(path, rate);
        };
        Case { planted: expected.iter().copied().collect(), ..case(seed, &[], planted) }
    };
    share_right((8000..8060).map(with_fault))
}

#[test]
fn faults_that_only_tcp_meets_are_named() {
    let forward = |kind| [(kind, Way::Forward)];
    let shares = [
        share_named(&forward(Kind::BadFlows), |path, _| path.routes[0].tcp_stalls = 0.25),
        share_named(&forward(Kind::MtuBlackHole), |path, _| path.routes[0].tcp_mtu = Some(1400)),
        share_named(&forward(Kind::Loss), |path, _| path.routes[0].tcp_loss = 0.1),
        share_named(&forward(Kind::Damage), |path, _| path.routes[0].tcp_damage = 0.02),
    ];
    assert!(shares.iter().all(|&share| share >= 0.9), "{shares:?}");
}

#[test]
fn a_stream_that_a_full_queue_starves_once_is_neither_a_failure_nor_a_pass() {
    for (seed, cap) in (8100..8120).zip([None, Some(BitRate(3_000_000))].into_iter().cycle()) {
        let Case { check, .. } = case(seed, &[], |path, terms, _| {
            for route in &mut path.routes {
                route.divide(10e6, 1);
                (route.sender_most, route.receiver_most) = (1e9, 1e9);
            }
            (path.round_trip, path.is_busy, path.routes[0].starves_tcp) = (1e-3, false, true);
            (terms.rate, terms.cap) = (None, cap);
        });
        assert!(check.findings.is_empty(), "seed {seed}: {check:?}");
        assert_eq!(check.verdict(Kind::BadFlows, Way::Forward).unwrap().verdict, Grade::Untested);
        // A link that was not full is no excuse.
        assert_eq!(check.error.is_some(), cap.is_some(), "seed {seed}: {check:?}");
    }
}

#[test]
fn a_lossy_class_a_packet_policer_and_a_shared_rate_are_named() {
    let lossy_class = |path: &mut Path, _| path.routes[0].lossy_class = Some((46, 0.3));
    // Full packets pass at the link's rate, which must be low for the check to send smaller ones.
    let packet_policer = |path: &mut Path, _| {
        for route in &mut path.routes {
            route.divide(10e6, 1);
            (route.sender_most, route.receiver_most) = (1e9, 1e9);
        }
        path.routes[0].most_packets = Some(1000.0);
    };
    let policed = (8000..8060).map(|seed| {
        let planted = |path: &mut Path, terms: &mut Terms, rate| {
            terms.rate = Some(BitRate(9_000_000));
            packet_policer(path, rate);
        };
        Case { planted: [(Kind::Loss, Way::Forward)].into(), ..case(seed, &[], planted) }
    });
    let shares = [
        share_named(&[(Kind::DscpDropped, Way::Forward)], lossy_class),
        share_right(policed),
        share_named(&Way::BOTH.map(|way| (Kind::BelowRate, way)), |path, _| {
            path.routes[1] = path.routes[0].clone();
            path.is_half_duplex = true;
        }),
    ];
    assert!(shares.iter().all(|&share| share >= 0.9), "{shares:?}");
}

#[test]
fn without_a_rate_a_note_tells_of_a_box_that_slows_only_tcp() {
    for seed in 3000..3020 {
        let Case { check, .. } = case(seed, &[], |path, terms, rate| {
            path.routes[0].tcp_throttle = Some(rate * 0.1);
            terms.rate = None;
        });
        let is_noted =
            check.notes.iter().any(|note| note.kind == Kind::BelowRate && note.direction == Way::Forward);
        assert!(is_noted || check.link.forward.capacity_is_lower_bound, "seed {seed}");
    }
}

#[test]
fn one_blackout_in_a_step_of_tcp_or_a_flood_is_an_outage() {
    let with_blackout = |(seed, step)| {
        let healthy = case(seed, &[], |_, _, _| {});
        let seen = healthy.history.seen(step, Way::Forward).next().unwrap();
        let first = (seen.began + seen.trial.time / 4).as_secs_f64();
        let case = case(seed, &[], |path, _, _| {
            path.routes[0].outages = Some(Outages { first, period: 1000.0, length: 0.7 });
        });
        Case { planted: [(Kind::Outage, Way::Forward)].into(), ..case }
    };
    // A flood that overloads a host cannot tell that host's loss from the path's.
    let steps = [Step::Tcp, Step::Flood].into_iter().cycle();
    assert!(share_right((9000..9040).zip(steps).map(with_blackout)) >= 0.8);
}

#[test]
fn the_figures_are_those_that_were_planted() {
    let right = |kind| (4000..4020).map(move |seed| case(seed, &[kind], |_, _, _| {})).filter(Case::is_right);
    for case in right(Kind::MtuBlackHole).chain(right(Kind::Mtu)) {
        assert_eq!(case.figure("mtu"), case.route().mtu as f64);
    }
    for case in right(Kind::Policer) {
        let (rate, burst) = case.route().policer.unwrap();
        let share = case.figure("bits_per_second") / rate;
        // The bucket fills while a sender stalls, and gives that back in the slices that count.
        let tolerance = if case.path.is_busy { 0.1 } else { 0.04 };
        assert!((share - 1.0).abs() < tolerance, "seed {}: {share} of {rate}", case.seed);
        // A link that is little faster than the policer drops part of the burst.
        let is_hidden = case.route().rate() < rate * 2.5;
        let error = (case.figure("burst_bytes") * 8.0 - burst).abs();
        assert!(
            case.path.is_busy || is_hidden || error < burst * 0.2 + rate * 0.04,
            "seed {}: {error} off {burst}, at {rate}",
            case.seed
        );
    }
    for case in right(Kind::BadFlows) {
        let ports = case.check.findings[0].figures["ports"].as_array().unwrap();
        let is_bad = |port: &&serde_json::Value| case.route().member_of(port.as_u64().unwrap() as u16) == 0;
        assert_eq!(ports.iter().filter(is_bad).count(), ports.len(), "seed {}", case.seed);
    }
}

#[test]
fn no_trial_exceeds_the_cap_and_what_it_prevents_is_untested() {
    for seed in 5000..5030 {
        let Case { check, history, .. } = case(seed, &[], |_, terms, rate| {
            terms.rate = Some(BitRate(rate as u64));
            terms.cap = Some(BitRate((rate * 0.3) as u64));
        });
        assert!(
            history
                .records
                .iter()
                .all(|record| record.trial.rate.is_some_and(|rate| Some(rate) < history.terms.cap))
        );
        assert!(
            check.findings.is_empty() && check.link.forward.capacity_is_lower_bound,
            "seed {seed}: {check:?}"
        );
        for kind in [Kind::BelowRate, Kind::Policer, Kind::Bufferbloat] {
            assert_eq!(check.verdict(kind, Way::Forward).unwrap().verdict, Grade::Untested, "seed {seed}");
        }
    }
}

#[test]
fn a_skipped_kind_is_never_found_and_hides_no_other() {
    for seed in 6000..6030 {
        let Case { check, planted, .. } =
            case(seed, &[kind(seed)], |_, terms, _| terms.skipped = vec![kind(seed)]);
        assert!(found(&check).is_disjoint(&planted), "seed {seed}");
        assert_eq!(check.verdict(kind(seed), Way::Reverse).unwrap().verdict, Grade::Skipped);
    }
    for (skipped, instead) in [(Kind::Policer, Kind::BelowRate), (Kind::MtuBlackHole, Kind::Mtu)] {
        let Case { check, .. } = case(6100, &[skipped], |_, terms, _| terms.skipped = vec![skipped]);
        assert_eq!(Vec::from_iter(check.findings.iter().map(|finding| finding.kind)), [instead]);
    }
}

#[test]
fn a_check_that_is_cut_short_passes_nothing_that_it_has_not_tried() {
    let Case { mut history, .. } = case(7000, &[], |_, terms, rate| terms.rate = Some(BitRate(rate as u64)));
    history.records.truncate(1);
    let check = crate::gate::check::diagnose(&history, "");
    assert!(check.error.is_some() && check.verdicts.iter().all(|verdict| verdict.verdict == Grade::Untested));
}
