//! Bounceback: requests, each answered before the next.

use std::net::Shutdown;
use std::time::Duration;

use super::Order;
use super::run::{GRACE, Run, broken};
use crate::backend::Backend;
use crate::error::{Error, ErrorKind, Result};
use crate::sys;
use crate::units::Seconds;
use crate::wire::bounce::{self, HEADER_LEN, Request};
use crate::wire::opening::Greeting;

pub(crate) struct BounceClient {
    pub request: Request,
    pub burst: u32,
    pub period: Duration,
    /// Requests to make in all.
    pub count: Option<u64>,
}

pub(crate) struct BounceServer {
    pub request: Request,
    /// The start of the first request, which told what the connection is for.
    pub already_read: Vec<u8>,
}

/// Fills `buffer`, and returns how much of it came before the peer closed or the stream was stopped.
fn read_all(
    run: &mut Run<'_>,
    backend: &mut impl Backend,
    buffer: &mut [u8],
    request: &Request,
) -> Result<usize> {
    let (mut filled, mut now) = (0, run.clock.now());
    let mut heard_at = now;
    while filled < buffer.len() && run.control.order() == Order::Run {
        if request.quick_ack {
            sys::acknowledge_at_once(&run.link.socket);
        }
        let read = backend.read(&mut buffer[filled..], run.read_patience(now));
        now = run.clock.now();
        run.advance(now);
        match read {
            Ok(0) => break,
            Ok(length) => (filled, heard_at) = (filled + length, now),
            Err(error) if !sys::is_transient(&error) => return Err(broken(&error)),
            Err(_)
                if now.since(heard_at + request.hold) > run.timing.idle_timeout
                    || now > run.deadline + request.hold + GRACE =>
            {
                let silence = now.since(heard_at).as_secs_f64();
                return Err(Error::new(
                    ErrorKind::PeerGone,
                    format!("the peer said nothing for {silence:.1} s"),
                ));
            }
            Err(_) => {}
        }
    }
    run.count(now, filled, 0);
    Ok(filled)
}

impl BounceClient {
    pub(super) fn run(self, run: &mut Run<'_>, backend: &mut impl Backend) -> Result<()> {
        let request = self.request;
        run.meter.round_trip = run.times(true);
        run.meter.delay = request.trip_times.then(|| super::meter::Times::new(None));
        let (mut outgoing, mut reply) = (vec![0; request.size.as_usize()], vec![0; request.reply.as_usize()]);
        let mut due = run.start;
        for index in 0..self.count.unwrap_or(u64::MAX) {
            let Some(sent) = run.wait_until(due, false)?.filter(|&now| now < run.deadline) else { break };
            request.write(&mut outgoing, (index + 1) as u32, run.wall.stamp(sent));
            // A request that is begun is seen through, so that the server never gets half of one.
            let deadline = std::mem::replace(&mut run.deadline, crate::units::Moment::NEVER);
            let written = run.write_all(backend, &outgoing, sent);
            run.deadline = deadline;
            let length = if written? { read_all(run, backend, &mut reply, &request)? } else { 0 };
            let arrived = run.clock.now();
            if run.control.order() != Order::Run {
                break;
            }
            if length < reply.len() || !bounce::is_reply(&reply) {
                return Err(match Greeting::read(&reply[..length]) {
                    Greeting::Refusal(reason) => Error::refused_by_server(reason),
                    _ => Error::new(
                        ErrorKind::PeerGone,
                        "the server did not answer a request; bounceback needs iperf 2.1.7 or later",
                    ),
                });
            }
            run.meter
                .round_trip
                .iter_mut()
                .for_each(|times| times.record(Seconds(arrived.since(sent).as_secs_f64())));
            let outbound = bounce::received_at(&reply).minus(run.wall.stamp(sent));
            run.meter.delay.iter_mut().for_each(|times| times.record(outbound));
            if (index + 1) % u64::from(self.burst) == 0 {
                due = (due + self.period).max(arrived - self.period);
            }
        }
        run.link.socket.shutdown(Shutdown::Write).map_err(|error| broken(&error))
    }
}

impl BounceServer {
    pub(super) fn run(self, run: &mut Run<'_>, backend: &mut impl Backend) -> Result<()> {
        let request = self.request;
        let (size, reply) = (request.size.as_usize(), request.reply.as_usize());
        let mut buffer = vec![0; size.max(reply)];
        buffer[..HEADER_LEN].copy_from_slice(&self.already_read[..HEADER_LEN]);
        run.meter.counts.bytes += HEADER_LEN as u64;
        let mut known = HEADER_LEN;
        while read_all(run, backend, &mut buffer[known..size], &request)? == size - known
            && !bounce::is_stop(&buffer)
        {
            let received = run.clock.now();
            let Some(now) = run.wait_until(received + request.hold, false)? else { break };
            bounce::stamp_reply(&mut buffer, run.wall.stamp(received), run.wall.stamp(now));
            if !run.write_all(backend, &buffer[..reply], now)? {
                break;
            }
            known = 0;
        }
        Ok(())
    }
}
