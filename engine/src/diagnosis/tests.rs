use proptest::prelude::*;

use super::*;
use crate::protocol::packed::peer_stats::PeerStats;
use crate::report::Accuracy::{Estimate, Exact, LowerBound, UpperBound};
use crate::report::{
    Accuracy, CoreLoad, Counter, DatagramFigures, Evidence, Figures, HostReport, Limit, TcpFigures,
};
use crate::units::{ByteCount, Share};

/// An idle end of a second at 10 Mbit/s, whose host's counters stood still.
fn tcp() -> End {
    End {
        figures: Figures { end: Duration::from_secs(1), bytes: ByteCount(1_250_000), ..Figures::default() },
        evidence: Evidence { busy: Some(Share(0.1)), sending: Some(Share(1.0)), ..Evidence::default() },
        host: Some(Box::default()),
        ..End::default()
    }
}

/// The same, of 10,000 datagrams.
fn udp(lost: u64, drops: u64) -> End {
    let mut end = tcp().with(|evidence| evidence.drops = Some(drops));
    end.figures.bytes = ByteCount((10_000 - lost) * 125);
    end.figures.datagrams = Some(DatagramFigures { total: 10_000, lost, ..DatagramFigures::default() });
    end
}

impl End {
    fn with(mut self, change: impl FnOnce(&mut Evidence)) -> Self {
        change(&mut self.evidence);
        self
    }

    fn on(mut self, change: impl FnOnce(&mut HostReport)) -> Self {
        change(self.host.as_mut().unwrap());
        self
    }

    fn moved(self, name: &str, count: u64) -> Self {
        self.on(|host| host.counters.push(Counter::named(name, count).unwrap()))
    }

    fn busy(self, share: f64) -> Self {
        self.with(|evidence| evidence.busy = Some(Share(share)))
    }

    fn batches(self, weight: f64) -> Self {
        self.with(|evidence| evidence.drop_weight = Some(weight))
    }

    fn interrupted(self, core: usize, busy: f64, interrupts: f64) -> Self {
        let load = CoreLoad { core, busy: Share(busy), interrupts: Share(interrupts) };
        self.on(|host| host.interrupt_core = Some(load))
    }
}

fn judge_all(senders: &[End], receivers: &[End], asked: Option<u64>) -> DirectionReport {
    let ends: Vec<_> = senders.iter().zip(receivers).map(|(near, far)| (Some(near), Some(far))).collect();
    DirectionReport::judge(Flow::Sending, &ends, asked.map(BitRate), None)
}

fn judge(sender: End, receiver: End) -> DirectionReport {
    judge_all(&[sender], &[receiver], None)
}

/// The sender's, the path's and the receiver's share, and the limit.
fn verdict(sender: End, receiver: End) -> ([u64; 3], Limit) {
    let report = judge(sender, receiver);
    let split = report.loss.unwrap();
    ([split.sender, split.path, split.receiver].map(Option::unwrap), report.limit)
}

fn accuracy(sender: End, receiver: End) -> [Accuracy; 3] {
    let split = judge(sender, receiver).loss.unwrap();
    [split.sender_accuracy, split.path_accuracy, split.receiver_accuracy]
}

#[test]
fn only_what_the_sockets_counted_whole_is_exact() {
    assert_eq!(verdict(udp(0, 10), udp(500, 40)), ([10, 450, 40], Limit::Path));
    assert_eq!(accuracy(udp(0, 10), udp(500, 40)), [LowerBound, UpperBound, LowerBound]);
    assert_eq!(accuracy(udp(0, 10).moved("qdisc dropped", 99), udp(50, 40)), [Exact; 3]);
    assert_eq!(accuracy(udp(0, 0).moved("qdisc dropped", 50), udp(50, 0)), [Estimate, Estimate, LowerBound]);
    assert_eq!(accuracy(udp(0, 0), udp(3840, 96).batches(40.0)), [LowerBound, Estimate, Estimate]);
}

