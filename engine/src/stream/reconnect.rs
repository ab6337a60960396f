//! Requests that each open a connection, and the stream that counts them at the server.

use std::io;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::control::Order;
use super::request::{Channel, Request};
use super::run::{Run, broken};
use crate::backend::Backend;
use crate::backend::stream_io::{RequestSocket, StreamIo, is_transient};
use crate::error::{Error, Result};
use crate::reconnect::Reconnecting;
use crate::stats::{ReplyTimeout, RequestLog};
use crate::task::{Outcome, Reconnection};
use crate::units::Moment;

/// A connection that fails at once must not become a flood of them.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(1);
/// A request that is overdue by less than this is not worth a probe.
const PROBE_AFTER: Duration = Duration::from_millis(50);
const LEAST_PROBE: Duration = Duration::from_millis(10);

pub(super) struct Reconnector<'a> {
    job: &'a Reconnection,
    incoming: Vec<u8>,
    timeout: ReplyTimeout,
    first_failure: Option<Error>,
}

/// One request under way. TCP waits out a blackout just as it does one lost segment or a slow server. To tell them
/// apart, bare handshakes are tried while the request is overdue.
struct Transaction<'a> {
    job: &'a Reconnection,
    request: Request,
    timeout: &'a mut ReplyTimeout,
    log: &'a mut RequestLog,
    /// When the last probe began, and its socket if it got one.
    probe: Option<(Moment, Option<RequestSocket>)>,
    next_probe: Moment,
}

fn blackout() -> io::Error {
    io::ErrorKind::TimedOut.into()
}

impl Transaction<'_> {
    /// Fails once a handshake gets through after an outage.
    #[cold]
    fn probe_path(&mut self, now: Moment) -> io::Result<()> {
        let Request { sent, behind, .. } = self.request;
        match self.probe.take() {
            Some((_, Some(socket))) if socket.is_connected() => {
                self.next_probe = Moment::NEVER;
                return if self.log.outages.end_silence() { Err(blackout()) } else { Ok(()) };
            }
            Some((began, _)) => self.log.outages.missed(began, behind, 0),
            None => self.log.outages.missed(sent, behind, self.request.weight()),
        }
        self.timeout.missed();
        self.probe = Some((now, RequestSocket::open(&self.job.dial).ok()));
        self.next_probe = now + self.timeout.value().max(LEAST_PROBE);
        Ok(())
    }

    /// Repeats an attempt until it gets somewhere; `None` if the stream is to stop instead.
    #[inline]
    fn persist<B>(
        &mut self,
        io: &mut StreamIo<'_, B>,
        run: &mut Run<'_>,
        mut attempt: impl FnMut(Duration) -> io::Result<usize>,
    ) -> io::Result<Option<usize>> {
        while run.control.order() == Order::Run {
            let now = io.clock.now();
            match attempt(run.read_timeout(io.clock, now).min(self.next_probe.since(now))) {
                Err(error) if is_transient(&error) => run.waited(now),
                result => return result.map(Some),
            }
            if now >= self.next_probe {
                self.probe_path(now)?;
            }
        }
        Ok(None)
    }

    /// When the reply was whole; `None` if the stream was stopped first.
    fn complete<B>(
        mut self,
        io: &mut StreamIo<'_, B>,
        run: &mut Run<'_>,
        socket: &RequestSocket,
        incoming: &mut [u8],
    ) -> io::Result<Option<Moment>> {
        let mut unsent = &self.job.request[..];
        while !unsent.is_empty() {
            let Some(sent) = self.persist(io, run, |timeout| socket.write(unsent, timeout))? else {
                return Ok(None);
            };
            unsent = &unsent[sent..];
        }
        let mut unread = incoming.len();
        while unread > 0 {
            match self.persist(io, run, |timeout| socket.read(&mut incoming[..unread], timeout))? {
                None => return Ok(None),
                Some(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
                Some(length) => unread -= length,
            }
        }
        if self.probe.is_some() {
            // A retransmission can be the first to get through after an outage.
            if !socket.may_have_retransmitted() {
                self.log.outages.forget_silence();
            } else if self.log.outages.end_silence() {
                return Err(blackout());
            }
        }
        Ok(Some(io.clock.now()))
    }
}

impl<'a> Reconnector<'a> {
    pub fn new(job: &'a Reconnection) -> Self {
        let incoming = vec![0; job.reply.as_usize()];
        Self { job, incoming, timeout: ReplyTimeout::default(), first_failure: None }
    }
}

impl Channel for Reconnector<'_> {
    fn exchange(
        &mut self,
        io: &mut StreamIo<'_, impl Backend>,
        run: &mut Run<'_>,
        log: &mut RequestLog,
        request: Request,
    ) -> Result<bool> {
        let (job, hold) = (self.job, run.timeline.timing.gap);
        let overdue = request.sent + hold + self.timeout.value().max(PROBE_AFTER);
        let transaction =
            Transaction { job, request, timeout: &mut self.timeout, log, probe: None, next_probe: overdue };
        let failed = |cause: io::Error| Error::io("a request's connection failed", &cause);
        let socket = RequestSocket::open(&job.dial);
        match socket
            .and_then(|socket| transaction.complete(io, run, &socket, &mut self.incoming).map_err(failed))
        {
            Ok(None) => return Ok(false),
            Ok(Some(arrived)) => {
                run.count(arrived, job.request.len() + job.reply.as_usize(), 1);
                request.answered(run, log, arrived);
                self.timeout.answered_after(arrived.min(overdue).since(request.sent + hold));
            }
            Err(_) if io.socket.is_closed() => return Err(broken(&io::ErrorKind::UnexpectedEof.into())),
            Err(error) => {
                self.first_failure.get_or_insert(error);
                log.lost += request.weight();
                // The probes have accounted for one that was overdue.
                if io.clock.now() < overdue {
                    log.outages.missed(request.sent, request.behind, request.weight());
                }
                run.meter.counts.write_errors += 1;
                io.clock.sleep(PAUSE_AFTER_FAILURE);
                run.waited(request.sent);
            }
        }
        Ok(true)
    }

    fn finish(
        self,
        io: &mut StreamIo<'_, impl Backend>,
        run: &mut Run<'_>,
        log: &mut RequestLog,
        outcome: &mut Outcome,
    ) -> Result<()> {
        if run.control.order() == Order::Run {
            io.socket.half_close().map_err(|error| broken(&error))?;
        }
        match self.first_failure {
            Some(error) if log.answered == 0 => return Err(error),
            failure => outcome.engine.fallbacks.extend(failure.map(|error| error.to_string())),
        }
        Ok(())
    }
}

/// The peer sends nothing on the stream's own connection, and closes it at the end.
pub(super) fn count_requests(
    stream: &Reconnecting,
    io: &mut StreamIo<'_, impl Backend>,
    run: &mut Run<'_>,
) -> Result<()> {
    let each = (stream.request + stream.replies.size).0;
    while run.control.order() == Order::Run {
        let before = io.clock.now();
        let read = io.backend.read(&mut [0], run.timeout(io.clock, before));
        let answered = stream.answered.swap(0, Ordering::Relaxed);
        run.meter.counts.bytes += answered * each;
        run.meter.counts.calls += answered;
        if answered > 0 {
            run.count(io.clock.now(), 0, 0)
        } else {
            run.waited(before)
        }
        match read {
            Err(error) if is_transient(&error) => {}
            ended => return ended.map(drop).map_err(|error| broken(&error)),
        }
    }
    Ok(())
}
