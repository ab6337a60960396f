//! What a host's own counters did during a test.

use std::time::Duration;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::counters::{Cause, Counter};
use crate::units::{ByteCount, Share};

/// What moved on one end's host, on its side of one direction. Other traffic moves the same counters.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct HostReport {
    /// The interface that leads to the peer, or the card below it if it is a bond, a bridge or a VLAN.
    #[serde(deserialize_with = "safe_name")]
    pub interface: String,
    /// The MTU of the interface that leads to the peer.
    pub mtu: Option<ByteCount>,
    /// The kind of the qdisc that dropped or held the most, such as `fq_codel`; empty if none did.
    #[serde(deserialize_with = "safe_name")]
    pub qdisc: String,
    /// The interface that has that qdisc.
    #[serde(deserialize_with = "safe_name")]
    pub qdisc_interface: String,
    /// The counters that moved, the furthest first.
    #[serde(serialize_with = "by_name", deserialize_with = "known_counters")]
    pub counters: Vec<Counter>,
    /// The time for which a CPU quota held the process back; `None` without a quota.
    pub throttled: Option<Share>,
    /// The traffic on the wire, as a share of the speed that the card reports.
    pub link_use: Option<Share>,
    /// The core that spent the most time on interrupts.
    pub interrupt_core: Option<CoreLoad>,
    /// The sizes of the interface's rings and its number of queues, where its driver and the peer tell.
    pub card: CardLimits,
    /// The time between the two readings.
    pub(crate) span: Duration,
    /// The packets that the qdisc sent on or still held, with a GSO batch counted as its segments.
    pub(crate) qdisc_packets: Option<u64>,
}

/// What `ethtool -g` and `ethtool -l` show.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct CardLimits {
    /// The entries of a receive ring.
    pub receive_ring: Option<CardSetting>,
    /// The entries of a transmit ring.
    pub transmit_ring: Option<CardSetting>,
    /// The queues that both receive and send.
    pub combined_queues: Option<CardSetting>,
    /// The queues that only receive.
    pub receive_queues: Option<CardSetting>,
}

/// Something of a card that can be raised.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CardSetting {
    /// What it is now.
    pub present: u32,
    /// The most that the card allows.
    pub largest: u32,
}

impl CardSetting {
    /// `None` for a setting that the card does not have.
    pub fn new(present: u32, largest: u32) -> Option<Self> {
        (largest > 0).then_some(Self { present, largest })
    }
}

/// What a core did with its time.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CoreLoad {
    /// Its number.
    pub core: usize,
    /// Anything but idling.
    pub busy: Share,
    /// Hard and soft interrupts.
    pub interrupts: Share,
}

fn safe_name<'de, D: Deserializer<'de>>(input: D) -> Result<String, D::Error> {
    Ok(HostReport::safe_name(String::deserialize(input)?.as_bytes()))
}

fn by_name<S: Serializer>(counters: &[Counter], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_seq(counters.iter().map(|counter| (counter.name, counter.count)))
}

/// A later version may know more of them.
fn known_counters<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<Counter>, D::Error> {
    let named = Vec::<(String, u64)>::deserialize(input)?;
    Ok(named.iter().filter_map(|(name, count)| Counter::named(name, *count)).collect())
}

impl HostReport {
    /// Whether the card carried 95% of its speed or more.
    pub fn link_was_full(&self) -> bool {
        self.link_use.is_some_and(|share| share.0 >= 0.95)
    }

    /// How often this happened. A driver and the kernel count one event under two names, so they are not added.
    pub(crate) fn count(&self, cause: Cause) -> u64 {
        let counters = self.counters.iter().filter(|counter| counter.cause == cause);
        counters.map(|counter| counter.count).max().unwrap_or(0)
    }

    /// A name goes into commands that the user may paste, and a peer may have chosen it.
    pub(crate) fn safe_name(name: &[u8]) -> String {
        let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"_-.".contains(byte);
        let is_safe = name.iter().all(is_plain) && !name.starts_with(b"-");
        if is_safe { String::from_utf8_lossy(name).into() } else { "NAME".into() }
    }
}
