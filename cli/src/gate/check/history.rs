//! What the user asked for, and all that the trials have shown so far.

use std::time::Duration;

use ringperf_engine::{BitRate, ByteCount, Share};

use super::trial::{FRAMING, Leg, Observation, Step, Trial};
use crate::results::check::{Kind, Way};

/// What the latency probes and the control connection add to a trial's load.
const OVERHEAD: BitRate = BitRate(150_000);

#[derive(Clone, Debug, Default)]
pub struct Terms {
    /// The contracted rate.
    pub rate: Option<BitRate>,
    /// The most to send in each direction.
    pub cap: Option<BitRate>,
    /// How long to watch for outages, if the user chose.
    pub watch: Option<Duration>,
    pub skipped: Vec<Kind>,
    pub ipv6: bool,
}

#[derive(Clone, Debug)]
pub struct Record {
    pub trial: Trial,
    /// When its traffic began and when it was over, from the start of the check.
    pub began: Duration,
    pub ended: Duration,
    /// Or why it failed.
    pub outcome: Result<Observation, String>,
    /// Whether the path can have made it fail, which it cannot where a host refused.
    pub may_be_path: bool,
}

#[derive(Clone, Debug, Default)]
pub struct History {
    pub terms: Terms,
    pub records: Vec<Record>,
}

/// One direction of a trial that ran.
#[derive(Clone, Copy)]
pub struct Seen<'a> {
    pub trial: &'a Trial,
    pub observation: &'a Observation,
    pub leg: &'a Leg,
    pub began: Duration,
}

impl Terms {
    pub fn wants(&self, kinds: &[Kind]) -> bool {
        kinds.iter().any(|kind| !self.skipped.contains(kind))
    }

    /// The most that a trial may send.
    pub fn room(&self) -> Option<BitRate> {
        self.cap.map(|cap| BitRate(cap.0.saturating_sub(OVERHEAD.0)))
    }

    pub fn capped(&self, rate: BitRate) -> BitRate {
        self.room().map_or(rate, |room| room.min(rate))
    }

    pub fn ip_header(&self) -> ByteCount {
        ByteCount(if self.ipv6 { 40 } else { 20 })
    }

    /// What a UDP frame has besides its payload.
    pub fn udp_headers(&self) -> ByteCount {
        self.ip_header() + ByteCount(8) + FRAMING
    }

    /// Of a UDP packet of this size.
    pub fn payload(&self, packet: ByteCount) -> ByteCount {
        ByteCount(packet.0.saturating_sub(self.ip_header().0 + 8))
    }

    /// TCP's segment size for packets of this size.
    pub fn segment(&self, packet: ByteCount) -> ByteCount {
        ByteCount(packet.0.saturating_sub(self.ip_header().0 + 20))
    }
}

impl History {
    pub fn elapsed(&self) -> Duration {
        self.records.last().map_or(Duration::ZERO, |record| record.ended)
    }

    pub fn seen(&self, step: Step, way: Way) -> impl DoubleEndedIterator<Item = Seen<'_>> + Clone {
        self.records.iter().filter(move |record| record.trial.step == step).filter_map(move |record| {
            let observation = record.outcome.as_ref().ok()?;
            let leg = observation.leg(way)?;
            Some(Seen { trial: &record.trial, observation, leg, began: record.began })
        })
    }

    pub fn last(&self, step: Step, way: Way) -> Option<Seen<'_>> {
        self.seen(step, way).next_back()
    }

    /// Why each failed trial of this step did.
    pub fn failures(&self, step: Step, way: Way) -> impl Iterator<Item = &String> {
        let of_step = self.records.iter().filter(move |record| record.trial.step == step);
        of_step
            .filter(move |record| record.trial.ways.contains(&way))
            .filter_map(|record| record.outcome.as_ref().err())
    }

    pub fn round_trip(&self) -> Option<Duration> {
        let idle = self.last(Step::Idle, Way::Forward)?.observation;
        idle.idle_round_trip.or(idle.loaded_round_trip)
    }

    /// What the flows that work lose without any load.
    pub fn idle_loss(&self, way: Way) -> Share {
        self.last(Step::Idle, way).map_or(Share(0.0), |idle| idle.leg.live_tally().loss())
    }

    /// The flows of this direction that got nothing through under a light load.
    pub fn dead_flows(&self, way: Way) -> usize {
        let light = self.seen(Step::Idle, way).chain(self.seen(Step::Spread, way));
        light.flat_map(|seen| &seen.leg.flows).filter(|flow| flow.is_dead()).count()
    }

    pub fn has_dead_flows(&self) -> bool {
        Way::BOTH.into_iter().any(|way| self.dead_flows(way) > 0)
    }
}
