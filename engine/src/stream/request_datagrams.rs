//! Requests over UDP. One whose reply is overdue is given up, and still counts if that comes later.

use std::io;
use std::time::Duration;

use super::control::Order;
use super::request::{Channel, Request};
use super::run::Run;
use crate::backend::stream_io::{StreamIo, is_too_long, is_transient};
use crate::backend::{Backend, MAX_MESSAGE};
use crate::error::{Error, ErrorKind, Result};
use crate::stats::RequestLog;
use crate::task::{DatagramExchange, Fin, Note, Outcome};
use crate::units::Moment;
use crate::wire::datagram::{Header, is_beside_stream};

/// The wait for a reply before any has come.
const FIRST_WAIT: Duration = Duration::from_millis(100);
/// The least wait. A precise timer slows each request, so the short one is only for so many after one was overdue.
const LEAST_WAIT: Duration = Duration::from_millis(10);
const LEAST_WAIT_WITH_LOSS: Duration = Duration::from_millis(1);
const REQUESTS_AFTER_LOSS: u32 = 2000;
const LONGEST_BACKOFF: Duration = Duration::from_secs(1);
/// The last requests whose replies are still known for what they are.
const REMEMBERED: u64 = 1024;

/// How long to wait for a reply, by RFC 6298's estimate of the round trip. Pure: times are arguments.
#[derive(Default)]
struct ReplyTimeout {
    hold: Duration,
    /// The smoothed round trip, and its variation.
    estimate: Option<(Duration, Duration)>,
    /// In a row.
    misses: u32,
    short_waits_left: u32,
}

pub(super) struct Datagrams<'a> {
    exchange: &'a DatagramExchange,
    notify: &'a dyn Fn(Note),
    outgoing: Vec<u8>,
    incoming: Vec<u8>,
    /// By their numbers.
    unanswered: Vec<Option<Request>>,
    sent: u64,
    timeout: ReplyTimeout,
}

impl ReplyTimeout {
    fn value(&self) -> Duration {
        let usual =
            self.estimate.map_or(FIRST_WAIT + self.hold, |(mean, variation)| mean + mean.max(variation * 4));
        let usual = usual.max(if self.short_waits_left > 0 { LEAST_WAIT_WITH_LOSS } else { LEAST_WAIT });
        // A few losses in a row are chance. More are an outage, or a queue that further requests would only fill.
        (usual * (1 << self.misses.saturating_sub(2).min(10))).min(LONGEST_BACKOFF.max(usual))
    }

    fn answered_after(&mut self, time: Duration) {
        let (mean, variation) = self.estimate.unwrap_or((time, time / 2));
        self.estimate = Some(((mean * 7 + time) / 8, (variation * 3 + mean.abs_diff(time)) / 4));
        (self.misses, self.short_waits_left) = (0, self.short_waits_left.saturating_sub(1));
    }

    fn missed(&mut self) {
        (self.misses, self.short_waits_left) = (self.misses.saturating_add(1), REQUESTS_AFTER_LOSS);
    }
}

/// Any other error loses one request.
fn judge(cause: &io::Error) -> Result<()> {
    match Error::io("", cause).kind() {
        ErrorKind::Refused | ErrorKind::PeerGone => Err(Error::udp_port_closed()),
        _ if is_too_long(cause) => Err(Error::datagrams_too_long()),
        _ => Ok(()),
    }
}

impl<'a> Datagrams<'a> {
    pub fn new(exchange: &'a DatagramExchange, notify: &'a dyn Fn(Note)) -> Self {
        Self {
            exchange,
            notify,
            outgoing: exchange.request.clone(),
            incoming: vec![0; MAX_MESSAGE],
            unanswered: vec![None; REMEMBERED as usize],
            sent: 0,
            timeout: ReplyTimeout { hold: exchange.replies.hold, ..ReplyTimeout::default() },
        }
    }

