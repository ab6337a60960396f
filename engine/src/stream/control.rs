//! What a session and a running stream share, without a lock.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicI64, AtomicU8, AtomicU64, Ordering};

use crate::units::{ByteCount, Moment};

/// Each order overrides those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Order {
    Run,
    /// A sender ends in good order. A receiver takes what is still on its way, and then ends.
    Finish,
    /// End now, and tell the peer where that takes no waiting.
    Abort,
}

#[derive(Debug)]
pub(crate) struct Control {
    order: AtomicU8,
    ordered_at: AtomicI64,
    expected: AtomicU64,
    progress: AtomicU64,
    empty_at: AtomicI64,
    /// Why the stream is being ended, for its peer.
    pub reason: OnceLock<String>,
}

impl Control {
    pub fn new() -> Self {
        Self {
            order: AtomicU8::new(0),
            ordered_at: AtomicI64::new(Moment::NEVER.0),
            expected: AtomicU64::new(u64::MAX),
            progress: AtomicU64::new(0),
            empty_at: AtomicI64::new(0),
            reason: OnceLock::new(),
        }
    }

    pub fn give(&self, order: Order, at: Moment) {
        self.ordered_at.fetch_min(at.0, Ordering::Relaxed);
        self.order.fetch_max(order as u8, Ordering::Release);
    }

    #[inline]
    pub fn order(&self) -> Order {
        [Order::Run, Order::Finish, Order::Abort][usize::from(self.order.load(Ordering::Acquire)).min(2)]
    }

    /// When the first order was given.
    pub fn ordered_at(&self) -> Moment {
        Moment(self.ordered_at.load(Ordering::Relaxed))
    }

    /// Tells a receiver how much was sent in all: bytes on TCP, datagrams on UDP.
    pub fn expect(&self, total: u64) {
        self.expected.store(total, Ordering::Relaxed);
    }

    pub fn expected(&self) -> Option<u64> {
        Some(self.expected.load(Ordering::Relaxed)).filter(|&total| total != u64::MAX)
    }

    #[inline]
    pub fn publish(&self, bytes: u64) {
        self.progress.store(bytes, Ordering::Relaxed);
    }

    #[inline]
    pub fn publish_empty(&self, at: Moment) {
        self.empty_at.store(at.0, Ordering::Release);
    }

    /// When a receiver last had nothing to read.
    pub fn empty_at(&self) -> Moment {
        Moment(self.empty_at.load(Ordering::Acquire))
    }

    /// The bytes so far, with the warm-up's.
    pub fn progress(&self) -> ByteCount {
        ByteCount(self.progress.load(Ordering::Relaxed))
    }
}
