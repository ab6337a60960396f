//! Signals, daemons and services: what differs between systems.

#[cfg_attr(unix, path = "unix.rs")]
#[cfg_attr(windows, path = "windows.rs")]
mod family;

use std::time::Duration;

use ringperf_engine::Cancel;

pub use family::*;

/// Longer than any orderly end takes. Only a report that no one reads holds the process up for more.
const STOP_LIMIT: Duration = Duration::from_secs(10);

/// Ends the tests in good order, and the process by force if it is asked twice or that takes too long.
fn stop(cancel: &Cancel, mut wait_for_another: impl FnMut(Duration), clean_up: Option<impl Fn()>) -> ! {
    cancel.cancel();
    wait_for_another(STOP_LIMIT);
    clean_up.iter().for_each(|clean_up| clean_up());
    std::process::exit(crate::failure::Status::Failed as i32)
}
