//! What the report of a trial says.

use std::time::Duration;

use ringperf_engine::{BitRate, Length, Share, StreamReport, TestPlan, TestReport};

use super::blame::{Blame, limit_of};
use super::frames::FrameSize;
use crate::gate::search::flows::Flow;
use crate::gate::search::{Goal, Step, Trial};
use crate::report::json::Document;
use crate::report::{percent, short_rate};

/// A receiver that ends later than the sender by this share of a full-length trial was fed by a queue that could not
/// have grown for ever. A short trial is allowed the same time, since a real iperf3 always ends a little late.
const QUEUE_GROWTH: f64 = 0.01;

/// A test that began.
pub struct Attempt {
    pub report: TestReport,
    pub document: Document,
    /// Whether its datagrams arrived in fragments.
    pub fragmented: bool,
}

/// An attempt that is evidence about its rate.
pub struct Measured {
    pub trial: Trial,
    pub attempt: Attempt,
    pub limit: Blame,
}

/// Without the error of dividing by 100 and multiplying again.
pub fn exact_percent(share: Share) -> f64 {
    (share.percent() * 1e12).round() / 1e12
}

pub fn max_loss_percent(goal: Goal) -> f64 {
    exact_percent(goal.max_loss)
}

pub fn streams(plan: &TestPlan) -> u64 {
    u64::from(plan.streams) * u64::from(plan.port_count)
}

/// The datagrams that are known to have arrived.
pub fn received(report: &TestReport) -> u64 {
    let counts = report.streams.iter().filter_map(|stream| stream.receiver()?.datagrams);
    counts.map(|counts| counts.received()).sum()
}

impl Attempt {
    pub fn size(&self) -> FrameSize {
        FrameSize::of(&self.report.info)
    }

    pub fn flows(&self) -> impl Iterator<Item = Flow> {
        self.report.streams.iter().map(|stream: &StreamReport| {
            let counts = stream.receiver().and_then(|received| received.datagrams);
            let loss = counts.filter(|counts| counts.total > 0).map_or(Share(1.0), |counts| counts.loss());
            Flow { port: stream.info.local.port(), loss }
        })
    }

    /// `None` if it has no whole report, or its frames were not of the size that was asked for.
    pub fn measure(self, plan: &TestPlan, step: Step) -> Option<Measured> {
        let (report, size) = (&self.report, self.size());
        let direction = report.directions.first().filter(|_| report.failure.is_none() && !self.fragmented)?;
        let received = direction.receiver.as_ref()?;
        let sent = direction.sender.as_ref().unwrap_or(received);
        let counts = received.datagrams.filter(|counts| counts.total > 0)?;
        let full = if let Length::Time(full) = plan.length { full } else { Duration::ZERO };
        let late = received.duration().saturating_sub(sent.duration() + full.mul_f64(QUEUE_GROWTH));
        // A few datagrams in a short time can come to more than was asked for.
        let asked = report.info.rate.map_or(u64::MAX, |rate| rate.0.saturating_mul(streams(plan)));
        let trial = Trial {
            step,
            offered: size.payload_of(sent.datagrams?.total).per(sent.duration()).min(BitRate(asked)),
            delivered: received.rate(),
            frame: size.payload,
            streams: streams(plan),
            loss: counts.loss(),
            backlog: Share::of(late.as_secs_f64(), received.duration().as_secs_f64()),
            sustained: direction.missed_rate.is_none() && direction.sizes.iter().all(|size| size.total > 0),
        };
        Some(Measured { trial, limit: limit_of(direction, !late.is_zero()), attempt: self })
    }
}

impl Measured {
    pub fn describe(&self) -> String {
        let Trial { step, offered, delivered, loss, .. } = self.trial;
        format!(
            "offered {} for {} s, delivered {}, loss {}%",
            short_rate(offered.0 as f64),
            step.duration.as_millis() as f64 / 1e3,
            short_rate(delivered.0 as f64),
            percent(loss)
        )
    }
}

pub fn trials_of(measured: &[Measured]) -> Vec<Trial> {
    measured.iter().map(|measured| measured.trial).collect()
}
