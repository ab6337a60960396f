//! The one loop that runs a test: for both protocols, and at both ends.

use std::sync::Arc;
use std::time::Duration;

use super::connection::Connection;
use super::latency::Prober;
use super::listen::{ArrivalQueue, Incoming, SctpPort, TestPorts, UdpClaim};
use super::outbox::Outbox;
use super::sockets::Sockets;
use super::threads::Threads;
use crate::cancel::Cancel;
use crate::error::{ErrorKind, Result};
use crate::protocol::io::{Command, Input, SocketId};
use crate::protocol::liveness::TICK;
use crate::protocol::machine::Endpoint;
use crate::protocol::probe::Probe;
use crate::report::{Event, Role, TestReport};
use crate::sys::clock;
use crate::task::{Note, Outcome};

/// How often a test looks whether it is its turn to take streams, and for those that come over SCTP.
const TURN_PAUSE: Duration = Duration::from_millis(2);

pub(crate) struct Driver {
    endpoint: Endpoint,
    inputs: Vec<Input>,
    sockets: Sockets,
    threads: Threads,
    arrivals: Arc<ArrivalQueue>,
    outbox: Outbox,
    prober: Option<Prober>,
    ports: Option<TestPorts>,
    udp: Option<UdpClaim>,
    sctp: Option<SctpPort>,
}

impl Driver {
    /// A client brings its `first` connection, and a server its `ports`.
    pub fn new(
        endpoint: Endpoint,
        first: Option<Connection>,
        ports: Option<TestPorts>,
        arrivals: Arc<ArrivalQueue>,
        outbox: Outbox,
    ) -> Self {
        let (mut sockets, threads) =
            (Sockets::default(), Threads::new(Arc::clone(&arrivals.waker), outbox.clone()));
        first.into_iter().for_each(|first| sockets.insert(SocketId(0), first));
        Self {
            endpoint,
            inputs: Vec::new(),
            sockets,
            threads,
            arrivals,
            outbox,
            prober: None,
            ports,
            udp: None,
            sctp: None,
        }
    }

    /// An error means that the test never began.
    pub fn run(mut self, cancel: &Cancel) -> Result<TestReport> {
        cancel.wakes(&self.arrivals.waker);
        let mut next_tick = clock::now();
        let result = loop {
            let (now, tell) = (clock::now(), &mut |input| self.inputs.push(input));
            self.endpoint.session.advance(now);
            if now >= next_tick {
                self.sockets.serve(&self.endpoint.session, &self.arrivals.waker, Duration::ZERO, true, tell);
                self.sockets.sample(&self.endpoint.session, tell);
                if self.endpoint.session.info.role == Role::Server {
                    self.endpoint.session.interval_room = crate::stream::memory::interval_room();
                }
                next_tick = now + TICK;
            }
            self.threads.collect(tell);
            if let Some(prober) = &mut self.prober {
                prober.collect(tell);
            }
            self.inputs.extend(cancel.is_cancelled().then_some(Input::Cancel));
            self.feed();
            let result = self.endpoint.step();
            std::mem::take(&mut self.endpoint.session.commands)
                .into_iter()
                .for_each(|command| self.execute(command));
            if let Some(result) = result {
                break result;
            }
            if let Some(prober) = self.prober.as_mut().filter(|_| self.endpoint.has_concluded()) {
                prober.conclude();
            }
            self.sockets.connect(&mut |input| self.inputs.push(input));
            let mut timeout =
                self.endpoint.session.deadline.min(next_tick).since(clock::now()).min(self.take_turn());
            if !self.inputs.is_empty() {
                timeout = Duration::ZERO;
            }
            let tell = &mut |input| self.inputs.push(input);
            self.sockets.serve(&self.endpoint.session, &self.arrivals.waker, timeout, false, tell);
        };
        self.arrivals.close();
        let report = TestReport { latency: self.prober.take().map(Prober::finish), ..result? };
        self.outbox.post(Event::Finished(Box::new(report.clone())));
        Ok(report)
    }

    fn feed(&mut self) {
        let (session, mut ended) = (&mut self.endpoint.session, Vec::new());
        for input in self.inputs.drain(..) {
            if let Input::Stream(id, Note::Done(_)) = input {
                ended.push(session.stream(id).socket);
            }
            session.take(input);
        }
        // What the peer said explains more than the stream that it broke.
        for id in ended {
            if let Some((connection, reading)) = self.sockets.get(id).zip(session.to_read(id)) {
                connection.read(id, reading, &mut |input| session.take(input));
            }
        }
        if let Some(error) = self.arrivals.take_failure() {
            session.take(Input::Accepting(Err(error)));
        }
        for Incoming { arrival, socket, flow, .. } in self.arrivals.take() {
            let connection = Connection::accepted(socket, flow);
            // One that has been reset already has no addresses.
            if let Ok(info) = connection.info() {
                let id = session.adopt(info);
                self.sockets.insert(id, connection);
                self.endpoint.machine.arrive(session, id, arrival);
            }
        }
    }

