//! `mesh --agent`: the ringperf on each host. It serves the others, and runs the tests that it is told to.
//! It ends with its standard input, or when the controller falls silent.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs, UdpSocket};
use std::sync::mpsc;
use std::time::{Duration, Instant, SystemTime};

use ringperf_engine::{Cancel, Client, Error, Event, Server, ServerPlan, SizeFigures, TestPlan, Transport};

use super::client_flags;
use super::messages::{self, Order, Reply, TestId, Tested, VERSION};
use crate::failure::{Failure, Status};
use crate::report::{frame_headers, notes};
use crate::results::mesh::FrameLoss;
use crate::results::{Summary, Timelines};
use crate::{Dialect, console, sys};

/// Until the controller names its own timeout.
const FIRST_TIMEOUT: Duration = Duration::from_secs(60);

struct Agent {
    /// The zero of its clock.
    epoch: Instant,
    timeout: Duration,
    /// What each test starts from, once the server listens.
    plan: Option<(TestPlan, Dialect)>,
    round: HashMap<TestId, Cancel>,
}

fn reply(reply: &Reply) {
    // If the controller is gone, standard input ends too.
    let _ = console::print(&messages::encode(reply));
}

fn spawn(work: impl FnOnce() + Send + 'static) -> Result<(), Failure> {
    let spawned = std::thread::Builder::new().spawn(work);
    spawned.map(drop).map_err(|cause| Failure::other(format_args!("cannot start a thread: {cause}")))
}

pub fn run() -> Result<Status, Failure> {
    sys::make_room_for_descriptors();
    let mut agent =
        Agent { epoch: Instant::now(), timeout: FIRST_TIMEOUT, plan: None, round: HashMap::new() };
    let (sender, lines) = mpsc::sync_channel(0);
    spawn(move || drop(messages::lines(std::io::stdin().lock()).try_for_each(|line| sender.send(line))))?;
    reply(&Reply::Hello { version: VERSION.into() });
    while let Ok(line) = lines.recv_timeout(agent.timeout) {
        let Some(order) = messages::decode(&line) else { continue };
        let order = order.map_err(|cause| Failure::other(format_args!("cannot read an order: {cause}")));
        if let Err(failure) = order.and_then(|order| agent.obey(order)) {
            reply(&Reply::Failed(failure.message()));
            return Ok(Status::Failed);
        }
    }
    Ok(Status::Success)
}

impl Agent {
    fn obey(&mut self, order: Order) -> Result<(), Failure> {
        match order {
            Order::Ping { asked, timeout } => {
                self.timeout = timeout;
                reply(&Reply::Pong { asked, now: self.epoch.elapsed() });
            }
            Order::Resolve { host, name } => spawn(move || {
                let found = (name.as_str(), 0).to_socket_addrs().into_iter().flatten();
                reply(&Reply::Resolved { host, addresses: found.map(|found| found.ip()).collect() });
            })?,
            Order::Serve { iperf3, flags, address, allowed } => self.serve(
                if iperf3 { Dialect::Iperf3 } else { Dialect::Classic },
                &flags,
                address,
                &allowed,
            )?,
            Order::Run { start, tests } => self.start_round(start, tests)?,
            Order::Cancel(test) => self.round.get(&test).into_iter().for_each(Cancel::cancel),
        }
        Ok(())
    }

