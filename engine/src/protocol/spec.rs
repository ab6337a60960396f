//! What a group of streams is to do. Each protocol only converts its own fields to and from this.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::extras::Extras;
use crate::plan::{
    BackendKind, Direction, EngineOptions, Isochronous, Length, Measurements, Payload, SizeMix,
    SocketOptions, TestPlan, Transport, Tuning, Workload,
};
use crate::reconnect::Replies;
use crate::report::{Flow, TestInfo};
use crate::task::{ByteReceiver, ByteSender, DatagramReceiver, Ending, Job, Load, Pace, Task, Timing};
use crate::units::{BitRate, ByteCount};
use crate::wire::datagram::HeaderFormat;
use crate::wire::pattern::Seed;

/// A peer's word on its rate is not trusted to explain a longer silence than this.
const MAX_GAP: Duration = Duration::from_secs(30);
const LATEST_FIRST_TURN: Duration = Duration::from_secs(1);

/// It travels on the channel as it is, but for the fields that serde skips, which are each end's own.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct StreamSpec {
    pub transport: Transport,
    pub direction: Direction,
    /// In each direction.
    pub streams: u32,
    /// The size of a datagram or a request; of a TCP write, if the user named one.
    pub block: Option<ByteCount>,
    /// Of each stream.
    pub rate: Option<BitRate>,
    pub rate_deviation: Option<BitRate>,
    pub burst: Option<u32>,
    pub length: Length,
    pub omit: Duration,
    pub workload: Workload,
    pub trip_times: bool,
    /// The payload follows from this, and the receiver checks it.
    pub seed: Option<Seed>,
    pub mix: Option<SizeMix>,
    /// The receiver times the outages.
    pub outages: bool,
    pub survey: bool,
    pub socket: SocketOptions,
    pub engine: EngineOptions,
    /// The receiver of a classic UDP stream was asked to send no report.
    #[serde(skip)]
    pub no_report: bool,
    /// The size of a TCP read, if the user named one.
    #[serde(skip)]
    pub read_size: Option<ByteCount>,
    /// The most that a TCP receiver reads.
    #[serde(skip)]
    pub read_rate: Option<BitRate>,
    /// The type of service that the peer was asked to send with, or said that it would.
    #[serde(skip)]
    pub peer_tos: Option<u8>,
    #[serde(skip)]
    pub measure: Measurements,
}

impl Default for StreamSpec {
    /// One plain TCP stream from the client, with no announced end.
    fn default() -> Self {
        Self {
            transport: Transport::Tcp,
            direction: Direction::Forward,
            streams: 1,
            block: None,
            rate: None,
            rate_deviation: None,
            burst: None,
            length: Length::Endless,
            omit: Duration::ZERO,
            workload: Workload::Bulk,
            trip_times: false,
            seed: None,
            mix: None,
            outages: false,
            survey: false,
            socket: SocketOptions::default(),
            engine: EngineOptions::default(),
            no_report: false,
            read_size: None,
            read_rate: None,
            peer_tos: None,
            measure: Measurements::default(),
        }
    }
}

impl StreamSpec {
    /// `block` is the plan's size, or the protocol's usual one where a size is needed.
    pub fn of_client(plan: &TestPlan, block: Option<ByteCount>, seed: Seed) -> Self {
        let rate = match plan.workload {
            Workload::Bounceback(_) => None,
            Workload::Isochronous(load) if load.burst.is_some() => Some(load.mean),
            _ => plan.bit_rate(block.unwrap_or_default()),
        };
        Self {
            transport: plan.transport,
            direction: plan.direction,
            streams: plan.stream_count(),
            block,
            rate,
            rate_deviation: plan.rate_deviation,
            burst: plan.burst,
            length: plan.length,
            omit: plan.omit,
            workload: plan.workload,
            trip_times: plan.classic.trip_times,
            seed: plan.verify.then_some(seed),
            mix: plan.mix,
            outages: plan.outages,
            survey: plan.survey,
            socket: plan.socket.clone(),
            engine: plan.engine.clone(),
            no_report: plan.classic.no_report,
            read_size: plan.block_size,
            read_rate: None,
            peer_tos: Some(plan.socket.tos.unwrap_or(0)),
            measure: plan.measure.clone(),
        }
    }

    pub fn frames(&self) -> Option<Isochronous> {
        if let Workload::Isochronous(load) = self.workload { Some(load) } else { None }
    }

    /// Its frames, if its traffic says where each begins.
    pub fn marked_frames(&self) -> Option<Isochronous> {
        self.frames().filter(|load| load.burst.is_none() || self.transport == Transport::Tcp)
    }

    /// How requests are answered, if they go over UDP or each on a connection of its own.
    pub fn replies(&self) -> Option<Replies> {
        let Workload::Bounceback(bounce) = self.workload else { return None };
        let size = bounce.reply.or(self.block).unwrap_or_default();
        (bounce.reconnect || self.transport == Transport::Udp).then_some(Replies { size, hold: bounce.hold })
    }

    pub fn extras(&self) -> Extras {
        Extras { seed: self.seed, mix: self.mix, replies: self.replies() }
    }

    /// The streams of both directions that run at one time.
    pub fn streams_at_once(&self) -> u32 {
        let both = matches!(self.direction, Direction::FullDuplex | Direction::Dual);
        self.streams.saturating_mul(if both { 2 } else { 1 })
    }

