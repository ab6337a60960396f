//! Runs a client and a server over a modelled path, in virtual time. It stands in for the driver, the kernel and the
//! loops' system calls; the state machines, the codecs, the accounting and the metering are the real ones.

mod checks;
mod host;
mod kernel;
mod listener;
mod network;
mod scenario;
mod streams;
mod sweep;
mod tcp;
mod tests;
mod world;
