//! When a sender sends next, and how much: flat out, paced, or in frames.

use std::time::Duration;

use super::run::Run;
use super::timeline::MAX_LAST_GAP;
use super::waiter::Waiter;
use crate::backend::stream_io::StreamClock;
use crate::pacer::{Pacer, VaryingRate, log_normal};
use crate::plan::Isochronous;
use crate::task::{Load, Pace};
use crate::units::Moment;
use crate::wire::frames::Frame;

/// A sender that sleeps between its turns leaves this much time between them, for each stream on its core. Each
/// turn costs a timer and a wake-up at both ends, and on TCP an acknowledgement.
const DATAGRAM_TURN: Duration = Duration::from_micros(100);
const BYTE_TURN: Duration = Duration::from_micros(250);
/// A turn in the warm-up may run on into the amount, so it is at most this part of it, or else this much of TCP.
const WARM_UP_PART: u64 = 8;
const LEAST_WARM_UP_WRITE: u64 = 16 << 10;
const MAX_FRAME_BYTES: f64 = (1u32 << 30) as f64;

/// Leave to send.
#[derive(Clone, Copy, Debug)]
pub(super) struct Turn {
    /// Now; or, for a sender that asked for a lead, the moment to send at.
    pub at: Moment,
    /// The most to send now.
    pub bytes: u64,
    /// What remains of the amount or of the frame, if that is less than it may seem.
    pub remaining: u64,
}

struct Frames {
    load: Isochronous,
    frame: Frame,
    previous_id: u32,
    unsent: u64,
    /// When the next datagram of the frame is due, where they have gaps.
    next_block: Moment,
    random: fastrand::Rng,
}

enum Schedule {
    Flat,
    Steady(Box<Pacer>),
    Frames(Frames),
}

pub(super) struct SendSchedule {
    schedule: Schedule,
    varying: Option<VaryingRate>,
    waiter: Waiter,
    load: Load,
    /// Blocks are datagrams: they are not cut to fit the time, and their gaps are precise.
    datagrams: bool,
    smallest: u64,
    /// What has been sent or dropped of an amount, once the warm-up is over.
    spent: Option<u64>,
}

impl Frames {
    fn draw_size(&mut self) -> f64 {
        if let Some(size) = self.load.burst {
            return (size.0 as f64).min(MAX_FRAME_BYTES);
        }
        let load = log_normal(self.load.mean, self.load.deviation, &mut self.random);
        (load / 8.0 / self.load.frame_rate).round().min(MAX_FRAME_BYTES)
    }

    /// Waits for the next frame's time, and skips the frames whose time has gone.
    fn start_next(
        &mut self,
        waiter: Waiter,
        clock: &mut StreamClock,
        run: &mut Run<'_>,
        smallest: u64,
    ) -> bool {
        let due = run.timeline.start + self.frame.period * self.frame.id;
        // The period is cut to whole microseconds, so a frame can fall a hair before the end.
        let hair = Duration::from_micros(u64::from(self.frame.id) + 1).min(self.frame.period / 2);
        if due + hair > run.timeline.deadline && self.frame.id > 0 {
            waiter.until(clock, run, run.timeline.deadline, false);
            return false;
        }
        let Some(now) = waiter.until(clock, run, due, true) else { return false };
        let skipped = (now.since(due).as_nanos() / self.frame.period.as_nanos()) as u32;
        self.previous_id = self.frame.id;
        self.frame.id = self.frame.id.saturating_add(1 + skipped);
        self.unsent = (self.draw_size() as u64).max(smallest);
        self.frame.size = self.unsent as u32;
        self.next_block = now;
        run.advance(now);
        run.meter.counts.frames += 1;
        run.meter.counts.frames_missed += u64::from(skipped);
        run.meter.counts.frames_slipped += u64::from(skipped > 0);
        true
    }
}

