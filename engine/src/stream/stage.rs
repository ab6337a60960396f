//! Has the kernel build a paced datagram early, so that little is left to do, and to vary, when it is due.

use std::io;
use std::time::Duration;

use super::run::Run;
use crate::backend::Backend;
use crate::sys::fast;
use crate::units::Moment;

/// A staged datagram carries the time that it is due. One that is later than this is built anew.
const STALE: Duration = Duration::from_micros(2);
/// The only way to take a staged datagram back is to make it too long.
static TOO_LONG: [u8; u16::MAX as usize] = [0; u16::MAX as usize];

#[derive(Debug, Default)]
pub(super) struct Stage {
    holds_datagram: bool,
    /// What staging has lately taken.
    cost: Duration,
}

impl Stage {
    /// How early a datagram is staged, where the gap allows.
    pub const LEAD: Duration = Duration::from_micros(50);

    /// Stages `datagram`, unless that could make it late.
    #[inline]
    pub fn offer(
        &mut self,
        run: &mut Run<'_>,
        backend: &mut impl Backend,
        datagram: &[u8],
        due: Moment,
    ) -> io::Result<()> {
        let now = run.clock.now();
        if due.since(now) <= self.cost * 2 + STALE {
            self.cost -= self.cost / 256;
            return Ok(());
        }
        backend.stage(datagram)?;
        self.cost = (self.cost * 7 + run.clock.now().since(now).min(Self::LEAD)) / 8;
        self.holds_datagram = true;
        Ok(())
    }

    /// Spins until `due`, and returns the time.
    #[inline]
    pub fn wait(&mut self, run: &mut Run<'_>, backend: &mut impl Backend, due: Moment) -> Moment {
        let from = run.clock.now();
        let now = run.spin(from, due);
        if now.since(due) > STALE && self.release() {
            let _ = backend.stage(&TOO_LONG);
            // An ICMP error that goes with the one just queued comes again for the next datagram.
            fast::take_queued_error(&run.link.socket);
            return run.clock.now();
        }
        now
    }

    /// Whether the kernel holds a datagram. If so, the caller lets it go.
    #[inline]
    pub fn release(&mut self) -> bool {
        std::mem::take(&mut self.holds_datagram)
    }
}
