//! What moved between two readings of a host's counters.

use std::time::Duration;

use crate::report::{Cause, CoreLoad, Counter, Flow, HostReport};
use crate::sys::counters::{Counts, Device, HostCounters, Qdisc, Traffic, without_queue};
use crate::units::Share;

/// Fewer ticks than this say nothing of a core's load.
const TELLING_TICKS: u64 = 10;
/// The checksum, the preamble and the gap of an Ethernet frame, which an interface does not count.
const FRAMING: f64 = 24.0;
/// A card that carries more than this of its speed is virtual, and made that speed up.
const CREDIBLE_USE: f64 = 1.05;

/// Some counters wrap at 32 bits, and a driver's start again when it resets its card.
fn rise(before: u64, after: u64) -> u64 {
    let wrapped = after < before && before >> 31 == 1;
    if wrapped { after + (1 << 32) - before } else { after.saturating_sub(before) }
}

/// A counter that several queues have is their sum.
fn moved(before: &Counts, after: &Counts) -> Vec<Counter> {
    let mut counters: Vec<Counter> = Vec::new();
    for (name, now) in after {
        let (Some(counter), Some((_, then))) =
            (Counter::named(without_queue(name), 0), before.iter().find(|(known, _)| known == name))
        else {
            continue;
        };
        match counters.iter_mut().find(|known| known.name == counter.name) {
            Some(known) => known.count += rise(*then, *now),
            None => counters.push(Counter { count: rise(*then, *now), ..counter }),
        }
    }
    counters
}

/// Where an interface and its driver have the same name, either may leave out drops that the other has.
fn moved_on(before: &Device, device: &Device) -> Vec<Counter> {
    let mut counters = moved(&before.counts, &device.counts);
    for own in moved(&before.driver_counts, &device.driver_counts) {
        match counters.iter_mut().find(|known| known.name == own.name) {
            Some(known) => known.count = known.count.max(own.count),
            None => counters.push(own),
        }
    }
    // Only ixgbe has this counter, which is its ring's. What it calls missed did not fit the port's buffer.
    if counters.iter().any(|counter| counter.name == "rx_no_dma_resources") {
        for missed in counters.iter_mut().filter(|counter| counter.name == "rx_missed_errors") {
            *missed = Counter::named("ixgbe rx_missed_errors", missed.count).unwrap_or(*missed);
        }
    }
    counters
}

/// The counters of a qdisc that was there at both times, as far as they moved.
fn qdisc_change(before: &Device, now: &Qdisc) -> Option<Qdisc> {
    let then = before.qdiscs.iter().find(|then| then.id == now.id && then.kind == now.kind)?;
    let (packets, bytes) =
        (rise(then.sent.packets, now.sent.packets), rise(then.sent.bytes.0, now.sent.bytes.0));
    let waiting = (now.backlog.0 as f64 * packets as f64 / bytes.max(1) as f64) as u64;
    Some(Qdisc {
        sent: Traffic { packets: packets + waiting, ..now.sent },
        dropped: rise(then.dropped, now.dropped),
        // Queues count other things as overlimits, such as each drop from a full fq_codel.
        overlimits: match now.kind.as_str() {
            "tbf" | "htb" | "hfsc" | "cake" | "cbs" => rise(then.overlimits, now.overlimits),
            _ => 0,
        },
        ..now.clone()
    })
}

/// What moved on one interface.
struct Change<'a> {
    device: &'a Device,
    counters: Vec<Counter>,
    qdiscs: Vec<Qdisc>,
    link_use: Option<f64>,
}

impl<'a> Change<'a> {
    fn of(before: &Device, device: &'a Device, flow: Flow, span: Duration) -> Self {
        let sends = flow == Flow::Sending;
        let mut qdiscs: Vec<Qdisc> =
            device.qdiscs.iter().filter_map(|now| qdisc_change(before, now)).collect();
        qdiscs.retain(|qdisc| qdisc.is_ingress != sends);
        let most = |pick: fn(&Qdisc) -> u64| qdiscs.iter().map(pick).max().unwrap_or(0);
        let dropped = if sends { "qdisc dropped" } else { "ingress dropped" };
        let mut counters = moved_on(before, device);
        counters.extend(Counter::named(dropped, most(|qdisc| qdisc.dropped)));
        counters.extend(Counter::named("qdisc overlimits", most(|qdisc| qdisc.overlimits)));
        counters.retain(|counter| counter.bears_on(flow));
        let (then, now) = if sends { (before.sent, device.sent) } else { (before.received, device.received) };
        let bytes = rise(then.bytes.0, now.bytes.0) as f64 + rise(then.packets, now.packets) as f64 * FRAMING;
        let link_use = device.speed.map(|speed| bytes * 8.0 / span.as_secs_f64() / speed.0 as f64);
        Self { device, counters, qdiscs, link_use: link_use.filter(|&share| share < CREDIBLE_USE) }
    }

