//! Accounts for the datagrams that a stream receives.

use std::io;
use std::time::Duration;

use super::control::Control;
use super::marks::MarkCounts;
use super::run::Run;
use super::verify::DatagramVerifier;
use crate::backend::Message;
use crate::backend::stream_io::{StreamSocket, Truncation};
use crate::plan::{SizeMix, Technique};
use crate::reconnect::Replies;
use crate::report::SizeCounts;
use crate::stats::{Arrival, OutageDetector, Tracker};
use crate::task::{DatagramReceiver, Fin, Note, Outcome};
use crate::units::{Moment, Stamp, WallOffset};
use crate::wire::datagram::{HEADER_LEN, Header, HeaderFormat};
use crate::wire::frames::{Frame, FrameFields};
use crate::wire::headers::Headers;

/// The end of a stream can overtake its last datagrams. They get this long, or more once reordering was seen.
const STRAGGLER_WAIT: Duration = Duration::from_millis(40);
const REORDERED_WAIT: Duration = Duration::from_millis(200);
/// A shorter wait for the first datagram may be only the sender's start.
const SHORTEST_LOST_START: Duration = Duration::from_millis(50);
/// A stream whose datagrams come alone gets its filter after this many. For a short stream it would not pay.
const LONE_BEFORE_TRUNCATING: u64 = 64;
/// The datagrams that are passed on to the session at once, and how often one more may be. Noise must not flood it.
const PASSED_AT_ONCE: u32 = 16;
const PASSING_PERIOD: Duration = Duration::from_millis(50);

/// What the accounting does with its stream's socket.
pub(crate) trait ReceivingSocket {
    fn truncate_batches(&self, truncation: Truncation) -> io::Result<()>;
    /// Sends a reply that starts with `header` when it is due, and returns the bytes that left.
    fn reply(&self, header: &[u8], replies: Replies, control: &Control) -> usize;
}

impl ReceivingSocket for StreamSocket<'_> {
    fn truncate_batches(&self, truncation: Truncation) -> io::Result<()> {
        StreamSocket::truncate_batches(*self, truncation)
    }

    #[inline]
    fn reply(&self, header: &[u8], replies: Replies, control: &Control) -> usize {
        control.sleep(replies.hold);
        // A reply that cannot be sent is lost, and the requester counts it.
        self.send_padded(header, replies.size.as_usize()).unwrap_or(0)
    }
}

pub(crate) struct ReceiveAccounting<'a, Socket> {
    socket: Socket,
    wall: WallOffset,
    notify: &'a dyn Fn(Note),
    /// The kernel may join the stream's datagrams.
    offload: bool,
    fallback: Option<String>,
    recognise: fn(&[u8]) -> HeaderFormat,
    format: Option<HeaderFormat>,
    /// When the first datagram was sent, and when it came.
    first: Option<(Stamp, Moment)>,
    next_to_pass: Moment,
    waiting_for_first: bool,
    frames: Option<(FrameFields, Frame, u64)>,
    last_sent: Stamp,
    last_arrival: Moment,
    /// The end, and when it came.
    fin: Option<(Fin, Moment)>,
    is_over: bool,
    truncation: Option<Truncation>,
    reads_each: bool,
    mix: Option<SizeMix>,
    verifier: Option<DatagramVerifier>,
    marks: MarkCounts,
    pub outages: Option<OutageDetector>,
    /// The socket's count of drops at the last message, and the most datagrams that a message has had.
    drops: u32,
    largest_batch: u64,
    reply: Option<Replies>,
    replied_bytes: u64,
    pub messages: u64,
    pub datagrams: u64,
}

/// Starts the stream's time with its first `count` datagrams, unless it was sending all the while, and that was lost.
#[cold]
fn begin_on_arrival(run: &mut Run<'_>, arrived: Moment, count: u64) {
    let lost = run.meter.tracker.as_ref().map_or(0, Tracker::expected).saturating_sub(count);
    let (waited, gap) = (arrived.since(run.timeline.start), run.timeline.timing.gap);
    let explains_wait = gap.is_zero() || gap.as_secs_f64() * lost as f64 >= waited.as_secs_f64() / 2.0;
    if !(lost > 0 && waited >= SHORTEST_LOST_START && explains_wait) {
        run.begin(arrived);
    }
    run.control.publish_start(run.timeline.start);
}

