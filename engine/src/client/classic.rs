//! A classic test, from the client's side.

use std::sync::Arc;
use std::time::Duration;

use super::Attempt;
use super::callback::Callback;
use crate::classic::udp::{Dress, Report};
use crate::classic::{HELD_CONNECTIONS, Promise, tcp, udp, usual_datagram};
use crate::error::{Context, Error, ErrorKind, Result};
use crate::latency::Prober;
use crate::net::{self, Connection, Dialer};
use crate::plan::{Direction, Length, Payload, TestPlan, Transport, Workload};
use crate::report::{End, Flow, TestReport};
use crate::session::{Session, TICK, Terms};
use crate::stream::{BounceClient, DatagramSender, Entry, GRACE, Job, NoHandshake, Source, Task};
use crate::sys::{Interest, Link, clock};
use crate::units::{BitRate, ByteCount};
use crate::wire::account::Account;
use crate::wire::bounce::Request;
use crate::wire::datagram::Layout;
use crate::wire::opening::SideRequest;
use crate::wire::settings::{self, Amount, Extension, FrameLoad, Settings, bare_udp_header};
use crate::wire::side::{self, Side};

const USUAL_REQUEST: ByteCount = ByteCount(100);
const ANSWER_WAIT: Duration = Duration::from_secs(5);
const TOKEN_WAIT: Duration = Duration::from_millis(200);

const ENTRY_STEP: Duration = Duration::from_millis(5);
/// The pacer makes up for twice this.
const LONGEST_HOLD: Duration = Duration::from_millis(20);

/// Makes the tasks of a test's streams.
struct Builder<'a> {
    plan: &'a TestPlan,
    terms: Terms,
    settings: Settings,
    multicast: bool,
}

pub(super) fn run(attempt: &Attempt<'_>) -> Result<TestReport> {
    let plan = attempt.plan;
    let (dialer, first) = attempt.connect_first(|dialer| dialer.connect(plan.transport, 0))?;
    let (local, multicast) =
        (first.0.addresses().doing("the connection was lost")?.0, dialer.peer.ip().is_multicast());
    if multicast && (plan.direction != Direction::Forward || plan.latency) {
        return Err(Error::new(
            ErrorKind::InvalidPlan,
            "a multicast group cannot send back, or answer latency probes",
        ));
    }
    let mut callback =
        plan.direction.calls_back().then(|| Callback::open(plan, local, dialer.peer)).transpose()?;
    let terms = Terms::of_plan(plan, block_size(plan, dialer.peer.is_ipv6()));
    let may_be_forged =
        plan.transport == Transport::Udp && plan.direction.server_sends() && !plan.classic.compatibility;
    let routed = net::is_global(local.ip()) || net::is_global(dialer.peer.ip());
    let token = if may_be_forged && routed { fetch_token(&first.0)? } else { 0 };
    let mut prober = attempt.prober(&dialer, Some(plan.transport));
    let port = callback.as_ref().map_or(plan.port, Callback::port);
    let builder = Builder { plan, settings: settings_of(plan, &terms, port, token), terms, multicast };

    let mut info = attempt.info(&dialer);
    builder.terms.describe(&mut info);
    let mut session = Session::new(info, attempt.outbox.clone());
    callback.iter().for_each(|callback| callback.announce(&mut session));
    session.announce();
    let mut tasks = Vec::new();
    let mut add = |index: usize, connection: Connection| {
        builder.tasks(index, connection).map(|made| tasks.extend(made))
    };
    let others = 1..plan.stream_count() as usize;
    add(0, first).and_then(|()| dialer.connect_many(plan.transport, others, plan.streams as usize, add))?;
    let held = tasks.iter().filter(|_| sends_headers_ahead(plan));
    let held: Vec<Link> = held.map(|task| task.link.clone()).collect();
    tasks.into_iter().try_for_each(|task| session.launch(task))?;
    if let Some(first) = held.first().filter(|_| plan.direction == Direction::FullDuplex) {
        // Any server answers this kind of test, so a slow ringperf need not be taken for a real iperf.
        drop(first.wait(Interest::Read, GRACE));
    }
    let greeted = tcp::await_greetings(held, ANSWER_WAIT, attempt.cancel);
    let calls_come_ahead = greeted
        && plan.direction == Direction::Dual
        && builder.settings.ringperf.is_some_and(|own| !own.header_uncounted);
    if let Some(callback) = callback.as_mut().filter(|_| calls_come_ahead) {
        callback.answer_ahead(&mut session, &builder.terms, attempt.cancel)?;
    }

    attempt.start(&mut session, &mut prober);
    supervise(attempt, &mut session, &builder.terms, callback.as_mut(), prober.as_ref());
    let in_order = session.failure.is_none() && (!session.cancelled || plan.direction == Direction::Forward);
    if in_order && session.outcomes(None).any(|outcome| outcome.peer_is_ringperf) {
        fetch_accounts(&mut session, &dialer, builder.settings.ringperf.unwrap_or_default().test);
    }
    Ok(session.finish(|report| report.latency = prober.map(Prober::finish)))
}

