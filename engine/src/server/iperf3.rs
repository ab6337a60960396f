//! An iperf3 test, from the server's side.

use std::sync::Arc;
use std::time::Duration;

use super::Shared;
use super::dispatch::Commission;
use super::limits::{Refusal, Warden, check_terms};
use crate::error::{Context, Error, ErrorKind};
use crate::iperf3::{Channel, Streams, USUAL_DATAGRAM, USUAL_TCP_BLOCK, frame, results};
use crate::listen::{Arrival, FlowLease, TcpArrival, UdpDoor};
use crate::net;
use crate::plan::{Direction, Length, MAX_BLOCK, MAX_DATAGRAM, Payload, SocketOptions, Transport};
use crate::report::{Event, Flow, ServerOutput, TestReport};
use crate::session::{TICK, Terms};
use crate::stream::{ByteSender, Ending, GRACE, Inbox, NoHandshake, Order, Pace};
use crate::sys::{self, Link, clock, cores};
use crate::units::{BitRate, ByteCount, Moment};
use crate::wire::iperf3::{
    EXTENSION_VERSION, MAX_PARAMETERS_LEN, Note, Parameters, Results, State, UDP_WELCOME, code, is_udp_hello,
};
use crate::wire::opening::Opening;

const MAX_WINDOW: u64 = 512 << 20;
const MAX_BURST: u32 = 1000;
const RESULTS_LEN_PER_STREAM: usize = 2 << 10;
/// A client that does not open its next UDP stream holds up the others of its address, so it gets less time.
const MAX_HELLO_WAIT: Duration = Duration::from_secs(4);
const TURN_PAUSE: Duration = Duration::from_millis(2);

type Result<T> = std::result::Result<T, Refusal>;

pub(super) fn send_refusal(link: &Link, refusal: &Refusal, ringperf: bool) {
    let message = match refusal.code {
        _ if ringperf => frame(
            Some(State::Ringperf),
            &Note { version: EXTENSION_VERSION, refusal: Some(refusal.reason.clone()), sending: None },
        ),
        code::DENIED => vec![State::AccessDenied as u8],
        code => [&[State::ServerError as u8][..], &code.to_be_bytes(), &[0; 4]].concat(),
    };
    // The close tells the client in any case.
    let _ = link.send(&message);
}

fn send_note(channel: &Channel, sending: Option<bool>) -> Result<()> {
    let note = Note { version: EXTENSION_VERSION, refusal: None, sending };
    Ok(channel.send_document(Some(State::Ringperf), &note)?)
}

struct Test {
    commission: Commission,
    channel: Channel,
    parameters: Parameters,
    /// Streams that came before they were asked for.
    early: Vec<Arrival>,
    announced: bool,
    /// These keep the UDP streams known to their port, and that port open.
    udp: Option<(Vec<FlowLease>, Arc<UdpDoor>)>,
}

pub(super) fn serve(mut commission: Commission) {
    let shared = Arc::clone(&commission.shared);
    let mut arrivals = commission.slot.take().into_iter();
    let Some(Arrival::Tcp(TcpArrival { link, opening: Opening::Iperf3(cookie), peer, .. })) = arrivals.next()
    else {
        return;
    };
    let info = Arc::make_mut(&mut commission.session.info);
    (info.cookie, info.control_mss) = (Some(cookie.0), sys::mss(&link.socket));
    let channel = Channel::new(link, "client", shared.plan().limits.handshake_timeout, &shared.stop);
    let mut test = Test {
        commission,
        channel,
        parameters: Parameters::default(),
        early: arrivals.collect(),
        announced: false,
        udp: None,
    };
    let outcome = test.run();
    test.commission.slot.close();
    if let Err(refusal) = &outcome {
        test.tell_client(refusal.clone());
        test.commission.session.cancelled = shared.stop.is_cancelled();
        test.commission.session.failure = None;
        test.commission.session.cut_short(Error::new(ErrorKind::PeerGone, &refusal.reason));
    }
    test.commission.ticket = None;
    match outcome {
        Err(refusal) if !test.announced => shared.log(format_args!("refused {peer}: {}", refusal.reason)),
        outcome => drop(
            test.commission
                .session
                .finish(|report| outcome.iter().for_each(|remote| results::amend(report, remote))),
        ),
    }
}

