//! One end of one test, on either protocol: its sockets and streams, and the commands that are due.

use std::io;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::feedback::FeedbackQueue;
use super::io::{Command, Input, Reading, SocketId, SocketInfo, SocketSample, StreamId};
use super::liveness::{LEAST_WATCH, Liveness, TICK};
use super::state::{Judgement, SocketState, StreamState, Told};
use crate::error::{Error, ErrorKind, Result};
use crate::plan::{Dial, Transport};
use crate::report::{Event, Figures, Flow, TestInfo};
use crate::task::{Note, Order, Progress, Start, Task};
use crate::units::{ByteCount, Moment, Stamp, WallOffset};

const PROGRESS_PERIOD: Duration = Duration::from_millis(500);
/// Events that are kept for a client that asks for the server's output.
const MAX_HISTORY: usize = 20_000;
/// Datagrams that may wait for a machine that is not reading.
const MAX_UNREAD: usize = 64;

/// A plan's limits on waiting.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Timeouts {
    /// For each step before the traffic.
    pub handshake: Duration,
    pub idle: Duration,
}

pub(crate) struct Session {
    pub info: Arc<TestInfo>,
    pub now: Moment,
    pub wall: WallOffset,
    pub timeouts: Timeouts,
    pub path: Liveness,
    /// Its senders are known to end by themselves, so late data is a queue that drains.
    pub peer_stops_on_time: bool,
    pub sockets: Vec<SocketState>,
    pub streams: Vec<StreamState>,
    /// The first thing that went wrong.
    pub failure: Option<Error>,
    /// The caller has asked for the end.
    pub cancel_asked: bool,
    /// That has cut the test short.
    pub cancelled: bool,
    pub accepting: Option<Result<()>>,
    /// The descriptions of the test's further groups of streams.
    pub groups: Vec<Arc<TestInfo>>,
    pub feedback: FeedbackQueue,
    /// The events so far, if they are to be kept.
    pub history: Option<Vec<Event>>,
    /// How many intervals of single streams it may keep for any one purpose. A server's tests share that room.
    pub interval_room: usize,
    pub commands: Vec<Command>,
    /// When the machine wants its next step.
    pub deadline: Moment,
    progress: Option<(Moment, ByteCount)>,
}

/// What the peer said explains more than the socket that it then broke.
fn keep_the_telling(known: &mut Option<Error>, error: Error) {
    let tells = |error: &Error| matches!(error.kind(), ErrorKind::Denied | ErrorKind::WrongProtocol);
    if known.as_ref().is_none_or(|known| tells(&error) && !tells(known)) {
        *known = Some(error);
    }
}

impl Session {
    pub fn new(mut info: TestInfo, now: Moment, wall: WallOffset, timeouts: Timeouts) -> Self {
        info.started = SystemTime::UNIX_EPOCH + wall.stamp(now).since(Stamp(0));
        Self {
            info: Arc::new(info),
            now,
            wall,
            timeouts,
            path: Liveness::new(now, timeouts.idle),
            peer_stops_on_time: false,
            sockets: Vec::new(),
            streams: Vec::new(),
            failure: None,
            cancel_asked: false,
            cancelled: false,
            accepting: None,
            groups: Vec::new(),
            feedback: FeedbackQueue::default(),
            history: None,
            interval_room: usize::MAX,
            commands: Vec::new(),
            deadline: now,
            progress: None,
        }
    }

    /// Called before the inputs of each step.
    pub fn advance(&mut self, now: Moment) {
        (self.now, self.deadline) = (now, now + TICK);
        self.path.advance(now);
    }

    /// Whether `moment` has come. If not, the machine gets a step then.
    pub fn reached(&mut self, moment: Moment) -> bool {
        if moment > self.now {
            self.deadline = self.deadline.min(moment);
        }
        moment <= self.now
    }

    /// Asks for another step as soon as the commands are carried out.
    pub fn step_again(&mut self) {
        self.deadline = self.now;
    }

    pub fn wall_time(&self) -> Stamp {
        self.wall.stamp(self.now)
    }

    pub fn command(&mut self, command: Command) {
        self.commands.push(command);
    }

    pub fn post(&mut self, event: Event) {
        let size = if let Event::Interval(..) = event { self.streams.len() } else { 0 };
        let room = MAX_HISTORY.min(self.interval_room);
        if let Some(history) = self.history.as_mut().filter(|history| history.len() * size < room) {
            history.push(event.clone());
        }
        self.command(Command::Post(event));
    }

    /// The description of a group of streams. The test's own is 0.
    pub fn info_of(&self, group: usize) -> &Arc<TestInfo> {
        group.checked_sub(1).map_or(&self.info, |further| &self.groups[further])
    }

