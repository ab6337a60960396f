//! What a stream reads of its thread, its socket and its host before and after its loop, to tell where its limit lay.

use std::time::Duration;

use super::control::Order;
use super::host_watch::HostWatch;
use super::meter::{Counts, Kind};
use super::run::Run;
use super::start_barrier::StartBarrier;
use crate::backend::stream_io::StreamClock;
use crate::plan::SizeMix;
use crate::report::{Evidence, Flow};
use crate::sys::{self, PeerSocket, clock};
use crate::task::Outcome;
use crate::units::{BitRate, ByteCount, CpuTime, Share};

/// The readings from before the loop, and where they were taken.
pub(super) struct Baseline<'a> {
    socket: &'a PeerSocket,
    host: &'a HostWatch,
    core: Option<usize>,
    usage: (Duration, CpuTime),
}

impl<'a> Baseline<'a> {
    /// Before the stream is ready, so that no time it takes is the test's.
    pub fn prepare(
        run: &Run<'_>,
        socket: &'a PeerSocket,
        barrier: &'a StartBarrier,
        core: Option<usize>,
    ) -> Self {
        let (flow, under_way) =
            (flow_of(run.meter.kind), run.control.start.get().is_some_and(|start| start.at <= clock::now()));
        let host = barrier.host(flow);
        host.join(socket, flow, !under_way);
        Self { socket, host, core, usage: usage(core) }
    }

    /// At the stream's start.
    pub fn start(&mut self, omit: Duration) {
        self.host.start(omit);
        self.usage = usage(self.core);
    }
}

fn flow_of(kind: Kind) -> Flow {
    if matches!(kind, Kind::TcpReceiver | Kind::UdpReceiver) { Flow::Receiving } else { Flow::Sending }
}

/// The time that a thread has worked or waited for its core, and its CPU time.
fn usage(core: Option<usize>) -> (Duration, CpuTime) {
    let cpu = sys::thread_cpu_time();
    (cpu.user + cpu.system + sys::time_waiting_for_core(core), cpu)
}

/// Gathers the totals and the evidence.
pub(super) fn conclude(
    mut run: Run<'_>,
    clock: &mut StreamClock,
    mut outcome: Outcome,
    baseline: &Baseline<'_>,
    fixed_buffer: bool,
    mix: Option<SizeMix>,
) -> Outcome {
    let (kind, before) = (run.meter.kind, baseline.usage);
    let (now, (active, cpu)) = (clock.now(), usage(baseline.core));
    let (end, counts) = run.conclude(now, &mut outcome, mix);

    let (socket, flow) = (&baseline.socket.raw, flow_of(kind));
    let lifetime = end.since(run.timeline.start);
    let share = |part: Duration| Some(Share::of_time(part, lifetime));
    let buffer = if kind == Kind::TcpSender { socket.send_buffer_size() } else { socket.recv_buffer_size() };
    let Counts { drops, tcp, .. } = counts;
    let limited = tcp.and_then(|state| state.limited);
    let known = outcome.local.evidence;
    let drops = known.drops.map(|_| drops.saturating_sub(run.meter.at_zero().drops));
    let (draws, drawn) = (counts.draws - run.meter.at_zero().draws, counts.drawn - run.meter.at_zero().drawn);
    let evidence = Evidence {
        busy: share(active.saturating_sub(before.0).saturating_sub(clock.spun)),
        blocked: share(counts.blocked).filter(|_| kind == Kind::UdpSender),
        drops,
        resent: drops
            .filter(|_| kind == Kind::UdpSender)
            .map(|drops| outcome.local.figures.write_errors.saturating_sub(drops)),
        drop_weight: known.drop_weight,
        bypassed: known.bypassed,
        drawn_rate: (draws > 0).then(|| BitRate((drawn / draws as f64) as u64)),
        fixed_buffer: buffer.ok().filter(|_| fixed_buffer).map(|size| ByteCount(size as u64)),
        window_limited: limited.and_then(|times| share(times.by_window)),
        buffer_limited: limited.and_then(|times| share(times.by_buffer)),
        sending: limited.and_then(|times| share(times.sending)),
        core: outcome.engine.core,
        tuning: Some(run.tuning),
        pacing_rate: sys::pacing_rate(socket).filter(|_| flow == Flow::Sending),
        receive_queue: sys::receive_queue(socket)
            .filter(|_| flow == Flow::Receiving && baseline.socket.route.is_none()),
    };
    let draining =
        (kind == Kind::UdpSender && run.control.order() != Order::Abort).then_some(baseline.socket);

    outcome.local.host = baseline.host.leave(flow, draining).map(Box::new);
    outcome.engine.busy = evidence.busy;
    outcome.local.evidence = evidence;
    outcome.cpu = CpuTime {
        user: cpu.user.saturating_sub(before.1.user),
        system: cpu.system.saturating_sub(before.1.system),
    };
    if outcome.local.figures.datagrams.is_none() {
        (outcome.mss, outcome.congestion) = (sys::mss(socket), sys::congestion(socket));
    }
    outcome
}
