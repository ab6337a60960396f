//! Gives each stream a receive queue of its own. A card picks the queue by a hash of the ports, and one core serves it,
//! so a stream that shares one is opened again on another port before the test starts.

use std::collections::HashMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::datagram::{ChannelDatagram, Secret};
use crate::plan::Transport;
use crate::protocol::io::{ReceiveQueue, SocketId, Wanted};
use crate::protocol::session::Session;
use crate::sys::topology::InterruptCores;
use crate::units::Moment;

/// No round begins later than this, which leaves a long path only a few.
const LONGEST_SEARCH: Duration = Duration::from_secs(1);
/// Each one takes an entry in every firewall on the path.
pub(crate) const MOST_REOPENED: usize = 512;
/// A card's queues cannot be counted from a container. One more queue than were seen would be missed by so many tries
/// for each of them about once in a thousand tests.
const TRIES_FOR_EACH_QUEUE: usize = 7;
/// How long a datagram may lag behind the control connection's message that was sent after it.
const MARKER_WAIT: Duration = Duration::from_millis(100);

/// A client's offer to open its streams again.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct SpreadOffer {
    /// Whether it can tell its own queues apart.
    pub sees_queues: bool,
}

/// What the streams of one direction have shown of their receiver's card.
#[derive(Default)]
struct Card {
    queues: Vec<u64>,
    tries_since_new_queue: usize,
}

impl Card {
    fn saw(&mut self, queue: u64) {
        self.tries_since_new_queue += 1;
        if !self.queues.contains(&queue) {
            self.queues.push(queue);
            self.tries_since_new_queue = 0;
        }
    }

    /// Of these streams, each with its queue, those without which no queue has more than its share.
    fn surplus(&self, streams: &[(u32, u64)]) -> Vec<u32> {
        let seen = self.queues.len();
        let may_have_more = self.tries_since_new_queue < (seen + 1) * TRIES_FOR_EACH_QUEUE;
        let share = if may_have_more { 1 } else { streams.len().div_ceil(seen) };
        let mut loads: HashMap<u64, usize> = HashMap::new();
        let mut surplus = Vec::new();
        for &(stream, queue) in streams {
            let load = loads.entry(queue).or_default();
            *load += 1;
            if *load > share {
                surplus.push(stream);
            }
        }
        surplus
    }
}

/// Where one stream's packets arrive.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Landing {
    /// The server receives it.
    pub is_forward: bool,
    pub queue: Option<u64>,
}

/// The server's choice, round by round, of the streams to open again.
pub(crate) struct Spreader {
    /// The client's, and the server's.
    cards: [Card; 2],
    began: Option<Moment>,
    /// Those of the last round. In the first, every stream is new.
    reopened: Option<Vec<u32>>,
    tries_left: usize,
}

impl Spreader {
    pub fn new() -> Self {
        Self { cards: Default::default(), began: None, reopened: None, tries_left: MOST_REOPENED }
    }

    /// The streams to open again; none once the search is over. One whose queue is unknown stays, so a flow that the
    /// path drops whole is never replaced by one that it passes.
    pub fn choose(&mut self, landings: &[Landing], now: Moment) -> Vec<u32> {
        let mut chosen = Vec::new();
        for (card, is_forward) in self.cards.iter_mut().zip([false, true]) {
            let own = (0..).zip(landings).filter(|(_, landing)| landing.is_forward == is_forward);
            let streams: Vec<(u32, u64)> =
                own.filter_map(|(stream, landing)| Some((stream, landing.queue?))).collect();
            for (stream, queue) in &streams {
                if self.reopened.as_ref().is_none_or(|reopened| reopened.contains(stream)) {
                    card.saw(*queue);
                }
            }
            chosen.extend(card.surplus(&streams));
        }
        let is_late = now.since(*self.began.get_or_insert(now)) > LONGEST_SEARCH;
        chosen.sort_unstable();
        chosen.truncate(if is_late { 0 } else { self.tries_left });
        self.tries_left -= chosen.len();
        self.reopened.insert(chosen).clone()
    }
}