fn block_size(plan: &TestPlan, ipv6: bool) -> Option<ByteCount> {
    match (plan.transport, plan.workload, plan.length) {
        (Transport::Udp, _, length) => {
            let size = plan.block_size.unwrap_or(usual_datagram(ipv6));
            Some(if let Length::Bytes(amount) = length { size.min(amount) } else { size })
        }
        (_, Workload::Bounceback(_), _) => plan.block_size.or(Some(USUAL_REQUEST)),
        // Counts of blocks need a size that does not change with the engine's tuning.
        _ if matches!(plan.length, Length::Blocks(_))
            || matches!(plan.rate, Some(crate::plan::Rate::Packets(_))) =>
        {
            plan.block_size.or(Some(crate::iperf3::USUAL_TCP_BLOCK))
        }
        _ => plan.block_size,
    }
}

/// Whether each connection's header goes out as it is made, and not with its first data.
fn sends_headers_ahead(plan: &TestPlan) -> bool {
    let bulk_tcp = plan.transport == Transport::Tcp && !matches!(plan.workload, Workload::Bounceback(_));
    bulk_tcp
        && plan.direction.client_sends()
        && plan.stream_count() > HELD_CONNECTIONS
        && plan.start_at.is_none()
}

fn reads_input(plan: &TestPlan) -> bool {
    matches!(plan.payload, Payload::File(_) | Payload::Stdin)
}

fn settings_of(plan: &TestPlan, terms: &Terms, port: u16, token: u64) -> Settings {
    let amount = terms.load().amount;
    let too_little = amount.is_some_and(|amount| amount.as_usize() < settings::TCP_LEN + 130);
    Settings {
        callback: match plan.direction {
            Direction::Dual => Some(settings::Callback::Now),
            Direction::Tradeoff => Some(settings::Callback::Afterwards),
            _ => None,
        },
        // iperf 2.0.5 calls back this many times for each stream.
        streams: if plan.direction.calls_back() { 1 } else { plan.stream_count() },
        port,
        block: terms.block,
        rate: Some(terms.rate.unwrap_or(BitRate(0))),
        amount: plan
            .length
            .time()
            .map(|time| Amount::Time(time + plan.omit))
            .or(amount.map(Amount::Bytes))
            .unwrap_or_default(),
        tos: plan.socket.tos.unwrap_or(0),
        reverse: plan.direction == Direction::Reverse,
        full_duplex: plan.direction == Direction::FullDuplex,
        no_report: plan.transport == Transport::Udp && plan.direction == Direction::FullDuplex,
        trip_times: terms.trip_times,
        frames: terms.frames.map(|load| FrameLoad {
            frame_rate: load.frame_rate,
            mean: load.mean,
            deviation: load.deviation,
        }),
        start: plan.start_at.map_or_else(clock::wall, clock::stamp_of).max(clock::wall()),
        kernel_pacing: plan.socket.kernel_pacing,
        congestion: plan.socket.congestion.clone().filter(|_| plan.direction.server_sends()),
        permit_key: plan.classic.permit_key.clone().map(String::into_bytes),
        ringperf: Some(Extension {
            test: crate::random_bytes().map_or_else(|_| fastrand::u64(..), u64::from_ne_bytes),
            stream: 0,
            streams: plan.stream_count(),
            omit: plan.omit,
            token,
            header_uncounted: reads_input(plan) || too_little,
            no_offload: !plan.engine.offload,
            zerocopy: plan.engine.zerocopy,
        }),
        ..Settings::default()
    }
}

