//! What a receiver finds out about a stream's datagrams, beyond their counts.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// How the datagrams of a stream, or of all streams of a direction, arrived. A figure that was not measured is `None`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Reception {
    /// Each DiffServ code point that datagrams had, with their count.
    pub dscp: Option<Vec<(u8, u64)>>,
    /// The same for each value of the ECN field.
    pub ecn: Option<Vec<(u8, u64)>>,
}

/// A field's value, and the datagrams that had it.
type MarkCount = (u8, u64);

/// The counts of all streams, if each has them.
fn sum_of(streams: &[&Reception], pick: fn(&Reception) -> Option<&[MarkCount]>) -> Option<Vec<MarkCount>> {
    let mut sum = BTreeMap::<u8, u64>::new();
    for stream in streams {
        for &(value, count) in pick(stream)? {
            let total = sum.entry(value).or_default();
            *total = total.saturating_add(count);
        }
    }
    (!streams.is_empty()).then(|| sum.into_iter().collect())
}

impl Reception {
    pub(crate) fn sum(streams: &[&Self]) -> Self {
        Self {
            dscp: sum_of(streams, |stream| stream.dscp.as_deref()),
            ecn: sum_of(streams, |stream| stream.ecn.as_deref()),
        }
    }

    /// The datagrams whose code point is not that of the type of service that they were sent with.
    pub(crate) fn remarked(&self, tos: u8) -> Option<u64> {
        let others = self.dscp.as_ref()?.iter().filter(|&&(dscp, _)| dscp != tos >> 2);
        Some(others.fold(0, |sum, &(_, count)| sum.saturating_add(count)))
    }
}