pub(crate) fn queue_of(session: &Session, socket: SocketId) -> Option<ReceiveQueue> {
    session.sockets[socket.0].info?.receive_queue
}

/// A UDP socket knows its queue only once a datagram has reached the socket itself, so its peer sends it this one.
pub(crate) fn send_marker(session: &mut Session, socket: SocketId, secret: Secret, stream: u32) {
    session.send(socket, ChannelDatagram::Hello { secret, stream, proof: 0 }.encode());
}

/// Whether these receiving sockets have had their markers, or the wait that began at `since` is over.
pub(crate) fn have_markers(session: &mut Session, receivers: &[SocketId], since: Moment) -> bool {
    let is_over = session.reached(since + MARKER_WAIT);
    let mut awaits_any = false;
    for &socket in receivers {
        let state = session.socket(socket);
        let awaits = state.info.is_some_and(|info| {
            info.transport == Transport::Udp && !info.shared && info.receive_queue.is_none() && !is_over
        });
        state.wanted_datagrams = awaits.then_some(Wanted::Messages);
        state.datagrams.clear();
        awaits_any |= awaits;
    }
    !awaits_any
}

/// The cores that serve the queue of `socket`, and those of all of this end's `receivers`.
pub(crate) fn interrupt_cores(
    session: &Session,
    socket: SocketId,
    receivers: &[SocketId],
) -> Option<InterruptCores> {
    let core_of = |socket: SocketId| queue_of(session, socket)?.core;
    let all = receivers.iter().copied().filter_map(core_of).collect();
    let is_one_of_several = receivers.len() > 1 && receivers.contains(&socket);
    Some(InterruptCores { own: core_of(socket).filter(|_| is_one_of_several)?, all })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// The most streams that share a queue in the end, and how many were opened again.
    fn search(streams: usize, queues: u64, round_trip: Duration, seed: u64) -> (usize, usize) {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut land = || Landing { is_forward: true, queue: Some(random.u64(..queues)) };
        let mut landings: Vec<Landing> = (0..streams).map(|_| land()).collect();
        let (mut spreader, mut now, mut reopened) = (Spreader::new(), Moment(0), 0);
        loop {
            let chosen = spreader.choose(&landings, now);
            if chosen.is_empty() {
                let load = |queue| landings.iter().filter(|landing| landing.queue == Some(queue)).count();
                return ((0..queues).map(load).max().unwrap(), reopened);
            }
            reopened += chosen.len();
            now += round_trip;
            for stream in chosen {
                landings[stream as usize] = land();
            }
        }
    }

    #[test]
    fn no_queue_is_left_with_more_than_its_share() {
        for (streams, queues, share) in [(4, 8, 1), (8, 8, 1), (16, 64, 1), (8, 4, 2), (5, 2, 3)] {
            let failures = (0..1000).filter(|&seed| search(streams, queues, Duration::ZERO, seed).0 > share);
            assert!(failures.count() <= 3, "{streams} streams, {queues} queues");
        }
    }

    #[test]
    fn a_card_with_one_queue_and_a_long_path_get_few_tries() {
        assert_eq!(search(4, 1, Duration::ZERO, 0), (4, 12));
        assert_eq!(search(4, 1, Duration::from_millis(600), 0), (4, 6));
    }

    #[test]
    fn the_directions_have_different_cards_and_an_unknown_queue_stays() {
        let landings = [(true, Some(7)), (true, None), (true, None), (false, Some(7)), (false, Some(7))];
        let landings = landings.map(|(is_forward, queue)| Landing { is_forward, queue });
        assert_eq!(Spreader::new().choose(&landings, Moment(0)), [4]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 32, ..crate::seeded() })]
        #[test]
        fn every_search_ends(streams in 1usize..130, queues in 1u64..200, seed: u64) {
            prop_assert!(search(streams, queues, Duration::ZERO, seed).1 <= MOST_REOPENED);
        }
    }
}
