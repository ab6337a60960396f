//! Addresses, and sockets opened as a plan wants them.

mod ask;
mod dial;
mod options;
mod resolve;

pub(crate) use ask::has_channel;
pub(crate) use dial::{Connecting, connect, dials};
pub(crate) use options::{configure, join_group, keep_alive, open, size_udp_buffers};
pub(crate) use resolve::{resolve, scoped};
