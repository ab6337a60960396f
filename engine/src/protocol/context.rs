//! What the shell finds out for a state machine before it starts.

use std::sync::Arc;

use super::channel::datagram::Secret;
use super::io::{Command, SocketId};
use super::iperf3::auth::{Login, Verifier};
use super::limits::Ticket;
use super::session::Session;
use crate::error::Result;
use crate::plan::{Dial, ServerPlan, TestPlan, Transport};
use crate::reconnect::ReconnectTable;
use crate::report::{Event, Listening, ServerOutput};
use crate::units::Moment;
use crate::wire::fields::Fields;
use crate::wire::host_key::HostKey;

pub(crate) type Renderer = dyn Fn(&[Event]) -> ServerOutput + Send + Sync;

pub(crate) struct ClientContext {
    pub plan: TestPlan,
    /// The way to the address that answered, for the first stream.
    pub dial: Dial,
    /// The connection that found that address.
    pub first: SocketId,
    /// How much of a classic header has been sent on it.
    pub header_sent: usize,
    /// Bytes that no one can guess, to name the test.
    pub random: [u8; 32],
    pub host_key: Option<HostKey>,
    pub start_at: Option<Moment>,
    /// Where the server is to connect back to.
    pub listening: Vec<Listening>,
    pub login: Option<Login>,
}

pub(crate) struct ServerContext {
    pub plan: Arc<ServerPlan>,
    /// Given up before the client hears of the end, so that its next test finds room.
    pub ticket: Option<Ticket>,
    /// With the users file as it now is.
    pub verifier: Option<(Arc<Verifier>, Result<String>)>,
    pub renderer: Option<Arc<Renderer>>,
    pub reconnects: Arc<ReconnectTable>,
    pub host_key: Option<HostKey>,
    pub can_use_core: fn(usize) -> bool,
    /// Another test ran first, while this one's connections waited.
    pub waited_its_turn: bool,
}

impl ClientContext {
    /// A number that names the test, and seeds its payload.
    pub fn test_id(&self) -> u64 {
        self.random[..].u64_at(0)
    }

    /// What shows a server on this host that the client of `test` is there too. Zero shows nothing.
    pub fn host_proof(&self, test: &[u8]) -> u64 {
        self.host_key.map_or(0, |key| key.proof(test))
    }

    pub fn connect_stream(&self, session: &mut Session, index: u32) -> SocketId {
        session.connect(self.dial.for_stream(index, self.plan.streams_per_port()), self.plan.connect_timeout)
    }

    /// `secret` is that of a test on the channel.
    pub fn probe_idle(&self, session: &mut Session, echo: Option<Transport>, secret: Option<Secret>) {
        if self.plan.latency {
            session.feedback.awaits_probes = session.info.feedback;
            session.command(Command::ProbeIdle(Box::new(self.dial.clone()), echo, secret));
        }
    }

    /// Starts the traffic, and the probes under its load. Returns the start and the planned end.
    pub fn start(&self, session: &mut Session) -> (Moment, Moment) {
        let start = self.start_at.unwrap_or_default().max(session.now);
        let end = self.plan.length.time().map_or(Moment::NEVER, |time| start + self.plan.omit + time);
        session.start_together(start);
        session.command(Command::ProbeLoaded(start + self.plan.omit, end));
        (start, end)
    }
}

impl ServerContext {
    /// Says whether the client of `test` is on this host, and if so lets the streams know.
    pub fn check_host_proof(&self, session: &mut Session, test: &[u8], proof: u64) -> bool {
        let is_local = self.host_key.is_some_and(|key| key.proof(test) == proof);
        session.commands.extend(is_local.then_some(Command::PeerIsLocal));
        is_local
    }
}
