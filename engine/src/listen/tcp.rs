//! Accepts TCP connections, and reads from each until it is clear what it is.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use socket2::Socket;

use super::{Arrival, Site, TcpArrival, cannot_listen, receive_buffer};
use crate::error::{Context, Result};
use crate::net;
use crate::plan::{Limits, SocketOptions, Transport};
use crate::sys::{self, Link, Waker, clock};
use crate::units::{ByteCount, Moment};
use crate::wire::opening::{Opening, SideRequest};

const BACKLOG: i32 = 4096;
const MAX_WAITING: usize = 4096;
/// Bytes that could begin a header are plain data if no more follow within this time.
const HEADER_WAIT: Duration = Duration::from_secs(1);
const ACCEPTS_PER_TURN: usize = 256;

/// A connection that has no thread: it has not said what it wants, or it wants only echoes.
struct Waiting {
    link: Link,
    peer: SocketAddr,
    serial: u64,
    read: Vec<u8>,
    first_byte_at: Option<Moment>,
    expires: Moment,
    echoes: bool,
}

pub(super) struct TcpDoor {
    listeners: Vec<(Socket, SocketAddr)>,
    /// Oldest first.
    waiting: VecDeque<Waiting>,
    accepted: u64,
    limits: Limits,
    /// Given up when descriptors run out, so that a connection can still be accepted and closed.
    spare: Option<Waker>,
}

enum Step {
    Wait,
    Drop,
    Arrive(Opening),
}

impl Waiting {
    fn step(&mut self, now: Moment, limits: &Limits) -> Step {
        let mut buffer = [0; 512];
        loop {
            let wanted = match Opening::read(&self.read) {
                _ if self.echoes => buffer.len(),
                Opening::Need(total) => (total - self.read.len()).min(buffer.len()),
                Opening::Side(SideRequest::Echo) if limits.admits(self.peer.ip()) => {
                    self.echoes = self.link.socket.set_tcp_nodelay(true).is_ok();
                    return if self.echoes { Step::Wait } else { Step::Drop };
                }
                opening => return Step::Arrive(opening),
            };
            match self.link.receive(&mut buffer[..wanted]) {
                Ok(0) if !self.echoes && !self.read.is_empty() => return Step::Arrive(Opening::Plain),
                Ok(length @ 1..) if self.echoes => {
                    self.expires = now + limits.idle_timeout;
                    return if self.link.send(&buffer[..length]).is_ok_and(|sent| sent == length) {
                        Step::Wait
                    } else {
                        Step::Drop
                    };
                }
                Ok(length @ 1..) => {
                    self.read.extend(&buffer[..length]);
                    self.expires = self.expires.min(*self.first_byte_at.get_or_insert(now) + HEADER_WAIT);
                }
                Err(error) if sys::is_transient(&error) => return Step::Wait,
                _ => return Step::Drop,
            }
        }
    }

    fn arrive(self, opening: Opening, now: Moment) -> Arrival {
        let Self { link, peer, serial, read, first_byte_at, .. } = self;
        Arrival::Tcp(TcpArrival { link, peer, opening, read, at: first_byte_at.unwrap_or(now), serial })
    }
}

impl TcpDoor {
    pub fn open(site: &Site) -> Result<Self> {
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
            limits: plan.limits.clone(),
            spare: Waker::new().ok(),
        })
    }

    pub fn first(&self) -> Option<(SocketAddr, ByteCount)> {
        self.listeners.first().map(|(socket, address)| (*address, receive_buffer(socket)))
    }

    pub fn next(&mut self, waker: &Waker, patience: Option<Duration>) -> Result<Vec<Arrival>> {
        let expiry =
            self.waiting.iter().map(|waiting| waiting.expires).min().map(|at| at.since(clock::now()));
        let sockets: Vec<&Socket> = (self.listeners.iter().map(|(socket, _)| socket))
            .chain(self.waiting.iter().map(|waiting| &*waiting.link.socket))
            .chain([waker.socket()])
            .collect();
        let ready = sys::wait_any(&sockets, expiry.into_iter().chain(patience).min())
            .doing("cannot wait for clients")?;
        waker.clear();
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

    fn attend(&mut self, mut waiting: Waiting, ready: bool, now: Moment, arrivals: &mut Vec<Arrival>) {
        let silent = waiting.read.is_empty();
        match if ready { waiting.step(now, &self.limits) } else { Step::Wait } {
            Step::Arrive(opening) => arrivals.push(waiting.arrive(opening, now)),
            Step::Wait if now < waiting.expires => self.waiting.push_back(waiting),
            _ if waiting.echoes => {}
            Step::Wait if !silent => arrivals.push(waiting.arrive(Opening::Plain, now)),
            Step::Wait => {
                arrivals.push(Arrival::Oddity(format!("{} connected and sent nothing in time", waiting.peer)))
            }
            Step::Drop => arrivals
                .push(Arrival::Oddity(format!("{} connected and closed without a test", waiting.peer))),
        }
    }

    fn accept(&mut self, listener: usize, arrivals: &mut Vec<Arrival>) {
        // Half the descriptors stay free for tests.
        let room = MAX_WAITING.min(sys::descriptor_limit() / 2).max(1);
        for _ in 0..ACCEPTS_PER_TURN {
            let (socket, peer) = match self.listeners[listener].0.accept() {
                Ok(accepted) => accepted,
                Err(error) if sys::is_out_of_descriptors(&error) => {
                    if self.waiting.pop_front().is_none() {
                        return self.turn_away(listener, arrivals);
                    }
                    continue;
                }
                Err(error) if sys::is_transient(&error) => return,
                // The client gave up while it waited in the backlog.
                Err(_) => continue,
            };
            let (Ok(link), Some(peer), now) = (Link::new(socket), peer.as_socket(), clock::now()) else {
                continue;
            };
            self.accepted += 1;
            let expires = now + self.limits.handshake_timeout;
            let waiting = Waiting {
                link,
                peer,
                serial: self.accepted,
                read: Vec::new(),
                first_byte_at: None,
                expires,
                echoes: false,
            };
            self.attend(waiting, true, now, arrivals);
            if self.waiting.len() > room {
                self.waiting.pop_front();
            }
        }
    }

    /// Left in the backlog, the connection would hang its client and keep the listener ready for ever.
    fn turn_away(&mut self, listener: usize, arrivals: &mut Vec<Arrival>) {
        match self.spare.take().map(drop).map(|()| self.listeners[listener].0.accept()) {
            Some(Ok(_)) => {
                arrivals.push(Arrival::Oddity("a client was turned away: no file descriptor is free".into()))
            }
            Some(Err(error)) if sys::is_transient(&error) => {}
            _ => std::thread::sleep(Duration::from_millis(10)),
        }
        self.spare = Waker::new().ok();
    }
}