    /// Takes replies until that to request `number` has come, or `until` has. Says whether it came.
    #[inline]
    fn await_reply(
        &mut self,
        io: &mut StreamIo<'_, impl Backend>,
        run: &mut Run<'_>,
        log: &mut RequestLog,
        (number, until): (u64, Moment),
    ) -> Result<bool> {
        let mut now = io.clock.now();
        loop {
            let timeout = run.read_timeout(io.clock, now).min(until.since(now));
            let read = io.backend.read(&mut self.incoming, timeout);
            let before = std::mem::replace(&mut now, io.clock.now());
            match read {
                Ok(length) if self.take_reply(run, log, length, now) == Some(number) => return Ok(true),
                Ok(_) => {}
                Err(error) if is_transient(&error) => run.waited(before),
                Err(error) => judge(&error)?,
            }
            if before >= until || run.control.order() == Order::Abort {
                return Ok(false);
            }
        }
    }

    /// The number of the request that a datagram answers.
    #[inline]
    fn take_reply(
        &mut self,
        run: &mut Run<'_>,
        log: &mut RequestLog,
        length: usize,
        now: Moment,
    ) -> Option<u64> {
        let datagram = &self.incoming[..length];
        let Header::Data { sequence, .. } = self.exchange.format.decode(datagram, self.sent) else {
            if is_beside_stream(datagram) {
                (self.notify)(Note::Datagram(datagram.to_vec()));
            }
            return None;
        };
        let slot = &mut self.unanswered[(sequence % REMEMBERED) as usize];
        let request = slot.take_if(|request| request.number == sequence)?;
        run.count(run.timeline.end.unwrap_or(now), 0, 0);
        request.answered(run, log, now);
        log.lost -= request.weight();
        self.timeout.answered_after(now.since(request.sent));
        Some(sequence)
    }
}

impl Channel for Datagrams<'_> {
    #[inline]
    fn exchange(
        &mut self,
        io: &mut StreamIo<'_, impl Backend>,
        run: &mut Run<'_>,
        log: &mut RequestLog,
        request: Request,
    ) -> Result<bool> {
        let (size, Request { number, sent, .. }) = (self.outgoing.len(), request);
        self.exchange.format.layout.stamp(&mut self.outgoing, size, number, io.clock.wall.stamp(sent));
        io.socket.send(&self.outgoing).map(drop).or_else(|error| judge(&error))?;
        // A request that leaves shows nothing of the peer, so it is no progress.
        run.advance(sent);
        run.meter.counts.bytes += size as u64;
        run.meter.counts.calls += 1;
        run.meter.counts.datagrams += 1;
        (self.unanswered[(number % REMEMBERED) as usize], self.sent) = (Some(request), number + 1);
        log.lost += request.weight();
        let answered = self.await_reply(io, run, log, (number, sent + self.timeout.value()))?;
        if !answered {
            self.timeout.missed();
        }
        Ok(run.control.order() == Order::Run)
    }

    fn finish(
        mut self,
        io: &mut StreamIo<'_, impl Backend>,
        run: &mut Run<'_>,
        log: &mut RequestLog,
        outcome: &mut Outcome,
    ) -> Result<()> {
        let end = *run.timeline.end.insert(io.clock.now());
        let (layout, sent) = (self.exchange.format.layout, io.clock.wall.stamp(end));
        outcome.fin = Some(Fin { layout, total: self.sent, sent, length: self.outgoing.len() });
        // A reply that is only late must not count as lost because the test is over.
        let Some(&last) = self.unanswered.iter().flatten().max_by_key(|request| request.number) else {
            return Ok(());
        };
        let until = last.sent + (self.timeout.value() * 4).clamp(FIRST_WAIT, LONGEST_BACKOFF);
        self.await_reply(io, run, log, (last.number, until)).map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_wait_follows_the_path_and_backs_off_only_in_an_outage() {
        let waits = |round_trip| {
            let mut timeout = ReplyTimeout::default();
            (0..50).for_each(|_| timeout.answered_after(Duration::from_micros(round_trip)));
            [0, 2, 2, 99].map(|more| {
                (0..more).for_each(|_| timeout.missed());
                timeout.value().as_millis()
            })
        };
        assert_eq!([20, 40_000, 900_000].map(waits), [[10, 1, 4, 1000], [80, 80, 320, 1000], [1800; 4]]);
    }
}
