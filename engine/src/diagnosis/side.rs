//! The senders of a direction, or its receivers, as one.

use crate::report::{Bypassed, Cause, DatagramFigures, End, Evidence, Figures, Flow, HostReport};
use crate::units::Share;

pub(super) struct Side<'a> {
    pub flow: Flow,
    /// Empty unless every stream has this end.
    pub ends: Vec<&'a End>,
    pub sum: Option<Figures>,
    pub host: Option<&'a HostReport>,
}

impl<'a> Side<'a> {
    pub fn of(flow: Flow, ends: impl Iterator<Item = Option<&'a End>>) -> Self {
        let ends: Vec<&End> = ends.collect::<Option<_>>().unwrap_or_default();
        // Where streams ran one after another, each reading includes those before it.
        let host = ends.iter().filter_map(|end| end.host.as_deref()).max_by_key(|host| host.span);
        Self { flow, sum: Figures::sum(ends.iter().map(|end| &end.figures)), host, ends }
    }

    pub fn evidence(&self) -> impl Iterator<Item = &Evidence> {
        self.ends.iter().map(|end| &end.evidence)
    }

    pub fn datagrams(&self) -> Option<DatagramFigures> {
        self.sum.as_ref()?.datagrams
    }

    /// How far the host's counter of this moved.
    pub fn count(&self, cause: Cause) -> u64 {
        let count = self.host.map_or(0, |host| host.count(cause));
        // Some drivers count each frame that an XDP program takes as dropped.
        let taken = if cause == Cause::Receive { self.bypassed().frames } else { 0 };
        count.checked_sub(taken).unwrap_or(count)
    }

    pub fn bypassed(&self) -> Bypassed {
        let each = self.evidence().filter_map(|evidence| evidence.bypassed);
        each.fold(Bypassed::default(), |sum, one| Bypassed {
            frames: sum.frames.saturating_add(one.frames),
            damaged: sum.damaged.saturating_add(one.damaged),
        })
    }

    /// The sum over the streams, if each has a figure.
    pub fn total(&self, pick: impl Fn(&Evidence) -> Option<f64>) -> Option<f64> {
        self.evidence().map(pick).sum::<Option<f64>>().filter(|_| !self.ends.is_empty())
    }

    /// Whether the mean over the streams is known, and above `level`.
    pub fn exceeds(&self, pick: fn(&Evidence) -> Option<Share>, level: f64) -> bool {
        self.total(|evidence| Some(pick(evidence)?.0)).is_some_and(|sum| sum > level * self.ends.len() as f64)
    }

    pub fn streams_per_receive_queue(&self) -> Vec<u32> {
        let queues: Option<Vec<u64>> = self.evidence().map(|evidence| evidence.receive_queue).collect();
        let mut queues = queues.unwrap_or_default();
        queues.sort_unstable();
        let mut counts: Vec<u32> = queues.chunk_by(u64::eq).map(|streams| streams.len() as u32).collect();
        counts.sort_unstable_by(|first, second| second.cmp(first));
        counts
    }
}
