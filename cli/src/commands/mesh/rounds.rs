//! Runs the rounds, and gathers their results.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::fleet::{Fleet, News};
use super::messages::{Order, Reply, TestId, Tested};
use super::pattern::{Pattern, Route};
use super::retest::Tester;
use crate::failure::Failure;
use crate::results::mesh::{FailedPair, Host, Mesh, Pair};

/// The time from a round's orders to its start, in which the clients connect. It is the longest for the first
/// round, and then follows what the hosts have needed.
const LEAD: std::ops::RangeInclusive<Duration> = Duration::from_millis(50)..=Duration::from_secs(1);
const MAX_FALLBACKS: usize = 8;
const MAX_FRAME_SIZES: usize = 16;
/// Each is listed in the result, and lost hosts fail their tests as fast as memory can be filled.
const MAX_FAILED_TESTS: usize = 250_000;

pub struct Rounds<'a, 'b> {
    fleet: &'a mut Fleet<'b>,
    servers: &'a [Option<SocketAddr>],
    began: Duration,
    /// The rounds of the pattern, with its repeats.
    planned: usize,
    issued: u64,
    lead: Duration,
}

/// Refuses a mesh whose lost hosts leave more tests without a result than can be listed.
pub fn check_losses(fleet: &Fleet<'_>, pattern: Pattern, repeat: u32) -> Result<(), Failure> {
    let live: Vec<bool> = fleet.members.iter().map(|member| member.lost.is_none()).collect();
    let failing = (pattern.pairs(live.len()) - pattern.pairs_among(&live)).saturating_mul(repeat as usize);
    if failing <= MAX_FAILED_TESTS {
        return Ok(());
    }
    Err(Failure::other(format_args!(
        "{} of {} hosts are lost, which leaves {failing} tests without a result, and a mesh lists at most \
         {MAX_FAILED_TESTS}; mend those hosts, or take them out of the list",
        live.iter().filter(|&&live| !live).count(),
        live.len()
    )))
}

fn names(mesh: &Mesh, (from, to): Route) -> [Arc<str>; 2] {
    [from, to].map(|host| Arc::clone(&mesh.hosts[host].name))
}

fn fail(mesh: &mut Mesh, route: Route, error: String) {
    let [from, to] = names(mesh, route);
    mesh.failed_pairs.push(FailedPair { from, to, round: mesh.rounds + mesh.retest_rounds, error });
}

fn record(mesh: &mut Mesh, route: Route, tested: Tested, start: Duration) -> Pair {
    let known = &mut mesh.hosts[route.0].fallbacks;
    let room = MAX_FALLBACKS.saturating_sub(known.len());
    known.extend(tested.fallbacks.into_iter().take(room));
    let [from, to] = names(mesh, route);
    Pair {
        late_ms: tested.ready.saturating_sub(start).as_secs_f64() * 1e3,
        frame_sizes: tested.frame_sizes.into_iter().take(MAX_FRAME_SIZES).collect(),
        ..Pair::new(from, to, mesh.rounds + mesh.retest_rounds, tested.measured)
    }
}

impl Tester for Rounds<'_, '_> {
    fn test(&mut self, mesh: &mut Mesh, routes: &[Route], purpose: &str) -> Option<Vec<Pair>> {
        let mut results = Vec::new();
        let began = self.fleet.now();
        mesh.retest_rounds += 1;
        let finished = self.run(mesh, routes, &mut results, purpose);
        mesh.retest_seconds += (self.fleet.now() - began).as_secs_f64();
        finished.map(|()| results)
    }
}

impl<'a, 'b> Rounds<'a, 'b> {
    pub fn new(fleet: &'a mut Fleet<'b>, servers: &'a [Option<SocketAddr>]) -> Self {
        Self { began: fleet.now(), fleet, servers, planned: 0, issued: 0, lead: *LEAD.end() }
    }

