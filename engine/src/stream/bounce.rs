//! Bounceback: requests, each answered before the next.

use super::control::Order;
use super::meter::Times;
use super::run::{Run, broken};
use super::waiter::Waiter;
use super::write::Writer;
use crate::backend::Backend;
use crate::backend::stream_io::{StreamIo, is_transient};
use crate::error::Result;
use crate::task::{Exchange, Outcome, Requester, Responder};
use crate::units::{Moment, Seconds};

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

impl Requester {
    pub(super) fn run(
        self,
        io: &mut StreamIo<'_, impl Backend>,
        run: &mut Run<'_>,
        outcome: &mut Outcome,
    ) -> Result<()> {
        let (request, waiter, mut writer) = (self.exchange, Waiter::new(io.clock), Writer::default());
        run.meter.round_trip = run.meter.times(true);
        run.meter.delay = self.trip_times.then(|| Times::new(None));
        let (mut outgoing, mut reply) = (vec![0; request.size.as_usize()], vec![0; request.reply.as_usize()]);
        let mut due = run.timeline.start;
        for index in 0..self.count.unwrap_or(u64::MAX) {
            let Some(sent) =
                waiter.until(io.clock, run, due, false).filter(|&now| now < run.timeline.deadline)
            else {
                break;
            };
            request.codec.write_request(&mut outgoing, (index + 1) as u32, io.clock.wall.stamp(sent));
            // A request that is begun is seen through, so that the server never gets half of one.
            let deadline = std::mem::replace(&mut run.timeline.deadline, Moment::NEVER);
            let written = writer.write_all(io, run, &outgoing, sent);
            run.timeline.deadline = deadline;
            let length = if written? { read_all(io, run, &mut reply, &request)? } else { 0 };
            let arrived = io.clock.now();
            if run.control.order() != Order::Run {
                break;
            }
            let Some(received) = request.codec.read_reply(&reply).filter(|_| length == reply.len()) else {
                outcome.wrong_reply = Some(reply[..length].to_vec());
                return Ok(());
            };
            run.meter
                .round_trip
                .iter_mut()
                .for_each(|times| times.record(Seconds(arrived.since(sent).as_secs_f64())));
            let outbound = received.minus(io.clock.wall.stamp(sent));
            run.meter.delay.iter_mut().for_each(|times| times.record(outbound));
            if (index + 1) % u64::from(self.burst) == 0 {
                due = (due + self.period).max(arrived - self.period);
            }
        }
        io.socket.half_close().map_err(|error| broken(&error))
    }
}

impl Responder {
    pub(super) fn run(self, io: &mut StreamIo<'_, impl Backend>, run: &mut Run<'_>) -> Result<()> {
        let (request, waiter, mut writer) = (self.exchange, Waiter::new(io.clock), Writer::default());
        let (size, reply) = (request.size.as_usize(), request.reply.as_usize());
        let mut buffer = vec![0; size.max(reply)];
        let mut known = self.already_read.len();
        buffer[..known].copy_from_slice(&self.already_read);
        run.meter.counts.bytes += known as u64;
        while read_all(io, run, &mut buffer[known..size], &request)? == size - known
            && !request.codec.is_last(&buffer)
        {
            let received = io.clock.now();
            let Some(now) = waiter.until(io.clock, run, received + request.hold, false) else { break };
            request.codec.make_reply(&mut buffer, io.clock.wall.stamp(received), io.clock.wall.stamp(now));
            if !writer.write_all(io, run, &buffer[..reply], now)? {
                break;
            }
            known = 0;
        }
        Ok(())
    }
}
