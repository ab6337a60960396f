//! The first bytes of a TCP connection, in both directions: who is this, and what does it want?

use super::settings::{self, BASE_LEN, EXTENDED, HAS_KEY, LENGTH_BITS, Settings, WIRE_VERSION};
use super::{Fields, FieldsMut, MAGIC, bounce, datagram::HAS_LENGTH, iperf3};
use crate::units::Stamp;

/// iperf 2.0.13's extended header, which does not state its length.
const OLD_EXTENDED_LEN: usize = 52;
const MAX_KEY_LEN: usize = 128;
/// Long enough that a real server has a whole header to turn down, and does not wait for more.
const SIDE_LEN: usize = 64;
const ACK_TYPE: u32 = 2;
const ACK_LEN: usize = 28;
const MAX_REASON_LEN: usize = 200;

/// What a client's first bytes mean.
#[derive(Clone, Debug, PartialEq)]
pub enum Opening {
    /// It takes this many bytes in all to say more. None of them is past the header.
    Need(usize),
    Classic(Box<Settings>),
    Bounceback(bounce::Request),
    Iperf3(iperf3::Cookie),
    Side(SideRequest),
    /// No header: every byte is data.
    Plain,
}

/// A connection of ringperf's own, beside a test.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SideRequest {
    /// Asks for the server's accounts of this test's streams.
    Accounts(u64),
    /// Asks the server to echo bytes, to time round trips.
    Echo,
}

/// What a server's first bytes mean to a classic client.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Greeting {
    /// Too few bytes to say.
    Incomplete,
    /// An acknowledgement of this length.
    Ack {
        length: usize,
        ringperf: bool,
    },
    Refusal(String),
    Iperf3,
    /// Test data.
    None,
}

impl Opening {
    pub fn read(bytes: &[u8]) -> Self {
        let need = |length: usize| (bytes.len() < length).then_some(Self::Need(length));
        if bytes.iter().take(iperf3::COOKIE_LEN - 1).all(u8::is_ascii_graphic) && bytes.u32_at(0) != MAGIC {
            let cookie = || iperf3::Cookie::read(bytes).map_or(Self::Plain, Self::Iperf3);
            return need(4).or(need(iperf3::COOKIE_LEN)).unwrap_or_else(cookie);
        }
        need(4).unwrap_or_else(|| match bytes.u32_at(0) {
            MAGIC => need(SIDE_LEN).unwrap_or(match bytes.u32_at(4) {
                1 => Self::Side(SideRequest::Accounts(bytes.u64_at(8))),
                2 => Self::Side(SideRequest::Echo),
                _ => Self::Plain,
            }),
            bounce::FLAG => need(bounce::HEADER_LEN)
                .unwrap_or_else(|| bounce::Request::read(bytes).map_or(Self::Plain, Self::Bounceback)),
            _ => need(BASE_LEN).unwrap_or_else(|| Self::read_classic(bytes)),
        })
    }

