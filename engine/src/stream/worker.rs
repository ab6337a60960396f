//! The life of a stream's thread: take a core, open a backend, run the loop, and report.

use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use super::bounce::OneConnection;
use super::control::{Control, Order};
use super::evidence::{Baseline, conclude};
use super::inbox::Inbox;
use super::memory::Buffers;
use super::meter::Kind;
use super::payload::{self, Source};
use super::reconnect::{Reconnector, count_requests};
use super::request_datagrams::Datagrams;
use super::run::Run;
use super::start_barrier::StartBarrier;
use crate::backend::stream_io::{StreamClock, StreamIo, StreamSocket};
use crate::backend::xdp::Bypass;
use crate::backend::{
    self, Backend, BackendUser, DatagramBackend, Footprint, Opened, RingOptions, Work, cannot_run,
};
use crate::error::{Context, Error, Result};
use crate::files;
use crate::plan::{BackendKind, Spin, Technique};
use crate::report::{EngineReport, Flow};
use crate::stats::Tracker;
use crate::sys::clock::Clock;
use crate::sys::cores::{self, CpuAssignment};
use crate::sys::{self, Interest, PeerSocket, fast};
use crate::task::{ByteReceiver, ByteSender, Carrier, Job, Load, Note, Outcome, Start, Task};
use crate::tuning::{self, Facts, MANY_THREADS_PER_CORE};

/// A thread's exit interrupts every core, so an oversubscribed one waits until the others have ended their streams.
const OVERSUBSCRIBED_EXIT_DELAY: Duration = Duration::from_millis(500);
/// The longest that an idle stream waits on its socket, and so the longest that it takes to follow an order.
const LONGEST_WAIT: Duration = Duration::from_millis(600);

/// One stream, ready to be given a thread.
pub(crate) struct Worker {
    pub task: Task,
    pub socket: PeerSocket,
    /// What a listener reads on a UDP receiver's behalf.
    pub inbox: Option<Inbox>,
    pub cpu: CpuAssignment,
    pub buffers: Buffers,
    pub control: Arc<Control>,
    pub barrier: Arc<StartBarrier>,
    pub peer_is_local: Arc<AtomicBool>,
}

fn skip(report: &mut EngineReport, cause: Error) {
    report.fallbacks.push(cause.to_string());
    report.skipped_backends.push(cause);
}

/// The backend that was asked for, or else the first that opens from the `preferred` one on.
fn open_backend(
    asked: Option<BackendKind>,
    preferred: BackendKind,
    open: impl Fn(BackendKind) -> std::io::Result<Opened>,
    report: &mut EngineReport,
) -> Result<Opened> {
    if let Some(kind) = asked {
        match open(kind) {
            // Rings take locked memory, which other streams and processes of this user may have used up.
            Err(cause) if cause.kind() == std::io::ErrorKind::OutOfMemory => {
                skip(report, cannot_run(kind, &cause));
            }
            opened => return opened.map_err(|cause| cannot_run(kind, &cause)),
        }
    }
    let fast = [BackendKind::Uring, BackendKind::Mmsg].into_iter().skip_while(|&kind| kind != preferred);
    for kind in fast.filter(|&kind| backend::is_built(kind) && Some(kind) != asked) {
        match open(kind) {
            Ok(opened) => return Ok(opened),
            Err(cause) => skip(report, cannot_run(kind, &cause)),
        }
    }
    open(BackendKind::Poll).map_err(|cause| cannot_run(BackendKind::Poll, &cause))
}

/// The way past its socket, for a stream that is to use XDP. One that has none is left to the socket backends.
fn find_bypass(task: &mut Task, socket: &PeerSocket, skipped: &mut Option<Error>) -> Option<Bypass> {
    let asked = task.engine.backend.take_if(|&mut kind| kind == BackendKind::Xdp)?;
    let sends = match &task.job {
        Job::SendDatagrams(_) => true,
        Job::ReceiveDatagrams(job) if job.replies.is_none() => false,
        _ => return None,
    };
    let found = Bypass::find(&task.engine.attachments, socket, sends);
    let bypass = found.map_err(|cause| *skipped = Some(cannot_run(asked, &cause))).ok()?;
    task.engine.backend = Some(asked);
    Some(bypass)
}

