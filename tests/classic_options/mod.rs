//! iperf 2's options for many flows, for loads and shapes, and for what a report shows.

#[cfg(target_os = "linux")]
mod flows;
mod loads;
mod reports;

use crate::support::*;
