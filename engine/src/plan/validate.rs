//! The checks that a plan passes before any socket is opened. Some wait until its names are resolved.

use std::net::IpAddr;
use std::time::Duration;

use super::dial::Dial;
use super::group::MAX_GROUPS;
use super::options::{BackendKind, Measurements};
use super::server::ServerPlan;
use super::test_plan::{
    ClassicOptions, Direction, Length, Payload, Protocol, Rate, TestPlan, Transport, Workload,
};
use crate::error::{Error, ErrorKind, Result};
use crate::units::ByteCount;

pub(crate) const MAX_STREAMS: u32 = 10_000;
pub(crate) const MAX_BLOCK: ByteCount = ByteCount(16 << 20);
pub(crate) const MAX_DATAGRAM: ByteCount = ByteCount(65_507);
const MAX_PORTS: u16 = 1024;
const MAX_BURST_SIZE: ByteCount = ByteCount(1 << 30);
const MIN_INTERVAL: Duration = Duration::from_millis(1);

/// Fails with the text of the first rule that is broken.
fn first_broken(rules: &[(bool, &str)]) -> Result<()> {
    match rules.iter().find(|(broken, _)| *broken) {
        Some((_, text)) => Err(Error::new(ErrorKind::InvalidPlan, text)),
        None => Ok(()),
    }
}

fn check_shared(
    port: u16,
    count: u16,
    block: Option<ByteCount>,
    key: Option<&str>,
    measure: &Measurements,
) -> Result<()> {
    first_broken(&[
        (
            !(1..=MAX_PORTS).contains(&count) || port.checked_add(count - 1).is_none(),
            "a port range holds 1 to 1024 ports, up to port 65535",
        ),
        (block.is_some_and(|size| size.0 == 0 || size > MAX_BLOCK), "a block is 1 byte to 16 MiB long"),
        (key.is_some_and(|key| !(4..=128).contains(&key.len())), "a permit key is 4 to 128 bytes long"),
        (measure.interval.is_some_and(|span| span < MIN_INTERVAL), "an interval is at least 1 ms long"),
        (
            [measure.histogram, measure.jitter_histogram]
                .into_iter()
                .flatten()
                .any(|shape| shape.width.is_zero() || !(1..=1_000_000).contains(&shape.bins)),
            "a histogram has 1 to 1,000,000 bins, of a width above zero",
        ),
    ])
}

impl TestPlan {
    /// The smallest datagram, write or request that holds the header that it needs.
    pub fn min_block_size(&self) -> ByteCount {
        let old_two_way = self.classic.compatibility && self.direction.calls_back();
        ByteCount(match (self.transport, self.workload) {
            (Transport::Udp, Workload::Bulk) if self.protocol == Protocol::Iperf3 && !self.verify => 16,
            (Transport::Udp, Workload::Isochronous(load)) if load.burst.is_none() => 208,
            (Transport::Udp, _) if old_two_way => 36,
            (Transport::Udp, _) => 18,
            (Transport::Tcp, Workload::Bounceback(_)) => 64,
            (Transport::Tcp, Workload::Isochronous(_)) => 92,
            (Transport::Tcp, _) if self.classic.trip_times => 92,
            (Transport::Tcp, _) => 1,
        })
    }

    /// The largest datagram, write or request.
    pub fn max_block_size(&self) -> ByteCount {
        if self.transport == Transport::Udp { MAX_DATAGRAM } else { MAX_BLOCK }
    }

