//! The thread of a UDP port. It hands a stream over to its own socket, with the datagrams that came before, in order.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::drops::RecentDrops;
use super::port_sockets::{MAX_BACKLOG, PortSockets, Received};
use super::queue::{ArrivalQueue, Incoming};
use super::routes::{FlowLease, Route, Routes, Tables};
use super::site::Site;
use crate::error::Error;
use crate::lock::lock;
use crate::protocol::arrival::{Arrival, Hello};
use crate::protocol::udp_gate::{FlowKey, Sorted};
use crate::stream::Mailbox;
use crate::sys::{self, Interest, PeerSocket, clock};
use crate::units::Moment;
use crate::wire::headers::Headers;

const MESSAGES_PER_TURN: usize = 64;
/// Bounds one turn, under a flood. Further flows wait for the next.
const MAX_NEW_FLOWS: usize = 256;
const EXPIRY_PERIOD: Duration = Duration::from_secs(5);
/// Allows for the kernel's search for a datagram's socket, which passes every socket of the port.
const LOOKUP_PER_SOCKET: Duration = Duration::from_nanos(500);
const LONGEST_LOOKUP: Duration = Duration::from_micros(500);

/// A stream's socket that may hold other senders' datagrams. Without an anchor it took them between its bind and its
/// connect. With one, a search that met it during its connect still ends in it.
struct NewSocket {
    socket: PeerSocket,
    key: FlowKey,
    local: SocketAddr,
    listener: usize,
    /// When such a search is over, unless its core has stalled. The datagram then counts for the wrong stream.
    settled: Moment,
}

/// One turn's work.
#[derive(Default)]
struct Turn {
    unread: VecDeque<Received>,
    new_sockets: VecDeque<NewSocket>,
    /// What those held. The listeners may still hold older datagrams of the same senders.
    early: Vec<Received>,
    /// How many flows had been opened when the listeners were last emptied.
    caught_up_with: usize,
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
    sockets: PortSockets,
    /// What the gate is to see again, and when.
    deferred: Vec<(Moment, Received)>,
    drops: RecentDrops,
    flows_opened: u64,
}

impl Demultiplexer {
    pub fn new(site: Arc<Site>, port: Arc<Port>) -> Self {
        let sockets = PortSockets::new(Arc::clone(&site), port.routes.listeners.clone());
        Self { site, port, sockets, deferred: Vec::new(), drops: RecentDrops::default(), flows_opened: 0 }
    }

    pub fn run(mut self) {
        let shared = Arc::clone(&self.port.routes);
        let mut next_expiry: Option<Moment> = None;
        while !self.port.closing.load(Ordering::SeqCst) {
            let sockets = self.sockets.listeners().chain([shared.waker.socket()]);
            let timer = self.deferred.iter().map(|&(until, _)| until).chain(next_expiry).min();
            let timeout = timer.map(|at| at.since(clock::now()));
            let mut ready =
                sys::wait_any(sockets.map(|socket| (socket, Interest::Read)), timeout).unwrap_or_default();
            if ready.pop().is_none_or(|woken| woken) {
                shared.waker.clear();
            }
            let (mut turn, now) = (Turn::default(), clock::now());
            let due = self.deferred.extract_if(.., |&mut (until, _)| until <= now);
            turn.unread.extend(due.map(|(_, received)| received));
            for listener in (0..ready.len()).filter(|&listener| ready[listener]) {
                self.sockets.read_listener(listener, MESSAGES_PER_TURN, &mut turn.unread);
            }
            self.serve(turn);
            // An idle port sets no timer.
            if next_expiry.is_none_or(|at| now >= at) {
                next_expiry = lock(&shared.tables).gate.expire(now).then(|| now + EXPIRY_PERIOD);
            }
        }
    }

