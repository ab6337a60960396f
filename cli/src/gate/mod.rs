//! Judging results: thresholds, repeats, and the search for a rate. Pure: runs are arguments.

mod assertions;
pub mod check;
pub mod figures;
pub mod pooling;
mod repeats;
pub mod search;
pub mod statistics;
pub mod steps;
pub mod streams;

use std::path::PathBuf;

pub use assertions::{Assertion, Verdict, parse_assertions};
pub use repeats::summarise_repeats;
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
