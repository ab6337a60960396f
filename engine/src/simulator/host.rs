//! The driver of a simulated host's one test.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use serde_json::Value;
use typed_arena::Arena;

use super::kernel::{Kernel, Owner, Socket};
use super::listener::Listener;
use super::network::{Body, Datagrams, Network, Packet};
use super::scenario::{CLIENT, Habit, Mishap, SERVER, Scenario};
use super::streams::{Delivered, Stream, Surroundings, Thread};
use super::tcp::Tcp;
use crate::error::{Error, ErrorKind, Result};
use crate::plan::{Dial, Protocol, ServerPlan};
use crate::protocol::context::{ClientContext, ServerContext};
use crate::protocol::endpoints::{self, Purpose};
use crate::protocol::io::{Command, Input, Reading, SocketId, SocketSample, StreamId, Wanted};
use crate::protocol::liveness::TICK;
use crate::protocol::machine::Endpoint;
use crate::report::{Event, Figures, Listening, Role, StreamInfo, TestReport};
use crate::task::{Note, Outcome, Start};
use crate::units::{ByteCount, Moment, WallOffset};
use crate::wire::datagram::is_beside_stream;

pub struct Host<'a> {
    role: Role,
    scenario: Arc<Scenario>,
    wall: WallOffset,
    kernel: Kernel,
    listener: Listener,
    accepts: bool,
    endpoint: Option<Endpoint>,
    threads: &'a Arena<Thread>,
    streams: Vec<Option<Stream<'a>>>,
    barrier: Option<Moment>,
    inputs: Vec<Input>,
    next_tick: Moment,
    /// The process does nothing until then.
    stalled_until: Moment,
    next_launch_panics: bool,
    pub steps: u32,
    pub delivered: Delivered,
    pub intervals: Vec<(StreamInfo, Figures)>,
    /// Arrivals that would have begun another test.
    pub stray_tests: u32,
    pub result: Option<(Moment, Result<TestReport>)>,
}

fn finish_connecting(socket: &mut Socket, id: SocketId, now: Moment) -> Option<Input> {
    let input = match socket.tcp.as_ref().map(|tcp| (tcp.established, tcp.error)) {
        Some((false, error)) => Input::Unusable(id, Error::connect(socket.ends.1, &error?.into())),
        connected => Input::Connected(id, socket.info(connected.map(|_| now.since(socket.opened)))),
    };
    socket.owner = Owner::Test(id);
    Some(input)
}

fn read(socket: &mut Socket, id: SocketId, reading: Reading) -> Option<Input> {
    match reading {
        Reading::Bytes(wanted) => match socket.tcp.as_mut()? {
            tcp if tcp.unread() > 0 => Some(Input::Received(id, tcp.read(wanted))),
            Tcp { error: Some(kind), .. } => Some(Input::SocketError(id, (*kind).into())),
            tcp => tcp.is_at_eof().then_some(Input::Eof(id)),
        },
        _ if std::mem::take(&mut socket.refused) => {
            Some(Input::SocketError(id, io::ErrorKind::ConnectionRefused.into()))
        }
        Reading::Datagrams(Wanted::Messages) if !is_beside_stream(&socket.datagrams.front()?.1.first()) => {
            Some(Input::Received(id, Vec::new()))
        }
        _ => socket.datagrams.pop_front().map(|(_, first)| Input::Received(id, first.first())),
    }
}

impl<'a> Host<'a> {
    pub fn new(role: Role, scenario: &Arc<Scenario>, threads: &'a Arena<Thread>) -> Self {
        let listens = role == Role::Server || scenario.client.direction.calls_back();
        Self {
            role,
            scenario: Arc::clone(scenario),
            // The two clocks differ by an hour.
            wall: WallOffset((1_800_000_000 + if role == Role::Client { 0 } else { 3600 }) * 1_000_000_000),
            kernel: Kernel {
                address: if role == Role::Client { CLIENT } else { SERVER },
                listening_port: listens.then_some(scenario.server.port),
                sockets: Vec::new(),
            },
            listener: Listener::new(&scenario.server),
            accepts: true,
            endpoint: None,
            streams: Vec::new(),
            barrier: None,
            inputs: Vec::new(),
            next_tick: Moment(0),
            stalled_until: Moment(0),
            next_launch_panics: false,
            steps: 0,
            delivered: Delivered::default(),
            intervals: Vec::new(),
            threads,
            stray_tests: 0,
            result: None,
        }
    }

