//! The times in which a trial that was run for something else got nothing through.

use std::time::Duration;

use super::capacity::BLOATED;
use super::history::Seen;
use super::trial::{Outage, Slice};

/// Slices are too coarse for less.
pub const SHORTEST: Duration = Duration::from_millis(200);

/// The runs of such slices within the trial's time, each up to the next slice of another kind.
fn runs<'a>(seen: Seen<'a>, is_empty: impl Fn(&Slice) -> bool) -> Vec<(Outage, &'a [Slice])> {
    let is_gap = |slice: &Slice| slice.end <= seen.trial.time && is_empty(slice);
    let slices = &seen.leg.slices[..];
    let mut runs = Vec::new();
    let mut first = 0;
    for run in slices.chunk_by(|one, next| is_gap(one) == is_gap(next)) {
        let length = run[run.len() - 1].end.saturating_sub(run[0].start);
        if is_gap(&run[0]) && length >= SHORTEST {
            let empty = slices[first..].iter().take_while(|slice| is_empty(slice)).count();
            let with_next = &slices[first..slices.len().min(first + empty + 1)];
            runs.push((Outage { start: run[0].start, length }, with_next));
        }
        first += run.len();
    }
    runs
}

/// Nothing arrived, though the packets' numbers show that the sender went on, and the receiver dropped few.
pub fn in_udp(seen: Seen<'_>) -> Vec<Outage> {
    // A sender at its limit keeps a lower pace than it was given.
    let offered = seen.trial.packets_per_second();
    let sent = seen.leg.tally().sent as f64 / seen.trial.time.as_secs_f64();
    let pace = sent.clamp(offered * 0.7, offered);
    let is_lost = |(outage, slices): &(Outage, &[Slice])| {
        let missed = pace * outage.length.as_secs_f64();
        let sent: f64 = slices.iter().map(|slice| slice.tally.sent as f64).sum();
        sent > missed * 0.9 && (seen.leg.dropped_by_receiver as f64) < missed / 4.0
    };
    runs(seen, |slice| slice.rate.0 == 0).into_iter().filter(is_lost).map(|(outage, _)| outage).collect()
}

/// No stream moved, and no probe was answered. A host that stalls sends no probes, or answers them late.
pub fn in_tcp(seen: Seen<'_>) -> Vec<Outage> {
    // Behind a deep queue, both may only be late. Dead flows take both too.
    if seen.leg.hangs() || seen.leg.rise.is_some_and(|rise| rise > BLOATED * 4) {
        return Vec::new();
    }
    let is_silent = |slice: &Slice| slice.rate.0 == 0 && seen.observation.unanswered.contains(&slice.start);
    runs(seen, is_silent).into_iter().map(|(outage, _)| outage).collect()
}

/// The longest time in which no stream moved, after one had.
pub fn longest_pause(seen: Seen<'_>) -> Option<Outage> {
    let pauses = runs(seen, |slice| slice.rate.0 == 0).into_iter().map(|(outage, _)| outage);
    pauses.filter(|pause| !pause.start.is_zero()).max_by_key(|pause| pause.length)
}
