//! io_uring: one ring for each stream. From the first request that is refused, `mmsg` does the stream's work.

mod batch;
mod multishot;
mod ring;

use std::io;
use std::time::Duration;

use io_uring::{opcode, squeue};

use super::interface::{
    ByteBackend, Capabilities, DatagramBackend, Footprint, Message, Rejected, Work, is_refusal,
};
use super::messages::{self, MAX_MESSAGES, Messages};
use super::mmsg::Mmsg;
use crate::plan::{BackendKind, MAX_BLOCK};
use crate::report::EngineReport;
use crate::sys::{self, Interest, PeerSocket};
use batch::{SocketSegments, send_linked};
use multishot::Multishot;
use ring::{Ring, SOCKET};

pub struct Uring {
    ring: Ring,
    socket: PeerSocket,
    work: Work,
    footprint: Footprint,
    outgoing: Messages,
    segments: SocketSegments,
    multishot: Option<Multishot>,
    zerocopy: Option<Zerocopy>,
    /// A datagram has left, so a later refusal is the route's and not the ring's.
    has_sent: bool,
    /// What has taken over, and why.
    fallback: Option<(Mmsg, String)>,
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
    pub(super) fn new(socket: PeerSocket, work: Work, footprint: Footprint) -> io::Result<Self> {
        let datagrams =
            matches!(work, Work::SendDatagrams { .. } | Work::ReceiveDatagrams | Work::ReceiveRequests);
        let ring = Ring::new(if datagrams { MAX_MESSAGES as u32 } else { 16 })?;
        ring.register(&socket.raw)?;
        let mut this = Self {
            outgoing: Messages::new(&socket, work, footprint),
            segments: SocketSegments::new(matches!(work, Work::SendDatagrams { sole_sender: true, .. })),
            ring,
            socket,
            work,
            footprint,
            multishot: None,
            zerocopy: None,
            has_sent: false,
            fallback: None,
        };
        match work {
            Work::ReceiveDatagrams | Work::ReceiveRequests => {
                match Multishot::new(&mut this.ring, footprint.receive_slots()) {
                    Ok(multishot) => this.multishot = Some(multishot),
                    Err(cause) => _ = this.fall_back("a multishot receive", &cause),
                }
            }
            Work::SendBytes { zerocopy: Some(payload) } => {
                let whole =
                    libc::iovec { iov_base: payload.as_ptr().cast_mut().cast(), iov_len: payload.len() };
                // SAFETY: the payload lives for ever, and only sends use the registration.
                let registered = unsafe { this.ring.io.submitter().register_buffers(&[whole]) }.is_ok();
                this.zerocopy = Some(Zerocopy { payload, registered });
            }
            _ => {}
        }
        Ok(this)
    }

    /// Leaves the socket as the ring found it.
    fn release_socket(&mut self) {
        // It was set on this socket, so it can be cleared.
        let _ = self.segments.clear(&self.socket.raw);
        if let Some(multishot) = self.multishot.take() {
            multishot.close(&mut self.ring);
        }
    }

    #[cold]
    fn fall_back(&mut self, request: &str, cause: &io::Error) -> &mut Mmsg {
        self.release_socket();
        if self.zerocopy.take().is_some_and(|zerocopy| zerocopy.registered) {
            // The other streams can use the locked memory.
            let _ = self.ring.io.submitter().unregister_buffers();
        }
        let why = if sys::is_out_of_buffers(cause) { "; see the locked memory in ulimit -l" } else { "" };
        let note = format!("the uring backend gave way to mmsg: {request} was refused: {cause}{why}");
        &mut self.fallback.insert((Mmsg::new(self.socket.clone(), self.work, self.footprint), note)).0
    }

    /// Does a job on the ring, or else the `plain` way. A fault of the socket's own comes again there.
    #[inline]
    fn either<T, A>(
        &mut self,
        request: &str,
        mut argument: A,
        on_ring: impl FnOnce(&mut Self, &mut A) -> io::Result<T>,
        plain: impl FnOnce(&mut Mmsg, A) -> io::Result<T>,
    ) -> io::Result<T> {
        if let Some((fallback, _)) = &mut self.fallback {
            return plain(fallback, argument);
        }
        match on_ring(self, &mut argument) {
            // The pages of a zero-copy send count as locked memory until they are acknowledged.
            Err(cause)
                if (is_refusal(&cause) && !self.has_sent)
                    || (self.zerocopy.is_some() && sys::is_out_of_buffers(&cause)) =>
            {
                plain(self.fall_back(request, &cause), argument)
            }
            result => result,
        }
    }

    /// Runs a request that `build` makes from its flags.
    ///
    /// # Safety
    /// What the request points to must stay valid until this returns.
    unsafe fn transfer(
        &mut self,
        interest: Interest,
        timeout: Duration,
        build: impl FnOnce(i32) -> squeue::Entry,
    ) -> io::Result<usize> {
        let flags = if timeout.is_zero() { libc::MSG_DONTWAIT } else { 0 };
        // SAFETY: the caller's promise is the one that `complete` asks for.
        let result = unsafe { self.ring.complete(build(flags), timeout) };
        // Older kernels do not wait on a non-blocking socket.
        if !timeout.is_zero()
            && result.as_ref().is_err_and(|error| error.raw_os_error() == Some(libc::EAGAIN))
        {
            self.socket.wait(interest, timeout)?;
        }
        result
    }

