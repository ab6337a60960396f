//! Ends the warm-up of a test by amount with the same byte at both ends.
//!
//! Each end cuts its warm-up by its own clock, while data is under way. But the amount is the last that the sender
//! sent, so once the stream has ended, it shows where the cut belongs.

use std::time::Duration;

use super::run::Run;
use crate::plan::{MixOrder, SizeMix};
use crate::stats::Tracker;
use crate::task::Outcome;
use crate::units::{ByteCount, Moment};

/// The most by which a receiver's clock starts after its sender's. A stream that lacks more was cut short.
const LONGEST_SKEW: Duration = Duration::from_millis(250);

/// A stream's bytes or datagrams, before its own cut and after it.
#[derive(Clone, Copy, Debug)]
struct Split {
    before: (u64, Duration),
    after: (u64, Duration),
}

impl Split {
    /// How long the last `amount` took, if the cut is to move. What changes sides takes its time along, at the mean
    /// rate of the side that it leaves.
    fn time_of(self, amount: u64, may_grow: bool) -> Option<Duration> {
        let ((omitted, warm_up), (counted, time)) = (self.before, self.after);
        if counted > amount {
            return Some(time.mul_f64(amount as f64 / counted as f64));
        }
        // A sender that knew of no warm-up would leave none.
        let moved = Some(amount - counted).filter(|&moved| may_grow && (1..=omitted / 2).contains(&moved))?;
        let skew = warm_up.mul_f64(moved as f64 / omitted as f64);
        (skew <= LONGEST_SKEW).then_some(time + skew)
    }
}

/// Makes the last `count` datagrams those that count.
fn keep_datagrams(
    outcome: &mut Outcome,
    tracker: &Tracker,
    count: u64,
    block: u64,
    mix: Option<SizeMix>,
) -> Option<()> {
    let kept = tracker.expected() - count..tracker.expected();
    let missing = tracker.missing_from(kept.start)?;
    let lost: u64 = missing.clone().map(|gap| gap.end - gap.start).sum();
    let (figures, omitted) = (&mut outcome.local.figures, &mut outcome.omitted);
    let counts = figures.datagrams.as_mut()?;
    (counts.total, counts.lost, figures.calls) = (count, lost, count - lost);
    (omitted.datagrams.total, omitted.datagrams.lost) = (kept.start, tracker.lost() - lost);
    let all = omitted.bytes + figures.bytes;
    let mut bytes = all.0.saturating_sub(omitted.datagrams.received() * block);
    if let Some((mix, sizes)) = mix.zip(outcome.local.sizes.as_mut()) {
        let order = MixOrder::of(&mix);
        sizes.first = kept.start;
        for (place, received) in sizes.received.iter_mut().enumerate() {
            let lost: u64 = missing.clone().map(|gap| order.count(place, gap)).sum();
            *received = order.count(place, kept.clone()) - lost;
        }
        bytes = mix.parts().zip(&sizes.received).map(|((size, _), count)| size.0 * count).sum();
    }
    figures.bytes = ByteCount(bytes).min(all);
    omitted.bytes = ByteCount(all.0 - figures.bytes.0);
    Some(())
}

/// Moves the cut in the totals of a stream that ended in good order at `end`. Its intervals stay as they were.
pub(super) fn align(
    outcome: &mut Outcome,
    run: &Run<'_>,
    end: Moment,
    receives: bool,
    mix: Option<SizeMix>,
) -> Option<()> {
    let timing = run.timeline.timing;
    let amount = timing.amount.filter(|_| !timing.omit.is_zero())?;
    let warm_up = timing.omit.min(end.since(run.timeline.start));
    let may_grow = receives && timing.omit - warm_up <= LONGEST_SKEW;
    let (figures, omitted) = (&outcome.local.figures, outcome.omitted);
    let time = match (figures.datagrams, &run.meter.tracker) {
        (None, _) => {
            let split = Split { before: (omitted.bytes.0, warm_up), after: (figures.bytes.0, figures.end) };
            let time = split.time_of(amount.0, may_grow)?;
            outcome.omitted.bytes = ByteCount(omitted.bytes.0 + figures.bytes.0 - amount.0);
            outcome.local.figures.bytes = amount;
            time
        }
        (Some(counts), Some(tracker)) => {
            let usual = omitted.bytes.0.checked_div(omitted.datagrams.received());
            let block = mix.map(|mix| mix.block().0).or(usual).filter(|&block| block > 0)?;
            let knows_total = outcome.fin.is_some() || matches!(run.control.finish(), Some((_, Some(_), _)));
            let split =
                Split { before: (omitted.datagrams.total, warm_up), after: (counts.total, figures.end) };
            let count = amount.0.div_ceil(block);
            let time = split.time_of(count, may_grow && (knows_total || tracker.lost() == 0))?;
            keep_datagrams(outcome, tracker, count, block, mix)?;
            time
        }
        (Some(_), None) => return None,
    };
    (outcome.local.figures.end, outcome.zero) = (time, end - time);
    Some(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cut_moves_at_the_streams_rate_and_only_as_far_as_clocks_differ() {
        let millis = Duration::from_millis;
        let time_of = |counted: u64, amount| {
            let split = Split { before: (1000, millis(1000)), after: (counted, millis(counted)) };
            split.time_of(amount, true).map(|time| (time.as_secs_f64() * 1e3).round() as u64)
        };
        assert_eq!([time_of(900, 500), time_of(480, 500), time_of(0, 4)], [Some(500), Some(500), Some(4)]);
        assert_eq!([time_of(500, 500), time_of(200, 500), time_of(500, 1500)], [None; 3]);
    }
}
