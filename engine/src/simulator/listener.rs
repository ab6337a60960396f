//! A simulated host's listener: it turns new connections and stray datagrams into arrivals.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::kernel::{Kernel, Owner};
use super::network::{Body, Datagrams, Network};
use super::tcp::Ends;
use crate::plan::ServerPlan;
use crate::protocol::arrival::{Arrival, Sniffed, sniff};
use crate::protocol::channel::datagram::Secret;
use crate::protocol::udp_gate::{Sorted, UdpGate};
use crate::reconnect::ReconnectTable;
use crate::units::Moment;
use crate::wire::headers::Headers;

pub struct Listener {
    pub gate: UdpGate<()>,
    /// The peer whose UDP streams the test awaits, and the secret that they show.
    claim: Option<(IpAddr, Option<Secret>)>,
    /// An arrival's serial is the index of its socket.
    pub arrivals: VecDeque<Arrival>,
    pub reconnects: Arc<ReconnectTable>,
}

impl Listener {
    pub fn new(plan: &ServerPlan) -> Self {
        Self { gate: UdpGate::new(plan), claim: None, arrivals: VecDeque::new(), reconnects: Arc::default() }
    }

    pub fn accept_udp(&mut self, peer: IpAddr, secret: Option<Secret>, now: Moment) {
        self.claim = Some((peer, secret));
        match secret {
            Some(secret) => self.gate.admit(secret, peer, (), now),
            None => assert!(self.gate.take_turn(peer, (), false, now), "a simulated host runs one test"),
        }
    }

    pub fn stop_accepting(&mut self) {
        match self.claim {
            Some((_, Some(secret))) => self.gate.stop_accepting(secret),
            Some((peer, None)) => self.gate.end_turn(peer),
            None => {}
        }
    }

    pub fn end_test(&mut self) {
        self.stop_accepting();
        if let Some((_, Some(secret))) = self.claim.take() {
            self.gate.forget(secret);
        }
    }

    pub fn sort(
        &mut self,
        kernel: &mut Kernel,
        network: &mut Network,
        (local, peer): Ends,
        datagrams: &Datagrams,
    ) {
        let headers = Headers::new(&datagrams.first(), None, network.now);
        match self.gate.sort((peer, local.ip()), headers, network.now) {
            // A simulated client has one address.
            Sorted::Ignore | Sorted::Defer { .. } | Sorted::Fail { .. } => {}
            Sorted::Reply(bytes) | Sorted::ProbeReply { bytes, .. } => {
                network.send(local, peer, Body::Udp(Datagrams::one(bytes)))
            }
            Sorted::Open { hello, at, first, .. } => {
                let index = kernel.add(Owner::Arrived, (local, peer), None, at);
                let whole = |headers: &Headers| {
                    (
                        headers.arrived,
                        Datagrams { start: headers.first().to_vec(), size: headers.size, count: 1 },
                    )
                };
                kernel.sockets[index].datagrams.extend(first.iter().map(whole));
                self.arrivals.push_back(Arrival { peer, hello, opened: at, at, serial: index as u64 });
            }
        }
    }

    /// Answers each request that has a connection of its own, and has come whole. It holds none back.
    pub fn answer(&self, kernel: &mut Kernel, network: &mut Network) {
        for socket in &mut kernel.sockets {
            let (Owner::Answering(key, read), Some(tcp)) = (&mut socket.owner, &mut socket.tcp) else {
                continue;
            };
            *read += tcp.discard();
            match self.reconnects.find(*key) {
                Some(stream) if *read < stream.request.0 => continue,
                Some(stream) => {
                    tcp.written += stream.replies.size.0;
                    stream.answered.fetch_add(1, Ordering::Relaxed);
                }
                None => {}
            }
            socket.close(network);
        }
    }

    /// Reads of each new connection as much as it takes to tell its protocol.
    pub fn sniff(&mut self, kernel: &mut Kernel, now: Moment) {
        for (socket, serial) in kernel.sockets.iter_mut().zip(0..) {
            while let (Owner::Sniffing(read), Some(tcp)) = (&mut socket.owner, &mut socket.tcp) {
                match sniff(read, tcp.is_at_eof()) {
                    Sniffed::Need(length) if tcp.unread() > 0 => read.extend(tcp.read(length - read.len())),
                    Sniffed::Test(hello) => {
                        socket.owner = Owner::Arrived;
                        let (peer, opened) = (socket.ends.1, socket.opened);
                        self.arrivals.push_back(Arrival { peer, hello, opened, at: now, serial });
                    }
                    Sniffed::Request(key) => socket.owner = Owner::Answering(key, read.len() as u64),
                    _ => break,
                }
            }
        }
    }
}
