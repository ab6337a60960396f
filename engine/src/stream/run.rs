//! What every loop does besides moving data: keeping time, cutting intervals, waiting, and knowing when to stop.

use std::io;
use std::time::Duration;

use super::control::{Control, Order};
use super::meter::{Meter, Times};
use super::spin::{SpinMargin, allow_for_slack};
use super::start_barrier::StartBarrier;
use super::unsent::UnsentLimit;
use crate::backend::Backend;
use crate::error::{Error, ErrorKind, Result};
use crate::plan::{EngineOptions, Measurements};
use crate::report::Figures;
use crate::stats::Timetable;
use crate::sys::clock::Clock;
use crate::sys::cores::{self, CpuAssignment};
use crate::sys::{self, PeerSocket, TcpState, fast};
use crate::task::{Note, Outcome, Timing};
use crate::units::{ByteCount, Moment, WallOffset};

/// The longest that a thread waits before it looks at its orders.
const TICK: Duration = Duration::from_millis(10);
/// A stream that runs no longer than this past its planned end has that time in its last interval.
const SHORT_OVERTIME: Duration = Duration::from_millis(500);
/// The round trip below which a path counts as near.
const NEAR: Duration = Duration::from_millis(1);
/// A paced stream's last block owns the gap after it, so that the rate is exact, unless the gap is this long.
pub(super) const MAX_LAST_GAP: Duration = Duration::from_millis(50);

/// What an oversubscribed sender writes before it gives up its core. The scheduler's own turns are so long that a
/// thousand streams take seconds to go round: some starve, the sockets fill the memory, and the test ends late.
const OVERSUBSCRIBED_TURN: usize = 256 << 10;

pub(super) struct Run<'a> {
    pub socket: &'a PeerSocket,
    pub control: &'a Control,
    pub barrier: &'a StartBarrier,
    pub cpu: &'a CpuAssignment,
    pub engine: &'a EngineOptions,
    pub measure: &'a Measurements,
    pub timing: Timing,
    pub notify: &'a dyn Fn(Note),
    pub clock: Clock,
    pub wall: WallOffset,
    pub meter: Meter,
    pub outcome: Outcome,
    pub start: Moment,
    pub planned_end: Moment,
    /// When a sender stops.
    pub deadline: Moment,
    /// The end of the measured time, where that is not when the loop returns.
    pub end: Option<Moment>,
    /// The intervals from the planned end on, until it is known that the overtime is not short.
    pub overtime: Vec<Figures>,
    pub last_progress: Moment,
    pub spun: Duration,
    pub blocked: Duration,
    pub spin_margin: SpinMargin,
    pub unsent: Option<UnsentLimit>,
}

