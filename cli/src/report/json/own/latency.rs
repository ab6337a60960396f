//! `ringperf.latency`.

use std::time::Duration;

use ringperf_engine::{DelayRise, Latency, RoundTrips};
use serde_json::{Value, json};

use crate::report::json::number;

fn millis(time: Duration) -> Value {
    number(time.as_secs_f64() * 1e3)
}

fn phase_json(trips: RoundTrips) -> Value {
    let [p50, p99, max] =
        [trips.p50, trips.p99, trips.max].map(|time| (trips.count > 0).then(|| millis(time)));
    json!({ "p50_ms": p50, "p99_ms": p99, "max_ms": max, "answered": trips.count, "unanswered": trips.unanswered })
}

fn rise_json(rise: DelayRise) -> Value {
    let [p50, p99, max] = [rise.p50, rise.p99, rise.max].map(millis);
    json!({ "p50_ms": p50, "p99_ms": p99, "max_ms": max })
}

pub fn to_json(latency: &Latency) -> Value {
    let flows = latency
        .flows
        .iter()
        .map(|flow| json!({ "port": flow.port, "answered": flow.count, "unanswered": flow.unanswered }));
    json!({
        "method": latency.method,
        "idle": latency.idle.map(phase_json),
        "loaded": latency.loaded.map(phase_json),
        "rise": latency.rise.map(|rise| json!({ "forward": rise_json(rise.forward), "reverse": rise_json(rise.reverse) })),
        "flows": flows.collect::<Vec<_>>(),
        "fallback": latency.fallback,
    })
}
