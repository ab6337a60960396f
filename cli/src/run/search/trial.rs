//! Runs one trial of a search, and reads its report.

use std::time::Duration;

use ringperf_engine::{BitRate, ByteCount, ErrorKind, Length, Rate, Share, TestPlan, TestReport};

use super::blame::{Blame, limit_of};
use super::frames::FrameSize;
use crate::failure::Failure;
use crate::gate::search::{Load, Step, Trial};
use crate::report::extras::is_too_large;
use crate::report::json::Document;
use crate::report::{frame_headers, percent, short_rate};
use crate::run::runner::Runner;
use crate::run::trials;

/// A receiver that ends later than the sender by this share of a full-length trial was fed by a queue that could not
/// have grown for ever. A short trial is allowed the same time, since a real iperf3 always ends a little late.
const QUEUE_GROWTH: f64 = 0.01;

pub struct Measured {
    pub trial: Trial,
    pub document: Document,
    pub size: FrameSize,
    pub limit: Blame,
    /// The smallest frame of a mix that got through as little as if the MTU were smaller.
    pub too_large: Option<ByteCount>,
}

fn streams(plan: &TestPlan) -> u64 {
    u64::from(plan.streams) * u64::from(plan.port_count)
}

impl Measured {
    fn of(report: &TestReport, document: Document, plan: &TestPlan, step: Step) -> Option<Self> {
        let (direction, size) = (report.directions.first()?, FrameSize::of(&report.info));
        let received = direction.receiver.as_ref();
        let sent = direction.sender.as_ref().or(received)?;
        let counts = received.and_then(|received| received.datagrams).filter(|counts| counts.total > 0);
        let full = if let Length::Time(full) = plan.length { full } else { Duration::ZERO };
        let taken = received.map_or(Duration::ZERO, |received| received.duration());
        let late = taken.saturating_sub(sent.duration() + full.mul_f64(QUEUE_GROWTH));
        // A few datagrams in a short time can come to more than was asked for.
        let asked = report.info.rate.map_or(u64::MAX, |rate| rate.0.saturating_mul(streams(plan)));
        let sizes = &direction.sizes;
        let trial = Trial {
            step,
            offered: size.payload_of(sent.datagrams?.total).per(sent.duration()).min(BitRate(asked)),
            delivered: received.map(|received| received.rate()).unwrap_or_default(),
            frame: size.payload_of(streams(plan)),
            loss: counts.map(|counts| counts.loss()),
            backlog: Share::of(late.as_secs_f64(), taken.as_secs_f64()),
            sustained: report.failure.is_none()
                && direction.missed_rate.is_none()
                && sizes.iter().all(|size| size.total > 0),
        };
        let too_large = sizes
            .iter()
            .filter(|size| is_too_large(size, sizes))
            .map(|size| size.size + frame_headers(report.info.peer))
            .min();
        Some(Self { trial, document, size, limit: limit_of(direction, !late.is_zero()), too_large })
    }

    pub fn describe(&self) -> String {
        let Trial { step, offered, delivered, loss, .. } = self.trial;
        format!(
            "offered {} for {} s, delivered {}, loss {}",
            short_rate(offered.0 as f64),
            step.duration.as_secs_f64(),
            short_rate(delivered.0 as f64),
            loss.map_or("unknown".to_owned(), |loss| percent(loss) + "%")
        )
    }
}

/// `plan` is that of a full-length trial at the top rate, and `earlier` trials have run.
pub fn run(
    runner: &mut Runner<'_>,
    plan: &TestPlan,
    step: Step,
    earlier: usize,
) -> Result<Measured, Failure> {
    let (dialect, mut own) = (runner.style.dialect, plan.clone());
    let (rate, asked) = match step.load {
        Load::Paced(total) => {
            (Rate::Bits(BitRate(total.0.div_ceil(streams(plan)))), short_rate(total.0 as f64))
        }
        Load::Top => (plan.rate.unwrap_or(Rate::Unlimited), "the top rate".to_owned()),
    };
    (own.rate, own.length) = (Some(rate), Length::Time(step.duration));
    let label = format!("trial {} at {asked}, ", earlier + 1);
    let failure = |error: &_| trials::failure(error, earlier, "--find-rate", dialect);
    let mut start = || {
        let (report, document) = runner.run(&own, Some(&label))?;
        // An iperf 2 UDP test has no handshake, so it learns of a closed port only once it has begun.
        let refusal = report.failure.clone().filter(|error| error.kind() == ErrorKind::Refused);
        refusal.map_or(Ok((report, document)), Err)
    };
    let result = if earlier == 0 { start() } else { trials::follow(start) };
    let (report, document) = result.map_err(|error| failure(&error))?;
    // An overloaded path can lose the report too; that fails the trial, and not the search.
    if let Some(error) =
        report.failure.as_ref().filter(|error| error.kind() != ErrorKind::NoReport || earlier == 0)
    {
        return Err(failure(error));
    }
    Measured::of(&report, document, plan, step)
        .filter(|_| !report.cancelled)
        .ok_or_else(|| Failure::other("the search was interrupted"))
}
