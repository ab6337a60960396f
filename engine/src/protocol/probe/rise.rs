//! How much the delay of each direction rose over idle.
//!
//! A one-way time holds the offset between the two clocks, which cancels in the rise. Their drift does not: it adds
//! to one direction what it takes from the other. So it is read off a direction whose queue is empty now and then.

use std::time::Duration;

use super::ledger::Sample;
use super::tally::Tally;
use crate::report::{DelayRise, Rise};
use crate::units::{Moment, nanos};

const WINDOW: Duration = Duration::from_secs(1);
/// Two crystals differ by at most one part in this many, which is 200 ppm. What changes faster is a queue.
const DRIFT_DIVISOR: i64 = 5000;

/// Nanoseconds for each direction.
#[derive(Clone, Copy)]
struct Legs {
    forward: i64,
    reverse: i64,
}

/// One flow's times when idle. Flows may take paths of different lengths.
#[derive(Clone, Copy)]
struct Baseline {
    median: Legs,
    least: Legs,
}

pub(crate) struct RiseMeter {
    baselines: Vec<Option<Baseline>>,
    /// How far the server's clock has run ahead since the idle probes.
    drift: i64,
    drift_read_at: Moment,
    /// When the present window began, and its least rise over the least idle times.
    window: Option<(Moment, Legs)>,
    forward: Tally,
    reverse: Tally,
}

impl Legs {
    fn of(sample: &Sample) -> Option<Self> {
        let forward = sample.forward?;
        Some(Self { forward, reverse: nanos(sample.round_trip).saturating_sub(forward) })
    }

    fn minus(self, other: Self) -> Self {
        Self {
            forward: self.forward.saturating_sub(other.forward),
            reverse: self.reverse.saturating_sub(other.reverse),
        }
    }

    fn least(self, other: Self) -> Self {
        Self { forward: self.forward.min(other.forward), reverse: self.reverse.min(other.reverse) }
    }
}

impl Baseline {
    fn of(samples: impl Iterator<Item = Legs>) -> Option<Self> {
        let (mut forward, mut reverse): (Vec<_>, Vec<_>) =
            samples.map(|legs| (legs.forward, legs.reverse)).unzip();
        forward.sort_unstable();
        reverse.sort_unstable();
        let at = |index: usize| Some(Legs { forward: *forward.get(index)?, reverse: *reverse.get(index)? });
        Some(Self { least: at(0)?, median: at((forward.len() - 1) / 2)? })
    }
}

impl RiseMeter {
    pub fn new(idle: &[Sample], flows: usize) -> Self {
        let baseline =
            |flow| Baseline::of(idle.iter().filter(|sample| sample.flow == flow).filter_map(Legs::of));
        Self {
            baselines: (0..flows).map(baseline).collect(),
            drift: 0,
            drift_read_at: idle.first().map_or(Moment(0), |sample| sample.sent),
            window: None,
            forward: Tally::new(),
            reverse: Tally::new(),
        }
    }

    fn without_drift(&self, legs: Legs) -> Legs {
        legs.minus(Legs { forward: self.drift, reverse: -self.drift })
    }

    /// `floor` is the least rise of a window that ended `now`.
    fn follow_drift(&mut self, floor: Legs, now: Moment) {
        let most = nanos(now.since(self.drift_read_at)) / DRIFT_DIVISOR;
        let Legs { forward, reverse } = self.without_drift(floor);
        let error = if forward.saturating_add(reverse) <= most {
            forward.saturating_sub(reverse) / 2
        } else if forward.min(reverse) > most {
            // Both queues stand, and hide it.
            0
        } else if forward < reverse {
            forward
        } else {
            reverse.saturating_neg()
        };
        self.drift += error.clamp(-most, most);
        self.drift_read_at = now;
    }

    pub fn record(&mut self, sample: &Sample) {
        let Some((legs, baseline)) = Legs::of(sample).zip(self.baselines[sample.flow]) else { return };
        if let Some((_, floor)) = self.window.take_if(|(began, _)| sample.sent.since(*began) >= WINDOW) {
            self.follow_drift(floor, sample.sent);
        }
        let over_least = legs.minus(baseline.least);
        let (_, floor) = self.window.get_or_insert((sample.sent, over_least));
        *floor = floor.least(over_least);
        // Whatever the clocks did, neither direction rose by more than the round trip took.
        let bounded = |rise: i64| Duration::from_nanos(rise.max(0) as u64).min(sample.round_trip);
        let rise = self.without_drift(legs.minus(baseline.median));
        self.forward.record(bounded(rise.forward));
        self.reverse.record(bounded(rise.reverse));
    }

    /// `None` if no answer had the server's stamps.
    pub fn rise(&self) -> Option<Rise> {
        let of = |tally: &Tally| tally.quantiles().map(|[p50, p99, max]| DelayRise { p50, p99, max });
        Some(Rise { forward: of(&self.forward)?, reverse: of(&self.reverse)? })
    }
}