#[test]
fn a_qdisc_that_tells_no_socket_is_the_senders() {
    assert_eq!(
        verdict(udp(0, 0).moved("qdisc dropped", 247), udp(247, 0)),
        ([247, 0, 0], Limit::SenderQueue)
    );
    // The socket and the qdisc counted the same drops.
    assert_eq!(verdict(udp(0, 100).moved("qdisc dropped", 100), udp(400, 0)).0, [100, 300, 0]);
    let resending = udp(0, 0).moved("qdisc dropped", 100).with(|evidence| evidence.resent = Some(100));
    assert_eq!(verdict(resending, udp(400, 0)).0, [0, 400, 0]);
    let batched =
        udp(0, 0).batches(1.0).moved("qdisc dropped", 10).on(|host| host.qdisc_packets = Some(9600));
    assert_eq!(verdict(batched, udp(450, 0)).0, [400, 50, 0]);
}

#[test]
fn a_backlog_is_the_receivers_if_its_interface_dropped_too() {
    let overflowed = || udp(5000, 0).moved("softnet dropped", 5000);
    assert_eq!(verdict(udp(0, 0), overflowed()), ([0, 5000, 0], Limit::Path));
    let own = || overflowed().moved("rx_dropped", 5000);
    assert_eq!(verdict(udp(0, 0), own()), ([0, 0, 5000], Limit::ReceiverQueue));
    assert_eq!(
        verdict(udp(0, 5000).moved("veth tx_dropped", 5000), own()),
        ([0, 0, 5000], Limit::ReceiverQueue)
    );
}

#[test]
fn a_full_ring_is_a_hosts_and_is_counted_once() {
    let missed =
        udp(900, 0).moved("rx_missed_errors", 600).moved("rx_out_of_buffer", 600).moved("rx_dropped", 600);
    assert_eq!(verdict(udp(0, 0), missed.clone()), ([0, 300, 600], Limit::ReceiverQueue));
    let report = judge(udp(0, 0), missed.interrupted(5, 1.0, 0.9));
    assert_eq!((report.limit, report.limit_core), (Limit::ReceiverCore, Some(5)));
    assert_eq!(
        verdict(udp(0, 0).moved("veth tx_dropped", 900), udp(900, 0)),
        ([900, 0, 0], Limit::SenderQueue)
    );
}

#[test]
fn failed_reassembly_may_be_the_receivers_own_doing() {
    assert_eq!(judge(udp(0, 0), udp(900, 0).moved("IpReasmFails", 5400)).limit, Limit::Unknown);
}

#[test]
fn a_small_window_that_keeps_the_sender_busy_is_the_limit() {
    for busy in [0.78, 0.88] {
        let cramped = tcp().with(|evidence| evidence.fixed_buffer = Some(ByteCount(16 << 10)));
        assert_eq!(judge(tcp().busy(busy), cramped).limit, Limit::ReceiveWindow);
    }
}

#[test]
fn a_bad_checksum_is_damage_on_the_path() {
    let damaged = || udp(86, 84).moved("UdpInCsumErrors", 84).moved("IpInHdrErrors", 1);
    assert_eq!(verdict(udp(0, 0), damaged()), ([0, 86, 0], Limit::Path));
    assert_eq!(judge(udp(0, 0), damaged()).loss.unwrap().damaged, Some(85));
    // The first ones came before the host's counters were read.
    assert_eq!(verdict(udp(0, 0), udp(86, 86).moved("UdpInCsumErrors", 80)).0, [0, 86, 0]);
    // A short datagram is checked before it reaches the socket.
    let both = udp(300, 200).moved("UdpInCsumErrors", 100).moved("UdpRcvbufErrors", 200);
    assert_eq!(verdict(udp(0, 0), both), ([0, 100, 200], Limit::ReceiveWindow));
}

#[test]
fn dropped_batches_are_weighed() {
    assert_eq!(
        verdict(udp(0, 0), udp(3840, 96).batches(40.0).busy(0.95)),
        ([0, 0, 3840], Limit::ReceiverCore)
    );
}