struct Loop<'a, 'b> {
    job: Job,
    source: Source,
    output: Option<File>,
    inbox: Option<Inbox>,
    start: &'a Start,
    socket: &'a PeerSocket,
    clock: &'a mut StreamClock,
    run: &'a mut Run<'b>,
    outcome: &'a mut Outcome,
    notify: &'a dyn Fn(Note),
    read_lengths: bool,
    fixed_buffer: bool,
}

impl BackendUser for Loop<'_, '_> {
    type Output = Result<()>;

    fn run(self, backend: impl Backend, _: BackendKind) -> Result<()> {
        let Self { run, outcome, socket, clock, fixed_buffer, .. } = self;
        if clock.busy_poll {
            fast::poll_driver(&socket.raw);
        }
        let io = &mut StreamIo { backend, socket: StreamSocket::new(socket), clock };
        let result = match self.job {
            Job::SendBytes(job) => job.run(io, run, self.source),
            Job::ReceiveBytes(job) => job.run(io, run, self.output, self.start, self.read_lengths, outcome),
            Job::SendDatagrams(job) => job.run(io, run, outcome, self.source, fixed_buffer),
            Job::ReceiveDatagrams(job) => job.run(io, run, self.inbox.as_ref(), self.notify, outcome),
            Job::Request(job) => match &job.carrier {
                Carrier::Connection(exchange) => job.run(OneConnection::new(exchange), io, run, outcome),
                Carrier::Datagrams(exchange) => {
                    job.run(Datagrams::new(exchange, self.notify), io, run, outcome)
                }
                Carrier::Reconnection(exchange) => job.run(Reconnector::new(exchange), io, run, outcome),
            },
            Job::CountRequests(stream) => count_requests(&stream, io, run),
            Job::Respond(job) => job.run(io, run),
        };
        io.backend.describe(&mut outcome.engine);
        result
    }

    fn run_datagrams(self, backend: impl DatagramBackend) -> Result<()> {
        let Self { run, outcome, socket, clock, fixed_buffer, .. } = self;
        let io = &mut StreamIo { backend, socket: StreamSocket::new(socket), clock };
        let result = match self.job {
            Job::SendDatagrams(job) => job.run(io, run, outcome, self.source, fixed_buffer),
            Job::ReceiveDatagrams(job) => job.run(io, run, self.inbox.as_ref(), self.notify, outcome),
            _ => unreachable!("only these jobs get a bypass"),
        };
        io.backend.describe(&mut outcome.engine);
        result
    }
}

/// The payload that a job sends, and the file that it receives into.
fn open_files(job: &Job, footprint: Footprint) -> Result<(Source, Option<File>)> {
    Ok(match job {
        &Job::SendBytes(ByteSender { load: Load { seed: Some(seed), .. }, .. }) => {
            (Source::Seeded(payload::seeded(seed, footprint)), None)
        }
        Job::SendBytes(job) => (Source::open(&job.payload)?, None),
        Job::SendDatagrams(job) => (Source::open(&job.payload)?, None),
        Job::ReceiveBytes(ByteReceiver { output: Some(output), .. }) => {
            let file = files::open_to_append(&output.path)?;
            // A device or a pipe has no length to reset.
            let _ = output.truncate.then(|| file.set_len(0));
            (Source::Pattern(&[]), Some(file))
        }
        _ => (Source::Pattern(&[]), None),
    })
}

fn patience(job: &Job, gap: Duration) -> Duration {
    match job {
        Job::SendBytes(_) | Job::SendDatagrams(_) => Duration::ZERO,
        Job::Respond(_) | Job::CountRequests(_) => LONGEST_WAIT,
        Job::ReceiveDatagrams(job) if job.replies.is_some() => LONGEST_WAIT,
        Job::ReceiveBytes(_) | Job::ReceiveDatagrams(_) | Job::Request(_) => gap.min(LONGEST_WAIT),
    }
}

