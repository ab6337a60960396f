//! The channel's datagrams: they open a test's UDP streams, and probe its path.
//!
//! Each has a negative id and an impossible time in every layout, so no receiver counts one as data.

use std::fmt;
use std::time::Duration;

use siphasher::sip128::SipHasher24;

use crate::wire::fields::{Fields, FieldsMut, MAGIC};

/// At byte 8, where a classic side message has its kind. None has this one.
const CHANNEL: u8 = 0x20;
const VERSION: u8 = 1;
const BODY_AT: usize = 20;
const SECRET_KEY: &[u8; 16] = b"ringperf channel";

const HELLO: u8 = 1;
const CHALLENGE: u8 = 2;
const PROBE: u8 = 3;
const REPLY: u8 = 4;

/// Names an admitted test in a datagram. Only those who know the test's cookie know it, and it does not reveal that.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Secret([u8; 16]);

impl Secret {
    pub fn of(cookie: &str) -> Self {
        Self(SipHasher24::new_with_key(SECRET_KEY).hash(cookie.as_bytes()).as_bytes())
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Secret")
    }
}

/// A server answers only a `Hello` or a `Probe`, and never at greater length.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ChannelDatagram {
    /// Opens this stream of the test. `proof` is 0, or the number of the last `Challenge` to this socket.
    Hello { secret: Secret, stream: u32, proof: u64 },
    /// Asks the sender of a hello to show that it gets what is sent to its address.
    Challenge(u64),
    /// Asks for a `Reply` that is marked with `tos`.
    Probe { secret: Secret, sequence: u64, tos: u8 },
    /// The probe `arrived` so long after the server admitted the test, and was `held` there for so long.
    Reply { sequence: u64, arrived: Duration, held: Duration },
}

fn nanos(time: Duration) -> [u8; 8] {
    u64::try_from(time.as_nanos()).unwrap_or(u64::MAX).to_be_bytes()
}

impl ChannelDatagram {
    /// No datagram of this version is longer.
    pub const MAX_LEN: usize = BODY_AT + 28;

    /// Whether a datagram is the channel's, of any version.
    pub fn is_marked(datagram: &[u8]) -> bool {
        datagram.u32_at(4) == MAGIC && datagram.get(8) == Some(&CHANNEL)
    }

    pub fn encode(&self) -> Vec<u8> {
        let (kind, body) = match *self {
            Self::Hello { secret, stream, proof } => {
                (HELLO, [&secret.0[..], &stream.to_be_bytes(), &proof.to_be_bytes()].concat())
            }
            Self::Challenge(number) => (CHALLENGE, number.to_be_bytes().to_vec()),
            Self::Probe { secret, sequence, tos } => {
                (PROBE, [&secret.0[..], &sequence.to_be_bytes(), &[tos]].concat())
            }
            Self::Reply { sequence, arrived, held } => {
                (REPLY, [sequence.to_be_bytes(), nanos(arrived), nanos(held)].concat())
            }
        };
        let mut datagram = Vec::with_capacity(Self::MAX_LEN);
        datagram.resize(BODY_AT, 0);
        datagram.put_u32(0, u32::MAX);
        datagram.put_u32(4, MAGIC);
        datagram.put(8, &[CHANNEL, VERSION, kind]);
        datagram.put_u32(12, u32::MAX);
        datagram.extend(body);
        datagram
    }

    /// Bytes past the known fields are skipped, so that a later build can add some.
    pub fn decode(datagram: &[u8]) -> Option<Self> {
        let [version, kind] = datagram.array_at(9);
        let body = datagram.get(BODY_AT..).filter(|_| Self::is_marked(datagram) && version == VERSION)?;
        let secret = Secret(body.array_at(0));
        match (kind, body.len()) {
            (HELLO, 28..) => Some(Self::Hello { secret, stream: body.u32_at(16), proof: body.u64_at(20) }),
            (CHALLENGE, 8..) => Some(Self::Challenge(body.u64_at(0))),
            (PROBE, 25..) => Some(Self::Probe { secret, sequence: body.u64_at(16), tos: body[24] }),
            (REPLY, 24..) => Some(Self::Reply {
                sequence: body.u64_at(0),
                arrived: Duration::from_nanos(body.u64_at(8)),
                held: Duration::from_nanos(body.u64_at(16)),
            }),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::packed::side::{self, Side};
    use crate::wire::datagram::{Header, HeaderFormat, Layout, is_beside_stream};
    use proptest::prelude::*;

    fn one_of_each(cookie: &str, a: u64, b: u64) -> [ChannelDatagram; 4] {
        let secret = Secret::of(cookie);
        [
            ChannelDatagram::Hello { secret, stream: a as u32, proof: b },
            ChannelDatagram::Challenge(a),
            ChannelDatagram::Probe { secret, sequence: a, tos: b as u8 },
            ChannelDatagram::Reply {
                sequence: a,
                arrived: Duration::from_nanos(b),
                held: Duration::from_nanos(a ^ b),
            },
        ]
    }

    #[test]
    fn no_answer_is_longer_than_its_question() {
        let [hello, challenge, probe, reply] = one_of_each("a", 1, 2).map(|datagram| datagram.encode().len());
        assert!(challenge <= hello && reply <= probe);
        assert_eq!(hello.max(probe), ChannelDatagram::MAX_LEN);
    }

    #[test]
    fn a_secret_follows_from_its_cookie_alone() {
        assert_eq!(Secret::of("aab2one"), Secret::of("aab2one"));
        assert_ne!(Secret::of("aab2one"), Secret::of("aab2two"));
    }

    proptest! {
        #![proptest_config(crate::seeded())]
        #[test]
        fn each_is_read_back_whole_or_not_at_all(cookie: String, a: u64, b: u64) {
            for datagram in one_of_each(&cookie, a, b) {
                let mut bytes = datagram.encode();
                for length in 0..bytes.len() {
                    prop_assert_eq!(ChannelDatagram::decode(&bytes[..length]), None);
                }
                prop_assert_eq!(ChannelDatagram::decode(&bytes), Some(datagram));
                bytes.push(7);
                prop_assert_eq!(ChannelDatagram::decode(&bytes), Some(datagram));
                bytes[9] += 1;
                prop_assert_eq!(ChannelDatagram::decode(&bytes), None);
            }
        }

        #[test]
        fn none_is_taken_for_data_or_for_a_side_message(a: u64, b: u64, expected in 0u64..1 << 34) {
            for bytes in one_of_each("a", a, b).map(|datagram| datagram.encode()) {
                prop_assert!(is_beside_stream(&bytes) && Side::decode(&bytes).is_none() && !side::is_opener(&bytes));
                for layout in [Layout::Id32, Layout::Id64, Layout::Id32Padded, Layout::Count32, Layout::Count64] {
                    let format = HeaderFormat { layout, first_id: 0, unused_length: None };
                    prop_assert_eq!(format.decode(&bytes, expected), Header::Other);
                }
            }
        }
    }
}
