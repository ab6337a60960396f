//! What each test of one result comes to: its figures over all its runs, or why it has none.

use super::pooling::Pool;
use super::statistics::Median;
use crate::results::naming::{Runs, TestId, by_test, labels};
use crate::results::{Metric, Summary, Unit, directions};

pub const DAMAGED: &str = "data arrived damaged";

/// One figure over the runs of a test, as assertions judge it.
#[derive(Clone, Copy, Debug)]
pub struct Figure {
    pub metric: Metric,
    /// The words that name its direction, where the test has two.
    pub direction: &'static str,
    /// It is infinite where too many probes or requests had no answer.
    pub value: f64,
    /// The confidence interval of the runs' median, widened to hold the value. One run has none.
    pub interval: Option<(f64, f64)>,
}

pub struct TestRuns<'a> {
    pub id: TestId,
    pub label: String,
    /// Those that failed too.
    pub runs: Runs<'a>,
}

impl Figure {
    fn of(metric: Metric, runs: &[&Summary], (place, which): (usize, &'static str)) -> Option<Self> {
        let pool = Pool::of(metric, runs, place)?;
        let value = pool.overall().value;
        let interval = Median::of(&pool.values())
            .filter(|median| runs.len() > 1 && median.high.is_finite())
            .map(|median| (median.low.min(value), median.high.max(value)));
        Some(Self { metric, direction: if metric.has_direction() { which } else { "" }, value, interval })
    }

    pub fn name(&self) -> String {
        format!("{}{}", self.metric.name(), self.direction)
    }

    /// Every UDP test has the counts of odd datagrams, and few have any.
    pub fn is_news(&self) -> bool {
        self.value > 0.0 || self.metric.unit() != Unit::Datagrams
    }
}

impl TestRuns<'_> {
    /// Why it does not show a working link. One such run is enough.
    pub fn fault(&self) -> Option<&str> {
        self.runs.iter().find_map(|run| run.fault())
    }

    /// Its fault, or damage, which leaves its figures as they are.
    pub fn failure(&self) -> Option<&str> {
        let is_damaged =
            |run: &&Summary| run.reading(Metric::Damaged, 0).is_some_and(|count| count.value > 0.0);
        self.fault().or(self.runs.iter().any(is_damaged).then_some(DAMAGED))
    }

    /// None if it has a fault, since the runs that are left would flatter it.
    pub fn figures(&self) -> Vec<Figure> {
        if self.fault().is_some() {
            return Vec::new();
        }
        let of_direction = |&direction| {
            Metric::reported().filter_map(move |metric| Figure::of(metric, &self.runs, direction))
        };
        directions(&self.runs).iter().flat_map(of_direction).collect()
    }
}

pub fn tests_of(runs: &[Summary]) -> Vec<TestRuns<'_>> {
    let (complete, broken): (Runs<'_>, Runs<'_>) = runs.iter().partition(|run| run.is_complete());
    let mut tests = by_test(&complete, true);
    for run in broken {
        // A run that failed may not have recorded its options, so its title is enough.
        let is_its_test = |test: &&mut Runs<'_>| {
            test[0].title == run.title && (run.title.is_some() || test[0].setup == run.setup)
        };
        let mut has_test = false;
        for test in tests.iter_mut().filter(is_its_test) {
            test.push(run);
            has_test = true;
        }
        if !has_test {
            tests.push(vec![run]);
        }
    }
    let ids: Vec<TestId> = tests.iter().map(|runs| TestId::of(runs[0])).collect();
    let labelled = labels(&ids).into_iter().zip(ids);
    labelled.zip(tests).map(|((label, id), runs)| TestRuns { id, label, runs }).collect()
}
