//! The statistics of repeated runs.

use ringperf_engine::Share;

const CONFIDENCE: f64 = 0.95;

/// A median, with a confidence interval that assumes nothing about the distribution.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Median {
    pub value: f64,
    pub low: f64,
    pub high: f64,
    /// At least 95% from six values on. With fewer, even the whole range gives less.
    pub confidence: Share,
}

impl Median {
    pub fn of(values: &[f64]) -> Option<Self> {
        let mut sorted = values.to_vec();
        sorted.sort_by(f64::total_cmp);
        let (count, last) = (sorted.len(), sorted.len().checked_sub(1)?);
        // Each value lies below the true median with even odds, so the tails are binomial.
        let mut log_chance = -(count as f64) * std::f64::consts::LN_2;
        let (mut trimmed, mut tail) = (0, log_chance.exp());
        loop {
            log_chance += ((count - trimmed) as f64 / (trimmed + 1) as f64).ln();
            if 1.0 - 2.0 * (tail + log_chance.exp()) < CONFIDENCE {
                break;
            }
            (trimmed, tail) = (trimmed + 1, tail + log_chance.exp());
        }
        let value = (sorted[last / 2] + sorted[count / 2]) / 2.0;
        Some(Self {
            value,
            low: sorted[trimmed],
            high: sorted[last - trimmed],
            confidence: Share(1.0 - 2.0 * tail),
        })
    }
}

/// A figure, and how well it is known.
#[derive(Clone, Copy, Debug)]
pub struct Estimate {
    pub mean: f64,
    runs: f64,
    /// The sum of the runs' squared deviations.
    squares: f64,
    /// Of a single run, from its intervals: the variance of the mean, and its degrees of freedom.
    within: Option<(f64, f64)>,
}

/// The value that Student's t exceeds with this chance, for 1 or more degrees of freedom, whole or not.
pub fn critical_t(degrees: f64, chance: Share) -> f64 {
    const STEPS: u32 = 500;
    // With t = sqrt(degrees) * tan(angle), the density is cos(angle)^(degrees - 1), over a finite range.
    // It is nil beyond 10 standard deviations.
    let step = (10.0 / degrees.sqrt()).min(std::f64::consts::FRAC_PI_2) / f64::from(STEPS);
    let slices: Vec<f64> =
        (0..STEPS).map(|index| ((f64::from(index) + 0.5) * step).cos().powf(degrees - 1.0)).collect();
    let mut left = (1.0 - 2.0 * chance.0) * slices.iter().sum::<f64>();
    let covered = slices.iter().map_while(|slice| {
        let part = (left / slice).min(1.0);
        left -= slice;
        (part > 0.0).then_some(part)
    });
    degrees.sqrt() * (covered.sum::<f64>() * step).tan()
}

/// The chance that the `top` worst of all runs are all among the `new` ones, if they differ from `base` others
/// only by chance.
pub fn chance_of_top_ranks(top: usize, new: usize, base: usize) -> Share {
    Share((0..top).map(|taken| (new - taken) as f64 / (new + base - taken) as f64).product())
}

impl Estimate {
    pub fn of(values: &[f64]) -> Self {
        let runs = values.len() as f64;
        let mean = values.iter().sum::<f64>() / runs;
        Self { mean, runs, squares: values.iter().map(|value| (value - mean).powi(2)).sum(), within: None }
    }

    /// One run's figure, with the noise of its intervals. Neighbouring intervals are alike, so two count as one.
    pub fn of_one(mean: f64, intervals: &[f64]) -> Self {
        let Self { runs: count, squares, .. } = Self::of(intervals);
        let within = (count > 2.0).then(|| (2.0 * squares / (count - 1.0) / count, count - 1.0));
        Self { within, ..Self::of(&[mean]) }
    }

    /// How far one mean would lie below the other with only this `chance`, if both were of the same build.
    /// `None` if each is of one run without intervals.
    pub fn margin(self, other: Self, chance: Share) -> Option<f64> {
        let degrees = self.runs + other.runs - 2.0;
        let (variance, degrees) = match (self.within, other.within) {
            // Student's test: runs of one build are equally noisy, so both sides tell of the same noise. But many
            // quiet runs must not make much of a glitch among a few, so the sides' own noise is the least.
            _ if degrees > 0.0 => {
                let shared = (self.squares + other.squares) / degrees * (1.0 / self.runs + 1.0 / other.runs);
                let own = |side: Self| side.squares / (side.runs - 1.0).max(1.0) / side.runs;
                (shared.max(own(self) + own(other)), degrees)
            }
            // Welch's test, since the intervals need not be equally long.
            (Some(first), Some(second)) => {
                let variance = first.0 + second.0;
                (variance, variance.powi(2) / (first.0.powi(2) / first.1 + second.0.powi(2) / second.1))
            }
            // The mean's variance plus that of one more interval.
            (first, second) => {
                first.or(second).map(|(variance, degrees)| (variance * (degrees + 2.0), degrees))?
            }
        };
        Some(if variance > 0.0 { critical_t(degrees, chance) * variance.sqrt() } else { 0.0 })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_interval_of_a_median_is_the_tabled_one() {
        let of = |count: u32| Median::of(&(1..=count).rev().map(f64::from).collect::<Vec<_>>()).unwrap();
        let found = [1, 5, 10, 20, 100].map(|count| (of(count).value, of(count).low, of(count).high));
        assert_eq!(
            found,
            [(1.0, 1.0, 1.0), (3.0, 1.0, 5.0), (5.5, 2.0, 9.0), (10.5, 6.0, 15.0), (50.5, 40.0, 61.0)]
        );
        assert!((of(5).confidence.0 - 0.9375).abs() < 1e-9 && of(5000).confidence.0 > 0.95);
    }

    #[test]
    fn critical_values_match_the_table() {
        let whole = [(1.0, 12.706), (2.0, 4.303), (3.0, 3.182), (5.0, 2.571), (10.0, 2.228), (30.0, 2.042)];
        // Welch's test gives fractions. These are from the incomplete beta function.
        let more = [
            (1.1, 10.277),
            (1.25, 8.028),
            (1.5, 6.017),
            (1.75, 4.949),
            (2.5, 3.575),
            (120.0, 1.98),
            (1e7, 1.96),
        ];
        for (degrees, tabled) in whole.into_iter().chain(more) {
            let found = critical_t(degrees, Share(0.025));
            assert!((found / tabled - 1.0).abs() < 2e-3, "{degrees}: {found}");
        }
        for (degrees, tabled) in [(1.0, 636.6), (2.0, 31.6), (4.0, 8.61), (18.0, 3.922)] {
            assert!((critical_t(degrees, Share(0.0005)) / tabled - 1.0).abs() < 2e-3, "{degrees}");
        }
    }

    #[test]
    fn one_run_against_several_has_their_prediction_interval() {
        // t(1) * s * sqrt(1 + 1/n), with s = sqrt(2) and n = 2.
        let margin = Estimate::of(&[9.0, 11.0]).margin(Estimate::of(&[5.0]), Share(0.025)).unwrap();
        assert!((margin - 12.706 * 3f64.sqrt()).abs() < 0.01, "{margin}");
    }
}
