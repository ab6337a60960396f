//! One ringperf end's account of a stream, for the other: a list of numbers that later versions may lengthen.

use std::time::Duration;

use super::fields::{Fields, FieldsMut, MAGIC};
use crate::report::{CoreLoad, Counter, DatagramFigures, End, Evidence, Figures, HostReport, TcpFigures};
use crate::stats::Spread;
use crate::units::{BitRate, ByteCount, Seconds, Share};

/// A number in an account, by its place in the list. Times are nanoseconds, and shares are millionths.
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
}

const DELAY_BIAS: i64 = 1 << 59;
/// Three names of 15 bytes.
const NAME_ENTRIES: usize = 7;
/// With these, a UDP report just fits the 576 bytes that every IPv4 path carries.
const COUNTER_ENTRIES: usize = 11;
const COUNT_BITS: u32 = 48;
const MAX_COUNT: u64 = (1 << COUNT_BITS) - 1;
const ENTRIES: usize = Entry::Counters as usize + COUNTER_ENTRIES;
const UNKNOWN: u64 = u64::MAX;
/// Far above any real figure, and low enough that sums over every stream cannot overflow.
const MAX_VALUE: u64 = 1 << 60;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Account(pub [Option<u64>; ENTRIES]);

impl Default for Account {
    fn default() -> Self {
        Self([None; ENTRIES])
    }
}

impl Account {
    pub(crate) const LEN: usize = 8 + 8 * ENTRIES;

    pub(crate) fn get(&self, entry: Entry) -> Option<u64> {
        self.0[entry as usize]
    }

    pub(crate) fn set(&mut self, entry: Entry, value: impl Into<Option<u64>>) {
        self.0[entry as usize] = value.into();
    }

    pub(crate) fn from_list(numbers: impl IntoIterator<Item = Option<u64>>) -> Self {
        let mut account = Self::default();
        for (slot, number) in account.0.iter_mut().zip(numbers) {
            *slot = number.filter(|&number| number <= MAX_VALUE);
        }
        account
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut bytes = [MAGIC.to_be_bytes(), (ENTRIES as u32).to_be_bytes()].concat();
        bytes.extend(self.0.iter().flat_map(|number| number.unwrap_or(UNKNOWN).to_be_bytes()));
        bytes
    }

    /// The account that `bytes` start with, and the bytes after it.
    pub fn decode(bytes: &[u8]) -> Option<(Self, &[u8])> {
        if bytes.u32_at(0) != MAGIC {
            return None;
        }
        let (numbers, rest) = bytes.get(8..)?.split_at_checked((bytes.u32_at(4) as usize).checked_mul(8)?)?;
        Some((Self::from_list(numbers.chunks(8).map(|number| Some(number.u64_at(0)))), rest))
    }

