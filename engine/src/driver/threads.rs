//! A test's streams, each on a thread of its own.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, Sender};

use super::connection::Connection;
use super::outbox::Outbox;
use crate::error::{Context, Error, ErrorKind, Result};
use crate::plan::Direction;
use crate::protocol::io::{Input, StreamId};
use crate::report::{Role, StreamInfo, TestInfo};
use crate::stream::memory::{Reservation, STACK_BYTES};
use crate::stream::{Control, StartBarrier, Worker};
use crate::sys::cores::{CpuAssignment, CpuRequest};
use crate::sys::{Waker, clock};
use crate::task::{Note, Order, Outcome, Start, Task};
use crate::tuning::MANY_THREADS_PER_CORE;
use crate::units::Moment;

/// Each wake costs the driver a look at every stream, so with more than this many, routine notes wait for its tick.
const CROWD: u32 = 64;

type StreamNote = (StreamId, Note);

pub(super) struct Threads {
    /// Each stream's, while it runs.
    controls: Vec<Option<Arc<Control>>>,
    numbers: Vec<u32>,
    barrier: Arc<StartBarrier>,
    peer_is_local: Arc<AtomicBool>,
    notes: (Sender<StreamNote>, Receiver<StreamNote>),
    waker: Arc<Waker>,
    outbox: Outbox,
}

impl Threads {
    pub fn new(waker: Arc<Waker>, outbox: Outbox) -> Self {
        Self {
            controls: Vec::new(),
            numbers: Vec::new(),
            barrier: Arc::default(),
            peer_is_local: Arc::default(),
            notes: mpsc::channel(),
            waker,
            outbox,
        }
    }

    pub fn launch(
        &mut self,
        id: StreamId,
        connection: Option<&mut Connection>,
        task: Task,
        test: &TestInfo,
    ) -> Result<StreamInfo> {
        self.controls.push(None);
        let connection =
            connection.ok_or_else(|| Error::new(ErrorKind::PeerGone, "the connection was lost"))?;
        let (info, flow, control) = (connection.info()?, task.job.flow(), Arc::new(Control::new()));
        let cpu = CpuAssignment::take(CpuRequest {
            pin: task.engine.pin,
            chosen: &task.engine.cores,
            index: id.0,
            threads: if test.direction == Direction::Tradeoff { test.streams } else { test.threads() }
                as usize,
            // Cores differ, so a test and its reverse send from the same one.
            from_top: (test.role == Role::Server) != (test.direction == Direction::Reverse),
            local: info.local.ip(),
            peer_is_local: info.peer.ip() == info.local.ip() || info.peer.ip().is_loopback(),
            interrupts: task.interrupts.as_ref(),
        });
        let (reservation, buffers) =
            Reservation::for_stream(&task, cpu.threads_per_core > MANY_THREADS_PER_CORE)?;
        let (socket, inbox) =
            (connection.socket.clone(), connection.inbox.take_if(|_| flow == crate::report::Flow::Receiving));
        let worker = Worker {
            task,
            socket,
            inbox,
            cpu,
            buffers,
            control: Arc::clone(&control),
            barrier: Arc::clone(&self.barrier),
            peer_is_local: Arc::clone(&self.peer_is_local),
        };
        let (sender, waker) = (self.notes.0.clone(), Arc::downgrade(&self.waker));
        let is_crowd = test.threads() > CROWD;
        let work = move || {
            let _reservation = reservation;
            let notify = |note: Note| {
                let can_wait =
                    is_crowd && matches!(note, Note::Interval(_) | Note::Burst(_) | Note::Datagram(_));
                // A test that has ended wants no more.
                let _ = sender.send((id, note));
                if let Some(waker) = waker.upgrade().filter(|_| !can_wait) {
                    waker.wake();
                }
            };
            if std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| worker.run(&notify))).is_err() {
                let panicked =
                    Error::new(ErrorKind::System, "a stream's thread panicked; please report this");
                notify(Note::Done(Outcome::failed(panicked)));
            }
        };
        // It is not joined, since many threads linger. By then they hold no socket and no core.
        let builder = std::thread::Builder::new().name("stream".into()).stack_size(STACK_BYTES);
        builder.spawn(work).doing("cannot start a stream's thread")?;
        self.controls[id.0] = Some(control);
        let number = self.outbox.take_stream_id();
        self.numbers.push(number);
        Ok(info.as_stream(number, flow))
    }

    pub fn note_local_peer(&self) {
        self.peer_is_local.store(true, Ordering::Relaxed);
    }

    pub fn start_together(&mut self, at: Moment) {
        std::mem::take(&mut self.barrier).gate.get_or_init(|| at);
    }

    pub fn start(&self, id: StreamId, start: Start) {
        self.controls[id.0].iter().for_each(|control| drop(control.start.set(start.clone())));
    }

    pub fn order(&self, id: StreamId, order: Order) {
        self.controls[id.0].iter().for_each(|control| control.give(order, clock::now()));
    }

    /// A stream's last progress comes before the note that it is done.
    pub fn collect(&mut self, tell: &mut impl FnMut(Input)) {
        let notes: Vec<_> = self.notes.1.try_iter().collect();
        for (index, control) in self.controls.iter().enumerate() {
            control.iter().for_each(|control| tell(Input::Progress(StreamId(index), control.progress())));
        }
        for (id, note) in notes {
            self.controls[id.0].take_if(|_| matches!(note, Note::Done(_)));
            tell(Input::Stream(id, note));
        }
    }
}

impl Drop for Threads {
    /// Streams still run only if the driver has panicked.
    fn drop(&mut self) {
        (0..self.controls.len()).for_each(|index| self.order(StreamId(index), Order::ABORT));
        self.start_together(clock::now());
        self.numbers.iter().for_each(|&number| self.outbox.return_stream_id(number));
    }
}
