//! The TCP send loop.

use std::net::Shutdown;
use std::time::Duration;

use super::Order;
use super::cadence::{Cadence, Load, Pace};
use super::payload::{PATTERN_LEN, Source};
use super::run::{GRACE, Run, broken};
use crate::backend::{Backend, Work};
use crate::error::{Error, ErrorKind, Result};
use crate::sys::{self, cores, fast};
use crate::units::{BitRate, ByteCount};
use crate::wire::frames::{BURST_HEADER_LEN, Frame};

/// What a paced stream writes at once, where the user names no size: this much time's worth.
const PACED_WRITE: Duration = Duration::from_millis(1);
/// With little waiting in the socket, data leaves while it is in the cache, a test ends on time,
/// and a crowd takes less memory.
const MAX_UNSENT: ByteCount = ByteCount(128 << 10);
/// Where segments are large, as on loopback, the queue still holds this many.
const UNSENT_SEGMENTS: u64 = 64;
const FILLING_TIME: Duration = Duration::from_millis(100);
/// A sender that was held up itself has missed what the peer did meanwhile, so it watches this long to judge it.
const LEAST_WATCH: Duration = Duration::from_millis(500);
const MIN_PACED_WRITE: u64 = 1 << 10;
/// A larger segment is the loopback's, and crosses no wire.
const JUMBO_SEGMENT: ByteCount = ByteCount(16 << 10);
const ETHERNET_SEGMENT: ByteCount = ByteCount(1460);
/// The receiver expects a write for each block, and bears this much more silence.
const LONGEST_SEGMENT_GAP: Duration = Duration::from_secs(1);
/// A timed burst's size, where the user names none, as in iperf 2.
const BURST: ByteCount = ByteCount(128 << 10);

pub(crate) struct ByteSender {
    pub load: Load,
    pub source: Source,
    /// The protocol's header, which goes first.
    pub preamble: Vec<u8>,
    /// How much of the header, sent here or earlier, counts as data.
    pub header_data: ByteCount,
    /// Start each block, or each frame, with a header that carries its time.
    pub bursts: bool,
    pub ending: Ending,
}

/// What a sender does after its last write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    /// Sends a FIN, which is how a classic receiver learns of the end, and waits until all is acknowledged.
    HalfClose,
    /// Waits until all is acknowledged.
    Drain,
    /// The same, until told to finish: a real iperf3 client then stops reading.
    DrainUntilTold,
}

impl ByteSender {
    /// The size of a write, where the user names none. A paced sender rounds it to whole segments.
    pub fn choose_block(pace: Pace, bursts: bool) -> ByteCount {
        match pace {
            Pace::Steady { rate, .. } => {
                let most = if bursts { BURST.0 } else { PATTERN_LEN as u64 };
                ByteCount(rate.bytes_in(PACED_WRITE).0.clamp(MIN_PACED_WRITE, most))
            }
            _ if bursts => BURST,
            _ => ByteCount(PATTERN_LEN as u64),
        }
    }

    pub(super) fn work(&self, zerocopy: bool) -> Work {
        Work::SendBytes { zerocopy: self.source.pattern().filter(|_| zerocopy && !self.bursts) }
    }

    pub(super) fn run(mut self, run: &mut Run<'_>, backend: &mut impl Backend) -> Result<()> {
        let socket = &run.link.socket;
        if cores::is_crowded() {
            fast::limit_unsent(socket, MAX_UNSENT);
        } else if let Some(state) = run.state_if_near() {
            // On a longer path the queue is left to the kernel: it takes a whole window to ride out a pause.
            fast::limit_unsent(socket, MAX_UNSENT.max(ByteCount(state.mss.0 * UNSENT_SEGMENTS)));
        }
        run.link.send_all(&self.preamble, run.timing.idle_timeout).map_err(|error| broken(&error))?;
        run.meter.counts.bytes += self.header_data.0;
        if run.timing.omit.is_zero() {
            self.load.amount =
                self.load.amount.map(|amount| ByteCount(amount.0.saturating_sub(self.header_data.0)));
        }
        self.send(run, backend)?;
        if self.ending == Ending::Drain {
            self.complete_block(run, backend)?;
        }
        if run.control.order() == Order::Abort {
            run.link.reset_on_close();
            return Ok(());
        }
        if self.ending == Ending::HalfClose {
            run.link.socket.shutdown(Shutdown::Write).map_err(|error| broken(&error))?;
        }
        drain(run, self.ending).inspect_err(|_| run.link.reset_on_close())
    }

    /// Ends a timed stream on a whole block of the peer's, unless that would show in its time or its pace.
    fn complete_block(&self, run: &mut Run<'_>, backend: &mut impl Backend) -> Result<()> {
        let (Some(block), Some(pattern), None) =
            (self.load.peer_block, self.source.pattern(), self.load.amount)
        else {
            return Ok(());
        };
        let (sent, now) = (run.meter.counts.bytes, run.clock.now());
        let missing = ByteCount(sent.next_multiple_of(block.0) - sent);
        let harmless = ByteCount(sent / if matches!(self.load.pace, Pace::Flat) { 100 } else { 1000 });
        let filling = pattern.get(..missing.as_usize()).filter(|_| missing <= harmless);
        let Some(filling) = filling.filter(|_| run.control.order() == Order::Run) else { return Ok(()) };
        let planned = std::mem::replace(&mut run.deadline, now + FILLING_TIME);
        let written = run.write_all(backend, filling, now);
        run.deadline = planned;
        written.map(drop)
    }

