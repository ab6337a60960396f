//! What the runs measured.

use super::contender::Contender;
use super::works::Work;

/// One run. What it did not measure is NaN.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    /// As the receiver counted them.
    pub bits_a_second: f64,
    pub sent_bits_a_second: f64,
    pub loss_percent: f64,
    pub requests_a_second: f64,
    /// A request's median round trip.
    pub median_micros: f64,
    /// The cores that were not idle, whatever kept them busy.
    pub busy_cores: f64,
    /// The client's and the server's, as shares of a core.
    pub cpu: [f64; 2],
    /// The client's and the server's peak.
    pub megabytes: [f64; 2],
    /// From the client's start to its exit.
    pub seconds: f64,
    /// The median and the 99th percentile.
    pub gap_error_micros: [f64; 2],
    /// The most streams that arrived on one receive queue.
    pub most_on_a_queue: f64,
    /// The mean size of what the client handed to its link.
    pub packet_bytes: f64,
    /// The share of the cores' time that the hypervisor gave to others.
    pub stolen: f64,
}

impl Sample {
    pub const NONE: Self = Self {
        bits_a_second: f64::NAN,
        sent_bits_a_second: f64::NAN,
        loss_percent: f64::NAN,
        requests_a_second: f64::NAN,
        median_micros: f64::NAN,
        busy_cores: f64::NAN,
        cpu: [f64::NAN; 2],
        megabytes: [f64::NAN; 2],
        seconds: f64::NAN,
        gap_error_micros: [f64::NAN; 2],
        most_on_a_queue: f64::NAN,
        packet_bytes: f64::NAN,
        stolen: f64::NAN,
    };

    /// Whether the hypervisor took enough of the cores to spoil it.
    pub fn is_disturbed(&self) -> bool {
        self.stolen > 0.05
    }

    pub fn rate(&self) -> f64 {
        self.bits_a_second
    }

    pub fn core_seconds_a_gigabit(&self) -> f64 {
        self.busy_cores * 1e9 / self.bits_a_second
    }
}

pub struct Series {
    pub work: Work,
    pub contender: Contender,
    /// One for each round.
    pub samples: Vec<Sample>,
}

pub struct Samples(pub Vec<Series>);

/// A figure, and its standard error as a share of it; NaN where there is none.
#[derive(Clone, Copy, Debug)]
pub struct Estimate {
    pub value: f64,
    pub error: f64,
}

impl From<f64> for Estimate {
    fn from(value: f64) -> Self {
        Self { value, error: f64::NAN }
    }
}

impl Estimate {
    /// The geometric mean of each round's ratio. A round's runs are neighbours in time, so this leaves out the
    /// machine's drift. A round in which either has no figure is left out.
    pub fn of_ratios(rounds: impl Iterator<Item = (f64, f64)>) -> Self {
        let logs: Vec<f64> =
            rounds.map(|(over, under)| (over / under).ln()).filter(|log| !log.is_nan()).collect();
        let count: f64 = logs.len() as f64;
        let mean: f64 = logs.iter().sum::<f64>() / count;
        let squares: f64 = logs.iter().map(|log| (log - mean).powi(2)).sum();
        Self { value: mean.exp(), error: (squares / (count - 1.0) / count).sqrt() }
    }
}

/// One series' figure over another's.
pub fn ratio(over: Option<&Series>, under: Option<&Series>, figure: impl Fn(&Sample) -> f64) -> Estimate {
    let rounds =
        over.zip(under).into_iter().flat_map(|(over, under)| over.samples.iter().zip(&under.samples));
    Estimate::of_ratios(rounds.map(|(over, under)| (figure(over), figure(under))))
}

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
    /// Of the contenders that `chosen` picks, the one with the highest median.
    pub fn best(
        &self,
        work: &str,
        chosen: impl Fn(&Contender) -> bool,
        figure: impl Fn(&Sample) -> f64,
    ) -> Option<&Series> {
        let entered = self.0.iter().filter(|series| series.work.name == work && chosen(&series.contender));
        let medians =
            entered.map(|series| (series, series.median(&figure))).filter(|(_, median)| !median.is_nan());
        medians.max_by(|first, second| first.1.total_cmp(&second.1)).map(|(series, _)| series)
    }

    pub fn of(&self, work: &str, name: &str) -> Option<&Series> {
        self.0.iter().find(|series| series.work.name == work && series.contender.name == name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ratio_leaves_out_drift_and_failed_runs() {
        let steady = Estimate::of_ratios([(3.0, 2.0), (30.0, 20.0), (f64::NAN, 1.0), (0.3, 0.2)].into_iter());
        assert!((steady.value - 1.5).abs() < 1e-9 && steady.error < 1e-9, "{steady:?}");
        let noisy = Estimate::of_ratios([(2.0, 1.0), (1.0, 2.0)].into_iter());
        assert!((noisy.value - 1.0).abs() < 1e-9 && (noisy.error - 2f64.ln()).abs() < 1e-9, "{noisy:?}");
        assert!(Estimate::of_ratios(std::iter::empty()).value.is_nan());
    }
}
