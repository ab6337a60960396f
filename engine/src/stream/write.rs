//! Writes to a TCP stream, in pieces that keep its queue short and leave other streams their turns.

use super::run::{Run, broken};
use super::unsent::UnsentLimit;
use crate::backend::Backend;
use crate::backend::stream_io::{StreamIo, may_write_again};
use crate::error::Result;
use crate::units::Moment;

/// What an oversubscribed sender writes before it gives up its core. The scheduler's own turns are so long that a
/// thousand streams take seconds to go round: some starve, the sockets fill the memory, and the test ends late.
const OVERSUBSCRIBED_TURN: usize = 256 << 10;

#[derive(Default)]
pub(super) struct Writer {
    pub unsent: Option<UnsentLimit>,
}

impl Writer {
    /// Writes all of `bytes` to a TCP stream, and says whether the sender is to go on.
    #[inline]
    pub fn write_all(
        &mut self,
        io: &mut StreamIo<'_, impl Backend>,
        run: &mut Run<'_>,
        mut bytes: &[u8],
        mut now: Moment,
    ) -> Result<bool> {
        while !bytes.is_empty() {
            let oversubscribed = io.clock.is_oversubscribed();
            let most = self.unsent.as_ref().map_or(usize::MAX, UnsentLimit::largest_write);
            let piece =
                &bytes[..bytes.len().min(if oversubscribed { most.min(OVERSUBSCRIBED_TURN) } else { most })];
            match io.backend.write(piece, run.timeout(io.clock, now)) {
                Ok(written) => {
                    // The kernel took these before any cut that is now due, and the cut asks it what is unsent.
                    run.meter.counts.bytes += written as u64;
                    now = io.clock.now();
                    run.count(now, 0, 1);
                    bytes = &bytes[written..];
                    if let Some(unsent) = &mut self.unsent
                        && unsent.wrote(written, now)
                    {
                        io.socket.limit_unsent(unsent.limit());
                    }
                    if oversubscribed
                        && run.meter.counts.bytes % (OVERSUBSCRIBED_TURN as u64) < written as u64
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
