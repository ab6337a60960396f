//! Requests over UDP. One whose reply is overdue is given up, and still counts if that comes later.

use std::io;

use super::control::Order;
use super::request::{Channel, Request};
use super::run::Run;
use crate::backend::stream_io::{StreamIo, describe_error, is_too_long, is_transient};
use crate::backend::{Backend, MAX_MESSAGE};
use crate::error::{Error, ErrorKind, Result};
use crate::stats::{ReplyTimeout, RequestLog};
use crate::task::{DatagramExchange, Fin, Note, Outcome};
use crate::units::Moment;
use crate::wire::datagram::{Header, is_beside_stream};

/// The last requests whose replies are still known for what they are.
const REMEMBERED: u64 = 1024;

pub(super) struct Datagrams<'a> {
    exchange: &'a DatagramExchange,
    notify: &'a dyn Fn(Note),
    outgoing: Vec<u8>,
    incoming: Vec<u8>,
    /// By their numbers.
    unanswered: Vec<Option<Request>>,
    sent: u64,
    timeout: ReplyTimeout,
    send_error: Option<String>,
}

/// Any other error loses one request.
fn judge(cause: &io::Error) -> Result<()> {
    match ErrorKind::of(cause) {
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
            timeout: ReplyTimeout::new(exchange.replies.hold),
            send_error: None,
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
        if let Err(error) = io.socket.send(&self.outgoing) {
            judge(&error)?;
            self.send_error.get_or_insert_with(|| describe_error(&error));
        }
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
            log.outages.missed(sent, request.behind, request.weight());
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
        outcome.local.send_error = self.send_error.take();
        // A reply that is only late must not count as lost because the test is over.
        let Some(&last) = self.unanswered.iter().flatten().max_by_key(|request| request.number) else {
            return Ok(());
        };
        let until = last.sent + self.timeout.last_value();
        self.await_reply(io, run, log, (last.number, until)).map(drop)
    }
}
