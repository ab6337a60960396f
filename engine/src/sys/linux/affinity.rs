//! The cores that a thread can be pinned to, and the locks that keep processes off each other's.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::sync::OnceLock;

use crate::sys::family::check;

/// Every user and network namespace has this file, and a lock on it dies with its holder.
const LOCK_FILE: &str = "/dev/null";

/// The online cores of the process's cpuset. `taskset` and `isolcpus` narrow only the mask that it starts with.
pub(crate) fn cpuset() -> Option<Vec<usize>> {
    let widen = || {
        let every_core = [u8::MAX; size_of::<libc::cpu_set_t>()];
        // SAFETY: the kernel only reads the mask, whose size it is given.
        check(unsafe { libc::sched_setaffinity(0, every_core.len(), every_core.as_ptr().cast()) }).ok()?;
        Some(core_affinity::get_core_ids()?.iter().map(|core| core.id).collect())
    };
    std::thread::Builder::new().spawn(widen).ok()?.join().ok()?
}

/// Whether every process that pins by itself sees [`lock_core`]'s locks. A kernel has only one devtmpfs, while a
/// container's `/dev` is usually a tmpfs of its own.
pub(crate) fn locks_are_host_wide() -> bool {
    static HOST_WIDE: OnceLock<bool> = OnceLock::new();
    *HOST_WIDE.get_or_init(|| {
        let (Ok(file), Ok(mounts)) = (fs::metadata(LOCK_FILE), fs::read("/proc/self/mountinfo")) else {
            return false;
        };
        let device = format!("{}:{}", libc::major(file.dev()), libc::minor(file.dev()));
        let holds_it =
            |mount: &str| mount.split(' ').nth(2) == Some(&device) && mount.contains(" - devtmpfs ");
        String::from_utf8_lossy(&mounts).lines().any(holds_it)
    })
}

/// Claims a core among ringperf's processes, by locking that byte of a file. Fails only if the core is taken.
pub(crate) fn lock_core(core: usize) -> io::Result<Option<File>> {
    let Ok(file) = File::options().write(true).open(LOCK_FILE) else { return Ok(None) };
    // SAFETY: a `flock` of zeros is valid, and this request only reads it.
    let result = unsafe {
        let mut range: libc::flock = std::mem::zeroed();
        (range.l_type, range.l_start, range.l_len) = (libc::F_WRLCK as _, core as _, 1);
        libc::fcntl(file.as_raw_fd(), libc::F_OFD_SETLK, &raw const range)
    };
    match check(result) {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Err(error),
        locked => Ok(locked.ok().map(|_| file)),
    }
}
