//! Turns the outcomes of a session's streams into its report.

use std::sync::Arc;
use std::time::Duration;

use super::session::Session;
use super::state::StreamState;
use crate::error::{Error, ErrorKind};
use crate::plan::MixOrder;
use crate::report::{
    CpuUse, Damage, DirectionReport, End, Event, Flow, Limit, Requests, ResponseTimes, Role, SizeFigures,
    StreamReport, TestInfo, TestReport,
};
use crate::stats::RequestLog;
use crate::task::Outcome;
use crate::units::Share;

impl StreamState {
    /// Whichever end that is.
    fn receiver(&self) -> Option<&End> {
        let outcome = self.outcome.as_ref()?;
        if self.flow == Flow::Receiving { Some(&outcome.local) } else { outcome.remote.as_ref() }
    }

    fn report(&self) -> Option<StreamReport> {
        let outcome = self.outcome.as_ref()?;
        Some(StreamReport {
            info: self.info?,
            local: outcome.local.figures.clone(),
            remote: outcome.remote.as_ref().map(|end| end.figures.clone()),
            engine: outcome.engine.clone(),
            remote_tuning: outcome.remote.as_ref().and_then(|end| end.evidence.tuning),
            mss: outcome.mss,
            congestion: outcome.congestion.clone(),
            read_lengths: outcome.read_lengths.clone(),
            failure: outcome.failure.clone(),
        })
    }
}

/// Data that no one has vouched for must not pass for intact.
fn unverified(direction: &DirectionReport) -> Option<Error> {
    let why = match direction.damage.as_ref().zip(direction.receiver.as_ref()) {
        None => "the receiver did not say whether the data was intact",
        Some((damage, received)) if damage.count == 0 && received.bytes.0 == 0 => {
            "no data arrived to be verified"
        }
        Some(_) => return None,
    };
    Some(Error::new(ErrorKind::NoReport, why))
}

impl Session {
    pub fn outcomes(&self, flow: Option<Flow>) -> impl Iterator<Item = &Outcome> {
        self.of_flow(flow).filter_map(|stream| stream.info.and(stream.outcome.as_ref()))
    }

    /// Posts the totals of the streams that have ended since the last call.
    pub fn summarise(&mut self) {
        for group in 0..=self.groups.len() {
            let mut streams = Vec::new();
            for stream in self.streams.iter_mut().filter(|stream| stream.group == group) {
                if !stream.summarised && stream.outcome.is_some() {
                    stream.summarised = true;
                    streams.extend(stream.report());
                }
            }
            if !streams.is_empty() {
                self.post_of(group, |test| Event::Summary(test, streams));
            }
        }
    }

    pub fn cpu_use(&self) -> CpuUse {
        let longest = self.outcomes(None).map(|outcome| outcome.local.figures.duration()).max();
        let time = (longest.unwrap_or_default() + self.info.omit).as_secs_f64();
        let share = |pick: fn(&Outcome) -> Duration| {
            Share::of(self.outcomes(None).map(pick).sum::<Duration>().as_secs_f64(), time)
        };
        CpuUse { user: share(|outcome| outcome.cpu.user), system: share(|outcome| outcome.cpu.system) }
    }

    /// The report on the streams that have ended.
    pub fn report(&self) -> TestReport {
        let report_of = |index: usize| Group { session: self, index, info: self.info_of(index) }.report();
        TestReport { groups: (1..=self.groups.len()).map(report_of).collect(), ..report_of(0) }
    }
}

/// The streams of a session that are of one kind.
struct Group<'a> {
    session: &'a Session,
    index: usize,
    info: &'a Arc<TestInfo>,
}

