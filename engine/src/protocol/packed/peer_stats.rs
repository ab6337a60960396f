//! One ringperf end's statistics of a stream, for the other: a list of numbers.

use std::time::Duration;

use crate::plan::{MAX_SIZES, Tuning};
use crate::report::{
    CoreLoad, Counter, Damage, DatagramFigures, End, Evidence, Figures, HostReport, SizeCounts, TcpFigures,
};
use crate::stats::Spread;
use crate::units::{BitRate, ByteCount, Seconds, Share};
use crate::wire::fields::{Fields, FieldsMut, MAGIC};

/// A number in the peer statistics, by its place in the list. Times are nanoseconds, and shares are millionths.
#[derive(Clone, Copy, Debug)]
pub enum Entry {
    Bytes,
    Duration,
    Datagrams,
    Lost,
    Reordered,
    Duplicates,
    Jitter,
    Busy,
    Blocked,
    Drops,
    /// Thousandths of a datagram that one counted drop stands for; unknown when the count is exact.
    DropWeight,
    FixedBuffer,
    Retransmits,
    Rtt,
    WindowLimited,
    BufferLimited,
    Sending,
    DelayCount,
    /// These three are raised by [`DELAY_BIAS`], because a delay between two clocks can be negative.
    DelayMean,
    DelayMin,
    DelayMax,
    DelayDeviation,
    Core,
    PacingRate,
    ReceiveQueue,
    Resent,
    /// From here on it is the host's, which one stream of a direction carries for all.
    HostSpan,
    Throttled,
    LinkUse,
    InterruptCore,
    InterruptCoreBusy,
    Interrupts,
    QdiscPackets,
    /// The interface, the qdisc's interface and the qdisc's kind: ASCII with spaces between, seven bytes a number.
    Names,
    /// Each is a counter's code above [`COUNT_BITS`] bits of its count.
    Counters = Self::Names as isize + NAME_ENTRIES as isize,
    /// It has the form of a counter with the code [`TUNING_CODE`], which a version that has one here passes over.
    Tuning = Self::Counters as isize + COUNTER_ENTRIES as isize,
    /// From here on they are sent only by a test that has them.
    Damaged,
    /// On TCP an offset. On UDP the datagram's number from 1, or 0, above [`OFFSET_BITS`] bits of offset.
    DamagedAt,
    FirstOfMix = Self::DamagedAt as isize + Damage::PLACES as isize,
    ReceivedOfSize,
}

const DELAY_BIAS: i64 = 1 << 59;
/// Three names of 15 bytes.
const NAME_ENTRIES: usize = 7;
/// With these, a UDP report just fits the 576 bytes that every IPv4 path carries.
const COUNTER_ENTRIES: usize = 10;
const COUNT_BITS: u32 = 48;
const MAX_COUNT: u64 = (1 << COUNT_BITS) - 1;
const TUNING_CODE: u64 = 0xFFF;
const OFFSET_BITS: u32 = 16;
const USUAL_ENTRIES: usize = Entry::Damaged as usize;
const ENTRIES: usize = Entry::ReceivedOfSize as usize + MAX_SIZES;
const UNKNOWN: u64 = u64::MAX;
/// Far above any real figure, and low enough that sums over every stream cannot overflow.
const MAX_VALUE: u64 = 1 << 60;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PeerStats(pub [Option<u64>; ENTRIES]);

impl Default for PeerStats {
    fn default() -> Self {
        Self([None; ENTRIES])
    }
}

impl PeerStats {
    pub(crate) const LEN: usize = 8 + 8 * USUAL_ENTRIES;
    pub(crate) const MAX_LEN: usize = 8 + 8 * ENTRIES;

    /// The list as it is sent.
    pub(crate) fn numbers(&self) -> &[Option<u64>] {
        &self.0[..self.0.iter().rposition(Option::is_some).map_or(0, |last| last + 1).max(USUAL_ENTRIES)]
    }

    pub(crate) fn get(&self, entry: Entry) -> Option<u64> {
        self.0[entry as usize]
    }

