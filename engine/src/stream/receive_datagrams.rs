//! The UDP receive loop.

use std::io;
use std::time::Duration;

use super::control::Order;
use super::inbox::Inbox;
use super::receive_accounting::ReceiveAccounting;
use super::run::Run;
use crate::backend::DatagramBackend;
use crate::backend::stream_io::{ArrivalClock, StreamIo, StreamSocket, is_too_long, is_transient};
use crate::error::{Error, ErrorKind, Result};
use crate::plan::Technique;
use crate::task::{DatagramReceiver, Note, Outcome};
use crate::units::Moment;

/// Waking a sleeping receiver costs the sender, so the receiver of a fast stream naps and drains in bulk.
/// The kernel's stamps keep the nap out of jitter and delay.
const LONGEST_NAP: Duration = Duration::from_micros(150);
/// A ring holds small frames tightly, where a socket charges each datagram a buffer.
const LONGEST_RING_NAP: Duration = Duration::from_micros(400);
/// What arrives in a microsecond at 100 Gbit/s, with the kernel's overhead. A nap's worth must fit the socket.
const BUFFER_FOR_A_MICROSECOND: u64 = 16 << 10;
/// A stream is fast when its messages come closer together than this.
const FAST_GAP: Duration = Duration::from_micros(50);
/// A fast stream comes in bursts, so its receiver goes on napping through a silence this long.
const LONGEST_LULL: Duration = Duration::from_millis(1);
/// A receiver that is this late for its next read was held up.
const SHORTEST_ABSENCE: Duration = Duration::from_millis(10);

impl DatagramReceiver {
    pub(super) fn run(
        self,
        io: &mut StreamIo<'_, impl DatagramBackend>,
        run: &mut Run<'_>,
        inbox: Option<&Inbox>,
        notify: &dyn Fn(Note),
        outcome: &mut Outcome,
    ) -> Result<()> {
        let stamped = !io.socket.is_shared() && io.socket.stamp_arrivals();
        let offload = outcome.engine.offload;
        let mut accounting =
            ReceiveAccounting::new(&self, run, io.socket, io.clock.wall, notify, offload, io.clock.now());
        let has_marks = io.socket.report_marks();
        let counts_drops = self.outages && !io.socket.is_shared() && io.socket.report_overflows();
        let result = self.receive(io, run, &mut accounting, inbox, stamped, counts_drops);
        run.meter.counts.drops += io.backend.finish();
        if let Some(drops) = io.socket.drops().filter(|_| counts_drops) {
            // So far the meter holds only the backend's own.
            accounting.note_drops((drops + run.meter.counts.drops) as u32);
        }
        accounting.conclude(run, outcome, io.clock.now());
        if has_marks {
            accounting.marks().report(&mut outcome.local.reception);
        }
        run.meter.counts.drops += inbox.map_or(0, Inbox::dropped);
        let ReceiveAccounting { datagrams, messages, .. } = accounting;
        let evidence = &mut outcome.local.evidence;
        evidence.drops = io.socket.drops().filter(|_| !io.socket.is_shared()).map(|_| 0);
        evidence.bypassed = io.backend.bypassed();
        // A socket counts a batch that it drops as one. A backend's own ring counts each datagram.
        let is_by_socket = evidence.bypassed.is_none_or(|bypassed| bypassed.frames < datagrams / 2);
        evidence.drop_weight =
            (is_by_socket && datagrams > messages).then(|| datagrams as f64 / messages.max(1) as f64);
        result
    }

