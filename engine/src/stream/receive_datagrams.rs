//! The UDP receive loop.

use std::io;
use std::time::Duration;

use super::inbox::Inbox;
use super::run::{Run, Watch};
use super::{Fin, Order};
use crate::backend::{Backend, Message};
use crate::error::{Error, ErrorKind, Result};
use crate::sys::clock::ArrivalClock;
use crate::sys::{self, cores, fast};
use crate::units::{Moment, Stamp};
use crate::wire::datagram::{Dialect, Header};
use crate::wire::frames::{Frame, FrameFields};

/// Waking a sleeping receiver costs the sender, so the receiver of a fast stream naps and drains in bulk.
/// The kernel's stamps keep the nap out of jitter and delay.
const LONGEST_NAP: Duration = Duration::from_micros(150);
/// What arrives in a microsecond at 100 Gbit/s, with the kernel's overhead. A nap's worth must fit the socket.
const BUFFER_FOR_A_MICROSECOND: usize = 16 << 10;
const SMALLEST_BUFFER_FOR_NAPS: usize = 400 << 10;
/// A stream is fast when its messages come closer together than this.
const FAST_GAP: Duration = Duration::from_micros(50);
/// The end of a stream can overtake its last datagrams. They get this long, or more once reordering was seen.
const STRAGGLER_WAIT: Duration = Duration::from_millis(40);
const REORDERED_WAIT: Duration = Duration::from_millis(200);

pub(crate) struct DatagramReceiver {
    /// iperf3's is agreed on. A classic stream's is recognised from its first datagram.
    pub dialect: Option<Dialect>,
    /// The stream's time starts with its first datagram.
    pub starts_on_arrival: bool,
    pub inbox: Option<Inbox>,
    pub trip_times: bool,
    pub frames: Option<FrameFields>,
    pub watch: Watch,
}

struct Ledger {
    dialect: Option<Dialect>,
    waiting_for_first: bool,
    frames: Option<(FrameFields, Frame, u64)>,
    last_sent: Stamp,
    /// The end, and when it came.
    fin: Option<(Fin, Moment)>,
    messages: u64,
    datagrams: u64,
}

impl Ledger {
    /// Accounts for a message of datagrams of `size` bytes. The first and the last are read in full; those
    /// between them share their time of arrival, so unless each one's delay is wanted they are only counted.
    #[inline]
    fn record_message(&mut self, run: &mut Run<'_>, arrived: Moment, bytes: &[u8], size: usize) {
        let whole = |datagram| (datagram, <[u8]>::len(datagram));
        let (first, mut rest) = bytes.split_at(size.min(bytes.len()));
        self.record(run, arrived, [whole(first)].into_iter());
        let plain = self.frames.is_none() && run.meter.delay.is_none() && !self.waiting_for_first;
        if let (true, Some(dialect), Some(tracker)) =
            (plain && rest.len() > size, self.dialect, &mut run.meter.tracker)
        {
            let count = dialect.count_in_order(&rest[..rest.len() - 1], size, tracker.expected());
            tracker.record_in_order(count as u64);
            run.meter.counts.bytes += (count * size) as u64;
            run.meter.counts.calls += count as u64;
            (self.datagrams, rest) = (self.datagrams + count as u64, &rest[count * size..]);
        }
        if !rest.is_empty() {
            self.record(run, arrived, rest.chunks(size).map(whole));
        }
        self.messages += 1;
    }

    /// Accounts for datagrams that arrived together: each one's start, and its whole length.
    #[inline]
    fn record<'a>(
        &mut self,
        run: &mut Run<'_>,
        arrived: Moment,
        datagrams: impl Iterator<Item = (&'a [u8], usize)>,
    ) {
        if self.fin.is_none() && !self.waiting_for_first {
            run.advance(arrived);
        }
        let (mut bytes, mut count) = (0, 0);
        for (datagram, length) in datagrams {
            self.datagrams += 1;
            let Some(tracker) = &mut run.meter.tracker else { return };
            let dialect = self.dialect.unwrap_or_else(|| Dialect::recognise(datagram));
            let (sequence, sent) = match dialect.decode(datagram, tracker.expected()) {
                Header::Data { sequence, sent } => (sequence, sent),
                Header::Fin { total, sent, counted } if self.fin.is_none() => {
                    self.fin = Some((Fin { layout: dialect.layout, total, sent, length }, arrived));
                    if !counted {
                        tracker.expect(total);
                        continue;
                    }
                    (total - 1, sent)
                }
                _ => continue,
            };
            self.dialect = Some(dialect);
            if !tracker.record(sequence) {
                continue;
            }
            (bytes, count, self.last_sent) = (bytes + length, count + 1, self.last_sent.max(sent));
            run.meter.jitter.record(sent, arrived);
            if let Some(times) = &mut run.meter.delay {
                times.record(run.wall.stamp(arrived).minus(sent));
            }
            if self.frames.is_some() {
                self.follow_frame(run, datagram, length, arrived);
            }
        }
        if count > 0 {
            if std::mem::take(&mut self.waiting_for_first) {
                run.begin(arrived);
            }
            run.meter.counts.bytes += bytes as u64;
            run.meter.counts.calls += count;
            run.last_progress = run.last_progress.max(arrived);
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
            let delay = run.wall.stamp(arrived).minus(frame.due());
            run.meter.frame_delay.iter_mut().for_each(|times| times.record(delay));
        }
    }

