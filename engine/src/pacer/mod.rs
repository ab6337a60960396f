//! When the next blocks are due. Pure: time is an argument.

mod catch_up;
mod varying;

use std::time::Duration;

use self::catch_up::CatchUp;
pub(crate) use self::varying::{VaryingRate, log_normal};
use crate::units::{BitRate, ByteCount, Moment};

/// Lateness up to this share of the time so far cannot move the rate by a visible amount.
const HARMLESS_DEBT: f64 = 2e-4;
/// Harmless lateness is repaid by this much a gap, so that the gaps stay even.
const GENTLE_REPAYMENT_NANOS: f64 = 100.0;
/// Other lateness is repaid at this many times the rate, unless stalls recur: a stall never becomes one burst.
const BRISK_PACE: f64 = 2.0;

/// The sends over which the cost of one is judged; their median ignores a stall.
const COST_SAMPLES: usize = 15;
/// Above this share of a core there is no time left to catch up in, so the burst grows.
const TOO_BUSY: f64 = 0.85;
const COMFORTABLE: f64 = 0.75;

/// Spaces bursts of blocks so that their mean rate is the asked one.
#[derive(Clone, Debug)]
pub struct Pacer {
    start: Moment,
    nanos_per_byte: f64,
    block: f64,
    /// Bytes whose time on the schedule has been used up.
    scheduled: u64,
    /// The rest of the schedule's time: what was forgiven, and what went at other rates.
    forgiven_nanos: f64,
    due: Moment,
    burst: usize,
    /// The largest burst, if it may adapt.
    burst_limit: Option<usize>,
    least_burst: usize,
    catch_up: CatchUp,
    /// How many bursts the next turn sends as one.
    joined: usize,
    costs: [Duration; COST_SAMPLES],
    sampled: usize,
}

impl Pacer {
    /// One block at a time, and up to `burst_limit` if the core cannot keep up.
    pub fn new(start: Moment, rate: BitRate, block: ByteCount, burst_limit: usize) -> Self {
        Self {
            start,
            nanos_per_byte: 8e9 / rate.0.max(1) as f64,
            block: block.0 as f64,
            scheduled: 0,
            forgiven_nanos: 0.0,
            due: start,
            burst: 1,
            burst_limit: Some(burst_limit),
            least_burst: 1,
            catch_up: CatchUp::default(),
            joined: 1,
            costs: [Duration::ZERO; COST_SAMPLES],
            sampled: 0,
        }
    }

    pub fn with_fixed_burst(self, burst: usize) -> Self {
        Self { burst, burst_limit: None, ..self }
    }

    /// The schedule goes on at this rate from `at`, which it has reached. The gap that spans `at` has both rates.
    fn change_rate(&mut self, at: Moment, rate: BitRate) {
        let (before, nanos_per_byte) = (self.position_nanos(), 8e9 / rate.0 as f64);
        let at = (at.0 - self.start.0) as f64;
        let position = at + (before - at) * nanos_per_byte / self.nanos_per_byte;
        (self.scheduled, self.forgiven_nanos, self.nanos_per_byte) = (0, position, nanos_per_byte);
        self.due = self.position().max(Moment(self.due.0.saturating_add((position - before) as i64)));
    }

    /// When to send next.
    #[inline]
    pub fn due(&self) -> Moment {
        self.due
    }

    /// How many blocks to send then.
    #[inline]
    pub fn burst(&self) -> usize {
        self.usual_burst() * self.joined
    }

    #[inline]
    fn usual_burst(&self) -> usize {
        self.burst.max(self.least_burst)
    }

    /// Notes that the last turn waited for its host's queue. Sending faster would not help with that.
    #[inline]
    pub fn held_back(&mut self) {
        (self.catch_up, self.joined) = (CatchUp::default(), 1);
    }

    /// Makes bursts that may adapt large enough to lie about `gap` apart.
    #[inline]
    pub fn keep_apart(&mut self, gap: Duration) {
        let blocks = gap.as_secs_f64() * 1e9 / (self.block * self.nanos_per_byte);
        self.least_burst = self.burst_limit.map_or(1, |_| blocks.round() as usize);
    }

    /// Where the schedule stands: the time that everything sent so far is worth.
    #[inline]
    pub fn position(&self) -> Moment {
        Moment(self.start.0.saturating_add(self.position_nanos().round() as i64))
    }

    /// The bytes that the schedule has room for before `end`.
    pub fn room_before(&self, end: Moment) -> u64 {
        (end.since(self.position()).as_nanos() as f64 / self.nanos_per_byte).round() as u64
    }

