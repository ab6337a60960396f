//! A stream on a simulated socket. What moves the data is a model of the real loops, since those block. What counts
//! it, cuts its intervals and follows its orders is the real code.

mod receiving;
mod requests;
mod sending;

use std::cell::{Cell, RefCell};
use std::io;
use std::rc::Rc;
use std::time::Duration;

use super::kernel::{Kernel, Socket};
use super::network::{Body, Datagrams, Network};
use super::tcp::Tcp;
use crate::backend::stream_io::{TcpState, Truncation};
use crate::error::{Error, Result};
use crate::report::Flow;
use crate::stream::Control;
use crate::stream::pure::{Kind, Order, ReceivingSocket, Run, SocketCounters, broken};
use crate::task::{self, Job, Note, Outcome, Progress, Start, Task};
use crate::units::{ByteCount, Moment, WallOffset};

/// What a real stream's loop borrows from its thread.
pub struct Thread {
    control: Control,
    notes: Rc<RefCell<Vec<Note>>>,
    notify: Box<dyn Fn(Note)>,
    unacknowledged: Cell<Option<ByteCount>>,
    /// Each with how long it is to be held.
    replies: RefCell<Vec<(Duration, Vec<u8>)>>,
}

/// What arrived at a host's streams, counted apart from their own accounting.
#[derive(Clone, Copy, Debug, Default)]
pub struct Delivered {
    pub datagrams: u64,
    /// Of requests that were answered, over any transport.
    pub replies: u64,
}

/// A stream's view of its host.
pub struct Surroundings<'a> {
    pub network: &'a mut Network,
    pub kernel: &'a mut Kernel,
    /// The stream's own, in the kernel's list.
    pub socket: usize,
    pub wall: WallOffset,
    pub delivered: &'a mut Delivered,
}

/// How far a loop got in one turn.
enum Turn {
    /// It has more to do then, or when something comes.
    Waits(Moment),
    Ended,
}

/// One of the loops, as steps that never block.
trait Loop {
    fn step(&mut self, run: &mut Run<'_>, around: &mut Surroundings<'_>) -> Result<Turn>;

    fn conclude(&mut self, _run: &mut Run<'_>, _around: &mut Surroundings<'_>, _outcome: &mut Outcome) {}
}

pub struct Stream<'a> {
    pub socket: usize,
    pub at_barrier: bool,
    pub receives: bool,
    pub start: Option<Start>,
    /// When it next has something to do, if nothing comes.
    pub wake: Moment,
    pub failure: Option<Error>,
    thread: &'a Thread,
    run: Run<'a>,
    /// Until the loop begins.
    job: Option<Job>,
    running: Option<Box<dyn Loop + 'a>>,
}

impl Thread {
    pub fn new() -> Self {
        let notes = Rc::<RefCell<Vec<Note>>>::default();
        let inbox = Rc::clone(&notes);
        Self {
            control: Control::new(),
            notes,
            notify: Box::new(move |note| inbox.borrow_mut().push(note)),
            unacknowledged: Cell::new(None),
            replies: RefCell::default(),
        }
    }

    fn look_at(&self, tcp: &Tcp) {
        self.unacknowledged.set(tcp.sample().undelivered);
    }
}

impl SocketCounters for Thread {
    fn drops(&self) -> Option<u64> {
        None
    }

    fn unacknowledged(&self) -> Option<ByteCount> {
        self.unacknowledged.get()
    }

    fn tcp_state(&self) -> Option<TcpState> {
        None
    }
}

impl ReceivingSocket for &Thread {
    fn truncate_batches(&self, _: Truncation) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn reply(&self, header: &[u8], replies: crate::reconnect::Replies, _: &Control) -> usize {
        let mut reply = header.to_vec();
        reply.resize(replies.size.as_usize(), 0);
        self.replies.borrow_mut().push((replies.hold, reply));
        replies.size.as_usize()
    }
}

