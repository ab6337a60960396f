//! What set the rate.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::loss;
use super::side::Side;
use crate::report::{Cause, Figures, Flow, HostReport, Limit, LossSplit};
use crate::units::ByteCount;

/// A thread or a core that works this much has no time to spare.
const SATURATED: f64 = 0.85;
/// A limit that held for this much of the time is the one to lift first.
const HELD_BACK: f64 = 0.3;
/// A paced sender waits for a shaper only as long as the time that it falls behind by.
const NOTICEABLY: f64 = 0.02;
/// A quota stops the whole process, so less of it tells.
const THROTTLED: f64 = 0.1;
/// A saturated core that gives interrupts this much is saturated by them.
const MOSTLY: f64 = 0.5;
/// Loss below this does not set the rate.
const SLIGHT_LOSS: f64 = 1e-3;
/// A shorter test is mostly its start, and says nothing of a limit.
const TELLING_TIME: Duration = Duration::from_millis(100);
/// A fixed buffer below this keeps its thread busy with waking up, so the buffer is the thing to change.
const SMALL_BUFFER: ByteCount = ByteCount(256 << 10);
/// The shares of the kernel's pacing rate that a stream which is held by it reaches.
const PACED: RangeInclusive<f64> = 0.8..=1.25;
/// Ethernet's, IPv4's and UDP's, which fq counts against the pacing rate.
const DATAGRAM_HEADERS: f64 = 42.0;
const USUAL_SEGMENT: f64 = 1448.0;

/// A limit, and the core's number if it is a core.
type Verdict = (Limit, Option<usize>);

fn when(holds: bool, limit: Limit) -> Option<Verdict> {
    holds.then_some((limit, None))
}

impl Side<'_> {
    fn throttled(&self) -> f64 {
        self.host.and_then(|host| host.throttled).map_or(0.0, |share| share.0)
    }

    fn quota(&self) -> Option<Verdict> {
        let limit = if self.flow == Flow::Sending { Limit::SenderQuota } else { Limit::ReceiverQuota };
        when(self.throttled() > THROTTLED, limit)
    }

    fn core(&self, number: Option<usize>) -> Verdict {
        (if self.flow == Flow::Sending { Limit::SenderCore } else { Limit::ReceiverCore }, number)
    }

    /// The busiest thread, however idle the others are.
    fn saturated_thread(&self) -> Option<Verdict> {
        let threads = self.evidence().filter_map(|evidence| Some((evidence.busy?.0, evidence.core)));
        let (busy, core) = threads.max_by(|first, second| first.0.total_cmp(&second.0))?;
        (busy > SATURATED).then(|| self.core(core))
    }

    /// A core that interrupts fill, alone or with the streams that are pinned to it.
    fn saturated_by_interrupts(&self) -> Option<Verdict> {
        let load = self.host?.interrupt_core.filter(|load| load.busy.0 > SATURATED)?;
        let pinned = self.evidence().filter(|evidence| evidence.core == Some(load.core));
        let streams: f64 = pinned.filter_map(|evidence| Some(evidence.busy?.0)).sum();
        let interrupts = load.interrupts.0;
        (interrupts > MOSTLY || (interrupts > HELD_BACK && interrupts + streams > SATURATED))
            .then(|| self.core(Some(load.core)))
    }

    fn has_small_buffer(&self) -> bool {
        self.evidence().any(|end| end.fixed_buffer.is_some_and(|size| size < SMALL_BUFFER))
    }

    /// What held back a receiver that could not take more.
    fn overrun(&self) -> Option<Verdict> {
        self.quota()
            .or_else(|| when(self.has_small_buffer(), Limit::ReceiveWindow))
            .or_else(|| self.saturated_thread())
            .or_else(|| self.saturated_by_interrupts())
            .or(Some((Limit::ReceiveWindow, None)))
    }

    /// The path would take more than a small fixed send buffer holds. The kernel's own timer misses
    /// this when the whole buffer is in flight at once.
    fn has_unused_congestion_window(&self) -> bool {
        self.ends.iter().any(|end| {
            let sizes = end.evidence.fixed_buffer.zip(end.figures.tcp);
            sizes.is_some_and(|(buffer, tcp)| buffer < SMALL_BUFFER.min(tcp.congestion_window))
        })
    }

    /// netem counts no overlimits, and is there to hold packets back.
    fn is_shaped(&self) -> bool {
        self.count(Cause::Shaper) > 0 || self.host.is_some_and(|host| host.qdisc == "netem")
    }
}

pub(super) struct Case<'a> {
    pub senders: &'a Side<'a>,
    pub receivers: &'a Side<'a>,
}

