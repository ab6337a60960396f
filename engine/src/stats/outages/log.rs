//! One stream's outages, and those of a direction's streams as one.

use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::units::Moment;

/// The outages whose times are kept.
pub(super) const LISTED: usize = 256;
/// Fewer datagrams in a row are plain loss.
pub(super) const LEAST_RUN: u64 = 3;

/// The times in which a direction's traffic was cut, on any of its streams.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Outages {
    /// How many there were.
    pub count: u64,
    /// The longest.
    pub longest: Duration,
    /// Their sum.
    pub total: Duration,
    /// The first 256.
    pub list: Vec<Outage>,
}

/// A time in which nothing arrived of what was sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Outage {
    /// From the start of the traffic, or from the end of its warm-up.
    pub start: Duration,
    /// How long it lasted.
    pub duration: Duration,
}

/// Times are microseconds on the receiver's clock, which its streams share.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct OutageLog {
    zero: i64,
    count: u64,
    longest: i64,
    total: i64,
    /// Each one's start after `zero`, and its length.
    listed: Vec<(i64, i64)>,
    tail: Option<Tail>,
}

/// A silence at the end of a stream whose receiver did not hear how much was sent.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
struct Tail {
    start: i64,
    end: i64,
    gap: Duration,
    /// The datagrams that the receiver knew of.
    known: u64,
}

fn micros(moment: Moment) -> i64 {
    moment.0.div_euclid(1000)
}

impl OutageLog {
    /// With its room made, so that recording does not allocate.
    pub(super) fn new() -> Self {
        Self { listed: Vec::with_capacity(LISTED), ..Self::default() }
    }

    /// What lies before `zero`, in the warm-up, is left out.
    pub(super) fn start_at(&mut self, zero: Moment) {
        self.zero = micros(zero);
    }

    pub(super) fn record(&mut self, span: Range<Moment>) {
        self.add(micros(span.start)..micros(span.end));
    }

    pub(super) fn record_tail(&mut self, span: Range<Moment>, gap: Duration) {
        self.tail = Some(Tail { start: micros(span.start), end: micros(span.end), gap, known: 0 });
    }

    fn add(&mut self, span: Range<i64>) {
        let start = span.start.max(self.zero);
        let length = span.end.saturating_sub(start);
        if length <= 0 {
            return;
        }
        self.count = self.count.saturating_add(1);
        self.longest = self.longest.max(length);
        self.total = self.total.saturating_add(length);
        if self.listed.len() < LISTED {
            self.listed.push((start.saturating_sub(self.zero), length));
        }
    }

    /// The receiver's total is `datagrams`. What is added to it later was lost after its last arrival.
    pub fn close(&mut self, datagrams: u64) {
        if let Some(tail) = &mut self.tail {
            tail.known = datagrams;
        }
    }

    /// With the silence at its end, for as long as the sender `sent`, if that is known by now.
    pub fn settled(&self, sent: Option<u64>) -> Self {
        let mut log = Self { tail: None, ..self.clone() };
        let Some(Tail { start, end, gap, known }) = self.tail else { return log };
        let end = match sent.map(|sent| sent.saturating_sub(known)) {
            None => end,
            Some(..LEAST_RUN) => start,
            Some(lost) => {
                end.min(start.saturating_add((gap.as_secs_f64() * 1e6 * lost as f64).round() as i64))
            }
        };
        log.add(start..end);
        log
    }

    fn spans(&self) -> impl Iterator<Item = Range<i64>> {
        self.listed.iter().map(|&(start, length)| {
            let start = self.zero.saturating_add(start);
            start..start.saturating_add(length)
        })
    }
}

fn duration(micros: i64) -> Duration {
    Duration::from_micros(micros.max(0) as u64)
}

fn length_of(span: &Range<i64>) -> i64 {
    span.end.saturating_sub(span.start)
}

impl Outages {
    /// Outages that overlap are one. Past the end of a stream's list, the stream that has the most stands for all.
    pub(crate) fn of(logs: &[OutageLog]) -> Self {
        let overflowed = logs.iter().filter(|log| log.count > log.listed.len() as u64);
        let horizon = overflowed.filter_map(|log| log.spans().last()).map(|span| span.end).min();
        let is_listed = |span: &Range<i64>| horizon.is_none_or(|horizon| span.start < horizon);
        let mut spans: Vec<_> = logs.iter().flat_map(OutageLog::spans).filter(is_listed).collect();
        spans.sort_by_key(|span| span.start);
        spans.dedup_by(|later, earlier| {
            let overlaps = later.start < earlier.end;
            if overlaps {
                earlier.end = earlier.end.max(later.end);
            }
            overlaps
        });
        let (mut later_count, mut later_total) = (0, 0);
        for log in logs {
            let listed = || log.spans().filter(is_listed);
            let listed_total = listed().map(|span| length_of(&span)).fold(0, i64::saturating_add);
            later_count = later_count.max(log.count.saturating_sub(listed().count() as u64));
            later_total = later_total.max(log.total.saturating_sub(listed_total));
        }
        let zero = logs.iter().map(|log| log.zero).min().unwrap_or(0);
        let outage = |span: &Range<i64>| Outage {
            start: duration(span.start.saturating_sub(zero)),
            duration: duration(length_of(span)),
        };
        let lengths = spans.iter().map(length_of);
        Self {
            count: later_count.saturating_add(spans.len() as u64),
            longest: duration(lengths.clone().chain(logs.iter().map(|log| log.longest)).max().unwrap_or(0)),
            total: duration(lengths.fold(later_total, i64::saturating_add)),
            list: spans.iter().take(LISTED).map(outage).collect(),
        }
    }
}
