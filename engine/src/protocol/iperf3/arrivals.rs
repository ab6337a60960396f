//! The sockets that a server's test has been given, each put in its stream's place.

use super::jobs::Slot;
use super::messages::{UDP_WELCOME, is_udp_hello};
use crate::plan::{Dial, SocketOptions, Transport};
use crate::protocol::arrival::{Arrival, Hello};
use crate::protocol::io::{Command, SocketId, SocketInfo, Wanted};
use crate::protocol::session::Session;
use crate::protocol::spec::StreamSpec;

pub(super) struct Arrivals {
    slots: Vec<Slot>,
    /// UDP streams say which they are.
    on_channel: bool,
    /// How often streams have been opened again. A hello's number is its stream's place, after those of earlier rounds.
    round: usize,
    placed: Vec<Option<SocketId>>,
    /// Those that do not say their place, each with its place in the order of their connecting.
    in_order: Vec<(u64, SocketId)>,
    /// The numbered ones that the client has yet to hear of.
    pub unacknowledged: Vec<u32>,
}

impl Arrivals {
    pub fn new(slots: Vec<Slot>, on_channel: bool) -> Self {
        let placed = vec![None; slots.len()];
        Self { slots, on_channel, round: 0, placed, in_order: Vec::new(), unacknowledged: Vec::new() }
    }

    fn is_numbered(&self, slot: &Slot) -> bool {
        self.on_channel && slot.transport == Transport::Udp
    }

    /// The empty places that are filled in the order of connecting.
    fn free_in_order(&self) -> impl Iterator<Item = usize> {
        (0..self.slots.len())
            .filter(|&place| self.placed[place].is_none() && !self.is_numbered(&self.slots[place]))
    }

    fn lacks_in_order(&self, transport: Transport) -> bool {
        self.in_order.len()
            < self.free_in_order().filter(|&place| self.slots[place].transport == transport).count()
    }

    /// The place that a hello's number names, if it is empty.
    fn free_place(&self, number: u32) -> Option<usize> {
        let place = (number as usize).checked_sub(self.round * self.slots.len())?;
        (self.is_numbered(self.slots.get(place)?) && self.placed[place].is_none()).then_some(place)
    }

    /// Says whether the test has a place for it.
    pub fn take(&mut self, session: &mut Session, socket: SocketId, arrival: &Arrival) -> bool {
        match arrival.hello {
            Hello::ChannelUdp { stream } => {
                let Some(place) = self.free_place(stream) else { return false };
                self.placed[place] = Some(socket);
                self.unacknowledged.push(stream);
            }
            Hello::Iperf3Udp if self.lacks_in_order(Transport::Udp) => {
                session.socket(socket).wanted_datagrams = Some(Wanted::Messages);
                // A stream's first packet has its marking, since some networks class a flow by that one.
                let tos = session.info.socket.tos;
                if tos.is_some() && session.socket(socket).info.is_some_and(|info| !info.shared) {
                    let options = SocketOptions { tos, ..SocketOptions::default() };
                    session.command(Command::Configure(socket, Box::new(options)));
                }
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
            let Some(place) = self.free_place(stream) else { continue };
            let slot = self.slots[place];
            if slot.is_forward || groups[slot.group].survey {
                self.slots[place].is_unopened = !slot.is_forward;
                let (mut local, mut peer) = (control.local, control.peer);
                local.set_port(0);
                peer.set_port(port);
                let options = groups[slot.group].socket.clone();
                let dial = Dial { local: Some(local), ..Dial::new(Transport::Udp, peer, options) };
                self.placed[place] = Some(session.connect(dial, session.timeouts.handshake));
            }
        }
    }

    /// Each stream's socket, once all have one.
    pub fn all(&mut self) -> Option<Vec<(Slot, SocketId)>> {
        if self.placed.iter().filter(|socket| socket.is_none()).count() > self.in_order.len() {
            return None;
        }
        self.in_order.sort_by_key(|&(serial, _)| serial);
        let places: Vec<usize> = self.free_in_order().collect();
        for (place, (_, socket)) in places.into_iter().zip(self.in_order.drain(..)) {
            self.placed[place] = Some(socket);
        }
        self.slots.iter().zip(&self.placed).map(|(&slot, &socket)| Some((slot, socket?))).collect()
    }

    /// Closes these streams, and awaits others in their places.
    pub fn reopen(&mut self, session: &mut Session, streams: &[u32]) {
        self.round += 1;
        for &stream in streams {
            if let Some(socket) = self.placed[stream as usize].take() {
                session.close(socket);
            }
        }
    }
}
