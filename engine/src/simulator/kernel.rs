//! A simulated host's sockets.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::network::{Body, Datagrams, MSS, Network, Packet, Segment};
use super::tcp::{Ends, Tcp};
use crate::plan::{Dial, Transport};
use crate::protocol::io::{SocketId, SocketInfo};
use crate::reconnect::StreamKey;
use crate::units::{ByteCount, Moment};

const FIRST_EPHEMERAL_PORT: u16 = 40_000;

#[derive(Clone, PartialEq)]
pub enum Owner {
    /// The listener, with what it has read so far.
    Sniffing(Vec<u8>),
    /// It waits to be admitted.
    Arrived,
    /// A stream, for one request.
    Request,
    /// The listener, which has read this many bytes of that request.
    Answering(StreamKey, u64),
    Connecting(SocketId),
    Test(SocketId),
    Nobody,
}

pub struct Socket {
    pub owner: Owner,
    pub ends: Ends,
    pub opened: Moment,
    pub tcp: Option<Tcp>,
    pub datagrams: VecDeque<(Moment, Datagrams)>,
    /// A UDP socket was told that the peer's port is closed.
    pub refused: bool,
    pub resets_on_close: bool,
}

pub struct Kernel {
    pub address: IpAddr,
    pub listening_port: Option<u16>,
    pub sockets: Vec<Socket>,
}

impl Socket {
    pub fn info(&self, connect_time: Option<Duration>) -> SocketInfo {
        let ((local, peer), buffer) = (self.ends, ByteCount(1 << 20));
        SocketInfo {
            receive_queue: None,
            transport: if self.tcp.is_some() { Transport::Tcp } else { Transport::Udp },
            local,
            peer,
            send_buffer: buffer,
            receive_buffer: buffer,
            mss: self.tcp.as_ref().map(|_| ByteCount(MSS)),
            connect_time,
            shared: false,
        }
    }

    pub fn close(&mut self, network: &mut Network) {
        self.owner = Owner::Nobody;
        match self.tcp.as_mut().filter(|tcp| tcp.error.is_none() && !tcp.orphaned) {
            Some(tcp) if self.resets_on_close || tcp.unread() > 0 || !tcp.established => {
                tcp.reset(network, self.ends)
            }
            Some(tcp) => (tcp.closed, tcp.orphaned, tcp.keepalive) = (true, true, None),
            None => {}
        }
    }
}

impl Kernel {
    /// Returns the new socket's index.
    pub fn add(&mut self, owner: Owner, ends: Ends, tcp: Option<Tcp>, opened: Moment) -> usize {
        let datagrams = VecDeque::new();
        self.sockets.push(Socket {
            owner,
            ends,
            opened,
            tcp,
            datagrams,
            refused: false,
            resets_on_close: false,
        });
        self.sockets.len() - 1
    }

    pub fn connect(&mut self, network: &mut Network, id: SocketId, dial: &Dial) {
        self.dial(network, Owner::Connecting(id), dial);
    }

    /// Returns the new socket's index.
    pub fn dial(&mut self, network: &mut Network, owner: Owner, dial: &Dial) -> usize {
        let ends =
            (SocketAddr::new(self.address, FIRST_EPHEMERAL_PORT + self.sockets.len() as u16), dial.peer);
        let mut tcp = (dial.transport == Transport::Tcp).then(|| Tcp::new(network));
        tcp.iter_mut().for_each(|tcp| tcp.connect(network, ends));
        self.add(owner, ends, tcp, network.now)
    }

    pub fn index_of(&self, id: SocketId) -> Option<usize> {
        let is_it =
            |socket: &Socket| matches!(socket.owner, Owner::Test(own) | Owner::Connecting(own) if own == id);
        self.sockets.iter().position(is_it)
    }

    pub fn socket(&mut self, id: SocketId) -> Option<&mut Socket> {
        self.index_of(id).map(|index| &mut self.sockets[index])
    }

    pub fn close_all(&mut self, network: &mut Network) {
        self.sockets.iter_mut().for_each(|socket| socket.close(network));
    }

    /// Takes a packet in. Datagrams that only the listener can place are returned.
    pub fn receive(&mut self, network: &mut Network, packet: Packet) -> Option<(Ends, Datagrams)> {
        let Packet { from, to, body } = packet;
        let (ends, is_tcp) = ((to, from), matches!(body, Body::Tcp(_)));
        let listening = self.listening_port == Some(to.port());
        let open = |socket: &Socket| {
            socket.ends == ends && socket.tcp.is_some() == is_tcp && (is_tcp || socket.owner != Owner::Nobody)
        };
        match (body, self.sockets.iter().position(open)) {
            (Body::Tcp(segment), None) if !segment.syn || !listening => {
                if !segment.reset {
                    network.send(to, from, Body::Tcp(Segment { reset: true, ..Segment::default() }));
                }
            }
            (Body::Tcp(segment), found) => {
                let index = found.unwrap_or_else(|| {
                    self.add(Owner::Sniffing(Vec::new()), ends, Some(Tcp::new(network)), network.now)
                });
                self.sockets[index].tcp.iter_mut().for_each(|tcp| tcp.receive(network, ends, &segment));
            }
            (Body::Udp(datagrams), Some(index)) => {
                self.sockets[index].datagrams.push_back((network.now, datagrams))
            }
            (Body::Udp(datagrams), None) if listening => return Some((ends, datagrams)),
            (Body::Udp(_), None) => network.send(to, from, Body::PortUnreachable),
            (Body::PortUnreachable, found) => {
                found.into_iter().for_each(|index| self.sockets[index].refused = true)
            }
        }
        None
    }

    /// Sends what TCP has to send, and returns when its next timer fires.
    pub fn transmit(&mut self, network: &mut Network) -> Moment {
        let timers = self.sockets.iter_mut().filter_map(|socket| {
            let tcp = socket.tcp.as_mut()?;
            tcp.transmit(network, socket.ends);
            Some(tcp.next_timer())
        });
        timers.min().unwrap_or(Moment::NEVER)
    }
}
