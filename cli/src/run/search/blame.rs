//! What held a trial back: a host, or the path.

use ringperf_engine::{Cause, DirectionReport, HostReport, Limit};

#[derive(Clone, Copy)]
pub struct Blame {
    pub place: &'static str,
    /// Of a host's counters of drops and shaping, the one that moved the most.
    pub counter: Option<&'static str>,
}

pub fn limit_of(direction: &DirectionReport, queue_grew: bool) -> Blame {
    let on = |place: &'static str, host: Option<&HostReport>| {
        let mut counters = host.iter().flat_map(|host| &host.counters);
        let counter = counters.find(|counter| !matches!(counter.cause, Cause::Budget | Cause::Undelivered));
        Blame { place, counter: counter.map(|counter| counter.name) }
    };
    let (sending, receiving) = (direction.sending_host.as_ref(), direction.receiving_host.as_ref());
    let lost =
        direction.receiver.as_ref().and_then(|received| received.datagrams).map_or(0, |counts| counts.lost);
    let most = |share: Option<u64>| share.is_some_and(|count| count > lost / 2);
    let shaped =
        sending.is_some_and(|host| host.counters.iter().any(|counter| counter.cause == Cause::Shaper));
    match (direction.loss.filter(|_| lost > 0), direction.limit) {
        (Some(split), _) if most(split.receiver) => on("receiving host", receiving),
        // The sender's queue overflows when its link is full, and that is the figure that was sought.
        _ if sending.is_some_and(HostReport::link_was_full) => on("path", None),
        (Some(split), _) if most(split.sender) => on("sending host", sending),
        (Some(split), _) if split.path.is_some() && sending.and(receiving).is_some() => on("path", None),
        (_, Limit::SenderCore | Limit::SenderQuota | Limit::SenderQueue) => on("sending host", sending),
        (_, Limit::Path) => on("path", None),
        _ if queue_grew && shaped => on("sending host", sending),
        _ if queue_grew => on("path", None),
        (None, Limit::AskedRate) if lost == 0 => on("asked rate", None),
        _ => on("unknown", None),
    }
}
