//! Finds the outages of one stream, from its datagrams' numbers and times.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use super::log::{LEAST_RUN, OutageLog};
use crate::units::{Moment, Stamp, nanos};

/// A shorter run of loss is one dropped batch.
const SHORTEST_LOSS: Duration = Duration::from_millis(1);
/// A shorter hold is jitter.
const SHORTEST_HOLD: Duration = Duration::from_millis(20);
/// A paced sender makes up for a stall of this length.
const LONGEST_REPAID: Duration = Duration::from_millis(50);
/// A pause is judged against this many on either side.
const NEIGHBOURS: usize = 8;
/// A pause is the path's routine if this many others, of at least this part of its length, adjoin it.
const ROUTINE_COUNT: usize = 3;
const ROUTINE_PART: u32 = 3;
/// Pauses adjoin if the path works for less than this between them. A policer lets its bursts through so often.
const ADJOINING: Duration = Duration::from_millis(50);
/// A longer run of loss is never routine, or a link that flaps, or leaks a datagram now and then, would have no outage.
const LONGEST_ROUTINE_LOSS: Duration = Duration::from_millis(50);
/// A run of loss is no chance if the stream's scattered loss would make one so long in this share of all tests.
const CHANCE: f64 = 1e-4;
const MOST_SCATTERED: f64 = 0.9;

/// The first copy of a datagram.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Arrival {
    pub sequence: u64,
    pub sent: Stamp,
    pub arrived: Moment,
}

/// Two arrivals between which datagrams went missing, or the delay grew.
#[derive(Clone, Copy, Debug, Default)]
struct Pause {
    end: Moment,
    /// The time between the two at the receiver, and at the sender.
    silence: Duration,
    sending: Duration,
    missing: u64,
    held: Duration,
    /// The datagrams that had arrived before it.
    delivered: u64,
}

/// The spacing of a stream's datagrams, and how many are sent together.
#[derive(Clone, Copy)]
struct Pace {
    gap: Duration,
    burst: u64,
}

pub(crate) struct OutageDetector {
    /// The time between sends that was asked for, or zero.
    asked_gap: Duration,
    omit: Duration,
    /// When the traffic began, as far as is known.
    origin: Moment,
    first: Option<Arrival>,
    /// The one with the highest number, and when any last came.
    newest: Option<Arrival>,
    last_arrival: Moment,
    delivered: u64,
    /// The time that the sender lost for good.
    stalled: Duration,
    /// The delay of the stream's second send.
    second_delay: Option<i64>,
    /// The last pause's hold awaits the next send: the stamp that ended it, and the delay before it.
    unconfirmed: Option<(Stamp, i64)>,
    dropped_here: u64,
    away: Range<Moment>,
    /// The last few, of which the first `judged` are done with.
    pauses: VecDeque<Pause>,
    judged: usize,
    /// What had arrived before the last pause that was forgotten, if one was.
    forgotten: Option<u64>,
    runs_of_loss: u64,
    log: OutageLog,
}

impl Arrival {
    /// With the difference of the two clocks.
    fn delay(self) -> i64 {
        self.arrived.0.saturating_sub(self.sent.0)
    }
}

fn growth(from: i64, to: i64) -> Duration {
    Moment(to).since(Moment(from))
}

fn times(gap: Duration, count: u64) -> Duration {
    Duration::from_nanos((nanos(gap) as u64).saturating_mul(count))
}

impl Pause {
    /// A sender's stall lengthens the silence and adds no loss. A queue that drains does the opposite.
    fn duration(&self, gap: Duration) -> Duration {
        let lost = times(gap, self.missing).min(self.sending.saturating_sub(gap));
        lost.saturating_add(self.held).min(self.silence.saturating_sub(gap))
    }

    fn adjoins(&self, later: &Self, pace: Pace) -> bool {
        let delivered = later.delivered - self.delivered;
        let working = (later.end - later.duration(pace.gap)).since(self.end).min(times(pace.gap, delivered));
        working < ADJOINING || delivered <= pace.burst
    }
}

impl OutageDetector {
    /// Without a `start`, the stream's time starts with its first datagram.
    pub fn new(start: Option<Moment>, omit: Duration, asked_gap: Duration) -> Self {
        Self {
            asked_gap,
            omit,
            origin: start.unwrap_or(Moment::NEVER),
            first: None,
            newest: None,
            last_arrival: Moment(i64::MIN),
            delivered: 0,
            stalled: Duration::ZERO,
            second_delay: None,
            unconfirmed: None,
            dropped_here: 0,
            away: Moment(0)..Moment(0),
            pauses: VecDeque::with_capacity(2 * NEIGHBOURS + 1),
            judged: 0,
            forgotten: None,
            runs_of_loss: 0,
            log: OutageLog::new(),
        }
    }

