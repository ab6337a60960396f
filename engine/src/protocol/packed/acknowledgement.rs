//! What a ringperf server says in the spare bytes of iperf 2's acknowledgement.

use crate::wire::fields::{Fields, FieldsMut, MAGIC};

const MAGIC_AT: usize = 20;
const BITS_AT: usize = 24;

const REFUSED: u32 = 1;
const EXTRAS_AGREED: u32 = 2;
const SAME_HOST: u32 = 4;

/// What a ringperf server's acknowledgement says.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Answers {
    /// It does what only ringperf can, as it was asked.
    pub extras: bool,
    pub same_host: bool,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Verdict {
    Accepted(Answers),
    /// The reason follows.
    Refused,
}

pub(crate) fn write(ack: &mut [u8], verdict: Verdict) {
    let bits = match verdict {
        Verdict::Accepted(Answers { extras, same_host }) => {
            u32::from(extras) * EXTRAS_AGREED + u32::from(same_host) * SAME_HOST
        }
        Verdict::Refused => REFUSED,
    };
    ack.put_u32(MAGIC_AT, MAGIC);
    ack.put_u32(BITS_AT, bits);
}

/// `None` if it is a real server's.
pub(crate) fn read(ack: &[u8]) -> Option<Verdict> {
    (ack.u32_at(MAGIC_AT) == MAGIC).then(|| match ack.u32_at(BITS_AT) {
        REFUSED => Verdict::Refused,
        bits => {
            Verdict::Accepted(Answers { extras: bits & EXTRAS_AGREED != 0, same_host: bits & SAME_HOST != 0 })
        }
    })
}