    /// Whether the stream has ended, and nothing more is worth waiting for.
    fn is_over(&self, run: &mut Run<'_>, now: Moment) -> bool {
        let (Some((fin, came)), Some(tracker)) = (self.fin, &run.meter.tracker) else { return false };
        let wait = if tracker.reordered() > 0 { REORDERED_WAIT } else { STRAGGLER_WAIT };
        if tracker.lost() > 0 && now < came + wait {
            return false;
        }
        // The end may be a repeat, so the time up to it is the sender's, and not the wait for it.
        let last_gap = fin.sent.since(self.last_sent).min(came.since(run.last_progress));
        (run.end, run.outcome.fin) = (Some(run.last_progress + last_gap), Some(fin));
        true
    }
}

impl DatagramReceiver {
    pub(super) fn run(self, run: &mut Run<'_>, backend: &mut impl Backend, stamped: bool) -> Result<()> {
        (run.meter.delay, run.meter.frame_delay) =
            (run.times(self.trip_times), run.times(self.frames.is_some()));
        let mut ledger = Ledger {
            dialect: self.dialect,
            waiting_for_first: self.starts_on_arrival,
            frames: self.frames.map(|fields| (fields, Frame::default(), 0)),
            last_sent: Stamp(0),
            fin: None,
            messages: 0,
            datagrams: 0,
        };
        let result = self.receive(run, backend, &mut ledger, stamped);
        if let (Some(tracker), Some(total)) = (&mut run.meter.tracker, run.control.expected()) {
            tracker.expect(total);
        }
        run.meter.counts.drops += self.inbox.as_ref().map_or(0, Inbox::dropped);
        let evidence = &mut run.outcome.local.evidence;
        evidence.drops = fast::socket_drops(&run.link.socket).filter(|_| run.link.route.is_none()).map(|_| 0);
        let mean_batch = ledger.datagrams as f64 / ledger.messages.max(1) as f64;
        evidence.drop_weight = (ledger.datagrams > ledger.messages).then_some(mean_batch);
        result
    }

    fn receive(
        &self,
        run: &mut Run<'_>,
        backend: &mut impl Backend,
        ledger: &mut Ledger,
        stamped: bool,
    ) -> Result<()> {
        let mut arrivals = ArrivalClock::new();
        let buffer = run.link.socket.recv_buffer_size().unwrap_or(0);
        let nap = Duration::from_micros((buffer / BUFFER_FOR_A_MICROSECOND) as u64).min(LONGEST_NAP);
        let naps = stamped && buffer >= SMALLEST_BUFFER_FOR_NAPS && !run.engine.busy_poll;
        let (mut now, mut hot) = (run.clock.now(), false);
        loop {
            let (before, messages_before, previous_arrival) = (now, ledger.messages, run.last_progress);
            let patience = if hot { Duration::ZERO } else { run.read_patience(now) };
            let more = match self.read(run, backend, ledger, &mut arrivals, patience) {
                Ok(more) => more,
                Err(error) if sys::is_transient(&error) => false,
                Err(error) => tolerate(run, &error, ledger.fin.is_some())?,
            };
            now = run.clock.now();
            run.control.publish(run.meter.counts.bytes);
            if ledger.is_over(run, now) {
                return Ok(());
            }
            let received = run.meter.counts.calls;
            let messages = ledger.messages - messages_before;
            let go_on = if run.last_progress > previous_arrival || (more && run.control.order() == Order::Run)
            {
                run.keep_receiving(now, &self.watch, received) || ledger.fin.is_some()
            } else if ledger.fin.is_some() {
                true
            } else {
                arrivals.seen_empty(before);
                run.spun += if patience.is_zero() && !hot { now.since(before) } else { Duration::ZERO };
                run.keep_waiting(now, &self.watch, received)?
            };
            if !go_on {
                return Ok(());
            }
            hot = naps
                && messages > 0
                && run.last_progress.since(previous_arrival) < FAST_GAP * messages as u32;
            // A crowd that naps keeps the cores from the traffic.
            if hot && !more && cores::crowding() <= 2 {
                std::thread::sleep(nap);
            }
        }
    }

    /// Accounts for what has arrived, and says whether more may be queued.
    #[inline]
    fn read(
        &self,
        run: &mut Run<'_>,
        backend: &mut impl Backend,
        ledger: &mut Ledger,
        arrivals: &mut ArrivalClock,
        patience: Duration,
    ) -> io::Result<bool> {
        let shared = run.link.route.is_some();
        // What the listener read is older than anything in the stream's own socket.
        if let Some(parcel) =
            self.inbox.as_ref().and_then(|inbox| inbox.take(if shared { patience } else { Duration::ZERO }))
        {
            ledger.record(run, parcel.arrived, parcel.datagrams());
            ledger.messages += 1;
            return Ok(true);
        }
        if shared {
            return Ok(false);
        }
        let mut read_at = None;
        backend.receive_batch(patience, |Message { bytes, ancillary }| {
            if ancillary.stamp.is_none()
                || read_at.is_none_or(|at| ancillary.stamp > Some(run.wall.stamp(at)))
            {
                read_at = Some(run.clock.now());
            }
            let arrived = arrivals.arrival(ancillary.stamp, read_at.unwrap_or_default());
            ledger.record_message(run, arrived, bytes, ancillary.segment.unwrap_or(bytes.len()));
        })
    }
}

/// A receiver's socket reports the ICMP errors of whatever else is sent from it.
#[cold]
fn tolerate(run: &Run<'_>, cause: &io::Error, ended: bool) -> Result<bool> {
    fast::take_queued_error(&run.link.socket);
    let error = Error::io("cannot receive", cause);
    match error.kind() {
        ErrorKind::Unreachable => Ok(true),
        ErrorKind::Refused | ErrorKind::PeerGone if ended => Ok(true),
        ErrorKind::Refused | ErrorKind::PeerGone => Err(Error::udp_port_closed()),
        _ if sys::is_too_long(cause) => Ok(true),
        _ => Err(error),
    }
}
