//! The SCTP port, which one test at a time opens while it takes its streams. An association gets its window from the
//! listener, and the first such socket loads a kernel module, so there is none until an admitted test asks.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;

use socket2::Socket;

use super::queue::{ArrivalQueue, Incoming};
use super::site::Site;
use crate::error::{Context, Result};
use crate::net;
use crate::plan::{SocketOptions, Transport};
use crate::protocol::arrival::{Arrival, Hello, Sniffed, sniff};
use crate::sys::{self, PeerSocket, clock};
use crate::units::Moment;

const BACKLOG: i32 = 1024;
/// Past this many associations that have not named the test, the oldest is closed.
const MAX_WAITING: usize = 256;
const LONGEST_HELLO: usize = 64;

struct Waiting {
    socket: PeerSocket,
    peer: SocketAddr,
    opened: Moment,
    serial: u64,
}

pub(crate) struct SctpPort {
    site: Arc<Site>,
    port: u16,
    options: SocketOptions,
    /// What each of the test's streams begins with.
    hello: Hello,
    listeners: Vec<Socket>,
    waiting: VecDeque<Waiting>,
    accepted: u64,
}

impl SctpPort {
    /// It is not open yet.
    pub(super) fn new(site: Arc<Site>, port: u16, options: SocketOptions, hello: Hello) -> Self {
        Self { site, port, options, hello, listeners: Vec::new(), waiting: VecDeque::new(), accepted: 0 }
    }

    pub fn is_open(&self) -> bool {
        !self.listeners.is_empty()
    }

    fn listen(&self, address: SocketAddr) -> Result<Socket> {
        let (device, names) = (self.site.plan.local.device.as_deref(), &self.options.sctp_addresses);
        let cannot_listen = || format!("cannot listen on SCTP port {}", address.port());
        let socket = net::open(Transport::Tcp, address, device, &self.options)?;
        let one_version = if address.is_ipv6() { socket.set_only_v6(true) } else { Ok(()) };
        one_version.and_then(|()| sys::allow_restart(&socket)).doing(cannot_listen())?;
        if names.is_empty() {
            socket.bind(&address.into()).doing(cannot_listen())?;
        } else {
            net::sctp::bind_all(&socket, names, address, device)?;
        }
        socket.listen(BACKLOG).doing(cannot_listen())?;
        Ok(socket)
    }

    /// The address is in use while another test has its turn.
    pub fn open(&mut self) -> Result<()> {
        let listeners = self.site.bind_all(self.port, |address| self.listen(address))?;
        self.listeners = listeners.into_iter().map(|(socket, _)| socket).collect();
        Ok(())
    }

    fn accept(&mut self) {
        for listener in &self.listeners {
            for (socket, peer) in std::iter::from_fn(|| listener.accept().ok()).take(MAX_WAITING) {
                let peer = peer.as_socket().filter(|peer| self.site.plan.limits.admits(peer.ip()));
                let (Ok(socket), Some(peer)) = (PeerSocket::new(socket), peer) else { continue };
                self.accepted += 1;
                self.waiting.push_back(Waiting { socket, peer, opened: clock::now(), serial: self.accepted });
            }
        }
    }

    /// Gives the test each association that has named it. SCTP delivers that message whole.
    pub fn take_streams(&mut self, arrivals: &ArrivalQueue) {
        self.accept();
        for waiting in std::mem::take(&mut self.waiting) {
            let mut message = [0; LONGEST_HELLO];
            match waiting.socket.receive(&mut message).map(|length| sniff(&message[..length], true)) {
                Ok(Sniffed::Test(hello)) if hello == self.hello => {
                    let Waiting { socket, peer, opened, serial } = waiting;
                    let arrival = Arrival { peer, hello, opened, at: clock::now(), serial };
                    arrivals.offer(Incoming { arrival, socket, flow: None, shortage: None }, true);
                }
                Err(error) if sys::is_transient(&error) => self.waiting.push_back(waiting),
                _ => {}
            }
        }
        self.waiting.drain(..self.waiting.len().saturating_sub(MAX_WAITING));
    }
}
