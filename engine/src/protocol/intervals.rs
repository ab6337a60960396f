//! Lines up the intervals of a test's streams, so that those that are summed cover the same time.

use std::collections::VecDeque;
use std::time::Duration;

use crate::report::Figures;

/// One stream's intervals of one length that have not been posted yet. The stream may cut them in pieces, for
/// intervals of another length.
#[derive(Debug)]
pub(crate) struct IntervalQueue {
    /// Without one, none are wanted.
    length: Option<Duration>,
    omit: Duration,
    unfinished: Option<Figures>,
    waiting: VecDeque<Figures>,
    posted: u64,
    /// How many of the stream's last intervals may be posted as one. `None` while more may come.
    joinable: Option<usize>,
}

impl IntervalQueue {
    pub fn new(length: Option<Duration>, omit: Duration) -> Self {
        let joinable = length.is_none().then_some(0);
        Self { length, omit, unfinished: None, waiting: VecDeque::new(), posted: 0, joinable }
    }

    pub fn push(&mut self, piece: Figures) {
        let Some(length) = self.length else { return };
        let ends_warm_up = piece.omitted && piece.end == self.omit;
        let is_whole = ends_warm_up || piece.end.as_nanos().is_multiple_of(length.as_nanos());
        let figures = match self.unfinished.take() {
            Some(earlier) => earlier.followed_by(piece),
            None => piece,
        };
        if is_whole { self.waiting.push_back(figures) } else { self.unfinished = Some(figures) }
    }

    /// Adds the last pieces. No more will come.
    pub fn close(&mut self, last: Vec<Figures>) {
        let before = self.waiting.len();
        for piece in last {
            self.push(piece);
        }
        self.waiting.extend(self.unfinished.take());
        self.joinable.get_or_insert(self.waiting.len() - before);
    }

    pub fn waiting(&self) -> usize {
        self.waiting.len()
    }

    pub fn is_pending(&self) -> bool {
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
    use super::*;
    use crate::stats::Timetable;
    use crate::units::{ByteCount, Moment};

    fn every_two_tenths() -> IntervalQueue {
        IntervalQueue::new(Some(Duration::from_millis(200)), Duration::ZERO)
    }

    #[test]
    fn one_stream_serves_intervals_of_two_lengths() {
        let millis = Duration::from_millis;
        let omit = millis(400);
        let mut timetable = Timetable::new(Moment(0), omit, Some(millis(500))).also_every(Some(millis(300)));
        let mut queues = [500, 300].map(|length| IntervalQueue::new(Some(millis(length)), omit));
        while timetable.next_cut() <= Moment(0) + millis(1400) {
            let span = timetable.cut();
            let bytes = ByteCount((span.end - span.start).as_millis() as u64);
            let piece = Figures {
                start: span.start,
                end: span.end,
                omitted: span.omitted,
                bytes,
                ..Figures::default()
            };
            queues[0].push(piece.clone());
            queues[1].push(piece);
        }
        let sizes = queues.map(|mut queue| {
            queue.close(Vec::new());
            Vec::from_iter(queue.waiting.iter().map(|figures| figures.bytes.0))
        });
        assert_eq!(sizes, [vec![400, 500, 500], vec![300, 100, 300, 300, 300, 100]]);
    }

    /// The spans that are posted, in tenths of a second, for streams that were planned to end at 4.
    fn posted(ends: &[u64]) -> Vec<Vec<(u128, u128)>> {
        let tenths = |count: u64| Duration::from_millis(100 * count);
        let queue = |&end: &u64| {
            let span = |start| Figures {
                start: tenths(start),
                end: tenths(end.min(start + 2)),
                ..Figures::default()
            };
            let (mut queue, mut spans) = (every_two_tenths(), Vec::from_iter((0..end).step_by(2).map(span)));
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
        let mut queues = [every_two_tenths(), every_two_tenths()];
        queues[0].push(Figures::default());
        assert!(take_earliest(queues.iter_mut().enumerate()).is_none());
        queues[1].close(Vec::new());
        assert_eq!(take_earliest(queues.iter_mut().enumerate()).map(|samples| samples.len()), Some(1));
    }
}
