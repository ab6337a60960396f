//! The value of one metric, and the counts behind it.

use ringperf_engine::Share;
use serde::{Deserialize, Serialize};

/// So many of so many: lost datagrams, or unanswered probes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tally {
    pub count: u64,
    pub total: u64,
}

impl Tally {
    pub fn percent(self) -> f64 {
        Share::of(self.count as f64, self.total as f64).percent()
    }

    pub fn plus(self, other: Self) -> Self {
        Self { count: self.count.saturating_add(other.count), total: self.total.saturating_add(other.total) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Reading {
    /// In its metric's unit. A round trip that never ended is infinite.
    pub value: f64,
    /// Of a share, what was counted. Of a round trip, how many went unanswered.
    pub tally: Option<Tally>,
}

impl Reading {
    pub fn plain(value: f64) -> Self {
        Self { value, tally: None }
    }

    /// `None` where there was nothing to count.
    pub fn share(count: u64, total: u64) -> Option<Self> {
        let tally = Tally { count, total };
        (total > 0).then(|| Self { value: tally.percent(), tally: Some(tally) })
    }
}

/// A place among sorted times, in thousandths.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Quantile(u64);

impl Quantile {
    pub const P50: Self = Self(500);
    pub const P99: Self = Self(990);
    pub const P99_9: Self = Self(999);
    pub const MAX: Self = Self(1000);

    fn rank_among(self, count: u64) -> u64 {
        (u128::from(count) * u128::from(self.0)).div_ceil(1000) as u64
    }
}

/// The round trips of probes or of requests.
#[derive(Default)]
pub struct Answers {
    pub answered: u64,
    pub unanswered: u64,
    /// Of the answered ones, in rising order.
    pub times: Vec<(Quantile, f64)>,
}

impl Answers {
    /// The quantile of all that were sent, where an unanswered one took longer than any other.
    ///
    /// That moves it up among the answered ones, to between two known quantiles. The straight line between those
    /// errs on the long side, as times spread out towards their tail.
    pub fn at(&self, quantile: Quantile) -> Option<Reading> {
        let total = self.answered.saturating_add(self.unanswered);
        let tally = (total > 0).then_some(Tally { count: self.unanswered, total });
        let rank = quantile.rank_among(total);
        if rank > self.answered || self.times.is_empty() {
            return Some(Reading { value: f64::INFINITY, tally });
        }
        let mut known = (self.times.iter())
            .skip_while(|(known, _)| *known != quantile)
            .map(|&(known, time)| (known.rank_among(self.answered), time));
        let (mut lower_rank, mut value) = known.next()?;
        for (higher_rank, higher) in known {
            if rank <= lower_rank {
                break;
            }
            let part = (rank - lower_rank) as f64 / (higher_rank - lower_rank) as f64;
            value += (higher - value) * part.min(1.0);
            lower_rank = higher_rank;
        }
        Some(Reading { value, tally })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    const QUANTILES: [Quantile; 3] = [Quantile::P50, Quantile::P99, Quantile::MAX];

    /// The answered ones took 1, 2, 3 and so on, so each time is its own rank.
    fn at(answered: u64, unanswered: u64) -> [f64; 3] {
        let times = QUANTILES.map(|quantile| (quantile, quantile.rank_among(answered) as f64)).into();
        let answers = Answers { answered, unanswered, times };
        QUANTILES.map(|quantile| answers.at(quantile).unwrap().value.round())
    }

    #[test]
    fn the_unanswered_take_the_top_ranks() {
        const NEVER: f64 = f64::INFINITY;
        assert_eq!(at(1000, 0), [500.0, 990.0, 1000.0]);
        assert_eq!(at(999, 1), [500.0, 990.0, NEVER]);
        assert_eq!(at(990, 10), [500.0, 990.0, NEVER]);
        assert_eq!(at(989, 11), [500.0, NEVER, NEVER]);
        assert_eq!(at(499, 501), [NEVER; 3]);
        assert_eq!(at(0, 5), [NEVER; 3]);
    }

    proptest! {
        #![proptest_config(crate::seeded())]
        #[test]
        fn a_quantile_is_that_of_all_that_were_sent(answered in 1u64..3000, unanswered in 0u64..60) {
            let rank = |quantile: Quantile| quantile.rank_among(answered + unanswered);
            let expected = QUANTILES.map(rank).map(|rank| if rank > answered { f64::INFINITY } else { rank as f64 });
            prop_assert_eq!(at(answered, unanswered), expected);
        }
    }
}
