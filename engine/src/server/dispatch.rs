//! Decides what becomes of each arrival: a new test, a stream of a running one, or a refusal.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use super::classic::{self, Shape};
use super::limits::{Refusal, Ticket};
use super::slot::Slot;
use super::{Shared, iperf3};
use crate::cancel::Cancel;
use crate::error::Result;
use crate::listen::{Arrival, Doors};
use crate::lock;
use crate::plan::{Protocol, Transport};
use crate::report::{Role, TestInfo};
use crate::session::Session;
use crate::sys::clock;
use crate::units::Moment;
use crate::wire::iperf3::{Cookie, code};
use crate::wire::opening::{Opening, SideRequest};

/// Classic streams that do not name their test are of one if they come this close together.
const JOIN_WINDOW: Duration = Duration::from_secs(1);
/// Before it exits, a UDP server waits this long for a client whose report was lost to ask again.
const REPORT_LINGER: Duration = Duration::from_millis(600);

#[derive(Debug, PartialEq)]
enum Key {
    Classic(IpAddr, Shape),
    Iperf3(Cookie),
}

/// A test's thread gets these.
pub(super) struct Commission {
    pub shared: Arc<Shared>,
    pub session: Session,
    pub slot: Arc<Slot>,
    /// Given up before the client hears of the end, so that its next test finds room.
    pub ticket: Option<Ticket>,
}

struct Running {
    key: Key,
    slot: Arc<Slot>,
    streams: u32,
    last_arrival: Moment,
    done: Arc<AtomicBool>,
    thread: JoinHandle<()>,
}

struct Dispatcher<'a> {
    shared: &'a Arc<Shared>,
    running: Vec<Running>,
    tests: u64,
    connections: u64,
    began: Moment,
    last_active: Moment,
}

pub(super) fn serve(mut doors: Doors, shared: &Arc<Shared>, cancel: &Cancel) -> Result<()> {
    cancel.wakes(doors.site.waker());
    let began = clock::now();
    let mut dispatcher =
        Dispatcher { shared, running: Vec::new(), tests: 0, connections: 0, began, last_active: began };
    let result = loop {
        dispatcher.reap();
        let (now, stop) = (clock::now(), dispatcher.stop_time());
        if cancel.is_cancelled() || stop.is_some_and(|stop| now >= stop) {
            break Ok(());
        }
        match doors.next(stop.map(|stop| stop.since(now))) {
            Ok(arrivals) => arrivals.into_iter().for_each(|arrival| dispatcher.dispatch(arrival)),
            Err(error) => break Err(error),
        }
    };
    shared.stop.cancel();
    dispatcher.running.drain(..).for_each(|test| drop(test.thread.join()));
    result
}

/// Tells a client why, as far as its protocol can.
pub(super) fn refuse(shared: &Shared, arrival: Arrival, refusal: &Refusal) {
    let peer = match arrival {
        Arrival::Tcp(call) => {
            match &call.opening {
                Opening::Iperf3(cookie) => {
                    iperf3::send_refusal(&call.link, refusal, cookie.is_probably_ringperf())
                }
                opening => classic::send_refusal(&call.link, opening, refusal),
            }
            call.peer
        }
        Arrival::ClassicUdp(flow) => {
            flow.lease.refuse(&flow.link, &refusal.reason);
            flow.peer
        }
        Arrival::Oddity(_) => return,
    };
    shared.log(format_args!("refused {peer}: {}", refusal.reason));
}