    /// Adds the hosts and their results to `mesh`. A cancelled round leaves out the tests that were running.
    /// `None` unless every round was run.
    pub fn run_pattern(&mut self, mesh: &mut Mesh, pattern: Pattern, repeat: u32) -> Option<()> {
        let host = |(member, server): (&super::fleet::Member, &Option<SocketAddr>)| Host {
            name: member.line.name.as_str().into(),
            address: server.map(|server| server.ip().to_string()),
            group: member.line.group.clone(),
            ..Host::default()
        };
        mesh.hosts = self.fleet.members.iter().zip(self.servers).map(host).collect();
        let each = pattern.rounds(self.servers.len());
        self.planned = each * repeat as usize;
        let mut pairs = Vec::new();
        let finished = (0..self.planned).try_for_each(|round| {
            if mesh.failed_pairs.len() > MAX_FAILED_TESTS {
                let left = self.planned - round;
                let line = format!("over {MAX_FAILED_TESTS} tests failed, so {left} round(s) were not run");
                self.fleet.console.note(&line);
                return None;
            }
            mesh.rounds += 1;
            let purpose = self.progress_of(mesh.rounds);
            self.run(mesh, &pattern.routes(self.servers.len(), round % each), &mut pairs, &purpose)
        });
        mesh.pairs = pairs;
        mesh.seconds = (self.fleet.now() - self.began).as_secs_f64();
        finished
    }

    fn progress_of(&self, round: usize) -> String {
        let spent = (self.fleet.now() - self.began).as_secs_f64();
        let left = (spent * (self.planned - round + 1) as f64 / (round as f64 - 1.0)).ceil();
        let left = if round > 2 { format!(", about {left} s left") } else { String::new() };
        format!("round {round} of {}{left}", self.planned)
    }

    /// Fails the route if either of its hosts is lost.
    fn has_hosts(&self, mesh: &mut Mesh, route: Route) -> bool {
        let lost = [route.0, route.1].into_iter().find(|&host| self.fleet.members[host].lost.is_some());
        if let Some(host) = lost {
            let error = format!("host {} was lost", mesh.hosts[host].name);
            fail(mesh, route, error);
        }
        lost.is_none()
    }

    /// `None` once the mesh is cancelled.
    fn run(
        &mut self,
        mesh: &mut Mesh,
        routes: &[Route],
        results: &mut Vec<Pair>,
        purpose: &str,
    ) -> Option<()> {
        let (mut running, mut orders) = (BTreeMap::new(), BTreeMap::<usize, Vec<_>>::new());
        for &route in routes {
            if self.has_hosts(mesh, route) {
                self.issued += 1;
                running.insert(TestId(self.issued), route);
                orders.entry(route.0).or_default().push((TestId(self.issued), self.servers[route.1]?));
            }
        }
        let clocks = orders.keys().filter_map(|&host| self.fleet.members[host].clock);
        let delivery = clocks.map(|clock| clock.round_trip()).max().unwrap_or_default();
        let (start, mut starts) = (self.fleet.now() + delivery + self.lead, BTreeMap::new());
        for (host, tests) in orders {
            let (clock, error) = (self.fleet.members[host].clock?, &mut mesh.hosts[host].clock_error_ms);
            *error = error.max(clock.error(start).as_secs_f64() * 1e3);
            self.fleet.send(
                host,
                &Order::Run { start: *starts.entry(host).or_insert(clock.to_remote(start)), tests },
            );
        }
        let (tests, mut slowest) = (running.len(), None);
        while !running.is_empty() {
            let spent = (self.fleet.now() - self.began).as_secs();
            self.fleet.progress(|| format!("{purpose}: {tests} test(s), {spent} s so far"));
            match self.fleet.next()? {
                News::Reply(host, Reply::Tested(test, outcome)) => {
                    let Some(&route) = running.get(&test).filter(|route| route.0 == host) else { continue };
                    running.remove(&test);
                    match outcome {
                        Ok(tested) => {
                            let needed = tested.ready.saturating_add(self.lead).saturating_sub(starts[&host]);
                            slowest = slowest.max(Some(needed));
                            results.push(record(mesh, route, *tested, starts[&host]));
                        }
                        Err(error) => fail(mesh, route, format!("{error:.300}")),
                    }
                }
                News::Lost(_) => running.retain(|&test, &mut route| {
                    let goes_on = self.has_hosts(mesh, route);
                    (!goes_on).then(|| self.fleet.send(route.0, &Order::Cancel(test)));
                    goes_on
                }),
                _ => {}
            }
        }
        self.lead =
            slowest.map_or(self.lead, |time| time.saturating_mul(2).clamp(*LEAD.start(), *LEAD.end()));
        Some(())
    }
}
