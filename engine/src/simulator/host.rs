//! One simulated host: its kernel, its listener, and the driver of its one test.

use std::collections::VecDeque;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;

use super::network::{Body, Datagrams, MSS, Network, Packet, Segment};
use super::scenario::{CLIENT, Habit, Mishap, SERVER, Scenario};
use super::streams::{Socket, Stream, Surroundings};
use super::tcp::{Ends, Tcp};
use crate::error::{Error, ErrorKind, Result};
use crate::plan::{Dial, Protocol, ServerPlan, Transport};
use crate::protocol::arrival::{Arrival, Hello, Sniffed, Sorted, UdpGate, sniff};
use crate::protocol::context::{ClientContext, ServerContext};
use crate::protocol::endpoints::{self, Purpose};
use crate::protocol::io::{Command, Input, SocketId, SocketInfo, SocketSample, StreamId};
use crate::protocol::liveness::TICK;
use crate::protocol::machine::Endpoint;
use crate::report::{Flow, Listening, Role, TestReport};
use crate::task::{Note, Outcome, Start};
use crate::units::{ByteCount, Moment, WallOffset};
use crate::wire::headers::Headers;

const FIRST_EPHEMERAL_PORT: u16 = 40_000;

#[derive(Clone, PartialEq)]
enum Owner {
    /// With what it has read so far.
    Listener(Vec<u8>),
    /// Since then.
    Connecting(SocketId, Moment),
    Test(SocketId),
    Nobody,
}

pub struct Host {
    role: Role,
    scenario: Arc<Scenario>,
    wall: WallOffset,
    sockets: Vec<(Owner, Socket, Option<Hello>)>,
    gate: UdpGate,
    listens: bool,
    accepts: bool,
    awaits_udp: bool,
    endpoint: Option<Endpoint>,
    streams: Vec<Option<Stream>>,
    barrier: Option<Moment>,
    inputs: Vec<Input>,
    arrivals: VecDeque<(usize, Arrival)>,
    next_tick: Moment,
    /// The process does nothing until then.
    stalled_until: Moment,
    next_launch_panics: bool,
    pub steps: u32,
    pub delivered: u64,
    /// Arrivals that would have begun another test.
    pub stray_tests: u32,
    pub result: Option<(Moment, Result<TestReport>)>,
}

impl Host {
    pub fn new(role: Role, scenario: &Arc<Scenario>) -> Self {
        Self {
            role,
            scenario: Arc::clone(scenario),
            // The two clocks differ by an hour.
            wall: WallOffset((1_800_000_000 + if role == Role::Client { 0 } else { 3600 }) * 1_000_000_000),
            sockets: Vec::new(),
            gate: UdpGate::new(&scenario.server),
            listens: role == Role::Server || scenario.client.direction.calls_back(),
            accepts: true,
            awaits_udp: false,
            endpoint: None,
            streams: Vec::new(),
            barrier: None,
            inputs: Vec::new(),
            arrivals: VecDeque::new(),
            next_tick: Moment(0),
            stalled_until: Moment(0),
            next_launch_panics: false,
            steps: 0,
            delivered: 0,
            stray_tests: 0,
            result: None,
        }
    }

    pub fn address(&self) -> IpAddr {
        if self.role == Role::Client { CLIENT } else { SERVER }
    }

    /// Whether it has a test, or is connecting for one, and will get on with it.
    pub fn is_busy(&self) -> bool {
        self.result.is_none()
            && self.stalled_until != Moment::NEVER
            && (self.endpoint.is_some() || self.role == Role::Client)
    }

    fn first_dial(&self) -> Dial {
        let plan = &self.scenario.client;
        Dial {
            transport: plan.transport,
            peer: (SERVER, plan.port).into(),
            local: None,
            device: None,
            options: plan.socket.clone(),
        }
    }

    pub fn connect_first(&mut self, network: &mut Network) {
        let dial = self.first_dial();
        let dial = if self.scenario.client.protocol == Protocol::Iperf3 { dial.for_control() } else { dial };
        self.connect(network, SocketId(0), &dial);
    }

    fn add(&mut self, owner: Owner, ends: Ends, tcp: Option<Tcp>, opened: Moment) -> usize {
        self.sockets.push((
            owner,
            Socket { ends, opened, tcp, datagrams: VecDeque::new(), refused: false, resets_on_close: false },
            None,
        ));
        self.sockets.len() - 1
    }

