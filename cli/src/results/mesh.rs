//! The result of a mesh: the document that `-J` prints and `--save` writes, and its pairs by host.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io::{self, BufWriter, Write};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::flat::Flat;
use super::metric::Metric;
use super::save::Contents;
use super::setup::Setup;
use super::summary::{DirectionSummary, Summary};
use super::timeline::Trace;
use crate::report::json::write_pretty;

/// A round that carries this share of the highest rate is near the peak.
const NEAR_PEAK: f64 = 0.8;

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Mesh {
    /// The pattern, and the tests' settings.
    pub start: Value,
    pub hosts: Vec<Host>,
    /// Of the pattern. Retests are numbered on from there.
    pub rounds: usize,
    /// The time of those rounds.
    pub seconds: f64,
    pub retest_rounds: usize,
    pub retest_seconds: f64,
    /// In the order of their rounds.
    pub pairs: Vec<Pair>,
    pub failed_pairs: Vec<FailedPair>,
    /// Where the pattern runs all of its tests at once.
    pub total_bits_per_second: Option<f64>,
    #[serde(skip_deserializing, skip_serializing_if = "Vec::is_empty")]
    pub groups: Vec<GroupPair>,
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
    #[serde(skip_serializing_if = "Option::is_none")]
    pub group: Option<String>,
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
    /// The figures that count, which after a retest may be those of the test alone.
    #[serde(flatten, with = "Flat")]
    pub summary: Summary,
    /// How long after its round's start it was connected.
    #[serde(default)]
    pub late_ms: f64,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub frame_sizes: Vec<FrameLoss>,
    /// `None` unless it was a suspect.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retest: Option<Outcome>,
    /// If it was run more than once: each time, from the first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub trials: Vec<Trial>,
    /// The place in `outliers` of a finding of many pairs, which accounts for its figures.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub outlier: Option<usize>,
}

/// One size of a mix.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct FrameLoss {
    pub frame_bytes: u64,
    pub packets: u64,
    pub lost_packets: u64,
}

