//! Which runs are of one test, and what each test is called.

use std::collections::HashMap;

use super::{Setup, Summary};

/// The runs of one test.
pub type Runs<'a> = Vec<&'a Summary>;

/// What tells a test from the others.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct TestId {
    pub title: Option<String>,
    pub setup: Setup,
    /// Of a search's row.
    frame_bytes: Option<u64>,
}

impl TestId {
    pub fn of(run: &Summary) -> Self {
        let frame_bytes = run.found.as_ref().map(|found| found.frame_bytes as u64);
        Self { title: run.title.clone(), setup: run.setup.clone(), frame_bytes }
    }

    /// It has a title only if all the runs have the same.
    pub fn of_all(runs: &[&Summary]) -> Self {
        let first = Self::of(runs[0]);
        if runs.iter().all(|run| run.title == first.title) { first } else { first.untitled() }
    }

    pub fn untitled(self) -> Self {
        Self { title: None, ..self }
    }

    /// Whether it got far enough to record its options.
    pub fn began(&self) -> bool {
        self.setup.get("protocol") != "unknown"
    }

    fn goal(&self) -> String {
        match self.setup.get("allowed loss") {
            "unknown" | "0%" => String::new(),
            loss => format!(", up to {loss} loss"),
        }
    }

    /// Its title, and which row of a search it is.
    pub fn name(&self) -> Option<String> {
        let title = self.title.as_ref()?;
        Some(match self.frame_bytes {
            Some(size) if self.setup.get("mix") == "none" => {
                format!("{title}, {size} B frames{}", self.goal())
            }
            _ => format!("{title}{}", self.goal()),
        })
    }

    /// Its name, or else its main options.
    pub fn label(&self) -> String {
        let [protocol, direction, streams, size] =
            ["protocol", "direction", "streams", "block size"].map(|name| self.setup.get(name));
        match self.name() {
            Some(name) => name,
            None if self.began() => format!("{protocol} {direction}, {streams} x {size} B{}", self.goal()),
            None => "unnamed test".to_owned(),
        }
    }
}

/// The places of the labels that are alike, for each label that occurs more than once.
fn clashes(labels: &[String]) -> Vec<Vec<usize>> {
    let mut places = HashMap::<&String, Vec<usize>>::new();
    for (place, label) in labels.iter().enumerate() {
        places.entry(label).or_default().push(place);
    }
    places.into_values().filter(|alike| alike.len() > 1).collect()
}

/// A label for each test, with the settings that it takes to tell it from the others.
pub fn labels(tests: &[TestId]) -> Vec<String> {
    let mut labels: Vec<String> = tests.iter().map(TestId::label).collect();
    for setting in Setup::names() {
        let value = |place: usize| tests[place].setup.get(setting);
        for alike in clashes(&labels) {
            if alike.iter().any(|&place| value(place) != value(alike[0])) {
                for place in alike {
                    labels[place] += &format!(", {setting} {}", value(place));
                }
            }
        }
    }
    for alike in clashes(&labels) {
        for (place, number) in alike.into_iter().zip(1_u32..) {
            labels[place] += &format!(" ({number})");
        }
    }
    labels
}

/// The runs of each distinct test, in the order of their last appearance.
pub fn by_test<'a>(runs: &[&'a Summary], by_title: bool) -> Vec<Runs<'a>> {
    let mut tests = HashMap::<_, (usize, Runs<'a>)>::new();
    for (place, run) in runs.iter().enumerate() {
        let (last, same) = tests.entry((run.title.as_ref().filter(|_| by_title), &run.setup)).or_default();
        *last = place;
        same.push(run);
    }
    let mut tests: Vec<_> = tests.into_values().collect();
    tests.sort_by_key(|&(last, _)| last);
    tests.into_iter().map(|(_, runs)| runs).collect()
}
