//! Carries requests over UDP.

use std::io;

use super::control::Order;
use super::request::{Channel, Request};
use super::request_ledger::{AwaitedReply, RequestLedger};
use super::run::Run;
use crate::backend::stream_io::{StreamIo, describe_error, is_too_long, is_transient};
use crate::backend::{Backend, MAX_MESSAGE};
use crate::error::{Error, ErrorKind, Result};
use crate::stats::RequestLog;
use crate::task::{DatagramExchange, Note, Outcome};

pub(super) struct Datagrams<'a> {
    ledger: RequestLedger<'a>,
    incoming: Vec<u8>,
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
    pub fn new(exchange: &DatagramExchange, notify: &'a dyn Fn(Note)) -> Self {
        Self {
            ledger: RequestLedger::new(exchange, notify),
            incoming: vec![0; MAX_MESSAGE],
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
        AwaitedReply { number, until }: AwaitedReply,
    ) -> Result<bool> {
        let mut now = io.clock.now();
        loop {
            let timeout = run.read_timeout(io.clock, now).min(until.since(now));
            let read = io.backend.read(&mut self.incoming, timeout);
            let before = std::mem::replace(&mut now, io.clock.now());
            match read {
                Ok(length)
                    if self.ledger.take_reply(run, log, &self.incoming[..length], now) == Some(number) =>
                {
                    return Ok(true);
                }
                Ok(_) => {}
                Err(error) if is_transient(&error) => run.waited(before),
                Err(error) => judge(&error)?,
            }
            if before >= until || run.control.order() == Order::Abort {
                return Ok(false);
            }
        }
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
        let datagram = self.ledger.write(request, io.clock.wall);
        if let Err(error) = io.socket.send(datagram) {
            judge(&error)?;
            self.send_error.get_or_insert_with(|| describe_error(&error));
        }
        let awaited = self.ledger.enter(run, log, request);
        if !self.await_reply(io, run, log, awaited)? {
            self.ledger.give_up(log, request);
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
        outcome.fin = Some(self.ledger.end(run, io.clock.now(), io.clock.wall));
        outcome.local.send_error = self.send_error.take();
        if let Some(awaited) = self.ledger.last_wait() {
            self.await_reply(io, run, log, awaited)?;
        }
        Ok(())
    }
}
