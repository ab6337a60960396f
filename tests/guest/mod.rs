//! Tests in an emulated machine: another kernel, real drivers and qdiscs, cgroups, and any number of cores.
//!
//! The body of each is `Guest::SMALL.run(|| ...)`, and runs as root inside the machine. There `Pair::cabled` gives
//! two hosts that work like those of `Pair::new`. `scripts/test-guest` runs them.

mod check;
mod cores;
mod diagnosis;
mod paths;
mod quota;
mod sctp;
mod sweep;
#[cfg(all(feature = "xdp", not(feature = "portable")))]
mod xdp;
mod zerocopy;

use ringperf_testbed::{Driver, Guest, Pair};

use crate::linux::{across, start_through};
use crate::support::*;

/// The cards are on the node of cores 4 to 7.
const TWO_NODES: Guest = Guest { cores: 8, nodes: 2, kernel_flags: "isolcpus=2", ..Guest::SMALL };

/// The core of each thread that may run on only one, and how often the thread has slept.
fn pinned_threads(process: &Process) -> Vec<(u64, u64)> {
    let describe = |status: String| {
        let field = |name: &str| status.lines().find_map(|line| line.strip_prefix(name)?.trim().parse().ok());
        field("Cpus_allowed_list:").zip(field("voluntary_ctxt_switches:"))
    };
    let threads = std::fs::read_dir(format!("/proc/{}/task", process.id())).unwrap().flatten();
    threads
        .filter_map(|thread| describe(std::fs::read_to_string(thread.path().join("status")).ok()?))
        .collect()
}

/// Real iperf3's server, as a control.
fn real_server(pair: &Pair) -> Server {
    Server::launch(|own| {
        let server = pair.server.start("iperf3", &format!("{own} --forceflush"));
        server.await_text("listening");
        server
    })
}
