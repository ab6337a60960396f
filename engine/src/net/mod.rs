//! Addresses, and sockets opened as a plan wants them.

mod dial;
mod options;
mod resolve;
pub(crate) mod sctp;

pub(crate) use dial::{Connecting, connect, dials};
pub(crate) use options::{configure, join_group, keep_alive, open, size_udp_buffers};
pub(crate) use resolve::{resolve, scoped};
