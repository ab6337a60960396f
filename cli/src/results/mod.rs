//! Results as files: saving them, reading them back, and the figures that gates and plots take from them.

mod input;
pub mod mesh;
mod object;
mod read;
mod run;
mod save;
mod setup;

#[cfg(feature = "internals")]
pub use read::parse;
pub use read::{Results, read};
pub use run::{FoundRate, Point, Run, Way};
pub use save::{SaveFile, saved_result};
pub use setup::Setup;

/// Marks a saved result, and gives its format's version.
const MARK: &str = "ringperf_result";
const VERSION: u64 = 1;