    fn send(&mut self, run: &mut Run<'_>, backend: &mut impl Backend) -> Result<()> {
        if let (Pace::Steady { rate, burst: None }, true) = (self.load.pace, self.load.any_block) {
            let socket = &run.link.socket;
            let mss = sys::mss(socket).or_else(|| Some(sys::tcp_state(socket)?.mss)).filter(|mss| mss.0 > 0);
            self.load.block = whole_segments(self.load.block, mss.unwrap_or(ETHERNET_SEGMENT), rate);
        }
        let mut cadence = Cadence::new(run, self.load, false, 1, BURST_HEADER_LEN);
        let joins_blocks = self.load.any_block && !self.bursts && self.source.pattern().is_some();
        let block = if joins_blocks { PATTERN_LEN } else { self.load.block.as_usize() };
        let write = block.min(PATTERN_LEN);
        let mut own = match self.source.pattern() {
            Some(pattern) if self.bursts => pattern[..write.max(BURST_HEADER_LEN)].to_vec(),
            Some(_) => Vec::new(),
            None => vec![0; write],
        };
        let mut bursts = 0;
        while let Some(turn) = cadence.next(run, 1, Duration::ZERO)? {
            let (mut sent, mut go_on) = (0, true);
            while go_on && sent < turn.bytes {
                let now = turn.at.max(run.last_progress);
                let length = ByteCount(turn.bytes - sent).as_usize().min(block);
                match &mut self.source {
                    Source::Input(input) => {
                        let wanted = length.min(write);
                        let Some(filled) = input.fill(&mut own[..wanted], run.patience(now))? else {
                            return Ok(());
                        };
                        (sent, go_on) = (sent + filled as u64, run.write_all(backend, &own[..filled], now)?);
                        if filled < wanted {
                            break;
                        }
                    }
                    Source::Pattern(pattern) => {
                        let mut written = 0;
                        let starts_burst =
                            cadence.frame().is_none_or(|(frame, _, unsent)| unsent == u64::from(frame.size));
                        if self.bursts && starts_burst && length >= BURST_HEADER_LEN {
                            bursts += 1;
                            let alone = Frame { id: bursts, size: length as u32, ..Frame::default() };
                            let frame = cadence.frame().map_or(alone, |(frame, ..)| *frame);
                            frame.write_burst_header(&mut own, run.wall.stamp(now));
                            written = length.min(own.len());
                            go_on = run.write_all(backend, &own[..written], now)?;
                        }
                        while go_on && written < length {
                            let piece = (length - written).min(write);
                            go_on = run.write_all(backend, &pattern[..piece], now.max(run.last_progress))?;
                            written += piece;
                        }
                        sent += length as u64;
                    }
                }
            }
            cadence.sent(run, turn, sent, None);
            let now = run.clock.now();
            if !go_on || !run.keep_sending(now)? {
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

/// Waits until the peer has acknowledged everything. That time is part of the transfer.
fn drain(run: &mut Run<'_>, ending: Ending) -> Result<()> {
    let socket = &run.link.socket;
    let state = sys::tcp_state(socket).unwrap_or_default();
    let mut end = run.end.unwrap_or_else(|| run.clock.now());
    let (mut least, mut moved_at, began) = (None, run.last_progress, run.clock.now());
    let mut pause = Duration::from_micros(50) * cores::crowding().min(200) as u32;
    // The FIN takes up one byte.
    while let Some(queued) = sys::unacknowledged(socket).filter(|queued| queued.0 > 1) {
        let now = run.clock.now();
        if ending == Ending::DrainUntilTold && run.control.order() == Order::Finish {
            // The peer may yet read some of it, and must not seem to have received more than was sent.
            run.meter.counts_queued = true;
            break;
        }
        if let Ok(Some(error)) = socket.take_error() {
            return Err(broken(&error));
        }
        if least.replace(queued).is_some_and(|before| queued < before) {
            moved_at = now;
        }
        // A test that was told to stop, or whose time is up, does not wait long for a dead link.
        let hurried = now >= run.deadline || run.control.order() != Order::Run;
        // In a crowd one stream can wait long for its turn, but the link lives while any moves.
        let dead = now.since(run.cues.delivered(moved_at)) > GRACE + state.rtt * 4;
        let idle = now.since(moved_at) > run.timing.idle_timeout;
        if (idle || (hurried && dead)) && now.since(began) > LEAST_WATCH {
            run.end = Some(now.min(run.deadline));
            let silence = now.since(moved_at).as_secs_f64();
            return Err(Error::new(
                ErrorKind::PeerGone,
                format!("the peer acknowledged nothing for {silence:.1} s"),
            ));
        }
        if run.control.order() == Order::Abort {
            break;
        }
        // The last two segments may only be waiting for a delayed acknowledgement.
        if queued.0 > 2 * state.mss.0 + 1 {
            end = now;
            run.advance(now);
        }
        std::thread::sleep(pause);
        pause = (pause + pause / 8).min(Duration::from_millis(10));
    }
    run.cues.delivered(run.clock.now());
    run.end = Some(end);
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
