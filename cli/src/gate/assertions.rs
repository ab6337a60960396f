//! `--assert`.

use ringperf_engine::TestPlan;
use serde_json::{Value, json};

use super::pooling::Pool;
use crate::flags::values::{self, Allowed};
use crate::report::json::number;
use crate::results::{Metric, Summary, Unit, directions};

type Comparison = fn(&f64, &f64) -> bool;

/// Longer signs first, so that `<=` is not read as `<`.
const SIGNS: [(&str, Comparison); 6] =
    [("<=", f64::le), (">=", f64::ge), ("==", f64::eq), ("<", f64::lt), (">", f64::gt), ("=", f64::eq)];

/// Fewer datagrams in a row are plain loss.
const GAPS_IN_AN_OUTAGE: f64 = 3.0;

#[derive(Clone, Debug)]
pub struct Assertion {
    text: String,
    metric: Metric,
    holds: Comparison,
    threshold: f64,
    /// Whether the threshold of a share is a number of datagrams.
    is_count: bool,
}

pub struct Verdict {
    pub passed: bool,
    /// The assertion, and its direction where the test has two.
    pub subject: String,
    pub found: String,
    pub line: String,
    pub json: Value,
}

fn parse_one(text: &str) -> Result<Assertion, Allowed> {
    let form = || {
        "a list such as 'rate>=9G,loss<=0.1%,jitter<=1ms,retransmits<=10,latency<=5ms' or 'requests>=20K,p99<=250us', in quotes".to_owned()
    };
    let ((name, value), holds) =
        SIGNS.iter().find_map(|&(sign, holds)| Some((text.split_once(sign)?, holds))).ok_or_else(form)?;
    let name = name.trim().to_ascii_lowercase();
    let metric = Metric::named(&name).ok_or_else(|| {
        format!(
            "{}. The names are {}",
            form(),
            Metric::all().map(Metric::name).collect::<Vec<_>>().join(", ")
        )
    })?;
    let value = value.trim();
    let is_count = metric.unit() == Unit::Datagrams && !value.ends_with('%');
    let count = || values::integer(0..=u64::MAX)(value).map(|count| count as f64);
    let time = |nanos_in_unit: f64| {
        let time = values::time_with_unit(value).ok_or("a time with its unit, such as 1ms or 250us")?;
        Ok(time.as_nanos() as f64 / nanos_in_unit)
    };
    let threshold = match metric.unit() {
        Unit::BitsPerSecond => values::bit_rate(value).map(|rate| rate.0 as f64),
        Unit::PerSecond => values::bit_rate(value)
            .map(|rate| rate.0 as f64)
            .map_err(|_| "a number a second, such as 20K".into()),
        Unit::Datagrams if is_count => {
            count().map_err(|_| "a number of datagrams, or a share with its sign, such as 0 or 0.1%".into())
        }
        Unit::Percent | Unit::Datagrams => values::percentage(value).map(|share| rounded(share.percent())),
        Unit::Count => count(),
        Unit::Millis => time(1e6),
        Unit::Micros => time(1e3),
    };
    let threshold = threshold.map_err(|allowed| format!("for {}, {allowed}", metric.name()))?;
    Ok(Assertion { text: text.split_whitespace().collect(), metric, holds, threshold, is_count })
}

/// A loss of 1 in 1,000 is 0.1%, although the division may leave it a hair above.
fn rounded(value: f64) -> f64 {
    (value * 1e12).round() / 1e12
}

pub fn parse_assertions(text: &str) -> Result<Vec<Assertion>, Allowed> {
    text.split(',').map(parse_one).collect()
}

impl Assertion {
    pub fn text(&self) -> &str {
        &self.text
    }

    pub fn metric(&self) -> Metric {
        self.metric
    }

    /// Why it cannot pass, where that is clear before the test.
    pub fn warning(&self, plan: &TestPlan) -> Option<String> {
        (!self.metric.suits(plan))
            .then(|| format!("--assert {} will fail: {}", self.text, self.metric.needs()))
    }

    /// A verdict for each direction, on all the runs together.
    pub fn judge(&self, runs: &[&Summary]) -> Vec<Verdict> {
        let directions = if self.metric.has_direction() { directions(runs) } else { &[(0, "")] };
        directions.iter().map(|&direction| self.judge_direction(runs, direction)).collect()
    }

    /// The verdict on runs that prove nothing, for this reason.
    pub fn unproven(&self, reason: &str) -> Verdict {
        self.verdict((0, ""), false, None, format!("not measured: {reason}"))
    }

