//! ringperf's extension of iperf 2's settings.

use std::time::Duration;

use super::tail;
use crate::protocol::extras::Extras;
use crate::wire::fields::{Fields, FieldsMut, MAGIC, saturate_u32};

/// Where it starts in the settings, and where it ends.
pub(crate) const START: usize = 148;
pub(crate) const END: usize = 192;
const VERSION: u8 = 1;

const HEADER_UNCOUNTED: u8 = 1;
const NO_OFFLOAD: u8 = 2;
const ZEROCOPY: u8 = 4;

/// What ringperf's client adds, where real servers do not look.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Extension {
    /// The same on every stream of a test.
    pub test: u64,
    pub stream: u32,
    pub streams: u32,
    pub omit: Duration,
    /// On UDP, the server's proof that this client gets what is sent to its address. On TCP, the client's host proof.
    pub token: u64,
    /// The payload is a file, so the header is not counted as data.
    pub header_uncounted: bool,
    pub no_offload: bool,
    pub zerocopy: bool,
    /// The client's tuning and spin.
    pub restrictions: u16,
    pub extras: Extras,
}

impl Extension {
    pub(crate) fn is_in(settings: &[u8]) -> bool {
        settings.len() >= END && settings.u32_at(START) == MAGIC
    }

    /// With the exact amount, in bytes or nanoseconds.
    pub(crate) fn decode(settings: &[u8]) -> Option<(Self, u64)> {
        let (bytes, tail) = Self::is_in(settings).then(|| settings[START..].split_at(END - START))?;
        let flags = bytes[5];
        let extension = Self {
            header_uncounted: flags & HEADER_UNCOUNTED != 0,
            no_offload: flags & NO_OFFLOAD != 0,
            zerocopy: flags & ZEROCOPY != 0,
            restrictions: bytes.u16_at(6),
            test: bytes.u64_at(8),
            stream: bytes.u32_at(16),
            streams: bytes.u32_at(20),
            omit: Duration::from_millis(bytes.u32_at(24).into()),
            token: bytes.u64_at(36),
            extras: tail::decode(flags, bytes.u64_at(8), tail).unwrap_or_default(),
        };
        Some((extension, bytes.u64_at(28)))
    }

    /// Puts it into settings of [`END`] bytes, and appends its tail.
    pub(crate) fn encode(&self, exact_amount: u64, settings: &mut Vec<u8>) {
        let bytes = &mut settings[START..];
        bytes.put_u32(0, MAGIC);
        bytes[4] = VERSION;
        bytes[5] = (u8::from(self.header_uncounted) * HEADER_UNCOUNTED)
            | (u8::from(self.no_offload) * NO_OFFLOAD)
            | (u8::from(self.zerocopy) * ZEROCOPY)
            | tail::flags(&self.extras);
        bytes.put_u16(6, self.restrictions);
        bytes.put_u64(8, self.test);
        bytes.put_u32(16, self.stream);
        bytes.put_u32(20, self.streams);
        bytes.put_u32(24, saturate_u32(self.omit.as_millis() as u64));
        bytes.put_u64(28, exact_amount);
        bytes.put_u64(36, self.token);
        settings.extend(tail::encode(&self.extras));
    }
}
