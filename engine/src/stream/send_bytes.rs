//! The TCP send loop.

use std::io;
use std::time::Duration;

use super::control::Order;
use super::payload::Source;
use super::run::{Run, broken};
use super::send_schedule::SendSchedule;
use super::write::Writer;
use crate::backend::ByteBackend;
use crate::backend::stream_io::StreamIo;
use crate::error::{Error, ErrorKind, Result};
use crate::plan::Technique;
use crate::task::{ByteSender, Ending, PATTERN_LEN, Pace};
use crate::units::{BitRate, ByteCount, Seconds};
use crate::wire::frames::{BURST_HEADER_LEN, Frame};

const FILLING_TIME: Duration = Duration::from_millis(100);
/// The longest that a receiver holds an acknowledgement back.
const DELAYED_ACK: Duration = Duration::from_millis(200);
/// A larger segment is the loopback's, and crosses no wire.
const JUMBO_SEGMENT: ByteCount = ByteCount(16 << 10);
const SMALL_WRITES_TURN: usize = 16 << 10;
const ETHERNET_SEGMENT: ByteCount = ByteCount(1460);
/// The receiver expects a write for each block, and bears this much more silence.
const LONGEST_SEGMENT_GAP: Duration = Duration::from_secs(1);

impl ByteSender {
    pub(super) fn run(
        mut self,
        io: &mut StreamIo<'_, impl ByteBackend>,
        run: &mut Run<'_>,
        mut source: Source,
    ) -> Result<()> {
        let mss = io.socket.mss().unwrap_or(ETHERNET_SEGMENT);
        if let (Pace::Steady { rate, burst: None }, true) = (self.load.pace, self.load.any_block) {
            self.load.block = whole_segments(self.load.block, mss, rate);
        }
        // A paced block that the peer counts only whole is not left half written.
        let whole =
            self.load.peer_block.filter(|_| !matches!(self.load.pace, Pace::Flat)).unwrap_or_default();
        run.meter.counts_queued = self.sends_messages;
        if self.sends_messages && io.socket.send_buffer().is_ok_and(|room| self.load.block.as_usize() > room)
        {
            let message = "an SCTP message must fit the send buffer; use smaller blocks, or a larger window";
            return Err(Error::new(ErrorKind::Unsupported, message));
        }
        io.socket.send_all(&self.preamble, FILLING_TIME).map_err(|error| broken(&error))?;
        let mut writer = Writer::new(io.socket, run, whole.max(mss + mss));
        if let Some(size) = self.prefetch {
            writer.set_prefetch(io.socket, size);
        }
        run.meter.counts.bytes += self.header_data.0;
        self.send(io, run, &mut writer, &mut source)?;
        if self.ending == Ending::Drain {
            self.complete_block(io, run, &mut writer, &source)?;
        }
        if run.control.order() != Order::Abort && self.ending != Ending::Drain {
            io.socket.half_close().map_err(|error| broken(&error))?;
        } else {
            io.socket.push();
        }
        let drained = drain(io, run, self.ending);
        if drained.is_err() || run.control.order() == Order::Abort {
            io.socket.reset_on_close();
        }
        drained
    }

    /// Ends a timed stream on a whole block of the peer's, unless that would show in its time or its pace.
    fn complete_block(
        &self,
        io: &mut StreamIo<'_, impl ByteBackend>,
        run: &mut Run<'_>,
        writer: &mut Writer,
        source: &Source,
    ) -> Result<()> {
        let (Some(block), Some(pattern), None) = (self.load.peer_block, source.pattern(), self.load.amount)
        else {
            return Ok(());
        };
        let (sent, now) = (run.meter.counts.bytes, io.clock.now());
        let missing = ByteCount(sent.next_multiple_of(block.0) - sent);
        let harmless = ByteCount(sent / if matches!(self.load.pace, Pace::Flat) { 100 } else { 1000 });
        let filling = pattern.get(..missing.as_usize()).filter(|_| missing <= harmless);
        let Some(filling) = filling.filter(|_| run.control.order() == Order::Run) else { return Ok(()) };
        let planned = std::mem::replace(&mut run.timeline.deadline, now + FILLING_TIME);
        let written = writer.write_all(io, run, filling, now);
        run.timeline.deadline = planned;
        written.map(drop)
    }

