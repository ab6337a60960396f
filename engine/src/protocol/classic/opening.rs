//! The first bytes of a TCP connection, in both directions: who is this, and what does it want?

use super::bounce;
use super::datagram::HAS_LENGTH;
use super::settings::{self, BASE_LEN, EXTENDED, HAS_KEY, LENGTH_BITS, Settings, WIRE_VERSION};
use crate::protocol::packed::acknowledgement::{self, Answers, Verdict};
use crate::protocol::packed::extension::START as EXTENSION_AT;
use crate::protocol::packed::side_connection::SideRequest;
use crate::units::Stamp;
use crate::wire::fields::{Fields, FieldsMut, MAGIC};

/// Fewer bytes than this tell nothing.
pub(crate) const LEAST_LEN: usize = 4;
/// What an iperf3 server says first: it asks for the parameters, or is busy.
const IPERF3_GREETINGS: [u8; 2] = [9, 0xFF];
/// iperf 2.0.13's extended header, which does not state its length.
const OLD_EXTENDED_LEN: usize = 52;
const MAX_KEY_LEN: usize = 128;
const ACK_TYPE: u32 = 2;
const ACK_LEN: usize = 28;
/// A client that would sooner use the channel pauses its header after so many bytes. They end in ringperf's mark, so no
/// other client sends them, and to any other server the pause is only a pause.
pub(crate) const PAUSE_AT: usize = EXTENSION_AT + 4;
pub(crate) const INVITATION_LEN: usize = ACK_LEN;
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

impl Opening {
    /// The error is how many bytes in all it takes to say more. None of them is past the header.
    pub fn read(bytes: &[u8]) -> Result<Self, usize> {
        let need = |length: usize| if bytes.len() < length { Err(length) } else { Ok(()) };
        match need(LEAST_LEN).map(|()| bytes.u32_at(0))? {
            MAGIC => {
                need(SideRequest::LEN).map(|()| SideRequest::decode(bytes).map_or(Self::Plain, Self::Side))
            }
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

/// The acknowledgement of a header. With trip times it echoes the client's start, and adds the server's time.
pub(crate) fn ack(times: Option<(Stamp, Stamp)>, answers: Answers) -> Vec<u8> {
    let mut bytes = vec![0; if times.is_some() { ACK_LEN + 24 } else { ACK_LEN }];
    if let Some((client_start, now)) = times {
        bytes.put_stamp(28, client_start);
        bytes.put_stamp(36, now);
        bytes.put_stamp(44, now);
    }
    seal_ack(bytes, Verdict::Accepted(answers))
}

/// An acknowledgement that says why the test will not run. Only ringperf's client reads the reason.
pub(crate) fn refusal(reason: &str) -> Vec<u8> {
    let text = reason.bytes().take(MAX_REASON_LEN);
    seal_ack([0; ACK_LEN].into_iter().chain(text).collect(), Verdict::Refused)
}

/// If these bytes are a paused header: whether it has a permit key.
pub(crate) fn read_paused(bytes: &[u8]) -> Option<bool> {
    (bytes.len() == PAUSE_AT && bytes.u32_at(EXTENSION_AT) == MAGIC).then(|| bytes.u32_at(0) & HAS_KEY != 0)
}

/// Tells a client that the server has the channel, and whether it can tell its receive queues apart. If the
/// client goes on, the acknowledgement of its whole header follows.
pub(crate) fn invitation(sees_queues: bool) -> Vec<u8> {
    let mut bytes = ack(None, Answers::default());
    bytes.put(8, if sees_queues { b"chq!" } else { b"chn!" });
    bytes
}

/// If these bytes start with an invitation: whether the server can tell its receive queues apart.
pub(crate) fn read_invitation(bytes: &[u8]) -> Option<bool> {
    [false, true].into_iter().find(|&sees_queues| bytes.starts_with(&invitation(sees_queues)))
}

fn seal_ack(mut bytes: Vec<u8>, verdict: Verdict) -> Vec<u8> {
    let length = bytes.len() as u32;
    bytes.put_u32(0, ACK_TYPE);
    bytes.put_u32(4, length);
    bytes.put_u64(12, WIRE_VERSION);
    acknowledgement::write(&mut bytes, verdict);
    bytes
}

impl Greeting {
    /// Enough bytes to tell a greeting from data.
    const TELLING_LEN: usize = 11;
    /// Enough bytes for any greeting.
    pub(crate) const MAX_LEN: usize = ACK_LEN + MAX_REASON_LEN;

    /// An invitation that came too late is passed over.
    pub fn read(bytes: &[u8]) -> Self {
        let skipped = read_invitation(bytes).map_or(0, |_| INVITATION_LEN);
        match Self::read_first(&bytes[skipped..]) {
            Self::Need(length) => Self::Need(skipped + length),
            Self::Ack { length, ringperf, answers } => {
                Self::Ack { length: skipped + length, ringperf, answers }
            }
            other => other,
        }
    }

    fn read_first(bytes: &[u8]) -> Self {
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
            Some(ack) => match acknowledgement::read(ack) {
                Some(Verdict::Refused) => {
                    Self::Refusal(String::from_utf8_lossy(&ack[ACK_LEN..]).into_owned())
                }
                Some(Verdict::Accepted(answers)) => Self::Ack { length, ringperf: true, answers },
                None => Self::Ack { length, ringperf: false, answers: Answers::default() },
            },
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
