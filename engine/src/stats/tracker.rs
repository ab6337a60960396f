//! Which datagrams of a stream arrived.

use std::collections::VecDeque;
use std::ops::Range;

/// Runs of missing datagrams that are remembered. One that is filled later than that stays lost.
const MAX_GAPS: usize = 16_384;

/// Keeps `expected = received + lost` exact, whatever the order of arrival.
#[derive(Clone, Debug)]
pub struct Tracker {
    expected: u64,
    lost: u64,
    reordered: u64,
    duplicates: u64,
    /// Ascending, and never grown: recording does not allocate.
    gaps: VecDeque<Range<u64>>,
    most_gaps: usize,
}

impl Default for Tracker {
    fn default() -> Self {
        Self::remembering(MAX_GAPS)
    }
}

impl Tracker {
    pub(crate) fn remembering(most_gaps: usize) -> Self {
        let gaps = VecDeque::with_capacity(most_gaps + 1);
        Self { expected: 0, lost: 0, reordered: 0, duplicates: 0, gaps, most_gaps }
    }

    /// Records an arrival, and says whether it is the first of that datagram.
    #[inline]
    pub fn record(&mut self, sequence: u64) -> bool {
        if sequence == self.expected {
            self.expected += 1;
            return true;
        }
        self.record_out_of_turn(sequence)
    }

    /// Records the next `count` datagrams.
    #[inline]
    pub fn record_in_order(&mut self, count: u64) {
        self.expected += count;
    }

    /// Records the arrival of each of `sequences`, and says how many were the first of their datagram.
    #[inline]
    pub fn record_run(&mut self, sequences: Range<u64>) -> u64 {
        if sequences.start != self.expected {
            return sequences.filter(|&sequence| self.record(sequence)).count() as u64;
        }
        self.expected = sequences.end;
        sequences.end - sequences.start
    }

    #[cold]
    fn record_out_of_turn(&mut self, sequence: u64) -> bool {
        if sequence > self.expected {
            self.expect(sequence);
            self.expected += 1;
            return true;
        }
        let index = self.gaps.partition_point(|gap| gap.end <= sequence);
        let Some(gap) = self.gaps.get(index).filter(|gap| gap.contains(&sequence)).cloned() else {
            self.duplicates += 1;
            return false;
        };
        match (gap.start..sequence, sequence + 1..gap.end) {
            (before, after) if before.is_empty() && after.is_empty() => drop(self.gaps.remove(index)),
            (before, after) if before.is_empty() => self.gaps[index] = after,
            (before, after) if after.is_empty() => self.gaps[index] = before,
            (before, after) => {
                self.gaps[index] = after;
                self.insert_gap(index, before);
            }
        }
        self.lost -= 1;
        self.reordered += 1;
        true
    }

    /// Learns that `total` datagrams were sent, so that those lost at the tail count.
    pub fn expect(&mut self, total: u64) {
        if total > self.expected {
            self.lost += total - self.expected;
            self.insert_gap(self.gaps.len(), self.expected..total);
            self.expected = total;
        }
    }

    fn insert_gap(&mut self, index: usize, gap: Range<u64>) {
        self.gaps.insert(index, gap);
        if self.gaps.len() > self.most_gaps {
            self.gaps.pop_front();
        }
    }

    /// The number of datagrams known to have been sent, which is also the next sequence number.
    #[inline]
    pub fn expected(&self) -> u64 {
        self.expected
    }

    /// The runs that are missing from `sequence` on, unless some may have been forgotten.
    pub(crate) fn missing_from(&self, sequence: u64) -> Option<impl Iterator<Item = Range<u64>> + Clone> {
        let remembered: u64 = self.gaps.iter().map(|gap| gap.end - gap.start).sum();
        let is_whole = remembered == self.lost || self.gaps.front().is_some_and(|gap| gap.start <= sequence);
        let later = self.gaps.iter().filter(move |gap| gap.end > sequence);
        is_whole.then(|| later.map(move |gap| gap.start.max(sequence)..gap.end))
    }

    pub fn lost(&self) -> u64 {
        self.lost
    }

    pub fn reordered(&self) -> u64 {
        self.reordered
    }

    pub fn duplicates(&self) -> u64 {
        self.duplicates
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;
    use std::collections::HashSet;

    #[test]
    fn a_duplicate_never_hides_a_loss() {
        let mut tracker = Tracker::default();
        let fresh: Vec<bool> =
            [0, 2, 2, 4, 1, 1].into_iter().map(|sequence| tracker.record(sequence)).collect();
        tracker.expect(7);
        assert_eq!(fresh, [true, true, false, true, true, false]);
        assert_eq!(
            (tracker.expected(), tracker.lost(), tracker.reordered(), tracker.duplicates()),
            (7, 3, 1, 2)
        );
    }

    #[test]
    fn endless_loss_takes_no_more_memory() {
        let mut tracker = Tracker::default();
        let capacity = tracker.gaps.capacity();
        assert!((0..100_000).all(|index| tracker.record(index * 2)));
        assert_eq!((tracker.lost(), tracker.gaps.capacity()), (99_999, capacity));
    }

    proptest! {
        #![proptest_config(crate::seeded())]
        #[test]
        fn a_run_counts_as_its_datagrams_do(runs in proptest::collection::vec((0u64..30, 0u64..8), 0..30)) {
            let (mut by_run, mut singly) = (Tracker::default(), Tracker::default());
            for (first, count) in runs {
                let new = (first..first + count).filter(|&sequence| singly.record(sequence)).count();
                prop_assert_eq!(by_run.record_run(first..first + count), new as u64);
                prop_assert_eq!(format!("{by_run:?}"), format!("{singly:?}"));
            }
        }

        #[test]
        fn it_agrees_with_a_set(arrivals in proptest::collection::vec(0u64..150, 0..300)) {
            let (mut tracker, mut seen, mut late) = (Tracker::default(), HashSet::new(), 0);
            for &sequence in &arrivals {
                let overtaken = seen.iter().any(|&earlier| earlier > sequence);
                let fresh = seen.insert(sequence);
                late += u64::from(fresh && overtaken);
                prop_assert_eq!(tracker.record(sequence), fresh);
            }
            tracker.expect(150);
            prop_assert_eq!(tracker.lost() as usize, 150 - seen.len());
            prop_assert_eq!(tracker.duplicates() as usize, arrivals.len() - seen.len());
            prop_assert_eq!(tracker.reordered(), late);
        }
    }
}
