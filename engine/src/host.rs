//! What this host can do.

use std::net::IpAddr;

use crate::backend;
use crate::cancel::Cancel;
use crate::error::{Context, Error, ErrorKind, Result};
use crate::net::Dialer;
use crate::plan::{BackendKind, EngineOptions, Protocol, TestPlan, Transport};
use crate::sys::clock::Clock;
use crate::sys::{self, cores, fast, interfaces};

pub use crate::sys::NicState;

/// A network interface.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Interface {
    /// Its name.
    pub name: String,
    /// Whether it is the loopback.
    pub loopback: bool,
    /// The NUMA node of its card.
    pub node: Option<usize>,
    /// What its driver says; little, on systems other than Linux.
    pub nic: NicState,
}

/// The interface that leads to `peer`, or every interface that has an address. It sends nothing.
pub fn interfaces(peer: Option<&str>) -> Result<Vec<Interface>> {
    let mut found = match peer {
        Some(peer) => {
            let dialers = Dialer::for_plan(&TestPlan::new(Protocol::Classic, peer), &Cancel::new())?;
            let (link, _) = dialers[0].connect(Transport::Udp, 0)?;
            let local: IpAddr = link.addresses().doing("cannot find the route")?.0.ip();
            interfaces::with_address(local).into_iter().collect()
        }
        None => interfaces::all(),
    };
    found.sort_by(|first, second| first.name.cmp(&second.name));
    found.dedup_by(|first, second| first.name == second.name);
    let describe = |interface: interfaces::Interface| Interface {
        loopback: interface.is_loopback(),
        node: fast::node_of(&interface.name),
        nic: sys::query_nic(&interface.name),
        name: interface.name,
    };
    Ok(found.into_iter().map(describe).collect())
}

/// Whether a backend can run here, and if not, why.
pub fn check_backend(kind: BackendKind) -> Result<()> {
    backend::probe(kind).map_err(|cause| backend::cannot_run(kind, &cause))
}

/// The clock that streams use: `tsc`, `cntvct` or `monotonic`.
pub fn clock() -> &'static str {
    Clock::name()
}

/// The cores that this process may use.
pub fn cores() -> &'static [usize] {
    cores::allowed()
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
    if let Some(core) = options.cores.iter().find(|core| !cores().contains(core)) {
        let message = format!("core {core} is not among those that this process may use: {:?}", cores());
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
