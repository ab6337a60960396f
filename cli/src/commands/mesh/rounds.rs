//! Runs the rounds, and gathers their results.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::fleet::{Fleet, News};
use super::messages::{Order, Reply, TestId, Tested};
use super::pattern::{Pattern, Route};
use crate::failure::Failure;
use crate::results::mesh::{FailedPair, Host, Mesh, Pair};

/// The time from a round's orders to its start, in which the clients connect. It is the longest for the first
/// round, and then follows what the hosts have needed.
const LEAD: std::ops::RangeInclusive<Duration> = Duration::from_millis(50)..=Duration::from_secs(1);
const MAX_FALLBACKS: usize = 8;
/// Each is listed in the result, and lost hosts fail their tests as fast as memory can be filled.
const MAX_FAILED_TESTS: usize = 250_000;

struct Rounds<'a, 'b> {
    fleet: &'a mut Fleet<'b>,
    servers: &'a [Option<SocketAddr>],
    mesh: &'a mut Mesh,
    count: usize,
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

/// Adds the hosts and their results to `mesh`. A cancelled round leaves out the tests that were running.
pub fn run(
    fleet: &mut Fleet<'_>,
    servers: &[Option<SocketAddr>],
    pattern: Pattern,
    repeat: u32,
    mesh: &mut Mesh,
) {
    let host = |(member, server): (&super::fleet::Member, &Option<SocketAddr>)| Host {
        name: member.line.name.as_str().into(),
        address: server.map(|server| server.ip().to_string()),
        ..Host::default()
    };
    mesh.hosts = fleet.members.iter().zip(servers).map(host).collect();
    let (each, began) = (pattern.rounds(servers.len()), fleet.now());
    let count = each * repeat as usize;
    let mut rounds = Rounds { fleet, servers, mesh, count, issued: 0, lead: *LEAD.end() };
    (0..count).try_for_each(|round| rounds.run(pattern.routes(servers.len(), round % each), began));
    mesh.seconds = (fleet.now() - began).as_secs_f64();
    for (host, member) in mesh.hosts.iter_mut().zip(&fleet.members) {
        host.error.clone_from(&member.lost);
    }
}

impl Rounds<'_, '_> {
    fn names(&self, (from, to): Route) -> [Arc<str>; 2] {
        [from, to].map(|host| Arc::clone(&self.mesh.hosts[host].name))
    }

    fn fail(&mut self, route: Route, error: String) {
        let [from, to] = self.names(route);
        self.mesh.failed_pairs.push(FailedPair { from, to, round: self.mesh.rounds, error });
    }

    /// Fails the route if either of its hosts is lost.
    fn has_hosts(&mut self, route: Route) -> bool {
        let lost = [route.0, route.1].into_iter().find(|&host| self.fleet.members[host].lost.is_some());
        lost.inspect(|&host| self.fail(route, format!("host {} was lost", self.mesh.hosts[host].name)))
            .is_none()
    }

    /// `None` once the mesh is cancelled, or too much of it has failed.
    fn run(&mut self, routes: Vec<Route>, began: Duration) -> Option<()> {
        if self.mesh.failed_pairs.len() > MAX_FAILED_TESTS {
            let left = self.count - self.mesh.rounds;
            self.fleet
                .console
                .note(&format!("over {MAX_FAILED_TESTS} tests failed, so {left} round(s) were not run"));
            return None;
        }
        self.mesh.rounds += 1;
        let (mut running, mut orders) = (BTreeMap::new(), BTreeMap::<usize, Vec<_>>::new());
        for route in routes {
            if self.has_hosts(route) {
                self.issued += 1;
                running.insert(TestId(self.issued), route);
                orders.entry(route.0).or_default().push((TestId(self.issued), self.servers[route.1]?));
            }
        }
        let clocks = orders.keys().filter_map(|&host| self.fleet.members[host].clock);
        let delivery = clocks.map(|clock| clock.round_trip()).max().unwrap_or_default();
        let (start, mut starts) = (self.fleet.now() + delivery + self.lead, BTreeMap::new());
        for (host, tests) in orders {
            let (clock, error) = (self.fleet.members[host].clock?, &mut self.mesh.hosts[host].clock_error_ms);
            *error = error.max(clock.error(start).as_secs_f64() * 1e3);
            self.fleet.send(
                host,
                &Order::Run { start: *starts.entry(host).or_insert(clock.to_remote(start)), tests },
            );
        }
        let (tests, mut slowest) = (running.len(), None);
        while !running.is_empty() {
            self.show_progress(tests, began);
            match self.fleet.next()? {
                News::Reply(host, Reply::Tested(test, outcome)) => {
                    let Some(&route) = running.get(&test).filter(|route| route.0 == host) else { continue };
                    running.remove(&test);
                    match outcome {
                        Ok(tested) => {
                            let needed = tested.ready.saturating_add(self.lead).saturating_sub(starts[&host]);
                            slowest = slowest.max(Some(needed));
                            self.record(route, *tested, starts[&host]);
                        }
                        Err(error) => self.fail(route, format!("{error:.300}")),
                    }
                }
                News::Lost(_) => running.retain(|&test, &mut route| {
                    let goes_on = self.has_hosts(route);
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

    fn record(
        &mut self,
        route: Route,
        Tested { measured: summary, ready, fallbacks }: Tested,
        start: Duration,
    ) {
        let late_ms = ready.saturating_sub(start).as_secs_f64() * 1e3;
        let [from, to] = self.names(route);
        self.mesh.pairs.push(Pair { from, to, round: self.mesh.rounds, summary, late_ms });
        let known = &mut self.mesh.hosts[route.0].fallbacks;
        let room = MAX_FALLBACKS.saturating_sub(known.len());
        known.extend(fallbacks.into_iter().take(room));
    }

    fn show_progress(&mut self, tests: usize, began: Duration) {
        let (round, count, spent) = (self.mesh.rounds, self.count, self.fleet.now() - began);
        self.fleet.progress(|| {
            let left = (spent.as_secs_f64() * (count - round + 1) as f64 / (round as f64 - 0.5)).ceil();
            let left = if round > 2 { format!(", about {left} s left") } else { String::new() };
            format!("round {round} of {count}: {tests} test(s), {} s so far{left}", spent.as_secs())
        });
    }
}
