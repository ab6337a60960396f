//! What is measured.

use std::time::Duration;

use ringperf_testbed::Pair;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Link {
    Veth,
    /// A veth that each datagram crosses alone.
    Segmented,
    /// Frames cross one by one into a ring, which the receiving core polls and merges.
    Card(Card),
    /// This round trip, and no loss.
    Long(Duration),
    /// A round trip of 40 ms, on which bursts are dropped.
    Lossy,
}

/// What a card-like link has besides.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Card {
    Plain,
    /// An MTU of 9000.
    Jumbo,
    /// TCP's packets cross whole, as between cards with TSO and hardware GRO.
    Tso,
    /// The same with packets of up to 185 kB, over IPv6.
    BigTcp,
    /// Eight receive queues.
    Multiqueue,
}

/// What else wants the client's cores.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Neighbours {
    None,
    /// Four busy processes for each core.
    Busy,
    /// The same, and the client has a quota of a quarter of a core.
    BusyBesideQuota,
    /// They share a quota of one core with the client.
    BusyWithinQuota,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// One stream, as fast as it goes.
    Flat,
    /// The same, with a flag that changes the work.
    Flagged(Flag),
    /// Gaps between datagrams, from a capture.
    Gaps,
    /// The rate's error, the loss and the CPU, at a set rate.
    Paced,
    /// The loss at half of the highest rate.
    HalfRate,
    ManyStreams,
    /// Requests of 100 bytes, each answered before the next.
    Requests(Requests),
    /// From start to exit.
    Startup,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flag {
    Zerocopy,
    Streams,
    BothWays,
    Write(u64),
    Imix,
    Verify,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Requests {
    Tcp,
    Udp,
    Reconnect,
    BusyPoll,
}

#[derive(Clone, Debug)]
pub struct Work {
    pub name: String,
    pub kind: Kind,
    pub link: Link,
    /// The size of a datagram, or the mean of a mix; `None` for TCP.
    pub datagram: Option<u64>,
    /// It is set on the route. iperf3's own flag switches after connecting, which slows it.
    pub congestion: &'static str,
    pub bits_a_second: Option<u64>,
    /// Whole seconds, since the peers take nothing else.
    pub length: Duration,
    pub streams: u32,
    pub mtu: u32,
    pub reverse: bool,
    pub neighbours: Neighbours,
}

impl Work {
    /// Whether their runs are compared, and so are to be neighbours in time. They need the same link.
    pub fn takes_turns_with(&self, next: &Self) -> bool {
        self.name == next.name
            || reverse_name(&self.name) == next.name
            || (self.kind, next.kind) == (Kind::ManyStreams, Kind::ManyStreams)
    }

    pub fn is_on_card(&self) -> bool {
        matches!(self.link, Link::Card(_))
    }

    pub fn is_over_ipv6(&self) -> bool {
        self.link == Link::Card(Card::BigTcp)
    }

    /// The client's, and the server's.
    pub fn addresses(&self) -> [&'static str; 2] {
        if self.is_over_ipv6() { [Pair::CLIENT_V6, Pair::SERVER_V6] } else { [Pair::CLIENT, Pair::SERVER] }
    }

    pub fn is_far(&self) -> bool {
        matches!(self.link, Link::Long(_) | Link::Lossy)
    }
}

pub const PACED_UDP: &str = "UDP paced at 10 Gbit/s";
pub const SLOW_UDP: &str = "UDP paced at 12 Mbit/s";
pub const STARTUP: &str = "--loopback -n 1M";
/// The mean payload of frames of 64, 570 and 1518 bytes as 7:4:1.
const IMIX_PAYLOAD: u64 = 308;
const CARD: Link = Link::Card(Card::Plain);

fn work(name: impl AsRef<str>, kind: Kind, link: Link) -> Work {
    let place: &str = match link {
        Link::Card(Card::Plain) => "Card: ",
        Link::Card(Card::Jumbo) => "Jumbo: ",
        Link::Card(Card::Tso) => "TSO: ",
        Link::Card(Card::BigTcp) => "BIG TCP: ",
        Link::Card(Card::Multiqueue) => "8 queues: ",
        _ => "",
    };
    Work {
        name: format!("{place}{}", name.as_ref()),
        kind,
        link,
        datagram: None,
        congestion: "cubic",
        bits_a_second: None,
        length: Duration::from_secs(1),
        streams: 1,
        mtu: if link == Link::Card(Card::Jumbo) { 9000 } else { 1500 },
        reverse: false,
        neighbours: Neighbours::None,
    }
}

fn udp(size: u64, link: Link) -> Work {
    let name: String = format!("UDP {size} B{}", if link == Link::Segmented { " alone" } else { "" });
    Work { datagram: Some(size), mtu: if size > 1472 { 9000 } else { 1500 }, ..work(name, Kind::Flat, link) }
}

fn tcp(link: Link) -> [Work; 2] {
    ["cubic", "bbr"]
        .map(|congestion| Work { congestion, ..work(format!("TCP {congestion}"), Kind::Flat, link) })
}

fn paced(name: &str, kind: Kind, link: Link, rate: u64) -> Work {
    let datagram: Option<u64> = (!name.contains("TCP")).then_some(1470);
    Work { datagram, bits_a_second: Some(rate), length: Duration::from_secs(2), ..work(name, kind, link) }
}

pub fn reverse_name(name: &str) -> String {
    format!("{name} reverse")
}

pub fn streams_name(streams: u32) -> String {
    format!("{streams} TCP streams")
}

fn on_the_card() -> Vec<Work> {
    let flagged = |name: &str, flag: Flag| work(name, Kind::Flagged(flag), CARD);
    let mut works: Vec<Work> = tcp(CARD).into();
    works.extend([64, 1448].map(|size: u64| udp(size, CARD)));
    works.extend(
        [4, 16].map(|streams: u32| Work { streams, ..flagged(&streams_name(streams), Flag::Streams) }),
    );
    works.extend([
        flagged("TCP both ways", Flag::BothWays),
        flagged("TCP -Z", Flag::Zerocopy),
        Work { datagram: Some(IMIX_PAYLOAD), ..flagged("imix", Flag::Imix) },
        paced("TCP paced at 1 Gbit/s", Kind::Paced, CARD, 1_000_000_000),
    ]);
    works.extend([64, 1448].map(|size: u64| Work {
        datagram: Some(size),
        ..work(format!("UDP {size} B at half rate"), Kind::HalfRate, CARD)
    }));
    works
}

fn on_other_cards() -> Vec<Work> {
    let mut works: Vec<Work> =
        [Card::Jumbo, Card::Tso, Card::BigTcp].into_iter().flat_map(|card| tcp(Link::Card(card))).collect();
    let spread: Work = work(streams_name(4), Kind::Flagged(Flag::Streams), Link::Card(Card::Multiqueue));
    works.push(Work { streams: 4, ..spread });
    works
}

fn beside_neighbours() -> [Work; 3] {
    let hosts = [
        ("Busy host", Neighbours::Busy),
        ("Busy host, with a quota", Neighbours::BusyBesideQuota),
        ("Busy within a quota", Neighbours::BusyWithinQuota),
    ];
    hosts.map(|(host, neighbours)| Work {
        neighbours,
        length: Duration::from_secs(5),
        ..paced(&format!("{host}: UDP at 20 Mbit/s"), Kind::Paced, Link::Veth, 20_000_000)
    })
}

fn paced_on_veth() -> Vec<Work> {
    let gaps =
        |count: u64| paced(&format!("Gaps at {count} a second"), Kind::Gaps, Link::Veth, count * 1470 * 8);
    let rates = [
        (PACED_UDP, 10_000_000_000, 1),
        (SLOW_UDP, 12_000_000, 1),
        ("TCP paced at 1 Gbit/s", 1_000_000_000, 1),
        ("100 UDP streams paced at 100 Mbit/s", 100_000_000, 100),
        ("100 TCP streams paced at 100 Mbit/s", 100_000_000, 100),
    ];
    let steady =
        rates.map(|(name, rate, streams)| Work { streams, ..paced(name, Kind::Paced, Link::Veth, rate) });
    [1000, 10_000, 50_000].map(gaps).into_iter().chain(steady).collect()
}

pub fn all() -> Vec<Work> {
    let mut works: Vec<Work> = on_the_card();
    works.extend(on_other_cards());
    for forward in tcp(Link::Veth).into_iter().chain([64, 1470].map(|size: u64| udp(size, Link::Veth))) {
        let reversed: Work = Work { name: reverse_name(&forward.name), reverse: true, ..forward.clone() };
        works.extend([forward, reversed]);
    }
    works.extend([udp(8972, Link::Veth), udp(64, Link::Segmented), udp(1470, Link::Segmented)]);
    let flagged = |name: &str, flag: Flag| work(name, Kind::Flagged(flag), Link::Veth);
    works.extend([
        flagged("TCP -l 64", Flag::Write(64)),
        flagged("TCP -l 1K", Flag::Write(1024)),
        flagged("TCP --verify", Flag::Verify),
        Work { datagram: Some(1470), ..flagged("UDP --verify", Flag::Verify) },
    ]);
    works.extend(paced_on_veth());
    works.extend(beside_neighbours());
    works.extend([10, 100, 1000].map(|streams: u32| Work {
        streams,
        length: Duration::from_secs(2),
        ..work(streams_name(streams), Kind::ManyStreams, Link::Veth)
    }));
    let long: Link = Link::Long(Duration::from_millis(40));
    for (name, link, congestion) in
        [("40 ms", long, "cubic"), ("40 ms", long, "bbr"), ("Lossy 40 ms", Link::Lossy, "bbr")]
    {
        let length: Duration = Duration::from_secs(2);
        works.push(Work {
            congestion,
            length,
            ..work(format!("{name} path, {congestion}"), Kind::Flat, link)
        });
    }
    let requests = [
        ("TCP", Requests::Tcp),
        ("UDP", Requests::Udp),
        ("reconnecting", Requests::Reconnect),
        ("busy polling", Requests::BusyPoll),
    ];
    works.extend(
        requests.map(|(name, how)| work(format!("Requests, {name}"), Kind::Requests(how), Link::Veth)),
    );
    works.push(work(STARTUP, Kind::Startup, Link::Veth));
    works
}
