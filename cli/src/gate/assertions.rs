//! `--assert`.

use ringperf_engine::TestPlan;
use serde_json::{Value, json};

use super::statistics::Median;
use super::{Metric, directions};
use crate::flags::values::{self, Allowed};
use crate::report::json::number;
use crate::results::Run;

type Comparison = fn(&f64, &f64) -> bool;

/// Longer signs first, so that `<=` is not read as `<`.
const SIGNS: [(&str, Comparison); 6] =
    [("<=", f64::le), (">=", f64::ge), ("==", f64::eq), ("<", f64::lt), (">", f64::gt), ("=", f64::eq)];

#[derive(Clone, Debug)]
pub struct Assertion {
    text: String,
    metric: Metric,
    holds: Comparison,
    threshold: f64,
}

pub struct Verdict {
    pub passed: bool,
    pub line: String,
    pub json: Value,
}

fn parse_one(text: &str) -> Result<Assertion, Allowed> {
    let form = || {
        "a list such as 'rate>=9G,loss<=0.1%,jitter<=1ms,retransmits<=10,latency<=5ms' or 'requests>=20K,p99<=250us', in quotes".to_owned()
    };
    let ((name, value), holds) =
        SIGNS.iter().find_map(|&(sign, holds)| Some((text.split_once(sign)?, holds))).ok_or_else(form)?;
    let (metric, value) = (Metric::named(&name.trim().to_ascii_lowercase()).ok_or_else(form)?, value.trim());
    let threshold = match metric {
        Metric::Rate => values::bit_rate(value).map(|rate| rate.0 as f64),
        Metric::Loss => values::percentage(value).map(|share| (share.percent() * 1e12).round() / 1e12),
        Metric::Requests => values::bit_rate(value)
            .map(|rate| rate.0 as f64)
            .map_err(|_| "a number a second, such as 20K".into()),
        Metric::Retransmits | Metric::Damaged => {
            values::integer(0..=u64::MAX)(value).map(|count| count as f64)
        }
        _ => values::time_with_unit(value)
            .map(|time| time.as_nanos() as f64 / if metric.key().ends_with("_us") { 1e3 } else { 1e6 })
            .ok_or("a time with its unit, such as 1ms or 250us".into()),
    };
    let threshold = threshold.map_err(|allowed| format!("for {}, {allowed}", metric.name()))?;
    Ok(Assertion { text: text.split_whitespace().collect(), metric, holds, threshold })
}

pub fn parse_assertions(text: &str) -> Result<Vec<Assertion>, Allowed> {
    text.split(',').map(parse_one).collect()
}

impl Assertion {
    pub fn text(&self) -> &str {
        &self.text
    }

    /// Why it cannot pass, where that is clear before the test.
    pub fn warning(&self, plan: &TestPlan) -> Option<String> {
        (!self.metric.suits(plan))
            .then(|| format!("--assert {} will fail: {}", self.text, self.metric.needs()))
    }

    /// A verdict for each direction, on the median of the runs. Without runs, nothing was measured.
    pub fn judge(&self, runs: &[Run]) -> Vec<Verdict> {
        let directions = if self.metric.has_direction() { directions(runs) } else { vec![(false, "")] };
        let verdict = |(second, which): (bool, &str)| {
            let measured = self
                .metric
                .of_all(runs, second)
                .and_then(|values| Median::of(&values))
                .map(|median| median.value);
            // A loss of 1 in 1,000 is 0.1%, although the division may leave it a hair above.
            let passed =
                measured.is_some_and(|value| (self.holds)(&((value * 1e12).round() / 1e12), &self.threshold));
            let found = measured.map_or(format!("not measured: {}", self.metric.needs()), |value| {
                format!("measured {}", self.metric.show(value))
            });
            Verdict {
                passed,
                line: format!("{} {}{which}: {found}", if passed { "PASS" } else { "FAIL" }, self.text),
                json: json!({ "assertion": self.text, "bidir_reverse": second, "measured": measured.map(number), "passed": passed }),
            }
        };
        directions.into_iter().map(verdict).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn passes(list: &str, runs: &[Run]) -> Vec<bool> {
        parse_assertions(list)
            .unwrap()
            .iter()
            .flat_map(|assertion| assertion.judge(runs))
            .map(|verdict| verdict.passed)
            .collect()
    }

    fn udp(rate: f64) -> Run {
        Run::partial(
            &json!({ "end": { "sum_received": { "bits_per_second": rate, "lost_percent": 100.0 * 7.0 / 1000.0, "jitter_ms": 0.2 } } }),
        )
    }

    #[test]
    fn thresholds_are_held_against_the_median() {
        let runs = [udp(1e9), udp(9e9), udp(9.5e9)];
        assert_eq!(
            passes("rate>=9G, rate>9G,loss<=0.7%,loss<0.7%,jitter<=250us,jitter<=0.1ms", &runs),
            [true, false, true, false, true, false]
        );
    }

    #[test]
    fn what_was_not_measured_never_passes() {
        assert_eq!(passes("retransmits<=99,latency<=9s", &[udp(1.0)]), [false, false]);
        assert_eq!(passes("rate>=0", &[]), [false]);
    }

    #[test]
    fn a_threshold_without_its_unit_is_refused() {
        for list in ["", "rate", "speed>1", "loss<=0.1", "jitter<1", "rate>=9G,", "rate=>9G"] {
            assert!(parse_assertions(list).is_err(), "{list}");
        }
    }
}
