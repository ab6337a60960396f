//! Which cores suit a stream, given where the cores and the cards lie. Pure: the facts are arguments.

/// A core that a thread can be pinned to.
#[derive(Clone, Debug, Default)]
pub(crate) struct Core {
    pub id: usize,
    /// The hardware threads of its physical core.
    pub siblings: Vec<usize>,
    /// The cores that share its last cache.
    pub cache: Vec<usize>,
    pub node: Option<usize>,
    /// It is one of the slower cores of a hybrid CPU.
    pub efficiency: bool,
}

/// The device that carries an interface's traffic.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Card {
    /// Its own interface.
    pub name: String,
    pub node: Option<usize>,
    pub interrupts: Vec<Interrupt>,
}

/// An interrupt of a card's queues.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Interrupt {
    /// Its number in `/proc/irq`.
    pub number: u32,
    /// The cores that handle it.
    pub cores: Vec<usize>,
}

impl Interrupt {
    /// An interrupt that these cores handle.
    pub fn new(number: u32, cores: Vec<usize>) -> Self {
        Self { number, cores }
    }
}

/// The cores that serve a test's receive queues.
#[derive(Clone, Debug)]
pub(crate) struct InterruptCores {
    /// That of one stream's queue.
    pub own: usize,
    pub all: Vec<usize>,
}

impl Core {
    /// Its place among those of `cores` that are threads of its physical core.
    fn thread_among(&self, cores: &[Core]) -> usize {
        cores.iter().filter(|other| other.id < self.id && self.siblings.contains(&other.id)).count()
    }
}

/// Best first. In order of weight: a physical core of its own, a card's NUMA node, a performance core, and none of
/// the cards' interrupts, neither on the core nor on its sibling.
pub(super) fn rank(cores: &[Core], cards: &[Card], from_top: bool) -> Vec<usize> {
    let interrupts = || cards.iter().flat_map(|card| &card.interrupts);
    let interrupted = |id: &usize| interrupts().any(|interrupt| interrupt.cores.contains(id));
    let mut ranked: Vec<&Core> = cores.iter().collect();
    if from_top {
        ranked.reverse();
    }
    ranked.sort_by_cached_key(|core| {
        let thread = core.thread_among(cores);
        let near = cards.iter().any(|card| card.node.is_some() && card.node == core.node);
        (thread, !near, core.efficiency, interrupted(&core.id), core.siblings.iter().any(interrupted))
    });
    ranked.into_iter().map(|core| core.id).collect()
}

/// Reorders `ranked` for a receiver whose queue is known. It keeps off the cores that serve the test's queues, and
/// shares a cache with its own queue's, which has just touched the packets.
pub(super) fn place_by_interrupt(ranked: &mut [usize], cores: &[Core], interrupts: &InterruptCores) {
    let is_busy = |id: &usize| interrupts.all.contains(id);
    ranked.sort_by_cached_key(|&id| {
        let core = cores.iter().find(|core| core.id == id)?;
        let is_far = !core.cache.contains(&interrupts.own);
        let has_busy_sibling = core.siblings.iter().any(is_busy);
        Some((is_busy(&id), core.thread_among(cores), has_busy_sibling, core.efficiency, is_far))
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_receiver_lies_beside_its_queues_interrupt_and_on_none_that_the_test_uses() {
        // Eight cores of two threads, in two groups with a cache each.
        let describe = |id: usize| Core {
            id,
            siblings: vec![id % 8, id % 8 + 8],
            cache: (0..16).filter(|other| other % 8 / 4 == id % 8 / 4).collect(),
            ..Core::default()
        };
        let cores: Vec<Core> = (0..16).map(describe).collect();
        let placed = |own: usize| {
            let mut ranked = rank(&cores, &[], false);
            place_by_interrupt(&mut ranked, &cores, &InterruptCores { own, all: vec![0, 4, 13] });
            ranked
        };
        assert_eq!(placed(0)[..5], [1, 2, 3, 6, 7]);
        assert_eq!(placed(13)[..5], [6, 7, 1, 2, 3]);
        assert_eq!(placed(4)[13..], [4, 0, 13]);
    }
}
