//! The results of what only ringperf measures: damage, the loss of each size of a mix, and requests.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::units::{ByteCount, Share};

/// What arrived with wrong bytes, in the warm-up too.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Damage {
    /// Datagrams, or blocks of 1024 bytes of a TCP stream.
    pub count: u64,
    /// Where the first few went wrong.
    pub first: Vec<DamagedAt>,
}

/// The first wrong byte of a datagram or a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DamagedAt {
    /// The stream's number in reports.
    pub stream: u32,
    /// The datagram's number, from 0. `None` on TCP, and where its header cannot be trusted.
    pub datagram: Option<u64>,
    /// From the start of the datagram, or of the stream's checked bytes.
    pub offset: u64,
}

/// The datagrams of one size of a mix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SizeFigures {
    /// Their payload.
    pub size: ByteCount,
    /// How many were sent.
    pub total: u64,
    /// Those that never arrived.
    pub lost: u64,
}

/// What a receiver counted of a mix.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct SizeCounts {
    /// The number of the first datagram after the warm-up.
    pub first: u64,
    pub received: Vec<u64>,
}

/// The requests of all streams.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Requests {
    /// Those that got their reply.
    pub answered: u64,
    /// Those that got none: over UDP, or on a connection of their own that failed.
    pub lost: u64,
    /// Those that were due, and still waited behind a late reply at the end.
    pub unsent: u64,
    /// Answered requests a second.
    pub per_second: f64,
    /// `None` if none was answered.
    pub times: Option<ResponseTimes>,
}

/// From when a request was due to its reply, so that a late reply counts against each request that it held up.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct ResponseTimes {
    /// The median.
    pub p50: Duration,
    /// The 99th percentile.
    pub p99: Duration,
    /// The 99.9th.
    pub p99_9: Duration,
    /// The longest.
    pub max: Duration,
}

impl Damage {
    /// The places that are kept.
    pub(crate) const PLACES: usize = 8;

    /// With its room made, so that recording does not allocate.
    pub(crate) fn none() -> Self {
        Self { count: 0, first: Vec::with_capacity(Self::PLACES) }
    }

    #[cold]
    pub(crate) fn record(&mut self, datagram: Option<u64>, offset: u64) {
        self.count += 1;
        self.first.extend((self.first.len() < Self::PLACES).then_some(DamagedAt {
            stream: 0,
            datagram,
            offset,
        }));
    }

    pub(crate) fn with_stream(mut self, stream: u32, more: &Self) -> Self {
        self.count = self.count.saturating_add(more.count);
        self.first.extend(more.first.iter().map(|&place| DamagedAt { stream, ..place }));
        self.first.truncate(Self::PLACES);
        self
    }
}

impl SizeFigures {
    /// The share of them that were lost.
    pub fn loss(&self) -> Share {
        Share::of(self.lost as f64, self.total as f64)
    }
}

impl Requests {
    /// The share of those sent that got no reply.
    pub fn loss(&self) -> Share {
        Share::of(self.lost as f64, (self.answered + self.lost) as f64)
    }
}
