//! The end that asks for a test.

mod approach;
mod working_load;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use crate::cancel::Cancel;
use crate::driver::listen::{ArrivalQueue, Listener};
use crate::driver::{Connection, Driver, Outbox};
use crate::error::{Context, Error, ErrorKind, Result};
use crate::plan::{BackendKind, Dial, Protocol, ServerPlan, TestPlan, Transport, Workload};
use crate::protocol::context::ClientContext;
use crate::protocol::endpoints;
use crate::protocol::io::{SocketId, SocketInfo};
use crate::protocol::iperf3::auth::Login;
use crate::protocol::liveness::TICK;
use crate::report::{Event, TestReport};
use crate::stream::Source;
use crate::sys::clock;
use crate::units::{ByteCount, Moment};
use crate::{backend, files, host, net};

/// How long before a timed start the client connects.
const CONNECT_LEAD: Duration = Duration::from_secs(1);
/// It passes any MTU black hole.
const SAFE_SEGMENT: ByteCount = ByteCount(536);

/// Runs a [`TestPlan`] against a server.
#[derive(Clone, Debug)]
pub struct Client {
    plan: TestPlan,
}

/// Ends a listener's thread when dropped.
struct StopListening<'a>(&'a AtomicBool, Arc<ArrivalQueue>);

impl Drop for StopListening<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::SeqCst);
        self.1.waker.wake();
    }
}

fn sleep_until(moment: Moment, cancel: &Cancel) {
    while clock::now() < moment && !cancel.is_cancelled() {
        std::thread::sleep(moment.since(clock::now()).min(TICK));
    }
}

/// Bytes that no one can guess.
fn random_bytes() -> Result<[u8; 32]> {
    let mut bytes = [0; 32];
    let failed = |cause| Error::new(ErrorKind::System, format!("cannot get random bytes: {cause}"));
    getrandom::fill(&mut bytes).map_err(failed).map(|()| bytes)
}

impl Client {
    /// Checks the plan, its files and its backend. It sends nothing.
    pub fn new(plan: TestPlan) -> Result<Self> {
        plan.validate()?;
        plan.validate_backend()?;
        crate::stream::memory::check_plan(&plan)?;
        host::check_engine(&plan.engine)?;
        if plan.socket.sctp {
            net::sctp::open(socket2::Domain::IPV4)?;
        }
        Source::check(&plan.payload)?;
        Ok(Self { plan: plan.with_mix_resolved() })
    }

    /// The address that the test tries first. It may ask a name server, and sends nothing else.
    pub fn peer(&self) -> Result<SocketAddr> {
        net::dials(&self.plan).map(|dials| dials[0].peer)
    }

    /// Runs the test, and calls `on_event` on this thread as it goes. A slow `on_event` slows no traffic.
    ///
    /// An error means that the test never began. One that began has a report, whose
    /// [`failure`](TestReport::failure) says whether it is incomplete.
    pub fn run(&self, cancel: &Cancel, mut on_event: impl FnMut(Event)) -> Result<TestReport> {
        Outbox::relay(|outbox| self.drive(cancel, outbox), &mut on_event)
    }

    fn drive(&self, cancel: &Cancel, outbox: Outbox) -> Result<TestReport> {
        clock::Clock::calibrate();
        let plan = &self.plan;
        if plan.engine.backend == Some(BackendKind::Xdp) {
            let attached = plan.engine.attachments.attach_client(&net::dials(plan)?, plan.udp_senders());
            let restart = backend::xdp_result(attached)?;
            backend::await_link(restart, cancel, |line| outbox.post(Event::Notice(line)))?;
        }
        match plan.classic.working_load {
            Some(_) => self.run_under_load(cancel, outbox),
            None => self.approach(cancel, outbox),
        }
    }

    fn run_test(&self, cancel: &Cancel, outbox: Outbox) -> Result<TestReport> {
        self.run_connected(None, 0, cancel, outbox)
    }

