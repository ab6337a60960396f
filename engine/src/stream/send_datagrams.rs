//! The UDP send loop.

use std::io;
use std::time::Duration;

use super::cork::Cork;
use super::payload::{Input, Source};
use super::refusals::Refusals;
use super::run::Run;
use super::send_queue::SendQueue;
use super::send_schedule::{SendSchedule, Turn};
use super::waiter::Waiter;
use crate::backend::stream_io::{
    OUT_OF_BUFFERS_IS_A_DROP, StreamIo, describe_error, is_out_of_buffers, is_too_long, is_transient,
};
use crate::backend::{DatagramBackend, Rejected};
use crate::error::{Error, ErrorKind, Result};
use crate::plan::{MixOrder, SizeMix, Technique};
use crate::task::{DatagramSender, Entry, Fin, Outcome, Pace};
use crate::units::Moment;
use crate::wire::datagram::Layout;
use crate::wire::pattern::Seed;

/// The pause before another try, when the system has no buffers.
const NO_BUFFERS_PAUSE: Duration = Duration::from_micros(100);
/// How far an unpaced sender's refused datagrams may run ahead of the clock, so that a few cost it no sleep.
const REFUSED_AHEAD: Duration = Duration::from_millis(1);

/// The most to hold of each size of a mix.
const MIX_BUFFER: usize = 256 << 10;

/// The next batch's length, and the size of its datagrams, such that none is smaller than `smallest`
/// and that `remaining` is met exactly.
fn fit(turn: Turn, size: u64, smallest: u64) -> (u64, u64) {
    let tail = turn.remaining % size;
    if turn.remaining == u64::MAX || tail == 0 || tail >= smallest {
        return (turn.bytes, size);
    }
    match turn.remaining.saturating_sub(tail + size) {
        // The last two datagrams share what is left, or one takes it all.
        0 if turn.remaining >= 2 * smallest => (turn.remaining - smallest, size),
        0 => (turn.remaining.max(smallest), turn.remaining.max(smallest)),
        leading => (turn.bytes.min(leading), size),
    }
}

/// A mix's order, and for each of its sizes the datagrams of its longest run.
struct Mixed<'a> {
    order: MixOrder,
    /// Each size, and the length of its run.
    runs: Vec<(usize, usize)>,
    /// One for each size. Where those would take too much memory, one for all, in which each run is laid out anew.
    buffers: Vec<Vec<u8>>,
    header: &'a [u8],
}

/// What becomes of the datagrams of a send that failed. Lost ones keep their numbers, so that the receiver counts them.
enum Recovery {
    Retry,
    /// The host took them, and dropped them.
    Dropped(usize),
    /// It did not take them, so they add no bytes.
    Refused(usize),
}

struct Sending<'a> {
    layout: Layout,
    seed: Option<Seed>,
    /// In a mix a datagram that is too long for the path is lost, and the others go on.
    mixed: bool,
    /// The last datagram whose send failed so. An ICMP error about another one fails a send too, but only once.
    too_long_at: Option<u64>,
    stops_on_icmp: bool,
    /// ICMP errors leave a copy in the socket's error queue.
    queues_errors: bool,
    entry: Option<Entry>,
    sequence: u64,
    /// The sum of each datagram's burst size.
    burst_weight: u64,
    batched: bool,
    cork: Cork,
    queue: SendQueue<'a>,
    waiter: Waiter,
    /// The first error that was passed over.
    trouble: Option<Error>,
    refusals: Refusals,
    /// Why the host refused the first of those.
    send_error: Option<String>,
}

