//! Tests in an emulated machine: another kernel, real drivers and qdiscs, cgroups, and any number of cores.
//!
//! The body of each is `Guest::SMALL.run(|| ...)`, and runs as root inside the machine. There `Pair::cabled` gives
//! two hosts that work like those of `Pair::new`. `scripts/test-guest` runs them.

mod sweep;

use ringperf_testbed::{Driver, Guest, Pair};

use crate::linux::across;
use crate::support::*;
