//! What a driver and a running stream share, without a lock.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicI64, AtomicU8, AtomicU64};
use std::time::Duration;

use crate::task::{self, Progress, Start};
use crate::units::{ByteCount, Moment, nanos};

/// Each order overrides those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Order {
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

#[derive(Debug)]
pub(crate) struct Control {
    /// For a stream that does not wait at the barrier.
    pub start: OnceLock<Start>,
    order: AtomicU8,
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
        self.order.fetch_max(order as u8, Release);
        self.start.get_or_init(|| Start::at(now));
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
    pub(super) fn order(&self) -> Order {
        [Order::Run, Order::Finish, Order::Abort][usize::from(self.order.load(Acquire)).min(2)]
    }

    /// Ends early at any order.
    pub(super) fn sleep(&self, mut time: Duration) {
        while !time.is_zero() && self.order() == Order::Run {
            let nap = time.min(Duration::from_millis(20));
            std::thread::sleep(nap);
            time -= nap;
        }
    }

    #[inline]
    pub(super) fn finish(&self) -> Option<(Moment, Option<u64>, Duration)> {
        self.finish.get().copied()
    }

    /// Where the time of a stream that was given up ends.
    pub(super) fn end(&self) -> Option<Moment> {
        self.end.get()
    }

    pub(super) fn publish_start(&self, at: Moment) {
        self.began.set(at);
    }

    #[inline]
    pub(super) fn publish(&self, bytes: u64, moved_at: Moment) {
        self.bytes.store(bytes, Relaxed);
        self.moved_at.set(moved_at);
    }

    #[inline]
    pub(super) fn publish_wait(&self, at: Moment) {
        self.waited_at.set(at);
    }

    #[inline]
    pub(super) fn publish_queueing(&self, time: Duration) {
        self.queueing.store(nanos(time), Relaxed);
    }
}
