//! The first bytes of ringperf's own connections, beside a classic test.

use crate::reconnect::StreamKey;
use crate::wire::fields::{Fields, FieldsMut, MAGIC};

/// A connection of ringperf's own, beside a test.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SideRequest {
    /// Asks for the server's peer statistics of this test's streams.
    PeerStats(u64),
    /// Asks the server to echo bytes, to time round trips.
    Echo,
    /// One request of this stream, which has a connection for each.
    Request(StreamKey),
}

pub(crate) fn is_side_request(bytes: &[u8]) -> bool {
    bytes.u32_at(0) == MAGIC
}

impl SideRequest {
    /// Long enough that a real server has a whole header to turn down, and does not wait for more.
    pub(crate) const LEN: usize = 64;

    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        match bytes.u32_at(4) {
            1 => Some(Self::PeerStats(bytes.u64_at(8))),
            2 => Some(Self::Echo),
            3 => Some(Self::Request((bytes.u64_at(8), bytes.u32_at(16)))),
            _ => None,
        }
    }

    pub(crate) fn encode(self) -> [u8; Self::LEN] {
        let (kind, (test, stream)) = match self {
            Self::PeerStats(test) => (1, (test, 0)),
            Self::Echo => (2, (0, 0)),
            Self::Request(key) => (3, key),
        };
        let mut bytes = [0; Self::LEN];
        bytes.put_u32(0, MAGIC);
        bytes.put_u32(4, kind);
        bytes.put_u64(8, test);
        bytes.put_u32(16, stream);
        bytes
    }
}