    fn read_classic(bytes: &[u8]) -> Self {
        if !settings::plausible_base(bytes) {
            return Self::Plain;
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
        match bytes.get(..length) {
            Some(header) => {
                Settings::from_tcp(header).map_or(Self::Plain, |found| Self::Classic(Box::new(found)))
            }
            None => Self::Need(length),
        }
    }
}

impl SideRequest {
    pub(crate) fn encode(self) -> [u8; SIDE_LEN] {
        let (kind, test) = match self {
            Self::Accounts(test) => (1, test),
            Self::Echo => (2, 0),
        };
        let mut bytes = [0; SIDE_LEN];
        bytes.put_u32(0, MAGIC);
        bytes.put_u32(4, kind);
        bytes.put_u64(8, test);
        bytes
    }
}

/// The acknowledgement of a header. With trip times it echoes the client's start, and adds the server's time.
pub(crate) fn ack(times: Option<(Stamp, Stamp)>) -> Vec<u8> {
    let mut bytes = vec![0; if times.is_some() { ACK_LEN + 24 } else { ACK_LEN }];
    if let Some((client_start, now)) = times {
        bytes.put_stamp(28, client_start);
        bytes.put_stamp(36, now);
        bytes.put_stamp(44, now);
    }
    seal_ack(bytes, 0)
}

/// An acknowledgement that says why the test will not run. Only ringperf's client reads the reason.
pub(crate) fn refusal(reason: &str) -> Vec<u8> {
    let text = reason.bytes().take(MAX_REASON_LEN);
    seal_ack([0; ACK_LEN].into_iter().chain(text).collect(), 1)
}

fn seal_ack(mut bytes: Vec<u8>, refused: u32) -> Vec<u8> {
    let length = bytes.len() as u32;
    bytes.put_u32(0, ACK_TYPE);
    bytes.put_u32(4, length);
    bytes.put_u64(12, WIRE_VERSION);
    bytes.put_u32(20, MAGIC);
    bytes.put_u32(24, refused);
    bytes
}

impl Greeting {
    /// Enough bytes for any greeting.
    pub(crate) const MAX_LEN: usize = ACK_LEN + MAX_REASON_LEN;

    pub fn read(bytes: &[u8]) -> Self {
        if bytes.first().is_some_and(|&state| iperf3::State::opens_a_server(state)) && bytes.len() <= 10 {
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
            None => Self::Incomplete,
            Some(ack) if ack.u32_at(20) == MAGIC && ack.u32_at(24) == 1 => {
                Self::Refusal(String::from_utf8_lossy(&ack[ACK_LEN..]).into_owned())
            }
            Some(ack) => Self::Ack { length, ringperf: ack.u32_at(20) == MAGIC },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    /// Reads as a server does: never more than it was told to.
    fn read_stepwise(stream: &[u8]) -> (Opening, usize) {
        let mut have = 0;
        loop {
            match Opening::read(&stream[..have]) {
                Opening::Need(more) if more <= stream.len() => {
                    assert!(more > have);
                    have = more;
                }
                verdict => return (verdict, have),
            }
        }
    }

    #[test]
    fn a_header_is_read_to_its_end_and_no_further() {
        let settings =
            Settings { streams: 1, port: 5001, permit_key: Some(b"sesame".to_vec()), ..Settings::default() };
        let header = settings.to_tcp();
        let (opening, consumed) = read_stepwise(&[&header[..], &[7; 500]].concat());
        assert!(matches!(opening, Opening::Classic(found) if found.permit_key == settings.permit_key));
        assert_eq!(consumed, header.len());
    }

    #[test]
    fn common_files_are_plain_data() {
        let starts: [&[u8]; 6] =
            [b"", b"\x7fELF\x02\x01\x01", b"\x89PNG\r\n", b"Dear all,\n", b"\xff\xfe", b"\x80\0\0\x01"];
        for start in starts {
            for fill in [0, b'7', b'a', 0xFF] {
                assert_eq!(
                    read_stepwise(&[start, &[fill; 400]].concat()).0,
                    Opening::Plain,
                    "{start:?} {fill}"
                );
            }
        }
    }

    #[test]
    fn greetings_are_told_apart() {
        assert_eq!(Greeting::read(&ack(None)), Greeting::Ack { length: 28, ringperf: true });
        assert_eq!(Greeting::read(&ack(None)[..9]), Greeting::Incomplete);
        assert_eq!(Greeting::read(&refusal("full")), Greeting::Refusal("full".into()));
        assert_eq!(Greeting::read(&[9]), Greeting::Iperf3);
        assert_eq!(Greeting::read(b"0123456789"), Greeting::None);
    }

    proptest! {
        #![proptest_config(crate::seeded())]
        #[test]
        fn random_bytes_are_plain_data(bytes in proptest::collection::vec(any::<u8>(), 400)) {
            prop_assert_eq!(read_stepwise(&bytes).0, Opening::Plain);
        }
    }
}
