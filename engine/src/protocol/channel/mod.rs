//! What only ringperf's two ends say to each other. `docs/developers/channel.md` describes it.

pub(crate) mod datagram;
pub(super) mod feed;
pub(super) mod hellos;
pub(crate) mod message;
pub(crate) mod question;
pub(crate) mod spread;
