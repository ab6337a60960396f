//! Which tests need ringperf's channel, and which are only the better for it.

use std::net::IpAddr;

use super::options::BackendKind;
use super::test_plan::{
    Direction, Length, Payload, Protocol, TestPlan, Transport, USUAL_TCP_BLOCK, Workload,
};
use super::tuning::Technique;
use crate::units::ByteCount;

/// More streams than this even out by themselves.
const MOST_SPREAD: u32 = 64;

impl TestPlan {
    /// What the test asks for that nothing but the channel carries.
    pub(crate) fn channel_feature(&self) -> Option<&'static str> {
        let (iperf3, udp) = (self.protocol == Protocol::Iperf3, self.transport == Transport::Udp);
        let server_must_not_fragment =
            udp && self.socket.dont_fragment && self.direction.server_sends() && self.mix.is_none();
        // A real server sends its one block for a burst, and crashes if that is made larger than its buffer.
        let needs_own_bursts = matches!(self.workload, Workload::Isochronous(load)
            if load.burst.is_some_and(|size| udp || size > USUAL_TCP_BLOCK));
        let features = [
            (self.survey, "checking a link"),
            (!self.groups.is_empty(), "a test of several groups of streams"),
            (self.outages && self.direction.client_sends(), "timing outages"),
            (iperf3 && self.classic.trip_times, "measuring trip times"),
            (iperf3 && matches!(self.workload, Workload::Bounceback(_)), "a test of requests"),
            (iperf3 && matches!(self.workload, Workload::Isochronous(_)), "isochronous traffic"),
            (
                self.rate_deviation.is_some() && self.direction.server_sends(),
                "having the server vary its rate",
            ),
            (
                needs_own_bursts && self.direction.server_sends(),
                "having the server send bursts over UDP, or of over 128 KiB,",
            ),
            (!iperf3 && server_must_not_fragment, "keeping the server from fragmenting"),
        ];
        features.into_iter().find_map(|(asked, name)| asked.then_some(name)).or(self.socket.channel_feature())
    }

    /// What of a classic test the channel has no way to do.
    pub(crate) fn channel_obstacle(&self) -> Option<&'static str> {
        let obstacles = [
            (self.classic.compatibility, "compatibility mode"),
            (self.direction.calls_back(), "a server that connects back; use a reverse or full-duplex test"),
            (self.port_count > 1, "a range of ports"),
            (self.classic.increments.has_other_ends(), "streams whose addresses or ports count up"),
            (self.classic.no_connect_sync, "streams that do not start together"),
            (self.classic.no_report, "a server that is to send nothing back"),
            (matches!(self.payload, Payload::File(_) | Payload::Stdin), "a payload from a file"),
            (matches!(self.workload, Workload::ConnectOnly(_)), "a test of handshakes alone"),
            (self.host.parse().is_ok_and(|address: IpAddr| address.is_multicast()), "a multicast group"),
        ];
        let found = obstacles.into_iter().find_map(|(asked, name)| asked.then_some(name));
        found.filter(|_| self.protocol == Protocol::Classic)
    }

    /// Whether a classic test would show more on the channel, and mean the same there.
    pub(crate) fn prefers_channel(&self) -> bool {
        // A TCP sender counts what was acknowledged, so it already sees what its receiver does.
        let is_blind = self.transport == Transport::Udp && self.direction.client_sends();
        // No classic report has the receiver's frames.
        let has_frames = matches!(self.workload, Workload::Isochronous(_)) && self.direction.client_sends();
        // There the receivers are ready before the first frame leaves.
        let bypasses = self.engine.backend == Some(BackendKind::Xdp);
        let gains = bypasses
            || self.latency
            || self.iperf3.title.is_some()
            || (self.follow_receiver && (is_blind || has_frames));
        gains && self.may_move_to_channel()
    }

    pub(crate) fn may_move_to_channel(&self) -> bool {
        let means_the_same = self.direction != Direction::FullDuplex && self.start_at.is_none();
        self.protocol == Protocol::Classic && means_the_same && self.channel_obstacle().is_none()
    }

    /// Whether its streams may be opened again until each has a receive queue of its own.
    pub(crate) fn may_spread(&self) -> bool {
        let has_fixed_ports = self.local.port.is_some_and(|port| port != 0);
        let is_bulk = !matches!(self.workload, Workload::Bounceback(_) | Workload::ConnectOnly(_));
        let is_allowed = self.engine.tuning.has(Technique::SpreadQueues) && !self.socket.sctp;
        is_allowed && is_bulk && !self.survey && !has_fixed_ports && (2..=MOST_SPREAD).contains(&self.streams)
    }

    /// A classic test as it runs on the channel, where an amount is for all streams together. `block` is the size
    /// that iperf 2 would use.
    pub(crate) fn on_channel(&self, block: Option<ByteCount>) -> Self {
        let streams = u64::from(self.streams);
        let length = match self.length {
            Length::Bytes(amount) => Length::Bytes(ByteCount(amount.0.saturating_mul(streams))),
            Length::Blocks(count) => Length::Blocks(count.saturating_mul(streams)),
            timed => timed,
        };
        Self { length, block_size: block, is_on_channel: true, ..self.clone() }
    }

    /// The protocol of its first connection.
    pub(crate) fn wire_protocol(&self) -> Protocol {
        if self.is_on_channel { Protocol::Iperf3 } else { self.protocol }
    }
}