    pub(crate) fn validate(&self) -> Result<()> {
        let classic = &self.classic;
        check_shared(
            self.port,
            self.port_count,
            self.block_size,
            classic.permit_key.as_deref(),
            &self.measure,
        )?;
        let (least, most) = (self.min_block_size(), self.max_block_size());
        let udp = self.transport == Transport::Udp;
        let bulk = self.workload == Workload::Bulk;
        let from_input = matches!(self.payload, Payload::File(_) | Payload::Stdin);
        let one_way = matches!(self.workload, Workload::Bounceback(_) | Workload::ConnectOnly(_));
        let needs_header = !bulk || classic.trip_times || classic.permit_key.is_some();
        let shares_socket = matches!(self.direction, Direction::Reverse | Direction::FullDuplex);
        let too_little =
            udp && self.protocol == Protocol::Classic && matches!(self.length, Length::Bytes(n) if n < least);
        let both_ways = self.protocol == Protocol::Iperf3 && self.direction == Direction::FullDuplex;
        let sockets = self.stream_count().saturating_mul(if both_ways { 2 } else { 1 });
        first_broken(&[
            (self.port == 0, "the server's port cannot be 0"),
            (!(1..=MAX_STREAMS).contains(&self.stream_count()), "a test has 1 to 10,000 streams"),
            (
                self.block_size.is_some_and(|size| size < least || size > most),
                &format!("a block of this test is {} to {} bytes long", least.0, most.0),
            ),
            (too_little, &format!("a UDP test sends at least one header, of {} bytes", least.0)),
            (
                matches!(
                    self.length,
                    Length::Bytes(ByteCount(0)) | Length::Blocks(0) | Length::Time(Duration::ZERO)
                ),
                "the length of a test cannot be zero",
            ),
            (self.burst == Some(0), "a burst holds at least one block"),
            (udp && matches!(self.workload, Workload::ConnectOnly(_)), "a connect-only test needs TCP"),
            (
                one_way && self.direction != Direction::Forward,
                "bounceback and connect-only tests have no reverse",
            ),
            (!bulk && self.rate.is_some(), "isochronous, bounceback and connect-only tests take no rate"),
            (
                self.rate_deviation.is_some() && !matches!(self.rate, Some(Rate::Bits(_))),
                "a rate that varies needs a mean, in bits a second",
            ),
            (
                self.rate_deviation.is_some() && self.outages,
                "timing outages needs a steady UDP test with a rate",
            ),
            (
                matches!(self.workload, Workload::Isochronous(load) if load.burst.is_some_and(|size| size < least || size > MAX_BURST_SIZE)),
                &format!("a burst of this test is {} bytes to 1 GiB long", least.0),
            ),
            (from_input && !bulk, "a payload from a file or standard input needs a plain test"),
            (
                from_input && udp && self.block_size.is_some_and(|size| size.0 <= 20),
                "datagrams of 20 bytes or less have no room for the input",
            ),
            (from_input && !udp && classic.trip_times, "TCP trip times would alter the input's bytes"),
            (
                from_input && self.direction == Direction::Reverse,
                "in a reverse test the client sends no payload",
            ),
            (
                self.payload == Payload::Stdin && self.stream_count() > 1,
                "standard input can feed only one stream",
            ),
            (
                self.engine.zerocopy && (udp || from_input || !bulk || classic.trip_times),
                "zero-copy sends need a plain TCP test with the built-in payload",
            ),
            (udp && classic.permit_key.is_some(), "a permit key needs TCP"),
            (
                self.protocol == Protocol::Classic
                    && (self.output_file.is_some() || self.iperf3.credentials.is_some()),
                "receiving into a file, and logging in, need iperf3's protocol",
            ),
            (
                classic.increments.counts_source_port()
                    && self.local.port.is_some_and(|first| {
                        first != 0 && u32::from(first).saturating_add(sockets) > 1 << 16
                    }),
                "the source ports run past 65535",
            ),
            (udp && self.output_file.is_some(), "receiving into a file needs TCP"),
            (
                classic.compatibility && (shares_socket || needs_header),
                "this kind of test needs a header that compatibility mode leaves out",
            ),
            (
                matches!(self.workload, Workload::Isochronous(load) if !load.is_in_range()),
                "isochronous traffic has 0.01 to 10,000 frames a second, and a load above zero",
            ),
            (
                matches!(self.workload, Workload::Bounceback(bounce)
                    if bounce.burst == 0 || bounce.reply.is_some_and(|size| size < least || size > most)),
                &format!(
                    "a bounceback burst has at least one request, and a reply is {} to {} bytes long",
                    least.0, most.0
                ),
            ),
            (
                matches!(self.workload, Workload::Bounceback(_)) && classic.permit_key.is_some(),
                "bounceback requests cannot carry a permit key",
            ),
            (
                self.protocol == Protocol::Iperf3
                    && (matches!(self.workload, Workload::ConnectOnly(_))
                        || classic.permit_key.is_some()
                        || self.direction.calls_back()
                        || self.port_count > 1
                        || classic.compatibility),
                "iperf3's protocol has no such test; use iperf 2's",
            ),
            (
                self.protocol == Protocol::Iperf3
                    && [self.length.time().unwrap_or_default(), self.omit]
                        .iter()
                        .any(|span| span.as_secs() > 1 << 30),
                "the test is too long for iperf3's protocol",
            ),
        ])?;
        self.validate_extras(from_input)?;
        self.validate_classic()?;
        self.validate_sctp()?;
        self.validate_channel()
    }

