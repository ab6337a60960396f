//! One UDP port. A thread reads its listening sockets, and gives each new stream a connected socket of its own.

mod porter;

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::Duration;

use socket2::Socket;

use super::strangers::{Farewell, FlowKey, Strangers};
use super::{Site, cannot_listen, receive_buffer};
use crate::error::{Context, Result};
use crate::plan::{SocketOptions, Transport};
use crate::stream::{Inbox, Mailbox};
use crate::sys::{self, Link, Waker, clock, fast};
use crate::units::{ByteCount, Moment, Stamp};
use crate::wire::datagram::Layout;
use crate::wire::settings::Settings;
use crate::wire::side::Side;
use crate::{lock, net};

/// A stream that has begun.
pub(crate) struct UdpFlow {
    pub link: Link,
    pub peer: SocketAddr,
    pub inbox: Inbox,
    pub lease: FlowLease,
    pub settings: Settings,
    /// The size of its first datagram.
    pub size: ByteCount,
    pub at: Moment,
    pub multicast: bool,
    /// The sender showed a token, so it does get what is sent to its address.
    pub proved: bool,
}

/// Keeps a sender's datagrams going to its stream, until dropped.
pub(crate) struct FlowLease {
    shared: Arc<Shared>,
    key: FlowKey,
    pub layout: Layout,
    /// The largest reply that this sender may get; a forged one must not be amplified.
    pub reply_limit: usize,
}

struct Route {
    mailbox: Mailbox,
    /// The stream's socket and the listener both get its datagrams.
    doubled: bool,
    iperf3: bool,
}

struct Tables {
    routes: HashMap<FlowKey, Route>,
    strangers: Strangers,
    /// The iperf3 test that is opening streams from each address.
    awaited: HashMap<IpAddr, Sender<UdpFlow>>,
}

struct Shared {
    listeners: Vec<(Arc<Socket>, SocketAddr)>,
    tables: Mutex<Tables>,
    waker: Waker,
    closing: AtomicBool,
}

pub(crate) struct UdpDoor {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
    stream_buffer: ByteCount,
}

/// One iperf3 test's turn to open streams from its address. Their first datagrams do not name their test,
/// so tests from one address take turns.
pub(crate) struct HelloTurn {
    shared: Arc<Shared>,
    address: IpAddr,
    flows: Receiver<UdpFlow>,
}

/// A socket for `address`, not bound yet.
fn open_socket(site: &Site, address: SocketAddr, options: &SocketOptions) -> Result<Socket> {
    let socket = net::open(Transport::Udp, address, site.plan.local.device.as_deref(), options)?;
    let one_version = if address.is_ipv6() { socket.set_only_v6(true) } else { Ok(()) };
    // Only a wildcard needs to be told where each datagram was sent.
    let wildcard = address.ip().is_unspecified() || !sys::CONNECTED_UDP_SHARES_PORT;
    let told = || if wildcard { sys::report_destinations(&socket, address.is_ipv6()) } else { Ok(()) };
    one_version.and_then(|()| told()).doing("cannot open a socket")?;
    sys::stamp_arrivals(&socket);
    fast::join_received_datagrams(&socket, site.joins_datagrams());
    Ok(socket)
}

fn bind_listener(site: &Site, address: SocketAddr) -> Result<Socket> {
    // A stream with its own socket gets the user's buffer size there; here it would only lose its first datagrams.
    let reads_streams = site.plan.single_udp_socket || !sys::CONNECTED_UDP_SHARES_PORT;
    let options = SocketOptions {
        window: site.plan.socket.window.filter(|_| reads_streams),
        ..site.plan.socket.clone()
    };
    let socket = open_socket(site, address, &options)?;
    net::size_udp_buffers(&socket, &options, None);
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

impl UdpDoor {
    pub(super) fn open(site: &Arc<Site>, port: u16) -> Result<Self> {
        let bound = site.bind_all(port, |address| bind_listener(site, address))?;
        let sample = net::open(Transport::Udp, bound[0].1, None, &site.plan.socket)?;
        net::size_udp_buffers(&sample, &site.plan.socket, None);
        let tables = Tables {
            routes: HashMap::new(),
            strangers: Strangers::new(site.plan.limits.clone()),
            awaited: HashMap::new(),
        };
        let shared = Arc::new(Shared {
            listeners: bound.into_iter().map(|(socket, address)| (Arc::new(socket), address)).collect(),
            tables: Mutex::new(tables),
            waker: Waker::new().doing("cannot open a socket")?,
            closing: AtomicBool::new(false),
        });
        let porter = porter::Porter::new(Arc::clone(site), Arc::clone(&shared));
        let thread = std::thread::Builder::new()
            .name("udp-port".into())
            .spawn(|| porter.run())
            .doing("cannot start a thread")?;
        Ok(Self { shared, thread: Some(thread), stream_buffer: receive_buffer(&sample) })
    }

    pub fn address(&self) -> SocketAddr {
        self.shared.listeners[0].1
    }

    pub(super) fn stream_buffer(&self) -> ByteCount {
        self.stream_buffer
    }

    /// `None` while another test from this address has its turn.
    pub fn take_turn(&self, address: IpAddr) -> Option<HelloTurn> {
        let mut tables = lock(&self.shared.tables);
        let std::collections::hash_map::Entry::Vacant(free) = tables.awaited.entry(address) else {
            return None;
        };
        let (sender, flows) = mpsc::channel();
        free.insert(sender);
        Some(HelloTurn { shared: Arc::clone(&self.shared), address, flows })
    }
}

impl Drop for UdpDoor {
    fn drop(&mut self) {
        self.shared.closing.store(true, Ordering::SeqCst);
        self.shared.waker.wake();
        // There is nothing more to do about a panic of that thread.
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

impl HelloTurn {
    pub fn next(&self, patience: Duration) -> Option<UdpFlow> {
        self.flows.recv_timeout(patience).ok()
    }
}

impl Drop for HelloTurn {
    fn drop(&mut self) {
        let sender = lock(&self.shared.tables).awaited.remove(&self.address);
        drop(sender);
    }
}

impl Shared {
    fn filter_doubles(&self, tables: &Tables) {
        let doubled: Vec<_> =
            tables.routes.iter().filter(|(_, route)| route.doubled).map(|(key, _)| key.0).collect();
        self.listeners.iter().for_each(|(socket, _)| fast::ignore_senders(socket, &doubled));
    }
}

impl FlowLease {
    fn part(&self, farewell: Farewell) {
        lock(&self.shared.tables).strangers.part_with(self.key, farewell, clock::now());
        self.shared.waker.wake();
    }

    /// Has `report` sent for each repeat of the stream's last datagram, which left at `last_sent`.
    pub fn leave_report(&self, report: Option<Vec<u8>>, last_sent: Stamp) {
        self.part(Farewell::Report { report, last_sent });
    }

    /// Tells the sender why it is not served, now and while it keeps sending.
    pub fn refuse(&self, link: &Link, reason: &str) {
        if self.key.1.is_multicast() {
            return;
        }
        self.part(Farewell::Refusal(reason.to_owned()));
        let refusal = Side::Refusal(reason.to_owned()).encode(self.layout);
        // It is repeated if it is lost.
        let _ = link.send(&refusal[..refusal.len().min(self.reply_limit)]);
    }
}

impl Drop for FlowLease {
    fn drop(&mut self) {
        let mut tables = lock(&self.shared.tables);
        if tables.routes.remove(&self.key).is_some_and(|route| route.doubled) {
            self.shared.filter_doubles(&tables);
        }
    }
}
