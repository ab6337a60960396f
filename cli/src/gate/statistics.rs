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

/// The 97.5th percentile of Student's t, to within 3%.
fn critical_t(degrees: f64) -> f64 {
    if degrees < 2.0 {
        12.71 - (degrees - 1.0).max(0.0).sqrt() * 8.41
    } else {
        1.96 + 2.37 / degrees + 2.82 / degrees.powi(2) + 3.7 / degrees.powi(3)
    }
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
        let as_one_run = |(variance, degrees): (f64, f64)| (variance * (degrees + 1.0), degrees);
        let (first, second) =
            (self.noise.or(other.noise.map(as_one_run))?, other.noise.or(self.noise.map(as_one_run))?);
        let variance = first.0 + second.0;
        let degrees = variance.powi(2) / (first.0.powi(2) / first.1 + second.0.powi(2) / second.1);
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
        for (degrees, tabled) in [(1.0, 12.706), (2.0, 4.303), (3.0, 3.182), (8.0, 2.306), (60.0, 2.0)] {
            assert!((critical_t(degrees) / tabled - 1.0).abs() < 0.03, "{degrees}");
        }
    }
}
