//! The first bytes of a TCP connection, in both directions: who is this, and what does it want?

use super::bounce;
use super::datagram::HAS_LENGTH;
use super::settings::{self, BASE_LEN, EXTENDED, HAS_KEY, LENGTH_BITS, Settings, WIRE_VERSION};
use crate::reconnect::StreamKey;
use crate::units::Stamp;
use crate::wire::fields::{Fields, FieldsMut, MAGIC};

/// Fewer bytes than this tell nothing.
pub(crate) const LEAST_LEN: usize = 4;
/// What an iperf3 server says first: it asks for the parameters, or is busy.
const IPERF3_GREETINGS: [u8; 2] = [9, 0xFF];
/// iperf 2.0.13's extended header, which does not state its length.
const OLD_EXTENDED_LEN: usize = 52;
const MAX_KEY_LEN: usize = 128;
/// Long enough that a real server has a whole header to turn down, and does not wait for more.
const SIDE_LEN: usize = 64;
const ACK_TYPE: u32 = 2;
const ACK_LEN: usize = 28;
/// What ringperf's acknowledgement may say besides.
const REFUSED: u32 = 1;
const EXTRAS_AGREED: u32 = 2;
const SAME_HOST: u32 = 4;
const MAX_REASON_LEN: usize = 200;

/// What a client's first bytes mean.
#[derive(Clone, Debug, PartialEq)]
pub enum Opening {
    Settings(Box<Settings>),
    Bounceback(bounce::Request),
    Side(SideRequest),
    /// No header: every byte is data.
    Plain,
}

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

/// What a ringperf server's acknowledgement says.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Answers {
    /// It does what only ringperf can, as it was asked.
    pub extras: bool,
    pub same_host: bool,
}

/// What a server's first bytes mean to a classic client.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Greeting {
    /// It takes this many bytes in all to say more.
    Need(usize),
    /// An acknowledgement of this length.
    Ack {
        length: usize,
        ringperf: bool,
        answers: Answers,
    },
    Refusal(String),
    Iperf3,
    /// Test data.
    None,
}

pub(crate) fn is_side_request(bytes: &[u8]) -> bool {
    bytes.u32_at(0) == MAGIC
}

impl Opening {
    /// The error is how many bytes in all it takes to say more. None of them is past the header.
    pub fn read(bytes: &[u8]) -> Result<Self, usize> {
        let need = |length: usize| if bytes.len() < length { Err(length) } else { Ok(()) };
        match need(LEAST_LEN).map(|()| bytes.u32_at(0))? {
            MAGIC => need(SIDE_LEN).map(|()| match bytes.u32_at(4) {
                1 => Self::Side(SideRequest::PeerStats(bytes.u64_at(8))),
                2 => Self::Side(SideRequest::Echo),
                3 => Self::Side(SideRequest::Request((bytes.u64_at(8), bytes.u32_at(16)))),
                _ => Self::Plain,
            }),
            bounce::FLAG => need(bounce::HEADER_LEN)
                .map(|()| bounce::Request::read(bytes).map_or(Self::Plain, Self::Bounceback)),
            _ => need(BASE_LEN).and_then(|()| Self::read_settings(bytes)),
        }
    }

    fn read_settings(bytes: &[u8]) -> Result<Self, usize> {
        if !settings::plausible_base(bytes) {
            return Ok(Self::Plain);
        }
        let flags = bytes.u32_at(0);
        let mut length = match (flags & EXTENDED != 0, flags & HAS_LENGTH != 0) {
            (false, _) => BASE_LEN,
            (true, false) => OLD_EXTENDED_LEN,
            (true, true) => ((flags & LENGTH_BITS) as usize / 2).max(BASE_LEN),
        };
        if flags & HAS_KEY != 0 && bytes.len() >= length {
            length += usize::from(bytes.u16_at(length - 2)).min(MAX_KEY_LEN);
        }
        let header = bytes.get(..length).ok_or(length)?;
        Ok(Settings::from_tcp(header).map_or(Self::Plain, |found| Self::Settings(Box::new(found))))
    }
}

