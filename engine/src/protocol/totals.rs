//! Turns the outcomes of a session's streams into its report.

use std::sync::Arc;
use std::time::Duration;

use super::session::Session;
use super::state::StreamState;
use crate::report::{CpuUse, DirectionReport, Event, Flow, Limit, StreamReport, TestReport};
use crate::task::Outcome;
use crate::units::Share;

impl StreamState {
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

impl Session {
    pub fn outcomes(&self, flow: Option<Flow>) -> impl Iterator<Item = &Outcome> {
        self.of_flow(flow).filter_map(|stream| stream.info.and(stream.outcome.as_ref()))
    }

    /// Posts the totals of the streams that have ended since the last call.
    pub fn summarise(&mut self) {
        let fresh = self.streams.iter_mut().filter(|stream| !stream.summarised && stream.outcome.is_some());
        let streams: Vec<_> = fresh
            .filter_map(|stream| {
                stream.summarised = true;
                stream.report()
            })
            .collect();
        if !streams.is_empty() {
            self.post(Event::Summary(Arc::clone(&self.info), streams));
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
        if self.failure.is_some() || self.info.workload != crate::plan::Workload::Bulk {
            (report.limit, report.missed_rate) = (Limit::Unknown, None);
        }
        Some(report)
    }

    /// The report on the streams that have ended.
    pub fn report(&self) -> TestReport {
        let mut flows = [Flow::Sending, Flow::Receiving];
        flows.sort_by_key(|&flow| !self.info.is_forward(flow));
        TestReport {
            info: Arc::clone(&self.info),
            streams: self.streams.iter().filter_map(StreamState::report).collect(),
            directions: flows.into_iter().filter_map(|flow| self.direction(flow)).collect(),
            cpu: self.cpu_use(),
            remote_cpu: None,
            remote_congestion: None,
            latency: None,
            connects: None,
            server_output: None,
            cancelled: self.cancelled,
            failure: self.failure.clone(),
        }
    }
}
