//! The connections of a classic test that are still open.

use super::dead_flows;
use super::tcp::TcpConnection;
use super::udp::UdpConnection;
use crate::protocol::io::StreamId;
use crate::protocol::session::Session;
use crate::units::Moment;

#[derive(Default)]
pub(super) struct Connections {
    pub tcp: Vec<TcpConnection>,
    pub udp: Vec<UdpConnection>,
    /// The peer has greeted a TCP connection as ringperf.
    pub greeted: bool,
    /// UDP senders that have ended without any word from their receivers.
    unheard: Vec<StreamId>,
}

impl Connections {
    /// `start` is a client's, once it has started.
    pub fn step(&mut self, session: &mut Session, start: Option<Moment>) {
        self.tcp.retain_mut(|connection| {
            let done = connection.step(session, start);
            self.greeted |= connection.ringperf == Some(true);
            !done
        });
        session.peer_stops_on_time |= self.greeted || self.udp.iter().any(|connection| connection.ringperf);
        let had_udp = !self.udp.is_empty();
        self.udp.retain_mut(|connection| {
            let done = connection.step(session, start);
            self.unheard.extend(connection.unheard.take());
            !done
        });
        if had_udp && self.udp.is_empty() {
            dead_flows::count_as_lost(session, &std::mem::take(&mut self.unheard));
        }
    }

    pub fn are_closed(&self) -> bool {
        self.tcp.is_empty() && self.udp.is_empty()
    }

    /// Whether a ringperf peer has begun to greet the connections, and has some left. Their traffic would keep it
    /// from the last ones. Any other peer is not waited for.
    pub fn await_greetings(&self) -> bool {
        self.greeted && self.tcp.iter().any(|connection| connection.ringperf.is_none())
    }
}
