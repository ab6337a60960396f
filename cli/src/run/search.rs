//! `--find-rate`: trials, until the highest rate within the allowed loss is known.

use ringperf_engine::{
    BitRate, ByteCount, Cause, DirectionReport, ErrorKind, HostReport, Limit, PacketRate, Rate, Share,
    TestPlan, TestReport,
};
use serde_json::{Value, json};

use super::client::{Series, not_begun};
use super::runner::Runner;
use crate::failure::Failure;
use crate::gate::{Search, SearchOptions};
use crate::report::json::{Document, number};
use crate::report::{percent, push_line, short_rate};

/// UDP's header, and Ethernet's header and checksum.
const UDP_AND_ETHERNET: u64 = 8 + 18;
/// The preamble, and the gap between frames.
const BETWEEN_FRAMES: u64 = 20;
/// A receiver that takes this much longer than the sender was fed by a queue that could not have grown for ever.
const QUEUE_GROWTH: f64 = 1.01;

struct Trial {
    document: Document,
    payload: ByteCount,
    headers: u64,
    offered: BitRate,
    delivered: BitRate,
    loss: Option<Share>,
    passed: bool,
    /// Why it failed, if its loss does not say.
    remark: &'static str,
    limit: Blame,
}

/// What held a trial back.
#[derive(Clone, Copy)]
struct Blame {
    place: &'static str,
    /// Of a host's counters of drops and shaping, the one that moved the most.
    counter: Option<&'static str>,
}

fn headers(ipv6: bool) -> u64 {
    UDP_AND_ETHERNET + if ipv6 { 40 } else { 20 }
}

fn limit_of(direction: &DirectionReport, queue_grew: bool) -> Blame {
    let on = |place: &'static str, host: Option<&HostReport>| {
        let mut counters = host.iter().flat_map(|host| &host.counters);
        let counter = counters.find(|counter| !matches!(counter.cause, Cause::Budget | Cause::Undelivered));
        Blame { place, counter: counter.map(|counter| counter.name) }
    };
    let (sending, receiving) = (direction.sending_host.as_ref(), direction.receiving_host.as_ref());
    let lost =
        direction.receiver.as_ref().and_then(|received| received.datagrams).map_or(0, |counts| counts.lost);
    let most = |share: Option<u64>| share.is_some_and(|count| count > lost / 2);
    let shaped =
        sending.is_some_and(|host| host.counters.iter().any(|counter| counter.cause == Cause::Shaper));
    match (direction.loss.filter(|_| lost > 0), direction.limit) {
        (Some(split), _) if most(split.receiver) => on("receiving host", receiving),
        // The sender's queue overflows when its link is full, and that is the figure that was sought.
        _ if sending.is_some_and(HostReport::link_was_full) => on("path", None),
        (Some(split), _) if most(split.sender) => on("sending host", sending),
        (Some(split), _) if split.path.is_some() && sending.and(receiving).is_some() => on("path", None),
        (_, Limit::SenderCore | Limit::SenderQuota | Limit::SenderQueue) => on("sending host", sending),
        (_, Limit::Path) => on("path", None),
        _ if queue_grew && shaped => on("sending host", sending),
        _ if queue_grew => on("path", None),
        (None, Limit::AskedRate) if lost == 0 => on("asked rate", None),
        _ => on("unknown", None),
    }
}

impl Trial {
    fn of(report: &TestReport, document: Document, max_loss: Share) -> Option<Self> {
        let direction = report.directions.first()?;
        let (sent, received) =
            (direction.sender.as_ref().or(direction.receiver.as_ref())?, direction.receiver.as_ref());
        let loss = received
            .and_then(|received| received.datagrams)
            .filter(|counts| counts.total > 0)
            .map(|counts| counts.loss());
        let queue_grew =
            received.is_some_and(|received| received.duration() > sent.duration().mul_f64(QUEUE_GROWTH));
        let payload = report.info.block_size;
        Some(Self {
            document,
            payload,
            headers: headers(report.info.peer.is_ipv6()),
            offered: ByteCount(sent.datagrams?.total.saturating_mul(payload.0)).per(sent.duration()),
            delivered: received.map(|received| received.rate()).unwrap_or_default(),
            loss,
            passed: report.failure.is_none()
                && loss.is_some_and(|loss| loss <= max_loss)
                && direction.missed_rate.is_none()
                && !queue_grew,
            remark: match direction.missed_rate {
                _ if loss.is_none_or(|loss| loss > max_loss) => "",
                Some(_) => " (the rate was not reached)",
                None if queue_grew => " (a queue grew)",
                None => "",
            },
            limit: limit_of(direction, queue_grew),
        })
    }
}

