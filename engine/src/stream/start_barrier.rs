//! The moments and the readings that a session's streams share.

use std::sync::OnceLock;

use super::host_watch::HostWatch;
use crate::report::Flow;
use crate::units::Moment;

#[derive(Debug, Default)]
pub(crate) struct StartBarrier {
    /// When the streams start that have no start of their own.
    pub gate: OnceLock<Moment>,
    /// When data first came to a receiver that had to wait for it.
    first_data: OnceLock<Moment>,
    hosts: [HostWatch; 2],
}

impl StartBarrier {
    pub(super) fn host(&self, flow: Flow) -> &HostWatch {
        &self.hosts[flow as usize]
    }

    /// Notes that the peer has begun to send, which starts any sender that is still held. Returns when the
    /// receiver's time begins: oversubscribed threads wake in turn, so that is with any stream's first data.
    pub(super) fn receiver_begins(&self, start: Moment, now: Moment, waited: bool) -> Moment {
        self.gate.get_or_init(|| now);
        let first_data =
            if waited { Some(self.first_data.get_or_init(|| now)) } else { self.first_data.get() };
        first_data.map_or(start, |&first| first.max(start))
    }
}