/// What the retests of a suspect showed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    /// It is no better alone.
    SameAlone,
    /// It is better alone, and had its share of a bottleneck that was full.
    Shared,
    /// It is worse beside other tests, which no bottleneck accounts for.
    Contention,
    /// It was better both alone and when its round was run again.
    Once,
    /// Its retests were not run.
    Unconfirmed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TrialKind {
    First,
    Alone,
    /// With the tests of its first round.
    Replay,
    /// With other tests across a supposed bottleneck.
    Probe,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Trial {
    pub kind: TrialKind,
    pub round: usize,
    #[serde(flatten, with = "Flat")]
    pub summary: Summary,
}

impl Pair {
    pub fn new(from: Arc<str>, to: Arc<str>, round: usize, summary: Summary) -> Self {
        Self {
            from,
            to,
            round,
            summary,
            late_ms: 0.0,
            frame_sizes: Vec::new(),
            retest: None,
            trials: Vec::new(),
            outlier: None,
        }
    }

    fn trials_of(&self, kind: TrialKind) -> impl Iterator<Item = &Summary> {
        self.trials.iter().filter(move |trial| trial.kind == kind).map(|trial| &trial.summary)
    }

    /// As it ran in the pattern.
    pub fn first(&self) -> &Summary {
        self.trials_of(TrialKind::First).next().unwrap_or(&self.summary)
    }

    /// The middle one of its runs alone, or the worse of two.
    pub fn alone(&self) -> Option<&Summary> {
        let badness = |run: &Summary| {
            let test = &run.directions[0];
            test.value(Metric::P50).unwrap_or(-test.value(Metric::Rate).unwrap_or(0.0))
        };
        let mut runs: Vec<&Summary> = self.trials_of(TrialKind::Alone).collect();
        runs.sort_by(|first, second| badness(first).total_cmp(&badness(second)));
        runs.get(runs.len() / 2).copied()
    }

    pub fn add_trial(&mut self, trial: Trial) {
        if self.trials.is_empty() {
            self.trials.push(Trial {
                kind: TrialKind::First,
                round: self.round,
                summary: self.summary.clone(),
            });
        }
        self.trials.push(trial);
    }

    /// Each time that it ran, with the round.
    pub fn every_run(&self) -> impl Iterator<Item = (usize, &Summary)> {
        let only = self.trials.is_empty().then_some((self.round, &self.summary));
        only.into_iter().chain(self.trials.iter().map(|trial| (trial.round, &trial.summary)))
    }

    /// The one direction of its test.
    pub fn measured(&self) -> &DirectionSummary {
        &self.summary.directions[0]
    }

    pub fn limit(&self) -> &str {
        self.measured().limit.as_deref().unwrap_or("unknown")
    }

    #[cfg(test)]
    pub fn with(from: &str, to: &str, values: &[(Metric, f64)]) -> Self {
        Self::new(from.into(), to.into(), 1, Summary::with(values))
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct FailedPair {
    pub from: Arc<str>,
    pub to: Arc<str>,
    pub round: usize,
    pub error: String,
}

/// The pairs from one group's hosts to another's, or to its own.
#[derive(Debug, Serialize)]
pub struct GroupPair {
    pub from: String,
    pub to: String,
    pub pairs: usize,
    /// Those of them with a test that failed.
    pub failed_pairs: usize,
    /// The key of the figure that `lowest`, `median` and `highest` are of.
    pub figure: &'static str,
    pub lowest: Option<f64>,
    pub median: Option<f64>,
    pub highest: Option<f64>,
    /// Where the pattern runs all of its tests at once.
    pub total_bits_per_second: Option<f64>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Finding {
    /// A host or a link that is worse than its peers.
    #[default]
    Outlier,
    Bottleneck,
    Contention,
    Mtu,
    Damage,
    Unconfirmed,
}

/// A finding: of a link, or with only one of its ends, of a host as a sender or as a receiver. One of a host in both
/// roles has its name at both ends, and one of many hosts has neither end.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Outlier {
    #[serde(default)]
    pub kind: Finding,
    pub from: Option<String>,
    pub to: Option<String>,
    /// The hosts on each side of the fault. What all tests share has all hosts on both.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sides: Option<[Vec<String>; 2]>,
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
        let start = &self.start;
        let damaged = (start["verify"] == true).then_some(0);
        let own =
            json!({ "requests": start["requests"], "frame_sizes": start["frame_sizes"], "damaged": damaged });
        Setup::read(&json!({ "start": start, "ringperf": own }))
    }

    /// What the tests are for: the round trip of requests, or else the rate.
    pub fn main_metric(&self) -> Metric {
        if self.start["requests"].is_object() { Metric::P50 } else { Metric::Rate }
    }

    /// The most that several tests from `senders` to `receivers` carried at once. It is the median of the rounds
    /// near the peak, since the highest may be one whose tests started apart.
    pub fn peak_rate(&self, senders: &[String], receivers: &[String]) -> Option<f64> {
        let [senders, receivers] =
            [senders, receivers].map(|names| names.iter().map(String::as_str).collect::<BTreeSet<_>>());
        let mut rounds = BTreeMap::<usize, Vec<&DirectionSummary>>::new();
        for pair in
            self.pairs.iter().filter(|pair| senders.contains(&*pair.from) && receivers.contains(&*pair.to))
        {
            for (round, run) in pair.every_run() {
                rounds.entry(round).or_default().push(&run.directions[0]);
            }
        }
        let rates = rounds.values().filter(|tests| tests.len() > 1).map(|tests| rate_together(tests));
        let mut rates: Vec<f64> = rates.filter(|rate| rate.is_finite()).collect();
        rates.sort_by(|first, second| second.total_cmp(first));
        let near_peak = rates.iter().filter(|&&rate| rate >= rates[0] * NEAR_PEAK).count();
        rates.get(near_peak / 2).copied()
    }
}

/// The rate of tests that ran at once. Some take longer to drain, so their rates cannot simply be added. Each of
/// the two ways here can only fall short: the first by a test that ends late, the second by data that is not yet
/// acknowledged in order.
pub fn rate_together(round: &[&DirectionSummary]) -> f64 {
    let tests = || round.iter().copied();
    let longest = tests().map(|test| test.seconds).fold(0.0, f64::max);
    let overall = tests().map(|test| test.bytes as f64 * 8.0).sum::<f64>() / longest;
    // A UDP sender's intervals do not say what arrived.
    let sampled = |test: &DirectionSummary| match test.reading(Metric::Loss) {
        None => test.timeline.trace(Trace::Sent).count(),
        Some(_) => 0,
    };
    let common = tests().map(sampled).min().unwrap_or(0);
    let samples = tests().flat_map(|test| test.timeline.trace(Trace::Sent).take(common));
    overall.max(samples.map(|sample| sample.value).sum::<f64>() / common.max(1) as f64)
}

/// The mean of the rounds, of pairs that are in their order.
pub fn total_rate<'a>(pairs: impl IntoIterator<Item = &'a Pair>) -> Option<f64> {
    let pairs: Vec<&Pair> = pairs.into_iter().collect();
    let rounds = pairs.chunk_by(|first, second| first.round == second.round);
    let rates: Vec<f64> = rounds
        .map(|round| rate_together(&round.iter().map(|pair| pair.measured()).collect::<Vec<_>>()))
        .collect();
    Some(rates.iter().sum::<f64>() / rates.len() as f64).filter(|rate| rate.is_finite())
}

/// Names for a line of text: the first of them, and the number of the others.
pub fn some_names(names: &[impl AsRef<str>]) -> String {
    const MOST: usize = 12;
    let shown = names.iter().take(MOST).map(AsRef::as_ref).collect::<Vec<_>>().join(", ");
    if names.len() > MOST { format!("{shown} and {} more", names.len() - MOST) } else { shown }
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

    /// The runs that a verdict rests on. Only sharing a bottleneck sets one aside, and nothing excuses damage.
    pub fn evidence(&self, metric: Metric) -> Vec<&'a Summary> {
        let mut runs = Vec::new();
        for &pair in &self.pairs {
            match pair.retest {
                _ if metric == Metric::Damaged => runs.extend(pair.every_run().map(|(_, run)| run)),
                Some(Outcome::Once) => {
                    let kinds = [TrialKind::First, TrialKind::Alone, TrialKind::Replay];
                    runs.extend(kinds.into_iter().flat_map(|kind| pair.trials_of(kind)));
                }
                Some(Outcome::Shared | Outcome::SameAlone) => runs.extend(pair.trials_of(TrialKind::Alone)),
                _ => runs.push(&pair.summary),
            }
        }
        runs
    }

    pub fn has_outcome(&self, outcome: Outcome) -> bool {
        self.pairs.iter().any(|pair| pair.retest == Some(outcome))
    }

    /// The finding of many pairs that accounts for its figures, by its place in `outliers`.
    pub fn outlier(&self) -> Option<usize> {
        self.pairs.iter().find_map(|pair| pair.outlier).filter(|_| self.error.is_none())
    }
}