    /// Makes an encoded account that was cut short a whole one of fewer numbers.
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
        let (for_names, for_counters) = self.0[Entry::Names as usize..].split_at_mut(NAME_ENTRIES);
        for (slot, number) in for_names.iter_mut().zip(names).chain(for_counters.iter_mut().zip(counters)) {
            *slot = Some(number);
        }
    }

    fn host(&self) -> Option<HostReport> {
        let (names, counters) = self.0[Entry::Names as usize..].split_at(NAME_ENTRIES);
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
    pub(crate) fn to_account(&self) -> Account {
        let (figures, evidence) = (&self.figures, &self.evidence);
        let mut account = Account::default();
        account.set(Entry::Bytes, figures.bytes.0);
        account.set(Entry::Duration, figures.duration().as_nanos() as u64);
        if let Some(datagrams) = figures.datagrams {
            account.set(Entry::Datagrams, datagrams.total);
            account.set(Entry::Lost, datagrams.lost);
            account.set(Entry::Reordered, datagrams.reordered);
            account.set(Entry::Duplicates, datagrams.duplicates);
            account.set(Entry::Jitter, datagrams.jitter.as_nanos() as u64);
        }
        account.set(Entry::Retransmits, figures.tcp.map(|tcp| tcp.retransmits));
        account.set(Entry::Rtt, figures.tcp.map(|tcp| tcp.rtt.as_nanos() as u64));
        if let Some(delay) = figures.delay {
            let biased = |time: Seconds| ((time.0 * 1e9) as i64).saturating_add(DELAY_BIAS) as u64;
            account.set(Entry::DelayCount, delay.count());
            account.set(Entry::DelayMean, biased(delay.mean()));
            account.set(Entry::DelayMin, biased(delay.min()));
            account.set(Entry::DelayMax, biased(delay.max()));
            account.set(Entry::DelayDeviation, (delay.deviation().0 * 1e9) as u64);
        }
        account.set_share(Entry::Busy, evidence.busy);
        account.set_share(Entry::Blocked, evidence.blocked);
        account.set(Entry::Drops, evidence.drops);
        account.set(Entry::DropWeight, evidence.drop_weight.map(|weight| (weight * 1e3) as u64));
        account.set(Entry::FixedBuffer, evidence.fixed_buffer.map(|size| size.0));
        account.set_share(Entry::WindowLimited, evidence.window_limited);
        account.set_share(Entry::BufferLimited, evidence.buffer_limited);
        account.set_share(Entry::Sending, evidence.sending);
        account.set(Entry::Core, evidence.core.map(|core| core as u64));
        account.set(Entry::PacingRate, evidence.pacing_rate.map(|rate| rate.0));
        account.set(Entry::ReceiveQueue, evidence.receive_queue);
        account.set(Entry::Resent, evidence.resent);
        self.host.iter().for_each(|host| account.set_host(host));
        account
    }

    pub(crate) fn from_account(account: &Account) -> Self {
        let count = |entry: Entry| account.get(entry).unwrap_or(0);
        let time = |entry: Entry| Duration::from_nanos(count(entry));
        let share = |entry: Entry| account.share(entry);
        let figures = Figures {
            end: time(Entry::Duration),
            bytes: ByteCount(count(Entry::Bytes)),
            datagrams: account.get(Entry::Datagrams).map(|total| DatagramFigures {
                total,
                lost: count(Entry::Lost).min(total),
                reordered: count(Entry::Reordered),
                duplicates: count(Entry::Duplicates),
                jitter: time(Entry::Jitter),
            }),
            tcp: account.get(Entry::Retransmits).map(|retransmits| {
                let rtt = time(Entry::Rtt);
                TcpFigures { retransmits, rtt, ..TcpFigures::default() }
            }),
            delay: account.get(Entry::DelayCount).map(|samples| {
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
            busy: share(Entry::Busy),
            blocked: share(Entry::Blocked),
            drops: account.get(Entry::Drops),
            drop_weight: account.get(Entry::DropWeight).map(|thousandths| thousandths as f64 / 1e3),
            fixed_buffer: account.get(Entry::FixedBuffer).map(ByteCount),
            window_limited: share(Entry::WindowLimited),
            buffer_limited: share(Entry::BufferLimited),
            sending: share(Entry::Sending),
            resent: account.get(Entry::Resent),
            core: account.core(Entry::Core),
            pacing_rate: account.get(Entry::PacingRate).map(BitRate),
            receive_queue: account.get(Entry::ReceiveQueue),
        };
        Self { figures, evidence, host: account.host().map(Box::new) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn a_longer_account_of_a_later_version_is_read() {
        let mut account = Account::default();
        account.set(Entry::Lost, 7);
        let mut bytes = account.encode();
        bytes[7] += 1;
        bytes.extend([1; 8 + 3]);
        assert_eq!(Account::decode(&bytes), Some((account, &[1u8; 3][..])));
        assert_eq!(Account::decode(&bytes[..40]), None);
    }

    #[test]
    fn the_first_release_reads_this_account_and_is_read() {
        const FIRST_LEN: usize = 8 + 8 * 22;
        const { assert!(Account::LEN <= 4 * FIRST_LEN && Entry::DelayDeviation as usize == 21) };
        let evidence = Evidence { drops: Some(3), core: Some(1), ..Evidence::default() };
        let mut bytes = End { evidence, host: Some(Box::default()), ..End::default() }.to_account().encode();
        Account::mend(&mut bytes[..FIRST_LEN + 5]);
        let end = End::from_account(&Account::decode(&bytes[..FIRST_LEN]).unwrap().0);
        assert_eq!((end.evidence.drops, end.evidence.core, end.host), (Some(3), None, None));
    }

    #[test]
    fn a_name_that_would_change_a_command_is_not_taken() {
        let host =
            HostReport { interface: "a;reboot".into(), qdisc: "\x1b[2J".into(), ..HostReport::default() };
        let end = End::from_account(&End { host: Some(Box::new(host)), ..End::default() }.to_account());
        assert_eq!(end.host.map(|host| (host.interface, host.qdisc)), Some(("NAME".into(), "NAME".into())));
    }

    proptest! {
        #![proptest_config(crate::seeded())]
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
            }));
            let bytes = End { host: host.clone(), ..End::default() }.to_account().encode();
            prop_assert_eq!(End::from_account(&Account::decode(&bytes).unwrap().0).host, host);
        }
    }
}
