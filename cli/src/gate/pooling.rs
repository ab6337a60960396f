//! One figure from the repeats of a test. No run is left out of it.

use super::statistics::Median;
use crate::results::{Metric, Pooling, Reading, Summary, Tally};

/// One metric in one direction, in each run.
pub struct Pool {
    metric: Metric,
    readings: Vec<Reading>,
}

impl Pool {
    /// `None` unless there are runs, and each of them measured it.
    pub fn of(metric: Metric, runs: &[&Summary], place: usize) -> Option<Self> {
        let readings: Vec<_> = runs.iter().map(|run| run.reading(metric, place)).collect::<Option<_>>()?;
        (!readings.is_empty()).then_some(Self { metric, readings })
    }

    pub fn values(&self) -> Vec<f64> {
        self.readings.iter().map(|reading| reading.value).collect()
    }

    pub fn readings(&self) -> &[Reading] {
        &self.readings
    }

    pub fn tally(&self) -> Option<Tally> {
        self.readings.iter().try_fold(Tally::default(), |sum, reading| Some(sum.plus(reading.tally?)))
    }

    pub fn overall(&self) -> Reading {
        let values = self.values();
        let tally = self.tally();
        let sum: f64 = values.iter().sum();
        let value = match (self.metric.pooling(), tally) {
            // The unanswered ones.
            (Pooling::Median, Some(tally)) if tally.count > tally.total / 2 => f64::INFINITY,
            (Pooling::Median, _) => Median::of(&values).map_or(0.0, |median| median.value),
            (Pooling::Share, Some(Tally { total: total @ 1.., .. })) => {
                let weight =
                    |reading: &Reading| reading.tally.unwrap_or_default().total as f64 / total as f64;
                self.readings.iter().map(|reading| reading.value * weight(reading)).sum()
            }
            (Pooling::Share | Pooling::Mean, _) => sum / values.len() as f64,
            (Pooling::Sum, _) => sum,
            (Pooling::Maximum | Pooling::Tail, _) => values.into_iter().fold(0.0, f64::max),
        };
        Reading { value, tally }
    }

    /// The values of the runs in which nothing got through, which a median would hide.
    pub fn dead(&self) -> Vec<f64> {
        let nothing = if self.metric.higher_is_better() { 0.0 } else { f64::INFINITY };
        self.values().into_iter().filter(|&value| value == nothing).collect()
    }

    /// How the overall figure was made, in words that follow it. Empty for a single run.
    pub fn method(&self) -> String {
        match (self.readings.len(), self.metric.pooling()) {
            (1, _) => String::new(),
            (runs, Pooling::Median) => format!(" as the median of {runs} runs"),
            (runs, Pooling::Share | Pooling::Sum) => format!(" over all {runs} runs"),
            (runs, Pooling::Mean) => format!(" as the mean of {runs} runs"),
            (runs, Pooling::Maximum | Pooling::Tail) => format!(" in the worst of {runs} runs"),
        }
    }
}

/// Of one-way runs.
pub fn overall(metric: Metric, runs: &[&Summary]) -> Option<f64> {
    Pool::of(metric, runs, 0).map(|pool| pool.overall().value)
}
