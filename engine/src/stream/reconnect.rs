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
use crate::stats::RequestLog;
use crate::task::{Outcome, Reconnection};
use crate::units::Moment;

/// A connection that fails at once must not become a flood of them.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(1);

pub(super) struct Reconnector<'a> {
    job: &'a Reconnection,
    incoming: Vec<u8>,
    first_failure: Option<Error>,
}

/// Repeats an attempt until it gets somewhere; `None` if the stream is to stop instead.
#[inline]
fn persist<B>(
    io: &mut StreamIo<'_, B>,
    run: &mut Run<'_>,
    mut attempt: impl FnMut(Duration) -> io::Result<usize>,
) -> io::Result<Option<usize>> {
    while run.control.order() == Order::Run {
        let now = io.clock.now();
        match attempt(run.read_timeout(io.clock, now)) {
            Err(error) if is_transient(&error) => run.waited(now),
            result => return result.map(Some),
        }
    }
    Ok(None)
}

impl<'a> Reconnector<'a> {
    pub fn new(job: &'a Reconnection) -> Self {
        Self { job, incoming: vec![0; job.reply.as_usize()], first_failure: None }
    }

    /// When the reply was whole; `None` if the stream was stopped first.
    fn transact<B>(
        &mut self,
        io: &mut StreamIo<'_, B>,
        run: &mut Run<'_>,
        socket: &RequestSocket,
    ) -> io::Result<Option<Moment>> {
        let mut unsent = &self.job.request[..];
        while !unsent.is_empty() {
            let Some(sent) = persist(io, run, |timeout| socket.write(unsent, timeout))? else {
                return Ok(None);
            };
            unsent = &unsent[sent..];
        }
        let mut unread = self.incoming.len();
        while unread > 0 {
            match persist(io, run, |timeout| socket.read(&mut self.incoming[..unread], timeout))? {
                None => return Ok(None),
                Some(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
                Some(length) => unread -= length,
            }
        }
        Ok(Some(io.clock.now()))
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
        let failed = |cause: io::Error| Error::io("a request's connection failed", &cause);
        let socket = RequestSocket::open(&self.job.dial);
        match socket.and_then(|socket| self.transact(io, run, &socket).map_err(failed)) {
            Ok(None) => return Ok(false),
            Ok(Some(arrived)) => {
                run.count(arrived, self.job.request.len() + self.job.reply.as_usize(), 1);
                request.answered(run, log, arrived);
            }
            Err(_) if io.socket.is_closed() => return Err(broken(&io::ErrorKind::UnexpectedEof.into())),
            Err(error) => {
                self.first_failure.get_or_insert(error);
                log.lost += request.weight();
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
