//! What every loop does besides moving data: keeping time, cutting intervals, waiting, and knowing when to stop.

use std::io;
use std::time::Duration;

use super::cadence::MAX_LAST_GAP;
use super::meter::{Meter, Times};
use super::spin::{SpinMargin, allow_for_slack};
use super::{Control, Cues, Handshake, Note, Order, Outcome, Timing};
use crate::backend::Backend;
use crate::error::{Error, ErrorKind, Result};
use crate::plan::{EngineOptions, Measurements};
use crate::stats::Timetable;
use crate::sys::clock::{Clock, WallOffset};
use crate::sys::cores::{self, Seat};
use crate::sys::{self, Link, TcpState};
use crate::units::{ByteCount, Moment};

/// The longest that a thread waits before it looks at its orders.
const TICK: Duration = Duration::from_millis(10);
const CHECK_PERIOD: Duration = Duration::from_millis(100);
/// How long past its planned end a stream waits for its peer.
pub(crate) const GRACE: Duration = Duration::from_secs(2);
/// How long a receiver that was told to finish goes on, if data keeps coming.
const MAX_FINISH: Duration = Duration::from_secs(5);
/// The round trip below which a path counts as near.
const NEAR: Duration = Duration::from_millis(1);

/// What a sender in a crowd writes before it gives up its core. The scheduler's own turns are so long that a
/// thousand streams take seconds to go round: some starve, the sockets fill the memory, and the test ends late.
const CROWDED_TURN: usize = 256 << 10;

/// When a receiver gives up.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Watch {
    /// The time that the sender may rightly leave between two blocks.
    pub gap: Duration,
    /// Blocks are whole datagrams, so the last one's gap is part of the stream.
    pub datagrams: bool,
    /// Past the planned end, this much more silence means that the sender is gone.
    pub overdue: Duration,
    /// After [`Order::Finish`], this much silence means that nothing more is on its way.
    pub linger: Duration,
    /// End soon after the planned time, even if data still comes.
    pub cut_off: bool,
    /// End once more than this has come.
    pub most: Option<ByteCount>,
}

pub(super) struct Run<'a> {
    pub link: &'a Link,
    pub control: &'a Control,
    pub cues: &'a Cues,
    pub handshake: &'a mut dyn Handshake,
    pub seat: &'a Seat,
    pub engine: &'a EngineOptions,
    pub measure: &'a Measurements,
    pub timing: Timing,
    pub notify: &'a dyn Fn(Note),
    pub clock: Clock,
    pub wall: WallOffset,
    pub meter: Meter,
    pub outcome: Outcome,
    pub start: Moment,
    /// The planned end.
    pub deadline: Moment,
    /// The end of the measured time, where that is not when the loop returns.
    pub end: Option<Moment>,
    pub last_progress: Moment,
    pub spun: Duration,
    pub blocked: Duration,
    pub next_check: Moment,
    pub spin_margin: SpinMargin,
}

