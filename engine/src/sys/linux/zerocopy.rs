//! Sending from a file in memory, without a copy.

use std::fs::File;
use std::io::{self, Write};
use std::num::NonZeroUsize;
use std::os::fd::{AsRawFd, FromRawFd};

use socket2::Socket;

use super::CounterSource;
use crate::sys::PeerSocket;
use crate::sys::family::check;

/// The pieces of memory in a packet, unless the kernel was built for more.
const USUAL_FRAGMENTS: u64 = 17;
const HUGE_PAGE: usize = 2 << 20;
/// Since Linux 6.1. The `libc` crate has it only for glibc.
const MADV_COLLAPSE: libc::c_int = 25;

/// A file with no name that starts with `contents`.
pub(crate) fn anonymous_file(contents: &[u8]) -> io::Result<File> {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: `limit` is a live `rlimit`.
    check(unsafe { libc::getrlimit(libc::RLIMIT_FSIZE, &raw mut limit) })?;
    // Growing a file past that limit would end the process.
    let may_grow_to = |length: usize| limit.rlim_cur >= length as libc::rlim_t;
    if !may_grow_to(contents.len()) {
        return Err(io::ErrorKind::FileTooLarge.into());
    }
    // SAFETY: the name is a C string, and the new descriptor belongs to nothing else.
    let mut file =
        unsafe { File::from_raw_fd(check(libc::memfd_create(c"payload".as_ptr(), libc::MFD_CLOEXEC))?) };
    file.write_all(contents)?;
    if contents.len() <= HUGE_PAGE && may_grow_to(HUGE_PAGE) && file.set_len(HUGE_PAGE as u64).is_ok() {
        move_into_huge_page(&file);
    }
    Ok(file)
}

/// A packet then refers to one piece of memory, and not to one for each 4 KiB. Where the kernel has no huge page to
/// give, the file stays as it is.
fn move_into_huge_page(file: &File) {
    let (room, anonymous) = (2 * HUGE_PAGE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
    // SAFETY: the kernel picks an unused range.
    let reserved = unsafe { libc::mmap(std::ptr::null_mut(), room, libc::PROT_NONE, anonymous, -1, 0) };
    if reserved == libc::MAP_FAILED {
        return;
    }
    let aligned = reserved.map_addr(|address| address.next_multiple_of(HUGE_PAGE));
    let shared = libc::MAP_SHARED | libc::MAP_FIXED;
    // SAFETY: every call stays within the reserved range, to which nothing else refers.
    unsafe {
        if libc::mmap(aligned, HUGE_PAGE, libc::PROT_READ, shared, file.as_raw_fd(), 0) == aligned {
            libc::madvise(aligned, HUGE_PAGE, MADV_COLLAPSE);
        }
        libc::munmap(reserved, room);
    }
}

pub(crate) fn send_file(socket: &Socket, file: &File, length: usize) -> io::Result<usize> {
    socket.sendfile(file, 0, NonZeroUsize::new(length))
}

/// `sendfile` gives TCP a piece for each page, also of a huge one, and a packet holds only so many pieces.
pub(crate) fn sendfile_shrinks_packets(socket: &PeerSocket) -> bool {
    let setting = std::fs::read_to_string("/proc/sys/net/core/max_skb_frags").ok();
    let fragments = setting.and_then(|text| text.trim().parse().ok()).unwrap_or(USUAL_FRAGMENTS);
    // SAFETY: the call takes a plain number.
    let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as u64;
    let largest = CounterSource::of(socket, false).and_then(|path| path.gso_max_size());
    largest.is_some_and(|largest| largest.0 > fragments.saturating_mul(page))
}

pub(crate) fn current_core() -> Option<usize> {
    // SAFETY: the call takes nothing.
    usize::try_from(unsafe { libc::sched_getcpu() }).ok()
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;

    #[test]
    fn a_file_keeps_its_contents_whether_or_not_they_fit_a_huge_page() {
        for length in [1, HUGE_PAGE / 2, HUGE_PAGE, HUGE_PAGE + 1] {
            let contents: Vec<u8> = (0..length).map(|index| (index % 251) as u8).collect();
            let mut read = vec![0; length];
            anonymous_file(&contents).unwrap().read_exact_at(&mut read, 0).unwrap();
            assert!(read == contents, "{length}");
        }
    }
}
