//! Matches what a client hears later, from the receiver and from its probes, with the intervals that it has reported.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::report::{Feedback, Figures, RoundTrips};

/// Intervals that may wait for their other half, at either end. Past that, the oldest goes without.
pub(super) const MAX_WAITING: usize = 4096;

#[derive(Debug, Default)]
pub(crate) struct FeedbackQueue {
    /// The server's intervals are to come.
    pub awaits_receiver: bool,
    /// The probes' are.
    pub awaits_probes: bool,
    reported: VecDeque<Feedback>,
    /// The number of the first of those.
    next: u64,
    received: BTreeMap<u64, Figures>,
    /// Each with its interval's end.
    probed: VecDeque<(Duration, Option<RoundTrips>)>,
    /// The losses that the intervals have shown since the warm-up.
    lost: u64,
    /// One of them never came.
    has_gaps: bool,
}

impl FeedbackQueue {
    /// The client has reported its next interval.
    pub fn reported(&mut self, own: &Figures) {
        let Figures { start, end, omitted, .. } = *own;
        self.reported.push_back(Feedback { start, end, omitted, received: None, round_trips: None });
    }

    pub fn received(&mut self, first: u64, intervals: Vec<Figures>) {
        for (number, figures) in (first.min(u64::MAX / 2)..).zip(intervals) {
            if number >= self.next && self.received.len() < 2 * MAX_WAITING {
                self.received.insert(number, figures);
            }
        }
    }

    pub fn probed(&mut self, end: Duration, round_trips: Option<RoundTrips>) {
        if self.probed.len() == MAX_WAITING {
            self.probed.pop_front();
        }
        self.probed.push_back((end, round_trips));
    }

    fn take_first(&mut self) -> Option<Feedback> {
        let mut feedback = self.reported.pop_front()?;
        feedback.received = self.received.remove(&self.next);
        self.next += 1;
        if !feedback.omitted {
            self.has_gaps |= feedback.received.is_none();
            self.lost +=
                feedback.received.as_ref().and_then(|figures| figures.datagrams).unwrap_or_default().lost;
            while let Some((end, round_trips)) = self.probed.pop_front() {
                if end > feedback.start {
                    feedback.round_trips = round_trips;
                    break;
                }
            }
        }
        Some(feedback)
    }

    /// The earliest interval, if all that is to come of it has. The newest is kept unless `more_follow`.
    pub fn take_whole(&mut self, more_follow: bool) -> Option<Feedback> {
        let first = self.reported.front().filter(|_| more_follow || self.reported.len() > 1)?;
        let lacks_receiver = self.awaits_receiver && self.received.is_empty();
        let is_probed = first.omitted || self.probed.back().is_some_and(|&(end, _)| end > first.start);
        let waits = lacks_receiver || (self.awaits_probes && !is_probed);
        if waits && self.reported.len() <= MAX_WAITING { None } else { self.take_first() }
    }

    /// All that is left at the end. The last interval takes what the receiver got after it, and the datagrams that
    /// were lost behind the last one to arrive, which only the `total` shows.
    pub fn take_rest(&mut self, total: Option<&Figures>) -> Vec<Feedback> {
        let mut rest: Vec<_> = std::iter::from_fn(|| self.take_first()).collect();
        let Some(last) = rest.iter_mut().rev().find_map(|feedback| feedback.received.as_mut()) else {
            return rest;
        };
        for later in std::mem::take(&mut self.received).into_values() {
            self.lost += later.datagrams.unwrap_or_default().lost;
            *last = last.followed_by(later);
        }
        let all = total.and_then(|total| total.datagrams).filter(|_| !self.has_gaps);
        if let (Some(counts), Some(all)) = (&mut last.datagrams, all) {
            counts.lose_tail(all.lost.saturating_sub(self.lost));
        }
        rest
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::DatagramFigures;
    use crate::units::ByteCount;

    fn second(number: u64, bytes: u64, lost: u64) -> Figures {
        Figures {
            start: Duration::from_secs(number),
            end: Duration::from_secs(number + 1),
            bytes: ByteCount(bytes),
            datagrams: Some(DatagramFigures { total: bytes + lost, lost, ..DatagramFigures::default() }),
            ..Figures::default()
        }
    }

    fn queue(reported: u64) -> FeedbackQueue {
        let mut queue = FeedbackQueue { awaits_receiver: true, ..FeedbackQueue::default() };
        for number in 0..reported {
            queue.reported(&second(number, 10, 0));
        }
        queue
    }

    fn counts(feedback: &Feedback) -> (u64, Option<(u64, u64)>) {
        let received = feedback.received.as_ref();
        (feedback.start.as_secs(), received.map(|figures| (figures.bytes.0, figures.datagrams.unwrap().lost)))
    }

    #[test]
    fn what_an_outage_held_up_lands_in_its_own_intervals() {
        let mut queue = queue(3);
        assert!(queue.take_whole(true).is_none());
        queue.received(0, vec![second(0, 10, 0), second(1, 0, 0)]);
        let taken: Vec<_> = std::iter::from_fn(|| queue.take_whole(true)).collect();
        assert_eq!(taken.iter().map(counts).collect::<Vec<_>>(), [(0, Some((10, 0))), (1, Some((0, 0)))]);
    }

    #[test]
    fn the_last_interval_takes_the_drain_and_the_lost_tail() {
        let mut queue = queue(2);
        queue.received(0, vec![second(0, 5, 1), second(1, 5, 1), second(2, 4, 1)]);
        assert!(queue.take_whole(false).is_some() && queue.take_whole(false).is_none());
        let rest = queue.take_rest(Some(&second(0, 14, 6)));
        assert_eq!(rest.iter().map(counts).collect::<Vec<_>>(), [(1, Some((9, 5)))]);
    }

    #[test]
    fn an_interval_that_never_came_is_unknown_and_its_loss_goes_to_no_other() {
        let mut queue = queue(2);
        queue.received(1, vec![second(1, 10, 0)]);
        let rest = queue.take_rest(Some(&second(0, 14, 6)));
        assert_eq!(rest.iter().map(counts).collect::<Vec<_>>(), [(0, None), (1, Some((10, 0)))]);
    }

    #[test]
    fn a_silent_server_costs_bounded_memory() {
        let mut queue = queue(MAX_WAITING as u64 + 2);
        assert_eq!(std::iter::from_fn(|| queue.take_whole(true)).count(), 2);
    }
}
