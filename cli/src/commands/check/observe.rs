//! From a test's events and report to what the planner and the diagnosis work on.

use std::collections::HashMap;
use std::time::Duration;

use ringperf_engine::{
    ByteCount, DirectionReport, Event, Figures, Flow, RoundTrips, Seconds, StreamReport, TestReport, host,
};

use super::plans::TCP_HEADER;
use crate::gate::check::history::Terms;
use crate::gate::check::trial::{
    FRAMING, FlowCounts, Leg, Marked, Observation, Outage, Slice, Stream, Tally, Trial,
};
use crate::results::check::{End, Way};

const USUAL_SEGMENT: ByteCount = ByteCount(1448);
/// A stream that moves less than this has moved no full segment.
const NO_PROGRESS: ByteCount = ByteCount(500);

/// Gathers a test's intervals.
#[derive(Default)]
pub struct Observer {
    /// Of the trial's time.
    half: Duration,
    /// What each stream had moved by then, by its id.
    early: HashMap<u32, ByteCount>,
    /// The sums of the client's senders.
    sent: Vec<Figures>,
    unanswered: Vec<Duration>,
    /// The receivers' sums, by [`Way`].
    received: [Vec<Figures>; 2],
    round_trips: Vec<(Duration, Duration)>,
}

fn flow_of(way: Way) -> Flow {
    if way == Way::Forward { Flow::Sending } else { Flow::Receiving }
}

fn direction(report: &TestReport, way: Way) -> Option<&DirectionReport> {
    report.directions.iter().find(|direction| direction.flow == flow_of(way))
}

fn median(trips: Option<RoundTrips>) -> Option<Duration> {
    trips.filter(|trips| trips.count > 0).map(|trips| trips.p50)
}

fn tally(figures: &Figures) -> Tally {
    figures.datagrams.map_or(Tally::default(), |counts| Tally { sent: counts.total, lost: counts.lost })
}

fn flow_counts(stream: &StreamReport) -> Option<FlowCounts> {
    let counts = stream.receiver()?.datagrams.filter(|counts| counts.total > 0)?;
    Some(FlowCounts {
        port: stream.info.local.port(),
        tally: Tally { sent: counts.total, lost: counts.lost },
        reordered: counts.reordered,
        duplicates: counts.duplicates,
    })
}

fn marked(report: &TestReport, way: Way) -> Option<Marked> {
    let direction = direction(report, way)?;
    let mut ecn = [0; 4];
    for &(value, count) in direction.reception.ecn.iter().flatten() {
        ecn[usize::from(value & 3)] = count;
    }
    Some(Marked {
        tos: report.info.socket.tos.unwrap_or(0),
        tally: tally(direction.receiver.as_ref()?),
        dscp: direction.reception.dscp.clone().unwrap_or_default(),
        ecn,
    })
}

/// From the least delay to that of the median interval. The two clocks' offset cancels out.
fn waiting(whole: &Figures, intervals: &[Figures]) -> Option<Duration> {
    let least = whole.delay.filter(|delay| delay.count() > 0)?.min();
    let delays = intervals.iter().filter_map(|figures| figures.delay.filter(|delay| delay.count() > 0));
    let mut means: Vec<Seconds> = delays.map(|delay| delay.mean()).collect();
    means.sort_by(|first, second| first.0.total_cmp(&second.0));
    Duration::try_from_secs_f64((means.get(means.len() / 2)?.0 - least.0).max(0.0)).ok()
}

/// The client, and the server without its name.
pub fn ends(report: &TestReport) -> [End; 2] {
    let end = |way, address: String| {
        let host = direction(report, way).and_then(|direction| direction.sending_host.as_ref());
        End {
            name: String::new(),
            address,
            interface: host.map(|host| host.interface.clone()),
            interface_mtu: host.and_then(|host| host.mtu).map(|mtu| mtu.0),
        }
    };
    let local = report.streams.first().map(|stream| stream.info.local.ip().to_string());
    // It begins as `uname -a` does.
    let name = host::system().split(' ').nth(1).filter(|_| cfg!(unix)).unwrap_or_default().to_owned();
    [
        End { name, ..end(Way::Forward, local.unwrap_or_default()) },
        end(Way::Reverse, report.info.peer.ip().to_string()),
    ]
}

impl Observer {
    pub fn new(trial: &Trial) -> Self {
        Self { half: trial.time / 2, ..Self::default() }
    }

    pub fn longest_round_trip(&self) -> Duration {
        self.round_trips.iter().map(|&(_, time)| time).max().unwrap_or_default()
    }

    pub fn record(&mut self, event: Event) {
        match event {
            Event::Interval(_, streams) => {
                for (stream, figures) in streams.iter().filter(|(_, figures)| figures.end <= self.half) {
                    let early = self.early.entry(stream.id).or_default();
                    *early = *early + figures.bytes;
                }
                let sent = streams.iter().filter(|(stream, _)| stream.flow == Flow::Sending);
                self.sent.extend(Figures::sum(sent.map(|(_, figures)| figures)));
                let received = streams.iter().filter(|(stream, _)| stream.flow == Flow::Receiving);
                self.received[Way::Reverse as usize]
                    .extend(Figures::sum(received.map(|(_, figures)| figures)));
            }
            Event::Feedback(_, feedback) => {
                self.round_trips.extend(median(feedback.round_trips).map(|time| (feedback.start, time)));
                if feedback.round_trips.is_some_and(|trips| trips.count == 0 && trips.unanswered > 0) {
                    self.unanswered.push(feedback.start);
                }
                self.received[Way::Forward as usize].extend(feedback.received);
            }
            _ => {}
        }
    }

