//! Thousands of seeded scenarios, and what holds in all of them.

use std::time::Duration;

use fastrand::Rng;

use super::checks::{self, Check};
use super::scenario::{Habit, Mishap, Path, SERVER, Scenario, Trigger};
use super::world::{Ending, run};
use crate::plan::{Bounceback, Direction, Length, Protocol, Rate, Transport, Workload};
use crate::protocol::endpoints;
use crate::report::{Flow, Role, TestReport};
use crate::units::{BitRate, ByteCount, Share};

/// Evenly spread over the orders of magnitude.
fn between(random: &mut Rng, least: f64, most: f64) -> f64 {
    least * (most / least).powf(random.f64())
}

fn seconds(random: &mut Rng, least: f64, most: f64) -> Duration {
    Duration::from_secs_f64(between(random, least, most))
}

fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

/// A test that nothing but a slow, deep or lossy path stands in the way of.
fn healthy(seed: u64) -> Scenario {
    let random = &mut Rng::with_seed(seed);
    // Half of the paths are slow, since that is where the waits are tried.
    let rate = if random.bool() { between(random, 1e4, 1e6) } else { between(random, 1e6, 1e11) };
    let path = Path {
        rate: BitRate(rate as u64),
        delay: seconds(random, 1e-5, 0.4),
        queue: if random.bool() { seconds(random, 1e-3, 2.0) } else { seconds(random, 2.0, 60.0) },
        loss: Share(pick(random, &[0.0, 0.0, 0.001, 0.02])),
        reordering: Share(pick(random, &[0.0, 0.0, 0.05])),
        ..Path::FAST
    };
    let (protocol, transport) = (
        pick(random, &[Protocol::Classic, Protocol::Iperf3]),
        pick(random, &[Transport::Tcp, Transport::Udp]),
    );
    let directions =
        [Direction::Forward, Direction::Reverse, Direction::FullDuplex, Direction::Dual, Direction::Tradeoff];
    let direction = pick(random, &directions[..if protocol == Protocol::Classic { 5 } else { 3 }]);
    let (streams, time) =
        (if rate < 1e5 { 1 } else { pick(random, &[1, 1, 2, 6]) }, seconds(random, 0.5, 10.0));
    let load = rate * between(random, 0.2, 8.0) / f64::from(streams);
    // Classic UDP gives up on a path that has shown nothing at all for 2.5 s, as iperf does.
    let block = ByteCount(if rate < 4e4 { 250 } else { pick(random, &[250, 1250]) });
    let amount =
        Length::Blocks((load.min(2.0 * rate) * time.as_secs_f64() / 8.0 / block.0 as f64) as u64 + 4);
    let length = pick(random, &[Length::Time(time), Length::Time(time), amount]);
    let mut scenario = Scenario::new(path, protocol, transport, direction, length);
    (scenario.seed, scenario.client.streams, scenario.client.block_size) = (seed, streams, Some(block));
    let paced = random.u8(..4) < if transport == Transport::Udp { 3 } else { 1 };
    scenario.client.rate =
        Some(if paced { Rate::Bits(BitRate(load.max(4e4) as u64)) } else { Rate::Unlimited });
    let mut scenario = match (protocol, transport, direction) {
        _ if random.u8(..4) > 0 => scenario,
        (Protocol::Iperf3, ..) => scenario
            .with(&[Habit::TakenForReal, Habit::NoKeepalives(pick(random, &[Role::Client, Role::Server]))]),
        (_, Transport::Tcp, Direction::Forward) => scenario.with(&[Habit::NoGreeting]),
        _ => scenario,
    };
    add_measurements(&mut scenario, random, time);
    if scenario.habits.is_empty() {
        add_own_features(&mut scenario, random);
    }
    scenario
}

/// `time` is about how long the test lasts.
fn add_measurements(scenario: &mut Scenario, random: &mut Rng, time: Duration) {
    let in_millis = |time: Duration| Duration::from_millis(time.as_millis() as u64);
    // A real iperf3 counts a warm-up in whole seconds.
    let is_real = scenario.habits.contains(&Habit::TakenForReal);
    if random.u8(..5) == 0 {
        scenario.client.omit =
            if is_real { Duration::from_secs(1) } else { in_millis(seconds(random, 0.1, 2.0)) };
    }
    if random.bool() || !scenario.client.omit.is_zero() {
        for measure in [&mut scenario.client.measure, &mut scenario.server.measure] {
            measure.interval = Some(in_millis(time.div_f64(between(random, 0.7, 5.0))));
        }
    }
}

