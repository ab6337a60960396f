//! The figures that can be judged. A row of this table is all that a metric needs to be in assertions, repeats,
//! comparisons, plots and the mesh.

use ringperf_engine::{Rate, TestPlan, Transport, Workload};

use super::format::{count, figure};
use super::reading::{Quantile, Reading};
use super::source::{Live, Saved, millis};
use crate::report::{extras, short_rate};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    BitsPerSecond,
    PerSecond,
    Percent,
    /// A share in percent, whose threshold may also be a number of datagrams.
    Datagrams,
    Count,
    Millis,
    Micros,
}

impl Unit {
    pub fn symbol(self) -> &'static str {
        match self {
            Self::BitsPerSecond => "bit/s",
            Self::PerSecond => "req/s",
            Self::Percent | Self::Datagrams => "%",
            Self::Count => "count",
            Self::Millis => "ms",
            Self::Micros => "us",
        }
    }
}

/// How several runs make one figure.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pooling {
    /// For what is typical of a path.
    Median,
    /// A share of all the runs' datagrams.
    Share,
    Sum,
    Mean,
    Maximum,
    /// A high percentile. That of all runs together is not known, but is no higher than the worst run's.
    Tail,
}

/// How `compare` treats a metric.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Judged {
    /// It must worsen by this much too, since figures near zero change by large shares for no reason.
    Beyond(f64),
    /// There must be none, if the baseline had none.
    Strictly,
    /// It varies tenfold between identical runs.
    OnlyShown,
    /// It is only for assertions.
    NotShown,
}

/// What a test takes to have a metric.
#[derive(Clone, Copy)]
struct Needs(fn(&TestPlan) -> bool, &'static str);

fn has_requests(plan: &TestPlan) -> bool {
    matches!(plan.workload, Workload::Bounceback(_))
}

fn is_udp(plan: &TestPlan) -> bool {
    plan.transport == Transport::Udp
}

const REPORT: Needs = Needs(|_| true, "it needs a complete test with a report from the receiver");
const UDP: Needs = Needs(is_udp, "it needs a complete UDP test (-u)");
const UDP_OR_REQUESTS: Needs = Needs(|plan| is_udp(plan) || has_requests(plan), UDP.1);
const OWN_RECEIVER: Needs =
    Needs(is_udp, "it needs a complete UDP test (-u) whose receiver counts them, as ringperf does");
const MARKS: Needs = Needs(
    is_udp,
    "it needs a complete UDP test (-u) whose receiver is ringperf, on a system that shows the marks",
);
const PACED_UDP: Needs = Needs(
    |plan| is_udp(plan) && plan.workload == Workload::Bulk && plan.rate != Some(Rate::Unlimited),
    "it needs a complete UDP test (-u) at a steady rate (-b)",
);
const TCP: Needs = Needs(|plan| !is_udp(plan), "it needs a complete TCP test whose sender reports them");
const PROBES: Needs = Needs(|plan| plan.latency, "it needs a complete test with --latency");
const VERIFY: Needs = Needs(|plan| plan.verify, "it needs a complete test with --verify");
const REQUESTS: Needs = Needs(has_requests, "it needs a complete test with --bounceback");

/// What a metric is measured of.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Scope {
    /// The traffic that was sent in each direction.
    Sent,
    /// What arrived in each direction. If nothing did, there is no figure, and not a good one.
    Arrived,
    Test,
    /// The whole test, if its traffic arrived.
    LoadedTest,
}

