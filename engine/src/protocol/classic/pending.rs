//! Datagrams from senders that have no stream: one that is about to start, one that has ended, or noise.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::datagram::recognise;
use super::opening;
use super::server_report::ServerReport;
use super::settings::Settings;
use crate::plan::{Limits, is_global};
use crate::protocol::io::ClosedFlow;
use crate::protocol::packed::acknowledgement::Answers;
use crate::protocol::packed::side::{self, Side};
use crate::units::{ByteCount, Moment};
use crate::wire::datagram::{Header, Layout};
use crate::wire::headers::Headers;

/// Senders that each table remembers.
const MAX_REMEMBERED: usize = 4096;
const MAX_HELD: usize = 3;
/// Two ids further apart than this are not of one stream.
const MAX_STEP: u64 = 1 << 32;
const CANDIDATE_LIFE: Duration = Duration::from_secs(60);
const CLOSED_LIFE: Duration = Duration::from_secs(10);
const REFUSAL_PERIOD: Duration = Duration::from_millis(100);
const TOKEN_EPOCH: Duration = Duration::from_secs(600);

/// A sender, and the local address that it sends to.
pub(crate) type FlowKey = (SocketAddr, IpAddr);

/// What a stream's first datagrams say.
#[derive(Clone, Debug, PartialEq)]
pub struct FlowRequest {
    pub(super) layout: Layout,
    pub(crate) settings: Settings,
    pub(super) size: ByteCount,
    pub(super) multicast: bool,
    /// The sender showed a token, so it does get what is sent to its address.
    pub(super) proved: bool,
    /// The largest reply that this sender may get, where a forged one must not be amplified.
    pub(super) reply_limit: Option<usize>,
}

pub(crate) enum Verdict {
    Ignore,
    Reply(Vec<u8>),
    /// A stream has begun with these datagrams.
    Admit(Box<FlowRequest>, Vec<Headers>),
}

struct Closed {
    how: ClosedFlow,
    expires: Moment,
    /// No queue holds a repeat of the end for longer, so the report is not sent after this.
    reports_until: Moment,
    next_reply: Moment,
}

pub(crate) struct PendingFlows {
    limits: Limits,
    candidates: HashMap<FlowKey, Vec<Headers>>,
    closed: HashMap<FlowKey, Closed>,
    token_key: RandomState,
}

impl FlowRequest {
    pub(crate) fn refusal(&self, reason: &str) -> Vec<u8> {
        Side::Refusal(reason.to_owned()).encode(self.layout)
    }

    /// What is sent at once. A client that only receives sends no data, which would draw a later one.
    pub(crate) fn first_refusal(&self, reason: &str) -> Option<Vec<u8>> {
        let mut refusal = self.refusal(reason);
        refusal.truncate(self.reply_limit.unwrap_or(usize::MAX));
        (!self.multicast).then_some(refusal)
    }
}

fn header_of(message: &Headers) -> Header {
    recognise(message.first()).decode(message.first(), 0)
}

/// Whether the datagram carries settings that make sense only as a request.
fn is_request(message: &Headers) -> bool {
    let settings = Settings::from_udp(message.first());
    let asks = settings.reverse || settings.full_duplex || settings.wants_ack;
    (side::is_opener(message.first()) && settings.streams > 0)
        || (asks && !matches!(header_of(message), Header::Fin { .. }))
}

/// Whether two headers can be of one stream. A single datagram proves nothing.
fn belong_together(first: Header, second: Header, layout: Layout) -> bool {
    match (first, second) {
        (Header::Data { sequence: a, .. }, Header::Data { sequence: b, .. }) => {
            (1..MAX_STEP).contains(&a.abs_diff(b))
        }
        (Header::Data { sequence, .. }, Header::Fin { total, .. })
        | (Header::Fin { total, .. }, Header::Data { sequence, .. }) => sequence < total,
        // All the data was lost.
        (Header::Fin { sent: a, .. }, Header::Fin { sent: b, .. }) => layout == Layout::Id64 && a == b,
        _ => false,
    }
}

fn make_room<V>(table: &mut HashMap<FlowKey, V>) {
    if table.len() >= MAX_REMEMBERED {
        // At random, so that no sender can choose who is forgotten.
        table.retain(|_, _| fastrand::u8(..8) > 0);
    }
}

impl PendingFlows {
    pub fn new(limits: Limits) -> Self {
        Self { limits, candidates: HashMap::new(), closed: HashMap::new(), token_key: RandomState::new() }
    }

    fn token(&self, address: IpAddr, at: Moment) -> u64 {
        self.token_key.hash_one((address, at.0.div_euclid(TOKEN_EPOCH.as_nanos() as i64)))
    }

