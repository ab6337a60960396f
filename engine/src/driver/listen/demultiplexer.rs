//! The thread of a UDP port. It hands a stream over to its own socket without losing or reordering a datagram.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use socket2::Socket;

use super::queue::{ArrivalQueue, Incoming};
use super::routes::{FlowLease, Route, Routes, Tables};
use super::site::Site;
use crate::backend::MAX_MESSAGE;
use crate::error::{Context, Error, Result};
use crate::lock::lock;
use crate::net;
use crate::plan::{SocketOptions, Transport};
use crate::protocol::arrival::{Arrival, Hello};
use crate::protocol::udp_gate::{FlowKey, Sorted};
use crate::stream::Mailbox;
use crate::sys::{self, Interest, PeerSocket, clock, fast};
use crate::units::Moment;
use crate::wire::datagram::is_beside_stream;
use crate::wire::headers::Headers;

const MESSAGES_PER_TURN: usize = 64;
/// Bounds on one turn, under a flood.
const MAX_BACKLOG: usize = 1 << 15;
const MAX_NEW_FLOWS: usize = 256;
const EXPIRY_PERIOD: Duration = Duration::from_secs(5);

struct Received {
    key: FlowKey,
    /// The address that it was sent to.
    local: SocketAddr,
    message: Headers,
}

/// One turn's work.
#[derive(Default)]
struct Turn {
    unread: VecDeque<Received>,
    routed: Vec<(FlowKey, Headers)>,
    /// Each with the queue that it is for.
    opened: Vec<(FlowKey, Incoming, Weak<ArrivalQueue>)>,
    failed: Vec<(Weak<ArrivalQueue>, Error)>,
}

/// What a port shares with its thread.
pub(super) struct Port {
    pub routes: Arc<Routes>,
    pub closing: AtomicBool,
}

pub(super) struct Demultiplexer {
    site: Arc<Site>,
    port: Arc<Port>,
    buffer: Vec<u8>,
    flows_opened: u64,
}

impl Demultiplexer {
    pub fn new(site: Arc<Site>, port: Arc<Port>) -> Self {
        Self { site, port, buffer: vec![0; MAX_MESSAGE], flows_opened: 0 }
    }

    pub fn run(mut self) {
        let shared = Arc::clone(&self.port.routes);
        let sockets = shared.listeners.iter().map(|(socket, _)| &**socket).chain([shared.waker.socket()]);
        let (sockets, mut next_expiry) = (sockets.map(|socket| (socket, Interest::Read)), None);
        while !self.port.closing.load(Ordering::SeqCst) {
            let ready = sys::wait_any(sockets.clone(), next_expiry.map(|at: Moment| at.since(clock::now())))
                .unwrap_or_default();
            if ready.last().is_none_or(|&woken| woken) {
                shared.waker.clear();
            }
            for ((socket, address), _) in shared.listeners.iter().zip(ready).filter(|(_, ready)| *ready) {
                self.serve(socket, *address);
            }
            // An idle port sets no timer.
            let now = clock::now();
            if next_expiry.is_none_or(|at| now >= at) {
                next_expiry = lock(&shared.tables).gate.expire(now).then(|| now + EXPIRY_PERIOD);
            }
        }
    }