    fn serve(&mut self, mut turn: Turn) {
        let shared = Arc::clone(&self.port.routes);
        let mut tables = lock(&shared.tables);
        while let Some(received) = turn.unread.pop_front() {
            if turn.caught_up_with < MAX_NEW_FLOWS || tables.routes.contains_key(&received.key) {
                self.sort(received, &mut tables, &mut turn);
            } else {
                self.deferred.push((received.message.arrived, received));
            }
            self.empty_new_sockets(&mut turn);
            if turn.unread.is_empty() {
                self.catch_up(&mut turn);
            }
        }
        post_routed(&mut turn, &tables);
        self.drops.note(self.sockets.take_drops(), clock::now());
        for (key, ..) in &turn.opened {
            // No other stream sends before it has its socket.
            if let Some(route @ Route { hello: Hello::ClassicUdp(_), .. }) = tables.routes.get(key) {
                route.mailbox.note_drops(self.drops.charge(key.0.ip()) as usize);
            }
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

    /// Reads those that have settled, and waits for the others if there is nothing else to do.
    fn empty_new_sockets(&mut self, turn: &mut Turn) {
        while let Some(new) = turn.new_sockets.front() {
            if clock::now() >= new.settled {
                let mut taken = VecDeque::new();
                self.sockets.read(&new.socket.raw, new.local, new.listener, MAX_BACKLOG, &mut taken);
                let multicast = new.local.ip().is_multicast();
                turn.early.extend(taken.into_iter().filter(|other| !multicast || other.key == new.key));
                turn.new_sockets.pop_front();
            } else if turn.unread.is_empty() {
                // A sleep could lose the core for long, while the listeners fill.
                std::hint::spin_loop();
            } else {
                return;
            }
        }
    }

    /// What reached a listener before a new socket was connected comes before what that socket took: a flow's first
    /// datagrams may be the only ones with its settings.
    fn catch_up(&mut self, turn: &mut Turn) {
        if turn.opened.len() > turn.caught_up_with {
            turn.caught_up_with = turn.opened.len();
            let count = self.sockets.listeners().len();
            for listener in 0..count {
                self.sockets.read_listener(listener, MAX_BACKLOG, &mut turn.unread);
            }
        }
        turn.unread.extend(turn.early.drain(..));
        turn.unread.make_contiguous().sort_by_key(|received| received.message.arrived);
    }

    fn sort(&mut self, received: Received, tables: &mut Tables, turn: &mut Turn) {
        let Received { key, local, listener, message } = received;
        let through_listener = self.sockets.through_listener(listener, local, key.0);
        // Whoever misses a reply asks again.
        let reply = |bytes: &[u8]| drop((!local.ip().is_multicast()).then(|| through_listener.send(bytes)));
        let sorted = match tables.routes.get(&key).map(|route| route.hello.answer_to_repeat(&message)) {
            Some(Some(answer)) => tables.gate.reply(key, answer.to_vec(), clock::now()),
            Some(None) => return turn.routed.push((key, message)),
            None => tables.gate.sort(key, message, clock::now()),
        };
        let (hello, at, first, test) = match sorted {
            Sorted::Ignore => return,
            Sorted::Reply(bytes) => return reply(&bytes),
            Sorted::ProbeReply { bytes, tos } => {
                return self.sockets.send_marked(&through_listener, local.is_ipv6(), &bytes, tos);
            }
            Sorted::Defer { datagram, until } => {
                return self.deferred.push((until, Received { key, local, listener, message: *datagram }));
            }
            Sorted::Fail { tests, error, reply: answer } => {
                if let Some(answer) = answer {
                    reply(&answer);
                }
                return turn.failed.extend(tests.into_iter().map(|test| (test, error.clone())));
            }
            Sorted::Open { hello, at, first, test } => (hello, at, first, test),
        };
        let wants_own = sys::CONNECTED_UDP_SHARES_PORT && !self.site.plan.single_udp_socket;
        let socket = match wants_own.then(|| self.sockets.connect(local, key.0, &hello)) {
            None => through_listener.clone(),
            Some(Ok(socket)) => socket,
            Some(Err(error)) => {
                if let Some(refusal) = tables.gate.refuse(key, &hello, &error.to_string(), clock::now()) {
                    reply(&refusal);
                }
                return match test {
                    Some(test) => turn.failed.push((test, error)),
                    None => self.site.arrivals.note(format!("refused {}: {error}", key.0)),
                };
            }
        };
        let multicast = local.ip().is_multicast();
        let (mailbox, inbox) = Mailbox::new();
        tables.routes.insert(key, Route { mailbox, hello: hello.clone(), doubled: multicast && wants_own });
        if wants_own {
            if multicast {
                self.port.routes.filter_doubles(tables);
            }
            let settled = clock::now() + (LOOKUP_PER_SOCKET * tables.routes.len() as u32).min(LONGEST_LOOKUP);
            turn.new_sockets.push_back(NewSocket { socket: socket.clone(), key, local, listener, settled });
        }
        self.flows_opened += 1;
        let lease = FlowLease { routes: Arc::clone(&self.port.routes), key };
        let arrival = Arrival { peer: key.0, hello, opened: at, at, serial: self.flows_opened };
        let queue = test.unwrap_or_else(|| Arc::downgrade(&self.site.arrivals));
        turn.opened.push((
            key,
            Incoming { arrival, socket, flow: Some((inbox, lease)), shortage: None },
            queue,
        ));
        turn.routed.extend(first.into_iter().map(|message| (key, message)));
    }
}

/// Gives each stream what was read for it, in the order of its arrival.
fn post_routed(turn: &mut Turn, tables: &Tables) {
    turn.routed.sort_by_key(|(_, message)| message.arrived);
    let mut posted: Vec<(FlowKey, Headers)> = Vec::new();
    for (key, message) in turn.routed.drain(..) {
        let Some(route) = tables.routes.get(&key) else { continue };
        if route.doubled {
            // Both sockets may have had a copy during the handover. After it, only the stream's own counts.
            let is_new = turn.opened.iter().any(|(opened, ..)| *opened == key);
            let is_copy =
                |(other, seen): &(FlowKey, Headers)| *other == key && seen.first() == message.first();
            if !is_new || posted.iter().rev().take(64).any(is_copy) {
                continue;
            }
            posted.push((key, message.clone()));
        }
        route.mailbox.post(message);
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::net::UdpSocket;
    use std::sync::Mutex;

    use super::*;
    use crate::plan::ServerPlan;
    use crate::protocol::classic::datagram::bare_header;
    use crate::protocol::classic::settings::Settings;
    use crate::protocol::packed::side::opener;
    use crate::protocol::udp_gate::UdpGate;
    use crate::sys::Waker;
    use crate::units::Stamp;
    use crate::wire::datagram::Layout;

    #[test]
    fn data_that_another_streams_socket_took_does_not_overtake_its_settings() {
        let plan = Arc::new(ServerPlan { classic_udp: true, ..ServerPlan::new(0) });
        let site = Arc::new(Site::new(&plan).unwrap());
        let [other, sender] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
        let mut local: SocketAddr = "0.0.0.0:0".parse().unwrap();
        let listener = Arc::new(site.open_udp_listener(local).unwrap());
        listener.bind(&local.into()).and_then(|()| sys::share_port(&listener)).unwrap();
        let bound = listener.local_addr().unwrap().as_socket().unwrap();
        local = ([127, 0, 0, 1], bound.port()).into();

        let settings = Settings { streams: 40, port: 5001, ..Settings::default() };
        sender.send_to(&opener(settings.to_udp()), local).unwrap();
        assert_eq!(sys::wait_any([(&*listener, Interest::Read)].into_iter(), None).unwrap(), [true]);
        let data_of = |socket: &UdpSocket, arrived: Moment| {
            [0, 1].map(|sequence| {
                let mut datagram = bare_header();
                Layout::Id64.stamp(&mut datagram, 20, sequence, Stamp(0));
                let key = (socket.local_addr().unwrap(), local.ip());
                Received { key, local, listener: 0, message: Headers::new(&datagram, None, arrived) }
            })
        };
        let unread = data_of(&other, clock::now()).into();
        let early = data_of(&sender, clock::now() + Duration::from_millis(500)).into();

        let tables = Mutex::new(Tables { routes: Default::default(), gate: UdpGate::new(&plan) });
        let routes =
            Arc::new(Routes { listeners: vec![(listener, bound)], tables, waker: Waker::new().unwrap() });
        let port = Arc::new(Port { routes, closing: AtomicBool::new(false) });
        Demultiplexer::new(Arc::clone(&site), port).serve(Turn { unread, early, ..Turn::default() });
        let arrivals = site.arrivals.take();
        assert_eq!(arrivals.last().unwrap().arrival.hello.settings().streams, 40);
    }
}
