//! What a test's streams are to do, as this end understood it. Both protocols make their tasks from it.

use std::time::Duration;

use super::extras::Extras;
use crate::plan::{
    EngineOptions, Isochronous, Length, Measurements, ServerPlan, TestPlan, Transport, Workload,
};
use crate::report::TestInfo;
use crate::task::{ByteReceiver, ByteSender, DatagramReceiver, Job, Load, Pace, Task, Timing};
use crate::units::{BitRate, ByteCount};
use crate::wire::datagram::HeaderFormat;
use crate::wire::pattern::Seed;

/// A peer's word on its rate is not trusted to explain a longer silence than this.
const MAX_GAP: Duration = Duration::from_secs(30);

#[derive(Clone, Debug)]
pub(crate) struct Negotiated {
    pub transport: Transport,
    /// The size of a datagram; of a TCP write, if the user named one.
    pub block: Option<ByteCount>,
    /// The size of a TCP read, if the user named one.
    pub read_size: Option<ByteCount>,
    pub rate: Option<BitRate>,
    pub burst: Option<u32>,
    pub length: Length,
    pub omit: Duration,
    pub frames: Option<Isochronous>,
    pub trip_times: bool,
    pub extras: Extras,
    pub engine: EngineOptions,
    pub measure: Measurements,
    pub fixed_buffer: bool,
}

impl Negotiated {
    /// `block` is the plan's size, or the protocol's usual one where a size is needed.
    pub fn of_client(plan: &TestPlan, block: Option<ByteCount>, seed: Seed) -> Self {
        Self {
            transport: plan.transport,
            block,
            read_size: plan.block_size,
            rate: plan.bit_rate(block.unwrap_or_default()),
            burst: plan.burst,
            length: plan.length,
            omit: plan.omit,
            frames: if let Workload::Isochronous(load) = plan.workload { Some(load) } else { None },
            trip_times: plan.classic.trip_times,
            extras: Extras::of(plan, block.unwrap_or_default(), seed),
            engine: plan.engine.clone(),
            measure: plan.measure.clone(),
            fixed_buffer: plan.socket.window.is_some(),
        }
    }

    /// A plain test with no announced end, for a protocol to amend.
    pub fn of_server(plan: &ServerPlan, transport: Transport) -> Self {
        Self {
            transport,
            block: None,
            read_size: plan.block_size,
            rate: None,
            burst: None,
            length: Length::Endless,
            omit: Duration::ZERO,
            frames: None,
            trip_times: false,
            extras: Extras::default(),
            engine: plan.engine.clone(),
            measure: plan.measure.clone(),
            fixed_buffer: plan.socket.window.is_some(),
        }
    }

    /// Whether a TCP stream is made of bursts with headers.
    pub fn has_bursts(&self) -> bool {
        self.transport == Transport::Tcp && (self.trip_times || self.frames.is_some())
    }

    pub fn load(&self) -> Load {
        let Extras { seed, mix, .. } = self.extras;
        // A mix is paced in blocks of its mean size, which is rounded.
        let scaled = |rate: BitRate| {
            mix.map_or(
                rate,
                |mix| BitRate((rate.0 as f64 * mix.block().0 as f64 / mix.mean()).round() as u64),
            )
        };
        let pace = self.frames.map_or(Pace::at(self.rate.map(scaled), self.burst), Pace::Frames);
        let block = self.block.unwrap_or_else(|| ByteSender::choose_block(pace, self.has_bursts()));
        Load {
            pace,
            block,
            any_block: self.block.is_none(),
            peer_block: None,
            amount: self.length.bytes(block),
            mix,
            seed,
        }
    }

    /// The time that the sender may rightly leave between two blocks.
    pub fn gap(&self) -> Duration {
        let block = self.load().block.0 as f64 * f64::from(self.burst.unwrap_or(1));
        let seconds = match (self.frames, self.rate) {
            (Some(load), _) => 1.0 / load.frame_rate,
            (None, Some(rate)) => block * 8.0 / rate.0 as f64,
            (None, None) => 0.0,
        };
        Duration::try_from_secs_f64(seconds).unwrap_or_default().min(MAX_GAP)
    }

    pub fn byte_receiver(&self) -> ByteReceiver {
        ByteReceiver {
            read_size: self.read_size,
            bursts: self.has_bursts(),
            trip_times: self.trip_times,
            frames: self.frames.is_some(),
            output: None,
            seed: self.extras.seed,
            most: None,
        }
    }

    pub fn datagram_receiver(&self, recognise: fn(&[u8]) -> HeaderFormat) -> DatagramReceiver {
        let (Extras { seed, mix, replies }, trip_times) = (self.extras, self.trip_times);
        DatagramReceiver {
            recognise,
            starts_on_arrival: false,
            trip_times,
            frames: None,
            mix,
            seed,
            replies,
            most: None,
        }
    }

    pub fn task(&self, job: Job) -> Task {
        Task {
            job,
            timing: Timing {
                omit: self.omit,
                planned: self.length.time(),
                open_ended: false,
                gap: self.gap(),
            },
            at_barrier: true,
            engine: self.engine.clone(),
            measure: self.measure.clone(),
            fixed_buffer: self.fixed_buffer,
        }
    }

    /// Puts these parameters into a test's description.
    pub fn describe(&self, info: &mut TestInfo) {
        (info.length, info.omit, info.interval) = (self.length, self.omit, self.measure.interval);
        (info.block_size, info.trip_times) = (self.load().block, self.trip_times);
        (info.mix, info.verify) = (self.extras.mix, self.extras.seed.is_some());
        info.offload = self.engine.offload && self.transport == Transport::Udp;
        info.rate = self.rate.filter(|_| self.frames.is_none());
        info.workload = self.frames.map_or(info.workload, Workload::Isochronous);
    }
}
