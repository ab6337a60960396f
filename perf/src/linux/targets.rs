//! The project's targets, held against one run's samples.

use super::contender::{CEILING, Contender, FROM_IPERF3, Family, RINGPERF, RINGPERF3, SPIN_LOOP, TO_IPERF3};
use super::samples::{Estimate, Sample, Samples, Series, ratio};
use super::works::{self, Kind, PACED_TCP, PACED_UDP, SLOW_UDP, STARTUP, Work};

#[derive(Clone, Copy)]
pub enum Bound {
    AtLeast(f64),
    AtMost(f64),
}

pub struct Target {
    /// Targets with the same text are listed together.
    pub what: &'static str,
    pub work: String,
    pub measured: Estimate,
    pub bound: Bound,
}

impl Target {
    pub fn is_met(&self) -> bool {
        match self.bound {
            Bound::AtLeast(least) => self.measured.value >= least,
            Bound::AtMost(most) => self.measured.value <= most,
        }
    }
}

type Row = (&'static str, Estimate, Bound);

fn is_installed_iperf3(contender: &Contender) -> bool {
    contender.installed && contender.family != Family::Iperf2
}

fn flat(samples: &Samples, work: &Work) -> Vec<Row> {
    use Bound::AtLeast;
    let named = |name: &str| samples.of(&work.name, name);
    let best = |chosen: fn(&Contender) -> bool| samples.best(&work.name, chosen, Sample::rate);
    let over = |over: Option<&Series>, under: Option<&Series>| ratio(over, under, Sample::rate);
    let (own, iperf3) = (named(RINGPERF), best(is_installed_iperf3));
    let faster = best(|own| own.name == "uring" || own.name == "mmsg");
    let untuned = best(|peer| peer.family == Family::Iperf3 { tuned: false });
    let reverse = samples.of(&works::reverse_name(&work.name), RINGPERF);
    let mut rows: Vec<Row> = vec![
        ("Rate over the ceiling", over(own, best(|loops| loops.name.starts_with(CEILING))), AtLeast(0.9)),
        ("uring over mmsg", over(named("uring"), named("mmsg")), AtLeast(0.95)),
        ("auto over the faster of the two", over(own, faster), AtLeast(0.95)),
        ("poll over untuned iperf3", over(named("poll"), untuned), AtLeast(1.0)),
        ("ringperf3 over ringperf", over(named(RINGPERF3), own), AtLeast(0.95)),
        ("ringperf3 to iperf3, over iperf3 with itself", over(named(TO_IPERF3), iperf3), AtLeast(1.0)),
        ("iperf3 to ringperf3, over iperf3 with itself", over(named(FROM_IPERF3), iperf3), AtLeast(1.0)),
        ("Reverse over forward", over(reverse, own), AtLeast(0.9)),
    ];
    let over_installed: Option<f64> = match (work.datagram, work.alone, work.congestion) {
        (Some(64 | 1470), true, _) => Some(3.0),
        (Some(64), ..) => Some(60.0),
        (Some(1470), ..) => Some(15.0),
        (.., Some("cubic")) => Some(1.3),
        _ => None,
    };
    rows.extend(over_installed.map(|least| {
        ("Rate over the better installed peer", over(own, best(|peer| peer.installed)), AtLeast(least))
    }));
    if matches!(work.datagram, None | Some(64 | 1470)) {
        rows.push(("Rate over tuned iperf3", over(own, best(Contender::is_tuned)), AtLeast(1.2)));
    }
    rows
}

fn gaps(samples: &Samples, work: &Work) -> Vec<Row> {
    use Bound::AtMost;
    let (median, tail) =
        (|sample: &Sample| sample.gap_error_micros[0], |sample: &Sample| sample.gap_error_micros[1]);
    let own: Option<&Series> = samples.of(&work.name, RINGPERF);
    let best_peer: Option<&Series> = samples
        .best(&work.name, |peer| peer.installed, |sample| -median(sample))
        .filter(|_| work.name != works::gaps_name(1000));
    vec![
        ("Median gap error, µs", samples.median(&work.name, RINGPERF, median).into(), AtMost(0.3)),
        (
            "Median gap error of ringperf3, µs",
            samples.median(&work.name, RINGPERF3, median).into(),
            AtMost(0.3),
        ),
        ("Median gap error over the better installed peer's", ratio(own, best_peer, median), AtMost(0.1)),
        (
            "99th percentile gap error over a bare spin loop's",
            ratio(own, samples.of(&work.name, SPIN_LOOP), tail),
            AtMost(2.0),
        ),
    ]
}

fn others(samples: &Samples, work: &Work) -> Vec<Row> {
    use Bound::{AtLeast, AtMost};
    let series: Option<&Series> = samples.of(&work.name, RINGPERF);
    let own = |figure: &dyn Fn(&Sample) -> f64| Estimate::from(samples.median(&work.name, RINGPERF, figure));
    let (both, either) =
        (|sample: &Sample| sample.cpu[0] + sample.cpu[1], |pair: [f64; 2]| pair[0].max(pair[1]));
    let mut rows: Vec<Row> = match work.name.as_str() {
        PACED_UDP => vec![("Loss, %", own(&|sample| sample.loss_percent), AtMost(0.01))],
        SLOW_UDP => vec![(
            "CPU at the busier end, % of a core",
            own(&|sample| either(sample.cpu) * 100.0),
            AtMost(5.0),
        )],
        PACED_TCP => vec![(
            "CPU at both ends over tuned iperf3's",
            ratio(series, samples.best(&work.name, Contender::is_tuned, |sample| -both(sample)), both),
            AtMost(0.8),
        )],
        STARTUP => vec![("From start to exit, ms", own(&|sample| sample.seconds * 1e3), AtMost(50.0))],
        _ if work.kind == Kind::ManyStreams && work.streams > 10 => vec![
            (
                "Total over that of 10 streams",
                ratio(series, samples.of(&works::streams_name(10), RINGPERF), Sample::rate),
                AtLeast(0.8),
            ),
            (
                "Seconds from -t to the test's end",
                own(&|sample| sample.reported_seconds - work.length.as_secs_f64()),
                AtMost(0.3),
            ),
            (
                "Seconds that the whole command takes beyond -t",
                own(&|sample| sample.seconds - work.length.as_secs_f64()),
                AtMost(0.3),
            ),
        ],
        _ => Vec::new(),
    };
    rows.extend(work.bits_a_second.map(|each: u64| {
        let asked: f64 = each as f64 * f64::from(work.streams);
        let error: Estimate = own(&|sample| (sample.rate() / asked - 1.0).abs() * 100.0);
        match work.streams {
            1 => ("Error of the paced rate, %", error, AtMost(0.1)),
            _ => ("Error of many paced streams' total, %", error, AtMost(1.0)),
        }
    }));
    if work.streams == 1000
        || work.name == PACED_UDP
        || (work.kind == Kind::Flat
            && !work.reverse
            && matches!(work.datagram, None | Some(64 | 1470))
            && !work.alone)
    {
        rows.push((
            "Peak memory at the larger end, MB",
            own(&|sample| either(sample.megabytes)),
            AtMost(if work.streams > 1 { 100.0 } else { 16.0 }),
        ));
    }
    rows
}

/// The targets whose figures this run has.
pub fn all(samples: &Samples) -> Vec<Target> {
    let mut targets: Vec<Target> = Vec::new();
    for work in works::all() {
        let particular: Vec<Row> = match work.kind {
            Kind::Flat => flat(samples, &work),
            Kind::Gaps => gaps(samples, &work),
            Kind::LongPath(_) => {
                let peer: Option<&Series> = samples.best(&work.name, |peer| peer.installed, Sample::rate);
                let measured: Estimate = ratio(samples.of(&work.name, RINGPERF), peer, Sample::rate);
                vec![("Rate on a long path over the better installed peer", measured, Bound::AtLeast(0.95))]
            }
            _ => Vec::new(),
        };
        let measured =
            particular.into_iter().chain(others(samples, &work)).filter(|row| !row.1.value.is_nan());
        targets.extend(measured.map(|(what, measured, bound)| Target {
            what,
            work: work.name.clone(),
            measured,
            bound,
        }));
    }
    targets
}
