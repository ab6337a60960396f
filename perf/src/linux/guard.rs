//! The regression guard: two builds, run in turn.

use std::path::PathBuf;

use super::contender::{Contender, Family};
use super::samples::quantile;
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
        // Each round's two runs are neighbours in time, so their ratio leaves out slow drift.
        let ratios: Vec<f64> = both[0]
            .samples
            .iter()
            .zip(&both[1].samples)
            .map(|(base, new)| (new.rate() / base.rate()).ln())
            .collect();
        let (count, median) = (ratios.len() as f64, quantile(ratios.iter().copied(), 0.5));
        let mean: f64 = ratios.iter().sum::<f64>() / count;
        let noise: f64 = STANDARD_ERRORS
            * (ratios.iter().map(|ratio| (ratio - mean).powi(2)).sum::<f64>() / (count - 1.0) / count).sqrt();
        let verdict: &str = match mean {
            _ if mean.is_nan() => "FAILED TO RUN",
            _ if mean < -noise && median.exp() < 1.0 - TOLERANCE => "SLOWER",
            _ => "ok",
        };
        passed &= verdict == "ok";
        println!("| {} | {:.3} | ±{:.1}% | {verdict} |", both[0].work.name, median.exp(), noise * 100.0);
    }
    Ok(passed)
}
