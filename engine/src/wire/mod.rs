//! Byte layouts that the stream loops and both protocols share. Which one a peer uses is its protocol's knowledge.

pub mod datagram;
pub(crate) mod fields;
pub mod frames;
pub(crate) mod headers;
pub(crate) mod host_key;
pub(crate) mod pattern;
