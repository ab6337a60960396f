//! The lasting steps in a figure's history.
//!
//! Outliers are pulled in to their neighbours. Windows of every scale then each propose their best cut, as in seeded
//! binary segmentation, and the weakest cut is dropped until all that are left pass a t-test.

use std::collections::BTreeSet;
use std::ops::Range;

use ringperf_engine::Share;

use super::statistics::{Median, critical_t};

/// A level lasts for at least this many results.
pub const SHORTEST_LEVEL: usize = 3;
/// How often noise alone may show a step, in all the figures together.
const FALSE_STEPS: Share = Share(0.04);
/// How often outliers may happen to follow each other for as long as a level.
const FALSE_LEVELS: Share = Share(0.01);
/// In standard deviations: an outlier's distance from its neighbours, and the least score of a proposed cut.
const FAR: f64 = 3.0;

/// The results between two steps.
#[derive(Clone, Debug, PartialEq)]
pub struct Level {
    pub places: Range<usize>,
    pub value: f64,
}

/// The standard deviation, from the differences between neighbours. Steps and outliers make the largest of those.
fn noise(values: &[f64]) -> f64 {
    /// The mean square of a normal distribution without its outer tenth.
    const TRIMMED_VARIANCE: f64 = 0.623;
    let mut squares: Vec<f64> = values.windows(2).map(|pair| (pair[1] - pair[0]).powi(2) / 2.0).collect();
    squares.sort_by(f64::total_cmp);
    let kept = &squares[..squares.len() * 9 / 10];
    (mean(kept) / TRIMMED_VARIANCE).sqrt()
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

/// Each value, held within `reach` of the median of those around it. That median keeps a step sharp.
fn without_outliers(values: &[f64], reach: f64) -> Vec<f64> {
    const WIDTH: usize = 2 * SHORTEST_LEVEL - 1;
    let held = |(place, value): (usize, &f64)| {
        let first = place.saturating_sub(WIDTH / 2).min(values.len() - WIDTH);
        let usual = Median::of(&values[first..first + WIDTH]).map_or(*value, |median| median.value);
        value.clamp(usual - reach, usual + reach)
    };
    values.iter().enumerate().map(held).collect()
}

/// Running sums, which give any stretch's mean and scatter at once.
struct Sums(Vec<(f64, f64)>);

impl Sums {
    fn of(values: &[f64]) -> Self {
        let centre = mean(values);
        let mut sums = vec![(0.0, 0.0)];
        for (place, value) in values.iter().enumerate() {
            let (sum, squares) = sums[place];
            sums.push((sum + (value - centre), squares + (value - centre).powi(2)));
        }
        Self(sums)
    }

    fn mean(&self, start: usize, end: usize) -> f64 {
        (self.0[end].0 - self.0[start].0) / (end - start) as f64
    }

    /// The sum of the squared deviations from the stretch's own mean.
    fn scatter(&self, start: usize, end: usize) -> f64 {
        (self.0[end].1 - self.0[start].1 - self.mean(start, end).powi(2) * (end - start) as f64).max(0.0)
    }

    /// The difference across a cut, scaled so that its noise is that of one value.
    fn contrast(&self, [start, cut, end]: [usize; 3]) -> f64 {
        let weight = (cut - start) as f64 * (end - cut) as f64 / (end - start) as f64;
        (self.mean(cut, end) - self.mean(start, cut)).abs() * weight.sqrt()
    }

    fn best_cut(&self, start: usize, end: usize) -> Option<(f64, usize)> {
        let cuts = start + SHORTEST_LEVEL..=end.checked_sub(SHORTEST_LEVEL)?;
        cuts.map(|cut| (self.contrast([start, cut, end]), cut))
            .max_by(|first, second| first.0.total_cmp(&second.0))
    }

    /// The proposed cuts, between 0 and the length. Of the windows that hold the same step, the clearest one counts.
    fn proposed_bounds(&self, least_contrast: f64) -> Vec<usize> {
        let length = self.0.len() - 1;
        let mut proposals = Vec::new();
        let widths =
            std::iter::successors(Some(2 * SHORTEST_LEVEL), |&width| (width < length).then_some(width * 2));
        for width in widths.map(|width| width.min(length)) {
            for start in (0..length - width).step_by(width / 4).chain([length - width]) {
                let best = self.best_cut(start, start + width).filter(|best| best.0 > least_contrast);
                proposals.extend(best.map(|(contrast, cut)| (contrast, cut, start + 1..start + width)));
            }
        }
        proposals.sort_by(|first, second| second.0.total_cmp(&first.0));
        let mut bounds = BTreeSet::from([0, length]);
        for (_, cut, inside) in proposals {
            if bounds.range(inside).next().is_none() {
                bounds.insert(cut);
            }
        }
        bounds.into_iter().collect()
    }

    /// Moves each of these cuts to its best place between its neighbours.
    fn settle(&self, bounds: &mut [usize], cuts: Range<usize>) {
        for index in cuts.start.max(1)..cuts.end.min(bounds.len() - 1) {
            if let Some((_, cut)) = self.best_cut(bounds[index - 1], bounds[index + 1]) {
                bounds[index] = cut;
            }
        }
    }
}

/// What a cut must show to be a step.
struct Standard<'a> {
    /// With their outliers.
    values: &'a [f64],
    sums: &'a Sums,
    /// What the sums' means are relative to.
    centre: f64,
    least_noise: f64,
    least_score: f64,
    /// So many results in a row on each side must be nearer to their own level than to the other.
    least_run: usize,
    /// Or else so many must be nearer to it that noise does that less often than this.
    most_chance: f64,
}

