//! The sockets that listen on one UDP port, and the connected ones that its streams get.

use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;

use socket2::Socket;

use super::site::Site;
use crate::backend::MAX_MESSAGE;
use crate::error::{Context, Result};
use crate::net;
use crate::plan::{SocketOptions, Transport};
use crate::protocol::arrival::Hello;
use crate::protocol::udp_gate::FlowKey;
use crate::sys::{self, PeerSocket, clock, fast, interfaces};
use crate::wire::datagram::is_beside_stream;
use crate::wire::headers::Headers;

/// Bounds what is read at once, under a flood.
pub(super) const MAX_BACKLOG: usize = 1 << 15;
/// A host can have whole networks as its own addresses.
const MAX_ANCHORS: usize = 64;

pub(super) struct Received {
    pub key: FlowKey,
    /// The address that it was sent to.
    pub local: SocketAddr,
    /// The listener that answers it.
    pub listener: usize,
    pub message: Headers,
}

pub(super) struct PortSockets {
    site: Arc<Site>,
    /// Those that the port was opened with, and then the anchors. Each has the address that it is bound to.
    listeners: Vec<(Arc<Socket>, SocketAddr)>,
    /// Whether each local address that streams have come to has an anchor.
    anchored: HashMap<SocketAddr, bool>,
    drops_seen: u64,
    buffer: Vec<u8>,
}

impl PortSockets {
    pub fn new(site: Arc<Site>, listeners: Vec<(Arc<Socket>, SocketAddr)>) -> Self {
        Self { site, listeners, anchored: HashMap::new(), drops_seen: 0, buffer: vec![0; MAX_MESSAGE] }
    }

    pub fn listeners(&self) -> impl ExactSizeIterator<Item = &Socket> {
        self.listeners.iter().map(|(socket, _)| &**socket)
    }

    /// The messages that the listeners had no room for, since the last call.
    pub fn take_drops(&mut self) -> u64 {
        let total = self.listeners().filter_map(fast::socket_drops).sum();
        total - std::mem::replace(&mut self.drops_seen, total).min(total)
    }

    pub fn read_listener(&mut self, listener: usize, most: usize, into: &mut VecDeque<Received>) {
        let (socket, bound) = self.listeners[listener].clone();
        self.read(&socket, bound, listener, most, into);
    }

    /// Reads up to `most` messages, and none that arrived after the call but the first of those.
    pub fn read(
        &mut self,
        socket: &Socket,
        bound: SocketAddr,
        listener: usize,
        most: usize,
        into: &mut VecDeque<Received>,
    ) {
        let (began, wall) = (clock::now(), clock::wall_offset());
        for _ in 0..most {
            let envelope = match sys::receive_message(socket, &mut self.buffer) {
                Ok(envelope) => envelope,
                Err(error) if sys::is_transient(&error) => return,
                // An ICMP error about an earlier reply.
                Err(_) => continue,
            };
            let Some(peer) = envelope.from.filter(|peer| peer.port() != 0) else { continue };
            let now = clock::now();
            let stamped = envelope.ancillary.stamp.map(|stamp| wall.moment(stamp).min(now));
            let arrived = stamped.filter(|&arrived| now.since(arrived).as_secs() < 5).unwrap_or(now);
            let mut local = envelope.ancillary.to.filter(|_| bound.ip().is_unspecified()).unwrap_or(bound);
            local.set_port(bound.port());
            let (bytes, segment) = (&self.buffer[..envelope.len], envelope.ancillary.segment);
            // Of joined datagrams only the headers are kept, and a probe needs more.
            let piece = segment.filter(|_| is_beside_stream(bytes)).unwrap_or(bytes.len());
            for bytes in bytes.chunks(piece.max(1)) {
                let message = Headers::new(bytes, segment, arrived).with_tos(envelope.ancillary.tos);
                into.push_back(Received { key: (peer, local.ip()), local, listener, message });
            }
            if stamped.is_some_and(|arrived| arrived > began) {
                return;
            }
        }
    }

    /// The way to `peer` through a listener, from the address that it sent to.
    pub fn through_listener(&self, listener: usize, local: SocketAddr, peer: SocketAddr) -> PeerSocket {
        let (socket, bound) = &self.listeners[listener];
        let route = sys::Route { peer, source: bound.ip().is_unspecified().then_some(local) };
        PeerSocket { raw: Arc::clone(socket), route: Some(route) }
    }

    /// Sends one datagram with the marking that it asks for, unless the server has one of its own.
    pub fn send_marked(&self, socket: &PeerSocket, ipv6: bool, bytes: &[u8], tos: u8) {
        let mark = |tos: u8| {
            let options = SocketOptions { tos: Some(tos), ..SocketOptions::default() };
            net::configure(&socket.raw, Transport::Udp, ipv6, &options).is_ok()
        };
        let marked = tos != 0 && self.site.plan.socket.tos.is_none() && mark(tos);
        // The prober counts it as lost.
        let _ = socket.send(bytes);
        if marked {
            mark(0);
        }
    }

    /// Between its bind and its connect, a new socket takes every stranger's datagrams. The kernel may deliver one
    /// long after it has chosen the socket, where many share the port, and another stream would then swallow it.
    /// An anchor is a listener on the same address that gets them instead.
    fn has_anchor(&mut self, local: SocketAddr) -> bool {
        if let Some(&known) = self.anchored.get(&local) {
            return known;
        }
        if self.anchored.len() >= MAX_ANCHORS {
            return false;
        }
        // Every socket gets a copy of a broadcast or a multicast.
        let anchor = interfaces::with_address(local.ip()).and_then(|_| self.open_anchor(local));
        let is_open = anchor.is_some();
        self.listeners.extend(anchor.map(|socket| (Arc::new(socket), local)));
        self.anchored.insert(local, is_open);
        is_open
    }

    fn open_anchor(&self, local: SocketAddr) -> Option<Socket> {
        let socket = self.site.open_udp_listener(local).ok()?;
        let is_bound = fast::lead_port_group(&socket)
            && sys::share_port(&socket).and_then(|()| socket.bind(&local.into())).is_ok();
        is_bound.then_some(socket)
    }

    /// A socket on the address that the client used, which takes only that client's datagrams.
    pub fn connect(&mut self, mut local: SocketAddr, peer: SocketAddr, hello: &Hello) -> Result<PeerSocket> {
        if let SocketAddr::V6(local) = &mut local
            && !local.ip().is_unicast_link_local()
            && !local.ip().is_multicast()
        {
            local.set_scope_id(0);
        }
        let (rate, may_join) = hello.udp_needs();
        let socket = self.site.open_udp(local, &self.site.plan.socket, may_join)?;
        if self.has_anchor(local) {
            fast::join_port_group(&socket);
        }
        let plan = &self.site.plan;
        net::size_udp_buffers(&socket, &plan.socket, rate);
        let bound = sys::share_port(&socket).and_then(|()| socket.bind(&local.into()));
        bound.and_then(|()| socket.connect(&peer.into())).doing("cannot open a socket for the stream")?;
        if local.ip().is_multicast() {
            net::join_group(&socket, local, self.site.multicast_source, plan.local.device.as_deref())?;
        }
        PeerSocket::new(socket).doing("cannot open a socket for the stream")
    }
}
