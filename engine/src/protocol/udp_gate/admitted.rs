//! What a UDP port does for a test that has a channel.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::net::{IpAddr, SocketAddr};

use super::Sorted;
use crate::plan::MAX_STREAMS;
use crate::protocol::allowance::TEST_PROBES;
use crate::protocol::arrival::Hello;
use crate::protocol::budget::Budget;
use crate::protocol::channel::datagram::ChannelDatagram;
use crate::units::Moment;

pub(super) struct AdmittedTest<Test> {
    test: Test,
    /// The address of its control connection, which TCP's handshake has proved.
    peer: IpAddr,
    admitted_at: Moment,
    /// The streams that it has been given, while it takes more.
    opened: Option<HashSet<u32>>,
    challenge_key: RandomState,
    answers: Budget,
}

impl<Test: Clone> AdmittedTest<Test> {
    pub fn new(test: Test, peer: IpAddr, now: Moment) -> Self {
        let opened = Some(HashSet::new());
        Self { test, peer, admitted_at: now, opened, challenge_key: RandomState::new(), answers: TEST_PROBES }
    }

    pub fn stop_accepting(&mut self) {
        self.opened = None;
    }

    pub fn hello(&mut self, sender: SocketAddr, stream: u32, proof: u64, at: Moment) -> Option<Sorted<Test>> {
        // A test has at most so many streams in each direction.
        let opened = self.opened.as_mut().filter(|opened| opened.len() < 2 * MAX_STREAMS as usize)?;
        if opened.contains(&stream) {
            return None;
        }
        let challenge = self.challenge_key.hash_one(sender).max(1);
        if sender.ip() != self.peer && proof != challenge {
            return self
                .answers
                .spend(at)
                .then(|| Sorted::Reply(ChannelDatagram::Challenge(challenge).encode()));
        }
        opened.insert(stream);
        let test = Some(self.test.clone());
        Some(Sorted::Open { hello: Hello::ChannelUdp { stream }, at, first: Vec::new(), test })
    }

    pub fn reply(&mut self, sequence: u64, arrived: Moment, now: Moment) -> Option<ChannelDatagram> {
        self.answers.spend(now).then(|| ChannelDatagram::Reply {
            sequence,
            arrived: arrived.since(self.admitted_at),
            held: now.since(arrived),
        })
    }
}
