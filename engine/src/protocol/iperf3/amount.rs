//! Whether the amount that an iperf3 server is to send has come. In that protocol only the client ends a test.

use std::time::Duration;

use super::jobs::Streams;
use super::messages::StreamResult;
use crate::error::{Error, ErrorKind, Result};
use crate::plan::{TestPlan, Transport};
use crate::protocol::session::Session;
use crate::protocol::spec::StreamSpec;
use crate::report::Flow;
use crate::units::{ByteCount, Moment};

/// The shortest time between two looks at an amount that is nearly complete.
const CLOSEST_LOOK: Duration = Duration::from_millis(1);
/// The silence, beyond the pace's own gaps, after which nothing more is taken to be on its way.
const QUIET: Duration = Duration::from_millis(500);

/// The amount that the server is to send, if it is one.
pub(super) fn from_server(plan: &TestPlan, block: ByteCount) -> Option<ByteCount> {
    plan.length.bytes(block).filter(|_| plan.direction.server_sends())
}

/// What the receivers have found so far.
#[derive(Clone, Copy, Debug)]
pub(super) struct Receipt {
    /// With the warm-up's.
    pub bytes: ByteCount,
    /// Nothing that came before this is still unread.
    pub read_until: Moment,
    /// What the path may add to a silence.
    pub allowance: Duration,
}

impl Receipt {
    pub fn of(session: &Session) -> Self {
        let running = session.of_flow(Some(Flow::Receiving)).filter(|stream| stream.is_running());
        let read_until =
            running.map(|stream| stream.progress.waited_at.unwrap_or_default()).min().unwrap_or_default();
        Self {
            bytes: session.bytes_so_far(Some(Flow::Receiving)),
            read_until,
            allowance: session.path.allowance(),
        }
    }
}

#[derive(Debug)]
pub(super) struct AwaitedAmount {
    amount: ByteCount,
    /// The size of a datagram; zero on TCP.
    datagram: ByteCount,
    /// The end of the warm-up.
    zero: Moment,
    /// No sender that keeps its pace is done before this.
    earliest_end: Moment,
    /// Lost datagrams never add up to the amount, and a warm-up ends at another moment on each end.
    may_fall_short: bool,
    /// A ringperf server starts the amount after its own warm-up, and is left to send all of it. So is a mix.
    counts_here: bool,
    quiet_limit: Duration,
    omitted: ByteCount,
    heard: (ByteCount, Moment),
    /// A silence was taken for the end, without the server's word.
    guessed: bool,
}

impl AwaitedAmount {
    /// `None` unless the server sends an amount.
    pub fn of(plan: &TestPlan, streams: &Streams, start: Moment) -> Option<Self> {
        let (spec, block, ringperf) = (streams.spec(), streams.block, streams.peer_is_ringperf);
        let amount = from_server(plan, block)?;
        let (zero, udp) = (start + plan.omit, plan.transport == Transport::Udp);
        let seconds = spec.rate.map(|rate| amount.0 as f64 * 8.0 / rate.0 as f64 / f64::from(plan.streams));
        let paced = Duration::try_from_secs_f64(seconds.unwrap_or(0.0));
        // A real server sends the named block at once, and warms up for whole seconds.
        let (gap, omit) = if ringperf {
            (spec.gap(), plan.omit)
        } else {
            let gap = StreamSpec { block: Some(block), ..spec.clone() }.gap();
            (gap, Duration::from_secs_f64(plan.omit.as_secs_f64().ceil()))
        };
        Some(Self {
            amount,
            datagram: if udp { block } else { ByteCount(0) },
            zero,
            earliest_end: paced.map_or(Moment::NEVER, |paced| start + omit + paced),
            may_fall_short: udp || !plan.omit.is_zero(),
            counts_here: (plan.omit.is_zero() && plan.mix.is_none()) || !ringperf,
            quiet_limit: gap * 2 + QUIET,
            omitted: ByteCount(0),
            heard: (ByteCount(0), zero),
            guessed: false,
        })
    }

    /// Receivers do not say when an amount is complete, so the looks come closer together as that nears.
    pub fn next_look(&self, now: Moment, receipt: Receipt) -> Moment {
        let here = receipt.bytes.0.saturating_sub(self.omitted.0);
        let part_left = self.amount.0.saturating_sub(here) as f64 / here.max(1) as f64;
        let wait = now.since(self.zero).mul_f64(part_left.min(1.0) / 2.0);
        now.max(self.zero) + wait.max(now.since(self.heard.1) / 4).max(CLOSEST_LOOK)
    }

