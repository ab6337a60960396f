//! What only ringperf's two ends say to each other. `docs/channel.md` describes it.

pub(crate) mod datagram;