    /// One that has only had a pause goes on while the test's end is waited for.
    fn stream(&self, report: &TestReport, stream: &StreamReport) -> Stream {
        let was_waited_for = report.failure.is_some();
        let early = self.early.get(&stream.info.id).filter(|_| was_waited_for).copied().unwrap_or_default();
        Stream { port: stream.info.local.port(), is_stalled: stream.local.bytes < early + NO_PROGRESS }
    }

    fn leg(&self, report: &TestReport, trial: &Trial, terms: &Terms, way: Way) -> Option<Leg> {
        let direction = direction(report, way)?;
        // Of a TCP test that was given up, the client alone knows what arrived.
        let is_partial = report.failure.is_some();
        let own = direction.sender.as_ref().or(direction.receiver.as_ref()).filter(|_| is_partial);
        let (sent, received) = direction.sender.as_ref().or(own).zip(direction.receiver.as_ref().or(own))?;
        let intervals =
            if is_partial && way == Way::Forward { &self.sent } else { &self.received[way as usize] };
        let segment = sent.tcp.map(|tcp| tcp.mss).filter(|mss| mss.0 > 0).unwrap_or(USUAL_SEGMENT);
        let frames = |figures: &Figures| {
            let headers = match figures.datagrams {
                Some(counts) => counts.received().saturating_mul(terms.udp_headers().0),
                None => {
                    (figures.bytes.0 / segment.0).saturating_mul(terms.ip_header().0 + TCP_HEADER + FRAMING.0)
                }
            };
            figures.bytes + ByteCount(headers)
        };
        let slice = |figures: &Figures| Slice {
            start: figures.start,
            end: figures.end,
            rate: frames(figures).per(figures.duration()),
            tally: tally(figures),
            reordered: figures.datagrams.map_or(0, |counts| counts.reordered),
            duplicates: figures.datagrams.map_or(0, |counts| counts.duplicates),
        };
        let streams = || report.streams.iter().filter(|stream| stream.info.flow == direction.flow);
        let of_size = |size: &ringperf_engine::SizeFigures| {
            let packet = ByteCount((size.size + terms.udp_headers()).0 - FRAMING.0);
            (packet, Tally { sent: size.total, lost: size.lost })
        };
        let damage = direction.damage.as_ref();
        let first_altered =
            damage.and_then(|damage| damage.first.iter().filter_map(|place| place.datagram).min());
        let gap = f64::from(trial.flows) / trial.packets_per_second();
        let latency = report.latency.as_ref();
        let rises =
            latency.filter(|latency| median(latency.loaded).is_some()).and_then(|latency| latency.rise);
        let rise = rises.map(|rise| if way == Way::Forward { rise.forward.p50 } else { rise.reverse.p50 });
        let round_trip_rise =
            latency.and_then(|latency| Some(median(latency.loaded)?.saturating_sub(median(latency.idle)?)));
        let groups = [report].into_iter().chain(&report.groups).filter(|_| !trial.markings.is_empty());
        let outages = direction.outages.as_ref();
        let outage =
            |outage: &ringperf_engine::Outage| Outage { start: outage.start, length: outage.duration };
        let last_listed =
            outages.filter(|all| all.count > all.list.len() as u64).and_then(|all| all.list.last());
        let leg = Leg {
            sent: frames(sent).per(trial.time),
            flows: streams().filter_map(flow_counts).collect(),
            streams: streams().filter(|_| trial.is_tcp()).map(|stream| self.stream(report, stream)).collect(),
            slices: intervals.iter().map(slice).collect(),
            limit: Some(direction.limit),
            dropped_by_sender: direction.loss.and_then(|loss| loss.sender).unwrap_or(0),
            dropped_by_receiver: direction.loss.and_then(|loss| loss.receiver).unwrap_or(0),
            altered: damage.map_or(0, |damage| damage.count),
            bad_checksums: direction.loss.and_then(|loss| loss.damaged).unwrap_or(0),
            first_altered: first_altered
                .and_then(|number| Duration::try_from_secs_f64(number as f64 * gap).ok()),
            segments: received.bytes.0 / segment.min(USUAL_SEGMENT).0,
            retransmits: sent.tcp.map_or(0, |tcp| tcp.retransmits),
            sizes: direction.sizes.iter().map(of_size).collect(),
            marks: groups.filter_map(|group| marked(group, way)).collect(),
            outages: outages.map(|outages| outages.list.iter().map(outage).collect()),
            outages_listed_until: last_listed.map(|last| last.start + last.duration),
            rise: rise.or(round_trip_rise),
            waiting: waiting(received, intervals),
            interface_mtu: direction.sending_host.as_ref().and_then(|host| host.mtu),
        };
        // A rate is judged by its slices.
        (!leg.slices.is_empty() || leg.hangs() || !trial.is_probed()).then_some(leg)
    }

    pub fn finish(self, report: &TestReport, trial: &Trial, terms: &Terms) -> Result<Observation, String> {
        let mut legs = [None, None];
        for &way in &trial.ways {
            let leg = self.leg(report, trial, terms, way);
            legs[way as usize] = Some(leg.ok_or("the receiver's figures did not come")?);
        }
        let latency = report.latency.as_ref();
        Ok(Observation {
            legs,
            idle_round_trip: latency.and_then(|latency| median(latency.idle)),
            loaded_round_trip: latency.and_then(|latency| median(latency.loaded)),
            round_trips: self.round_trips,
            unanswered: self.unanswered,
        })
    }
}
