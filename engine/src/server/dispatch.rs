//! Decides what becomes of each arrival: a new test, a stream of a running one, or a refusal.

use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, TryLockError};
use std::thread::JoinHandle;
use std::time::Duration;

use crate::cancel::Cancel;
use crate::driver::listen::{ArrivalQueue, Incoming, Listener};
use crate::driver::{Connection, Driver, Outbox};
use crate::error::{Context, Result};
use crate::lock::lock;
use crate::plan::{MAX_STREAMS, Protocol, ServerPlan};
use crate::protocol::arrival::Arrival;
use crate::protocol::context::{Renderer, ServerContext};
use crate::protocol::endpoints::{self, Purpose, TestKey};
use crate::protocol::io::{Refusal, SocketId};
use crate::protocol::iperf3::auth::Verifier;
use crate::protocol::limits::{Admission, Occupancy, Ticket};
use crate::protocol::liveness::TICK;
use crate::report::{Event, RefusalReason};
use crate::stream::memory::{TEST_STACK_BYTES, TestReservation};
use crate::sys::{Waker, clock, cores};
use crate::units::Moment;
use crate::{files, host};

/// Classic streams that do not name their test are of one if they come this close together.
const JOIN_WINDOW: Duration = Duration::from_secs(1);
/// Before it exits, a UDP server waits this long for a client whose report was lost to ask again.
const REPORT_LINGER: Duration = Duration::from_millis(600);
/// A test keeps a little for every connection that it is given, also for those that it turns down.
const MAX_CONNECTIONS: u32 = 2 * MAX_STREAMS + 1;
/// So that one address cannot take all the places of a server that it cannot log in to.
const MAX_LOGINS_PER_ADDRESS: usize = 64;

/// What a server has for each of its tests.
pub(super) struct Services {
    pub plan: Arc<ServerPlan>,
    pub verifier: Option<Arc<Verifier>>,
    pub renderer: Option<Arc<Renderer>>,
}

struct Running {
    id: u64,
    key: TestKey,
    peer: IpAddr,
    admission: Admission,
    /// Its client has come for the server's figures, which it does once.
    was_asked: bool,
    arrivals: Arc<ArrivalQueue>,
    streams: u32,
    last_arrival: Moment,
    done: Arc<AtomicBool>,
    thread: JoinHandle<()>,
}

struct Dispatcher {
    listener: Listener,
    services: Services,
    outbox: Outbox,
    /// Ends every test.
    stop: Cancel,
    occupancy: Arc<Mutex<Occupancy>>,
    /// Held by the test that runs, where they take turns.
    turn: Arc<Mutex<()>>,
    running: Vec<Running>,
    tests: u64,
    connections: u64,
    began: Moment,
    last_active: Moment,
}

/// Tells the dispatcher that a test's thread is done, however it ended.
struct OnExit(Arc<AtomicBool>, Arc<Waker>);

impl Drop for OnExit {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Release);
        self.1.wake();
    }
}

pub(super) fn serve(listener: Listener, services: Services, outbox: Outbox, cancel: &Cancel) -> Result<()> {
    listener.listening.iter().for_each(|listening| outbox.post(Event::Listening(listening.clone())));
    cancel.wakes(&listener.queue().waker);
    let (began, (stop, occupancy, turn, running, tests, connections)) = (clock::now(), Default::default());
    let mut server = Dispatcher {
        listener,
        services,
        outbox,
        stop,
        occupancy,
        turn,
        running,
        tests,
        connections,
        began,
        last_active: began,
    };
    let result = loop {
        server.reap();
        let (now, stop) = (clock::now(), server.stop_time());
        if cancel.is_cancelled() || stop.is_some_and(|stop| now >= stop) {
            break Ok(());
        }
        match server.listener.next(stop.map(|stop| stop.since(now))) {
            Ok(arrivals) => arrivals.into_iter().for_each(|incoming| server.dispatch(incoming)),
            Err(error) => break Err(error),
        }
        server
            .listener
            .queue()
            .take_notices()
            .into_iter()
            .for_each(|event| server.outbox.post_within_budget(event));
    };
    server.stop.cancel();
    server.running.drain(..).for_each(|test| drop(test.thread.join()));
    result
}

impl Dispatcher {
    fn reap(&mut self) {
        for test in self.running.extract_if(.., |test| test.done.load(Ordering::Acquire)) {
            // Its panic has been printed, and the server goes on.
            drop(test.thread.join());
            self.last_active = clock::now();
            lock(self.listener.allowances()).end_test(test.peer, test.id, self.last_active);
        }
    }

    fn key_expiry(&self) -> Option<Moment> {
        let plan = &self.services.plan;
        plan.permit_key.as_ref().and(plan.permit_key_lifetime).map(|lifetime| self.began + lifetime)
    }

