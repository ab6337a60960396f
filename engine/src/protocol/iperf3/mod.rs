//! The protocol of iperf3.

mod amount;
mod arrivals;
#[cfg_attr(not(feature = "auth"), path = "without_auth.rs")]
pub(crate) mod auth;
pub(super) mod client;
mod control;
pub mod jobs;
pub mod messages;
mod parameters;
mod request;
mod results;
pub(super) mod server;
mod spreading;