    /// `still_sending` is the server's word, if it gives one. A stall or an outage is as silent as the end.
    pub fn is_over(&mut self, now: Moment, receipt: Receipt, still_sending: Option<bool>) -> bool {
        if now < self.zero {
            self.omitted = receipt.bytes;
        }
        if receipt.bytes > self.heard.0 {
            self.heard = (receipt.bytes, now.max(self.zero));
        }
        let all_here = self.counts_here && receipt.bytes.0 - self.omitted.0 >= self.amount.0;
        let all_sent = still_sending.map_or(now >= self.earliest_end, |sending| !sending);
        let quiet = receipt.read_until.since(self.heard.1) > self.quiet_limit + receipt.allowance;
        let rest_is_lost = !all_here && self.may_fall_short && all_sent && quiet;
        self.guessed = rest_is_lost && still_sending.is_none();
        all_here || rest_is_lost
    }

    /// Whether a silence was taken for the end. Fails if the server's sending streams show that it was not.
    pub fn confirm<'a>(&self, senders: impl Iterator<Item = &'a StreamResult>) -> Result<bool> {
        // Datagrams that the server's own host dropped are in its count, and not in its bytes.
        let spent = |stream: &StreamResult| {
            let datagrams = stream.packets.unwrap_or(0).saturating_sub(stream.omitted_packets.unwrap_or(0));
            stream.bytes.max(datagrams.saturating_mul(self.datagram.0))
        };
        let sent = senders.map(spent).fold(0, u64::saturating_add);
        if !self.guessed || sent >= self.amount.0 {
            return Ok(self.guessed);
        }
        let message = format!(
            "the server went silent after {sent} of the {} bytes; a test by time outlasts such a pause",
            self.amount.0
        );
        Err(Error::new(ErrorKind::EndedEarly, message))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::{Direction, Length, Protocol, Rate};
    use crate::protocol::iperf3::parameters::streams_of;
    use crate::units::BitRate;

    fn at(millis: u64) -> Moment {
        Moment(0) + Duration::from_millis(millis)
    }

    /// 250 datagrams, which take 2 s, of which 100 have come after 0.8 s.
    fn partly_here() -> AwaitedAmount {
        let (mut plan, block) = (TestPlan::new(Protocol::Iperf3, "localhost"), ByteCount(1000));
        (plan.transport, plan.direction) = (Transport::Udp, Direction::Reverse);
        plan.length = Length::Bytes(ByteCount(250_000));
        (plan.block_size, plan.rate) = (Some(block), Some(Rate::Bits(BitRate(1_000_000))));
        let streams =
            Streams { peer_is_ringperf: true, ..streams_of(&plan, None, crate::wire::pattern::Seed(0)).0 };
        let mut awaited = AwaitedAmount::of(&plan, &streams, at(0)).unwrap();
        assert!(!is_over(&mut awaited, 800, 800, None));
        awaited
    }

    fn is_over(awaited: &mut AwaitedAmount, now: u64, read_until: u64, still_sending: Option<bool>) -> bool {
        let receipt =
            Receipt { bytes: ByteCount(100_000), read_until: at(read_until), allowance: Duration::ZERO };
        awaited.is_over(at(now), receipt, still_sending)
    }

    #[test]
    fn a_silence_is_the_end_only_once_the_server_can_be_done_and_the_receivers_have_looked() {
        let awaited = &mut partly_here();
        assert!(!is_over(awaited, 9000, 9000, Some(true)));
        assert!(!is_over(awaited, 1900, 1900, None));
        assert!(!is_over(awaited, 9000, 900, Some(false)));
        assert!(is_over(awaited, 1400, 1400, Some(false)));
        assert!(is_over(awaited, 2000, 2000, None));
    }

    #[test]
    fn a_wrong_guess_is_a_failure() {
        let mut awaited = partly_here();
        assert!(is_over(&mut awaited, 2000, 2000, None));
        let confirms = |bytes, packets| {
            awaited.confirm([StreamResult { bytes, packets, ..StreamResult::default() }].iter()).is_ok()
        };
        assert_eq!(
            [confirms(100_000, Some(100)), confirms(100_000, Some(250)), confirms(250_000, None)],
            [false, true, true]
        );
    }
}
