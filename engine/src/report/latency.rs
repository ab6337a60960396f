//! What the latency probes found.

use std::time::Duration;

/// Round-trip times before the traffic, and during it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Latency {
    /// `udp-echo`, `tcp-echo` or `icmp`.
    pub method: &'static str,
    /// Why the method is not `udp-echo`. With `tcp-echo` a lost probe shows as a late one, and delays those behind it.
    pub fallback: Option<String>,
    /// Before the traffic.
    pub idle: Option<RoundTrips>,
    /// During it. `None` if the traffic ended before the first probe.
    pub loaded: Option<RoundTrips>,
    /// Each direction's part in the difference, where the server stamps its answers.
    pub rise: Option<Rise>,
    /// The UDP flows that were probed during the traffic.
    pub flows: Vec<ProbeFlow>,
}

/// The times of the probes that were answered. If none was, each time is the least that they were waited for.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct RoundTrips {
    /// How many were answered.
    pub count: u64,
    /// How many were not.
    pub unanswered: u64,
    /// The median.
    pub p50: Duration,
    /// The 99th percentile.
    pub p99: Duration,
    /// The longest.
    pub max: Duration,
}

/// How much longer each direction took under load than when idle.
///
/// The clocks need not be synchronised. While both directions hold a queue without a break, their drift is unseen,
/// and moves some 0.1 ms each second at worst from one direction to the other.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Rise {
    /// From the client to the server.
    pub forward: DelayRise,
    /// From the server to the client.
    pub reverse: DelayRise,
}

/// The rise of one direction's delay over its idle median.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct DelayRise {
    /// The median.
    pub p50: Duration,
    /// The 99th percentile.
    pub p99: Duration,
    /// The largest.
    pub max: Duration,
}

/// The probes from one port.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct ProbeFlow {
    /// The client's port.
    pub port: u16,
    /// How many were answered.
    pub count: u64,
    /// How many were not.
    pub unanswered: u64,
}