impl SendSchedule {
    /// `batch` is the most blocks that one send takes, and `smallest` the least that a block can be.
    pub fn new(
        clock: &StreamClock,
        run: &mut Run<'_>,
        load: Load,
        datagrams: bool,
        batch: usize,
        smallest: usize,
    ) -> Self {
        let schedule = match load.pace {
            Pace::Flat => Schedule::Flat,
            Pace::Steady { rate, burst } => {
                let pacer = Pacer::new(run.timeline.start + load.delay, rate, load.block, batch);
                Schedule::Steady(Box::new(match burst {
                    Some(burst) => pacer.with_fixed_burst(burst as usize),
                    None => pacer,
                }))
            }
            Pace::Frames(load) => {
                run.meter.frame_delay = Some(super::meter::Times::new(None));
                let period = Duration::from_micros((1e6 / load.frame_rate) as u64);
                let frame = Frame { id: 0, size: 0, period, first_due: clock.wall.stamp(run.timeline.start) };
                Schedule::Frames(Frames {
                    load,
                    frame,
                    previous_id: 0,
                    unsent: 0,
                    next_block: Moment(0),
                    random: fastrand::Rng::new(),
                })
            }
        };
        let varying = match (load.pace, load.deviation) {
            (Pace::Steady { rate, .. }, Some(deviation)) => {
                Some(VaryingRate::new(rate, deviation, run.timeline.start + load.delay, fastrand::Rng::new()))
            }
            _ => None,
        };
        Self {
            schedule,
            varying,
            waiter: Waiter::new(clock),
            load,
            datagrams,
            smallest: smallest as u64,
            spent: None,
        }
    }

    /// Waits for the next turn; `None` at the stream's end. That of a lone paced block comes up to `lead` early.
    #[inline]
    pub fn next(
        &mut self,
        clock: &mut StreamClock,
        run: &mut Run<'_>,
        batch: usize,
        lead: Duration,
    ) -> Option<Turn> {
        let Some(amount) = self.load.amount else {
            return self.await_turn(clock, run, batch, lead, u64::MAX);
        };
        let block = self.load.block.0;
        if run.meter.timetable.is_omitting() {
            let mut turn = self.await_turn(clock, run, batch, lead, u64::MAX)?;
            run.advance(turn.at);
            if run.meter.timetable.is_omitting() {
                if matches!(self.schedule, Schedule::Flat) {
                    let part = amount.0 / WARM_UP_PART;
                    let most = if self.datagrams {
                        (part / block).max(1) * block
                    } else {
                        part.max(LEAST_WARM_UP_WRITE)
                    };
                    turn.bytes = turn.bytes.min(most);
                }
                return Some(turn);
            }
        }
        // What the total has already counts: a header, or what TCP had not delivered when the warm-up ended.
        let (now, zero) = (&run.meter.counts, run.meter.at_zero());
        let counted =
            if self.datagrams { (now.datagrams - zero.datagrams) * block } else { now.bytes - zero.bytes };
        let remaining = amount.0.saturating_sub(*self.spent.get_or_insert(counted));
        self.await_turn(clock, run, batch, lead, remaining)
    }