    /// Reads up to `most` messages, and none that arrived after the call but the first of those.
    fn drain(&mut self, socket: &Socket, bound: SocketAddr, most: usize, into: &mut VecDeque<Received>) {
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
                let message = Headers::new(bytes, segment, arrived);
                into.push_back(Received { key: (peer, local.ip()), local, message });
            }
            if stamped.is_some_and(|arrived| arrived > began) {
                return;
            }
        }
    }

    fn serve(&mut self, listener: &Arc<Socket>, bound: SocketAddr) {
        let (mut turn, shared) = (Turn::default(), Arc::clone(&self.port.routes));
        let drops_before = fast::socket_drops(listener).unwrap_or(0);
        self.drain(listener, bound, MESSAGES_PER_TURN, &mut turn.unread);
        let mut tables = lock(&shared.tables);
        let mut caught_up_with = 0;
        while let Some(received) = turn.unread.pop_front() {
            self.sort(received, (listener, bound), &mut tables, &mut turn);
            // What reached the listener before a new socket was connected must reach its stream first.
            if turn.unread.is_empty() && turn.opened.len() > caught_up_with && caught_up_with < MAX_NEW_FLOWS
            {
                caught_up_with = turn.opened.len();
                self.drain(listener, bound, MAX_BACKLOG, &mut turn.unread);
            }
        }
        turn.routed.sort_by_key(|(_, message)| message.arrived);
        let mut posted: Vec<(FlowKey, Headers)> = Vec::new();
        for (key, message) in turn.routed {
            let Some(route) = tables.routes.get(&key) else { continue };
            if route.doubled {
                // Both sockets may have had a copy during the handover. After it, only the stream's own counts.
                let is_new = turn.opened.iter().any(|(opened, ..)| *opened == key);
                if !is_new
                    || posted
                        .iter()
                        .rev()
                        .take(64)
                        .any(|(other, seen)| *other == key && seen.first() == message.first())
                {
                    continue;
                }
                posted.push((key, message.clone()));
            }
            route.mailbox.post(message);
        }
        for (key, ..) in &turn.opened {
            let dropped = fast::socket_drops(listener).unwrap_or(0).saturating_sub(drops_before);
            tables.routes.get(key).into_iter().for_each(|route| route.mailbox.note_drops(dropped as usize));
        }
        // A flow that no one takes is dropped, and that needs the tables.
        drop(tables);
        for (_, incoming, queue) in turn.opened {
            if let Some(queue) = queue.upgrade() {
                queue.offer(incoming, true);
            }
        }
        for (queue, error) in turn.failed {
            if let Some(queue) = queue.upgrade() {
                queue.fail(error);
            }
        }
    }

    /// Sends one datagram with the marking that it asks for, unless the server has one of its own.
    fn send_marked(&self, socket: &PeerSocket, ipv6: bool, bytes: &[u8], tos: u8) {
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

    fn sort(
        &mut self,
        received: Received,
        (listener, bound): (&Arc<Socket>, SocketAddr),
        tables: &mut Tables,
        turn: &mut Turn,
    ) {
        let Received { key, local, message } = received;
        let route = sys::Route { peer: key.0, source: bound.ip().is_unspecified().then_some(local) };
        let through_listener = PeerSocket { raw: Arc::clone(listener), route: Some(route) };
        // Whoever misses a reply asks again.
        let reply = |bytes: &[u8]| drop((!local.ip().is_multicast()).then(|| through_listener.send(bytes)));
        let (hello, at, first, test) =
            match tables.routes.get(&key).map(|route| route.hello.answer_to_repeat(&message)) {
                Some(Some(answer)) => return reply(answer),
                Some(None) => return turn.routed.push((key, message)),
                None => match tables.gate.sort(key, message, clock::now()) {
                    Sorted::Ignore => return,
                    Sorted::Reply(bytes) => return reply(&bytes),
                    Sorted::ProbeReply { bytes, tos } => {
                        return self.send_marked(&through_listener, local.is_ipv6(), &bytes, tos);
                    }
                    Sorted::Open { hello, at, first, test } => (hello, at, first, test),
                },
            };
        let wants_own = sys::CONNECTED_UDP_SHARES_PORT && !self.site.plan.single_udp_socket;
        let socket = match wants_own.then(|| self.connect(local, key.0, &hello)) {
            None => through_listener.clone(),
            Some(Ok(socket)) => socket,
            Some(Err(error)) => {
                tables.gate.refuse(key, &hello, &error.to_string(), clock::now());
                return match test {
                    Some(test) => turn.failed.push((test, error)),
                    None => self.site.arrivals.note(format!("refused {}: {error}", key.0)),
                };
            }
        };
        let (multicast, (mailbox, inbox)) = (local.ip().is_multicast(), Mailbox::new());
        tables.routes.insert(key, Route { mailbox, hello: hello.clone(), doubled: multicast && wants_own });
        if wants_own {
            if multicast {
                self.port.routes.filter_doubles(tables);
            }
            // Between its bind and its connect, the socket took datagrams that were meant for the listener.
            let mut taken = VecDeque::new();
            self.drain(&socket.raw, local, MAX_BACKLOG, &mut taken);
            turn.unread.extend(taken.into_iter().filter(|other| !multicast || other.key == key));
        }
        self.flows_opened += 1;
        let lease = FlowLease { routes: Arc::clone(&self.port.routes), key };
        let arrival = Arrival { peer: key.0, hello, opened: at, at, serial: self.flows_opened };
        let queue = test.unwrap_or_else(|| Arc::downgrade(&self.site.arrivals));
        turn.opened.push((key, Incoming { arrival, socket, flow: Some((inbox, lease)) }, queue));
        turn.routed.extend(first.into_iter().map(|message| (key, message)));
    }

    /// A socket on the address that the client used, which takes only that client's datagrams.
    fn connect(&self, mut local: SocketAddr, peer: SocketAddr, hello: &Hello) -> Result<PeerSocket> {
        let plan = &self.site.plan;
        if let SocketAddr::V6(local) = &mut local
            && !local.ip().is_unicast_link_local()
            && !local.ip().is_multicast()
        {
            local.set_scope_id(0);
        }
        let (rate, may_join) = hello.udp_needs();
        let socket = self.site.open_udp(local, &plan.socket, may_join)?;
        net::size_udp_buffers(&socket, &plan.socket, rate);
        let bound = sys::share_port(&socket).and_then(|()| socket.bind(&local.into()));
        bound.and_then(|()| socket.connect(&peer.into())).doing("cannot open a socket for the stream")?;
        if local.ip().is_multicast() {
            net::join_group(&socket, local, self.site.multicast_source, plan.local.device.as_deref())?;
        }
        PeerSocket::new(socket).doing("cannot open a socket for the stream")
    }
}
