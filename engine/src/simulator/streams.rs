//! What the stream loops do on a simulated socket.

use std::io;
use std::time::Duration;

use super::kernel::Socket;
use super::network::{Body, Datagrams, Network};
use crate::error::{Error, ErrorKind};
use crate::report::{DatagramFigures, Figures};
use crate::stats::Tracker;
use crate::task::{
    ByteSender, DatagramReceiver, DatagramSender, Ending, Fin, Job, Load, Note, Omitted, Order, Outcome,
    Pace, Progress, Start, Task,
};
use crate::units::{BitRate, ByteCount, Moment, Stamp, WallOffset};
use crate::wire::datagram::Header;

const STRAGGLER_WAIT: Duration = Duration::from_millis(40);

/// What a stream has counted.
#[derive(Default)]
struct Counts {
    /// With what a TCP sender has written, acknowledged or not.
    bytes: u64,
    datagrams: u64,
    tracker: Option<Tracker>,
    omitted: Option<Omitted>,
}

pub struct Stream {
    pub socket: usize,
    pub task: Task,
    pub start: Option<Start>,
    pub progress: Progress,
    /// When it next has something to do, if nothing comes.
    pub wake: Moment,
    pub failure: Option<Error>,
    order: Option<(Moment, Order)>,
    counts: Counts,
    /// What a TCP sender had written, and had acknowledged, before its data.
    base: u64,
    draining: bool,
    first: Option<(Stamp, Moment)>,
    fin: Option<(Fin, Moment)>,
}

/// A stream's view of its host.
pub struct Surroundings<'a> {
    pub network: &'a mut Network,
    pub socket: &'a mut Socket,
    pub wall: WallOffset,
    pub notes: &'a mut Vec<Note>,
    /// The test datagrams that this host's streams have read.
    pub delivered: &'a mut u64,
}

fn broken(kind: io::ErrorKind) -> Error {
    Error::io("the connection to the peer broke", &kind.into()).with_kind(ErrorKind::PeerGone)
}

fn rate_of(load: &Load) -> Option<BitRate> {
    if let Pace::Steady { rate, .. } = load.pace { Some(rate) } else { None }
}

impl Stream {
    pub fn new(socket: usize, task: Task) -> Self {
        let counts = Counts {
            tracker: matches!(task.job, Job::ReceiveDatagrams(_)).then(Tracker::default),
            ..Counts::default()
        };
        let (progress, wake) = (Progress::default(), Moment::NEVER);
        Self {
            socket,
            task,
            start: None,
            progress,
            wake,
            failure: None,
            order: None,
            counts,
            base: 0,
            draining: false,
            first: None,
            fin: None,
        }
    }

    pub fn give(&mut self, order: Order, now: Moment) {
        self.order = Some((now, order));
        self.start.get_or_insert(Start::at(now));
    }

    fn zero(&self) -> Moment {
        self.progress.began.map_or(Moment::NEVER, |began| began + self.task.timing.omit)
    }

    fn planned_end(&self) -> Moment {
        self.task.timing.planned.map_or(Moment::NEVER, |planned| self.zero() + planned)
    }

    fn deadline(&self) -> Moment {
        if self.task.timing.open_ended { Moment::NEVER } else { self.planned_end() }
    }

    fn figures(&self) -> DatagramFigures {
        let (total, lost) = self
            .counts
            .tracker
            .as_ref()
            .map_or((self.counts.datagrams, 0), |tracker| (tracker.expected(), tracker.lost()));
        DatagramFigures { total, lost, ..DatagramFigures::default() }
    }

    /// Counts what moved at `now`, on the right side of the warm-up's end.
    fn moved(&mut self, now: Moment) {
        if now >= self.zero() && self.counts.omitted.is_none() {
            let omitted = Omitted { bytes: ByteCount(self.counts.bytes), datagrams: self.figures() };
            self.counts.omitted =
                Some(if self.task.timing.omit.is_zero() { Omitted::default() } else { omitted });
        }
        self.progress.moved_at = now;
    }

