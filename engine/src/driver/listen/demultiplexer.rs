//! The thread of a UDP port. It hands a stream over to its own socket without losing or reordering a datagram.

use std::collections::{HashMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use socket2::Socket;

use super::queue::{ArrivalQueue, Incoming};
use super::routes::{FlowLease, Route, Routes, Tables};
use super::site::Site;
use crate::backend::MAX_MESSAGE;
use crate::error::{Context, Result};
use crate::lock::lock;
use crate::net;
use crate::protocol::arrival::{Arrival, FlowKey, Hello, Sorted};
use crate::stream::Mailbox;
use crate::sys::{self, Interest, PeerSocket, clock, fast};
use crate::units::Moment;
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
    opened: Vec<(FlowKey, Incoming)>,
}

/// What a port shares with its thread.
pub(super) struct Port {
    pub routes: Arc<Routes>,
    /// The test that awaits streams from each address.
    pub awaited: Mutex<HashMap<IpAddr, Arc<ArrivalQueue>>>,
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
            let message = Headers::new(&self.buffer[..envelope.len], envelope.ancillary.segment, arrived);
            into.push_back(Received { key: (peer, local.ip()), local, message });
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
                let is_new = turn.opened.iter().any(|(opened, _)| *opened == key);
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
        for (key, _) in &turn.opened {
            let dropped = fast::socket_drops(listener).unwrap_or(0).saturating_sub(drops_before);
            tables.routes.get(key).into_iter().for_each(|route| route.mailbox.note_drops(dropped as usize));
        }
        // A flow that no one takes is dropped, and that needs the tables.
        drop(tables);
        for (key, incoming) in turn.opened {
            let test = incoming
                .arrival
                .hello
                .is_awaited()
                .then(|| lock(&self.port.awaited).get(&key.0.ip()).cloned());
            test.unwrap_or(Some(Arc::clone(&self.site.arrivals))).map(|queue| queue.offer(incoming, true));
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
        let is_awaited = |address: IpAddr| lock(&self.port.awaited).contains_key(&address);
        let (hello, at, first) =
            match tables.routes.get(&key).map(|route| route.hello.answer_to_repeat(&message)) {
                Some(Some(answer)) => return reply(answer),
                Some(None) => return turn.routed.push((key, message)),
                None => match tables.gate.sort(key, message, is_awaited) {
                    Sorted::Ignore => return,
                    Sorted::Reply(bytes) => return reply(&bytes),
                    Sorted::Open(hello, at, first) => (hello, at, first),
                },
            };
        let wants_own = sys::CONNECTED_UDP_SHARES_PORT && !self.site.plan.single_udp_socket;
        let socket = match wants_own.then(|| self.connect(local, key.0, &hello)) {
            None => through_listener.clone(),
            Some(Ok(socket)) => socket,
            Some(Err(error)) => {
                tables.gate.refuse(key, &hello, &error.to_string(), clock::now());
                return self.site.arrivals.note(format!("refused {}: {error}", key.0));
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
        turn.opened.push((key, Incoming { arrival, socket, flow: Some((inbox, lease)) }));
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
