//! The techniques that a stream may use beyond plain reads and writes, and when it may spin.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// When a paced sender busy-waits for a datagram's time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Spin {
    /// At the end of a gap, and through one that is too short to sleep in.
    #[default]
    Auto,
    /// Through any gap of up to a millisecond, and at the end of a longer one.
    Always,
    /// It only sleeps.
    Never,
}

/// Something that a stream does to be faster or more exact, and that can change the traffic or its cost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Technique {
    /// A fast TCP sender sends from the page cache, without a copy.
    Sendfile,
    /// [Retired](Technique::is_retired). A TCP sender waited for room inside a write.
    BlockingWrites,
    /// A TCP sender leaves little unsent in its socket: up to half a second's worth on a slow link, and 16 ms on a fast one.
    NotsentLowat,
    /// A fast TCP receiver is woken once half a millisecond's worth has come.
    Rcvlowat,
    /// TCP streams that share a core take turns on it: a sender's are short, and a woken receiver waits for its own.
    Turns,
    /// A UDP sender keeps its send buffer below its host's queue.
    Sndbuf,
    /// The kernel builds a paced datagram just before it is due.
    Cork,
    /// A receiver naps, and then reads in bulk: on UDP if its stream is fast, on TCP if its sender is on the same host.
    Naps,
    /// A socket filter cuts large datagrams down to their headers.
    Truncate,
    /// A stream that shares a receive queue is opened again on another port, and its receiver runs near that queue's core.
    SpreadQueues,
}

/// A set of techniques.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tuning(pub(crate) u16);

impl Technique {
    /// Every technique. A technique's place is its bit on the wire.
    pub const ALL: &[Self] = &[
        Self::Sendfile,
        Self::BlockingWrites,
        Self::NotsentLowat,
        Self::Rcvlowat,
        Self::Turns,
        Self::Sndbuf,
        Self::Cork,
        Self::Naps,
        Self::Truncate,
        Self::SpreadQueues,
    ];

    /// Whether this build never uses it. An older one at the other end still may.
    pub fn is_retired(self) -> bool {
        self == Self::BlockingWrites
    }

    /// Its name in flags and reports.
    pub fn name(self) -> &'static str {
        match self {
            Self::Sendfile => "sendfile",
            Self::BlockingWrites => "blocking-writes",
            Self::NotsentLowat => "notsent-lowat",
            Self::Rcvlowat => "rcvlowat",
            Self::Turns => "turns",
            Self::Sndbuf => "sndbuf",
            Self::Cork => "cork",
            Self::Naps => "naps",
            Self::Truncate => "truncate",
            Self::SpreadQueues => "spread-queues",
        }
    }
}

impl Tuning {
    /// No technique.
    pub const PLAIN: Self = Self(0);
    /// Every technique.
    pub const AUTO: Self = Self((1 << Technique::ALL.len()) - 1);

    /// Whether it has this one.
    #[inline]
    pub fn has(self, technique: Technique) -> bool {
        self.0 & 1 << technique as u16 != 0
    }

    /// Its techniques.
    pub fn iter(self) -> impl Iterator<Item = Technique> {
        Technique::ALL.iter().copied().filter(move |&technique| self.has(technique))
    }
}

/// It travels as its techniques' names. One that this build lacks cannot be used anyway.
impl Serialize for Tuning {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.iter().map(Technique::name))
    }
}

impl<'de> Deserialize<'de> for Tuning {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let names = Vec::<String>::deserialize(input)?;
        Ok(Self::AUTO.iter().filter(|technique| names.iter().any(|name| name == technique.name())).collect())
    }
}

impl FromIterator<Technique> for Tuning {
    fn from_iter<I: IntoIterator<Item = Technique>>(techniques: I) -> Self {
        Self(techniques.into_iter().fold(0, |set, technique| set | 1 << technique as u16))
    }
}