    /// Whether a TCP stream is made of bursts with headers.
    pub fn has_bursts(&self) -> bool {
        self.transport == Transport::Tcp && (self.trip_times || self.frames().is_some())
    }

    /// How long after the start this stream of a survey has its first turn. Bursts that fall together overflow a short
    /// queue, so each has its own part of the gap between two datagrams, and its own place in a mix.
    pub fn first_turn(&self, index: u32) -> Duration {
        let paced = self.rate.zip(self.block).filter(|_| self.survey && self.transport == Transport::Udp);
        let Some((rate, block)) = paced else { return Duration::ZERO };
        let cycle = self.mix.map_or(1, |mix| mix.parts().map(|(_, weight)| weight).sum());
        let gaps = f64::from(index % cycle) + f64::from(index) / f64::from(self.streams.max(1));
        let seconds = gaps * block.0 as f64 * 8.0 / rate.0.max(1) as f64;
        Duration::from_secs_f64(seconds.min(LATEST_FIRST_TURN.as_secs_f64()))
    }

    pub fn load(&self) -> Load {
        let Self { seed, mix, .. } = *self;
        // A mix is paced in blocks of its mean size, which is rounded.
        let scaled = |rate: BitRate| {
            mix.map_or(
                rate,
                |mix| BitRate((rate.0 as f64 * mix.block().0 as f64 / mix.mean()).round() as u64),
            )
        };
        let pace = self.frames().map_or(Pace::at(self.rate.map(scaled), self.burst), Pace::Frames);
        let block = self.block.unwrap_or_else(|| ByteSender::choose_block(pace, self.has_bursts()));
        Load {
            pace,
            deviation: self.rate_deviation,
            block,
            any_block: self.block.is_none(),
            peer_block: None,
            delay: Duration::ZERO,
            amount: self.length.bytes(block),
            mix,
            seed,
        }
    }

    /// The time that the sender may rightly leave between two blocks.
    pub fn gap(&self) -> Duration {
        let block = self.load().block.0 as f64 * f64::from(self.burst.unwrap_or(1));
        let seconds = match (self.frames(), self.rate) {
            (Some(load), _) => 1.0 / load.frame_rate,
            (None, Some(rate)) => block * 8.0 / rate.0 as f64,
            (None, None) => 0.0,
        };
        Duration::try_from_secs_f64(seconds).unwrap_or_default().min(MAX_GAP)
    }

    pub fn byte_sender(&self, load: Load, payload: &Payload, ending: Ending) -> ByteSender {
        ByteSender {
            bursts: self.has_bursts(),
            prefetch: self.socket.write_prefetch,
            sends_messages: self.socket.sctp,
            ..ByteSender::new(load, payload, ending)
        }
    }

    pub fn byte_receiver(&self) -> ByteReceiver {
        ByteReceiver {
            read_size: self.read_size,
            bursts: self.has_bursts(),
            trip_times: self.trip_times,
            frames: self.frames(),
            output: None,
            quick_ack: self.socket.quick_ack,
            rate: self.read_rate,
            seed: self.seed,
            most: None,
        }
    }

    pub fn datagram_receiver(&self, recognise: fn(&[u8]) -> HeaderFormat) -> DatagramReceiver {
        let Self { seed, mix, trip_times, .. } = *self;
        DatagramReceiver {
            recognise,
            starts_on_arrival: false,
            trip_times,
            frames: None,
            mix,
            seed,
            outages: self.outages,
            replies: self.replies(),
            most: None,
        }
    }

    pub fn task(&self, job: Job) -> Task {
        Task {
            tos: if job.flow() == Flow::Sending { Some(self.socket.tos.unwrap_or(0)) } else { self.peer_tos },
            job,
            timing: Timing {
                omit: self.omit,
                planned: self.length.time(),
                amount: self.load().amount,
                open_ended: false,
                gap: self.gap(),
            },
            at_barrier: true,
            group: 0,
            interrupts: None,
            engine: match self.socket.sctp {
                // It has none of TCP's fast ways.
                true => EngineOptions {
                    backend: Some(BackendKind::Poll),
                    tuning: Tuning::PLAIN,
                    zerocopy: false,
                    ..self.engine.clone()
                },
                false => self.engine.clone(),
            },
            measure: self.measure.clone(),
            fixed_buffer: self.socket.window.is_some()
                || (self.transport == Transport::Tcp && self.socket.window_clamp.is_some()),
        }
    }

    /// Puts these parameters into a test's description.
    pub fn describe(&self, info: &mut TestInfo) {
        (info.length, info.omit, info.interval) = (self.length, self.omit, self.measure.interval);
        (info.block_size, info.trip_times) = (self.load().block, self.trip_times);
        (info.mix, info.verify) = (self.mix, self.seed.is_some());
        info.offload = self.engine.offload && self.transport == Transport::Udp;
        info.rate = self.rate.filter(|_| self.frames().is_none());
        (info.transport, info.direction, info.streams) = (self.transport, self.direction, self.streams);
        (info.workload, info.outages) = (self.workload, self.outages);
        info.socket = self.socket.clone();
        info.no_report = self.no_report;
    }
}
