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
pub(super) struct Request {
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

/// Where a stream's requests stand.
struct Agenda {
    schedule: RequestSchedule,
    /// Where it has no period.
    downtime: Option<Downtime>,
    /// Requests that are still to be made.
    left: u64,
    zero: Moment,
}

impl Agenda {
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
        run.meter.round_trip = run.meter.times(true);
        run.meter.delay = self.trip_times.then(|| Times::new(None));
        let mut log = RequestLog::new();
        let mut agenda = Agenda {
            schedule: RequestSchedule::new(run.timeline.start, self.burst, self.period),
            downtime: self.period.is_zero().then(Downtime::default),
            left: self.count.unwrap_or(u64::MAX),
            zero: run.timeline.start + run.timeline.timing.omit,
        };
        let made = make_requests(&mut channel, io, run, &mut log, &mut agenda);
        let (end, ran_out_of_time) = (io.clock.now(), made == Ok(true));
        let result = made.and_then(|_| channel.finish(io, run, &mut log, outcome));
        log.outages.end_silence();
        agenda.settle_outage(&mut log, end);
        if ran_out_of_time {
            agenda.schedule.record_backlog(agenda.zero, run.timeline.deadline, end, &mut log);
        }
        if let Some(downtime) = agenda.downtime {
            log.lost += downtime.requests_not_made(log.answered + log.lost, end.since(agenda.zero));
        }
        outcome.requests = Some(log);
        result
    }
}

/// Says whether a request was still due when the time ran out.
fn make_requests(
    channel: &mut impl Channel,
    io: &mut StreamIo<'_, impl Backend>,
    run: &mut Run<'_>,
    log: &mut RequestLog,
    agenda: &mut Agenda,
) -> Result<bool> {
    let (waiter, mut number) = (Waiter::new(io.clock), 0);
    while agenda.left > 0 {
        let Some(sent) = waiter.until(io.clock, run, agenda.schedule.due, false) else { break };
        if sent >= run.timeline.deadline {
            return Ok(true);
        }
        let request = Request { number, sent, behind: agenda.schedule.behind, counted: sent >= agenda.zero };
        let go_on = channel.exchange(io, run, log, request)?;
        let now = io.clock.now();
        number += 1;
        agenda.left -= 1;
        agenda.schedule.advance(now);
        agenda.settle_outage(log, now);
        if !go_on {
            break;
        }
    }
    Ok(false)
}