    fn serve(
        &mut self,
        dialect: Dialect,
        flags: &[String],
        address: IpAddr,
        allowed: &[IpAddr],
    ) -> Result<(), Failure> {
        let failed = move |error: Error| Failure::engine(&error, dialect);
        let mut plan = client_flags::plan_for(&client_flags::read(dialect, flags)?, address, dialect)?;
        // The tests must leave from the address that the other servers admit. Behind NAT they do so by themselves.
        let owns_address = UdpSocket::bind((address, 0)).is_ok();
        plan.local.host = owns_address.then(|| address.to_string());
        plan.classic.prepare_server = true;
        let mut serving = server_for(&plan);
        // An empty list would admit everyone.
        let mut admitted = allowed.iter().chain([&address]);
        admitted.try_for_each(|host| serving.limits.allow(&host.to_string())).map_err(failed)?;
        let server = Server::bind(&serving).map_err(failed)?;
        let port = server.address().port();
        spawn(move || {
            if let Err(error) = server.run(&Cancel::new(), |_| {}) {
                reply(&Reply::Failed(failed(error).message()));
            }
        })?;
        self.plan = Some((plan, dialect));
        reply(&Reply::Listening { port, owns_address });
        Ok(())
    }

    fn start_round(&mut self, start: Duration, tests: Vec<(TestId, SocketAddr)>) -> Result<(), Failure> {
        let (plan, dialect) =
            self.plan.clone().ok_or(Failure::other("a test was ordered before a server"))?;
        let (epoch, start_at) =
            (self.epoch, SystemTime::now().checked_add(start.saturating_sub(self.epoch.elapsed())));
        self.round.clear();
        for (test, server) in tests {
            let (mut plan, cancel) = (plan.clone(), self.round.entry(test).or_default().clone());
            (plan.host, plan.port, plan.start_at) = (server.ip().to_string(), server.port(), start_at);
            let run = move || run_test(plan, &cancel, epoch, dialect).map_err(|failure| failure.message());
            spawn(move || reply(&Reply::Tested(test, run())))?;
        }
        Ok(())
    }
}

/// One command sets both ends, as the same flags on a real server would.
fn server_for(plan: &TestPlan) -> ServerPlan {
    let mut serving = ServerPlan::new(plan.port);
    (serving.port_count, serving.local, serving.family) = (plan.port_count, plan.local.clone(), plan.family);
    serving.classic_udp = plan.transport == Transport::Udp;
    serving.engine = plan.engine.clone();
    (serving.engine.cores, serving.engine.zerocopy) = (Vec::from_iter(plan.iperf3.server_core), false);
    (serving.socket.window, serving.socket.mptcp) = (plan.socket.window, plan.socket.mptcp);
    let limits = &mut serving.limits;
    (limits.max_clients, limits.max_streams, limits.max_duration) = (u32::MAX, u32::MAX, Duration::MAX);
    limits.idle_timeout = plan.idle_timeout;
    serving
}

fn run_test(
    plan: TestPlan,
    cancel: &Cancel,
    epoch: Instant,
    dialect: Dialect,
) -> Result<Box<Tested>, Failure> {
    let mut ready = Duration::ZERO;
    let mut timelines = Timelines::default();
    let on_event = |event: Event| {
        timelines.record(&event);
        if let Event::Connected(..) = event {
            ready = epoch.elapsed();
        }
    };
    let report = Client::new(plan).and_then(|client| client.run(cancel, on_event));
    let report = report.and_then(|report| report.failure.clone().map_or(Ok(report), Err));
    // The usual advice, to check the server and its port, does not fit servers that the mesh has started.
    let report = report.map_err(|error| match error.kind() {
        ringperf_engine::ErrorKind::Refused => Failure::other(error),
        _ => Failure::engine(&error, dialect),
    })?;
    let measured = Some(Summary::of(&report, timelines)).filter(Summary::has_totals);
    let measured = measured.ok_or(Failure::other("the receiver sent no figures"))?;
    let fallbacks = notes::fallbacks(&report.streams).into_iter().map(str::to_owned).collect();
    let frame_loss = |size: &SizeFigures| FrameLoss {
        frame_bytes: (size.size + frame_headers(report.info.peer)).0,
        packets: size.total,
        lost_packets: size.lost,
    };
    let frame_sizes =
        report.directions.iter().flat_map(|direction| &direction.sizes).map(frame_loss).collect();
    Ok(Box::new(Tested { measured, ready, fallbacks, frame_sizes }))
}
