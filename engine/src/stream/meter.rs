//! A stream's running counts, and their cutting into intervals and a total.

use std::time::Duration;

use crate::backend::stream_io::{StreamSocket, TcpState};
use crate::plan::{HistogramShape, MAX_SIZES, Measurements};
use crate::report::{DatagramFigures, Figures, FrameFigures, TcpFigures};
use crate::stats::{Histogram, Jitter, Span, Spread, Timetable, Tracker};
use crate::task::{Carrier, Job, Omitted};
use crate::units::{ByteCount, Moment, Seconds};

/// Counts since the stream began. A span's figures are the difference of two of these.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Counts {
    pub bytes: u64,
    pub calls: u64,
    pub write_errors: u64,
    pub read_eighths: [u64; 8],
    pub datagrams: u64,
    /// Those that arrived, by their size's place in a mix.
    pub of_size: [u64; MAX_SIZES],
    /// Datagrams that the sending host dropped, or messages that the receiving socket did.
    pub drops: u64,
    /// A UDP sender's waits for room to send.
    pub blocked: Duration,
    pub frames: u64,
    pub frames_missed: u64,
    pub frames_slipped: u64,
    /// How often a rate that varies was drawn, and the sum of those rates.
    pub draws: u64,
    pub drawn: f64,
    lost: u64,
    reordered: u64,
    duplicates: u64,
    pub tcp: Option<TcpState>,
}

/// Times over the current interval, and over the whole stream.
pub(crate) struct Times([(Spread, Option<Histogram>); 2]);

const INTERVAL: usize = 0;
const TOTAL: usize = 1;

impl Times {
    pub fn new(shape: Option<HistogramShape>) -> Self {
        let histogram = shape.map(|shape| Histogram::new(shape.width, shape.bins));
        Self([(Spread::default(), histogram.clone()), (Spread::default(), histogram)])
    }

    #[inline]
    pub fn record(&mut self, time: Seconds) {
        for (spread, histogram) in &mut self.0 {
            spread.record(time);
            histogram.iter_mut().for_each(|histogram| histogram.record(time));
        }
    }

    fn clear(&mut self, scope: usize) {
        self.0[scope].0 = Spread::default();
        self.0[scope].1.iter_mut().for_each(Histogram::clear);
    }
}

/// Which figures a stream has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    TcpSender,
    TcpReceiver,
    UdpSender,
    UdpReceiver,
    /// On one connection.
    TcpRequests,
    UdpRequests,
    Reconnections,
}

/// What the kernel knows of a stream's socket. It is asked only when an interval ends.
pub(crate) trait SocketCounters {
    fn drops(&self) -> Option<u64>;
    fn unacknowledged(&self) -> Option<ByteCount>;
    fn tcp_state(&self) -> Option<TcpState>;
}

impl SocketCounters for StreamSocket<'_> {
    fn drops(&self) -> Option<u64> {
        StreamSocket::drops(*self)
    }

    fn unacknowledged(&self) -> Option<ByteCount> {
        StreamSocket::unacknowledged(*self)
    }

    fn tcp_state(&self) -> Option<TcpState> {
        StreamSocket::tcp_state(*self)
    }
}

impl Kind {
    pub fn of(job: &Job) -> Self {
        match job {
            Job::SendBytes(_) => Self::TcpSender,
            Job::SendDatagrams(_) => Self::UdpSender,
            Job::ReceiveDatagrams(_) => Self::UdpReceiver,
            Job::ReceiveBytes(_) | Job::Respond(_) | Job::CountRequests(_) => Self::TcpReceiver,
            Job::Request(job) => match job.carrier {
                Carrier::Connection(_) => Self::TcpRequests,
                Carrier::Datagrams(_) => Self::UdpRequests,
                Carrier::Reconnection(_) => Self::Reconnections,
            },
        }
    }
}

