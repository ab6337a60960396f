//! Datagrams from senders that have no stream: one that is about to start, one that has ended, or noise.
//! Pure: time is an argument.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use crate::net::is_global;
use crate::plan::Limits;
use crate::stream::Parcel;
use crate::units::{Moment, Stamp};
use crate::wire::datagram::{Dialect, Header, Layout};
use crate::wire::opening;
use crate::wire::server_report::ServerReport;
use crate::wire::settings::Settings;
use crate::wire::side::{self, Side};

/// Senders that each table remembers.
const MAX_REMEMBERED: usize = 4096;
const MAX_HELD: usize = 3;
/// Two ids further apart than this are not of one stream.
const MAX_STRIDE: u64 = 1 << 32;
const CANDIDATE_LIFE: Duration = Duration::from_secs(60);
const FAREWELL_LIFE: Duration = Duration::from_secs(10);
const REFUSAL_PERIOD: Duration = Duration::from_millis(100);
const TOKEN_EPOCH: Duration = Duration::from_secs(600);

/// A sender, and the local address that it sends to.
pub(super) type FlowKey = (SocketAddr, IpAddr);

/// What a sender is told once its stream is gone.
#[derive(Clone, Debug)]
pub(crate) enum Farewell {
    /// The report, for each repeat of the last datagram, which was sent at this time.
    Report {
        report: Option<Vec<u8>>,
        last_sent: Stamp,
    },
    Refusal(String),
}

pub(super) enum Verdict {
    Ignore,
    Reply(Vec<u8>),
    /// A stream has begun with these datagrams.
    Admit(Vec<Parcel>),
}

struct Parting {
    farewell: Farewell,
    expires: Moment,
    next_reply: Moment,
}

pub(super) struct Strangers {
    limits: Limits,
    candidates: HashMap<FlowKey, Vec<Parcel>>,
    partings: HashMap<FlowKey, Parting>,
    token_key: RandomState,
}

fn header_of(parcel: &Parcel) -> Header {
    Dialect::recognise(parcel.head()).decode(parcel.head(), 0)
}

/// Whether the datagram carries settings that make sense only as a request.
pub(super) fn is_request(parcel: &Parcel) -> bool {
    let settings = Settings::from_udp(parcel.head());
    let asks = settings.reverse || settings.full_duplex || settings.wants_ack;
    (side::is_opener(parcel.head()) && settings.streams > 0)
        || (asks && !matches!(header_of(parcel), Header::Fin { .. }))
}

/// Whether two headers can be of one stream. A single datagram proves nothing.
fn belong_together(first: Header, second: Header, layout: Layout) -> bool {
    match (first, second) {
        (Header::Data { sequence: a, .. }, Header::Data { sequence: b, .. }) => {
            (1..MAX_STRIDE).contains(&a.abs_diff(b))
        }
        (Header::Data { sequence, .. }, Header::Fin { total, .. })
        | (Header::Fin { total, .. }, Header::Data { sequence, .. }) => sequence < total,
        // All the data was lost.
        (Header::Fin { sent: a, .. }, Header::Fin { sent: b, .. }) => layout == Layout::Classic16 && a == b,
        _ => false,
    }
}

fn make_room<V>(table: &mut HashMap<FlowKey, V>) {
    if table.len() >= MAX_REMEMBERED {
        // At random, so that no sender can choose who is forgotten.
        table.retain(|_, _| fastrand::u8(..8) > 0);
    }
}

impl Strangers {
    pub fn new(limits: Limits) -> Self {
        Self { limits, candidates: HashMap::new(), partings: HashMap::new(), token_key: RandomState::new() }
    }

    fn token(&self, address: IpAddr, at: Moment) -> u64 {
        self.token_key.hash_one((address, at.0.div_euclid(TOKEN_EPOCH.as_nanos() as i64)))
    }

    pub fn is_proof(&self, token: u64, address: IpAddr, now: Moment) -> bool {
        [now, now - TOKEN_EPOCH].into_iter().any(|at| self.token(address, at) == token)
    }

    /// Whether a forged datagram with this source could not turn the server on a stranger.
    pub fn is_harmless(&self, address: IpAddr) -> bool {
        !is_global(address) || self.limits.names(address)
    }

    pub fn part_with(&mut self, key: FlowKey, farewell: Farewell, now: Moment) {
        make_room(&mut self.partings);
        self.partings.insert(key, Parting { farewell, expires: now + FAREWELL_LIFE, next_reply: now });
    }

    /// Forgets what is too old to matter, and says whether anything is left.
    pub fn expire(&mut self, now: Moment) -> bool {
        self.candidates
            .retain(|_, held| held.last().is_some_and(|last| now.since(last.arrived) < CANDIDATE_LIFE));
        self.partings.retain(|_, parting| now < parting.expires);
        !self.candidates.is_empty() || !self.partings.is_empty()
    }

