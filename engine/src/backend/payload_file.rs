//! The payload as files, which the kernel sends from its own pages. Every packet counts a reference to its pages, so
//! cores that sent from one file would fight over those counts.

use std::fs::File;
use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, OnceLock, Weak};

use crate::lock::lock;
use crate::sys::{self, cores};

/// The copies of one payload: one for each stream, up to one for each core.
struct Copies {
    payload: &'static [u8],
    cores: Vec<usize>,
    files: Vec<OnceLock<File>>,
    streams: AtomicUsize,
}

/// One stream's way to the payload.
pub(super) struct PayloadFile {
    copies: Arc<Copies>,
    own: usize,
}

/// A file with no name that starts with the payload.
pub fn payload_file(payload: &[u8]) -> io::Result<File> {
    sys::anonymous_file(payload)
}

impl Copies {
    fn new(payload: &'static [u8], cores: Vec<usize>) -> Arc<Self> {
        let files = cores.iter().map(|_| OnceLock::new()).collect();
        Arc::new(Self { payload, cores, files, streams: AtomicUsize::new(0) })
    }

    /// They last for as long as any stream uses them.
    fn of(payload: &'static [u8]) -> Arc<Self> {
        static IN_USE: Mutex<Vec<Weak<Copies>>> = Mutex::new(Vec::new());
        let mut in_use = lock(&IN_USE);
        in_use.retain(|copies| copies.strong_count() > 0);
        let known =
            in_use.iter().filter_map(Weak::upgrade).find(|known| std::ptr::eq(known.payload, payload));
        known.unwrap_or_else(|| {
            let copies = Self::new(payload, cores::pinnable());
            in_use.push(Arc::downgrade(&copies));
            copies
        })
    }

    fn join(self: Arc<Self>) -> io::Result<PayloadFile> {
        let own = self.streams.fetch_add(1, Ordering::Relaxed) % self.files.len();
        if self.files[own].get().is_none() {
            // Another stream may have been quicker.
            let _ = self.files[own].set(payload_file(self.payload)?);
        }
        Ok(PayloadFile { copies: self, own })
    }
}

impl PayloadFile {
    pub fn open(payload: &'static [u8]) -> io::Result<Self> {
        Copies::of(payload).join()
    }

    /// The stream's own file; or, once there are more streams than cores, that of the core that it is on.
    #[inline]
    fn file(&self, current_core: impl FnOnce() -> Option<usize>) -> Option<&File> {
        let Copies { cores, files, streams, .. } = &*self.copies;
        let core = (streams.load(Ordering::Relaxed) > cores.len()).then(current_core).flatten();
        let of_core = core.and_then(|core| files[cores.binary_search(&core).ok()?].get());
        of_core.or(files[self.own].get())
    }

    #[inline]
    pub fn send(&self, socket: &socket2::Socket, length: usize) -> io::Result<usize> {
        sys::send_file(socket, self.file(sys::current_core).ok_or(io::ErrorKind::Unsupported)?, length)
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[test]
    fn no_two_cores_send_from_one_file() {
        let copies = Copies::new(b"payload", vec![2, 5]);
        let mut streams: Vec<PayloadFile> = (0..2).map(|_| Arc::clone(&copies).join().unwrap()).collect();
        let file_on = |stream: &PayloadFile, core| std::ptr::from_ref(stream.file(|| Some(core)).unwrap());
        let [first, second] = [0, 1].map(|index| file_on(&streams[index], 2));
        assert_ne!(first, second);
        streams.push(copies.join().unwrap());
        for stream in &streams {
            assert_eq!([2, 5].map(|core| file_on(stream, core)), [first, second]);
        }
    }
}
