//! A one-way summary as one flat JSON object: its form in a mesh's messages and in its saved result. The
//! settings are the whole mesh's, and are not part of it.

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use serde_json::{Map, Value, json};

use super::format::{count, figure};
use super::metric::Metric;
use super::reading::{Reading, Tally};
use super::summary::{DirectionSummary, Summary};
use super::timeline::{Timeline, Trace};
use crate::report::json::number;

/// These have their keys even where they were not measured. Any other metric is then left out.
const ALWAYS_WRITTEN: [Metric; 6] = [
    Metric::Loss,
    Metric::Jitter,
    Metric::Retransmits,
    Metric::LatencyMedian,
    Metric::Latency,
    Metric::LatencyMax,
];
/// The object with each metric's tally, by its name. One that is there without a value had no answer.
const TALLIES: &str = "counts";
const SENT_RATES: &str = "interval_bits_per_second";

/// For `#[serde(with = "Flat")]`.
pub struct Flat;

impl Flat {
    pub fn serialize<S: Serializer>(summary: &Summary, serializer: S) -> Result<S::Ok, S::Error> {
        let test = &summary.directions[0];
        let loss = test.reading(Metric::Loss).and_then(|loss| loss.tally);
        let mut object = json!({
            Metric::Rate.key(): null,
            "bytes": test.bytes,
            "seconds": test.seconds,
            "packets": loss.map(|loss| loss.total),
            "lost_packets": loss.map(|loss| loss.count),
        });
        let mut tallies = Map::new();
        for metric in Metric::all() {
            let reading = test.reading(metric);
            if reading.is_some() || ALWAYS_WRITTEN.contains(&metric) {
                object[metric.key()] = reading.map(|reading| number(reading.value)).into();
            }
            let counted = reading.filter(|reading| reading.tally.is_some() || reading.value.is_infinite());
            if let Some(reading) = counted.filter(|_| metric != Metric::Loss) {
                tallies.insert(metric.name().to_owned(), json!(reading.tally));
            }
        }
        if !tallies.is_empty() {
            object[TALLIES] = tallies.into();
        }
        object["limit"] = test.limit.as_deref().unwrap_or_default().into();
        object["rate_reached"] = test.rate_reached.into();
        object[SENT_RATES] =
            test.timeline.whole(Trace::Sent, 0.5).map(|sample| sample.value as u64).collect();
        object.serialize(serializer)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Summary, D::Error> {
        let object = Value::deserialize(deserializer)?;
        let reading = |metric: Metric| {
            let counted = object[TALLIES].get(metric.name());
            let tally = match metric {
                Metric::Loss => (count(&object, "lost_packets").zip(count(&object, "packets")))
                    .map(|(count, total)| Tally { count, total }),
                _ => counted.and_then(|tally| Tally::deserialize(tally).ok()),
            };
            let value = figure(&object, metric.key()).or(counted.map(|_| f64::INFINITY))?;
            Some((metric, Reading { value, tally }))
        };
        if figure(&object, Metric::Rate.key()).is_none() {
            return Err(de::Error::missing_field(Metric::Rate.key()));
        }
        let seconds = figure(&object, "seconds").unwrap_or(0.0);
        let rates = object[SENT_RATES].as_array().map_or(&[][..], Vec::as_slice);
        let step = seconds / rates.len() as f64;
        let mut timeline = Timeline::default();
        for (index, rate) in rates.iter().enumerate() {
            let start = index as f64 * step;
            timeline.add(Trace::Sent, &(start..start + step), rate.as_f64());
        }
        let mut readings: Vec<_> = Metric::all().filter_map(reading).collect();
        // A mesh can have a million of these.
        readings.shrink_to_fit();
        let direction = DirectionSummary {
            readings,
            bytes: count(&object, "bytes").unwrap_or(0),
            seconds,
            limit: object["limit"].as_str().map(Box::from),
            rate_reached: object["rate_reached"].as_bool(),
            outages: Vec::new(),
            timeline,
        };
        Ok(Summary { directions: vec![direction], ..Summary::default() })
    }
}
