//! How each generation of iperf 2 begins its datagrams.

use crate::protocol::packed::extension::{self, Extension};
use crate::units::ByteCount;
use crate::wire::datagram::{HEADER_LEN, HeaderFormat, Layout};
use crate::wire::fields::{Fields, FieldsMut};
use crate::wire::frames::FrameFields;

/// In the flags word at byte 16: ids have 64 bits.
pub(super) const LONG_IDS: u32 = 0x0800_0000;
/// In the same word: it carries the header's length. Only 2.1 and later set it.
pub(super) const HAS_LENGTH: u32 = 0x0001_0000;
/// In the same word: a datagram too small for settings asks for trip times.
pub(super) const SMALL_TRIP_TIMES: u32 = 0x0002_0000;
/// In the same word: ringperf's own mark, in a datagram too small for its extension. iperf is never sent it.
const SMALL_RINGPERF: u32 = 0x0010_0000;
/// The payload pattern, where a sender left it in a header field.
const PATTERN_AT_12: u32 = u32::from_be_bytes(*b"2345");

/// ringperf's settings, with its extension.
pub(super) const TCP_LEN: usize = extension::END;
/// The smallest datagram that carries all of them.
pub(super) const UDP_LEN: usize = 16 + TCP_LEN;
/// Receivers take a datagram of 16 bytes from ringperf for a truncated one.
pub(super) const SMALLEST: usize = 18;

/// That of a stream which was offered, and so is known to be ringperf's.
pub(super) const OWN_FORMAT: HeaderFormat =
    HeaderFormat { layout: Layout::Id64, first_id: 0, unused_length: None };

/// The datagram sizes that fit an Ethernet frame.
pub(super) fn usual_size(ipv6: bool) -> ByteCount {
    ByteCount(if ipv6 { 1450 } else { 1470 })
}

/// Where the settings and the server's report start: iperf 1.7 and 2.0.5 have the shorter header.
pub(super) fn body_offset(layout: Layout) -> usize {
    if layout == Layout::Id32 { 12 } else { 16 }
}

/// iperf 2.2 moved them by four bytes.
pub(crate) fn frame_fields(version: Option<[u16; 3]>) -> FrameFields {
    FrameFields(if version >= Some([2, 2, 0]) { 80 } else { 76 })
}

/// The flags word at byte 16, of which an 18-byte datagram has the upper half.
pub(super) fn flags_of(datagram: &[u8]) -> u32 {
    u32::from(datagram.u16_at(16)) << 16 | u32::from(datagram.u16_at(18))
}

pub(super) fn from_ringperf(datagram: &[u8]) -> bool {
    datagram.get(HEADER_LEN..).is_some_and(Extension::is_in)
        || flags_of(datagram) == LONG_IDS | SMALL_RINGPERF
}

/// The flags of a datagram without settings, which every generation of server counts correctly.
pub(crate) fn bare_header() -> Vec<u8> {
    let mut header = vec![0; 20];
    header.put_u32(16, LONG_IDS);
    header
}

/// The same, for a receiver that is known to be ringperf, and is to know that its sender is too.
pub(super) fn marked_header() -> Vec<u8> {
    let mut header = bare_header();
    header.put_u32(16, LONG_IDS | SMALL_RINGPERF);
    header
}

/// Tells the generation of a sender from any one of its datagrams.
pub fn recognise(datagram: &[u8]) -> HeaderFormat {
    let (word_12, flags, ringperf) = (datagram.u32_at(12), flags_of(datagram), from_ringperf(datagram));
    let upper_half = (-256..256).contains(&(word_12 as i32));
    let (layout, first_id) = if datagram.len() < 18 {
        (Layout::Id32, 0)
    } else if flags & LONG_IDS != 0 && (upper_half || word_12 == PATTERN_AT_12) {
        (Layout::Id64, u64::from(flags & HAS_LENGTH != 0 && !ringperf))
    } else if !upper_half || (1..=0xFFFF).contains(&flags) || (flags == 0 && datagram.len() < 24) {
        // Byte 12 starts 1.7's settings (flags, then a small stream count), or its payload.
        (Layout::Id32, 0)
    } else {
        // Empty settings are Zephyr's. Payload at byte 16 is a 2.1 sender that has no settings.
        (Layout::Id32Padded, u64::from(flags != 0))
    };
    HeaderFormat {
        layout,
        first_id: if datagram.u32_at(0) == 0 { 0 } else { first_id },
        // iperf 2 may use any length.
        unused_length: (ringperf && layout == Layout::Id64).then_some(HEADER_LEN),
    }
}
