//! What a test's figures mean: who lost the datagrams, and what set the rate.

use super::extras::{Damage, SizeFigures};
use super::figures::Figures;
use super::flow::Flow;
use super::host::HostReport;
use crate::stats::{Outages, Reception};
use crate::units::BitRate;

/// The streams of one direction, as one.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct DirectionReport {
    /// What this end did.
    pub flow: Flow,
    /// The senders' sum, if every stream has that end's figures.
    pub sender: Option<Figures>,
    /// The receivers' sum, likewise.
    pub receiver: Option<Figures>,
    /// The rate that all streams together were asked for, if the sender fell short of it.
    pub missed_rate: Option<BitRate>,
    /// Where lost datagrams were lost.
    pub loss: Option<LossSplit>,
    /// The error with which the sending host refused datagrams, which count as lost there.
    pub send_error: Option<String>,
    /// When the traffic was cut, if the receivers timed that and each has said.
    pub outages: Option<Outages>,
    /// How the datagrams arrived.
    pub reception: Reception,
    /// The type of service that they were sent with, if it is known and the same for all streams.
    pub sent_tos: Option<u8>,
    /// Those that arrived with another code point than they were sent with, where both are known.
    pub remarked: Option<u64>,
    /// The loss of each size of a mix.
    pub sizes: Vec<SizeFigures>,
    /// What the receivers found, if they checked the payload and each has said.
    pub damage: Option<Damage>,
    /// What set the rate.
    pub limit: Limit,
    /// Which core, where the limit is one and its number is known.
    pub limit_core: Option<usize>,
    /// What the sending host's counters show, where they were read.
    pub sending_host: Option<HostReport>,
    /// The same of the receiving host.
    pub receiving_host: Option<HostReport>,
    /// How many streams arrived on each receive queue, the most first. Empty where the driver does not tell.
    pub streams_per_receive_queue: Vec<u32>,
}

/// Lost datagrams by the place of their loss. A share that no counter tells is `None`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LossSplit {
    /// Dropped on the sending host: by its firewall, its qdisc or its interface.
    pub sender: Option<u64>,
    /// Damaged on the way, or counted by neither host.
    pub path: Option<u64>,
    /// Dropped on the receiving host: by its card, its backlog or its socket.
    pub receiver: Option<u64>,
    /// The part of `path` that arrived with a bad checksum. It is an estimate.
    pub damaged: Option<u64>,
    /// How far `sender` can be trusted.
    pub sender_accuracy: Accuracy,
    /// How far `path` can be trusted.
    pub path_accuracy: Accuracy,
    /// How far `receiver` can be trusted.
    pub receiver_accuracy: Accuracy,
    /// `sender` is a lower bound.
    pub sender_is_bound: bool,
    /// `receiver` is an estimate.
    pub receiver_is_estimate: bool,
}

/// How a share of the loss stands to the truth.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Accuracy {
    /// The test's own sockets counted every lost datagram.
    Exact,
    /// It rests on a counter that other traffic shares, or that counts a batch as one.
    Estimate,
    /// Some loss was counted nowhere, and may belong here.
    LowerBound,
    /// It is what no counter explains.
    UpperBound,
    /// There is no figure.
    Unknown,
}

impl LossSplit {
    /// Whether each known share is a count, and neither an estimate nor a bound.
    pub fn is_exact(&self) -> bool {
        [self.sender_accuracy, self.path_accuracy, self.receiver_accuracy]
            .iter()
            .all(|accuracy| matches!(accuracy, Accuracy::Exact | Accuracy::Unknown))
    }
}

/// What set the rate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Limit {
    /// A sending thread, or the core that takes the sender's interrupts, had no time to spare.
    SenderCore,
    /// The same at the receiver.
    ReceiverCore,
    /// TCP's receive window, or a UDP receiver's socket buffer.
    ReceiveWindow,
    /// The sender's socket buffer.
    SendBuffer,
    /// The rate that was asked for, of ringperf or of the kernel's pacing, was reached.
    AskedRate,
    /// The links between the two, the sender's own among them.
    Path,
    /// The evidence does not say.
    Unknown,
    /// A shaper on the sending host held the traffic back, or a queue there overflowed.
    SenderQueue,
    /// The receiving host's ring, backlog or ingress qdisc dropped the traffic.
    ReceiverQueue,
    /// The sender's cgroup ran out of its CPU quota.
    SenderQuota,
    /// The receiver's did.
    ReceiverQuota,
}
