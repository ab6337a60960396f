//! Finds the best way to probe a server, by measuring the idle path with each in turn.

use std::time::Duration;

use super::line::Line;
use super::{PERIOD, Pace};
use crate::error::{Error, ErrorKind, Result};
use crate::plan::Dial;
use crate::protocol::probe::{ANSWER_WAIT, Ledger, Probe, Sample};
use crate::sys::clock;

const IDLE_TIME: Duration = Duration::from_millis(250);

pub(super) struct Idle {
    pub line: Line,
    pub ledger: Ledger,
    pub samples: Vec<Sample>,
    /// Why the probes are not UDP.
    pub fallback: Option<String>,
}

/// Why a way to probe got no answer.
fn unanswered(line: &Line) -> &'static str {
    match line.probe {
        Probe::Channel { .. } => "UDP probes got no answer (is the port open for UDP?)",
        Probe::UdpEcho { .. } => {
            "UDP probes got no answer (the server does not echo them, or UDP is blocked)"
        }
        Probe::TcpEcho => "the server does not echo on TCP",
        Probe::Icmp { .. } => "the server does not answer a ping",
    }
}

fn measure(line: &mut Line, patience: Duration) -> (Ledger, Vec<Sample>) {
    let began = clock::now();
    let mut ledger = Ledger::new(line.flows(), began);
    let mut pace = Pace(began);
    let mut samples = Vec::new();
    loop {
        let now = clock::now();
        let is_probing = now < began + IDLE_TIME;
        ledger.advance(now);
        let is_over =
            !is_probing && (ledger.is_quiet(now, patience) || now > began + IDLE_TIME + patience * 2);
        if is_over || (line.was_refused && samples.is_empty()) {
            return (ledger, samples);
        }
        let timeout = if is_probing { pace.probe(line, &mut ledger) } else { PERIOD };
        samples
            .extend(line.receive(timeout).into_iter().filter_map(|(answer, at)| ledger.answer(answer, at)));
    }
}

impl Idle {
    /// The server's timers run meanwhile, so a way that gets no answer is given only half a second and two of the
    /// `round_trip` of the test's first handshake. A test without a handshake has started no timer.
    pub fn measure(dial: &Dial, ways: &[Probe], round_trip: Option<Duration>) -> Result<Self> {
        let patience = round_trip.map_or(ANSWER_WAIT, |round_trip| IDLE_TIME + round_trip * 2);
        let mut reasons = Vec::new();
        if !ways.iter().any(|way| way.is_udp()) {
            reasons.push("the server is not ringperf".to_owned());
        }
        for &probe in ways {
            let mut line = match Line::open(probe, dial, patience) {
                Ok(line) => line,
                Err(error) => {
                    reasons.push(error.to_string());
                    continue;
                }
            };
            let (ledger, samples) = measure(&mut line, patience);
            if !samples.is_empty() {
                let fallback = (!reasons.is_empty()).then(|| reasons.join(", and "));
                return Ok(Self { line, ledger, samples, fallback });
            }
            reasons.push(unanswered(&line).to_owned());
        }
        Err(Error::new(ErrorKind::Unsupported, format!("latency was not measured: {}", reasons.join("; "))))
    }
}
