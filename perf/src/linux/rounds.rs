//! Runs the contenders in turn and over again, so that the machine's moods touch all alike.

use std::time::{Duration, Instant};

use super::contender::Contender;
use super::links::{Links, Prepared};
use super::measure;
use super::samples::{Sample, Samples, Series};
use super::works::Work;

pub struct Rounds {
    links: Links,
    pub samples: Samples,
    /// The time that may yet go to runs which the hypervisor spoils.
    patience: Duration,
    rounds_run: usize,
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
        Self { links: Links::default(), samples: Samples(entries.collect()), patience, rounds_run: 0 }
    }

    /// Gives every series one more sample. A machine's speed drifts within seconds, so many short runs tell more
    /// than a few long ones.
    pub fn run_one(&mut self) {
        let Self { links, samples, patience, rounds_run } = self;
        eprintln!("round {}", *rounds_run + 1);
        let mut order: fastrand::Rng = fastrand::Rng::with_seed(*rounds_run as u64);
        for rivals in samples.0.chunk_by_mut(|first, second| first.work.takes_turns_with(&second.work)) {
            let link: Prepared<'_> = links.prepare(&rivals[0].work);
            let mut due: Vec<&mut Series> = rivals.iter_mut().collect();
            // A run is coloured by the one before it, so no order is kept.
            order.shuffle(&mut due);
            for series in due {
                let sample: Sample =
                    undisturbed(patience, || measure::once(link.pair, &series.work, &series.contender));
                series.samples.push(sample);
            }
        }
        *rounds_run += 1;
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
