//! A simulated test, as data.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use crate::plan::{Direction, Length, Protocol, Rate, ServerPlan, TestPlan, Transport};
use crate::report::Role;
use crate::units::{BitRate, ByteCount, Share};

pub const CLIENT: IpAddr = IpAddr::V4(Ipv4Addr::new(198, 18, 0, 1));
pub const SERVER: IpAddr = IpAddr::V4(Ipv4Addr::new(198, 18, 0, 2));

/// The same in both directions.
#[derive(Clone, Copy, Debug)]
pub struct Path {
    pub rate: BitRate,
    pub delay: Duration,
    /// How long a full queue takes to drain.
    pub queue: Duration,
    pub loss: Share,
    pub reordering: Share,
    /// Of each test's datagrams, those whose number leaves this remainder by this divisor are dropped.
    pub drops: Option<(u64, u64)>,
    /// From when, and for how long, nothing gets through.
    pub outage: Option<(Duration, Duration)>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mishap {
    /// The process is killed, and its kernel closes its sockets.
    Dies,
    /// The process is stopped for this long, and its kernel goes on.
    Stalls(Duration),
    IsCancelled,
    /// One of its streams fails, as for an error of the system.
    StreamFails,
    /// The next stream that it launches panics before it is ready.
    ThreadPanics,
}

#[derive(Clone, Copy, Debug)]
pub enum Trigger {
    At(Duration),
    /// After this many steps that gave a command, so in any state.
    AfterSteps(u32),
}

/// What a real iperf, or a released ringperf, does otherwise than this build.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Habit {
    /// iperf3: the client's parameters do not name ringperf, so each end takes the other for a real one.
    TakenForReal,
    /// iperf3: the client's parameters do not ask for the channel, as if either end were a released ringperf.
    Released,
    /// That end sets no keepalives.
    NoKeepalives(Role),
    /// iperf3 before 3.13: results do not tell the warm-up's datagrams apart.
    MixesInWarmUp,
    /// iperf 2.0.5: a TCP server never greets.
    NoGreeting,
}

#[derive(Clone, Debug)]
pub struct Scenario {
    pub seed: u64,
    pub path: Path,
    pub client: TestPlan,
    pub server: ServerPlan,
    pub fault: Option<(Role, Trigger, Mishap)>,
    pub habits: Vec<Habit>,
}

impl Path {
    /// A link of a data centre.
    pub const FAST: Self = Self {
        rate: BitRate(10_000_000_000),
        delay: Duration::from_micros(50),
        queue: Duration::from_millis(40),
        loss: Share(0.0),
        reordering: Share(0.0),
        drops: None,
        outage: None,
    };

    /// What `tbf rate KILOBITS limit KIBIBYTES` makes of a fast link.
    pub fn shaped(kilobits: u64, kibibytes: u64) -> Self {
        let queue = Duration::from_secs_f64((kibibytes << 13) as f64 / (kilobits * 1000) as f64);
        Self { rate: BitRate(kilobits * 1000), queue, ..Self::FAST }
    }
}

impl Scenario {
    pub fn new(
        path: Path,
        protocol: Protocol,
        transport: Transport,
        direction: Direction,
        length: Length,
    ) -> Self {
        let mut client =
            TestPlan { transport, direction, length, ..TestPlan::new(protocol, SERVER.to_string()) };
        let mut server = ServerPlan { classic_udp: true, ..ServerPlan::new(client.port) };
        if protocol == Protocol::Iperf3 {
            // As the `ringperf3` command has it.
            client.idle_timeout *= 2;
            server.limits.idle_timeout *= 2;
        }
        Self { seed: 0, path, client, server, fault: None, habits: Vec::new() }
    }

    pub fn paced(mut self, rate: BitRate, block: ByteCount) -> Self {
        (self.client.rate, self.client.block_size) = (Some(Rate::Bits(rate)), Some(block));
        self
    }

    pub fn with(mut self, habits: &[Habit]) -> Self {
        self.habits.extend(habits);
        self
    }
}

impl std::fmt::Display for Scenario {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { seed, path, client: plan, fault, habits, .. } = self;
        let test = (
            plan.protocol,
            plan.transport,
            plan.direction,
            plan.streams,
            plan.length,
            plan.omit,
            plan.rate,
            plan.block_size,
            plan.workload,
            plan.measure.interval,
            plan.is_on_channel,
        );
        write!(formatter, "seed {seed}: {test:?} over {path:?}, {fault:?}, {habits:?}")
    }
}