    fn count(&self, name: &str) -> u64 {
        self.counters.iter().find(|counter| counter.name == name).map_or(0, |counter| counter.count)
    }
}

fn interrupt_core(before: &HostCounters, after: &HostCounters) -> Option<CoreLoad> {
    let pairs = before.cores.iter().zip(&after.cores).filter(|(then, now)| then.core == now.core);
    let loads = pairs.filter(|(then, now)| now.all >= then.all + TELLING_TICKS).map(|(then, now)| {
        let all = (now.all - then.all) as f64;
        let share = |before: u64, after: u64| (after.saturating_sub(before) as f64 / all).min(1.0);
        let (idle, interrupts) = (share(then.idle, now.idle), share(then.interrupts, now.interrupts));
        CoreLoad { core: now.core, busy: Share(1.0 - idle), interrupts: Share(interrupts) }
    });
    loads.max_by(|first, second| first.interrupts.0.total_cmp(&second.interrupts.0))
}

/// What bears on the streams of this `flow`.
pub(super) fn between(before: &HostCounters, after: &HostCounters, flow: Flow, span: Duration) -> HostReport {
    let changes = after.devices.iter().filter_map(|now| {
        Some(Change::of(before.devices.iter().find(|then| then.name == now.name)?, now, flow, span))
    });
    let changes: Vec<Change<'_>> = changes.collect();
    let lowest = || changes.iter().filter(|change| change.device.is_lowest);

    let mut counters = moved(&before.stack, &after.stack);
    for counter in changes.iter().flat_map(|change| &change.counters) {
        if counters.iter().all(|known| known.name != counter.name) {
            // A bond's counters are the sums of its cards'.
            let each = changes.iter().map(|change| change.count(counter.name));
            let count = each.fold(lowest().map(|change| change.count(counter.name)).sum(), u64::max);
            counters.push(Counter { count, ..*counter });
        }
    }
    // A bond adds up what its cards call missed, whatever that means to them.
    if counters.iter().any(|counter| counter.name == "ixgbe rx_missed_errors") {
        let of_cards = lowest().map(|change| change.count("rx_missed_errors")).sum();
        counters
            .iter_mut()
            .filter(|counter| counter.name == "rx_missed_errors")
            .for_each(|sum| sum.count = of_cards);
    }
    // The backlog is the whole host's; a drop of this interface's packet is in its `rx_dropped` too.
    let dropped_here = counters.iter().any(|counter| counter.cause == Cause::Receive && counter.count > 0);
    counters.retain(|counter| counter.count > 0 && (dropped_here || counter.cause != Cause::Backlog));
    counters.sort_by_key(|counter| std::cmp::Reverse(counter.count));

    let card = lowest().max_by_key(|change| change.counters.iter().map(|counter| counter.count).max());
    let qdiscs = changes.iter().flat_map(|change| change.qdiscs.iter().map(move |qdisc| (change, qdisc)));
    // Of a parent and a child that count the same drops, the child made them. netem holds without counting.
    let culprit = qdiscs
        .filter(|(_, qdisc)| qdisc.dropped + qdisc.overlimits > 0 || qdisc.kind == "netem")
        .filter(|(_, qdisc)| !matches!(qdisc.kind.as_str(), "mq" | "mqprio"))
        .max_by_key(|(_, qdisc)| (qdisc.dropped, !qdisc.is_root, qdisc.overlimits));
    let name = |name: Option<&String>| HostReport::safe_name(name.map_or(&[], |name| name.as_bytes()));
    let link_use = changes.iter().filter_map(|change| change.link_use).reduce(f64::max);
    HostReport {
        interface: name(card.map(|change| &change.device.name)),
        mtu: None,
        qdisc: name(culprit.map(|(_, qdisc)| &qdisc.kind)),
        qdisc_interface: name(culprit.map(|(change, _)| &change.device.name)),
        card: card.map(|change| change.device.limits).unwrap_or_default(),
        counters,
        throttled: before
            .throttled
            .zip(after.throttled)
            .map(|(then, now)| Share::of_time(now.saturating_sub(then), span)),
        link_use: link_use.map(|share| Share(share.min(1.0))),
        interrupt_core: interrupt_core(before, after),
        span,
        qdisc_packets: culprit.and_then(|(culprit, _)| {
            let peers = changes.iter().filter(|change| change.device.is_lowest == culprit.device.is_lowest);
            let roots = peers.flat_map(|change| &change.qdiscs).filter(|qdisc| qdisc.is_root);
            roots.map(|qdisc| qdisc.sent.packets).reduce(u64::saturating_add)
        }),
    }
}