impl Run<'_> {
    /// Starts the stream's clock, or starts it again.
    pub fn begin(&mut self, start: Moment) {
        let Timing { omit, planned, .. } = self.timing;
        self.meter.timetable = Timetable::new(start, omit, self.measure.interval, planned);
        self.deadline = planned.map_or(Moment::NEVER, |planned| start + omit + planned);
        (self.start, self.last_progress, self.next_check) = (start, start, start + TICK);
    }

    pub fn times(&self, wanted: bool) -> Option<Times> {
        wanted.then(|| Times::new(self.measure.histogram))
    }

    /// A TCP stream's state, if its peer is near.
    pub fn state_if_near(&self) -> Option<TcpState> {
        sys::tcp_state(&self.link.socket).filter(|state| state.rtt < NEAR)
    }

    /// Cuts the intervals that ended by `moment`. What happened at `moment` is counted after this.
    #[inline]
    pub fn advance(&mut self, moment: Moment) {
        while moment >= self.meter.timetable.next_cut() {
            let figures = self.meter.cut();
            if self.measure.interval.is_some() {
                (self.notify)(Note::Interval(Box::new(figures)));
            }
        }
    }

    /// Counts data that moved at `moment`.
    #[inline]
    pub fn count(&mut self, moment: Moment, bytes: usize, calls: usize) {
        self.advance(moment);
        self.meter.counts.bytes += bytes as u64;
        self.meter.counts.calls += calls as u64;
        self.last_progress = moment;
        self.control.publish(self.meter.counts.bytes);
    }

    /// How long a wait that begins now may last.
    #[inline]
    pub fn patience(&self, now: Moment) -> Duration {
        let tick = cores::tick(TICK);
        let deadline = if self.deadline > now { self.deadline } else { Moment::NEVER };
        self.meter.timetable.next_cut().min(deadline).since(now).clamp(Duration::from_micros(1), tick)
    }

    /// Does a sender's chores, and says whether it is to go on.
    #[inline]
    pub fn keep_sending(&mut self, now: Moment) -> Result<bool> {
        self.advance(now);
        if now >= self.next_check {
            self.next_check = now + CHECK_PERIOD;
            self.handshake.check(self.link)?;
        }
        Ok(now < self.deadline && self.control.order() == Order::Run)
    }

    /// Like [`Run::keep_sending`], for a sender that has got nowhere since `since`.
    pub fn keep_trying(&mut self, since: Moment) -> Result<bool> {
        let now = self.clock.now();
        if now.since(since) > self.timing.idle_timeout {
            let message = format!("nothing could be sent for {:.1} s", now.since(since).as_secs_f64());
            return Err(Error::new(ErrorKind::PeerGone, message));
        }
        self.keep_sending(now)
    }

    /// Waits until `due`, and returns the time; `None` if the sender is to stop instead.
    #[inline]
    pub fn wait_until(&mut self, due: Moment, precisely: bool) -> Result<Option<Moment>> {
        let mut now = self.clock.now();
        let spins = precisely && now < due && self.seat.may_spin();
        let margin = if spins { self.spin_margin.for_wait(due.since(now)) } else { Duration::ZERO };
        while now < due {
            if due.since(now) <= margin {
                return Ok(Some(self.spin(now, due)));
            }
            if !self.keep_sending(now)? {
                return Ok(None);
            }
            now = self.clock.now();
            let nap = due.since(now + margin).min(self.patience(now));
            let nap = if precisely && sys::TIMER_SLACK_GROWS { allow_for_slack(nap) } else { nap };
            std::thread::sleep(nap);
            let woken = self.clock.now();
            self.spin_margin.overslept(woken.since(now + nap));
            now = woken;
        }
        Ok(Some(now))
    }

    /// Spins until `due`, and returns the time.
    #[inline]
    pub fn spin(&mut self, from: Moment, due: Moment) -> Moment {
        let mut now = from;
        while now < due {
            now = self.clock.now();
        }
        self.spun += now.since(from);
        now
    }

    /// Writes all of `bytes` to a TCP stream, and says whether the sender is to go on.
    #[inline]
    pub fn write_all(
        &mut self,
        backend: &mut impl Backend,
        mut bytes: &[u8],
        mut now: Moment,
    ) -> Result<bool> {
        let mut stuck_since = now;
        while !bytes.is_empty() {
            let crowded = cores::is_crowded();
            let piece = if crowded { &bytes[..bytes.len().min(CROWDED_TURN)] } else { bytes };
            match backend.write(piece, self.patience(now)) {
                Ok(written) => {
                    // The kernel took these before any cut that is now due, and the cut asks it what is unsent.
                    self.meter.counts.bytes += written as u64;
                    now = self.clock.now();
                    self.count(now, 0, 1);
                    (bytes, stuck_since) = (&bytes[written..], now);
                    if crowded && written >= CROWDED_TURN {
                        std::thread::yield_now();
                        // The test may have ended while the others had their turns.
                        now = self.clock.now();
                    }
                    if !self.keep_sending(now)? {
                        return Ok(false);
                    }
                }
                Err(error) if !sys::may_write_again(&error) => return Err(broken(&error)),
                Err(_) if !self.keep_trying(stuck_since)? => return Ok(false),
                Err(_) => now = self.clock.now(),
            }
        }
        Ok(true)
    }

    /// Whether a receiver that has just had data is to go on.
    #[inline]
    pub fn keep_receiving(&mut self, now: Moment, watch: &Watch, received: u64) -> bool {
        let over = match self.control.order() {
            Order::Run => {
                (watch.cut_off && now > self.deadline + GRACE)
                    || watch.most.is_some_and(|most| self.meter.counts.bytes > most.0)
            }
            Order::Finish => {
                let all_here = self.control.expected().is_some_and(|total| received >= total);
                all_here || now > self.control.ordered_at() + MAX_FINISH
            }
            Order::Abort => true,
        };
        if over && self.control.order() == Order::Finish {
            self.end = Some(self.ordered_end(watch));
        }
        !over
    }

    /// The end of a stream that was told to finish. The time that the order took to come is not part of it.
    fn ordered_end(&self, watch: &Watch) -> Moment {
        let sending_ended =
            if self.timing.planned.is_some() { self.deadline } else { self.last_progress + watch.gap };
        let last_gap = if watch.datagrams && watch.gap <= MAX_LAST_GAP { watch.gap } else { Duration::ZERO };
        (self.last_progress + last_gap).max(sending_ended.min(self.control.ordered_at()))
    }

    /// Whether a receiver that found nothing to read is to go on. `empty_at` is from before the read: data may
    /// have come since, while the thread was held up.
    pub fn keep_waiting(&mut self, empty_at: Moment, watch: &Watch, received: u64) -> Result<bool> {
        self.control.publish_empty(empty_at);
        let silence = empty_at.since(self.last_progress);
        if self.control.order() == Order::Finish {
            let lingered = empty_at >= self.last_progress.max(self.control.ordered_at()) + watch.linger;
            self.end = lingered.then(|| self.ordered_end(watch));
            return Ok(!lingered && self.keep_receiving(empty_at, watch, received));
        }
        self.advance(empty_at);
        let overdue = empty_at.since(self.deadline).min(silence) > watch.gap + watch.overdue;
        if overdue || silence > self.timing.idle_timeout.max(watch.gap * 3) {
            // A client reports the time that it asked for; a server, the time in which it got data.
            self.end = Some(if watch.cut_off { empty_at.min(self.deadline) } else { self.last_progress });
            let message =
                format!("the sender went silent: nothing arrived for {:.1} s", silence.as_secs_f64());
            return Err(Error::new(ErrorKind::PeerGone, message));
        }
        Ok(self.control.order() != Order::Abort)
    }

    /// How long a receiver's next read may wait. Busy polling does not wait, and its time is not work.
    #[inline]
    pub fn read_patience(&self, now: Moment) -> Duration {
        match self.control.order() {
            _ if self.engine.busy_poll && self.seat.may_spin() => Duration::ZERO,
            Order::Run => self.patience(now),
            _ => Duration::from_millis(1),
        }
    }
}

pub(super) fn broken(cause: &io::Error) -> Error {
    let error = Error::io("the connection to the peer broke", cause);
    if error.kind() == ErrorKind::System { error } else { error.with_kind(ErrorKind::PeerGone) }
}
