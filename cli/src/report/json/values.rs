//! The numbers and small objects that all parts of a document are made of.

use std::ops::Range;
use std::time::{Duration, SystemTime};

use ringperf_engine::{Figures, Flow, Share, StreamInfo, TestInfo};
use serde_json::{Value, json};

use crate::report::numbers::socket_number;

pub const VERSION: &str = concat!("iperf 3.21 (ringperf ", env!("CARGO_PKG_VERSION"), ")");

/// A whole number is written without a fraction, as iperf3 writes it.
pub fn number(value: f64) -> Value {
    if value.fract() == 0.0 && value.abs() < 9e15 { json!(value as i64) } else { json!(value) }
}

/// An object that takes its values as they are. `json!` copies each, which tells with a thousand streams.
pub fn object<const KEYS: usize>(entries: [(&str, Value); KEYS]) -> Value {
    entries.into_iter().collect()
}

/// Adds the keys of `more` to `object`.
pub fn extend(object: &mut Value, more: Value) {
    if let (Value::Object(object), Value::Object(more)) = (object, more) {
        object.extend(more);
    }
}

pub fn http_time(time: SystemTime) -> String {
    jiff::Timestamp::try_from(time).unwrap_or_default().strftime("%a, %d %b %Y %H:%M:%S GMT").to_string()
}

/// The keys that every interval and total starts with.
pub fn span(stream: Option<&StreamInfo>, figures: &Figures) -> Value {
    span_of(stream.map(socket_number), figures.start..figures.end, figures.bytes.0)
}

pub fn span_of(socket: Option<u32>, time: Range<Duration>, bytes: u64) -> Value {
    let seconds = time.end.saturating_sub(time.start).as_secs_f64();
    let mut object = socket.map_or(json!({}), |socket| json!({ "socket": socket }));
    let more = json!({
        "start": number(time.start.as_secs_f64()),
        "end": number(time.end.as_secs_f64()),
        "seconds": number(seconds),
        "bytes": bytes,
        "bits_per_second": number(if seconds > 0.0 { bytes as f64 * 8.0 / seconds } else { 0.0 }),
    });
    extend(&mut object, more);
    object
}

pub fn loss(figures: &Figures) -> Value {
    let counts = figures.datagrams.unwrap_or_default();
    loss_of(counts.jitter, counts.lost, counts.total)
}

pub fn loss_of(jitter: Duration, lost: u64, total: u64) -> Value {
    json!({
        "jitter_ms": number(jitter.as_secs_f64() * 1e3),
        "lost_packets": lost,
        "packets": total,
        "lost_percent": number(Share::of(lost as f64, total as f64).percent()),
    })
}

/// What follows `sum` in the keys of a two-way test's second direction.
pub fn suffix(test: &TestInfo, flow: Flow) -> &'static str {
    if test.is_forward(flow) || test.direction == ringperf_engine::Direction::Reverse {
        ""
    } else {
        "_bidir_reverse"
    }
}
