//! What one end of a stream knows besides its figures, for the verdict.

use serde::{Deserialize, Serialize};

use super::extras::{Damage, SizeCounts};
use super::figures::Figures;
use super::host::HostReport;
use crate::plan::Tuning;
use crate::stats::{OutageLog, Reception};
use crate::units::{BitRate, ByteCount, Share};

/// What one end can say about where a stream's limit lay. Shares are of the stream's time.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Evidence {
    /// Working, or waiting for a core; not spinning.
    pub busy: Option<Share>,
    /// Waiting for room in the send buffer.
    pub blocked: Option<Share>,
    /// Datagrams that the sending host dropped, or messages that the receiving socket did.
    pub drops: Option<u64>,
    /// The datagrams that each drop stands for, where batches make the count inexact.
    pub drop_weight: Option<f64>,
    /// Sends that the host refused and that were made again, so that its queue's drop lost nothing.
    pub resent: Option<u64>,
    /// The socket buffer, where the user fixed its size.
    pub fixed_buffer: Option<ByteCount>,
    pub window_limited: Option<Share>,
    pub buffer_limited: Option<Share>,
    /// TCP had data out.
    pub sending: Option<Share>,
    /// The core that the thread was pinned to.
    pub core: Option<usize>,
    /// The cap on the kernel's pacing of a sender's socket.
    pub pacing_rate: Option<BitRate>,
    /// The NAPI id of the queue that a receiver's packets came from.
    pub receive_queue: Option<u64>,
    pub tuning: Option<Tuning>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bypassed: Option<Bypassed>,
    /// The mean of the draws of a rate that varies.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub drawn_rate: Option<BitRate>,
}

/// The frames that a receiver took in the driver, before its host's IP layer could count or check them.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Bypassed {
    pub(crate) frames: u64,
    /// Those with a wrong length or checksum.
    pub(crate) damaged: u64,
}

/// One end's totals, with its evidence.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct End {
    pub figures: Figures,
    pub evidence: Evidence,
    /// Of a direction's streams, the last to end has this for all.
    pub host: Option<Box<HostReport>>,
    /// A receiver that checks the payload has this.
    pub damage: Option<Damage>,
    /// A receiver of a mix has this.
    pub sizes: Option<SizeCounts>,
    /// Why a sender's host refused datagrams.
    pub send_error: Option<String>,
    /// The type of service that the stream was sent with, as far as this end knows.
    pub tos: Option<u8>,
    pub reception: Reception,
    /// A receiver that times them has this.
    pub outages: Option<OutageLog>,
}