impl DatagramSender {
    pub(super) fn run(
        self,
        io: &mut StreamIo<'_, impl DatagramBackend>,
        run: &mut Run<'_>,
        outcome: &mut Outcome,
        mut source: Source,
        fixed_buffer: bool,
    ) -> Result<()> {
        for datagram in &self.preamble {
            if io.socket.send(datagram).is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
                && self.entry.is_none()
            {
                return Err(Error::udp_port_closed());
            }
        }
        let sees_drops = !io.socket.is_shared() && io.socket.report_local_drops(true);
        let (layout, stops_on_icmp) = (self.layout, self.stops_on_icmp);
        let mut sending = Sending {
            waiter: Waiter::new(io.clock),
            trouble: None,
            refusals: Refusals::default(),
            send_error: None,
            queues_errors: sees_drops,
            layout,
            seed: self.load.seed,
            mixed: self.load.mix.is_some(),
            too_long_at: None,
            stops_on_icmp,
            entry: self.entry,
            sequence: 0,
            burst_weight: 0,
            batched: false,
            cork: Cork::default(),
            queue: SendQueue::new(io.socket, &self.load, fixed_buffer, run),
        };
        let result = self.send(io, run, &mut sending, &mut source);
        io.socket.report_local_drops(false);
        outcome.engine.fallbacks.extend(sending.queue.finish());
        let end = *run.timeline.end.get_or_insert(io.clock.now());
        count_late_drops(run, io.backend.finish());
        if sending.queue.holds_back() && self.load.amount.is_none() {
            let times = [run.timeline.start, run.timeline.start + run.timeline.timing.omit, end];
            let unrated = sending.refusals.unrated(sending.sequence, times);
            sending.sequence += unrated;
            run.meter.counts.datagrams += unrated;
            run.meter.counts.drops += unrated;
            run.meter.counts.write_errors += unrated;
        }
        outcome.trouble = sending.trouble;
        outcome.local.send_error = sending.send_error;
        outcome.fin = Some(Fin {
            layout,
            total: sending.sequence,
            sent: io.clock.wall.stamp(end),
            length: self.load.mix.map_or(self.load.block, |mix| mix.other_size()).as_usize(),
        });
        let segmented = io.backend.segmentation();
        outcome.engine.offload = segmented == Ok(true);
        outcome.engine.fallbacks.extend(segmented.err().map(|why| format!("GSO is off: {why}")));
        if matches!(self.load.pace, Pace::Steady { .. }) && sending.sequence > 0 {
            outcome.engine.burst =
                Some((sending.burst_weight as f64 / sending.sequence as f64).round() as u64);
        }
        let evidence = &mut outcome.local.evidence;
        evidence.drops = (sees_drops || sending.refusals.count > 0).then_some(0);
        evidence.drop_weight = (sending.batched && outcome.engine.offload).then_some(1.0);
        result
    }

    fn send(
        &self,
        io: &mut StreamIo<'_, impl DatagramBackend>,
        run: &mut Run<'_>,
        sending: &mut Sending<'_>,
        source: &mut Source,
    ) -> Result<()> {
        let size = self.load.block.as_usize();
        let room = io.backend.batch_limit();
        let mut buffer = self.lay_out(if self.load.mix.is_some() { 0 } else { room }, size, source);
        let mut mixed = self.load.mix.map(|mix| self.lay_out_mix(&mix, source, run.footprint.mix_bytes()));
        let mut schedule = SendSchedule::new(io.clock, run, self.load, true, room, self.smallest);
        let mut holds = self.entry.into_iter().flat_map(|entry| [entry.hold; 2]);
        let corks = run.tuning.has(Technique::Cork) && io.backend.capabilities().corks;
        loop {
            let (hold, backend) = (holds.next(), &io.backend);
            let batch = if self.trip_times { backend.message_limit() } else { backend.batch_limit() };
            let lead = if corks && hold.is_none() { sending.cork.lead() } else { Duration::ZERO };
            let Some(mut turn) = schedule.next(io.clock, run, room.min(batch), lead) else { break };
            if let Some(hold) = hold {
                io.clock.sleep(hold);
                turn.at = io.clock.now();
            }
            let (length, size) = fit(turn, size as u64, self.smallest as u64);
            let (mut length, size) = (length as usize, size as usize);
            if let Source::Input(input) = source {
                let timeout = run.timeout(io.clock, turn.at);
                let wanted = length.min(room * size);
                let Some(filled) = fill(input, &mut buffer[..wanted], size, self.header.len(), timeout)?
                else {
                    break;
                };
                length = filled;
            }
            if let Some((fields, (frame, previous_id, unsent))) = self.frame_fields.zip(schedule.frame()) {
                for (index, datagram) in buffer[..length].chunks_mut(size).enumerate() {
                    fields.write(
                        datagram,
                        frame,
                        previous_id,
                        unsent.saturating_sub((index * size) as u64) as u32,
                    );
                }
            }
            if !lead.is_zero() && length <= size {
                turn.at = sending.await_turn(io, run, &mut buffer[..length], turn.at)?;
            }
            // Reading the input takes time, and the stamp is to be the time of sending.
            let at = if matches!(source, Source::Input(_)) { io.clock.now() } else { turn.at };
            let blocked_before = run.meter.counts.blocked;
            let (mut unsent, mut now, mut go_on) = (length, at, true);
            // A burst that the user fixed may be longer than the buffer.
            while go_on && unsent > 0 {
                let (piece, (batch, each)) = match &mut mixed {
                    None => (unsent.min(room * size), (&mut buffer[..unsent.min(room * size)], size)),
                    Some(mixed) => {
                        let (batch, each) = mixed.next_run(sending.sequence, unsent.div_ceil(size));
                        (unsent.min(batch.len() / each * size), (batch, each))
                    }
                };
                go_on = sending.flush(io, run, batch, each, now, length.div_ceil(size))?;
                (unsent, now) = (unsent - piece, io.clock.now());
            }
            schedule.sent(
                io.clock,
                turn,
                length as u64,
                (run.meter.counts.blocked == blocked_before).then(|| now.since(turn.at)),
            );
            if !go_on || !run.keep_sending(now) {
                break;
            }
        }
        Ok(())
    }

