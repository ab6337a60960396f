//! The end that asks for a test.

mod amount;
mod callback;
mod classic;
mod connect_only;
mod iperf3;
mod parameters;

use std::net::SocketAddr;
use std::time::Duration;

use crate::cancel::Cancel;
use crate::error::{Error, ErrorKind, Result};
use crate::host;
use crate::latency::Prober;
use crate::net::{Connection, Dialer};
use crate::plan::{Payload, Protocol, TestPlan, Transport, Workload};
use crate::report::{Event, Role, TestInfo, TestReport};
use crate::session::{Outbox, Session, TICK};
use crate::stream::Source;
use crate::sys::clock::{self, WallOffset};
use crate::units::Moment;

/// How long before a timed start the client connects.
const CONNECT_LEAD: Duration = Duration::from_secs(1);

/// Runs a [`TestPlan`] against a server.
#[derive(Clone, Debug)]
pub struct Client {
    plan: TestPlan,
}

/// One run of a plan.
struct Attempt<'a> {
    plan: &'a TestPlan,
    cancel: &'a Cancel,
    outbox: Outbox,
}

impl Client {
    /// Checks the plan, its files and its backend. It sends nothing.
    pub fn new(plan: TestPlan) -> Result<Self> {
        plan.validate()?;
        host::check_engine(&plan.engine)?;
        Source::check(&plan.payload)?;
        Ok(Self { plan })
    }

    /// The address that the test tries first. It may ask a name server, and sends nothing else.
    pub fn peer(&self) -> Result<SocketAddr> {
        Dialer::for_plan(&self.plan, &Cancel::new()).map(|dialers| dialers[0].peer)
    }

    /// Runs the test, and calls `on_event` on this thread as it goes. A slow `on_event` slows no traffic.
    ///
    /// An error means that the test never began. One that began has a report, whose
    /// [`failure`](TestReport::failure) says whether it is incomplete.
    pub fn run(&self, cancel: &Cancel, mut on_event: impl FnMut(Event)) -> Result<TestReport> {
        let work = |outbox: Outbox| {
            clock::Clock::calibrate();
            let attempt = Attempt { plan: &self.plan, cancel, outbox };
            attempt.start_moment().into_iter().for_each(|start| attempt.sleep_until(start - CONNECT_LEAD));
            match (self.plan.protocol, self.plan.workload) {
                (Protocol::Iperf3, _) => iperf3::run(&attempt),
                (Protocol::Classic, Workload::ConnectOnly(rounds)) => connect_only::run(&attempt, rounds),
                (Protocol::Classic, _) => classic::run(&attempt),
            }
        };
        Outbox::relay(work, &mut on_event)
    }
}

impl Attempt<'_> {
    fn start_moment(&self) -> Option<Moment> {
        self.plan.start_at.map(|start| WallOffset::measure().moment(clock::stamp_of(start)))
    }

    fn sleep_until(&self, moment: Moment) {
        while clock::now() < moment && !self.cancel.is_cancelled() {
            std::thread::sleep(moment.since(clock::now()).min(TICK));
        }
    }

    /// Tries each of the server's addresses, as often as the plan allows, and keeps the one that answers.
    fn connect_first(&self, connect: impl Fn(&Dialer) -> Result<Connection>) -> Result<(Dialer, Connection)> {
        let dialers = Dialer::for_plan(self.plan, self.cancel)?;
        if dialers[0].peer.ip().is_multicast()
            && (self.plan.transport, self.plan.protocol) != (Transport::Udp, Protocol::Classic)
        {
            return Err(Error::new(ErrorKind::InvalidPlan, "a multicast group takes only classic UDP tests"));
        }
        let mut retries = self.plan.connect_retries;
        loop {
            let (began, mut errors) = (clock::now(), Vec::new());
            for dialer in &dialers {
                match connect(dialer) {
                    Ok(connection) => return Ok((dialer.clone(), connection)),
                    Err(error) => errors.push(error),
                }
            }
            // A refusal says more than another address's missing route.
            errors.sort_by_key(|error| error.kind() != ErrorKind::Refused);
            let worth_retrying = matches!(errors[0].kind(), ErrorKind::Refused | ErrorKind::Unreachable);
            if retries == 0 || !worth_retrying || self.cancel.is_cancelled() {
                return Err(errors.swap_remove(0));
            }
            retries -= 1;
            self.sleep_until(began + self.plan.retry_pause);
        }
    }

    fn info(&self, dialer: &Dialer) -> TestInfo {
        let plan = self.plan;
        TestInfo {
            direction: plan.direction,
            peer_name: plan.host.clone(),
            streams: plan.stream_count(),
            workload: plan.workload,
            socket: plan.socket.clone(),
            file: if let Payload::File(path) = &plan.payload {
                Some(path.clone())
            } else {
                plan.output_file.clone()
            },
            ..TestInfo::new(Role::Client, plan.protocol, plan.transport, dialer.peer)
        }
    }

    /// Measures the idle round trip, if the plan asks for it. The test goes on without it.
    fn prober(&self, dialer: &Dialer, echo: Option<Transport>) -> Option<Prober> {
        let prober = self.plan.latency.then(|| Prober::new(dialer, echo))?;
        prober.inspect_err(|error| self.outbox.post(Event::Notice(error.to_string()))).ok()
    }

    /// Starts the traffic, and the probes under its load. Returns the planned end.
    fn start(&self, session: &mut Session, prober: &mut Option<Prober>) -> Moment {
        let zero = session.start(self.start_moment()) + self.plan.omit;
        let end = self.plan.length.time().map_or(Moment::NEVER, |time| zero + time);
        prober.iter_mut().for_each(|prober| prober.begin_load(zero, end));
        end
    }
}