    fn is_proof(&self, token: u64, address: IpAddr, now: Moment) -> bool {
        [now, now - TOKEN_EPOCH].into_iter().any(|at| self.token(address, at) == token)
    }

    /// Whether a forged datagram with this source could not turn the server on a third party.
    fn is_harmless(&self, address: IpAddr) -> bool {
        !is_global(address) || self.limits.names(address)
    }

    pub fn close(&mut self, key: FlowKey, how: ClosedFlow, now: Moment) {
        make_room(&mut self.closed);
        let reports_until = now + self.limits.idle_timeout + CLOSED_LIFE;
        self.closed.insert(key, Closed { how, expires: now + CLOSED_LIFE, reports_until, next_reply: now });
    }

    /// Forgets what is too old to matter, and says whether anything is left.
    pub fn expire(&mut self, now: Moment) -> bool {
        self.candidates
            .retain(|_, held| held.last().is_some_and(|last| now.since(last.arrived) < CANDIDATE_LIFE));
        self.closed.retain(|_, closed| now < closed.expires);
        !self.candidates.is_empty() || !self.closed.is_empty()
    }

    pub fn consider(&mut self, key: FlowKey, message: Headers) -> Verdict {
        let (sender, size) = (key.0.ip(), message.size);
        match self.judge(key, message) {
            Verdict::Reply(mut reply) if reply.len() > size && !self.is_harmless(sender) => {
                if ServerReport::decode(&reply).is_some() {
                    ServerReport::shorten(&mut reply, size);
                }
                reply.truncate(size);
                Verdict::Reply(reply)
            }
            verdict => verdict,
        }
    }

    fn judge(&mut self, key: FlowKey, message: Headers) -> Verdict {
        let (sender, now) = (key.0.ip(), message.arrived);
        let answer = |side: Side| Verdict::Reply(side.encode(Layout::Id64));
        match Side::decode(message.first()) {
            Some(Side::Offer(settings)) if Settings::from_udp(&settings).extras().any() => {
                return self.admit(key, &settings, vec![message]);
            }
            _ if !self.limits.admits(sender) => {}
            Some(Side::TokenRequest) => return answer(Side::Token(self.token(sender, now))),
            Some(Side::EchoRequest(number)) => return answer(Side::Echo(number)),
            _ => {}
        }
        let (header, request, format) =
            (header_of(&message), is_request(&message), recognise(message.first()));
        if header == Header::Other && !request {
            return Verdict::Ignore;
        }
        if let Some(verdict) = self.answer_closed(key, header, now) {
            return verdict;
        }
        make_room(&mut self.candidates);
        let held = self.candidates.entry(key).or_default();
        let sequence_of =
            |header: Header| if let Header::Data { sequence, .. } = header { sequence } else { u64::MAX };
        // What an earlier test on this port left behind is not the start of this one.
        held.retain(|earlier| {
            now.since(earlier.arrived).as_secs() < 1 || sequence_of(header_of(earlier)) < sequence_of(header)
        });
        let second = message.datagrams().nth(1).map(|(datagram, _)| format.decode(datagram, 0));
        let begun = second.is_some_and(|second| belong_together(header, second, format.layout))
            || held.iter().any(|earlier| {
                is_request(earlier) || belong_together(header_of(earlier), header, format.layout)
            });
        let wants_ack = Settings::from_udp(message.first()).wants_ack && self.limits.admits(sender);
        if begun || held.len() < MAX_HELD {
            held.push(message);
        }
        match self.candidates.remove_entry(&key) {
            Some((_, held)) if begun => {
                let first = held.iter().find(|message| is_request(message)).unwrap_or(&held[0]).clone();
                self.admit(key, first.first(), held)
            }
            unproven => {
                self.candidates.extend(unproven);
                if wants_ack {
                    Verdict::Reply(opening::ack(None, Answers::default()))
                } else {
                    Verdict::Ignore
                }
            }
        }
    }

    /// `header` is the start of the datagram that says most.
    fn admit(&self, (sender, local): FlowKey, header: &[u8], held: Vec<Headers>) -> Verdict {
        let (first, last) =
            (held.iter().find(|message| is_request(message)).unwrap_or(&held[0]), &held[held.len() - 1]);
        let settings = Settings::from_udp(header);
        let proved = settings.ringperf.is_some_and(|own| self.is_proof(own.token, sender.ip(), last.arrived));
        let request = FlowRequest {
            layout: recognise(header).layout,
            settings,
            size: ByteCount(last.size.max(if is_request(first) { 0 } else { first.size }) as u64),
            multicast: local.is_multicast(),
            proved,
            reply_limit: (!proved && !self.is_harmless(sender.ip())).then_some(first.size),
        };
        Verdict::Admit(Box::new(request), held)
    }

