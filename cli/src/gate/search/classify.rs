//! MLRsearch's load classification (RFC 9971, appendix A): what the trials at one load make of it.

use ringperf_engine::Share;

/// A sum of times may be a hair off the share of another that it equals.
const ROUNDING: f64 = 1e-9;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    LowerBound,
    UpperBound,
    Undecided,
}

/// The time of a load's trials, counted in full-length ones.
#[derive(Clone, Copy, Debug, Default)]
pub struct TrialTimes {
    pub full_passed: f64,
    pub full_failed: f64,
    pub short_passed: f64,
    pub short_failed: f64,
}

impl TrialTimes {
    /// Short trials that passed make up for short ones that failed, and for nothing else.
    fn failed(self, exceed_ratio: Share) -> f64 {
        let made_up = self.short_passed * exceed_ratio.0 / (1.0 - exceed_ratio.0);
        self.full_failed + (self.short_failed - made_up).max(0.0)
    }

    /// A load is a bound once the trials that are missing from `duration_sum` can no longer change that.
    pub fn classify(self, exceed_ratio: Share, duration_sum: f64) -> Class {
        let failed = self.failed(exceed_ratio);
        let whole = duration_sum.max(self.full_passed + failed);
        let may_fail = whole * exceed_ratio.0 + ROUNDING;
        if failed > may_fail {
            Class::UpperBound
        } else if whole - self.full_passed <= may_fail {
            Class::LowerBound
        } else {
            Class::Undecided
        }
    }

    /// Whether it becomes a lower bound if further trials go as these did.
    pub fn is_promising(self, exceed_ratio: Share) -> bool {
        self.full_passed > 0.0 && self.classify(exceed_ratio, 0.0) == Class::LowerBound
    }
}

#[cfg(test)]
mod tests {
    use super::Class::*;
    use super::*;

    /// The RFC's example search at each of its points, for its goals "RFC2544" and "TST009". The times are in seconds.
    #[test]
    fn the_rfcs_example_is_classified_as_it_is_there() {
        for (seconds, classes) in [
            ([59, 0, 0, 0], [Undecided, Undecided]),
            ([59, 1, 0, 0], [UpperBound, Undecided]),
            ([59, 60, 0, 0], [UpperBound, Undecided]),
            ([60, 60, 0, 0], [UpperBound, Undecided]),
            ([60, 60, 0, 60], [UpperBound, Undecided]),
            ([60, 60, 60, 60], [UpperBound, LowerBound]),
        ] {
            let [short_passed, short_failed, full_passed, full_failed] =
                seconds.map(|seconds| f64::from(seconds) / 60.0);
            let times = TrialTimes { full_passed, full_failed, short_passed, short_failed };
            assert_eq!([times.classify(Share(0.0), 1.0), times.classify(Share(0.5), 2.0)], classes);
        }
    }
}
