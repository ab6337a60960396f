//! Judging results: thresholds, repeats, and the search for a rate. Pure: runs are arguments.

mod assertions;
mod metric;
pub mod search;
pub mod statistics;
pub mod streams;

use std::path::PathBuf;

use serde_json::{Value, json};

use crate::report::json::number;
use crate::results::Run;

pub use assertions::{Assertion, parse_assertions};
pub use metric::Metric;
pub use search::SearchOptions;

/// What to do with a client's runs, besides reporting them.
#[derive(Debug)]
pub struct Gate {
    pub assertions: Vec<Assertion>,
    pub repeat: u32,
    pub save: Option<PathBuf>,
    pub search: Option<SearchOptions>,
    /// `-P auto`.
    pub auto_streams: bool,
}

/// The directions of these runs: whether each is the second, and the words that name it where there are two.
pub fn directions(runs: &[Run]) -> Vec<(bool, &'static str)> {
    if runs.iter().any(|run| run.way(true).is_some()) {
        vec![(false, " (client to server)"), (true, " (server to client)")]
    } else {
        vec![(false, "")]
    }
}

/// The median of each figure with its confidence interval, as lines and as JSON.
pub fn summarise_repeats(runs: &[Run]) -> (Vec<String>, Value) {
    let (mut lines, mut summary) = (Vec::new(), json!({ "runs": runs.len() }));
    for (second, which) in directions(runs) {
        for metric in Metric::reported().filter(|metric| !second || metric.has_direction()) {
            let Some(median) = metric.of_all(runs, second).and_then(|values| statistics::Median::of(&values))
            else {
                continue;
            };
            let (name, [value, low, high]) =
                (metric.name(), [median.value, median.low, median.high].map(|value| metric.show(value)));
            let confidence = median.confidence.percent();
            lines.push(format!(
                "{name}{which}: median of {} runs {value}, {:.0}% confidence interval {low} to {high}",
                runs.len(),
                confidence.floor()
            ));
            let [value, low, high] = [median.value, median.low, median.high].map(number);
            let key = format!("{}{}", metric.key(), if second { "_bidir_reverse" } else { "" });
            summary[key] = json!({ "median": value, "low": low, "high": high, "confidence_percent": number(confidence) });
        }
    }
    (lines, summary)
}
