//! A classic test, from the server's side.

use std::sync::{Arc, TryLockError};
use std::time::Duration;

use super::calls::{self, Call};
use super::classic_streams::Request;
use super::dispatch::{Commission, refuse};
use super::limits::{Refusal, Warden, check_terms};
use crate::error::Result;
use crate::listen::{Arrival, TcpArrival};
use crate::plan::{Direction, Transport};
use crate::report::Flow;
use crate::session::TICK;
use crate::stream::GRACE;
use crate::sys::{Link, clock};
use crate::units::{BitRate, Moment};
use crate::wire::bounce;
use crate::wire::opening::{self, Opening};
use crate::wire::settings::{Amount, Callback, Settings};

/// How long a test waits for another of the streams that it announced.
const LATE_STREAM_WAIT: Duration = Duration::from_millis(500);

/// What the streams of one test have in common. Real clients do not name their test.
#[derive(Debug, PartialEq)]
pub(super) struct Shape {
    pub transport: Transport,
    pub test: Option<u64>,
    pub streams: Option<u32>,
    asks: (Option<Callback>, bool, bool, bool, Amount, Option<BitRate>),
    bounce: Option<bounce::Request>,
}

pub(super) fn settings_of(arrival: &Arrival) -> Settings {
    match arrival {
        Arrival::Tcp(TcpArrival { opening: Opening::Classic(settings), .. }) => (**settings).clone(),
        Arrival::ClassicUdp(flow) => flow.settings.clone(),
        _ => Settings::default(),
    }
}

impl Shape {
    pub fn of(arrival: &Arrival) -> Self {
        let settings = settings_of(arrival);
        Self {
            transport: if matches!(arrival, Arrival::ClassicUdp(_)) {
                Transport::Udp
            } else {
                Transport::Tcp
            },
            test: settings.ringperf.map(|own| own.test),
            streams: Some(settings.ringperf.map_or(settings.streams, |own| own.streams))
                .filter(|&streams| streams > 0),
            asks: (
                settings.callback,
                settings.reverse,
                settings.full_duplex,
                settings.trip_times,
                settings.amount,
                settings.rate,
            ),
            bounce: if let Arrival::Tcp(TcpArrival { opening: Opening::Bounceback(request), .. }) = arrival {
                Some(*request)
            } else {
                None
            },
        }
    }
}

/// Only ringperf's client reads a reason; to a real one it could look like data.
pub(super) fn send_refusal(link: &Link, opening: &Opening, refusal: &Refusal) {
    let reads_it = match opening {
        Opening::Classic(settings) => settings.ringperf.is_some(),
        other => matches!(other, Opening::Bounceback(_)),
    };
    if reads_it {
        // The close tells the client in any case.
        let _ = link.send(&opening::refusal(&refusal.reason));
    } else {
        link.reset_on_close();
    }
}

struct Test {
    commission: Commission,
    shape: Shape,
    announced: bool,
    streams: u32,
    /// The client's number of each member, to list their accounts in its order.
    numbers: Vec<u32>,
    /// The calls back that are still to be made.
    calls: Vec<Call>,
    accounts_wanted_on: Option<Link>,
    waited_its_turn: bool,
    /// Senders wait for the other streams until then at the latest.
    held_until: Option<Moment>,
}

pub(super) fn serve(commission: Commission) {
    let (shared, arrivals) = (Arc::clone(&commission.shared), commission.slot.take());
    let Some(shape) = arrivals.first().map(Shape::of) else { return };
    let mut waited_its_turn = false;
    let _turn = shared.plan().one_at_a_time.then(|| {
        loop {
            match shared.turn.try_lock() {
                Err(TryLockError::WouldBlock) if !shared.stop.is_cancelled() => std::thread::sleep(TICK),
                taken => return taken.ok(),
            }
            waited_its_turn = true;
        }
    });
    let (numbers, calls) = (Vec::new(), Vec::new());
    let mut test = Test {
        commission,
        shape,
        announced: false,
        streams: 0,
        numbers,
        calls,
        accounts_wanted_on: None,
        waited_its_turn,
        held_until: None,
    };
    test.take(arrivals);
    if let Err(error) = test.supervise() {
        let refusal = Refusal::from(error.clone());
        test.commission.session.cut_short(error);
        test.commission.slot.close().into_iter().for_each(|arrival| refuse(&shared, arrival, &refusal));
    }
    test.commission.ticket = None;
    if test.announced {
        test.commission.session.summarise();
        test.give_accounts();
        test.commission.session.finish(|_| {});
    }
}

impl Test {
    fn take(&mut self, arrivals: Vec<Arrival>) {
        for arrival in arrivals {
            match arrival {
                Arrival::Tcp(TcpArrival { opening: Opening::Side(_), link, .. }) => {
                    self.accounts_wanted_on = Some(link)
                }
                arrival => match self.admit(&arrival) {
                    Ok(request) => self
                        .launch(&request, arrival)
                        .unwrap_or_else(|error| self.commission.session.cut_short(error)),
                    Err(refusal) => refuse(&self.commission.shared, arrival, &refusal),
                },
            }
        }
        let session = &self.commission.session;
        if session.info.direction == Direction::Dual && session.failure.is_none() {
            self.call_back().unwrap_or_else(|error| self.commission.session.cut_short(error));
        }
    }

