//! What is measured.

use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// As fast as it goes.
    Flat,
    /// Gaps between datagrams, from a capture.
    Gaps,
    /// The rate's error, the loss and the CPU, at a set rate.
    Paced,
    ManyStreams,
    /// TCP, with this round trip.
    LongPath(Duration),
    /// From start to exit.
    Startup,
}

#[derive(Clone, Debug)]
pub struct Work {
    pub name: String,
    pub kind: Kind,
    /// The size of a datagram; `None` for TCP.
    pub datagram: Option<u64>,
    pub congestion: Option<&'static str>,
    pub bits_a_second: Option<u64>,
    pub length: Duration,
    pub streams: u32,
    pub mtu: u32,
    /// Each datagram crosses the link alone.
    pub alone: bool,
    pub reverse: bool,
}

impl Work {
    /// Whether their runs are compared, and so are to be neighbours in time. They need the same link.
    pub fn takes_turns_with(&self, next: &Self) -> bool {
        self.name == next.name
            || reverse_name(&self.name) == next.name
            || (self.kind, next.kind) == (Kind::ManyStreams, Kind::ManyStreams)
    }
}

pub const PACED_UDP: &str = "UDP paced at 10 Gbit/s";
pub const PACED_TCP: &str = "TCP paced at 10 Gbit/s";
pub const SLOW_UDP: &str = "UDP paced at 1 Mbit/s";
pub const STARTUP: &str = "--loopback -n 1M";

fn work(name: impl Into<String>, kind: Kind) -> Work {
    let name: String = name.into();
    Work {
        name,
        kind,
        datagram: None,
        congestion: None,
        bits_a_second: None,
        length: Duration::from_millis(250),
        streams: 1,
        mtu: 1500,
        alone: false,
        reverse: false,
    }
}

pub fn udp_name(size: u64, alone: bool) -> String {
    format!("UDP {size} B{}", if alone { " alone" } else { "" })
}

pub fn reverse_name(name: &str) -> String {
    format!("{name} reverse")
}

pub fn gaps_name(per_second: u64) -> String {
    format!("Gaps at {per_second} a second")
}

pub fn streams_name(streams: u32) -> String {
    format!("{streams} TCP streams")
}

pub fn all() -> Vec<Work> {
    let udp = |(size, alone, mtu): (u64, bool, u32)| Work {
        datagram: Some(size),
        alone,
        mtu,
        ..work(udp_name(size, alone), Kind::Flat)
    };
    let sizes = [
        (64, false, 1500),
        (1470, false, 1500),
        (64, true, 1500),
        (1470, true, 1500),
        (18, false, 1500),
        (8972, false, 9000),
        (18, true, 1500),
        (8972, true, 9000),
    ];
    let tcp = ["cubic", "bbr"]
        .map(|name| Work { congestion: Some(name), ..work(format!("TCP {name}"), Kind::Flat) });
    let forward: Vec<Work> = sizes.map(udp).into_iter().chain(tcp).collect();
    let reversed = |work: &Work| Work { name: reverse_name(&work.name), reverse: true, ..work.clone() };
    let mut works: Vec<Work> = forward.iter().flat_map(|work| [work.clone(), reversed(work)]).collect();
    works.retain(|work| !(work.reverse && work.alone && matches!(work.datagram, Some(18 | 8972))));
    let paced = |name: String, kind: Kind, rate: u64, seconds: u64| Work {
        datagram: Some(1470),
        bits_a_second: Some(rate),
        length: Duration::from_secs(seconds),
        ..work(name, kind)
    };
    works.extend(
        [1000, 10_000, 50_000].map(|count: u64| paced(gaps_name(count), Kind::Gaps, count * 1470 * 8, 2)),
    );
    works.extend([
        paced(PACED_UDP.into(), Kind::Paced, 10_000_000_000, 10),
        paced(SLOW_UDP.into(), Kind::Paced, 1_000_000, 2),
    ]);
    works.push(Work { datagram: None, ..paced(PACED_TCP.into(), Kind::Paced, 10_000_000_000, 2) });
    works.extend([10, 100, 1000].map(|streams: u32| Work {
        streams,
        length: Duration::from_secs(2),
        ..work(streams_name(streams), Kind::ManyStreams)
    }));
    works.extend([("UDP", Some(1470)), ("TCP", None)].map(|(name, datagram): (&str, Option<u64>)| Work {
        datagram,
        streams: 100,
        ..paced(format!("100 {name} streams paced at 100 Mbit/s"), Kind::Paced, 100_000_000, 2)
    }));
    for (millis, name) in [4, 40].into_iter().flat_map(|millis: u64| [(millis, "cubic"), (millis, "bbr")]) {
        let kind: Kind = Kind::LongPath(Duration::from_millis(millis));
        works.push(Work {
            congestion: Some(name),
            length: Duration::from_secs(3),
            ..work(format!("{millis} ms path, {name}"), kind)
        });
    }
    works.push(work(STARTUP, Kind::Startup));
    works
}
