//! The header of a bounceback request, which comes back as the reply.

use std::time::Duration;

use super::{Fields, FieldsMut, saturate_u32};
use crate::units::{ByteCount, Stamp};

pub(super) const FLAG: u32 = 0x0080_0000;
/// The part that every version sends.
pub(crate) const HEADER_LEN: usize = 64;

const QUICK_ACK: u16 = 0x8000;
const CLOCKS_SYNCED: u16 = 0x4000;
const HAS_TOS: u16 = 0x2000;
const STOP: u16 = 0x1000;
const HAS_REPLY_SIZE: u16 = 0x0800;

/// What a bounceback client asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    pub size: ByteCount,
    pub reply: ByteCount,
    pub hold: Duration,
    pub quick_ack: bool,
    pub trip_times: bool,
    pub tos: Option<u8>,
}

impl Request {
    pub(super) fn read(header: &[u8]) -> Option<Self> {
        let flags = header.u16_at(12);
        let size = ByteCount(header.u32_at(4).into());
        let reply = if flags & HAS_REPLY_SIZE != 0 { ByteCount(header.u32_at(60).into()) } else { size };
        (size.min(reply).as_usize() >= HEADER_LEN).then(|| Self {
            size,
            reply,
            hold: Duration::from_micros(header.u32_at(44).into()),
            quick_ack: flags & QUICK_ACK != 0,
            trip_times: flags & CLOCKS_SYNCED != 0,
            tos: (flags & HAS_TOS != 0).then_some(header.u16_at(14) as u8),
        })
    }

    pub(crate) fn write(&self, header: &mut [u8], id: u32, sent: Stamp) {
        header[..HEADER_LEN].fill(0);
        let flags = [
            (self.quick_ack, QUICK_ACK),
            (self.trip_times, CLOCKS_SYNCED),
            (self.tos.is_some(), HAS_TOS),
            (self.reply != self.size, HAS_REPLY_SIZE),
        ];
        header.put_u32(0, FLAG);
        header.put_u32(4, saturate_u32(self.size.0));
        header.put_u32(8, id);
        header.put_u16(12, flags.iter().filter(|(on, _)| *on).map(|(_, flag)| flag).sum());
        header.put_u16(14, self.tos.unwrap_or(0).into());
        header.put_stamp(20, sent);
        header.put_u32(44, saturate_u32(self.hold.as_micros() as u64));
        header.put_u32(60, saturate_u32(self.reply.0));
    }
}

/// Whether this request is the client's last, which gets no reply.
pub(crate) fn is_stop(header: &[u8]) -> bool {
    header.u16_at(12) & STOP != 0
}

/// Whether these bytes are a reply, and not an old server's acknowledgement.
pub(crate) fn is_reply(header: &[u8]) -> bool {
    header.u32_at(0) == FLAG
}

pub(crate) fn stamp_reply(header: &mut [u8], received: Stamp, sent: Stamp) {
    header.put_stamp(28, received);
    header.put_stamp(36, sent);
}

/// When the server got the request, by its clock.
pub(crate) fn received_at(reply: &[u8]) -> Stamp {
    reply.stamp_at(28)
}