fn trial(
    runner: &mut Runner<'_>,
    plan: &TestPlan,
    total: Option<BitRate>,
    max_loss: Share,
    number: u32,
) -> Result<Trial, Failure> {
    let (dialect, mut plan) = (runner.style.dialect, plan.clone());
    let streams = u64::from(plan.streams) * u64::from(plan.port_count);
    plan.rate = total
        .map(|total| Rate::Bits(BitRate(total.0.div_ceil(streams))))
        .or(plan.rate)
        .or(Some(Rate::Unlimited));
    let asked = total.map_or("the top rate".to_owned(), |rate| short_rate(rate.0 as f64));
    let (report, document) = runner
        .run(&plan, Some(&format!("trial {number} at {asked}, ")))
        .map_err(|error| not_begun(&error, dialect))?;
    // An overloaded path can lose the report too; that fails the trial, and not the search.
    if let Some(error) =
        report.failure.as_ref().filter(|error| error.kind() != ErrorKind::NoReport || number == 1)
    {
        return Err(Failure::engine(error, dialect));
    }
    let trial = Trial::of(&report, document, max_loss)
        .filter(|_| !report.cancelled)
        .ok_or_else(|| Failure::other("the search was interrupted"))?;
    if runner.style.detailed && runner.style.json.is_none() {
        let loss = trial.loss.map_or("unknown".to_owned(), |loss| percent(loss) + "%");
        let verdict = if trial.passed { "passed" } else { "failed" };
        runner.console.note(&format!(
            "trial {number}: offered {}, delivered {}, loss {loss}: {verdict}{}",
            short_rate(trial.offered.0 as f64),
            short_rate(trial.delivered.0 as f64),
            trial.remark
        ));
    }
    Ok(trial)
}

/// The best trial, if any passed, and what stopped the one above it.
fn search_size(
    runner: &mut Runner<'_>,
    plan: &TestPlan,
    max_loss: Share,
) -> Result<(Trial, Blame, u32), Failure> {
    let mut best = trial(runner, plan, None, max_loss, 1)?;
    let (mut limit, mut trials, mut search) = (best.limit, 1, Search::new(best.offered, best.delivered));
    let at_top = best.passed;
    while let Some(rate) = search.next().filter(|_| !at_top) {
        trials += 1;
        let next = trial(runner, plan, Some(rate), max_loss, trials)?;
        search.record(rate, next.passed);
        // A late end alone says nothing of where the queue was.
        let has_evidence = next.remark.is_empty() || next.limit.place != "path" || limit.place == "unknown";
        if !next.passed && has_evidence && !matches!(next.limit.place, "unknown" | "asked rate") {
            limit = next.limit;
        }
        if next.passed || !best.passed {
            best = next;
        }
    }
    Ok((best, limit, trials))
}

pub fn run(runner: &mut Runner<'_>, plan: &TestPlan, options: &SearchOptions, series: &mut Series) {
    let mut results = Vec::new();
    series.failure = search_all(runner, plan, options, series, &mut results).err();
    series.summary.insert(
        "find_rate".into(),
        json!({ "max_loss_percent": number(options.max_loss.percent()), "results": results }),
    );
}

fn search_all(
    runner: &mut Runner<'_>,
    plan: &TestPlan,
    options: &SearchOptions,
    series: &mut Series,
    results: &mut Vec<Value>,
) -> Result<(), Failure> {
    let mut plan = plan.clone();
    let headers = headers(
        ringperf_engine::Client::new(plan.clone())
            .and_then(|client| client.peer())
            .map_err(|error| not_begun(&error, runner.style.dialect))?
            .is_ipv6(),
    );
    let least = plan.min_block_size().0 + headers;
    if let Some(frame) = options.frame_sizes.iter().find(|frame| frame.0 < least) {
        return Err(Failure::usage(format_args!(
            "invalid value '{}' for --frame-sizes: this test's headers need frames of {least} bytes or more",
            frame.0
        )));
    }
    let payloads: Vec<_> =
        options.frame_sizes.iter().map(|frame| Some(ByteCount(frame.0 - headers))).collect();
    for payload in if payloads.is_empty() { vec![plan.block_size] } else { payloads } {
        plan.block_size = payload;
        let (mut best, limit, trials) = search_size(runner, &plan, options.max_loss)?;
        // With loss allowed, the answer is what was offered; without, both are the same.
        let rate = if best.passed { best.offered } else { BitRate(0) };
        let (frame, packets) = (
            best.payload.0 + best.headers,
            PacketRate((rate.0 as f64 / 8.0 / best.payload.0 as f64).round() as u64),
        );
        let on_wire = rate.0 as f64 * (frame + BETWEEN_FRAMES) as f64 / best.payload.0 as f64;
        let mut text = String::new();
        if results.is_empty() {
            push_line!(
                text,
                "Frame  Payload     Packets/s    Payload rate       Wire rate      Loss  Trials  Limited by"
            );
        }
        let (loss, rates) = (
            best.loss.map_or("-".to_owned(), |loss| percent(loss) + "%"),
            [rate.0 as f64, on_wire].map(short_rate),
        );
        let counter = limit.counter.map_or(String::new(), |name| format!(" ({name})"));
        let remark = if best.passed { "" } else { "; no rate was within the allowed loss" };
        push_line!(
            text,
            "{frame:5}  {:7}  {:12}  {:>14}  {:>14}  {loss:>8}  {trials:6}  {}{counter}{remark}",
            best.payload.0,
            packets.0,
            rates[0],
            rates[1],
            limit.place
        );
        if runner.style.json.is_none() {
            runner.console.report(&text);
        }
        let result = json!({
            "frame_bytes": frame,
            "payload_bytes": best.payload.0,
            "found": best.passed,
            "packets_per_second": packets.0,
            "payload_bits_per_second": rate.0,
            "wire_bits_per_second": on_wire.round() as u64,
            "lost_percent": best.loss.map(|loss| number(loss.percent())),
            "trials": trials,
            "limited_by": limit.place.replace(' ', "_"),
            "counter": limit.counter,
        });
        best.document["ringperf"]["find_rate"] = json!({ "results": [result] });
        results.push(result);
        series.documents.push(best.document);
        series.missed |= !best.passed;
    }
    Ok(())
}
