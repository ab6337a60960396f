//! The frames that a trial had, and what a rate of them comes to.

use std::net::SocketAddr;

use ringperf_engine::{BitRate, ByteCount, PacketRate, TestInfo};

use crate::report::frame_headers;

/// The preamble, and the gap between frames.
const BETWEEN_FRAMES: f64 = 20.0;
/// Ethernet's header and checksum, which an MTU leaves out.
pub const ETHERNET: ByteCount = ByteCount(18);

/// The largest payload that every path to this peer takes whole.
pub fn never_fragmented(peer: SocketAddr) -> ByteCount {
    let least_mtu = if peer.is_ipv6() { 1280 } else { 576 };
    ByteCount(least_mtu + ETHERNET.0 - frame_headers(peer).0)
}

/// Of a mix, the sizes are the means.
#[derive(Clone, Copy)]
pub struct FrameSize {
    pub payload: ByteCount,
    pub frame: ByteCount,
    pub is_mix: bool,
    unrounded_payload: f64,
}

impl FrameSize {
    pub fn of(test: &TestInfo) -> Self {
        let payload = test.block_size;
        let is_mix = test.mix.is_some_and(|mix| mix.parts().count() > 1);
        let unrounded_payload = test.mix.map_or(payload.0 as f64, |mix| mix.mean());
        Self { payload, frame: payload + frame_headers(test.peer), is_mix, unrounded_payload }
    }

    pub fn payload_of(self, datagrams: u64) -> ByteCount {
        ByteCount((datagrams as f64 * self.unrounded_payload).round() as u64)
    }

    pub fn packet_rate(self, rate: BitRate) -> PacketRate {
        PacketRate((rate.0 as f64 / 8.0 / self.unrounded_payload).round() as u64)
    }

    pub fn wire_rate(self, rate: BitRate) -> BitRate {
        let overhead = (self.frame.0 - self.payload.0) as f64 + BETWEEN_FRAMES;
        BitRate((rate.0 as f64 * (1.0 + overhead / self.unrounded_payload)).round() as u64)
    }
}
