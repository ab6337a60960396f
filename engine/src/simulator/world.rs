//! Two hosts and a path, run until neither has a test.

use std::sync::Arc;
use std::time::Duration;

use typed_arena::Arena;

use super::host::Host;
use super::network::Network;
use super::scenario::{Scenario, Trigger};
use super::streams::Delivered;
use crate::error::{Error, Result};
use crate::report::{Figures, Role, StreamInfo, TestReport};
use crate::units::Moment;

/// No scenario's test takes this long, whatever goes wrong.
const FOREVER: Duration = Duration::from_secs(1800);
/// A machine that asks for this many steps at one moment makes no progress.
const MAX_TURNS_AT_ONCE: u32 = 10_000;

/// How one end fared.
pub struct Ending {
    /// `None` if it had no test, or died or hung in it.
    pub result: Option<Result<TestReport>>,
    pub time: Duration,
    pub delivered: Delivered,
    /// As they were posted.
    pub intervals: Vec<(StreamInfo, Figures)>,
    pub stray_tests: u32,
}

impl Ending {
    pub fn report(&self) -> Option<&TestReport> {
        self.result.as_ref()?.as_ref().ok()
    }

    pub fn failure(&self) -> Option<&Error> {
        self.result.as_ref()?.as_ref().map_or_else(Some, |report| report.failure.as_ref())
    }

    pub fn is_complete(&self) -> bool {
        self.report().is_some_and(|report| report.failure.is_none() && !report.cancelled)
    }
}

/// The client's ending and the server's. Panics if a test does not end.
pub fn run(scenario: &Scenario) -> [Ending; 2] {
    scenario.client.validate().unwrap_or_else(|error| panic!("{error} in {scenario}"));
    let (shared, mut network, mut fault) =
        (Arc::new(scenario.clone()), Network::new(scenario.path, scenario.seed), scenario.fault);
    let threads = Arena::new();
    let mut hosts = [Role::Client, Role::Server].map(|role| Host::new(role, &shared, &threads));
    hosts[0].connect_first(&mut network);
    let (mut wakes, mut turns) = ([Moment(0); 2], 0);
    while hosts.iter().any(Host::is_busy) {
        let struck_at =
            if let Some((_, Trigger::At(time), _)) = fault { Moment(0) + time } else { Moment::NEVER };
        let next = wakes[0].min(wakes[1]).min(network.next_arrival()).min(struck_at).max(network.now);
        turns = if next > network.now { 0 } else { turns + 1 };
        assert!(next < Moment(0) + FOREVER && turns < MAX_TURNS_AT_ONCE, "a test never ends in {scenario}");
        network.now = next;
        if let Some(packet) = network.take_arrived() {
            let index = usize::from(packet.to.ip() != hosts[0].address());
            hosts[index].receive(&mut network, packet);
            wakes[index] = next;
        }
        let has_struck = |&mut (role, trigger, _): &mut _| match trigger {
            Trigger::At(_) => next >= struck_at,
            Trigger::AfterSteps(count) => hosts[usize::from(role == Role::Server)].steps >= count,
        };
        if let Some((role, _, mishap)) = fault.take_if(has_struck) {
            hosts[usize::from(role == Role::Server)].suffer(&mut network, mishap);
            wakes = [next; 2];
        }
        for (host, wake) in hosts.iter_mut().zip(&mut wakes).filter(|(_, wake)| **wake <= next) {
            *wake = host.run(&mut network);
        }
    }
    hosts.map(|Host { result, delivered, intervals, stray_tests, .. }| {
        let (at, result) = result.unzip();
        Ending { result, time: at.unwrap_or(network.now).since(Moment(0)), delivered, intervals, stray_tests }
    })
}
