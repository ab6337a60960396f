//! The regression guard: two builds, run in turn.

use std::path::PathBuf;

use super::contender::{Contender, Family};
use super::samples::{Estimate, Sample, ratio};
use super::works::{Kind, Work};
use super::{Failure, Selection, measure, ringperf_or_build};

const TOLERANCE: f64 = 0.05;
/// With a dozen works, this keeps a false alarm to about one guard in thirty.
const STANDARD_ERRORS: f64 = 4.0;

pub fn run(base: PathBuf, new: PathBuf, selection: &Selection) -> Result<bool, Failure> {
    if selection.rounds < 3 {
        return Err("the noise cannot be told from fewer than 3 rounds".into());
    }
    let build = |name: &str, path: PathBuf| {
        ringperf_or_build(Some(path))
            .map(|path| Contender::new(name, Family::Ringperf { backend: None }, &path))
    };
    let works: Vec<Work> =
        selection.works()?.into_iter().filter(|work| work.kind == Kind::Flat && !work.reverse).collect();
    let samples = measure::interleaved(&works, &[build("base", base)?, build("new", new)?], selection.rounds);
    println!("| Work | New over base | Noise | Verdict |\n|---|---|---|---|");
    let mut passed: bool = !works.is_empty();
    for both in samples.0.chunks_exact(2) {
        let Estimate { value, error } = ratio(both.last(), both.first(), Sample::rate);
        let noise: f64 = STANDARD_ERRORS * error;
        let failed: bool =
            both.iter().flat_map(|series| &series.samples).any(|sample| sample.rate().is_nan());
        let verdict: &str = match value {
            _ if failed || !value.is_normal() => "FAILED TO RUN",
            _ if value.ln() < -noise && value < 1.0 - TOLERANCE => "SLOWER",
            _ => "ok",
        };
        passed &= verdict == "ok";
        println!("| {} | {:.3} | ±{:.1}% | {verdict} |", both[0].work.name, value, noise * 100.0);
    }
    Ok(passed)
}
