//! A modelled path. Rates are in bit/s of frames, and times in seconds.

use std::hash::{DefaultHasher, Hash, Hasher};

use fastrand::Rng;

use super::{TICK, log_uniform, uniform};
use crate::results::check::Way;

#[derive(Clone, Debug)]
pub struct Path {
    pub routes: [Route; 2],
    pub round_trip: f64,
    pub interface_mtu: u64,
    /// Other work takes the hosts' cores now and then.
    pub is_busy: bool,
    /// Both directions take turns on one medium.
    pub is_half_duplex: bool,
}

/// One direction.
#[derive(Clone, Debug, Default)]
pub struct Route {
    pub members: Vec<Member>,
    pub hash_seed: u64,
    /// The hash takes something else than the ports, which a new socket draws anew.
    pub ignores_ports: bool,
    /// Of each member, at its rate.
    pub queue: f64,
    /// Each flow has a queue of its own, so a probe meets none.
    pub is_fair: bool,
    /// Its rate, and its burst in bits.
    pub policer: Option<(f64, f64)>,
    /// A box that holds only TCP to this rate.
    pub tcp_throttle: Option<f64>,
    /// What befalls only TCP: the share of its streams that stall, the size above which all do, loss and damage.
    pub tcp_stalls: f64,
    pub tcp_mtu: Option<u64>,
    pub tcp_loss: f64,
    pub tcp_damage: f64,
    /// One stream of a test that is not paced never gets into the queue.
    pub starves_tcp: bool,
    /// A policer of packets a second.
    pub most_packets: Option<f64>,
    pub sender_most: f64,
    pub receiver_most: f64,
    pub mtu: u64,
    pub sends_icmp: bool,
    pub loss: f64,
    pub reordering: f64,
    pub duplication: f64,
    pub damage: f64,
    /// Whether damage fails the checksum.
    pub is_damage_caught: bool,
    pub outages: Option<Outages>,
    /// Code points, each with what it becomes.
    pub remarked: Vec<(u8, u8)>,
    pub dropped_classes: Vec<u8>,
    /// A code point, and the share of it that is lost.
    pub lossy_class: Option<(u8, f64)>,
    pub bleaches_ecn: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Member {
    pub rate: f64,
    pub loss: f64,
}

#[derive(Clone, Copy, Debug)]
pub struct Outages {
    pub first: f64,
    pub period: f64,
    pub length: f64,
}

impl Route {
    fn healthy(rate: f64, mtu: u64, random: &mut Rng) -> Self {
        let members = [1, 1, 1, 2, 4, 8][random.usize(..6)];
        let mut route = Self {
            hash_seed: random.u64(..),
            ignores_ports: random.f64() < 0.15,
            queue: log_uniform(random, 2e-3, 40e-3),
            is_fair: random.f64() < 0.2,
            sender_most: rate * log_uniform(random, 1.3, 100.0),
            receiver_most: rate * log_uniform(random, 1.3, 100.0),
            mtu,
            loss: if random.bool() { log_uniform(random, 1e-8, 1e-5) } else { 0.0 },
            reordering: if random.bool() { log_uniform(random, 1e-6, 5e-4) } else { 0.0 },
            ..Self::default()
        };
        route.divide(rate, if rate > 50e6 { members } else { 1 });
        route
    }

    pub fn divide(&mut self, rate: f64, members: usize) {
        self.members = vec![Member { rate: rate / members as f64, loss: 0.0 }; members];
    }

    pub fn rate(&self) -> f64 {
        self.members.iter().map(|member| member.rate).sum()
    }

    pub fn member_of(&self, port: u16) -> usize {
        let mut hasher = DefaultHasher::new();
        (self.hash_seed, port).hash(&mut hasher);
        (hasher.finish() % self.members.len() as u64) as usize
    }

    pub fn is_dead(&self, port: u16) -> bool {
        self.members[self.member_of(port)].loss == 1.0
    }

    pub fn is_out(&self, time: f64) -> bool {
        self.outages.is_some_and(|outages| (time - outages.first).rem_euclid(outages.period) < outages.length)
    }
}

impl Path {
    /// `rate` is each direction's at least.
    pub fn healthy(rate: f64, random: &mut Rng) -> Self {
        let interface_mtu = if rate > 500e6 && random.f64() < 0.2 { 9000 } else { 1500 };
        let faster = if random.f64() < 0.2 { uniform(random, 1.0, 8.0) } else { 1.0 };
        let rates = [rate, (rate * faster).min(rate.max(10e9))];
        Self {
            routes: rates
                .map(|rate| Route::healthy(rate * uniform(random, 0.985, 1.05), interface_mtu, random)),
            round_trip: log_uniform(random, 0.1e-3, 200e-3),
            interface_mtu,
            is_busy: random.f64() < 0.4,
            is_half_duplex: false,
        }
    }

    pub fn route(&self, way: Way) -> &Route {
        &self.routes[way as usize]
    }

    pub fn is_dead_either_way(&self, port: u16) -> bool {
        self.routes.iter().any(|route| route.is_dead(port))
    }

    pub fn drops_any(&self, markings: &[u8]) -> bool {
        markings.iter().any(|tos| self.route(Way::Forward).dropped_classes.contains(&(tos >> 2)))
    }

    /// For each tick, whether a host is without its core.
    pub fn stalls(&self, ticks: usize, random: &mut Rng) -> Vec<bool> {
        let per_second = if self.is_busy { 2.0 } else { 0.05 };
        let mut left = 0.0;
        let mut next = |_| {
            left -= TICK;
            if left <= 0.0 && random.f64() < per_second * TICK {
                left = log_uniform(random, 0.01, 0.08);
            }
            left > 0.0
        };
        (0..ticks).map(&mut next).collect()
    }
}