impl Surroundings<'_> {
    fn socket(&mut self) -> &mut Socket {
        &mut self.kernel.sockets[self.socket]
    }

    /// The stream's connection, unless that has broken.
    fn tcp(&mut self) -> Result<&mut Tcp> {
        let tcp = self.socket().tcp.as_mut().expect("a TCP stream has a connection");
        tcp.error.map_or(Ok(tcp), |kind| Err(broken(&kind.into())))
    }

    fn send(&mut self, datagrams: Datagrams) {
        let (local, peer) = self.socket().ends;
        self.network.send(local, peer, Body::Udp(datagrams));
    }

    fn check_port(&mut self) -> Result<()> {
        if std::mem::take(&mut self.socket().refused) { Err(Error::udp_port_closed()) } else { Ok(()) }
    }
}

impl<'a> Stream<'a> {
    pub fn new(socket: usize, task: Task, thread: &'a Thread) -> Self {
        let kind = Kind::of(&task.job);
        Self {
            socket,
            at_barrier: task.at_barrier,
            receives: task.job.flow() == Flow::Receiving,
            start: None,
            wake: Moment::NEVER,
            failure: None,
            thread,
            run: Run::new(kind, task.timing, &task.measure, &thread.control, thread, &*thread.notify),
            job: Some(task.job),
            running: None,
        }
    }

    pub fn give(&mut self, order: task::Order, now: Moment) {
        self.thread.control.give(order, now);
        self.start.get_or_insert(Start::at(now));
    }

    pub fn progress(&self) -> Progress {
        self.thread.control.progress()
    }

    /// Starts the loop, once its time has come.
    fn begin(&mut self, around: &mut Surroundings<'_>) {
        let now = around.network.now;
        let Some(start) = &self.start else { return };
        let is_empty = |tcp: &Tcp| tcp.unread() == 0 && !tcp.is_at_eof() && tcp.error.is_none();
        let no_data = around.socket().tcp.as_ref().is_some_and(is_empty);
        if self.run.control.order() == Order::Run && (now < start.at || (start.with_data && no_data)) {
            self.wake = if now < start.at { start.at } else { Moment::NEVER };
            return self.run.control.publish_wait(now);
        }
        let Some(job) = self.job.take() else { return };
        let (run, thread) = (&mut self.run, self.thread);
        run.begin(if start.with_data { now } else { start.at.min(now) });
        if !matches!(&job, Job::ReceiveDatagrams(job) if job.starts_on_arrival) {
            run.control.publish_start(run.timeline.start);
        }
        self.running = Some(match job {
            Job::SendBytes(job) => Box::new(sending::Bytes::new(job, thread, run, around)),
            Job::SendDatagrams(job) => Box::new(sending::DatagramStream::new(job, around)),
            Job::ReceiveBytes(job) => Box::new(receiving::Bytes::new(&job, start, run)),
            Job::ReceiveDatagrams(job) => Box::new(receiving::DatagramStream::new(job, thread, run, around)),
            Job::Request(job) => Box::new(requests::Requests::new(job, thread, run)),
            Job::Respond(job) => Box::new(requests::Responses::new(job, run)),
            Job::CountRequests(stream) => Box::new(requests::Reconnections(stream)),
        });
    }

    /// Does all that can be done now, and returns what it has to tell. It has ended if the last is `Done`.
    pub fn run(&mut self, around: &mut Surroundings<'_>) -> Vec<Note> {
        if let Some(tcp) = &around.socket().tcp {
            self.thread.look_at(tcp);
        }
        if self.running.is_none() {
            self.begin(around);
        }
        let Some(running) = &mut self.running else { return Vec::new() };
        let turn = match self.failure.take() {
            _ if self.run.control.order() == Order::Abort => Ok(Turn::Ended),
            Some(failure) => Err(failure),
            None => running.step(&mut self.run, around),
        };
        if let Ok(Turn::Waits(wake)) = turn {
            self.wake = wake;
            return self.thread.notes.take();
        }
        let mut outcome = Outcome { failure: turn.err(), ..Outcome::default() };
        running.conclude(&mut self.run, around, &mut outcome);
        self.run.conclude(around.network.now, &mut outcome, None);
        (self.thread.notify)(Note::Done(Box::new(outcome)));
        self.thread.notes.take()
    }
}