    fn lay_out_mix(&self, mix: &SizeMix, source: &Source, most_bytes: usize) -> Mixed<'_> {
        let run_of = |size: usize| (size, usize::from(mix.window()).min(MIX_BUFFER.min(most_bytes) / size));
        let runs: Vec<_> = mix.parts().map(|(size, _)| run_of(size.as_usize())).collect();
        let lengths = runs.iter().map(|(size, count)| size * count);
        let buffers = if lengths.clone().sum::<usize>() <= most_bytes {
            runs.iter().map(|&(size, count)| self.lay_out(count, size, source)).collect()
        } else {
            vec![self.lay_out(1, lengths.max().unwrap_or(1), source)]
        };
        Mixed { order: MixOrder::of(mix), runs, buffers, header: &self.header }
    }

    /// `count` datagrams that lack only their numbers, with room for the last to grow.
    fn lay_out(&self, count: usize, size: usize, source: &Source) -> Vec<u8> {
        let mut buffer = vec![0; count * size + self.smallest];
        if let Some(pattern) = source.pattern() {
            buffer.chunks_mut(size).for_each(|datagram| datagram.copy_from_slice(&pattern[..datagram.len()]));
        }
        let header = &self.header[..self.header.len().min(size)];
        buffer
            .chunks_exact_mut(size)
            .take(count)
            .for_each(|datagram| datagram[..header.len()].copy_from_slice(header));
        buffer
    }
}

/// Counts datagrams that the backend had accepted, and that the host then dropped.
#[inline]
fn count_late_drops(run: &mut Run<'_>, datagrams: u64) {
    run.meter.counts.drops += datagrams;
    run.meter.counts.write_errors += datagrams;
}

/// Fills datagrams from the input, behind their headers. Returns the batch's length, or `None` at the end.
fn fill(
    input: &mut Input,
    batch: &mut [u8],
    size: usize,
    header: usize,
    timeout: Duration,
) -> Result<Option<usize>> {
    let mut length = 0;
    for datagram in batch.chunks_mut(size) {
        let whole = datagram.len();
        let payload = &mut datagram[header.min(whole)..];
        match input.fill(payload, timeout)? {
            None if length == 0 => return Ok(None),
            Some(filled) if filled == payload.len() => length += whole,
            None | Some(0) => break,
            Some(filled) => return Ok(Some(length + header + filled)),
        }
    }
    Ok(Some(length))
}

