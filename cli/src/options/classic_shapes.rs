//! The meaning of iperf 2's flags for the shape of the traffic: its rate, its gaps, and its bursts.

use std::time::Duration;

use ringperf_engine::{BitRate, ByteCount, Isochronous, Rate, TestPlan, Transport, Workload};

use super::{classic_values, traffic};
use crate::failure::Failure;
use crate::flags::Args;
use crate::flags::values::{self, Allowed, size};

const USUAL_BURST: ByteCount = ByteCount(1 << 20);
const USUAL_PERIOD: Duration = Duration::from_secs(1);
const PERIODS: std::ops::RangeInclusive<Duration> = Duration::from_micros(100)..=Duration::from_secs(100);
const LONGEST_GAP: Duration = Duration::from_secs(60);

/// `RATE`, or `MEAN,DEVIATION`.
fn varying_rate(text: &str) -> Result<(Rate, Option<BitRate>), Allowed> {
    let Some((mean, deviation)) = text.split_once(',') else { return Ok((values::rate(text)?, None)) };
    // A comma between bare numbers may be a decimal one, or part thousands.
    let has_units = mean.ends_with(char::is_alphabetic) || mean.len() > 3;
    match (values::rate(mean), values::bit_rate(deviation)) {
        (Ok(mean @ Rate::Bits(_)), Ok(deviation)) if has_units => {
            Ok((mean, Some(deviation).filter(|rate| rate.0 > 0)))
        }
        _ => Err(
            "a mean and its deviation in bits a second, such as 10m,2m; a fraction has a point, as in 2.5m"
                .into(),
        ),
    }
}

pub fn rate(args: &Args, plan: &mut TestPlan) -> Result<(), Failure> {
    let (rate, deviation) = args.get("bandwidth", varying_rate)?.unzip();
    (plan.rate, plan.rate_deviation) = (rate, deviation.flatten());
    if plan.rate_deviation.is_some() {
        for steady in ["find-rate", "burst-period", "burst-size"] {
            args.at_most_one(&["bandwidth", steady])?;
        }
    }
    Ok(())
}

/// `--ipg`. iperf reads a bare number as milliseconds, but between the datagrams of a burst as seconds.
fn gap(args: &Args, plan: &TestPlan, in_bursts: bool) -> Result<Option<Duration>, Failure> {
    if args.has("ipg") && plan.transport != Transport::Udp {
        return Err(Failure::usage("--ipg spaces datagrams; add -u"));
    }
    for other in ["bandwidth", "bounceback", "find-rate"] {
        args.at_most_one(&["ipg", other])?;
    }
    let (bare, unit): (fn(&str) -> _, _) =
        if in_bursts { (values::seconds, "seconds") } else { (values::millis, "milliseconds") };
    args.get("ipg", |text| {
        let gap = values::time_with_unit(text).or(bare(text).ok()).filter(|&gap| gap <= LONGEST_GAP);
        gap.ok_or(format!("{unit}, or a time with its unit such as 250us, of at most a minute"))
    })
}

/// Of a rate, a size and a period, any two give the third.
fn bursts(args: &Args, plan: &mut TestPlan, datagram: ByteCount) -> Result<Option<Isochronous>, Failure> {
    let burst_size = args.get("burst-size", size(1..=1 << 30))?;
    let period = args.get("burst-period", values::seconds)?.filter(|period| !period.is_zero());
    if period.is_none() && (burst_size.is_none() || plan.transport == Transport::Tcp) {
        args.advise_unless(
            plan.classic.trip_times,
            &["burst-size"],
            "on TCP without --burst-period or --trip-times",
        );
        return Ok(None);
    }
    for other in ["isochronous", "connect-only", "find-rate"] {
        args.at_most_one(&[if period.is_some() { "burst-period" } else { "burst-size" }, other])?;
    }
    let rate = match plan.rate.take() {
        Some(Rate::Bits(rate)) => Some(rate),
        Some(Rate::Packets(rate)) => Some(BitRate(rate.0.saturating_mul(datagram.0 * 8))),
        _ => None,
    };
    args.advise_unless(
        burst_size.zip(period).is_none(),
        &["bandwidth"],
        "with --burst-size and --burst-period",
    );
    let of_period =
        |(rate, period): (BitRate, Duration)| ByteCount((rate.0 as f64 / 8.0 * period.as_secs_f64()) as u64);
    let burst_size = burst_size.or(rate.zip(period).map(of_period)).unwrap_or(USUAL_BURST);
    let at_rate = |rate: BitRate| Duration::from_secs_f64(burst_size.0 as f64 * 8.0 / rate.0 as f64);
    let period = period.or(rate.map(at_rate)).unwrap_or(USUAL_PERIOD);
    if !PERIODS.contains(&period) {
        return Err(Failure::usage(format_args!(
            "these bursts would come every {} s; choose a period of 0.0001 to 100 s with --burst-period",
            period.as_secs_f64()
        )));
    }
    Ok(Some(Isochronous::bursts(burst_size, period)))
}

/// The plan has its transport and its rate.
pub fn workload(args: &Args, plan: &mut TestPlan) -> Result<(), Failure> {
    args.at_most_one(&["isochronous", "bounceback", "connect-only", "bandwidth"])?;
    traffic::read(args, plan)?;
    let datagram = args.get("len", size(1..=16 << 20))?.unwrap_or(ByteCount(1470));
    let mut frames = args.get("isochronous", |text| classic_values::isochronous(text, datagram.0))?;
    if let Workload::Bounceback(bounce) = &mut plan.workload {
        args.advise_unless(false, &["burst-size"], "with --bounceback");
        if args.last_of(&["bounceback-period", "burst-period"]) == Some("burst-period") {
            bounce.period = args.get("burst-period", values::seconds)?.unwrap_or(bounce.period);
        }
    } else {
        frames = bursts(args, plan, datagram)?.or(frames);
    }
    let gap = gap(args, plan, frames.is_some_and(|load| load.burst.is_some()))?;
    match frames {
        Some(mut load) => {
            load.gap = gap.unwrap_or_default();
            plan.workload = Workload::Isochronous(load);
        }
        None => {
            plan.rate =
                gap.map(|gap| if gap.is_zero() { Rate::Unlimited } else { Rate::Gap(gap) }).or(plan.rate)
        }
    }
    if let Some(rounds) = args.get("connect-only", traffic::count(1, 0))? {
        plan.workload = Workload::ConnectOnly(Some(rounds).filter(|&rounds| rounds > 0));
        args.warn_unless(false, &["latency", "blockcount", "omit"], "with --connect-only");
        args.advise_unless(false, &["num", "len", "trip-times"], "with --connect-only");
    }
    Ok(())
}

/// The flag that gives the size of a block. In a steady TCP stream, trip times are those of `--burst-size`.
pub fn size_flag(args: &Args, plan: &TestPlan) -> &'static str {
    let is_timed =
        plan.transport == Transport::Tcp && plan.workload == Workload::Bulk && plan.classic.trip_times;
    if is_timed && args.has("burst-size") { "burst-size" } else { traffic::size_flag(args, "len") }
}
