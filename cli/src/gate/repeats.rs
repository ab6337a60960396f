//! What `--repeat` says of its runs.

use serde_json::{Value, json};

use super::pooling::Pool;
use super::statistics::Median;
use crate::report::json::number;
use crate::results::{Metric, Pooling, Summary, Unit, directions};

/// Each figure over all the runs, and its median with a confidence interval, as lines and as JSON.
pub fn summarise_repeats(runs: &[&Summary]) -> (Vec<String>, Value) {
    let count = runs.len();
    let mut lines = Vec::new();
    let mut summary = json!({ "runs": count });
    for &(place, which) in directions(runs) {
        for metric in Metric::reported() {
            let name = format!("{}{}", metric.name(), if metric.has_direction() { which } else { "" });
            let pool = Pool::of(metric, runs, place);
            let Some((median, pool)) = pool.and_then(|pool| Some((Median::of(&pool.values())?, pool))) else {
                let measured = runs.iter().filter(|run| run.reading(metric, place).is_some()).count();
                lines.extend(
                    (measured > 0).then(|| format!("{name}: measured in only {measured} of {count} runs")),
                );
                continue;
            };
            let overall = pool.overall();
            // Every UDP test has these, and few have any.
            let is_news = overall.value > 0.0 || metric.unit() != Unit::Datagrams;
            let pooled = match metric.pooling() {
                Pooling::Median => String::new(),
                _ => format!("{}{}; ", metric.show(overall.value), pool.method()),
            };
            let dead = match pool.dead().len() {
                dead @ 1.. if metric.pooling() == Pooling::Median => {
                    format!("; nothing got through in {dead} of them")
                }
                _ => String::new(),
            };
            let [value, low, high] = [median.value, median.low, median.high].map(|value| metric.show(value));
            let confidence = median.confidence.percent();
            lines.extend(is_news.then(|| {
                format!(
                    "{name}: {pooled}median of {count} runs {value}, {:.0}% confidence interval {low} to {high}{dead}",
                    confidence.floor()
                )
            }));
            summary[format!("{}{}", metric.key(), if place == 1 { "_bidir_reverse" } else { "" })] = json!({
                "median": number(median.value),
                "low": number(median.low),
                "high": number(median.high),
                "confidence_percent": number(confidence),
                "overall": number(overall.value),
            });
        }
    }
    (lines, summary)
}