    /// The receiver itself dropped up to this many since the last arrival.
    pub fn dropped_here(&mut self, datagrams: u64) {
        self.dropped_here = self.dropped_here.saturating_add(datagrams);
    }

    /// A receiver that cannot count its drops was not reading during this time.
    pub fn was_away(&mut self, time: Range<Moment>) {
        self.away = time;
    }

    #[inline]
    pub fn record(&mut self, arrival: Arrival) {
        match self.newest.zip(self.first) {
            None => self.begin(arrival),
            Some((newest, _)) if arrival.sequence < newest.sequence => {}
            Some((newest, first)) => {
                self.confirm_hold(first, arrival);
                let missing = (arrival.sequence - newest.sequence).saturating_sub(1);
                let unexplained = arrival.sent.since(newest.sent).saturating_sub(LONGEST_REPAID);
                // Among missing datagrams a stall cannot be told from a slow pace.
                if missing == 0 && unexplained > self.asked_gap && !self.asked_gap.is_zero() {
                    self.stalled += unexplained - self.asked_gap;
                }
                let held = growth(newest.delay(), arrival.delay());
                if missing > 0 || held >= SHORTEST_HOLD / (ROUTINE_PART + 1) {
                    self.pause(newest, arrival, missing, held);
                }
                (self.newest, self.dropped_here) = (Some(arrival), 0);
            }
        }
        self.last_arrival = self.last_arrival.max(arrival.arrived);
        self.delivered += 1;
    }

    #[cold]
    fn begin(&mut self, arrival: Arrival) {
        (self.first, self.newest) = (Some(arrival), Some(arrival));
        let missing = arrival.sequence.saturating_sub(std::mem::take(&mut self.dropped_here));
        self.push(self.open_ended(arrival.arrived, missing));
    }

    /// A pause at the start or the end of the stream.
    fn open_ended(&self, end: Moment, missing: u64) -> Pause {
        let (silence, sending) = (Duration::MAX, Duration::MAX);
        Pause { end, silence, sending, missing, held: Duration::ZERO, delivered: self.delivered }
    }

    /// A sender can stall between a stamp and its send. Only a path also holds the send after that one, or loses
    /// the sends of that time.
    #[inline]
    fn confirm_hold(&mut self, first: Arrival, arrival: Arrival) {
        if let Some((stamp, delay)) = self.unconfirmed.take_if(|(stamp, _)| arrival.sent > *stamp) {
            let pace = self.pace();
            let step = self.newest.map_or(0, |newest| arrival.sequence - newest.sequence);
            let lost = times(pace.gap, step.saturating_sub(1).saturating_sub(self.dropped_here));
            let spacing = arrival.sent.since(stamp).min(pace.send_gap().max(lost));
            if let Some(pause) = self.pauses.back_mut() {
                pause.held = pause.held.min(growth(delay, arrival.delay()) + spacing);
            }
        }
        // What a path held from the very start comes in a rush.
        if arrival.arrived < first.arrived + SHORTEST_HOLD && arrival.sent > first.sent && self.judged == 0 {
            let second_delay = *self.second_delay.get_or_insert(arrival.delay());
            let listened =
                if self.origin == Moment::NEVER { Duration::MAX } else { first.arrived.since(self.origin) };
            let head = &mut self.pauses[0];
            head.held = head.held.max(growth(arrival.delay(), second_delay)).min(listened);
        }
    }

    #[cold]
    fn pause(&mut self, before: Arrival, after: Arrival, missing: u64, held: Duration) {
        let away = self.away.end.min(after.arrived).since(self.away.start.max(self.last_arrival));
        self.unconfirmed = Some((after.sent, before.delay())).filter(|_| !held.is_zero());
        self.push(Pause {
            end: after.arrived,
            silence: after.arrived.since(self.last_arrival).saturating_sub(away),
            sending: after.sent.since(before.sent),
            missing: missing.saturating_sub(self.dropped_here),
            held,
            delivered: self.delivered,
        });
    }

    fn push(&mut self, pause: Pause) {
        if self.judged > NEIGHBOURS {
            self.forgotten = self.pauses.pop_front().map(|pause| pause.delivered);
            self.judged -= 1;
        }
        self.runs_of_loss += u64::from(pause.missing > 0);
        self.pauses.push_back(pause);
        if self.pauses.len() - self.judged > NEIGHBOURS {
            self.judge_next();
        }
    }

    /// The gap that was asked for, unless the stamps show another: the sender sends in bursts, or cannot keep up.
    fn pace(&self) -> Pace {
        let mean = self.first.zip(self.newest).and_then(|(first, newest)| {
            let time = nanos(newest.sent.since(first.sent).saturating_sub(self.stalled)) as u64;
            time.checked_div(newest.sequence - first.sequence).map(Duration::from_nanos)
        });
        let differs =
            |mean: &Duration| !mean.is_zero() && mean.abs_diff(self.asked_gap) > self.asked_gap / 10;
        let gap = mean.filter(differs).unwrap_or(self.asked_gap).max(Duration::from_nanos(1));
        Pace { gap, burst: (self.asked_gap.div_duration_f64(gap).round() as u64).max(1) }
    }

