//! A host's counters at one moment, as the system keeps them.

use std::time::Duration;

use crate::report::CardLimits;
use crate::units::{BitRate, ByteCount};

/// Counters by the system's own names.
pub(crate) type Counts = Vec<(String, u64)>;

#[derive(Clone, Debug, Default)]
pub(crate) struct HostCounters {
    /// The interface that leads to the peer, and then those that it is built on.
    pub devices: Vec<Device>,
    /// Those of the network stack, which belong to no interface.
    pub stack: Counts,
    pub cores: Vec<CoreTicks>,
    pub throttled: Option<Duration>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Device {
    pub name: String,
    /// No other interface lies below it.
    pub is_lowest: bool,
    /// A card's speed. Virtual interfaces make one up, and have none here.
    pub speed: Option<BitRate>,
    pub sent: Traffic,
    pub received: Traffic,
    /// The interface's.
    pub counts: Counts,
    /// Its driver's, some of which have the same names. One that counts for a queue has that in brackets.
    pub driver_counts: Counts,
    pub limits: CardLimits,
    pub qdiscs: Vec<Qdisc>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Traffic {
    pub packets: u64,
    pub bytes: ByteCount,
}

/// A qdisc's counters include those of its children.
#[derive(Clone, Debug, Default)]
pub(crate) struct Qdisc {
    pub kind: String,
    /// Its handle and its parent's. The children of `mq` all have the same handle.
    pub id: (u32, u32),
    pub is_root: bool,
    pub is_ingress: bool,
    pub sent: Traffic,
    pub backlog: ByteCount,
    pub dropped: u64,
    pub overlimits: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct CoreTicks {
    pub core: usize,
    pub all: u64,
    pub idle: u64,
    pub interrupts: u64,
}

/// A driver's counter, less the number of its queue.
pub(crate) fn without_queue(name: &str) -> &str {
    name.split('[').next().unwrap_or(name)
}
