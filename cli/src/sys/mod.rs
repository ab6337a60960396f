//! Signals, daemons and services: what differs between systems.

#[cfg_attr(unix, path = "unix.rs")]
#[cfg_attr(windows, path = "windows.rs")]
mod family;
#[cfg_attr(unix, path = "suspend_unix.rs")]
#[cfg_attr(windows, path = "suspend_windows.rs")]
mod suspend;

use std::net::IpAddr;
use std::time::Duration;

use ringperf_engine::{Cancel, host};

pub use family::*;
pub use suspend::Suspension;

/// What this system's build can do, in the words of `iperf3 --version`.
pub const IPERF3_FEATURES: &[&str] = if cfg!(target_os = "linux") {
    &[
        "CPU affinity setting",
        "IPv6 flow label",
        "SCTP",
        "TCP congestion algorithm setting",
        "sendfile / zerocopy",
        "socket pacing",
        "bind to device",
        "support IPv4 don't fragment",
        "POSIX threads",
        "GSO/GRO support",
    ]
} else if cfg!(unix) {
    &["POSIX threads"]
} else {
    &[]
};

/// The congestion control that a new TCP socket gets, where the system says.
pub fn default_congestion() -> Option<String> {
    let name = std::fs::read_to_string("/proc/sys/net/ipv4/tcp_congestion_control").ok()?;
    Some(name.trim().to_owned())
}

/// The name of the interface that leads to `peer`.
pub fn interface_towards(peer: IpAddr) -> Option<String> {
    Some(host::interfaces(Some(&peer.to_string())).ok()?.pop()?.name)
}

/// Longer than any orderly end takes. Only a report that no one reads holds the process up for more.
const STOP_LIMIT: Duration = Duration::from_secs(10);

/// Ends the tests in good order, and the process by force if it is asked twice or that takes too long.
fn stop(cancel: &Cancel, mut wait_for_another: impl FnMut(Duration), clean_up: Option<impl Fn()>) -> ! {
    cancel.cancel();
    wait_for_another(STOP_LIMIT);
    clean_up.iter().for_each(|clean_up| clean_up());
    std::process::exit(crate::failure::Status::Failed as i32)
}
