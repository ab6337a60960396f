//! What a stream reads of its thread, its socket and its host before and after its loop, to tell where its limit lay.

use std::time::Duration;

use super::control::Order;
use super::meter::{Counts, Kind};
use super::run::Run;
use crate::report::{EngineReport, Evidence, Flow};
use crate::sys::{self, clock};
use crate::task::{Note, Outcome};
use crate::units::{ByteCount, CpuTime, Share};

/// The readings from before the loop.
pub(super) struct Baseline {
    usage: (Duration, CpuTime),
}

impl Baseline {
    /// Before the stream is ready, so that no time it takes is the test's.
    pub fn prepare(run: &Run<'_>) -> Self {
        let (flow, under_way) =
            (flow_of(run.meter.kind), run.control.start.get().is_some_and(|start| start.at <= clock::now()));
        run.barrier.host(flow).join(run.socket, flow, !under_way);
        Self { usage: usage(&run.outcome.engine) }
    }

    /// At the stream's start.
    pub fn start(&mut self, run: &Run<'_>) {
        run.barrier.host(flow_of(run.meter.kind)).start(run.timing.omit);
        self.usage = usage(&run.outcome.engine);
    }
}

fn flow_of(kind: Kind) -> Flow {
    if matches!(kind, Kind::TcpReceiver | Kind::UdpReceiver) { Flow::Receiving } else { Flow::Sending }
}

/// The time that a thread has worked or waited for its core, and its CPU time.
fn usage(engine: &EngineReport) -> (Duration, CpuTime) {
    let cpu = sys::thread_cpu_time();
    (cpu.user + cpu.system + sys::time_waiting_for_core(engine.core), cpu)
}

/// Cuts the last interval, and gathers the totals and the evidence.
pub(super) fn conclude(mut run: Run<'_>, kind: Kind, baseline: &Baseline, fixed_buffer: bool) -> Outcome {
    let before = baseline.usage;
    let (now, (active, cpu)) = (run.clock.now(), usage(&run.outcome.engine));
    let end = run.control.end().or(run.end).unwrap_or(now);
    // An interval that would end within a hair of the stream is the last one.
    run.advance(end - run.measure.interval.unwrap_or_default() / 100);
    let (last, total, counts) = run.meter.finish(end);
    let last = run.overtime.iter().rev().fold(last, |later, earlier| earlier.followed_by(later));
    if run.measure.interval.is_some() && (last.bytes.0 > 0 || !last.duration().is_zero()) {
        (run.notify)(Note::Interval(Box::new(last)));
    }

    let (socket, flow) = (&run.socket.raw, flow_of(kind));
    let lifetime = end.since(run.start);
    let share = |part: Duration| Some(Share::of_time(part, lifetime));
    let buffer = if kind == Kind::TcpSender { socket.send_buffer_size() } else { socket.recv_buffer_size() };
    let Counts { drops, tcp, .. } = counts;
    let limited = tcp.and_then(|state| state.limited);
    let known = run.outcome.local.evidence;
    let drops = known.drops.map(|_| drops.saturating_sub(run.meter.at_zero().drops));
    let evidence = Evidence {
        busy: share(active.saturating_sub(before.0).saturating_sub(run.spun)),
        blocked: share(run.blocked).filter(|_| kind == Kind::UdpSender),
        drops,
        resent: drops
            .filter(|_| kind == Kind::UdpSender)
            .map(|drops| total.write_errors.saturating_sub(drops)),
        drop_weight: known.drop_weight,
        fixed_buffer: buffer.ok().filter(|_| fixed_buffer).map(|size| ByteCount(size as u64)),
        window_limited: limited.and_then(|times| share(times.by_window)),
        buffer_limited: limited.and_then(|times| share(times.by_buffer)),
        sending: limited.and_then(|times| share(times.sending)),
        core: run.outcome.engine.core,
        pacing_rate: sys::pacing_rate(socket).filter(|_| flow == Flow::Sending),
        receive_queue: sys::receive_queue(socket)
            .filter(|_| flow == Flow::Receiving && run.socket.route.is_none()),
    };
    let draining = (kind == Kind::UdpSender && run.control.order() != Order::Abort).then_some(run.socket);
    let mut outcome = run.outcome;
    outcome.local.host = run.barrier.host(flow).leave(flow, draining).map(Box::new);
    outcome.engine.busy = evidence.busy;
    (outcome.local.figures, outcome.local.evidence) = (total, evidence);
    (outcome.zero, outcome.omitted) = (run.meter.timetable.zero(), run.meter.omitted());
    outcome.cpu = CpuTime {
        user: cpu.user.saturating_sub(before.1.user),
        system: cpu.system.saturating_sub(before.1.system),
    };
    if !matches!(kind, Kind::UdpSender | Kind::UdpReceiver) {
        (outcome.mss, outcome.congestion) = (sys::mss(socket), sys::congestion(socket));
    }
    outcome
}
