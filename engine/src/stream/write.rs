//! Writes to a TCP stream, in pieces that keep its queue short and leave other streams their turns.

use std::io;
use std::time::Duration;

use super::run::{Run, broken};
use super::unsent::UnsentLimit;
use crate::backend::ByteBackend;
use crate::backend::stream_io::{StreamIo, StreamSocket, may_write_again};
use crate::error::Result;
use crate::plan::Technique;
use crate::units::{ByteCount, Moment};

/// What a sender that takes turns writes before it gives up its core. The scheduler's own turns are so long that a
/// thousand streams take seconds to go round: some starve, the sockets fill the memory, and the test ends late.
const TURN: usize = 256 << 10;

#[derive(Default)]
pub(super) struct Writer {
    unsent: Option<UnsentLimit>,
    /// The user has bounded what waits to be sent.
    has_prefetch: bool,
}

impl Writer {
    /// `least` is what may always be left unsent.
    pub fn new(socket: StreamSocket<'_>, run: &Run<'_>, least: ByteCount) -> Self {
        let most = run.tuning.has(Technique::Turns).then_some(ByteCount(TURN as u64 / 2));
        let unsent = UnsentLimit::new(least, most, run.timeline.start);
        if run.tuning.has(Technique::NotsentLowat) {
            socket.limit_unsent(unsent.limit());
        }
        Self { unsent: Some(unsent), has_prefetch: false }
    }

    pub fn set_prefetch(&mut self, socket: StreamSocket<'_>, size: ByteCount) {
        socket.limit_unsent(Some(size));
        self.has_prefetch = size.0 > 0;
    }

    /// With a prefetch, waits until a write would be taken, so that the data does not age behind its time stamp. Says
    /// whether the sender is to go on.
    #[inline]
    pub fn await_room(&self, io: &mut StreamIo<'_, impl ByteBackend>, run: &mut Run<'_>) -> Result<bool> {
        if !self.has_prefetch {
            return Ok(true);
        }
        loop {
            let now = io.clock.now();
            if io.socket.wait_for_room(run.timeout(io.clock, now)).map_err(|error| broken(&error))? {
                return Ok(true);
            }
            if !run.keep_trying(io.clock) {
                return Ok(false);
            }
        }
    }

    #[inline]
    fn largest_write(&self, run: &Run<'_>) -> usize {
        let Some(unsent) = &self.unsent else { return usize::MAX };
        let only_if = |applies: bool, bound: usize| if applies { bound } else { usize::MAX };
        only_if(run.tuning.has(Technique::NotsentLowat), unsent.largest_write())
            .min(only_if(run.tuning.has(Technique::Turns), TURN))
    }

    #[inline]
    fn write_once(
        &self,
        io: &mut StreamIo<'_, impl ByteBackend>,
        run: &Run<'_>,
        piece: &[u8],
        timeout: Duration,
    ) -> io::Result<usize> {
        let polls = self.unsent.as_ref().is_some_and(UnsentLimit::needs_polling);
        if polls && run.tuning.has(Technique::NotsentLowat) && !io.socket.wait_for_room(timeout)? {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        io.backend.write(piece, timeout)
    }

    /// Writes all of `bytes` to a TCP stream, and says whether the sender is to go on.
    #[inline]
    pub fn write_all(
        &mut self,
        io: &mut StreamIo<'_, impl ByteBackend>,
        run: &mut Run<'_>,
        mut bytes: &[u8],
        mut now: Moment,
    ) -> Result<bool> {
        while !bytes.is_empty() {
            let piece = &bytes[..bytes.len().min(self.largest_write(run))];
            match self.write_once(io, run, piece, run.timeout_within(io.clock.tick(), now)) {
                Ok(written) => {
                    // The kernel took these before any cut that is now due, and the cut asks it what is unsent.
                    run.meter.counts.bytes += written as u64;
                    now = io.clock.now();
                    run.count(now, 0, 1);
                    bytes = &bytes[written..];
                    if let Some(unsent) = &mut self.unsent
                        && unsent.wrote(written, now)
                        && run.tuning.has(Technique::NotsentLowat)
                    {
                        io.socket.limit_unsent(unsent.limit());
                    }
                    if run.tuning.has(Technique::Turns)
                        && run.meter.counts.bytes % (TURN as u64) < written as u64
                    {
                        io.clock.yield_core();
                        // The test may have ended while the others had their turns.
                        now = io.clock.now();
                    }
                    if !run.keep_sending(now) {
                        return Ok(false);
                    }
                }
                Err(error) if !may_write_again(&error) => return Err(broken(&error)),
                Err(_) if !run.keep_trying(io.clock) => return Ok(false),
                Err(_) => now = io.clock.now(),
            }
        }
        Ok(true)
    }
}
