//! A description of a test, whichever flags it came from.

mod address;
mod channel;
mod dial;
mod group;
mod increments;
mod mix;
mod options;
mod server;
mod test_plan;
mod tuning;
mod validate;

pub(crate) use address::is_global;
pub(crate) use dial::Dial;
pub(crate) use group::MAX_GROUPS;
pub use group::StreamGroup;
pub use increments::Increments;
pub use mix::SizeMix;
pub(crate) use mix::{MAX_SIZES, MixOrder};
pub use options::{
    BackendKind, EngineOptions, Family, HistogramShape, Keepalive, LocalAddress, Measurements, SocketOptions,
};
pub use server::{Limits, Padding, ServerAuth, ServerPlan};
pub use test_plan::{
    Bounceback, ClassicOptions, Credentials, Direction, Iperf3Options, Isochronous, Length, Payload,
    Protocol, Rate, TestPlan, Transport, Workload,
};
pub(crate) use test_plan::{DEFAULT_UDP_RATE, USUAL_REQUEST, USUAL_TCP_BLOCK};
pub use tuning::{Spin, Technique, Tuning};
pub(crate) use validate::{MAX_BLOCK, MAX_DATAGRAM, MAX_STREAMS};
