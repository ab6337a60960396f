//! What ringperf adds to iperf's reports, in words: how the streams ran, who lost what, and where the limit is.

mod latency;

use ringperf_engine::{
    Accuracy, DirectionReport, Flow, Limit, LossSplit, Protocol, StreamReport, Technique, TestInfo,
    TestReport, Transport, Tuning, Workload,
};

use super::advice::advice;
use super::{dead_streams, extras, hosts, short_rate};

/// The limit's name in JSON.
pub fn limit_name(limit: Limit) -> &'static str {
    match limit {
        Limit::SenderCore => "sender_core",
        Limit::ReceiverCore => "receiver_core",
        Limit::ReceiveWindow => "receive_window",
        Limit::SendBuffer => "send_buffer",
        Limit::AskedRate => "asked_rate",
        Limit::Path => "path",
        Limit::SenderQueue => "sender_queue",
        Limit::ReceiverQueue => "receiver_queue",
        Limit::SenderQuota => "sender_quota",
        Limit::ReceiverQuota => "receiver_quota",
        _ => "unknown",
    }
}

fn loss_line(split: LossSplit) -> String {
    let share = |count: Option<u64>, accuracy: Accuracy| match (count, accuracy) {
        (None, _) => "an unknown number".to_owned(),
        (Some(count), Accuracy::Estimate) => format!("about {count}"),
        (Some(0), Accuracy::LowerBound) => "none known to be".to_owned(),
        (Some(count), Accuracy::LowerBound) => format!("at least {count}"),
        (Some(count @ 1..), Accuracy::UpperBound) => format!("at most {count}"),
        (Some(count), _) => count.to_string(),
    };
    let damaged = split.damaged.filter(|&count| count > 0);
    format!(
        "loss: {} dropped on the sending host, {} lost on the path{}, {} dropped on the receiving host",
        share(split.sender, split.sender_accuracy),
        share(split.path, split.path_accuracy),
        damaged.map_or(String::new(), |count| format!(" ({count} damaged)")),
        share(split.receiver, split.receiver_accuracy),
    )
}

fn direction_findings(test: &TestInfo, direction: &DirectionReport, everything: bool) -> Vec<String> {
    let mut lines = Vec::new();
    if let Some((asked, sent)) =
        direction.missed_rate.zip(direction.sender.as_ref().or(direction.receiver.as_ref()))
    {
        lines.push(format!(
            "the asked rate was not reached: {} of {}",
            short_rate(sent.rate().0 as f64),
            short_rate(asked.0 as f64)
        ));
    }
    let lost = direction
        .receiver
        .as_ref()
        .and_then(|received| received.datagrams)
        .is_some_and(|counts| counts.lost > 0);
    let is_known = |split: &LossSplit| split.receiver.is_some() || split.sender > Some(0);
    lines.extend(direction.loss.filter(|split| lost && (everything || is_known(split))).map(loss_line));
    if everything {
        lines.extend(hosts::lines(direction));
    }
    let receiver_is_limit = matches!(direction.limit, Limit::ReceiverCore | Limit::ReceiverQueue);
    lines.extend(hosts::shared_queue_line(direction).filter(|_| everything || receiver_is_limit));
    if everything || !matches!(direction.limit, Limit::AskedRate | Limit::Unknown) {
        lines.push(format!("limit: {}", advice(direction, test)));
    }
    lines
}

/// What the figures mean. Unless `everything` is wanted, only what a user can act on.
pub fn findings(report: &TestReport, everything: bool) -> Vec<String> {
    let mut lines = Vec::new();
    for direction in report
        .directions
        .iter()
        .filter(|_| report.failure.is_none() && report.info.workload == Workload::Bulk)
    {
        let which = extras::which(report, direction);
        lines.extend(
            direction_findings(&report.info, direction, everything).into_iter().map(|line| line + &which),
        );
    }
    lines.extend(dead_streams::lines(report));
    lines.extend(asked_for(report, true));
    lines
}

