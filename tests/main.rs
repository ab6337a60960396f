//! The two commands, run as a user runs them. Tests that need more than loopback are ignored, with the reason.

mod abbreviations;
mod channel;
mod check;
mod classic;
mod classic_options;
mod comparisons;
mod errors;
mod extras;
mod gates;
mod generations;
mod iperf3;
#[cfg(target_os = "linux")]
mod live;
mod manuals;
mod metrics;
mod real_iperf2;
mod real_iperf3;
mod relay;
mod result_files;
mod searches;
mod server;
mod server_output;
mod streams;
mod suites;
mod support;
mod trends;

#[cfg(unix)]
mod cut_short;
#[cfg(unix)]
mod drop_in;
#[cfg(unix)]
mod faults;
#[cfg(all(target_os = "linux", target_arch = "x86_64", not(feature = "portable")))]
mod guest;
#[cfg(unix)]
mod interruptions;
#[cfg(target_os = "linux")]
mod linux;
#[cfg(target_os = "linux")]
mod released;
