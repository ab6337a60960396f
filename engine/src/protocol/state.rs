//! What a state machine knows of one socket, and of one stream.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use super::intervals::IntervalQueue;
use super::io::{SocketId, SocketInfo, SocketSample, Wanted};
use super::liveness::{GRACE, LEAST_WATCH, Liveness, TICK};
use crate::error::{Error, ErrorKind};
use crate::report::{End, Flow, Role, StreamInfo};
use crate::task::{Job, Outcome, Progress, Task, Timing};
use crate::units::Moment;

/// How long a receiver that was told to finish goes on, if data keeps coming.
const LONGEST_FINISH: Duration = Duration::from_secs(5);

#[derive(Debug, Default)]
pub(crate) struct SocketState {
    /// Known once it is connected.
    pub info: Option<SocketInfo>,
    pub unusable: Option<Error>,
    /// Where it is connecting to, since when, and for how long it may.
    pub connecting: Option<(SocketAddr, Moment, Duration)>,
    /// On TCP, the bytes to have in `bytes`.
    pub wanted: usize,
    pub bytes: Vec<u8>,
    /// On UDP, what is read into `datagrams`.
    pub wanted_datagrams: Option<Wanted>,
    pub datagrams: VecDeque<Vec<u8>>,
    pub eof: bool,
    pub error: Option<io::Error>,
    /// Bytes that the kernel has not taken yet.
    pub unwritten: usize,
    pub sample: SocketSample,
    /// The period of its keepalives.
    pub keepalive: Option<Duration>,
    pub streams: Vec<usize>,
}

impl SocketState {
    pub fn stop_reading(&mut self) {
        (self.wanted, self.wanted_datagrams) = (0, None);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    ByteSender,
    DatagramSender,
    Receiver,
    Requests,
}

/// What a stream has been told.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Told {
    Nothing,
    Finish,
    Abort,
}

#[derive(Debug)]
pub(crate) struct StreamState {
    pub socket: SocketId,
    pub flow: Flow,
    /// Its loop reads the socket.
    pub reads: bool,
    /// Known once it has its thread.
    pub info: Option<StreamInfo>,
    pub progress: Progress,
    /// Set once it is done.
    pub outcome: Option<Outcome>,
    pub told: Told,
    pub told_at: Moment,
    /// When it was to begin. One that starts with its first data begins later.
    pub start: Option<Moment>,
    pub at_barrier: bool,
    pub ready: bool,
    /// Why this end gave it up.
    pub verdict: Option<Error>,
    pub last_sign: Moment,
    pub group: usize,
    pub intervals: IntervalQueue,
    /// Those that a server tells its client of.
    pub fed_intervals: IntervalQueue,
    /// What a peer on the channel has said of it, until that is part of the outcome.
    pub peer_totals: Option<Box<End>>,
    pub summarised: bool,
    pub timing: Timing,
    kind: Kind,
}

/// What to do about a stream that has not ended by itself.
pub enum Judgement {
    Wait,
    /// Its sender keeps on past the end.
    CutOff,
    /// The peer is gone. The stream's time ended at this moment.
    GiveUp(Error, Moment),
}

impl StreamState {
    pub fn new(socket: SocketId, task: &Task, now: Moment) -> Self {
        Self {
            socket,
            flow: task.job.flow(),
            reads: task.job.reads(),
            info: None,
            progress: Progress::default(),
            outcome: None,
            told: Told::Nothing,
            told_at: Moment::NEVER,
            start: None,
            at_barrier: task.at_barrier,
            ready: false,
            verdict: None,
            last_sign: now,
            group: task.group,
            intervals: IntervalQueue::new(task.measure.interval, task.timing.omit),
            fed_intervals: IntervalQueue::new(task.measure.feed, task.timing.omit),
            peer_totals: None,
            summarised: false,
            timing: task.timing,
            kind: match task.job {
                Job::SendBytes(_) => Kind::ByteSender,
                Job::SendDatagrams(_) => Kind::DatagramSender,
                Job::ReceiveBytes(_) | Job::ReceiveDatagrams(_) => Kind::Receiver,
                Job::Request(_) | Job::Respond(_) | Job::CountRequests(_) => Kind::Requests,
            },
        }
    }

