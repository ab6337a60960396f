//! What the hosts' counters mean, in words, and the command to try for each. A command starts from a setting's present
//! value, and never lowers it. Where that is not known, the command only shows it.

use ringperf_engine::{CardSetting, Cause, Counter, DirectionReport, HostReport};

/// A core that gave interrupts less than this is not worth a line.
const NOTABLE_INTERRUPTS: f64 = 0.1;

/// What to do about a ring of `card`, which `ethtool -G` calls `name`. There is nothing once it is at its largest.
fn enlarge_ring(card: &str, name: &str, ring: Option<CardSetting>) -> String {
    match ring {
        Some(ring) if ring.present < ring.largest => format!("ethtool -G {card} {name} {}", ring.largest),
        Some(_) => String::new(),
        None => format!("ethtool -g {card}"),
    }
}

/// The shell of the host that runs it does the sum, such as `4 *`.
fn raise_sysctl(name: &str, sum: &str) -> String {
    format!("sysctl -w {name}=$(({sum} $(sysctl -n {name})))")
}

/// What a counter's rise means, and a command to run on that host.
pub fn explain(counter: &Counter, host: &HostReport) -> (String, Option<String>) {
    let HostReport { interface: card, qdisc, qdisc_interface: queued_at, .. } = host;
    let shaped = qdisc == "netem" || host.counters.iter().any(|counter| counter.cause == Cause::Shaper);
    let unshape = format!("tc qdisc del dev {queued_at} root");
    let larger_receive_ring = enlarge_ring(card, "rx", host.card.receive_ring);
    let too_slow = format!("{qdisc} on {queued_at} dropped packets that {card} could not take in time");
    let (meaning, fix): (&str, &str) = match counter.cause {
        Cause::Qdisc if shaped => (&format!("{qdisc} on {queued_at} dropped packets"), &unshape),
        // These take their limit from the interface. Replacing any other would lose its queues and its pacing.
        Cause::Qdisc if qdisc == "pfifo_fast" => (
            &too_slow,
            &format!(
                "ip link set {queued_at} txqueuelen $((10 * $(cat /sys/class/net/{queued_at}/tx_queue_len)))"
            ),
        ),
        Cause::Qdisc => (
            &format!("{too_slow}; send slower, or raise its limit"),
            &format!("tc -s qdisc show dev {queued_at}"),
        ),
        Cause::Shaper => (&format!("a shaper on {queued_at} made packets wait"), &unshape),
        Cause::Transmit => {
            (&format!("{card} could not send frames"), &enlarge_ring(card, "tx", host.card.transmit_ring))
        }
        Cause::VethPeer => (
            &format!("the ring or the backlog at {card}'s other end was full"),
            "ethtool -K OTHER_END gro off",
        ),
        Cause::PauseReceived => (&format!("{card} was told to pause"), &format!("ethtool -A {card} rx off")),
        Cause::PauseSent => (&format!("{card} fell behind, and sent pause frames"), &larger_receive_ring),
        Cause::Ring if larger_receive_ring.is_empty() => (
            &format!(
                "{card}'s ring was full, and is at its largest; more queues or a faster core empty it sooner"
            ),
            "",
        ),
        Cause::Ring => (&format!("{card}'s ring was full"), &larger_receive_ring),
        Cause::PortBuffer => (
            &format!(
                "the buffer of {card}'s port was full, as when its PCIe slot is too slow; a larger ring does not help"
            ),
            &format!("lspci -vv -s $(basename $(readlink /sys/class/net/{card}/device)) | grep LnkSta:"),
        ),
        Cause::InstanceLimit => (
            "the instance went past its own allowance at AWS, which queues or drops the rest; a larger type has more",
            "",
        ),
        Cause::Receive => {
            (&format!("frames from {card} were dropped before IP"), &format!("ethtool -S {card}"))
        }
        Cause::Backlog => ("the backlog was full", &raise_sysctl("net.core.netdev_max_backlog", "16 *")),
        Cause::Budget => {
            ("the softirq stopped with work left", &raise_sysctl("net.core.netdev_budget", "4 *"))
        }
        Cause::Ingress => (
            &format!("a filter on {queued_at} dropped packets"),
            &format!("tc -s filter show dev {queued_at} ingress"),
        ),
        Cause::BadFrame => (
            &format!("frames reached {card} damaged, as by a bad cable or optic"),
            &format!("ethtool -m {card}"),
        ),
        Cause::BadHeader | Cause::BadChecksum => ("packets were damaged on the way", ""),
        Cause::Reassembly => (
            "fragments were missing, or net.ipv4.ipfrag_high_thresh was reached; an -l that fits the MTU avoids both",
            "",
        ),
        Cause::Undelivered => {
            ("packets arrived and reached no socket, as when a firewall drops them", "nft list ruleset")
        }
        Cause::SocketBuffer => {
            ("a socket's buffer was full", &raise_sysctl("net.core.rmem_max", "67108864 +"))
        }
        Cause::SocketMemory => (
            "UDP's memory was used up",
            r#"sysctl -w net.ipv4.udp_mem="$(awk '{print 2*$1, 2*$2, 2*$3}' /proc/sys/net/ipv4/udp_mem)""#,
        ),
        _ => ("it rose during the test", ""),
    };
    (meaning.to_owned(), (!fix.is_empty()).then(|| fix.to_owned()))
}