    fn has_had_its_connections(&self) -> bool {
        self.services.plan.stop_after_connections.is_some_and(|most| self.connections >= most)
    }

    fn has_had_its_tests(&self) -> bool {
        self.has_had_its_connections()
            || self.services.plan.stop_after_tests.is_some_and(|most| self.tests >= most)
    }

    /// When to stop, as things stand.
    fn stop_time(&self) -> Option<Moment> {
        let plan = &self.services.plan;
        let linger = if plan.classic_udp { REPORT_LINGER } else { Duration::ZERO };
        let once_idle = [
            self.has_had_its_tests().then_some(self.last_active + linger),
            plan.stop_when_idle.map(|idle| self.last_active + idle),
            self.key_expiry(),
        ];
        let once_idle = once_idle.into_iter().flatten().filter(|_| self.running.is_empty());
        once_idle.chain(plan.stop_after_time.map(|time| self.began + time)).min()
    }

    fn dispatch(&mut self, incoming: Incoming) {
        let key = match Purpose::of(&incoming.arrival) {
            Purpose::Stream(key) => key,
            Purpose::Question(name) => return self.pass_question(name, incoming),
        };
        if let Err(refusal) = self.check_access(&key, &incoming.arrival) {
            return self.refuse(&key, incoming, &refusal);
        }
        if let Some(shortage) = incoming.shortage.clone() {
            // An iperf3 client listens only on its control connection.
            return match self.running.iter().find(|test| test.key == key && key.shape().is_none()) {
                Some(test) => test.arrivals.fail(shortage),
                None => self.refuse(&key, incoming, &shortage.into()),
            };
        }
        let Some(incoming) = self.join(&key, incoming) else { return };
        match self
            .admit(&key, incoming.arrival.peer.ip())
            .and_then(|ticket| Ok((ticket, ArrivalQueue::new()?)))
        {
            Ok((ticket, arrivals)) => self.begin(key, incoming, ticket, arrivals),
            Err(refusal) => self.refuse(&key, incoming, &refusal),
        }
    }

    fn pass_question(&mut self, name: u64, incoming: Incoming) {
        if !self.services.plan.limits.admits(incoming.arrival.peer.ip()) {
            return;
        }
        let is_named = |test: &&mut Running| test.key.shape().is_some_and(|shape| shape.test == Some(name));
        if let Some(test) = self.running.iter_mut().filter(|test| !test.was_asked).find(is_named) {
            test.was_asked = true;
            test.arrivals.offer(incoming, false);
        }
    }

    fn refuse(&self, key: &TestKey, Incoming { arrival, socket, flow, .. }: Incoming, refusal: &Refusal) {
        let mut connection = Connection::accepted(socket, flow);
        for command in endpoints::refuse(SocketId(0), &arrival.hello, refusal) {
            // The close tells the client in any case.
            connection.execute(command, &self.services.plan.socket, &mut drop);
        }
        self.outbox.refused(key.protocol(), arrival.peer, refusal);
    }

    fn check_access(&self, key: &TestKey, arrival: &Arrival) -> std::result::Result<(), Refusal> {
        let (plan, shown) = (&self.services.plan, arrival.hello.settings().permit_key);
        // Every byte is compared, so that the time taken does not tell how many were right.
        let same = |shown: &[u8], key: &[u8]| {
            shown.len() == key.len() && shown.iter().zip(key).fold(0, |sum, (a, b)| sum | (a ^ b)) == 0
        };
        let reason = match (&plan.permit_key, shown.as_deref()) {
            _ if !plan.limits.admits(arrival.peer.ip()) => "this address is not allowed",
            _ if plan.auth.is_some() && key.protocol() == Protocol::Classic => {
                "the server takes only iperf3 clients that log in"
            }
            (Some(wanted), shown)
                if !shown.is_some_and(|shown| same(shown, wanted.as_bytes()))
                    && !key.shows_permit_key(wanted) =>
            {
                "the permit key is missing or wrong"
            }
            (Some(_), _) if self.key_expiry().is_some_and(|expiry| clock::now() > expiry) => {
                "the permit key has expired"
            }
            (None, Some(_)) => "the server has no permit key",
            _ => return Ok(()),
        };
        Err(Refusal::new(RefusalReason::NotAllowed, reason))
    }

