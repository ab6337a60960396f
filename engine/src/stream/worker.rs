//! The life of a stream's thread: take a core, open a backend, run the loop, and report.

use std::sync::Arc;
use std::time::Duration;

use super::evidence::{Baseline, conclude};
use super::meter::{Kind, Meter};
use super::run::Run;
use super::spin::SpinMargin;
use super::{Control, Cues, Job, Note, Order, Outcome, Task};
use crate::backend::{self, Backend, BackendUser, Opened, Work, cannot_run};
use crate::error::{Context, Result};
use crate::plan::{BackendKind, EngineOptions};
use crate::report::EngineReport;
use crate::stats::Timetable;
use crate::sys::clock::{Clock, WallOffset};
use crate::sys::cores::{self, Seat};
use crate::sys::{self, Link, fast};
use crate::units::Moment;

/// A thread's exit interrupts every core, so in a crowd it waits until the others have ended their streams.
const CROWD_EXIT_DELAY: Duration = Duration::from_millis(500);

/// One stream, ready to be given a thread.
pub(crate) struct Worker {
    pub task: Task,
    pub seat: Seat,
    pub control: Arc<Control>,
    pub cues: Arc<Cues>,
}

/// The backend that was asked for, or else the fastest that opens.
fn open_backend(
    options: &EngineOptions,
    link: &Link,
    work: Work,
    report: &mut EngineReport,
) -> Result<Opened> {
    if let Some(kind) = options.backend {
        match Opened::new(kind, link, work) {
            // Rings take locked memory, which other streams and processes of this user may have used up.
            Err(cause) if cause.kind() == std::io::ErrorKind::OutOfMemory => {
                report.fallbacks.push(cannot_run(kind, &cause).to_string());
            }
            opened => return opened.map_err(|cause| cannot_run(kind, &cause)),
        }
    }
    // A ring for each of a crowd of streams costs more than it saves, and takes locked memory.
    // For datagrams, mmsg measures a few percent faster.
    let worth_a_ring = options.backend.is_none()
        && cores::crowding() <= 2
        && matches!(work, Work::SendBytes { .. } | Work::ReceiveBytes);
    for kind in [BackendKind::Uring, BackendKind::Mmsg] {
        if backend::is_built(kind) && link.route.is_none() && (worth_a_ring || kind != BackendKind::Uring) {
            match Opened::new(kind, link, work) {
                Ok(opened) => return Ok(opened),
                Err(cause) => report.fallbacks.push(cannot_run(kind, &cause).to_string()),
            }
        }
    }
    Opened::new(BackendKind::Poll, link, work).map_err(|cause| cannot_run(BackendKind::Poll, &cause))
}

struct Loop<'a, 'b> {
    job: Job,
    run: &'a mut Run<'b>,
    fixed_buffer: bool,
}

impl BackendUser for Loop<'_, '_> {
    type Output = Result<()>;

    fn run(self, mut backend: impl Backend, kind: BackendKind) -> Result<()> {
        let run = self.run;
        let socket = Arc::clone(&run.link.socket);
        if run.engine.busy_poll {
            fast::poll_driver(&socket);
        }
        let result = match self.job {
            Job::SendBytes(job) => job.run(run, &mut backend),
            Job::ReceiveBytes(job) => job.run(run, &mut backend, self.fixed_buffer),
            Job::SendDatagrams(job) => job.run(run, &mut backend, self.fixed_buffer),
            Job::ReceiveDatagrams(job) => {
                let wanted = run.engine.offload && kind != BackendKind::Poll;
                let own = run.link.route.is_none();
                run.outcome.engine.offload = own && fast::join_received_datagrams(&socket, wanted);
                if wanted && !run.outcome.engine.offload {
                    run.outcome.engine.fallbacks.push("GRO is off: this kernel has no UDP GRO".to_owned());
                }
                job.run(run, &mut backend, own && sys::stamp_arrivals(&socket))
            }
            Job::Bounce(job) => job.run(run, &mut backend),
            Job::Echo(job) => job.run(run, &mut backend),
        };
        backend.describe(&mut run.outcome.engine);
        result
    }
}