/// What takes ringperf at both ends: requests, and the channel or its absence.
fn add_own_features(scenario: &mut Scenario, random: &mut Rng) {
    let plan = &mut scenario.client;
    if plan.protocol == Protocol::Iperf3 && random.u8(..4) == 0 {
        return scenario.habits.push(Habit::Released);
    }
    if plan.direction == Direction::Forward && random.u8(..3) == 0 {
        let reconnect = plan.transport == Transport::Tcp && random.u8(..3) == 0;
        plan.workload = Workload::Bounceback(Bounceback {
            burst: random.u32(1..4),
            period: seconds(random, 0.3, 2.0),
            hold: pick(random, &[Duration::ZERO, Duration::from_millis(5)]),
            reconnect,
            ..Bounceback::default()
        });
        (plan.rate, plan.block_size) = (None, Some(ByteCount(100)));
        if let Length::Blocks(count) = &mut plan.length {
            *count = u64::from(plan.streams) * random.u64(1..10);
        }
    }
    plan.follow_receiver = random.bool();
    if plan.prefers_channel() {
        *plan = endpoints::on_channel(plan, (SERVER, plan.port).into());
    }
}

fn troubled(seed: u64) -> Scenario {
    let (mut scenario, random) = (healthy(seed), &mut Rng::with_seed(!seed));
    let pause = seconds(random, 0.1, 200.0);
    let mishaps = [
        Mishap::Dies,
        Mishap::Stalls(pause),
        Mishap::Stalls(Duration::MAX),
        Mishap::IsCancelled,
        Mishap::StreamFails,
        Mishap::ThreadPanics,
    ];
    if random.u8(..4) == 0 {
        scenario.path.outage =
            Some((seconds(random, 0.001, 12.0), pick(random, &[pause, pause, Duration::MAX])));
    } else {
        let trigger = if random.bool() {
            Trigger::AfterSteps(random.u32(..16))
        } else {
            Trigger::At(seconds(random, 0.1, 12.0))
        };
        scenario.fault = Some((pick(random, &[Role::Client, Role::Server]), trigger, pick(random, &mishaps)));
    }
    scenario
}

fn sweep(scenarios: impl Iterator<Item = Scenario>, check: impl Fn(&Scenario, &[Ending; 2]) -> Check) {
    let judge = |scenario: Scenario| {
        let ends = run(&scenario);
        let problem = check(&scenario, &ends).err()?;
        let [client, server] = ends.each_ref().map(|end| (end.time, end.failure().map(ToString::to_string)));
        Some(format!("{problem}: client {client:?}, server {server:?}\n    in {scenario}"))
    };
    let problems: Vec<String> = scenarios.filter_map(judge).collect();
    assert!(
        problems.is_empty(),
        "{} scenarios:\n{}",
        problems.len(),
        problems[..problems.len().min(40)].join("\n")
    );
}

#[test]
fn a_path_that_delivers_is_never_called_dead_and_the_figures_add_up() {
    sweep((0..2500).map(healthy), |scenario, ends| match ends {
        _ if !ends.iter().all(Ending::is_complete) => Err("incomplete".to_owned()),
        [_, server] if server.stray_tests > 0 => Err("leftovers began another test".to_owned()),
        _ => checks::figures(scenario, ends),
    });
}

/// Whether a report covers as much traffic as was asked for.
fn is_whole(scenario: &Scenario, report: &TestReport) -> bool {
    let Length::Time(planned) = scenario.client.length else { return true };
    report
        .streams
        .iter()
        .filter(|stream| stream.info.flow == Flow::Sending)
        .all(|stream| stream.local.end >= planned)
}

/// The last message of a test can always be lost, so one end may be complete though the other has failed. Its figures
/// are then those of the whole test.
#[test]
fn every_test_ends_and_one_that_is_called_complete_has_all_its_traffic() {
    sweep((20_000..22_500).map(troubled), |scenario, ends| {
        let (plan, [client, server]) = (&scenario.client, ends.each_ref().map(Ending::is_complete));
        let failed = ends.each_ref().map(|end| end.failure().is_some());
        // A classic client cannot tell its server why its UDP streams end.
        let unheard = server && (plan.wire_protocol(), plan.transport) == (Protocol::Classic, Transport::Udp);
        if (client && failed[1]) || (server && failed[0] && !unheard) {
            if !ends.iter().filter_map(Ending::report).all(|report| is_whole(scenario, report)) {
                return Err("complete at one end, and cut short at the other".to_owned());
            }
        } else if !client || !server {
            return Ok(());
        }
        checks::figures(scenario, ends)
    });
}
