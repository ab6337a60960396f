//! The end that is asked for tests: many at once, of either protocol.

mod calls;
mod classic;
mod classic_streams;
mod dispatch;
mod iperf3;
mod limits;
mod slot;

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use crate::cancel::Cancel;
use crate::error::{Error, ErrorKind, Result};
use crate::iperf3::auth::Verifier;
use crate::listen::{Doors, Site};
use crate::plan::ServerPlan;
use crate::report::{Event, ServerOutput};
use crate::session::{Outbox, Session, Terms};
use crate::sys::clock;
use crate::{host, lock};

use limits::{LogBudget, Occupancy};

type Renderer = Box<dyn Fn(&[Event]) -> ServerOutput + Send + Sync>;

/// Serves a [`ServerPlan`].
pub struct Server {
    doors: Doors,
    verifier: Option<Verifier>,
    renderer: Option<Renderer>,
}

/// What all of a server's tests share.
struct Shared {
    site: Arc<Site>,
    outbox: Outbox,
    /// Ends every test.
    stop: Cancel,
    verifier: Option<Verifier>,
    renderer: Option<Renderer>,
    occupancy: Mutex<Occupancy>,
    log: Mutex<LogBudget>,
    /// Held by the test that runs, where they take turns.
    turn: Mutex<()>,
}

impl Server {
    /// Checks the plan, and opens its ports.
    pub fn bind(plan: &ServerPlan) -> Result<Self> {
        plan.validate()?;
        host::check_engine(&plan.engine)?;
        let verifier = plan.auth.as_ref().map(Verifier::load).transpose()?;
        clock::Clock::calibrate();
        Ok(Self { doors: Doors::open(plan)?, verifier, renderer: None })
    }

    /// The first address that it listens on.
    pub fn address(&self) -> SocketAddr {
        self.doors.listening[0].address
    }

    /// Sets how a test's events become the report that an iperf3 client can ask for.
    pub fn render_output_with(
        &mut self,
        renderer: impl Fn(&[Event]) -> ServerOutput + Send + Sync + 'static,
    ) {
        self.renderer = Some(Box::new(renderer));
    }

    /// Serves until it is cancelled, or until the plan says to stop, and calls `on_event` on this thread.
    /// A test that fails does not stop it.
    pub fn run(self, cancel: &Cancel, mut on_event: impl FnMut(Event)) -> Result<()> {
        let Self { doors, verifier, renderer } = self;
        let work = |outbox: Outbox| {
            doors.listening.iter().for_each(|listening| outbox.post(Event::Listening(listening.clone())));
            let (site, stop) = (Arc::clone(&doors.site), Cancel::new());
            let (occupancy, log, turn) = Default::default();
            dispatch::serve(
                doors,
                &Arc::new(Shared { site, outbox, stop, verifier, renderer, occupancy, log, turn }),
                cancel,
            )
        };
        Outbox::relay(work, &mut on_event)
    }
}

impl std::fmt::Debug for Server {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Server").field("address", &self.address()).finish_non_exhaustive()
    }
}

impl Shared {
    fn plan(&self) -> &ServerPlan {
        &self.site.plan
    }

    /// Logs something that a stranger can cause at will, as long as the budget lasts.
    fn log(&self, line: impl std::fmt::Display) {
        if let Some(skipped) = lock(&self.log).spend(clock::now()) {
            let note = if skipped > 0 {
                format!(" ({skipped} earlier lines like this were left out)")
            } else {
                String::new()
            };
            self.outbox.post(Event::Notice(crate::printable(&format!("{line}{note}"))));
        }
    }

    /// The terms of a plain test with no announced end, for a protocol to amend.
    fn terms(&self, transport: crate::plan::Transport) -> Terms {
        let plan = self.plan();
        Terms {
            role: crate::report::Role::Server,
            transport,
            block: None,
            read_size: plan.block_size,
            rate: None,
            burst: None,
            length: crate::plan::Length::Endless,
            omit: std::time::Duration::ZERO,
            frames: None,
            trip_times: false,
            idle_timeout: plan.limits.idle_timeout,
            engine: plan.engine.clone(),
            measure: plan.measure.clone(),
            fixed_buffer: plan.socket.window.is_some(),
        }
    }

    /// Fails once the server is stopping.
    fn check_running(&self, session: &mut Session) -> Result<()> {
        session.cancelled = self.stop.is_cancelled();
        if session.cancelled { Err(Error::new(ErrorKind::Denied, "the server was stopped")) } else { Ok(()) }
    }
}
