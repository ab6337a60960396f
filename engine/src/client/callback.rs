//! The second half of a dual or tradeoff test, in which the server connects back.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use crate::cancel::Cancel;
use crate::classic::{Promise, tcp, udp};
use crate::error::{Error, ErrorKind, Result};
use crate::listen::{Arrival, Doors};
use crate::plan::{ServerPlan, TestPlan, Transport};
use crate::report::Event;
use crate::session::{Session, TICK, Terms};
use crate::stream::{Job, Task};
use crate::sys::clock;
use crate::units::{ByteCount, Moment};
use crate::wire::opening::{self, Opening};

const CALL_WAIT: Duration = Duration::from_secs(4);
/// How long a dual test's start waits for one more call.
const AHEAD_WAIT: Duration = Duration::from_millis(500);
/// A server rounds its amount up to whole writes, which are no larger than this.
const OVERSHOOT: ByteCount = ByteCount(1 << 20);

pub(super) struct Callback {
    doors: Doors,
    server: SocketAddr,
    missing: u32,
    /// When the last call came, or else when the first was due.
    waiting_since: Option<Moment>,
}

impl Callback {
    /// Listens on the address that the server sees this client at.
    pub fn open(plan: &TestPlan, local: SocketAddr, server: SocketAddr) -> Result<Self> {
        let mut listener = ServerPlan::new(plan.classic.listen_port.unwrap_or(plan.port));
        (listener.tcp, listener.classic_udp) =
            (plan.transport == Transport::Tcp, plan.transport == Transport::Udp);
        listener.local.host = Some(match local {
            SocketAddr::V6(local) if local.scope_id() != 0 => format!("{}%{}", local.ip(), local.scope_id()),
            _ => local.ip().to_string(),
        });
        listener.local.device.clone_from(&plan.local.device);
        (listener.socket, listener.engine) = (plan.socket.clone(), plan.engine.clone());
        listener.limits.allow(&server.ip().to_string())?;
        Ok(Self { doors: Doors::open(&listener)?, server, missing: plan.stream_count(), waiting_since: None })
    }

    pub fn port(&self) -> u16 {
        self.doors.port()
    }

    pub fn announce(&self, session: &mut Session) {
        self.doors.listening.iter().for_each(|listening| session.post(Event::Listening(listening.clone())));
    }

    pub fn is_complete(&self) -> bool {
        self.missing == 0
    }

    fn waited(&mut self) -> Duration {
        clock::now().since(*self.waiting_since.get_or_insert_with(clock::now))
    }

    /// Takes up the calls for as long as they keep coming, before any traffic competes for the cores.
    pub fn answer_ahead(&mut self, session: &mut Session, terms: &Terms, cancel: &Cancel) -> Result<()> {
        while !self.is_complete() && self.waited() < AHEAD_WAIT && !cancel.is_cancelled() {
            self.answer(session, terms, TICK)?;
        }
        Ok(())
    }

    /// Starts a stream for each call that comes within `patience`.
    pub fn answer(&mut self, session: &mut Session, terms: &Terms, patience: Duration) -> Result<()> {
        if self.waited() > CALL_WAIT {
            return Err(Error::new(
                ErrorKind::NoCallback,
                format!("the server did not connect back to port {}", self.port()),
            ));
        }
        for arrival in self.doors.next(Some(patience))? {
            if let Some(task) = self.task_for(arrival, terms).filter(|_| self.missing > 0) {
                session.launch(task)?;
                (self.missing, self.waiting_since) = (self.missing - 1, None);
            }
        }
        Ok(())
    }

    fn task_for(&self, arrival: Arrival, terms: &Terms) -> Option<Task> {
        let promise = Promise::of(terms);
        let (mut task, at) = match arrival {
            Arrival::Tcp(call) if call.peer.ip() == self.server.ip() => {
                // Only a server that times its bursts, or that holds its data back, says so in a header.
                let header = if let Opening::Classic(settings) = call.opening {
                    *settings
                } else {
                    Default::default()
                };
                let frames = terms.frames.filter(|_| header.frames.is_some());
                let mut receiver =
                    Terms { trip_times: header.trip_times, frames, ..terms.clone() }.byte_receiver();
                receiver.already_read = ByteCount(call.read.len() as u64);
                let mut start = tcp::Start::AtOnce;
                if header.ringperf.is_some_and(|own| own.streams > 1) {
                    // The server goes on without it, after a while.
                    let _ = call.link.send(&opening::ack(None));
                    start = tcp::Start::WithData(terms.idle_timeout);
                }
                let handshake = tcp::Receiving { promise, start, ringperf: false, hears_refusal: false };
                (terms.task(call.link, Job::ReceiveBytes(receiver), handshake), call.at)
            }
            Arrival::ClassicUdp(flow) if flow.peer.ip() == self.server.ip() => {
                let lease = Some(Arc::new(flow.lease));
                let handshake = udp::Receiving {
                    promise,
                    request: None,
                    reports: true,
                    shared: None,
                    wants_account: true,
                    lease,
                };
                (
                    terms.task(flow.link, udp::receiver(terms, Some(flow.inbox), None, true), handshake),
                    flow.at,
                )
            }
            _ => return None,
        };
        // iperf 2.0.5 takes a count of bytes for a time, and would send for hours.
        let most = terms
            .load()
            .amount
            .filter(|_| terms.omit.is_zero())
            .map(|amount| ByteCount(amount.0.saturating_add(OVERSHOOT.0)));
        match &mut task.job {
            Job::ReceiveBytes(receiver) => receiver.watch.most = most,
            Job::ReceiveDatagrams(receiver) => receiver.watch.most = most,
            _ => {}
        }
        task.timing.start = Some(at);
        Some(task)
    }
}