impl Test {
    fn shared(&self) -> Arc<Shared> {
        Arc::clone(&self.commission.shared)
    }

    fn client_awaits_amount(&self) -> bool {
        self.parameters.ringperf.as_ref().is_some_and(|own| own.awaits_amount)
    }

    fn tell_client(&self, mut refusal: Refusal) {
        if self.commission.shared.stop.is_cancelled() {
            return drop(self.channel.link.send(&[State::ServerTerminate as u8]));
        }
        let minor = self
            .parameters
            .client_version
            .as_deref()
            .and_then(|version| version.get(2..4)?.parse::<u32>().ok());
        match refusal.code {
            code::DURATION if minor.is_none_or(|minor| minor < 20) => refusal.code = code::OLD_DURATION,
            // Whoever guesses at a login learns nothing from the answer.
            code::AUTH => refusal.reason = "test authorization failed".to_owned(),
            _ => {}
        }
        send_refusal(&self.channel.link, &refusal, self.parameters.ringperf.is_some());
    }

    fn run(&mut self) -> Result<Results> {
        let shared = self.shared();
        self.channel.keep_alive(shared.plan().socket.control_keepalive)?;
        self.channel.send_state(State::ParameterExchange)?;
        self.parameters = self.channel.read_document("parameters", MAX_PARAMETERS_LEN)?;
        let login = shared
            .verifier
            .iter()
            .try_for_each(|verifier| verifier.verify(self.parameters.authtoken.as_deref()));
        login.map_err(|error| Refusal::new(code::AUTH, error))?;
        let (terms, block) = self.agree()?;
        let ringperf = self.parameters.ringperf.is_some();
        if ringperf {
            send_note(&self.channel, self.client_awaits_amount().then_some(true))?;
        }
        let links =
            if terms.transport == Transport::Udp { self.accept_udp(&terms)? } else { self.accept_tcp()? };
        self.commission.slot.close();
        // A real client spins on a closed stream, which delays its end of the test.
        let ends_by_itself = !ringperf
            && terms.transport == Transport::Tcp
            && terms.length.time().is_some()
            && shared.plan().file.is_none();
        let held: Vec<Link> = links.iter().filter(|_| ends_by_itself).map(|(link, _)| link.clone()).collect();
        self.launch(links, &terms, block)?;
        self.commission.session.await_ready();
        self.channel.send(&[State::TestStart as u8, State::TestRunning as u8])?;
        let start = self.commission.session.start(None);
        self.supervise(&terms, start)?;
        drop(held);
        self.exchange(ringperf)
    }

