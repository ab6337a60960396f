//! Who is measured, and the command lines of each.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use ringperf_testbed::Pair;

use super::Failure;
use super::works::{Kind, PACED_UDP, Work};

pub const PORT: u16 = 5001;
pub const RINGPERF: &str = "ringperf";
pub const RINGPERF3: &str = "ringperf3";
pub const CEILING: &str = "ceiling";
pub const SPIN_LOOP: &str = "bare spin loop";
/// The two mixed pairs.
pub const TO_IPERF3: &str = "ringperf3 to iperf3";
pub const FROM_IPERF3: &str = "iperf3 to ringperf3";

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Family {
    Ringperf {
        backend: Option<&'static str>,
    },
    Iperf2,
    Iperf3 {
        tuned: bool,
    },
    /// ringperf3 at one end or at both.
    Ringperf3,
    /// The modes of the sender and of the receiver.
    Ceiling(&'static str, &'static str),
}

#[derive(Clone, Debug)]
pub struct Contender {
    pub name: String,
    pub family: Family,
    pub client: PathBuf,
    pub server: PathBuf,
    /// A peer that was found on the path.
    pub installed: bool,
}

impl Contender {
    pub fn new(name: impl Into<String>, family: Family, program: &Path) -> Self {
        Self {
            name: name.into(),
            family,
            client: program.to_owned(),
            server: program.to_owned(),
            installed: false,
        }
    }

    pub fn is_tuned(&self) -> bool {
        self.family == Family::Iperf3 { tuned: true }
    }

    /// Whether neither end is a real iperf.
    fn is_own(&self) -> bool {
        matches!(self.family, Family::Ringperf { .. } | Family::Ceiling(..)) || self.name == RINGPERF3
    }

    /// iperf3 takes only whole seconds.
    pub fn length_of(&self, work: &Work) -> Duration {
        if self.is_own() { work.length } else { work.length.max(Duration::from_secs(1)) }
    }

    /// Whether its ratios lie so near their targets that it runs in every pass, and not once a round.
    pub fn runs_every_pass(&self, work: &Work) -> bool {
        work.kind == Kind::Flat && (self.is_own() || self.is_tuned())
    }

    pub fn takes_part_in(&self, work: &Work) -> bool {
        let udp: bool = work.datagram.is_some();
        match (&self.family, work.kind) {
            (Family::Ceiling("pace", _), kind) => kind == Kind::Gaps,
            (Family::Ceiling(mode, _), kind) => {
                kind == Kind::Flat && !work.reverse && udp == (*mode == "gso")
            }
            (Family::Ringperf { backend: None }, _) => true,
            (Family::Ringperf { backend: Some(name) }, kind) => {
                kind == Kind::Flat && !(work.reverse && *name == "poll")
            }
            (_, Kind::LongPath(_)) => self.installed,
            (Family::Ringperf3, kind) if self.name == RINGPERF3 => {
                kind != Kind::ManyStreams && !work.reverse && work.name != PACED_UDP
            }
            (Family::Iperf3 { tuned: true }, Kind::Paced) => !udp,
            (Family::Iperf2 | Family::Iperf3 { tuned: false }, Kind::Gaps) => true,
            (_, kind) => {
                kind == Kind::Flat && !work.reverse && matches!(work.datagram, None | Some(64 | 1470))
            }
        }
    }

