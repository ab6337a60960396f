//! The counters of the kernel and its drivers that ringperf knows, and what each one means.

use super::flow::Flow;

/// A counter that moved during a test.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counter {
    /// Its name in `tc -s qdisc`, `ethtool -S`, `nstat` or an interface's statistics.
    pub name: &'static str,
    /// What it counts.
    pub cause: Cause,
    /// How far it moved.
    pub count: u64,
}

/// What a counter counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cause {
    /// The sender's qdisc dropped a packet.
    Qdisc,
    /// A shaper on the sender made a packet wait.
    Shaper,
    /// The sender's interface could not send a frame.
    Transmit,
    /// The other end of the sender's veth pair had no room in its ring or its backlog.
    VethPeer,
    /// The link's other end asked the sender to pause.
    PauseReceived,
    /// The receiver's card asked the link's other end to pause.
    PauseSent,
    /// The receiver's ring was full, or its card's own buffer if the driver does not tell them apart.
    Ring,
    /// The receiver's interface dropped a frame, and does not say why.
    Receive,
    /// The receiver's backlog was full.
    Backlog,
    /// The receiver's softirq ran out of its budget with work left. Nothing is lost by that alone.
    Budget,
    /// The receiver's ingress qdisc dropped a packet.
    Ingress,
    /// A frame arrived with a bad CRC, or was malformed.
    BadFrame,
    /// An IP header arrived damaged.
    BadHeader,
    /// A UDP or TCP checksum was wrong.
    BadChecksum,
    /// A datagram's fragments did not all arrive.
    Reassembly,
    /// A packet reached the receiver's IP layer and no socket, as when a firewall drops it.
    Undelivered,
    /// A UDP socket's buffer was full.
    SocketBuffer,
    /// All UDP sockets together had used up `net.ipv4.udp_mem`.
    SocketMemory,
    /// The buffer of the receiver's port was full. No count of its ring includes these.
    PortBuffer,
    /// A cloud instance went past one of its own limits, and packets were queued or dropped.
    InstanceLimit,
}

/// A counter's place here is its code on the wire, so new ones go at the end.
const KNOWN: &[(&str, Cause)] = &[
    ("qdisc dropped", Cause::Qdisc),
    ("qdisc overlimits", Cause::Shaper),
    ("ingress dropped", Cause::Ingress),
    ("tx_dropped", Cause::Transmit),
    ("tx_errors", Cause::Transmit),
    ("veth tx_dropped", Cause::VethPeer),
    ("rx_dropped", Cause::Receive),
    ("rx_missed_errors", Cause::Ring),
    ("rx_fifo_errors", Cause::Ring),
    ("rx_over_errors", Cause::Ring),
    ("rx_crc_errors", Cause::BadFrame),
    ("rx_frame_errors", Cause::BadFrame),
    ("rx_length_errors", Cause::BadFrame),
    ("softnet dropped", Cause::Backlog),
    ("softnet time_squeeze", Cause::Budget),
    ("IpInHdrErrors", Cause::BadHeader),
    ("Ip6InHdrErrors", Cause::BadHeader),
    ("IpReasmFails", Cause::Reassembly),
    ("Ip6ReasmFails", Cause::Reassembly),
    ("IpInReceives less IpInDelivers", Cause::Undelivered),
    ("Ip6InReceives less Ip6InDelivers", Cause::Undelivered),
    ("UdpInCsumErrors", Cause::BadChecksum),
    ("Udp6InCsumErrors", Cause::BadChecksum),
    ("TcpInCsumErrors", Cause::BadChecksum),
    ("UdpRcvbufErrors", Cause::SocketBuffer),
    ("Udp6RcvbufErrors", Cause::SocketBuffer),
    ("UdpMemErrors", Cause::SocketMemory),
    ("Udp6MemErrors", Cause::SocketMemory),
    // mlx5
    ("rx_out_of_buffer", Cause::Ring),
    ("rx_discards_phy", Cause::PortBuffer),
    ("rx_crc_errors_phy", Cause::BadFrame),
    ("rx_pause_ctrl_phy", Cause::PauseReceived),
    ("tx_pause_ctrl_phy", Cause::PauseSent),
    // e1000, e1000e, igb, igc and ixgbe
    ("rx_no_dma_resources", Cause::Ring),
    ("rx_flow_control_xoff", Cause::PauseReceived),
    ("tx_flow_control_xoff", Cause::PauseSent),
    // i40e
    ("port.rx_dropped", Cause::Ring),
    ("port.rx_crc_errors", Cause::BadFrame),
    ("port.link_xoff_rx", Cause::PauseReceived),
    ("port.link_xoff_tx", Cause::PauseSent),
    // ice
    ("rx_dropped.nic", Cause::Ring),
    ("rx_crc_errors.nic", Cause::BadFrame),
    ("link_xoff_rx.nic", Cause::PauseReceived),
    ("link_xoff_tx.nic", Cause::PauseSent),
    // bnxt_en
    ("rx_total_discard_pkts", Cause::Ring),
    ("rx_fcs_err_frames", Cause::BadFrame),
    ("rx_pause_frames", Cause::PauseReceived),
    ("tx_pause_frames", Cause::PauseSent),
    // mlx4 and others
    ("rx_pause", Cause::PauseReceived),
    ("tx_pause", Cause::PauseSent),
    // i40e and bnxt_en, in newer kernels
    ("port.rx_discards", Cause::Ring),
    ("rx_total_ring_discards", Cause::Ring),
    // What ixgbe calls `rx_missed_errors`
    ("ixgbe rx_missed_errors", Cause::PortBuffer),
    // gve, summed over its queues
    ("rx_no_buffers_posted", Cause::Ring),
    ("rx_queue_drop_cnt", Cause::Ring),
    // ena
    ("bw_in_allowance_exceeded", Cause::InstanceLimit),
    ("bw_out_allowance_exceeded", Cause::InstanceLimit),
    ("pps_allowance_exceeded", Cause::InstanceLimit),
    ("conntrack_allowance_exceeded", Cause::InstanceLimit),
    ("linklocal_allowance_exceeded", Cause::InstanceLimit),
];

impl Counter {
    /// Whether it bears on this side of a stream.
    pub(crate) fn bears_on(&self, flow: Flow) -> bool {
        match self.cause {
            Cause::Qdisc | Cause::Shaper | Cause::Transmit | Cause::VethPeer | Cause::PauseReceived => {
                flow == Flow::Sending
            }
            Cause::InstanceLimit => match flow {
                Flow::Sending => !self.name.starts_with("bw_in"),
                Flow::Receiving => !self.name.starts_with("bw_out"),
            },
            _ => flow == Flow::Receiving,
        }
    }

    /// `None` if its meaning is not known.
    pub(crate) fn named(name: &str, count: u64) -> Option<Self> {
        KNOWN.iter().find(|known| known.0 == name).map(|&(name, cause)| Self { name, cause, count })
    }

    pub(crate) fn code(&self) -> u64 {
        KNOWN.iter().take_while(|known| known.0 != self.name).count() as u64
    }

    /// `None` for a counter of a later version.
    pub(crate) fn from_code(code: u64, count: u64) -> Option<Self> {
        KNOWN.get(usize::try_from(code).ok()?).map(|&(name, cause)| Self { name, cause, count })
    }
}
