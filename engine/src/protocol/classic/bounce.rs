//! The header of a bounceback request, which comes back as the reply.

use std::time::Duration;

use crate::task::RequestCodec;
use crate::units::{ByteCount, Stamp};
use crate::wire::fields::{Fields, FieldsMut, saturate_u32};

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
}

impl RequestCodec for Request {
    fn write_request(&self, header: &mut [u8], id: u32, sent: Stamp) {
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

    fn is_last(&self, request: &[u8]) -> bool {
        request.u16_at(12) & STOP != 0
    }

    fn make_reply(&self, request: &mut [u8], received: Stamp, sent: Stamp) {
        request.put_stamp(28, received);
        request.put_stamp(36, sent);
    }

    /// An old server sends an acknowledgement instead.
    fn read_reply(&self, reply: &[u8]) -> Option<Stamp> {
        (reply.u32_at(0) == FLAG).then(|| reply.stamp_at(28))
    }
}
