//! Outgoing connections.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use socket2::Socket;

use super::options::{limit_mss, multicast_interface, open};
use super::resolve::{resolve, scoped};
use crate::cancel::Cancel;
use crate::error::{Context, Error, ErrorKind, Result};
use crate::plan::{Dial, Family, Protocol, TestPlan, Transport, Workload};
use crate::protocol::liveness::TICK;
use crate::sys::{self, Interest, PeerSocket, clock, interfaces};
use crate::units::Moment;

/// A connected socket, and how long its handshake took.
pub(crate) type Connected = (PeerSocket, Option<Duration>);

/// A socket whose handshake is under way.
pub(crate) struct Connecting {
    socket: Socket,
    dial: Dial,
    began: Moment,
}

/// The way to each of the server's addresses, the most likely first. There is at least one.
pub(crate) fn dials(plan: &TestPlan) -> Result<Vec<Dial>> {
    let device = plan.local.device.as_deref();
    let bound = plan.local.host.as_deref().map(|host| resolve(host, 0, plan.family)).transpose()?;
    let mut peers = resolve(&plan.host, plan.port, plan.family)?;
    if plan.protocol == Protocol::Classic && plan.family == Family::Any {
        // A classic server listens on IPv4 alone unless told otherwise.
        peers.sort_by_key(SocketAddr::is_ipv6);
    }
    let mut options = plan.socket.clone();
    options.no_delay |= plan.transport == Transport::Tcp && matches!(plan.workload, Workload::Bounceback(_));
    let dial = |peer: SocketAddr| {
        let any =
            if peer.is_ipv4() { IpAddr::from(Ipv4Addr::UNSPECIFIED) } else { Ipv6Addr::UNSPECIFIED.into() };
        let mut local = match &bound {
            Some(addresses) => Some(*addresses.iter().find(|local| local.is_ipv4() == peer.is_ipv4())?),
            None => plan.local.port.map(|_| SocketAddr::new(any, 0)),
        };
        local.iter_mut().for_each(|local| local.set_port(plan.local.port.unwrap_or(0)));
        let (peer, local) = (scoped(peer, device), local.map(|local| scoped(local, device)));
        Some(Dial {
            transport: plan.transport,
            peer,
            local,
            device: plan.local.device.clone(),
            options: options.clone(),
            increments: plan.classic.increments,
        })
    };
    let dials: Vec<_> = peers.into_iter().filter_map(dial).collect();
    let unmatched = "the local address and the server's are of different IP versions";
    if dials.is_empty() { Err(Error::new(ErrorKind::InvalidPlan, unmatched)) } else { Ok(dials) }
}

/// Connects, and waits for that.
pub(crate) fn connect(dial: &Dial, timeout: Duration, cancel: &Cancel) -> Result<Connected> {
    let mut connecting = Connecting::begin(dial)?;
    loop {
        let left = (connecting.began + timeout).since(clock::now());
        let ready = sys::wait(&connecting.socket, Interest::Write, left.min(TICK)).unwrap_or(false);
        match connecting.poll(ready)? {
            Ok(connected) => return Ok(connected),
            Err(_) if cancel.is_cancelled() => return Err(Error::cancelled()),
            Err(_) if left.is_zero() => {
                return Err(Error::connect(dial.peer, &io::ErrorKind::TimedOut.into()));
            }
            Err(pending) => connecting = pending,
        }
    }
}

fn choose_multicast_interface(dial: &Dial, socket: &Socket) -> io::Result<()> {
    let owner =
        dial.local.and_then(|local| interfaces::with_address(local.ip())).map(|interface| interface.name);
    match multicast_interface(dial.device.as_deref().or(owner.as_deref())) {
        (_, 0) => Ok(()),
        (_, index) if dial.peer.is_ipv6() => socket.set_multicast_if_v6(index),
        (address, _) => socket.set_multicast_if_v4(&address),
    }
}

impl Connecting {
    pub fn begin(dial: &Dial) -> Result<Self> {
        let (mut peer, socket) =
            (dial.peer, open(dial.transport, dial.peer, dial.device.as_deref(), &dial.options)?);
        if dial.options.sctp && !dial.options.sctp_addresses.is_empty() {
            let like = SocketAddr::new(peer.ip(), dial.local.map_or(0, |local| local.port()));
            super::sctp::bind_all(&socket, &dial.options.sctp_addresses, like, dial.device.as_deref())?;
        } else if let Some(local) = dial.local {
            let reusable = match dial.transport {
                _ if local.port() != 0 && !dial.increments.counts_source_port() => sys::share_port(&socket),
                Transport::Tcp => sys::allow_restart(&socket),
                Transport::Udp => Ok(()),
            };
            reusable
                .and_then(|()| socket.bind(&local.into()))
                .doing(format_args!("cannot bind to {local}"))?;
        }
        if let (SocketAddr::V6(peer), Some(label)) = (&mut peer, dial.options.flow_label) {
            sys::set_flow_label(&socket, peer, label).doing("cannot set the flow label")?;
        }
        if peer.ip().is_multicast() {
            choose_multicast_interface(dial, &socket).doing("cannot choose the multicast interface")?;
        }
        let (dial, began) = (dial.clone(), clock::now());
        match socket.connect(&peer.into()) {
            Err(cause) if !sys::is_connecting(&cause) => Err(Error::connect(dial.peer, &cause)),
            _ => Ok(Self { socket, dial, began }),
        }
    }

    pub fn socket(&self) -> &Socket {
        &self.socket
    }

    /// For a caller that waits for the handshake itself.
    pub fn into_socket(self) -> PeerSocket {
        PeerSocket { raw: self.socket.into(), route: None }
    }

    pub fn transport(&self) -> Transport {
        self.dial.transport
    }

    /// Hands itself back while the handshake goes on. `ready` says whether the socket was found writable.
    pub fn poll(self, ready: bool) -> Result<std::result::Result<Connected, Self>> {
        let (time, tcp) = (clock::now().since(self.began), self.dial.transport == Transport::Tcp);
        let failed = |cause: io::Error| Error::connect(self.dial.peer, &cause);
        match self.socket.take_error() {
            Ok(None) if tcp && !ready => return Ok(Err(self)),
            Ok(None) => limit_mss(&self.socket, &self.dial.options)?,
            Ok(Some(cause)) | Err(cause) => return Err(failed(cause)),
        }
        Ok(Ok((PeerSocket::new(self.socket).map_err(failed)?, tcp.then_some(time))))
    }
}
