//! What the controller and an agent say to each other: a line of JSON for each message, behind a mark.
//! A line without the mark is the launcher's, or a login script's.

use std::io::{BufRead, Read};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::results::mesh::FrameLoss;
use crate::results::{Flat, Summary};

const MARK: &str = "ringperf-mesh ";
const MAX_LINE: u64 = 1 << 20;
/// The release, and the revision of these messages. Both must be the same on every host.
pub const VERSION: &str = concat!(env!("CARGO_PKG_VERSION"), " (mesh protocol 1)");

/// Counts the tests of a mesh.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TestId(pub u64);

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Order {
    /// An agent that then hears nothing for `timeout` ends.
    Ping {
        asked: Duration,
        timeout: Duration,
    },
    Resolve {
        host: usize,
        name: String,
    },
    Serve {
        iperf3: bool,
        flags: Vec<String>,
        address: IpAddr,
        allowed: Vec<IpAddr>,
    },
    /// `start` is on the agent's clock.
    Run {
        start: Duration,
        tests: Vec<(TestId, SocketAddr)>,
    },
    Cancel(TestId),
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reply {
    /// Its form must never change, so that any two versions can tell each other apart.
    Hello {
        version: String,
    },
    Pong {
        asked: Duration,
        now: Duration,
    },
    Resolved {
        host: usize,
        addresses: Vec<IpAddr>,
    },
    Listening {
        port: u16,
        owns_address: bool,
    },
    Tested(TestId, Result<Box<Tested>, String>),
    Failed(String),
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Tested {
    #[serde(with = "Flat")]
    pub measured: Summary,
    /// When its streams were connected, on the agent's clock.
    pub ready: Duration,
    pub fallbacks: Vec<String>,
    #[serde(default)]
    pub frame_sizes: Vec<FrameLoss>,
}

pub fn encode(message: &impl Serialize) -> String {
    format!("{MARK}{}\n", crate::report::json::compact(message))
}

/// `None` for a line that is no message. The mark may follow a label, such as that of `srun --label`.
pub fn decode<T: DeserializeOwned>(line: &str) -> Option<serde_json::Result<T>> {
    line.split_once(MARK).map(|(_, json)| serde_json::from_str(json))
}

/// The lines of a pipe, until it ends or fails. A line that is too long comes in pieces.
pub fn lines(mut pipe: impl BufRead) -> impl Iterator<Item = String> {
    std::iter::from_fn(move || {
        let mut line = Vec::new();
        pipe.by_ref().take(MAX_LINE).read_until(b'\n', &mut line).ok().filter(|&length| length > 0)?;
        Some(String::from_utf8_lossy(&line).trim().to_owned())
    })
}