impl<'a, Socket: ReceivingSocket> ReceiveAccounting<'a, Socket> {
    pub fn new(
        job: &DatagramReceiver,
        run: &mut Run<'_>,
        socket: Socket,
        wall: WallOffset,
        notify: &'a dyn Fn(Note),
        offload: bool,
        now: Moment,
    ) -> Self {
        let timing = run.timeline.timing;
        let start = (!job.starts_on_arrival).then_some(now);
        run.meter.delay = run.meter.times(job.trip_times);
        run.meter.frame_delay = run.meter.times(job.frames.is_some());
        Self {
            socket,
            wall,
            notify,
            offload,
            fallback: None,
            recognise: job.recognise,
            format: None,
            first: None,
            next_to_pass: Moment(i64::MIN),
            waiting_for_first: job.starts_on_arrival,
            frames: job.frames.map(|fields| (fields, Frame::default(), 0)),
            last_sent: Stamp(0),
            last_arrival: Moment(0),
            fin: None,
            is_over: false,
            truncation: None,
            reads_each: job.reads_each_datagram(),
            mix: job.mix,
            verifier: job.seed.map(DatagramVerifier::new),
            reply: job.replies,
            marks: MarkCounts::default(),
            outages: job.outages.then(|| OutageDetector::new(start, timing.omit, timing.gap)),
            drops: 0,
            largest_batch: 1,
            replied_bytes: 0,
            messages: 0,
            datagrams: 0,
        }
    }

    #[cold]
    fn pass_on(&mut self, datagram: &[u8], now: Moment) {
        if now >= self.next_to_pass {
            self.next_to_pass = self.next_to_pass.max(now - PASSING_PERIOD * PASSED_AT_ONCE) + PASSING_PERIOD;
            (self.notify)(Note::Datagram(datagram[..datagram.len().min(Truncation::SMALLEST)].to_vec()));
        }
    }

    #[inline]
    pub fn publish(&self, run: &Run<'_>) {
        let Some((sent, arrived)) = self.first else { return };
        run.control.publish(run.meter.counts.bytes + self.replied_bytes, run.timeline.last_progress);
        run.control.publish_queueing(
            run.timeline.last_progress.since(arrived).saturating_sub(self.last_sent.since(sent)),
        );
    }

    pub fn has_fin(&self) -> bool {
        self.fin.is_some()
    }

    /// Accounts for a message that the listener read.
    pub fn record_headers(&mut self, run: &mut Run<'_>, message: &Headers) {
        let received = run.meter.counts.calls;
        self.record(run, message.arrived, message.datagrams());
        self.messages += 1;
        self.count_marks(run, message.tos, received);
    }

    #[inline]
    pub fn record_message(&mut self, run: &mut Run<'_>, arrived: Moment, message: Message<'_>) {
        if self.outages.is_some() {
            let batch = message.ancillary.segment.map_or(1, |size| message.bytes.len().div_ceil(size));
            self.largest_batch = self.largest_batch.max(batch as u64);
            self.note_drops(message.ancillary.drops);
        }
        let received = run.meter.counts.calls;
        self.record_batch(run, arrived, message);
        self.count_marks(run, message.ancillary.tos, received);
    }

    /// What the socket dropped, of which it has counted `drops` so far, is no outage.
    pub fn note_drops(&mut self, drops: u32) {
        let more = drops.wrapping_sub(std::mem::replace(&mut self.drops, drops));
        if let Some(outages) = &mut self.outages {
            outages.dropped_here(u64::from(more) * self.largest_batch);
        }
    }

    /// The kernel joins only datagrams that are marked alike. `received` is the count before the message.
    #[inline]
    fn count_marks(&mut self, run: &Run<'_>, tos: Option<u8>, received: u64) {
        if let Some(tos) = tos.filter(|_| !run.meter.timetable.is_omitting()) {
            self.marks.record(tos, run.meter.counts.calls - received);
        }
    }

