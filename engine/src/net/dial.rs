//! Outgoing connections.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use socket2::Socket;

use super::options::{limit_mss, multicast_interface};
use crate::cancel::Cancel;
use crate::error::{Context, Error, ErrorKind, Result};
use crate::plan::{Family, Protocol, SocketOptions, TestPlan, Transport};
use crate::sys::{self, Interest, Link, clock, interfaces};
use crate::units::Moment;

const TICK: Duration = Duration::from_millis(25);
/// Handshakes under way at once: few enough for a listener's backlog, enough for a long path.
const WAVE: usize = 64;

/// Opens sockets to one peer.
#[derive(Clone, Debug)]
pub(crate) struct Dialer {
    pub peer: SocketAddr,
    /// With a port, streams count up from it.
    pub local: Option<SocketAddr>,
    pub device: Option<String>,
    pub options: SocketOptions,
    pub timeout: Duration,
    pub cancel: Cancel,
}

/// A connection, and how long its handshake took.
pub(crate) type Connection = (Link, Option<Duration>);

impl Dialer {
    /// A dialer for each of the server's addresses, the most likely first.
    pub fn for_plan(plan: &TestPlan, cancel: &Cancel) -> Result<Vec<Self>> {
        let device = plan.local.device.as_deref();
        let bound =
            plan.local.host.as_deref().map(|host| super::resolve(host, 0, plan.family)).transpose()?;
        let mut peers = super::resolve(&plan.host, plan.port, plan.family)?;
        if plan.protocol == Protocol::Classic && plan.family == Family::Any {
            // A classic server listens on IPv4 alone unless told otherwise.
            peers.sort_by_key(SocketAddr::is_ipv6);
        }
        let dialers: Vec<_> = peers
            .into_iter()
            .filter_map(|peer| {
                let any = if peer.is_ipv4() {
                    IpAddr::from(Ipv4Addr::UNSPECIFIED)
                } else {
                    Ipv6Addr::UNSPECIFIED.into()
                };
                let mut local = match &bound {
                    Some(addresses) => {
                        Some(*addresses.iter().find(|local| local.is_ipv4() == peer.is_ipv4())?)
                    }
                    None => plan.local.port.map(|_| SocketAddr::new(any, 0)),
                };
                local.iter_mut().for_each(|local| local.set_port(plan.local.port.unwrap_or(0)));
                Some(Self {
                    peer: scoped(peer, device),
                    local: local.map(|local| scoped(local, device)),
                    device: plan.local.device.clone(),
                    options: plan.socket.clone(),
                    timeout: plan.connect_timeout,
                    cancel: cancel.clone(),
                })
            })
            .collect();
        if dialers.is_empty() {
            return Err(Error::new(
                ErrorKind::InvalidPlan,
                "the local address and the server's are of different IP versions",
            ));
        }
        Ok(dialers)
    }

    /// The same way to the peer, for connections that carry no test traffic.
    pub fn for_control(&self) -> Self {
        let options = SocketOptions { no_delay: true, mptcp: self.options.mptcp, ..SocketOptions::default() };
        let mut dialer = Self { options, ..self.clone() };
        dialer.local.iter_mut().for_each(|local| local.set_port(0));
        dialer
    }

