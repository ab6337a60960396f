//! The sockets that a server's test has been given, each put in its stream's place.

use super::jobs::Slot;
use super::messages::{UDP_WELCOME, is_udp_hello};
use crate::plan::{Dial, Transport};
use crate::protocol::arrival::{Arrival, Hello};
use crate::protocol::io::{SocketId, SocketInfo};
use crate::protocol::session::Session;
use crate::protocol::spec::StreamSpec;

pub(super) struct Arrivals {
    slots: Vec<Slot>,
    /// UDP streams say which they are.
    on_channel: bool,
    /// Those that did, by their place.
    numbered: Vec<Option<SocketId>>,
    /// The others, each with its place in the order of their connecting.
    in_order: Vec<(u64, SocketId)>,
    /// The numbered ones that the client has yet to hear of.
    pub unacknowledged: Vec<u32>,
}

impl Arrivals {
    pub fn new(slots: Vec<Slot>, on_channel: bool) -> Self {
        let numbered = vec![None; slots.len()];
        Self { slots, on_channel, numbered, in_order: Vec::new(), unacknowledged: Vec::new() }
    }

    fn is_numbered(&self, slot: &Slot) -> bool {
        self.on_channel && slot.transport == Transport::Udp
    }

    fn lacks_in_order(&self, transport: Transport) -> bool {
        let expected =
            self.slots.iter().filter(|slot| slot.transport == transport && !self.is_numbered(slot));
        self.in_order.len() < expected.count()
    }

    fn is_free(&self, stream: u32) -> bool {
        let slot = self.slots.get(stream as usize);
        slot.is_some_and(|slot| self.is_numbered(slot)) && self.numbered[stream as usize].is_none()
    }

    /// Says whether the test has a place for it.
    pub fn take(&mut self, session: &mut Session, socket: SocketId, arrival: &Arrival) -> bool {
        match arrival.hello {
            Hello::ChannelUdp { stream } if self.is_free(stream) => {
                self.numbered[stream as usize] = Some(socket);
                self.unacknowledged.push(stream);
            }
            Hello::Iperf3Udp if self.lacks_in_order(Transport::Udp) => {
                session.socket(socket).wanted = UDP_WELCOME.len();
                session.send(socket, UDP_WELCOME.to_vec());
                self.in_order.push((arrival.serial, socket));
            }
            Hello::Iperf3Tcp(_) if self.lacks_in_order(Transport::Tcp) => {
                self.in_order.push((arrival.serial, socket))
            }
            _ => return false,
        }
        true
    }

    /// A client asks again if the welcome was lost.
    pub fn welcome_again(&self, session: &mut Session) {
        if let Some(&(_, socket)) = self.in_order.last()
            && session.socket(socket).datagrams.drain(..).any(|datagram| is_udp_hello(&datagram))
        {
            session.send(socket, UDP_WELCOME.to_vec());
        }
    }

    /// Gives each of the client's streams whose hello never came a socket that nothing reaches, so that it is counted
    /// and reported like the others. Nothing is sent from there.
    pub fn stand_in(
        &mut self,
        session: &mut Session,
        control: SocketInfo,
        groups: &[StreamSpec],
        streams: &[(u32, u16)],
    ) {
        for &(stream, port) in streams {
            let slot = self.slots.get(stream as usize).copied().filter(|_| self.is_free(stream));
            if let Some(slot) = slot.filter(|slot| slot.is_forward || groups[slot.group].survey) {
                self.slots[stream as usize].is_unopened = !slot.is_forward;
                let (mut local, mut peer) = (control.local, control.peer);
                local.set_port(0);
                peer.set_port(port);
                let options = groups[slot.group].socket.clone();
                let dial =
                    Dial { transport: Transport::Udp, peer, local: Some(local), device: None, options };
                self.numbered[stream as usize] = Some(session.connect(dial, session.timeouts.handshake));
            }
        }
    }

    /// Each stream's socket, once all have one.
    pub fn all(&mut self) -> Option<Vec<(Slot, SocketId)>> {
        self.in_order.sort_by_key(|&(serial, _)| serial);
        let mut in_order = self.in_order.iter().map(|&(_, socket)| socket);
        let placed = self.slots.iter().zip(&self.numbered).map(|(slot, &numbered)| {
            Some((*slot, if self.is_numbered(slot) { numbered } else { in_order.next() }?))
        });
        placed.collect()
    }
}