    /// Bounds every parameter, and makes the test's terms of them.
    fn agree(&mut self) -> Result<(Terms, ByteCount)> {
        let (shared, asked) = (self.shared(), &self.parameters);
        let (plan, own) = (shared.plan(), asked.ringperf.clone().unwrap_or_default());
        let (transport, usual, sizes) = match asked.udp {
            true => (Transport::Udp, USUAL_DATAGRAM, 16..=MAX_DATAGRAM.0),
            false => (Transport::Tcp, USUAL_TCP_BLOCK, 1..=MAX_BLOCK.0),
        };
        let (streams, block) =
            (asked.parallel.unwrap_or(1), if asked.len == 0 { usual } else { ByteCount(asked.len) });
        let core = asked.server_affinity.map(|core| core as usize).filter(|_| plan.engine.cores.is_empty());
        let rules = [
            (asked.sctp, code::NO_SCTP, "SCTP is not supported; use TCP or UDP"),
            (streams == 0, code::STREAMS, "a test has at least one stream"),
            (!sizes.contains(&block.0), code::BLOCK_SIZE, "the block size is out of range"),
            (asked.window > MAX_WINDOW, code::BUFFER_SIZE, "the socket buffer is at most 512 MiB"),
            (asked.burst > MAX_BURST, code::PARAMETERS, "a burst is at most 1000 blocks"),
            (
                asked.udp && plan.file.is_some(),
                code::UDP_FILE,
                "the server has a file to transfer, which needs TCP",
            ),
            (
                asked.bidirectional && plan.file.is_some(),
                code::PARAMETERS,
                "the server has one file, for one direction at a time",
            ),
            (
                core.is_some_and(|core| !sys::CAN_PIN || !cores::allowed().contains(&core)),
                code::AFFINITY,
                "the server cannot use that core",
            ),
        ];
        if let Some(&(_, code, reason)) = rules.iter().find(|(broken, ..)| *broken) {
            return Err(Refusal::new(code, reason));
        }
        let exact = |nanos: u64, seconds: Option<u32>| match nanos {
            0 => Duration::from_secs(seconds.unwrap_or(0).into()),
            nanos => Duration::from_nanos(nanos),
        };
        let mut terms = shared.terms(transport);
        (terms.rate, terms.burst) = (
            Some(BitRate(asked.bandwidth)).filter(|rate| rate.0 > 0),
            Some(asked.burst).filter(|&burst| burst > 0),
        );
        // A real client names iperf3's default size whether or not its user did. It counts only whole blocks, so
        // smaller writes would leave much of a slow stream uncounted.
        let slow = ByteSender::choose_block(Pace::at(terms.rate, None), false) < usual;
        let any_size = !asked.udp
            && asked.burst == 0
            && if asked.ringperf.is_some() { own.any_block_size } else { block == usual && !slow };
        terms.block = Some(block).filter(|_| !any_size);
        terms.read_size = terms.read_size.or(terms.block);
        terms.omit = exact(own.omit_ns, asked.omit);
        terms.length = match (asked.num, asked.blockcount, exact(own.time_ns, asked.time)) {
            (1.., ..) => Length::Bytes(ByteCount(asked.num)),
            (_, 1.., _) => Length::Blocks(asked.blockcount),
            (.., time) if time.is_zero() => Length::Endless,
            (.., time) => Length::Time(time),
        };
        terms.engine.offload &= !own.no_offload;
        terms.engine.zerocopy |= asked.zerocopy != 0;
        terms.engine.cores.extend(core);
        terms.fixed_buffer |= asked.window > 0;

        let info = Arc::make_mut(&mut self.commission.session.info);
        terms.describe(info);
        (info.transport, info.streams) = (transport, streams);
        info.block_size = if any_size { usual } else { block };
        info.file.clone_from(&plan.file);
        (info.title, info.extra_data) = (asked.title.clone(), asked.extra_data.clone());
        info.direction = if asked.bidirectional {
            Direction::FullDuplex
        } else if asked.reverse {
            Direction::Reverse
        } else {
            Direction::Forward
        };
        let named = |value: u64| Some(value).filter(|&value| value > 0);
        info.socket = SocketOptions {
            window: plan.socket.window.or(named(asked.window).map(ByteCount)),
            mss: named(asked.mss.into()).map(ByteCount),
            no_delay: plan.socket.no_delay || asked.nodelay,
            tos: plan.socket.tos.or(Some(asked.tos).filter(|&tos| tos != 0)),
            congestion: plan.socket.congestion.clone().or(asked.congestion.clone()),
            kernel_pacing: plan.socket.kernel_pacing.or(named(asked.fqrate).map(BitRate)),
            dont_fragment: asked.dont_fragment != 0,
            ..plan.socket.clone()
        };
        let (threads, rate) = (info.threads(), terms.rate.or(info.socket.kernel_pacing));
        check_terms(&plan.limits, &terms, rate, threads)?;
        self.commission.ticket.iter_mut().try_for_each(|ticket| ticket.cover(threads))?;
        Ok((terms, block))
    }

    /// Fails if the client has spoken or gone, or the server is stopping, or `deadline` has passed.
    fn check_setup(&mut self, deadline: Moment, late: &str) -> Result<()> {
        self.commission.shared.check_running(&mut self.commission.session)?;
        if self.channel.poll_state(Duration::ZERO)?.is_some() {
            return Err(Refusal::new(code::INIT, "the client gave up before its streams were open"));
        }
        if clock::now() > deadline { Err(Refusal::new(code::INIT, late)) } else { Ok(()) }
    }