    /// Starts to connect stream `index` to the port that lies `port_offset` above the first.
    fn begin(&self, transport: Transport, index: usize, port_offset: u16) -> Result<(Socket, Moment)> {
        let mut peer = self.peer;
        peer.set_port(peer.port() + port_offset);
        let socket = super::open(transport, peer, self.device.as_deref(), &self.options)?;
        if let Some(mut local) = self.local {
            if local.port() != 0 {
                let port = u16::try_from(usize::from(local.port()) + index);
                local.set_port(
                    port.map_err(|_| Error::new(ErrorKind::InvalidPlan, "the source ports run past 65535"))?,
                );
            }
            let reusable = if transport == Transport::Tcp { sys::allow_restart(&socket) } else { Ok(()) };
            reusable
                .and_then(|()| socket.bind(&local.into()))
                .doing(format_args!("cannot bind to {local}"))?;
        }
        match (&mut peer, self.options.flow_label) {
            (SocketAddr::V6(peer), Some(label)) => {
                sys::set_flow_label(&socket, peer, label).doing("cannot set the flow label")?
            }
            (SocketAddr::V4(_), Some(_)) => {
                return Err(Error::new(ErrorKind::InvalidPlan, "a flow label needs IPv6"));
            }
            (_, None) => {}
        }
        if peer.ip().is_multicast() {
            self.choose_multicast_interface(&socket).doing("cannot choose the multicast interface")?;
        }
        let began = clock::now();
        match socket.connect(&peer.into()) {
            Err(cause) if !sys::is_connecting(&cause) => Err(self.failed(&cause)),
            _ => Ok((socket, began)),
        }
    }

    fn choose_multicast_interface(&self, socket: &Socket) -> io::Result<()> {
        let owner =
            self.local.and_then(|local| interfaces::with_address(local.ip())).map(|interface| interface.name);
        match multicast_interface(self.device.as_deref().or(owner.as_deref())) {
            (_, 0) => Ok(()),
            (_, index) if self.peer.is_ipv6() => socket.set_multicast_if_v6(index),
            (address, _) => socket.set_multicast_if_v4(&address),
        }
    }

    fn failed(&self, cause: &io::Error) -> Error {
        Error::io(format_args!("cannot connect to {} port {}", self.peer.ip(), self.peer.port()), cause)
    }

    fn complete(&self, transport: Transport, (socket, began): (Socket, Moment)) -> Result<Connection> {
        let mut connected = transport == Transport::Udp;
        while !connected {
            let ready = sys::wait(&socket, Interest::Write, TICK.min(self.timeout));
            match socket.take_error() {
                Ok(None) if ready.is_ok_and(|ready| ready) => connected = true,
                Ok(None) if self.cancel.is_cancelled() => {
                    return Err(self.failed(&io::ErrorKind::Interrupted.into()));
                }
                Ok(None) if clock::now().since(began) >= self.timeout => {
                    return Err(self.failed(&io::ErrorKind::TimedOut.into()));
                }
                Ok(None) => {}
                Ok(Some(cause)) | Err(cause) => return Err(self.failed(&cause)),
            }
        }
        let time = (transport == Transport::Tcp).then(|| clock::now().since(began));
        limit_mss(&socket, &self.options)?;
        Ok((Link::new(socket).map_err(|cause| self.failed(&cause))?, time))
    }

    pub fn connect(&self, transport: Transport, index: usize) -> Result<Connection> {
        self.complete(transport, self.begin(transport, index, 0)?)
    }

    /// Connects these streams, many at a time, and hands each to `connected` in order.
    pub fn connect_many(
        &self,
        transport: Transport,
        streams: std::ops::Range<usize>,
        streams_per_port: usize,
        mut connected: impl FnMut(usize, Connection) -> Result<()>,
    ) -> Result<()> {
        for first in streams.clone().step_by(WAVE) {
            let wave = first..streams.end.min(first + WAVE);
            let begun =
                wave.clone().map(|index| self.begin(transport, index, (index / streams_per_port) as u16));
            for (index, attempt) in wave.zip(begun.collect::<Result<Vec<_>>>()?) {
                connected(index, self.complete(transport, attempt)?)?;
            }
        }
        Ok(())
    }
}

/// Gives a link-local address the zone of the named interface.
pub(crate) fn scoped(mut address: SocketAddr, device: Option<&str>) -> SocketAddr {
    if let (SocketAddr::V6(address), Some(index)) = (&mut address, device.and_then(interfaces::index_of))
        && address.scope_id() == 0
        && (address.ip().is_unicast_link_local() || address.ip().is_multicast())
    {
        address.set_scope_id(index);
    }
    address
}
