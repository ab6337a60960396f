//! What ringperf packs into iperf 2's headers and iperf3's JSON, as its released builds read and write it.
//!
//! It is frozen: nothing is added here, and no byte changes its meaning. Whatever is new travels on the channel.
//! `golden.rs` holds the bytes, and `docs/developers/channel.md` draws them.

pub mod acknowledgement;
pub mod extension;
pub mod iperf3;
pub(super) mod offer;
pub mod peer_stats;
pub mod side;
pub mod side_connection;
mod tail;

#[cfg(test)]
mod golden;
