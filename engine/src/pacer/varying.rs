//! A rate that is drawn anew each tenth of a second, as iperf 2's is.

use std::time::Duration;

use super::Pacer;
use crate::units::{BitRate, Moment};

const PERIOD: Duration = Duration::from_millis(100);

/// A draw from the log-normal distribution that has this mean and this standard deviation.
pub(crate) fn log_normal(mean: BitRate, deviation: BitRate, random: &mut fastrand::Rng) -> f64 {
    let (mean, deviation) = (mean.0 as f64, deviation.0 as f64);
    let variance = (1.0 + (deviation / mean).powi(2)).ln();
    let normal = (-2.0 * (1.0 - random.f64()).ln()).sqrt() * (std::f64::consts::TAU * random.f64()).cos();
    mean * (normal * variance.sqrt() - variance / 2.0).exp()
}

pub(crate) struct VaryingRate {
    mean: BitRate,
    deviation: BitRate,
    next_draw: Moment,
    random: fastrand::Rng,
}

impl VaryingRate {
    pub fn new(mean: BitRate, deviation: BitRate, start: Moment, random: fastrand::Rng) -> Self {
        Self { mean, deviation, next_draw: start, random }
    }

    /// Gives the pacer the rate of the next period, if its schedule has reached that before `end`.
    #[inline]
    pub fn draw_next(&mut self, pacer: &mut Pacer, end: Moment) -> Option<BitRate> {
        if pacer.position() < self.next_draw || self.next_draw + PERIOD / 100 > end {
            return None;
        }
        let rate = BitRate((log_normal(self.mean, self.deviation, &mut self.random) as u64).max(1));
        pacer.change_rate(self.next_draw, rate);
        self.next_draw += PERIOD;
        Some(rate)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::ByteCount;

    #[test]
    fn what_is_sent_is_what_was_drawn_also_where_a_gap_spans_several_draws() {
        for (mean, deviation) in [(10_000_000, 2_000_000), (50_000, 50_000)] {
            let (mean, end) = (BitRate(mean), Moment(0) + Duration::from_secs(200));
            let mut varying =
                VaryingRate::new(mean, BitRate(deviation), Moment(0), fastrand::Rng::with_seed(5001));
            let (mut pacer, mut draws, mut sent) =
                (Pacer::new(Moment(0), mean, ByteCount(1250), 1), Vec::new(), 0.0);
            loop {
                draws.extend(
                    std::iter::from_fn(|| varying.draw_next(&mut pacer, end)).map(|rate| rate.0 as f64),
                );
                if pacer.due() >= end {
                    break;
                }
                pacer.sent(pacer.due(), 1250);
                sent += 10_000.0;
            }
            let drawn = draws.iter().sum::<f64>() / 2000.0;
            let spread = (draws.iter().map(|rate| (rate - drawn).powi(2)).sum::<f64>() / 2000.0).sqrt();
            assert!(draws.len() == 2000 && (sent / 200.0 / drawn - 1.0).abs() < 0.002, "{sent} {drawn}");
            assert!(
                (drawn / mean.0 as f64 - 1.0).abs() < 0.07 && (spread / deviation as f64 - 1.0).abs() < 0.2
            );
        }
    }
}