pub(crate) struct Meter<'a> {
    pub kind: Kind,
    socket: &'a dyn SocketCounters,
    histogram: Option<HistogramShape>,
    pub timetable: Timetable,
    pub counts: Counts,
    pub tracker: Option<Tracker>,
    pub jitter: Jitter,
    /// A TCP sender counts what it wrote, acknowledged or not.
    pub counts_queued: bool,
    /// What it had queued before the acknowledgement that is being counted.
    pub queued: Option<ByteCount>,
    pub delay: Option<Times>,
    pub round_trip: Option<Times>,
    pub frame_delay: Option<Times>,
    pub write_time: Option<Times>,
    pub transit_difference: Option<Times>,
    at_last_cut: Counts,
    at_zero: Counts,
    rtts: Spread,
    peak_windows: (ByteCount, ByteCount),
}

impl<'a> Meter<'a> {
    pub fn new(kind: Kind, socket: &'a dyn SocketCounters, measure: &Measurements) -> Self {
        let jitter_shape = measure.jitter_histogram.filter(|_| kind == Kind::UdpReceiver);
        Self {
            kind,
            socket,
            histogram: measure.histogram,
            timetable: Timetable::new(Moment(0), Duration::ZERO, None),
            counts: Counts::default(),
            tracker: (kind == Kind::UdpReceiver).then(Tracker::default),
            jitter: Jitter::default(),
            counts_queued: false,
            queued: None,
            delay: None,
            round_trip: None,
            frame_delay: None,
            write_time: (measure.write_times && kind == Kind::TcpSender)
                .then(|| Times::new(measure.histogram)),
            transit_difference: jitter_shape.map(|shape| Times::new(Some(shape))),
            at_last_cut: Counts::default(),
            at_zero: Counts::default(),
            rtts: Spread::default(),
            peak_windows: Default::default(),
        }
    }

    pub fn times(&self, wanted: bool) -> Option<Times> {
        wanted.then(|| Times::new(self.histogram))
    }

    fn snapshot(&mut self) -> Counts {
        let mut counts = self.counts;
        if let Some(tracker) = &self.tracker {
            (counts.datagrams, counts.lost) = (tracker.expected(), tracker.lost());
            (counts.reordered, counts.duplicates) = (tracker.reordered(), tracker.duplicates());
            counts.drops += self.socket.drops().unwrap_or(0);
        }
        if self.kind == Kind::TcpSender && !self.counts_queued {
            // What is still queued was not delivered, and may never be. A lone FIN is no data.
            let queued = self
                .queued
                .or_else(|| self.socket.unacknowledged())
                .filter(|queued| queued.0 > 1)
                .unwrap_or_default();
            counts.bytes = counts.bytes.saturating_sub(queued.0).max(self.at_last_cut.bytes);
        }
        if matches!(self.kind, Kind::TcpSender | Kind::TcpRequests) {
            counts.tcp = self.socket.tcp_state().or(self.at_last_cut.tcp);
        }
        if let Some(state) = counts.tcp {
            self.rtts.record(Seconds(state.rtt.as_secs_f64()));
            let (congestion, send) = self.peak_windows;
            self.peak_windows = (congestion.max(state.congestion_window), send.max(state.send_window));
        }
        counts
    }