#[test]
fn without_both_hosts_counters_no_one_is_blamed() {
    let report = judge(udp(0, 0), End { figures: udp(500, 0).figures, ..End::default() });
    assert_eq!((report.loss.unwrap().path, report.limit), (None, Limit::Unknown));
    assert_eq!(judge(udp(0, 0), End { host: None, ..udp(500, 0) }).limit, Limit::Unknown);
    assert_eq!(judge(End { host: None, ..udp(0, 0) }, udp(500, 0)).limit, Limit::Unknown);
    // A firewall's refusals are the sender's, and no queue's.
    assert_eq!(verdict(udp(0, 500), udp(500, 0)), ([500, 0, 0], Limit::Unknown));
}

#[test]
fn a_host_counts_once_for_all_its_streams() {
    let earlier = udp(0, 0).moved("qdisc dropped", 60);
    let later = udp(0, 0).moved("qdisc dropped", 100).on(|host| host.span = Duration::from_secs(1));
    let split = judge_all(&[later, earlier], &[udp(200, 0), udp(200, 0)], None).loss.unwrap();
    assert_eq!((split.sender, split.path), (Some(100), Some(300)));
}

#[test]
fn a_rate_is_reached_or_said_to_be_missed() {
    let at = |asked| judge_all(&[udp(0, 0).busy(0.99)], &[udp(0, 0)], Some(asked));
    let (reached, missed) = (at(10_000_000), at(20_000_000));
    assert_eq!((reached.limit, reached.missed_rate), (Limit::AskedRate, None));
    assert_eq!((missed.limit, missed.missed_rate), (Limit::SenderCore, Some(BitRate(20_000_000))));
}

#[test]
fn a_rate_is_not_missed_by_its_last_datagram() {
    let sent = |bytes| {
        let mut end = udp(0, 0);
        end.figures.bytes = ByteCount(bytes);
        let asked = ByteCount(4000).per(end.figures.duration());
        judge_all(&[end], &[udp(0, 0)], Some(asked.0)).missed_rate.is_none()
    };
    assert_eq!([2900, 1400].map(sent), [true, false]);
}

#[test]
fn a_shaper_is_told_from_a_full_link() {
    let blocked = || udp(0, 0).with(|evidence| evidence.blocked = Some(Share(0.9)));
    assert_eq!(judge(blocked(), udp(0, 0)).limit, Limit::Path);
    assert_eq!(judge(blocked().moved("qdisc overlimits", 900), udp(0, 0)).limit, Limit::SenderQueue);
    let paced =
        |share| udp(0, 0).moved("qdisc overlimits", 9).with(|evidence| evidence.blocked = Some(Share(share)));
    assert_eq!(
        [0.2, 0.0].map(|share| judge(paced(share), udp(0, 0)).limit),
        [Limit::SenderQueue, Limit::Unknown]
    );
    let retrying = udp(0, 0).busy(1.0).moved("qdisc overlimits", 900).moved("qdisc dropped", 900);
    assert_eq!(judge(retrying, udp(0, 0)).limit, Limit::SenderQueue);
    let full = |end: End| end.on(|host| host.link_use = Some(Share(0.99)));
    assert_eq!(verdict(full(udp(0, 0)).moved("qdisc dropped", 500), udp(500, 0)), ([500, 0, 0], Limit::Path));
    assert_eq!(judge(full(tcp()).busy(0.9), tcp()).limit, Limit::Path);
}

#[test]
fn the_kernels_pacing_is_the_limit_only_where_the_rate_meets_it() {
    let paced = |end: End, rate| end.with(|evidence| evidence.pacing_rate = Some(BitRate(rate)));
    assert_eq!(judge(paced(tcp(), 10_400_000), tcp()).limit, Limit::AskedRate);
    assert_eq!(judge(paced(tcp(), 50_000_000), tcp()).limit, Limit::Path);
    assert_eq!(judge(paced(udp(0, 0), 13_400_000), udp(0, 0)).limit, Limit::AskedRate);
    // Without fq, nothing paces UDP.
    assert_eq!(judge(paced(udp(0, 0), 1_000_000).busy(1.0), udp(0, 0)).limit, Limit::SenderCore);
}

