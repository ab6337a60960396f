//! Time: the system's monotonic clock, a faster reading of it from the CPU's counter, and the wall clock.

use std::sync::OnceLock;
use std::time::{Duration, Instant, SystemTime};

use crate::units::{Moment, Stamp, WallOffset, nanos};

const FIRST_ANCHOR: Duration = Duration::from_millis(10);
const ANCHOR_PERIOD: Duration = Duration::from_millis(100);

/// The system's monotonic clock.
pub fn now() -> Moment {
    static BASE: OnceLock<Instant> = OnceLock::new();
    Moment(nanos(BASE.get_or_init(Instant::now).elapsed()))
}

pub(crate) fn stamp_of(time: SystemTime) -> Stamp {
    Stamp(nanos(time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default()))
}

pub(crate) fn wall() -> Stamp {
    stamp_of(SystemTime::now())
}

/// Reads `other` between two readings of `clock`, and takes the tightest of a few tries.
pub(crate) fn simultaneous<T: Copy>(mut clock: impl FnMut() -> i64, other: impl Fn() -> T) -> (i64, T) {
    let tries: [(i64, T, i64); 3] = std::array::from_fn(|_| (clock(), other(), clock()));
    let tightest = tries.into_iter().min_by_key(|&(before, _, after)| after.wrapping_sub(before));
    let (before, value, after) = tightest.unwrap_or(tries[0]);
    (before.wrapping_add(after.wrapping_sub(before) / 2), value)
}

pub(crate) fn wall_offset() -> WallOffset {
    let (moment, stamp) = simultaneous(|| now().0, wall);
    WallOffset(stamp.0 - moment)
}

/// Turns the kernel's receive stamps, which are on the wall clock, into monotonic time.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ArrivalClock {
    offset: WallOffset,
    latest: Moment,
}

impl ArrivalClock {
    /// Stamps from different cores or queues can be this far out of order.
    const DISORDER: Duration = Duration::from_millis(1);

    pub fn new() -> Self {
        Self { offset: wall_offset(), latest: now() - Duration::from_secs(1) }
    }

    /// Notes that the socket had nothing queued at `moment`.
    #[inline]
    pub fn seen_empty(&mut self, moment: Moment) {
        self.latest = moment;
    }

    /// When a message arrived that was read at `read_at`.
    #[inline]
    pub fn arrival(&mut self, stamp: Option<Stamp>, read_at: Moment) -> Moment {
        let Some(stamp) = stamp else { return read_at };
        let possible = self.latest - Self::DISORDER..=read_at + Self::DISORDER;
        let mut arrival = self.offset.moment(stamp);
        if !possible.contains(&arrival) {
            // The wall clock may have stepped, before or after this stamp was taken.
            self.offset = wall_offset();
            arrival = self.offset.moment(stamp);
            if !(*possible.start() - Duration::from_millis(100)..=*possible.end()).contains(&arrival) {
                return read_at;
            }
        }
        self.latest = arrival;
        arrival
    }
}

/// One thread's clock. It reads the CPU's counter where the kernel trusts it, and keeps to [`now`].
#[derive(Clone, Debug)]
pub struct Clock {
    counter: Option<Counter>,
    latest: Moment,
}

#[derive(Clone, Debug)]
struct Counter {
    source: quanta::Clock,
    origin: (i64, Moment),
    anchor: (i64, Moment),
    nanos_per_tick: f64,
    ticks_to_next_anchor: u64,
}

impl Counter {
    fn new(source: quanta::Clock) -> Self {
        let origin = simultaneous(|| source.raw() as i64, now);
        let nanos_per_tick = source.delta_as_nanos(0, 1 << 32) as f64 / (1u64 << 32) as f64;
        let ticks_to_next_anchor = (FIRST_ANCHOR.as_nanos() as f64 / nanos_per_tick) as u64;
        Self { source, origin, anchor: origin, nanos_per_tick, ticks_to_next_anchor }
    }

    /// quanta's rate can be 17 ppm off. The whole life of this clock is a far longer baseline.
    #[cold]
    fn reanchor(&mut self) -> Moment {
        self.anchor = simultaneous(|| self.source.raw() as i64, now);
        let measured =
            (self.anchor.1.0 - self.origin.1.0) as f64 / self.anchor.0.wrapping_sub(self.origin.0) as f64;
        if (measured / self.nanos_per_tick - 1.0).abs() < 0.01 {
            self.nanos_per_tick = measured;
        } else {
            // The machine was suspended, or migrated.
            self.origin = self.anchor;
        }
        self.ticks_to_next_anchor = (ANCHOR_PERIOD.as_nanos() as f64 / self.nanos_per_tick) as u64;
        self.anchor.1
    }

    #[inline]
    fn now(&mut self) -> Moment {
        let ticks = self.source.raw().wrapping_sub(self.anchor.0 as u64);
        if ticks >= self.ticks_to_next_anchor {
            return self.reanchor();
        }
        Moment(self.anchor.1.0 + (ticks as i64 as f64 * self.nanos_per_tick) as i64)
    }
}

/// The name of the CPU's counter, and its calibration, where the kernel keeps its own time by it.
fn trusted_counter() -> Option<&'static (&'static str, quanta::Clock)> {
    static COUNTER: OnceLock<Option<(&str, quanta::Clock)>> = OnceLock::new();
    COUNTER.get_or_init(|| super::fast::trusted_counter().map(|name| (name, quanta::Clock::new()))).as_ref()
}

impl Default for Clock {
    fn default() -> Self {
        Self { counter: trusted_counter().map(|(_, source)| Counter::new(source.clone())), latest: now() }
    }
}

impl Clock {
    /// Never earlier than the last reading.
    #[inline]
    pub fn now(&mut self) -> Moment {
        self.latest = self.latest.max(self.counter.as_mut().map_or_else(now, Counter::now));
        self.latest
    }

    /// The first clock takes up to 200 ms to calibrate on a busy core. That must not fall into a test.
    pub(crate) fn calibrate() {
        trusted_counter();
    }

    pub(crate) fn name() -> &'static str {
        trusted_counter().map_or("monotonic", |(name, _)| name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fast_clock_keeps_to_the_system_clock() {
        let (mut clock, slack) = (Clock::default(), Duration::from_millis(1));
        for _ in 0..30 {
            std::thread::sleep(Duration::from_millis(5));
            let (before, reading, after) = (now(), clock.now(), now());
            assert!(before - slack <= reading && reading <= after + slack);
        }
    }

    #[test]
    fn a_step_of_the_wall_clock_does_not_move_arrivals() {
        for step in [-3_600_000_000_000, 3_600_000_000_000] {
            let mut arrivals = ArrivalClock::new();
            arrivals.offset.0 += step;
            let (before, stamp, after) = (now(), wall(), now());
            let arrival = arrivals.arrival(Some(stamp), after + Duration::from_secs(5));
            assert!(before - ArrivalClock::DISORDER <= arrival && arrival <= after + ArrivalClock::DISORDER);
            assert_eq!(arrivals.arrival(Some(Stamp(stamp.0 + step)), after), after);
        }
    }
}
