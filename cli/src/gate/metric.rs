//! The figures that can be judged.

use ringperf_engine::{TestPlan, Transport, Workload};

use super::statistics::Median;
use crate::report::short_rate;
use crate::results::{Point, Run};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Metric {
    Rate,
    Loss,
    Jitter,
    Retransmits,
    LatencyMedian,
    /// The 99th percentile under load.
    Latency,
    LatencyMax,
    Damaged,
    Requests,
    /// Percentiles of the requests' response times.
    P50,
    P99,
    P999,
}

impl Metric {
    pub const USUAL: [Self; 5] = [Self::Rate, Self::Loss, Self::Jitter, Self::Retransmits, Self::Latency];
    /// Those of `--verify` and `--bounceback`.
    pub const SPECIAL: [Self; 5] = [Self::Damaged, Self::Requests, Self::P50, Self::P99, Self::P999];

    /// Those that are summed up and compared.
    pub fn reported() -> impl Iterator<Item = Self> {
        Self::USUAL.into_iter().chain(Self::SPECIAL)
    }

    pub fn named(name: &str) -> Option<Self> {
        let all = Self::reported().chain([Self::LatencyMedian, Self::LatencyMax]);
        all.into_iter()
            .find(|metric| metric.name() == name)
            .or((name == "latency.p99").then_some(Self::Latency))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Rate => "rate",
            Self::Loss => "loss",
            Self::Jitter => "jitter",
            Self::Retransmits => "retransmits",
            Self::LatencyMedian => "latency.p50",
            Self::Latency => "latency",
            Self::LatencyMax => "latency.max",
            Self::Damaged => "damaged",
            Self::Requests => "requests",
            Self::P50 => "p50",
            Self::P99 => "p99",
            Self::P999 => "p99.9",
        }
    }

    /// Its name in JSON, which gives its unit.
    pub fn key(self) -> &'static str {
        match self {
            Self::Rate => "bits_per_second",
            Self::Loss => "lost_percent",
            Self::Jitter => "jitter_ms",
            Self::Retransmits => "retransmits",
            Self::LatencyMedian => "latency_p50_ms",
            Self::Latency => "latency_p99_ms",
            Self::LatencyMax => "latency_max_ms",
            Self::Damaged => "damaged",
            Self::Requests => "requests_per_second",
            Self::P50 => "p50_us",
            Self::P99 => "p99_us",
            Self::P999 => "p99_9_us",
        }
    }

    pub fn has_direction(self) -> bool {
        matches!(self, Self::Rate | Self::Loss | Self::Jitter | Self::Retransmits)
    }

    pub fn of(self, run: &Run, second: bool) -> Option<f64> {
        match self {
            Self::Rate => run.way(second)?.rate,
            Self::Loss => run.requests.map(|requests| requests.loss).or(run.way(second)?.loss),
            Self::Jitter => run.way(second)?.jitter,
            Self::Retransmits => run.way(second)?.retransmits,
            Self::LatencyMedian => Some(run.latency?[0]),
            Self::Latency => Some(run.latency?[1]),
            Self::LatencyMax => Some(run.latency?[2]),
            Self::Damaged => run.damaged,
            Self::Requests => Some(run.requests?.per_second),
            Self::P50 => run.requests?.percentiles[0],
            Self::P99 => run.requests?.percentiles[1],
            Self::P999 => run.requests?.percentiles[2],
        }
    }

    /// `None` unless every run measured it.
    pub fn of_all(self, runs: &[Run], second: bool) -> Option<Vec<f64>> {
        runs.iter()
            .map(|run| self.of(run, second))
            .collect::<Option<Vec<_>>>()
            .filter(|values| !values.is_empty())
    }

    /// The median of one-way runs.
    pub fn median(self, runs: &[Run]) -> Option<f64> {
        Median::of(&self.of_all(runs, false)?).map(|median| median.value)
    }

    pub fn of_interval(self, point: &Point) -> Option<f64> {
        match self {
            Self::Rate => Some(point.rate),
            Self::Loss => point.loss,
            Self::Jitter => point.jitter,
            _ => None,
        }
    }

    pub fn show(self, value: f64) -> String {
        match self {
            Self::Rate => short_rate(value),
            Self::Loss if value > 0.0 && value < 0.001 => format!("{value:.7}%"),
            Self::Loss => format!("{value:.3}%"),
            Self::Retransmits | Self::Damaged => format!("{value:.0}"),
            Self::Requests => format!("{value:.0}/s"),
            Self::P50 | Self::P99 | Self::P999 => format!("{value:.1} us"),
            _ => format!("{value:.3} ms"),
        }
    }

    /// Whether a test of this plan can have it.
    pub fn suits(self, plan: &TestPlan) -> bool {
        let (udp, requests) =
            (plan.transport == Transport::Udp, matches!(plan.workload, Workload::Bounceback(_)));
        match self {
            Self::Rate => true,
            Self::Loss => udp || requests,
            Self::Jitter => udp,
            Self::Retransmits => !udp,
            Self::LatencyMedian | Self::Latency | Self::LatencyMax => plan.latency,
            Self::Damaged => plan.verify,
            Self::Requests | Self::P50 | Self::P99 | Self::P999 => requests,
        }
    }

    /// What it takes to measure it.
    pub fn needs(self) -> &'static str {
        match self {
            Self::Rate => "it needs a complete test with a report from the receiver",
            Self::Loss | Self::Jitter => "it needs a complete UDP test (-u)",
            Self::Retransmits => "it needs a complete TCP test whose sender reports them",
            Self::Damaged => "it needs a complete test with --verify",
            Self::Requests | Self::P50 | Self::P99 | Self::P999 => {
                "it needs a complete test with --bounceback"
            }
            _ => "it needs a complete test with --latency",
        }
    }
}