    /// Whether scattered loss, as there is around the pause at `index`, would make a run of this many sends.
    fn is_chance(&self, index: usize, sends: u64, pace: Pace) -> bool {
        let others =
            self.pauses.iter().enumerate().filter(|&(other, pause)| other != index && pause.missing > 0);
        let (mut runs, mut lost) = (0.0, 0.0);
        for (_, pause) in others {
            runs += 1.0;
            lost += pause.missing.div_ceil(pace.burst) as f64;
        }
        // Scattered loss goes on as often as it begins. The first estimate is high beside other outages, and the
        // second behind a policer.
        let goes_on = (lost - runs + 2.0) / (lost + 4.0);
        let begins = runs * pace.burst as f64 / (self.delivered - self.forgotten.unwrap_or(0)).max(1) as f64;
        let loss = goes_on.min(begins).min(MOST_SCATTERED);
        self.runs_of_loss as f64 * loss.powf((sends - 1) as f64) > CHANCE
    }

    fn is_routine(&self, index: usize, pace: Pace) -> bool {
        let adjoins = |earlier: usize| self.pauses[earlier].adjoins(&self.pauses[earlier + 1], pace);
        let before = (0..index).rev().take_while(|&other| adjoins(other));
        let after = (index + 1..self.pauses.len()).take_while(|&other| adjoins(other - 1));
        let least = self.pauses[index].duration(pace.gap) / ROUTINE_PART;
        let alike = before.chain(after).filter(|&other| self.pauses[other].duration(pace.gap) >= least);
        alike.count() >= ROUTINE_COUNT
    }

    /// The time of the pause at `index`, if it is an outage.
    fn outage(&self, index: usize) -> Option<Range<Moment>> {
        let (pause, pace) = (&self.pauses[index], self.pace());
        let duration = pause.duration(pace.gap);
        let sends = pause.missing.min(duration.div_duration_f64(pace.gap).round() as u64) / pace.burst;
        let is_held = pause.held.min(duration) >= SHORTEST_HOLD.max(pace.send_gap().saturating_mul(2));
        let is_lost =
            || sends >= LEAST_RUN && duration >= SHORTEST_LOSS && !self.is_chance(index, sends, pace);
        let is_long_loss = sends >= LEAST_RUN && times(pace.send_gap(), sends) >= LONGEST_ROUTINE_LOSS;
        let is_outage = (is_held || is_lost()) && (is_long_loss || !self.is_routine(index, pace));
        is_outage.then(|| pause.end - duration..pause.end)
    }

    fn judge_next(&mut self) {
        let outage = self.outage(self.judged);
        if self.judged == 0 && self.forgotten.is_none() {
            self.origin = self.origin.min(outage.as_ref().map_or(self.pauses[0].end, |head| head.start));
            self.log.start_at(self.origin + self.omit);
        }
        self.judged += 1;
        if let Some(outage) = outage {
            self.log.record(outage);
        }
    }

    /// `sent` is the number of datagrams, if the sender has told it. Else it is taken to have sent for the `planned`
    /// time, or until the stream `stopped`. `None` if the stream never began.
    pub fn finish(
        mut self,
        sent: Option<u64>,
        planned: Option<Duration>,
        stopped: Moment,
    ) -> Option<OutageLog> {
        if self.unconfirmed.is_some() {
            self.pauses.back_mut()?.held = Duration::ZERO;
        }
        if self.first.is_none() {
            self.origin = Some(self.origin).filter(|&origin| origin != Moment::NEVER)?;
            self.push(self.open_ended(self.origin, 0));
        }
        if self.judged == 0 {
            self.judge_next();
        }
        let gap = self.pace().gap;
        let start = if self.first.is_some() { self.last_arrival + gap } else { self.origin };
        let end = planned.map_or(stopped, |planned| stopped.min(self.origin + self.omit + planned));
        let missing = match sent {
            Some(sent) => sent.saturating_sub(self.newest.map_or(0, |newest| newest.sequence + 1)),
            None => end.since(start).div_duration_f64(gap) as u64,
        };
        let away = self.away.end.since(self.away.start.max(start)).div_duration_f64(gap) as u64;
        let missing = missing.saturating_sub(self.dropped_here).saturating_sub(away);
        self.push(self.open_ended(start + times(gap, missing), missing));
        while self.judged + usize::from(sent.is_none()) < self.pauses.len() {
            self.judge_next();
        }
        if sent.is_none()
            && let Some(tail) = self.outage(self.judged)
        {
            self.log.record_tail(tail, gap);
        }
        Some(self.log)
    }
}

impl Pace {
    fn send_gap(self) -> Duration {
        times(self.gap, self.burst)
    }
}
