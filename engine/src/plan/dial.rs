//! The way to one of the peer's addresses.

use std::net::SocketAddr;

use super::options::SocketOptions;
use super::test_plan::Transport;

/// How to open a socket to the peer.
#[derive(Clone, Debug)]
pub(crate) struct Dial {
    pub transport: Transport,
    pub peer: SocketAddr,
    pub local: Option<SocketAddr>,
    pub device: Option<String>,
    pub options: SocketOptions,
}

impl Dial {
    /// The same way to the peer, for a connection that carries no test traffic.
    pub fn for_control(&self) -> Self {
        let SocketOptions { mptcp, local_only, .. } = self.options;
        let options = SocketOptions { no_delay: true, mptcp, local_only, ..SocketOptions::default() };
        let mut dial = Self { transport: Transport::Tcp, options, ..self.clone() };
        dial.local.iter_mut().for_each(|local| local.set_port(0));
        dial
    }

    /// Source ports count up with each stream, and the peer's ports with every `per_port` streams.
    pub fn for_stream(&self, index: u32, per_port: u32) -> Self {
        let mut dial = self.clone();
        dial.peer.set_port(self.peer.port() + (index / per_port) as u16);
        let numbered = dial.local.iter_mut().filter(|local| local.port() != 0);
        numbered.for_each(|local| local.set_port(local.port() + index as u16));
        dial
    }
}
