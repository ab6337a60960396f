//! Accepts TCP connections, and reads from each until it is clear what it is.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use socket2::Socket;

use super::echo::Echo;
use super::queue::Incoming;
use super::site::{Site, cannot_listen, receive_buffer};
use super::waiting::{Step, Waiting};
use crate::error::{Context, Error, ErrorKind, Result};
use crate::lock::lock;
use crate::net;
use crate::plan::{SocketOptions, Transport};
use crate::protocol::arrival::refusal_to_silent_client;
use crate::report::Event;
use crate::sys::{self, Interest, PeerSocket, Waker, clock};
use crate::units::{ByteCount, Moment};

const BACKLOG: i32 = 4096;
const MAX_WAITING: usize = 4096;
const ACCEPTS_PER_TURN: usize = 256;
/// A connection gets this long to speak before it is closed to make room for a newer one.
const LEAST_STAY: Duration = Duration::from_millis(250);
/// While there is no room, new connections stay in the kernel's backlog.
const ACCEPT_PAUSE: Duration = Duration::from_millis(5);

pub(super) struct TcpListeners {
    listeners: Vec<(Socket, SocketAddr)>,
    waiting: VecDeque<Waiting>,
    accepted: u64,
    paused_until: Option<Moment>,
    site: Arc<Site>,
    /// Given up when descriptors run out, so that a client can still be accepted and told so.
    spare: Option<Waker>,
}

/// What one turn finds.
#[derive(Default)]
struct Found {
    arrivals: Vec<Incoming>,
    probers: Vec<Waiting>,
}

fn out_of_descriptors() -> Error {
    Error::new(ErrorKind::System, "the server is out of file descriptors; raise its limit with `ulimit -n`")
}

impl TcpListeners {
    pub fn open(site: &Arc<Site>) -> Result<Self> {
        let plan = &site.plan;
        let bind = |address: SocketAddr| {
            // A Multipath listener hands out plain sockets to plain clients, but does not take every option.
            let mptcp = plan.socket.mptcp || plan.socket == SocketOptions::default();
            let open = |options: &SocketOptions| {
                net::open(Transport::Tcp, address, plan.local.device.as_deref(), options)
            };
            let socket =
                open(&SocketOptions { mptcp, ..plan.socket.clone() }).or_else(|_| open(&plan.socket))?;
            if let Some(size) = plan.slow_readers_buffer() {
                socket.set_recv_buffer_size(size.as_usize()).doing("cannot set the receive buffer")?;
            }
            let one_version = if address.is_ipv6() { socket.set_only_v6(true) } else { Ok(()) };
            let bound = one_version
                .and_then(|()| sys::allow_restart(&socket))
                .and_then(|()| socket.bind(&address.into()));
            bound.and_then(|()| socket.listen(BACKLOG)).doing(cannot_listen(Transport::Tcp, address))?;
            Ok(socket)
        };
        let mut listeners = Vec::new();
        for offset in (0..plan.port_count).filter(|_| plan.tcp) {
            listeners.extend(site.bind_all(plan.port + offset, bind)?);
        }
        Ok(Self {
            listeners,
            waiting: VecDeque::new(),
            accepted: 0,
            paused_until: None,
            site: Arc::clone(site),
            spare: Waker::new().ok(),
        })
    }

    pub fn first(&self) -> Option<(SocketAddr, ByteCount)> {
        self.listeners.first().map(|(socket, address)| (*address, receive_buffer(socket)))
    }

    pub fn next(&mut self, timeout: Option<Duration>) -> Result<Vec<Incoming>> {
        self.paused_until.take_if(|until| clock::now() >= *until);
        let listeners = if self.paused_until.is_some() { &[] } else { &self.listeners[..] };
        let timers = self.waiting.iter().map(|waiting| waiting.held_until().unwrap_or(waiting.expires));
        let expiry = timers.chain(self.paused_until).min().map(|at| at.since(clock::now()));
        let waker = &self.site.arrivals.waker;
        let sockets = (listeners.iter().map(|(socket, _)| (socket, Interest::Read)))
            .chain(self.waiting.iter().map(|waiting| (&*waiting.socket.raw, waiting.interest())))
            .chain([(waker.socket(), Interest::Read)]);
        let ready = sys::wait_any(sockets, expiry.into_iter().chain(timeout).min())
            .doing("cannot wait for clients")?;
        if ready.last() == Some(&true) {
            waker.clear();
        }
        let (listeners_ready, waiting_ready) = ready.split_at(listeners.len());
        let now = clock::now();
        let mut found = Found::default();
        for (waiting, &ready) in std::mem::take(&mut self.waiting).into_iter().zip(waiting_ready) {
            self.attend(waiting, ready, now, &mut found);
        }
        for (index, _) in listeners_ready.iter().enumerate().filter(|(_, ready)| **ready) {
            self.accept(index, &mut found);
        }
        for prober in found.probers {
            self.consider_echo(prober, now);
        }
        Ok(found.arrivals)
    }