    /// The rules of what only iperf 2's protocol does.
    fn validate_classic(&self) -> Result<()> {
        let ClassicOptions { increments, no_connect_sync, no_report, ref working_load, .. } = self.classic;
        let shares_socket = matches!(self.direction, Direction::Reverse | Direction::FullDuplex);
        let last_port = u32::from(self.port) + (self.stream_count() - 1) / self.streams_per_port();
        first_broken(&[
            (
                self.protocol == Protocol::Iperf3
                    && (increments.has_other_ends()
                        || no_connect_sync
                        || no_report
                        || working_load.is_some()),
                "iperf3's protocol has no such test; use iperf 2's",
            ),
            (last_port > u16::MAX.into(), "the server's ports run past 65535"),
            (
                increments.has_addresses() && self.direction.calls_back(),
                "addresses that count up do not go with a server that connects back; use a reverse or full-duplex test",
            ),
            (
                no_connect_sync && self.needs_ringperf(),
                "what needs ringperf at the far end is agreed on for all streams together, so they start together",
            ),
            (
                no_report
                    && (self.transport != Transport::Udp
                        || shares_socket
                        || self.needs_ringperf()
                        || self.latency),
                "only a UDP test in which nothing else comes back can do without the server's report",
            ),
            (
                working_load
                    .as_ref()
                    .is_some_and(|load| load.transport != Transport::Tcp || load.direction.calls_back()),
                "a working load is TCP, on connections that the client opens",
            ),
            (
                working_load.is_some()
                    && (!self.groups.is_empty() || matches!(self.workload, Workload::ConnectOnly(_))),
                "a working load goes with neither groups of streams nor a test of handshakes alone",
            ),
        ])?;
        self.working_load_plan().map_or(Ok(()), |load| load.validate())
    }

    fn validate_sctp(&self) -> Result<()> {
        let is_plain = self.workload == Workload::Bulk && self.groups.is_empty() && !self.survey;
        let needs_tcp = self.socket.mptcp
            || self.engine.zerocopy
            || self.engine.backend.is_some_and(|kind| kind != BackendKind::Poll);
        let sctp = self.socket.sctp;
        first_broken(&[
            (
                sctp && (self.protocol, self.transport) != (Protocol::Iperf3, Transport::Tcp),
                "SCTP takes the place of TCP, on iperf3's protocol",
            ),
            (sctp && !is_plain, "SCTP carries only a plain test"),
            (sctp && needs_tcp, "SCTP uses the poll backend, with neither zero copy nor Multipath TCP"),
        ])
    }

    /// The rules of what only the channel carries.
    fn validate_channel(&self) -> Result<()> {
        if let Some((feature, obstacle)) = self.channel_feature().zip(self.channel_obstacle()) {
            return Err(Error::new(ErrorKind::InvalidPlan, format!("{feature} does not go with {obstacle}")));
        }
        let is_paced_udp = self.transport == Transport::Udp
            && self.workload == Workload::Bulk
            && self.bit_rate(ByteCount(1)).is_some();
        let has_groups = !self.groups.is_empty();
        let all_streams =
            self.groups.iter().fold(self.streams, |all, group| all.saturating_add(group.streams));
        first_broken(&[
            (self.outages && !is_paced_udp, "timing outages needs a steady UDP test with a rate"),
            (self.groups.len() >= MAX_GROUPS, "a test has at most 15 further groups of streams"),
            (all_streams > MAX_STREAMS, "a test has 1 to 10,000 streams"),
            (
                has_groups && matches!(self.length, Length::Bytes(_) | Length::Blocks(_)),
                "groups of streams run for a time, and not for an amount",
            ),
            (
                has_groups && (self.output_file.is_some() || self.local.port.is_some()),
                "groups of streams go with neither a file nor fixed source ports",
            ),
        ])?;
        for plan in self.group_plans() {
            first_broken(&[(plan.direction.calls_back(), "the server does not connect back for a group")])?;
            plan.validate()?;
        }
        Ok(())
    }

