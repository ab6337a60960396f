//! Keeps a UDP sender from overflowing its own host's queue.
//!
//! Linux charges a datagram to its socket until it has left the host, so a send buffer that is smaller than the
//! qdisc's queue makes the sender wait, and a larger one makes it lose. Nothing tells that queue's size or who shares
//! it, so the buffer is found as TCP finds its window: it grows with what is sent, and halves at a drop.

use std::time::Duration;

use super::run::Run;
use crate::backend::stream_io::StreamSocket;
use crate::plan::Technique;
use crate::task::{Load, Pace};
use crate::units::{ByteCount, Moment, Seconds};

/// Linux's default send buffer, which is iperf's. Sizes here are the kernel's: twice what is asked for.
const USUAL_BUFFER: u64 = 208 << 10;
const LARGEST_BUFFER: u64 = 1 << 31;
/// Above the usual size, a full buffer holds this much time's worth: less than makes fq_codel drop.
const QUEUE_TIME: Duration = Duration::from_millis(2);
/// A GSO message is this small a part of the buffer. It overshoots the buffer, and is dropped whole or in part unseen.
const MESSAGES_IN_BUFFER: u64 = 16;
/// The bytes to send for one more byte of buffer, before the first drop and after it. They bound the share lost.
const EARLY_GROWTH: u64 = 32;
const LATE_GROWTH: u64 = 512;
/// Beyond this size a growing buffer no longer makes the messages larger.
const FULL_MESSAGES: u64 = MESSAGES_IN_BUFFER << 16;
/// A larger datagram may leave in fragments.
const UNFRAGMENTED: u64 = 1472;
const FIRST_BACKOFF: Seconds = Seconds(200e-6);
const LONGEST_GAP: Seconds = Seconds(1.0);
/// Each datagram takes one part in so many off the gap: at first, and at the least.
const FIRST_NARROWING: u64 = 256;
const LAST_NARROWING: u64 = 1 << 20;
/// How much of a late wake-up a spaced sender makes up for.
const CATCH_UP: Duration = Duration::from_millis(1);

/// How much a stream may have queued. Pure: what the socket did, and when, are arguments.
#[derive(Debug)]
struct Allowance {
    datagram: u64,
    bytes: u64,
    least: u64,
    /// What the user fixed the buffer at.
    fixed: Option<u64>,
    start: Moment,
    sent: u64,
    /// The value of `sent` at the last drop.
    dropped_at: Option<u64>,
    /// The sends refused since then, with none taken between.
    repeats: u32,
    /// The time between datagrams, where even the least buffer overflows: netem charges no socket, and many streams
    /// can share a short queue. Only fragments need it, since their remains clog the receiver.
    gap: Seconds,
    narrowing: u64,
}

impl Allowance {
    fn new(datagram: u64, paced: bool, fixed: Option<u64>, start: Moment) -> Self {
        // The kernel refuses a datagram whose fragments do not fit. With half of the usual buffer, GSO queues no more
        // of a paced stream than iperf would.
        let least = (3 * datagram).max(if paced { USUAL_BUFFER / 2 } else { 4 << 10 });
        let bytes = if paced { least.max(fixed.unwrap_or(USUAL_BUFFER)) } else { least };
        Self {
            datagram,
            bytes,
            least,
            fixed,
            start,
            sent: 0,
            dropped_at: None,
            repeats: 0,
            gap: Seconds(0.0),
            narrowing: FIRST_NARROWING,
        }
    }

    #[inline]
    fn sent(&mut self, datagrams: u64, queue_is_empty: impl FnOnce() -> bool) {
        let bytes = datagrams * self.datagram;
        self.sent += bytes;
        let growth = match self.dropped_at {
            Some(_) => bytes.div_ceil(LATE_GROWTH),
            None if self.bytes < FULL_MESSAGES && queue_is_empty() => bytes,
            None => bytes.div_ceil(EARLY_GROWTH),
        };
        if self.gap.0 == 0.0 {
            self.bytes = (self.bytes + growth).min(LARGEST_BUFFER);
        } else {
            self.gap.0 -= self.gap.0 / self.narrowing as f64;
        }
    }

    /// The sender had to wait for its buffer. One that `ran_dry` meanwhile was the limit, and not the link: a card
    /// frees what it has sent in batches.
    fn filled(&mut self, now: Moment, ran_dry: bool) {
        if ran_dry && self.dropped_at.is_none() {
            self.bytes *= 2;
        }
        let worth = ByteCount(self.sent).per(now.since(self.start).max(QUEUE_TIME)).bytes_in(QUEUE_TIME);
        self.bytes = self.bytes.min(self.fixed.unwrap_or(worth.0.max(USUAL_BUFFER))).max(self.least);
    }

