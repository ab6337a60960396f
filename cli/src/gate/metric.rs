//! The figures that can be judged.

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
}

impl Metric {
    pub const USUAL: [Self; 5] = [Self::Rate, Self::Loss, Self::Jitter, Self::Retransmits, Self::Latency];

    pub fn named(name: &str) -> Option<Self> {
        let all = Self::USUAL.into_iter().chain([Self::LatencyMedian, Self::LatencyMax]);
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
        }
    }

    pub fn has_direction(self) -> bool {
        matches!(self, Self::Rate | Self::Loss | Self::Jitter | Self::Retransmits)
    }

    pub fn of(self, run: &Run, second: bool) -> Option<f64> {
        match self {
            Self::Rate => run.way(second)?.rate,
            Self::Loss => run.way(second)?.loss,
            Self::Jitter => run.way(second)?.jitter,
            Self::Retransmits => run.way(second)?.retransmits,
            Self::LatencyMedian => Some(run.latency?[0]),
            Self::Latency => Some(run.latency?[1]),
            Self::LatencyMax => Some(run.latency?[2]),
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
            Self::Retransmits => format!("{value:.0}"),
            _ => format!("{value:.3} ms"),
        }
    }

    /// What it takes to measure it.
    pub fn needs(self) -> &'static str {
        match self {
            Self::Rate => "it needs a complete test with a report from the receiver",
            Self::Loss | Self::Jitter => "it needs a complete UDP test (-u)",
            Self::Retransmits => "it needs a complete TCP test whose sender reports them",
            _ => "it needs a complete test with --latency",
        }
    }
}