impl Group<'_> {
    fn of_flow(&self, flow: Option<Flow>) -> impl Iterator<Item = &StreamState> {
        self.session.of_flow(flow).filter(|stream| stream.group == self.index)
    }

    fn outcomes(&self, flow: Option<Flow>) -> impl Iterator<Item = &Outcome> {
        self.of_flow(flow).filter_map(|stream| stream.info.and(stream.outcome.as_ref()))
    }

    fn damage(&self, flow: Flow) -> Option<Damage> {
        self.of_flow(Some(flow)).try_fold(Damage::default(), |all, stream| {
            Some(all.with_stream(stream.info?.id, stream.receiver()?.damage.as_ref()?))
        })
    }

    /// The numbers that were sent tell how many datagrams had each size.
    fn sizes(&self, flow: Flow) -> Option<Vec<SizeFigures>> {
        let mix = self.info.mix?;
        let order = MixOrder::of(&mix);
        let of_size = |(place, (size, _))| {
            self.of_flow(Some(flow)).try_fold(SizeFigures { size, total: 0, lost: 0 }, |sum, stream| {
                let end = stream.receiver()?;
                let (counts, sent) = (end.sizes.as_ref()?, end.figures.datagrams?.total);
                let total = order.count(place, counts.first..counts.first.saturating_add(sent));
                let lost = total.saturating_sub(*counts.received.get(place)?);
                Some(SizeFigures {
                    size,
                    total: sum.total.saturating_add(total),
                    lost: sum.lost.saturating_add(lost),
                })
            })
        };
        mix.parts().enumerate().map(of_size).collect()
    }

    fn requests(&self, time: Duration) -> Option<Requests> {
        let mut logs = self.outcomes(None).filter_map(|outcome| outcome.requests.as_ref());
        let mut all = logs.next()?.clone();
        logs.for_each(|log| all.merge(log));
        let RequestLog { answered, lost, unsent, .. } = all;
        let [p50, p99, p99_9, max] = [0.5, 0.99, 0.999, 1.0].map(|share| all.quantile(share));
        let per_second = if time.is_zero() { 0.0 } else { answered as f64 / time.as_secs_f64() };
        let times = (answered > 0).then_some(ResponseTimes { p50, p99, p99_9, max });
        Some(Requests { answered, lost, unsent, per_second, times })
    }

    fn direction(&self, flow: Flow) -> Option<DirectionReport> {
        let ends = self.outcomes(Some(flow)).map(|outcome| match flow {
            Flow::Sending => (Some(&outcome.local), outcome.remote.as_ref()),
            Flow::Receiving => (outcome.remote.as_ref(), Some(&outcome.local)),
        });
        let ends: Vec<_> = ends.collect();
        let first = self.outcomes(Some(flow)).map(|outcome| outcome.zero).min()?;
        let mut report = DirectionReport::judge(flow, &ends, self.info.rate, self.info.length.time());
        // Streams that did not run at the same time share the time from the first start to the last end.
        let last = self.outcomes(Some(flow)).map(|outcome| outcome.zero + outcome.local.figures.end).max()?;
        let local = if flow == Flow::Sending { &mut report.sender } else { &mut report.receiver };
        local.iter_mut().for_each(|sum| sum.end = sum.end.max(last.since(first)));
        (report.damage, report.sizes) = (self.damage(flow), self.sizes(flow).unwrap_or_default());
        if self.session.failure.is_some() || self.info.workload != crate::plan::Workload::Bulk {
            (report.limit, report.missed_rate) = (Limit::Unknown, None);
        }
        Some(report)
    }

    fn report(&self) -> TestReport {
        let mut flows = [Flow::Sending, Flow::Receiving];
        flows.sort_by_key(|&flow| !self.info.is_forward(flow));
        let directions: Vec<_> = flows.into_iter().filter_map(|flow| self.direction(flow)).collect();
        let time = directions.first().and_then(|forward| Some(forward.sender.as_ref()?.duration()));
        let owes_verdict = self.info.verify && self.info.role == Role::Client && !self.session.cancelled;
        let unverified = directions.iter().filter(|_| owes_verdict).find_map(unverified);
        TestReport {
            info: Arc::clone(self.info),
            streams: self.of_flow(None).filter_map(StreamState::report).collect(),
            directions,
            cpu: self.session.cpu_use(),
            remote_cpu: None,
            remote_congestion: None,
            latency: None,
            connects: None,
            requests: self.requests(time.unwrap_or_default()),
            server_output: None,
            groups: Vec::new(),
            cancelled: self.session.cancelled,
            failure: self.session.failure.clone().or(unverified),
        }
    }
}