    /// The queue refused a send, while the socket's buffer was `buffer`. Returns how long to stay away.
    fn overflowed(&mut self, now: Moment, buffer: u64, may_space: bool) -> Duration {
        let since_last =
            self.dropped_at.replace(self.sent).map(|before| (self.sent - before) / self.datagram);
        self.repeats = if since_last == Some(0) { self.repeats.saturating_add(1) } else { 0 };
        let backs_off = may_space && self.datagram > UNFRAGMENTED;
        // Refusals in a row are one overflow, or an outage, and say no more of the rate.
        if self.repeats == 0 {
            self.bytes = (self.bytes.min(buffer) / 2).max(self.least);
            if backs_off && self.bytes == self.least {
                let mean = now.since(self.start).as_secs_f64() / (self.sent / self.datagram + 1) as f64;
                self.gap = Seconds((self.gap.0 * 1.125).max(mean).min(LONGEST_GAP.0));
                // The remains stay for half a minute, so a rate that was found is tried less and less often.
                if since_last > Some(FIRST_NARROWING / 16) {
                    self.narrowing = (self.narrowing * 2).min(LAST_NARROWING);
                }
            }
        }
        // Each try may put some fragments into the queue, and so keep it from ever having room for all.
        let step = if backs_off { self.gap.0.max(FIRST_BACKOFF.0) } else { 0.0 };
        Duration::from_secs_f64((step * f64::from((1 << self.repeats.min(16)) - 1)).min(LONGEST_GAP.0))
    }
}

/// A socket's send buffer, kept to its [`Allowance`].
pub(super) struct SendQueue<'a> {
    /// `None` where the buffer holds no sender back, or other streams use it too.
    socket: Option<StreamSocket<'a>>,
    allowance: Allowance,
    paced: bool,
    /// The buffer's size at the start, which it never exceeds, and its size now.
    largest: u64,
    buffer: u64,
    next_due: Moment,
}

fn has_nothing_queued(socket: StreamSocket<'_>) -> bool {
    socket.unacknowledged() == Some(ByteCount(0))
}

impl<'a> SendQueue<'a> {
    pub fn new(socket: StreamSocket<'a>, load: &Load, fixed_buffer: bool, run: &Run<'_>) -> Self {
        let (own, start) = (run.tuning.has(Technique::Sndbuf), run.timeline.start);
        let size = socket.send_buffer().ok().filter(|_| own);
        let (largest, paced) = (size.unwrap_or(0) as u64, !matches!(load.pace, Pace::Flat));
        let allowance = Allowance::new(load.block.0, paced, fixed_buffer.then_some(largest), start);
        let socket = size.map(|_| socket);
        let mut queue = Self { socket, allowance, paced, largest, buffer: largest, next_due: start };
        queue.follow_allowance();
        queue
    }

    /// Whether a full queue is to hold the sender back, and not to drop what it offers.
    pub fn holds_back(&self) -> bool {
        !self.paced
    }

    /// The most datagrams for one GSO message.
    #[inline]
    pub fn message_limit(&self) -> usize {
        let Allowance { bytes, datagram, .. } = self.allowance;
        if self.socket.is_some() { (bytes / (MESSAGES_IN_BUFFER * datagram)) as usize } else { usize::MAX }
    }

    /// When the next datagram is due, if it has to wait.
    #[inline]
    pub fn next_spaced(&mut self, now: Moment) -> Option<Moment> {
        (self.allowance.gap.0 > 0.0 || self.next_due > now).then(|| {
            self.next_due = self.next_due.max(now - CATCH_UP) + Duration::from_secs_f64(self.allowance.gap.0);
            self.next_due
        })
    }

    #[inline]
    pub fn sent(&mut self, datagrams: usize) {
        let Some(socket) = self.socket else { return };
        // A paced stream's buffer is large enough from the start, and its lone datagrams need no larger messages.
        let may_look = !self.paced || datagrams > 1;
        let is_empty = || may_look && has_nothing_queued(socket);
        self.allowance.sent(datagrams as u64, is_empty);
        self.follow_allowance();
    }

    /// After a wait for room in the buffer.
    pub fn filled(&mut self, now: Moment) {
        self.allowance.filled(now, self.socket.is_some_and(has_nothing_queued));
        self.follow_allowance();
    }

    pub fn overflowed(&mut self, now: Moment) {
        self.next_due =
            now + self.allowance.overflowed(now, self.buffer, !self.paced && self.socket.is_some());
        self.follow_allowance();
    }

