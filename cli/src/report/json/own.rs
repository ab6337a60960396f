//! The `ringperf` object: everything that iperf3's JSON has no place for.

use std::time::Duration;

use ringperf_engine::{DirectionReport, Flow, Protocol, RoundTrips, Spread, StreamReport, TestReport};
use serde_json::{Value, json};

use super::{extend, number, socket_number};
use crate::report::notes;

/// Keys are added within a version. It goes up only if one changes its meaning.
const FORMAT_VERSION: u64 = 1;

pub fn bare(complete: bool) -> Value {
    json!({ "format_version": FORMAT_VERSION, "version": env!("CARGO_PKG_VERSION"), "complete": complete })
}

fn spread(times: Option<Spread>) -> Value {
    times.filter(|times| times.count() > 0).map_or(Value::Null, |times| {
        let [mean, min, max, deviation] = [times.mean(), times.min(), times.max(), times.deviation()].map(|time| number(time.millis()));
        json!({ "count": times.count(), "mean_ms": mean, "min_ms": min, "max_ms": max, "stdev_ms": deviation })
    })
}

fn round_trips(trips: Option<RoundTrips>) -> Value {
    trips.map_or(Value::Null, |trips| {
        let [p50, p99, max] = [trips.p50, trips.p99, trips.max].map(|time: Duration| number(time.as_secs_f64() * 1e3));
        json!({ "p50_ms": p50, "p99_ms": p99, "max_ms": max, "answered": trips.count, "unanswered": trips.unanswered })
    })
}

fn direction(report: &TestReport, direction: &DirectionReport) -> Value {
    let received = direction.receiver.as_ref();
    let counts = received.and_then(|received| received.datagrams);
    let loss = direction.loss.map(|split| {
        let accuracy = |count: Option<u64>, inexact: Option<&'static str>| {
            count.map_or("unknown", |_| inexact.unwrap_or("exact"))
        };
        let path = split
            .receiver_is_estimate
            .then_some("estimate")
            .or(split.sender_is_bound.then_some("upper_bound"));
        json!({
            "sender": split.sender,
            "path": split.path,
            "receiver": split.receiver,
            "accuracy": {
                "sender": accuracy(split.sender, split.sender_is_bound.then_some("lower_bound")),
                "path": accuracy(split.path, path),
                "receiver": accuracy(split.receiver, split.receiver_is_estimate.then_some("estimate")),
            },
        })
    });
    json!({
        "limit": notes::limit_name(direction.limit),
        "advice": notes::advice(direction.limit, report.info.transport),
        "rate_reached": report.info.rate.map(|_| direction.missed_rate.is_none()).filter(|_| report.failure.is_none()),
        "sender_reported": direction.sender.is_some(),
        "receiver_reported": received.is_some(),
        "loss": loss,
        "reordered": counts.map(|counts| counts.reordered),
        "duplicates": counts.map(|counts| counts.duplicates),
        "one_way_delay": spread(received.and_then(|received| received.delay)),
        "round_trip": spread(direction.sender.as_ref().and_then(|sent| sent.round_trip)),
    })
}

fn stream(stream: &StreamReport) -> Value {
    let engine = &stream.engine;
    json!({
        "socket": socket_number(&stream.info),
        "sender": stream.info.flow == Flow::Sending,
        "backend": engine.backend.map(|kind| kind.name()),
        "offload": notes::offload_name(stream),
        "zerocopy": engine.zerocopy,
        "clock": engine.clock,
        "core": engine.core,
        "burst": engine.burst,
        "busy_percent": engine.busy.map(|busy| number((busy.percent() * 10.0).round() / 10.0)),
    })
}

pub fn of(report: &TestReport) -> Value {
    let mut own = bare(report.failure.is_none() && !report.cancelled);
    own["protocol"] = if report.info.protocol == Protocol::Classic { "classic" } else { "iperf3" }.into();
    own["backend"] =
        report.streams.first().and_then(|stream| stream.engine.backend).map(|kind| kind.name()).into();
    let mut directions = report.directions.iter().map(|found| direction(report, found));
    extend(&mut own, directions.next().unwrap_or_default());
    directions.for_each(|second| own["bidir_reverse"] = second);
    if let Some(latency) = &report.latency {
        own["latency"] = json!({ "method": latency.method, "idle": round_trips(latency.idle), "loaded": round_trips(latency.loaded) });
    }
    if let Some((times, failures)) = report.connects {
        own["connects"] = json!({ "times": spread(Some(times)), "failed": failures });
    }
    own["streams"] = report.streams.iter().map(stream).collect();
    own["fallbacks"] = notes::fallbacks(&report.streams).into();
    own
}