/// A ringperf server sends to a routable address only once the client has shown that it is there.
/// A real server never answers, and needs no token.
fn fetch_token(link: &Link) -> Result<u64> {
    for _ in 0..3 {
        udp::offer(link, &Side::TokenRequest.encode(Layout::Classic16))?;
        let token = |datagram: &[u8]| {
            if let Some(Side::Token(token)) = Side::decode(datagram) { Some(token) } else { None }
        };
        if let Some(token) = udp::await_datagram(link, TOKEN_WAIT, token)? {
            return Ok(token);
        }
    }
    Ok(0)
}

impl Builder<'_> {
    fn tasks(&self, index: usize, (link, connect_time): Connection) -> Result<Vec<Task>> {
        let mut settings = self.settings.clone();
        settings.ringperf.iter_mut().for_each(|own| own.stream = index as u32);
        let mut tasks = match (self.plan.transport, self.plan.workload) {
            (Transport::Udp, _) => self.udp_tasks(link, &settings)?,
            (_, Workload::Bounceback(bounce)) => {
                let (size, terms) = (self.terms.load().block, &self.terms);
                let (reply, tos) = (bounce.reply.unwrap_or(size), self.plan.socket.tos);
                let request = Request {
                    size,
                    reply,
                    hold: bounce.hold,
                    quick_ack: bounce.quick_ack,
                    trip_times: terms.trip_times,
                    tos,
                };
                let count = terms.load().amount.map(|amount| amount.0.div_ceil(size.0));
                link.socket.set_tcp_nodelay(true).doing("cannot turn Nagle's algorithm off")?;
                let job =
                    Job::Bounce(BounceClient { request, burst: bounce.burst, period: bounce.period, count });
                vec![terms.task(link, job, NoHandshake)]
            }
            _ => self.tcp_tasks(link, &settings)?,
        };
        tasks.iter_mut().for_each(|task| task.connect_time = connect_time);
        Ok(tasks)
    }

    fn tcp_tasks(&self, link: Link, settings: &Settings) -> Result<Vec<Task>> {
        let (plan, terms, mut tasks) = (self.plan, &self.terms, Vec::new());
        let uncounted = settings.ringperf.is_some_and(|own| own.header_uncounted);
        let needs_header =
            plan.direction != Direction::Forward || terms.has_bursts() || settings.permit_key.is_some();
        let mut header = match plan.classic.compatibility {
            true if needs_header => settings.to_base(),
            // Less than a header's worth is sent as it is, so that any server counts it exactly.
            false if needs_header || !uncounted || reads_input(plan) => settings.to_tcp(),
            _ => Vec::new(),
        };
        let header_data = ByteCount(if uncounted { 0 } else { header.len() as u64 });
        let shares_socket = matches!(plan.direction, Direction::Reverse | Direction::FullDuplex);
        if sends_headers_ahead(plan) {
            link.send_all(&std::mem::take(&mut header), plan.connect_timeout)
                .doing("the server dropped the connection")?;
        }
        if plan.direction.client_sends() {
            let job =
                tcp::sender(terms, Source::open(&plan.payload)?, std::mem::take(&mut header), header_data);
            let link = link.clone();
            tasks.push(if shares_socket {
                terms.task(link, job, NoHandshake)
            } else {
                terms.task(link, job, tcp::Sending::default())
            });
        }
        if shares_socket {
            let start =
                tcp::Start::AfterRequest { request: header, limit: ANSWER_WAIT, bursts: terms.has_bursts() };
            let handshake =
                tcp::Receiving { promise: Promise::of(terms), start, ringperf: false, hears_refusal: false };
            tasks.push(terms.task(link, Job::ReceiveBytes(terms.byte_receiver()), handshake));
        }
        Ok(tasks)
    }

    /// A real server gives its listening socket to each new stream, and opens another. Streams that begin
    /// within that moment are refused or mixed up, so each holds its first datagram a little longer.
    fn entry(&self, settings: &Settings) -> Option<Entry> {
        let (index, count) = (settings.ringperf?.stream, self.plan.stream_count());
        let longest = self.plan.length.time().map_or(LONGEST_HOLD, |time| LONGEST_HOLD.min(time / 200));
        let hold = ENTRY_STEP.min(longest / count.saturating_sub(1).max(1)) * index;
        (count > 1 && !self.multicast).then_some(Entry { hold })
    }

    fn udp_tasks(&self, link: Link, settings: &Settings) -> Result<Vec<Task>> {
        let (plan, terms, mut tasks) = (self.plan, &self.terms, Vec::new());
        net::size_udp_buffers(&link.socket, &plan.socket, terms.rate);
        let reading = Arc::new(());
        let shares_socket = matches!(plan.direction, Direction::Reverse | Direction::FullDuplex);
        if plan.direction.client_sends() {
            let old = plan.classic.compatibility;
            let room = if old || reads_input(plan) { ByteCount(0) } else { terms.load().block };
            let dress = if old && plan.direction.calls_back() {
                // 1.7's header has no way to say "no limit".
                Dress::old(
                    Settings { rate: terms.rate.or(Some(BitRate(u64::MAX))), ..settings.clone() }
                        .to_old_udp(),
                )
            } else {
                Dress::new(settings, room)
            };
            let settings_matter =
                plan.direction != Direction::Forward || terms.trip_times || !plan.omit.is_zero();
            let report = if self.multicast {
                Report::None
            } else if shares_socket {
                Report::Optional
            } else {
                Report::Required
            };
            let sender = dress.sender(terms, Source::open(&plan.payload)?);
            let job = Job::SendDatagrams(DatagramSender { entry: self.entry(settings), ..sender });
            let handshake = udp::Sending {
                opener: Some(side::opener(settings.to_udp()))
                    .filter(|_| !old && settings_matter && dress.header == bare_udp_header()),
                reader: Arc::downgrade(&reading),
                entry: self.entry(settings),
                ..udp::Sending::new(dress, report)
            };
            tasks.push(terms.task(link.clone(), job, handshake));
        }
        if shares_socket {
            let alone = plan.direction == Direction::Reverse;
            let handshake = udp::Receiving {
                promise: Promise::of(terms),
                request: Some((
                    if alone { side::lone_opener(settings.to_udp()) } else { Vec::new() },
                    ANSWER_WAIT,
                )),
                reports: alone,
                shared: Some(reading).filter(|_| !alone),
                wants_account: alone,
                lease: None,
            };
            tasks.push(terms.task(link, udp::receiver(terms, None, None, true), handshake));
        }
        Ok(tasks)
    }
}