    /// Answers a sender whose stream is gone; `None` if it has begun anew.
    fn answer_closed(&mut self, key: FlowKey, header: Header, now: Moment) -> Option<Verdict> {
        let closed = self.closed.get_mut(&key).filter(|closed| now < closed.expires)?;
        let answer = match (&closed.how, header) {
            (ClosedFlow::Ended { answer, .. }, Header::Fin { .. }) => {
                Some(answer.clone().filter(|_| now < closed.reports_until))
            }
            (ClosedFlow::Ended { last_sent, .. }, Header::Data { sent, .. }) if sent <= *last_sent => {
                Some(None)
            }
            (ClosedFlow::Ended { .. }, _) | (_, Header::Data { sequence: 0, .. } | Header::Other) => None,
            // A refused sender stays refused while it sends: half a stream would show as loss.
            (ClosedFlow::Refused(_), _) if now < closed.next_reply => Some(None),
            (ClosedFlow::Refused(refusal), _) => {
                closed.next_reply = now + REFUSAL_PERIOD;
                Some(Some(refusal.clone()))
            }
        };
        // Repeats of the end come for as long as a queue holds them.
        closed.expires = now + CLOSED_LIFE;
        if answer.is_none() {
            self.closed.remove(&key);
        }
        answer.map(|answer| answer.map_or(Verdict::Ignore, Verdict::Reply))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::classic::datagram::bare_header;
    use crate::units::Stamp;

    fn key(address: &str) -> FlowKey {
        (SocketAddr::new(address.parse().unwrap(), 4000), "127.0.0.1".parse().unwrap())
    }

    fn message(bytes: &[u8]) -> Headers {
        Headers::new(bytes, None, Moment(0))
    }

    fn data(sequence: u64) -> Headers {
        let mut datagram = bare_header();
        Layout::Id64.stamp(&mut datagram, 20, sequence, Stamp(0));
        message(&datagram)
    }

    #[test]
    fn a_stream_begins_with_its_second_datagram_and_keeps_the_first() {
        let mut pending = PendingFlows::new(Limits::default());
        assert!(matches!(pending.consider(key("10.0.0.1"), data(0)), Verdict::Ignore));
        assert!(
            matches!(pending.consider(key("10.0.0.1"), data(1)), Verdict::Admit(_, messages) if messages.len() == 2)
        );
    }

    #[test]
    fn noise_begins_nothing_and_takes_bounded_memory() {
        let (mut pending, mut random) = (PendingFlows::new(Limits::default()), fastrand::Rng::with_seed(1));
        for port in 0..20_000 {
            let mut noise = vec![0; random.usize(..300)];
            random.fill(&mut noise);
            let (sender, local) = key("10.0.0.1");
            for (port, message) in [(1, message(&noise)), (2, message(&[0; 100])), (port + 3, data(7))] {
                assert!(matches!(
                    pending.consider((SocketAddr::new(sender.ip(), port), local), message),
                    Verdict::Ignore
                ));
            }
        }
        assert!(pending.candidates.len() <= MAX_REMEMBERED);
    }

    #[test]
    fn a_reply_to_a_routable_address_is_no_larger_than_the_request() {
        let mut fin = bare_header();
        Layout::Id64.stamp_fin(&mut fin, 5, Stamp(0));
        let report = Some(ServerReport::default().encode(Layout::Id64, &fin));
        for closed in
            [ClosedFlow::Ended { answer: report, last_sent: Stamp(0) }, ClosedFlow::Refused(vec![1; 99])]
        {
            for (address, cut) in [("9.1.2.3", true), ("10.0.0.1", false)] {
                let mut pending = PendingFlows::new(Limits::default());
                pending.close(key(address), closed.clone(), Moment(0));
                let Verdict::Reply(reply) = pending.consider(key(address), message(&fin)) else { panic!() };
                assert_eq!(reply.len() <= fin.len(), cut, "{address}");
            }
        }
    }

    #[test]
    fn a_token_proves_only_its_own_address_and_not_for_ever() {
        let (pending, address) = (PendingFlows::new(Limits::default()), key("9.1.2.3").0.ip());
        let token = pending.token(address, Moment(0));
        assert!(pending.is_proof(token, address, Moment(0) + TOKEN_EPOCH));
        assert!(!pending.is_proof(token, address, Moment(0) + TOKEN_EPOCH * 2));
        assert!(!pending.is_proof(token, key("9.1.2.4").0.ip(), Moment(0)));
    }
}
