//! Accepts TCP connections, and reads from each until it is clear what it is.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use socket2::Socket;

use super::queue::Incoming;
use super::response::Response;
use super::site::{Site, cannot_listen, receive_buffer};
use crate::error::{Context, Result};
use crate::net;
use crate::plan::{SocketOptions, Transport};
use crate::protocol::arrival::{Arrival, Hello, Sniffed, sniff};
use crate::protocol::channel::question::Offering;
use crate::report::Event;
use crate::sys::{self, Interest, PeerSocket, Waker, clock};
use crate::units::{ByteCount, Moment};

const BACKLOG: i32 = 4096;
const MAX_WAITING: usize = 4096;
/// Bytes that could begin a header are plain data if no more follow within this time.
const HEADER_WAIT: Duration = Duration::from_secs(1);
const ACCEPTS_PER_TURN: usize = 256;

/// A connection that has no thread: it has not said what it wants, or it wants only echoes or one reply.
struct Waiting {
    socket: PeerSocket,
    peer: SocketAddr,
    serial: u64,
    read: Vec<u8>,
    opened: Moment,
    first_byte_at: Option<Moment>,
    expires: Moment,
    echoes: bool,
    response: Option<Response>,
}

pub(super) struct TcpListeners {
    listeners: Vec<(Socket, SocketAddr)>,
    /// Oldest first.
    waiting: VecDeque<Waiting>,
    accepted: u64,
    site: Arc<Site>,
    /// Given up when descriptors run out, so that a connection can still be accepted and closed.
    spare: Option<Waker>,
}

enum Step {
    Wait,
    Drop,
    Arrive(Hello),
}

impl Waiting {
    fn held_until(&self) -> Option<Moment> {
        self.response.as_ref()?.held_until()
    }