fn host_lines(host: &HostReport) -> impl Iterator<Item = String> {
    let counters = host.counters.iter().map(|counter| {
        let (meaning, fix) = explain(counter, host);
        let fix = fix.map_or(String::new(), |fix| format!("; try `{fix}`"));
        format!("{} +{}: {meaning}{fix}", counter.name, counter.count)
    });
    let throttled = host.throttled.filter(|share| share.0 > 0.0).map(|share| {
        format!(
            "throttled by its CPU quota {:.0}% of the time; raise cpu.max, as `docker update --cpus` does",
            share.percent()
        )
    });
    let interrupts = host.interrupt_core.filter(|load| load.interrupts.0 >= NOTABLE_INTERRUPTS).map(|load| {
        let (busy, interrupts) = (load.busy.percent(), load.interrupts.percent());
        format!("core {} was busy {busy:.0}% of the time, {interrupts:.0}% with interrupts", load.core)
    });
    counters.chain(throttled).chain(interrupts)
}

/// A line for each thing that moved, at either end.
pub fn lines(direction: &DirectionReport) -> impl Iterator<Item = String> {
    [("sending", &direction.sending_host), ("receiving", &direction.receiving_host)].into_iter().flat_map(
        |(end, host)| host.iter().flat_map(host_lines).map(move |line| format!("{end} host: {line}")),
    )
}

/// What may give each of so many `streams` a receive queue of its own.
fn spreading_advice(host: Option<&HostReport>, streams: u32, udp: bool) -> String {
    let card = host.map_or("NAME", |host| &host.interface);
    let limits = host.map(|host| host.card).unwrap_or_default();
    let kinds = [("combined", limits.combined_queues), ("rx", limits.receive_queues)];
    let queues = kinds
        .into_iter()
        .filter_map(|(name, queues)| Some((name, queues?)))
        .max_by_key(|kind| kind.1.present);
    let mut advice = match queues {
        None => format!("`ethtool -l {card}` shows whether it can have more"),
        Some((name, CardSetting { present, largest, .. })) if present < streams.min(largest) => {
            format!("it has {present}, so try `ethtool -L {card} {name} {largest}`")
        }
        Some((_, queues)) if queues.present < streams => {
            format!("{card} can have no more than {}", queues.present)
        }
        Some((_, queues)) => format!("{card} has {}, and their ports hashed to the same one", queues.present),
    };
    // Many cards hash UDP by its addresses alone.
    if udp {
        advice += &format!("; `ethtool -N {card} rx-flow-hash udp4 sdfn` hashes UDP by its ports too");
    }
    advice
}

/// Says so if several streams arrived on one receive queue, and so on one core.
pub fn shared_queue_line(direction: &DirectionReport) -> Option<String> {
    let counts = &direction.streams_per_receive_queue;
    let (most, all) = (counts.first().filter(|&&most| most > 1)?, counts.iter().sum::<u32>());
    let udp = direction.receiver.as_ref().is_some_and(|received| received.datagrams.is_some());
    let advice = spreading_advice(direction.receiving_host.as_ref(), all, udp);
    Some(format!("receiving host: {most} of {all} streams arrived on one receive queue; {advice}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn advice_on_queues_never_lowers_their_number() {
        let advice = |present: u32, largest: u32| {
            let mut host = HostReport::default();
            (host.interface, host.card.combined_queues) = ("eth0".into(), CardSetting::new(present, largest));
            spreading_advice(Some(&host), 8, false)
        };
        assert_eq!(advice(32, 64), "eth0 has 32, and their ports hashed to the same one");
        assert_eq!(advice(2, 64), "it has 2, so try `ethtool -L eth0 combined 64`");
        assert_eq!(advice(4, 4), "eth0 can have no more than 4");
        assert!(advice(0, 0).starts_with("`ethtool -l eth0`"));
    }

    #[test]
    fn advice_on_a_ring_never_shrinks_it() {
        let advice =
            |present: u32, largest: u32| enlarge_ring("eth0", "rx", CardSetting::new(present, largest));
        assert_eq!(advice(1024, 8192), "ethtool -G eth0 rx 8192");
        assert_eq!(advice(8192, 8192), "");
        assert_eq!(advice(0, 0), "ethtool -g eth0");
    }
}
