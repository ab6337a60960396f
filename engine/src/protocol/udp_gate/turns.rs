//! Finds the test of an iperf3 hello, which names none.
//!
//! It belongs to the test whose turn it is at its address. Behind a NAT pool it comes from another address than the
//! control connection, and then it belongs to a test only if it can be no other's.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::Duration;

use super::{FlowKey, Sorted};
use crate::error::{Error, ErrorKind};
use crate::plan::Limits;
use crate::protocol::arrival::Hello;
use crate::protocol::iperf3::messages::UDP_WELCOME;
use crate::units::Moment;
use crate::wire::headers::Headers;

/// A hello from another address waits this long, so that a stranger's cannot take the place of the client's own.
const STRAY_WAIT: Duration = Duration::from_millis(500);
/// A test that is left with strays alone is told why, a little before it would time out and blame a firewall.
const PATIENCE: Duration = Duration::from_secs(3);
const LOOK_AGAIN: Duration = Duration::from_millis(100);
const MAX_STRAYS: usize = 64;

struct Turn<Test> {
    test: Test,
    server_sends: bool,
    /// A client opens one stream at a time, so an earlier hello is not its next one.
    waiting_since: Moment,
    /// The other addresses that its streams have come from.
    pool: Vec<IpAddr>,
}

pub(super) struct Turns<Test> {
    by_peer: HashMap<IpAddr, Turn<Test>>,
    /// The hellos from other addresses that have been put off, and when each came.
    strays: HashMap<FlowKey, Moment>,
}

impl<Test: Clone> Turn<Test> {
    fn open(&mut self, at: Moment, now: Moment) -> Sorted<Test> {
        self.waiting_since = now;
        Sorted::Open { hello: Hello::Iperf3Udp, at, first: Vec::new(), test: Some(self.test.clone()) }
    }
}

fn unserved(source: IpAddr, why: &str) -> Error {
    let message = format!(
        "the client's UDP comes from {source}, not from its control connection's address (NAT), {why}"
    );
    Error::new(ErrorKind::Denied, message)
}

impl<Test: Clone> Turns<Test> {
    pub fn new() -> Self {
        Self { by_peer: HashMap::new(), strays: HashMap::new() }
    }

    pub fn take(&mut self, peer: IpAddr, test: Test, server_sends: bool, now: Moment) -> bool {
        let is_free = !self.by_peer.contains_key(&peer);
        self.by_peer.entry(peer).or_insert(Turn { test, server_sends, waiting_since: now, pool: Vec::new() });
        is_free
    }

    pub fn end(&mut self, peer: IpAddr) {
        self.by_peer.remove(&peer);
    }

    pub fn hello(&mut self, key: FlowKey, datagram: Headers, limits: &Limits, now: Moment) -> Sorted<Test> {
        let (source, arrived) = (key.0.ip(), datagram.arrived);
        match self.strays.get(&key) {
            Some(&came) if came == arrived => return self.place_stray(key, datagram, limits, now),
            Some(_) => return Sorted::Ignore,
            None => {}
        }
        let is_alone = self.by_peer.len() == 1;
        let turn = match self.by_peer.get_mut(&source) {
            None if is_alone => self.by_peer.values_mut().find(|turn| turn.pool.contains(&source)),
            own => own,
        };
        if let Some(turn) = turn {
            return turn.open(arrived, now);
        }
        if self.by_peer.is_empty() || self.strays.len() >= MAX_STRAYS {
            return Sorted::Ignore;
        }
        self.strays.insert(key, arrived);
        Sorted::Defer { datagram: Box::new(datagram), until: arrived + STRAY_WAIT }
    }

    /// The control addresses of the tests that a hello which came at this moment may belong to.
    fn claimants(&self, arrived: Moment) -> Vec<IpAddr> {
        let waiting = self.by_peer.iter().filter(|(_, turn)| turn.waiting_since <= arrived);
        waiting.map(|(&peer, _)| peer).collect()
    }

    fn place_stray(&mut self, key: FlowKey, datagram: Headers, limits: &Limits, now: Moment) -> Sorted<Test> {
        let (source, arrived) = (key.0.ip(), datagram.arrived);
        self.strays.remove(&key);
        let claimants = self.claimants(arrived);
        let is_rival = |(other, &came): (&FlowKey, &Moment)| {
            limits.admits(other.0.ip()) && self.claimants(came) == claimants
        };
        let is_certain = claimants.len() == 1 && limits.admits(source) && !self.strays.iter().any(is_rival);
        let Some(turn) = claimants.first().and_then(|peer| self.by_peer.get_mut(peer)) else {
            return Sorted::Ignore;
        };
        if is_certain && !turn.server_sends {
            turn.pool.push(source);
            return turn.open(arrived, now);
        }
        let why = if is_certain {
            "and nothing is sent to an unproved address; test without -R and --bidir, or with a newer ringperf3"
        } else if now.since(arrived) < PATIENCE.min(limits.handshake_timeout / 2) {
            self.strays.insert(key, arrived);
            return Sorted::Defer { datagram: Box::new(datagram), until: now + LOOK_AGAIN };
        } else if limits.admits(source) {
            "and another client was opening streams too, so they cannot be told apart; try again"
        } else {
            "and that address is not allowed (--allow)"
        };
        let mut tests = Vec::new();
        for (_, turn) in self.by_peer.iter_mut().filter(|(peer, _)| claimants.contains(peer)) {
            // Its other strays must not find it free.
            turn.waiting_since = Moment::NEVER;
            tests.push(turn.test.clone());
        }
        // A real client reads the refusal only once it has been welcomed.
        let reply = limits.admits(source).then(|| UDP_WELCOME.to_vec());
        Sorted::Fail { tests, error: unserved(source, why), reply }
    }
}