    pub(crate) fn set(&mut self, entry: Entry, value: impl Into<Option<u64>>) {
        self.0[entry as usize] = value.into();
    }

    pub(crate) fn from_list(numbers: impl IntoIterator<Item = Option<u64>>) -> Self {
        let mut peer_stats = Self::default();
        for (slot, number) in peer_stats.0.iter_mut().zip(numbers) {
            *slot = number.filter(|&number| number <= MAX_VALUE);
        }
        peer_stats
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut bytes = [MAGIC.to_be_bytes(), (self.numbers().len() as u32).to_be_bytes()].concat();
        bytes.extend(self.numbers().iter().flat_map(|number| number.unwrap_or(UNKNOWN).to_be_bytes()));
        bytes
    }

    /// The peer statistics that `bytes` start with, and the bytes after them.
    pub fn decode(bytes: &[u8]) -> Option<(Self, &[u8])> {
        if bytes.u32_at(0) != MAGIC {
            return None;
        }
        let (numbers, rest) = bytes.get(8..)?.split_at_checked((bytes.u32_at(4) as usize).checked_mul(8)?)?;
        Some((Self::from_list(numbers.chunks(8).map(|number| Some(number.u64_at(0)))), rest))
    }

    /// Makes encoded peer statistics that were cut short a whole list of fewer numbers.
    pub(crate) fn mend(bytes: &mut [u8]) {
        if bytes.len() >= 8 && bytes.u32_at(0) == MAGIC {
            bytes.put_u32(4, bytes.u32_at(4).min(bytes.len() as u32 / 8 - 1));
        }
    }

    fn share(&self, entry: Entry) -> Option<Share> {
        self.get(entry).map(|millionths| Share((millionths as f64 / 1e6).min(1.0)))
    }

    fn set_share(&mut self, entry: Entry, share: Option<Share>) {
        self.set(entry, share.map(|share| (share.0 * 1e6) as u64));
    }

    fn core(&self, entry: Entry) -> Option<usize> {
        self.get(entry).and_then(|core| core.try_into().ok())
    }

    fn set_list(&mut self, first: Entry, numbers: impl Iterator<Item = u64>) {
        self.0[first as usize..].iter_mut().zip(numbers).for_each(|(slot, number)| *slot = Some(number));
    }

    fn list(&self, first: Entry, most: usize) -> impl Iterator<Item = u64> {
        self.0[first as usize..].iter().take(most).map_while(|&number| number)
    }

    fn set_damage(&mut self, damage: &Damage) {
        self.set(Entry::Damaged, damage.count);
        let places = damage.first.iter().take(Damage::PLACES);
        let number = |datagram: Option<u64>| datagram.map_or(0, |number| (number + 1) << OFFSET_BITS);
        self.set_list(Entry::DamagedAt, places.map(|place| number(place.datagram) | place.offset));
    }

    fn damage(&self) -> Option<Damage> {
        let (count, mut damage) = (self.get(Entry::Damaged)?, Damage::default());
        for place in self.list(Entry::DamagedAt, Damage::PLACES) {
            match self.get(Entry::Datagrams) {
                Some(_) => damage.record((place >> OFFSET_BITS).checked_sub(1), place % (1 << OFFSET_BITS)),
                None => damage.record(None, place),
            }
        }
        Some(Damage { count, ..damage })
    }

    fn set_host(&mut self, host: &HostReport) {
        self.set(Entry::HostSpan, host.span.as_nanos() as u64);
        self.set_share(Entry::Throttled, host.throttled);
        self.set_share(Entry::LinkUse, host.link_use);
        self.set(Entry::InterruptCore, host.interrupt_core.map(|load| load.core as u64));
        self.set_share(Entry::InterruptCoreBusy, host.interrupt_core.map(|load| load.busy));
        self.set_share(Entry::Interrupts, host.interrupt_core.map(|load| load.interrupts));
        self.set(Entry::QdiscPackets, host.qdisc_packets);
        let names = format!("{} {} {}", host.interface, host.qdisc_interface, host.qdisc);
        let names = names
            .as_bytes()
            .chunks(7)
            .map(|bytes| bytes.iter().fold(0, |all, &byte| all << 8 | u64::from(byte)));
        let counters =
            host.counters.iter().map(|counter| counter.code() << COUNT_BITS | counter.count.min(MAX_COUNT));
        let (for_names, for_counters) =
            self.0[Entry::Names as usize..Entry::Tuning as usize].split_at_mut(NAME_ENTRIES);
        for (slot, number) in for_names.iter_mut().zip(names).chain(for_counters.iter_mut().zip(counters)) {
            *slot = Some(number);
        }
    }