    /// Gives a stream to the test that it belongs to, or hands it back.
    fn join(&mut self, key: &TestKey, mut incoming: Incoming) -> Option<Incoming> {
        let (now, full) = (clock::now(), self.has_had_its_connections());
        for test in self.running.iter_mut().filter(|test| test.key == *key) {
            let has_room = test.streams < MAX_CONNECTIONS;
            let Some(shape) = key.shape() else {
                // A connection that comes too early or too late for the test that it names is dropped.
                if has_room && test.admission.is_granted() {
                    test.streams += 1;
                    test.arrivals.offer(incoming, true);
                }
                return None;
            };
            let in_time = shape.test.is_some() || now.since(test.last_arrival) < JOIN_WINDOW;
            if !full && in_time && has_room && shape.streams.is_none_or(|streams| test.streams < streams) {
                let Some(returned) = test.arrivals.offer(incoming, true) else {
                    (test.streams, test.last_arrival) = (test.streams + 1, now);
                    self.connections += 1;
                    return None;
                };
                incoming = returned;
            }
        }
        Some(incoming)
    }

    fn admit(&self, key: &TestKey, peer: IpAddr) -> std::result::Result<Ticket, Refusal> {
        let plan = &self.services.plan;
        let logins = self.running.iter().filter(|test| test.peer == peer && !test.admission.is_granted());
        let reason = if self.has_had_its_tests() {
            "the server is busy with its last test, and takes no more"
        } else if plan.one_at_a_time && !key.can_wait() && lock(&self.occupancy).clients > 0 {
            "the server is busy: it runs one test at a time; try again later"
        } else if plan.auth.is_some() && logins.count() >= MAX_LOGINS_PER_ADDRESS {
            "the server is busy with other logins from this address; try again later"
        } else {
            return Ticket::issue(&self.occupancy, &plan.limits);
        };
        Err(Refusal::new(RefusalReason::Busy, reason))
    }

    fn begin(&mut self, key: TestKey, incoming: Incoming, ticket: Ticket, arrivals: Arc<ArrivalQueue>) {
        let (id, peer, done) = (self.tests + 1, incoming.arrival.peer, Arc::new(AtomicBool::new(false)));
        // The arrival waits in the queue, so that it can still be refused if there is no thread for it.
        arrivals.offer(incoming, true);
        let Services { plan, verifier, renderer } = &self.services;
        let (plan, verifier, renderer) = (Arc::clone(plan), verifier.clone(), renderer.clone());
        let (own_key, queue, ports) = (key.clone(), Arc::clone(&arrivals), self.listener.test_ports());
        let (outbox, stop, turn) = (self.outbox.clone(), self.stop.clone(), Arc::clone(&self.turn));
        let reconnects = Arc::clone(self.listener.reconnects());
        let on_exit = OnExit(Arc::clone(&done), Arc::clone(&self.listener.queue().waker));
        let admission = ticket.admission.clone();
        if key.shape().is_some() {
            // It has shown all that it has to, and may have to wait for its turn.
            admission.grant();
        }
        lock(self.listener.allowances()).begin_test(peer.ip(), id, admission.clone());
        let work = move || {
            let (_on_exit, mut waited_its_turn) = (on_exit, false);
            let _turn = (plan.one_at_a_time && own_key.shape().is_some()).then(|| {
                loop {
                    match turn.try_lock() {
                        Err(TryLockError::WouldBlock) if !stop.is_cancelled() => std::thread::sleep(TICK / 4),
                        taken => return taken.ok(),
                    }
                    waited_its_turn = true;
                }
            });
            let verifier = verifier.zip(plan.auth.as_ref().map(|auth| files::read_text(&auth.users)));
            let context = ServerContext {
                plan,
                ticket: Some(ticket),
                verifier,
                renderer,
                reconnects,
                host_key: host::key(),
                can_use_core: cores::can_use,
                waited_its_turn,
            };
            let endpoint = endpoints::server(context, &own_key, id, peer, clock::now(), clock::wall_offset());
            // A test that never began has been logged as refused.
            let _ = Driver::new(endpoint, None, Some(ports), queue, outbox).run(&stop);
        };
        let spawned = TestReservation::take().and_then(|reservation| {
            let builder = std::thread::Builder::new().name("test".into()).stack_size(TEST_STACK_BYTES);
            let work = move || {
                let _reservation = reservation;
                work();
            };
            builder.spawn(work).doing("the server cannot start another thread")
        });
        match spawned {
            Ok(thread) => {
                (self.tests, self.connections) = (id, self.connections + 1);
                self.running.push(Running {
                    id,
                    key,
                    peer: peer.ip(),
                    admission,
                    was_asked: false,
                    arrivals,
                    streams: 1,
                    last_arrival: clock::now(),
                    done,
                    thread,
                });
            }
            Err(error) => {
                lock(self.listener.allowances()).end_test(peer.ip(), id, clock::now());
                let refusal = Refusal::new(RefusalReason::Busy, error);
                arrivals.take().into_iter().for_each(|incoming| self.refuse(&key, incoming, &refusal));
            }
        }
    }
}
