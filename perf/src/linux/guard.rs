//! The regression guard: two builds, run in turn.

use std::path::PathBuf;

use super::contender::{Contender, Family, Variant};
use super::rounds::Rounds;
use super::samples::{Estimate, Sample, ratio};
use super::works::{Kind, Work};
use super::{Failure, Selection, ringperf_or_build};

const TOLERANCE: f64 = 0.05;
/// With ten works and ten rounds, this keeps a false alarm to about one guard in thirty.
const STANDARD_ERRORS: f64 = 3.2;

fn is_slower(Estimate { value, error }: Estimate) -> bool {
    value.ln() < -STANDARD_ERRORS * error && value < 1.0 - TOLERANCE
}

pub fn run(base: PathBuf, new: PathBuf, selection: &Selection) -> Result<bool, Failure> {
    if selection.rounds < 3 {
        return Err("the noise cannot be told from fewer than 3 rounds".into());
    }
    let build = |name: &str, path: PathBuf| {
        ringperf_or_build(Some(path))
            .map(|path| Contender::new(name, Family::Ringperf(Variant::Usual), &path))
    };
    let works: Vec<Work> = selection
        .works()?
        .into_iter()
        .filter(|work| work.kind == Kind::Flat && !work.reverse && !work.is_far())
        .collect();
    if works.is_empty() {
        return Err("the guard runs only unpaced forward works, such as `TCP cubic`; widen --only".into());
    }
    let mut rounds: Rounds =
        Rounds::new(&works, &[build("base", base)?, build("new", new)?], selection.patience());
    (0..selection.rounds).for_each(|_| rounds.run_one());
    println!("| Work | New over base | Noise | Verdict |\n|---|---|---|---|");
    let mut passed: bool = true;
    for both in rounds.samples.0.chunks_exact(2) {
        let change: Estimate = ratio(both.last(), both.first(), Sample::rate);
        let failed: bool =
            both.iter().flat_map(|series| &series.samples).any(|sample| sample.rate().is_nan());
        let verdict: &str = match change {
            _ if failed || !change.value.is_normal() => "FAILED TO RUN",
            _ if is_slower(change) => "SLOWER",
            _ => "ok",
        };
        passed &= verdict == "ok";
        let noise: f64 = STANDARD_ERRORS * change.error * 100.0;
        println!("| {} | {:.3} | ±{noise:.1}% | {verdict} |", both[0].work.name, change.value);
    }
    Ok(passed)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_slowdown_beyond_both_the_noise_and_the_tolerance_fails() {
        let changes = [(0.85, 0.02), (0.85, 0.08), (0.97, 0.001), (1.3, 0.01)];
        let verdicts = changes.map(|(value, error)| is_slower(Estimate { value, error }));
        assert_eq!(verdicts, [true, false, false, false]);
    }
}