#[cfg(test)]
#[path = "driver_counter_tests.rs"]
mod driver_tests;

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sys::counters::CoreTicks;
    use crate::units::{BitRate, ByteCount};

    /// A bond of two gigabit cards, after `time` seconds in which the second one was full.
    fn bond(time: u64) -> HostCounters {
        let counts =
            |counts: &[(&str, u64)]| counts.iter().map(|&(name, each)| (name.into(), each * time)).collect();
        let device = |name: &str, moved: &[(&str, u64)]| Device {
            name: name.into(),
            is_lowest: name != "bond0",
            counts: counts(moved),
            ..Device::default()
        };
        let sent = Traffic { packets: 81_274 * time, bytes: ByteCount(81_274 * 1514 * time) };
        let qdisc = |kind: &str, parent: u32, dropped: u64| Qdisc {
            kind: kind.into(),
            id: (0, parent),
            is_root: parent == 0,
            sent,
            dropped: dropped * time,
            overlimits: dropped * time,
            ..Qdisc::default()
        };
        let full = Device {
            speed: Some(BitRate(1_000_000_000)),
            sent,
            qdiscs: vec![qdisc("mq", 0, 247), qdisc("fq_codel", 1, 200), qdisc("fq_codel", 2, 47)],
            ..device("eth1", &[("rx_missed_errors", 70), ("rx_pause_ctrl_phy", 3), ("rx_packets", 999)])
        };
        let core = |core: usize, idle: u64, interrupts: u64| CoreTicks {
            core,
            all: 100 * time,
            idle: idle * time,
            interrupts: interrupts * time,
        };
        HostCounters {
            devices: vec![
                device("bond0", &[("rx_missed_errors", 75)]),
                full,
                device("eth0", &[("rx_missed_errors", 5)]),
            ],
            stack: counts(&[("softnet dropped", 9000)]),
            cores: (0..8)
                .map(|number| if number == 5 { core(5, 0, 75) } else { core(number, 90, 1) })
                .collect(),
            throttled: Some(Duration::from_millis(250 * time)),
        }
    }

    fn change(flow: Flow) -> (HostReport, Vec<(&'static str, u64)>) {
        let host = between(&bond(3), &bond(4), flow, Duration::from_secs(1));
        let counters = host.counters.iter().map(|counter| (counter.name, counter.count)).collect();
        (host, counters)
    }

    #[test]
    fn a_receiver_names_the_card_below_its_bond_and_the_busy_core() {
        let (host, counters) = change(Flow::Receiving);
        assert_eq!((&*host.interface, counters), ("eth1", vec![("rx_missed_errors", 75)]));
        assert_eq!(
            host.interrupt_core,
            Some(CoreLoad { core: 5, busy: Share(1.0), interrupts: Share(0.75) })
        );
        assert_eq!(host.throttled, Some(Share(0.25)));
    }

    #[test]
    fn a_sender_counts_a_drop_once_and_knows_a_full_link() {
        let (host, counters) = change(Flow::Sending);
        assert_eq!(counters, [("qdisc dropped", 247), ("rx_pause_ctrl_phy", 3)]);
        assert_eq!(
            (&*host.qdisc, &*host.qdisc_interface, host.qdisc_packets),
            ("fq_codel", "eth1", Some(81_274))
        );
        assert!(host.link_use.unwrap().0 > 0.999);
    }

    #[test]
    fn a_counter_may_wrap_or_start_again() {
        assert_eq!([rise(5, 9), rise(0xFFFF_FFFE, 3), rise(900, 2), rise(1 << 40, 2)], [4, 5, 0, 0]);
    }
}
