//! Whose datagrams a UDP port's listeners had no room for.

use std::collections::{HashMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use crate::units::Moment;

/// A listener that drops is busy, so a stream whose start it dropped is opened within this time.
const MEMORY: Duration = Duration::from_secs(3);

/// The kernel counts drops without saying whose. They are of streams that have no socket yet, so each sender whose
/// streams open soon after is charged with them once. A report blames a host for no more than was lost.
#[derive(Default)]
pub(super) struct RecentDrops {
    counts: VecDeque<(Moment, u64)>,
    charged_until: HashMap<IpAddr, Moment>,
}

impl RecentDrops {
    pub fn note(&mut self, count: u64, now: Moment) {
        while self.counts.front().is_some_and(|&(at, _)| now.since(at) > MEMORY) {
            self.counts.pop_front();
        }
        self.charged_until.retain(|_, &mut until| now.since(until) <= MEMORY);
        if count > 0 {
            self.counts.push_back((now, count));
        }
    }

    /// The drops that a new stream from this sender answers for.
    pub fn charge(&mut self, sender: IpAddr) -> u64 {
        let Some(&(latest, _)) = self.counts.back() else { return 0 };
        let charged_until = self.charged_until.insert(sender, latest);
        self.counts.iter().filter(|&&(at, _)| Some(at) > charged_until).map(|(_, count)| count).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_sender_is_charged_once_and_only_for_recent_drops() {
        let (one, other) = (IpAddr::from([10, 0, 0, 1]), IpAddr::from([10, 0, 0, 2]));
        let mut drops = RecentDrops::default();
        drops.note(5, Moment(1));
        drops.note(0, Moment(2));
        assert_eq!([drops.charge(one), drops.charge(one)], [5, 0]);
        drops.note(2, Moment(3));
        assert_eq!([drops.charge(one), drops.charge(other)], [2, 7]);
        drops.note(0, Moment(4) + MEMORY);
        assert_eq!(drops.charge(IpAddr::from([10, 0, 0, 3])), 0);
    }
}
