//! ringperf's objects in iperf3's JSON.

use serde::{Deserialize, Serialize};

use crate::protocol::iperf3::messages::{is_default, sparse_document};

/// The version of the `ringperf` objects in both documents.
pub(crate) const EXTENSION_VERSION: u32 = 1;

sparse_document! {
    /// What ringperf's client adds to the parameters.
    ClientExtension {
        version: u32,
        no_offload: bool,
        /// `len` is only iperf3's default, so the server may choose its own.
        any_block_size: bool,
        /// iperf3 counts whole seconds.
        time_ns: u64,
        omit_ns: u64,
        /// The server is to tell when it has sent its amount.
        awaits_amount: bool,
        /// The client's tuning and spin.
        restrictions: u16,
        /// The seed of a payload that the receiver checks.
        verify: Option<u64>,
        /// Sizes of datagrams with their weights, and how many are sorted by size at a time.
        mix: Vec<(u64, u32)>,
        mix_window: u16,
        host_proof: u64,
    }
}

sparse_document! {
    /// What a ringperf server tells a ringperf client: that it is one, how far it is, or why it ends the test.
    Note {
        version: u32,
        refusal: Option<String>,
        /// The server does what only ringperf can, as it was asked.
        extras: bool,
        same_host: bool,
        /// For a client that awaits an amount: true at first, and false once all is sent.
        sending: Option<bool>,
    }
}
