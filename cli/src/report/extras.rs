//! What only ringperf measures, in words: damage, the loss of each size of a mix, and requests.

use std::time::Duration;

use ringperf_engine::{
    DamagedAt, DirectionReport, Flow, Protocol, Requests, SizeFigures, TestReport, Transport,
};

use super::{frame_headers, percent};

/// In all directions; `None` unless a receiver checked.
pub fn damaged(report: &TestReport) -> Option<u64> {
    let counts = report.directions.iter().filter_map(|direction| Some(direction.damage.as_ref()?.count));
    counts.reduce(u64::saturating_add)
}

/// Whether the receiver is ringperf, which alone tells the other end its techniques.
fn has_own_receiver(report: &TestReport, direction: &DirectionReport) -> bool {
    let mut streams = report.streams.iter().filter(|stream| stream.info.flow == direction.flow);
    direction.flow == Flow::Receiving || streams.all(|stream| stream.remote_tuning.is_some())
}

/// `None` unless the receiver counted them and said so. Real iperf 2 does, and real iperf3 does not.
pub fn reordered(report: &TestReport, direction: &DirectionReport) -> Option<u64> {
    let is_known = report.info.protocol == Protocol::Classic || has_own_receiver(report, direction);
    Some(direction.receiver.as_ref()?.datagrams?.reordered).filter(|_| is_known)
}

/// `None` unless the receiver counted them. No real iperf does.
pub fn duplicates(report: &TestReport, direction: &DirectionReport) -> Option<u64> {
    Some(direction.receiver.as_ref()?.datagrams?.duplicates).filter(|_| has_own_receiver(report, direction))
}

/// What ends each line about one of two directions.
pub fn which(report: &TestReport, direction: &DirectionReport) -> String {
    match report.info.is_forward(direction.flow) {
        _ if report.directions.len() == 1 => String::new(),
        true => " [client to server]".to_owned(),
        false => " [server to client]".to_owned(),
    }
}

fn damage_line(report: &TestReport, direction: &DirectionReport) -> Option<String> {
    let (damage, checked) = (direction.damage.as_ref()?, direction.receiver.as_ref()?.bytes.0);
    let udp = report.info.transport == Transport::Udp;
    let place = |&DamagedAt { stream, datagram, offset, .. }: &DamagedAt| {
        let stream = if report.info.streams > 1 { format!(" of stream {stream}") } else { String::new() };
        match datagram {
            Some(number) => format!("byte {offset} of datagram {number}{stream}"),
            None if udp => format!("an unreadable datagram{stream}"),
            None => format!("byte {offset}{stream}"),
        }
    };
    let mut places: Vec<String> = damage.first.iter().map(place).collect();
    places.dedup();
    let unit = if udp { "datagram(s)" } else { "block(s) of 1024 bytes" };
    match damage.count {
        0 => (checked > 0).then(|| format!("verified: all {checked} bytes that arrived are intact")),
        count => Some(format!("DAMAGED: {count} {unit}; first at {}", places.join(", "))),
    }
}

pub fn damage_lines(report: &TestReport) -> Vec<String> {
    let line =
        |direction: &DirectionReport| Some(damage_line(report, direction)? + &which(report, direction));
    report.directions.iter().filter_map(line).collect()
}

pub fn send_error_lines(report: &TestReport) -> Vec<String> {
    let line = |direction: &DirectionReport| {
        let (error, which) = (direction.send_error.as_ref()?, which(report, direction));
        Some(format!("the sending host refused datagrams: {error}; see its link, routes and firewall{which}"))
    };
    report.directions.iter().filter_map(line).collect()
}

/// Whether a size of a mix is lost as it would be to a small MTU.
pub fn is_too_large(size: &SizeFigures, sizes: &[SizeFigures]) -> bool {
    let larger_pass = sizes.iter().any(|other| other.size > size.size && other.lost < other.total);
    !larger_pass && size.total >= 10 && size.loss().0 > 0.99
}

pub fn size_lines(report: &TestReport) -> Vec<String> {
    let mut lines = Vec::new();
    for direction in &report.directions {
        let (sizes, which) = (&direction.sizes, which(report, direction));
        for size in sizes {
            let hint = if is_too_large(size, sizes) { "; check the MTU along the path" } else { "" };
            let (frame, loss) = (size.size + frame_headers(report.info.peer), percent(size.loss()));
            lines.push(format!(
                "frames of {} bytes: {}/{} lost ({loss}%){hint}{which}",
                frame.0, size.lost, size.total
            ));
        }
    }
    if let Some(window) = report.info.mix.map(|mix| mix.window()).filter(|&window| window > 1) {
        lines.push(format!(
            "at this rate each {window} frames leave sorted by size; --no-offload interleaves them evenly"
        ));
    }
    lines
}

pub fn requests_line(requests: &Requests) -> String {
    let micros = |time: Duration| format!("{:.1} us", time.as_secs_f64() * 1e6);
    let times = requests.times.map_or("none was answered".to_owned(), |times| {
        let [p50, p99, p99_9, max] = [times.p50, times.p99, times.p99_9, times.max].map(micros);
        format!("p50 {p50}, p99 {p99}, p99.9 {p99_9}, max {max}")
    });
    let Requests { answered, lost, unsent, per_second, .. } = *requests;
    let behind = if unsent > 0 { format!(", {unsent} held up past the end") } else { String::new() };
    let decimals = if per_second < 100.0 { 2 } else { 0 };
    format!("{per_second:.decimals$} requests a second: {times} ({answered} answered, {lost} lost{behind})")
}
