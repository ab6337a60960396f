//! The loop of a stream that makes requests, whatever carries them.

use std::time::Duration;

use super::meter::Times;
use super::run::Run;
use super::waiter::Waiter;
use crate::backend::Backend;
use crate::backend::stream_io::StreamIo;
use crate::error::Result;
use crate::stats::{Downtime, RequestLog, RequestSchedule};
use crate::task::{Outcome, Requester};
use crate::units::{Moment, Seconds};

#[derive(Clone, Copy)]
pub(crate) struct Request {
    /// From 0.
    pub number: u64,
    pub sent: Moment,
    /// How long earlier replies held it up.
    pub behind: Duration,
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

/// Where a stream's requests stand. Pure: times are arguments.
pub(crate) struct Agenda {
    schedule: RequestSchedule,
    /// Where it has no period.
    downtime: Option<Downtime>,
    /// Requests that are still to be made.
    left: u64,
    made: u64,
    zero: Moment,
    /// A request was still due when the time ran out.
    ran_out_of_time: bool,
}

impl Agenda {
    /// Also has the meter keep the requests' times.
    pub fn new(job: &Requester, run: &mut Run<'_>) -> Self {
        run.meter.round_trip = run.meter.times(true);
        run.meter.delay = job.trip_times.then(|| Times::new(None));
        Self {
            schedule: RequestSchedule::new(run.timeline.start, job.burst, job.period),
            downtime: job.period.is_zero().then(Downtime::default),
            left: job.count.unwrap_or(u64::MAX),
            made: 0,
            zero: run.timeline.start + run.timeline.timing.omit,
            ran_out_of_time: false,
        }
    }

    /// When the next request is due; `None` once all are made.
    #[inline]
    pub fn due(&self) -> Option<Moment> {
        (self.left > 0).then_some(self.schedule.due)
    }

    /// The request to make at `sent`; `None` if the time is over.
    #[inline]
    pub fn take(&mut self, sent: Moment, deadline: Moment) -> Option<Request> {
        self.ran_out_of_time = sent >= deadline;
        let request =
            Request { number: self.made, sent, behind: self.schedule.behind, counted: sent >= self.zero };
        (!self.ran_out_of_time).then_some(request)
    }

    /// That request was answered, or given up, at `now`.
    #[inline]
    pub fn done(&mut self, log: &mut RequestLog, now: Moment) {
        self.made += 1;
        self.left -= 1;
        self.schedule.advance(now);
        self.settle_outage(log, now);
    }

    /// Accounts for the requests that were not made by `end`.
    pub fn close(&mut self, log: &mut RequestLog, end: Moment, deadline: Moment) {
        log.outages.end_silence();
        self.settle_outage(log, end);
        if self.ran_out_of_time {
            self.schedule.record_backlog(self.zero, deadline, end, log);
        }
        if let Some(downtime) = self.downtime.take() {
            log.lost += downtime.requests_not_made(log.answered + log.lost, end.since(self.zero));
        }
    }

    /// Counts the requests as lost that an outage, which has just ended, kept from being made.
    #[inline]
    fn settle_outage(&mut self, log: &mut RequestLog, now: Moment) {
        let Some(outage) = log.outages.take() else { return };
        match &mut self.downtime {
            Some(downtime) => downtime.add(outage, self.zero),
            None => {
                let (skipped, counted) = self.schedule.skip(outage, self.left, self.zero, now);
                self.left -= skipped;
                log.lost += counted;
            }
        }
    }
}

impl Request {
    #[inline]
    pub fn answered(self, run: &mut Run<'_>, log: &mut RequestLog, arrived: Moment) {
        let time = arrived.since(self.sent);
        run.meter.round_trip.iter_mut().for_each(|times| times.record(Seconds(time.as_secs_f64())));
        log.outages.answered(self.sent);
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
        let mut log = RequestLog::new();
        let mut agenda = Agenda::new(self, run);
        let made = make_requests(&mut channel, io, run, &mut log, &mut agenda);
        let end = io.clock.now();
        let result = made.and_then(|()| channel.finish(io, run, &mut log, outcome));
        agenda.close(&mut log, end, run.timeline.deadline);
        outcome.requests = Some(log);
        result
    }
}

fn make_requests(
    channel: &mut impl Channel,
    io: &mut StreamIo<'_, impl Backend>,
    run: &mut Run<'_>,
    log: &mut RequestLog,
    agenda: &mut Agenda,
) -> Result<()> {
    let waiter = Waiter::new(io.clock);
    while let Some(due) = agenda.due()
        && let Some(sent) = waiter.until(io.clock, run, due, false)
        && let Some(request) = agenda.take(sent, run.timeline.deadline)
    {
        let go_on = channel.exchange(io, run, log, request)?;
        agenda.done(log, io.clock.now());
        if !go_on {
            break;
        }
    }
    Ok(())
}