    fn send(
        &self,
        io: &mut StreamIo<'_, impl ByteBackend>,
        run: &mut Run<'_>,
        writer: &mut Writer,
        source: &mut Source,
    ) -> Result<()> {
        let mut schedule = SendSchedule::new(io.clock, run, self.load, false, 1, BURST_HEADER_LEN);
        let joins_blocks = self.load.any_block && !self.bursts && source.pattern().is_some();
        let block = if joins_blocks { PATTERN_LEN } else { self.load.block.as_usize() };
        let write = block.min(PATTERN_LEN);
        let own_len = write.min(run.footprint.block_bytes());
        let mut own = match source {
            Source::Pattern(pattern) if self.bursts => pattern[..own_len.max(BURST_HEADER_LEN)].to_vec(),
            Source::Input(_) => vec![0; own_len],
            _ => Vec::new(),
        };
        // Each turn reads the clock, which shows beside a small write.
        let blocks =
            if self.bursts || self.prefetch.is_some() { 1 } else { (SMALL_WRITES_TURN / block).max(1) };
        let (mut bursts, began_with_sendfile) = (0, run.tuning.has(Technique::Sendfile));
        while writer.await_room(io, run)?
            && let Some(turn) = schedule.next(io.clock, run, blocks, Duration::ZERO)
        {
            run.retune();
            if began_with_sendfile && !run.tuning.has(Technique::Sendfile) {
                io.backend.stop_sending_file();
            }
            let (mut sent, mut go_on) = (0, true);
            while go_on && sent < turn.bytes {
                let now = turn.at.max(run.timeline.last_progress);
                let length = ByteCount(turn.bytes - sent).as_usize().min(block);
                let began = run.meter.write_time.is_some().then(|| io.clock.now());
                match source {
                    Source::Input(input) => {
                        let wanted = length.min(own.len());
                        let Some(filled) = input.fill(&mut own[..wanted], run.timeout(io.clock, now))? else {
                            return Ok(());
                        };
                        (sent, go_on) =
                            (sent + filled as u64, writer.write_all(io, run, &own[..filled], now)?);
                        if filled < wanted {
                            break;
                        }
                    }
                    Source::Seeded(pattern) => {
                        let piece = pattern.take(length.min(pattern.most()));
                        (sent, go_on) = (sent + piece.len() as u64, writer.write_all(io, run, piece, now)?);
                    }
                    Source::Pattern(pattern) => {
                        let mut written = 0;
                        let starts_burst =
                            schedule.frame().is_none_or(|(frame, _, unsent)| unsent == u64::from(frame.size));
                        if self.bursts && starts_burst && length >= BURST_HEADER_LEN {
                            bursts += 1;
                            let alone = Frame { id: bursts, size: length as u32, ..Frame::default() };
                            let frame = schedule.frame().map_or(alone, |(frame, ..)| *frame);
                            frame.write_burst_header(&mut own, io.clock.wall.stamp(now));
                            written = length.min(own.len());
                            go_on = writer.write_all(io, run, &own[..written], now)?;
                        }
                        while go_on && written < length {
                            let piece = (length - written).min(write);
                            go_on = writer.write_all(
                                io,
                                run,
                                &pattern[..piece],
                                now.max(run.timeline.last_progress),
                            )?;
                            written += piece;
                        }
                        sent += length as u64;
                    }
                }
                if let Some((times, began)) = run.meter.write_time.as_mut().zip(began) {
                    times.record(Seconds(io.clock.now().since(began).as_secs_f64()));
                }
            }
            schedule.sent(io.clock, turn, sent, None);
            let now = io.clock.now();
            if !go_on || !run.keep_sending(now) {
                break;
            }
        }
        Ok(())
    }
}

/// The paced write nearest below `block` that fills its segments. Short ones would pass a path that drops full ones.
fn whole_segments(block: ByteCount, mss: ByteCount, rate: BitRate) -> ByteCount {
    let bearable = rate.bytes_in(LONGEST_SEGMENT_GAP).max(ByteCount(2 * block.0));
    if mss > bearable.min(JUMBO_SEGMENT) { block } else { ByteCount((block.0 / mss.0).max(1) * mss.0) }
}

fn is_hang_up(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::ConnectionReset | io::ErrorKind::BrokenPipe)
}

/// Waits until the peer has acknowledged everything. That time is part of the transfer.
fn drain<B>(io: &mut StreamIo<'_, B>, run: &mut Run<'_>, ending: Ending) -> Result<()> {
    let mss = io.socket.tcp_state().unwrap_or_default().mss;
    let (mut end, mut pause) = (
        run.timeline.end.unwrap_or_else(|| io.clock.now()),
        Duration::from_micros(50) * io.clock.threads_per_core().min(200),
    );
    let mut before = io.socket.unacknowledged();
    // The FIN takes up one byte.
    while let Some(queued) = before.filter(|queued| queued.0 > 1) {
        match run.control.order() {
            Order::Abort => break,
            // The peer may yet read some of it, and must not seem to have received more than was sent.
            Order::Finish if ending == Ending::HalfCloseUntilTold => {
                run.meter.counts_queued = true;
                break;
            }
            _ => io.clock.sleep(pause),
        }
        match io.socket.take_error() {
            Some(error) if ending == Ending::HalfCloseUntilDropped && is_hang_up(&error) => break,
            Some(error) => return Err(broken(&error)),
            None => {}
        }
        let now = io.clock.now();
        (before, pause) = (io.socket.unacknowledged(), (pause + pause / 8).min(Duration::from_millis(10)));
        if before >= Some(queued) {
            run.waited(now);
            continue;
        }
        // The last two segments may only have waited for a delayed acknowledgement.
        end = end.max(if queued.0 > 2 * mss.0 + 1 { now } else { now - DELAYED_ACK });
        run.meter.queued = Some(queued);
        run.count(end, 0, 0);
        run.meter.queued = None;
    }
    run.timeline.end = Some(end);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_paced_write_is_whole_segments_unless_the_receiver_could_not_wait_for_one() {
        let write = |rate, mss| {
            let block = ByteSender::choose_block(Pace::at(Some(BitRate(rate)), None), false);
            whole_segments(block, ByteCount(mss), BitRate(rate)).0
        };
        assert_eq!([1000, 1_000_000, 100_000_000].map(|rate| write(rate, 1448)), [1448, 1448, 8 * 1448]);
        assert_eq!([1000, 100_000, 1_000_000_000].map(|rate| write(rate, 8948)), [1024, 8948, 13 * 8948]);
        assert_eq!([write(1_000_000, 500), write(1_000_000, 65_483)], [1000, 1024]);
    }
}