    fn receive(
        &self,
        io: &mut StreamIo<'_, impl DatagramBackend>,
        run: &mut Run<'_>,
        accounting: &mut ReceiveAccounting<'_, StreamSocket<'_>>,
        inbox: Option<&Inbox>,
        stamped: bool,
        counts_drops: bool,
    ) -> Result<()> {
        let mut arrivals = ArrivalClock::new();
        let (buffer, longest_nap) = match io.backend.capabilities().own_buffer {
            Some(own) => (own as u64, LONGEST_RING_NAP),
            None => (io.socket.receive_buffer().0, LONGEST_NAP),
        };
        let nap = Duration::from_micros(buffer / BUFFER_FOR_A_MICROSECOND).min(longest_nap);
        let naps = stamped && run.tuning.has(Technique::Naps);
        let (mut now, mut hot) = (io.clock.now(), false);
        loop {
            let (before, messages_before, previous_arrival) =
                (now, accounting.messages, run.timeline.last_progress);
            let timeout = if hot { Duration::ZERO } else { run.read_timeout(io.clock, now) };
            // A receiver that cannot count its own drops has to know when it was not reading.
            let back_by = if self.outages && !counts_drops { before + timeout } else { Moment::NEVER };
            let more = match Self::read(io, run, accounting, inbox, &mut arrivals, timeout, back_by) {
                Ok(more) => more,
                Err(error) if is_transient(&error) => false,
                Err(error) => tolerate(io.socket, &error, accounting.has_fin())?,
            };
            now = io.clock.now();
            note_absence(accounting, back_by, now);
            run.meter.counts.drops += io.backend.take_drops();
            accounting.publish(run);
            if accounting.is_over(run, (!more).then_some(before)) {
                return Ok(());
            }
            if accounting.has_fin() {
                run.patience = Duration::ZERO;
            }
            let received = run.meter.counts.calls;
            let messages = accounting.messages - messages_before;
            let go_on = if run.timeline.last_progress > previous_arrival
                || (more && run.control.order() == Order::Run)
            {
                run.keep_receiving(self.most, received) || accounting.has_fin()
            } else if accounting.has_fin() {
                true
            } else {
                arrivals.seen_empty(before);
                io.clock.spun += if timeout.is_zero() && !hot { now.since(before) } else { Duration::ZERO };
                run.keep_waiting(before, received)
            };
            if !go_on {
                return Ok(());
            }
            let (span, silence) =
                (run.timeline.last_progress.since(previous_arrival), now.since(run.timeline.last_progress));
            hot = naps && is_fast(hot, messages, span, silence);
            if hot && !more {
                io.clock.sleep(nap);
            }
        }
    }

    /// Accounts for what has arrived, and says whether more may be queued.
    #[inline]
    fn read(
        io: &mut StreamIo<'_, impl DatagramBackend>,
        run: &mut Run<'_>,
        accounting: &mut ReceiveAccounting<'_, StreamSocket<'_>>,
        inbox: Option<&Inbox>,
        arrivals: &mut ArrivalClock,
        timeout: Duration,
        back_by: Moment,
    ) -> io::Result<bool> {
        let shared = io.socket.is_shared();
        // What the listener read is older than anything in the stream's own socket.
        if let Some(message) =
            inbox.and_then(|inbox| inbox.take(if shared { timeout } else { Duration::ZERO }))
        {
            note_absence(accounting, back_by, io.clock.now());
            accounting.record_headers(run, &message);
            return Ok(true);
        }
        if shared {
            return Ok(false);
        }
        let mut read_at = None;
        io.backend.receive_batch(timeout, |message| {
            let ancillary = message.ancillary;
            if ancillary.stamp.is_none()
                || read_at.is_none_or(|at| ancillary.stamp > Some(io.clock.wall.stamp(at)))
            {
                note_absence(accounting, back_by, *read_at.insert(io.clock.now()));
            }
            let arrived = arrivals.arrival(ancillary.stamp, read_at.unwrap_or_default());
            accounting.record_message(run, arrived, message);
        })
    }
}

#[inline]
fn note_absence(accounting: &mut ReceiveAccounting<'_, StreamSocket<'_>>, back_by: Moment, now: Moment) {
    if now > back_by + SHORTEST_ABSENCE
        && let Some(outages) = &mut accounting.outages
    {
        outages.was_away(back_by..now);
    }
}

/// Whether a stream is fast, after a read that found `messages` which took `span` to arrive.
#[inline]
fn is_fast(was_napping: bool, messages: u64, span: Duration, silence: Duration) -> bool {
    if messages == 0 { was_napping && silence < LONGEST_LULL } else { span < FAST_GAP * messages as u32 }
}

/// A receiver's socket reports the ICMP errors of whatever else is sent from it.
#[cold]
fn tolerate(socket: StreamSocket<'_>, cause: &io::Error, ended: bool) -> Result<bool> {
    socket.take_queued_error();
    let error = Error::io("cannot receive", cause);
    match error.kind() {
        ErrorKind::Unreachable => Ok(true),
        ErrorKind::Refused | ErrorKind::PeerGone if ended => Ok(true),
        ErrorKind::Refused | ErrorKind::PeerGone => Err(Error::udp_port_closed()),
        _ if is_too_long(cause) => Ok(true),
        _ => Err(error),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn naps_go_on_through_a_lull_and_end_with_a_silence_or_a_slow_stream() {
        let micros = Duration::from_micros;
        let empty = |was_napping, silence| is_fast(was_napping, 0, Duration::ZERO, micros(silence));
        assert_eq!([empty(true, 300), empty(true, 1500), empty(false, 300)], [true, false, false]);
        let read = |messages, span| is_fast(true, messages, micros(span), Duration::ZERO);
        assert_eq!([read(128, 400), read(2, 200)], [true, false]);
    }
}