    fn judge_direction(&self, runs: &[&Summary], direction @ (place, _): (usize, &str)) -> Verdict {
        let metric = self.metric;
        let pool = Pool::of(metric, runs, place).filter(|pool| !self.is_count || pool.tally().is_some());
        let Some(pool) = pool else {
            let got_nothing =
                |run: &&Summary| run.reading(Metric::Rate, place).is_some_and(|rate| rate.value == 0.0);
            let reason = match runs.iter().find(|run| run.reading(metric, place).is_none()) {
                Some(run) if got_nothing(run) && runs.len() > 1 => "nothing arrived in one of the runs",
                Some(run) if got_nothing(run) => "nothing arrived",
                _ => metric.needs(),
            };
            return self.verdict(direction, false, None, format!("not measured: {reason}"));
        };
        let overall = pool.overall();
        let value = overall.tally.filter(|_| self.is_count).map_or(overall.value, |tally| tally.count as f64);
        let holds = |value: f64| value.is_finite() && (self.holds)(&rounded(value), &self.threshold);
        let mut found = match value.is_finite() {
            true => format!("measured {}{}", metric.show(overall.value), pool.method()),
            false => "longer than any threshold".to_owned(),
        };
        if let Some(tally) = metric.show_tally(overall) {
            found += &format!(" ({tally})");
        }
        if holds(value)
            && metric == Metric::Outage
            && let Some(reason) = runs.iter().find_map(|run| self.could_miss_outage(run, place))
        {
            return self.verdict(direction, false, None, format!("not measured: {reason}"));
        }
        let dead = pool.dead();
        if holds(value) && !dead.is_empty() && runs.len() > 1 {
            found += &format!(", but nothing got through in {} of them", dead.len());
        }
        self.verdict(direction, holds(value) && dead.into_iter().all(holds), Some(value), found)
    }

    /// Why this run could have had an outage beyond the threshold, and not have seen it.
    fn could_miss_outage(&self, run: &Summary, place: usize) -> Option<String> {
        let direction = run.directions.get(place)?;
        if direction.rate_reached == Some(false) {
            return Some("the sender missed its rate, so part of the time was not watched".to_owned());
        }
        let sent = direction.reading(Metric::Loss)?.tally?.total;
        let streams: f64 = run.setup.get("streams").parse().unwrap_or(1.0);
        let shortest = GAPS_IN_AN_OUTAGE * direction.seconds * 1e3 * streams / sent as f64;
        (self.threshold > 0.0 && self.threshold < shortest.floor()).then(|| {
            format!("at this rate an outage of under {shortest:.0} ms may not show; raise -b, or lower -l")
        })
    }

