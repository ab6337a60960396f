//! Runs what the options describe, and sends its events to the console.

mod auto_streams;
mod client;
mod loopback;
mod pid_file;
mod runner;
mod search;
mod series;
mod server;
pub mod trials;

pub use client::{INTERRUPTED, client, run_once};
pub use series::Series;
pub use server::server;