    pub fn consider(&mut self, key: FlowKey, parcel: Parcel) -> Verdict {
        let (sender, size) = (key.0.ip(), parcel.size);
        match self.judge(key, parcel) {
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

    fn judge(&mut self, key: FlowKey, parcel: Parcel) -> Verdict {
        let (sender, now) = (key.0.ip(), parcel.arrived);
        let answer = |side: Side| Verdict::Reply(side.encode(Layout::Classic16));
        match Side::decode(parcel.head()).filter(|_| self.limits.admits(sender)) {
            Some(Side::TokenRequest) => return answer(Side::Token(self.token(sender, now))),
            Some(Side::EchoRequest(number)) => return answer(Side::Echo(number)),
            _ => {}
        }
        let (header, request, dialect) =
            (header_of(&parcel), is_request(&parcel), Dialect::recognise(parcel.head()));
        if header == Header::Other && !request {
            return Verdict::Ignore;
        }
        if let Some(verdict) = self.bid_farewell(key, header, dialect.layout, now) {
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
        let second = parcel.datagrams().nth(1).map(|(datagram, _)| dialect.decode(datagram, 0));
        let begun = second.is_some_and(|second| belong_together(header, second, dialect.layout))
            || held.iter().any(|earlier| {
                is_request(earlier) || belong_together(header_of(earlier), header, dialect.layout)
            });
        let wants_ack = Settings::from_udp(parcel.head()).wants_ack && self.limits.admits(sender);
        if begun || held.len() < MAX_HELD {
            held.push(parcel);
        }
        match self.candidates.remove_entry(&key) {
            Some((_, parcels)) if begun => Verdict::Admit(parcels),
            unproven => {
                self.candidates.extend(unproven);
                if wants_ack { Verdict::Reply(opening::ack(None)) } else { Verdict::Ignore }
            }
        }
    }

    /// Answers a sender whose stream is gone; `None` if it has begun anew.
    fn bid_farewell(&mut self, key: FlowKey, header: Header, layout: Layout, now: Moment) -> Option<Verdict> {
        let parting = self.partings.get_mut(&key).filter(|parting| now < parting.expires)?;
        let verdict = match (&parting.farewell, header) {
            (Farewell::Report { report: Some(report), .. }, Header::Fin { .. }) => {
                Some(Verdict::Reply(report.clone()))
            }
            (Farewell::Report { .. }, Header::Fin { .. }) => Some(Verdict::Ignore),
            (Farewell::Report { last_sent, .. }, Header::Data { sent, .. }) if sent <= *last_sent => {
                Some(Verdict::Ignore)
            }
            (Farewell::Report { .. }, _) | (_, Header::Data { sequence: 0, .. } | Header::Other) => None,
            // A refused sender stays refused while it sends: half a stream would show as loss.
            (Farewell::Refusal(reason), _) => {
                parting.expires = now + FAREWELL_LIFE;
                let due = now >= parting.next_reply;
                parting.next_reply = if due { now + REFUSAL_PERIOD } else { parting.next_reply };
                Some(if due {
                    Verdict::Reply(Side::Refusal(reason.clone()).encode(layout))
                } else {
                    Verdict::Ignore
                })
            }
        };
        if verdict.is_none() {
            self.partings.remove(&key);
        }
        verdict
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backend::Message;
    use crate::wire::settings::bare_udp_header;

    fn key(address: &str) -> FlowKey {
        (SocketAddr::new(address.parse().unwrap(), 4000), "127.0.0.1".parse().unwrap())
    }

    fn parcel(bytes: &[u8]) -> Parcel {
        Parcel::new(Message { bytes, ancillary: Default::default() }, Moment(0))
    }

    fn data(sequence: u64) -> Parcel {
        let mut datagram = bare_udp_header();
        Layout::Classic16.stamp(&mut datagram, 20, sequence, Stamp(0));
        parcel(&datagram)
    }

    #[test]
    fn a_stream_begins_with_its_second_datagram_and_keeps_the_first() {
        let mut strangers = Strangers::new(Limits::default());
        assert!(matches!(strangers.consider(key("10.0.0.1"), data(0)), Verdict::Ignore));
        assert!(
            matches!(strangers.consider(key("10.0.0.1"), data(1)), Verdict::Admit(parcels) if parcels.len() == 2)
        );
    }

    #[test]
    fn noise_begins_nothing_and_takes_bounded_memory() {
        let (mut strangers, mut random) = (Strangers::new(Limits::default()), fastrand::Rng::with_seed(1));
        for port in 0..20_000 {
            let mut noise = vec![0; random.usize(..300)];
            random.fill(&mut noise);
            let (sender, local) = key("10.0.0.1");
            for (port, parcel) in [(1, parcel(&noise)), (2, parcel(&[0; 100])), (port + 3, data(7))] {
                assert!(matches!(
                    strangers.consider((SocketAddr::new(sender.ip(), port), local), parcel),
                    Verdict::Ignore
                ));
            }
        }
        assert!(strangers.candidates.len() <= MAX_REMEMBERED);
    }

    #[test]
    fn a_reply_to_a_routable_address_is_no_larger_than_the_request() {
        let mut fin = bare_udp_header();
        Layout::Classic16.stamp_fin(&mut fin, 5, Stamp(0));
        let report = Some(ServerReport::default().encode(Layout::Classic16, &fin));
        for farewell in
            [Farewell::Report { report, last_sent: Stamp(0) }, Farewell::Refusal("a long reason".into())]
        {
            for (address, cut) in [("9.1.2.3", true), ("10.0.0.1", false)] {
                let mut strangers = Strangers::new(Limits::default());
                strangers.part_with(key(address), farewell.clone(), Moment(0));
                let Verdict::Reply(reply) = strangers.consider(key(address), parcel(&fin)) else { panic!() };
                assert_eq!(reply.len() <= fin.len(), cut, "{address}");
            }
        }
    }

    #[test]
    fn a_token_proves_only_its_own_address_and_not_for_ever() {
        let (strangers, address) = (Strangers::new(Limits::default()), key("9.1.2.3").0.ip());
        let token = strangers.token(address, Moment(0));
        assert!(strangers.is_proof(token, address, Moment(0) + TOKEN_EPOCH));
        assert!(!strangers.is_proof(token, address, Moment(0) + TOKEN_EPOCH * 2));
        assert!(!strangers.is_proof(token, key("9.1.2.4").0.ip(), Moment(0)));
    }
}
