//! How hard a paced sender works off its lateness. A lone stall is repaid gently, and in part. A sender on a busy host
//! or under a quota has its core for only a share of the time, and must send faster in that share to hold the rate.

use std::time::Duration;

use crate::units::Moment;

/// A turn that begins this late has lost its core.
const STALL: Duration = Duration::from_millis(1);
/// Stalls recur if they come closer than this. A quota's period is usually 100 ms.
const RECURRENCE: Duration = Duration::from_millis(250);
/// Lateness beyond this is forgiven, and shows as a rate that was not reached.
const MAX_DEBT: Duration = Duration::from_millis(50);
const MAX_RECURRING_DEBT: Duration = Duration::from_millis(250);
const MAX_DOUBLINGS: u32 = 4;

#[derive(Clone, Debug, Default)]
pub(super) struct CatchUp {
    /// When the last stall ended, while another would recur.
    last_stall: Option<Moment>,
    /// The stalls since the first that found the sender far behind, or further than the one before did.
    unrepaid: u32,
    owed_at_last_stall: Duration,
    /// What was forgiven of the first, which is owed after all if they recur.
    on_probation: Duration,
    recurs: bool,
}

impl CatchUp {
    /// How many times its usual burst the sender may send while it is behind.
    #[inline]
    pub fn factor(&self) -> usize {
        1 << self.unrepaid.saturating_sub(1).min(MAX_DOUBLINGS)
    }

    /// Notes a turn that began `at` this moment, and was `due` when the sender was behind by `owed`. Returns the
    /// nanoseconds to forgive.
    #[inline]
    pub fn turn(&mut self, at: Moment, due: Moment, owed: Duration) -> f64 {
        if self.last_stall.is_some_and(|last| due.since(last) > RECURRENCE) {
            *self = Self::default();
        }
        let mut revived = Duration::ZERO;
        if at.since(due) > STALL && self.last_stall.replace(at).is_some() {
            self.recurs = true;
            // A large debt that only stays as it is would be missing at the end.
            let is_losing = owed > (self.owed_at_last_stall + STALL).min(MAX_DEBT / 2);
            self.unrepaid = self.unrepaid.saturating_add(u32::from(is_losing));
            revived = std::mem::take(&mut self.on_probation);
            self.owed_at_last_stall = owed + revived;
        }
        let most = if self.recurs { MAX_RECURRING_DEBT } else { MAX_DEBT };
        let forgiven = (owed + at.since(due) + revived).saturating_sub(most);
        if !self.recurs && at.since(due) < RECURRENCE / 2 {
            self.on_probation = self.on_probation.max(forgiven);
        }
        forgiven.as_nanos() as f64 - revived.as_nanos() as f64
    }
}
