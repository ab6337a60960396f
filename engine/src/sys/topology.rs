//! Which cores suit a stream, given where the cores and the cards lie. Pure: the facts are arguments.

/// A core that a thread can be pinned to.
#[derive(Clone, Debug, Default)]
pub(crate) struct Core {
    pub id: usize,
    /// The hardware threads of its physical core.
    pub siblings: Vec<usize>,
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
        let thread =
            cores.iter().filter(|other| other.id < core.id && core.siblings.contains(&other.id)).count();
        let near = cards.iter().any(|card| card.node.is_some() && card.node == core.node);
        (thread, !near, core.efficiency, interrupted(&core.id), core.siblings.iter().any(interrupted))
    });
    ranked.into_iter().map(|core| core.id).collect()
}
