//! The samples as Markdown tables, and as JSON.

use serde_json::{Value, json};

use super::contender::{Family, RINGPERF, Variant};
use super::samples::{Estimate, Sample, Samples, Series, quantile, ratio};
use super::targets::{self, Bound, Target};
use super::works::{Kind, Work};

/// Three significant digits.
fn short(value: f64) -> String {
    let decimals: usize =
        if value == 0.0 { 0 } else { (2.0 - value.abs().log10().floor()).clamp(0.0, 4.0) as usize };
    if value.is_nan() { "-".to_owned() } else { format!("{value:.decimals$}") }
}

fn with_error(Estimate { value, error }: Estimate) -> String {
    if error.is_finite() { format!("{} ±{:.0}%", short(value), error * 100.0) } else { short(value) }
}

/// The median, and half the distance between the quartiles.
fn cell(series: &Series, figure: impl Fn(&Sample) -> f64) -> String {
    let (median, spread): (f64, f64) = (series.median(&figure), series.spread(&figure));
    if median > 0.0 && spread > 0.0 {
        with_error(Estimate { value: median, error: spread / median })
    } else {
        short(median)
    }
}

/// Millions of datagrams a second for UDP, and Gbit/s for TCP.
fn speed(work: &Work, sample: &Sample) -> f64 {
    work.datagram.map_or(sample.rate() / 1e9, |size| sample.rate() / 8.0 / size as f64 / 1e6)
}

fn table(title: &str, headings: &[&str], rows: Vec<Vec<String>>) -> String {
    let lines: String = rows.iter().map(|row| format!("| {} |\n", row.join(" | "))).collect();
    if rows.is_empty() {
        String::new()
    } else {
        format!("### {title}\n\n| {} |\n|{}\n{lines}\n", headings.join(" | "), "---|".repeat(headings.len()))
    }
}

/// A row for each work, and a column for each contender.
fn grid(
    title: &str,
    samples: &Samples,
    chosen: impl Fn(&Series) -> bool,
    content: impl Fn(&Series) -> String,
) -> String {
    let series: Vec<&Series> = samples.0.iter().filter(|series| chosen(series)).collect();
    let mut headings: Vec<&str> = vec!["Work"];
    for name in series.iter().map(|series| series.contender.name.as_str()) {
        headings.extend(Some(name).filter(|name| !headings.contains(name)));
    }
    let rows = series.chunk_by(|first, second| first.work.name == second.work.name).map(|of_work| {
        let cells = headings[1..].iter().map(|name| {
            of_work
                .iter()
                .find(|series| series.contender.name == *name)
                .map_or(String::new(), |series| content(series))
        });
        [of_work[0].work.name.clone()].into_iter().chain(cells).collect()
    });
    table(title, &headings, rows.collect())
}

fn target_rows(targets: &[Target]) -> Vec<Vec<String>> {
    let mut kinds: Vec<&str> = Vec::new();
    targets.iter().for_each(|target| kinds.extend(Some(target.what).filter(|what| !kinds.contains(what))));
    let row = |what: &str| {
        let of_kind: Vec<&Target> = targets.iter().filter(|target| target.what == what).collect();
        let bound = |target: &Target| match target.bound {
            Bound::AtLeast(least) => format!("≥ {least}"),
            Bound::AtMost(most) => format!("≤ {most}"),
        };
        let same_bound: bool = of_kind.iter().all(|target| bound(target) == bound(of_kind[0]));
        let entry = |target: &&Target| {
            let text: String = format!(
                "{}: {}{}",
                target.work,
                with_error(target.measured),
                if same_bound { String::new() } else { format!(" ({})", bound(target)) }
            );
            if target.is_met() { text } else { format!("**{text}, missed**") }
        };
        vec![
            what.to_owned(),
            if same_bound { bound(of_kind[0]) } else { "as noted".to_owned() },
            of_kind.iter().map(entry).collect::<Vec<_>>().join("; "),
        ]
    };
    kinds.into_iter().map(row).collect()
}

