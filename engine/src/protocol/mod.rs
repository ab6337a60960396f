//! The life of a test, as state machines that do no I/O and read no clock. Each protocol has a folder, with its
//! codecs and its peers' quirks; the files beside them are what both share.
//! `docs/developers/wire.md` draws the formats.

mod admission;
pub(crate) mod allowance;
pub mod arrival;
pub(crate) mod budget;
pub(crate) mod channel;
pub mod classic;
pub(crate) mod context;
pub(crate) mod endpoints;
mod extras;
mod feedback;
mod intervals;
pub(crate) mod io;
pub mod iperf3;
pub(crate) mod limits;
pub(crate) mod liveness;
pub(crate) mod machine;
pub mod packed;
mod posting;
pub(crate) mod probe;
mod requests;
pub(crate) mod session;
mod spec;
mod state;
mod totals;
pub(crate) mod udp_gate;