    /// Posts an event of one group of streams.
    pub fn post_of(&mut self, group: usize, event: impl FnOnce(Arc<TestInfo>) -> Event) {
        let event = event(Arc::clone(self.info_of(group)));
        match group.checked_sub(1) {
            Some(further) => self.command(Command::Post(Event::Group(further, Box::new(event)))),
            None => self.post(event),
        }
    }

    pub fn announce(&mut self) {
        for group in 0..=self.groups.len() {
            self.post_of(group, Event::Started);
        }
    }

    pub fn fail(&mut self, error: Error) {
        keep_the_telling(&mut self.failure, error);
    }

    pub fn socket(&mut self, id: SocketId) -> &mut SocketState {
        &mut self.sockets[id.0]
    }

    /// Takes up a socket that is already connected.
    pub fn adopt(&mut self, info: SocketInfo) -> SocketId {
        self.path.saw_delay(info.connect_time.unwrap_or_default());
        self.sockets.push(SocketState { info: Some(info), ..SocketState::default() });
        SocketId(self.sockets.len() - 1)
    }

    pub fn connect(&mut self, dial: Dial, timeout: Duration) -> SocketId {
        let id = SocketId(self.sockets.len());
        let connecting = Some((dial.peer, self.now, timeout));
        self.sockets.push(SocketState { connecting, ..SocketState::default() });
        self.command(Command::Connect(id, Box::new(dial)));
        id
    }

    /// `None` while it is connecting.
    pub fn connected(&self, id: SocketId) -> Result<Option<SocketInfo>> {
        let socket = &self.sockets[id.0];
        socket.unusable.clone().map_or(Ok(socket.info), Err)
    }

    pub fn all_connected(&self, ids: &[SocketId]) -> Result<bool> {
        ids.iter().try_fold(true, |all, &id| Ok(self.connected(id)?.is_some() && all))
    }

    pub fn send(&mut self, id: SocketId, bytes: Vec<u8>) {
        self.command(Command::Send(id, bytes));
    }

    pub fn close(&mut self, id: SocketId) {
        self.socket(id).stop_reading();
        self.command(Command::Close(id));
    }

    /// What to read from a socket now. A stream may do its own reading.
    pub fn to_read(&self, id: SocketId) -> Option<Reading> {
        let socket = &self.sockets[id.0];
        let reads = |&index: &usize| self.streams[index].is_active() && self.streams[index].reads;
        let broken = socket.eof || socket.error.is_some() || socket.info.is_none_or(|info| info.shared);
        let reading = match socket.wanted.saturating_sub(socket.bytes.len()) {
            0 => Reading::Datagrams(socket.wanted_datagrams?),
            missing => Reading::Bytes(missing),
        };
        (!broken && !socket.streams.iter().any(reads)).then_some(reading)
    }

    /// Whether a stream's loop may be using the socket.
    pub fn is_in_use(&self, id: SocketId) -> bool {
        self.sockets[id.0].streams.iter().any(|&index| self.streams[index].is_active())
    }

    /// Whether what comes on the socket can wait for the next tick. What a receiver's start waits for cannot.
    pub fn is_read_in_passing(&self, id: SocketId) -> bool {
        let waits = |&index: &usize| {
            let stream = &self.streams[index];
            stream.flow == Flow::Receiving && stream.is_running() && !stream.is_active()
        };
        self.is_in_use(id) && !self.sockets[id.0].streams.iter().any(waits)
    }

    pub fn stream(&mut self, id: StreamId) -> &mut StreamState {
        &mut self.streams[id.0]
    }

    /// Gives a stream its thread. It waits for [`Session::start_together`] or [`Session::start`], as its task says.
    pub fn launch(&mut self, socket: SocketId, task: Task) -> StreamId {
        let id = StreamId(self.streams.len());
        if task.measure.progress {
            self.progress.get_or_insert((self.now, ByteCount(0)));
        }
        self.streams.push(StreamState::new(socket, &task, self.now));
        self.socket(socket).streams.push(id.0);
        self.command(Command::Launch(id, socket, Box::new(task)));
        id
    }

    /// Without a `start` it waits at the barrier.
    pub fn launch_at(&mut self, socket: SocketId, task: Task, start: Option<Start>) -> StreamId {
        let id = self.launch(socket, Task { at_barrier: start.is_none(), ..task });
        start.into_iter().for_each(|start| self.start(id, start));
        id
    }

    /// Whether every stream has its backend, so that none of the test's time goes to setting up.
    pub fn is_ready(&self) -> bool {
        self.streams.iter().all(|stream| stream.ready || !stream.is_running())
    }

