//! Counts the datagrams that a stream receives by their type of service.

use std::collections::BTreeMap;

use crate::stats::Reception;

pub(crate) struct MarkCounts(Box<[u64; 256]>);

impl Default for MarkCounts {
    fn default() -> Self {
        Self(Box::new([0; 256]))
    }
}

impl MarkCounts {
    #[inline]
    pub fn record(&mut self, tos: u8, datagrams: u64) {
        self.0[usize::from(tos)] += datagrams;
    }

    fn by(&self, field: fn(u8) -> u8) -> Vec<(u8, u64)> {
        let mut counts = BTreeMap::new();
        for (tos, &count) in (0..=u8::MAX).zip(self.0.iter()).filter(|&(_, &count)| count > 0) {
            *counts.entry(field(tos)).or_default() += count;
        }
        counts.into_iter().collect()
    }

    pub fn report(&self, reception: &mut Reception) {
        reception.dscp = Some(self.by(|tos| tos >> 2));
        reception.ecn = Some(self.by(|tos| tos & 0b11));
    }
}
