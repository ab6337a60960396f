//! What must hold of the figures of a simulated test.

use super::scenario::{Habit, Scenario};
use super::world::Ending;
use crate::plan::{Length, Protocol, Transport, Workload};
use crate::report::{Figures, Flow, Role, StreamReport, TestReport};

pub type Check = Result<(), String>;

/// The bytes, and the datagrams with those lost.
type Amounts = (u64, Option<(u64, u64)>);

fn amounts(figures: &Figures) -> Amounts {
    (figures.bytes.0, figures.datagrams.map(|counts| (counts.total, counts.lost)))
}

fn intervals_of<'a>(end: &'a Ending, stream: &'a StreamReport) -> impl Iterator<Item = &'a Figures> + Clone {
    end.intervals.iter().filter(|(info, _)| *info == stream.info).map(|(_, figures)| figures)
}

/// Whether the totals' warm-up ends where the amount begins, and not where the intervals' does.
fn moves_its_cut(scenario: &Scenario) -> bool {
    scenario.client.length.time().is_none() && !scenario.client.omit.is_zero()
}

/// One end's streams of a flow, with their warm-ups. A test with a warm-up has intervals.
fn with_warm_up(scenario: &Scenario, end: &Ending, report: &TestReport, flow: Flow) -> Option<Figures> {
    let streams = report.streams.iter().filter(|stream| stream.info.flow == flow);
    let intervals = streams.clone().flat_map(|stream| intervals_of(end, stream));
    if moves_its_cut(scenario) {
        return Figures::sum(intervals);
    }
    Figures::sum(streams.map(|stream| &stream.local).chain(intervals.filter(|figures| figures.omitted)))
}

/// A stream's intervals follow each other, and add up to its total.
pub fn intervals(scenario: &Scenario, end: &Ending) -> Check {
    let Some(report) = end.report().filter(|report| report.info.interval.is_some()) else { return Ok(()) };
    let has_control_connection = scenario.client.wire_protocol() == Protocol::Iperf3;
    for stream in &report.streams {
        let counted: Vec<_> = intervals_of(end, stream).filter(|figures| !figures.omitted).collect();
        // A classic receiver's time starts again with its first datagram.
        let restarts = |pair: &[&Figures]| pair[0].bytes.0 == 0 && pair[1].start.is_zero();
        if counted.windows(2).any(|pair| pair[0].end != pair[1].start && !restarts(pair)) {
            return Err(format!("the intervals of stream {} do not join", stream.info.id));
        }
        let sum = Figures::sum(counted).unwrap_or_default();
        let mut summed = sum.datagrams.unwrap_or_default();
        let total = stream.local.datagrams.unwrap_or_default();
        // An iperf3 client hears how many were sent only with the results, when its intervals are out.
        if report.info.role == Role::Client && stream.info.flow == Flow::Receiving && has_control_connection {
            summed.lose_tail(total.total.saturating_sub(summed.total));
        }
        // A datagram that comes late was lost to an earlier interval.
        let loss_adds_up =
            summed.lost == total.lost || (summed.lost > total.lost && scenario.path.reordering.0 > 0.0);
        let adds_up = sum.bytes == stream.local.bytes && summed.total == total.total && loss_adds_up;
        if !adds_up && !moves_its_cut(scenario) {
            return Err(format!(
                "intervals of {:?} in a total of {:?}",
                amounts(&sum),
                amounts(&stream.local)
            ));
        }
    }
    Ok(())
}

/// Every request is answered or lost, and only a path that loses any has lost some.
fn requests(scenario: &Scenario, client: &Ending, server: &Ending) -> Check {
    let plan = &scenario.client;
    let Some(report) = client.report().filter(|_| client.is_complete()) else { return Ok(()) };
    let requests = report.requests.ok_or("no requests")?;
    let (replies, made) = (client.delivered.replies, requests.answered + requests.lost);
    let is_udp = plan.transport == Transport::Udp;
    let holds = [
        requests.answered == replies || (requests.answered < replies && !plan.omit.is_zero()),
        is_udp || requests.lost == 0 || scenario.fault.is_some(),
        !is_udp || requests.answered <= server.delivered.datagrams,
        requests.times.is_none_or(|times| times.p50 >= scenario.path.delay.mul_f64(1.99)),
        !matches!(plan.length, Length::Blocks(count) if made < count && plan.omit.is_zero()),
    ];
    match holds.iter().position(|holds| !holds) {
        Some(which) => Err(format!("check {which} fails of {requests:?}, with {replies} replies")),
        None => Ok(()),
    }
}

/// What the two ends must say of each direction whose receiver calls the test complete.
pub fn figures(scenario: &Scenario, ends: &[Ending; 2]) -> Check {
    for end in ends.iter().filter(|end| end.is_complete()) {
        intervals(scenario, end)?;
    }
    if matches!(scenario.client.workload, Workload::Bounceback(_)) {
        return requests(scenario, &ends[0], &ends[1]);
    }
    let (Some(client), Some(server)) = (ends[0].report(), ends[1].report()) else { return Ok(()) };
    if client.directions.len() != server.directions.len() || client.streams.len() != server.streams.len() {
        return Err(format!("{} streams against {}", client.streams.len(), server.streams.len()));
    }
    let reports = [client, server];
    for (at_client, at_server) in client.directions.iter().zip(&server.directions) {
        let forward = client.info.is_forward(at_client.flow);
        let (sending, receiving) = if forward { (at_client, at_server) } else { (at_server, at_client) };
        let (sender, receiver) = (usize::from(!forward), usize::from(forward));
        if !ends[receiver].is_complete() {
            continue;
        }
        let whole =
            |end: usize, flow| with_warm_up(scenario, &ends[end], reports[end], flow).as_ref().map(amounts);
        let sent = whole(sender, Flow::Sending).ok_or("no sender")?;
        let received = whole(receiver, Flow::Receiving).ok_or("no receiver")?;
        let delivered = ends[receiver].delivered.datagrams;
        // A real client ends the test while data is on its way, and never reads that.
        let cut_off = !forward && scenario.habits.contains(&Habit::TakenForReal);
        // The warm-up's intervals cannot take a loss back.
        let late_in_warm_up = !scenario.client.omit.is_zero() && scenario.path.reordering.0 > 0.0;
        let adds_up = match (sent.1, received.1) {
            (Some((sent, _)), Some((total, lost))) => {
                (sent == total || (total < sent && moves_its_cut(scenario)))
                    && (total == delivered + lost || (late_in_warm_up && total < delivered + lost))
            }
            // A sender that failed has missed the last acknowledgements.
            _ if !ends[sender].is_complete() => sent.0 <= received.0,
            _ => sent.0 == received.0 || (cut_off && received.0 <= sent.0),
        };
        if !adds_up {
            return Err(format!("sent {sent:?}, and received {received:?} of {delivered} delivered"));
        }
        let told = [(&receiving.sender, &sending.sender), (&sending.receiver, &receiving.receiver)];
        for (told, own) in &told[..if cut_off { 1 } else { 2 }] {
            let (told, own) = (told.as_ref().map(amounts), own.as_ref().map(amounts));
            if told.is_some() && told != own {
                return Err(format!("one end measured {own:?}, and the other was told {told:?}"));
            }
        }
    }
    Ok(())
}