    pub fn address(&self) -> IpAddr {
        self.kernel.address
    }

    /// Whether it has a test, or is connecting for one, and will get on with it.
    pub fn is_busy(&self) -> bool {
        self.result.is_none()
            && self.stalled_until != Moment::NEVER
            && (self.endpoint.is_some() || self.role == Role::Client)
    }

    fn first_dial(&self) -> Dial {
        let plan = &self.scenario.client;
        Dial::new(plan.transport, (SERVER, plan.port).into(), plan.socket.clone())
    }

    pub fn connect_first(&mut self, network: &mut Network) {
        let dial = self.first_dial();
        let dial =
            if self.scenario.client.wire_protocol() == Protocol::Iperf3 { dial.for_control() } else { dial };
        self.kernel.connect(network, SocketId(0), &dial);
    }

    pub fn suffer(&mut self, network: &mut Network, mishap: Mishap) {
        match mishap {
            Mishap::Dies => {
                self.kernel.close_all(network);
                (self.kernel.listening_port, self.stalled_until) = (None, Moment::NEVER);
            }
            Mishap::Stalls(time) => self.stalled_until = network.now + time,
            Mishap::IsCancelled => self.inputs.push(Input::Cancel),
            Mishap::StreamFails => {
                let failure = Error::new(ErrorKind::System, "the system refused a call");
                self.streams
                    .iter_mut()
                    .flatten()
                    .take(1)
                    .for_each(|stream| stream.failure = Some(failure.clone()));
            }
            Mishap::ThreadPanics => self.next_launch_panics = true,
        }
    }

    pub fn receive(&mut self, network: &mut Network, packet: Packet) {
        if let Some((ends, datagrams)) = self.kernel.receive(network, packet)
            && network.now >= self.stalled_until
        {
            self.listener.sort(&mut self.kernel, network, ends, &datagrams);
        }
    }

    /// Reads what the machine wants of each socket.
    fn read_sockets(&mut self, now: Moment) {
        for socket in &mut self.kernel.sockets {
            self.inputs.extend(match socket.owner {
                Owner::Connecting(id) => finish_connecting(socket, id, now),
                Owner::Test(id) => self
                    .endpoint
                    .as_ref()
                    .and_then(|endpoint| read(socket, id, endpoint.session.to_read(id)?)),
                _ => None,
            });
        }
    }

    fn run_streams(&mut self, network: &mut Network) {
        for index in 0..self.streams.len() {
            let Some(stream) = &mut self.streams[index] else { continue };
            if stream.at_barrier && stream.start.is_none() {
                stream.start = self.barrier.map(|at| Start::at(at.max(network.now)));
            }
            let notes = stream.run(&mut Surroundings {
                network,
                kernel: &mut self.kernel,
                socket: stream.socket,
                wall: self.wall,
                delivered: &mut self.delivered,
            });
            if stream.receives && stream.progress().began.is_some() {
                self.barrier.get_or_insert(network.now);
            }
            if let Some(Note::Done(_)) = notes.last() {
                self.inputs.push(Input::Progress(StreamId(index), stream.progress()));
                self.streams[index] = None;
            }
            self.inputs.extend(notes.into_iter().map(|note| Input::Stream(StreamId(index), note)));
        }
    }

    /// A client's test begins once its first socket is connected.
    fn begin_client(&mut self, now: Moment) {
        let plan = self.scenario.client.clone();
        let first = self.inputs.extract_if(.., |input| !matches!(input, Input::Cancel)).next();
        match first {
            Some(Input::Connected(first, info)) => {
                let address = SocketAddr::new(CLIENT, plan.port);
                let listening =
                    Listening { transport: plan.transport, address, port_count: 1, buffer: ByteCount(0) };
                let listening = self.kernel.listening_port.map(|_| listening).into_iter().collect();
                let context = ClientContext {
                    header_sent: 0,
                    plan,
                    dial: self.first_dial(),
                    first,
                    random: [7; 32],
                    host_key: None,
                    start_at: None,
                    listening,
                    login: None,
                };
                self.endpoint = Some(endpoints::client(context, info, now, self.wall));
            }
            Some(Input::Unusable(_, error)) => self.result = Some((now, Err(error))),
            _ if now > Moment(0) + plan.connect_timeout => {
                self.result = Some((
                    now,
                    Err(Error::connect((SERVER, plan.port).into(), &io::ErrorKind::TimedOut.into())),
                ));
            }
            _ => {}
        }
    }

