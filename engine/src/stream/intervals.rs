//! Cuts a stream's intervals when they are due, and reports them.

use std::time::Duration;

use super::meter::Meter;
use crate::plan::Measurements;
use crate::report::Figures;
use crate::stats::Timetable;
use crate::task::Note;
use crate::units::Moment;

/// If no stream runs longer than this past its planned end, that time is part of the last interval.
const SHORT_OVERTIME: Duration = Duration::from_millis(500);

pub(crate) struct Intervals<'a> {
    pub length: Option<Duration>,
    feed: Option<Duration>,
    notify: &'a dyn Fn(Note),
    /// The intervals from the planned end on, until it is known that the overtime is not short.
    overtime: Vec<Figures>,
}

impl<'a> Intervals<'a> {
    pub fn new(measure: &Measurements, notify: &'a dyn Fn(Note)) -> Self {
        Self { length: measure.interval, feed: measure.feed, notify, overtime: Vec::new() }
    }

    pub fn timetable(&self, start: Moment, omit: Duration) -> Timetable {
        Timetable::new(start, omit, self.length).also_every(self.feed)
    }

    pub fn report_burst(&self, figures: Figures) {
        (self.notify)(Note::Burst(Box::new(figures)));
    }

    fn are_wanted(&self) -> bool {
        self.length.or(self.feed).is_some()
    }

    #[inline]
    pub fn advance(&mut self, meter: &mut Meter<'_>, planned_end: Moment, moment: Moment) {
        if moment >= meter.timetable.next_cut() || !self.overtime.is_empty() {
            self.cut(meter, planned_end, moment);
        }
    }

    #[cold]
    fn cut(&mut self, meter: &mut Meter<'_>, planned_end: Moment, moment: Moment) {
        while let Some(boundary) = Some(meter.timetable.next_cut()).filter(|&boundary| boundary <= moment) {
            let figures = meter.cut();
            if boundary >= planned_end {
                self.overtime.push(figures);
            } else if self.are_wanted() {
                (self.notify)(Note::Interval(Box::new(figures)));
            }
        }
        if moment >= planned_end + SHORT_OVERTIME {
            self.overtime.drain(..).for_each(|figures| (self.notify)(Note::Interval(Box::new(figures))));
        }
    }

    /// Reports the last interval, with those that were held back.
    pub fn finish(&mut self, last: Figures) {
        let mut rest = std::mem::take(&mut self.overtime);
        // Datagrams that were lost at the tail show only now, when the stream's time may already be used up.
        let has_datagrams = last.datagrams.is_some_and(|counts| counts.total > 0);
        if last.bytes.0 > 0 || has_datagrams || !last.duration().is_zero() {
            rest.push(last);
        }
        if self.are_wanted() {
            (self.notify)(Note::LastIntervals(rest));
        }
    }
}
