//! The `end` object.

use ringperf_engine::{ByteCount, Figures, Flow, StreamInfo, StreamReport, TestReport, Transport};
use serde_json::{Value, json};

use super::{extend, loss, number, object, span, suffix};

/// The sender's and the receiver's congestion control.
pub fn congestion(report: &TestReport) -> [Option<&str>; 2] {
    let own = report.streams.iter().find_map(|stream| stream.congestion.as_deref());
    let remote = report.remote_congestion.as_deref().filter(|_| report.info.transport == Transport::Tcp);
    if report.directions.first().is_some_and(|direction| direction.flow == Flow::Sending) {
        [own, remote]
    } else {
        [remote, own]
    }
}

/// Both ends' figures. Where one end did not report, the other's stand in as far as they imply them:
/// acknowledged bytes were received, and received or lost datagrams were sent.
fn both_ends(
    report: &TestReport,
    sender: Option<&Figures>,
    receiver: Option<&Figures>,
) -> (Option<Figures>, Option<Figures>) {
    let implied_sender = receiver.map(|received| {
        let mut sent = received.clone();
        if let Some(counts) = &mut sent.datagrams {
            sent.bytes = sent.bytes + ByteCount(counts.lost.saturating_mul(report.info.block_size.0));
            (counts.lost, counts.jitter) = Default::default();
        }
        sent
    });
    let implied_receiver = sender.filter(|sent| sent.datagrams.is_none()).cloned();
    (sender.cloned().or(implied_sender), receiver.cloned().or(implied_receiver))
}

fn tagged(mut entry: Value, more: Value, sender: bool) -> Value {
    extend(&mut entry, more);
    entry["sender"] = sender.into();
    entry
}

/// The sender's amount with the receiver's loss, as iperf3 has them. Loss that no one reported has no keys.
fn udp_entry(stream: Option<&StreamInfo>, sent: &Figures, received: Option<&Figures>, flow: Flow) -> Value {
    let mut more = received.map_or(json!({ "packets": sent.datagrams.unwrap_or_default().total }), loss);
    if let Some(counts) = received.and_then(|received| received.datagrams).filter(|_| stream.is_some()) {
        more["out_of_order"] = counts.reordered.into();
    }
    tagged(span(stream, sent), more, flow == Flow::Sending)
}

fn stream_entry(report: &TestReport, stream: &StreamReport) -> Option<Value> {
    let (sent, received) = both_ends(report, stream.sender(), stream.receiver());
    let (sent, info, sending) = (sent?, Some(&stream.info), stream.info.flow == Flow::Sending);
    if report.info.transport == Transport::Udp {
        return Some(object([("udp", udp_entry(info, &sent, received.as_ref(), stream.info.flow))]));
    }
    let state = sent.tcp.map_or(json!({}), |tcp| {
        json!({
            "retransmits": tcp.retransmits,
            "reorder": tcp.reorderings,
            "max_snd_cwnd": tcp.congestion_window.0,
            "max_snd_wnd": tcp.send_window.0,
            "max_rtt": tcp.rtt_range.1.as_micros() as u64,
            "min_rtt": tcp.rtt_range.0.as_micros() as u64,
            "mean_rtt": tcp.rtt.as_micros() as u64,
        })
    });
    let mut entry = object([
        ("sender", tagged(span(info, &sent), state, sending)),
        ("receiver", tagged(span(info, &received?), json!({}), sending)),
    ]);
    if let Some(path) = &report.info.file {
        let (size, moved) = (
            path.metadata().map_or(0, |file| file.len()),
            ["sender", "receiver"].map(|end| entry[end]["bytes"].as_u64().unwrap_or(0)),
        );
        let percent = moved.map(|bytes| bytes.saturating_mul(100).checked_div(size).unwrap_or(100));
        entry["diskfile"] = json!({
            "sent": moved[0], "received": moved[1], "size": size,
            "percent_sent": percent[0], "percent_received": percent[1], "filename": path.to_string_lossy(),
        });
    }
    Some(entry)
}

pub fn of(report: &TestReport) -> Value {
    let in_order = report
        .directions
        .iter()
        .flat_map(|direction| report.streams.iter().filter(|stream| stream.info.flow == direction.flow));
    let mut end = object([("streams", in_order.filter_map(|stream| stream_entry(report, stream)).collect())]);
    let udp = report.info.transport == Transport::Udp;
    for direction in &report.directions {
        let (Some(sent), received) =
            both_ends(report, direction.sender.as_ref(), direction.receiver.as_ref())
        else {
            continue;
        };
        let (suffix, sending) = (suffix(&report.info, direction.flow), direction.flow == Flow::Sending);
        let retransmits = sent.tcp.map_or(json!({}), |tcp| json!({ "retransmits": tcp.retransmits }));
        if udp {
            end[format!("sum{suffix}")] = udp_entry(None, &sent, received.as_ref(), direction.flow);
        }
        end[format!("sum_sent{suffix}")] =
            tagged(span(None, &sent), if udp { loss(&sent) } else { retransmits }, udp || sending);
        if let Some(received) = received {
            end[format!("sum_received{suffix}")] =
                tagged(span(None, &received), if udp { loss(&received) } else { json!({}) }, !udp && sending);
        }
    }
    let mut cpu = json!({});
    for (name, used) in [("host", report.cpu), ("remote", report.remote_cpu.unwrap_or_default())] {
        let (user, system) = (used.user.percent(), used.system.percent());
        for (part, percent) in [("total", user + system), ("user", user), ("system", system)] {
            cpu[format!("{name}_{part}")] = number(percent);
        }
    }
    end["cpu_utilization_percent"] = cpu;
    for (key, algorithm) in
        ["sender_tcp_congestion", "receiver_tcp_congestion"].into_iter().zip(congestion(report))
    {
        algorithm.into_iter().for_each(|algorithm| end[key] = algorithm.into());
    }
    end
}
