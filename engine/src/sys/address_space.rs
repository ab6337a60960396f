//! A limit on the process's address space, as `ulimit -v` and `ulimit -d` set it.

use crate::units::ByteCount;

/// What such a limit leaves, if there is one. From then on, threads share the allocator's arenas: glibc would reserve
/// 64 MiB for each of dozens, whenever it likes.
#[cfg(target_os = "linux")]
pub(crate) fn claim_rest() -> Option<ByteCount> {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let left = |(resource, field): (_, &str)| {
        let mut limit = libc::rlimit { rlim_cur: libc::RLIM_INFINITY, rlim_max: libc::RLIM_INFINITY };
        // SAFETY: `limit` is a live `rlimit`; it keeps its values if the call fails.
        unsafe { libc::getrlimit(resource, &raw mut limit) };
        let line = status.lines().find_map(|line| line.strip_prefix(field));
        let kibibytes = line.and_then(|line| line.split_whitespace().next()?.parse::<u64>().ok());
        #[allow(clippy::unnecessary_cast, reason = "the limit's type differs between processors")]
        (limit.rlim_cur != libc::RLIM_INFINITY)
            .then(|| (limit.rlim_cur as u64).saturating_sub(kibibytes.unwrap_or(0) << 10))
    };
    let least =
        [(libc::RLIMIT_AS, "VmSize:"), (libc::RLIMIT_DATA, "VmData:")].into_iter().filter_map(left).min()?;
    #[cfg(target_env = "gnu")]
    // SAFETY: the call takes plain numbers.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1)
    };
    Some(ByteCount(least))
}

/// No other system tells simply how much of it is in use.
#[cfg(not(target_os = "linux"))]
pub(crate) fn claim_rest() -> Option<ByteCount> {
    None
}
