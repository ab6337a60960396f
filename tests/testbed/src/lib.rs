//! Test hosts and child processes, for the end-to-end tests and for `perf/`.
//!
//! A set-up that fails panics with the command and what it printed.

mod cgroup;
mod guest;
mod hosts;
mod process;
mod steal;

pub use cgroup::Cgroup;
pub use guest::{Driver, Guest, Model};
pub use hosts::{Host, Pair};
pub use process::{Output, Process};
pub use steal::{TIMING_FAILURE, Ticks, undisturbed, until_on_time};
