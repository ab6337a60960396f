//! io_uring: one ring for each stream.

mod batch;
mod multishot;
mod ring;

use std::io;
use std::time::Duration;

use io_uring::{opcode, squeue};

use super::messages::{self, MAX_MESSAGES, Messages};
use super::{Backend, MAX_MESSAGE, Message, Rejected, Work, receive_slots};
use crate::plan::MAX_BLOCK;
use crate::sys::{Interest, Link, cmsg, empty_message};
use batch::{SocketSegments, send_linked};
use multishot::Multishot;
use ring::{Ring, SOCKET};

pub struct Uring {
    ring: Ring,
    link: Link,
    outgoing: Messages,
    segments: SocketSegments,
    multishot: Option<Multishot>,
    /// The receive buffer of a kernel without multishot receives.
    single: Vec<u8>,
    zerocopy: Option<Zerocopy>,
}

#[derive(Clone, Copy)]
struct Zerocopy {
    payload: &'static [u8],
    /// A registered buffer is pinned once, and not for every send.
    registered: bool,
}

pub(super) fn probe() -> io::Result<()> {
    Ring::new(2).map(drop)
}

fn length_of(bytes: usize) -> u32 {
    bytes.min(MAX_BLOCK.as_usize()) as u32
}

impl Uring {
    pub(super) fn new(link: Link, work: Work) -> io::Result<Self> {
        let datagrams = matches!(work, Work::SendDatagrams { .. } | Work::ReceiveDatagrams);
        let mut ring = Ring::new(if datagrams { MAX_MESSAGES as u32 } else { 16 })?;
        ring.register(&link.socket)?;
        let (mut multishot, mut single, mut zerocopy) = (None, Vec::new(), None);
        match work {
            Work::ReceiveDatagrams => {
                multishot = ring.modern.then(|| Multishot::new(&mut ring, receive_slots()).ok()).flatten();
                single = vec![0; if multishot.is_none() { MAX_MESSAGE } else { 0 }];
            }
            Work::SendBytes { zerocopy: Some(_) } if !ring.modern => {
                return Err(io::Error::new(io::ErrorKind::Unsupported, "its zero-copy sends need Linux 6.0"));
            }
            Work::SendBytes { zerocopy: Some(payload) } => {
                let whole =
                    libc::iovec { iov_base: payload.as_ptr().cast_mut().cast(), iov_len: payload.len() };
                // SAFETY: the payload lives for ever, and only sends use the registration.
                let registered = unsafe { ring.io.submitter().register_buffers(&[whole]) }.is_ok();
                zerocopy = Some(Zerocopy { payload, registered });
            }
            _ => {}
        }
        let segments = SocketSegments::new(matches!(work, Work::SendDatagrams { sole_sender: true, .. }));
        Ok(Self { outgoing: Messages::new(&link, work), segments, ring, link, multishot, single, zerocopy })
    }

    /// Runs a request that `build` makes from its flags.
    ///
    /// # Safety
    /// What the request points to must stay valid until this returns.
    unsafe fn transfer(
        &mut self,
        interest: Interest,
        patience: Duration,
        build: impl FnOnce(i32) -> squeue::Entry,
    ) -> io::Result<usize> {
        let flags = if patience.is_zero() { libc::MSG_DONTWAIT } else { 0 };
        // SAFETY: the caller's promise is the one that `complete` asks for.
        let result = unsafe { self.ring.complete(build(flags), patience) };
        // Older kernels do not wait on a non-blocking socket.
        if !patience.is_zero()
            && result.as_ref().is_err_and(|error| error.raw_os_error() == Some(libc::EAGAIN))
        {
            self.link.wait(interest, patience)?;
        }
        result
    }

