//! A server's public face.

use std::net::SocketAddr;
use std::sync::Arc;

use super::dispatch::{self, Services};
use crate::backend::xdp::Restart;
use crate::cancel::Cancel;
use crate::driver::Outbox;
use crate::driver::listen::Listener;
use crate::error::Result;
use crate::plan::{BackendKind, ServerAuth, ServerPlan};
use crate::protocol::iperf3::auth::Verifier;
use crate::report::{Event, ServerOutput};
use crate::sys::clock;
use crate::{backend, files, host};

/// Serves a [`ServerPlan`].
pub struct Server {
    listener: Listener,
    services: Services,
    /// The link that attaching the XDP program has restarted.
    restart: Option<Restart>,
}

impl Server {
    /// Checks the plan and opens its ports. With the XDP backend it also attaches the program.
    pub fn bind(plan: &ServerPlan) -> Result<Self> {
        plan.validate()?;
        host::check_engine(&plan.engine)?;
        crate::stream::memory::check_room(1)?;
        let load = |auth: &ServerAuth| {
            Verifier::new(auth, &files::read_text(&auth.private_key)?, &files::read_text(&auth.users)?)
        };
        let (verifier, plan) =
            (plan.auth.as_ref().map(load).transpose()?.map(Arc::new), Arc::new(plan.clone()));
        clock::Clock::calibrate();
        let listener = Listener::open(&plan)?;
        let mut restart = None;
        if plan.engine.backend == Some(BackendKind::Xdp) {
            let address = listener.listening[0].address.ip();
            restart = backend::xdp_result(
                plan.engine.attachments.attach_server(address, plan.local.device.as_deref()),
            )?;
        }
        Ok(Self { listener, services: Services { plan, verifier, renderer: None }, restart })
    }

    /// The first address that it listens on.
    pub fn address(&self) -> SocketAddr {
        self.listener.listening[0].address
    }

    /// Sets how a test's events become the report that an iperf3 client can ask for.
    pub fn render_output_with(
        &mut self,
        renderer: impl Fn(&[Event]) -> ServerOutput + Send + Sync + 'static,
    ) {
        self.services.renderer = Some(Arc::new(renderer));
    }

    /// Serves until it is cancelled, or until the plan says to stop, and calls `on_event` on this thread.
    /// A test that fails does not stop it.
    pub fn run(self, cancel: &Cancel, mut on_event: impl FnMut(Event)) -> Result<()> {
        backend::await_link(self.restart, cancel, |line| on_event(Event::Notice(line)))?;
        Outbox::relay(|outbox| dispatch::serve(self.listener, self.services, outbox, cancel), &mut on_event)
    }
}

impl std::fmt::Debug for Server {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Server").field("address", &self.address()).finish_non_exhaustive()
    }
}
