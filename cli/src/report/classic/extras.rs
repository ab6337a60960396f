//! The lines of a classic report that stand below a line of figures.

use ringperf_engine::{Figures, Histogram, Share, Spread, StreamReport};

use crate::report::{Style, push_line};

/// MTUs that iperf knows by name.
const LINKS: [(u64, &str); 7] = [
    (576, "minimum"),
    (1500, "ethernet"),
    (4352, "FDDI"),
    (9000, "jumbo ethernet"),
    (9180, "ATM"),
    (65_280, "HIPPI"),
    (65_536, "loopback"),
];
/// IP's and TCP's headers take this much of an MTU, without and with their options.
const HEADERS: std::ops::RangeInclusive<u64> = 40..=80;
const COMMON_READ: f64 = 0.05;

pub fn disorder(start: &str, figures: &Figures, out: &mut String) {
    let counts = figures.datagrams.unwrap_or_default();
    for (count, how) in [(counts.reordered, "out-of-order"), (counts.duplicates, "as duplicates")] {
        if count > 0 {
            push_line!(out, "{start}  {count} datagrams received {how}");
        }
    }
}

fn histogram(style: &Style, start: &str, name: &str, histogram: &Histogram, out: &mut String) {
    let bins: Vec<String> = histogram.bins().map(|(number, count)| format!("{number}:{count}")).collect();
    let ([lower, upper], (below, above)) = (style.percentiles, histogram.out_of_bounds());
    let reached = [lower, upper, Share(0.997)].map(|share| histogram.bin_at(share).to_string()).join("/");
    // iperf 2 calls a time an outlier if it lies three times the span from 10% to 90% above the latter.
    let (low, high) = (histogram.bin_at(Share(0.1)), histogram.bin_at(Share(0.9)));
    let outliers: u64 = histogram
        .bins()
        .filter(|&(number, _)| number > high + 3 * (high - low).max(1))
        .map(|(_, count)| count)
        .sum();
    push_line!(
        out,
        "{start} {name}-PDF: bin(w={}us):cnt({})={} ({:.2}/{:.2}/99.7%={reached},Outliers={outliers},obl/obu={below}/{above})",
        histogram.width().as_micros(),
        histogram.count(),
        bins.join(","),
        lower.percent(),
        upper.percent(),
    );
}

/// `whole` marks the histograms of a whole stream, as iperf 2 does.
pub fn histograms(style: &Style, start: &str, figures: &Figures, whole: bool, out: &mut String) {
    let of_packets = (
        if figures.round_trip.is_some() {
            "BB8"
        } else if figures.write_time.is_some() {
            "W8"
        } else if figures.datagrams.is_some() {
            "T8"
        } else {
            "F8"
        },
        figures.histogram.as_ref(),
    );
    let of_frames = (
        if figures.datagrams.is_some() || figures.histogram.is_none() { "F8" } else { "I8" },
        figures.frames.as_ref().and_then(|frames| frames.histogram.as_ref()),
    );
    for (name, found) in [of_packets, ("J8", figures.jitter_histogram.as_ref()), of_frames] {
        if let Some(found) = found.filter(|found| found.count() > 0) {
            histogram(style, start, &format!("{name}{}", if whole { "(f)" } else { "" }), found, out);
        }
    }
}

/// What `-m` asks for. As in iperf, the MTU is inferred from the MSS.
pub fn segments(label: &str, stream: &StreamReport, out: &mut String) {
    if stream.local.datagrams.is_some() {
        return;
    }
    match stream.mss.map(|mss| mss.0) {
        None => push_line!(out, "{label} MSS and MTU size unknown (TCP_MAXSEG not supported by OS?)"),
        Some(mss) => {
            let known = LINKS
                .into_iter()
                .find(|(mtu, _)| mtu.checked_sub(mss).is_some_and(|headers| HEADERS.contains(&headers)));
            let (mtu, link) = known.unwrap_or((mss + HEADERS.start(), "unknown interface"));
            if link == "minimum" {
                push_line!(out, "WARNING: Path MTU Discovery may not be enabled.");
            }
            push_line!(out, "{label} MSS size {mss} bytes (MTU {mtu} bytes, {link})");
        }
    }
    let reads: u64 = stream.read_lengths.iter().map(|(_, count)| count).sum();
    if reads > 0 {
        push_line!(out, "{label} Read lengths occurring in more than 5% of reads:");
    }
    for &(length, count) in &stream.read_lengths {
        let share = Share::of(count as f64, reads as f64);
        if share.0 > COMMON_READ {
            push_line!(out, "{label} {:5} bytes read {count:5} times ({:.1}%)", length.0, share.percent());
        }
    }
}

pub fn connects(times: &Spread, failures: u64, out: &mut String) {
    let figures = [times.min(), times.mean(), times.max(), times.deviation()]
        .map(|time| format!("{:.3}", time.millis()))
        .join("/");
    push_line!(
        out,
        "[ CT] final connect times (min/avg/max/stdev) = {figures} ms (tot/err) = {}/{failures}",
        times.count() + failures
    );
}
