//! What the runs measured.

use super::contender::{CEILING, Contender, Family};
use super::works::Work;

/// One run. What it did not measure is NaN.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    /// As the receiver counted them.
    pub bits_a_second: f64,
    pub loss_percent: f64,
    /// The client's and the server's, as shares of a core.
    pub cpu: [f64; 2],
    /// The client's and the server's peak.
    pub megabytes: [f64; 2],
    /// From the client's start to its exit.
    pub seconds: f64,
    /// The time that the client reports for the test.
    pub reported_seconds: f64,
    /// The median and the 99th percentile.
    pub gap_error_micros: [f64; 2],
}

impl Sample {
    pub const NONE: Self = Self {
        bits_a_second: f64::NAN,
        loss_percent: f64::NAN,
        cpu: [f64::NAN; 2],
        megabytes: [f64::NAN; 2],
        seconds: f64::NAN,
        reported_seconds: f64::NAN,
        gap_error_micros: [f64::NAN; 2],
    };

    pub fn rate(&self) -> f64 {
        self.bits_a_second
    }
}

pub struct Series {
    pub work: Work,
    pub contender: Contender,
    pub samples: Vec<Sample>,
}

pub struct Samples(pub Vec<Series>);

/// The value below which this share of the values lie; NaN without any.
pub fn quantile(values: impl IntoIterator<Item = f64>, share: f64) -> f64 {
    let mut sorted: Vec<f64> = values.into_iter().filter(|value| !value.is_nan()).collect();
    sorted.sort_by(f64::total_cmp);
    let place: f64 = sorted.len().saturating_sub(1) as f64 * share;
    let [below, above] =
        [place.floor(), place.ceil()].map(|index| sorted.get(index as usize).copied().unwrap_or(f64::NAN));
    below + (above - below) * place.fract()
}

impl Series {
    pub fn median(&self, figure: impl Fn(&Sample) -> f64) -> f64 {
        quantile(self.samples.iter().map(figure), 0.5)
    }

    /// Half the distance between the quartiles.
    pub fn spread(&self, figure: impl Fn(&Sample) -> f64) -> f64 {
        (quantile(self.samples.iter().map(&figure), 0.75) - quantile(self.samples.iter().map(&figure), 0.25))
            / 2.0
    }
}

impl Samples {
    pub fn of_work(&self, work: &str) -> impl Iterator<Item = &Series> {
        self.0.iter().filter(move |series| series.work.name == work)
    }

    /// The highest median among the contenders that `chosen` picks; NaN without any.
    pub fn highest(
        &self,
        work: &str,
        chosen: impl Fn(&Contender) -> bool,
        figure: impl Fn(&Sample) -> f64,
    ) -> f64 {
        self.of_work(work)
            .filter(|series| chosen(&series.contender))
            .map(|series| series.median(&figure))
            .fold(f64::NAN, f64::max)
    }

    pub fn median(&self, work: &str, name: &str, figure: impl Fn(&Sample) -> f64) -> f64 {
        self.highest(work, |contender| contender.name == name, figure)
    }

    pub fn ceiling(&self, work: &str) -> f64 {
        self.highest(work, |contender| contender.name.starts_with(CEILING), Sample::rate)
    }

    pub fn tuned(&self, work: &str, figure: impl Fn(&Sample) -> f64) -> f64 {
        self.highest(work, |contender| contender.family == Family::Iperf3 { tuned: true }, figure)
    }
}
