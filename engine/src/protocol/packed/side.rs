//! ringperf's own datagrams, beside a classic UDP test.
//!
//! Each has a negative id, which real servers skip, and an impossible time, which no data has.

use crate::protocol::packed::peer_stats::PeerStats;
use crate::wire::datagram::Layout;
use crate::wire::fields::{Fields, FieldsMut, MAGIC};

const BODY_AT: usize = 20;
const OPENER: u8 = 0x10;
const REPORT: u8 = 0x11;

/// A message outside the stream. A server answers only requests, so two servers cannot loop.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Side {
    /// Asks for a token that proves the client's address.
    TokenRequest,
    Token(u64),
    EchoRequest(u64),
    /// The answer to that. Unasked, it tells a sender that its stream is still arriving.
    Echo(u64),
    /// The test will not run, or is being ended. The reason may be cut short.
    Refusal(String),
    /// A sending server's answer to the client's report.
    PeerStats(Box<PeerStats>),
    /// Settings, as they start a datagram, that ask for what only ringperf can do. Nothing follows until they are accepted.
    Offer(Vec<u8>),
    Accepted,
    /// The client is ready for the stream that the server is to send.
    Start,
}

fn mark(datagram: &mut [u8], kind: u8) {
    datagram.put_u32(4, MAGIC);
    datagram.put(8, &[kind, 0, 0, 0]);
}

fn kind_of(datagram: &[u8]) -> Option<u8> {
    (datagram.u32_at(4) == MAGIC).then(|| datagram.array_at::<1>(8)[0]).filter(|&kind| kind != 0)
}

/// Turns a header into one that carries the settings alone. Its id of 0 is one that real servers do not count.
pub(crate) fn opener(mut header: Vec<u8>) -> Vec<u8> {
    mark(&mut header, OPENER);
    header
}

/// An opener that no data follows. iperf 2.2 takes a stream only from a datagram with a positive id.
pub(crate) fn lone_opener(header: Vec<u8>) -> Vec<u8> {
    let mut datagram = opener(header);
    datagram.put_u32(0, 1);
    datagram
}

pub(crate) fn is_opener(datagram: &[u8]) -> bool {
    kind_of(datagram) == Some(OPENER)
}

/// Keeps a report from being taken for the end of the stream that shares its socket.
pub(crate) fn mark_report(report: &mut [u8]) {
    mark(report, REPORT);
}

impl Side {
    pub(crate) fn encode(&self, layout: Layout) -> Vec<u8> {
        let (kind, body) = match self {
            Self::TokenRequest => (1, vec![0; 8]),
            Self::Token(token) => (2, token.to_be_bytes().to_vec()),
            Self::EchoRequest(number) => (3, number.to_be_bytes().to_vec()),
            Self::Echo(number) => (4, number.to_be_bytes().to_vec()),
            Self::Refusal(reason) => (5, reason.as_bytes().to_vec()),
            Self::PeerStats(peer_stats) => (6, peer_stats.encode()),
            Self::Offer(settings) => (7, settings.clone()),
            Self::Accepted => (8, Vec::new()),
            Self::Start => (9, Vec::new()),
        };
        let mut datagram = [vec![0; BODY_AT], body].concat();
        datagram.put_u32(0, u32::MAX);
        mark(&mut datagram, kind);
        // An old client would take a negative upper half for the flags of a report.
        if layout != Layout::Id32 {
            datagram.put_u32(12, u32::MAX);
        }
        datagram
    }

    pub fn decode(datagram: &[u8]) -> Option<Self> {
        let number = (datagram.len() >= BODY_AT + 8).then(|| datagram.u64_at(BODY_AT));
        match kind_of(datagram)? {
            1 => number.map(|_| Self::TokenRequest),
            2 => number.map(Self::Token),
            3 => number.map(Self::EchoRequest),
            4 => number.map(Self::Echo),
            5 => Some(Self::Refusal(
                String::from_utf8_lossy(datagram.get(BODY_AT..).unwrap_or_default()).into(),
            )),
            6 => PeerStats::decode(datagram.get(BODY_AT..)?)
                .map(|(peer_stats, _)| Self::PeerStats(Box::new(peer_stats))),
            7 => Some(Self::Offer(datagram.get(BODY_AT..)?.to_vec())),
            8 => Some(Self::Accepted),
            9 => Some(Self::Start),
            _ => None,
        }
    }
}