    /// The same, rounded so that all that is sent makes whole units. The last is sent if its time ends within
    /// `stretch` of `end`; otherwise the nearer count is the better.
    #[inline]
    pub fn whole_room_before(&self, end: Moment, unit: u64, stretch: Duration) -> u64 {
        let exact = self.scheduled.saturating_add(self.room_before(end));
        let tail = exact % unit;
        let overrun = (unit - tail) as f64 * self.nanos_per_byte;
        let below = exact - tail;
        let suffices =
            below >= self.scheduled.max(1) && tail < unit / 2 && overrun > stretch.as_nanos() as f64;
        (if tail == 0 || suffices { below } else { below.saturating_add(unit) }) - self.scheduled
    }

    fn position_nanos(&self) -> f64 {
        self.scheduled as f64 * self.nanos_per_byte + self.forgiven_nanos
    }

    /// Records a send of `bytes` that began at `at`.
    #[inline]
    pub fn sent(&mut self, at: Moment, bytes: u64) {
        let elapsed = (at.0 - self.start.0) as f64;
        let late = elapsed - self.position_nanos();
        let due = self.due.min(at);
        self.forgiven_nanos += self.catch_up.turn(at, due, due.since(self.position()));
        self.scheduled += bytes;
        let gap = bytes as f64 * self.nanos_per_byte;
        let factor = self.catch_up.factor();
        let brisk = gap - gap / (BRISK_PACE * factor as f64);
        let repayment =
            if late > elapsed * HARMLESS_DEBT { brisk } else { GENTLE_REPAYMENT_NANOS.min(brisk) };
        self.due = self.position().max(Moment(at.0.saturating_add((gap - repayment) as i64)));
        self.joined = 1;
        // Each sleep may cost the core again, so the turns grow and do not come closer.
        if factor > 1 && self.burst_limit.is_some() {
            let owed = self.due.since(self.position()).as_nanos() as f64 / self.nanos_per_byte;
            self.joined = factor.min(1 + (owed / (self.block * self.usual_burst() as f64)) as usize);
        }
    }

