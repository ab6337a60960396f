use std::ops::Range;
use std::time::Duration;

use proptest::prelude::*;

use super::log::LISTED;
use super::*;
use crate::units::{Moment, Stamp};

const MILLI: i64 = 1_000_000;
const TIME: i64 = 4000 * MILLI;
/// The sender's clock is far from the receiver's.
const CLOCK: i64 = 1_700_000_000_000 * MILLI;

fn duration(nanos: i64) -> Duration {
    Duration::from_nanos(nanos as u64)
}

/// A stream's sends, each `gap` after the one before.
fn paced(gap: i64) -> impl Iterator<Item = i64> {
    (0..TIME).step_by(gap as usize)
}

/// `path` gives the arrival of what is sent at a time. The receiver's time starts with its first datagram.
fn observe(
    gap: i64,
    sends: impl Iterator<Item = i64>,
    mut path: impl FnMut(i64) -> Option<i64>,
) -> (OutageDetector, u64) {
    let mut detector = OutageDetector::new(None, Duration::ZERO, duration(gap));
    let all: Vec<_> = sends.map(|sent| (sent, path(sent))).collect();
    let mut arrivals: Vec<_> = (0..)
        .zip(&all)
        .filter_map(|(sequence, &(sent, at))| {
            Some(Arrival { sequence, sent: Stamp(CLOCK + sent), arrived: Moment(at?) })
        })
        .collect();
    arrivals.sort_by_key(|arrival| arrival.arrived);
    for arrival in arrivals {
        detector.record(arrival);
    }
    (detector, all.len() as u64)
}

fn log(gap: i64, sends: impl Iterator<Item = i64>, path: impl FnMut(i64) -> Option<i64>) -> OutageLog {
    let (detector, sent) = observe(gap, sends, path);
    detector.finish(Some(sent), Some(duration(TIME)), Moment(2 * TIME)).unwrap()
}

fn outages(gap: i64, path: impl FnMut(i64) -> Option<i64>) -> Outages {
    Outages::of(&[log(gap, paced(gap), path)])
}

fn cut(during: Range<i64>) -> impl Fn(i64) -> Option<i64> {
    move |sent| (!during.contains(&sent)).then_some(sent)
}

/// A link that takes `each` for a datagram, behind a queue of `room`.
fn bottleneck(each: i64, room: i64) -> impl FnMut(i64) -> Option<i64> {
    let mut free_at = 0;
    move |sent| {
        (free_at - sent <= room * each).then(|| {
            free_at = free_at.max(sent) + each;
            free_at
        })
    }
}

/// Passes `passed` datagrams in each `period`.
fn policer(period: i64, passed: i64) -> impl FnMut(i64) -> Option<i64> {
    let (mut refilled, mut tokens) = (-1, 0);
    move |sent| {
        if sent / period > refilled {
            (refilled, tokens) = (sent / period, passed);
        }
        tokens -= 1;
        (tokens >= 0).then_some(sent)
    }
}

#[track_caller]
fn assert_one(found: &Outages, during: &Range<i64>, gap: i64) {
    let is_near = |time: Duration, nanos| time.abs_diff(duration(nanos)) <= duration(2 * gap);
    assert!(found.count == 1 && found.total == found.longest, "{found:?}");
    assert!(
        is_near(found.longest, during.end - during.start) && is_near(found.list[0].start, during.start),
        "{found:?}"
    );
}

fn any_gap() -> impl Strategy<Value = i64> {
    prop_oneof![Just(MILLI / 4), Just(MILLI), MILLI / 4..10 * MILLI]
}

