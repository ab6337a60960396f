//! The logic of `check`: which trial comes next, and what the trials show. It does no I/O and reads no clock.
//!
//! Each topic's file plans its own trials and judges them. `planner` orders the topics, and `diagnosis` joins their
//! verdicts.

mod capacity;
mod contract;
mod diagnosis;
mod duplex;
mod flows;
mod gaps;
pub mod history;
pub mod item;
mod marks;
mod mtu;
pub mod planner;
#[cfg(test)]
mod simulator;
mod streams;
mod tcp;
pub mod trial;
mod watch;

pub use diagnosis::diagnose;