    /// Small steps are left out, to spare system calls.
    #[inline]
    fn follow_allowance(&mut self) {
        let wanted = self.allowance.bytes.min(self.largest);
        if wanted.abs_diff(self.buffer) > self.buffer / 16 {
            self.resize(wanted);
        }
    }

    fn resize(&mut self, size: u64) {
        if let Some(socket) = self.socket {
            // Any size up to the one that it had is granted.
            let _ = socket.set_send_buffer((size / 2) as usize);
        }
        self.buffer = size;
    }

    /// Gives the socket its buffer back, and says so if drops had cut it.
    pub fn finish(&mut self) -> Option<String> {
        self.resize(self.largest);
        let cut = self.allowance.dropped_at.is_some() && self.allowance.least < self.largest;
        cut.then(|| "the send buffer was cut: it overflowed this host's queue".to_owned())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn a_sender_that_nothing_queues_behind_soon_has_full_messages() {
        let (mut allowance, mut sends) = (Allowance::new(1470, false, None, Moment(0)), 0);
        while allowance.bytes < FULL_MESSAGES {
            allowance.sent((allowance.bytes / (MESSAGES_IN_BUFFER * 1470)).max(1), || true);
            sends += 1;
        }
        assert!(sends < 100, "{sends}");
    }

    #[test]
    fn a_full_buffer_holds_two_milliseconds_or_what_iperf_or_the_user_would_have() {
        let after_a_second = |datagrams, fixed| {
            let mut allowance = Allowance::new(1000, false, fixed, Moment(0));
            allowance.sent(datagrams, || true);
            allowance.filled(Moment(1_000_000_000), false);
            allowance.bytes
        };
        assert_eq!(after_a_second(1_000_000, None), 2_000_000);
        assert_eq!(after_a_second(10_000, None), USUAL_BUFFER);
        assert_eq!(after_a_second(10_000, Some(8 << 20)), 8 << 20);
    }

    #[test]
    fn a_buffer_that_starves_the_link_soon_has_the_usual_size() {
        let mut allowance = Allowance::new(1470, false, None, Moment(0));
        (1..=6).for_each(|millis| allowance.filled(Moment(millis * 1_000_000), true));
        assert_eq!(allowance.bytes, USUAL_BUFFER);
    }

    #[test]
    fn only_fragments_are_spaced_and_an_outage_does_not_slow_them_for_good() {
        let gap_after_outage = |datagram| {
            let mut allowance = Allowance::new(datagram, false, None, Moment(0));
            allowance.sent(999, || false);
            (1000..2000).for_each(|millis| _ = allowance.overflowed(Moment(millis * 1_000_000), 0, true));
            allowance.gap.0
        };
        assert_eq!([1470, 8192].map(gap_after_outage), [0.0, 0.001]);
    }

    #[test]
    fn refused_fragments_wait_ever_longer_whatever_the_buffer() {
        let mut allowance = Allowance::new(8192, false, None, Moment(0));
        allowance.sent(100, || true);
        let waits = [(); 4].map(|()| allowance.overflowed(Moment(1), USUAL_BUFFER, true).as_micros());
        assert_eq!(waits, [0, 200, 600, 1400]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 24, ..crate::seeded() })]
        /// The streams take turns to fill their buffers, and the link then drains half of the queue.
        #[test]
        fn streams_that_share_any_queue_have_few_drops(datagram in 64u64..9000, streams in 1usize..9, room in 40u64..2000) {
            let limit = (room * datagram).max(streams as u64 * 8192);
            let mut all: Vec<_> = (0..streams).map(|_| (Allowance::new(datagram, false, None, Moment(0)), 0)).collect();
            let (mut sent, mut dropped) = (0, 0);
            while sent < 200 * limit / datagram {
                for index in 0..streams {
                    let mut total: u64 = all.iter().map(|(_, queued)| queued).sum();
                    let (allowance, queued) = &mut all[index];
                    while *queued < allowance.bytes {
                        let message = (allowance.bytes / (MESSAGES_IN_BUFFER * datagram)).clamp(1, 128);
                        total += message * datagram;
                        if total > limit {
                            dropped += if message > 1 { message } else { 0 };
                            allowance.overflowed(Moment(0), allowance.bytes, false);
                            break;
                        }
                        allowance.sent(message, || false);
                        (*queued, sent) = (*queued + message * datagram, sent + message);
                    }
                }
                all.iter_mut().for_each(|(_, queued)| *queued /= 2);
            }
            prop_assert!(dropped * 500 < sent, "{} of {}", dropped, sent);
        }
    }
}
