//! The streams of one test, at either end and on either protocol: starting them, and gathering what they measure.

mod outbox;
mod terms;
mod totals;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use crate::error::{Context, Error, ErrorKind, Result};
use crate::plan::Direction;
use crate::report::{Event, Figures, Flow, Role, StreamInfo, TestInfo};
use crate::stream::{Control, Cues, Note, Order, Outcome, Task, Worker};
use crate::sys::cores::{Seat, Wish};
use crate::sys::{self, Link, clock};
use crate::units::{ByteCount, Moment};

pub(crate) use outbox::Outbox;
pub(crate) use terms::Terms;

/// The longest that a session waits before it looks at its cancellation and its peer.
pub(crate) const TICK: Duration = Duration::from_millis(25);
const PROGRESS_PERIOD: Duration = Duration::from_millis(500);
const STACK_BYTES: usize = 256 << 10;
/// Events that are kept for a client that asks for the server's output.
const MAX_HISTORY: usize = 20_000;

impl StreamInfo {
    /// Without a number yet.
    pub(crate) fn of(link: &Link, flow: Flow, connect_time: Option<Duration>) -> std::io::Result<Self> {
        let size = |size: std::io::Result<usize>| ByteCount(size.unwrap_or(0) as u64);
        let (send_buffer, receive_buffer) =
            (size(link.socket.send_buffer_size()), size(link.socket.recv_buffer_size()));
        link.addresses().map(|(local, peer)| Self {
            id: 0,
            flow,
            local,
            peer,
            send_buffer,
            receive_buffer,
            mss: sys::mss(&link.socket),
            connect_time,
        })
    }
}

/// A stream, as its session sees it.
pub(crate) struct Member {
    pub info: StreamInfo,
    pub control: Arc<Control>,
    /// Set once the stream is done.
    pub outcome: Option<Outcome>,
    intervals: VecDeque<Figures>,
    intervals_posted: u64,
    /// Its traffic is over.
    pub measured: bool,
    summarised: bool,
}

enum Message {
    From(usize, Note),
    Nudge,
}

/// Ends a session's wait from another thread.
#[derive(Clone, Debug)]
pub(crate) struct Nudge(Sender<Message>);

impl Nudge {
    pub fn nudge(&self) {
        // A session that has ended needs no nudge.
        let _ = self.0.send(Message::Nudge);
    }
}

pub(crate) struct Session {
    pub info: Arc<TestInfo>,
    pub members: Vec<Member>,
    /// The first thing that went wrong.
    pub failure: Option<Error>,
    pub cancelled: bool,
    /// The events so far, if they are to be kept.
    pub history: Option<Vec<Event>>,
    outbox: Outbox,
    messages: (Sender<Message>, Receiver<Message>),
    cues: Arc<Cues>,
    unready: usize,
    progress: Option<(Moment, ByteCount)>,
}

impl Session {
    /// A session that has not announced itself yet.
    pub fn new(info: TestInfo, outbox: Outbox) -> Self {
        Self {
            info: Arc::new(info),
            members: Vec::new(),
            failure: None,
            cancelled: false,
            history: None,
            outbox,
            messages: mpsc::channel(),
            cues: Arc::default(),
            unready: 0,
            progress: None,
        }
    }

    pub fn announce(&mut self) {
        self.post(Event::Started(Arc::clone(&self.info)));
    }

    pub fn nudge(&self) -> Nudge {
        Nudge(self.messages.0.clone())
    }

    pub fn post(&mut self, event: Event) {
        let size = if let Event::Interval(..) = event { self.members.len() } else { 0 };
        if let Some(history) = self.history.as_mut().filter(|history| history.len() * size < MAX_HISTORY) {
            history.push(event.clone());
        }
        self.outbox.post(event);
    }

    pub fn fail(&mut self, error: Error) {
        self.failure.get_or_insert(error);
    }

