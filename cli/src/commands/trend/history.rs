//! Each figure of each test over a history: its levels, and where it has no value.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use ringperf_engine::Share;

use super::input::{Entry, TestResult};
use crate::gate::figures::Figure;
use crate::gate::statistics::Median;
use crate::gate::steps::{self, Level};
use crate::results::naming::{TestId, labels};
use crate::results::{Judged, Metric};

pub struct History {
    /// Of the results, which everything else refers to by their places.
    pub labels: Vec<String>,
    pub series: Vec<Series>,
    pub gaps: Vec<Gap>,
    pub warnings: Vec<String>,
}

/// One figure of one test.
pub struct Series {
    pub test: String,
    pub figure: String,
    pub metric: Metric,
    pub points: Vec<(usize, Figure)>,
    /// Their places are among the points.
    pub levels: Vec<Level>,
}

pub struct Step<'a> {
    pub series: &'a Series,
    /// The last result that has the old level, and the first that has the new one.
    pub last_before: usize,
    pub first_after: usize,
    pub before: f64,
    pub after: f64,
}

/// Results in a row in which a test failed, or which lack a test or a figure that earlier ones have.
pub struct Gap {
    pub test: String,
    /// `None` for the whole test.
    pub figure: Option<String>,
    pub places: Range<usize>,
    /// Why the first of them failed; `None` where it is only missing.
    pub fault: Option<String>,
}

/// One test's results, each with its place.
type Track<'a> = Vec<(usize, &'a TestResult)>;

impl Step<'_> {
    /// `None` for a rise from nothing.
    pub fn change(&self) -> Option<Share> {
        (self.before > 0.0).then(|| Share(self.after / self.before - 1.0))
    }

    pub fn is_worse(&self) -> bool {
        (self.after < self.before) == self.series.metric.higher_is_better()
    }
}

impl Series {
    /// Where the newest values began to lie far on the worse side of their level, and that level. They are too few
    /// for a step, and "no step" alone would pass over the commit that has just broken a figure.
    fn fresh_drop(&self, tolerance: Share) -> Option<(usize, f64)> {
        /// In median absolute deviations. Noise must hardly ever get so far.
        const FAR: f64 = 10.0;
        let Judged::Beyond(floor) = self.metric.judged() else { return None };
        let points = &self.points[self.levels.last()?.places.clone()];
        let values: Vec<f64> = points.iter().map(|(_, figure)| figure.value).collect();
        let usual = Median::of(&values).filter(|_| values.len() >= 2 * steps::SHORTEST_LEVEL)?.value;
        let spread = Median::of(&values.iter().map(|value| (value - usual).abs()).collect::<Vec<_>>())?.value;
        let reach = (FAR * spread).max(usual * tolerance.0).max(floor);
        let sign = if self.metric.higher_is_better() { -1.0 } else { 1.0 };
        let far = points.iter().rev().take_while(|(_, figure)| sign * (figure.value - usual) > reach);
        Some((far.last()?.0, usual))
    }

    pub fn steps(&self) -> impl Iterator<Item = Step<'_>> {
        self.levels.windows(2).map(|pair| Step {
            series: self,
            last_before: self.points[pair[0].places.end - 1].0,
            first_after: self.points[pair[1].places.start].0,
            before: pair[0].value,
            after: pair[1].value,
        })
    }
}

/// Titles that are new in each result, such as dates or commits, do not name tests.
fn titles_are_names(entries: &[Entry]) -> bool {
    let mut earlier = HashSet::new();
    let has_names = |entry: &Entry| {
        let titles: HashSet<_> = entry.tests.iter().map(|test| test.id.title.clone()).collect();
        titles.len() > 1 || titles.into_iter().flatten().any(|title| !earlier.insert(title))
    };
    entries.len() == 1 || entries.iter().any(has_names)
}

/// A test with a name stays the same test when its options change. One without is known by its options.
fn tracks(entries: &[Entry]) -> Vec<(String, Track<'_>)> {
    #[derive(PartialEq, Eq, Hash)]
    enum Key<'a> {
        Name(&'a str),
        Options(TestId),
    }
    let by_title = titles_are_names(entries);
    let is_named = |test: &TestResult| by_title && test.id.title.is_some();
    let mut known = HashMap::new();
    let mut tracks: Vec<Track<'_>> = Vec::new();
    for (place, entry) in entries.iter().enumerate() {
        for test in &entry.tests {
            let key = if is_named(test) {
                Key::Name(&test.label)
            } else {
                Key::Options(test.id.clone().untitled())
            };
            let index = *known.entry(key).or_insert(tracks.len());
            tracks.resize(tracks.len().max(index + 1), Vec::new());
            tracks[index].push((place, test));
        }
    }
    let firsts = || tracks.iter().map(|track| track[0].1);
    let unnamed: Vec<TestId> =
        firsts().filter(|test| !is_named(test)).map(|test| test.id.clone().untitled()).collect();
    let mut unnamed = labels(&unnamed).into_iter();
    let label = |test: &TestResult| {
        if is_named(test) { test.label.clone() } else { unnamed.next().unwrap_or_default() }
    };
    firsts().map(label).collect::<Vec<_>>().into_iter().zip(tracks).collect()
}

/// The stretches that these rising places leave out, from the first of them up to `end`.
fn holes(places: &[usize], end: usize) -> impl Iterator<Item = Range<usize>> {
    let nexts = places.iter().skip(1).copied().chain([end]);
    places.iter().zip(nexts).map(|(place, next)| place + 1..next).filter(|hole| !hole.is_empty())
}

