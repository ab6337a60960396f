//! Runs the contenders in turn and over again, so that the machine's moods touch all alike.

use std::time::{Duration, Instant};

use ringperf_testbed::{Pair, Process};

use super::contender::Contender;
use super::samples::{Sample, Samples, Series};
use super::works::{Kind, Work};
use super::{delay, measure};

/// A machine's speed drifts within seconds, so many short runs tell more than a few long ones.
const PASSES: usize = 5;

pub struct Rounds {
    pair: Pair,
    pub samples: Samples,
    /// The time that may yet go to runs which the hypervisor spoils.
    patience: Duration,
    passes_run: usize,
}

/// Repeats a run until it is undisturbed, whatever its figures, or until `patience` is used up.
fn undisturbed(patience: &mut Duration, mut run: impl FnMut() -> Sample) -> Sample {
    loop {
        let began: Instant = Instant::now();
        let sample: Sample = run();
        if !sample.is_disturbed() || patience.is_zero() {
            return sample;
        }
        *patience = patience.saturating_sub(began.elapsed());
    }
}

impl Rounds {
    pub fn new(works: &[Work], contenders: &[Contender], patience: Duration) -> Self {
        let entries = works.iter().flat_map(|work| {
            contenders.iter().filter(|contender| contender.takes_part_in(work)).map(|contender| Series {
                work: work.clone(),
                contender: contender.clone(),
                samples: Vec::new(),
            })
        });
        Self { pair: Pair::new(), samples: Samples(entries.collect()), patience, passes_run: 0 }
    }

    pub fn run_one(&mut self) {
        eprintln!("round {}", self.passes_run / PASSES + 1);
        (0..PASSES).for_each(|_| self.pass());
    }

    /// Gives every series one more sample: an empty one, if it sits this pass out.
    fn pass(&mut self) {
        let Self { pair, samples, patience, passes_run } = self;
        let opens_round: bool = passes_run.is_multiple_of(PASSES);
        let mut order: fastrand::Rng = fastrand::Rng::with_seed(*passes_run as u64);
        for rivals in samples.0.chunk_by_mut(|first, second| first.work.takes_turns_with(&second.work)) {
            let (mut due, resting): (Vec<&mut Series>, Vec<&mut Series>) = rivals
                .iter_mut()
                .partition(|series| opens_round || series.contender.runs_every_pass(&series.work));
            resting.into_iter().for_each(|series| series.samples.push(Sample::NONE));
            let Some(work) = due.first().map(|series| &series.work) else { continue };
            pair.on_both(&format!("ip link set {} mtu {}", Pair::DEVICE, work.mtu));
            pair.make_datagrams_cross_alone(work.alone);
            let _relay: Option<Process> = match work.kind {
                Kind::LongPath(round_trip) => Some(delay::lengthen(pair, round_trip)),
                _ => None,
            };
            // A run is coloured by the one before it, so no order is kept.
            order.shuffle(&mut due);
            for series in due {
                let sample: Sample =
                    undisturbed(patience, || measure::once(pair, &series.work, &series.contender));
                series.samples.push(sample);
            }
        }
        *passes_run += 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_disturbed_run_is_repeated_only_while_there_is_patience() {
        let stolen_in_the_kept_run = |mut patience| {
            let mut shares = [0.4, 0.3, 0.01, 0.0].into_iter();
            undisturbed(&mut patience, || Sample { stolen: shares.next().unwrap(), ..Sample::NONE }).stolen
        };
        assert_eq!([Duration::MAX, Duration::ZERO].map(stolen_in_the_kept_run), [0.01, 0.4]);
    }
}
