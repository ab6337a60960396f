//! Further streams of a test, of another kind than its own.

use std::time::{Duration, SystemTime};

use super::options::{BackendKind, Measurements, SocketOptions};
use super::test_plan::{ClassicOptions, Direction, Length, Payload, Rate, TestPlan, Transport, Workload};
use crate::units::ByteCount;

pub(crate) const MAX_GROUPS: usize = 16;

/// Streams that run beside those of a [`TestPlan`], for the same time, and have a report of their own.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct StreamGroup {
    /// TCP or UDP.
    pub transport: Transport,
    /// Who sends.
    pub direction: Direction,
    /// Parallel streams in each direction.
    pub streams: u32,
    /// The rate of each stream; by default, as in a plan.
    pub rate: Option<Rate>,
    /// The size of a datagram or a write.
    pub block_size: Option<ByteCount>,
    /// The marking, the congestion control and the other options of its sockets.
    pub socket: SocketOptions,
}

impl StreamGroup {
    /// One plain stream.
    pub fn new(transport: Transport, direction: Direction) -> Self {
        Self {
            transport,
            direction,
            streams: 1,
            rate: None,
            block_size: None,
            socket: SocketOptions::default(),
        }
    }
}

impl TestPlan {
    /// Each further group, as a test of its own.
    pub(crate) fn group_plans(&self) -> impl Iterator<Item = Self> {
        self.groups.iter().map(|group| self.plan_of(group))
    }

    /// The UDP streams that the client sends, with those of its groups.
    pub(crate) fn udp_senders(&self) -> u32 {
        let groups = self.groups.iter().map(|group| (group.transport, group.direction, group.streams));
        groups
            .chain([(self.transport, self.direction, self.streams)])
            .filter(|&(transport, direction, _)| transport == Transport::Udp && direction.client_sends())
            .fold(0, |sum, (_, _, streams)| sum.saturating_add(streams))
    }

    /// How long the test sends, if that is known. Two directions in turn also wait for a call between them.
    pub(crate) fn time_under_load(&self) -> Option<Duration> {
        self.length.time().filter(|_| self.direction != Direction::Tradeoff)
    }

    /// The working load begins at once. It ends with a test of known time, and otherwise when it is cancelled.
    pub(crate) fn working_load_plan(&self) -> Option<Self> {
        let mut plan = self.plan_of(self.classic.working_load.as_ref()?);
        let lead = self.start_at.and_then(|start| start.duration_since(SystemTime::now()).ok());
        plan.length = self
            .time_under_load()
            .map_or(Length::Endless, |time| Length::Time(time + lead.unwrap_or_default()));
        plan.classic = ClassicOptions { permit_key: plan.classic.permit_key, ..ClassicOptions::default() };
        plan.measure = Measurements { interval: plan.measure.interval, ..Measurements::default() };
        plan.engine.backend.take_if(|&mut kind| kind == BackendKind::Xdp);
        plan.engine.cores.clear();
        plan.local.port = None;
        Some(Self {
            port_count: 1,
            start_at: None,
            latency: false,
            follow_receiver: false,
            payload: Payload::Digits,
            ..plan
        })
    }

    fn plan_of(&self, group: &StreamGroup) -> Self {
        let mut plan = Self {
            transport: group.transport,
            direction: group.direction,
            streams: group.streams,
            rate: group.rate,
            rate_deviation: None,
            block_size: group.block_size,
            socket: group.socket.clone(),
            groups: Vec::new(),
            burst: None,
            mix: None,
            verify: false,
            outages: false,
            payload: Payload::Random,
            workload: Workload::Bulk,
            ..self.clone()
        };
        plan.classic.trip_times = false;
        plan.engine.zerocopy = false;
        plan
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::Protocol;

    #[test]
    fn only_udp_streams_from_the_client_are_its_senders() {
        let mut plan = TestPlan::new(Protocol::Iperf3, "host");
        (plan.transport, plan.direction, plan.streams) = (Transport::Udp, Direction::Reverse, 6);
        assert_eq!(plan.udp_senders(), 0);
        plan.direction = Direction::FullDuplex;
        plan.groups =
            [Transport::Udp, Transport::Tcp].map(|kind| StreamGroup::new(kind, Direction::Forward)).into();
        assert_eq!(plan.udp_senders(), 7);
    }
}
