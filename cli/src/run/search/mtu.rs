//! Why a trial's frames did not arrive: the server, the path's MTU, or only the load. Tiny tests tell them apart.

use std::time::Duration;

use ringperf_engine::{BitRate, ByteCount, Rate, Share, TestPlan, TestReport};

use super::frames::{ETHERNET, never_fragmented};
use super::measurer::{Measurer, NotRun};
use super::trial::{Attempt, received};
use crate::failure::Failure;
use crate::gate::search::{Load, Step};
use crate::report::extras::is_too_large;
use crate::report::frame_headers;

const PROBE_TIME: Duration = Duration::from_millis(100);
const PROBE_DATAGRAMS: u64 = 5;
/// A size that vanishes costs a timeout and one that arrives costs little, so the range is cut near its low end.
const CUT: u64 = 8;

/// Frames that the path does not take whole.
#[derive(Clone, Copy)]
pub struct TooLarge {
    pub frame: ByteCount,
    pub mtu: ByteCount,
}

pub enum Cause {
    /// Not even small datagrams are reported.
    NothingArrives,
    TooLarge(TooLarge),
    /// A few datagrams of this size do arrive.
    Load,
}

/// The payload that did not arrive whole, if there is one. Of a mix it is the smallest.
pub fn missing_size(attempt: &Attempt) -> Option<ByteCount> {
    let report = &attempt.report;
    let sizes = report.directions.first().map_or(&[][..], |direction| &direction.sizes);
    let of_mix = sizes.iter().filter(|size| is_too_large(size, sizes)).map(|size| size.size).min();
    of_mix.or((attempt.fragmented || received(report) == 0).then_some(report.info.block_size))
}

/// What the probes have shown of the path, in payload bytes. It serves every size of the search.
#[derive(Default)]
pub struct PathMtu {
    largest: Option<ByteCount>,
}

fn arrives(measurer: &mut Measurer<'_, '_>, plan: &TestPlan, size: ByteCount) -> Result<bool, Failure> {
    let mut probe = plan.clone();
    probe.block_size = Some(size);
    probe.mix = None;
    probe.streams = 1;
    probe.port_count = 1;
    probe.omit = Duration::ZERO;
    let limit = if let Some(Rate::Bits(limit)) = plan.rate { limit } else { BitRate(u64::MAX) };
    let load = Load::Paced(ByteCount(size.0 * PROBE_DATAGRAMS).per(PROBE_TIME).min(limit));
    let arrived =
        match measurer.try_attempt(&probe, Step { load, duration: PROBE_TIME, max_loss: Share(0.0) }) {
            Ok(attempt) => received(&attempt.report) > 0 && !attempt.fragmented,
            Err(NotRun::Engine(_)) => false,
            Err(NotRun::Failed(failure)) => return Err(failure),
        };
    let outcome = if arrived { "arrive" } else { "do not arrive whole" };
    measurer.explain(&format!("probe: datagrams of {} bytes {outcome}", size.0));
    Ok(arrived)
}

impl PathMtu {
    /// Why datagrams of `size` are missing from `report`.
    pub fn cause(
        &mut self,
        measurer: &mut Measurer<'_, '_>,
        plan: &TestPlan,
        report: &TestReport,
        size: ByteCount,
    ) -> Result<Cause, Failure> {
        let headers = frame_headers(report.info.peer);
        let too_large = |largest: ByteCount| {
            let mtu = ByteCount((largest + headers).0 - ETHERNET.0);
            Ok(Cause::TooLarge(TooLarge { frame: size + headers, mtu }))
        };
        if let Some(largest) = self.largest.filter(|&largest| largest < size) {
            return too_large(largest);
        }
        let mut fits = never_fragmented(report.info.peer).min(size);
        if !arrives(measurer, plan, fits)? {
            return Ok(Cause::NothingArrives);
        }
        if fits == size || arrives(measurer, plan, size)? {
            return Ok(Cause::Load);
        }
        // There each test costs a pause.
        let cut = if measurer.may_be_iperf2(plan) { 2 } else { CUT };
        let mut too_long = size;
        while too_long.0 - fits.0 > 1 {
            let between = ByteCount(fits.0 + (too_long.0 - fits.0).div_ceil(cut));
            *if arrives(measurer, plan, between)? { &mut fits } else { &mut too_long } = between;
        }
        // A server that stopped meanwhile has failed every size since.
        if !arrives(measurer, plan, fits)? {
            return Ok(Cause::NothingArrives);
        }
        self.largest = Some(fits);
        too_large(fits)
    }
}
