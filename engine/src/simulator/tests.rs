//! Single scenarios, each with the right figure.

use std::time::Duration;

use super::scenario::{Habit, Mishap, Path, Scenario, Trigger};
use super::world::{Ending, run};
use crate::error::ErrorKind;
use crate::plan::Direction::{Dual, Forward, FullDuplex, Reverse};
use crate::plan::Protocol::{Classic, Iperf3};
use crate::plan::Transport::{Tcp, Udp};
use crate::plan::{Direction, Length, Protocol, Transport};
use crate::report::{Figures, Role};
use crate::units::{BitRate, ByteCount};

const REAL_SERVER: &[Habit] = &[Habit::TakenForReal, Habit::NoKeepalives(Role::Server)];
const REAL_CLIENT: &[Habit] = &[Habit::TakenForReal, Habit::NoKeepalives(Role::Client)];

fn seconds(count: f64) -> Duration {
    Duration::from_secs_f64(count)
}

fn timed(count: f64) -> Length {
    Length::Time(seconds(count))
}

fn every_kind() -> impl Iterator<Item = (Protocol, Transport, Direction)> {
    [Classic, Iperf3].into_iter().flat_map(|protocol| {
        [Tcp, Udp]
            .into_iter()
            .flat_map(move |transport| [Forward, Reverse].map(|direction| (protocol, transport, direction)))
    })
}

fn at_two_megabits(
    (protocol, transport, direction): (Protocol, Transport, Direction),
    length: Length,
) -> Scenario {
    Scenario::new(Path::FAST, protocol, transport, direction, length)
        .paced(BitRate(2_000_000), ByteCount(1000))
}

/// What the client reports of the receiver, in a test that is complete at both ends.
#[track_caller]
fn received(scenario: &Scenario) -> Figures {
    let ends = run(scenario);
    assert!(ends.iter().all(Ending::is_complete), "{:?} in {scenario}", ends.each_ref().map(Ending::failure));
    ends[0].report().unwrap().directions[0].receiver.clone().unwrap()
}

#[track_caller]
fn assert_near(found: f64, expected: f64, tolerance: f64) {
    assert!((found / expected - 1.0).abs() < tolerance, "{found} is not {expected}");
}

#[test]
fn the_end_of_a_udp_test_waits_behind_a_deep_queue() {
    for (protocol, habits) in [(Iperf3, &[][..]), (Iperf3, REAL_SERVER), (Classic, &[])] {
        let figures =
            received(&Scenario::new(Path::shaped(250, 150), protocol, Udp, Forward, timed(5.0)).with(habits));
        assert_near(figures.rate().0 as f64, 243e3, 0.03);
        assert_near(figures.datagrams.unwrap().loss().0, 0.54, 0.03);
    }
}

#[test]
fn a_classic_server_is_known_for_ringperf_though_its_datagrams_have_no_room_to_say_so() {
    let small = |path, direction| {
        Scenario::new(path, Classic, Udp, direction, timed(4.0)).paced(BitRate(200_000), ByteCount(64))
    };
    let deep_queue = received(&small(Path::shaped(100, 200), Reverse)).datagrams.unwrap();
    assert_eq!((deep_queue.total, deep_queue.lost), (1563, 0));
    for direction in [Reverse, FullDuplex] {
        let dies_last = Path { outage: Some((seconds(3.95), Duration::MAX)), ..Path::FAST };
        let [client, _] = run(&small(dies_last, direction));
        assert!(!client.is_complete(), "{direction:?}");
    }
}

#[test]
fn a_full_duplex_server_that_starts_after_the_clients_end_still_reports_its_loss() {
    for stall in [1.2, 2.0, 3.5] {
        let mut scenario = at_two_megabits((Classic, Udp, FullDuplex), timed(1.0));
        scenario.fault = Some((Role::Server, Trigger::At(Duration::ZERO), Mishap::Stalls(seconds(stall))));
        let counts = received(&scenario).datagrams.unwrap();
        assert_eq!((counts.lost, counts.total), (250, 250), "{scenario}");
    }
}

#[test]
fn tcp_on_a_slow_link_gets_the_links_rate() {
    for (kilobits, queue, time, rate) in [(128, 64, 10.0, 122e3), (32, 8, 10.0, 30e3), (512, 384, 5.0, 489e3)]
    {
        for (protocol, _, direction) in every_kind().filter(|kind| kind.1 == Tcp) {
            let scenario =
                Scenario::new(Path::shaped(kilobits, queue), protocol, Tcp, direction, timed(time));
            // The model's recovery from a loss is cruder than a kernel's.
            assert!((0.5..1.05).contains(&(received(&scenario).rate().0 as f64 / rate)), "{scenario}");
        }
    }
}

