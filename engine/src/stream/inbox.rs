//! Datagrams that a listener read on a stream's behalf: those that came before the stream had its own
//! socket, or all of them where it cannot have one.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use crate::backend::Message;
use crate::units::Moment;
use crate::wire::datagram::HEADER_LEN;

/// Enough of a datagram for any header.
const KEPT: usize = 208;
/// Parcels that may wait for one stream.
const CAPACITY: usize = 16_384;

/// The headers of one message, without its payload.
#[derive(Clone, Debug)]
pub(crate) struct Parcel {
    pub arrived: Moment,
    first: [u8; KEPT],
    /// The size of each datagram; the last may be shorter.
    pub size: usize,
    total: usize,
    /// The headers of the datagrams after the first.
    others: Vec<[u8; HEADER_LEN]>,
}

fn start_of<const N: usize>(datagram: &[u8]) -> [u8; N] {
    let (mut start, length) = ([0; N], datagram.len().min(N));
    start[..length].copy_from_slice(&datagram[..length]);
    start
}

impl Parcel {
    pub fn new(message: Message<'_>, arrived: Moment) -> Self {
        let total = message.bytes.len();
        let size = message.ancillary.segment.unwrap_or(total).min(total);
        let others = message.bytes.chunks(size.max(1)).skip(1).map(start_of).collect();
        Self { arrived, first: start_of(message.bytes), size, total, others }
    }

    /// The start of the first datagram.
    pub fn head(&self) -> &[u8] {
        &self.first[..self.size.min(KEPT)]
    }

    /// Each datagram's start, and its whole length.
    pub fn datagrams(&self) -> impl Iterator<Item = (&[u8], usize)> {
        let others = self.others.iter().zip(1..).map(|(header, index): (_, usize)| {
            let length = self.size.min(self.total - index * self.size);
            (&header[..length.min(HEADER_LEN)], length)
        });
        std::iter::once((self.head(), self.size)).chain(others)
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
    parcels: Sender<Parcel>,
    counts: Arc<Counts>,
}

/// The stream's end.
#[derive(Debug)]
pub(crate) struct Inbox {
    parcels: Receiver<Parcel>,
    counts: Arc<Counts>,
}

impl Mailbox {
    pub fn new() -> (Self, Inbox) {
        let ((sender, receiver), counts) = (mpsc::channel(), Arc::<Counts>::default());
        (Self { parcels: sender, counts: Arc::clone(&counts) }, Inbox { parcels: receiver, counts })
    }

    pub fn post(&self, parcel: Parcel) {
        if self.counts.waiting.load(Ordering::Relaxed) >= CAPACITY {
            return self.note_drops(1);
        }
        self.counts.waiting.fetch_add(1, Ordering::Relaxed);
        // A stream that has ended wants no more.
        let _ = self.parcels.send(parcel);
    }

    /// Counts messages that this host dropped before they reached the stream.
    pub fn note_drops(&self, messages: usize) {
        self.counts.dropped.fetch_add(messages, Ordering::Relaxed);
    }
}

impl Inbox {
    #[inline]
    pub fn take(&self, patience: Duration) -> Option<Parcel> {
        let parcel = if patience.is_zero() {
            self.parcels.try_recv().ok()
        } else {
            self.parcels.recv_timeout(patience).ok()
        };
        parcel.inspect(|_| {
            self.counts.waiting.fetch_sub(1, Ordering::Relaxed);
        })
    }

    pub(super) fn dropped(&self) -> u64 {
        self.counts.dropped.load(Ordering::Relaxed) as u64
    }
}
