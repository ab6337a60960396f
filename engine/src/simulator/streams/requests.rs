//! The simulated ends of a test of requests.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::{Loop, Surroundings, Thread, Turn};
use crate::error::Result;
use crate::reconnect::Reconnecting;
use crate::simulator::kernel::Owner;
use crate::simulator::network::Datagrams;
use crate::stats::RequestLog;
use crate::stream::pure::{Agenda, AwaitedReply, Order, Request, RequestLedger, Run};
use crate::task::{Carrier, Exchange, Fin, Outcome, Reconnection, Requester, Responder};
use crate::units::Moment;

/// A way to carry requests, with the one that it awaits the reply to.
trait RequestPath {
    fn send(&mut self, request: Request, context: &mut Context<'_, '_, '_>) -> Result<()>;

    /// It has `Ended` once that request is answered or given up.
    fn await_reply(&mut self, context: &mut Context<'_, '_, '_>) -> Result<Turn>;

    /// After the last request. It may leave another reply to await.
    fn finish(&mut self, context: &mut Context<'_, '_, '_>) -> Result<()> {
        context.around.tcp()?.closed |= context.run.control.order() == Order::Run;
        Ok(())
    }

    /// Whether the peer has said something other than a reply.
    fn is_refused(&self) -> bool {
        false
    }

    fn conclude(&mut self, _outcome: &mut Outcome) {}
}

struct Context<'a, 'run, 'host> {
    run: &'a mut Run<'run>,
    log: &'a mut RequestLog,
    around: &'a mut Surroundings<'host>,
}

pub struct Requests<'a> {
    path: Box<dyn RequestPath + 'a>,
    agenda: Agenda,
    log: RequestLog,
    awaits_reply: bool,
    finished: bool,
}

struct OneConnection {
    exchange: Exchange,
    awaited: Option<Request>,
    reply: Vec<u8>,
    wrong_reply: Option<Vec<u8>>,
}

struct OverUdp<'a> {
    ledger: RequestLedger<'a>,
    awaited: Option<AwaitedReply>,
    /// That reply's request, unless it is waited for a second time.
    request: Option<Request>,
    fin: Option<Fin>,
}

struct Reconnector {
    job: Box<Reconnection>,
    /// With its socket.
    awaited: Option<(Request, usize)>,
}

pub struct Responses {
    exchange: Exchange,
    request: Vec<u8>,
    /// When the request was whole.
    received: Option<Moment>,
}

/// Counts the requests that the listener has answered.
pub struct Reconnections(pub Arc<Reconnecting>);

/// Waits for the peer, unless the stream has been told to stop.
fn wait(run: &mut Run<'_>, now: Moment) -> Turn {
    run.waited(now);
    if run.control.order() == Order::Run { Turn::Waits(Moment::NEVER) } else { Turn::Ended }
}

impl RequestPath for OneConnection {
    fn send(&mut self, request: Request, context: &mut Context<'_, '_, '_>) -> Result<()> {
        let mut bytes = vec![0; self.exchange.size.as_usize()];
        let sent = context.around.wall.stamp(request.sent);
        self.exchange.codec.write_request(&mut bytes, request.number as u32 + 1, sent);
        context.run.count(request.sent, bytes.len(), 1);
        context.around.tcp()?.write(bytes);
        self.awaited = Some(request);
        Ok(())
    }

    fn await_reply(&mut self, context: &mut Context<'_, '_, '_>) -> Result<Turn> {
        let Some(request) = self.awaited else { return Ok(Turn::Ended) };
        let now = context.around.network.now;
        let length = self.exchange.reply.as_usize();
        let tcp = context.around.tcp()?;
        self.reply.extend(tcp.read(length - self.reply.len()));
        if self.reply.len() < length && !tcp.is_at_eof() {
            return Ok(wait(context.run, now));
        }
        let reply = std::mem::take(&mut self.reply);
        self.awaited = None;
        context.run.count(now, reply.len(), 0);
        if reply.len() == length && self.exchange.codec.read_reply(&reply).is_some() {
            request.answered(context.run, context.log, now);
            context.around.delivered.replies += 1;
        } else {
            self.wrong_reply = Some(reply);
        }
        Ok(Turn::Ended)
    }