    fn admit(&mut self, arrival: &Arrival) -> std::result::Result<Request, Refusal> {
        let Commission { shared, session, ticket, .. } = &mut self.commission;
        let request = Request::understand(shared, arrival)?;
        let both = request.direction.client_sends() && request.direction.server_sends();
        let streams = self.shape.streams.unwrap_or(0).max(self.streams + 1);
        let at_once =
            streams.saturating_mul(if both && request.direction != Direction::Tradeoff { 2 } else { 1 });
        let rate = request.terms.frames.map(|load| load.mean).or(request.terms.rate);
        check_terms(&shared.plan().limits, &request.terms, rate, at_once)?;
        ticket.iter_mut().try_for_each(|ticket| ticket.cover(at_once))?;
        request.configure(shared, arrival)?;
        if !std::mem::replace(&mut self.announced, true) {
            let info = Arc::make_mut(&mut session.info);
            (info.direction, info.streams, info.workload) = (request.direction, streams, request.workload);
            request.terms.describe(info);
            session.announce();
        }
        self.streams += 1;
        Ok(request)
    }

    fn launch(&mut self, request: &Request, arrival: Arrival) -> Result<()> {
        let (tasks, call) = request.tasks(&self.commission.shared, arrival, self.waited_its_turn)?;
        for task in tasks {
            self.commission.session.launch(task)?;
            self.numbers.push(request.number);
        }
        // In full duplex, a receiver lets the senders go.
        if request.holds_its_sender() && request.direction == Direction::Reverse {
            self.held_until = Some(clock::now() + LATE_STREAM_WAIT);
        }
        self.calls.extend(call);
        Ok(())
    }

    fn call_back(&mut self) -> Result<()> {
        let session = &mut self.commission.session;
        let made = calls::make(&std::mem::take(&mut self.calls), session);
        self.numbers.resize(session.members.len(), u32::MAX);
        made
    }

    fn supervise(&mut self) -> Result<()> {
        let shared = Arc::clone(&self.commission.shared);
        let (limits, in_turn) =
            (&shared.plan().limits, self.commission.session.info.direction == Direction::Tradeoff);
        let (mut warden, mut idle_since) =
            (Warden::new(limits, clock::now(), if in_turn { 2 } else { 1 }), None);
        loop {
            self.take(self.commission.slot.take());
            let (session, now) = (&mut self.commission.session, clock::now());
            shared.check_running(session)?;
            warden.check(limits, now, || session.bytes_so_far(None))?;
            let awaits_more = self.announced
                && session.failure.is_none()
                && self.shape.streams.is_some_and(|all| self.streams < all);
            if self.held_until.take_if(|until| !awaits_more || now > *until).is_some() {
                session.start(None);
            }
            if session.is_running(None) {
                idle_since = None;
            } else if !awaits_more || now.since(*idle_since.get_or_insert(now)) > LATE_STREAM_WAIT {
                self.take(self.commission.slot.close());
                let session = &mut self.commission.session;
                if !session.is_running(None) {
                    if self.calls.is_empty() || session.failure.is_some() {
                        return Ok(());
                    }
                    session.summarise();
                    self.call_back()?;
                }
            }
            self.commission.session.pump(TICK);
        }
    }

    /// A ringperf client comes for this end's figures once its TCP streams have ended.
    fn give_accounts(&mut self) {
        let Commission { shared, session, slot, .. } = &mut self.commission;
        let in_order =
            session.failure.as_ref().is_none_or(|error| error.kind() == crate::ErrorKind::EndedEarly);
        let expected = self.shape.test.is_some()
            && self.shape.transport == Transport::Tcp
            && in_order
            && !shared.plan().compatibility;
        let deadline = clock::now() + GRACE;
        while expected
            && self.accounts_wanted_on.is_none()
            && clock::now() < deadline
            && !shared.stop.is_cancelled()
        {
            self.accounts_wanted_on = slot
                .take()
                .into_iter()
                .find_map(|arrival| if let Arrival::Tcp(call) = arrival { Some(call.link) } else { None });
            session.pump(if self.accounts_wanted_on.is_some() { Duration::ZERO } else { TICK });
        }
        let Some(link) = self.accounts_wanted_on.take() else { return };
        let mut members: Vec<_> = session.members.iter().zip(&self.numbers).collect();
        members.sort_by_key(|&(member, number)| (member.info.flow == Flow::Sending, number));
        let outcomes = members.iter().filter_map(|(member, _)| member.outcome.as_ref());
        let accounts: Vec<u8> = outcomes.flat_map(|outcome| outcome.local.to_account().encode()).collect();
        // The client does without them if it has gone.
        let _ = link.send_all(&accounts, GRACE);
    }
}
