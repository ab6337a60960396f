//! Requests on one TCP connection, and their replies.

use std::ops::Range;

use super::control::Order;
use super::request::{Channel, Request};
use super::run::{Run, broken};
use super::waiter::Waiter;
use super::write::Writer;
use crate::backend::Backend;
use crate::backend::stream_io::{StreamIo, is_transient};
use crate::error::Result;
use crate::stats::RequestLog;
use crate::task::{Exchange, Outcome, Responder};
use crate::units::Moment;

/// Fills `buffer`, and returns how much of it came before the peer closed or the stream was stopped.
fn read_all(
    io: &mut StreamIo<'_, impl Backend>,
    run: &mut Run<'_>,
    buffer: &mut [u8],
    request: &Exchange,
) -> Result<usize> {
    let (mut filled, mut now) = (0, io.clock.now());
    while filled < buffer.len() && run.control.order() == Order::Run {
        if request.quick_ack {
            io.socket.acknowledge_at_once();
        }
        let read = io.backend.read(&mut buffer[filled..], run.read_timeout(io.clock, now));
        let before = std::mem::replace(&mut now, io.clock.now());
        match read {
            Ok(0) => break,
            Ok(length) => filled += length,
            Err(error) if !is_transient(&error) => return Err(broken(&error)),
            Err(_) => run.waited(before),
        }
    }
    run.count(now, filled, 0);
    Ok(filled)
}

pub(super) struct OneConnection<'a> {
    exchange: &'a Exchange,
    outgoing: Vec<u8>,
    reply: Vec<u8>,
    /// The length of what came in place of a reply.
    wrong_reply: Option<usize>,
}

impl<'a> OneConnection<'a> {
    pub fn new(exchange: &'a Exchange) -> Self {
        let (outgoing, reply) = (vec![0; exchange.size.as_usize()], vec![0; exchange.reply.as_usize()]);
        Self { exchange, outgoing, reply, wrong_reply: None }
    }
}

impl Channel for OneConnection<'_> {
    #[inline]
    fn exchange(
        &mut self,
        io: &mut StreamIo<'_, impl Backend>,
        run: &mut Run<'_>,
        log: &mut RequestLog,
        request: Request,
    ) -> Result<bool> {
        let (codec, stamp) = (&self.exchange.codec, io.clock.wall.stamp(request.sent));
        codec.write_request(&mut self.outgoing, (request.number + 1) as u32, stamp);
        // A request that is begun is seen through, so that the server never gets half of one.
        let deadline = std::mem::replace(&mut run.timeline.deadline, Moment::NEVER);
        let written = Writer::default().write_all(io, run, &self.outgoing, request.sent);
        run.timeline.deadline = deadline;
        let length = if written? { read_all(io, run, &mut self.reply, self.exchange)? } else { 0 };
        if run.control.order() != Order::Run {
            return Ok(false);
        }
        let Some(received) = codec.read_reply(&self.reply).filter(|_| length == self.reply.len()) else {
            self.wrong_reply = Some(length);
            return Ok(false);
        };
        request.answered(run, log, run.timeline.last_progress);
        run.meter.delay.iter_mut().for_each(|times| times.record(received.minus(stamp)));
        Ok(true)
    }

    fn finish(
        self,
        io: &mut StreamIo<'_, impl Backend>,
        run: &mut Run<'_>,
        _: &mut RequestLog,
        outcome: &mut Outcome,
    ) -> Result<()> {
        outcome.wrong_reply = self.wrong_reply.map(|length| self.reply[..length].to_vec());
        // To the server, a close in good order means that all requests were made.
        if self.wrong_reply.is_some() || run.control.order() != Order::Run {
            Ok(())
        } else {
            io.socket.half_close().map_err(|error| broken(&error))
        }
    }
}

impl Responder {
    pub(super) fn run(self, io: &mut StreamIo<'_, impl Backend>, run: &mut Run<'_>) -> Result<()> {
        let (request, waiter, mut writer) = (self.exchange, Waiter::new(io.clock), Writer::default());
        let (size, reply) = (request.size.as_usize(), request.reply.as_usize());
        let mut buffer = vec![0; size.max(reply).min(run.footprint.block_bytes())];
        let mut known = self.already_read.len();
        buffer[..known].copy_from_slice(&self.already_read);
        run.meter.counts.bytes += known as u64;
        // The client sees its last request through, also past the planned end.
        run.timeline.deadline = Moment::NEVER;
        loop {
            for piece in pieces(size, buffer.len()) {
                let piece = &mut buffer[piece][std::mem::take(&mut known)..];
                if read_all(io, run, piece, &request)? < piece.len() {
                    return Ok(());
                }
            }
            if request.codec.is_last(&buffer) {
                return Ok(());
            }
            let received = io.clock.now();
            let Some(now) = waiter.until(io.clock, run, received + request.hold, false) else {
                return Ok(());
            };
            request.codec.make_reply(&mut buffer, io.clock.wall.stamp(received), io.clock.wall.stamp(now));
            for piece in pieces(reply, buffer.len()) {
                if !writer.write_all(io, run, &buffer[piece], now)? {
                    return Ok(());
                }
            }
        }
    }
}

/// The parts of a buffer of `room` bytes through which a message of `length` goes. What does not fit at first goes
/// through the second half, which leaves the header alone.
#[inline]
fn pieces(length: usize, room: usize) -> impl Iterator<Item = Range<usize>> {
    let half = room / 2;
    let later = (room..length).step_by(half).map(move |done| half..half + half.min(length - done));
    std::iter::once(0..length.min(room)).chain(later)
}