    fn figures(&self, span: Span, from: &Counts, to: &Counts, scope: usize) -> Figures {
        let spread = |times: &Option<Times>| times.as_ref().map(|times| times.0[scope].0);
        let histogram = |times: &Option<Times>| times.as_ref().and_then(|times| times.0[scope].1.clone());
        let (total, before) = (to.datagrams - from.datagrams, from.tcp.unwrap_or_default());
        Figures {
            start: span.start,
            end: span.end,
            omitted: span.omitted,
            bytes: ByteCount(to.bytes - from.bytes),
            calls: to.calls - from.calls,
            write_errors: to.write_errors - from.write_errors,
            read_eighths: std::array::from_fn(|bin| to.read_eighths[bin] - from.read_eighths[bin]),
            datagrams: matches!(self.kind, Kind::UdpSender | Kind::UdpReceiver | Kind::UdpRequests).then(
                || DatagramFigures {
                    total,
                    // A datagram that an earlier interval gave up on may arrive in this one.
                    lost: to.lost.saturating_sub(from.lost).min(total),
                    reordered: to.reordered - from.reordered,
                    duplicates: to.duplicates - from.duplicates,
                    jitter: self.jitter.value(),
                },
            ),
            tcp: to.tcp.map(|state| TcpFigures {
                retransmits: state.retransmits.saturating_sub(before.retransmits),
                reorderings: state.reorderings.saturating_sub(before.reorderings),
                congestion_window: state.congestion_window,
                send_window: state.send_window,
                mss: state.mss,
                path_mtu: state.path_mtu,
                rtt: state.rtt,
                rtt_range: (state.rtt, state.rtt),
                rtt_variation: state.rtt_variation,
            }),
            delay: spread(&self.delay),
            round_trip: spread(&self.round_trip),
            frames: spread(&self.frame_delay).map(|delay| FrameFigures {
                count: to.frames - from.frames,
                missed: to.frames_missed - from.frames_missed,
                slipped: to.frames_slipped - from.frames_slipped,
                delay,
                histogram: histogram(&self.frame_delay),
            }),
            write_time: spread(&self.write_time),
            histogram: [&self.round_trip, &self.delay, &self.write_time].into_iter().find_map(histogram),
            jitter_histogram: histogram(&self.transit_difference),
        }
    }

    fn clear_times(&mut self, scope: usize) {
        [
            &mut self.delay,
            &mut self.round_trip,
            &mut self.frame_delay,
            &mut self.write_time,
            &mut self.transit_difference,
        ]
        .into_iter()
        .flatten()
        .for_each(|times| times.clear(scope));
    }

    /// Ends the current interval at its boundary.
    #[cold]
    pub fn cut(&mut self) -> Figures {
        let (now, span) = (self.snapshot(), self.timetable.cut());
        let figures = self.figures(span, &self.at_last_cut, &now, INTERVAL);
        self.at_last_cut = now;
        self.clear_times(INTERVAL);
        if span.omitted {
            (self.at_zero, self.rtts, self.peak_windows) = (now, Spread::default(), Default::default());
            self.clear_times(TOTAL);
        }
        figures
    }

    /// The counts at the end of the warm-up.
    pub fn at_zero(&self) -> &Counts {
        &self.at_zero
    }

    /// The last interval, the total, and the counts behind them. A stream that ends within its warm-up
    /// has an empty total.
    pub fn finish(&mut self, end: Moment) -> (Figures, Figures, Counts) {
        let (now, rest) = (self.snapshot(), self.timetable.rest(end));
        let last = self.figures(rest, &self.at_last_cut, &now, INTERVAL);
        if rest.omitted {
            self.at_zero = now;
            self.clear_times(TOTAL);
        }
        let length = if rest.omitted { Duration::ZERO } else { end.since(self.timetable.zero()) };
        let whole = Span { start: Duration::ZERO, end: length, omitted: false };
        let mut total = self.figures(whole, &self.at_zero, &now, TOTAL);
        if let Some(tcp) = &mut total.tcp {
            let time = |seconds: Seconds| Duration::from_secs_f64(seconds.0);
            (tcp.congestion_window, tcp.send_window) = self.peak_windows;
            (tcp.rtt, tcp.rtt_range) =
                (time(self.rtts.mean()), (time(self.rtts.min()), time(self.rtts.max())));
        }
        (last, total, now)
    }

    pub fn omitted(&self) -> Omitted {
        let Counts { bytes, datagrams: total, lost, .. } = self.at_zero;
        Omitted {
            bytes: ByteCount(bytes),
            datagrams: DatagramFigures { total, lost, ..DatagramFigures::default() },
        }
    }
}