    /// A batch's first and last datagrams are read in full; those between them share their time of arrival, so unless
    /// more is wanted of each they are only counted.
    #[inline]
    fn record_batch(&mut self, run: &mut Run<'_>, arrived: Moment, message: Message<'_>) {
        let (bytes, segment) = (message.bytes, message.ancillary.segment);
        let size = segment.unwrap_or(bytes.len());
        self.messages += 1;
        if let Some(whole) = self.truncation.and_then(|cut| cut.whole_length(bytes.len(), segment)) {
            return self.record_truncated(run, arrived, bytes, segment.unwrap_or(whole), whole);
        }
        let whole = |datagram| (datagram, <[u8]>::len(datagram));
        let (first, mut rest) = bytes.split_at(size.min(bytes.len()));
        self.record(run, arrived, [whole(first)].into_iter());
        let plain = !self.reads_each && !self.waiting_for_first;
        if let (true, Some(format), Some(tracker)) =
            (plain && rest.len() > size, self.format, &mut run.meter.tracker)
        {
            let count = format.count_in_order(&rest[..rest.len() - 1], size, tracker.expected());
            tracker.record_in_order(count as u64);
            self.count_unread(run, arrived, count as u64, count * size);
            (self.datagrams, rest) = (self.datagrams + count as u64, &rest[count * size..]);
        }
        let worth_a_filter = size >= Truncation::SMALLEST
            && (bytes.len() > 2 * size || self.messages >= LONE_BEFORE_TRUNCATING);
        let may_truncate = run.tuning.has(Technique::Truncate) && self.offload;
        if worth_a_filter && may_truncate && plain && self.truncation.is_none() {
            self.truncate(first);
        }
        if !rest.is_empty() {
            self.record(run, arrived, rest.chunks(size).map(whole));
        }
    }

    #[cold]
    fn truncate(&mut self, model: &[u8]) {
        let Some(format) = self.format else { return };
        let truncation = Truncation {
            size: model.len(),
            counter_offset: format.layout.counter_offset(),
            lone_head: format.unused_length,
        };
        self.truncation = Some(truncation);
        if let Err(cause) = self.socket.truncate_batches(truncation) {
            self.fallback = Some(format!("payload is copied: no socket filter: {cause}"));
        }
    }

    /// Accounts for `whole` bytes of datagrams of `size`, numbered on from the one that `head` starts.
    #[inline]
    pub fn record_truncated(
        &mut self,
        run: &mut Run<'_>,
        arrived: Moment,
        head: &[u8],
        size: usize,
        whole: usize,
    ) {
        let expected = run.meter.tracker.as_ref().map_or(0, Tracker::expected);
        self.record(run, arrived, [(head, size)].into_iter());
        if whole <= size {
            return;
        }
        let (first, count) =
            (self.format.map(|format| format.decode(head, expected)), whole.div_ceil(size) as u64);
        self.datagrams += count - 1;
        if let (Some(Header::Data { sequence, sent }), Some(tracker)) = (first, &mut run.meter.tracker) {
            let new = tracker.record_run(sequence + 1..sequence + count);
            if let Some(outages) = &mut self.outages {
                for sequence in sequence + 1..sequence + count {
                    outages.record(Arrival { sequence, sent, arrived });
                }
            }
            self.count_unread(run, arrived, new, (new as usize * size).min(whole - size));
        }
    }

    #[inline]
    fn count_unread(&self, run: &mut Run<'_>, arrived: Moment, count: u64, bytes: usize) {
        run.meter.counts.bytes += bytes as u64;
        run.meter.counts.calls += count;
        if count > 0 {
            run.timeline.last_progress = run.timeline.last_progress.max(arrived);
        }
    }

    /// Accounts for datagrams that arrived together: each one's start, and its whole length.
    #[inline]
    fn record<'b>(
        &mut self,
        run: &mut Run<'_>,
        arrived: Moment,
        datagrams: impl Iterator<Item = (&'b [u8], usize)>,
    ) {
        if self.fin.is_none() && !self.waiting_for_first {
            run.advance(arrived);
        }
        self.last_arrival = arrived;
        let (mut bytes, mut count) = (0, 0);
        for (datagram, length) in datagrams {
            self.datagrams += 1;
            let Some(tracker) = &mut run.meter.tracker else { return };
            let format = self.format.unwrap_or_else(|| (self.recognise)(datagram));
            let header = format.decode(datagram, tracker.expected());
            if self.verifier.as_mut().is_some_and(|verifier| !verifier.check(datagram, header)) {
                continue;
            }
            if self.reply.is_some() && matches!(header, Header::Data { .. }) {
                self.answer(datagram, run.control);
            }
            let (sequence, sent) = match header {
                Header::Data { sequence, sent } => (sequence, sent),
                Header::Fin { total, sent, counted } if self.fin.is_none() => {
                    self.fin = Some((Fin { layout: format.layout, total, sent, length }, arrived));
                    if !counted {
                        tracker.expect(total);
                        continue;
                    }
                    (total - 1, sent)
                }
                Header::Fin { .. } => continue,
                Header::Other => {
                    self.pass_on(datagram, arrived);
                    continue;
                }
            };
            if self.format.is_none() {
                (self.format, self.first) = (Some(format), Some((sent, arrived)));
                self.pass_on(datagram, arrived);
            }
            let Some(tracker) = &mut run.meter.tracker else { return };
            if !tracker.record(sequence) {
                continue;
            }
            (bytes, count, self.last_sent) = (bytes + length, count + 1, self.last_sent.max(sent));
            let difference = run.meter.jitter.record(sent, arrived);
            if let Some((times, difference)) = run.meter.transit_difference.as_mut().zip(difference) {
                times.record(difference);
            }
            if let Some(outages) = &mut self.outages {
                outages.record(Arrival { sequence, sent, arrived });
            }
            if let Some(times) = &mut run.meter.delay {
                times.record(self.wall.stamp(arrived).minus(sent));
            }
            if let Some(place) = self.mix.as_ref().and_then(|mix| mix.place_of(length)) {
                run.meter.counts.of_size[place] += 1;
            }
            if self.frames.is_some() {
                self.follow_frame(run, datagram, length, arrived);
            }
        }
        if count > 0 {
            if std::mem::take(&mut self.waiting_for_first) {
                begin_on_arrival(run, arrived, count);
            }
            run.meter.counts.bytes += bytes as u64;
            run.meter.counts.calls += count;
            run.timeline.last_progress = run.timeline.last_progress.max(arrived);
        }
    }

