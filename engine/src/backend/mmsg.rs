//! `sendmmsg` and `recvmmsg` for UDP; large plain writes, and reads that copy nothing, for TCP.

use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use super::interface::{
    ByteBackend, Capabilities, DatagramBackend, Footprint, Message, Rejected, SLOT_BYTES, Work,
};
use super::messages::{self, Messages};
use super::poll::Poll;
use crate::plan::{BackendKind, MAX_BLOCK};
use crate::report::EngineReport;
use crate::sys::{Interest, PeerSocket, check, cmsg, empty_message};

/// The kernel times a blocked read in ticks of up to 10 ms. One that lasts too long only delays a look at the orders.
const BLOCKED_READ: Duration = Duration::from_millis(5);

pub struct Mmsg {
    plain: Poll,
    /// Reads wait inside their call, which saves two calls for each request.
    reads_block: bool,
    /// The last read waited longer than one may block, so the next is left to `poll`, which wakes only once.
    is_idle: bool,
    pub(super) outgoing: Messages,
    /// `SLOT_BYTES` bytes for each slot; only the pages that get data are ever mapped.
    buffers: Vec<u8>,
    slots: Vec<(libc::iovec, cmsg::Buffer)>,
    headers: Vec<libc::mmsghdr>,
}

impl Mmsg {
    pub(super) fn new(socket: PeerSocket, work: Work, footprint: Footprint) -> Self {
        let slots = match work {
            Work::ReceiveDatagrams => footprint.receive_slots().into(),
            Work::ReceiveRequests => 1,
            _ => 0,
        };
        let reads_block = matches!(work, Work::Exchange | Work::ReceiveRequests)
            && socket
                .raw
                .set_read_timeout(Some(BLOCKED_READ))
                .and_then(|()| socket.raw.set_nonblocking(false))
                .is_ok();
        let plain_work = match work {
            Work::SendBytes { .. } => work,
            _ => Work::SendBytes { zerocopy: None },
        };
        let no_piece = libc::iovec { iov_base: std::ptr::null_mut(), iov_len: 0 };
        Self {
            reads_block,
            is_idle: false,
            outgoing: Messages::new(&socket, work, footprint),
            plain: Poll::new(socket, plain_work, footprint),
            buffers: vec![0; slots * SLOT_BYTES],
            slots: vec![(no_piece, cmsg::Buffer::default()); slots],
            headers: vec![libc::mmsghdr { msg_hdr: empty_message(), msg_len: 0 }; slots],
        }
    }

    /// Makes a read, and tells it whether to wait inside its call.
    #[inline]
    fn timed_read<T>(
        &mut self,
        timeout: Duration,
        read: impl FnOnce(&mut Self, bool) -> io::Result<T>,
    ) -> io::Result<T> {
        let began = self.is_idle.then(Instant::now);
        let result = read(self, self.reads_block && !self.is_idle && timeout >= BLOCKED_READ);
        let was_long = |began: Instant| began.elapsed() >= BLOCKED_READ;
        self.is_idle = self.reads_block && (result.is_err() || began.is_some_and(was_long));
        result
    }
}

impl ByteBackend for Mmsg {
    fn write(&mut self, bytes: &[u8], timeout: Duration) -> io::Result<usize> {
        if self.reads_block {
            return self
                .plain
                .socket
                .with_timeout(Interest::Write, timeout, || self.plain.socket.send(bytes));
        }
        self.plain.write(bytes, timeout)
    }

    fn stop_sending_file(&mut self) {
        self.plain.stop_sending_file();
    }

    fn read(&mut self, buffer: &mut [u8], timeout: Duration) -> io::Result<usize> {
        self.timed_read(timeout, |this, blocks| {
            if blocks { (&*this.plain.socket.raw).read(buffer) } else { this.plain.read(buffer, timeout) }
        })
    }

    fn discard(&mut self, length: usize, timeout: Duration) -> io::Result<usize> {
        let (socket, length) = (&self.plain.socket, length.min(MAX_BLOCK.as_usize()));
        socket.with_timeout(Interest::Read, timeout, || {
            // SAFETY: the sink is `MAX_BLOCK` long, lives for ever, and no Rust code reads it.
            let read = unsafe {
                libc::recv(
                    socket.raw.as_raw_fd(),
                    messages::sink().cast(),
                    length,
                    libc::MSG_TRUNC | libc::MSG_DONTWAIT,
                )
            };
            check(read).map(|read| read as usize)
        })
    }
}

impl DatagramBackend for Mmsg {
    fn capabilities(&self) -> Capabilities {
        self.outgoing.capabilities()
    }

    fn batch_limit(&self) -> usize {
        self.outgoing.batch_limit()
    }

    fn message_limit(&self) -> usize {
        self.outgoing.message_limit()
    }

    fn limit_messages(&mut self, datagrams: usize) {
        self.outgoing.limit_messages(datagrams);
    }

    fn send_batch(&mut self, batch: &[u8], size: usize) -> Result<usize, Rejected> {
        if batch.len() <= size {
            return self.plain.send_batch(batch, size);
        }
        let socket = self.plain.socket.raw.as_raw_fd();
        self.outgoing.send(batch, size, |headers| {
            // SAFETY: the headers point to live buffers for the length of this call.
            check(unsafe { libc::sendmmsg(socket, headers.as_mut_ptr(), headers.len() as _, 0) })
                .map(|sent| sent as usize)
        })
    }

    fn cork(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.plain.socket.raw.send_with_flags(bytes, libc::MSG_MORE).map(drop)
    }

    fn receive_batch(&mut self, timeout: Duration, mut each: impl FnMut(Message<'_>)) -> io::Result<bool> {
        let buffers = self.buffers.chunks_mut(SLOT_BYTES);
        for ((header, (piece, control)), buffer) in self.headers.iter_mut().zip(&mut self.slots).zip(buffers)
        {
            *piece = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
            (header.msg_hdr.msg_iov, header.msg_hdr.msg_iovlen) = (piece, 1);
            control.lend_to(&mut header.msg_hdr);
        }
        let count = self.timed_read(timeout, |this, blocks| {
            let (socket, headers) = (&this.plain.socket, &mut this.headers);
            let (flags, timeout) = if blocks { (0, Duration::ZERO) } else { (libc::MSG_DONTWAIT, timeout) };
            socket.with_timeout(Interest::Read, timeout, || {
                let (socket, room) = (socket.raw.as_raw_fd(), headers.len() as _);
                // SAFETY: each header was just pointed to its own live buffers.
                check(unsafe {
                    libc::recvmmsg(socket, headers.as_mut_ptr(), room, flags as _, std::ptr::null_mut())
                })
            })
        })? as usize;
        let buffers = self.buffers.chunks(SLOT_BYTES);
        for ((header, (_, control)), buffer) in self.headers[..count].iter().zip(&self.slots).zip(buffers) {
            let ancillary = cmsg::read(control.filled(&header.msg_hdr));
            each(Message { bytes: &buffer[..header.msg_len as usize], ancillary });
        }
        Ok(count == self.headers.len())
    }

    fn segmentation(&self) -> Result<bool, String> {
        self.outgoing.segmentation()
    }

    fn describe(&self, report: &mut EngineReport) {
        self.plain.describe(report);
        report.backend = Some(BackendKind::Mmsg);
    }
}