/// The natural logarithm of the ways to choose `some` of `all`.
fn log_choices(some: usize, all: usize) -> f64 {
    (0..some).map(|taken| ((all - taken) as f64 / (taken + 1) as f64).ln()).sum()
}

impl Standard<'_> {
    fn levels(&self, [start, cut, end]: [usize; 3]) -> [f64; 2] {
        [self.sums.mean(start, cut), self.sums.mean(cut, end)].map(|mean| mean + self.centre)
    }

    fn lasts(&self, around @ [start, cut, end]: [usize; 3]) -> bool {
        let [before, after] = self.levels(around);
        let holds = |values: &[f64], own: f64, other: f64| {
            let is_nearer = |value: &f64| (value - own).abs() < (value - other).abs();
            values.windows(self.least_run).any(|run| run.iter().all(is_nearer))
        };
        holds(&self.values[start..cut], before, after) && holds(&self.values[cut..end], after, before)
    }

    /// A fault that strikes every other result has no run, but it is as lasting.
    fn recurs(&self, around @ [start, cut, end]: [usize; 3]) -> bool {
        let [before, after] = self.levels(around);
        let is_after = |value: &&f64| (*value - after).abs() < (*value - before).abs();
        let [early, late] =
            [start..cut, cut..end].map(|side| self.values[side].iter().filter(is_after).count());
        // Fisher's test. The terms of its tail fall so fast that the first stands for them.
        let log_chance = log_choices(early, cut - start) + log_choices(late, end - cut)
            - log_choices(early + late, end - start);
        log_chance < self.most_chance.ln()
    }

    /// The place in `bounds` of the weakest cut that is no step.
    fn weakest(&self, bounds: &[usize], is_large: impl Fn([f64; 2]) -> bool) -> Option<usize> {
        let scatter: f64 = bounds.windows(2).map(|level| self.sums.scatter(level[0], level[1])).sum();
        // Each step has used up a level and a place.
        let variance = scatter / self.values.len().saturating_sub(2 * bounds.len() - 3).max(1) as f64;
        let failing = (1..bounds.len() - 1).filter_map(|index| {
            let around @ [start, cut, end] = [bounds[index - 1], bounds[index], bounds[index + 1]];
            // A figure may be noisier at one level than at the others.
            let nearby =
                (self.sums.scatter(start, cut) + self.sums.scatter(cut, end)) / (end - start - 2) as f64;
            let score = self.sums.contrast(around) / variance.max(nearby).sqrt().max(self.least_noise);
            let is_step = score > self.least_score
                && is_large(self.levels(around))
                && (self.lasts(around) || self.recurs(around));
            (!is_step).then_some((score, index))
        });
        failing.min_by(|first, second| first.0.total_cmp(&second.0)).map(|(_, index)| index)
    }
}