impl Worker {
    /// Runs the stream on the calling thread. The last note is always [`Note::Done`].
    pub fn run(self, notify: &dyn Fn(Note)) {
        let Self { task, seat, control, cues } = self;
        let Task { link, job, mut handshake, timing, engine, measure, fixed_buffer, .. } = task;
        let (work, kind) = match &job {
            Job::SendBytes(job) => (job.work(engine.zerocopy), Kind::TcpSender),
            Job::ReceiveBytes(_) => (Work::ReceiveBytes, Kind::TcpReceiver),
            Job::SendDatagrams(job) => {
                (job.work(engine.offload, !handshake.shares_socket()), Kind::UdpSender)
            }
            Job::ReceiveDatagrams(_) => (Work::ReceiveDatagrams, Kind::UdpReceiver),
            Job::Bounce(_) => (Work::ReceiveBytes, Kind::Requests),
            Job::Echo(_) => (Work::ReceiveBytes, Kind::TcpReceiver),
        };
        let mut report =
            EngineReport { clock: Clock::name(), core: seat.occupy(), ..EngineReport::default() };
        if engine.zerocopy && matches!(work, Work::SendBytes { zerocopy: None }) {
            report.fallbacks.push("zero copy is off: the data is read from a file or has headers".to_owned());
        }
        if engine.pin && report.core.is_none() {
            let why = if sys::CAN_PIN { "no core is free" } else { "this system cannot pin threads" };
            report.fallbacks.push(format!("the thread is not pinned: {why}"));
        }
        sys::sharpen_timers();
        let realtime = if engine.realtime { sys::make_thread_realtime() } else { Ok(()) };
        let opened = realtime
            .doing("cannot run in real time")
            .and_then(|()| open_backend(&engine, &link, work, &mut report));
        let mut run = Run {
            meter: Meter::new(kind, link.clone(), Timetable::new(Moment(0), Duration::ZERO, None, None)),
            link: &link,
            control: &control,
            cues: &cues,
            handshake: &mut *handshake,
            seat: &seat,
            engine: &engine,
            measure: &measure,
            timing,
            notify,
            clock: Clock::default(),
            wall: WallOffset::measure(),
            outcome: Outcome { engine: report, ..Outcome::default() },
            start: Moment(0),
            deadline: Moment::NEVER,
            end: None,
            last_progress: Moment(0),
            spun: Duration::ZERO,
            blocked: Duration::ZERO,
            next_check: Moment(0),
            spin_margin: SpinMargin::new(engine.realtime),
        };
        let mut baseline = Baseline::prepare(&run);
        let ready = run.clock.now();
        notify(Note::Ready);

        let start = timing.start.unwrap_or_else(|| ready.max(*cues.gate.wait()));
        while run.clock.now() < start && control.order() == Order::Run {
            std::thread::sleep(start.since(run.clock.now()).min(Duration::from_millis(20)));
        }
        baseline.start(&run);
        let opening = opened.and_then(|opened| Ok((opened, run.handshake.open(&link, &control)?)));
        let now = run.clock.now();
        let waited = opening.as_ref().is_ok_and(|(_, read)| read.is_some());
        let sends = kind != Kind::TcpReceiver && kind != Kind::UdpReceiver;
        let shared_start = if sends { start } else { cues.receiver_begins(start, now, waited) };
        // A lone stream's time begins when it can send or has data, so that its wake-up is no debt to repay.
        run.begin(if (sends || waited) && seat.wakes_at_once() { now } else { shared_start.min(now) });
        let result = opening.and_then(|(opened, already_read)| {
            run.meter.counts.bytes += already_read.unwrap_or_default().0;
            if control.order() == Order::Abort {
                return Ok(());
            }
            opened.hand_to(Loop { job, run: &mut run, fixed_buffer })
        });
        // What the peer said explains more than the broken socket does.
        let result = result.map_err(|error| run.handshake.check(&link).err().unwrap_or(error));
        let mut outcome = conclude(run, kind, &baseline, fixed_buffer);
        let lingers = cores::is_crowded();
        drop(seat);
        let passing_trouble = std::mem::replace(&mut outcome.failure, result.err());
        if let Err(error) = handshake.close(&link, &control, &mut outcome) {
            // A route that was missing for a while matters only if the stream then failed to end well.
            outcome.failure.get_or_insert(passing_trouble.unwrap_or(error));
        }
        drop((handshake, link));
        notify(Note::Done(Box::new(outcome)));
        if lingers {
            std::thread::sleep(CROWD_EXIT_DELAY);
        }
    }
}
