//! When a paced UDP stream's traffic was cut. Pure: time is an argument.
//!
//! An outage is a silence at the receiver while the sender sent: what it sent was lost, or held until the silence
//! ended. Scattered loss, a policer and a slow link make such silences too, so each is judged against those around it.

mod detector;
mod log;
#[cfg(test)]
mod tests;

pub(crate) use detector::{Arrival, OutageDetector};
pub(crate) use log::OutageLog;
pub use log::{Outage, Outages};
