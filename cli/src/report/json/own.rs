//! The `ringperf` object: everything that iperf3's JSON has no place for.

mod latency;

use std::time::Duration;

use ringperf_engine::{
    Accuracy, ByteCount, DirectionReport, Flow, HostReport, Outages, Protocol, Requests, ResponseTimes,
    Share, SizeFigures, Spread, StreamReport, TestReport, Workload,
};
use serde_json::{Value, json};

use super::{extend, number, socket_number};
use crate::report::advice::advice;
use crate::report::{dead_streams, extras, frame_headers, hosts, notes};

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

fn percent(share: Share) -> Value {
    number((share.percent() * 10.0).round() / 10.0)
}

fn accuracy(accuracy: Accuracy) -> &'static str {
    match accuracy {
        Accuracy::Exact => "exact",
        Accuracy::Estimate => "estimate",
        Accuracy::LowerBound => "lower_bound",
        Accuracy::UpperBound => "upper_bound",
        _ => "unknown",
    }
}

fn host(host: &HostReport) -> Value {
    let counters = host.counters.iter().map(|counter| {
        let (meaning, fix) = hosts::explain(counter, host);
        json!({ "name": counter.name, "count": counter.count, "meaning": meaning, "fix": fix })
    });
    json!({
        "interface": host.interface,
        "qdisc": Some(&host.qdisc).filter(|kind| !kind.is_empty()),
        "counters": Value::from_iter(counters),
        "throttled_percent": host.throttled.map(percent),
        "link_percent": host.link_use.map(percent),
        "interrupt_core": host.interrupt_core.map(|load| {
            json!({ "core": load.core, "busy_percent": percent(load.busy), "interrupt_percent": percent(load.interrupts) })
        }),
    })
}

fn by_value(counts: &Option<Vec<(u8, u64)>>) -> Option<Value> {
    Some(counts.as_ref()?.iter().map(|&(value, count)| (value.to_string(), count)).collect())
}

fn outages(outages: &Outages) -> Value {
    let millis = |time: Duration| number(time.as_micros() as f64 / 1e3);
    let list = outages.list.iter().map(|outage| {
        json!({ "start_s": number(outage.start.as_micros() as f64 / 1e6), "duration_ms": millis(outage.duration) })
    });
    json!({
        "count": outages.count,
        "longest_ms": millis(outages.longest),
        "total_ms": millis(outages.total),
        "list": Value::from_iter(list),
    })
}

