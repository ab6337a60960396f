//! What the live view shows, gathered from the engine's events. Pure: the time is an argument.

use std::time::Duration;

use ringperf_engine::{BitRate, Event, Figures, Flow, RoundTrips, StreamInfo, TestInfo, printable};

/// The charts show this much of the past.
pub const WINDOW: Duration = Duration::from_secs(60);
const MAX_POINTS: usize = 2000;
const MAX_STREAMS: usize = 256;

/// An event, cut down to what is drawn.
pub enum Update {
    Status(String),
    Started(String),
    Interval {
        /// From the start of the warm-up.
        end: Duration,
        is_further_group: bool,
        sent: Option<Box<Figures>>,
        received: Option<Box<Figures>>,
        streams: Vec<(u16, BitRate)>,
        awaits_feedback: bool,
    },
    Feedback {
        end: Duration,
        received: Option<Box<Figures>>,
        round_trips: Option<RoundTrips>,
    },
}

/// Values, each after its time in seconds.
#[derive(Default)]
pub struct Series(pub Vec<(f64, f64)>);

#[derive(Default)]
pub struct Picture {
    pub heading: String,
    pub status: String,
    /// In bit/s: from this end, at the server, and at this end.
    pub sent: Series,
    pub received_there: Series,
    pub received_here: Series,
    /// In percent.
    pub loss_there: Series,
    pub loss_here: Series,
    /// In milliseconds: the probes' median and longest, and TCP's own estimate.
    pub latency: Series,
    pub latency_max: Series,
    pub tcp_rtt: Series,
    /// The ends of the intervals in which nothing arrived.
    pub dark: Series,
    pub outages: u32,
    pub outage_time: Duration,
    /// Each one's local port and latest rate.
    pub streams: Vec<(u16, BitRate)>,
    /// The time of the latest interval, and of the latest that the server has told of if it does.
    pub now: f64,
    pub heard_until: Option<f64>,
    test_began: Duration,
    /// Whether the last interval was dark, at the server and here.
    is_dark: [bool; 2],
}

fn end_in(test: &TestInfo, end: Duration, omitted: bool) -> Duration {
    if omitted { end } else { test.omit + end }
}

fn millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

fn interval(test: &TestInfo, samples: &[(StreamInfo, Figures)], is_further_group: bool) -> Option<Update> {
    let sum = |flow: Flow| {
        let of_flow = samples.iter().filter(|(stream, _)| stream.flow == flow);
        Figures::sum(of_flow.map(|(_, figures)| figures)).map(Box::new)
    };
    // A test's last sliver is too short to have a rate.
    let (_, first) = samples.first().filter(|(_, first)| Some(first.duration() * 2) >= test.interval)?;
    let streams =
        samples.iter().take(MAX_STREAMS).map(|(stream, figures)| (stream.local.port(), figures.rate()));
    Some(Update::Interval {
        end: end_in(test, first.end, first.omitted),
        is_further_group,
        sent: sum(Flow::Sending),
        received: sum(Flow::Receiving),
        streams: streams.collect(),
        awaits_feedback: test.feedback,
    })
}

impl Update {
    pub fn of(event: &Event) -> Option<Self> {
        match event {
            Event::Started(test) => {
                let (peer, transport) = (printable(&test.peer_name), test.transport_name());
                Some(Self::Started(format!("{peer}, {} {transport} stream(s)", test.streams)))
            }
            Event::Interval(test, samples) => interval(test, samples, false),
            Event::Group(_, event) => match &**event {
                Event::Interval(test, samples) => interval(test, samples, true),
                _ => None,
            },
            Event::Feedback(test, feedback) if Some((feedback.end - feedback.start) * 2) >= test.interval => {
                Some(Self::Feedback {
                    end: end_in(test, feedback.end, feedback.omitted),
                    received: feedback.received.clone().map(Box::new),
                    round_trips: feedback.round_trips,
                })
            }
            _ => None,
        }
    }
}

impl Series {
    /// The rates of groups that run side by side add up.
    fn add(&mut self, time: f64, value: f64) {
        match self.0.iter_mut().rev().take(4).find(|point| point.0 == time) {
            Some(point) => point.1 += value,
            None => self.0.push((time, value)),
        }
        let is_old = |point: &&(f64, f64)| point.0 < time - WINDOW.as_secs_f64();
        let old = self.0.iter().take_while(is_old).count().max(self.0.len().saturating_sub(MAX_POINTS));
        self.0.drain(..old);
    }

