//! Bounceback: requests, each answered before the next.

use std::net::Shutdown;

use super::control::Order;
use super::meter::Times;
use super::run::{Run, broken};
use crate::backend::Backend;
use crate::error::Result;
use crate::sys;
use crate::task::{Exchange, Requester, Responder};
use crate::units::{Moment, Seconds};

/// Fills `buffer`, and returns how much of it came before the peer closed or the stream was stopped.
fn read_all(
    run: &mut Run<'_>,
    backend: &mut impl Backend,
    buffer: &mut [u8],
    request: &Exchange,
) -> Result<usize> {
    let (mut filled, mut now) = (0, run.clock.now());
    while filled < buffer.len() && run.control.order() == Order::Run {
        if request.quick_ack {
            sys::acknowledge_at_once(&run.socket.raw);
        }
        let read = backend.read(&mut buffer[filled..], run.read_timeout(now));
        let before = std::mem::replace(&mut now, run.clock.now());
        match read {
            Ok(0) => break,
            Ok(length) => filled += length,
            Err(error) if !sys::is_transient(&error) => return Err(broken(&error)),
            Err(_) => run.waited(before),
        }
    }
    run.count(now, filled, 0);
    Ok(filled)
}

impl Requester {
    pub(super) fn run(self, run: &mut Run<'_>, backend: &mut impl Backend) -> Result<()> {
        let request = self.exchange;
        run.meter.round_trip = run.times(true);
        run.meter.delay = self.trip_times.then(|| Times::new(None));
        let (mut outgoing, mut reply) = (vec![0; request.size.as_usize()], vec![0; request.reply.as_usize()]);
        let mut due = run.start;
        for index in 0..self.count.unwrap_or(u64::MAX) {
            let Some(sent) = run.wait_until(due, false).filter(|&now| now < run.deadline) else { break };
            request.codec.write_request(&mut outgoing, (index + 1) as u32, run.wall.stamp(sent));
            // A request that is begun is seen through, so that the server never gets half of one.
            let deadline = std::mem::replace(&mut run.deadline, Moment::NEVER);
            let written = run.write_all(backend, &outgoing, sent);
            run.deadline = deadline;
            let length = if written? { read_all(run, backend, &mut reply, &request)? } else { 0 };
            let arrived = run.clock.now();
            if run.control.order() != Order::Run {
                break;
            }
            let Some(received) = request.codec.read_reply(&reply).filter(|_| length == reply.len()) else {
                run.outcome.wrong_reply = Some(reply[..length].to_vec());
                return Ok(());
            };
            run.meter
                .round_trip
                .iter_mut()
                .for_each(|times| times.record(Seconds(arrived.since(sent).as_secs_f64())));
            let outbound = received.minus(run.wall.stamp(sent));
            run.meter.delay.iter_mut().for_each(|times| times.record(outbound));
            if (index + 1) % u64::from(self.burst) == 0 {
                due = (due + self.period).max(arrived - self.period);
            }
        }
        run.socket.raw.shutdown(Shutdown::Write).map_err(|error| broken(&error))
    }
}

impl Responder {
    pub(super) fn run(self, run: &mut Run<'_>, backend: &mut impl Backend) -> Result<()> {
        let request = self.exchange;
        let (size, reply) = (request.size.as_usize(), request.reply.as_usize());
        let mut buffer = vec![0; size.max(reply)];
        let mut known = self.already_read.len();
        buffer[..known].copy_from_slice(&self.already_read);
        run.meter.counts.bytes += known as u64;
        while read_all(run, backend, &mut buffer[known..size], &request)? == size - known
            && !request.codec.is_last(&buffer)
        {
            let received = run.clock.now();
            let Some(now) = run.wait_until(received + request.hold, false) else { break };
            request.codec.make_reply(&mut buffer, run.wall.stamp(received), run.wall.stamp(now));
            if !run.write_all(backend, &buffer[..reply], now)? {
                break;
            }
            known = 0;
        }
        Ok(())
    }
}
