//! Results: the summary of a test that gates, plots and the mesh work on, and the files that hold them.

mod bounded;
pub mod check;
mod contents;
mod flat;
mod format;
mod input;
mod interrupted;
pub mod mesh;
mod metric;
pub mod naming;
mod object;
mod read;
mod reading;
mod save;
mod setup;
mod source;
mod summary;
mod timeline;

pub use contents::{Results, SavedPart, SavedVerdict};
pub use flat::Flat;
pub use interrupted::save_interrupted;
pub use metric::{Judged, Metric, Pooling, Unit};
pub use object::Detail;
#[cfg(feature = "internals")]
pub use read::parse;
pub use read::{read, read_runs};
pub use reading::{Reading, Tally};
pub use save::{SaveFile, saved_result};
pub use setup::{SearchGoal, Setup};
pub use summary::{DirectionSummary, Ending, Evidence, FoundRate, Summary, directions};
pub use timeline::{Sample, Timelines, Trace};

#[cfg(test)]
mod tests;