    pub fn start(&mut self, id: StreamId, start: Start) {
        self.stream(id).start = Some(start.at);
        self.command(Command::Start(id, start));
    }

    pub fn start_together(&mut self, at: Moment) {
        let held = self.streams.iter_mut().filter(|stream| stream.at_barrier && stream.start.is_none());
        held.for_each(|stream| stream.start = Some(at));
        self.command(Command::StartTogether(at));
    }

    pub fn of_flow(&self, flow: Option<Flow>) -> impl Iterator<Item = &StreamState> + Clone {
        self.streams.iter().filter(move |stream| flow.is_none_or(|flow| stream.flow == flow))
    }

    /// Whether any stream (of this flow) still runs.
    pub fn is_running(&self, flow: Option<Flow>) -> bool {
        self.of_flow(flow).any(StreamState::is_running)
    }

    /// When any receiver last had data. A stream that is missing may be waiting for its turn behind those.
    pub fn last_received(&self) -> Moment {
        let fed = self.of_flow(Some(Flow::Receiving)).filter(|stream| stream.progress.bytes.0 > 0);
        fed.map(StreamState::last_sign).max().unwrap_or_default()
    }

    pub fn bytes_so_far(&self, flow: Option<Flow>) -> ByteCount {
        self.of_flow(flow).map(|stream| stream.progress.bytes).sum()
    }

    pub fn order(&mut self, id: StreamId, mut order: Order) {
        let (now, stream) = (self.now, self.stream(id));
        // The wait for a peer that has gone is no part of a receiver's time.
        let idle_since = stream.planned_end().max(stream.progress.moved_at);
        if let (Order::Abort { end: end @ None }, Flow::Receiving) = (&mut order, stream.flow) {
            *end = (now > idle_since + LEAST_WATCH).then_some(idle_since);
        }
        let told = if matches!(order, Order::Abort { .. }) { Told::Abort } else { Told::Finish };
        if stream.is_running() && told > stream.told {
            (stream.told, stream.told_at) = (told, stream.told_at.min(now));
            self.command(Command::Order(id, order));
        }
    }

    pub fn order_all(&mut self, flow: Option<Flow>, order: Order) {
        for index in 0..self.streams.len() {
            if flow.is_none_or(|flow| self.streams[index].flow == flow) {
                self.order(StreamId(index), order);
            }
        }
        if self
            .streams
            .iter()
            .any(|stream| stream.at_barrier && stream.start.is_none() && stream.told > Told::Nothing)
        {
            self.start_together(self.now);
        }
    }

    /// Fails the test, and ends its streams at once.
    pub fn cut_short(&mut self, error: Error) {
        self.fail(error);
        self.order_all(None, Order::ABORT);
    }

    /// Fails one stream, whether it still runs or not.
    pub fn fail_stream(&mut self, id: StreamId, error: Error) {
        self.order(id, Order::ABORT);
        let stream = self.stream(id);
        let failure = stream.outcome.as_mut().map_or(&mut stream.verdict, |outcome| &mut outcome.failure);
        keep_the_telling(failure, error.clone());
        self.fail(error);
    }

    pub fn take(&mut self, input: Input) {
        match input {
            Input::Connected(id, info) => {
                self.path.saw_delay(info.connect_time.unwrap_or_default());
                self.socket(id).info = Some(info);
                // Many connect in waves, so each one that gets through starts the others' wait anew.
                self.path.saw_sign();
            }
            Input::Unusable(id, error) => self.socket(id).unusable = Some(error),
            Input::Received(id, bytes) => self.receive(id, bytes),
            Input::CameThrough(id, queue) => {
                if let Some(info) = &mut self.socket(id).info {
                    info.receive_queue = Some(queue);
                }
            }
            Input::Eof(id) => self.socket(id).eof = true,
            Input::SocketError(id, error) => drop(self.socket(id).error.get_or_insert(error)),
            Input::Unwritten(id, length) => self.socket(id).unwritten = length,
            Input::Sampled(id, sample) => self.compare_sample(id, sample),
            Input::Launched(id, info) => {
                self.stream(id).info = Some(info);
                self.post_of(self.streams[id.0].group, |test| Event::Connected(test, info));
            }
            Input::Stream(id, note) => self.take_note(id, note),
            Input::Progress(id, progress) => self.take_progress(id, progress),
            Input::Accepting(result) => self.accepting = Some(result),
            Input::Probed { end, round_trips } => self.feedback.probed(end, round_trips),
            Input::ProbingEnded => self.feedback.awaits_probes = false,
            Input::Cancel => self.cancel_asked = true,
        }
    }