pub fn markdown(samples: &Samples) -> String {
    let of_kind = |kind: Kind| move |series: &Series| series.work.kind == kind;
    let is_unpaced = |series: &Series| matches!(series.work.kind, Kind::Flat | Kind::Flagged(_));
    let lacks_one =
        |series: &Series| matches!(series.contender.family, Family::Ringperf(Variant::Without(_)));
    let gain = |series: &Series| {
        let usual: Option<&Series> = samples.of(&series.work.name, RINGPERF);
        with_error(match series.work.kind {
            Kind::Gaps => ratio(Some(series), usual, |sample| sample.gap_error_micros[0]),
            _ => ratio(usual, Some(series), Sample::rate),
        })
    };
    let requests = |series: &Series| {
        format!(
            "{} / {}",
            cell(series, |sample| sample.requests_a_second),
            cell(series, |sample| sample.median_micros)
        )
    };
    let rate = |series: &Series| cell(series, |sample| speed(&series.work, sample));
    let ends = |series: &Series, figure: &dyn Fn(&Sample, usize) -> f64| {
        [0, 1].map(|end| cell(series, |sample| figure(sample, end))).join(" / ")
    };
    let costs = samples
        .0
        .iter()
        .filter(|series| {
            series.work.kind == Kind::Flat && !series.work.reverse && series.contender.name == RINGPERF
        })
        .map(|series| {
            let per_datagram = series
                .work
                .datagram
                .map(|_| ends(series, &|sample, end| sample.cpu[end] * 1e3 / speed(&series.work, sample)));
            vec![
                series.work.name.clone(),
                ends(series, &|sample, end| sample.cpu[end] * 1e12 / sample.rate()),
                per_datagram.unwrap_or_default(),
            ]
        });
    let paced = |series: &Series| {
        format!(
            "{} Gbit/s; CPU {} % of a core",
            cell(series, |sample| sample.rate() / 1e9),
            ends(series, &|sample, end| sample.cpu[end] * 100.0)
        )
    };
    let many = |series: &Series| {
        format!("{} Gbit/s; {} MB", rate(series), ends(series, &|sample, end| sample.megabytes[end]))
    };
    let runs = samples.0.iter().flat_map(|series| &series.samples).filter(|run| !run.stolen.is_nan());
    [
        format!(
            "A ratio's ± is its standard error, and any other ± half the distance between the quartiles. \
             The hypervisor took {}% of the cores in the median run, and over 5% in {} of the {} runs.\n\n",
            short(quantile(runs.clone().map(|run| run.stolen), 0.5) * 100.0),
            runs.clone().filter(|run| run.is_disturbed()).count(),
            runs.count()
        ),
        table("Targets", &["Figure", "Target", "Measured"], target_rows(&targets::all(samples))),
        grid(
            "Rates (UDP in Mpps, TCP in Gbit/s)",
            samples,
            |series| is_unpaced(series) && !lacks_one(series),
            rate,
        ),
        grid("What each technique gains, in rate or in gap error", samples, lacks_one, gain),
        grid(
            "Core time for a gigabit of TCP in ms, with both ends and interrupts",
            samples,
            |series| {
                matches!(series.work.kind, Kind::Flat | Kind::Paced)
                    && series.work.datagram.is_none()
                    && !lacks_one(series)
            },
            |series| cell(series, |sample| sample.core_seconds_a_gigabit() * 1e3),
        ),
        table(
            "ringperf's CPU cost (sender / receiver)",
            &["Work", "ms for a gigabit", "ns for a datagram"],
            costs.collect(),
        ),
        grid("Gap error in µs (median / 99th percentile)", samples, of_kind(Kind::Gaps), |series| {
            ends(series, &|sample, which| sample.gap_error_micros[which])
        }),
        grid("Paced streams (CPU of the client / the server)", samples, of_kind(Kind::Paced), paced),
        grid(
            "Many streams (peak memory of the client / the server)",
            samples,
            of_kind(Kind::ManyStreams),
            many,
        ),
        grid(
            "Requests a second / median round trip in µs",
            samples,
            |series| matches!(series.work.kind, Kind::Requests(_)),
            requests,
        ),
        grid("From start to exit, in ms", samples, of_kind(Kind::Startup), |series| {
            cell(series, |sample| sample.seconds * 1e3)
        }),
    ]
    .concat()
}

pub fn json(samples: &Samples) -> Value {
    let sample = |sample: &Sample| {
        json!({
            "bits_per_second": sample.bits_a_second, "loss_percent": sample.loss_percent, "cores": sample.cpu,
            "peak_megabytes": sample.megabytes, "seconds": sample.seconds, "gap_error_us": sample.gap_error_micros,
            "requests_per_second": sample.requests_a_second, "busy_cores": sample.busy_cores, "stolen": sample.stolen,
            "sent_bits_per_second": sample.sent_bits_a_second, "most_on_a_queue": sample.most_on_a_queue, "packet_bytes": sample.packet_bytes,
        })
    };
    let series = samples.0.iter().map(|series| {
        json!({
            "work": series.work.name, "contender": series.contender.name, "median_bits_per_second": series.median(Sample::rate),
            "spread_bits_per_second": series.spread(Sample::rate), "samples": series.samples.iter().map(sample).collect::<Value>(),
        })
    });
    let target = |target: Target| json!({ "figure": target.what, "work": target.work, "measured": target.measured.value, "relative_error": target.measured.error, "met": target.is_met() });
    json!({ "system": ringperf_engine::host::system(), "series": series.collect::<Value>(), "targets": targets::all(samples).into_iter().map(target).collect::<Value>() })
}
