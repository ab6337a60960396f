//! What `--latency` found, in words.

use std::time::Duration;

use ringperf_engine::{Latency, RoundTrips};

fn spread_text(times: [Duration; 3]) -> String {
    let [p50, p99, max] = times.map(|time| time.as_secs_f64() * 1e3);
    format!("p50 {p50:.3} ms, p99 {p99:.3} ms, max {max:.3} ms")
}

fn phase_text(trips: Option<RoundTrips>) -> String {
    let Some(RoundTrips { count, unanswered, p50, p99, max, .. }) = trips else {
        return "no probe was sent".to_owned();
    };
    match (count, unanswered) {
        (0, _) => format!("none of {unanswered} probes was answered"),
        (_, 0) => format!("{} ({count} probes)", spread_text([p50, p99, max])),
        _ => format!("{} ({count} probes, {unanswered} unanswered)", spread_text([p50, p99, max])),
    }
}

/// Names the flows that got no answer while others did.
fn dead_flows_line(latency: &Latency) -> Option<String> {
    let dead = latency.flows.iter().filter(|flow| flow.count == 0 && flow.unanswered > 0);
    let ports: Vec<_> = dead.map(|flow| flow.port.to_string()).collect();
    let others_answered = latency.flows.iter().any(|flow| flow.count > 0);
    (others_answered && !ports.is_empty()).then(|| {
        let (dead, all) = (ports.len(), latency.flows.len());
        format!(
            "latency: {dead} of {all} probe flows got no answer under load (from port {})",
            ports.join(", ")
        )
    })
}

pub fn lines(latency: &Latency) -> Vec<String> {
    let (idle, loaded) = (phase_text(latency.idle), phase_text(latency.loaded));
    let mut lines = vec![format!("latency by {}: idle {idle}; under load {loaded}", latency.method)];
    if let Some(rise) = latency.rise {
        let [forward, reverse] =
            [rise.forward, rise.reverse].map(|rise| spread_text([rise.p50, rise.p99, rise.max]));
        lines.push(format!("latency rise over idle: to the server {forward}; from the server {reverse}"));
    }
    lines.extend(dead_flows_line(latency));
    if let Some(reason) = &latency.fallback {
        let caveat = if latency.method == "tcp-echo" { "; on TCP a lost probe shows as delay" } else { "" };
        lines.push(format!("latency fell back to {}: {reason}{caveat}", latency.method));
    }
    lines
}