/// The levels of finite values from 0 up, with a step of over `tolerance` between each two. The allowance of false
/// steps is shared among so many `figures`.
pub fn levels(values: &[f64], tolerance: Share, figures: usize) -> Vec<Level> {
    let length = values.len();
    if length < 2 * SHORTEST_LEVEL {
        return Vec::from_iter(
            Median::of(values).map(|median| Level { places: 0..length, value: median.value }),
        );
    }
    // Noise grows with a figure, and is even on a logarithmic scale.
    let is_logarithmic = values.iter().all(|&value| value > 0.0);
    let unscaled = |value: f64| if is_logarithmic { value.exp() } else { value };
    let values: Vec<f64> =
        values.iter().map(|&value| if is_logarithmic { value.ln() } else { value }).collect();
    let noise = noise(&values);
    let cleaned = without_outliers(&values, FAR * noise);
    // Rounding must not pass for a step in a figure that has no noise.
    let least_noise = cleaned.iter().fold(f64::MIN_POSITIVE, |most, value| most.max(value.abs())) * 1e-7;
    let outliers = values.iter().zip(&cleaned).filter(|(value, held)| value != held).count();
    let outlier_share = (outliers as f64 / length as f64).min(0.5);
    let allowance = |all: Share| all.0 / (length * figures) as f64;
    // A level could begin at any place, and have a length on any scale.
    let scales = (length as f64).ln();
    let sums = Sums::of(&cleaned);
    let standard = Standard {
        values: &values,
        sums: &sums,
        centre: mean(&cleaned),
        least_noise,
        least_score: critical_t((length - 2) as f64, Share(allowance(FALSE_STEPS) / scales / 2.0)),
        least_run: (allowance(FALSE_LEVELS).log(outlier_share).ceil() as usize).max(SHORTEST_LEVEL),
        most_chance: allowance(FALSE_LEVELS) / scales,
    };
    let is_large = |levels: [f64; 2]| {
        let [before, after] = levels.map(unscaled);
        (after - before).abs() > before * tolerance.0
    };
    let mut bounds = sums.proposed_bounds(FAR * noise.max(least_noise));
    sums.settle(&mut bounds, 0..length);
    while let Some(index) = standard.weakest(&bounds, is_large) {
        bounds.remove(index);
        sums.settle(&mut bounds, index - 1..index + 1);
    }
    let level = |ends: &[usize]| Level {
        places: ends[0]..ends[1],
        value: unscaled(mean(&cleaned[ends[0]..ends[1]])),
    };
    bounds.windows(2).map(level).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use fastrand::Rng;

    const TIMES: u32 = 1000;

    fn steps(values: &[f64]) -> Vec<usize> {
        levels(values, Share(0.0), 1).iter().skip(1).map(|level| level.places.start).collect()
    }

    /// With 3% of noise.
    fn history(random: &mut Rng, length: usize, level: impl Fn(usize) -> f64) -> Vec<f64> {
        let mut normal =
            || (-2.0 * (1.0 - random.f64()).ln()).sqrt() * (std::f64::consts::TAU * random.f64()).cos();
        (0..length).map(|place| 1e9 * level(place) * (1.0 + 0.03 * normal())).collect()
    }

    fn share(what: &str, mut holds: impl FnMut(&mut Rng) -> bool) -> f64 {
        let mut random = Rng::with_seed(27);
        let share = (0..TIMES).filter(|_| holds(&mut random)).count() as f64 / f64::from(TIMES);
        println!("{what}: {:.1}%", share * 100.0);
        share
    }

    #[test]
    fn a_step_of_10_percent_is_put_within_one_commit() {
        for after in [0.9, 1.1] {
            let found = share(&format!("a step to {after} is the only one, and within one"), |random| {
                let at = random.usize(5..=95);
                let values = history(random, 100, |place| if place < at { 1.0 } else { after });
                matches!(steps(&values)[..], [only] if only.abs_diff(at) <= 1)
            });
            assert!(found >= 0.95, "{after}: {found}");
        }
    }

    #[test]
    fn under_5_percent_of_flat_histories_have_a_step() {
        for length in [6, 10, 20, 100, 1000] {
            let found = share(&format!("{length} flat"), |random| {
                !steps(&history(random, length, |_| 1.0)).is_empty()
            });
            assert!(found < 0.05, "{length}: {found}");
        }
    }

    #[test]
    fn an_outlier_is_no_step() {
        for factor in [0.01, 0.5, 0.9, 3.0] {
            let found = share(&format!("an outlier of {factor}"), |random| {
                let at = [0, 99, random.usize(..100)][random.usize(..3)];
                !steps(&history(random, 100, |place| if place == at { factor } else { 1.0 })).is_empty()
            });
            assert!(found < 0.05, "{factor}: {found}");
        }
        for at in 0..20 {
            let values: Vec<f64> = (0..20).map(|place| if place == at { 1.0 } else { 9.0 }).collect();
            assert_eq!(steps(&values), [0; 0], "{at}");
        }
    }

    #[test]
    fn a_figure_that_is_mostly_zero_has_no_step() {
        for chance in [0.03, 0.1, 0.3] {
            let found = share(&format!("loss in {chance} of the results"), |random| {
                let loss = |_| if random.f64() < chance { -(1.0 - random.f64()).ln() } else { 0.0 };
                !steps(&(0..100).map(loss).collect::<Vec<_>>()).is_empty()
            });
            assert!(found < 0.05, "{chance}: {found}");
        }
    }

    #[test]
    fn a_regression_that_was_mended_is_two_steps() {
        let found = share("a dip of 20% for 5 results", |random| {
            let values = history(random, 100, |place| if (40..45).contains(&place) { 0.8 } else { 1.0 });
            steps(&values) == [40, 45]
        });
        assert!(found >= 0.95, "{found}");
    }

    #[test]
    fn a_fault_that_keeps_coming_back_is_a_step() {
        for period in [2, 3] {
            let found = share(&format!("all but one in {period} results are slow"), |random| {
                let is_slow = |place: usize| place >= 60 && place % period != period - 1;
                let values = history(random, 100, |place| if is_slow(place) { 0.2 } else { 1.0 });
                matches!(steps(&values)[..], [only] if only.abs_diff(60) <= 1)
            });
            assert!(found >= 0.95, "{period}: {found}");
        }
        let found = share("a third of all results are slow", |random| {
            let levels: Vec<f64> = (0..100).map(|_| if random.u8(..3) == 0 { 0.2 } else { 1.0 }).collect();
            !steps(&history(random, 100, |place| levels[place])).is_empty()
        });
        assert!(found < 0.05, "{found}");
    }

    #[test]
    fn exact_figures_have_exact_levels() {
        let values = [[0.0; 3], [2.0; 3]].concat();
        let expected = [Level { places: 0..3, value: 0.0 }, Level { places: 3..6, value: 2.0 }];
        assert_eq!(levels(&values, Share(0.02), 1), expected);
        assert_eq!(steps(&[0.1; 50]), [0; 0]);
        assert_eq!(steps(&[0.0; 50]), [0; 0]);
        assert_eq!(levels(&[[100.0; 9], [101.0; 9]].concat(), Share(0.02), 1).len(), 1);
    }

    #[test]
    fn a_long_history_has_all_its_steps() {
        let values =
            history(&mut Rng::with_seed(27), 10_000, |place| if place / 100 % 2 == 0 { 1.0 } else { 0.8 });
        assert_eq!(steps(&values), (1..100).map(|step| step * 100).collect::<Vec<_>>());
    }
}
