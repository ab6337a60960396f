//! The account of requests over UDP. One whose reply is overdue is given up, and still counts if that comes later.

use super::request::Request;
use super::run::Run;
use crate::stats::{ReplyTimeout, RequestLog};
use crate::task::{DatagramExchange, Fin, Note};
use crate::units::{Moment, WallOffset};
use crate::wire::datagram::{Header, HeaderFormat, is_beside_stream};

/// The last requests whose replies are still known for what they are.
const REMEMBERED: u64 = 1024;

pub(crate) struct RequestLedger<'a> {
    format: HeaderFormat,
    notify: &'a dyn Fn(Note),
    outgoing: Vec<u8>,
    /// By their numbers.
    unanswered: Vec<Option<Request>>,
    sent: u64,
    timeout: ReplyTimeout,
}

/// The reply to this request is waited for until then.
#[derive(Clone, Copy)]
pub(crate) struct AwaitedReply {
    pub number: u64,
    pub until: Moment,
}

impl<'a> RequestLedger<'a> {
    pub fn new(exchange: &DatagramExchange, notify: &'a dyn Fn(Note)) -> Self {
        Self {
            format: exchange.format,
            notify,
            outgoing: exchange.request.clone(),
            unanswered: vec![None; REMEMBERED as usize],
            sent: 0,
            timeout: ReplyTimeout::new(exchange.replies.hold),
        }
    }

    /// The request's datagram.
    #[inline]
    pub fn write(&mut self, request: Request, wall: WallOffset) -> &[u8] {
        let size = self.outgoing.len();
        self.format.layout.stamp(&mut self.outgoing, size, request.number, wall.stamp(request.sent));
        &self.outgoing
    }

    /// Counts a request that has left, as lost until its reply comes.
    #[inline]
    pub fn enter(&mut self, run: &mut Run<'_>, log: &mut RequestLog, request: Request) -> AwaitedReply {
        let Request { number, sent, .. } = request;
        // A request that leaves shows nothing of the peer, so it is no progress.
        run.advance(sent);
        run.meter.counts.bytes += self.outgoing.len() as u64;
        run.meter.counts.calls += 1;
        run.meter.counts.datagrams += 1;
        self.unanswered[(number % REMEMBERED) as usize] = Some(request);
        self.sent = number + 1;
        log.lost += request.weight();
        AwaitedReply { number, until: sent + self.timeout.value() }
    }

    /// The number of the request that a datagram answers.
    #[inline]
    pub fn take_reply(
        &mut self,
        run: &mut Run<'_>,
        log: &mut RequestLog,
        datagram: &[u8],
        now: Moment,
    ) -> Option<u64> {
        let Header::Data { sequence, .. } = self.format.decode(datagram, self.sent) else {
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

    /// Its reply did not come in time.
    pub fn give_up(&mut self, log: &mut RequestLog, request: Request) {
        self.timeout.missed();
        log.outages.missed(request.sent, request.behind, request.weight());
    }

    /// Ends the stream's time, and returns the datagram that is to say so.
    pub fn end(&self, run: &mut Run<'_>, now: Moment, wall: WallOffset) -> Fin {
        run.timeline.end = Some(now);
        Fin {
            layout: self.format.layout,
            total: self.sent,
            sent: wall.stamp(now),
            length: self.outgoing.len(),
        }
    }

    /// A reply that is only late must not count as lost because the test is over.
    pub fn last_wait(&self) -> Option<AwaitedReply> {
        let last = self.unanswered.iter().flatten().max_by_key(|request| request.number)?;
        let until = last.sent + self.timeout.last_value();
        Some(AwaitedReply { number: last.number, until })
    }
}
