//! A server's intervals, on their way to its client. They never crowd the traffic, and never pile up.

use std::collections::VecDeque;
use std::time::Duration;

use super::message::Message;
use crate::protocol::feedback::MAX_WAITING;
use crate::report::Figures;
use crate::units::{BitRate, ByteCount, Moment};

/// The feed may take this much, and one part in `TRAFFIC_PER_FED_BYTE` of what the test moves.
const LEAST_RATE: BitRate = BitRate(16_000);
const TRAFFIC_PER_FED_BYTE: u64 = 50;
/// About what an interval takes in a message.
const INTERVAL_BYTES: u64 = 200;
const INTERVALS_PER_MESSAGE: usize = 256;

/// Intervals of all streams that a server cuts for one client in a second. Each wakes a thread.
const MAX_CUTS_PER_SECOND: f64 = 20_000.0;
const INTERVALS: std::ops::RangeInclusive<Duration> = Duration::from_millis(1)..=Duration::from_secs(1 << 30);

pub(crate) struct Feed {
    began: Moment,
    waiting: VecDeque<Figures>,
    /// The number of the first that waits.
    next: u64,
    sent: u64,
}

/// Whether a server cuts intervals of this length for so many streams.
pub(crate) fn is_affordable(interval: Duration, streams: u32) -> bool {
    INTERVALS.contains(&interval) && f64::from(streams) / interval.as_secs_f64() <= MAX_CUTS_PER_SECOND
}

impl Feed {
    pub fn new(began: Moment) -> Self {
        Self { began, waiting: VecDeque::new(), next: 0, sent: 0 }
    }

    pub fn push(&mut self, figures: Figures) {
        if self.waiting.len() == MAX_WAITING {
            self.waiting.pop_front();
            self.next += 1;
        }
        self.waiting.push_back(figures);
    }

    /// Gives up the oldest intervals beyond `room`.
    pub fn keep_at_most(&mut self, room: usize) {
        let excess = self.waiting.len().saturating_sub(room);
        self.waiting.drain(..excess);
        self.waiting.shrink_to(room.saturating_mul(2));
        self.next += excess as u64;
    }

    fn take(&mut self, most: usize) -> Option<Message> {
        let (first, count) = (self.next, self.waiting.len().min(most).min(INTERVALS_PER_MESSAGE));
        self.next += count as u64;
        self.sent += count as u64;
        (count > 0).then(|| Message::Intervals { first, received: self.waiting.drain(..count).collect() })
    }

    /// What may go beside a test that has moved this much `traffic`.
    pub fn take_affordable(&mut self, now: Moment, traffic: ByteCount) -> Option<Message> {
        let budget = LEAST_RATE.bytes_in(now.since(self.began)).0 + traffic.0 / TRAFFIC_PER_FED_BYTE;
        self.take(usize::try_from((budget / INTERVAL_BYTES).saturating_sub(self.sent)).unwrap_or(usize::MAX))
    }

    /// The rest, once the traffic is over.
    pub fn take_rest(&mut self) -> Option<Message> {
        self.take(usize::MAX)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn span(message: Option<Message>) -> Option<(u64, usize)> {
        let Message::Intervals { first, received } = message? else { panic!() };
        Some((first, received.len()))
    }

    #[test]
    fn the_feed_keeps_to_its_share_of_the_traffic() {
        let (mut feed, second) = (Feed::new(Moment(0)), Moment(0) + Duration::from_secs(1));
        for _ in 0..100 {
            feed.push(Figures::default());
        }
        assert_eq!(span(feed.take_affordable(second, ByteCount(0))), Some((0, 10)));
        assert_eq!(span(feed.take_affordable(second, ByteCount(0))), None);
        assert_eq!(span(feed.take_affordable(second, ByteCount(100_000))), Some((10, 10)));
        assert_eq!(span(feed.take_rest()), Some((20, 80)));
    }

    #[test]
    fn a_client_that_does_not_read_loses_the_oldest_and_the_rest_keep_their_numbers() {
        let mut feed = Feed::new(Moment(0));
        for _ in 0..MAX_WAITING + 7 {
            feed.push(Figures::default());
        }
        assert_eq!(feed.waiting.len(), MAX_WAITING);
        assert_eq!(span(feed.take_rest()), Some((7, INTERVALS_PER_MESSAGE)));
    }
}
