//! What a card offers `--backend xdp`. Few tests need that, so nothing here is a fault of the host.

use ringperf_engine::host::XdpSupport;

use super::checks::Finding;

/// `usable` is whether this process may use the backend at all, or else why not.
pub fn finding(card: &str, support: XdpSupport, usable: &Result<(), String>) -> Finding {
    let mut found: String = match (support.in_driver, support.zero_copy) {
        (Some(false), _) => "none in this driver, so --backend xdp is refused",
        (Some(true), Some(true)) => "in the driver, with zero copy",
        (Some(true), _) => "in the driver, but it sends in copy mode",
        (None, _) => "this kernel does not tell; --backend xdp finds out",
    }
    .to_owned();
    if support.in_driver != Some(false) {
        if let Some(queues) = support.queues {
            found += &format!(", {queues} transmit queue(s)");
        }
        if support.has_program {
            found += "; it has a program already, which is never replaced";
        }
        if let Err(why) = usable {
            found += &format!("; {why}");
        }
    }
    Finding { subject: format!("{card} XDP"), found, fix: None }
}