    fn is_refused(&self) -> bool {
        self.wrong_reply.is_some()
    }

    fn conclude(&mut self, outcome: &mut Outcome) {
        outcome.wrong_reply = self.wrong_reply.take();
    }
}

impl RequestPath for OverUdp<'_> {
    fn send(&mut self, request: Request, context: &mut Context<'_, '_, '_>) -> Result<()> {
        context.around.send(Datagrams::one(self.ledger.write(request, context.around.wall).to_vec()));
        self.request = Some(request);
        self.awaited = Some(self.ledger.enter(context.run, context.log, request));
        Ok(())
    }

    fn await_reply(&mut self, context: &mut Context<'_, '_, '_>) -> Result<Turn> {
        let Some(AwaitedReply { number, until }) = self.awaited else { return Ok(Turn::Ended) };
        let now = context.around.network.now;
        context.around.check_port()?;
        while let Some((_, datagram)) = context.around.socket().datagrams.pop_front() {
            let answered = self.ledger.take_reply(context.run, context.log, &datagram.first(), now);
            context.around.delivered.replies += u64::from(answered.is_some());
            if answered == Some(number) {
                self.awaited = None;
                return Ok(Turn::Ended);
            }
        }
        context.run.waited(now);
        if now < until {
            return Ok(Turn::Waits(until));
        }
        self.awaited = None;
        if let Some(request) = self.request {
            self.ledger.give_up(context.log, request);
        }
        Ok(Turn::Ended)
    }

    fn finish(&mut self, context: &mut Context<'_, '_, '_>) -> Result<()> {
        self.fin = Some(self.ledger.end(context.run, context.around.network.now, context.around.wall));
        self.request = None;
        self.awaited = self.ledger.last_wait();
        Ok(())
    }

    fn conclude(&mut self, outcome: &mut Outcome) {
        outcome.fin = self.fin;
    }
}

impl RequestPath for Reconnector {
    fn send(&mut self, request: Request, context: &mut Context<'_, '_, '_>) -> Result<()> {
        let index = context.around.kernel.dial(context.around.network, Owner::Request, &self.job.dial);
        let socket = &mut context.around.kernel.sockets[index];
        socket.resets_on_close = true;
        socket.tcp.as_mut().expect("it was dialled by TCP").write(self.job.request.clone());
        self.awaited = Some((request, index));
        Ok(())
    }

    fn await_reply(&mut self, context: &mut Context<'_, '_, '_>) -> Result<Turn> {
        let Some((request, index)) = self.awaited else { return Ok(Turn::Ended) };
        let now = context.around.network.now;
        let socket = &mut context.around.kernel.sockets[index];
        let tcp = socket.tcp.as_mut().expect("it was dialled by TCP");
        let is_answered = tcp.unread() >= self.job.reply.0;
        if !is_answered && tcp.error.is_none() && !tcp.is_at_eof() {
            return Ok(wait(context.run, now));
        }
        socket.close(context.around.network);
        self.awaited = None;
        if is_answered {
            context.run.count(now, self.job.request.len() + self.job.reply.as_usize(), 1);
            request.answered(context.run, context.log, now);
            context.around.delivered.replies += 1;
        } else {
            context.around.tcp()?;
            context.log.lost += request.weight();
        }
        Ok(Turn::Ended)
    }
}