/// Says whether it had to wait.
fn await_data(socket: &PeerSocket, clock: &mut StreamClock, control: &Control) -> bool {
    let mut waited = false;
    while control.order() == Order::Run && socket.peek(&mut [0]).is_err_and(|error| sys::is_transient(&error))
    {
        control.publish_wait(clock.now());
        // An error ends the wait as data does.
        waited = socket.wait(Interest::Read, clock.tick()).is_ok();
    }
    waited
}

impl Worker {
    /// Runs the stream on the calling thread. The last note is always [`Note::Done`].
    pub fn run(self, notify: &dyn Fn(Note)) {
        let lingers = self.cpu.threads_per_core > MANY_THREADS_PER_CORE;
        let outcome = self.work(notify).map_or_else(Outcome::failed, Box::new);
        notify(Note::Done(outcome));
        if lingers {
            std::thread::sleep(OVERSUBSCRIBED_EXIT_DELAY);
        }
    }

    /// An error means that the stream never began.
    fn work(self, notify: &dyn Fn(Note)) -> Result<Outcome> {
        let Self { mut task, socket, inbox, cpu, buffers, control, barrier, peer_is_local } = self;
        let mut skipped = None;
        let bypass = find_bypass(&mut task, &socket, &mut skipped);
        let facts = Facts {
            fast_path: backend::is_built(BackendKind::Mmsg),
            threads_per_core: cpu.threads_per_core,
            has_own_core: cpu.may_spin,
            shared_socket: socket.route.is_some(),
            receive_buffer: StreamSocket::new(&socket).receive_buffer(),
            has_receive_queue: sys::receive_queue(&socket.raw).is_some(),
            uses_bbr: sys::congestion(&socket.raw).is_some_and(|name| name.starts_with("bbr")),
            sendfile_shrinks_packets: matches!(task.job, Job::SendBytes(_))
                && sys::sendfile_shrinks_packets(&socket),
            peer_is_local: false,
        };
        let (tuning, preferred) = (tuning::choose(&task, facts), tuning::preferred_backend(&task.job, facts));
        let local_tuning = tuning::choose(&task, Facts { peer_is_local: true, ..facts });
        let Task { job, timing, at_barrier, engine, measure, fixed_buffer, tos, .. } = task;
        let mix = if let Job::ReceiveDatagrams(job) = &job { job.mix } else { None };
        let footprint = buffers.footprint();
        let (source, output) = open_files(&job, footprint)?;
        let kind = Kind::of(&job);
        let work = match &job {
            Job::SendBytes(job) => {
                let wanted = (engine.zerocopy || tuning.has(Technique::Sendfile)) && job.sends_pattern();
                Work::SendBytes { zerocopy: source.pattern().filter(|_| wanted) }
            }
            Job::SendDatagrams(job) => {
                let (size, sole_sender) = (job.load.block.as_usize(), job.sole_sender);
                Work::SendDatagrams { size, offload: engine.offload, sole_sender }
            }
            Job::ReceiveDatagrams(job) if job.replies.is_some() => Work::ReceiveRequests,
            Job::ReceiveDatagrams(_) => Work::ReceiveDatagrams,
            Job::Request(_) | Job::Respond(_) | Job::CountRequests(_) => Work::Exchange,
            Job::ReceiveBytes(_) => Work::ReceiveBytes,
        };
        let mut report = EngineReport { clock: Clock::name(), core: cpu.occupy(), ..EngineReport::default() };
        if engine.zerocopy && matches!(work, Work::SendBytes { zerocopy: None, .. }) {
            report
                .fallbacks
                .push("zero copy is off: the data is read from a file, verified or has headers".to_owned());
        }
        if engine.pin && report.core.is_none() {
            let why = match (sys::CAN_PIN, cores::pins_by_default()) {
                (false, _) => "this system cannot pin threads",
                (true, false) => "other processes' cores cannot be seen from here; -A pins it anyway",
                (true, true) => "no core is free",
            };
            report.fallbacks.push(format!("the thread is not pinned: {why}"));
        }
        let spins = engine.spin == Spin::Always && kind == Kind::UdpSender;
        for (asked, what) in [(engine.busy_poll, "busy polling"), (spins, "spinning")] {
            let why = "the core is shared, or the CPU quota is too small";
            report.declined.extend((asked && !cpu.may_spin).then(|| format!("{what} is off: {why}")));
        }
        report.fallbacks.extend_from_slice(&report.declined);
        sys::sharpen_timers();
        if kind == Kind::TcpReceiver && tuning.has(Technique::Turns) {
            fast::stop_preempting();
        }
        if engine.realtime {
            sys::make_thread_realtime().doing("cannot run in real time")?;
        }
        if let Some(cause) = skipped {
            skip(&mut report, cause);
        }
        let joins =
            engine.offload && matches!(&job, Job::ReceiveDatagrams(job) if !job.reads_each_datagram());
        let ring = RingOptions { footprint, fixed_buffer, joins };
        let open = |kind| match &bypass {
            Some(bypass) if kind == BackendKind::Xdp => bypass.open(&socket, work, ring),
            _ => Opened::new(kind, &socket, work, footprint),
        };
        let opened = open_backend(engine.backend, preferred, open, &mut report)?;
        // Before any data comes: a batch that was joined earlier would be read as one datagram once GRO is off.
        if kind == Kind::UdpReceiver {
            // What waits for the loop to begin keeps its time of arrival.
            sys::stamp_arrivals(&socket.raw);
            let wanted = engine.offload && opened.capabilities().takes_joined;
            report.offload = socket.route.is_none() && fast::set_udp_gro(&socket.raw, wanted);
            if wanted && !report.offload {
                report.fallbacks.push("GRO is off: this kernel has no UDP GRO".to_owned());
            }
        }
        let (mut clock, mut outcome) =
            (StreamClock::new(cpu, &engine), Outcome { engine: report, ..Outcome::default() });
        let counters = StreamSocket::new(&socket);
        let mut run = Run {
            tuning,
            local_tuning: (local_tuning, &peer_is_local),
            footprint,
            patience: patience(&job, timing.gap),
            ..Run::new(kind, timing, &measure, &control, &counters, notify)
        };
        if let Some(tracker) = &mut run.meter.tracker {
            *tracker = Tracker::remembering(footprint.gaps());
        }
        let mut baseline = Baseline::prepare(&run, &socket, &barrier, outcome.engine.core);
        control.attach_thread();
        let ready = clock.now();
        notify(Note::Ready);

        let start = if at_barrier {
            Start::at(ready.max(*barrier.gate.wait()))
        } else {
            control.start.wait().clone()
        };
        while clock.now() < start.at && control.order() == Order::Run {
            control.sleep(start.at.since(clock.now()));
        }
        baseline.start(timing.omit);
        let waited = start.with_data && await_data(&socket, &mut clock, &control);
        let (now, sends) = (clock.now(), job.flow() == Flow::Sending);
        let shared_start = if sends { start.at } else { barrier.receiver_begins(start.at, now, waited) };
        // A lone stream's time begins when it can send or has data, so that its wake-up is no debt to repay.
        run.begin(if (sends || waited) && facts.threads_per_core == 1 { now } else { shared_start.min(now) });
        if !matches!(&job, Job::ReceiveDatagrams(job) if job.starts_on_arrival) {
            control.publish_start(run.timeline.start);
        }
        let result = match control.order() {
            Order::Abort => Ok(()),
            _ => opened.hand_to(Loop {
                job,
                source,
                output,
                inbox,
                start: &start,
                socket: &socket,
                clock: &mut clock,
                run: &mut run,
                outcome: &mut outcome,
                notify,
                read_lengths: measure.read_lengths,
                fixed_buffer,
            }),
        };
        outcome.engine.tuning = run.tuning;
        if !clock.stalls.allow_spinning() {
            let why = "the sender stopped spinning: it kept losing its core, as under a CPU quota";
            outcome.engine.fallbacks.push(why.to_owned());
        }
        outcome.failure = result.err();
        outcome.local.tos = tos;
        Ok(conclude(run, &mut clock, outcome, &baseline, fixed_buffer, mix))
    }
}
