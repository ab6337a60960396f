//! A single-issuer ring with one registered socket, whose requests end before their call returns.

use std::io;
use std::os::fd::AsRawFd;
use std::time::Duration;

use io_uring::types::{Fixed, SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, cqueue, opcode, squeue};
use socket2::Socket;

pub(super) const SOCKET: Fixed = Fixed(0);
/// The tag of the request that a call waits for. Those of a batch count up from it.
pub(super) const REQUEST: u64 = 16;
const CANCELLATION: u64 = 1;

pub(super) struct Ring {
    pub io: IoUring,
}

impl Ring {
    pub fn new(entries: u32) -> io::Result<Self> {
        // Deferred work runs when this thread asks for it, so an arrival interrupts no one.
        let io = match IoUring::builder().setup_single_issuer().setup_defer_taskrun().build(entries) {
            Err(error) if error.raw_os_error() == Some(libc::EINVAL) => IoUring::new(entries),
            built => built,
        }?;
        if !io.params().is_feature_ext_arg() {
            return Err(io::Error::new(io::ErrorKind::Unsupported, "it needs Linux 5.11 or later"));
        }
        let mut ring = Self { io };
        // A seccomp filter may allow the ring and refuse its use.
        ring.enter(0, None)?;
        Ok(ring)
    }

    pub fn register(&self, socket: &Socket) -> io::Result<()> {
        self.io.submitter().register_files(&[socket.as_raw_fd()])
    }

    /// Queues a request.
    ///
    /// # Safety
    /// What it points to must stay valid until its last completion is seen.
    pub unsafe fn push(&mut self, entry: &squeue::Entry) -> io::Result<()> {
        // SAFETY: the caller's promise is the one that `push` asks for.
        unsafe { self.io.submission().push(entry) }.map_err(io::Error::other)
    }

    /// Submits what is queued, runs deferred work, and waits for `want` completions.
    pub fn enter(&mut self, want: u32, timeout: Option<Duration>) -> io::Result<()> {
        let result = match timeout {
            Some(timeout) if want > 0 => {
                let limit = Timespec::from(timeout);
                self.io.submitter().submit_with_args(want as usize, &SubmitArgs::new().timespec(&limit))
            }
            _ => {
                let queued = self.io.submission().len() as u32;
                // SAFETY: no argument is passed, and each queued request was vouched for in `push`.
                unsafe {
                    self.io.submitter().enter::<libc::sigset_t>(
                        queued,
                        want,
                        EnterFlags::GETEVENTS.bits(),
                        None,
                    )
                }
            }
        };
        match result {
            Err(error) if !matches!(error.raw_os_error(), Some(libc::ETIME | libc::EINTR)) => Err(error),
            _ => Ok(()),
        }
    }

    /// Waits for a completion of requests that point to a caller's memory. Returning without it would let
    /// the kernel use freed memory, so a ring that cannot be entered at all ends the process.
    pub fn await_completion(&mut self, want: u32) {
        for _ in 0..1000 {
            match self.enter(want, None) {
                Ok(()) => return,
                // The kernel is short of memory.
                Err(_) => std::thread::sleep(Duration::from_millis(10)),
            }
        }
        std::process::abort();
    }

    pub fn cancel(&mut self, tag: u64) {
        let entry = opcode::AsyncCancel::new(tag).build().user_data(CANCELLATION);
        // SAFETY: a cancellation points to nothing.
        while unsafe { self.push(&entry) }.is_err() {
            self.await_completion(0);
        }
    }

    fn take_result(&mut self) -> Option<i32> {
        let mut found = None;
        for entry in self.io.completion() {
            if entry.user_data() == REQUEST && !cqueue::notif(entry.flags()) {
                found = Some(entry.result());
            }
        }
        found
    }

    /// Runs one request to its end, and cancels it when `timeout` runs out.
    ///
    /// # Safety
    /// What it points to must stay valid until this returns.
    pub unsafe fn complete(&mut self, entry: squeue::Entry, timeout: Duration) -> io::Result<usize> {
        // SAFETY: this function does not return before the completion is seen.
        unsafe { self.push(&entry.user_data(REQUEST)) }?;
        let mut result = None;
        // A zero-copy notification also ends a wait, and is no reason to give up.
        while result.is_none() && self.enter(1, Some(timeout)).is_ok() && !self.io.completion().is_empty() {
            result = self.take_result();
        }
        if result.is_none() {
            self.cancel(REQUEST);
        }
        loop {
            match result {
                Some(code) if code == -libc::ECANCELED => return Err(io::ErrorKind::WouldBlock.into()),
                Some(code) => return outcome(code),
                None => self.await_completion(1),
            }
            result = self.take_result();
        }
    }
}

pub(super) fn outcome(code: i32) -> io::Result<usize> {
    usize::try_from(code).map_err(|_| io::Error::from_raw_os_error(-code))
}

impl Drop for Ring {
    fn drop(&mut self) {
        // The kernel frees a ring some time later, and the socket would stay open until then.
        let _ = self.io.submitter().unregister_files();
    }
}
