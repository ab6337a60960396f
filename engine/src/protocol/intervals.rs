//! Lines up the intervals of a test's streams, so that those that are summed cover the same time.

use std::collections::VecDeque;

use crate::report::Figures;

/// One stream's intervals that have not been posted yet.
#[derive(Debug, Default)]
pub(crate) struct IntervalQueue {
    waiting: VecDeque<Figures>,
    posted: u64,
    /// How many of the stream's last intervals may be posted as one. `None` while more may come.
    joinable: Option<usize>,
}

impl IntervalQueue {
    pub fn push(&mut self, figures: Figures) {
        self.waiting.push_back(figures);
    }

    /// Adds the last ones. No more will come.
    pub fn close(&mut self, last: Vec<Figures>) {
        self.joinable.get_or_insert(last.len());
        self.waiting.extend(last);
    }

    fn is_pending(&self) -> bool {
        self.joinable.is_none() || !self.waiting.is_empty()
    }
}

/// The earliest interval of each stream that has one, once all have cut it. `K` names a stream.
pub(super) fn take_earliest<'a, K>(
    queues: impl Iterator<Item = (K, &'a mut IntervalQueue)>,
) -> Option<Vec<(K, Figures)>> {
    let mut due: Vec<_> = queues.filter(|(_, queue)| queue.is_pending()).collect();
    let ordinal = due.iter().map(|(_, queue)| queue.posted).min()?;
    due.retain(|(_, queue)| queue.posted == ordinal);
    if due.iter().any(|(_, queue)| queue.waiting.is_empty()) {
        return None;
    }
    let joins = due.iter().all(|(_, queue)| Some(queue.waiting.len()) <= queue.joinable);
    let samples = due.into_iter().filter_map(|(key, queue)| {
        queue.posted += 1;
        let taken = queue.waiting.drain(..if joins { queue.waiting.len() } else { 1 });
        Some((key, taken.reduce(|earlier, later| earlier.followed_by(later))?))
    });
    Some(samples.collect())
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    /// The spans that are posted, in tenths of a second, for streams that were planned to end at 4.
    fn posted(ends: &[u64]) -> Vec<Vec<(u128, u128)>> {
        let tenths = |count: u64| Duration::from_millis(100 * count);
        let queue = |&end: &u64| {
            let span = |start| Figures {
                start: tenths(start),
                end: tenths(end.min(start + 2)),
                ..Figures::default()
            };
            let (mut queue, mut spans) =
                (IntervalQueue::default(), Vec::from_iter((0..end).step_by(2).map(span)));
            let last = spans.split_off(if end < 9 { 1 } else { spans.len() - 1 });
            spans.into_iter().for_each(|figures| queue.push(figures));
            queue.close(last);
            queue
        };
        let mut queues: Vec<_> = ends.iter().map(queue).collect();
        let span =
            |(_, figures): (usize, Figures)| (figures.start.as_millis() / 100, figures.end.as_millis() / 100);
        std::iter::from_fn(|| take_earliest(queues.iter_mut().enumerate()))
            .map(|samples| samples.into_iter().map(span).collect())
            .collect()
    }

    #[test]
    fn a_short_overtime_is_part_of_the_last_interval() {
        assert_eq!(posted(&[4, 7]), [[(0, 2), (0, 2)], [(2, 4), (2, 7)]]);
    }

    #[test]
    fn one_streams_long_overtime_keeps_the_intervals_of_all_apart() {
        let expected: [&[_]; 5] =
            [&[(0, 2), (0, 2)], &[(2, 4), (2, 4)], &[(4, 6), (4, 6)], &[(6, 7), (6, 8)], &[(8, 10)]];
        assert_eq!(posted(&[7, 10]), expected);
    }

    #[test]
    fn an_interval_waits_for_every_stream_that_still_runs() {
        let mut queues = [IntervalQueue::default(), IntervalQueue::default()];
        queues[0].push(Figures::default());
        assert!(take_earliest(queues.iter_mut().enumerate()).is_none());
        queues[1].close(Vec::new());
        assert_eq!(take_earliest(queues.iter_mut().enumerate()).map(|samples| samples.len()), Some(1));
    }
}
