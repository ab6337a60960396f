//! Open ports, and what arrives at them. Nothing here costs an unknown client a thread, or knows a protocol.

mod demultiplexer;
mod drops;
mod echo;
mod listener;
mod port_sockets;
mod queue;
mod response;
mod routes;
mod sctp;
mod site;
mod tcp;
mod udp;
mod waiting;

pub(crate) use listener::{Listener, TestPorts};
pub(crate) use queue::{ArrivalQueue, Incoming};
pub(crate) use routes::FlowLease;
pub(crate) use sctp::SctpPort;
pub(crate) use udp::UdpClaim;
