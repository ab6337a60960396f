//! The built-in server of `--loopback`.

use std::thread::JoinHandle;
use std::time::Duration;

use ringperf_engine::{Cancel, Error, Protocol, Server, ServerPlan, TestPlan, Transport};

use crate::report::Style;

/// Serves until it is dropped.
pub struct Loopback {
    stop: Cancel,
    thread: Option<JoinHandle<()>>,
}

impl Loopback {
    /// Starts a server that suits `plan`, and points the plan at it.
    pub fn start(plan: &mut TestPlan, port: u16, style: &Style) -> Result<Self, Error> {
        let mut serving = ServerPlan::new(port);
        (serving.port_count, serving.local.host) = (plan.port_count, Some(plan.host.clone()));
        if plan.classic.increments.destination_port {
            serving.port_count = serving.port_count.max(plan.streams.try_into().unwrap_or(u16::MAX));
        }
        serving.classic_udp = plan.protocol == Protocol::Classic && plan.transport == Transport::Udp;
        // One command sets both ends, as the same flags on a real server would.
        serving.engine = plan.engine.clone();
        (serving.engine.cores, serving.engine.zerocopy) = (Vec::new(), false);
        (serving.socket.window, serving.socket.mptcp) = (plan.socket.window, plan.socket.mptcp);
        serving.measure.interval = plan.measure.interval.filter(|_| plan.iperf3.server_output);
        serving.permit_key.clone_from(&plan.classic.permit_key);
        (serving.limits.max_streams, serving.limits.max_duration) = (u32::MAX, Duration::MAX);
        let mut server = Server::bind(&serving)?;
        server.render_output_with(super::server::renderer(style.clone()));
        plan.port = server.address().port();
        let stop = Cancel::new();
        let token = stop.clone();
        // The client reports whatever goes wrong with its server.
        Ok(Self { stop, thread: Some(std::thread::spawn(move || drop(server.run(&token, |_| {})))) })
    }
}

impl Drop for Loopback {
    fn drop(&mut self) {
        self.stop.cancel();
        drop(self.thread.take().map(JoinHandle::join));
    }
}
