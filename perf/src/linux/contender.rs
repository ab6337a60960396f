//! Who is measured, and in which works.

use std::path::{Path, PathBuf};
use std::process::Command;

use ringperf_engine::Technique;

use super::Failure;
use super::works::{Card, Flag, Kind, Link, Neighbours, PACED_UDP, Requests, SLOW_UDP, Work};

pub const RINGPERF: &str = "ringperf";
pub const RINGPERF3: &str = "ringperf3";
pub const XDP_SENDER: &str = "xdp sender";
pub const CEILING: &str = "ceiling";
pub const SPIN_LOOP: &str = "bare spin loop";
/// The two mixed pairs.
pub const TO_IPERF3: &str = "ringperf3 to iperf3";
pub const FROM_IPERF3: &str = "iperf3 to ringperf3";

/// How ringperf is run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Variant {
    Usual,
    Backend(&'static str),
    /// The client alone uses XDP, so that a capture at the server sees its frames.
    XdpSender,
    Spin(&'static str),
    Without(Technique),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    Ringperf(Variant),
    Iperf2,
    Iperf3 {
        tuned: bool,
    },
    /// ringperf3 at one end or at both.
    Ringperf3,
    Neper,
    Sockperf,
    /// The modes of the sender and of the receiver.
    Ceiling(&'static str, &'static str),
}

#[derive(Clone, Debug)]
pub struct Contender {
    pub name: String,
    pub family: Family,
    pub client: PathBuf,
    pub server: PathBuf,
}

/// Whether leaving the technique out can change this work's figure.
fn bears_on(technique: Technique, work: &Work) -> bool {
    let (flat, udp): (bool, bool) = (work.kind == Kind::Flat && !work.reverse, work.datagram.is_some());
    match technique {
        Technique::Cork => work.kind == Kind::Gaps,
        Technique::Turns => !udp && work.streams > 1,
        Technique::Truncate => flat && work.datagram >= Some(1024),
        Technique::Sndbuf => flat && udp,
        Technique::Naps => flat && (udp || work.link == Link::Veth),
        Technique::SpreadQueues => work.link == Link::Card(Card::Multiqueue),
        _ if technique.is_retired() => false,
        _ => flat && !udp,
    }
}

impl Contender {
    pub fn new(name: impl Into<String>, family: Family, program: &Path) -> Self {
        Self { name: name.into(), family, client: program.to_owned(), server: program.to_owned() }
    }

    /// Whether it is one of those of which the best is "the best peer".
    pub fn is_peer(&self) -> bool {
        matches!(self.family, Family::Iperf3 { .. } | Family::Neper)
    }

    pub fn takes_part_in(&self, work: &Work) -> bool {
        let udp: bool = work.datagram.is_some();
        let flat: bool = work.kind == Kind::Flat && !work.reverse;
        let on_veth: bool = flat && matches!(work.link, Link::Veth | Link::Segmented);
        match (self.family, work.kind) {
            (Family::Ringperf(Variant::Usual), _) => true,
            (Family::Ringperf(Variant::Backend(_)), _) => flat && !work.is_far(),
            (Family::Ringperf(Variant::XdpSender), kind) => kind == Kind::Gaps,
            (Family::Ringperf(Variant::Spin(_)), kind) => kind == Kind::Gaps || work.name == SLOW_UDP,
            (Family::Ringperf(Variant::Without(technique)), _) => bears_on(technique, work),
            (Family::Ringperf3, _) => on_veth,
            (Family::Ceiling("pace", _), kind) => kind == Kind::Gaps,
            (Family::Ceiling(mode, _), _) => flat && !work.is_far() && udp == (mode == "gso"),
            (Family::Sockperf, kind) => kind == Kind::Requests(Requests::BusyPoll),
            (Family::Iperf2, kind) => on_veth || work.is_far() || kind == Kind::Gaps,
            (Family::Neper, Kind::Requests(how)) => how != Requests::BusyPoll,
            (Family::Neper, _) if udp => false,
            (
                Family::Iperf3 { tuned },
                Kind::Gaps | Kind::Flagged(Flag::Zerocopy | Flag::Write(_) | Flag::Imix),
            ) => !tuned,
            (Family::Iperf3 { tuned }, _) if work.neighbours != Neighbours::None => !tuned,
            (Family::Iperf3 { tuned }, _) if work.is_far() || work.name == SLOW_UDP => !tuned,
            (_, Kind::Paced) => work.streams == 1 && work.name != PACED_UDP,
            (_, Kind::Flagged(Flag::Streams | Flag::BothWays)) => true,
            _ => flat && !work.is_far(),
        }
    }
}

/// The peer as it is, and for an iperf3 that has the tuning flags, tuned too.
fn peer(program: &Path) -> Result<Vec<Contender>, Failure> {
    let ask = |flag: &str| {
        Command::new(program)
            .arg(flag)
            .output()
            .map(|said| String::from_utf8_lossy(&[said.stdout, said.stderr].concat()).into_owned())
    };
    let said: String =
        ask("--version").map_err(|cause| format!("cannot run {}: {cause}", program.display()))?;
    for (file, name, family) in
        [("tcp_stream", "neper", Family::Neper), ("sockperf", "sockperf", Family::Sockperf)]
    {
        if program.ends_with(file) {
            return Ok(vec![Contender::new(name, family, program)]);
        }
    }
    let version: &str = said
        .split_whitespace()
        .find(|word| word.starts_with(['2', '3']))
        .filter(|_| said.starts_with("iperf"))
        .ok_or(format!("{} is not an iperf, sockperf or neper's tcp_stream", program.display()))?;
    if version.starts_with('2') {
        return Ok(vec![Contender::new(format!("iperf {version}"), Family::Iperf2, program)]);
    }
    let tuned = ask("--help")?
        .contains("--gsro")
        .then(|| Contender::new(format!("iperf3 {version} tuned"), Family::Iperf3 { tuned: true }, program));
    let plain: Contender =
        Contender::new(format!("iperf3 {version}"), Family::Iperf3 { tuned: false }, program);
    Ok([plain].into_iter().chain(tuned).collect())
}

pub fn all(ringperf: &Path, extra_peers: &[PathBuf]) -> Result<Vec<Contender>, Failure> {
    let (own, ringperf3): (PathBuf, PathBuf) = (std::env::current_exe()?, ringperf.with_file_name(RINGPERF3));
    let variant = |name: String, variant: Variant| Contender::new(name, Family::Ringperf(variant), ringperf);
    let mut all: Vec<Contender> = vec![variant(RINGPERF.into(), Variant::Usual)];
    all.extend(["uring", "mmsg", "poll"].map(|name| variant(name.into(), Variant::Backend(name))));
    if Command::new(ringperf)
        .arg("--version")
        .output()
        .is_ok_and(|said| String::from_utf8_lossy(&said.stdout).contains("xdp"))
    {
        all.push(variant(XDP_SENDER.into(), Variant::XdpSender));
    }
    all.extend(["always", "never"].map(|when| variant(format!("--spin {when}"), Variant::Spin(when))));
    all.extend(
        Technique::ALL
            .iter()
            .map(|&left| variant(format!("without {}", left.name()), Variant::Without(left))),
    );
    all.push(Contender::new(RINGPERF3, Family::Ringperf3, &ringperf3));
    for installed in ["iperf", "iperf3", "sockperf"] {
        all.extend(peer(Path::new(installed)).unwrap_or_default());
    }
    if all.iter().any(Contender::is_peer) {
        let mixed = |name: &str| Contender::new(name, Family::Ringperf3, &ringperf3);
        all.push(Contender { server: "iperf3".into(), ..mixed(TO_IPERF3) });
        all.push(Contender { client: "iperf3".into(), ..mixed(FROM_IPERF3) });
    }
    for program in extra_peers {
        all.extend(peer(program)?);
    }
    let modes = [("gso", "nap"), ("copy", "nap"), ("sendfile", "nap"), ("sendfile", "lowat")];
    all.extend(modes.map(|(sender, receiver)| {
        Contender::new(format!("{CEILING} {sender} {receiver}"), Family::Ceiling(sender, receiver), &own)
    }));
    all.push(Contender::new(SPIN_LOOP, Family::Ceiling("pace", "nap"), &own));
    Ok(all)
}