/// At the very start, within the stream, or up to its end.
fn any_cut() -> impl Strategy<Value = Range<i64>> {
    (0..3, 200 * MILLI..2000 * MILLI, 60 * MILLI..1500 * MILLI).prop_map(|(place, start, length)| {
        let start = [0, start, TIME - length][place as usize];
        start..start + length
    })
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, ..crate::seeded() })]
    #[test]
    fn a_cut_is_timed_to_two_gaps(gap in any_gap(), during in any_cut()) {
        assert_one(&outages(gap, cut(during.clone())), &during, gap);
    }

    #[test]
    fn a_link_that_holds_traffic_is_cut_whatever_it_keeps(gap in any_gap(), during in any_cut(), kept in 2i64..9000) {
        prop_assume!(during.start > 0 || during.end / gap <= kept);
        let path = |sent: i64| match during.contains(&sent) {
            true => ((sent - during.start) / gap < kept).then_some(during.end),
            false => Some(sent),
        };
        let found = outages(gap, path);
        // What it dropped after the last that it kept is lost at the tail, and adjoins.
        let first = Outages { count: 1, total: found.list[0].duration, longest: found.list[0].duration, ..found.clone() };
        assert_one(if during.end == TIME { &first } else { &found }, &during, gap);
    }

    #[test]
    fn a_senders_stall_is_none(gap in any_gap(), start in 0..TIME, length in MILLI..TIME, after_stamp: bool) {
        let stalled = start / gap * gap;
        let sends = paced(gap).map(|due| if due > stalled { due + length } else { due });
        let path = |sent| Some(if after_stamp && sent == stalled { sent + length } else { sent });
        prop_assert_eq!(Outages::of(&[log(gap, sends, path)]).count, 0);
    }

    #[test]
    fn a_sender_that_cannot_keep_its_pace_shortens_no_cut(gap in 2 * MILLI..10 * MILLI, during in any_cut()) {
        assert_one(&Outages::of(&[log(MILLI, paced(gap), cut(during.clone()))]), &during, gap);
    }

    #[test]
    fn a_growing_queue_is_none(gap in any_gap(), slower in 1.0f64..40.0) {
        prop_assert_eq!(outages(gap, bottleneck((gap as f64 * slower) as i64, TIME / gap)).count, 0);
    }

    #[test]
    fn a_full_queue_is_none_while_its_silences_are_short(gap in any_gap(), each in 0..40 * MILLI, room in 1i64..5000) {
        prop_assert_eq!(outages(gap, bottleneck(each.max(gap), room)).count, 0);
    }

    #[test]
    fn a_dead_link_that_leaks_or_flaps_has_outages(down in 60i64..500, up in 1i64..50) {
        let period = down + up;
        let is_down = |sent: i64| (500..500 + 5 * period).contains(&sent) && (sent - 500) % period < down;
        let found = outages(MILLI, |sent| (!is_down(sent / MILLI)).then_some(sent));
        prop_assert_eq!((found.count, found.longest), (5, duration(down * MILLI)));
    }

    #[test]
    fn a_policer_is_none_and_hides_no_long_cut(period in 2i64..50, percent in 10i64..90) {
        let police = || policer(period * MILLI, (period * 4 * percent / 100).max(1));
        prop_assert_eq!(outages(MILLI / 4, police()).count, 0);
        let (mut police, during) = (police(), 1000 * MILLI..1400 * MILLI);
        let found = outages(MILLI / 4, |sent| police(sent).and_then(cut(during.clone())));
        assert_one(&found, &during, period * MILLI);
    }

    #[test]
    fn scattered_loss_and_reordering_are_none_and_hide_no_cut(percent in 0u32..40, seed: u64) {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut path = |sent: i64| (random.u32(..100) >= percent).then(|| sent + random.i64(0..2 * MILLI));
        prop_assert_eq!(outages(MILLI, &mut path).count, 0);
        let during = 1000 * MILLI..1200 * MILLI;
        assert_one(&outages(MILLI, |sent| cut(during.clone())(sent).and_then(&mut path)), &during, 6 * MILLI);
    }

    #[test]
    fn one_cut_of_all_streams_is_one_outage(gap in any_gap(), during in any_cut(), streams in 2i64..6) {
        let of_stream = |index| log(gap, paced(gap).map(move |due| due + gap * index / streams), cut(during.clone()));
        prop_assume!(during.end < TIME);
        assert_one(&Outages::of(&Vec::from_iter((0..streams).map(of_stream))), &during, gap);
    }
}

#[test]
fn a_flapping_link_is_counted_exactly_past_the_end_of_the_list() {
    let flaps = |sent: i64| (sent / MILLI % 100 < 80).then_some(sent);
    let stream = || log(MILLI, (0..100_000).map(|index| index * MILLI), flaps);
    for found in [Outages::of(&[stream()]), Outages::of(&[stream(), stream()])] {
        assert_eq!((found.count, found.list.len()), (1000, LISTED));
        assert_eq!((found.longest, found.total), (duration(20 * MILLI), duration(20_000 * MILLI)));
    }
}

#[test]
fn a_link_that_keeps_one_datagram_and_loses_the_rest_is_cut() {
    let during = 200 * MILLI..700 * MILLI;
    let path = |sent| if sent == during.start { Some(during.end) } else { cut(during.clone())(sent) };
    assert_one(&outages(MILLI, path), &during, MILLI);
}

#[test]
fn cuts_of_different_streams_are_outages_of_their_own() {
    let logs = [1000, 2000].map(|start| log(MILLI, paced(MILLI), cut(start * MILLI..(start + 100) * MILLI)));
    let found = Outages::of(&logs);
    assert_eq!((found.count, found.total), (2, duration(200 * MILLI)));
}

#[test]
fn what_a_stalled_receiver_dropped_is_none() {
    let count = |excuse: fn(&mut OutageDetector)| {
        let (mut detector, _) = observe(MILLI, paced(MILLI).take(1000), Some);
        excuse(&mut detector);
        detector.record(Arrival {
            sequence: 1500,
            sent: Stamp(CLOCK + 1500 * MILLI),
            arrived: Moment(1500 * MILLI),
        });
        Outages::of(&[detector.finish(Some(1501), None, Moment(TIME)).unwrap()]).count
    };
    assert_eq!(count(|_| {}), 1);
    assert_eq!(count(|detector| detector.dropped_here(500)), 0);
    assert_eq!(count(|detector| detector.was_away(Moment(800 * MILLI)..Moment(1500 * MILLI))), 0);
}

#[test]
fn a_silence_at_the_end_is_an_outage_for_as_long_as_the_sender_sent() {
    let (detector, _) = observe(MILLI, paced(MILLI), cut(3000 * MILLI..TIME));
    let mut log = detector.finish(None, Some(duration(TIME)), Moment(2 * TIME)).unwrap();
    log.close(3000);
    let total = |sent| Outages::of(&[log.settled(sent)]).total.as_millis();
    assert_eq!([None, Some(4000), Some(3200), Some(3001)].map(total), [1000, 1000, 200, 0]);
}

#[test]
fn a_stream_of_which_nothing_arrives_is_one_outage_after_its_warm_up() {
    let detector = OutageDetector::new(Some(Moment(7000)), duration(1000 * MILLI), duration(MILLI));
    let found = Outages::of(&[detector.finish(Some(3000), None, Moment(TIME)).unwrap()]);
    assert_one(&found, &(0..2000 * MILLI), 0);
}
