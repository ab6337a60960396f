//! The bookkeeping, over modelled paths.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use proptest::prelude::*;

use super::format::Stay;
use super::*;
use crate::report::{Rise, RoundTrips};
use crate::units::Moment;

const FLOWS: usize = 8;
const PERIOD: Duration = Duration::from_millis(5);
const LOAD_BEGINS: Moment = Moment(1_000_000_000);
const HELD: Duration = Duration::from_millis(3);
/// Each direction of the idle path, in milliseconds.
const BASE: f64 = 20.0;

struct Run {
    loaded: RoundTrips,
    flows: Vec<(u64, u64)>,
    /// Each with the second of the load at which it was handed over.
    intervals: Vec<(f64, Duration, Option<RoundTrips>)>,
    rise: Option<Rise>,
    most_remembered: usize,
}

fn millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

/// Probes a path for `seconds`, in intervals of one. For each second of the load and each flow, `queues` gives the
/// milliseconds that a probe waits each way, or loses it. The server's clock is `ppm` fast.
fn run(seconds: f64, ppm: f64, mut queues: impl FnMut(f64, usize) -> Option<(f64, f64)>) -> Run {
    let cross = |sequence: u64, sent: Moment, flow: usize, (forward, reverse): (f64, f64)| {
        // Each flow has a path of its own length.
        let leg = |queue: f64| Duration::from_secs_f64((BASE + flow as f64 + queue) / 1e3);
        let at_server = (sent + leg(forward)).since(Moment(0));
        let arrived = Duration::from_secs(777) + at_server.mul_f64(1.0 + ppm / 1e6);
        (sent + leg(forward) + HELD + leg(reverse), sequence, arrived)
    };
    let answer = |sequence, arrived| Answer { sequence, at_server: Some(Stay { arrived, held: HELD }) };
    let mut idle = Ledger::new(FLOWS, Moment(0));
    let mut samples = Vec::new();
    for sent in (0..50).map(|index| Moment(0) + PERIOD * index) {
        let (sequence, flow) = idle.send(sent);
        let (received, _, arrived) = cross(sequence, sent, flow, (0.0, 0.0));
        samples.extend(idle.answer(answer(sequence, arrived), received));
    }
    let mut meter = RiseMeter::new(&samples, FLOWS);
    let mut ledger = idle.followed_by(LOAD_BEGINS, Some(Duration::from_secs(1)));
    let end = LOAD_BEGINS + Duration::from_secs_f64(seconds);
    let mut under_way = BinaryHeap::new();
    let mut intervals = Vec::new();
    let mut most_remembered = 0;
    let mut now = LOAD_BEGINS;
    // The test's own end comes behind the queues.
    while now < end || !under_way.is_empty() {
        let second = now.since(LOAD_BEGINS).as_secs_f64();
        if now < end {
            let (sequence, flow) = ledger.send(now);
            under_way.extend(queues(second, flow).map(|queues| Reverse(cross(sequence, now, flow, queues))));
        } else {
            ledger.stop(end);
        }
        while let Some(&Reverse((received, sequence, arrived))) =
            under_way.peek().filter(|next| next.0.0 <= now)
        {
            under_way.pop();
            if let Some(sample) = ledger.answer(answer(sequence, arrived), received) {
                meter.record(&sample);
            }
            assert!(ledger.answer(answer(sequence, arrived), received).is_none(), "a duplicate");
        }
        intervals.extend(ledger.advance(now).into_iter().map(|(end, trips)| (second, end, trips)));
        most_remembered = most_remembered.max(ledger.remembered());
        now += PERIOD;
    }
    intervals.extend(ledger.finish(now).into_iter().map(|(end, trips)| (f64::INFINITY, end, trips)));
    let loaded = ledger.round_trips().unwrap();
    Run { loaded, flows: ledger.flows().collect(), intervals, rise: meter.rise(), most_remembered }
}

fn counts(run: &Run) -> Vec<(u64, u64)> {
    run.intervals
        .iter()
        .map(|(.., trips)| trips.map_or((0, 0), |trips| (trips.count, trips.unanswered)))
        .collect()
}

#[test]
fn a_policer_loses_probes_and_delays_none() {
    let mut random = fastrand::Rng::with_seed(1);
    let run = run(10.0, 0.0, |_, _| random.bool().then_some((0.0, 0.0)));
    assert!((900..1100).contains(&run.loaded.unanswered) && run.loaded.count + run.loaded.unanswered == 2000);
    assert!(millis(run.loaded.max) < 2.0 * (BASE + FLOWS as f64));
    let (handed_over, end, _) = run.intervals[3];
    assert!(end.as_secs() == 4 && handed_over < 5.0, "{handed_over}");
}

