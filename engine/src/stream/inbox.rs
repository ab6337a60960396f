//! Datagrams that a listener read on a stream's behalf: those that came before the stream had its own
//! socket, or all of them where it cannot have one.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use crate::wire::headers::Headers;

/// Messages that may wait for one stream.
const CAPACITY: usize = 16_384;

#[derive(Debug, Default)]
struct Counts {
    waiting: AtomicUsize,
    dropped: AtomicUsize,
}

/// The listener's end.
#[derive(Debug)]
pub(crate) struct Mailbox {
    messages: Sender<Headers>,
    counts: Arc<Counts>,
}

/// The stream's end.
#[derive(Debug)]
pub(crate) struct Inbox {
    messages: Receiver<Headers>,
    counts: Arc<Counts>,
}

impl Mailbox {
    pub fn new() -> (Self, Inbox) {
        let ((sender, receiver), counts) = (mpsc::channel(), Arc::<Counts>::default());
        (Self { messages: sender, counts: Arc::clone(&counts) }, Inbox { messages: receiver, counts })
    }

    pub fn post(&self, message: Headers) {
        if self.counts.waiting.load(Ordering::Relaxed) >= CAPACITY {
            return self.note_drops(1);
        }
        self.counts.waiting.fetch_add(1, Ordering::Relaxed);
        // A stream that has ended wants no more.
        let _ = self.messages.send(message);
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
        message.inspect(|_| {
            self.counts.waiting.fetch_sub(1, Ordering::Relaxed);
        })
    }

    pub(super) fn dropped(&self) -> u64 {
        self.counts.dropped.load(Ordering::Relaxed) as u64
    }
}
