//! A server's part in spreading a test's streams over the receive queues.

use super::jobs::{Slot, Streams};
use crate::plan::{Technique, Transport};
use crate::protocol::channel::datagram::Secret;
use crate::protocol::channel::spread::{self, Landing, SpreadOffer, Spreader};
use crate::protocol::io::SocketId;
use crate::protocol::session::Session;
use crate::units::Moment;

pub(super) struct Spreading {
    spreader: Spreader,
    secret: Secret,
    sees_queues: bool,
    /// The sockets that have sent the client their markers.
    marked: Vec<SocketId>,
    /// The client's queues in this round, and when it told them.
    pub told: Option<(Vec<Option<u64>>, Moment)>,
    pub is_client_ready: bool,
}

/// The sockets of the streams that go in one direction.
pub(super) fn sockets_of(sockets: &[(Slot, SocketId)], is_forward: bool) -> Vec<SocketId> {
    sockets.iter().filter(|(slot, _)| slot.is_forward == is_forward).map(|&(_, socket)| socket).collect()
}

impl Spreading {
    /// Takes up an offer if an end that receives can tell its queues apart.
    pub fn agree(offer: SpreadOffer, streams: &Streams, sees_queues: bool, secret: Secret) -> Option<Self> {
        let spec = streams.spec();
        let can_gain = (spec.direction.client_sends() && sees_queues)
            || (spec.direction.server_sends() && offer.sees_queues);
        (can_gain && spec.engine.tuning.has(Technique::SpreadQueues)).then(|| Self {
            spreader: Spreader::new(),
            secret,
            sees_queues,
            marked: Vec::new(),
            told: None,
            is_client_ready: false,
        })
    }

    /// The streams to open again, once both ends know the queues of these.
    pub fn step(&mut self, session: &mut Session, sockets: &[(Slot, SocketId)]) -> Option<Vec<u32>> {
        for (&(slot, socket), stream) in sockets.iter().zip(0..) {
            if slot.transport == Transport::Udp && !slot.is_forward && !self.marked.contains(&socket) {
                spread::send_marker(session, socket, self.secret, stream);
                self.marked.push(socket);
            }
        }
        let (told, _) = self.told.take_if(|(_, since)| {
            !self.sees_queues || spread::have_markers(session, &sockets_of(sockets, true), *since)
        })?;
        let landing = |(place, &(Slot { is_forward, .. }, socket)): (usize, &(Slot, SocketId))| {
            let own = spread::queue_of(session, socket).map(|queue| queue.id);
            Landing { is_forward, queue: if is_forward { own } else { told.get(place).copied().flatten() } }
        };
        let landings: Vec<Landing> = sockets.iter().enumerate().map(landing).collect();
        Some(self.spreader.choose(&landings, session.now))
    }
}