    fn receive_single(&mut self, patience: Duration, mut each: impl FnMut(Message<'_>)) -> io::Result<bool> {
        let mut piece = libc::iovec { iov_base: self.single.as_mut_ptr().cast(), iov_len: self.single.len() };
        let (mut control, mut header) = (cmsg::Buffer::default(), empty_message());
        (header.msg_iov, header.msg_iovlen) = (&raw mut piece, 1);
        control.lend_to(&mut header);
        let request = opcode::RecvMsg::new(SOCKET, &raw mut header);
        // SAFETY: the header and its buffers outlive the call.
        let length =
            unsafe { self.transfer(Interest::Read, patience, |flags| request.flags(flags as u32).build()) }?;
        each(Message { bytes: &self.single[..length], ancillary: cmsg::read(control.filled(&header)) });
        Ok(true)
    }
}

impl Backend for Uring {
    fn write(&mut self, bytes: &[u8], patience: Duration) -> io::Result<usize> {
        let (length, zerocopy) = (length_of(bytes.len()), self.zerocopy);
        let build = |flags: i32| match zerocopy {
            Some(Zerocopy { payload, registered }) => {
                let request =
                    opcode::SendZc::new(SOCKET, payload.as_ptr(), length.min(length_of(payload.len())));
                request.buf_index(registered.then_some(0)).flags(flags).build()
            }
            None => {
                opcode::Send::new(SOCKET, bytes.as_ptr(), length).flags(flags | libc::MSG_NOSIGNAL).build()
            }
        };
        // SAFETY: `bytes` outlives the call. A zero-copy send reads on after it, from a payload that lives for ever.
        unsafe { self.transfer(Interest::Write, patience, build) }
    }

    fn read(&mut self, buffer: &mut [u8], patience: Duration) -> io::Result<usize> {
        let request = opcode::Recv::new(SOCKET, buffer.as_mut_ptr(), length_of(buffer.len()));
        // SAFETY: `buffer` outlives the call.
        unsafe { self.transfer(Interest::Read, patience, |flags| request.flags(flags).build()) }
    }

    fn discard(&mut self, length: usize, patience: Duration) -> io::Result<usize> {
        let request = opcode::Recv::new(SOCKET, messages::sink(), length_of(length));
        // SAFETY: the sink is `MAX_BLOCK` long, lives for ever, and no Rust code reads it.
        unsafe {
            self.transfer(Interest::Read, patience, |flags| request.flags(flags | libc::MSG_TRUNC).build())
        }
    }

    fn batch_limit(&self) -> usize {
        self.outgoing.batch_limit()
    }

    fn message_limit(&self) -> usize {
        self.outgoing.message_limit()
    }

    fn send_batch(&mut self, batch: &[u8], size: usize) -> Result<usize, Rejected> {
        if batch.len() <= size {
            let sent =
                self.segments.clear(&self.link.socket).and_then(|()| self.write(batch, Duration::ZERO));
            return sent.map(|_| 1).map_err(|error| Rejected { error, datagrams: 1 });
        }
        self.outgoing.send(batch, size, |headers| {
            send_linked(&mut self.ring, (&self.link.socket, &mut self.segments), headers, size)
        })
    }

    fn can_stage(&self) -> bool {
        self.outgoing.can_stage
    }

    fn stage(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.segments.clear(&self.link.socket)?;
        let request = opcode::Send::new(SOCKET, bytes.as_ptr(), length_of(bytes.len()));
        let build = |flags: i32| request.flags(flags | libc::MSG_MORE).build();
        // SAFETY: `bytes` outlives the call.
        unsafe { self.transfer(Interest::Write, Duration::ZERO, build) }.map(drop)
    }

    fn receive_batch(&mut self, patience: Duration, each: impl FnMut(Message<'_>)) -> io::Result<bool> {
        match &mut self.multishot {
            Some(multishot) => multishot.receive(&mut self.ring, patience, each),
            None => self.receive_single(patience, each),
        }
    }

    fn segmentation(&self) -> Result<bool, String> {
        self.outgoing.segmentation()
    }
}

impl Drop for Uring {
    fn drop(&mut self) {
        // It was set on this socket, so it can be cleared.
        let _ = self.segments.clear(&self.link.socket);
        if let Some(multishot) = self.multishot.take() {
            multishot.close(&mut self.ring);
        }
    }
}
