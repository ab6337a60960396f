//! The thread of a UDP port. It hands a stream over to its own socket without losing or reordering a datagram.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use socket2::Socket;

use super::{FlowLease, Route, Shared, Tables, UdpFlow, open_socket};
use crate::backend::{MAX_MESSAGE, Message};
use crate::error::{Context, Result};
use crate::listen::strangers::{Farewell, FlowKey, Verdict, is_request};
use crate::listen::{Arrival, Site};
use crate::stream::{Mailbox, Parcel};
use crate::sys::clock::{self, WallOffset};
use crate::sys::{self, Link, fast};
use crate::units::{ByteCount, Moment};
use crate::wire::datagram::Dialect;
use crate::wire::iperf3::{UDP_WELCOME, is_udp_hello};
use crate::wire::settings::Settings;
use crate::{lock, net};

const MESSAGES_PER_TURN: usize = 64;
/// Bounds on one turn, under a flood.
const MAX_BACKLOG: usize = 1 << 15;
const MAX_NEW_FLOWS: usize = 256;
const EXPIRY_PERIOD: Duration = Duration::from_secs(5);

struct Received {
    key: FlowKey,
    /// The address that it was sent to.
    local: SocketAddr,
    parcel: Parcel,
}

/// One turn's work.
#[derive(Default)]
struct Turn {
    unread: VecDeque<Received>,
    routed: Vec<(FlowKey, Parcel)>,
    opened: Vec<(UdpFlow, bool)>,
}

pub(super) struct Porter {
    site: Arc<Site>,
    shared: Arc<Shared>,
    buffer: Vec<u8>,
}

impl Porter {
    pub fn new(site: Arc<Site>, shared: Arc<Shared>) -> Self {
        Self { site, shared, buffer: vec![0; MAX_MESSAGE] }
    }

