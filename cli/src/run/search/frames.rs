//! The frames that a search is for, and what a rate of them comes to.

use ringperf_engine::{BitRate, ByteCount, PacketRate, TestInfo, TestPlan};

use crate::failure::Failure;

/// UDP's header, and Ethernet's header and checksum.
const UDP_AND_ETHERNET: u64 = 8 + 18;
/// The preamble, and the gap between frames.
const BETWEEN_FRAMES: u64 = 20;

/// The subject of one search.
#[derive(Clone, Copy)]
pub enum Frames {
    /// Those of `-l`, or the protocol's default.
    AsPlanned,
    Payload(ByteCount),
}

/// The size that a trial's frames had.
#[derive(Clone, Copy)]
pub struct FrameSize {
    pub payload: ByteCount,
    pub frame: ByteCount,
}

fn headers(ipv6: bool) -> u64 {
    UDP_AND_ETHERNET + if ipv6 { 40 } else { 20 }
}

impl Frames {
    /// The subjects of `--frame-sizes`.
    pub fn all(sizes: &[ByteCount], plan: &TestPlan, ipv6: bool) -> Result<Vec<Self>, Failure> {
        let least = plan.min_block_size().0 + headers(ipv6);
        let subject = |frame: &ByteCount| match frame.0 < least {
            true => Err(Failure::usage(format_args!(
                "invalid value '{}' for --frame-sizes: this test's headers need frames of {least} bytes or more",
                frame.0
            ))),
            false => Ok(Self::Payload(ByteCount(frame.0 - headers(ipv6)))),
        };
        if sizes.is_empty() { Ok(vec![Self::AsPlanned]) } else { sizes.iter().map(subject).collect() }
    }

    pub fn plan(self, plan: &TestPlan) -> TestPlan {
        let mut plan = plan.clone();
        if let Self::Payload(payload) = self {
            plan.block_size = Some(payload);
        }
        plan
    }
}

impl FrameSize {
    pub fn of(test: &TestInfo) -> Self {
        Self { payload: test.block_size, frame: test.block_size + ByteCount(headers(test.peer.is_ipv6())) }
    }

    pub fn payload_of(self, datagrams: u64) -> ByteCount {
        ByteCount(datagrams.saturating_mul(self.payload.0))
    }

    pub fn packet_rate(self, rate: BitRate) -> PacketRate {
        PacketRate((rate.0 as f64 / 8.0 / self.payload.0 as f64).round() as u64)
    }

    pub fn wire_rate(self, rate: BitRate) -> BitRate {
        BitRate(
            (rate.0 as f64 * (self.frame.0 + BETWEEN_FRAMES) as f64 / self.payload.0 as f64).round() as u64
        )
    }
}