    /// What is left of a sender's amount.
    fn remaining(&self, load: &Load) -> u64 {
        let sent = self.counts.omitted.map(|omitted| self.counts.bytes - omitted.bytes.0);
        load.amount.zip(sent).map_or(u64::MAX, |(amount, sent)| amount.0.saturating_sub(sent))
    }

    /// When a paced sender's next block is due.
    fn due(&self, rate: BitRate) -> Moment {
        self.progress.began.unwrap_or_default()
            + Duration::from_secs_f64(self.counts.bytes as f64 * 8.0 / rate.0 as f64)
    }

    fn send_bytes(
        &mut self,
        load: Load,
        ending: Ending,
        around: &mut Surroundings<'_>,
    ) -> Result<Option<Moment>, Error> {
        let (now, ends, tcp) = (around.network.now, around.socket.ends, around.socket.tcp.as_mut().unwrap());
        tcp.error.map_or(Ok(()), |kind| Err(broken(kind)))?;
        while !self.draining {
            self.moved(self.progress.moved_at.max(now.min(self.zero())));
            let due = rate_of(&load).map_or(now, |rate| self.due(rate));
            let block = rate_of(&load)
                .map_or(u64::MAX, |rate| load.block.0 * around.network.batch(load.block.0, rate));
            self.draining = now >= self.deadline() || self.order.is_some() || self.remaining(&load) == 0;
            self.wake = self.deadline().min(if due > now { due } else { Moment::NEVER });
            if self.draining || due > now || tcp.room() == 0 {
                self.progress.waited_at = (tcp.room() == 0).then_some(now);
                break;
            }
            self.moved(now);
            let length = if block == u64::MAX { tcp.room() } else { block }.min(self.remaining(&load));
            (tcp.written, self.counts.bytes) = (tcp.written + length, self.counts.bytes + length);
            tcp.transmit(around.network, ends);
        }
        if !self.draining {
            return Ok(None);
        }
        if std::mem::replace(&mut self.base, tcp.acknowledged) < tcp.acknowledged {
            self.moved(now);
        }
        (tcp.closed, self.wake, self.progress.waited_at) =
            (tcp.closed || ending != Ending::Drain, Moment::NEVER, Some(now));
        Ok((tcp.is_drained() || (ending == Ending::HalfCloseUntilTold && self.order.is_some()))
            .then_some(now))
    }

    fn send_datagrams(
        &mut self,
        job: &DatagramSender,
        around: &mut Surroundings<'_>,
    ) -> Result<Option<Moment>, Error> {
        let (now, size, (local, peer)) = (around.network.now, job.load.block.0, around.socket.ends);
        // With no limit, the host is some times faster than the path.
        let rate = rate_of(&job.load).unwrap_or(BitRate(around.network.path.rate.0 * 4));
        if std::mem::take(&mut around.socket.refused) {
            return Err(Error::udp_port_closed());
        }
        loop {
            self.wake = self.due(rate).min(self.deadline());
            let ended =
                self.wake >= self.deadline() || self.order.is_some() || self.remaining(&job.load) == 0;
            if ended && (self.wake <= now || self.order.is_some()) {
                let (total, sent) = (self.counts.datagrams, around.wall.stamp(now));
                self.fin = Some((Fin { layout: job.layout, total, sent, length: size as usize }, now));
                return Ok(Some(now));
            }
            if self.wake > now {
                return Ok(None);
            }
            self.moved(self.wake);
            // A listener takes a stream from its first datagrams, which it reads one by one.
            let batch = if self.counts.datagrams < 8 { 1 } else { around.network.batch(size, rate) };
            let (count, first) = (batch.min(self.remaining(&job.load).div_ceil(size)), self.counts.datagrams);
            let mut start = job.header.clone();
            start.resize(start.len().max(24).min(size as usize), b'0');
            job.layout.stamp(&mut start, size as usize, first, around.wall.stamp(now));
            if around.network.path.drops.is_none_or(|(remainder, divisor)| first % divisor != remainder) {
                around.network.send(local, peer, Body::Udp(Datagrams { start, size: size as usize, count }));
            }
            (self.counts.datagrams, self.counts.bytes) = (first + count, self.counts.bytes + count * size);
        }
    }