    fn connect(&mut self, network: &mut Network, id: SocketId, dial: &Dial) {
        let ends =
            (SocketAddr::new(self.address(), FIRST_EPHEMERAL_PORT + self.sockets.len() as u16), dial.peer);
        let mut tcp = (dial.transport == Transport::Tcp).then(|| Tcp::new(network));
        tcp.iter_mut().for_each(|tcp| tcp.connect(network, ends));
        self.add(Owner::Connecting(id, network.now), ends, tcp, network.now);
    }

    fn close(&mut self, network: &mut Network, index: usize) {
        let (owner, socket, _) = &mut self.sockets[index];
        *owner = Owner::Nobody;
        match socket.tcp.as_mut().filter(|tcp| tcp.error.is_none() && !tcp.orphaned) {
            Some(tcp) if socket.resets_on_close || tcp.unread() > 0 || !tcp.established => {
                tcp.reset(network, socket.ends)
            }
            Some(tcp) => (tcp.closed, tcp.orphaned, tcp.keepalive) = (true, true, None),
            None => {}
        }
    }

    pub fn suffer(&mut self, network: &mut Network, mishap: Mishap) {
        match mishap {
            Mishap::Dies => {
                (0..self.sockets.len()).for_each(|index| self.close(network, index));
                (self.listens, self.stalled_until) = (false, Moment::NEVER);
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

    pub fn receive(&mut self, network: &mut Network, Packet { from, to, body }: Packet) {
        let (ends, is_tcp) = ((to, from), matches!(body, Body::Tcp(_)));
        let listening = self.listens && to.port() == self.scenario.server.port;
        let open = |(owner, socket, _): &(Owner, Socket, _)| {
            socket.ends == ends && socket.tcp.is_some() == is_tcp && (is_tcp || *owner != Owner::Nobody)
        };
        let found = self.sockets.iter().position(open);
        match (body, found) {
            (Body::Tcp(segment), None) if !segment.syn || !listening => {
                if !segment.reset {
                    network.send(to, from, Body::Tcp(Segment { reset: true, ..Segment::default() }));
                }
            }
            (Body::Tcp(segment), found) => {
                let index = found.unwrap_or_else(|| {
                    self.add(Owner::Listener(Vec::new()), ends, Some(Tcp::new(network)), network.now)
                });
                self.sockets[index].1.tcp.iter_mut().for_each(|tcp| tcp.receive(network, ends, &segment));
            }
            (Body::Udp(datagrams), Some(index)) => {
                self.sockets[index].1.datagrams.push_back((network.now, datagrams))
            }
            (Body::Udp(datagrams), None) if listening => self.sort(network, ends, &datagrams),
            (Body::Udp(_), None) => network.send(to, from, Body::PortUnreachable),
            (Body::PortUnreachable, found) => {
                found.into_iter().for_each(|index| self.sockets[index].1.refused = true)
            }
        }
    }

    fn sort(&mut self, network: &mut Network, (local, peer): Ends, datagrams: &Datagrams) {
        if network.now < self.stalled_until {
            return;
        }
        let headers = Headers::new(&datagrams.first(), None, network.now);
        match self.gate.sort((peer, local.ip()), headers, |_| self.awaits_udp) {
            Sorted::Ignore => {}
            Sorted::Reply(bytes) => network.send(local, peer, Body::Udp(Datagrams::one(bytes))),
            Sorted::Open(hello, at, first) => {
                let index = self.add(Owner::Listener(Vec::new()), (local, peer), None, at);
                let whole = |headers: &Headers| {
                    (
                        headers.arrived,
                        Datagrams { start: headers.first().to_vec(), size: headers.size, count: 1 },
                    )
                };
                self.sockets[index].1.datagrams.extend(first.iter().map(whole));
                self.sockets[index].2 = Some(hello.clone());
                self.arrivals
                    .push_back((index, Arrival { peer, hello, opened: at, at, serial: index as u64 }));
            }
        }
    }

    fn info(socket: &Socket, connect_time: Option<Duration>) -> SocketInfo {
        let ((local, peer), buffer) = (socket.ends, ByteCount(1 << 20));
        let (transport, mss) = if socket.tcp.is_some() {
            (Transport::Tcp, Some(ByteCount(MSS)))
        } else {
            (Transport::Udp, None)
        };
        SocketInfo {
            transport,
            local,
            peer,
            send_buffer: buffer,
            receive_buffer: buffer,
            mss,
            connect_time,
            shared: false,
        }
    }

    /// Reads what the listener and the machine want of each socket.
    fn read_sockets(&mut self, now: Moment) {
        for (index, (owner, socket, known)) in self.sockets.iter_mut().enumerate() {
            match (&mut *owner, &mut socket.tcp) {
                (Owner::Listener(read), Some(tcp)) if known.is_none() => loop {
                    match sniff(read, tcp.is_at_eof()) {
                        Sniffed::Need(length) if tcp.unread() > 0 => {
                            read.extend(tcp.read(length - read.len()))
                        }
                        Sniffed::Test(hello) => {
                            *known = Some(hello.clone());
                            break self.arrivals.push_back((
                                index,
                                Arrival {
                                    peer: socket.ends.1,
                                    hello,
                                    opened: socket.opened,
                                    at: now,
                                    serial: index as u64,
                                },
                            ));
                        }
                        _ => break,
                    }
                },
                (&mut Owner::Connecting(id, since), tcp) => {
                    let input = match tcp.as_ref().map(|tcp| (tcp.established, tcp.error)) {
                        Some((false, Some(kind))) => {
                            Input::Unusable(id, Error::connect(socket.ends.1, &kind.into()))
                        }
                        Some((false, None)) => continue,
                        connected => {
                            Input::Connected(id, Self::info(socket, connected.map(|_| now.since(since))))
                        }
                    };
                    self.inputs.push(input);
                    *owner = Owner::Test(id);
                }
                (&mut Owner::Test(id), tcp) => {
                    match (tcp, self.endpoint.as_ref().map_or(0, |endpoint| endpoint.session.to_read(id))) {
                        (_, 0) => {}
                        (Some(tcp), wanted) if tcp.unread() > 0 => {
                            self.inputs.push(Input::Received(id, tcp.read(wanted)))
                        }
                        (Some(Tcp { error: Some(kind), .. }), _) => {
                            self.inputs.push(Input::SocketError(id, (*kind).into()))
                        }
                        (Some(tcp), _) => self.inputs.extend(tcp.is_at_eof().then_some(Input::Eof(id))),
                        (None, _) if std::mem::take(&mut socket.refused) => {
                            self.inputs.push(Input::SocketError(id, io::ErrorKind::ConnectionRefused.into()))
                        }
                        (None, wanted) => {
                            match socket.datagrams.front().map(|(_, first)| first.size <= wanted) {
                                Some(true) => self.inputs.extend(
                                    socket
                                        .datagrams
                                        .pop_front()
                                        .map(|(_, first)| Input::Received(id, first.first())),
                                ),
                                longer => self.inputs.extend(longer.map(|_| Input::Received(id, Vec::new()))),
                            }
                        }
                    }
                }
                _ => {}
            }
        }
    }

    fn run_streams(&mut self, network: &mut Network) {
        for index in 0..self.streams.len() {
            let Some(stream) = &mut self.streams[index] else { continue };
            if stream.task.at_barrier && stream.start.is_none() {
                stream.start = self.barrier.map(|at| Start::at(at.max(network.now)));
            }
            let (mut notes, socket) = (Vec::new(), &mut self.sockets[stream.socket].1);
            let outcome = stream.run(&mut Surroundings {
                network,
                socket,
                wall: self.wall,
                notes: &mut notes,
                delivered: &mut self.delivered,
            });
            if stream.task.job.flow() == Flow::Receiving && stream.progress.began.is_some() {
                self.barrier.get_or_insert(network.now);
            }
            if let Some(outcome) = outcome {
                self.inputs.push(Input::Progress(StreamId(index), stream.progress));
                notes.push(Note::Done(Box::new(outcome)));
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
                let listening = self.listens.then_some(listening).into_iter().collect();
                let context = ClientContext {
                    plan,
                    dial: self.first_dial(),
                    first,
                    random: [7; 32],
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
        while let Some((index, arrival)) = self.arrivals.pop_front() {
            let purpose = Purpose::of(&arrival);
            if let (None, None, Purpose::Stream(key), Role::Server) =
                (&self.endpoint, &self.result, &purpose, self.role)
            {
                let plan = Arc::new(ServerPlan {
                    compatibility: self.scenario.habits.contains(&Habit::NoGreeting),
                    ..self.scenario.server.clone()
                });
                let context = ServerContext {
                    reconnects: Default::default(),
                    plan,
                    ticket: None,
                    verifier: None,
                    renderer: None,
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
                self.close(network, index);
                continue;
            };
            let id = session.adopt(Self::info(&self.sockets[index].1, None));
            self.sockets[index].0 = Owner::Test(id);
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

    fn index_of(&self, id: SocketId) -> Option<usize> {
        self.sockets.iter().position(
            |(owner, ..)| matches!(*owner, Owner::Test(own) | Owner::Connecting(own, _) if own == id),
        )
    }

    fn execute(&mut self, network: &mut Network, command: Command) -> Option<()> {
        match command {
            Command::Connect(id, dial) => self.connect(network, id, &dial),
            Command::Send(id, bytes) => {
                let (index, bytes) = (self.index_of(id)?, self.as_a_real_peer(bytes));
                match &mut self.sockets[index].1 {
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
                let index = self.index_of(socket)?;
                self.sockets[index].1.tcp.as_mut()?.keepalive = settings.interval;
            }
            Command::Reset(id) => {
                let index = self.index_of(id)?;
                self.sockets[index].1.resets_on_close = true;
            }
            Command::Close(id) => self.close(network, self.index_of(id)?),
            Command::CloseFlow(id, closed) => {
                let (local, peer) = self.sockets[self.index_of(id)?].1.ends;
                self.gate.close((peer, local.ip()), closed, network.now);
            }
            Command::AcceptUdp { .. } => {
                self.awaits_udp = true;
                self.inputs.push(Input::AcceptingUdp(Ok(())));
            }
            Command::StopAccepting => (self.accepts, self.awaits_udp) = (false, false),
            Command::Launch(id, socket, task) => {
                let (index, panics) = (self.index_of(socket)?, std::mem::take(&mut self.next_launch_panics));
                self.inputs.push(Input::Launched(
                    id,
                    Self::info(&self.sockets[index].1, None).as_stream(id.0 as u32, task.job.flow()),
                ));
                let panicked = || {
                    Note::Done(Outcome::failed(Error::new(ErrorKind::System, "a stream's thread panicked")))
                };
                self.inputs.push(Input::Stream(id, if panics { panicked() } else { Note::Ready }));
                self.streams.push((!panics).then(|| Stream::new(index, *task)));
            }
            Command::StartTogether(at) => {
                let at = self.barrier.take().unwrap_or(at).max(network.now);
                let held = self.streams.iter_mut().flatten().filter(|stream| stream.task.at_barrier);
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
        self.read_sockets(now);
        if self.role == Role::Client && self.endpoint.is_none() && self.result.is_none() {
            self.begin_client(now);
        }
        let due = |endpoint: &Endpoint| {
            !self.inputs.is_empty() || now >= endpoint.session.deadline.min(self.next_tick)
        };
        if self.arrivals.is_empty() && !self.endpoint.as_ref().is_some_and(due) {
            return false;
        }
        if let Some(Endpoint { session, .. }) = &mut self.endpoint {
            session.advance(now);
            for (owner, socket, _) in self.sockets.iter().filter(|_| now >= self.next_tick) {
                let idle = SocketSample { undelivered: Some(ByteCount(0)), ..SocketSample::default() };
                if let Owner::Test(id) = *owner {
                    session.take(Input::Sampled(id, socket.tcp.as_ref().map_or(idle, Tcp::sample)));
                }
            }
            self.next_tick = if now >= self.next_tick { now + TICK } else { self.next_tick };
            let running =
                self.streams.iter().enumerate().filter_map(|(index, stream)| Some((index, stream.as_ref()?)));
            running
                .for_each(|(index, stream)| session.take(Input::Progress(StreamId(index), stream.progress)));
            self.inputs.drain(..).for_each(|input| session.take(input));
        }
        self.admit_arrivals(network);
        let Some(endpoint) = &mut self.endpoint else { return false };
        let (result, commands) = (endpoint.step(), std::mem::take(&mut endpoint.session.commands));
        self.steps += u32::from(!commands.is_empty());
        commands.into_iter().for_each(|command| _ = self.execute(network, command));
        if let Some(result) = result {
            (self.endpoint, self.result, self.awaits_udp) = (None, Some((now, result)), false);
            self.listens &= self.role == Role::Server;
            (0..self.sockets.len()).for_each(|index| self.close(network, index));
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
        for (_, socket, _) in &mut self.sockets {
            if let Some(tcp) = &mut socket.tcp {
                tcp.transmit(network, socket.ends);
                wake = wake.min(tcp.next_timer());
            }
        }
        wake
    }
}