    fn host(&self) -> Option<HostReport> {
        let (names, counters) = self.0[Entry::Names as usize..Entry::Tuning as usize].split_at(NAME_ENTRIES);
        let names: Vec<u8> = names
            .iter()
            .flatten()
            .flat_map(|number| number.to_be_bytes())
            .filter(|&byte| byte != 0)
            .collect();
        let mut names = names.split(|&byte| byte == b' ');
        let mut name = || HostReport::safe_name(names.next().unwrap_or_default());
        let interrupt_core = || {
            let (busy, interrupts) = (self.share(Entry::InterruptCoreBusy)?, self.share(Entry::Interrupts)?);
            Some(CoreLoad { core: self.core(Entry::InterruptCore)?, busy, interrupts })
        };
        let counter = |number: &u64| Counter::from_code(number >> COUNT_BITS, number & MAX_COUNT);
        Some(HostReport {
            mtu: None,
            card: Default::default(),
            span: Duration::from_nanos(self.get(Entry::HostSpan)?),
            interface: name(),
            qdisc_interface: name(),
            qdisc: name(),
            counters: counters.iter().flatten().filter_map(counter).collect(),
            throttled: self.share(Entry::Throttled),
            link_use: self.share(Entry::LinkUse),
            interrupt_core: interrupt_core(),
            qdisc_packets: self.get(Entry::QdiscPackets),
        })
    }
}

impl End {
    pub(crate) fn to_peer_stats(&self) -> PeerStats {
        let (figures, evidence) = (&self.figures, &self.evidence);
        let mut peer_stats = PeerStats::default();
        peer_stats.set(Entry::Bytes, figures.bytes.0);
        peer_stats.set(Entry::Duration, figures.duration().as_nanos() as u64);
        if let Some(datagrams) = figures.datagrams {
            peer_stats.set(Entry::Datagrams, datagrams.total);
            peer_stats.set(Entry::Lost, datagrams.lost);
            peer_stats.set(Entry::Reordered, datagrams.reordered);
            peer_stats.set(Entry::Duplicates, datagrams.duplicates);
            peer_stats.set(Entry::Jitter, datagrams.jitter.as_nanos() as u64);
        }
        peer_stats.set(Entry::Retransmits, figures.tcp.map(|tcp| tcp.retransmits));
        peer_stats.set(Entry::Rtt, figures.tcp.map(|tcp| tcp.rtt.as_nanos() as u64));
        if let Some(delay) = figures.delay {
            let biased = |time: Seconds| ((time.0 * 1e9) as i64).saturating_add(DELAY_BIAS) as u64;
            peer_stats.set(Entry::DelayCount, delay.count());
            peer_stats.set(Entry::DelayMean, biased(delay.mean()));
            peer_stats.set(Entry::DelayMin, biased(delay.min()));
            peer_stats.set(Entry::DelayMax, biased(delay.max()));
            peer_stats.set(Entry::DelayDeviation, (delay.deviation().0 * 1e9) as u64);
        }
        peer_stats.set_share(Entry::Busy, evidence.busy);
        peer_stats.set_share(Entry::Blocked, evidence.blocked);
        peer_stats.set(Entry::Drops, evidence.drops);
        peer_stats.set(Entry::DropWeight, evidence.drop_weight.map(|weight| (weight * 1e3) as u64));
        peer_stats.set(Entry::FixedBuffer, evidence.fixed_buffer.map(|size| size.0));
        peer_stats.set_share(Entry::WindowLimited, evidence.window_limited);
        peer_stats.set_share(Entry::BufferLimited, evidence.buffer_limited);
        peer_stats.set_share(Entry::Sending, evidence.sending);
        peer_stats.set(Entry::Core, evidence.core.map(|core| core as u64));
        peer_stats.set(Entry::PacingRate, evidence.pacing_rate.map(|rate| rate.0));
        peer_stats.set(Entry::ReceiveQueue, evidence.receive_queue);
        peer_stats.set(Entry::Resent, evidence.resent);
        peer_stats.set(
            Entry::Tuning,
            evidence.tuning.map(|tuning| TUNING_CODE << COUNT_BITS | u64::from(tuning.0)),
        );
        self.host.iter().for_each(|host| peer_stats.set_host(host));
        self.damage.iter().for_each(|damage| peer_stats.set_damage(damage));
        if let Some(sizes) = &self.sizes {
            peer_stats.set(Entry::FirstOfMix, sizes.first);
            peer_stats.set_list(Entry::ReceivedOfSize, sizes.received.iter().copied());
        }
        peer_stats
    }

