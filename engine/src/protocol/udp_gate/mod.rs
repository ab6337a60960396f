//! Sorts the datagrams that reach one UDP port from senders that have no stream.

mod admitted;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::net::IpAddr;

use self::admitted::AdmittedTest;
use super::arrival::Hello;
use super::channel::datagram::{ChannelDatagram, Secret};
use super::channel::question::{self, Offering};
pub(crate) use super::classic::pending::FlowKey;
use super::classic::pending::{PendingFlows, Verdict};
use super::io::ClosedFlow;
use super::iperf3::messages::is_udp_hello;
use crate::plan::{Limits, ServerPlan, Transport};
use crate::units::Moment;
use crate::wire::headers::Headers;

/// What becomes of a datagram.
pub(crate) enum Sorted<Test> {
    Ignore,
    Reply(Vec<u8>),
    /// A reply that is to share the queue of traffic that is marked with `tos`.
    ProbeReply {
        bytes: Vec<u8>,
        tos: u8,
    },
    /// A stream has begun `at` this moment, with these datagrams `first`. It is for a running `test`, or for admission.
    Open {
        hello: Hello,
        at: Moment,
        first: Vec<Headers>,
        test: Option<Test>,
    },
}

/// A `Test` is the shell's way to a running test.
pub(crate) struct UdpGate<Test> {
    limits: Limits,
    offering: Offering,
    classic: Option<PendingFlows>,
    /// The test that takes the streams from each address that do not name their test.
    turns: HashMap<IpAddr, Test>,
    admitted: HashMap<Secret, AdmittedTest<Test>>,
}

impl<Test: Clone> UdpGate<Test> {
    pub fn new(plan: &ServerPlan) -> Self {
        Self {
            limits: plan.limits.clone(),
            offering: Offering::of(plan),
            classic: plan.classic_udp.then(|| PendingFlows::new(plan.limits.clone())),
            turns: HashMap::new(),
            admitted: HashMap::new(),
        }
    }

    /// Gives `test` the iperf3 streams that `peer` opens next. Fails while another test of that address has its turn.
    pub fn take_turn(&mut self, peer: IpAddr, test: Test) -> bool {
        let is_free = !self.turns.contains_key(&peer);
        self.turns.entry(peer).or_insert(test);
        is_free
    }

    pub fn end_turn(&mut self, peer: IpAddr) {
        self.turns.remove(&peer);
    }

    /// Gives `test` the streams that show this secret, and answers the probes that do. `peer` is its control
    /// connection's address.
    pub fn admit(&mut self, secret: Secret, peer: IpAddr, test: Test, now: Moment) {
        self.admitted.insert(secret, AdmittedTest::new(test, peer, now));
    }

    /// Takes no more streams for this test. Its probes are still answered.
    pub fn stop_accepting(&mut self, secret: Secret) {
        if let Some(test) = self.admitted.get_mut(&secret) {
            test.stop_accepting();
        }
    }

    pub fn forget(&mut self, secret: Secret) {
        self.admitted.remove(&secret);
    }

    pub fn sort(&mut self, key: FlowKey, datagram: Headers, now: Moment) -> Sorted<Test> {
        if question::is_question(datagram.first()) && self.limits.admits(key.0.ip()) {
            return Sorted::Reply(self.offering.answer(Transport::Udp, datagram.first()));
        }
        if ChannelDatagram::is_marked(datagram.first()) {
            return self.sort_channel(key, &datagram, now).unwrap_or(Sorted::Ignore);
        }
        if let Some(test) = self.turns.get(&key.0.ip()).filter(|_| is_udp_hello(datagram.first())) {
            let test = Some(test.clone());
            return Sorted::Open { hello: Hello::Iperf3Udp, at: datagram.arrived, first: Vec::new(), test };
        }
        match self.classic.as_mut().map(|pending| pending.consider(key, datagram)) {
            None | Some(Verdict::Ignore) => Sorted::Ignore,
            Some(Verdict::Reply(bytes)) => Sorted::Reply(bytes),
            Some(Verdict::Admit(request, first)) => {
                Sorted::Open { hello: Hello::ClassicUdp(request), at: first[0].arrived, first, test: None }
            }
        }
    }

    fn sort_channel(
        &mut self,
        (sender, local): FlowKey,
        datagram: &Headers,
        now: Moment,
    ) -> Option<Sorted<Test>> {
        if !self.limits.admits(sender.ip()) || local.is_multicast() {
            return None;
        }
        match ChannelDatagram::decode(datagram.first())? {
            ChannelDatagram::Hello { secret, stream, proof } => {
                self.admitted.get_mut(&secret)?.hello(sender, stream, proof, datagram.arrived)
            }
            ChannelDatagram::Probe { secret, sequence, tos } => {
                let bytes = self.admitted.get_mut(&secret)?.reply(sequence, datagram.arrived, now)?.encode();
                Some(Sorted::ProbeReply { bytes, tos })
            }
            ChannelDatagram::Challenge(_) | ChannelDatagram::Reply { .. } => None,
        }
    }

    pub fn close(&mut self, key: FlowKey, closed: ClosedFlow, now: Moment) {
        if let Some(pending) = &mut self.classic {
            pending.close(key, closed, now);
        }
    }

    /// Turns away a stream that could not be given a socket.
    pub fn refuse(&mut self, key: FlowKey, hello: &Hello, reason: &str, now: Moment) {
        if let Hello::ClassicUdp(request) = hello {
            self.close(key, ClosedFlow::Refused(request.refusal(reason)), now);
        }
    }

    /// Forgets what is too old to matter, and says whether anything is left.
    pub fn expire(&mut self, now: Moment) -> bool {
        self.classic.as_mut().is_some_and(|pending| pending.expire(now))
    }
}
