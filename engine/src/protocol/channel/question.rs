//! The datagram that asks a server of iperf 2's kind whether it has the channel, in a way that starts no test on any server.

use crate::plan::ServerPlan;
use crate::wire::fields::{Fields, FieldsMut, MAGIC};

pub(crate) const QUESTION_LEN: usize = 64;
/// Where a side datagram has its kind. It makes the time an impossible one.
const UDP_KIND: u8 = 0x21;
const WORD_AT: usize = 20;
const QUESTION: [u8; 8] = *b"channel?";
const YES: [u8; 8] = *b"channel!";
const NO: [u8; 8] = *b"channel.";

/// What a server has to offer a classic client.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Offering {
    has_channel: bool,
    has_key: bool,
}

/// Its id is negative, so no server takes it for data.
fn marked(word: [u8; 8]) -> Vec<u8> {
    let mut bytes = vec![0; QUESTION_LEN];
    bytes.put_u32(0, u32::MAX);
    bytes.put_u32(4, MAGIC);
    bytes[8] = UDP_KIND;
    bytes.put_u32(12, u32::MAX);
    bytes.put(WORD_AT, &word);
    bytes
}

fn word_of(bytes: &[u8]) -> Option<[u8; 8]> {
    (bytes.u32_at(4) == MAGIC && bytes.len() == QUESTION_LEN).then(|| bytes.array_at(WORD_AT))
}

pub(crate) fn question(has_key: bool) -> Vec<u8> {
    let mut bytes = marked(QUESTION);
    bytes[QUESTION_LEN - 1] = has_key.into();
    bytes
}

pub(crate) fn is_question(bytes: &[u8]) -> bool {
    word_of(bytes) == Some(QUESTION)
}

/// Whether the server has the channel; `None` if these bytes are no answer.
pub(crate) fn read_answer(bytes: &[u8]) -> Option<bool> {
    word_of(bytes).filter(|word| [YES, NO].contains(word)).map(|word| word == YES)
}

impl Offering {
    /// A server declines where one of its options would mean something else for a test on the channel.
    pub fn of(plan: &ServerPlan) -> Self {
        let is_for_classic_tests = plan.compatibility
            || plan.single_udp_socket
            || plan.one_at_a_time
            || plan.stop_after_connections.is_some()
            || !plan.omit.is_zero();
        let is_for_iperf3_tests = plan.auth.is_some() || plan.file.is_some();
        let has_channel = plan.tcp && !is_for_classic_tests && !is_for_iperf3_tests;
        Self { has_channel, has_key: plan.permit_key.is_some() }
    }

    /// Whether a client that has, or lacks, a permit key may use the channel.
    pub fn suits(self, has_key: bool) -> bool {
        self.has_channel && self.has_key == has_key
    }

    /// It is no longer than the question.
    pub fn answer(self, question: &[u8]) -> Vec<u8> {
        marked(if self.suits(question.last() == Some(&1)) { YES } else { NO })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::classic::datagram::recognise;
    use crate::wire::datagram::Header;

    #[test]
    fn a_server_offers_the_channel_only_where_it_changes_nothing() {
        let answer =
            |plan: ServerPlan, has_key: bool| read_answer(&Offering::of(&plan).answer(&question(has_key)));
        let plain = || ServerPlan::new(1);
        assert_eq!(answer(plain(), false), Some(true));
        assert_eq!(answer(plain(), true), Some(false));
        assert_eq!(answer(ServerPlan { tcp: false, ..plain() }, false), Some(false));
        assert_eq!(answer(ServerPlan { stop_after_connections: Some(4), ..plain() }, false), Some(false));
    }

    #[test]
    fn a_question_is_no_test_data_and_an_answer_is_no_question() {
        let asked = question(false);
        assert_eq!(recognise(&asked).decode(&asked, 0), Header::Other);
        assert!(is_question(&asked) && read_answer(&asked).is_none());
        assert!(!is_question(&Offering::of(&ServerPlan::new(1)).answer(&asked)));
    }
}
