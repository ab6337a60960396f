//! Where a stream's intervals begin and end.

use std::time::Duration;

use crate::units::Moment;

/// One interval, timed from the start of the warm-up if it is `omitted`, else from its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub start: Duration,
    pub end: Duration,
    pub omitted: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Timetable {
    /// The start of the warm-up while that lasts, then its end.
    zero: Moment,
    omit: Option<Duration>,
    /// It cuts at the multiples of each.
    intervals: [Option<Duration>; 2],
    elapsed: Duration,
    next_cut: Moment,
}

impl Timetable {
    pub fn new(start: Moment, omit: Duration, interval: Option<Duration>) -> Self {
        let omit = Some(omit).filter(|span| !span.is_zero());
        let intervals = [interval, None];
        let mut timetable = Self { zero: start, omit, intervals, elapsed: Duration::ZERO, next_cut: start };
        timetable.schedule();
        timetable
    }

    /// With cuts for intervals of a second length.
    pub fn also_every(mut self, interval: Option<Duration>) -> Self {
        self.intervals[1] = interval;
        self.schedule();
        self
    }

    fn schedule(&mut self) {
        let next_multiple = |interval: Duration| {
            let into_it = self.elapsed.as_nanos() % interval.as_nanos().max(1);
            self.elapsed + interval - Duration::from_nanos(into_it as u64)
        };
        let regular = self.intervals.into_iter().flatten().map(next_multiple).min();
        let end = match self.omit {
            Some(omit) => Some(regular.map_or(omit, |regular| regular.min(omit))),
            None => regular,
        };
        self.next_cut = end.map_or(Moment::NEVER, |end| self.zero + end);
    }

    #[inline]
    pub fn next_cut(&self) -> Moment {
        self.next_cut
    }

    pub fn is_omitting(&self) -> bool {
        self.omit.is_some()
    }

    /// When the part that counts began, or the warm-up if that is not over.
    pub fn zero(&self) -> Moment {
        self.zero
    }

    /// Ends the current interval at its boundary.
    pub fn cut(&mut self) -> Span {
        let span = self.rest(self.next_cut);
        self.elapsed = span.end;
        if self.omit == Some(span.end) {
            (self.zero, self.omit, self.elapsed) = (self.next_cut, None, Duration::ZERO);
        }
        self.schedule();
        span
    }

    /// The current interval, were it to end at `end`.
    pub fn rest(&self, end: Moment) -> Span {
        Span { start: self.elapsed, end: end.since(self.zero).max(self.elapsed), omitted: self.is_omitting() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_clock_restarts_after_the_warm_up() {
        let millis = Duration::from_millis;
        let mut timetable = Timetable::new(Moment(5), millis(1500), Some(millis(1000)));
        let mut spans = Vec::new();
        while timetable.next_cut() < Moment(5) + millis(3500) {
            spans.push(timetable.cut());
        }
        spans.push(timetable.rest(Moment(5) + millis(3504)));
        let found: Vec<_> =
            spans.iter().map(|span| (span.start.as_millis(), span.end.as_millis(), span.omitted)).collect();
        assert_eq!(found, [(0, 1000, true), (1000, 1500, true), (0, 1000, false), (1000, 2004, false)]);
    }
}
