//! The way to one of the peer's addresses.

use std::net::SocketAddr;

use super::increments::{Increments, address_after};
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
    pub increments: Increments,
}

impl Dial {
    pub fn new(transport: Transport, peer: SocketAddr, options: SocketOptions) -> Self {
        Self { transport, peer, local: None, device: None, options, increments: Increments::default() }
    }

    /// The same way to the peer, for a connection that carries no test traffic.
    pub fn for_control(&self) -> Self {
        let SocketOptions { mptcp, local_only, .. } = self.options;
        let options = SocketOptions { no_delay: true, mptcp, local_only, ..SocketOptions::default() };
        let mut dial = Self { transport: Transport::Tcp, options, ..self.clone() };
        dial.local.iter_mut().for_each(|local| local.set_port(0));
        dial
    }

    /// Whether that many streams each have an address.
    pub fn has_addresses_for(&self, streams: u32) -> bool {
        let fits = |address: SocketAddr| address_after(address.ip(), streams.saturating_sub(1)).is_some();
        (!self.increments.source_address || self.local.is_some_and(fits))
            && (!self.increments.destination_address || fits(self.peer))
    }

    /// The peer's ports count up with every `per_port` streams, and the rest as the increments say.
    pub fn for_stream(&self, index: u32, per_port: u32) -> Self {
        let (mut dial, increments) = (self.clone(), self.increments);
        let count_up = |address: &mut SocketAddr| {
            address.set_ip(address_after(address.ip(), index).unwrap_or(address.ip()));
        };
        dial.peer.set_port(self.peer.port() + (index / per_port) as u16);
        if increments.destination_address {
            count_up(&mut dial.peer);
        }
        if let Some(local) = &mut dial.local {
            if increments.source_address {
                count_up(local);
            }
            if increments.counts_source_port() && local.port() != 0 {
                local.set_port(local.port() + index as u16);
            }
        }
        dial
    }
}