    fn admit_arrivals(&mut self, network: &mut Network) {
        while let Some(arrival) = self.listener.arrivals.pop_front() {
            let (purpose, socket) =
                (Purpose::of(&arrival), &mut self.kernel.sockets[arrival.serial as usize]);
            if let (None, None, Purpose::Stream(key), Role::Server) =
                (&self.endpoint, &self.result, &purpose, self.role)
            {
                let plan = Arc::new(ServerPlan {
                    compatibility: self.scenario.habits.contains(&Habit::NoGreeting),
                    ..self.scenario.server.clone()
                });
                let context = ServerContext {
                    reconnects: Arc::clone(&self.listener.reconnects),
                    plan,
                    ticket: None,
                    verifier: None,
                    renderer: None,
                    host_key: None,
                    can_use_core: |_| true,
                    waited_its_turn: false,
                };
                self.endpoint =
                    Some(endpoints::server(context, key, 1, arrival.peer, network.now, self.wall));
            }
            let is_stream = matches!(purpose, Purpose::Stream(_));
            let Some(Endpoint { session, machine, .. }) =
                self.endpoint.as_mut().filter(|_| self.accepts || !is_stream)
            else {
                self.stray_tests += u32::from(is_stream && self.role == Role::Server);
                socket.close(network);
                continue;
            };
            let id = session.adopt(socket.info(None));
            socket.owner = Owner::Test(id);
            machine.arrive(session, id, arrival);
        }
    }

    /// Takes out of a JSON document what a real peer's would not have.
    fn as_a_real_peer(&self, bytes: Vec<u8>) -> Vec<u8> {
        let length =
            bytes.first_chunk().map_or(usize::MAX - 4, |&length| u32::from_be_bytes(length) as usize);
        let Some(Ok(Value::Object(mut document))) = bytes.get(4..4 + length).map(serde_json::from_slice)
        else {
            return bytes;
        };
        if self.scenario.habits.contains(&Habit::TakenForReal) {
            document.remove("ringperf");
        }
        if self.scenario.habits.iter().any(|habit| matches!(habit, Habit::TakenForReal | Habit::Released)) {
            document.remove("ringperf_channel");
        }
        let streams = document.get_mut("streams").and_then(Value::as_array_mut).into_iter().flatten();
        for stream in streams
            .filter_map(Value::as_object_mut)
            .filter(|_| self.scenario.habits.contains(&Habit::MixesInWarmUp))
        {
            stream.retain(|key, _| !key.starts_with("omitted_"));
        }
        let text = Value::Object(document).to_string().into_bytes();
        [&(text.len() as u32).to_be_bytes(), &text[..], &bytes[4 + length..]].concat()
    }

    fn execute(&mut self, network: &mut Network, command: Command) -> Option<()> {
        match command {
            Command::Connect(id, dial) => self.kernel.connect(network, id, &dial),
            Command::Send(id, bytes) => {
                let bytes = self.as_a_real_peer(bytes);
                match self.kernel.socket(id)? {
                    Socket { tcp: Some(tcp), ends, .. } => {
                        tcp.write(bytes);
                        tcp.transmit(network, *ends);
                    }
                    socket => network.send(socket.ends.0, socket.ends.1, Body::Udp(Datagrams::one(bytes))),
                }
            }
            Command::KeepAlive { socket, settings, .. }
                if !self.scenario.habits.contains(&Habit::NoKeepalives(self.role)) =>
            {
                self.kernel.socket(socket)?.tcp.as_mut()?.keepalive = settings.interval;
            }
            Command::Reset(id) => self.kernel.socket(id)?.resets_on_close = true,
            Command::CancelReset(id) => self.kernel.socket(id)?.resets_on_close = false,
            Command::Close(id) => self.kernel.socket(id)?.close(network),
            Command::CloseFlow(id, closed) => {
                let (local, peer) = self.kernel.socket(id)?.ends;
                self.listener.gate.close((peer, local.ip()), closed, network.now);
            }
            Command::AcceptUdp { peer, secret, .. } => {
                self.listener.accept_udp(peer.ip(), secret, network.now);
                self.inputs.push(Input::Accepting(Ok(())));
            }
            Command::AcceptSctp { .. } => unreachable!("no scenario has SCTP"),
            Command::StopAccepting => {
                self.accepts = false;
                self.listener.stop_accepting();
            }
            Command::Launch(id, socket, task) => {
                let (index, panics) =
                    (self.kernel.index_of(socket)?, std::mem::take(&mut self.next_launch_panics));
                self.inputs.push(Input::Launched(
                    id,
                    self.kernel.sockets[index].info(None).as_stream(id.0 as u32, task.job.flow()),
                ));
                let panicked = || {
                    Note::Done(Outcome::failed(Error::new(ErrorKind::System, "a stream's thread panicked")))
                };
                self.inputs.push(Input::Stream(id, if panics { panicked() } else { Note::Ready }));
                self.streams
                    .push((!panics).then(|| Stream::new(index, *task, self.threads.alloc(Thread::new()))));
            }
            Command::ProbeIdle(..) => self.inputs.push(Input::ProbingEnded),
            Command::Post(Event::Interval(_, samples)) => self.intervals.extend(samples),
            Command::StartTogether(at) => {
                let at = self.barrier.take().unwrap_or(at).max(network.now);
                let held = self.streams.iter_mut().flatten().filter(|stream| stream.at_barrier);
                held.for_each(|stream| _ = stream.start.get_or_insert(Start::at(at)));
            }
            Command::Start(id, start) => drop(self.streams[id.0].as_mut()?.start.get_or_insert(start)),
            Command::Order(id, order) => self.streams[id.0].as_mut()?.give(order, network.now),
            _ => {}
        }
        Some(())
    }

