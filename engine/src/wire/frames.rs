//! Frames within a stream: isochronous fields on UDP, and burst headers on TCP.

use std::time::Duration;

use super::fields::{Fields, FieldsMut, saturate_u32};
use crate::units::Stamp;

/// The header before each timed burst of TCP data.
pub(crate) const BURST_HEADER_LEN: usize = 92;

/// A datagram of this size has room for a frame's fields, behind any header.
pub(crate) const SMALLEST_IN_FRAME: usize = 208;

/// One frame or burst.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Frame {
    /// Counts periods from 1.
    pub id: u32,
    pub size: u32,
    pub period: Duration,
    /// When the first frame was due.
    pub first_due: Stamp,
}

/// Where a datagram's frame fields start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FrameFields(pub(crate) usize);

impl Frame {
    /// When this frame was due, by its sender's clock.
    pub(crate) fn due(&self) -> Stamp {
        let since_first = crate::units::nanos(self.period).saturating_mul(self.id.saturating_sub(1).into());
        Stamp(self.first_due.0.saturating_add(since_first))
    }

    pub(crate) fn write_burst_header(&self, header: &mut [u8], written: Stamp) {
        header[..BURST_HEADER_LEN].fill(0);
        header.put_stamp(12, self.first_due);
        header.put_stamp(20, written);
        header.put_u32(40, saturate_u32(self.period.as_micros() as u64));
        header.put_u32(44, self.id);
        header.put_u32(48, self.size);
    }

    /// The burst, and when it was written; `None` if it is shorter than its own header.
    pub fn read_burst_header(header: &[u8]) -> Option<(Self, Stamp)> {
        let frame = Self {
            id: header.u32_at(44),
            size: header.u32_at(48),
            period: Duration::from_micros(header.u32_at(40).into()),
            first_due: header.stamp_at(12),
        };
        (frame.size as usize >= BURST_HEADER_LEN).then(|| (frame, header.stamp_at(20)))
    }
}

impl FrameFields {
    /// `remaining` counts the frame's bytes from this datagram on.
    pub(crate) fn write(self, datagram: &mut [u8], frame: &Frame, previous_id: u32, remaining: u32) {
        datagram.put_u32(self.0, saturate_u32(frame.period.as_micros() as u64));
        datagram.put_stamp(self.0 + 4, frame.first_due);
        datagram.put_u32(self.0 + 12, previous_id);
        datagram.put_u32(self.0 + 16, frame.id);
        datagram.put_u32(self.0 + 20, frame.size);
        datagram.put_u32(self.0 + 24, remaining);
    }

    /// The frame that this datagram belongs to, and its remaining bytes.
    pub(crate) fn read(self, datagram: &[u8]) -> Option<(Frame, u32)> {
        let frame = Frame {
            id: datagram.u32_at(self.0 + 16),
            size: datagram.u32_at(self.0 + 20),
            period: Duration::from_micros(datagram.u32_at(self.0).into()),
            first_due: datagram.stamp_at(self.0 + 4),
        };
        (frame.id > 0 && frame.size > 0).then(|| (frame, datagram.u32_at(self.0 + 24)))
    }
}
