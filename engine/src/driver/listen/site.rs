//! Where and how a server listens.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::{Arc, Mutex};

use socket2::Socket;

use super::queue::ArrivalQueue;
use crate::error::{Context, ErrorKind, Result};
use crate::net;
use crate::plan::{BackendKind, Family, ServerPlan, SocketOptions, Transport};
use crate::protocol::allowance::Allowances;
use crate::reconnect::ReconnectTable;
use crate::sys::{self, fast};
use crate::units::ByteCount;

pub(super) struct Site {
    pub plan: Arc<ServerPlan>,
    /// One for each IP version, with port 0.
    addresses: Vec<SocketAddr>,
    pub multicast_source: Option<IpAddr>,
    pub arrivals: Arc<ArrivalQueue>,
    pub reconnects: Arc<ReconnectTable>,
    pub allowances: Arc<Mutex<Allowances>>,
}

fn local_addresses(plan: &ServerPlan) -> Result<Vec<SocketAddr>> {
    let (any_v4, any_v6) =
        (SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0)), SocketAddr::from((Ipv6Addr::UNSPECIFIED, 0)));
    let named = plan.local.host.as_deref().map(|host| net::resolve(host, 0, plan.family)).transpose()?;
    Ok(match (named, plan.family) {
        (Some(named), _) if named[0] != any_v6 => {
            let first_of = |ipv4: bool| named.iter().copied().find(|address| address.is_ipv4() == ipv4);
            [true, false]
                .into_iter()
                .filter_map(first_of)
                .map(|address| net::scoped(address, plan.local.device.as_deref()))
                .collect()
        }
        (_, Family::V4) => vec![any_v4],
        (_, Family::V6) => vec![any_v6],
        // Two sockets, because OpenBSD has no IPv4 on an IPv6 socket.
        (_, Family::Any) => vec![any_v4, any_v6],
    })
}

impl Site {
    pub fn new(plan: &Arc<ServerPlan>) -> Result<Self> {
        let addresses = local_addresses(plan)?;
        plan.validate_address(addresses[0].ip())?;
        let family = if addresses[0].is_ipv4() { Family::V4 } else { Family::V6 };
        let source =
            plan.multicast_source.as_ref().map(|source| net::resolve(source, 0, family)).transpose()?;
        let multicast_source = source.map(|source| source[0].ip());
        Ok(Self {
            plan: Arc::clone(plan),
            addresses,
            multicast_source,
            arrivals: ArrivalQueue::new()?,
            reconnects: Arc::default(),
            allowances: Arc::new(Mutex::new(Allowances::new(plan))),
        })
    }

    /// A UDP socket for `address`, not bound yet.
    pub fn open_udp(&self, address: SocketAddr, options: &SocketOptions, may_join: bool) -> Result<Socket> {
        let plan = &self.plan;
        let socket = net::open(Transport::Udp, address, plan.local.device.as_deref(), options)?;
        let one_version = if address.is_ipv6() { socket.set_only_v6(true) } else { Ok(()) };
        // Only a wildcard needs to be told where each datagram was sent.
        let wildcard = address.ip().is_unspecified() || !sys::CONNECTED_UDP_SHARES_PORT;
        let told = || if wildcard { sys::report_destinations(&socket, address.is_ipv6()) } else { Ok(()) };
        one_version.and_then(|()| told()).doing("cannot open a socket")?;
        sys::stamp_arrivals(&socket);
        sys::report_marks(&socket, address.is_ipv6());
        let gro =
            plan.engine.offload && plan.engine.backend != Some(BackendKind::Poll) && !plan.single_udp_socket;
        fast::set_udp_gro(&socket, gro && may_join);
        Ok(socket)
    }

    /// Whether UDP streams are read through the listener, having no socket of their own.
    pub fn listener_reads_streams(&self) -> bool {
        self.plan.single_udp_socket || !sys::CONNECTED_UDP_SHARES_PORT
    }

    /// A UDP socket to listen on `address`, not bound yet.
    pub fn open_udp_listener(&self, address: SocketAddr) -> Result<Socket> {
        // A stream with its own socket gets the user's buffer size there; here it would only lose its first datagrams.
        let window = self.plan.socket.window.filter(|_| self.listener_reads_streams());
        let options = SocketOptions { window, ..self.plan.socket.clone() };
        let socket = self.open_udp(address, &options, true)?;
        net::size_udp_buffers(&socket, &options, None);
        Ok(socket)
    }

    /// Binds `port` on each address. Of two wildcards, one may be of an IP version that this host lacks.
    pub fn bind_all(
        &self,
        mut port: u16,
        bind: impl Fn(SocketAddr) -> Result<Socket>,
    ) -> Result<Vec<(Socket, SocketAddr)>> {
        let (mut sockets, mut failure) = (Vec::new(), None);
        for mut address in self.addresses.iter().copied() {
            address.set_port(port);
            match bind(address) {
                Ok(socket) => {
                    port = socket
                        .local_addr()
                        .ok()
                        .and_then(|bound| bound.as_socket())
                        .map_or(port, |bound| bound.port());
                    address.set_port(port);
                    sockets.push((socket, address));
                }
                Err(error) if error.kind() == ErrorKind::AddressInUse => return Err(error),
                Err(error) => failure = failure.or(Some(error)),
            }
        }
        failure.filter(|_| sockets.is_empty()).map_or(Ok(sockets), Err)
    }
}

pub(super) fn receive_buffer(socket: &Socket) -> ByteCount {
    ByteCount(socket.recv_buffer_size().unwrap_or(0) as u64)
}

pub(super) fn cannot_listen(transport: Transport, address: SocketAddr) -> String {
    let place = if address.ip().is_unspecified() { String::new() } else { format!("{} ", address.ip()) };
    format!("cannot listen on {place}{} port {}", transport.name(), address.port())
}