    fn receive_datagrams(
        &mut self,
        job: &DatagramReceiver,
        around: &mut Surroundings<'_>,
    ) -> Result<Option<Moment>, Error> {
        if std::mem::take(&mut around.socket.refused) && self.fin.is_none() {
            return Err(Error::udp_port_closed());
        }
        while let Some((arrived, datagrams)) = around.socket.datagrams.pop_front() {
            let (format, expected) = ((job.recognise)(&datagrams.start), self.figures().total);
            match format.decode(&datagrams.start, expected) {
                Header::Other => around.notes.push(Note::Datagram(datagrams.first())),
                Header::Fin { total, sent, .. } => {
                    self.counts.tracker.iter_mut().for_each(|tracker| tracker.expect(total));
                    self.fin.get_or_insert((
                        Fin { layout: format.layout, total, sent, length: datagrams.size },
                        arrived,
                    ));
                }
                Header::Data { sequence, sent } => {
                    around.notes.extend(self.first.is_none().then(|| Note::Datagram(datagrams.first())));
                    let (first_sent, first_came) = *self.first.get_or_insert((sent, arrived));
                    self.progress.began.get_or_insert(arrived);
                    self.progress.queueing = arrived.since(first_came).saturating_sub(sent.since(first_sent));
                    self.moved(arrived);
                    let tracker = self.counts.tracker.as_mut().unwrap();
                    tracker.expect(sequence);
                    let new = tracker.record_run(sequence..sequence + datagrams.count);
                    (self.counts.datagrams, self.counts.bytes) =
                        (self.counts.datagrams + new, self.counts.bytes + new * datagrams.size as u64);
                    *around.delivered += new;
                }
            }
        }
        let Some((_, came)) = self.fin else {
            return Ok(self.await_more(around.network.now, self.counts.datagrams, job.most));
        };
        self.wake = if self.figures().lost > 0 { came + STRAGGLER_WAIT } else { came };
        Ok((around.network.now >= self.wake).then(|| came.max(self.progress.moved_at)))
    }

    fn receive_bytes(
        &mut self,
        most: Option<ByteCount>,
        around: &mut Surroundings<'_>,
    ) -> Result<Option<Moment>, Error> {
        let (now, tcp) = (around.network.now, around.socket.tcp.as_mut().unwrap());
        if let length @ 1.. = tcp.discard() {
            self.moved(now);
            self.counts.bytes += length;
        }
        tcp.error.map_or(Ok(()), |kind| Err(broken(kind)))?;
        Ok(if tcp.is_at_eof() { Some(now) } else { self.await_more(now, self.counts.bytes, most) })
    }

    /// The end of a receiver's time, if it is to stop.
    fn await_more(&mut self, now: Moment, received: u64, most: Option<ByteCount>) -> Option<Moment> {
        (self.progress.waited_at, self.wake) = (Some(now), Moment::NEVER);
        let Some((at, Order::Finish { expected, linger })) = self.order else {
            return most.is_some_and(|most| self.counts.bytes > most.0).then_some(now);
        };
        self.wake = self.progress.moved_at.max(at) + linger;
        let done = now >= self.wake || expected.is_some_and(|expected| received >= expected);
        self.counts
            .tracker
            .iter_mut()
            .zip(expected)
            .filter(|_| done)
            .for_each(|(tracker, total)| tracker.expect(total));
        done.then(|| self.progress.moved_at.max(self.planned_end().min(at)))
    }