    /// Records how long a full burst kept the core busy, and finds the smallest burst that holds the rate.
    #[inline]
    pub fn took(&mut self, cost: Duration) {
        let Some(limit) = self.burst_limit else { return };
        self.costs[self.sampled] = cost;
        self.sampled = (self.sampled + 1) % COST_SAMPLES;
        if self.sampled > 0 {
            return;
        }
        let median = self.costs.select_nth_unstable(COST_SAMPLES / 2).1.as_nanos() as f64;
        let blocks_per_send = median / (self.block * self.nanos_per_byte);
        let enough = (blocks_per_send / COMFORTABLE).ceil() as usize;
        if blocks_per_send > self.burst as f64 * TOO_BUSY || enough < self.burst {
            self.burst = enough.clamp(1, limit.max(1));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    const BLOCK: ByteCount = ByteCount(1250);

    /// Sends for a second on a core where a burst costs `fixed + each * blocks` nanoseconds.
    fn simulate(per_second: u64, fixed: i64, each: i64, stall: i64) -> Vec<(i64, usize)> {
        let mut pacer = Pacer::new(Moment(0), BitRate(per_second * 10_000), BLOCK, 64);
        let (mut now, mut sends, mut stall) = (0, Vec::new(), Some(stall));
        while pacer.due().0.max(now) < 1_000_000_000 {
            now = pacer.due().0.max(now) + stall.take_if(|_| now > 300_000_000).unwrap_or(0);
            let (burst, cost) = (pacer.burst(), fixed + each * pacer.burst() as i64);
            sends.push((now, burst));
            pacer.sent(Moment(now), burst as u64 * BLOCK.0);
            pacer.took(Duration::from_nanos(cost as u64));
            now += cost;
        }
        sends
    }

    fn total(sends: &[(i64, usize)]) -> f64 {
        sends.iter().map(|&(_, burst)| burst as f64).sum()
    }

    #[test]
    fn a_core_that_keeps_up_sends_one_at_a_time_at_even_gaps() {
        let sends = simulate(50_000, 3000, 100, 0);
        assert_eq!(sends.len(), 50_000);
        assert!(sends.windows(2).all(|pair| pair[1] == (pair[0].0 + 20_000, 1)));
    }

    #[test]
    fn a_slow_core_uses_a_small_burst_that_holds_the_rate() {
        let sends = simulate(1_000_000, 3000, 100, 0);
        assert!((4..=5).contains(&sends.last().unwrap().1), "{:?}", sends.last());
        assert!((total(&sends) - 1e6).abs() < 300.0);
    }

    #[test]
    fn a_sender_that_wakes_late_holds_the_rate_once_its_bursts_lie_apart() {
        let sent_in_a_second = |gap| {
            let (mut pacer, mut sent) = (Pacer::new(Moment(0), BitRate(100_000_000), BLOCK, 64), 0);
            pacer.keep_apart(gap);
            while pacer.due().0 < 1_000_000_000 {
                sent += pacer.burst();
                pacer.sent(pacer.due() + Duration::from_micros(350), pacer.burst() as u64 * BLOCK.0);
            }
            sent
        };
        assert_eq!([Duration::ZERO, Duration::from_millis(1)].map(sent_in_a_second), [2500, 10_000]);
    }

    #[test]
    fn writes_of_any_size_end_on_the_whole_unit_nearest_to_the_rate() {
        let total = |rate, write: u64| {
            let (mut pacer, mut total) = (Pacer::new(Moment(0), BitRate(rate), ByteCount(write), 1), 0);
            loop {
                let room = pacer.whole_room_before(Moment(1_000_000_000), 1024, Duration::from_millis(50));
                if room == 0 {
                    return total;
                }
                pacer.sent(pacer.due(), room.min(write));
                total += room.min(write);
            }
        };
        for write in [1024, 1448, 8948] {
            let totals =
                [100, 8 * 10_300, 8 * 11_000, 1_000_000].map(|rate| total(rate, write) as f64 / 1024.0);
            assert_eq!(totals, [1.0, 10.0, 11.0, 123.0]);
        }
    }

    #[test]
    fn a_fixed_burst_stays_as_it_is() {
        let mut pacer = Pacer::new(Moment(0), BitRate(100_000_000), BLOCK, 64).with_fixed_burst(2);
        pacer.keep_apart(Duration::from_millis(1));
        assert_eq!(pacer.burst(), 2);
    }

    #[test]
    fn a_stall_is_repaid_without_a_burst() {
        let sends = simulate(10_000, 3000, 0, 20_000_000);
        assert!(sends.windows(2).all(|pair| pair[1].0 - pair[0].0 >= 50_000 && pair[1].1 == 1));
        assert!((total(&sends) - 10_000.0).abs() <= 2.0);
    }

    #[test]
    fn a_long_stall_is_mostly_forgiven() {
        assert!((total(&simulate(10_000, 3000, 0, 450_000_000)) - 6000.0).abs() <= 2.0);
    }

    /// The share of the rate that is sent in five seconds, and the largest burst, with the core for only the first
    /// `running` microseconds of each `period`.
    fn with_a_share_of_the_core(running: i64, period: i64) -> (f64, usize) {
        let mut pacer = Pacer::new(Moment(0), BitRate(20_000_000), BLOCK, 64);
        let (mut now, mut sent, mut largest) = (0, 0, 0);
        while now < 5_000_000 + running - 1000 {
            let burst = pacer.burst();
            pacer.sent(Moment(now * 1000), burst as u64 * BLOCK.0);
            (sent, largest) = (sent + burst, largest.max(burst));
            now = (pacer.due().0 / 1000 + 1).max(now + 10);
            now += if now % period < running { 0 } else { period - now % period };
        }
        (sent as f64 * 500.0 / now as f64, largest)
    }

    #[test]
    fn a_sender_that_keeps_losing_its_core_holds_the_rate_with_the_bursts_that_it_needs() {
        for (running, period, most) in [(16_000, 20_000, 1), (4000, 20_000, 4), (25_000, 100_000, 4)] {
            let (share, largest) = with_a_share_of_the_core(running, period);
            assert!((0.995..1.001).contains(&share) && largest <= most, "{running}: {share}, {largest}");
        }
        // With a tenth of the time, some is forgiven before the bursts have grown.
        assert!(with_a_share_of_the_core(10_000, 100_000).0 > 0.98);
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 24, ..crate::seeded() })]
        #[test]
        fn the_rate_holds_to_a_thousandth(per_second in 2000u64..2_000_000, fixed in 500i64..6000, stall in 0i64..30_000_000) {
            let sent = total(&simulate(per_second, fixed, 50, stall));
            prop_assert!((sent / per_second as f64 - 1.0).abs() < 1e-3, "{}", sent);
        }
    }
}
