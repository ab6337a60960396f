//! The values that only iperf 2's flags take.

use std::time::{Duration, SystemTime};

use ringperf_engine::{BitRate, HistogramShape, Isochronous, Share};

use crate::flags::values::{Allowed, integer};
use crate::report::Exclusions;

/// iperf 2's own bound on how far a start may lie from now.
const MAX_START_DISTANCE: Duration = Duration::from_secs(3600);

/// `FPS:MEAN,STDEV`. As in iperf 2, a capital suffix counts bytes, and `p` datagrams in each frame.
pub fn isochronous(text: &str, datagram: u64) -> Result<Isochronous, Allowed> {
    let parse = || {
        let mut load = Isochronous::default();
        let (frame_rate, sizes) = text.split_once(':').unwrap_or((text, ""));
        if !frame_rate.is_empty() {
            load.frame_rate = frame_rate.parse().ok().filter(|rate| (0.01..=10_000.0).contains(rate))?;
        }
        let rate = |text: &str| match text.strip_suffix('p') {
            Some(count) => count
                .parse::<u32>()
                .ok()
                .map(|count| BitRate((f64::from(count) * load.frame_rate) as u64 * datagram * 8)),
            None if text.ends_with(['K', 'M', 'G']) => text
                .parse::<ringperf_engine::ByteCount>()
                .ok()
                .map(|bytes| BitRate(bytes.0.saturating_mul(8))),
            None => text.parse().ok(),
        };
        if !sizes.is_empty() {
            let (mean, deviation) = sizes.split_once(',').unwrap_or((sizes, "0"));
            (load.mean, load.deviation) = (rate(mean).filter(|mean| mean.0 > 0)?, rate(deviation)?);
        }
        Some(load).filter(|load| load.mean.max(load.deviation).0 <= u32::MAX.into())
    };
    parse().ok_or_else(|| {
        "FPS:MEAN,STDEV, such as 60:20m,2m, with 0.01 to 10000 frames a second and at most 4g".into()
    })
}

/// `WIDTH[u|m],BINS,LOWER,UPPER`: the bins, and the two percentiles to print.
pub fn histograms(text: &str) -> Result<(HistogramShape, [Share; 2]), Allowed> {
    let parse = || {
        let (mut shape, mut percentiles) = (HistogramShape::default(), [Share(0.05), Share(0.95)]);
        let mut parts = text.split(',').map(|part| Some(part).filter(|part| !part.is_empty()));
        if let Some(width) = parts.next().flatten() {
            let (number, unit) =
                width.strip_suffix('u').map_or((width.trim_end_matches('m'), 1e-3), |micros| (micros, 1e-6));
            shape.width = Duration::try_from_secs_f64(number.parse::<f64>().ok()? * unit)
                .ok()
                .filter(|width| width.as_micros() > 0)?;
        }
        if let Some(bins) = parts.next().flatten() {
            shape.bins = bins.parse().ok().filter(|bins| (1..=1_000_000).contains(bins))?;
        }
        for percentile in &mut percentiles {
            if let Some(percent) = parts.next().flatten() {
                *percentile = Share(
                    percent.parse::<f64>().ok().filter(|percent| (0.0..=100.0).contains(percent))? / 100.0,
                );
            }
        }
        parts.next().is_none().then_some((shape, percentiles))
    };
    parse().ok_or_else(|| "WIDTH,BINS,LOWER,UPPER, such as 100u,10000,5,95".into())
}

pub fn jitter_histogram(text: &str) -> Result<HistogramShape, Allowed> {
    let mut shape = HistogramShape::default();
    if !text.is_empty() {
        let micros = integer(1..=1_000_000)(text).map_err(|allowed| format!("microseconds, as {allowed}"))?;
        shape.width = Duration::from_micros(micros);
    }
    Ok(shape)
}

pub fn exclusions(text: &str) -> Result<Exclusions, Allowed> {
    let letters = text.to_ascii_uppercase();
    if letters.is_empty() || !letters.chars().all(|letter| "CDMSV".contains(letter)) {
        return Err("some of the letters C, D, M, S and V".into());
    }
    let has = |letter: char| letters.contains(letter);
    Ok(Exclusions {
        connection: has('C'),
        data: has('D'),
        sums: has('M'),
        settings: has('S'),
        server: has('V'),
    })
}

pub fn start_time(text: &str) -> Result<SystemTime, Allowed> {
    let now = SystemTime::now();
    let time = text
        .parse()
        .ok()
        .and_then(|seconds| SystemTime::UNIX_EPOCH.checked_add(Duration::try_from_secs_f64(seconds).ok()?));
    time.filter(|time| (now - MAX_START_DISTANCE..=now + MAX_START_DISTANCE).contains(time))
        .ok_or_else(|| "a Unix time within an hour of now, such as $(($(date +%s) + 2))".into())
}

pub fn permit_key(text: &str) -> Result<String, Allowed> {
    Some(text.to_owned())
        .filter(|key| (4..=128).contains(&key.len()))
        .ok_or_else(|| "--permit-key=KEY, of 4 to 128 characters".into())
}
