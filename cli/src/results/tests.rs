//! A test's summary is the same whether it comes from the engine, from the test's JSON or from a mesh's message.

use ringperf_engine::{Cancel, Client, Server, ServerPlan, Transport};
use serde_json::json;

use super::mesh::Pair;
use super::read::parse;
use super::{DirectionSummary, Metric, Summary, Timelines, Trace};
use crate::Dialect;
use crate::options::{self, Invocation};
use crate::report::json::{Recorder, pretty};

/// Runs a test on loopback, and returns its summary and its JSON.
fn run(dialect: Dialect, flags: &str) -> (Summary, String) {
    let words = format!("ringperf -c 127.0.0.1 -t 0.3 -i 0.1 {flags}");
    let words: Vec<_> = words.split(' ').map(Into::into).collect();
    let Ok(Invocation::Client(options)) = options::read(dialect.into(), &words) else { panic!("{flags}") };
    let mut plan = options.plan;
    let mut serving = ServerPlan::new(0);
    serving.local.host = Some(plan.host.clone());
    serving.classic_udp = plan.transport == Transport::Udp;
    let server = Server::bind(&serving).unwrap();
    plan.port = server.address().port();
    let stop = Cancel::new();
    let mut recorder = Recorder::new(&crate::report::Style::new(dialect), false, true);
    let mut timelines = Timelines::default();
    let mut text = String::new();
    let report = std::thread::scope(|scope| {
        scope.spawn(|| server.run(&stop, |_| {}));
        let report = Client::new(plan).and_then(|client| {
            client.run(&Cancel::new(), |event| {
                timelines.record(&event);
                text.extend(recorder.record(&event, &mut String::new()).map(|document| pretty(&document)));
            })
        });
        stop.cancel();
        report
    });
    (Summary::of(&report.unwrap(), timelines), text)
}

/// The JSON has TCP's round trips in whole microseconds, and a decimal's last digit may differ.
#[track_caller]
fn assert_close(first: f64, second: f64, what: &str) {
    assert!(first == second || (first - second).abs() <= 2e-3 + first * 1e-5, "{what}: {first} and {second}");
}

#[track_caller]
fn assert_same_totals(live: &DirectionSummary, read: &DirectionSummary, flags: &str) {
    let counted = |direction: &DirectionSummary| {
        let tallies: Vec<_> =
            direction.readings.iter().map(|(metric, reading)| (*metric, reading.tally)).collect();
        (tallies, direction.bytes, direction.limit.clone(), direction.rate_reached)
    };
    assert_eq!(counted(live), counted(read), "{flags}");
    assert_close(live.seconds, read.seconds, flags);
    for ((metric, live), (_, read)) in live.readings.iter().zip(&read.readings) {
        assert_close(live.value, read.value, &format!("{metric:?} of {flags}"));
    }
}

#[test]
fn every_way_to_a_summary_gives_the_same() {
    use Trace::*;
    let mut measured = Vec::new();
    for (dialect, flags) in [
        (Dialect::Iperf3, "-b 1M -l 1K -P 2 -T title -w 64K"),
        (Dialect::Iperf3, "-u -b 1M -l 500 --bidir --verify -S 184"),
        (Dialect::Iperf3, "-u -b 1M -l 500 -R -O 0.1 --outages"),
        (Dialect::Classic, "-u -b 1M --latency"),
        (Dialect::Classic, "-u -b 1M --frame-sizes imix"),
        (Dialect::Classic, "--bounceback"),
    ] {
        let (live, text) = run(dialect, flags);
        let read = parse(text.as_bytes()).unwrap().runs.remove(0);
        assert!(live.is_complete() && live.directions.len() == read.directions.len(), "{flags}: {live:?}");
        let outline = |run: &Summary| Summary { directions: Vec::new(), idle_latency: None, ..run.clone() };
        assert_eq!(outline(&live), outline(&read), "{flags}");
        assert_close(live.idle_latency.unwrap_or(-1.0), read.idle_latency.unwrap_or(-1.0), flags);
        for (live, read) in live.directions.iter().zip(&read.directions) {
            assert_same_totals(live, read, flags);
            assert_eq!(live.outages.len(), read.outages.len(), "{flags}");
            for trace in [Sent, Received, Loss, Jitter, Rtt, Retransmits, LatencyMedian, LatencyMax] {
                let what = format!("{trace:?} of {flags}");
                assert_eq!(live.timeline.trace(trace).count(), read.timeline.trace(trace).count(), "{what}");
                for (live, read) in live.timeline.trace(trace).zip(read.timeline.trace(trace)) {
                    assert_close(live.end(), read.end(), &what);
                    assert_close(live.value, read.value, &what);
                }
            }
            measured.extend(live.readings.iter().map(|&(metric, _)| metric));
        }
        let pair = Pair { summary: live, ..Pair::with("a", "b", &[]) };
        let sent: Pair = serde_json::from_str(&pretty(&pair)).unwrap();
        assert_same_totals(pair.measured(), sent.measured(), flags);
    }
    // Not every system tells of retransmits.
    let untried = |metric: &Metric| !measured.contains(metric) && *metric != Metric::Retransmits;
    assert_eq!(Metric::all().find(untried), None);
}

#[test]
fn a_pair_keeps_the_keys_and_the_types_that_the_first_releases_read() {
    let released = json!({
        "from": "a", "to": "b", "round": 1, "bits_per_second": 992000.5, "bytes": 124000, "seconds": 1.0,
        "packets": 125, "lost_packets": 1, "lost_percent": 0.8, "jitter_ms": null, "retransmits": 3,
        "latency_p50_ms": 0.1, "latency_p99_ms": 0.2, "latency_max_ms": 0.3, "limit": "path", "rate_reached": true,
        "late_ms": 0.5, "interval_bits_per_second": [1_000_001, 9_412_345_678_u64],
    });
    assert_eq!(json!(serde_json::from_value::<Pair>(released.clone()).unwrap()), released);
}

#[test]
fn a_pair_whose_probes_had_no_answer_stays_so() {
    let pair = Pair::with("a", "b", &[(Metric::Rate, 1.0), (Metric::LatencyMax, f64::INFINITY)]);
    let sent: Pair = serde_json::from_value(json!(pair)).unwrap();
    assert_eq!(sent.measured().readings, pair.measured().readings);
}