    fn answer(&mut self, request: &[u8], control: &Control) {
        if let Some((replies, header)) = self.reply.zip(request.get(..HEADER_LEN)) {
            self.replied_bytes += self.socket.reply(header, replies, control) as u64;
        }
    }

    /// A frame counts as received when all its bytes are here before the next frame begins.
    fn follow_frame(&mut self, run: &mut Run<'_>, datagram: &[u8], length: usize, arrived: Moment) {
        let Some((fields, current, received)) = &mut self.frames else { return };
        let Some((frame, _)) = fields.read(datagram).filter(|(frame, _)| frame.id >= current.id) else {
            return;
        };
        if frame.id > current.id {
            let unfinished = *received < current.size.into();
            run.meter.counts.frames_missed += u64::from(frame.id - current.id - 1) + u64::from(unfinished);
            (*current, *received) = (frame, 0);
        }
        let was_whole = *received >= current.size.into();
        *received += length as u64;
        if !was_whole && *received >= current.size.into() {
            run.meter.counts.frames += 1;
            let delay = self.wall.stamp(arrived).minus(frame.due());
            run.meter.frame_delay.iter_mut().for_each(|times| times.record(delay));
        }
    }

    /// Whether the stream has ended, and nothing more is worth waiting for. The wait is judged by what has been
    /// read, since a receiver that was held up finds the stragglers queued.
    pub fn is_over(&mut self, run: &mut Run<'_>, empty_at: Option<Moment>) -> bool {
        let (Some((fin, came)), Some(tracker)) = (self.fin, &run.meter.tracker) else { return false };
        let wait = if tracker.reordered() > 0 { REORDERED_WAIT } else { STRAGGLER_WAIT };
        if tracker.lost() > 0 && self.last_arrival.max(empty_at.unwrap_or_default()) < came + wait {
            return false;
        }
        // The end may be a repeat, so the time up to it is the sender's, and not the wait for it.
        let last_gap = fin.sent.since(self.last_sent).min(came.since(run.timeline.last_progress));
        run.timeline.end = Some(run.timeline.last_progress + last_gap);
        self.is_over = true;
        true
    }

    pub fn marks(&self) -> &MarkCounts {
        &self.marks
    }

    /// Counts what the sender is known to have sent last, and hands over what the meter does not hold.
    pub fn conclude(&mut self, run: &mut Run<'_>, outcome: &mut Outcome, now: Moment) {
        let told = run.control.finish().and_then(|(_, expected, _)| expected);
        if let Some((tracker, total)) = run.meter.tracker.as_mut().zip(told) {
            tracker.expect(total);
        }
        let sent =
            run.meter.tracker.as_ref().filter(|_| told.is_some() || self.has_fin()).map(Tracker::expected);
        let planned = run.timeline.timing.planned;
        outcome.local.outages = self.outages.take().and_then(|outages| outages.finish(sent, planned, now));
        outcome.fin = self.fin.filter(|_| self.is_over).map(|(fin, _)| fin);
        outcome.engine.fallbacks.extend(self.fallback.take());
        outcome.local.damage = self.verifier.take().map(|verifier| verifier.damage);
        outcome.local.sizes =
            self.mix.map(|mix| SizeCounts { first: 0, received: vec![0; mix.parts().count()] });
    }
}