    /// `first` is the first connection, if it is open already. So much of its header has been sent.
    fn run_connected(
        &self,
        first: Option<(Dial, Connection)>,
        header_sent: usize,
        cancel: &Cancel,
        outbox: Outbox,
    ) -> Result<TestReport> {
        let plan = &self.plan;
        let login = plan.iperf3.credentials.as_ref();
        let login =
            login.map(|login| Login::new(login, &files::read_text(&login.public_key)?)).transpose()?;
        plan.output_file.iter().try_for_each(|path| files::open_to_append(path).map(drop))?;
        let start_at = plan.start_at.map(|start| clock::wall_offset().moment(clock::stamp_of(start)));
        // There the handshakes are the test, and an iperf3 server's time starts with the last of them.
        let at_once =
            matches!(plan.workload, Workload::ConnectOnly(_)) || plan.wire_protocol() == Protocol::Iperf3;
        let lead = if at_once { Duration::ZERO } else { CONNECT_LEAD };
        start_at.into_iter().for_each(|start| sleep_until(start - lead, cancel));

        let (dial, first) = first.map_or_else(|| self.connect_first(cancel), Ok)?;
        let (info, arrivals) = (first.info()?, ArrivalQueue::new()?);
        let listener = plan.direction.calls_back().then(|| self.listen_for_calls(&info)).transpose()?;
        let listening = listener.iter().flat_map(|listener| listener.listening.clone()).collect();
        let context = ClientContext {
            plan: plan.clone(),
            dial,
            first: SocketId(0),
            header_sent,
            random: random_bytes()?,
            host_key: host::key(),
            start_at,
            listening,
            login,
        };
        let endpoint = endpoints::client(context, info, clock::now(), clock::wall_offset());
        let driver = Driver::new(endpoint, Some(first), None, Arc::clone(&arrivals), outbox);
        let Some(mut listener) = listener else { return driver.run(cancel) };
        let stopped = AtomicBool::new(false);
        std::thread::scope(|scope| {
            let _stop = StopListening(&stopped, Arc::clone(listener.queue()));
            let forward = || {
                while let (false, Ok(calls)) = (stopped.load(Ordering::SeqCst), listener.next(Some(TICK))) {
                    calls.into_iter().for_each(|call| drop(arrivals.offer(call, true)));
                }
            };
            std::thread::Builder::new()
                .name("listener".into())
                .spawn_scoped(scope, forward)
                .doing("cannot start a thread")?;
            driver.run(cancel)
        })
    }

    /// Tries each of the server's addresses, as often as the plan allows, and keeps the one that answers.
    fn connect_first(&self, cancel: &Cancel) -> Result<(Dial, Connection)> {
        let (plan, dials) = (&self.plan, net::dials(&self.plan)?);
        let connect = |dial: &Dial| {
            plan.validate_dial(dial)?;
            let mut first =
                if plan.wire_protocol() == Protocol::Iperf3 { dial.for_control() } else { dial.clone() };
            if plan.survey {
                first.options.mss = Some(SAFE_SEGMENT);
            }
            let (socket, time) = net::connect(&first, plan.connect_timeout, cancel)?;
            // Options that this system cannot set should fail here, and not halfway through a handshake.
            net::open(dial.transport, dial.peer, dial.device.as_deref(), &dial.options)?;
            Ok(Connection::dialled(socket, first.transport, time))
        };
        let mut retries = plan.connect_retries;
        loop {
            let (began, mut errors) = (clock::now(), Vec::<Error>::new());
            for dial in &dials {
                match connect(dial) {
                    Ok(connection) => return Ok((dial.clone(), connection)),
                    Err(error) => errors.push(error),
                }
            }
            // A refusal says more than another address's missing route.
            errors.sort_by_key(|error| error.kind() != ErrorKind::Refused);
            let worth_retrying = matches!(errors[0].kind(), ErrorKind::Refused | ErrorKind::Unreachable);
            if retries == 0 || !worth_retrying || cancel.is_cancelled() {
                return Err(errors.swap_remove(0));
            }
            retries -= 1;
            sleep_until(began + plan.retry_pause, cancel);
        }
    }

    /// Listens on the address that the server sees this client at.
    fn listen_for_calls(&self, first: &SocketInfo) -> Result<Listener> {
        let plan = &self.plan;
        let mut site = ServerPlan::new(plan.classic.listen_port.unwrap_or(plan.port));
        (site.tcp, site.classic_udp) = (plan.transport == Transport::Tcp, plan.transport == Transport::Udp);
        site.local.host = Some(match first.local {
            SocketAddr::V6(local) if local.scope_id() != 0 => format!("{}%{}", local.ip(), local.scope_id()),
            local => local.ip().to_string(),
        });
        site.local.device.clone_from(&plan.local.device);
        (site.socket, site.engine) = (plan.socket.clone(), plan.engine.clone());
        site.limits.allow(&first.peer.ip().to_string())?;
        Listener::open(&Arc::new(site))
    }
}