    fn verdict(
        &self,
        (place, which): (usize, &str),
        passed: bool,
        measured: Option<f64>,
        found: String,
    ) -> Verdict {
        Verdict {
            passed,
            line: format!("{} {}{which}: {found}", if passed { "PASS" } else { "FAIL" }, self.text),
            json: json!({
                "assertion": self.text,
                "bidir_reverse": place == 1,
                "measured": measured.map(number),
                "passed": passed,
                "found": found,
            }),
            subject: format!("{}{which}", self.text),
            found,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn verdicts(list: &str, documents: &[Value]) -> Vec<Verdict> {
        let runs: Vec<_> = documents.iter().map(|run| Summary::read(run, Default::default())).collect();
        let runs: Vec<_> = runs.iter().collect();
        parse_assertions(list).unwrap().iter().flat_map(|assertion| assertion.judge(&runs)).collect()
    }

    fn passes(list: &str, documents: &[Value]) -> Vec<bool> {
        verdicts(list, documents).iter().map(|verdict| verdict.passed).collect()
    }

    /// Of 1,000 datagrams.
    fn udp(rate: f64, lost: u32, own: Value) -> Value {
        let received = json!({
            "bits_per_second": rate, "packets": 1000, "lost_packets": lost,
            "lost_percent": 100.0 * f64::from(lost) / 1000.0, "jitter_ms": 0.2,
        });
        json!({ "end": { "sum_received": received }, "ringperf": own })
    }

    fn probed(answered: u32, unanswered: u32, slowest: f64) -> Value {
        let loaded = json!({
            "p50_ms": 0.2, "p99_ms": slowest / 2.0, "max_ms": slowest, "answered": answered, "unanswered": unanswered,
        });
        udp(1e6, 0, json!({ "latency": { "loaded": loaded } }))
    }

    #[test]
    fn a_rate_is_held_against_the_median() {
        let runs = [1e9, 9e9, 9.5e9].map(|rate| udp(rate, 7, json!({})));
        assert_eq!(
            passes("rate>=9G, rate>9G,loss<=0.7%,loss<0.7%,jitter<=250us,jitter<=0.1ms", &runs),
            [true, false, true, false, true, false]
        );
    }

    #[test]
    fn no_run_is_outvoted_where_its_faults_add_up() {
        let runs = [0, 20, 0, 20, 0, 20, 0].map(|lost| udp(1e6, lost, json!({ "damaged": lost / 20 })));
        assert_eq!(passes("loss<=0.1%,loss<=0.86%,damaged<=2,damaged<=3", &runs), [false, true, false, true]);
        let line = verdicts("loss<=0.1%", &runs).remove(0).line;
        assert_eq!(line, "FAIL loss<=0.1%: measured 0.857% over all 7 runs (60 of 7000)");
        let runs = [0.5, 400.0, 0.5].map(|slowest| probed(1000, 0, slowest));
        assert_eq!(passes("latency.max<=50ms,latency<=50ms,latency.p50<=1ms", &runs), [false, false, true]);
        let tcp = |count| json!({ "end": { "sum_sent": { "retransmits": count }, "sum_received": { "bits_per_second": 1 } } });
        assert_eq!(passes("retransmits<=10,retransmits<=100", &[0, 300, 0].map(tcp)), [false, true]);
    }

    #[test]
    fn a_run_in_which_nothing_arrived_fails_them_all() {
        let own = json!({ "reordered": 0, "duplicates": 0 });
        let runs = [udp(1e6, 0, own.clone()), udp(0.0, 1000, own.clone()), udp(1e6, 0, own)];
        assert_eq!(passes("rate>=1M,loss<=1%,jitter<=1s,reordered<=0,duplicates<=1%", &runs), [false; 5]);
    }

    #[test]
    fn a_receiver_that_saw_half_of_the_test_has_half_the_rate() {
        let mut run = udp(10e6, 500, json!({}));
        run["end"]["sum_received"]["seconds"] = 5.into();
        run["end"]["sum_sent"] = json!({ "seconds": 10 });
        assert_eq!(passes("rate=5M", &[run]), [true]);
    }

    #[test]
    fn an_unanswered_probe_is_slower_than_any_threshold() {
        let list = "latency.p50<=1s,latency<=1s,latency.max<=1s";
        assert_eq!(passes(list, &[probed(999, 1, 0.5)]), [true, true, false]);
        assert_eq!(passes(list, &[probed(980, 20, 0.5)]), [true, false, false]);
        assert_eq!(passes(list, &[probed(400, 600, 0.5)]), [false; 3]);
        let line = verdicts("latency.max<=50ms", &[probed(540, 260, 0.5)]).remove(0).line;
        assert_eq!(line, "FAIL latency.max<=50ms: longer than any threshold (260 of 800 probes unanswered)");
    }

    #[test]
    fn probes_say_nothing_of_a_load_that_never_arrived() {
        let mut run = probed(1000, 0, 0.5);
        run["end"]["sum_received"]["bits_per_second"] = 0.into();
        run["ringperf"]["damaged"] = 0.into();
        assert_eq!(passes("latency.p50<=1s,latency<=1s,latency.max<=1s,damaged<=0", &[run]), [false; 4]);
    }

    #[test]
    fn no_outage_passes_only_where_one_would_have_shown() {
        let watched = |seconds: u32, reached: bool| {
            let mut run = udp(1e6, 0, json!({ "outages": { "longest_ms": 0 }, "rate_reached": reached }));
            run["end"]["sum_received"]["seconds"] = seconds.into();
            passes("outage<=50ms,outage<=600ms,outage<=0ms", &[run])
        };
        assert_eq!(watched(1, true), [true; 3]);
        assert_eq!(watched(200, true), [false, true, true]);
        assert_eq!(watched(1, false), [false; 3]);
    }

    #[test]
    fn a_request_that_was_lost_or_never_sent_is_slower_than_any_threshold() {
        for (lost, unsent) in [(5, 0), (0, 5)] {
            let requests = json!({
                "answered": 995, "lost": lost, "unsent": unsent, "p50_us": 50, "p99_us": 90, "p99_9_us": 99, "max_us": 99,
            });
            let run = udp(1e6, 0, json!({ "requests": requests }));
            assert_eq!(passes("p50<=1ms,p99<=1ms,p99.9<=1s,loss<0.5%", &[run]), [true, true, false, false]);
        }
    }

    #[test]
    fn datagrams_take_a_count_or_a_share() {
        let runs = [3, 1].map(|count| udp(1e6, 0, json!({ "reordered": count, "duplicates": 0 })));
        let list = "reordered<=4,reordered<=3,reordered<=0.2%,reordered<0.2%,duplicates<=0";
        assert_eq!(passes(list, &runs), [true, false, true, false, true]);
    }

    #[test]
    fn what_was_not_measured_never_passes() {
        let mut run = udp(1.0, 0, json!({ "duplicates": null }));
        assert_eq!(passes("retransmits<=99,latency<=9s,duplicates<=0", &[run.clone()]), [false; 3]);
        assert_eq!(passes("rate>=0", &[]), [false]);
        run["start"] = json!({ "test_start": { "bidir": 1 } });
        assert_eq!(passes("rate>=1", &[run]), [true, false]);
    }

    #[test]
    fn a_threshold_without_its_unit_is_refused() {
        for list in
            ["", "rate", "speed>1", "loss<=0.1", "jitter<1", "rate>=9G,", "rate=>9G", "reordered<=0.1"]
        {
            assert!(parse_assertions(list).is_err(), "{list}");
        }
    }
}