impl SideRequest {
    pub(crate) fn encode(self) -> [u8; SIDE_LEN] {
        let (kind, (test, stream)) = match self {
            Self::PeerStats(test) => (1, (test, 0)),
            Self::Echo => (2, (0, 0)),
            Self::Request(key) => (3, key),
        };
        let mut bytes = [0; SIDE_LEN];
        bytes.put_u32(0, MAGIC);
        bytes.put_u32(4, kind);
        bytes.put_u64(8, test);
        bytes.put_u32(16, stream);
        bytes
    }
}

/// The acknowledgement of a header. With trip times it echoes the client's start, and adds the server's time.
pub(crate) fn ack(times: Option<(Stamp, Stamp)>, Answers { extras, same_host }: Answers) -> Vec<u8> {
    let mut bytes = vec![0; if times.is_some() { ACK_LEN + 24 } else { ACK_LEN }];
    if let Some((client_start, now)) = times {
        bytes.put_stamp(28, client_start);
        bytes.put_stamp(36, now);
        bytes.put_stamp(44, now);
    }
    seal_ack(bytes, u32::from(extras) * EXTRAS_AGREED + u32::from(same_host) * SAME_HOST)
}

/// An acknowledgement that says why the test will not run. Only ringperf's client reads the reason.
pub(crate) fn refusal(reason: &str) -> Vec<u8> {
    let text = reason.bytes().take(MAX_REASON_LEN);
    seal_ack([0; ACK_LEN].into_iter().chain(text).collect(), REFUSED)
}

fn seal_ack(mut bytes: Vec<u8>, verdict: u32) -> Vec<u8> {
    let length = bytes.len() as u32;
    bytes.put_u32(0, ACK_TYPE);
    bytes.put_u32(4, length);
    bytes.put_u64(12, WIRE_VERSION);
    bytes.put_u32(20, MAGIC);
    bytes.put_u32(24, verdict);
    bytes
}

impl Greeting {
    /// Enough bytes to tell a greeting from data.
    const TELLING_LEN: usize = 11;
    /// Enough bytes for any greeting.
    pub(crate) const MAX_LEN: usize = ACK_LEN + MAX_REASON_LEN;

    pub fn read(bytes: &[u8]) -> Self {
        if bytes.first().is_some_and(|state| IPERF3_GREETINGS.contains(state))
            && bytes.len() < Self::TELLING_LEN
        {
            return Self::Iperf3;
        }
        if !ACK_TYPE.to_be_bytes().starts_with(&bytes[..bytes.len().min(4)]) {
            return Self::None;
        }
        let length = bytes.u32_at(4) as usize;
        if bytes.len() >= 8 && !(ACK_LEN..=Self::MAX_LEN).contains(&length) {
            return Self::None;
        }
        match bytes.get(..length.max(ACK_LEN)) {
            None if bytes.len() < Self::TELLING_LEN => Self::Need(Self::TELLING_LEN),
            None => Self::Need(length),
            Some(ack) if ack.u32_at(20) == MAGIC && ack.u32_at(24) == REFUSED => {
                Self::Refusal(String::from_utf8_lossy(&ack[ACK_LEN..]).into_owned())
            }
            Some(ack) => {
                let ringperf = ack.u32_at(20) == MAGIC;
                let says = |bit: u32| ringperf && ack.u32_at(24) & bit != 0;
                let answers = Answers { extras: says(EXTRAS_AGREED), same_host: says(SAME_HOST) };
                Self::Ack { length, ringperf, answers }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn greetings_are_told_apart() {
        for (extras, same_host) in [(true, false), (false, true), (true, true)] {
            let answers = Answers { extras, same_host };
            assert_eq!(
                Greeting::read(&ack(None, answers)),
                Greeting::Ack { length: 28, ringperf: true, answers }
            );
        }
        assert_eq!(Greeting::read(&ack(None, Answers::default())[..12]), Greeting::Need(28));
        assert_eq!(Greeting::read(&refusal("full")), Greeting::Refusal("full".into()));
        assert_eq!(Greeting::read(&[9]), Greeting::Iperf3);
        assert_eq!(Greeting::read(b"0123456789"), Greeting::None);
    }
}
