//! CPU assignment: which core each stream's thread runs on, and whether it may spin there.

use std::fs::File;
use std::net::IpAddr;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, OnceLock};
use std::time::{Duration, Instant};

use super::topology::{self, Card, Core, InterruptCores};
use super::{CAN_PIN, CpuQuota, fast, interfaces};
use crate::lock::lock;

/// The streams that run in this process. Only a stream that starts looks at it, so none is steered by a later one.
static STREAMS: AtomicUsize = AtomicUsize::new(0);
static CLAIMED: Mutex<Vec<usize>> = Mutex::new(Vec::new());

/// The cores that this process was started on, from which it chooses by itself.
pub(crate) fn allowed() -> &'static [usize] {
    static ALLOWED: OnceLock<Vec<usize>> = OnceLock::new();
    ALLOWED.get_or_init(|| match core_affinity::get_core_ids() {
        Some(cores) if !cores.is_empty() => cores.iter().map(|core| core.id).collect(),
        _ => (0..std::thread::available_parallelism().map_or(1, usize::from)).collect(),
    })
}

/// The cores that a user may ask for. They include those that `taskset` or `isolcpus` kept out of [`allowed`].
pub(crate) fn pinnable() -> Vec<usize> {
    fast::cpuset().unwrap_or_else(|| allowed().to_vec())
}

/// Whether the system would pin a thread to this core.
pub(crate) fn can_use(core: usize) -> bool {
    CAN_PIN && pinnable().contains(&core)
}

/// Whether streams are pinned without being asked to. Processes that cannot see each other's claims would all choose
/// the same core, so there the scheduler does better.
pub(crate) fn pins_by_default() -> bool {
    CAN_PIN && fast::locks_are_host_wide()
}

fn described() -> &'static [Core] {
    static CORES: OnceLock<Vec<Core>> = OnceLock::new();
    CORES.get_or_init(|| fast::cores(Path::new("/"), allowed()))
}

/// The allowed cores, best first for traffic through these cards.
pub(crate) fn ranked(cards: &[Card], from_top: bool) -> Vec<usize> {
    topology::rank(described(), cards, from_top)
}

/// A card can have hundreds of interrupts, so the streams that start together share one look at them.
fn cards_of(local: IpAddr) -> Vec<Card> {
    const FRESH: Duration = Duration::from_secs(1);
    static LATEST: Mutex<Option<(IpAddr, Instant, Vec<Card>)>> = Mutex::new(None);
    let mut latest = lock(&LATEST);
    latest.take_if(|(address, read_at, _)| *address != local || read_at.elapsed() > FRESH);
    let read = || interfaces::with_address(local).iter().flat_map(interfaces::cards).collect();
    latest.get_or_insert_with(|| (local, Instant::now(), read())).2.clone()
}

/// What the process's cores and its CPU quota can carry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Capacity {
    /// How many threads can run at once.
    threads: usize,
    /// With more streams than this, none spins.
    spinners: usize,
}

impl Capacity {
    fn new(cores: usize, quota: Option<CpuQuota>) -> Self {
        match quota.map(|quota| quota.cores() as usize).filter(|&paid_for| paid_for < cores) {
            // A group that uses its quota up is stopped whole, so a core's worth is left for the rest of it.
            Some(paid_for) => Self { threads: paid_for.max(1), spinners: paid_for.saturating_sub(1) },
            None => Self { threads: cores, spinners: cores },
        }
    }

    /// Cores that were asked for count too, whether by this test or by one that runs.
    fn now(requested: &[usize]) -> Self {
        let mut cores = [allowed(), requested, &lock(&CLAIMED)].concat();
        cores.sort_unstable();
        cores.dedup();
        Self::new(cores.len(), super::cpu_quota())
    }
}

/// What a test wants for one of its streams.
#[derive(Clone, Copy, Debug)]
pub(crate) struct CpuRequest<'a> {
    pub pin: bool,
    pub chosen: &'a [usize],
    pub index: usize,
    /// The threads of the whole test.
    pub threads: usize,
    /// One end counts the cores down and the other up, so they stay apart even when they cannot see each other.
    pub from_top: bool,
    pub local: IpAddr,
    /// The other end has as many threads on the same cores.
    pub peer_is_local: bool,
    pub interrupts: Option<&'a InterruptCores>,
}

