//! The result of `check`: the document that `-J` prints and `--save` writes.

use std::io::{self, BufWriter, Write};

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::save::Contents;
use crate::report::json::write_pretty;

/// One direction of the link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Way {
    /// From the client to the server.
    Forward,
    Reverse,
}

/// What can be wrong with a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Mtu,
    MtuBlackHole,
    BelowRate,
    Policer,
    HostLimit,
    Bufferbloat,
    Loss,
    BadFlows,
    DscpRemarked,
    DscpDropped,
    EcnBleached,
    Reordering,
    Duplicates,
    Damage,
    Outage,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Grade {
    Passed,
    Failed,
    /// A finding of another kind stands for it.
    Covered,
    Untested,
    Skipped,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Check {
    pub start: Start,
    pub link: Link,
    pub findings: Vec<Finding>,
    pub untested: Vec<Remark>,
    pub notes: Vec<Remark>,
    /// One for each kind and direction.
    pub verdicts: Vec<Verdict>,
    /// Why the check is incomplete.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Start {
    pub version: String,
    pub time: String,
    /// How long the check took.
    pub seconds: f64,
    pub client: End,
    pub server: End,
    pub port: u16,
    /// `--rate`.
    pub rate_bits_per_second: Option<u64>,
    /// `-b`.
    pub cap_bits_per_second: Option<u64>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct End {
    pub name: String,
    pub address: String,
    pub interface: Option<String>,
    pub interface_mtu: Option<u64>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Link {
    /// The idle median.
    pub round_trip_ms: Option<f64>,
    pub forward: WayFigures,
    pub reverse: WayFigures,
}

/// Rates count Ethernet frames.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct WayFigures {
    pub capacity_bits_per_second: Option<u64>,
    /// The link was never filled.
    pub capacity_is_lower_bound: bool,
    pub tcp_bits_per_second: Option<u64>,
    pub mtu: Option<u64>,
    /// The median while this direction was loaded.
    pub loaded_round_trip_ms: Option<f64>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Finding {
    pub kind: Kind,
    pub direction: Way,
    pub text: String,
    /// The plain test that shows it again.
    pub command: String,
    #[serde(flatten)]
    pub figures: Map<String, Value>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Remark {
    pub kind: Kind,
    pub direction: Way,
    pub text: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Verdict {
    pub kind: Kind,
    pub direction: Way,
    pub verdict: Grade,
    /// What was measured, or why nothing was.
    pub text: String,
    /// What passes.
    pub threshold: String,
}

impl Way {
    pub const BOTH: [Self; 2] = [Self::Forward, Self::Reverse];

    pub fn name(self) -> &'static str {
        match self {
            Self::Forward => "forward",
            Self::Reverse => "reverse",
        }
    }
}

impl Kind {
    pub const ALL: [Self; 15] = [
        Self::Mtu,
        Self::MtuBlackHole,
        Self::BelowRate,
        Self::Policer,
        Self::HostLimit,
        Self::Bufferbloat,
        Self::Loss,
        Self::BadFlows,
        Self::DscpRemarked,
        Self::DscpDropped,
        Self::EcnBleached,
        Self::Reordering,
        Self::Duplicates,
        Self::Damage,
        Self::Outage,
    ];

    /// As in the JSON.
    pub fn name(self) -> String {
        serde_json::json!(self).as_str().unwrap_or_default().to_owned()
    }
}

impl Link {
    pub fn way(&self, way: Way) -> &WayFigures {
        match way {
            Way::Forward => &self.forward,
            Way::Reverse => &self.reverse,
        }
    }
}

impl Check {
    pub const INTERRUPTED: &str = "the check was interrupted";

    pub fn is_interrupted(&self) -> bool {
        self.error.as_deref() == Some(Self::INTERRUPTED)
    }

    pub fn verdict(&self, kind: Kind, way: Way) -> Option<&Verdict> {
        self.verdicts.iter().find(|verdict| verdict.kind == kind && verdict.direction == way)
    }
}

impl Contents for Check {
    fn write_to(&self, out: impl Write) -> io::Result<()> {
        write_pretty(self, BufWriter::new(out))
    }
}