#[test]
fn a_quota_is_named_at_the_end_that_it_held() {
    let throttled = |end: End, share| end.on(|host| host.throttled = Some(Share(share)));
    assert_eq!(judge(tcp(), throttled(tcp(), 0.7)).limit, Limit::ReceiverQuota);
    assert_eq!(judge(throttled(tcp(), 0.7).busy(1.0), throttled(tcp(), 0.2)).limit, Limit::SenderQuota);
    assert_eq!(judge(tcp(), throttled(tcp(), 0.01)).limit, Limit::Path);
    assert_eq!(judge(udp(0, 0), throttled(udp(500, 500), 0.7)).limit, Limit::ReceiverQuota);
    assert_eq!(judge(throttled(udp(0, 0), 0.7), udp(0, 0)).limit, Limit::SenderQuota);
}

#[test]
fn one_saturated_core_among_eight_is_named() {
    let idle: Vec<End> = (0..8).map(|core| tcp().with(|evidence| evidence.core = Some(core))).collect();
    let with_third = |change: fn(End) -> End| {
        let mut receivers = idle.clone();
        receivers[3] = End { host: None, ..change(receivers[3].clone()) };
        receivers[7].host = change(tcp()).host;
        let report = judge_all(&idle, &receivers, None);
        (report.limit, report.limit_core)
    };
    assert_eq!(with_third(|end| end), (Limit::Path, None));
    assert_eq!(with_third(|end| end.busy(0.99)), (Limit::ReceiverCore, Some(3)));
    assert_eq!(with_third(|end| end.interrupted(12, 1.0, 0.95)), (Limit::ReceiverCore, Some(12)));
    assert_eq!(with_third(|end| end.busy(0.55).interrupted(3, 1.0, 0.45)), (Limit::ReceiverCore, Some(3)));
    // Another program keeps this one busy.
    assert_eq!(with_third(|end| end.interrupted(12, 1.0, 0.05)), (Limit::Path, None));
}

#[test]
fn retransmissions_that_a_ring_caused_are_not_the_paths() {
    let mut sender = tcp();
    sender.figures.tcp = Some(TcpFigures { retransmits: 40, ..TcpFigures::default() });
    assert_eq!(judge(sender.clone(), tcp().moved("rx_missed_errors", 38)).limit, Limit::ReceiverQueue);
    assert_eq!(judge(sender, tcp().moved("rx_missed_errors", 2)).limit, Limit::Path);
}

#[test]
fn streams_are_counted_by_their_receive_queue() {
    let on = |queues: [Option<u64>; 4]| {
        let receivers = queues.map(|queue| tcp().with(|evidence| evidence.receive_queue = queue));
        judge_all(&receivers, &receivers, None).streams_per_receive_queue
    };
    assert_eq!(on([9, 8, 9, 9].map(Some)), [3, 1]);
    assert_eq!(on([Some(9), Some(9), None, None]), [0; 0]);
}

/// An end as a peer may describe it.
fn any_end() -> impl Strategy<Value = End> {
    let counter = (0u64..32, 0u64..3000).prop_map(|(code, count)| code << 48 | count);
    let number = prop_oneof![0u64..3000, counter, Just(1 << 60), 0u64..1 << 60];
    prop::collection::vec(prop::option::weighted(0.9, number), 51)
        .prop_map(|numbers| End::from_peer_stats(&PeerStats::from_list(numbers)))
}

proptest! {
    #![proptest_config(crate::seeded())]
    #[test]
    fn whatever_the_counters_say_the_shares_add_up_to_the_loss(
        streams in prop::collection::vec((any_end(), any_end()), 1..4),
    ) {
        let (senders, receivers): (Vec<End>, Vec<End>) = streams.into_iter().unzip();
        let report = judge_all(&senders, &receivers, None);
        if let Some(split) = report.loss {
            let lost = report.receiver.unwrap().datagrams.unwrap().lost;
            let shares = [split.sender, split.path, split.receiver];
            let known: u64 = shares.iter().flatten().sum();
            prop_assert!(known == lost || (known < lost && shares.contains(&None)), "{:?} of {}", split, lost);
            prop_assert!(split.path.is_none_or(|path| path >= split.damaged.unwrap_or(0)));
        }
    }
}
