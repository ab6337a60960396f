//! A server's UDP ports. Each has a thread, which gives every new stream a connected socket of its own.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::thread::JoinHandle;
use std::time::Duration;

use socket2::Socket;

use super::demultiplexer::{Demultiplexer, Port};
use super::queue::ArrivalQueue;
use super::routes::{Routes, Tables};
use super::site::{Site, cannot_listen, receive_buffer};
use crate::error::{Context, ErrorKind, Result};
use crate::lock::lock;
use crate::net;
use crate::plan::Transport;
use crate::protocol::channel::datagram::Secret;
use crate::protocol::udp_gate::UdpGate;
use crate::sys::{self, Waker, clock};
use crate::units::ByteCount;

pub(crate) struct UdpPorts {
    site: Arc<Site>,
    open: Mutex<HashMap<u16, Weak<UdpPort>>>,
}

/// Closed when dropped.
pub(crate) struct UdpPort {
    port: Arc<Port>,
    thread: Option<JoinHandle<()>>,
    stream_buffer: ByteCount,
}

/// One test's hold on a port, and on what arrives there for it.
pub(crate) struct UdpClaim {
    port: Arc<UdpPort>,
    peer: IpAddr,
    arrivals: Weak<ArrivalQueue>,
    state: ClaimState,
}

enum ClaimState {
    /// Its streams do not name their test, and another test from its address is taking such streams.
    AwaitsTurn,
    HasTurn,
    TurnOver,
    BySecret(Secret),
}

fn bind_listener(site: &Site, address: SocketAddr) -> Result<Socket> {
    let reads_streams = site.listener_reads_streams();
    let socket = site.open_udp_listener(address)?;
    let bound = if address.ip().is_multicast() {
        sys::share_port(&socket).and_then(|()| socket.bind(&sys::group_bind_address(address).into()))
    } else {
        // Sharing is turned on after the bind, so that a second server still finds the port taken.
        socket
            .bind(&address.into())
            .and_then(|()| if reads_streams { Ok(()) } else { sys::share_port(&socket) })
    };
    bound.doing(cannot_listen(Transport::Udp, address))?;
    if address.ip().is_multicast() {
        net::join_group(&socket, address, site.multicast_source, site.plan.local.device.as_deref())?;
    }
    Ok(socket)
}

impl UdpPorts {
    pub(super) fn new(site: &Arc<Site>) -> Self {
        Self { site: Arc::clone(site), open: Mutex::default() }
    }

    /// Fails only if another socket has this port.
    pub(super) fn check_free(&self, number: u16) -> Result<()> {
        match self.site.bind_all(number, |address| bind_listener(&self.site, address)) {
            Err(error) if error.kind() == ErrorKind::AddressInUse => Err(error),
            _ => Ok(()),
        }
    }

    /// The port of this number, opened now if nothing holds it open.
    pub fn open(&self, number: u16) -> Result<Arc<UdpPort>> {
        let mut open = lock(&self.open);
        let mut attempts_left = match open.get(&number).map(Weak::upgrade) {
            Some(Some(port)) => return Ok(port),
            // The last test's sockets may be closing at this moment.
            Some(None) => 20,
            None => 0,
        };
        let port = loop {
            match UdpPort::open(&self.site, number) {
                Err(error) if error.kind() == ErrorKind::AddressInUse && attempts_left > 0 => {
                    attempts_left -= 1
                }
                opened => break Arc::new(opened?),
            }
            std::thread::sleep(Duration::from_millis(10));
        };
        open.insert(port.first().0.port(), Arc::downgrade(&port));
        Ok(port)
    }
}

impl UdpPort {
    fn open(site: &Arc<Site>, number: u16) -> Result<Self> {
        let bound = site.bind_all(number, |address| bind_listener(site, address))?;
        let sample = net::open(Transport::Udp, bound[0].1, None, &site.plan.socket)?;
        net::size_udp_buffers(&sample, &site.plan.socket, None);
        let routes = Arc::new(Routes {
            listeners: bound.into_iter().map(|(socket, address)| (Arc::new(socket), address)).collect(),
            tables: Mutex::new(Tables {
                routes: HashMap::new(),
                gate: UdpGate::with_allowances(&site.plan, Arc::clone(&site.allowances)),
            }),
            waker: Waker::new().doing("cannot open a socket")?,
        });
        let port = Arc::new(Port { routes, closing: false.into() });
        let demultiplexer = Demultiplexer::new(Arc::clone(site), Arc::clone(&port));
        let thread = std::thread::Builder::new().name("udp-port".into()).spawn(|| demultiplexer.run());
        Ok(Self {
            port,
            thread: Some(thread.doing("cannot start a thread")?),
            stream_buffer: receive_buffer(&sample),
        })
    }

    /// Its first address, and the receive buffer that a stream will get.
    pub(super) fn first(&self) -> (SocketAddr, ByteCount) {
        (self.port.routes.listeners[0].1, self.stream_buffer)
    }
}

impl Drop for UdpPort {
    fn drop(&mut self) {
        self.port.closing.store(true, Ordering::SeqCst);
        self.port.routes.waker.wake();
        // There is nothing more to do about a panic of that thread.
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

impl UdpClaim {
    /// With a `secret` its streams are taken from now on. Without one, it needs [`UdpClaim::take_turn`].
    pub fn new(
        port: Arc<UdpPort>,
        peer: IpAddr,
        secret: Option<Secret>,
        arrivals: &Arc<ArrivalQueue>,
    ) -> Self {
        let state = secret.map_or(ClaimState::AwaitsTurn, ClaimState::BySecret);
        let claim = Self { port, peer, arrivals: Arc::downgrade(arrivals), state };
        if let Some(secret) = secret {
            claim.tables().gate.admit(secret, peer, claim.arrivals.clone(), clock::now());
        }
        claim
    }

    fn tables(&self) -> MutexGuard<'_, Tables> {
        lock(&self.port.port.routes.tables)
    }

    pub fn awaits_turn(&self) -> bool {
        matches!(self.state, ClaimState::AwaitsTurn)
    }

    /// Fails while another test from this address has its turn.
    pub fn take_turn(&mut self, server_sends: bool) -> bool {
        let taken =
            self.tables().gate.take_turn(self.peer, self.arrivals.clone(), server_sends, clock::now());
        if taken {
            self.state = ClaimState::HasTurn;
        }
        taken
    }

    pub fn stop_accepting(&mut self) {
        match self.state {
            ClaimState::BySecret(secret) => return self.tables().gate.stop_accepting(secret),
            ClaimState::HasTurn => self.tables().gate.end_turn(self.peer),
            ClaimState::AwaitsTurn | ClaimState::TurnOver => {}
        }
        self.state = ClaimState::TurnOver;
    }
}

impl Drop for UdpClaim {
    fn drop(&mut self) {
        self.stop_accepting();
        if let ClaimState::BySecret(secret) = self.state {
            self.tables().gate.forget(secret);
        }
    }
}