    pub fn latest(&self) -> Option<f64> {
        self.0.last().map(|point| point.1)
    }
}

impl Picture {
    fn take_reception(&mut self, time: f64, received: &Figures, is_here: bool) {
        let (rate, loss) = match is_here {
            true => (&mut self.received_here, &mut self.loss_here),
            false => (&mut self.received_there, &mut self.loss_there),
        };
        rate.add(time, received.rate().0 as f64);
        if let Some(counts) = received.datagrams.filter(|counts| counts.total > 0) {
            loss.add(time, counts.loss().percent());
        }
        // A stream so slow that intervals pass without a datagram loses none by that.
        let is_dark = received.bytes.0 == 0 && (is_here || self.sent_at(time) > Some(0.0));
        let was_dark = std::mem::replace(&mut self.is_dark[usize::from(is_here)], is_dark);
        if is_dark {
            self.dark.add(time, 0.0);
            self.outages += u32::from(!was_dark);
            self.outage_time += received.duration();
        }
    }

    fn sent_at(&self, time: f64) -> Option<f64> {
        self.sent.0.iter().rev().find(|point| point.0 <= time).map(|point| point.1)
    }

    pub fn take(&mut self, update: Update, elapsed: Duration) {
        match update {
            Update::Status(line) => self.status = printable(&line),
            Update::Started(heading) => {
                (self.heading, self.test_began) = (heading, elapsed);
                (self.heard_until, self.is_dark) = (None, [false; 2]);
            }
            Update::Interval { end, is_further_group, sent, received, streams, awaits_feedback } => {
                let time = (self.test_began + end).as_secs_f64();
                self.now = self.now.max(time);
                if let Some(sent) = &sent {
                    self.sent.add(time, sent.rate().0 as f64);
                }
                if is_further_group {
                    return received.iter().for_each(|sum| self.received_here.add(time, sum.rate().0 as f64));
                }
                self.streams = streams;
                if let Some(tcp) = sent.and_then(|sent| sent.tcp) {
                    self.tcp_rtt.add(time, millis(tcp.rtt));
                }
                if let Some(received) = received {
                    self.take_reception(time, &received, true);
                }
                if awaits_feedback {
                    self.heard_until.get_or_insert(self.test_began.as_secs_f64());
                }
            }
            Update::Feedback { end, received, round_trips } => {
                let time = (self.test_began + end).as_secs_f64();
                self.heard_until = Some(time);
                if let Some(received) = received {
                    self.take_reception(time, &received, false);
                }
                if let Some(trips) = round_trips.filter(|trips| trips.count > 0) {
                    self.latency.add(time, millis(trips.p50));
                    self.latency_max.add(time, millis(trips.max));
                }
            }
        }
    }
}

#[cfg(test)]
pub(super) mod tests {
    use ringperf_engine::ByteCount;

    use super::*;

    /// A stream that sends for so many seconds, of which the server gets nothing in these.
    pub fn with_outage(seconds: u64, dark: std::ops::Range<u64>) -> Picture {
        let mut picture = Picture::default();
        for second in 0..seconds {
            let end = Duration::from_secs(second + 1);
            let figures = |bytes: u64| {
                let mut figures = Figures::default();
                (figures.start, figures.end, figures.bytes) =
                    (Duration::from_secs(second), end, ByteCount(bytes));
                Some(Box::new(figures))
            };
            let (sent, streams) = (figures(125_000), vec![(40_000, BitRate(1_000_000))]);
            let is_further_group = false;
            let interval = Update::Interval {
                end,
                is_further_group,
                sent,
                received: None,
                streams,
                awaits_feedback: true,
            };
            picture.take(interval, end);
            let received = figures(if dark.contains(&second) { 0 } else { 125_000 });
            picture.take(Update::Feedback { end, received, round_trips: None }, end);
        }
        picture
    }

    #[test]
    fn dark_intervals_in_a_row_are_one_outage_and_the_past_is_bounded() {
        let picture = with_outage(1000, 3..6);
        assert_eq!((picture.outages, picture.outage_time), (1, Duration::from_secs(3)));
        assert_eq!(picture.sent.0.len(), 61);
    }
}
