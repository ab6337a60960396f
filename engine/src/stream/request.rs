//! The loop of a stream that makes requests, whatever carries them.

use std::time::Duration;

use super::meter::Times;
use super::run::Run;
use super::waiter::Waiter;
use crate::backend::Backend;
use crate::backend::stream_io::StreamIo;
use crate::error::Result;
use crate::stats::{RequestLog, RequestSchedule};
use crate::task::{Outcome, Requester};
use crate::units::{Moment, Seconds};

#[derive(Clone, Copy)]
pub(super) struct Request {
    /// From 0.
    pub number: u64,
    pub sent: Moment,
    /// How long earlier replies held it up.
    behind: Duration,
    /// It was sent after the warm-up.
    counted: bool,
}

/// One way to carry requests.
pub(super) trait Channel {
    /// Makes a request, and waits until it is answered or given up. Says whether the stream is to go on.
    fn exchange(
        &mut self,
        io: &mut StreamIo<'_, impl Backend>,
        run: &mut Run<'_>,
        log: &mut RequestLog,
        request: Request,
    ) -> Result<bool>;

    fn finish(
        self,
        io: &mut StreamIo<'_, impl Backend>,
        run: &mut Run<'_>,
        log: &mut RequestLog,
        outcome: &mut Outcome,
    ) -> Result<()>;
}

impl Request {
    #[inline]
    pub fn answered(self, run: &mut Run<'_>, log: &mut RequestLog, arrived: Moment) {
        let time = arrived.since(self.sent);
        run.meter.round_trip.iter_mut().for_each(|times| times.record(Seconds(time.as_secs_f64())));
        if self.counted {
            log.record(time + self.behind);
        }
    }

    /// What it adds to the lost requests while it has no reply.
    pub fn weight(self) -> u64 {
        self.counted.into()
    }
}

impl Requester {
    pub(super) fn run(
        &self,
        mut channel: impl Channel,
        io: &mut StreamIo<'_, impl Backend>,
        run: &mut Run<'_>,
        outcome: &mut Outcome,
    ) -> Result<()> {
        run.meter.round_trip = run.meter.times(true);
        run.meter.delay = self.trip_times.then(|| Times::new(None));
        let mut log = RequestLog::new();
        let result = self.make_requests(&mut channel, io, run, &mut log);
        let result = result.and_then(|()| channel.finish(io, run, &mut log, outcome));
        outcome.requests = Some(log);
        result
    }

    fn make_requests(
        &self,
        channel: &mut impl Channel,
        io: &mut StreamIo<'_, impl Backend>,
        run: &mut Run<'_>,
        log: &mut RequestLog,
    ) -> Result<()> {
        let (waiter, zero) = (Waiter::new(io.clock), run.timeline.start + run.timeline.timing.omit);
        let mut schedule = RequestSchedule::new(run.timeline.start, self.burst, self.period);
        for number in 0..self.count.unwrap_or(u64::MAX) {
            let Some(sent) = waiter.until(io.clock, run, schedule.due, false) else { break };
            if sent >= run.timeline.deadline {
                schedule.record_backlog(zero, run.timeline.deadline, sent, log);
                break;
            }
            let (behind, counted) = (schedule.behind, sent >= zero);
            if !channel.exchange(io, run, log, Request { number, sent, behind, counted })? {
                break;
            }
            schedule.advance(io.clock.now());
        }
        Ok(())
    }
}
