//! Which probes were answered, how soon, and which are lost and not only late.

use std::collections::VecDeque;
use std::time::Duration;

use super::format::Answer;
use super::tally::Tally;
use crate::report::RoundTrips;
use crate::units::{Moment, nanos};

/// The least time that an answer is waited for under load.
pub(crate) const ANSWER_WAIT: Duration = Duration::from_millis(750);
/// An answer counts for this long, whatever has come since. It bounds the ledger's memory.
const LONGEST_WAIT: Duration = Duration::from_secs(60);
/// Flows may have queues of their own, so one that falls silent while others answer gets this long.
const DEAD_AFTER: Duration = Duration::from_secs(10);

/// The end of an interval, and the probes that were sent in it.
pub(crate) type ProbedInterval = (Duration, Option<RoundTrips>);

/// One answered probe.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sample {
    pub flow: usize,
    pub sent: Moment,
    pub round_trip: Duration,
    /// Nanoseconds from its sending to its arrival, plus the unknown offset of the server's clock.
    pub forward: Option<i64>,
}

#[derive(Clone, Copy, Default)]
struct FlowRecord {
    sent: u64,
    answered: u64,
    /// The highest number that it has answered, and that probe's round trip.
    newest: Option<(u64, Duration)>,
    heard_at: Option<Moment>,
}

struct SentProbe {
    at: Moment,
    round_trip: Option<Duration>,
}

struct Interval {
    length: Duration,
    end: Duration,
    sent: u64,
    answers: Tally,
}

/// The probes of one phase. They are numbered in the order of their sending, and take the flows in turn.
pub(crate) struct Ledger {
    start: Moment,
    stopped_at: Moment,
    flows: Vec<FlowRecord>,
    /// From the oldest whose answer could still count.
    recent: VecDeque<SentProbe>,
    first_recent: u64,
    /// Those before this one are answered or presumed lost.
    first_unsettled: u64,
    last_activity: Moment,
    answers: Tally,
    interval: Option<Interval>,
}

impl Interval {
    fn new(length: Duration, end: Duration) -> Self {
        Self { length, end, sent: 0, answers: Tally::new() }
    }

    fn close_until(&mut self, elapsed: Duration, closed: &mut Vec<ProbedInterval>) {
        while self.end <= elapsed {
            closed.push((self.end, self.answers.round_trips(self.sent, ANSWER_WAIT)));
            *self = Self::new(self.length, self.end + self.length);
        }
    }
}

impl Ledger {
    pub fn new(flows: usize, start: Moment) -> Self {
        Self {
            start,
            stopped_at: Moment::NEVER,
            flows: vec![FlowRecord::default(); flows],
            recent: VecDeque::new(),
            first_recent: 0,
            first_unsettled: 0,
            last_activity: start,
            answers: Tally::new(),
            interval: None,
        }
    }

    /// The next phase on the same flows. Its numbers go on, so that no late answer is taken for one of its own.
    pub fn followed_by(&self, start: Moment, interval: Option<Duration>) -> Self {
        let carry = |flow: &FlowRecord| FlowRecord {
            heard_at: flow.heard_at.and(Some(start)),
            ..FlowRecord::default()
        };
        Self {
            flows: self.flows.iter().map(carry).collect(),
            first_recent: self.next_sequence(),
            first_unsettled: self.next_sequence(),
            interval: interval.filter(|length| !length.is_zero()).map(|length| Interval::new(length, length)),
            ..Self::new(0, start)
        }
    }

    fn next_sequence(&self) -> u64 {
        self.first_recent + self.recent.len() as u64
    }

    fn flow_of(&self, sequence: u64) -> usize {
        (sequence % self.flows.len() as u64) as usize
    }

    /// Enters the next probe, and returns its number and its flow.
    pub fn send(&mut self, now: Moment) -> (u64, usize) {
        let sequence = self.next_sequence();
        let flow = self.flow_of(sequence);
        self.recent.push_back(SentProbe { at: now, round_trip: None });
        self.flows[flow].sent += 1;
        self.last_activity = now;
        (sequence, flow)
    }