    fn send(&mut self, bytes: &[u8], timeout: Duration) -> io::Result<usize> {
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
        unsafe { self.transfer(Interest::Write, timeout, build) }
    }

    fn send_datagrams(&mut self, batch: &[u8], size: usize) -> Result<usize, Rejected> {
        if batch.len() <= size {
            let sent = self.segments.clear(&self.socket.raw).and_then(|()| self.send(batch, Duration::ZERO));
            return sent.map(|_| 1).map_err(|error| Rejected { error, datagrams: 1 });
        }
        self.outgoing.send(batch, size, |headers| {
            // SAFETY: `Messages::send` keeps all that the headers point to valid during this call.
            unsafe { send_linked(&mut self.ring, (&self.socket.raw, &mut self.segments), headers, size) }
        })
    }

    fn outgoing(&self) -> &Messages {
        self.fallback.as_ref().map_or(&self.outgoing, |(fallback, _)| &fallback.outgoing)
    }
}

impl ByteBackend for Uring {
    fn write(&mut self, bytes: &[u8], timeout: Duration) -> io::Result<usize> {
        let request = if self.zerocopy.is_some() { "a zero-copy send" } else { "a send" };
        self.either(
            request,
            (),
            |this, ()| this.send(bytes, timeout),
            |plain, ()| plain.write(bytes, timeout),
        )
    }

    fn read(&mut self, buffer: &mut [u8], timeout: Duration) -> io::Result<usize> {
        let on_ring = |this: &mut Self, buffer: &mut &mut [u8]| {
            let request = opcode::Recv::new(SOCKET, buffer.as_mut_ptr(), length_of(buffer.len()));
            // SAFETY: `buffer` outlives the call.
            unsafe { this.transfer(Interest::Read, timeout, |flags| request.flags(flags).build()) }
        };
        self.either("a receive", buffer, on_ring, |plain, buffer| plain.read(buffer, timeout))
    }

    fn discard(&mut self, length: usize, timeout: Duration) -> io::Result<usize> {
        let request = opcode::Recv::new(SOCKET, messages::sink(), length_of(length));
        let build = |flags: i32| request.flags(flags | libc::MSG_TRUNC).build();
        // SAFETY: the sink is `MAX_BLOCK` long, lives for ever, and no Rust code reads it.
        let on_ring = |this: &mut Self, (): &mut ()| unsafe { this.transfer(Interest::Read, timeout, build) };
        self.either("a receive", (), on_ring, |plain, ()| plain.discard(length, timeout))
    }
}

impl DatagramBackend for Uring {
    fn capabilities(&self) -> Capabilities {
        self.outgoing.capabilities()
    }

    fn batch_limit(&self) -> usize {
        self.outgoing().batch_limit()
    }

    fn message_limit(&self) -> usize {
        self.outgoing().message_limit()
    }

    fn limit_messages(&mut self, datagrams: usize) {
        match &mut self.fallback {
            Some((fallback, _)) => fallback.limit_messages(datagrams),
            None => self.outgoing.limit_messages(datagrams),
        }
    }

    fn send_batch(&mut self, batch: &[u8], size: usize) -> Result<usize, Rejected> {
        if let Some((fallback, _)) = &mut self.fallback {
            return fallback.send_batch(batch, size);
        }
        match self.send_datagrams(batch, size) {
            Err(Rejected { error, .. }) if is_refusal(&error) && !self.has_sent => {
                self.fall_back("a send", &error).send_batch(batch, size)
            }
            result => {
                self.has_sent |= result.is_ok();
                result
            }
        }
    }

    fn cork(&mut self, bytes: &[u8]) -> io::Result<()> {
        let on_ring = |this: &mut Self, (): &mut ()| {
            this.segments.clear(&this.socket.raw)?;
            let request = opcode::Send::new(SOCKET, bytes.as_ptr(), length_of(bytes.len()));
            let build = |flags: i32| request.flags(flags | libc::MSG_MORE).build();
            // SAFETY: `bytes` outlives the call.
            unsafe { this.transfer(Interest::Write, Duration::ZERO, build) }.map(drop)
        };
        self.either("a send", (), on_ring, |plain, ()| plain.cork(bytes))
    }

    fn receive_batch(&mut self, timeout: Duration, each: impl FnMut(Message<'_>)) -> io::Result<bool> {
        self.either(
            "a multishot receive",
            each,
            |this, each| {
                let multishot = this.multishot.as_mut().ok_or(io::ErrorKind::Unsupported)?;
                multishot.receive(&mut this.ring, timeout, each)
            },
            |plain, each| plain.receive_batch(timeout, each),
        )
    }

    fn segmentation(&self) -> Result<bool, String> {
        self.outgoing().segmentation()
    }

    fn describe(&self, report: &mut EngineReport) {
        (report.backend, report.zerocopy) = (Some(BackendKind::Uring), self.zerocopy.is_some());
        if let Some((fallback, note)) = &self.fallback {
            report.fallbacks.push(note.clone());
            fallback.describe(report);
        }
    }
}

impl Drop for Uring {
    fn drop(&mut self) {
        self.release_socket();
    }
}
