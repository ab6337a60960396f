//! Tests between network namespaces, and of Linux's own limits.

mod batches;
mod channel;
pub mod check;
mod crowds;
mod dead_flows;
pub mod diagnosis;
mod endless_files;
mod exhaustion;
mod extras;
mod handover;
mod latency;
mod loss;
mod manual;
mod mesh;
mod multicast;
mod neighbours;
mod quota;
mod receive_queues;
mod reflection;
#[cfg(not(feature = "portable"))]
mod refusals;
mod search_faults;
mod searches;
mod segments;
mod shapers;
mod slow_paths;
mod socket_options;
#[cfg(not(feature = "portable"))]
mod system_calls;
#[cfg(not(feature = "portable"))]
mod tuning;
mod verdicts;
#[cfg(all(feature = "xdp", not(feature = "portable")))]
pub mod xdp;

use ringperf_testbed::Pair;

use crate::support::*;

pub fn start_across(pair: &Pair, server: &Server, program: &str, flags: &str) -> Process {
    pair.client.start(program, &format!("-c {} -p {} {flags}", Pair::SERVER, server.port))
}

pub fn across(pair: &Pair, server: &Server, program: &str, flags: &str) -> Output {
    start_across(pair, server, program, flags).finish()
}

/// A client that another command starts, such as `taskset -c 1`.
pub fn start_through(pair: &Pair, server: &Server, launcher: &str, program: &str, flags: &str) -> Process {
    pair.client.start("env", &format!("{launcher} {program} -c {} -p {} {flags}", Pair::SERVER, server.port))
}

/// Replaces the host's rules for incoming packets. A rule's `numgen inc` counts from 0.
pub fn filter(host: &Host, rule: &str) {
    host.shell(&format!(
        "nft flush ruleset; nft add table inet t
         nft 'add chain inet t in {{ type filter hook input priority 0; }}'; nft 'add rule inet t in {rule}'"
    ));
}

/// What the rule's counter has counted.
pub fn counted(host: &Host, unit: &str) -> u64 {
    let rules = host.shell("nft list ruleset");
    rules.split_whitespace().skip_while(|&word| word != unit).nth(1).unwrap().parse().unwrap()
}

pub fn shape(pair: &Pair, rate: &str, queue: &str) {
    pair.client.shell(&format!("tc qdisc replace dev link0 root tbf rate {rate} burst 256k latency {queue}"));
}
