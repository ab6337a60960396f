//! The command lines of each contender.

use std::fmt::Display;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use ringperf_engine::{Technique, Tuning};
use ringperf_testbed::Pair;

use super::contender::{Contender, Family, Variant};
use super::works::{Flag, Kind, Requests, Work};

pub const PORT: u16 = 5001;

/// A program, and its arguments.
pub type CommandLine = (PathBuf, String);

fn flag(name: &str, value: Option<impl Display>) -> String {
    value.map_or(String::new(), |value| format!("{name} {value}"))
}

/// The flags that every kind of iperf has.
fn iperf_client(family: Family, work: &Work, seconds: f64) -> String {
    // iperf 2.1 refuses `-b 0`.
    let unlimited: u64 = if family == Family::Iperf2 { 100_000_000_000 } else { 0 };
    let size: Option<u64> = match work.kind {
        Kind::Flagged(Flag::Write(size)) => Some(size),
        Kind::Flagged(Flag::Imix) if matches!(family, Family::Ringperf(_)) => None,
        _ => work.datagram,
    };
    format!(
        "-c {} -p {PORT} -t {seconds} -P {} {} {} {} {}",
        work.addresses()[1],
        work.streams,
        if work.datagram.is_some() { "-u" } else { "" },
        flag("-l", size),
        flag("-b", work.bits_a_second.or(work.datagram.map(|_| unlimited))),
        if work.reverse { "-R" } else { "" },
    )
}

fn ringperf(variant: Variant, work: &Work, client: &str) -> [String; 2] {
    // A long path stands for one between two hosts, where a TCP receiver does not nap.
    let is_left_out = |technique: Technique| {
        matches!(variant, Variant::Without(left) if left == technique)
            || (work.is_far() && technique == Technique::Naps)
    };
    let mut both: String = match variant {
        Variant::Backend(name) => format!("--backend {name}"),
        Variant::Spin(when) => format!("--spin {when}"),
        _ if Tuning::AUTO.iter().any(is_left_out) => {
            let others =
                Tuning::AUTO.iter().filter(|&technique| !is_left_out(technique) && !technique.is_retired());
            format!("--tuning {}", others.map(Technique::name).collect::<Vec<&str>>().join(","))
        }
        _ => String::new(),
    };
    let own: String = match work.kind {
        _ if variant == Variant::XdpSender => "--backend xdp".into(),
        Kind::Flagged(Flag::Zerocopy) => "--zerocopy".into(),
        Kind::Flagged(Flag::BothWays) => "--full-duplex".into(),
        Kind::Flagged(Flag::Imix) => "--frame-sizes imix".into(),
        Kind::Flagged(Flag::Verify) => "--verify".into(),
        Kind::Requests(how) => {
            both += if how == Requests::BusyPoll { "--busy-poll" } else { "" };
            let kind: &str = match how {
                Requests::Udp => "-u",
                Requests::Reconnect => "--reconnect",
                // The peers do not ask for an acknowledgement of each request and each reply.
                Requests::Tcp | Requests::BusyPoll => "--bounceback-no-quickack",
            };
            format!("--bounceback --bounceback-period 0 {kind}")
        }
        _ => String::new(),
    };
    let family: &str = if work.is_over_ipv6() { "-V" } else { "" };
    [format!("-s --any {family} {both}"), format!("{client} {own} {both} -J -i 0")]
}

fn iperf3(tuned: bool, work: &Work, client: &str) -> [String; 2] {
    let tuning: &str = match (tuned, work.datagram) {
        (true, Some(_)) => "--gsro -w 4M",
        (true, None) => "-Z --skip-rx-copy -l 1M",
        (false, _) if work.kind == Kind::Flagged(Flag::Zerocopy) => "-Z",
        (false, _) => "",
    };
    let both_ways: &str = if work.kind == Kind::Flagged(Flag::BothWays) { "--bidir" } else { "" };
    [format!("-s -p {PORT}"), format!("{client} {tuning} {both_ways} -J")]
}

/// The program beside `tcp_stream` that does this work, and both ends' arguments.
fn neper(work: &Work, seconds: f64) -> (&'static str, [String; 2]) {
    let (program, flags): (&str, String) = match work.kind {
        Kind::Requests(Requests::Udp) => ("udp_rr", "-Q 100 -R 100".into()),
        Kind::Requests(Requests::Reconnect) => ("tcp_crr", "-Q 100 -R 100".into()),
        Kind::Requests(_) => ("tcp_rr", "-Q 100 -R 100".into()),
        kind => {
            let both_ways: &str = if kind == Kind::Flagged(Flag::BothWays) { "-r -w" } else { "" };
            ("tcp_stream", format!("-B 1048576 --skip-rx-copy {both_ways}"))
        }
    };
    let family: &str = if work.is_over_ipv6() { "-6" } else { "" };
    let both: String = format!("{family} -C {PORT} -F {} -l {seconds} --logtostderr {flags}", work.streams);
    let rate: String = flag("-m", work.bits_a_second.map(|rate| rate / 8));
    (program, [both.clone(), format!("{both} -c -H {} {rate}", work.addresses()[1])])
}

/// The server's, and the client's.
pub fn of(contender: &Contender, work: &Work) -> [CommandLine; 2] {
    let seconds: f64 = work.length.as_secs_f64();
    let iperf: String = iperf_client(contender.family, work, seconds);
    let mut sibling: Option<&str> = None;
    let [server, client]: [String; 2] = match contender.family {
        Family::Ringperf(variant) => ringperf(variant, work, &iperf),
        Family::Iperf2 => [format!("-s {} -y C", if work.datagram.is_some() { "-u" } else { "" }), iperf],
        Family::Iperf3 { tuned } => iperf3(tuned, work, &iperf),
        Family::Ringperf3 => iperf3(false, work, &iperf),
        Family::Neper => {
            let (program, arguments) = neper(work, seconds);
            sibling = Some(program);
            arguments
        }
        Family::Sockperf => {
            let both: String = format!("--tcp -i {} -p {PORT} --nonblocked --uc-reuseaddr", Pair::SERVER);
            [format!("server {both}"), format!("ping-pong {both} -m 100 -t {seconds} --full-rtt")]
        }
        Family::Ceiling(sender, receiver) => {
            let server: SocketAddr = SocketAddr::new(work.addresses()[1].parse().expect("an address"), PORT);
            let both: String = format!("{server} {}", flag("--datagram", work.datagram));
            let rate: String = flag("--rate", work.bits_a_second);
            [
                format!("ceiling {receiver} {both}"),
                format!("ceiling {sender} {both} --seconds {seconds} {rate}"),
            ]
        }
    };
    let program = |named: &Path| sibling.map_or(named.to_owned(), |name| named.with_file_name(name));
    [(program(&contender.server), server), (program(&contender.client), client)]
}
