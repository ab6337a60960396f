//! What the hosts' counters mean, in words, and the command to try for each.

use ringperf_engine::{Cause, Counter, DirectionReport, HostReport};

/// A core that gave interrupts less than this is not worth a line.
const NOTABLE_INTERRUPTS: f64 = 0.1;

/// What a counter's rise means, and a command to run on that host.
pub fn explain(counter: &Counter, host: &HostReport) -> (String, Option<String>) {
    let HostReport { interface: card, qdisc, qdisc_interface: queued_at, .. } = host;
    let shaped = qdisc == "netem" || host.counters.iter().any(|counter| counter.cause == Cause::Shaper);
    let unshape = format!("tc qdisc del dev {queued_at} root");
    let enlarge_ring = format!("ethtool -G {card} rx 4096");
    let (meaning, fix): (&str, &str) = match counter.cause {
        Cause::Qdisc if shaped => (&format!("{qdisc} on {queued_at} dropped packets"), &unshape),
        Cause::Qdisc => (
            &format!("{qdisc} on {queued_at} dropped packets that {card} could not take in time"),
            &format!(
                "ip link set {queued_at} txqueuelen 10000 && tc qdisc replace dev {queued_at} root pfifo_fast"
            ),
        ),
        Cause::Shaper => (&format!("a shaper on {queued_at} made packets wait"), &unshape),
        Cause::Transmit => (&format!("{card} could not send frames"), &format!("ethtool -G {card} tx 4096")),
        Cause::VethPeer => (
            &format!("the ring or the backlog at {card}'s other end was full"),
            "ethtool -K OTHER_END gro off",
        ),
        Cause::PauseReceived => (&format!("{card} was told to pause"), &format!("ethtool -A {card} rx off")),
        Cause::PauseSent => (&format!("{card} fell behind, and sent pause frames"), &enlarge_ring),
        Cause::Ring => (&format!("{card}'s ring was full"), &enlarge_ring),
        Cause::Receive => {
            (&format!("frames from {card} were dropped before IP"), &format!("ethtool -S {card}"))
        }
        Cause::Backlog => ("the backlog was full", "sysctl -w net.core.netdev_max_backlog=65536"),
        Cause::Budget => ("the softirq stopped with work left", "sysctl -w net.core.netdev_budget=1200"),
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
        Cause::SocketBuffer => ("a socket's buffer was full", "sysctl -w net.core.rmem_max=67108864"),
        Cause::SocketMemory => {
            ("UDP's memory was used up", "sysctl -w net.ipv4.udp_mem='786432 1048576 1572864'")
        }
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

/// Says so if several streams arrived on one receive queue, and so on one core.
pub fn shared_queue_line(direction: &DirectionReport) -> Option<String> {
    let counts = &direction.streams_per_receive_queue;
    let (most, all) = (counts.first().filter(|&&most| most > 1)?, counts.iter().sum::<u32>());
    let card = direction.receiving_host.as_ref().map_or("NAME", |host| &host.interface);
    let udp = direction.receiver.as_ref().is_some_and(|received| received.datagrams.is_some());
    // Many cards hash UDP by its addresses alone.
    let hash = if udp { format!(" and `ethtool -N {card} rx-flow-hash udp4 sdfn`") } else { String::new() };
    Some(format!(
        "receiving host: {most} of {all} streams arrived on one receive queue; try `ethtool -L {card} combined {all}`{hash}"
    ))
}
