//! What this host can do.

use std::net::IpAddr;

use crate::backend;
use crate::cancel::Cancel;
use crate::error::{Context, Error, ErrorKind, Result};
use crate::net;
use crate::plan::{BackendKind, EngineOptions, Protocol, TestPlan, Transport};
use crate::sys::clock::Clock;
use crate::sys::topology::Card;
use crate::sys::{self, CpuQuota, cores, interfaces};
use crate::wire::host_key::HostKey;

pub use crate::sys::NicState;
pub use crate::sys::topology::Interrupt;

/// A network interface.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Interface {
    /// Its name.
    pub name: String,
    /// Whether it is the loopback.
    pub loopback: bool,
    /// The NUMA node of its card, or of all of its cards.
    pub node: Option<usize>,
    /// What its driver says; little, on systems other than Linux.
    pub nic: NicState,
    /// The interrupts of its cards' queues.
    pub interrupts: Vec<Interrupt>,
    /// The cards that carry the traffic of a bond, a VLAN or a bridge.
    pub lower: Vec<Interface>,
    /// The cores that streams through it are pinned to, best first; none where they are not pinned by default.
    pub cores: Vec<usize>,
}

/// What a card offers the XDP backend.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct XdpSupport {
    /// Whether its driver runs XDP programs, where the kernel tells.
    pub in_driver: Option<bool>,
    /// Whether it sends frames without a copy, where the kernel tells.
    pub zero_copy: Option<bool>,
    /// Its transmit queues. Each sending stream takes one.
    pub queues: Option<u32>,
    /// Whether it has an XDP program already.
    pub has_program: bool,
}

impl Interface {
    fn new(name: &str, loopback: bool, cards: &[Card]) -> Self {
        let node = cards.first().and_then(|card| card.node);
        let lower = cards.iter().filter(|card| card.name != name);
        Self {
            name: name.to_owned(),
            loopback,
            node: node.filter(|_| cards.iter().all(|card| card.node == node)),
            nic: sys::query_nic(name),
            interrupts: cards.iter().flat_map(|card| card.interrupts.clone()).collect(),
            lower: lower.map(|card| Self::new(&card.name, false, std::slice::from_ref(card))).collect(),
            cores: if cores::pins_by_default() { cores::ranked(cards, false) } else { Vec::new() },
        }
    }
}

/// The interface that leads to `peer`, or every interface that has an address. It sends nothing.
pub fn interfaces(peer: Option<&str>) -> Result<Vec<Interface>> {
    let mut found = match peer {
        Some(peer) => {
            let plan = TestPlan { transport: Transport::Udp, ..TestPlan::new(Protocol::Classic, peer) };
            let (socket, _) = net::connect(&net::dials(&plan)?[0], plan.connect_timeout, &Cancel::new())?;
            let local: IpAddr = socket.addresses().doing("cannot find the route")?.0.ip();
            interfaces::with_address(local).into_iter().collect()
        }
        None => interfaces::all(),
    };
    found.sort_by(|first, second| first.name.cmp(&second.name));
    found.dedup_by(|first, second| first.name == second.name);
    let describe = |found: interfaces::Interface| {
        Interface::new(&found.name, found.is_loopback(), &interfaces::cards(&found))
    };
    Ok(found.into_iter().map(describe).collect())
}

/// Whether a backend can run here, and if not, why.
pub fn check_backend(kind: BackendKind) -> Result<()> {
    backend::probe(kind).map_err(|cause| backend::cannot_run(kind, &cause))
}

/// What an interface's card offers the XDP backend; `None` without an Ethernet card, or in a build without the
/// backend. It attaches nothing.
pub fn xdp_support(interface: &str) -> Option<XdpSupport> {
    backend::xdp::support(interface)
}

/// The clock that streams use: `tsc`, `cntvct` or `monotonic`.
pub fn clock() -> &'static str {
    Clock::name()
}

/// The cores that this process runs on unless it asks for others.
pub fn cores() -> &'static [usize] {
    cores::allowed()
}

/// The cores that streams can be pinned to. On Linux they include those that `taskset` or `isolcpus` left out.
pub fn pinnable_cores() -> Vec<usize> {
    cores::pinnable()
}

/// How many cores' time the process's cgroup may use, if it has a quota.
pub fn cpu_quota() -> Option<f64> {
    sys::cpu_quota().map(CpuQuota::cores)
}

/// How many IP datagrams this host has put together from fragments so far. Only Linux tells.
pub fn reassembled_datagrams() -> Option<u64> {
    sys::reassembled_datagrams()
}

/// The system's name and version, as `uname -a` gives them.
pub fn system() -> String {
    sys::describe_system()
}

/// Finds out before any traffic whether streams can run as these options want.
pub(crate) fn check_engine(options: &EngineOptions) -> Result<()> {
    options.backend.into_iter().try_for_each(check_backend)?;
    if !options.cores.is_empty() && !sys::CAN_PIN {
        return Err(Error::new(
            ErrorKind::Unsupported,
            "this system cannot pin a thread to a core; choose no cores",
        ));
    }
    if let Some(core) = options.cores.iter().find(|&&core| !cores::can_use(core)) {
        let message = format!(
            "core {core} is offline or outside this process's cpuset; choose from {:?}",
            pinnable_cores()
        );
        return Err(Error::new(ErrorKind::InvalidPlan, message));
    }
    if options.realtime {
        let tried = std::thread::Builder::new()
            .spawn(sys::make_thread_realtime)
            .and_then(|thread| thread.join().unwrap_or(Ok(())));
        tried.doing("cannot run in real time (it takes root, or `ulimit -r 1`)")?;
    }
    Ok(())
}

pub(crate) fn key() -> Option<HostKey> {
    HostKey::from_boot_id(&sys::boot_id()?)
}