struct Definition {
    name: &'static str,
    /// Its name in JSON, which gives its unit.
    key: &'static str,
    unit: Unit,
    scope: Scope,
    pooling: Pooling,
    judged: Judged,
    needs: Needs,
    measure: fn(&Live<'_>) -> Option<Reading>,
    read: fn(&Saved<'_>) -> Option<Reading>,
}

macro_rules! metrics {
    ($($(#[$doc:meta])* $metric:ident $fields:tt)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Metric {
            $($(#[$doc])* $metric,)*
        }

        const TABLE: &[(Metric, Definition)] = &[$((Metric::$metric, Definition $fields),)*];
    };
}

metrics! {
    Rate {
        name: "rate", key: "bits_per_second", unit: Unit::BitsPerSecond, scope: Scope::Sent,
        pooling: Pooling::Median, judged: Judged::Beyond(0.0), needs: REPORT,
        measure: |live| live.rate().map(Reading::plain),
        read: |saved| saved.rate().map(Reading::plain),
    }
    Loss {
        name: "loss", key: "lost_percent", unit: Unit::Percent, scope: Scope::Sent,
        pooling: Pooling::Share, judged: Judged::Beyond(0.5), needs: UDP_OR_REQUESTS,
        measure: |live| live.loss(),
        read: |saved| saved.loss(),
    }
    Jitter {
        name: "jitter", key: "jitter_ms", unit: Unit::Millis, scope: Scope::Arrived,
        pooling: Pooling::Median, judged: Judged::Beyond(1.0), needs: UDP,
        measure: |live| Some(Reading::plain(millis(live.datagrams()?.jitter))),
        read: |saved| figure(saved.received()?, "jitter_ms").map(Reading::plain),
    }
    Retransmits {
        name: "retransmits", key: "retransmits", unit: Unit::Count, scope: Scope::Arrived,
        pooling: Pooling::Mean, judged: Judged::OnlyShown, needs: TCP,
        measure: |live| Some(Reading::plain(live.direction.sender.as_ref()?.tcp?.retransmits as f64)),
        read: |saved| figure(saved.sent(), "retransmits").map(Reading::plain),
    }
    Reordered {
        name: "reordered", key: "reordered_percent", unit: Unit::Datagrams, scope: Scope::Arrived,
        pooling: Pooling::Share, judged: Judged::Beyond(0.5), needs: OWN_RECEIVER,
        measure: |live| live.of_arrived(extras::reordered(live.report, live.direction)?),
        read: |saved| saved.of_arrived(saved.reordered()?),
    }
    Duplicates {
        name: "duplicates", key: "duplicates_percent", unit: Unit::Datagrams, scope: Scope::Arrived,
        pooling: Pooling::Share, judged: Judged::Beyond(0.1), needs: OWN_RECEIVER,
        measure: |live| live.of_arrived(extras::duplicates(live.report, live.direction)?),
        read: |saved| saved.of_arrived(count(saved.own(), "duplicates")?),
    }
    Remarked {
        name: "remarked", key: "remarked_percent", unit: Unit::Datagrams, scope: Scope::Arrived,
        pooling: Pooling::Share, judged: Judged::Beyond(0.1), needs: MARKS,
        measure: |live| live.of_arrived(live.direction.remarked?),
        read: |saved| saved.of_arrived(count(saved.own(), "remarked")?),
    }
    /// The longest one.
    Outage {
        name: "outage", key: "longest_outage_ms", unit: Unit::Millis, scope: Scope::Arrived,
        pooling: Pooling::Maximum, judged: Judged::Beyond(10.0), needs: PACED_UDP,
        measure: |live| Some(Reading::plain(millis(live.direction.outages.as_ref()?.longest))),
        read: |saved| figure(&saved.own()["outages"], "longest_ms").map(Reading::plain),
    }
    LatencyMedian {
        name: "latency.p50", key: "latency_p50_ms", unit: Unit::Millis, scope: Scope::LoadedTest,
        pooling: Pooling::Median, judged: Judged::NotShown, needs: PROBES,
        measure: |live| live.probes()?.at(Quantile::P50),
        read: |saved| saved.probes()?.at(Quantile::P50),
    }
    /// The 99th percentile under load.
    Latency {
        name: "latency", key: "latency_p99_ms", unit: Unit::Millis, scope: Scope::LoadedTest,
        pooling: Pooling::Tail, judged: Judged::Beyond(1.0), needs: PROBES,
        measure: |live| live.probes()?.at(Quantile::P99),
        read: |saved| saved.probes()?.at(Quantile::P99),
    }
    LatencyMax {
        name: "latency.max", key: "latency_max_ms", unit: Unit::Millis, scope: Scope::LoadedTest,
        pooling: Pooling::Maximum, judged: Judged::NotShown, needs: PROBES,
        measure: |live| live.probes()?.at(Quantile::MAX),
        read: |saved| saved.probes()?.at(Quantile::MAX),
    }
    Damaged {
        name: "damaged", key: "damaged", unit: Unit::Count, scope: Scope::LoadedTest,
        pooling: Pooling::Sum, judged: Judged::Strictly, needs: VERIFY,
        measure: |live| Some(Reading::plain(extras::damaged(live.report)? as f64)),
        read: |saved| figure(saved.own(), "damaged").map(Reading::plain),
    }
    Requests {
        name: "requests", key: "requests_per_second", unit: Unit::PerSecond, scope: Scope::Test,
        pooling: Pooling::Median, judged: Judged::Beyond(0.0), needs: REQUESTS,
        measure: |live| Some(Reading::plain(live.report.requests?.per_second)),
        read: |saved| figure(&saved.own()["requests"], "per_second").map(Reading::plain),
    }
    P50 {
        name: "p50", key: "p50_us", unit: Unit::Micros, scope: Scope::Test,
        pooling: Pooling::Median, judged: Judged::Beyond(10.0), needs: REQUESTS,
        measure: |live| live.requests()?.at(Quantile::P50),
        read: |saved| saved.requests()?.at(Quantile::P50),
    }
    P99 {
        name: "p99", key: "p99_us", unit: Unit::Micros, scope: Scope::Test,
        pooling: Pooling::Tail, judged: Judged::Beyond(100.0), needs: REQUESTS,
        measure: |live| live.requests()?.at(Quantile::P99),
        read: |saved| saved.requests()?.at(Quantile::P99),
    }
    P999 {
        name: "p99.9", key: "p99_9_us", unit: Unit::Micros, scope: Scope::Test,
        pooling: Pooling::Tail, judged: Judged::OnlyShown, needs: REQUESTS,
        measure: |live| live.requests()?.at(Quantile::P99_9),
        read: |saved| saved.requests()?.at(Quantile::P99_9),
    }
}

impl Metric {
    fn definition(self) -> &'static Definition {
        &TABLE[self as usize].1
    }

    pub fn all() -> impl Iterator<Item = Self> + Clone {
        TABLE.iter().map(|&(metric, _)| metric)
    }

    /// Those that are summed up, compared and plotted.
    pub fn reported() -> impl Iterator<Item = Self> + Clone {
        Self::all().filter(|metric| metric.judged() != Judged::NotShown)
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::all().find(|metric| metric.name() == name).or((name == "latency.p99").then_some(Self::Latency))
    }

    pub fn name(self) -> &'static str {
        self.definition().name
    }

    /// Its name in JSON, which gives its unit.
    pub fn key(self) -> &'static str {
        self.definition().key
    }

    pub fn unit(self) -> Unit {
        self.definition().unit
    }

    pub fn pooling(self) -> Pooling {
        self.definition().pooling
    }

    pub fn judged(self) -> Judged {
        self.definition().judged
    }

    pub fn has_direction(self) -> bool {
        matches!(self.definition().scope, Scope::Sent | Scope::Arrived)
    }

    pub fn higher_is_better(self) -> bool {
        matches!(self.unit(), Unit::BitsPerSecond | Unit::PerSecond)
    }

    /// Whether a test of this plan can have it.
    pub fn suits(self, plan: &TestPlan) -> bool {
        self.definition().needs.0(plan)
    }

    /// What it takes to measure it.
    pub fn needs(self) -> &'static str {
        self.definition().needs.1
    }

    /// Whether the direction at this place, with this rate, can have it.
    fn applies(self, place: usize, rate: Option<f64>) -> bool {
        match self.definition().scope {
            Scope::Sent => true,
            Scope::Arrived => rate != Some(0.0),
            Scope::Test => place == 0,
            Scope::LoadedTest => place == 0 && rate != Some(0.0),
        }
    }

    pub(super) fn measure(self, live: &Live<'_>, place: usize) -> Option<Reading> {
        (self.definition().measure)(live).filter(|_| self.applies(place, live.rate()))
    }

    pub(super) fn read(self, saved: &Saved<'_>) -> Option<Reading> {
        (self.definition().read)(saved).filter(|_| self.applies(saved.place, saved.rate()))
    }

    pub fn show(self, value: f64) -> String {
        match self.unit() {
            _ if value.is_infinite() => "no answer".to_owned(),
            Unit::BitsPerSecond => short_rate(value),
            Unit::PerSecond => format!("{value:.0}/s"),
            Unit::Percent | Unit::Datagrams if value > 0.0 && value < 0.001 => format!("{value:.7}%"),
            Unit::Percent | Unit::Datagrams => format!("{value:.3}%"),
            // The mean of several runs.
            Unit::Count if value.fract() != 0.0 && value < 100.0 => format!("{value:.2}"),
            Unit::Count => format!("{value:.0}"),
            Unit::Millis => format!("{value:.3} ms"),
            Unit::Micros => format!("{value:.1} us"),
        }
    }

    /// What a reading's tally says, where it counted any.
    pub fn show_tally(self, reading: Reading) -> Option<String> {
        let tally = reading.tally.filter(|tally| tally.count > 0)?;
        let what = match self.unit() {
            Unit::Millis => " probes unanswered",
            Unit::Micros => " requests unanswered",
            _ => "",
        };
        Some(format!("{} of {}{what}", tally.count, tally.total))
    }
}
