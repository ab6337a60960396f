//! Cuts a stream's intervals when they are due, and reports them.

use std::time::Duration;

use super::meter::Meter;
use crate::report::Figures;
use crate::task::Note;
use crate::units::Moment;

/// A stream that runs no longer than this past its planned end has that time in its last interval.
const SHORT_OVERTIME: Duration = Duration::from_millis(500);

pub(super) struct Intervals<'a> {
    pub length: Option<Duration>,
    notify: &'a dyn Fn(Note),
    /// The intervals from the planned end on, until it is known that the overtime is not short.
    overtime: Vec<Figures>,
}

impl<'a> Intervals<'a> {
    pub fn new(length: Option<Duration>, notify: &'a dyn Fn(Note)) -> Self {
        Self { length, notify, overtime: Vec::new() }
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
            } else if self.length.is_some() {
                (self.notify)(Note::Interval(Box::new(figures)));
            }
        }
        if moment >= planned_end + SHORT_OVERTIME {
            self.overtime.drain(..).for_each(|figures| (self.notify)(Note::Interval(Box::new(figures))));
        }
    }

    /// Reports the last interval, with the overtime that was held back.
    pub fn finish(&self, last: Figures) {
        let last = self.overtime.iter().rev().fold(last, |later, earlier| earlier.followed_by(later));
        if self.length.is_some() && (last.bytes.0 > 0 || !last.duration().is_zero()) {
            (self.notify)(Note::Interval(Box::new(last)));
        }
    }
}
