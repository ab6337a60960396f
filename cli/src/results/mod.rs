//! Results as files: saving them, reading them back, and the figures that gates and plots take from them.

mod read;
mod run;
mod save;

#[cfg(feature = "internals")]
pub use read::parse;
pub use read::read;
pub use run::{Point, Run, Way};
pub use save::{SaveFile, saved_result};

/// Marks a saved result, and gives its format's version.
const MARK: &str = "ringperf_result";
const VERSION: u64 = 1;