    #[inline]
    fn await_turn(
        &mut self,
        clock: &mut StreamClock,
        run: &mut Run<'_>,
        batch: usize,
        lead: Duration,
        mut remaining: u64,
    ) -> Option<Turn> {
        let block = self.load.block.0;
        let (at, bytes) = match &mut self.schedule {
            Schedule::Steady(pacer) => {
                while let Some(rate) =
                    self.varying.as_mut().and_then(|varying| varying.draw_next(pacer, run.timeline.deadline))
                {
                    run.meter.counts.draws += 1;
                    run.meter.counts.drawn += rate.0 as f64;
                }
                // What the receiver counts whole, if a send holds at least one.
                let unit = match self.load.peer_block {
                    _ if self.datagrams => Some(block),
                    unit => unit.map(|unit| unit.0).filter(|&unit| unit <= block),
                };
                let room = match unit {
                    Some(unit) => pacer.whole_room_before(run.timeline.deadline, unit, MAX_LAST_GAP),
                    None => pacer.room_before(run.timeline.deadline),
                };
                if room == 0 || remaining == 0 {
                    Self::end_paced(self.waiter, clock, run, pacer.position(), remaining == 0);
                    return None;
                }
                let sleeps = !self.datagrams || !clock.may_spin();
                let turn = if self.datagrams { DATAGRAM_TURN } else { BYTE_TURN };
                let least_gap = if sleeps { turn * clock.threads_per_core() } else { Duration::ZERO };
                pacer.keep_apart(least_gap.min(MAX_LAST_GAP));
                let due = pacer.due().min(run.timeline.deadline);
                let early = if pacer.burst() == 1 && clock.may_spin() { due - lead } else { due };
                let at = self.waiter.until(clock, run, early, self.datagrams).map(|now| now.max(due));
                let burst = pacer.burst() as u64 * block;
                // The last write completes the receiver's block.
                (at, if room < burst + unit.unwrap_or(0) { room } else { burst })
            }
            _ if remaining == 0 => return None,
            Schedule::Flat => (Some(clock.now()), batch as u64 * block),
            Schedule::Frames(frames) => {
                if frames.unsent == 0 && !frames.start_next(self.waiter, clock, run, self.smallest) {
                    return None;
                }
                remaining = remaining.min(frames.unsent);
                if frames.load.gap.is_zero() || !self.datagrams {
                    (Some(clock.now()), batch as u64 * block)
                } else {
                    let at = self.waiter.until(clock, run, frames.next_block, true)?;
                    // A late datagram shortens the next gap by half at most.
                    frames.next_block = (frames.next_block + frames.load.gap).max(at + frames.load.gap / 2);
                    (Some(at), block)
                }
            }
        };
        at.map(|at| Turn { at, bytes: bytes.min(remaining), remaining })
    }

    /// Lets the last block's gap pass.
    #[cold]
    fn end_paced(
        waiter: Waiter,
        clock: &mut StreamClock,
        run: &mut Run<'_>,
        position: Moment,
        amount_sent: bool,
    ) {
        let earliest = if amount_sent { clock.now() } else { run.timeline.deadline };
        let end = if position.since(earliest) <= MAX_LAST_GAP { position.max(earliest) } else { earliest };
        let (planned, behind) = (std::mem::replace(&mut run.timeline.deadline, Moment::NEVER), clock.now());
        waiter.until(clock, run, end, false);
        // An order to stop does not take back a gap that is already owed.
        run.timeline.end = (end.since(clock.now()) <= MAX_LAST_GAP).then_some(end.max(behind));
        run.timeline.deadline = planned;
    }

    /// Records what a turn sent, and how long that kept the core busy if it never had to wait.
    #[inline]
    pub fn sent(&mut self, clock: &StreamClock, turn: Turn, bytes: u64, cost: Option<Duration>) {
        if let Some(spent) = &mut self.spent {
            *spent += bytes;
        }
        match &mut self.schedule {
            Schedule::Flat => {}
            Schedule::Steady(pacer) => {
                pacer.sent(turn.at, bytes);
                match cost {
                    Some(cost) => pacer.took(cost * clock.threads_per_core()),
                    None if self.datagrams => pacer.held_back(),
                    None => {}
                }
            }
            Schedule::Frames(frames) => frames.unsent = frames.unsent.saturating_sub(bytes),
        }
    }

    /// The frame being sent, the id of the one before it, and its unsent bytes.
    #[inline]
    pub fn frame(&self) -> Option<(&Frame, u32, u64)> {
        match &self.schedule {
            Schedule::Frames(frames) => Some((&frames.frame, frames.previous_id, frames.unsent)),
            _ => None,
        }
    }
}
