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
    /// The variance of the mean, and its degrees of freedom.
    noise: Option<(f64, f64)>,
}

/// The 97.5th percentile of Student's t, for 1 or more degrees of freedom, whole or not.
fn critical_t(degrees: f64) -> f64 {
    const STEPS: u32 = 4000;
    // With t = sqrt(degrees) * tan(angle), the density is cos(angle)^(degrees - 1), over a finite range.
    // It is nil beyond 10 standard deviations.
    let step = (10.0 / degrees.sqrt()).min(std::f64::consts::FRAC_PI_2) / f64::from(STEPS);
    let slices = (0..STEPS).map(|index| ((f64::from(index) + 0.5) * step).cos().powf(degrees - 1.0));
    let mut left = CONFIDENCE * slices.clone().sum::<f64>();
    let covered = slices.map_while(|slice| {
        let part = (left / slice).min(1.0);
        left -= slice;
        (part > 0.0).then_some(part)
    });
    degrees.sqrt() * (covered.sum::<f64>() * step).tan()
}

impl Estimate {
    pub fn of(values: &[f64]) -> Self {
        let count = values.len() as f64;
        let mean = values.iter().sum::<f64>() / count;
        let variance = values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / (count - 1.0);
        Self { mean, noise: (values.len() > 1).then_some((variance / count, count - 1.0)) }
    }

    /// One run's figure, with the noise of its intervals. Neighbouring intervals are alike, so two count as one.
    pub fn of_one(mean: f64, intervals: &[f64]) -> Self {
        let noise = Self::of(intervals).noise.filter(|_| intervals.len() > 2);
        Self { mean, noise: noise.map(|(variance, degrees)| (variance * 2.0, degrees)) }
    }

    /// How far apart the two means would lie by chance in 1 of 40 comparisons (Welch's test).
    /// An estimate without noise of its own is given the other's; `None` if neither has any.
    pub fn margin(self, other: Self) -> Option<f64> {
        let (variance, degrees) = match (self.noise, other.noise) {
            (Some(first), Some(second)) => {
                let variance = first.0 + second.0;
                (variance, variance.powi(2) / (first.0.powi(2) / first.1 + second.0.powi(2) / second.1))
            }
            // The mean's variance plus that of one more run. Both come from one sample, so its degrees stay.
            (first, second) => {
                first.or(second).map(|(variance, degrees)| (variance * (degrees + 2.0), degrees))?
            }
        };
        Some(if variance > 0.0 { critical_t(degrees) * variance.sqrt() } else { 0.0 })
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
            assert!((critical_t(degrees) / tabled - 1.0).abs() < 3e-4, "{degrees}: {}", critical_t(degrees));
        }
    }

    #[test]
    fn one_run_against_several_has_their_prediction_interval() {
        // t(1) * s * sqrt(1 + 1/n), with s = sqrt(2) and n = 2.
        let margin = Estimate::of(&[9.0, 11.0]).margin(Estimate::of(&[5.0])).unwrap();
        assert!((margin - 12.706 * 3f64.sqrt()).abs() < 0.01, "{margin}");
    }
}