    fn accept_tcp(&mut self) -> Result<Vec<(Link, Option<Inbox>)>> {
        self.channel.send_state(State::CreateStreams)?;
        let (wanted, mut deadline) =
            (self.commission.session.info.threads() as usize, clock::now() + self.channel.limit);
        let mut calls: Vec<TcpArrival> = Vec::new();
        loop {
            for arrival in self.early.drain(..).chain(self.commission.slot.take()) {
                calls.extend(if let Arrival::Tcp(call) = arrival { Some(call) } else { None });
                deadline = clock::now() + self.channel.limit;
            }
            if calls.len() >= wanted {
                calls.sort_by_key(|call| call.serial);
                return Ok(calls.into_iter().take(wanted).map(|call| (call.link, None)).collect());
            }
            self.check_setup(deadline, "the client did not open its streams in time")?;
            self.commission.session.pump(TICK);
        }
    }

    fn accept_udp(&mut self, terms: &Terms) -> Result<Vec<(Link, Option<Inbox>)>> {
        let (local, peer) = self.channel.link.addresses().doing("the connection was lost")?;
        let door = self
            .commission
            .shared
            .site
            .udp_door(local.port())
            .map_err(|error| Refusal::new(code::LISTEN, error))?;
        let mut leases = Vec::new();
        let deadline = clock::now() + self.channel.limit * 3;
        let turn = loop {
            match door.take_turn(peer.ip()) {
                Some(turn) => break turn,
                None => self.check_setup(
                    deadline,
                    "other clients at this address took too long to open their streams",
                )?,
            }
            std::thread::sleep(TURN_PAUSE);
        };
        self.channel.send_state(State::CreateStreams)?;
        let (info, wait) =
            (Arc::clone(&self.commission.session.info), self.channel.limit.min(MAX_HELLO_WAIT));
        let (mut links, mut deadline) = (Vec::<(Link, Option<Inbox>)>::new(), clock::now() + wait);
        while links.len() < info.threads() as usize {
            let Some(flow) = turn.next(TICK) else {
                self.check_setup(
                    deadline,
                    "the client's UDP streams did not arrive in time; is the port open in the firewall?",
                )?;
                // The client asks again if the last welcome was lost.
                let mut hello = [0; 8];
                let last = links.last().map(|(link, _)| link).filter(|link| link.route.is_none());
                last.filter(|link| {
                    link.receive(&mut hello).is_ok_and(|length| is_udp_hello(&hello[..length]))
                })
                .map(|link| link.send(&UDP_WELCOME));
                continue;
            };
            if flow.link.route.is_none() {
                net::size_udp_buffers(&flow.link.socket, &info.socket, terms.rate);
            }
            flow.link.send(&UDP_WELCOME).doing("cannot answer on UDP")?;
            links.push((flow.link, Some(flow.inbox)));
            leases.push(flow.lease);
            deadline = clock::now() + wait;
        }
        self.udp = Some((leases, door));
        Ok(links)
    }

    fn launch(&mut self, links: Vec<(Link, Option<Inbox>)>, terms: &Terms, block: ByteCount) -> Result<()> {
        let (shared, asked, session) = (self.shared(), &self.parameters, &mut self.commission.session);
        let (info, file) = (Arc::clone(&session.info), shared.plan().file.as_deref());
        let pattern = if asked.repeating_payload != 0 { Payload::Digits } else { Payload::Random };
        let streams = Streams {
            terms,
            count: info.streams,
            block,
            long_counters: asked.udp_counters_64bit != 0,
            payload: &file.map_or(pattern, |path| Payload::File(path.to_owned())),
            output_file: file,
            ending: if asked.ringperf.is_some() { Ending::Drain } else { Ending::DrainUntilTold },
            peer_is_ringperf: asked.ringperf.is_some(),
        };
        // The client's segment size already binds both directions.
        let options = SocketOptions { mss: None, ..info.socket.clone() };
        let mut tasks = Vec::new();
        for ((link, inbox), index) in links.into_iter().zip(0..) {
            if link.route.is_none() {
                let refused = |error: Error| {
                    Refusal::new(
                        if options.congestion.is_some() { code::CONGESTION } else { code::INIT },
                        error,
                    )
                };
                net::apply(&link.socket, terms.transport, info.peer.is_ipv6(), &options).map_err(refused)?;
            }
            let flow = if info.direction.client_sends() && index < info.streams {
                Flow::Receiving
            } else {
                Flow::Sending
            };
            tasks.push(terms.task(link, streams.job(flow, index % info.streams, inbox)?, NoHandshake));
        }
        session.history = (asked.get_server_output != 0).then(Vec::new);
        session.announce();
        self.announced = true;
        Ok(tasks.into_iter().try_for_each(|task| session.launch(task))?)
    }