impl Case<'_> {
    /// `reached` says whether the asked rate was.
    pub fn limit(&self, loss: Option<LossSplit>, reached: Option<bool>) -> Verdict {
        let sums = || self.senders.sum.iter().chain(&self.receivers.sum);
        let lossy = self.receivers.datagrams().filter(|counts| counts.loss().0 > SLIGHT_LOSS);
        let verdict = match loss.zip(lossy) {
            Some((split, counts)) => self.of_loss(split, counts.lost),
            None if reached == Some(true) => Some((Limit::AskedRate, None)),
            None if sums().all(|figures| figures.duration() < TELLING_TIME) => None,
            None if sums().any(|figures| figures.datagrams.is_some()) => self.cap().or_else(|| self.of_udp()),
            None => self.cap().or_else(|| self.of_tcp()),
        };
        verdict.unwrap_or((Limit::Unknown, None))
    }

    /// A known ceiling that the traffic met: the kernel's pacing, or a card's speed.
    fn cap(&self) -> Option<Verdict> {
        let pacing = self.senders.total(|evidence| Some(evidence.pacing_rate?.0 as f64));
        let moved: Option<&Figures> = self.receivers.sum.as_ref().or(self.senders.sum.as_ref());
        let paced = pacing.zip(moved).is_some_and(|(pacing, moved)| {
            let headers = moved.datagrams.map_or(0.0, |counts| counts.received() as f64 * DATAGRAM_HEADERS);
            PACED
                .contains(&((moved.bytes.0 as f64 + headers) * 8.0 / moved.duration().as_secs_f64() / pacing))
        });
        let full = self.senders.host.into_iter().chain(self.receivers.host).any(HostReport::link_was_full);
        when(paced, Limit::AskedRate).or(when(full, Limit::Path))
    }

    fn of_loss(&self, split: LossSplit, lost: u64) -> Option<Verdict> {
        let Self { senders, receivers } = self;
        let (at_sender, at_receiver) = (split.sender.unwrap_or(0), split.receiver.unwrap_or(0));
        let elsewhere = lost - at_sender - at_receiver;
        if at_receiver > at_sender.max(elsewhere) {
            if loss::is_before_sockets(receivers, at_receiver) {
                return receivers.saturated_by_interrupts().or(Some((Limit::ReceiverQueue, None)));
            }
            receivers.overrun()
        } else if at_sender > elsewhere {
            // A firewall refuses sends too, and moves none of these.
            let queued = senders.count(Cause::Qdisc) + loss::transmit_drops(senders, receivers) > 0;
            self.cap().or(when(queued, Limit::SenderQueue))
        } else {
            // Only a host that has read its own counters can say that the loss was not its own.
            let both_looked = senders.host.is_some() && receivers.host.is_some() && split.path.is_some();
            // A receiver whose memory for fragments is full counts those that it drops as it does those that never came.
            let cleared = both_looked && receivers.count(Cause::Reassembly) <= lost / 2;
            self.cap().or(when(cleared || split.damaged > Some(lost / 2), Limit::Path))
        }
    }

    fn of_udp(&self) -> Option<Verdict> {
        let senders = self.senders;
        let blocked = |level: f64| senders.exceeds(|evidence| evidence.blocked, level);
        // A sender that a shaper refuses may be busy with trying again.
        let shaped = senders.is_shaped() && (blocked(NOTICEABLY) || senders.count(Cause::Qdisc) > 0);
        senders
            .quota()
            .or_else(|| when(shaped, Limit::SenderQueue))
            .or_else(|| senders.saturated_thread().filter(|_| !blocked(HELD_BACK)))
            .or_else(|| senders.saturated_by_interrupts())
            .or_else(|| when(blocked(HELD_BACK), Limit::Path))
    }

    fn of_tcp(&self) -> Option<Verdict> {
        let Self { senders, receivers } = self;
        let held = |pick| senders.exceeds(pick, HELD_BACK);
        let by_window = held(|evidence| evidence.window_limited);
        let by_buffer = held(|evidence| evidence.buffer_limited) || senders.has_unused_congestion_window();
        let always_sending = senders.exceeds(|evidence| evidence.sending, SATURATED)
            && senders.evidence().all(|evidence| evidence.fixed_buffer.is_none());
        let sender_is_busy = senders.saturated_by_interrupts().is_some()
            || senders.evidence().any(|evidence| evidence.busy.is_some_and(|busy| busy.0 > MOSTLY));
        let more_throttled = if senders.throttled() > receivers.throttled() { senders } else { receivers };
        more_throttled
            .quota()
            .or_else(|| receivers.overrun().filter(|_| by_window))
            .or_else(|| when(by_buffer, Limit::SendBuffer))
            // A small window keeps a near sender so busy with acknowledgements that it seldom waits for one.
            .or_else(|| when(sender_is_busy && receivers.has_small_buffer(), Limit::ReceiveWindow))
            .or_else(|| senders.saturated_thread())
            .or_else(|| receivers.saturated_thread())
            .or_else(|| receivers.saturated_by_interrupts())
            .or_else(|| senders.saturated_by_interrupts())
            .or_else(|| when(self.explains_retransmits(loss::queue_drops(receivers)), Limit::ReceiverQueue))
            .or_else(|| {
                when(self.explains_retransmits(loss::transmit_drops(senders, receivers)), Limit::SenderQueue)
            })
            .or_else(|| when(always_sending, Limit::Path))
    }

    /// Whether TCP lost enough to slow it, and most of that to these drops.
    fn explains_retransmits(&self, drops: u64) -> bool {
        self.senders.sum.as_ref().is_some_and(|sent| {
            let retransmits = sent.tcp.map_or(0.0, |tcp| tcp.retransmits as f64);
            retransmits > sent.bytes.0 as f64 / USUAL_SEGMENT * SLIGHT_LOSS
                && drops as f64 > retransmits * MOSTLY
        })
    }
}
