//! Sorts the datagrams that reach one UDP port from senders that have no stream.

mod admitted;
#[cfg(test)]
mod tests;
mod turns;

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex};

use self::admitted::AdmittedTest;
use self::turns::Turns;
use super::allowance::Allowances;
use super::arrival::Hello;
use super::channel::datagram::{ChannelDatagram, Secret};
use super::channel::question::{self, Offering};
pub(crate) use super::classic::pending::FlowKey;
use super::classic::pending::{PendingFlows, Verdict};
use super::io::ClosedFlow;
use super::iperf3::messages::{UDP_WELCOME, is_udp_hello};
use super::probe::is_for_tcp_server;
use crate::error::Error;
use crate::lock::lock;
use crate::plan::{Limits, ServerPlan};
use crate::protocol::packed::side::Side;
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
    /// It is to be sorted again at that moment.
    Defer {
        datagram: Box<Headers>,
        until: Moment,
    },
    /// These tests will not get their streams.
    Fail {
        tests: Vec<Test>,
        error: Error,
        reply: Option<Vec<u8>>,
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
    serves_tcp: bool,
    classic: Option<PendingFlows>,
    allowances: Arc<Mutex<Allowances>>,
    turns: Turns<Test>,
    admitted: HashMap<Secret, AdmittedTest<Test>>,
}

impl<Test: Clone> UdpGate<Test> {
    #[cfg(test)]
    pub fn new(plan: &ServerPlan) -> Self {
        Self::with_allowances(plan, Arc::new(Mutex::new(Allowances::new(plan))))
    }

    /// All of a server's ports share its `allowances`.
    pub fn with_allowances(plan: &ServerPlan, allowances: Arc<Mutex<Allowances>>) -> Self {
        Self {
            allowances,
            limits: plan.limits.clone(),
            offering: Offering::of(plan),
            serves_tcp: plan.tcp,
            classic: plan.classic_udp.then(|| PendingFlows::new(plan.limits.clone())),
            turns: Turns::new(),
            admitted: HashMap::new(),
        }
    }

    /// Gives `test` the iperf3 streams that `peer` opens next. Fails while another test of that address has its turn.
    pub fn take_turn(&mut self, peer: IpAddr, test: Test, server_sends: bool, now: Moment) -> bool {
        self.turns.take(peer, test, server_sends, now)
    }

    pub fn end_turn(&mut self, peer: IpAddr) {
        self.turns.end(peer);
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
            return self.reply(key, self.offering.answer(datagram.first()), now);
        }
        if ChannelDatagram::is_marked(datagram.first()) {
            return self.sort_channel(key, &datagram, now).unwrap_or(Sorted::Ignore);
        }
        if is_udp_hello(datagram.first()) {
            return self.turns.hello(key, datagram, &self.limits, now);
        }
        self.sort_classic(key, datagram, now).unwrap_or(Sorted::Ignore)
    }

    /// Answers a sender, if its allowance covers that.
    pub fn reply(&self, key: FlowKey, answer: Vec<u8>, now: Moment) -> Sorted<Test> {
        let may_answer = lock(&self.allowances).spend_message(key.0.ip(), now);
        if may_answer { Sorted::Reply(answer) } else { Sorted::Ignore }
    }

    fn sort_classic(&mut self, key: FlowKey, datagram: Headers, now: Moment) -> Option<Sorted<Test>> {
        let sender = key.0.ip();
        match self.classic.as_mut()?.consider(key, datagram) {
            Verdict::Ignore => None,
            Verdict::Reply(bytes) => {
                let mut allowances = lock(&self.allowances);
                // A classic UDP client cannot log in, so a keyed server has only its refusal to tell.
                let may_answer = match Side::decode(&bytes) {
                    Some(Side::Refusal(_)) => allowances.spend_message(sender, now),
                    _ if !allowances.is_open() => false,
                    Some(Side::Echo(number)) if is_for_tcp_server(number) && !self.serves_tcp => false,
                    Some(Side::Echo(_)) => allowances.spend_probe(sender, now),
                    _ => allowances.spend_message(sender, now),
                };
                may_answer.then_some(Sorted::Reply(bytes))
            }
            Verdict::Admit(request, first) => {
                // A stream that is sure to be refused still costs a socket, and gets an answer.
                let mut allowances = lock(&self.allowances);
                let may_run = allowances.is_open() && self.limits.admits(sender);
                let (hello, at) = (Hello::ClassicUdp(request), first[0].arrived);
                (may_run || allowances.spend_message(sender, now)).then_some(Sorted::Open {
                    hello,
                    at,
                    first,
                    test: None,
                })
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

    /// Turns away a stream that could not be given a socket. Returns what its sender is to be sent now.
    pub fn refuse(&mut self, key: FlowKey, hello: &Hello, reason: &str, now: Moment) -> Option<Vec<u8>> {
        if let Hello::ClassicUdp(request) = hello {
            self.close(key, ClosedFlow::Refused(request.refusal(reason)), now);
            return request
                .first_refusal(reason)
                .filter(|_| lock(&self.allowances).spend_message(key.0.ip(), now));
        }
        // A real client reads the refusal only once it has been welcomed.
        (*hello == Hello::Iperf3Udp).then(|| UDP_WELCOME.to_vec())
    }

    /// Forgets what is too old to matter, and says whether anything is left.
    pub fn expire(&mut self, now: Moment) -> bool {
        self.classic.as_mut().is_some_and(|pending| pending.expire(now))
    }
}