    /// Once it has `ended`, no more of its bytes are waited for.
    fn step(&mut self, now: Moment, site: &Site, mut ended: bool) -> Step {
        let (limits, mut buffer) = (&site.plan.limits, [0; 4096]);
        loop {
            if let Some(response) = &mut self.response {
                let waits = response
                    .step(&self.socket, now, &mut buffer)
                    .is_err_and(|error| sys::is_transient(&error));
                return if waits && !ended { Step::Wait } else { Step::Drop };
            }
            let wanted = match sniff(&self.read, ended) {
                _ if self.echoes && ended => return Step::Drop,
                _ if self.echoes => buffer.len(),
                Sniffed::Need(total) => (total - self.read.len()).min(buffer.len()),
                Sniffed::Echo => {
                    self.echoes =
                        limits.admits(self.peer.ip()) && self.socket.raw.set_tcp_nodelay(true).is_ok();
                    return if self.echoes { Step::Wait } else { Step::Drop };
                }
                Sniffed::Request(key) => {
                    let Some(stream) = site.reconnects.find(key).filter(|_| limits.admits(self.peer.ip()))
                    else {
                        return Step::Drop;
                    };
                    self.expires = now + stream.replies.hold + limits.idle_timeout;
                    self.response = Some(Response::new(&stream, self.read.len()));
                    continue;
                }
                Sniffed::Question if limits.admits(self.peer.ip()) => {
                    // Without the answer, the client does without the channel.
                    let _ = self.socket.send(&Offering::of(&site.plan).answer(Transport::Tcp, &self.read));
                    return Step::Drop;
                }
                Sniffed::HealthCheck | Sniffed::Question => return Step::Drop,
                Sniffed::Test(hello) => return Step::Arrive(hello),
            };
            match self.socket.receive(&mut buffer[..wanted]) {
                Ok(0) => ended = true,
                Ok(length) if self.echoes => {
                    self.expires = now + limits.idle_timeout;
                    let echoed = self.socket.send(&buffer[..length]).is_ok_and(|sent| sent == length);
                    return if echoed { Step::Wait } else { Step::Drop };
                }
                Ok(length) => {
                    self.read.extend(&buffer[..length]);
                    self.expires = self.expires.min(*self.first_byte_at.get_or_insert(now) + HEADER_WAIT);
                }
                Err(error) if sys::is_transient(&error) => return Step::Wait,
                Err(_) => return Step::Drop,
            }
        }
    }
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
            site: Arc::clone(site),
            spare: Waker::new().ok(),
        })
    }

    pub fn first(&self) -> Option<(SocketAddr, ByteCount)> {
        self.listeners.first().map(|(socket, address)| (*address, receive_buffer(socket)))
    }

    pub fn next(&mut self, timeout: Option<Duration>) -> Result<Vec<Incoming>> {
        let timers = self.waiting.iter().map(|waiting| waiting.held_until().unwrap_or(waiting.expires));
        let expiry = timers.min().map(|at| at.since(clock::now()));
        let waker = &self.site.arrivals.waker;
        let interest =
            |waiting: &Waiting| waiting.response.as_ref().map_or(Interest::Read, Response::interest);
        let sockets = (self.listeners.iter().map(|(socket, _)| (socket, Interest::Read)))
            .chain(self.waiting.iter().map(|waiting| (&*waiting.socket.raw, interest(waiting))))
            .chain([(waker.socket(), Interest::Read)]);
        let ready = sys::wait_any(sockets, expiry.into_iter().chain(timeout).min())
            .doing("cannot wait for clients")?;
        if ready.last() == Some(&true) {
            waker.clear();
        }
        let (now, mut arrivals) = (clock::now(), Vec::new());
        let (listeners_ready, waiting_ready) = ready.split_at(self.listeners.len());
        for (waiting, &ready) in std::mem::take(&mut self.waiting).into_iter().zip(waiting_ready) {
            self.attend(waiting, ready, now, &mut arrivals);
        }
        for (index, _) in listeners_ready.iter().enumerate().filter(|(_, ready)| **ready) {
            self.accept(index, &mut arrivals);
        }
        Ok(arrivals)
    }

    fn attend(&mut self, mut waiting: Waiting, ready: bool, now: Moment, arrivals: &mut Vec<Incoming>) {
        let ready = ready || waiting.held_until().is_some_and(|due| now >= due);
        let mut step = if ready { waiting.step(now, &self.site, false) } else { Step::Wait };
        if matches!(step, Step::Drop) && waiting.read.is_empty() {
            if let Ok(Some(local)) = waiting.socket.raw.local_addr().map(|local| local.as_socket()) {
                self.site.arrivals.report(Event::EmptyConnection { local, peer: waiting.peer });
            }
        } else if matches!(step, Step::Wait) && now >= waiting.expires {
            if waiting.read.is_empty() {
                self.site.arrivals.note(format!("{} connected and sent nothing in time", waiting.peer));
            }
            step = waiting.step(now, &self.site, true);
        }
        match step {
            Step::Arrive(hello) => {
                let arrival = Arrival {
                    peer: waiting.peer,
                    hello,
                    opened: waiting.opened,
                    at: waiting.first_byte_at.unwrap_or(now),
                    serial: waiting.serial,
                };
                arrivals.push(Incoming { arrival, socket: waiting.socket, flow: None });
            }
            Step::Wait => self.waiting.push_back(waiting),
            Step::Drop => {}
        }
    }

    fn accept(&mut self, listener: usize, arrivals: &mut Vec<Incoming>) {
        // Half the descriptors stay free for tests.
        let room = || MAX_WAITING.min(sys::descriptor_limit() / 2).max(1);
        for _ in 0..ACCEPTS_PER_TURN {
            let (socket, peer) = match self.listeners[listener].0.accept() {
                Ok(accepted) => accepted,
                Err(error) if sys::is_out_of_descriptors(&error) => {
                    if self.waiting.pop_front().is_none() {
                        return self.turn_away(listener);
                    }
                    continue;
                }
                Err(error) if sys::is_transient(&error) => return,
                // The client gave up while it waited in the backlog.
                Err(_) => continue,
            };
            let (Ok(socket), Some(peer), now) = (PeerSocket::new(socket), peer.as_socket(), clock::now())
            else {
                continue;
            };
            self.accepted += 1;
            let expires = now + self.site.plan.limits.handshake_timeout;
            let waiting = Waiting {
                socket,
                peer,
                serial: self.accepted,
                read: Vec::new(),
                opened: now,
                first_byte_at: None,
                expires,
                echoes: false,
                response: None,
            };
            self.attend(waiting, true, now, arrivals);
            if !self.waiting.is_empty() && self.waiting.len() > room() {
                self.waiting.pop_front();
            }
        }
    }

    /// Left in the backlog, the connection would hang its client and keep the listener ready for ever.
    fn turn_away(&mut self, listener: usize) {
        match self.spare.take().map(drop).map(|()| self.listeners[listener].0.accept()) {
            Some(Ok(_)) => {
                self.site.arrivals.note("a client was turned away: no file descriptor is free".into())
            }
            Some(Err(error)) if sys::is_transient(&error) => {}
            _ => std::thread::sleep(Duration::from_millis(10)),
        }
        self.spare = Waker::new().ok();
    }
}
