//! What every loop does besides moving data: counting it, and following its orders to go on or to stop.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use super::control::{Control, Order};
use super::intervals::Intervals;
use super::meter::{Counts, Kind, Meter, SocketCounters};
use super::timeline::Timeline;
use super::warm_up;
use crate::backend::Footprint;
use crate::backend::stream_io::StreamClock;
use crate::error::{Error, ErrorKind};
use crate::plan::{Measurements, SizeMix, Tuning};
use crate::task::{Note, Outcome, Timing};
use crate::units::{ByteCount, Moment};

pub(crate) struct Run<'a> {
    pub control: &'a Control,
    pub tuning: Tuning,
    /// What takes its place once the flag says that one kernel runs both ends.
    pub local_tuning: (Tuning, &'a AtomicBool),
    pub footprint: Footprint,
    pub timeline: Timeline,
    /// How long its peer may rightly be silent, so that looking at the orders more often would be most of its work.
    pub patience: Duration,
    pub meter: Meter<'a>,
    pub intervals: Intervals<'a>,
}

impl<'a> Run<'a> {
    /// With no techniques, and its time not yet begun.
    pub fn new(
        kind: Kind,
        timing: Timing,
        measure: &Measurements,
        control: &'a Control,
        socket: &'a dyn SocketCounters,
        notify: &'a dyn Fn(Note),
    ) -> Self {
        static NEVER_LOCAL: AtomicBool = AtomicBool::new(false);
        Self {
            control,
            tuning: Tuning::PLAIN,
            local_tuning: (Tuning::PLAIN, &NEVER_LOCAL),
            timeline: Timeline::new(timing, Moment(0)),
            footprint: Footprint::Full,
            patience: Duration::ZERO,
            meter: Meter::new(kind, socket, measure),
            intervals: Intervals::new(measure, notify),
        }
    }

    /// Cuts the last interval, and puts the totals into `outcome`. Returns the stream's end, and its counts then.
    pub fn conclude(&mut self, now: Moment, outcome: &mut Outcome, mix: Option<SizeMix>) -> (Moment, Counts) {
        let end = self.control.end().or(self.timeline.end).unwrap_or(now);
        // An interval that would end within a hair of the stream is the last one.
        self.advance(end - self.intervals.length.unwrap_or_default() / 100);
        let (last, total, counts) = self.meter.finish(end);
        self.intervals.finish(last);
        if let Some(sizes) = &mut outcome.local.sizes {
            let zero = self.meter.at_zero();
            sizes.first = zero.datagrams;
            for (place, received) in sizes.received.iter_mut().enumerate() {
                *received = counts.of_size[place] - zero.of_size[place];
            }
        }
        outcome.local.figures = total;
        outcome.zero = self.meter.timetable.zero();
        outcome.omitted = self.meter.omitted();
        if outcome.failure.is_none() && self.control.order() != Order::Abort {
            let receives = matches!(self.meter.kind, Kind::TcpReceiver | Kind::UdpReceiver);
            warm_up::align(outcome, self, end, receives, mix);
        }
        if let Some((outages, counts)) = outcome.local.outages.as_mut().zip(outcome.local.figures.datagrams) {
            outages.close(counts.total);
        }
        (end, counts)
    }

    /// Starts the stream's time, or starts it again.
    pub fn begin(&mut self, start: Moment) {
        self.meter.timetable = self.intervals.timetable(start, self.timeline.timing.omit);
        self.timeline = Timeline::new(self.timeline.timing, start);
    }

    /// Takes up what has been learnt of the peer. A classic client hears of it a round trip after it began to send.
    #[inline]
    pub fn retune(&mut self) {
        let (tuning, peer_is_local) = self.local_tuning;
        if peer_is_local.load(Ordering::Relaxed) {
            self.tuning = tuning;
        }
    }

    /// Cuts the intervals that ended by `moment`. What happened at `moment` is counted after this.
    #[inline]
    pub fn advance(&mut self, moment: Moment) {
        self.intervals.advance(&mut self.meter, self.timeline.planned_end, moment);
    }

    /// Notes that nothing could move at `moment`. A stream that waits past its planned end may never move again, so
    /// only data cuts intervals there.
    #[inline]
    pub fn waited(&mut self, moment: Moment) {
        self.control.publish_wait(moment);
        self.advance(moment.min(self.timeline.planned_end - Duration::from_nanos(1)));
    }

    /// Counts data that moved at `moment`.
    #[inline]
    pub fn count(&mut self, moment: Moment, bytes: usize, calls: usize) {
        self.advance(moment);
        self.meter.counts.bytes += bytes as u64;
        self.meter.counts.calls += calls as u64;
        self.timeline.last_progress = moment;
        self.control.publish(self.meter.counts.bytes, moment);
    }

    /// How long a wait that begins now may last.
    #[inline]
    pub fn timeout(&self, clock: &StreamClock, now: Moment) -> Duration {
        self.timeout_within(clock.tick().max(self.patience), now)
    }

    #[inline]
    pub fn timeout_within(&self, longest: Duration, now: Moment) -> Duration {
        let next = if self.timeline.planned_end > now {
            self.meter.timetable.next_cut().min(self.timeline.planned_end)
        } else {
            Moment::NEVER
        };
        next.since(now).clamp(Duration::from_micros(1), longest)
    }

    /// Cuts a sender's intervals, and says whether it is to go on.
    #[inline]
    pub fn keep_sending(&mut self, now: Moment) -> bool {
        self.advance(now.min(self.timeline.planned_end - Duration::from_nanos(1)));
        now < self.timeline.deadline && self.control.order() == Order::Run
    }

    /// The same, for a sender that has got nowhere.
    pub fn keep_trying(&mut self, clock: &mut StreamClock) -> bool {
        let now = clock.now();
        self.waited(now);
        self.keep_sending(now)
    }

    /// Whether a receiver that has just had data is to go on. `received` is in the unit that it is told to expect.
    #[inline]
    pub fn keep_receiving(&mut self, most: Option<ByteCount>, received: u64) -> bool {
        match (self.control.order(), self.control.finish()) {
            (Order::Run, _) => most.is_none_or(|most| self.meter.counts.bytes <= most.0),
            (Order::Finish, Some((at, Some(total), _))) if received >= total => {
                self.timeline.end_as_ordered(at, self.meter.tracker.is_some());
                false
            }
            (order, _) => order == Order::Finish,
        }
    }

    /// Whether a receiver that found nothing to read is to go on. `empty_at` is from before the read: data may
    /// have come since, while the thread was held up.
    pub fn keep_waiting(&mut self, empty_at: Moment, received: u64) -> bool {
        match self.control.finish() {
            Some((at, _, linger)) if empty_at >= self.timeline.last_progress.max(at) + linger => {
                self.timeline.end_as_ordered(at, self.meter.tracker.is_some());
                return false;
            }
            Some(_) => {}
            None => self.waited(empty_at),
        }
        self.keep_receiving(None, received)
    }

    /// How long a receiver's next read may wait. Busy polling does not wait, and its time is not work.
    #[inline]
    pub fn read_timeout(&self, clock: &StreamClock, now: Moment) -> Duration {
        match self.control.order() {
            _ if clock.busy_poll && clock.may_spin() => Duration::ZERO,
            Order::Run => self.timeout(clock, now),
            _ => Duration::from_millis(1),
        }
    }
}

pub(crate) fn broken(cause: &io::Error) -> Error {
    let error = Error::io("the connection to the peer broke", cause);
    if error.kind() == ErrorKind::System { error } else { error.with_kind(ErrorKind::PeerGone) }
}