    pub fn is_running(&self) -> bool {
        self.outcome.is_none()
    }

    /// Whether its loop may be using the socket.
    pub fn is_active(&self) -> bool {
        self.is_running() && (self.start.is_some() || self.progress.began.is_some())
    }

    pub fn has_failed(&self) -> bool {
        self.outcome.as_ref().is_some_and(|outcome| outcome.failure.is_some())
    }

    pub fn last_sign(&self) -> Moment {
        self.last_sign
    }

    pub fn planned_end(&self) -> Moment {
        self.progress.began.map_or(Moment::NEVER, |began| self.timing.planned_end(began))
    }

    /// Whether a receiver had data up to its planned end, and has since found that no queue still drains.
    pub fn has_run_its_time(&self) -> bool {
        let (Progress { moved_at, waited_at, queueing, .. }, gap) = (self.progress, self.timing.gap);
        let silence = waited_at.map_or(Duration::ZERO, |looked| looked.since(moved_at));
        moved_at + gap + TICK >= self.planned_end() && silence > gap + queueing.clamp(LEAST_WATCH, GRACE)
    }

    /// Whether its progress shows that the peer is there. A datagram leaves in any case.
    pub fn has_feedback(&self) -> bool {
        self.kind != Kind::DatagramSender
    }

    /// Only this stream's own silence counts towards the idle timeout. Past its end, it waits while any stream
    /// moves, since one of many can wait long for its turn. `first_data` bounds the wait for a late start.
    pub fn judge(&self, now: Moment, role: Role, first_data: Duration, path: &Liveness) -> Judgement {
        let Some(start) = self.progress.began.or(self.start).filter(|_| self.is_running()) else {
            return Judgement::Wait;
        };
        let late_start = if self.progress.began.is_some() { Duration::ZERO } else { first_data };
        let (planned_end, gap) = (self.timing.planned_end(start + late_start), self.timing.gap);
        let (receives, client) = (self.kind == Kind::Receiver, role == Role::Client);
        let (due, grace) = match self.told {
            Told::Nothing if client => (planned_end, GRACE),
            Told::Finish => (self.told_at, LONGEST_FINISH),
            _ => (Moment::NEVER, GRACE),
        };
        if receives && self.last_sign > due + grace + path.allowance() {
            return Judgement::CutOff;
        }
        // A thread that was held up has not looked at its socket, so the silence is as old as its last look.
        let Some(looked) = self.progress.waited_at.filter(|&looked| looked >= self.last_sign) else {
            return Judgement::Wait;
        };
        let (quiet_since, unseen) = (self.last_sign.max(start), now.since(looked));
        let idle = path.is_late(quiet_since + unseen, path.idle_limit().max(gap * 3));
        // A connection that stood still while others moved has been doubling its retransmission timer.
        let backoff = path.last_sign().since(quiet_since + gap) * 2;
        let overdue = path.is_silent(quiet_since, backoff)
            && match self.kind {
                // It ends by itself after a silence.
                Kind::Receiver if self.told != Told::Nothing => false,
                Kind::Receiver | Kind::Requests => {
                    path.is_silent(planned_end + unseen, gap + if client { GRACE } else { GRACE * 2 })
                }
                // It has shown for a while already whether its data gets through.
                _ if self.timing.open_ended => path.is_silent(self.told_at + LEAST_WATCH - GRACE, GRACE),
                _ => path.is_silent(planned_end.min(self.told_at) + LEAST_WATCH - GRACE, GRACE),
            };
        if !idle && !overdue {
            return Judgement::Wait;
        }
        let what = match self.kind {
            Kind::ByteSender => "the peer acknowledged nothing",
            Kind::DatagramSender => "nothing could be sent",
            Kind::Receiver => "the sender went silent: nothing arrived",
            Kind::Requests => "the peer said nothing",
        };
        let message = format!("{what} for {:.1} s", now.since(quiet_since).as_secs_f64());
        // A client reports the time that it asked for; a server, the time in which it got data.
        let last_data = self.progress.moved_at.max(start);
        let end = if receives && !client { last_data } else { now.min(planned_end).max(last_data) };
        Judgement::GiveUp(Error::new(ErrorKind::PeerGone, message), end)
    }
}