    /// The rules of what only ringperf does.
    fn validate_extras(&self, from_input: bool) -> Result<()> {
        let (udp, bulk) = (self.transport == Transport::Udp, self.workload == Workload::Bulk);
        let reconnects = self.own_requests().is_some_and(|bounce| bounce.reconnect);
        let has_files = from_input || self.output_file.is_some();
        first_broken(&[
            (self.mix.is_some() && !udp, "a mix of sizes needs UDP"),
            (
                self.mix.is_some() && self.block_size.is_some(),
                "a test has a mix of sizes or one size, not both",
            ),
            (
                (self.mix.is_some() || self.verify) && (!bulk || has_files),
                "a mix of sizes, and verified data, need a plain test: no requests, bursts, isochronous frames or files",
            ),
            (
                self.verify && !udp && (self.classic.trip_times || self.engine.zerocopy),
                "verified TCP data goes with neither trip times nor zero copy",
            ),
            (
                self.needs_ringperf() && (self.classic.compatibility || self.direction.calls_back()),
                "what needs ringperf at the far end goes with neither compatibility mode nor a server that \
                 connects back; use a reverse or full-duplex test",
            ),
            (reconnects && udp, "a connection for each request needs TCP"),
            (
                self.own_requests().is_some() && self.classic.trip_times,
                "requests have trip times only on one TCP connection",
            ),
            (
                reconnects && self.local.port.is_some_and(|port| port != 0),
                "a connection for each request needs a new source port each time; bind to an address alone",
            ),
            (
                reconnects && self.engine.backend.is_some_and(|kind| kind != BackendKind::Poll),
                "a connection for each request uses the poll backend",
            ),
        ])
    }

    /// A server leaves to its sockets what XDP cannot carry, but a client's own test has to suit it.
    pub(crate) fn validate_backend(&self) -> Result<()> {
        let xdp = self.engine.backend == Some(BackendKind::Xdp);
        let has_udp = self.transport == Transport::Udp
            || self.groups.iter().any(|group| group.transport == Transport::Udp);
        first_broken(&[
            (xdp && !has_udp, "the xdp backend carries only UDP; add -u"),
            (
                xdp && self.socket.priority.is_some(),
                "the xdp backend goes past this host's queues, where a priority counts; mark the packets with -S",
            ),
            (
                xdp && matches!(self.workload, Workload::Bounceback(_)),
                "the xdp backend carries no requests; choose another backend",
            ),
        ])
    }

    pub(crate) fn validate_dial(&self, dial: &Dial) -> Result<()> {
        let peer = dial.peer.ip();
        let group = peer.is_multicast();
        first_broken(&[
            (
                group && (self.transport, self.protocol) != (Transport::Udp, Protocol::Classic),
                "a multicast group takes only iperf 2 UDP tests",
            ),
            (
                group && (self.direction != Direction::Forward || self.latency),
                "a multicast group cannot send back, or answer latency probes",
            ),
            (
                group && self.needs_ringperf(),
                "a multicast group cannot agree to a mix of sizes, verified data or requests",
            ),
            (peer.is_ipv4() && self.socket.flow_label.is_some(), "a flow label needs IPv6"),
            (
                !dial.has_addresses_for(self.stream_count()),
                "an address that counts up needs a first one to bind or connect to, and one after it for each stream",
            ),
            (group && self.classic.working_load.is_some(), "a multicast group takes no working load"),
        ])
    }
}

impl ServerPlan {
    pub(crate) fn validate_address(&self, local: IpAddr) -> Result<()> {
        first_broken(&[
            (local.is_multicast() && self.tcp, "a multicast group needs a UDP server"),
            (
                !local.is_multicast() && self.multicast_source.is_some(),
                "a multicast source needs a group to bind to",
            ),
        ])
    }

    pub(crate) fn validate(&self) -> Result<()> {
        check_shared(self.port, self.port_count, self.block_size, self.permit_key.as_deref(), &self.measure)?;
        let limits = &self.limits;
        first_broken(&[
            (!self.tcp && !self.classic_udp, "a server needs TCP, UDP or both"),
            (self.read_rate.is_some_and(|rate| rate.0 == 0), "a rate of reading is above zero"),
            (self.port == 0 && self.port_count > 1, "a port range cannot start at 0"),
            (self.classic_udp && self.permit_key.is_some(), "a permit key needs TCP"),
            (
                self.classic_udp && self.auth.is_some(),
                "iperf 2 UDP clients cannot log in; serve iperf3 alone",
            ),
            (
                limits.max_clients == 0 || limits.max_streams == 0,
                "a server admits at least one client and stream",
            ),
            (
                [limits.max_duration, limits.rate_window, limits.handshake_timeout, limits.idle_timeout]
                    .contains(&Duration::ZERO),
                "a server's time limits are above zero",
            ),
        ])
    }
}
