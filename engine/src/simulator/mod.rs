//! Runs a client and a server over a modelled path, in virtual time. It stands in for the driver, the stream loops
//! and the kernel; the state machines, the codecs and the loss accounting are the real ones.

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