impl History {
    pub fn of(entries: Vec<Entry>, tolerance: Share) -> Self {
        let labels = entries.iter().map(|entry| entry.label.clone()).collect();
        let mut history = Self { labels, series: Vec::new(), gaps: Vec::new(), warnings: Vec::new() };
        let dated: Vec<_> = entries.iter().filter(|entry| entry.started.is_some()).collect();
        if let Some(pair) = dated.windows(2).find(|pair| pair[1].started < pair[0].started) {
            history.warnings.push(format!(
                "'{}' was measured before '{}', but is given after it; if that is not meant, add --by-date",
                pair[1].label, pair[0].label
            ));
        }
        for (test, track) in tracks(&entries) {
            history.add_gaps(&test, &track);
            history.add_series(&test, &track);
            history.note_changed_options(&test, &track);
        }
        for (place, entry) in entries.iter().enumerate() {
            history.gaps.extend(entry.unreadable.iter().map(|problem| Gap {
                test: "unreadable run".to_owned(),
                figure: None,
                places: place..place + 1,
                fault: Some(problem.clone()),
            }));
        }
        history.gaps.sort_by_key(|gap| gap.places.start);
        // A figure that never varies cannot raise a false alarm.
        let varies = |series: &&Series| {
            series.points.iter().any(|(_, figure)| figure.value != series.points[0].1.value)
        };
        let figures = history.series.iter().filter(varies).count().max(1);
        for series in &mut history.series {
            let values: Vec<f64> = series.points.iter().map(|(_, figure)| figure.value).collect();
            series.levels = steps::levels(&values, tolerance, figures);
            let newest = series.points.last().filter(|(place, _)| place + 1 == entries.len());
            if let Some(((first, usual), (_, newest))) = series.fresh_drop(tolerance).zip(newest) {
                let [newest, usual] = [newest.value, usual].map(|value| series.metric.show(value));
                history.warnings.push(format!(
                    "{}: {} has been far worse since '{}': {newest} against {usual}; that is a step if it lasts",
                    series.test, series.figure, history.labels[first]
                ));
            }
        }
        history
    }

    fn add_gaps(&mut self, test: &str, track: &Track<'_>) {
        let gap = |places, fault| Gap { test: test.to_owned(), figure: None, places, fault };
        let failed: Track<'_> = track.iter().copied().filter(|(_, result)| result.fault.is_some()).collect();
        for streak in failed.chunk_by(|first, second| first.0 + 1 == second.0) {
            let (first, result) = streak[0];
            self.gaps.push(gap(first..first + streak.len(), result.fault.clone()));
        }
        // A run that never began may be known by less than its test is, and then no later result has its like.
        if failed.len() < track.len() {
            let places: Vec<usize> = track.iter().map(|&(place, _)| place).collect();
            self.gaps.extend(holes(&places, self.labels.len()).map(|places| gap(places, None)));
        }
    }

    fn add_series(&mut self, test: &str, track: &Track<'_>) {
        let mut all: Vec<Vec<(usize, Figure)>> = Vec::new();
        let is_same = |first: &Figure, second: &Figure| {
            first.metric == second.metric && first.direction == second.direction
        };
        for &(place, result) in track {
            for &figure in &result.figures {
                match all.iter_mut().find(|points| is_same(&points[0].1, &figure)) {
                    Some(points) => points.push((place, figure)),
                    None => all.push(vec![(place, figure)]),
                }
            }
        }
        for mut points in all {
            let (first, figure) = points[0];
            // A time is infinite where too many had no answer.
            points.retain(|(_, figure)| figure.value.is_finite());
            let is_value = |other: &Figure| is_same(other, &figure) && other.value.is_finite();
            let lacks_it =
                |result: &TestResult| result.fault.is_none() && !result.figures.iter().any(is_value);
            let lacking: Vec<usize> = track
                .iter()
                .filter(|(place, result)| *place >= first && lacks_it(result))
                .map(|&(place, _)| place)
                .collect();
            self.gaps.extend(lacking.chunk_by(|first, second| first + 1 == *second).map(|streak| Gap {
                test: test.to_owned(),
                figure: Some(figure.name()),
                places: streak[0]..streak[0] + streak.len(),
                fault: None,
            }));
            if points.is_empty() {
                continue;
            }
            self.series.push(Series {
                test: test.to_owned(),
                figure: figure.name(),
                metric: figure.metric,
                points,
                levels: Vec::new(),
            });
        }
    }

    fn note_changed_options(&mut self, test: &str, track: &Track<'_>) {
        let sound: Track<'_> = track.iter().copied().filter(|(_, result)| result.fault.is_none()).collect();
        let mut changes =
            sound.windows(2).filter(|pair| pair[0].1.id.setup != pair[1].1.id.setup).filter_map(|pair| {
                let differences = pair[0].1.id.setup.differences(&pair[1].1.id.setup);
                let texts: Vec<String> = differences.into_iter().map(|difference| difference.text).collect();
                (!texts.is_empty()).then(|| (pair[1].0, texts.join(", ")))
            });
        if let Some((place, what)) = changes.next() {
            let more = match changes.count() {
                0 => String::new(),
                count => format!("; it changed {count} more time(s)"),
            };
            self.warnings.push(format!("the test {test} changed at '{}': {what}{more}", self.labels[place]));
        }
    }

    /// The oldest first.
    pub fn steps(&self) -> Vec<Step<'_>> {
        let mut steps: Vec<_> = self.series.iter().flat_map(Series::steps).collect();
        steps.sort_by_key(|step| step.first_after);
        steps
    }

    pub fn ends_in_failure(&self) -> bool {
        self.gaps.iter().any(|gap| gap.fault.is_some() && gap.places.end == self.labels.len())
    }
}