    fn attend(&mut self, mut waiting: Waiting, ready: bool, now: Moment, found: &mut Found) {
        let ready = ready || waiting.held_until().is_some_and(|due| now >= due);
        let mut step = if ready { waiting.step(now, &self.site, false) } else { Step::Wait };
        if matches!(step, Step::Drop) && waiting.is_silent() {
            if let Ok(Some(local)) = waiting.socket.raw.local_addr().map(|local| local.as_socket()) {
                self.site.arrivals.report(Event::EmptyConnection { local, peer: waiting.peer });
            }
        } else if matches!(step, Step::Wait) && now >= waiting.expires {
            if waiting.is_silent() {
                self.site.arrivals.note(format!("{} connected and sent nothing in time", waiting.peer));
            }
            step = waiting.step(now, &self.site, true);
        }
        match step {
            Step::Arrive(hello) => {
                self.spare = self.spare.take().or_else(|| Waker::new().ok());
                let shortage = self.spare.is_none().then(out_of_descriptors);
                let arrival = waiting.arrival(hello, now);
                found.arrivals.push(Incoming { arrival, socket: waiting.socket, flow: None, shortage });
            }
            Step::AskForEcho => found.probers.push(waiting),
            Step::Wait => self.waiting.push_back(waiting),
            Step::Drop => {}
        }
    }

    /// A prober that is turned down is closed at once, so that it loses no time before it tries another way.
    fn consider_echo(&mut self, mut prober: Waiting, now: Moment) {
        let peer = prober.peer.ip();
        let others = self.waiting.iter().filter(|other| other.peer.ip() == peer);
        let opening = others.clone().filter(|other| !other.is_served()).count();
        let echoes = others.filter(|other| other.is_echoed()).count();
        let handshake = self.site.plan.limits.handshake_timeout;
        if let Some(echo) = Echo::admit(peer, opening, echoes, &lock(&self.site.allowances), now, handshake) {
            prober.begin_echo(echo, now);
            self.waiting.push_back(prober);
        }
    }

    /// Accepts from a listener that is ready. Only its first connection is known to be there, so room is made only
    /// for that one.
    fn accept(&mut self, listener: usize, found: &mut Found) {
        // Half the descriptors stay free for tests.
        let room = MAX_WAITING.min(sys::descriptor_limit() / 2).max(1);
        for turn in 0..ACCEPTS_PER_TURN {
            if self.waiting.len() >= room {
                let crowded = || Error::new(ErrorKind::System, "too many connections wait at the server");
                if turn > 0 {
                    return;
                }
                if !self.evict(&if room < MAX_WAITING { out_of_descriptors() } else { crowded() }) {
                    return self.pause();
                }
            }
            let (socket, peer) = match self.listeners[listener].0.accept() {
                Ok(accepted) => accepted,
                Err(error) if sys::is_out_of_descriptors(&error) => {
                    if turn == 0 && !self.evict(&out_of_descriptors()) && self.spare.take().is_none() {
                        self.pause();
                    }
                    return;
                }
                Err(error) if sys::is_transient(&error) => return,
                // The client gave up while it waited in the backlog.
                Err(_) => continue,
            };
            let (Ok(socket), Some(peer)) = (PeerSocket::new(socket), peer.as_socket()) else { continue };
            self.accepted += 1;
            let now = clock::now();
            let waiting =
                Waiting::new(socket, peer, self.accepted, now, self.site.plan.limits.handshake_timeout);
            self.attend(waiting, true, now, found);
        }
    }

    fn pause(&mut self) {
        self.paused_until = Some(clock::now() + ACCEPT_PAUSE);
    }

    /// Closes the oldest connection that has had its time to speak, a stranger's before a test's. Says if there was one.
    fn evict(&mut self, cause: &Error) -> bool {
        let now = clock::now();
        let old =
            self.waiting.iter().enumerate().filter(|(_, waiting)| now.since(waiting.opened) >= LEAST_STAY);
        let oldest =
            old.min_by_key(|(_, waiting)| (waiting.is_served(), waiting.opened)).map(|(index, _)| index);
        let Some(evicted) = oldest.and_then(|index| self.waiting.remove(index)) else { return false };
        if evicted.is_silent() {
            // The close tells it in any case.
            let _ = evicted.socket.send(&refusal_to_silent_client(&cause.to_string()));
        }
        self.site.arrivals.note(format!("refused {}: {cause}", evicted.peer));
        true
    }
}
