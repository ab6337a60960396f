//! The result of a mesh: the document that `-J` prints and `--save` writes, and its pairs by host.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io::{self, BufWriter, Write};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::flat::Flat;
use super::save::Contents;
use super::setup::Setup;
use super::summary::{DirectionSummary, Summary};
use crate::report::json::write_pretty;

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Mesh {
    /// The pattern, and the tests' settings.
    pub start: Value,
    pub hosts: Vec<Host>,
    pub rounds: usize,
    /// The time of all rounds.
    pub seconds: f64,
    /// In the order of their rounds.
    pub pairs: Vec<Pair>,
    pub failed_pairs: Vec<FailedPair>,
    /// Where the pattern runs all of its tests at once.
    pub total_bits_per_second: Option<f64>,
    pub outliers: Vec<Outlier>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    pub ringperf: Value,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Host {
    pub name: Arc<str>,
    pub address: Option<String>,
    /// The most that any of its starts can have been off.
    pub clock_error_ms: f64,
    pub fallbacks: BTreeSet<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Pair {
    pub from: Arc<str>,
    pub to: Arc<str>,
    #[serde(default)]
    pub round: usize,
    #[serde(flatten, with = "Flat")]
    pub summary: Summary,
    /// How long after its round's start it was connected.
    #[serde(default)]
    pub late_ms: f64,
}

impl Pair {
    /// The one direction of its test.
    pub fn measured(&self) -> &DirectionSummary {
        &self.summary.directions[0]
    }

    pub fn limit(&self) -> &str {
        self.measured().limit.as_deref().unwrap_or("unknown")
    }

    #[cfg(test)]
    pub fn with(from: &str, to: &str, values: &[(super::Metric, f64)]) -> Self {
        Self { from: from.into(), to: to.into(), round: 1, summary: Summary::with(values), late_ms: 0.0 }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct FailedPair {
    pub from: Arc<str>,
    pub to: Arc<str>,
    pub round: usize,
    pub error: String,
}

/// A link that stands out, or with only one of its ends, a host as a sender or as a receiver.
#[derive(Debug, Serialize, Deserialize)]
pub struct Outlier {
    pub from: Option<String>,
    pub to: Option<String>,
    /// The key of the figure that `value` and `usual` are of.
    pub figure: String,
    pub value: f64,
    pub usual: f64,
    pub limit: String,
    pub text: String,
}

impl Contents for Mesh {
    fn write_to(&self, out: impl Write) -> io::Result<()> {
        write_pretty(self, BufWriter::new(out))
    }
}

impl Mesh {
    pub const INTERRUPTED: &str = "the mesh was interrupted";

    pub fn is_interrupted(&self) -> bool {
        self.error.as_deref() == Some(Self::INTERRUPTED)
    }

    pub fn setup(&self) -> Setup {
        Setup::read(&json!({ "start": self.start, "ringperf": {} }))
    }
}

/// The tests from one host to another: one for each repeat.
pub struct Cell<'a> {
    pub pairs: Vec<&'a Pair>,
    /// Why one of them failed.
    pub error: Option<&'a str>,
}

/// A mesh's tests by their sender and receiver, which are places in `names`.
pub struct Grid<'a> {
    pub names: Vec<&'a str>,
    pub cells: BTreeMap<(usize, usize), Cell<'a>>,
}

impl<'a> Grid<'a> {
    pub fn of(mesh: &'a Mesh) -> Self {
        let (mut names, mut places, mut cells) = (Vec::new(), HashMap::new(), BTreeMap::new());
        let mut place = |name: &'a str| {
            *places.entry(name).or_insert_with(|| {
                names.push(name);
                names.len() - 1
            })
        };
        for host in &mesh.hosts {
            place(&host.name);
        }
        let empty = || Cell { pairs: Vec::new(), error: None };
        for pair in &mesh.pairs {
            cells.entry((place(&pair.from), place(&pair.to))).or_insert_with(empty).pairs.push(pair);
        }
        for failed in &mesh.failed_pairs {
            cells.entry((place(&failed.from), place(&failed.to))).or_insert_with(empty).error =
                Some(&failed.error);
        }
        Self { names, cells }
    }

    /// Each cell, with the names of its sender and receiver.
    pub fn named_cells(&self) -> impl Iterator<Item = ([&'a str; 2], &Cell<'a>)> {
        self.cells.iter().map(|(&(from, to), cell)| ([self.names[from], self.names[to]], cell))
    }
}

pub fn commonest<'a>(words: impl Iterator<Item = &'a str>) -> &'a str {
    let mut counts = BTreeMap::<&str, usize>::new();
    words.for_each(|word| *counts.entry(word).or_default() += 1);
    counts.into_iter().max_by_key(|&(_, count)| count).map_or("unknown", |(word, _)| word)
}

impl<'a> Cell<'a> {
    pub fn limit(&self) -> &'a str {
        commonest(self.pairs.iter().map(|pair| pair.limit()))
    }

    pub fn runs(&self) -> Vec<&'a Summary> {
        self.pairs.iter().map(|pair| &pair.summary).collect()
    }
}