    /// Returns the time until the next try.
    fn take_turn(&mut self) -> Duration {
        if let Some(port) = &mut self.sctp {
            if port.is_open() {
                port.take_streams(&self.arrivals);
            } else {
                let opened = port.open();
                if !opened.as_ref().is_err_and(|error| error.kind() == ErrorKind::AddressInUse) {
                    self.inputs.push(Input::Accepting(opened));
                }
            }
            return TURN_PAUSE;
        }
        let Some(claim) = self.udp.as_mut().filter(|claim| claim.awaits_turn()) else { return Duration::MAX };
        if claim.take_turn(self.endpoint.session.info.direction.server_sends()) {
            self.inputs.push(Input::Accepting(Ok(())));
        }
        TURN_PAUSE
    }

    fn execute(&mut self, command: Command) {
        let (session, tell) = (&self.endpoint.session, &mut |input| self.inputs.push(input));
        match command {
            Command::Connect(id, dial) => self.sockets.dial(id, dial),
            Command::Close(id) => self.sockets.close(id),
            Command::Configure(id, _)
            | Command::NoDelay(id)
            | Command::SizeBuffers(id, _)
            | Command::KeepAlive { socket: id, .. }
            | Command::Send(id, _)
            | Command::Reset(id)
            | Command::CancelReset(id)
            | Command::ConfirmNeighbour(id)
            | Command::CloseFlow(id, _) => {
                if let Some(connection) = self.sockets.get(id) {
                    connection.execute(command, &session.info.socket, tell);
                }
            }
            Command::AcceptUdp { port, peer, secret } => {
                match self.ports.as_ref().map(|ports| ports.udp.open(port)) {
                    Some(Ok(port)) => {
                        // An earlier claim would take this one's secret with it.
                        self.udp = None;
                        self.udp = Some(UdpClaim::new(port, peer.ip(), secret, &self.arrivals));
                        if secret.is_some() {
                            tell(Input::Accepting(Ok(())));
                        }
                    }
                    Some(Err(error)) => tell(Input::Accepting(Err(error))),
                    None => {}
                }
            }
            Command::AcceptSctp { port, hello } => {
                self.sctp =
                    self.ports.as_ref().map(|ports| ports.sctp(port, session.info.socket.clone(), hello));
            }
            Command::StopAccepting => {
                self.arrivals.close();
                self.sctp = None;
                if let Some(claim) = &mut self.udp {
                    claim.stop_accepting();
                }
            }
            Command::Launch(id, socket, task) => {
                tell(match self.threads.launch(id, self.sockets.get(socket), *task, &session.info) {
                    Ok(info) => Input::Launched(id, info),
                    Err(error) => Input::Stream(id, Note::Done(Outcome::failed(error))),
                });
            }
            Command::PeerIsLocal => self.threads.note_local_peer(),
            Command::StartTogether(at) => self.threads.start_together(at),
            Command::Start(id, start) => self.threads.start(id, start),
            Command::Order(id, order) => self.threads.order(id, order),
            // The test goes on without the probes.
            Command::ProbeIdle(dial, echo, secret) => {
                let handshake = session.sockets.first().and_then(|first| first.info?.connect_time);
                let ways = Probe::ways(&dial, session.info.protocol, echo, secret, fastrand::u64(..));
                match Prober::new(&dial, &ways, handshake) {
                    Ok(prober) => self.prober = Some(prober),
                    Err(error) => {
                        self.outbox.post(Event::Notice(error.to_string()));
                        tell(Input::ProbingEnded);
                    }
                }
            }
            Command::ProbeLoaded(from, until) => {
                if let Some(prober) = &mut self.prober {
                    prober.begin_load(from, until, session.info.interval, Arc::clone(&self.arrivals.waker));
                }
            }
            Command::StopProbing => {
                if let Some(prober) = &mut self.prober {
                    prober.stop();
                }
            }
            Command::Refused(peer, refusal) => self.outbox.refused(session.info.protocol, peer, &refusal),
            Command::Post(event) => self.outbox.post(event),
        }
    }
}