impl Dispatcher<'_> {
    fn reap(&mut self) {
        for test in self.running.extract_if(.., |test| test.done.load(Ordering::Acquire)) {
            // Its panic has been printed, and the server goes on.
            drop(test.thread.join());
            self.last_active = clock::now();
        }
    }

    fn key_expiry(&self) -> Option<Moment> {
        let plan = self.shared.plan();
        plan.permit_key.as_ref().and(plan.permit_key_lifetime).map(|lifetime| self.began + lifetime)
    }

    fn has_had_its_connections(&self) -> bool {
        self.shared.plan().stop_after_connections.is_some_and(|most| self.connections >= most)
    }

    fn has_had_its_tests(&self) -> bool {
        self.has_had_its_connections()
            || self.shared.plan().stop_after_tests.is_some_and(|most| self.tests >= most)
    }

    /// When to stop, as things stand.
    fn stop_time(&self) -> Option<Moment> {
        let plan = self.shared.plan();
        let linger = if plan.classic_udp { REPORT_LINGER } else { Duration::ZERO };
        let once_idle = [
            self.has_had_its_tests().then_some(self.last_active + linger),
            plan.stop_when_idle.map(|idle| self.last_active + idle),
            self.key_expiry(),
        ];
        let once_idle = once_idle.into_iter().flatten().filter(|_| self.running.is_empty());
        once_idle.chain(plan.stop_after_time.map(|time| self.began + time)).min()
    }

    fn dispatch(&mut self, arrival: Arrival) {
        let (peer, key) = match &arrival {
            Arrival::Oddity(line) => return self.shared.log(line),
            Arrival::ClassicUdp(flow) => (flow.peer, Key::Classic(flow.peer.ip(), Shape::of(&arrival))),
            Arrival::Tcp(call) => match &call.opening {
                Opening::Iperf3(cookie) => (call.peer, Key::Iperf3(cookie.clone())),
                Opening::Side(SideRequest::Accounts(id)) => {
                    let asked_for = |test: &&Running| matches!(&test.key, Key::Classic(_, shape) if shape.test == Some(*id));
                    return drop(
                        self.running.iter().find(asked_for).map(|test| test.slot.offer(arrival, false)),
                    );
                }
                Opening::Side(SideRequest::Echo) => return,
                _ => (call.peer, Key::Classic(call.peer.ip(), Shape::of(&arrival))),
            },
        };
        if let Err(refusal) = self.check_access(peer, &key, &arrival) {
            return refuse(self.shared, arrival, &refusal);
        }
        let Some(arrival) = self.join(&key, arrival) else { return };
        match self.admit(&key) {
            Ok(ticket) => self.begin(peer, key, arrival, ticket),
            Err(refusal) => refuse(self.shared, arrival, &refusal),
        }
    }

    fn check_access(
        &self,
        peer: SocketAddr,
        key: &Key,
        arrival: &Arrival,
    ) -> std::result::Result<(), Refusal> {
        let plan = self.shared.plan();
        let shown = match arrival {
            Arrival::Tcp(crate::listen::TcpArrival { opening: Opening::Classic(settings), .. }) => {
                settings.permit_key.as_deref()
            }
            _ => None,
        };
        // Every byte is compared, so that the time taken does not tell how many were right.
        let same = |shown: &[u8], key: &[u8]| {
            shown.len() == key.len() && shown.iter().zip(key).fold(0, |sum, (a, b)| sum | (a ^ b)) == 0
        };
        let reason = match (&plan.permit_key, shown) {
            _ if !plan.limits.admits(peer.ip()) => "this address is not allowed",
            _ if plan.auth.is_some() && matches!(key, Key::Classic(..)) => {
                "the server takes only iperf3 clients that log in"
            }
            (Some(wanted), shown) if !shown.is_some_and(|shown| same(shown, wanted.as_bytes())) => {
                "the permit key is missing or wrong"
            }
            (Some(_), _) if self.key_expiry().is_some_and(|expiry| clock::now() > expiry) => {
                "the permit key has expired"
            }
            (None, Some(_)) => "the server has no permit key",
            _ => return Ok(()),
        };
        Err(Refusal::new(code::AUTH, reason))
    }

    /// Gives a stream to the test that it belongs to, or hands it back.
    fn join(&mut self, key: &Key, mut arrival: Arrival) -> Option<Arrival> {
        let (now, full) = (clock::now(), self.has_had_its_connections());
        for test in self.running.iter_mut().filter(|test| test.key == *key) {
            let Key::Classic(_, shape) = key else {
                // A connection that comes too late for its iperf3 test is dropped.
                return test.slot.offer(arrival, true).and(None);
            };
            let in_time = shape.test.is_some() || now.since(test.last_arrival) < JOIN_WINDOW;
            if !full && in_time && shape.streams.is_none_or(|streams| test.streams < streams) {
                let Some(returned) = test.slot.offer(arrival, true) else {
                    (test.streams, test.last_arrival) = (test.streams + 1, now);
                    self.connections += 1;
                    return None;
                };
                arrival = returned;
            }
        }
        Some(arrival)
    }

    fn admit(&self, key: &Key) -> std::result::Result<Ticket, Refusal> {
        let waits_its_turn = matches!(key, Key::Classic(_, shape) if shape.transport == Transport::Tcp);
        let taken =
            self.shared.plan().one_at_a_time && !waits_its_turn && lock(&self.shared.occupancy).clients > 0;
        if self.has_had_its_tests() {
            return Err(Refusal::new(
                code::DENIED,
                "the server is busy with its last test, and takes no more",
            ));
        }
        if taken {
            return Err(Refusal::new(
                code::DENIED,
                "the server is busy: it runs one test at a time; try again later",
            ));
        }
        Ticket::issue(self.shared)
    }

    fn begin(&mut self, peer: SocketAddr, key: Key, arrival: Arrival, ticket: Ticket) {
        let (protocol, transport) = match &key {
            Key::Classic(_, shape) => (Protocol::Classic, shape.transport),
            Key::Iperf3(_) => (Protocol::Iperf3, Transport::Tcp),
        };
        let socket = self.shared.plan().socket.clone();
        let info =
            TestInfo { id: self.tests + 1, socket, ..TestInfo::new(Role::Server, protocol, transport, peer) };
        let session = Session::new(info, self.shared.outbox.clone());
        let (slot, done) = (Arc::new(Slot::new(session.nudge())), Arc::new(AtomicBool::new(false)));
        // The arrival waits in the slot, so that it can still be refused if there is no thread for it.
        slot.offer(arrival, true);
        let commission = Commission {
            shared: Arc::clone(self.shared),
            session,
            slot: Arc::clone(&slot),
            ticket: Some(ticket),
        };
        let on_exit = OnExit { shared: Arc::clone(self.shared), done: Arc::clone(&done) };
        let work = move || {
            let _on_exit = on_exit;
            if protocol == Protocol::Classic { classic::serve(commission) } else { iperf3::serve(commission) }
        };
        match std::thread::Builder::new().name("test".into()).spawn(work) {
            Ok(thread) => {
                (self.tests, self.connections) = (self.tests + 1, self.connections + 1);
                self.running.push(Running {
                    key,
                    slot,
                    streams: 1,
                    last_arrival: clock::now(),
                    done,
                    thread,
                });
            }
            Err(_) => {
                let refusal = Refusal::new(code::DENIED, "the server cannot start another thread");
                slot.close().into_iter().for_each(|arrival| refuse(self.shared, arrival, &refusal));
            }
        }
    }
}

/// Tells the dispatcher that a test's thread is done, however it ended.
struct OnExit {
    shared: Arc<Shared>,
    done: Arc<AtomicBool>,
}

impl Drop for OnExit {
    fn drop(&mut self) {
        self.done.store(true, Ordering::Release);
        self.shared.site.waker().wake();
    }
}