    pub(crate) fn from_peer_stats(peer_stats: &PeerStats) -> Self {
        let count = |entry: Entry| peer_stats.get(entry).unwrap_or(0);
        let time = |entry: Entry| Duration::from_nanos(count(entry));
        let share = |entry: Entry| peer_stats.share(entry);
        let figures = Figures {
            end: time(Entry::Duration),
            bytes: ByteCount(count(Entry::Bytes)),
            datagrams: peer_stats.get(Entry::Datagrams).map(|total| DatagramFigures {
                total,
                lost: count(Entry::Lost).min(total),
                reordered: count(Entry::Reordered),
                duplicates: count(Entry::Duplicates),
                jitter: time(Entry::Jitter),
            }),
            tcp: peer_stats.get(Entry::Retransmits).map(|retransmits| {
                let rtt = time(Entry::Rtt);
                TcpFigures { retransmits, rtt, ..TcpFigures::default() }
            }),
            delay: peer_stats.get(Entry::DelayCount).map(|samples| {
                let unbiased = |entry: Entry| Seconds((count(entry) as i64 - DELAY_BIAS) as f64 / 1e9);
                let [mean, min, max] = [Entry::DelayMean, Entry::DelayMin, Entry::DelayMax].map(unbiased);
                Spread::from_summary(
                    samples.min(1 << 44),
                    [mean, min, max, Seconds(time(Entry::DelayDeviation).as_secs_f64())],
                )
            }),
            ..Figures::default()
        };
        let evidence = Evidence {
            bypassed: None,
            drawn_rate: None,
            busy: share(Entry::Busy),
            blocked: share(Entry::Blocked),
            drops: peer_stats.get(Entry::Drops),
            drop_weight: peer_stats.get(Entry::DropWeight).map(|thousandths| thousandths as f64 / 1e3),
            fixed_buffer: peer_stats.get(Entry::FixedBuffer).map(ByteCount),
            window_limited: share(Entry::WindowLimited),
            buffer_limited: share(Entry::BufferLimited),
            sending: share(Entry::Sending),
            tuning: peer_stats
                .get(Entry::Tuning)
                .filter(|set| set >> COUNT_BITS == TUNING_CODE)
                .map(|set| Tuning(set as u16)),
            resent: peer_stats.get(Entry::Resent),
            core: peer_stats.core(Entry::Core),
            pacing_rate: peer_stats.get(Entry::PacingRate).map(BitRate),
            receive_queue: peer_stats.get(Entry::ReceiveQueue),
        };
        let received = peer_stats.list(Entry::ReceivedOfSize, MAX_SIZES).collect();
        let sizes = peer_stats.get(Entry::FirstOfMix).map(|first| SizeCounts { first, received });
        let host = peer_stats.host().map(Box::new);
        Self { figures, evidence, host, damage: peer_stats.damage(), sizes, ..Self::default() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn longer_peer_stats_of_a_later_version_are_read() {
        let mut peer_stats = PeerStats::default();
        peer_stats.set(Entry::Lost, 7);
        let mut bytes = peer_stats.encode();
        bytes[7] += 1;
        bytes.extend([&[0xFF; 8][..], &[1; 3]].concat());
        assert_eq!(PeerStats::decode(&bytes), Some((peer_stats, &[1u8; 3][..])));
        assert_eq!(PeerStats::decode(&bytes[..40]), None);
    }

    #[test]
    fn the_first_release_reads_these_peer_stats_and_is_read() {
        const FIRST_LEN: usize = 8 + 8 * 22;
        const { assert!(PeerStats::LEN <= 4 * FIRST_LEN && Entry::DelayDeviation as usize == 21) };
        const { assert!(Entry::HostSpan as usize == 26 && PeerStats::LEN == 416) };
        let evidence = Evidence { drops: Some(3), core: Some(1), ..Evidence::default() };
        let mut bytes =
            End { evidence, host: Some(Box::default()), ..End::default() }.to_peer_stats().encode();
        PeerStats::mend(&mut bytes[..FIRST_LEN + 5]);
        let end = End::from_peer_stats(&PeerStats::decode(&bytes[..FIRST_LEN]).unwrap().0);
        assert_eq!((end.evidence.drops, end.evidence.core, end.host), (Some(3), None, None));
    }

    #[test]
    fn a_name_that_would_change_a_command_is_not_taken() {
        let host =
            HostReport { interface: "a;reboot".into(), qdisc: "\x1b[2J".into(), ..HostReport::default() };
        let end = End::from_peer_stats(&End { host: Some(Box::new(host)), ..End::default() }.to_peer_stats());
        assert_eq!(end.host.map(|host| (host.interface, host.qdisc)), Some(("NAME".into(), "NAME".into())));
    }

    proptest! {
        #![proptest_config(crate::seeded())]
        #[test]
        fn damage_and_sizes_cross_whole(
            udp: bool,
            places in prop::collection::vec((prop::option::of(0u64..1 << 43), 0u64..65_507), 0..12),
            received in prop::collection::vec(0u64..1 << 50, 1..=MAX_SIZES),
        ) {
            let mut damage = Damage::none();
            places.into_iter().for_each(|(number, offset)| damage.record(number.filter(|_| udp), offset << if udp { 0 } else { 30 }));
            let figures = Figures { datagrams: udp.then(DatagramFigures::default), ..Figures::default() };
            let end = End { figures, damage: Some(damage), sizes: Some(SizeCounts { first: 7, received }), ..End::default() };
            let crossed = End::from_peer_stats(&PeerStats::decode(&end.to_peer_stats().encode()).unwrap().0);
            prop_assert_eq!((crossed.damage, crossed.sizes), (end.damage, end.sizes));
        }

        #[test]
        fn a_host_report_crosses_whole(
            names in prop::array::uniform3(prop::collection::vec(b'a'..=b'z', 0..=15)),
            counts in prop::collection::vec((0u64..30, 1..=MAX_COUNT), 0..=COUNTER_ENTRIES),
            core in 0usize..4096,
        ) {
            let [interface, qdisc_interface, qdisc] = names.map(|name| String::from_utf8(name).unwrap());
            let host = Some(Box::new(HostReport {
                span: Duration::from_millis(1500),
                interface,
                qdisc_interface,
                qdisc,
                counters: counts.into_iter().map(|(code, count)| Counter::from_code(code, count).unwrap()).collect(),
                throttled: Some(Share(0.75)),
                link_use: Some(Share(0.125)),
                interrupt_core: Some(CoreLoad { core, busy: Share(0.5), interrupts: Share(0.25) }),
                qdisc_packets: Some(9),
                ..HostReport::default()
            }));
            let bytes = End { host: host.clone(), ..End::default() }.to_peer_stats().encode();
            prop_assert_eq!(End::from_peer_stats(&PeerStats::decode(&bytes).unwrap().0).host, host);
        }
    }
}
