//! The time in which a thread had work to do, and no core to do it on.

use std::fs::read_to_string;
use std::time::Duration;

/// The unit of `/proc/stat`, whatever the kernel's own tick is.
const TICK: Duration = Duration::from_millis(10);

/// How long the calling thread has waited for other threads, and the core that it is `pinned_to` for the hypervisor.
pub(crate) fn time_waiting_for_core(pinned_to: Option<usize>) -> Duration {
    let statistics = read_to_string("/proc/thread-self/schedstat").unwrap_or_default();
    let queued = statistics.split(' ').nth(1).and_then(|nanos| nanos.parse().ok()).unwrap_or(0);
    let stolen = pinned_to.and_then(|core| stolen_from(core, &read_to_string("/proc/stat").ok()?));
    Duration::from_nanos(queued) + stolen.unwrap_or_default()
}

fn stolen_from(core: usize, statistics: &str) -> Option<Duration> {
    let name = format!("cpu{core} ");
    let times = statistics.lines().find_map(|line| line.strip_prefix(&name))?;
    let ticks: u64 = times.split(' ').nth(7)?.parse().ok()?;
    Some(TICK.mul_f64(ticks as f64))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stolen_time_is_that_of_the_named_core() {
        let statistics = "cpu  9 9 9 9 9 9 9 999 0 0\ncpu10 1 2 3 4 5 6 7 800 0 0\ncpu1 1 2 3 4 5 6 7 150 0 0\ncpu2 1 2 3 4\n";
        assert_eq!(
            [1, 10, 2, 3].map(|core| stolen_from(core, statistics).map(|time| time.as_millis())),
            [Some(1500), Some(8000), None, None]
        );
    }
}