/// iperf3's report has no column for trip times.
fn delay_line(report: &TestReport, direction: &DirectionReport) -> Option<String> {
    let ends = [&direction.receiver, &direction.sender];
    let delay = ends.into_iter().find_map(|end| end.as_ref()?.delay).filter(|delay| delay.count() > 0)?;
    let [mean, min, max] = [delay.mean(), delay.min(), delay.max()].map(|time| time.millis());
    Some(format!(
        "one-way delay: {mean:.3} ms, from {min:.3} to {max:.3} ms{}",
        extras::which(report, direction)
    ))
}

/// The results that iperf's reports have no place for. iperf's own bounceback gets its line only with the `advice`.
pub fn asked_for(report: &TestReport, advice: bool) -> Vec<String> {
    let reconnects = matches!(report.info.workload, Workload::Bounceback(bounce) if bounce.reconnect);
    let is_classic = report.info.protocol == Protocol::Classic;
    let is_iperfs = is_classic && !reconnects && report.info.transport == Transport::Tcp;
    let requests = report.requests.filter(|_| advice || !is_iperfs);
    let mut lines =
        [extras::send_error_lines(report), extras::size_lines(report), extras::damage_lines(report)].concat();
    lines.extend(super::reception::lines(report));
    lines.extend(requests.as_ref().map(extras::requests_line));
    lines.extend(
        report
            .directions
            .iter()
            .filter(|_| !is_classic)
            .filter_map(|direction| delay_line(report, direction)),
    );
    lines.extend(report.latency.iter().flat_map(latency::lines));
    lines
}

/// Each thing that was tried and given up, once.
pub fn fallbacks(streams: &[StreamReport]) -> Vec<&str> {
    let mut all: Vec<&str> =
        streams.iter().flat_map(|stream| &stream.engine.fallbacks).map(String::as_str).collect();
    all.sort_unstable();
    all.dedup();
    all
}

pub fn offload_name(stream: &StreamReport) -> &'static str {
    match stream.info.flow {
        _ if !stream.engine.offload => "none",
        Flow::Sending => "gso",
        Flow::Receiving => "gro",
    }
}

/// The techniques of the senders or of the receivers, at either end; `None` if those did not say.
pub fn tuning(streams: &[StreamReport], flow: Flow) -> Option<Vec<&'static str>> {
    let of = |stream: &StreamReport| {
        if stream.info.flow == flow { Some(stream.engine.tuning) } else { stream.remote_tuning }
    };
    let mut known = streams.iter().filter_map(of).peekable();
    known.peek()?;
    Some(known.flat_map(Tuning::iter).collect::<Tuning>().iter().map(Technique::name).collect())
}

/// How the streams ran: one line for each way, with the cores of the streams that ran so.
pub fn engine_lines(streams: &[StreamReport]) -> Vec<String> {
    let mut ways: Vec<(String, Vec<String>)> = Vec::new();
    for stream in streams {
        let engine = &stream.engine;
        let way = format!(
            "engine: {} backend={} offload={} clock={}{}{}",
            if stream.info.flow == Flow::Sending { "sending" } else { "receiving" },
            engine.backend.map_or("none", |kind| kind.name()),
            offload_name(stream),
            engine.clock,
            if engine.zerocopy { " zerocopy" } else { "" },
            engine.burst.map_or(String::new(), |burst| format!(" burst={burst}")),
        );
        let index = ways.iter().position(|(known, _)| *known == way).unwrap_or_else(|| {
            ways.push((way, Vec::new()));
            ways.len() - 1
        });
        ways[index].1.push(engine.core.map_or("unpinned".to_owned(), |core| core.to_string()));
    }
    let with_cores = ways.into_iter().map(|(way, mut cores)| {
        cores.dedup();
        format!("{way} cores={}", cores.join(","))
    });
    let ends =
        [("sender", Flow::Sending), ("receiver", Flow::Receiving)].into_iter().filter_map(|(end, flow)| {
            let names = tuning(streams, flow)?;
            Some(format!("{end}={}", if names.is_empty() { "plain".to_owned() } else { names.join(",") }))
        });
    let tuning = (!streams.is_empty()).then(|| format!("tuning: {}", ends.collect::<Vec<_>>().join(" ")));
    let fallbacks = fallbacks(streams).into_iter().map(|fallback| format!("fallback: {fallback}"));
    with_cores.chain(tuning).chain(fallbacks).collect()
}
