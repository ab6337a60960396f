//! The shell around the state machines: it listens, dials, starts streams, and reads the clock.

mod connection;
mod latency;
pub(crate) mod listen;
mod log;
mod outbox;
mod run;
mod sockets;
mod threads;

pub(crate) use connection::Connection;
pub(crate) use outbox::Outbox;
pub(crate) use run::Driver;
