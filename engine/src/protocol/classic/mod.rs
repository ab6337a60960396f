//! The protocol of iperf 1.7 and 2.

mod announced;
pub mod bounce;
mod calls;
pub(super) mod client;
pub(super) mod connect_only;
pub mod datagram;
mod dead_flows;
mod flows;
pub mod opening;
pub(crate) mod pending;
pub(crate) mod proposal;
pub(super) mod request;
pub(super) mod server;
pub mod server_report;
pub mod settings;
mod tcp;
pub(super) mod udp;

#[cfg(test)]
mod captures;