impl Run<'_> {
    /// Starts the stream's clock, or starts it again.
    pub fn begin(&mut self, start: Moment) {
        let Timing { omit, planned, open_ended, .. } = self.timing;
        self.meter.timetable = Timetable::new(start, omit, self.measure.interval);
        self.planned_end = planned.map_or(Moment::NEVER, |planned| start + omit + planned);
        self.deadline = if open_ended { Moment::NEVER } else { self.planned_end };
        (self.start, self.last_progress) = (start, start);
    }

    pub fn times(&self, wanted: bool) -> Option<Times> {
        wanted.then(|| Times::new(self.measure.histogram))
    }

    /// A TCP stream's state, if its peer is near.
    pub fn state_if_near(&self) -> Option<TcpState> {
        sys::tcp_state(&self.socket.raw).filter(|state| state.rtt < NEAR)
    }

    /// Cuts the intervals that ended by `moment`. What happened at `moment` is counted after this.
    #[inline]
    pub fn advance(&mut self, moment: Moment) {
        if moment >= self.meter.timetable.next_cut() || !self.overtime.is_empty() {
            self.cut(moment);
        }
    }

    #[cold]
    fn cut(&mut self, moment: Moment) {
        while let Some(boundary) =
            Some(self.meter.timetable.next_cut()).filter(|&boundary| boundary <= moment)
        {
            let figures = self.meter.cut();
            if boundary >= self.planned_end {
                self.overtime.push(figures);
            } else if self.measure.interval.is_some() {
                (self.notify)(Note::Interval(Box::new(figures)));
            }
        }
        if moment >= self.planned_end + SHORT_OVERTIME {
            self.overtime.drain(..).for_each(|figures| (self.notify)(Note::Interval(Box::new(figures))));
        }
    }

    /// Notes that nothing could move at `moment`. A stream that waits past its planned end may never move again, so
    /// only data cuts intervals there.
    #[inline]
    pub fn waited(&mut self, moment: Moment) {
        self.control.publish_wait(moment);
        self.advance(moment.min(self.planned_end - Duration::from_nanos(1)));
    }

    /// Counts data that moved at `moment`.
    #[inline]
    pub fn count(&mut self, moment: Moment, bytes: usize, calls: usize) {
        self.advance(moment);
        self.meter.counts.bytes += bytes as u64;
        self.meter.counts.calls += calls as u64;
        self.last_progress = moment;
        self.control.publish(self.meter.counts.bytes, moment);
    }

    /// How long a wait that begins now may last.
    #[inline]
    pub fn timeout(&self, now: Moment) -> Duration {
        let tick = cores::tick(TICK);
        let next = if self.planned_end > now {
            self.meter.timetable.next_cut().min(self.planned_end)
        } else {
            Moment::NEVER
        };
        next.since(now).clamp(Duration::from_micros(1), tick)
    }

    /// Cuts a sender's intervals, and says whether it is to go on.
    #[inline]
    pub fn keep_sending(&mut self, now: Moment) -> bool {
        self.advance(now.min(self.planned_end - Duration::from_nanos(1)));
        now < self.deadline && self.control.order() == Order::Run
    }

    /// The same, for a sender that has got nowhere.
    pub fn keep_trying(&mut self) -> bool {
        let now = self.clock.now();
        self.waited(now);
        self.keep_sending(now)
    }

    /// Waits until `due`, and returns the time; `None` if the sender is to stop instead.
    #[inline]
    pub fn wait_until(&mut self, due: Moment, precisely: bool) -> Option<Moment> {
        let mut now = self.clock.now();
        let spins = precisely && now < due && self.cpu.may_spin();
        let margin = if spins { self.spin_margin.for_wait(due.since(now)) } else { Duration::ZERO };
        while now < due {
            if due.since(now) <= margin {
                return Some(self.spin(now, due));
            }
            if !self.keep_sending(now) {
                return None;
            }
            now = self.clock.now();
            let nap = due.since(now + margin).min(self.timeout(now));
            let nap = if precisely && sys::TIMER_SLACK_GROWS { allow_for_slack(nap) } else { nap };
            std::thread::sleep(nap);
            let woken = self.clock.now();
            self.spin_margin.overslept(woken.since(now + nap));
            now = woken;
        }
        Some(now)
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
        while !bytes.is_empty() {
            let oversubscribed = cores::is_oversubscribed();
            let most = self.unsent.as_ref().map_or(usize::MAX, UnsentLimit::largest_write);
            let piece =
                &bytes[..bytes.len().min(if oversubscribed { most.min(OVERSUBSCRIBED_TURN) } else { most })];
            match backend.write(piece, self.timeout(now)) {
                Ok(written) => {
                    // The kernel took these before any cut that is now due, and the cut asks it what is unsent.
                    self.meter.counts.bytes += written as u64;
                    now = self.clock.now();
                    self.count(now, 0, 1);
                    bytes = &bytes[written..];
                    if let Some(unsent) = &mut self.unsent
                        && unsent.wrote(written, now)
                    {
                        fast::limit_unsent(&self.socket.raw, unsent.limit());
                    }
                    if oversubscribed
                        && self.meter.counts.bytes % (OVERSUBSCRIBED_TURN as u64) < written as u64
                    {
                        std::thread::yield_now();
                        // The test may have ended while the others had their turns.
                        now = self.clock.now();
                    }
                    if !self.keep_sending(now) {
                        return Ok(false);
                    }
                }
                Err(error) if !sys::may_write_again(&error) => return Err(broken(&error)),
                Err(_) if !self.keep_trying() => return Ok(false),
                Err(_) => now = self.clock.now(),
            }
        }
        Ok(true)
    }

    /// Whether a receiver that has just had data is to go on. `received` is in the unit that it is told to expect.
    #[inline]
    pub fn keep_receiving(&mut self, most: Option<ByteCount>, received: u64) -> bool {
        match (self.control.order(), self.control.finish()) {
            (Order::Run, _) => most.is_none_or(|most| self.meter.counts.bytes <= most.0),
            (Order::Finish, Some((at, Some(total), _))) if received >= total => {
                self.end = Some(self.ordered_end(at));
                false
            }
            (order, _) => order == Order::Finish,
        }
    }

    /// The end of a stream that was told to finish `at`. The time that the order took to come is not part of it.
    fn ordered_end(&self, at: Moment) -> Moment {
        let Timing { planned, gap, .. } = self.timing;
        let sending_ended = if planned.is_some() { self.planned_end } else { self.last_progress + gap };
        // The last datagram's gap is part of the stream.
        let last_gap = if self.meter.tracker.is_some() && gap <= MAX_LAST_GAP { gap } else { Duration::ZERO };
        (self.last_progress + last_gap).max(sending_ended.min(at))
    }

    /// Whether a receiver that found nothing to read is to go on. `empty_at` is from before the read: data may
    /// have come since, while the thread was held up.
    pub fn keep_waiting(&mut self, empty_at: Moment, received: u64) -> bool {
        match self.control.finish() {
            Some((at, _, linger)) if empty_at >= self.last_progress.max(at) + linger => {
                self.end = Some(self.ordered_end(at));
                return false;
            }
            Some(_) => {}
            None => self.waited(empty_at),
        }
        self.keep_receiving(None, received)
    }

    /// How long a receiver's next read may wait. Busy polling does not wait, and its time is not work.
    #[inline]
    pub fn read_timeout(&self, now: Moment) -> Duration {
        match self.control.order() {
            _ if self.engine.busy_poll && self.cpu.may_spin() => Duration::ZERO,
            Order::Run => self.timeout(now),
            _ => Duration::from_millis(1),
        }
    }
}

pub(super) fn broken(cause: &io::Error) -> Error {
    let error = Error::io("the connection to the peer broke", cause);
    if error.kind() == ErrorKind::System { error } else { error.with_kind(ErrorKind::PeerGone) }
}
