//! Which core each stream's thread runs on.

use std::fs::File;
use std::net::IpAddr;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, OnceLock, PoisonError};
use std::time::Duration;

use super::{fast, interfaces};

/// The streams that run in this process.
static STREAMS: AtomicUsize = AtomicUsize::new(0);
static TAKEN: Mutex<Vec<usize>> = Mutex::new(Vec::new());

/// The cores that this process may use.
pub(crate) fn allowed() -> &'static [usize] {
    static ALLOWED: OnceLock<Vec<usize>> = OnceLock::new();
    ALLOWED.get_or_init(|| match core_affinity::get_core_ids() {
        Some(cores) if !cores.is_empty() => cores.iter().map(|core| core.id).collect(),
        _ => (0..capacity()).collect(),
    })
}

/// How many threads can run at once; a container's quota can make that fewer than its cores.
fn capacity() -> usize {
    static CAPACITY: OnceLock<usize> = OnceLock::new();
    *CAPACITY.get_or_init(|| std::thread::available_parallelism().map_or(1, usize::from))
}

/// How many streams this process runs for each core, rounded up.
#[inline]
pub(crate) fn crowding() -> usize {
    STREAMS.load(Ordering::Relaxed).div_ceil(capacity())
}

/// Whether so many streams share the cores that each should take little memory, and short turns.
#[inline]
pub(crate) fn is_crowded() -> bool {
    crowding() > 8
}

/// How long a thread may wait before it looks at its orders: `alone`, or longer where many threads that each woke
/// that often would take the cores from the traffic.
#[inline]
pub(crate) fn tick(alone: Duration) -> Duration {
    alone * crowding().clamp(1, 10) as u32
}

/// Where a core lies.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Place {
    /// It is a second hardware thread of a physical core.
    pub sibling: bool,
    pub node: Option<usize>,
}

/// Best first: whole cores before siblings, and within each the interface's node first.
fn rank(cores: &[(usize, Place)], node: Option<usize>, from_top: bool) -> Vec<usize> {
    let mut ranked = cores.to_vec();
    if from_top {
        ranked.reverse();
    }
    ranked.sort_by_key(|(_, place)| (place.sibling, node.is_some() && place.node != node));
    ranked.into_iter().map(|(core, _)| core).collect()
}

fn ranked_near(local: IpAddr, from_top: bool) -> Vec<usize> {
    static PLACES: OnceLock<Vec<(usize, Place)>> = OnceLock::new();
    let places = PLACES.get_or_init(|| allowed().iter().map(|&core| (core, fast::place_of(core))).collect());
    let several_nodes = places.iter().any(|(_, place)| place.node != places[0].1.node);
    let node = several_nodes.then(|| fast::node_of(&interfaces::with_address(local)?.name)).flatten();
    rank(places, node, from_top)
}

/// What a test wants for one of its streams.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Wish<'a> {
    pub pin: bool,
    pub chosen: &'a [usize],
    pub index: usize,
    /// The threads of the whole test.
    pub threads: usize,
    /// One end counts the cores down and the other up, so they stay apart even when they cannot see each other.
    pub from_top: bool,
    pub local: IpAddr,
}

/// A stream's place among the cores, held while it runs.
#[derive(Debug)]
pub(crate) struct Seat {
    core: Option<usize>,
    /// No other stream is given its core.
    alone: bool,
    /// Its test has no more threads than the host has cores.
    fits: bool,
    claim: Option<Claim>,
}

/// Keeps other streams, of this process and of others, off a core.
#[derive(Debug)]
struct Claim {
    core: usize,
    _lock: Option<File>,
}

impl Claim {
    fn take(core: usize) -> Option<Self> {
        let mut taken = TAKEN.lock().unwrap_or_else(PoisonError::into_inner);
        if taken.contains(&core) {
            return None;
        }
        let lock = fast::lock_core(core).ok()?;
        taken.push(core);
        Some(Self { core, _lock: lock })
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        TAKEN.lock().unwrap_or_else(PoisonError::into_inner).retain(|&core| core != self.core);
    }
}

impl Seat {
    pub fn take(wish: Wish<'_>) -> Self {
        STREAMS.fetch_add(1, Ordering::Relaxed);
        let fits = wish.threads <= capacity();
        if !wish.chosen.is_empty() {
            let core = wish.chosen[wish.index % wish.chosen.len()];
            let shared =
                (0..wish.threads).filter(|index| wish.chosen[index % wish.chosen.len()] == core).count() > 1;
            return Self { core: Some(core), alone: !shared, fits, claim: Claim::take(core) };
        }
        if !wish.pin || !super::CAN_PIN || !fits {
            // The scheduler spreads a crowd better than a fixed assignment does.
            return Self { core: None, alone: fits, fits, claim: None };
        }
        let claim = ranked_near(wish.local, wish.from_top).into_iter().find_map(Claim::take);
        Self { core: claim.as_ref().map(|claim| claim.core), alone: claim.is_some(), fits, claim }
    }

    /// Pins the calling thread, and says where it now is.
    pub fn occupy(&self) -> Option<usize> {
        self.core.filter(|&id| core_affinity::set_for_current(core_affinity::CoreId { id }))
    }

    /// Whether the thread need not wait for other streams' turns.
    pub fn wakes_at_once(&self) -> bool {
        self.fits && crowding() <= 1
    }

    /// Whether spinning would keep no other stream from running.
    #[inline]
    pub fn may_spin(&self) -> bool {
        self.alone && crowding() <= 1
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.claim = None;
        STREAMS.fetch_sub(1, Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whole_cores_near_the_interface_come_first() {
        let cores: Vec<_> =
            (0..8).map(|core| (core, Place { sibling: core >= 4, node: Some(core % 4 / 2) })).collect();
        assert_eq!(rank(&cores, Some(1), false), [2, 3, 0, 1, 6, 7, 4, 5]);
        assert_eq!(rank(&cores, None, true), [3, 2, 1, 0, 7, 6, 5, 4]);
    }
}