/// A stream's CPU assignment, held while it runs.
#[derive(Debug)]
pub(crate) struct CpuAssignment {
    core: Option<usize>,
    /// Spinning would keep no other stream from running, and the CPU quota pays for it.
    pub may_spin: bool,
    /// Its test's threads for each that can run at once, rounded up.
    pub threads_per_core: usize,
    _claim: Option<Claim>,
}

/// Keeps other streams, of this process and of others, off a core.
#[derive(Debug)]
struct Claim {
    core: usize,
    _lock: Option<File>,
}

impl Claim {
    fn take(core: usize) -> Option<Self> {
        let mut claimed = lock(&CLAIMED);
        if claimed.contains(&core) {
            return None;
        }
        let file = fast::lock_core(core).ok()?;
        claimed.push(core);
        Some(Self { core, _lock: file })
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        lock(&CLAIMED).retain(|&core| core != self.core);
    }
}

impl CpuAssignment {
    pub fn take(request: CpuRequest<'_>) -> Self {
        let capacity = Capacity::now(request.chosen);
        let earlier_streams = STREAMS.fetch_add(1, Ordering::Relaxed);
        let fits = request.threads <= capacity.threads;
        let (core, alone, claim) = if !request.chosen.is_empty() {
            let core_of = |index: usize| request.chosen[index % request.chosen.len()];
            let core = core_of(request.index);
            let shared = (0..request.threads).filter(|&index| core_of(index) == core).count() > 1;
            let claim = Claim::take(core);
            (Some(core), claim.is_some() && !shared, claim)
        } else if request.pin && fits && pins_by_default() {
            let mut best_first = ranked(&cards_of(request.local), request.from_top);
            if let Some(interrupts) = request.interrupts {
                topology::place_by_interrupt(&mut best_first, described(), interrupts);
            }
            let claim = best_first.into_iter().find_map(Claim::take);
            (claim.as_ref().map(|claim| claim.core), claim.is_some(), claim)
        } else {
            // Under oversubscription, too, the scheduler spreads threads better than a fixed assignment does.
            (None, fits, None)
        };
        let threads = request.threads * if request.peer_is_local { 2 } else { 1 };
        Self {
            core,
            may_spin: alone && threads.max(earlier_streams + 1) <= capacity.spinners,
            threads_per_core: threads.div_ceil(capacity.threads).max(1),
            _claim: claim,
        }
    }

    /// Pins the calling thread, and says where it now is.
    pub fn occupy(&self) -> Option<usize> {
        self.core.filter(|&id| core_affinity::set_for_current(core_affinity::CoreId { id }))
    }
}

impl Drop for CpuAssignment {
    fn drop(&mut self) {
        STREAMS.fetch_sub(1, Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quota_pays_for_spinning_only_with_a_core_to_spare() {
        let under = |cores: usize, percent: u64| {
            let quota =
                CpuQuota { runtime: Duration::from_millis(percent), period: Duration::from_millis(100) };
            let capacity = Capacity::new(cores, Some(quota));
            (capacity.threads, capacity.spinners)
        };
        assert_eq!(
            [25, 100, 199, 200, 850].map(|percent| under(64, percent)),
            [(1, 0), (1, 0), (1, 0), (2, 1), (8, 7)]
        );
        assert_eq!([99, 100].map(|percent| under(1, percent)), [(1, 0), (1, 1)]);
        assert_eq!([under(4, 400), under(4, 1600)], [(4, 4); 2]);
        assert_eq!(Capacity::new(4, None), Capacity { threads: 4, spinners: 4 });
    }

    #[test]
    fn a_requested_core_that_another_stream_holds_is_shared() {
        // No thread is pinned here, so a number serves that no other test can have claimed.
        let chosen = [100_000 + std::process::id() as usize];
        let local = IpAddr::from([127, 0, 0, 1]);
        let take = || {
            CpuAssignment::take(CpuRequest {
                pin: true,
                chosen: &chosen,
                index: 0,
                threads: 1,
                from_top: false,
                local,
                peer_is_local: false,
                interrupts: None,
            })
        };
        let (first, second) = (take(), take());
        assert!(first._claim.is_some());
        assert_eq!((second.may_spin, second.core, second.threads_per_core), (false, Some(chosen[0]), 1));
        assert!(!can_use(chosen[0]) && can_use(allowed()[0]) == CAN_PIN);
    }
}