    fn receive(&mut self, id: SocketId, bytes: Vec<u8>) {
        let socket = self.socket(id);
        if socket.info.is_some_and(|info| info.transport == Transport::Tcp) {
            socket.bytes.extend(bytes);
            self.path.saw_sign();
        } else if socket.datagrams.len() < MAX_UNREAD {
            socket.datagrams.push_back(bytes);
        }
    }

    fn compare_sample(&mut self, id: SocketId, sample: SocketSample) {
        let socket = &mut self.sockets[id.0];
        let before = std::mem::replace(&mut socket.sample, sample);
        let tcp = socket.info.is_some_and(|info| info.transport == Transport::Tcp);
        let moved =
            tcp && (sample.undelivered < before.undelivered || sample.data_segments > before.data_segments);
        let mut gap = Duration::ZERO;
        for &index in &socket.streams {
            let stream = &mut self.streams[index];
            gap = stream.timing.gap;
            if moved && stream.is_running() {
                // The kernel's counts are from some time since the last sample.
                stream.last_sign = stream.last_sign.max(self.now - TICK);
            }
        }
        if moved {
            self.path.saw_sign();
        }
        self.path.saw_delay(sample.rtt);
        if !socket.streams.is_empty() {
            self.path.saw_delay(sample.receiver_rtt.saturating_sub(gap));
        }
        if let Some(period) = socket.keepalive.filter(|_| sample.segments_in > before.segments_in) {
            self.path.saw_keepalive(period);
        }
    }

    fn take_progress(&mut self, id: StreamId, progress: Progress) {
        let stream = &mut self.streams[id.0];
        (stream.progress, stream.last_sign) = (progress, stream.last_sign.max(progress.moved_at));
        if stream.has_feedback() && progress.bytes.0 > 0 {
            self.path.saw_data(progress.moved_at, stream.timing.gap);
            // The sender's stamps are only its word, so they may at most double the idle timeout.
            self.path.saw_delay(progress.queueing.min(self.timeouts.idle));
            if self.peer_stops_on_time && stream.flow == Flow::Receiving {
                self.path.saw_overrun(progress.moved_at.since(stream.planned_end()));
            }
        }
    }

    fn take_note(&mut self, id: StreamId, note: Note) {
        let stream = self.stream(id);
        match note {
            Note::Ready => stream.ready = true,
            Note::Interval(figures) => {
                stream.fed_intervals.push(Figures::clone(&figures));
                stream.intervals.push(*figures);
            }
            Note::LastIntervals(figures) => {
                stream.fed_intervals.close(figures.clone());
                stream.intervals.close(figures);
            }
            Note::Burst(figures) => {
                if let (Some(info), 0) = (stream.info, stream.group) {
                    self.command(Command::Post(Event::Burst(Arc::clone(&self.info), info, figures)));
                }
            }
            Note::Datagram(bytes) => {
                let socket = stream.socket;
                self.receive(socket, bytes);
            }
            Note::Done(mut outcome) => {
                stream.intervals.close(Vec::new());
                stream.fed_intervals.close(Vec::new());
                outcome.failure = stream.verdict.take().or(outcome.failure);
                let failure = stream.outcome.insert(*outcome).failure.clone();
                failure.into_iter().for_each(|error| self.fail(error));
            }
        }
    }

    /// Called after the inputs of each step: applies the timeouts, and posts the intervals that are whole.
    pub fn supervise(&mut self) {
        for socket in &mut self.sockets {
            let late =
                |&mut (_, since, limit): &mut _| socket.info.is_none() && self.path.is_silent(since, limit);
            if let Some((peer, ..)) = socket.connecting.take_if(late) {
                socket.unusable.get_or_insert(Error::connect(peer, &io::ErrorKind::TimedOut.into()));
            }
        }
        for id in (0..self.streams.len()).map(StreamId) {
            match self.streams[id.0].judge(self.now, self.info.role, self.timeouts.handshake, &self.path) {
                _ if self.streams[id.0].told == Told::Abort => {}
                Judgement::Wait => {}
                Judgement::CutOff => self.order(id, Order::ABORT),
                Judgement::GiveUp(error, end) => {
                    self.order(id, Order::Abort { end: Some(end) });
                    // The others are judged, and end, by their own clocks.
                    self.stream(id).verdict = Some(error);
                }
            }
        }
        self.post_intervals();
        if let Some((since, before)) = self.progress.filter(|&(since, _)| self.now >= since + PROGRESS_PERIOD)
        {
            let bytes = self.bytes_so_far(None);
            self.progress = Some((self.now, bytes));
            let rate = ByteCount(bytes.0.saturating_sub(before.0)).per(self.now.since(since));
            self.command(Command::Post(Event::Progress(Arc::clone(&self.info), rate)));
        }
    }
}
