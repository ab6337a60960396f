//! Sends the messages of a batch as a chain of requests.

use std::io;

use io_uring::{opcode, squeue};
use socket2::Socket;

use super::ring::{REQUEST, Ring, SOCKET, outcome};
use crate::sys::fast;

/// The segment size that is set on the socket itself. That allows plain sends, which cost a ring less than
/// messages do, but it would cut what anyone else sends too.
pub(super) struct SocketSegments {
    allowed: bool,
    size: usize,
}

impl SocketSegments {
    pub fn new(allowed: bool) -> Self {
        Self { allowed, size: 0 }
    }

    #[inline]
    fn set(&mut self, socket: &Socket, size: usize) -> io::Result<()> {
        if self.allowed && size != self.size {
            fast::segment_sends(socket, size)?;
            self.size = size;
        }
        Ok(())
    }

    /// Comes before any send that is to be one datagram.
    #[inline]
    pub fn clear(&mut self, socket: &Socket) -> io::Result<()> {
        self.set(socket, 0)
    }
}

/// Sends the messages in order, and stops at the first that fails. Each has one piece, of datagrams of `size` bytes.
///
/// # Safety
/// Each header's piece, the bytes of that piece and its control message must stay valid until this returns.
pub(super) unsafe fn send_linked(
    ring: &mut Ring,
    (socket, segments): (&Socket, &mut SocketSegments),
    headers: &[libc::mmsghdr],
    size: usize,
) -> io::Result<usize> {
    let segmented = headers.first().is_some_and(|first| first.msg_hdr.msg_controllen > 0);
    segments.set(socket, if segmented { size } else { 0 })?;
    let mut pending = 0;
    for (index, header) in headers.iter().enumerate() {
        let link = if index + 1 < headers.len() { squeue::Flags::IO_LINK } else { squeue::Flags::empty() };
        let request = if segments.allowed {
            // SAFETY: the caller vouches for the header's piece.
            let piece = unsafe { *header.msg_hdr.msg_iov };
            opcode::Send::new(SOCKET, piece.iov_base.cast(), piece.iov_len as u32)
                .flags(libc::MSG_DONTWAIT)
                .build()
        } else {
            opcode::SendMsg::new(SOCKET, &raw const header.msg_hdr).flags(libc::MSG_DONTWAIT as u32).build()
        };
        // SAFETY: the caller vouches for the memory, and the loop below sees every queued request complete.
        if unsafe { ring.push(&request.flags(link).user_data(REQUEST + index as u64)) }.is_ok() {
            pending += 1;
        }
    }
    let (mut sent, mut first_result) = (0, 0);
    while pending > 0 {
        ring.await_completion(pending);
        for entry in ring.io.completion().filter(|entry| entry.user_data() >= REQUEST) {
            pending -= 1;
            sent += usize::from(entry.result() >= 0);
            if entry.user_data() == REQUEST {
                first_result = entry.result();
            }
        }
    }
    outcome(first_result).map(|_| sent)
}
