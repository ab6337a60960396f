//! What a driver and a running stream share, without a lock.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicI64, AtomicU8, AtomicU64};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use crate::task::{self, Progress, Start};
use crate::units::{ByteCount, Moment, nanos};

/// Each order overrides those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Order {
    Run,
    Finish,
    Abort,
}

#[derive(Debug)]
struct AtomicMoment(AtomicI64);

impl AtomicMoment {
    const fn unset() -> Self {
        Self(AtomicI64::new(Moment::NEVER.0))
    }

    #[inline]
    fn set(&self, moment: Moment) {
        self.0.store(moment.0, Release);
    }

    fn get(&self) -> Option<Moment> {
        Some(Moment(self.0.load(Acquire))).filter(|&moment| moment != Moment::NEVER)
    }
}

/// A stream writes to it with every send, so it shares no cache line with another's.
#[derive(Debug)]
#[repr(align(128))]
pub(crate) struct Control {
    /// For a stream that does not wait at the barrier.
    pub start: OnceLock<Start>,
    order: AtomicU8,
    /// The stream's thread, which an order wakes.
    sleeper: OnceLock<Thread>,
    /// When the order to finish came, what a receiver is then to expect, and how long it lingers.
    finish: OnceLock<(Moment, Option<u64>, Duration)>,
    end: AtomicMoment,
    began: AtomicMoment,
    bytes: AtomicU64,
    moved_at: AtomicMoment,
    waited_at: AtomicMoment,
    queueing: AtomicI64,
}

impl Control {
    pub fn new() -> Self {
        Self {
            start: OnceLock::new(),
            order: AtomicU8::new(0),
            sleeper: OnceLock::new(),
            finish: OnceLock::new(),
            end: AtomicMoment::unset(),
            began: AtomicMoment::unset(),
            bytes: AtomicU64::new(0),
            moved_at: AtomicMoment::unset(),
            waited_at: AtomicMoment::unset(),
            queueing: AtomicI64::new(0),
        }
    }

    pub fn give(&self, order: task::Order, now: Moment) {
        let order = match order {
            task::Order::Finish { expected, linger } => {
                self.finish.get_or_init(|| (now, expected, linger));
                Order::Finish
            }
            task::Order::Abort { end } => {
                end.into_iter().for_each(|end| self.end.set(end));
                Order::Abort
            }
        };
        self.order.fetch_max(order as u8, AcqRel);
        self.start.get_or_init(|| Start::at(now));
        if let Some(sleeper) = self.sleeper.get() {
            sleeper.unpark();
        }
    }

    /// The wait is read first, so that the bytes are no older than it.
    pub fn progress(&self) -> Progress {
        Progress {
            waited_at: self.waited_at.get(),
            moved_at: self.moved_at.get().unwrap_or_default(),
            bytes: ByteCount(self.bytes.load(Relaxed)),
            began: self.began.get(),
            queueing: Moment(self.queueing.load(Relaxed)).since(Moment(0)),
        }
    }

    #[inline]
    pub(crate) fn order(&self) -> Order {
        [Order::Run, Order::Finish, Order::Abort][usize::from(self.order.load(Acquire)).min(2)]
    }

    /// Called by the stream's thread, before it says that it is ready.
    pub(crate) fn attach_thread(&self) {
        self.sleeper.get_or_init(thread::current);
        // An order that came meanwhile has either seen the thread, or is seen by it.
        self.order.fetch_max(Order::Run as u8, AcqRel);
    }

    /// Ends early at any order.
    pub(crate) fn sleep(&self, time: Duration) {
        if time.is_zero() {
            return;
        }
        let began = Instant::now();
        while self.order() == Order::Run && began.elapsed() < time {
            thread::park_timeout(time.saturating_sub(began.elapsed()));
        }
    }

    #[inline]
    pub(crate) fn finish(&self) -> Option<(Moment, Option<u64>, Duration)> {
        self.finish.get().copied()
    }

    /// Where the time of a stream that was given up ends.
    pub(crate) fn end(&self) -> Option<Moment> {
        self.end.get()
    }

    pub(crate) fn publish_start(&self, at: Moment) {
        self.began.set(at);
    }

    #[inline]
    pub(crate) fn publish(&self, bytes: u64, moved_at: Moment) {
        self.bytes.store(bytes, Relaxed);
        self.moved_at.set(moved_at);
    }

    #[inline]
    pub(crate) fn publish_wait(&self, at: Moment) {
        self.waited_at.set(at);
    }

    #[inline]
    pub(crate) fn publish_queueing(&self, time: Duration) {
        self.queueing.store(nanos(time), Relaxed);
    }
}