#[test]
fn a_real_client_is_sent_datagrams_until_it_has_its_count() {
    let path = Path { drops: Some((100, 1000)), ..Path::FAST };
    let scenario = Scenario::new(path, Iperf3, Udp, Reverse, Length::Blocks(200))
        .paced(BitRate(1_000_000), ByteCount(1250));
    let [real, ringperf] =
        [REAL_CLIENT, &[]].map(|habits| received(&scenario.clone().with(habits)).datagrams.unwrap());
    assert_eq!([real, ringperf].map(|counts| (counts.received(), counts.lost)), [(200, 1), (199, 1)]);
}

#[test]
fn a_real_client_that_never_ends_its_test_is_not_sent_to_for_ever() {
    for (length, limit) in [(timed(2.0), 12.5), (Length::Blocks(500), 122.5)] {
        let mut scenario = at_two_megabits((Iperf3, Udp, Reverse), length).with(REAL_CLIENT);
        scenario.fault = Some((Role::Client, Trigger::At(seconds(1.0)), Mishap::Stalls(Duration::MAX)));
        let [_, server] = run(&scenario);
        assert!(server.failure().is_some() && server.time < seconds(limit), "{:?}", server.time);
    }
}

#[test]
fn an_old_servers_loss_in_the_warm_up_is_left_out() {
    let path = Path { drops: Some((3, 10)), ..Path::FAST };
    let mut scenario =
        Scenario::new(path, Iperf3, Udp, Forward, timed(2.0)).paced(BitRate(1_000_000), ByteCount(1250));
    scenario.client.omit = seconds(2.0);
    let counts = received(&scenario.with(REAL_SERVER).with(&[Habit::MixesInWarmUp])).datagrams.unwrap();
    assert_eq!((counts.lost, counts.total), (20, 200));
}

/// The bounds are the fixed parts of the waits: 3 s for a client, and 4 s for a server.
#[test]
fn on_a_fast_path_a_dead_peer_is_noticed_within_seconds_of_the_end() {
    for kind in every_kind() {
        for struck_at in [0.3, 2.5] {
            let mut cut = at_two_megabits(kind, timed(4.0));
            cut.path.outage = Some((seconds(struck_at), Duration::MAX));
            let mut frozen = at_two_megabits(kind, timed(4.0));
            frozen.fault =
                Some((Role::Server, Trigger::At(seconds(struck_at)), Mishap::Stalls(Duration::MAX)));
            for scenario in [cut, frozen] {
                let [client, _] = run(&scenario);
                assert!(
                    client.failure().is_some() && client.time < seconds(7.25),
                    "{:?} in {scenario}",
                    client.time
                );
            }
        }
        let mut scenario = at_two_megabits(kind, timed(4.0));
        scenario.fault = Some((Role::Client, Trigger::At(seconds(1.0)), Mishap::Stalls(Duration::MAX)));
        let [_, server] = run(&scenario);
        // iperf3's server leaves the end to its client, for as long as a step of the handshake may take.
        let limit = if (kind.0, kind.2) == (Iperf3, Reverse) { 14.35 } else { 8.35 };
        // A frozen client's kernel acknowledges all of this stream, and a classic server hears no more than that.
        let noticed = server.failure().is_some() || kind == (Classic, Tcp, Reverse);
        assert!(noticed && server.time < seconds(limit), "{:?} in {scenario}", server.time);
    }
}

#[test]
fn an_amount_arrives_whole_though_either_end_pauses() {
    for kind in every_kind() {
        for role in [Role::Client, Role::Server] {
            let mut scenario = at_two_megabits(kind, Length::Bytes(ByteCount(2_000_000)));
            scenario.fault = Some((role, Trigger::At(seconds(0.5)), Mishap::Stalls(seconds(5.0))));
            assert_eq!(received(&scenario).bytes, ByteCount(2_000_000), "{scenario}");
        }
    }
}

#[test]
fn datagrams_that_reach_a_client_before_it_starts_are_counted_whatever_their_size() {
    for habits in [&[][..], &[Habit::Released], REAL_SERVER] {
        for (size, steps) in [16, 48, 64].into_iter().flat_map(|size| (0..12).map(move |steps| (size, steps)))
        {
            let mut scenario = Scenario::new(Path::FAST, Iperf3, Udp, Reverse, Length::Blocks(20))
                .paced(BitRate(10_000), ByteCount(size))
                .with(habits);
            scenario.fault = Some((Role::Client, Trigger::AfterSteps(steps), Mishap::Stalls(seconds(0.05))));
            assert_eq!(received(&scenario).datagrams.unwrap().lost, 0, "{scenario}");
        }
    }
}