    /// One turn of the driver's loop, if there is anything for it. Says whether there was.
    fn drive(&mut self, network: &mut Network) -> bool {
        let now = network.now;
        self.run_streams(network);
        self.listener.sniff(&mut self.kernel, now);
        self.listener.answer(&mut self.kernel, network);
        self.read_sockets(now);
        if self.role == Role::Client && self.endpoint.is_none() && self.result.is_none() {
            self.begin_client(now);
        }
        let due = |endpoint: &Endpoint| {
            !self.inputs.is_empty() || now >= endpoint.session.deadline.min(self.next_tick)
        };
        if self.listener.arrivals.is_empty() && !self.endpoint.as_ref().is_some_and(due) {
            return false;
        }
        if let Some(Endpoint { session, .. }) = &mut self.endpoint {
            session.advance(now);
            for socket in self.kernel.sockets.iter().filter(|_| now >= self.next_tick) {
                let idle = SocketSample { undelivered: Some(ByteCount(0)), ..SocketSample::default() };
                if let Owner::Test(id) = socket.owner {
                    session.take(Input::Sampled(id, socket.tcp.as_ref().map_or(idle, Tcp::sample)));
                }
            }
            self.next_tick = if now >= self.next_tick { now + TICK } else { self.next_tick };
            let running =
                self.streams.iter().enumerate().filter_map(|(index, stream)| Some((index, stream.as_ref()?)));
            running.for_each(|(index, stream)| {
                session.take(Input::Progress(StreamId(index), stream.progress()))
            });
            self.inputs.drain(..).for_each(|input| session.take(input));
        }
        self.admit_arrivals(network);
        let Some(endpoint) = &mut self.endpoint else { return false };
        let (result, commands) = (endpoint.step(), std::mem::take(&mut endpoint.session.commands));
        self.steps += u32::from(!commands.is_empty());
        commands.into_iter().for_each(|command| _ = self.execute(network, command));
        if let Some(result) = result {
            (self.endpoint, self.result) = (None, Some((now, result)));
            self.listener.end_test();
            self.kernel.listening_port.take_if(|_| self.role == Role::Client);
            self.kernel.close_all(network);
        }
        true
    }

    /// Does one turn's work, and returns when the host next has some.
    pub fn run(&mut self, network: &mut Network) -> Moment {
        let mut wake = self.stalled_until;
        if network.now >= self.stalled_until {
            let again = self.drive(network);
            let streams = self.streams.iter().flatten().map(|stream| stream.wake);
            let machine =
                self.endpoint.as_ref().map(|endpoint| endpoint.session.deadline.min(self.next_tick));
            let connecting = self.is_busy().then_some(network.now + TICK);
            wake = if again {
                network.now
            } else {
                streams.chain(machine).chain(connecting).min().unwrap_or(Moment::NEVER)
            };
        }
        wake.min(self.kernel.transmit(network))
    }
}