    /// Says whether the loop is running.
    fn begin(&mut self, around: &mut Surroundings<'_>) -> bool {
        let (now, (local, peer)) = (around.network.now, around.socket.ends);
        let Some(start) = self.start.take_if(|_| self.progress.began.is_none() && self.first.is_none())
        else {
            return self.start.is_some();
        };
        let no_data = around
            .socket
            .tcp
            .as_ref()
            .is_some_and(|tcp| tcp.unread() == 0 && !tcp.is_at_eof() && tcp.error.is_none());
        let waits = self.order.is_none() && (now < start.at || (start.with_data && no_data));
        (self.wake, self.progress.waited_at) =
            (if now < start.at { start.at } else { Moment::NEVER }, Some(now));
        match &self.task.job {
            _ if waits => {}
            Job::ReceiveDatagrams(job) if job.starts_on_arrival => {}
            job => {
                self.progress.began = Some(if start.with_data { now } else { start.at });
                self.counts.bytes = start.already_read.0;
                if let (Job::SendBytes(job), Some(tcp)) = (job, &mut around.socket.tcp) {
                    tcp.write(job.preamble.clone());
                    self.counts.bytes = job.header_data.0;
                }
                if let Job::SendDatagrams(job) = job {
                    job.preamble.iter().for_each(|bytes| {
                        around.network.send(local, peer, Body::Udp(Datagrams::one(bytes.clone())))
                    });
                }
                self.moved(now);
            }
        }
        self.start = Some(start);
        !waits
    }

    /// Does all that can be done now, and returns the outcome if that was the end.
    pub fn run(&mut self, around: &mut Surroundings<'_>) -> Option<Outcome> {
        let now = around.network.now;
        if !self.begin(around) {
            return None;
        }
        let ended = match (self.order, self.failure.take(), &self.task.job) {
            (Some((_, Order::Abort { end })), ..) => {
                if let Job::SendDatagrams(job) = &self.task.job {
                    let _ = self.send_datagrams(&job.clone(), around);
                }
                Ok(Some(end.unwrap_or(now)))
            }
            (_, Some(failure), _) => Err(failure),
            (.., &Job::SendBytes(ByteSender { load, ending, .. })) => self.send_bytes(load, ending, around),
            (.., Job::SendDatagrams(job)) => self.send_datagrams(&job.clone(), around),
            (.., Job::ReceiveBytes(job)) => self.receive_bytes(job.most, around),
            (.., Job::ReceiveDatagrams(job)) => self.receive_datagrams(&DatagramReceiver { ..*job }, around),
            (.., Job::Request(_) | Job::Respond(_) | Job::CountRequests(_)) => {
                unreachable!("no scenario makes requests")
            }
        };
        self.progress.bytes = ByteCount(self.counts.bytes);
        let end = ended.clone().unwrap_or(Some(now))?;
        let sends_tcp = matches!(self.task.job, Job::SendBytes(_));
        around.socket.resets_on_close |=
            sends_tcp && (ended.is_err() || matches!(self.order, Some((_, Order::Abort { .. }))));
        let omitted = match self.counts.omitted {
            None if !self.task.timing.omit.is_zero() => {
                Omitted { bytes: self.progress.bytes, datagrams: self.figures() }
            }
            omitted => omitted.unwrap_or_default(),
        };
        let DatagramFigures { total, lost, .. } = self.figures();
        let (total, lost) = (total - omitted.datagrams.total, lost.saturating_sub(omitted.datagrams.lost));
        let mut outcome = Outcome {
            zero: self.zero().min(now),
            omitted,
            fin: self.fin.map(|(fin, _)| fin),
            failure: ended.err(),
            ..Outcome::default()
        };
        outcome.local.figures = Figures {
            end: end.since(self.zero()),
            bytes: ByteCount(self.counts.bytes - omitted.bytes.0),
            datagrams: around.socket.tcp.is_none().then_some(DatagramFigures {
                total,
                lost,
                ..DatagramFigures::default()
            }),
            ..Figures::default()
        };
        Some(outcome)
    }
}
