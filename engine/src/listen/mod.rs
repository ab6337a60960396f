//! Open ports, and the sorting of what arrives at them. Nothing here costs a stranger a thread.

mod strangers;
mod tcp;
mod udp;

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use socket2::Socket;

use crate::error::{Context, Error, ErrorKind, Result};
use crate::plan::{BackendKind, Family, ServerPlan, Transport};
use crate::report::Listening;
use crate::sys::{Link, Waker};
use crate::units::{ByteCount, Moment};
use crate::wire::opening::Opening;
use crate::{lock, net};

use tcp::TcpDoor;
pub(crate) use udp::{FlowLease, UdpDoor, UdpFlow};

/// Someone who has said enough to be served or refused.
pub(crate) enum Arrival {
    Tcp(TcpArrival),
    ClassicUdp(Box<UdpFlow>),
    /// Something for the log that came to nothing.
    Oddity(String),
}

pub(crate) struct TcpArrival {
    pub link: Link,
    pub peer: SocketAddr,
    /// Never [`Opening::Need`].
    pub opening: Opening,
    /// The bytes that were read to find that out.
    pub read: Vec<u8>,
    pub at: Moment,
    /// Counts connections in the order in which they were accepted.
    pub serial: u64,
}

/// Where and how a server listens.
#[derive(Debug)]
pub(crate) struct Site {
    pub plan: ServerPlan,
    /// One for each IP version, with port 0.
    addresses: Vec<SocketAddr>,
    multicast_source: Option<IpAddr>,
    arrivals: Sender<Arrival>,
    waker: Arc<Waker>,
    udp_doors: Mutex<HashMap<u16, Weak<UdpDoor>>>,
}

pub(crate) struct Doors {
    pub site: Arc<Site>,
    pub listening: Vec<Listening>,
    tcp: TcpDoor,
    /// The ports of classic UDP clients. iperf3 tests open others while they need them.
    _udp: Vec<Arc<UdpDoor>>,
    arrivals: Receiver<Arrival>,
}

impl Site {
    pub fn waker(&self) -> &Arc<Waker> {
        &self.waker
    }

    fn post(&self, arrival: Arrival) {
        // The server is shutting down if no one takes it.
        let _ = self.arrivals.send(arrival);
        self.waker.wake();
    }

    fn joins_datagrams(&self) -> bool {
        self.plan.engine.offload
            && self.plan.engine.backend != Some(BackendKind::Poll)
            && !self.plan.single_udp_socket
    }

    /// Binds `port` on each address. Of two wildcards, one may be of an IP version that this host lacks.
    fn bind_all(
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

    /// The UDP side of `port`, opened now if nothing holds it open.
    pub fn udp_door(self: &Arc<Self>, port: u16) -> Result<Arc<UdpDoor>> {
        let mut doors = lock(&self.udp_doors);
        let was_open = match doors.get(&port).map(Weak::upgrade) {
            Some(Some(door)) => return Ok(door),
            known => known.is_some(),
        };
        let mut attempts_left = if was_open { 20 } else { 0 };
        let door = loop {
            match UdpDoor::open(self, port) {
                // The last test's sockets may be closing at this moment.
                Err(error) if error.kind() == ErrorKind::AddressInUse && attempts_left > 0 => {
                    attempts_left -= 1
                }
                opened => break Arc::new(opened?),
            }
            std::thread::sleep(Duration::from_millis(10));
        };
        doors.insert(door.address().port(), Arc::downgrade(&door));
        Ok(door)
    }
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

impl Doors {
    pub fn open(plan: &ServerPlan) -> Result<Self> {
        // A free port of one IP version or transport may be taken in another.
        let mut attempts_left = if plan.port == 0 { 20 } else { 0 };
        loop {
            match Self::open_once(plan) {
                Err(error) if error.kind() == ErrorKind::AddressInUse && attempts_left > 0 => {
                    attempts_left -= 1
                }
                opened => return opened,
            }
        }
    }

    fn open_once(plan: &ServerPlan) -> Result<Self> {
        let addresses = local_addresses(plan)?;
        let multicast = addresses[0].ip().is_multicast();
        if multicast && plan.tcp {
            return Err(Error::new(ErrorKind::InvalidPlan, "a multicast group needs a UDP server"));
        }
        let family = if addresses[0].is_ipv4() { Family::V4 } else { Family::V6 };
        let multicast_source = match &plan.multicast_source {
            Some(source) if multicast => Some(net::resolve(source, 0, family)?[0].ip()),
            Some(_) => {
                return Err(Error::new(
                    ErrorKind::InvalidPlan,
                    "a multicast source needs a group to bind to",
                ));
            }
            None => None,
        };
        let (sender, arrivals) = mpsc::channel();
        let waker = Arc::new(Waker::new().doing("cannot open a socket")?);
        let site = Arc::new(Site {
            plan: plan.clone(),
            addresses,
            multicast_source,
            arrivals: sender,
            waker,
            udp_doors: Mutex::default(),
        });

        let (mut listening, mut udp, mut port) = (Vec::new(), Vec::new(), plan.port);
        let tcp = TcpDoor::open(&site)?;
        if let Some((address, buffer)) = tcp.first() {
            listening.push(Listening {
                transport: Transport::Tcp,
                address,
                port_count: plan.port_count,
                buffer,
            });
            port = address.port();
        }
        if plan.classic_udp {
            udp = (0..plan.port_count).map(|offset| site.udp_door(port + offset)).collect::<Result<_>>()?;
            let (address, buffer) = (udp[0].address(), udp[0].stream_buffer());
            listening.push(Listening {
                transport: Transport::Udp,
                address,
                port_count: plan.port_count,
                buffer,
            });
        }
        Ok(Self { site, listening, tcp, _udp: udp, arrivals })
    }

    pub fn port(&self) -> u16 {
        self.listening[0].address.port()
    }

    /// Waits for arrivals, for the site's waker, or until `patience` runs out.
    pub fn next(&mut self, patience: Option<Duration>) -> Result<Vec<Arrival>> {
        let mut arrivals = self.tcp.next(&self.site.waker, patience)?;
        arrivals.extend(self.arrivals.try_iter());
        Ok(arrivals)
    }
}

fn receive_buffer(socket: &Socket) -> ByteCount {
    ByteCount(socket.recv_buffer_size().unwrap_or(0) as u64)
}

fn cannot_listen(transport: Transport, address: SocketAddr) -> String {
    let place = if address.ip().is_unspecified() { String::new() } else { format!("{} ", address.ip()) };
    format!("cannot listen on {place}{} port {}", transport.name(), address.port())
}