    /// Waits for the client to end the test.
    fn supervise(&mut self, terms: &Terms, start: Moment) -> Result<()> {
        let (shared, mut owes_note) = (self.shared(), self.client_awaits_amount());
        let (limits, session) = (&shared.plan().limits, &mut self.commission.session);
        let mut warden = Warden::new(limits, start, 1);
        let planned_end = terms.length.time().map(|time| start + terms.omit + time);
        let mut last_running = start;
        loop {
            // The client's word explains more than a broken stream, so it gets a moment to come.
            let failure = session.failure.clone();
            match self.channel.poll_state(if failure.is_some() { TICK * 8 } else { TICK })? {
                Some(State::TestEnd) => return Ok(()),
                Some(State::ClientTerminate) => {
                    return Err(Refusal::new(code::INIT, "the client has terminated"));
                }
                Some(_) => {
                    return Err(self.channel.malformed("a control message in the middle of the test").into());
                }
                None => failure.map_or(Ok(()), |error| Err(Refusal::new(code::IDLE, error)))?,
            }
            session.pump(Duration::ZERO);
            if owes_note && !session.is_running(Some(Flow::Sending)) && session.failure.is_none() {
                owes_note = false;
                send_note(&self.channel, Some(false))?;
            }
            let now = clock::now();
            shared.check_running(session)?;
            warden.check(limits, now, || session.bytes_so_far(None))?;
            last_running = if session.is_running(None) { now } else { last_running };
            let overdue = planned_end.map_or(last_running + limits.idle_timeout, |end| {
                end.max(last_running) + limits.handshake_timeout
            });
            if now > overdue {
                return Err(Refusal::new(code::IDLE, "the client did not end the test"));
            }
        }
    }

    fn exchange(&mut self, ringperf: bool) -> Result<Results> {
        let (shared, session) = (self.shared(), &mut self.commission.session);
        session.order(Some(Flow::Sending), Order::Finish);
        while session.is_running(Some(Flow::Sending)) {
            session.pump(TICK);
            shared.check_running(session)?;
        }
        self.channel.send_state(State::ExchangeResults)?;
        let most = MAX_PARAMETERS_LEN + session.members.len() * RESULTS_LEN_PER_STREAM;
        let remote: Results = self.channel.read_document("results", most)?;
        results::expect(session, &remote);
        session.order(Some(Flow::Receiving), Order::Finish);
        session.await_end(None);
        let mut own = results::of_session(session, ringperf);
        results::merge(session, &remote, false);
        session.summarise();
        if let (Some(mut events), Some(render)) = (session.history.take(), &shared.renderer) {
            let mut report: TestReport = session.report();
            results::amend(&mut report, &remote);
            events.push(Event::Finished(Box::new(report)));
            match render(&events) {
                ServerOutput::Text(text) => own.server_output_text = Some(text),
                ServerOutput::Json(json) => own.server_output_json = serde_json::from_str(&json).ok(),
            }
        }
        self.commission.ticket = None;
        self.channel.send(&[frame(None, &own), vec![State::DisplayResults as u8]].concat())?;
        // Closing first would make a real client report an error. The figures are complete either way.
        self.channel.limit = GRACE;
        let _ = self.channel.read_byte("its goodbye");
        Ok(remote)
    }
}