fn direction(report: &TestReport, direction: &DirectionReport) -> Value {
    let received = direction.receiver.as_ref();
    let loss = direction.loss.map(|split| {
        json!({
            "sender": split.sender,
            "path": split.path,
            "receiver": split.receiver,
            "damaged": split.damaged,
            "accuracy": {
                "sender": accuracy(split.sender_accuracy),
                "path": accuracy(split.path_accuracy),
                "receiver": accuracy(split.receiver_accuracy),
            },
        })
    });
    let mut own = json!({
        "limit": notes::limit_name(direction.limit),
        "limit_core": direction.limit_core,
        "advice": advice(direction, &report.info),
        "rate_reached": report.info.rate.map(|_| direction.missed_rate.is_none()).filter(|_| report.failure.is_none()),
        "sender_reported": direction.sender.is_some(),
        "receiver_reported": received.is_some(),
        "loss": loss,
        "send_error": direction.send_error,
        "hosts": {
            "sender": direction.sending_host.as_ref().map(host),
            "receiver": direction.receiving_host.as_ref().map(host),
        },
        "streams_per_receive_queue": Some(&direction.streams_per_receive_queue).filter(|counts| !counts.is_empty()),
        "reordered": extras::reordered(report, direction),
        "duplicates": extras::duplicates(report, direction),
        "received_dscp": by_value(&direction.reception.dscp),
        "received_ecn": by_value(&direction.reception.ecn),
        "remarked": direction.remarked,
        "outages": direction.outages.as_ref().map(outages),
        "one_way_delay": spread(received.and_then(|received| received.delay)),
        "round_trip": spread(direction.sender.as_ref().and_then(|sent| sent.round_trip)),
    });
    dead_streams::add_to(&mut own, report, direction);
    let sent = direction.sender.as_ref();
    if let Some(times) = sent.and_then(|sent| sent.write_time) {
        own["write_time"] = spread(Some(times));
    }
    let [sent_frames, received_frames] = [sent, received].map(|end| end?.frames.as_ref());
    if sent_frames.or(received_frames).is_some() {
        own["frames"] = json!({
            "sent": sent_frames.map(|frames| frames.count),
            "skipped": sent_frames.map(|frames| frames.missed),
            "slipped": sent_frames.map(|frames| frames.slipped),
            "received": received_frames.map(|frames| frames.count),
            "lost": received_frames.map(|frames| frames.missed),
            "delay": spread(received_frames.map(|frames| frames.delay)),
        });
    }
    if let Some(damage) = &direction.damage {
        let places = damage.first.iter();
        own["damaged"] = damage.count.into();
        own["damaged_at"] = places
            .map(|at| json!({ "stream": at.stream, "datagram": at.datagram, "offset": at.offset }))
            .collect();
    }
    if let Some(mix) = report.info.mix {
        let of_size = |(place, (payload, weight)): (usize, (ByteCount, u32))| {
            let counts: Option<&SizeFigures> = direction.sizes.get(place);
            json!({
                "frame_bytes": (payload + frame_headers(report.info.peer)).0,
                "payload_bytes": payload.0,
                "weight": weight,
                "packets": counts.map(|counts| counts.total),
                "lost_packets": counts.map(|counts| counts.lost),
                "lost_percent": counts.map(|counts| number(counts.loss().percent())),
            })
        };
        own["frame_sizes"] = mix.parts().enumerate().map(of_size).collect();
        own["frames_sorted_by_size"] = mix.window().into();
    }
    own
}

fn requests(requests: &Requests, workload: Workload) -> Value {
    let micros = |pick: fn(ResponseTimes) -> Duration| {
        requests.times.map(|times| number(pick(times).as_nanos() as f64 / 1e3))
    };
    json!({
        "reconnect": matches!(workload, Workload::Bounceback(bounce) if bounce.reconnect),
        "per_second": number(requests.per_second),
        "answered": requests.answered,
        "lost": requests.lost,
        "lost_percent": number(requests.loss().percent()),
        "unsent": requests.unsent,
        "p50_us": micros(|times| times.p50),
        "p99_us": micros(|times| times.p99),
        "p99_9_us": micros(|times| times.p99_9),
        "max_us": micros(|times| times.max),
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
        "busy_percent": engine.busy.map(percent),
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
    // A script that looks only here must not miss the second direction's.
    extras::damaged(report).into_iter().for_each(|count| own["damaged"] = count.into());
    report.requests.iter().for_each(|found| own["requests"] = requests(found, report.info.workload));
    if let Some(latency) = &report.latency {
        own["latency"] = latency::to_json(latency);
    }
    if let Some((times, failures)) = report.connects {
        own["connects"] = json!({ "times": spread(Some(times)), "failed": failures });
    }
    if let Some(load) = report.groups.first() {
        let rate = |flow: Flow| {
            let direction = load.directions.iter().find(|direction| direction.flow == flow)?;
            Some(direction.receiver.as_ref().or(direction.sender.as_ref())?.rate().0)
        };
        own["working_load"] = json!({
            "streams": load.info.streams,
            "up_bits_per_second": rate(Flow::Sending),
            "down_bits_per_second": rate(Flow::Receiving),
        });
    }
    own["streams"] = report.streams.iter().map(stream).collect();
    let [sender, receiver] =
        [Flow::Sending, Flow::Receiving].map(|flow| notes::tuning(&report.streams, flow));
    own["tuning"] = json!({ "sender": sender, "receiver": receiver });
    own["fallbacks"] = notes::fallbacks(&report.streams).into();
    own
}
