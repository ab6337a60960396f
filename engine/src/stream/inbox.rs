//! Datagrams that a listener read on a stream's behalf: those that came before the stream had its own
//! socket, or all of them where it cannot have one.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use super::memory;
use crate::wire::headers::Headers;

/// Messages that may wait for one stream.
const CAPACITY: usize = 16_384;
const LEAST_CAPACITY: usize = 4;
/// The memory of those that may wait for all streams together.
const TOTAL_BYTES: usize = 16 << 20;

static WAITING_BYTES: AtomicUsize = AtomicUsize::new(0);

/// A message's part of that, until it is taken or its inbox is gone.
#[derive(Debug)]
struct Charge(usize);

impl Drop for Charge {
    fn drop(&mut self) {
        WAITING_BYTES.fetch_sub(self.0, Ordering::Relaxed);
    }
}

#[derive(Debug, Default)]
struct Counts {
    waiting: AtomicUsize,
    dropped: AtomicUsize,
}

/// The listener's end.
#[derive(Debug)]
pub(crate) struct Mailbox {
    messages: Sender<(Headers, Charge)>,
    counts: Arc<Counts>,
}

/// The stream's end.
#[derive(Debug)]
pub(crate) struct Inbox {
    messages: Receiver<(Headers, Charge)>,
    counts: Arc<Counts>,
}

impl Mailbox {
    pub fn new() -> (Self, Inbox) {
        let ((sender, receiver), counts) = (mpsc::channel(), Arc::<Counts>::default());
        (Self { messages: sender, counts: Arc::clone(&counts) }, Inbox { messages: receiver, counts })
    }

    pub fn post(&self, message: Headers) {
        let charge = Charge(message.memory());
        let is_crowded =
            WAITING_BYTES.fetch_add(charge.0, Ordering::Relaxed) > memory::backlog_room(TOTAL_BYTES);
        // Each stream is left room for its first few.
        let room = if is_crowded { LEAST_CAPACITY } else { CAPACITY };
        if self.counts.waiting.load(Ordering::Relaxed) >= room {
            return self.note_drops(1);
        }
        self.counts.waiting.fetch_add(1, Ordering::Relaxed);
        // A stream that has ended wants no more.
        let _ = self.messages.send((message, charge));
    }

    /// Counts messages that this host dropped before they reached the stream.
    pub fn note_drops(&self, messages: usize) {
        self.counts.dropped.fetch_add(messages, Ordering::Relaxed);
    }
}

impl Inbox {
    #[inline]
    pub fn take(&self, timeout: Duration) -> Option<Headers> {
        let message = if timeout.is_zero() {
            self.messages.try_recv().ok()
        } else {
            self.messages.recv_timeout(timeout).ok()
        };
        let (message, _) = message?;
        self.counts.waiting.fetch_sub(1, Ordering::Relaxed);
        Some(message)
    }

    pub(super) fn dropped(&self) -> u64 {
        self.counts.dropped.load(Ordering::Relaxed) as u64
    }
}