    /// `None` for a duplicate, and for an answer to nothing that was asked.
    pub fn answer(&mut self, Answer { sequence, at_server }: Answer, received: Moment) -> Option<Sample> {
        let flow = self.flow_of(sequence);
        let index = usize::try_from(sequence.checked_sub(self.first_recent)?).ok()?;
        let probe = self.recent.get_mut(index).filter(|probe| probe.round_trip.is_none())?;
        // The time that a busy server took is no part of the path's.
        let round_trip =
            received.since(probe.at).saturating_sub(at_server.map_or(Duration::ZERO, |stay| stay.held));
        probe.round_trip = Some(round_trip);
        let record = &mut self.flows[flow];
        record.answered += 1;
        record.newest = record.newest.max(Some((sequence, round_trip)));
        record.heard_at = Some(received);
        self.answers.record(round_trip);
        self.last_activity = self.last_activity.max(received);
        let forward = at_server.map(|stay| nanos(stay.arrived).saturating_sub(probe.at.0));
        Some(Sample { flow, sent: probe.at, round_trip, forward })
    }

    /// No probe is sent from this moment on.
    pub fn stop(&mut self, at: Moment) {
        self.stopped_at = self.stopped_at.min(at);
    }

    /// A queue keeps its order, so only a probe that a later one has overtaken shows a loss. Until then a silence may
    /// be a queue of any length.
    fn is_presumed_lost(&self, sequence: u64, age: Duration, now: Moment) -> bool {
        let has_overtaken = |flow: &FlowRecord| {
            flow.newest
                .is_some_and(|(newest, round_trip)| newest > sequence && age > ANSWER_WAIT + round_trip * 2)
        };
        let own = &self.flows[self.flow_of(sequence)];
        let is_dead = own.heard_at.is_none_or(|at| now.since(at) > DEAD_AFTER);
        age > LONGEST_WAIT || has_overtaken(own) || (is_dead && self.flows.iter().any(has_overtaken))
    }

    fn settle(&mut self, now: Moment, gives_up: bool) -> Vec<ProbedInterval> {
        let mut closed = Vec::new();
        let mut settled_until = now.min(self.stopped_at);
        while let Some(probe) = self.recent.get((self.first_unsettled - self.first_recent) as usize) {
            let is_lost =
                || gives_up || self.is_presumed_lost(self.first_unsettled, now.since(probe.at), now);
            if probe.round_trip.is_none() && !is_lost() {
                settled_until = probe.at;
                break;
            }
            if let Some(interval) = &mut self.interval {
                interval.close_until(probe.at.since(self.start), &mut closed);
                interval.sent += 1;
                if let Some(round_trip) = probe.round_trip {
                    interval.answers.record(round_trip);
                }
            }
            self.first_unsettled += 1;
        }
        if let Some(interval) = &mut self.interval {
            interval.close_until(settled_until.since(self.start), &mut closed);
        }
        let is_done_with =
            |probe: &SentProbe| probe.round_trip.is_some() || now.since(probe.at) > LONGEST_WAIT;
        while self.first_recent < self.first_unsettled && self.recent.front().is_some_and(is_done_with) {
            self.recent.pop_front();
            self.first_recent += 1;
        }
        closed
    }

    /// The intervals whose probes are now all answered or presumed lost. An answer that comes after all still counts
    /// in the totals.
    pub fn advance(&mut self, now: Moment) -> Vec<ProbedInterval> {
        self.settle(now, false)
    }

    /// Whether nothing is worth waiting for: all probes are settled, or nothing has happened for `patience`.
    pub fn is_quiet(&self, now: Moment, patience: Duration) -> bool {
        self.first_unsettled == self.next_sequence() || now.since(self.last_activity) > patience
    }

    /// Gives up on the rest, and returns the remaining intervals.
    pub fn finish(&mut self, now: Moment) -> Vec<ProbedInterval> {
        self.stop(now);
        let mut closed = self.settle(now, true);
        if let Some(last) = self.interval.take().filter(|last| last.sent > 0) {
            closed
                .push((self.stopped_at.since(self.start), last.answers.round_trips(last.sent, ANSWER_WAIT)));
        }
        closed
    }

    /// `None` if nothing was sent.
    pub fn round_trips(&self) -> Option<RoundTrips> {
        self.answers.round_trips(self.flows.iter().map(|flow| flow.sent).sum(), ANSWER_WAIT)
    }

    /// The answered and the unanswered probes of each flow.
    pub fn flows(&self) -> impl Iterator<Item = (u64, u64)> {
        self.flows.iter().map(|flow| (flow.answered, flow.sent - flow.answered))
    }

    #[cfg(test)]
    pub fn remembered(&self) -> usize {
        self.recent.len()
    }
}
