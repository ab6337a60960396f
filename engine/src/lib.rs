//! Network throughput tests that speak iperf 1.7, 2 and 3.
//!
//! Describe a test with a [`TestPlan`] and run it with a [`Client`]; serve tests with a [`Server`]. Both
//! report [`Event`]s as they go, and stop when their [`Cancel`] token says so. The library never prints
//! and never exits.
//!
//! ```
//! use std::time::Duration;
//! use ringperf_engine::{Cancel, Client, Event, Length, Protocol, Server, ServerPlan, TestPlan};
//!
//! let mut serving = ServerPlan::new(0); // any free port
//! serving.local.host = Some("127.0.0.1".into());
//! serving.stop_after_tests = Some(1);
//! let server = Server::bind(&serving)?;
//!
//! let mut plan = TestPlan::new(Protocol::Classic, "127.0.0.1");
//! plan.port = server.address().port();
//! plan.length = Length::Time(Duration::from_millis(300));
//! plan.measure.interval = Some(Duration::from_millis(100));
//!
//! std::thread::spawn(move || server.run(&Cancel::new(), |_| {}));
//! let report = Client::new(plan)?.run(&Cancel::new(), |event| {
//!     if let Event::Interval(_, streams) = event {
//!         println!("{} bit/s", streams[0].1.rate().0);
//!     }
//! })?;
//! assert!(report.failure.is_none());
//! # Ok::<(), ringperf_engine::Error>(())
//! ```

#![deny(unsafe_code)]
#![cfg_attr(not(feature = "internals"), warn(missing_docs))]

#[allow(unsafe_code)]
mod backend;
mod cancel;
mod client;
mod diagnosis;
mod driver;
mod error;
mod files;
pub mod host;
mod lock;
mod net;
mod pacer;
mod plan;
mod protocol;
mod reconnect;
mod report;
mod server;
#[cfg(test)]
mod simulator;
mod stats;
mod stream;
#[allow(unsafe_code)]
mod sys;
mod task;
mod text;
mod tuning;
mod units;
mod wire;

pub use cancel::Cancel;
pub use client::Client;
pub use error::{Error, ErrorKind, Operation};
pub use plan::{
    BackendKind, Bounceback, ClassicOptions, Credentials, Direction, EngineOptions, Family, HistogramShape,
    Increments, Iperf3Options, Isochronous, Keepalive, Length, Limits, LocalAddress, Measurements, Padding,
    Payload, Protocol, Rate, ServerAuth, ServerPlan, SizeMix, SocketOptions, Spin, StreamGroup, Technique,
    TestPlan, Transport, Tuning, Workload,
};
pub use report::{
    Accuracy, CardLimits, CardSetting, Cause, CoreLoad, Counter, CpuUse, Damage, DamagedAt, DatagramFigures,
    DelayRise, DirectionReport, EngineReport, Event, Feedback, Figures, Flow, FrameFigures, HostReport,
    Latency, Limit, Listening, LossSplit, ProbeFlow, RefusalReason, Refused, Requests, ResponseTimes, Rise,
    Role, RoundTrips, ServerOutput, SizeFigures, StreamInfo, StreamReport, TcpFigures, TestInfo, TestReport,
};
pub use server::Server;
pub use stats::{Histogram, Outage, Outages, Reception, Spread};
pub use text::{decode_text, printable};
pub use units::{BitRate, ByteCount, PacketRate, ParseQuantityError, Seconds, Share};

/// The hot paths and the parsers, for the benchmarks and the fuzzer. Not a stable API.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals {
    pub use crate::backend::{
        Backend, BackendUser, ByteBackend, Capabilities, DatagramBackend, Footprint, Message, Opened,
        Rejected, Work, payload_file,
    };
    pub use crate::pacer::Pacer;
    pub use crate::protocol::{arrival, classic, iperf3, packed};
    pub use crate::stats::{Jitter, Tracker};
    pub use crate::sys::{PeerSocket, clock};
    pub use crate::units::{Moment, Stamp};
    pub use crate::wire::{datagram, frames};
}

/// Property tests try the same cases on every run.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { rng_seed: RngSeed::Fixed(5001), failure_persistence: None, ..Config::default() }
}