impl Mixed<'_> {
    /// Up to `most` datagrams of one size from `sequence` on, and that size.
    #[inline]
    fn next_run(&mut self, sequence: u64, most: usize) -> (&mut [u8], usize) {
        let (place, count) = self.order.run_at(sequence);
        let (size, longest) = self.runs[place];
        let is_shared = self.buffers.len() < self.runs.len();
        let batch =
            &mut self.buffers[if is_shared { 0 } else { place }][..count.min(most).min(longest) * size];
        if is_shared {
            let header = &self.header[..self.header.len().min(size)];
            for datagram in batch.chunks_mut(size) {
                datagram[..header.len()].copy_from_slice(header);
            }
        }
        (batch, size)
    }
}

impl Sending<'_> {
    /// Waits until `due`, and returns the time. If there is enough, the kernel builds the datagram meanwhile.
    #[inline]
    fn await_turn(
        &mut self,
        io: &mut StreamIo<'_, impl DatagramBackend>,
        run: &mut Run<'_>,
        datagram: &mut [u8],
        due: Moment,
    ) -> Result<Moment> {
        if self.cork.fits(due.since(io.clock.now())) {
            self.layout.stamp(datagram, datagram.len(), self.sequence, io.clock.wall.stamp(due));
            if self.cork.hold(io, datagram).is_err() {
                // An ICMP error is told only once, but has a copy in the queue. The send meets any other again.
                self.judge_queued_error(io, run)?;
            }
        }
        Ok(self.cork.wait(io, due))
    }

    /// Sends a whole batch, and says whether the sender is to go on.
    #[inline]
    fn flush(
        &mut self,
        io: &mut StreamIo<'_, impl DatagramBackend>,
        run: &mut Run<'_>,
        mut batch: &mut [u8],
        size: usize,
        began: Moment,
        burst: usize,
    ) -> Result<bool> {
        let mut now = began;
        self.batched |= burst > 1;
        while !batch.is_empty() {
            io.backend.limit_messages(self.queue.message_limit());
            let mut most = io.backend.batch_limit();
            if let Some(due) = self.queue.next_spaced(now) {
                let woken = self.waiter.until(io.clock, run, due, false);
                run.meter.counts.blocked += io.clock.now().since(now);
                let Some(woken) = woken else { return Ok(false) };
                (now, most) = (woken, 1);
            }
            let limit = batch.len().min(most * size);
            let unsent = if self.cork.release() { 0 } else { limit };
            self.layout.stamp(&mut batch[..unsent], size, self.sequence, io.clock.wall.stamp(now));
            self.seed.into_iter().for_each(|seed| seed.fill_datagrams(&mut batch[..unsent], size));
            let taken = match io.backend.send_batch(&batch[..unsent], size) {
                Ok(sent) => {
                    run.count(now, limit.min(sent * size), sent);
                    self.queue.sent(sent);
                    count_late_drops(run, io.backend.take_drops());
                    // The error that cut a batch short is not returned; an ICMP error's copy is in the queue.
                    if sent * size < limit {
                        self.judge_queued_error(io, run)?;
                    }
                    sent
                }
                Err(rejected) => match self.recover(io, run, rejected, now)? {
                    Recovery::Retry if !run.keep_trying(io.clock) => return Ok(false),
                    Recovery::Retry => 0,
                    Recovery::Dropped(datagrams) => {
                        run.count(now, limit.min(datagrams * size), 0);
                        run.meter.counts.drops += datagrams as u64;
                        datagrams
                    }
                    Recovery::Refused(datagrams) if !self.lose(io, run, datagrams as u64, now) => {
                        return Ok(false);
                    }
                    Recovery::Refused(datagrams) => datagrams,
                },
            };
            self.sequence += taken as u64;
            self.burst_weight += (taken * burst) as u64;
            run.meter.counts.datagrams = self.sequence;
            let rest = batch.len().min(taken * size);
            batch = &mut batch[rest..];
            if !batch.is_empty() {
                now = io.clock.now();
            }
        }
        Ok(true)
    }

    #[cold]
    fn recover(
        &mut self,
        io: &mut StreamIo<'_, impl DatagramBackend>,
        run: &mut Run<'_>,
        Rejected { error, datagrams }: Rejected,
        now: Moment,
    ) -> Result<Recovery> {
        if self.mixed && is_too_long(&error) {
            io.socket.take_queued_error();
            let again = self.too_long_at.replace(self.sequence) == Some(self.sequence);
            return Ok(if again { Recovery::Dropped(datagrams) } else { Recovery::Retry });
        }
        if is_out_of_buffers(&error) {
            if OUT_OF_BUFFERS_IS_A_DROP {
                run.advance(now);
                run.meter.counts.write_errors += datagrams as u64;
                self.queue.overflowed(now);
                // A paced stream offers its load, whatever becomes of it. Of several datagrams, some may have left.
                if !self.queue.holds_back() || datagrams > 1 {
                    return Ok(Recovery::Dropped(datagrams));
                }
            }
            io.clock.sleep(NO_BUFFERS_PAUSE);
        } else if is_transient(&error) {
            io.wait_for_room(run.timeout(io.clock, now))
                .map_err(|error| Error::io("cannot wait to send", &error))?;
            self.queue.filled(now);
            self.judge_queued_error(io, run)?;
        } else {
            // A firewall judges each datagram by itself, so another try would hide its drop.
            let filtered = error.kind() == io::ErrorKind::PermissionDenied;
            let from_icmp = io.socket.take_queued_error().is_some() || !(self.queues_errors || filtered);
            self.judge(io, run, &error, from_icmp)?;
            if (from_icmp || !filtered) && self.refusals.retries(self.sequence) {
                run.meter.counts.write_errors += 1;
                return Ok(Recovery::Retry);
            }
            self.send_error.get_or_insert_with(|| describe_error(&error));
            return Ok(Recovery::Refused(datagrams));
        }
        run.meter.counts.blocked += io.clock.now().since(now);
        Ok(Recovery::Retry)
    }

    /// Counts datagrams that the host refused, unless the stream ends before an unpaced sender would have sent them.
    #[cold]
    fn lose(
        &mut self,
        io: &mut StreamIo<'_, impl DatagramBackend>,
        run: &mut Run<'_>,
        count: u64,
        now: Moment,
    ) -> bool {
        let due = self.refusals.record(self.sequence, count, run.timeline.start, now);
        run.waited(now);
        let is_ahead = self.queue.holds_back() && due > now + REFUSED_AHEAD;
        if is_ahead && self.waiter.until(io.clock, run, due, false).is_none() {
            return false;
        }
        run.meter.counts.write_errors += count;
        run.meter.counts.drops += count;
        true
    }

    fn judge_queued_error(
        &mut self,
        io: &mut StreamIo<'_, impl DatagramBackend>,
        run: &mut Run<'_>,
    ) -> Result<()> {
        let Some(error) = io.socket.take_queued_error() else { return Ok(()) };
        run.meter.counts.write_errors += 1;
        self.judge(io, run, &error, true)
    }

    /// Passes over an error that may go away, such as a link that is down.
    fn judge(
        &mut self,
        io: &mut StreamIo<'_, impl DatagramBackend>,
        run: &Run<'_>,
        cause: &io::Error,
        from_icmp: bool,
    ) -> Result<()> {
        let error = || Error::io("cannot send to the peer", cause);
        let entering = self.entry.is_some() && io.clock.now() < run.timeline.start + Entry::GRACE;
        match ErrorKind::of(cause) {
            ErrorKind::Refused if entering => Ok(()),
            ErrorKind::Refused | ErrorKind::PeerGone => Err(Error::udp_port_closed()),
            _ if is_too_long(cause) && run.meter.counts.bytes == 0 && !self.mixed => {
                Err(Error::datagrams_too_long())
            }
            _ if self.stops_on_icmp && from_icmp => Err(error()),
            // The path's MTU has shrunk, and the kernel fragments from here on, if it may.
            _ if is_too_long(cause) => Ok(()),
            _ => {
                self.trouble.get_or_insert_with(error);
                Ok(())
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::seeded())]
        #[test]
        fn any_amount_is_met_exactly_with_room_for_every_header(amount in 18u64..5000, size in 18u64..200, batch in 1u64..9) {
            let mut remaining = amount;
            while remaining > 0 {
                let (length, each) = fit(Turn { at: Moment(0), bytes: remaining.min(batch * size), remaining }, size, 18);
                prop_assert!(length <= remaining && length <= batch * size + 18);
                prop_assert!(length > 0 && (length % each == 0 || length % each >= 18));
                remaining -= length;
            }
        }
    }
}