impl<'a> Requests<'a> {
    pub fn new(job: Requester, thread: &'a Thread, run: &mut Run<'_>) -> Self {
        let agenda = Agenda::new(&job, run);
        let path: Box<dyn RequestPath> = match job.carrier {
            Carrier::Connection(exchange) => {
                Box::new(OneConnection { exchange, awaited: None, reply: Vec::new(), wrong_reply: None })
            }
            Carrier::Datagrams(exchange) => Box::new(OverUdp {
                ledger: RequestLedger::new(&exchange, &*thread.notify),
                awaited: None,
                request: None,
                fin: None,
            }),
            Carrier::Reconnection(job) => Box::new(Reconnector { job, awaited: None }),
        };
        Self { path, agenda, log: RequestLog::new(), awaits_reply: false, finished: false }
    }
}

impl Loop for Requests<'_> {
    fn step(&mut self, run: &mut Run<'_>, around: &mut Surroundings<'_>) -> Result<Turn> {
        let now = around.network.now;
        let context = &mut Context { run, log: &mut self.log, around };
        loop {
            let turn = self.path.await_reply(context)?;
            if self.finished || self.path.is_refused() || matches!(turn, Turn::Waits(_)) {
                return Ok(turn);
            }
            if std::mem::take(&mut self.awaits_reply) {
                self.agenda.done(context.log, now);
            }
            let deadline = context.run.timeline.deadline;
            let request = match self.agenda.due().filter(|_| context.run.control.order() == Order::Run) {
                Some(due) if due <= now => self.agenda.take(now, deadline),
                Some(due) if context.run.keep_sending(now) => return Ok(Turn::Waits(due.min(deadline))),
                _ => None,
            };
            match request {
                Some(request) => self.path.send(request, context)?,
                None => self.path.finish(context)?,
            }
            self.awaits_reply = request.is_some();
            self.finished = request.is_none();
        }
    }

    fn conclude(&mut self, run: &mut Run<'_>, around: &mut Surroundings<'_>, outcome: &mut Outcome) {
        self.agenda.close(
            &mut self.log,
            run.timeline.end.unwrap_or(around.network.now),
            run.timeline.deadline,
        );
        self.path.conclude(outcome);
        outcome.requests = Some(self.log.clone());
    }
}

impl Responses {
    pub fn new(job: Responder, run: &mut Run<'_>) -> Self {
        run.meter.counts.bytes += job.already_read.len() as u64;
        Self { exchange: job.exchange, request: job.already_read, received: None }
    }
}

impl Loop for Responses {
    fn step(&mut self, run: &mut Run<'_>, around: &mut Surroundings<'_>) -> Result<Turn> {
        let now = around.network.now;
        let wall = around.wall;
        let size = self.exchange.size.as_usize();
        let tcp = around.tcp()?;
        let read = tcp.read(size - self.request.len());
        if !read.is_empty() {
            run.count(now, read.len(), 0);
        }
        self.request.extend(read);
        if self.request.len() < size {
            return Ok(if tcp.is_at_eof() { Turn::Ended } else { wait(run, now) });
        }
        let received = *self.received.get_or_insert(now);
        if now < received + self.exchange.hold {
            return Ok(Turn::Waits(received + self.exchange.hold));
        }
        let mut reply = std::mem::take(&mut self.request);
        reply.resize(self.exchange.reply.as_usize(), 0);
        self.exchange.codec.make_reply(&mut reply, wall.stamp(received), wall.stamp(now));
        run.count(now, reply.len(), 1);
        tcp.write(reply);
        self.received = None;
        Ok(wait(run, now))
    }
}

impl Loop for Reconnections {
    fn step(&mut self, run: &mut Run<'_>, around: &mut Surroundings<'_>) -> Result<Turn> {
        let now = around.network.now;
        let answered = self.0.answered.swap(0, Ordering::Relaxed) as usize;
        if answered > 0 {
            run.count(now, answered * (self.0.request + self.0.replies.size).as_usize(), answered);
        }
        Ok(if around.tcp()?.is_at_eof() { Turn::Ended } else { wait(run, now) })
    }
}