/// Waits for the streams, and for the server's calls.
fn supervise(
    attempt: &Attempt<'_>,
    session: &mut Session,
    terms: &Terms,
    mut callback: Option<&mut Callback>,
    prober: Option<&Prober>,
) {
    let (mut in_first_half, mut ending) = (attempt.plan.direction == Direction::Tradeoff, false);
    loop {
        session.cancelled |= attempt.cancel.is_cancelled();
        if !ending && (session.cancelled || session.failure.is_some()) {
            session.wind_down();
            ending = true;
        }
        if in_first_half && !session.is_running(Some(Flow::Sending)) {
            session.summarise();
            in_first_half = false;
        }
        if session.members.iter().all(|member| member.measured) {
            prober.into_iter().for_each(Prober::stop);
        }
        match callback.as_mut().filter(|callback| !callback.is_complete() && !ending && !in_first_half) {
            Some(callback) => {
                callback.answer(session, terms, TICK).unwrap_or_else(|error| session.fail(error));
                session.pump(Duration::ZERO);
            }
            None if session.is_running(None) => session.pump(TICK),
            None => return,
        }
    }
}

/// Asks a ringperf server what it measured. Without its answer, the report has this end's figures alone.
fn fetch_accounts(session: &mut Session, dialer: &Dialer, test: u64) {
    let count = session.members.len();
    let fetch = || {
        let dialer = Dialer { timeout: GRACE, cancel: crate::Cancel::new(), ..dialer.for_control() };
        let (link, _) = dialer.connect(Transport::Tcp, 0).ok()?;
        link.send_all(&SideRequest::Accounts(test).encode(), GRACE).ok()?;
        link.receive_to_end(GRACE * 2, count * Account::LEN * 4).ok()
    };
    let bytes = fetch().unwrap_or_default();
    let mut rest = &bytes[..];
    let mut accounts = Vec::new();
    while let Some((account, after)) = Account::decode(rest) {
        accounts.push(account);
        rest = after;
    }
    // The server lists what it received, then what it sent.
    let (sent, received): (Vec<_>, Vec<_>) =
        session.members.iter_mut().partition(|member| member.info.flow == Flow::Sending);
    for (member, account) in
        sent.into_iter().chain(received).zip(&accounts).filter(|_| accounts.len() == count)
    {
        member.outcome.iter_mut().for_each(|outcome| outcome.remote = Some(End::from_account(account)));
    }
}