    /// The server's arguments, and the client's.
    pub fn arguments(&self, work: &Work) -> (String, String) {
        let flag = |name: &str, value: Option<String>| {
            value.map_or(String::new(), |value| format!("{name} {value}"))
        };
        // iperf 2.1 refuses `-b 0`.
        let unlimited: u64 = if self.family == Family::Iperf2 { 100_000_000_000 } else { 0 };
        let rate: String =
            flag("-b", work.bits_a_second.or(work.datagram.map(|_| unlimited)).map(|rate| rate.to_string()));
        let (udp, size) = (
            if work.datagram.is_some() { "-u" } else { "" },
            flag("-l", work.datagram.map(|size| size.to_string())),
        );
        let congestion = |name: &str| flag(name, work.congestion.map(String::from));
        let seconds: f64 = self.length_of(work).as_secs_f64();
        let reverse: &str = if work.reverse { "-R" } else { "" };
        let client: String = format!(
            "-c {} -p {PORT} -t {seconds} -P {} {udp} {size} {rate} {reverse}",
            Pair::SERVER,
            work.streams
        );
        match self.family {
            Family::Ringperf { backend } => {
                let backend: String = flag("--backend", backend.map(String::from));
                (format!("-s {udp} {backend}"), format!("{client} {} {backend} -J -i 0", congestion("-Z")))
            }
            Family::Iperf2 => (format!("-s {udp} -y C"), format!("{client} {}", congestion("-Z"))),
            Family::Iperf3 { tuned: true } => {
                let tuning: &str =
                    if work.datagram.is_some() { "--gsro -w 4M" } else { "-Z --skip-rx-copy -l 1M" };
                (format!("-s -p {PORT}"), format!("{client} {} {tuning} -J", congestion("-C")))
            }
            Family::Iperf3 { .. } | Family::Ringperf3 => {
                (format!("-s -p {PORT}"), format!("{client} {} -J", congestion("-C")))
            }
            Family::Ceiling(sender, receiver) => {
                let size: String = flag("--datagram", work.datagram.map(|size| size.to_string()));
                let common: String = format!("{}:{PORT} {size} {}", Pair::SERVER, congestion("--congestion"));
                let rate: String = flag("--rate", work.bits_a_second.map(|rate| rate.to_string()));
                (
                    format!("ceiling {receiver} {common}"),
                    format!("ceiling {sender} {common} --seconds {seconds} {rate}"),
                )
            }
        }
    }
}

/// The peer as it is, and for an iperf3 that has the tuning flags, tuned too.
fn peer(program: &Path, installed: bool) -> Result<Vec<Contender>, Failure> {
    let ask = |flag: &str| {
        Command::new(program)
            .arg(flag)
            .output()
            .map(|said| String::from_utf8_lossy(&[said.stdout, said.stderr].concat()).into_owned())
    };
    let said: String =
        ask("--version").map_err(|cause| format!("cannot run {}: {cause}", program.display()))?;
    let version: &str = said
        .split_whitespace()
        .find(|word| word.starts_with(['2', '3']))
        .filter(|_| said.starts_with("iperf"))
        .ok_or(format!("{} is not an iperf", program.display()))?;
    let plain =
        |name: String, family: Family| Contender { installed, ..Contender::new(name, family, program) };
    if version.starts_with('2') {
        return Ok(vec![plain(format!("iperf {version}"), Family::Iperf2)]);
    }
    let tuned = ask("--help")?
        .contains("--gsro")
        .then(|| Contender::new(format!("iperf3 {version} tuned"), Family::Iperf3 { tuned: true }, program));
    Ok([plain(format!("iperf3 {version}"), Family::Iperf3 { tuned: false })]
        .into_iter()
        .chain(tuned)
        .collect())
}

pub fn all(ringperf: &Path, extra_peers: &[PathBuf]) -> Result<Vec<Contender>, Failure> {
    let (own, ringperf3): (PathBuf, PathBuf) = (std::env::current_exe()?, ringperf.with_file_name(RINGPERF3));
    let mut all: Vec<Contender> =
        vec![Contender::new(RINGPERF, Family::Ringperf { backend: None }, ringperf)];
    all.extend(
        ["uring", "mmsg", "poll"]
            .map(|name| Contender::new(name, Family::Ringperf { backend: Some(name) }, ringperf)),
    );
    all.push(Contender::new(RINGPERF3, Family::Ringperf3, &ringperf3));
    all.extend(["iperf", "iperf3"].iter().flat_map(|name| peer(Path::new(name), true).unwrap_or_default()));
    if all.iter().any(|known| known.installed && known.family != Family::Iperf2) {
        all.push(Contender {
            server: "iperf3".into(),
            ..Contender::new(TO_IPERF3, Family::Ringperf3, &ringperf3)
        });
        all.push(Contender {
            client: "iperf3".into(),
            ..Contender::new(FROM_IPERF3, Family::Ringperf3, &ringperf3)
        });
    }
    for program in extra_peers {
        all.extend(peer(program, false)?);
    }
    let modes = [("gso", "nap"), ("copy", "nap"), ("zerocopy", "spin"), ("sendfile", "nap")];
    all.extend(modes.map(|(sender, receiver)| {
        Contender::new(format!("{CEILING} {sender}"), Family::Ceiling(sender, receiver), &own)
    }));
    all.push(Contender::new(SPIN_LOOP, Family::Ceiling("pace", "nap"), &own));
    Ok(all)
}