    /// Gives a stream its thread. It waits for [`Session::start`], unless its task has a start of its own.
    pub fn launch(&mut self, task: Task) -> Result<()> {
        let mut info = StreamInfo::of(&task.link, task.job.flow(), task.connect_time)
            .doing("the connection was lost")?;
        let (index, control) = (self.members.len(), Arc::new(Control::new()));
        if task.measure.progress {
            self.progress.get_or_insert((clock::now(), ByteCount(0)));
        }
        let in_turn = self.info.direction == Direction::Tradeoff;
        let seat = Seat::take(Wish {
            pin: task.engine.pin,
            chosen: &task.engine.cores,
            index,
            threads: if in_turn { self.info.streams } else { self.info.threads() } as usize,
            // Cores differ, so a test and its reverse send from the same one.
            from_top: (self.info.role == Role::Server) != (self.info.direction == Direction::Reverse),
            local: info.local.ip(),
        });
        let worker = Worker { task, seat, control: Arc::clone(&control), cues: Arc::clone(&self.cues) };
        let sender = self.messages.0.clone();
        let work = move || {
            let notify = |note: Note| drop(sender.send(Message::From(index, note)));
            if std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| worker.run(&notify))).is_err() {
                let failure =
                    Some(Error::new(ErrorKind::System, "a stream's thread panicked; please report this"));
                notify(Note::Done(Box::new(Outcome { failure, ..Outcome::default() })));
            }
        };
        let builder = std::thread::Builder::new().name("stream".into()).stack_size(STACK_BYTES);
        // It is not joined, since a crowd's threads linger. By then they hold no socket and no core.
        builder.spawn(work).doing("cannot start a stream's thread")?;
        info.id = self.outbox.take_stream_id();
        let intervals = VecDeque::new();
        let member = Member {
            info,
            control,
            outcome: None,
            intervals,
            intervals_posted: 0,
            measured: false,
            summarised: false,
        };
        self.members.push(member);
        self.unready += 1;
        self.post(Event::Connected(Arc::clone(&self.info), info));
        Ok(())
    }

    /// Waits until every stream has its backend, so that none of the test's time goes to setting up.
    pub fn await_ready(&mut self) {
        while self.unready > 0 && self.is_running(None) {
            self.pump(TICK);
        }
    }

    /// Starts the streams, now or at `at`, and returns that moment.
    pub fn start(&mut self, at: Option<Moment>) -> Moment {
        self.await_ready();
        *self.cues.gate.get_or_init(|| clock::now().max(at.unwrap_or_default()))
    }

    /// Has the streams that are launched from now on wait for a start of their own. No other may be waiting.
    pub fn hold_again(&mut self) {
        self.cues = Arc::default();
    }

    /// Takes what the streams have sent, waiting up to `patience` for the first of it.
    pub fn pump(&mut self, patience: Duration) {
        let mut next = self.messages.1.recv_timeout(patience).ok();
        while let Some(message) = next {
            if let Message::From(index, note) = message {
                self.take(index, note);
            }
            next = self.messages.1.try_recv().ok();
        }
        while self.post_interval() {}
        let now = clock::now();
        if let Some((since, before)) = self.progress.filter(|(since, _)| now.since(*since) >= PROGRESS_PERIOD)
        {
            let bytes = self.bytes_so_far(None);
            self.progress = Some((now, bytes));
            self.outbox.post(Event::Progress(
                Arc::clone(&self.info),
                ByteCount(bytes.0 - before.0).per(now.since(since)),
            ));
        }
    }

    fn take(&mut self, index: usize, note: Note) {
        let member = &mut self.members[index];
        match note {
            Note::Ready => self.unready -= 1,
            Note::Interval(figures) => member.intervals.push_back(*figures),
            Note::Measured => member.measured = true,
            Note::Done(outcome) => {
                self.failure = self.failure.take().or_else(|| outcome.failure.clone());
                (member.outcome, member.measured) = (Some(*outcome), true);
            }
        }
    }

    /// Posts the earliest interval, once every stream that still runs has cut it.
    fn post_interval(&mut self) -> bool {
        let pending = self.members.iter().filter(|member| !member.measured || !member.intervals.is_empty());
        let Some(ordinal) = pending.clone().map(|member| member.intervals_posted).min() else { return false };
        if pending.clone().any(|member| member.intervals_posted == ordinal && member.intervals.is_empty()) {
            return false;
        }
        let due = self.members.iter_mut().filter(|member| member.intervals_posted == ordinal);
        let samples = due.filter_map(|member| {
            let figures = member.intervals.pop_front()?;
            member.intervals_posted += 1;
            Some((member.info, figures))
        });
        let event = Event::Interval(Arc::clone(&self.info), samples.collect());
        self.post(event);
        true
    }

    pub fn of_flow(&self, flow: Option<Flow>) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(move |member| flow.is_none_or(|flow| member.info.flow == flow))
    }

    /// Whether any stream (of this flow) still runs.
    pub fn is_running(&self, flow: Option<Flow>) -> bool {
        self.of_flow(flow).any(|member| member.outcome.is_none())
    }

    pub fn bytes_so_far(&self, flow: Option<Flow>) -> ByteCount {
        self.of_flow(flow).map(|member| member.control.progress()).sum()
    }

    /// The moment up to which every receiver that still runs has read what came.
    pub fn read_until(&self) -> Moment {
        let running = self.of_flow(Some(Flow::Receiving)).filter(|member| member.outcome.is_none());
        running.map(|member| member.control.empty_at()).min().unwrap_or_default()
    }

    pub fn order(&self, flow: Option<Flow>, order: Order) {
        let now = clock::now();
        self.of_flow(flow).for_each(|member| member.control.give(order, now));
    }

    /// Ends the test early: senders in good order, receivers at once.
    pub fn wind_down(&self) {
        self.order(Some(Flow::Sending), Order::Finish);
        self.order(Some(Flow::Receiving), Order::Abort);
    }

    /// Waits for the streams (of this flow) to end.
    pub fn await_end(&mut self, flow: Option<Flow>) {
        while self.is_running(flow) {
            self.pump(TICK);
        }
    }

    /// Fails the test, and ends its streams at once. Those that can tell their peer why do so.
    pub fn cut_short(&mut self, error: Error) {
        self.members.iter().for_each(|member| drop(member.control.reason.set(error.to_string())));
        self.fail(error);
        self.abort();
    }

    /// Ends whatever still runs, and waits for it.
    pub fn abort(&mut self) {
        self.order(None, Order::Abort);
        self.cues.gate.get_or_init(clock::now);
        self.await_end(None);
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.abort();
        for member in &self.members {
            self.outbox.return_stream_id(member.info.id);
        }
    }
}