    pub fn run(mut self) {
        let shared = Arc::clone(&self.shared);
        let sockets: Vec<&Socket> =
            shared.listeners.iter().map(|(socket, _)| &**socket).chain([shared.waker.socket()]).collect();
        let mut next_expiry = None;
        while !shared.closing.load(Ordering::SeqCst) {
            let ready = sys::wait_any(&sockets, next_expiry.map(|at: Moment| at.since(clock::now())))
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
                next_expiry = lock(&shared.tables).strangers.expire(now).then(|| now + EXPIRY_PERIOD);
            }
        }
    }

    /// Reads up to `most` messages, and none that arrived after the call but the first of those.
    fn drain(&mut self, socket: &Socket, bound: SocketAddr, most: usize, into: &mut VecDeque<Received>) {
        let (began, wall) = (clock::now(), WallOffset::measure());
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
            let parcel = Parcel::new(
                Message { bytes: &self.buffer[..envelope.len], ancillary: envelope.ancillary },
                arrived,
            );
            into.push_back(Received { key: (peer, local.ip()), local, parcel });
            if stamped.is_some_and(|arrived| arrived > began) {
                return;
            }
        }
    }

    fn serve(&mut self, listener: &Arc<Socket>, bound: SocketAddr) {
        let (mut turn, shared) = (Turn::default(), Arc::clone(&self.shared));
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
        turn.routed.sort_by_key(|(_, parcel)| parcel.arrived);
        let mut posted: Vec<(FlowKey, Parcel)> = Vec::new();
        for (key, parcel) in turn.routed {
            let Some(route) = tables.routes.get(&key) else { continue };
            if route.doubled {
                // Both sockets may have had a copy during the handover. After it, only the stream's own counts.
                let is_new = turn.opened.iter().any(|(flow, _)| flow.lease.key == key);
                if !is_new
                    || posted
                        .iter()
                        .rev()
                        .take(64)
                        .any(|(other, seen)| *other == key && seen.head() == parcel.head())
                {
                    continue;
                }
                posted.push((key, parcel.clone()));
            }
            route.mailbox.post(parcel);
        }
        let mut to_tests = Vec::new();
        for (flow, iperf3) in turn.opened {
            let dropped = fast::socket_drops(listener).unwrap_or(0).saturating_sub(drops_before);
            tables
                .routes
                .get(&flow.lease.key)
                .into_iter()
                .for_each(|route| route.mailbox.note_drops(dropped as usize));
            to_tests.push((tables.awaited.get(&flow.peer.ip()).filter(|_| iperf3).cloned(), flow));
        }
        // A flow that no one takes is dropped, and that needs the tables.
        drop(tables);
        for (test, flow) in to_tests {
            match test {
                Some(test) => drop(test.send(flow)),
                None => self.site.post(Arrival::ClassicUdp(Box::new(flow))),
            }
        }
    }

    fn sort(
        &mut self,
        received: Received,
        (listener, bound): (&Arc<Socket>, SocketAddr),
        tables: &mut Tables,
        turn: &mut Turn,
    ) {
        let Received { key, local, parcel } = received;
        let route = sys::Route { peer: key.0, source: bound.ip().is_unspecified().then_some(local) };
        let through_listener = Link { socket: Arc::clone(listener), route: Some(route) };
        // Whoever misses a reply asks again.
        let reply = |bytes: &[u8]| drop((!local.ip().is_multicast()).then(|| through_listener.send(bytes)));
        let hello = is_udp_hello(parcel.head());
        let parcels = match tables.routes.get(&key) {
            Some(route) if route.iperf3 && hello => return reply(&UDP_WELCOME),
            Some(_) => return turn.routed.push((key, parcel)),
            None if hello && tables.awaited.contains_key(&key.0.ip()) => vec![parcel],
            None if !self.site.plan.classic_udp => return,
            None => match tables.strangers.consider(key, parcel) {
                Verdict::Ignore => return,
                Verdict::Reply(bytes) => return reply(&bytes),
                Verdict::Admit(parcels) => parcels,
            },
        };
        let first = parcels.iter().find(|parcel| is_request(parcel)).unwrap_or(&parcels[0]);
        let (settings, now) = (Settings::from_udp(first.head()), clock::now());
        let wants_own = sys::CONNECTED_UDP_SHARES_PORT && !self.site.plan.single_udp_socket;
        let link = match wants_own.then(|| self.connect(local, key.0, &settings)) {
            None => through_listener.clone(),
            Some(Ok(link)) => link,
            Some(Err(error)) => {
                tables.strangers.part_with(key, Farewell::Refusal(error.to_string()), now);
                return self.site.post(Arrival::Oddity(format!("refused {}: {error}", key.0)));
            }
        };
        let (multicast, (mailbox, inbox)) = (local.ip().is_multicast(), Mailbox::new());
        tables.routes.insert(key, Route { mailbox, doubled: multicast && wants_own, iperf3: hello });
        if wants_own {
            if multicast {
                self.shared.filter_doubles(tables);
            }
            // Between its bind and its connect, the socket took datagrams that were meant for the listener.
            let mut taken = VecDeque::new();
            self.drain(&link.socket, local, MAX_BACKLOG, &mut taken);
            turn.unread.extend(taken.into_iter().filter(|other| !multicast || other.key == key));
        }
        let proved =
            settings.ringperf.is_some_and(|own| tables.strangers.is_proof(own.token, key.0.ip(), now));
        let reply_limit =
            if proved || tables.strangers.is_harmless(key.0.ip()) { usize::MAX } else { first.size };
        let lease = FlowLease {
            shared: Arc::clone(&self.shared),
            key,
            layout: Dialect::recognise(first.head()).layout,
            reply_limit,
        };
        let size =
            ByteCount(
                parcels[parcels.len() - 1].size.max(if is_request(first) { 0 } else { first.size }) as u64
            );
        let flow = UdpFlow {
            link,
            peer: key.0,
            inbox,
            lease,
            settings,
            size,
            at: parcels[0].arrived,
            multicast,
            proved,
        };
        turn.opened.push((flow, hello));
        turn.routed.extend(parcels.into_iter().filter(|_| !hello).map(|parcel| (key, parcel)));
    }

    /// A socket on the address that the client used, which takes only that client's datagrams.
    fn connect(&self, mut local: SocketAddr, peer: SocketAddr, settings: &Settings) -> Result<Link> {
        let plan = &self.site.plan;
        if let SocketAddr::V6(local) = &mut local
            && !local.ip().is_unicast_link_local()
            && !local.ip().is_multicast()
        {
            local.set_scope_id(0);
        }
        let socket = open_socket(&self.site, local, &plan.socket)?;
        // Real clients announce their default rate when they have no limit.
        let rate = settings.rate.filter(|rate| rate.0 > 0 && settings.ringperf.is_some());
        net::size_udp_buffers(&socket, &plan.socket, rate);
        let bound = sys::share_port(&socket).and_then(|()| socket.bind(&local.into()));
        bound.and_then(|()| socket.connect(&peer.into())).doing("cannot open a socket for the stream")?;
        if local.ip().is_multicast() {
            net::join_group(&socket, local, self.site.multicast_source, plan.local.device.as_deref())?;
        }
        Link::new(socket).doing("cannot open a socket for the stream")
    }
}
