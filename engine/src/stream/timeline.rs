//! The moments at which a stream starts, is to end, and did end.

use std::time::Duration;

use crate::task::Timing;
use crate::units::Moment;

/// A paced stream's last block owns the gap after it, so that the rate is exact, unless the gap is this long.
pub(crate) const MAX_LAST_GAP: Duration = Duration::from_millis(50);

pub(crate) struct Timeline {
    pub timing: Timing,
    pub start: Moment,
    pub planned_end: Moment,
    /// When a sender stops.
    pub deadline: Moment,
    /// The end of the measured time, where that is not when the loop returns.
    pub end: Option<Moment>,
    pub last_progress: Moment,
}

impl Timeline {
    pub fn new(timing: Timing, start: Moment) -> Self {
        let planned_end = timing.planned_end(start);
        let deadline = if timing.open_ended { Moment::NEVER } else { planned_end };
        Self { timing, start, planned_end, deadline, end: None, last_progress: start }
    }

    /// A sender may close only once its last data is acknowledged, and that may have been delayed.
    pub fn end_at_close(&mut self, now: Moment) {
        self.end = Some(self.last_progress.max(self.planned_end.min(now)));
    }

    /// Ends a stream that was told to finish `at`. The time that the order took to come is not part of it.
    pub fn end_as_ordered(&mut self, at: Moment, datagrams: bool) {
        let Timing { planned, gap, .. } = self.timing;
        let sending_ended = if planned.is_some() { self.planned_end } else { self.last_progress + gap };
        // The last datagram's gap is part of the stream.
        let last_gap = if datagrams && gap <= MAX_LAST_GAP { gap } else { Duration::ZERO };
        self.end = Some((self.last_progress + last_gap).max(sending_ended.min(at)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_late_close_is_no_part_of_the_time_and_late_data_is() {
        let end = |last_data: u64, closed: u64| {
            let at = |millis| Moment(0) + Duration::from_millis(millis);
            let mut timeline =
                Timeline::new(Timing { planned: Some(Duration::from_secs(1)), ..Timing::default() }, at(0));
            timeline.last_progress = at(last_data);
            timeline.end_at_close(at(closed));
            timeline.end.unwrap().since(at(0)).as_millis()
        };
        assert_eq!([end(990, 1040), end(1500, 1540), end(400, 500)], [1000, 1500, 500]);
    }
}