#[test]
fn a_probe_behind_a_sudden_queue_of_seconds_is_not_lost() {
    for (slow_flows, queue) in [(FLOWS, 30_000.0), (1, 8000.0)] {
        let run = run(4.0, 0.0, |second, flow| {
            Some((if second >= 1.0 && flow < slow_flows { queue } else { 0.0 }, 0.0))
        });
        assert_eq!((run.loaded.unanswered, counts(&run)), (0, vec![(200, 0); 4]));
        let longest: Vec<_> =
            run.intervals.iter().map(|(.., trips)| millis(trips.unwrap().max) > queue).collect();
        assert_eq!(longest, [false, true, true, true]);
    }
}

#[test]
fn a_blackout_is_counted_in_its_own_intervals() {
    let partial = run(4.5, 0.0, |second, _| (!(1.0..2.5).contains(&second)).then_some((0.0, 0.0)));
    assert_eq!(counts(&partial), [(200, 0), (0, 200), (100, 100), (200, 0), (100, 0)]);
    assert_eq!(partial.intervals[4].1, Duration::from_millis(4500));

    let whole = run(2.0, 0.0, |_, _| None);
    assert_eq!((whole.loaded.count, whole.loaded.unanswered, whole.loaded.p50), (0, 400, ANSWER_WAIT));
    assert!(whole.rise.is_none() && counts(&whole) == [(0, 200); 2]);
}

#[test]
fn a_dead_flow_is_seen_and_holds_up_neither_the_intervals_nor_memory() {
    let run = run(100.0, 0.0, |_, flow| (flow != 3).then_some((0.0, 0.0)));
    let dead: Vec<_> = (0..FLOWS).filter(|&flow| run.flows[flow].0 == 0).collect();
    assert_eq!((dead, run.loaded.unanswered), (vec![3], 100 * 25));
    assert!(run.intervals[20].0 < 22.0 && run.most_remembered < 12_100);
}

#[test]
fn an_answer_to_nothing_or_with_wild_stamps_does_no_harm() {
    let mut ledger = Ledger::new(1, Moment(0));
    let stay = |time| Some(Stay { arrived: time, held: time });
    assert!(ledger.answer(Answer { sequence: u64::MAX, at_server: None }, Moment(5)).is_none());
    let mut probe = |time: Duration, at: i64| {
        let (sequence, _) = ledger.send(Moment(at));
        ledger.answer(Answer { sequence, at_server: stay(time) }, Moment(at + 9)).unwrap()
    };
    let mut meter = RiseMeter::new(&[probe(Duration::MAX, 0)], 1);
    for (time, second) in [Duration::ZERO, Duration::MAX, Duration::ZERO].into_iter().zip(1..) {
        meter.record(&probe(time, second * 2_000_000_000));
    }
    assert!(meter.rise().unwrap().reverse.max.as_nanos() <= 9);
}

#[test]
fn standing_queues_in_both_directions_are_not_taken_for_drift() {
    let rise = run(60.0, 0.0, |_, _| Some((1.5, 1.8))).rise.unwrap();
    assert!((millis(rise.forward.p50) - 1.5).abs() < 0.01 && (millis(rise.reverse.p50) - 1.8).abs() < 0.01);
}

proptest! {
    #![proptest_config(proptest::test_runner::Config { cases: 12, ..crate::seeded() })]
    /// Left alone, 150 ppm would move 9 ms from one direction to the other.
    #[test]
    fn the_rise_is_in_its_own_direction_though_the_clocks_drift(
        ppm in -150.0..150.0, queue in 5.0..500.0f64, is_forward: bool, seed: u64,
    ) {
        let mut random = fastrand::Rng::with_seed(seed);
        let rise = run(60.0, ppm, |_, _| {
            let (loaded, other) = (queue + random.f64() * 0.2, random.f64() * 0.2);
            (random.f64() > 0.1).then_some(if is_forward { (loaded, other) } else { (other, loaded) })
        }).rise.unwrap();
        let (loaded, other) = if is_forward { (rise.forward, rise.reverse) } else { (rise.reverse, rise.forward) };
        prop_assert!((millis(loaded.p50) - queue).abs() < 1.0 && millis(loaded.max) < queue + 1.5, "{rise:?}");
        prop_assert!(millis(other.max) < 1.0, "{rise:?}");
    }

    #[test]
    fn every_probe_is_in_one_interval(seconds in 0.1..8.0f64, loss in 0.0..1.0, jitter in 0.0..600.0, seed: u64) {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut lost = 0;
        let run = run(seconds, 0.0, |_, _| {
            let fate = (random.f64() >= loss).then(|| (random.f64() * jitter, 0.0));
            lost += u64::from(fate.is_none());
            fate
        });
        let sum = counts(&run).into_iter().fold((0, 0), |sum, (count, lost)| (sum.0 + count, sum.1 + lost));
        prop_assert_eq!((sum, run.loaded.unanswered), ((run.loaded.count, lost), lost));
        prop_assert_eq!(run.intervals.len(), seconds.ceil() as usize);
        prop_assert!(run.intervals.is_sorted_by_key(|&(_, end, _)| end));
    }
}