#[test]
fn a_sender_that_was_frozen_past_its_end_does_not_blame_its_peer() {
    let mut scenario = Scenario::new(Path::FAST, Classic, Tcp, Forward, timed(1.0));
    scenario.fault = Some((Role::Client, Trigger::At(seconds(0.3)), Mishap::Stalls(seconds(3.0))));
    assert!(received(&scenario).bytes.0 > 0);
}

#[test]
fn a_client_that_is_cancelled_has_not_failed() {
    for kind in every_kind() {
        let mut scenario = at_two_megabits(kind, timed(6.0));
        scenario.fault = Some((Role::Client, Trigger::At(seconds(2.0)), Mishap::IsCancelled));
        let [client, server] = run(&scenario);
        assert!(client.failure().is_none() && client.report().unwrap().cancelled, "{scenario}");
        assert!(client.time.max(server.time) < seconds(2.5), "{:?} in {scenario}", server.time);
    }
}

#[test]
fn the_wait_for_a_frozen_server_is_no_part_of_the_receivers_time() {
    for kind in every_kind().filter(|kind| kind.2 == Reverse) {
        let mut scenario = at_two_megabits(kind, timed(6.0));
        scenario.fault = Some((Role::Server, Trigger::At(seconds(2.0)), Mishap::Stalls(Duration::MAX)));
        let [client, _] = run(&scenario);
        assert_near(client.report().unwrap().streams[0].local.end.as_secs_f64(), 6.0, 0.01);
    }
}

#[test]
fn a_stream_may_wait_for_its_turn_while_another_moves() {
    let mut scenario = Scenario::new(Path::shaped(200, 100), Classic, Tcp, Forward, timed(2.0));
    scenario.client.streams = 20;
    assert!(received(&scenario).duration() > seconds(10.0));
}

#[test]
fn a_stream_that_fails_or_panics_fails_the_test_at_both_ends() {
    for (protocol, transport, direction) in
        every_kind().chain([(Classic, Tcp, Dual), (Iperf3, Tcp, FullDuplex)])
    {
        for role in [Role::Client, Role::Server] {
            for (trigger, mishap) in [
                (Trigger::AfterSteps(0), Mishap::ThreadPanics),
                (Trigger::At(seconds(3.9)), Mishap::StreamFails),
            ] {
                let mut scenario = at_two_megabits((protocol, transport, direction), timed(4.0));
                (scenario.client.streams, scenario.fault) = (3, Some((role, trigger, mishap)));
                // The end of a classic UDP stream is all that its sender can say.
                let unheard = (protocol, transport, direction, role) == (Classic, Udp, Forward, Role::Client);
                let [client, server] = run(&scenario).map(|end| end.is_complete());
                assert!(!client && (!server || unheard), "{scenario}");
            }
        }
    }
}

#[test]
fn a_cancellation_and_a_timeout_have_their_own_kinds() {
    for (role, mishap, kind) in [
        (Role::Client, Mishap::IsCancelled, ErrorKind::Cancelled),
        (Role::Server, Mishap::Stalls(Duration::MAX), ErrorKind::TimedOut),
    ] {
        let mut scenario = Scenario::new(Path::FAST, Iperf3, Tcp, Forward, timed(1.0));
        scenario.fault = Some((role, Trigger::AfterSteps(1), mishap));
        assert_eq!(run(&scenario)[0].failure().map(|error| error.kind()), Some(kind));
    }
}

#[test]
fn no_number_of_streams_delays_the_start() {
    for direction in [Forward, Reverse, FullDuplex, Dual] {
        for streams in [1, 4, 5, 9] {
            let mut scenario = at_two_megabits((Classic, Tcp, direction), timed(1.0));
            scenario.client.streams = streams;
            let [client, _] = run(&scenario);
            assert!(client.is_complete() && client.time < seconds(1.3), "{:?} in {scenario}", client.time);
        }
    }
}

#[test]
fn intervals_that_waited_behind_a_queue_arrive_in_one_long_message() {
    let mut scenario = at_two_megabits((Iperf3, Udp, Forward), timed(6.0));
    scenario.client.measure.interval = Some(seconds(0.1));
    scenario.path.outage = Some((seconds(0.2), seconds(5.7)));
    assert_eq!(received(&scenario).datagrams.unwrap().total, 1500);
}
